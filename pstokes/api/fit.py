"""A result from samples: with its noise, doubts and error bars."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar

import numpy as np

from pstokes.api.approach import Approach, add_body_forces
from pstokes.api.contents import Contents
from pstokes.api.reporter import Reporter
from pstokes.api.series import Series
from pstokes.api.solid_forces import force_tables
from pstokes.control.objective import Objective
from pstokes.errors import Interrupted
from pstokes.measured.bodies import Bodies
from pstokes.measured.doubts import doubts
from pstokes.measured.error_bars import FIRST_DRAW, TOLERANCE, error_bars, unsteady_changes
from pstokes.measured.inertia import known_inertia, loaded
from pstokes.measured.noise import Evidence, Noise
from pstokes.measured.split import Split, Values
from pstokes.measured.trials import INEXACT_OPTIONS, Trial, coarsened, residual_of, working_depth
from pstokes.measured.unsampled import Coverage
from pstokes.optimise.defaults import create_optimiser
from pstokes.optimise.loop import Optimiser
from pstokes.optimise.outcome import Change, Guess, Outcome, Quiet
from pstokes.runtime import petsc_options
from pstokes.runtime.parallel import Owner
from pstokes.runtime.timing import phase

BEYOND_CHANCE = 2  # times what the noise alone would give: a force that is needed
SMOOTHING = 0.1  # of the inertia and the pressure's gradient: the force that smoothing leaves, however small the noise


@dataclass
class Fit(Approach):
    """The fit by the problem's own equations. `trials`, `noise`, `force_needed` and `guess` come from any search."""

    inertia: ClassVar[str] = "coupled"
    reporter: Reporter
    series: Series | None = None
    trials: list[Trial] = field(default_factory=list)
    noise: Noise | None = None
    force_needed: bool | None = None
    guess: Guess | None = None

    @property
    def coverage(self) -> Coverage:
        assert self.case.frame is not None
        return self.case.frame.coverage

    def objective(self) -> Objective:
        return loaded(self.case.objective, -self._known())

    def minimise(self, optimiser: Optimiser, guess: Guess | None) -> Outcome:
        guess, self.guess = guess or self.guess, None
        return optimiser.minimise(guess)

    def contents(self, outcome: Outcome) -> Contents:
        contents, grid = Contents(self.case, outcome), self.case.model.grids[0]
        if self.case.problem.density:
            contents.attributes["data_inertia"] = self.inertia
        if self.force_needed is not None:
            contents.attributes["force_needed"] = self.force_needed
        if self.trials:
            contents.arrays["beta_search"] = np.array(self.trials)
        contents.makers["sampled"] = lambda: self.coverage.depth(grid.coordinates())[0][None] > 0
        return contents

    def conclude(self, outcome: Outcome, optimiser: Optimiser) -> Contents:
        case, problem, evidence = self.case, self.case.problem, Evidence(self.case.objective)
        assert case.frame is not None
        with phase("noise"):
            residual = residual_of(case.objective, outcome.state.velocity)
            noise = self.series.instant().steady.noise if self.series else self.noise
            noise = noise or evidence.noise(residual, optimiser.unexplained, problem.noise, self.reporter)
        contents = self._complete(outcome, optimiser, evidence, noise)
        kept = case.frame.attributes["outliers_found"] * (problem.outliers == "keep")
        residual = residual_of(case.objective, contents.state.velocity)
        found = [] if case.frame.explained else doubts(problem, evidence, residual, kept)
        for text in found:
            self.reporter.doubt(text)
        contents.attributes |= {"noise": noise.size, "noise_length": noise.correlation.length}
        contents.attributes |= {"noise_estimated": True} if problem.noise is None else {}
        contents.attributes |= {"in_doubt": bool(found or case.frame.warnings)}
        contents.attributes |= _diagnostics_in_time(contents) if self.series else {}
        return contents

    def _complete(self, outcome: Outcome, optimiser: Optimiser, evidence: Evidence, noise: Noise) -> Contents:
        """The contents, with the verdict on the force, the bodies' forces and the error bars."""
        contents, problem, state = self.contents(outcome), self.case.problem, outcome.state
        if self.series and not problem.limited:
            with phase("split"), self._split(optimiser.objective, evidence, self._known()) as split:
                scale = split.rms(split.inertia(state.velocity))
                needed = self._needed(split.rms(split.values(state.control)), self.series.instant().chance, scale)
                contents.attributes["force_needed"] = needed
        if (
            problem.solid is not None and optimiser.objective is not self.case.objective
        ):  # which lacks the known inertia
            contents.arrays |= force_tables(optimiser.objective, state, self.beta)
        self._add_error_bars(contents, optimiser, evidence, noise, add_body_forces(contents, outcome))
        return contents

    @staticmethod
    def _needed(force: float, chance: float, scale: float) -> bool:
        return force > BEYOND_CHANCE * chance + SMOOTHING * scale

    def _known(self) -> Values:
        unsteady = self.series.instant().unsteady if self.series else None
        return known_inertia(self.case.objective, self.coverage, unsteady)

    def _split(self, objective: Objective, evidence: Evidence, known: Values = 0.0) -> Split:
        problem = self.case.problem
        return Split(objective, self.coverage, evidence, problem.density * problem.convective, known)

    def _add_error_bars(
        self, contents: Contents, optimiser: Optimiser, evidence: Evidence, noise: Noise, bodies: Bodies | None = None
    ) -> None:
        if not self.case.problem.error_bars:
            return
        state, depth, draws = contents.state, self._depth(optimiser.objective), self._draws(evidence, noise)
        with phase("error bars"), Owner() as owner, petsc_options.inserted(INEXACT_OPTIONS, self.case.prefix):
            if depth:
                coarse = owner.keep(self._optimiser(coarsened(optimiser.objective, depth), self.beta))
                if (found := coarse.minimise()).failure:
                    self.reporter.note(f"on a coarser grid {found.failure}; the error bars come from the finest")
                depth, optimiser = (0, optimiser) if found.failure else (depth, coarse)
            changes = self._changes(owner, optimiser, depth, draws)
            bars = error_bars(self.case.objective, state, self.beta, optimiser.objective.model, changes, bodies)
        if "body_forces" in bars:  # shaped like the forces, whose centroids do not move
            forces = bars.pop("body_forces")
            contents.arrays["body_forces_std"] = np.hstack([0 * forces, forces])
        contents.makers |= {f"{name}_std": partial(bars.pop, name) for name in bars}

    def _depth(self, objective: Objective) -> int:
        """The level on which the error bars are found."""
        return working_depth(objective)

    def _changes(
        self, owner: Owner, optimiser: Optimiser, depth: int, draws: Iterator[np.ndarray]
    ) -> Iterator[tuple[Change, np.ndarray | None]]:
        """How the fit of `optimiser` moves with each draw, and the bodies' forces if they do not follow from that."""
        if not self.series:
            return ((optimiser.sensitivity(draw, TOLERANCE), None) for draw in draws)
        free = coarsened(self.series.stokes(self.case.objective, self.coverage), depth)
        steady, mass = owner.keep(self._optimiser(free, self.series.beta)), free.model.spaces()[0].mass
        moves = unsteady_changes(steady, draws, self.series.instant().weights)
        return ((optimiser.sensitivity(draw, TOLERANCE, -mass(unsteady)), None) for draw, _, unsteady in moves)

    def _draws(self, evidence: Evidence, noise: Noise) -> Iterator[np.ndarray]:
        """Of the samples' noise. A series takes one more."""
        for number in range((self.case.problem.error_bars or 0) + bool(self.series)):
            if cause := self.reporter.wants_stop():
                raise Interrupted(f"stopped by {cause}")
            yield noise.size * evidence.draw(noise.correlation, FIRST_DRAW + number)

    def _optimiser(self, objective: Objective, beta: float) -> Optimiser:
        return create_optimiser(objective, beta, Quiet(self.reporter), self.case.memory)


def _diagnostics_in_time(contents: Contents) -> dict[str, object]:
    """At the samples: the fall of the pressure's best plane across their extent, and the force's rms."""
    case, term = contents.case, contents.case.objective.sample_norm
    assert case.measurements is not None
    pressure, force = (term.observation.evaluate(contents.makers[name]()) for name in ("nodal_pressure", "control"))
    lower, upper = case.measurements.extent
    terms = np.vstack(
        [np.ones(len(term.points)), ((term.points - lower) / np.where(upper > lower, upper - lower, 1)).T]
    )
    moments = case.comm.allreduce(terms @ np.vstack([terms, pressure]).T)
    gradient = np.linalg.lstsq(moments[:, :-1], moments[:, -1], rcond=1e-10)[0][1:]
    force_rms = math.sqrt(case.comm.allreduce(np.sum(force**2)) / moments[0, 0])
    return {"pressure_drop": tuple((-gradient).tolist()), "force_rms": force_rms}
