"""Fits of the samples to a few digits, for a search."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from pstokes.control.objective import Objective
from pstokes.errors import Interrupted, NotConverged
from pstokes.measured.correlation import Correlation
from pstokes.measured.noise import Evidence
from pstokes.multilevel.factoring import usual_depth
from pstokes.multilevel.sampled.size import FINEST
from pstokes.optimise.defaults import create_optimiser
from pstokes.optimise.memory import Memory
from pstokes.optimise.outcome import Guess, Quiet, Watcher
from pstokes.problem.fields import nonlinear
from pstokes.runtime import petsc_options

INEXACT_OPTIONS: Mapping[str, float] = {"ksp_rtol": 1e-6, "ksp_max_it": 400}  # few digits, and no long stall


class Trial(NamedTuple):
    """`misfit` and `held_out` are root mean squares of one velocity component.

    `held_out` is what generalised cross-validation expects of a new sample: the misfit over `Evidence.left`.
    """

    beta: float
    misfit: float
    control_norm: float
    held_out: float = math.nan

    @property
    def left(self) -> float:
        return self.misfit / self.held_out if self.held_out else 1.0


def working_depth(objective: Objective) -> int:
    """How many levels below the finest lies the grid that serves for many solves."""
    model, problem = objective.model, objective.model.problem
    # In 3D the samples' own preconditioner serves constraints too.
    unfactored = not problem.limited or (model.box.dim == 3 and problem.solid is None)
    if not unfactored or nonlinear(problem) or problem.gamma_p:
        return usual_depth(model)
    return sum(math.prod(grid.box.cells) > FINEST[model.box.dim] for grid in model.grids[:-1])


def coarsened(objective: Objective, depth: int) -> Objective:
    for _ in range(depth):
        objective = objective.coarser
    return objective


def residual_of(objective: Objective, velocity: np.ndarray) -> np.ndarray:
    """What a velocity leaves of this rank's samples. Collective."""
    assert objective.samples is not None
    return objective.samples.velocity - objective.sample_norm.evaluate(velocity)


class Trials:
    """Each goes by its exponent x, where β is 10ˣ times the problem's unit. Every method is collective.

    `record` grows as they are made, and those that it holds at the start are not made again. `failure` says why the
    last that did not converge ended. `options` are PETSc's, unless the user gives others.
    """

    def __init__(
        self,
        objective: Objective,
        evidence: Evidence,
        watcher: Watcher,
        memory: Memory,
        record: list[Trial],
        report: Callable[[Trial], None],
        options: Mapping[str, float],
    ) -> None:
        self.finest, self.evidence, self.watcher, self.memory = objective, evidence, watcher, memory
        self.record, self.report, self.depth = record, report, working_depth(objective)
        self.unit = objective.model.problem.beta_unit(objective.model.box)
        self.options = options
        self.failure: str | None = None
        self._failed: set[float] = set()
        self._guesses: dict[float, Guess] = {}
        self._correlations: dict[float, Correlation] = {}

    def beta(self, exponent: float) -> float:
        return self.unit * 10.0**exponent

    def __call__(self, exponent: float, probe: bool = False) -> Trial | None:
        """None if it does not converge. Only a trial that is probed has its `held_out`."""
        beta = self.beta(exponent)
        known = next((trial for trial in self.record if math.isclose(trial.beta, beta, rel_tol=1e-9)), None)
        if beta in self._failed or (known and not (probe and math.isnan(known.held_out))):
            return known
        try:
            trial = self._fit(beta, probe)
        except Interrupted:
            raise
        except NotConverged as error:
            self._failed.add(beta)
            self.failure = f"the trial of beta = {beta:.3g} ended: {error}"
            self.watcher.note(self.failure.split(";")[0])
            return None
        self.record[:] = [*(other for other in self.record if other is not known), trial]
        self.report(trial)
        return trial

    def correlation(self, exponent: float) -> Correlation:
        """The noise's, by the residual of a trial that has converged."""
        if self.beta(exponent) not in self._correlations:
            self._fit(self.beta(exponent), probe=False)
        return self._correlations[self.beta(exponent)]

    def refine(self) -> None:
        """Make all further trials on the finest grid."""
        if self.depth:
            self.depth, self._guesses = 0, {}

    def guess(self, beta: float) -> Guess | None:
        """The nearest trial's control, on the finest grid. One from a coarser grid is of use only with inertia."""
        guess = self._nearest(beta)
        if guess is None or not self.depth:
            return guess
        if guess.velocity is None:
            return None
        velocity, control = self.finest.model.prolong_both(guess.velocity, guess.control, self.depth)
        return Guess(control, guess.beta, velocity)

    def _nearest(self, beta: float) -> Guess | None:
        return min(self._guesses.values(), key=lambda guess: abs(math.log(guess.beta / beta)), default=None)

    def _fit(self, beta: float, probe: bool) -> Trial:
        if cause := self.watcher.wants_stop():
            raise Interrupted(f"stopped by {cause} in the search for beta")
        objective, evidence = coarsened(self.finest, self.depth), self.evidence
        with (
            petsc_options.inserted(self.options, objective.model.prefix, replace=False),
            create_optimiser(objective, beta, Quiet(self.watcher), self.memory) as optimiser,
        ):
            found = optimiser.inexact_fit()
            if found is None:
                outcome = optimiser.minimise(self._nearest(beta))
                if outcome.interrupted:
                    raise Interrupted(f"{outcome.failure} in the search for beta")
                if outcome.failure:
                    raise NotConverged(outcome.failure)
                self._guesses[beta] = outcome.guess(objective.model.problem)
                found = residual_of(objective, outcome.state.velocity), outcome.state.diagnostics["control_norm"]
            misfit, self._correlations[beta] = evidence.rms(found[0]), evidence.correlation(found[0])
            left = evidence.left(self._correlations[beta], optimiser.unexplained) if probe else math.nan
        return Trial(beta, misfit, found[1], misfit / left)
