"""A result from samples: with its noise, the split fit's pressure, doubts, and error bars."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from pstokes.api.approach import Approach, add_body_forces
from pstokes.api.contents import Contents
from pstokes.api.reporter import Reporter
from pstokes.api.series import Instant, Series
from pstokes.api.solid_forces import force_table
from pstokes.control.objective import Objective
from pstokes.errors import Interrupted
from pstokes.measured.bodies import Bodies
from pstokes.measured.doubts import doubt
from pstokes.measured.error_bars import FIRST_DRAW, TOLERANCE, error_bars, unsteady_changes
from pstokes.measured.inertia import accelerated, free_objective, reynolds
from pstokes.measured.noise import Evidence, Noise
from pstokes.measured.split import Split
from pstokes.measured.trials import ROUGH_OPTIONS, Trial, coarsened, residual_of, working_depth
from pstokes.optimise.defaults import create_optimiser
from pstokes.optimise.loop import Optimiser
from pstokes.optimise.outcome import Change, Guess, Outcome, Quiet
from pstokes.runtime import petsc_options
from pstokes.runtime.parallel import Owner
from pstokes.runtime.timing import phase

BEYOND_CHANCE = 2  # times what the noise alone would give: a force that is needed
SMOOTHING = (
    0.1  # of the inertia: the force that the fit's smoothing leaves at the window's edges, however small the noise
)


@dataclass
class Fit(Approach):
    """`trials`, `noise`, `force_needed` and `guess` are what a search has found, if there was one."""

    reporter: Reporter
    split: bool = False
    series: Series | None = None
    trials: list[Trial] = field(default_factory=list)
    noise: Noise | None = None
    force_needed: bool | None = None
    guess: Guess | None = None

    def objective(self) -> Objective:
        if self.split:
            return free_objective(self.case.objective)
        return accelerated(self.case.objective, self.series.instant().unsteady) if self.series else self.case.objective

    def minimise(self, optimiser: Optimiser, guess: Guess | None) -> Outcome:
        if self.split and self.series:  # which has made this very fit
            steady = self.series.instant().steady.outcome
            state = optimiser.objective.evaluate(steady.state.control, self.beta)
            state.diagnostics = steady.state.diagnostics | state.diagnostics
            return dataclasses.replace(steady, state=state)
        guess, self.guess = guess or self.guess, None
        return optimiser.minimise(None if self.split else guess)

    def contents(self, outcome: Outcome) -> Contents:
        contents = Contents(self.case, outcome)
        if self.case.problem.density:
            contents.attributes["data_inertia"] = "split" if self.split else "coupled"
        if self.force_needed is not None:
            contents.attributes["force_needed"] = self.force_needed
        if self.trials:
            contents.arrays["beta_search"] = np.array(self.trials)
        return contents

    def conclude(self, outcome: Outcome, optimiser: Optimiser) -> Contents:
        case, problem, instant = self.case, self.case.problem, self.series.instant() if self.series else None
        assert case.frame is not None
        with phase("noise"):
            evidence, residual = Evidence(case.objective), residual_of(case.objective, outcome.state.velocity)
            noise = instant.steady.noise if instant else self.noise
            noise = noise or evidence.noise(residual, optimiser.unexplained, problem.noise)
            kept = case.frame.attributes["outliers_found"] * (problem.outliers == "keep")
            if not case.frame.explained and (text := doubt(problem, evidence, residual, kept)):
                self.reporter.doubt(text)
        if self.split or (instant and not problem.limited):
            with phase("split"):
                outcome, needed = self._balanced(outcome, optimiser, evidence, noise, instant)
        else:
            needed = None
        contents = self.contents(outcome)
        contents.attributes |= {"noise": noise.size, "noise_length": noise.correlation.length}
        contents.attributes |= {"noise_estimated": True} if problem.noise is None else {}
        contents.attributes |= {} if needed is None else {"force_needed": needed}
        contents.attributes |= _figures_in_time(contents) if instant else {}
        if instant and problem.solid is not None:  # the case's own objective lacks ρ ∂u/∂t
            objective = accelerated(case.objective, instant.unsteady)
            contents.arrays["solid_forces"] = force_table(objective, outcome.state, self.beta)
        bodies = add_body_forces(contents, outcome)
        if problem.error_bars:
            with phase("error bars"):
                self._add_error_bars(contents, outcome, optimiser, self._draws(evidence, noise), instant, bodies)
        return contents

    def _balanced(
        self, outcome: Outcome, optimiser: Optimiser, evidence: Evidence, noise: Noise, instant: Instant | None
    ) -> tuple[Outcome, bool]:
        """The outcome with the true pressure and force, and whether that force stands clear of its noise."""
        case, state = self.case, outcome.state
        rate = instant.rate if instant else 0.0
        with self._split(case.objective) as split:
            if instant:
                jitter = instant.steady.jitter
                chance = math.hypot(jitter.force, math.hypot(*instant.weights) * jitter.velocity)
            else:
                change = optimiser.sensitivity(noise.size * evidence.draw(noise.correlation, 0), 0.1)
                chance = split.jitter(state.velocity, change).force
            if self.split:
                state = split.complete(state, instant.unsteady if instant else None)
                state.diagnostics["reynolds"] = reynolds(case.objective, rate)
            inertia = case.problem.density * rate + split.convection(state.velocity)
            needed = split.rms(state.control) > BEYOND_CHANCE * chance + SMOOTHING * inertia
        return dataclasses.replace(outcome, state=state), needed

    def _split(self, objective: Objective) -> Split:
        """On the grid of an objective."""
        assert self.case.frame is not None
        return Split(objective.model.with_problem(self.case.problem), self.case.frame.window)

    def _draws(self, evidence: Evidence, noise: Noise) -> Iterator[np.ndarray]:
        """Of the samples' noise. A series takes one more."""
        for number in range((self.case.problem.error_bars or 0) + bool(self.series)):
            if cause := self.reporter.wants_stop():
                raise Interrupted(f"stopped by {cause}")
            yield noise.size * evidence.draw(noise.correlation, FIRST_DRAW + number)

    def _add_error_bars(
        self,
        contents: Contents,
        outcome: Outcome,
        optimiser: Optimiser,
        draws: Iterator[np.ndarray],
        instant: Instant | None,
        bodies: Bodies | None,
    ) -> None:
        depth, velocity = working_depth(optimiser.objective), outcome.state.velocity
        with Owner() as owner, petsc_options.inserted(ROUGH_OPTIONS, self.case.prefix):
            if depth:
                coarse = owner.keep(self._optimiser(coarsened(optimiser.objective, depth), self.beta))
                found = coarse.minimise()
                depth, optimiser, velocity = (
                    (0, optimiser, velocity) if found.failure else (depth, coarse, found.state.velocity)
                )
            changes = self._changes(owner, optimiser, depth, velocity, draws, instant)
            bars = error_bars(self.case.objective, outcome, optimiser.objective.model, changes, bodies)
        if bodies:  # shaped like the forces, whose centroids do not move
            contents.arrays["body_forces_std"] = np.hstack([0 * bodies.centroids, bars.pop("body_forces")])
        contents.makers |= {f"{name}_std": partial(bars.pop, name) for name in bars}

    def _changes(
        self,
        owner: Owner,
        optimiser: Optimiser,
        depth: int,
        velocity: np.ndarray,
        draws: Iterator[np.ndarray],
        instant: Instant | None,
    ) -> Iterator[Change]:
        """How the result moves with each draw. `optimiser` has found this `velocity`, `depth` levels down."""
        if self.split:
            split = owner.keep(self._split(optimiser.objective))
            if instant:
                moves = unsteady_changes(optimiser, draws, instant.weights)
                return (split.change(velocity, change, unsteady) for _, change, unsteady in moves)
            return (split.change(velocity, optimiser.sensitivity(draw, TOLERANCE)) for draw in draws)
        if instant:
            free = coarsened(free_objective(self.case.objective), depth)
            steady, mass = owner.keep(self._optimiser(free, instant.steady.outcome.beta)), free.model.spaces()[0].mass
            moves = unsteady_changes(steady, draws, instant.weights)
            return (optimiser.sensitivity(draw, TOLERANCE, -mass(unsteady)) for draw, _, unsteady in moves)
        return (optimiser.sensitivity(draw, TOLERANCE) for draw in draws)

    def _optimiser(self, objective: Objective, beta: float) -> Optimiser:
        return create_optimiser(objective, beta, Quiet(self.reporter), self.case.memory)


def _figures_in_time(contents: Contents) -> dict[str, object]:
    """At the samples: the fall of the pressure's best plane across their extent, and the force's rms."""
    case, term = contents.case, contents.case.objective.sample_norm
    assert case.measurements is not None
    pressure, force = (term.observation.evaluate(contents.makers[name]()) for name in ("nodal_pressure", "control"))
    lower, upper = case.measurements.extent
    terms = np.vstack(
        [np.ones(len(term.points)), ((term.points - lower) / np.where(upper > lower, upper - lower, 1)).T]
    )
    moments = case.comm.allreduce(terms @ np.vstack([terms, pressure]).T)
    slopes = np.linalg.lstsq(moments[:, :-1], moments[:, -1], rcond=1e-10)[0][1:]
    force_rms = math.sqrt(case.comm.allreduce(np.sum(force**2)) / moments[0, 0])
    return {"pressure_drop": tuple((-slopes).tolist()), "force_rms": force_rms}
