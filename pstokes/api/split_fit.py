"""The default fit: the velocity as a Stokes flow, and then the pressure that leaves the least force in the fluid."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pstokes.api.contents import Contents
from pstokes.api.fit import Fit
from pstokes.control.objective import Objective, State
from pstokes.errors import Interrupted, NotConverged
from pstokes.measured.error_bars import TOLERANCE, unsteady_changes
from pstokes.measured.force_cost import stokes_objective
from pstokes.measured.inertia import inertial_load, loaded, reynolds, viscous
from pstokes.measured.noise import Evidence, Noise
from pstokes.measured.split import Split, Values
from pstokes.measured.trials import INEXACT_OPTIONS
from pstokes.measured.unsampled import Coverage
from pstokes.optimise.loop import Optimiser
from pstokes.optimise.outcome import Change, Guess, Outcome
from pstokes.runtime import petsc_options
from pstokes.runtime.parallel import Owner
from pstokes.runtime.timing import phase

DRIVEN = 0.25  # of the pressure's gradient: a force above this, and above all the inertia, is no artefact


@dataclass
class SplitFit(Fit):
    """With `cheap_voids` it is the default, and else that of a given β. A `driven` fluid has a true force in it."""

    inertia: ClassVar[str] = "split"
    cheap_voids: bool = False
    cheap_margin: bool = False
    driven: bool = False
    _balanced: tuple[Split, np.ndarray] | None = None  # for the error bars: the last balance, and its velocity

    def stokes(self, objective: Objective, coverage: Coverage) -> Objective:
        """What to minimise for any frame."""
        return stokes_objective(objective, coverage if self.cheap_voids else None, self.cheap_margin)

    def objective(self) -> Objective:
        return self.stokes(self.case.objective, self.coverage)

    def minimise(self, optimiser: Optimiser, guess: Guess | None) -> Outcome:
        if not self.series:
            return optimiser.minimise(None if self.case.problem.density or optimiser.objective.constraints else guess)
        steady = self.series.instant().steady.outcome  # which is this very fit
        state = optimiser.objective.evaluate(steady.state.control, self.beta)
        state.diagnostics = steady.state.diagnostics | state.diagnostics
        return dataclasses.replace(steady, state=state)

    def is_driven(self, objective: Objective) -> bool:
        """Whether the present frame's force is more than unresolved or unknown inertia could leave."""
        if self.case.problem.data_frames == "series":  # whose ∂u/∂t is not known yet
            return False
        with (
            petsc_options.inserted(INEXACT_OPTIONS, self.case.prefix, replace=False),
            self._optimiser(objective, self.beta) as optimiser,
            self._split(objective, Evidence(self.case.objective), self._known()) as split,
        ):
            force, inertia, gradient = self._forces(split, _converged(optimiser).state, 0.0)
            return split.rms(force) > max(inertia, DRIVEN * gradient)

    def _complete(self, outcome: Outcome, optimiser: Optimiser, evidence: Evidence, noise: Noise) -> Contents:
        case, objective, instant = self.case, optimiser.objective, self.series.instant() if self.series else None
        if not (case.problem.density or objective.constraints):  # the fit's own pressure leaves the least force
            return super()._complete(outcome, optimiser, evidence, noise)
        with Owner() as owner:
            with phase("split"):
                split = owner.keep(self._split(objective, evidence, self._known()))
                given: Values = 0.0
                if instant:
                    chance = instant.chance
                else:
                    draw = noise.size * evidence.draw(noise.correlation, 0)
                    chance = split.noise_force(outcome.state.velocity, optimiser.sensitivity(draw, 0.1))
                if self.cheap_voids and case.problem.density and viscous(case.objective, self.coverage):
                    given = inertial_load(split, optimiser, outcome.state.velocity)
                if isinstance(given, np.ndarray):
                    with self._optimiser(loaded(objective, given), self.beta) as last:
                        outcome = _converged(last)
                force, inertia, gradient = self._forces(split, outcome.state, given)
                if self.cheap_voids and not instant:  # in a series, the force is mostly the error of ∂u/∂t
                    split.reweigh(None if self.driven else force)
                state, body_forces = split.complete(outcome.state, given)
            if case.problem.density:
                state.diagnostics["reynolds"] = reynolds(case.objective, instant.rate if instant else 0.0)
            contents = self.contents(dataclasses.replace(outcome, state=state))
            contents.attributes["force_needed"] = self._needed(split.rms(force), chance, max(inertia, gradient))
            if self.cheap_voids and split.bodies.count:
                contents.arrays["body_forces"] = np.hstack([split.bodies.centroids, body_forces])
            self._balanced = split, state.velocity
            self._add_error_bars(contents, optimiser, evidence, noise)
            self._balanced = None
        return contents

    @staticmethod
    def _forces(split: Split, state: State, given: Values) -> tuple[np.ndarray, float, float]:
        """To a few digits: the force that is left in the fluid, and the rms of the inertia and of ∇p."""
        inertia = split.inertia(state.velocity)
        force, potential = split.remainder(split.values(state.control) + given + inertia)
        return force, split.rms(inertia), split.rms(split.pressure_gradient(state.pressure) + split.gradient(potential))

    def _depth(self, objective: Objective) -> int:
        return 0 if self._balanced else super()._depth(objective)

    def _changes(
        self, owner: Owner, optimiser: Optimiser, depth: int, draws: Iterator[np.ndarray]
    ) -> Iterator[tuple[Change, np.ndarray | None]]:
        if self._balanced is None:
            yield from super()._changes(owner, optimiser, depth, draws)
            return
        split, velocity = self._balanced
        moves: Iterator[tuple[Change, Values]] = ((optimiser.sensitivity(draw, TOLERANCE), 0.0) for draw in draws)
        if self.series:
            weights = self.series.instant().weights
            moves = ((change, split.values(rate)) for _, change, rate in unsteady_changes(optimiser, draws, weights))
        for move in moves:
            change, bodies = split.derivative(velocity, *move)
            yield change, bodies if self.cheap_voids and len(bodies) else None


def _converged(optimiser: Optimiser) -> Outcome:
    outcome = optimiser.minimise()
    if outcome.failure:
        raise (Interrupted if outcome.interrupted else NotConverged)(outcome.failure)
    return outcome
