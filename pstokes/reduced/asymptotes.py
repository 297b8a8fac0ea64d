"""Svanberg's moving asymptotes, for a design: unknowns between bounds, under a few constraints.

A step minimises a sum of one hyperbola for each coefficient, under the linearised constraints. An asymptote retreats
while its coefficient keeps its direction, and closes in when that turns. The design starts on coarser grids. The
residual is the root of what the next step promises, over |J|.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from scipy import optimize

from pstokes.errors import Interrupted, NotConverged
from pstokes.fem.kronecker import kronecker
from pstokes.optimise.loop import GaveUp, Iterates
from pstokes.optimise.outcome import Guess, Quiet
from pstokes.optimise.progress import Progress
from pstokes.reduced.maps import Bag
from pstokes.reduced.method import General

TOLERANCE = 5e-3  # the default of -ksp_rtol: a step then promises 2.5e-5 of J
START = 1.5e-2  # that on coarser grids, whose own error in J is greater than what a step then promises
FIRST, RETREAT, CLOSE = 0.5, 1.2, 0.7  # Svanberg's: an asymptote's distance over the bounds', and its factors
NEAREST, FURTHEST, MOVE = 1e-4, 10, 0.9  # the limits of that distance, and the share of it that a step may go
COARSEST = 20  # cells along each axis, at the least
FEASIBLE = 1e-6  # of a constraint's scale
SWEEPS, LARGEST = 200, 33  # over several multipliers; and asinh of the greatest, in units of 1e-8


class Asymptotes(General):
    """`distances` are the asymptotes'."""

    title = "moving asymptotes"

    def iterates(self, start: Guess | None, progress: Progress) -> Iterates:
        of, tolerance = self.functional, max(self.task.rtol, self.task.accuracy)
        span = of.upper - of.lower
        self.distances, last, multipliers = FIRST * span, 0 * span, np.zeros(len(self.signs))
        self.accept(self.begin(start or self._coarse_start(progress)), multipliers)
        yield self.iterate(None)
        nearest = math.inf
        while True:
            at, normals = self.gradient.at, np.reshape(self.normals(), (len(self.signs), len(span)))
            slope, excess = self.gradient.vector - self.signs * self.gradient.weights[1:] @ normals, self.excess(at)
            units = np.array([of.dot(abs(x), span) or 1 for x in normals])
            step, multipliers, gain, left = self._step(slope, normals, excess, units)
            violation = (broken := np.where(self.equal, abs(excess), excess) / units).max(initial=0)
            residual = math.sqrt(abs(gain) / (abs(at.values[0]) or self.first_cost))
            met = residual <= tolerance and violation <= max(FEASIBLE, tolerance**2)
            if met and not self.task.accuracy:
                self.accept(at, multipliers)
            yield self.iterate(max(residual, violation), tolerance if met else None)
            self.refuse((broken > FEASIBLE) & (left > FEASIBLE) & (violation > (1 - 1e-3) * nearest))
            nearest, trial = min(nearest, violation) if left > FEASIBLE else math.inf, self.attempt(at.x + step)
            merits = [x.values[0] + multipliers @ self.excess(x) if x else math.inf for x in (at, trial)]
            if trial and (merits[1] <= merits[0] or left > FEASIBLE):
                factors = np.where(step * last > 0, RETREAT, np.where(step * last < 0, CLOSE, 1))
                self.distances, last = np.clip(factors * self.distances, NEAREST * span, FURTHEST * span), step
                self.accept(trial, multipliers)
                continue
            if trial:
                trial.destroy()
            self.distances /= 2
            if of.dot(self.distances, span) < NEAREST**2 * of.dot(span, span):
                raise GaveUp("no step lowered J")

    def _step(
        self, slope: np.ndarray, normals: np.ndarray, excess: np.ndarray, units: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float, float]:
        """The step, the multipliers, the Lagrangian's gain, and the violation that the linearised constraints keep."""
        of, x, distances, ranks = self.functional, self.gradient.at.x, self.distances, self.model.grids[0].ranks
        low, high = np.maximum(of.lower - x, -MOVE * distances), np.minimum(of.upper - x, MOVE * distances)
        size = of.dot(abs(slope), of.upper - of.lower) or 1
        weights = of.mass(np.ones(len(x)))
        floor = 1e-5 * size / (of.dot(weights, of.upper - of.lower) or 1) * weights  # keeps each hyperbola curved
        side, steepness = np.where(slope > 0, -1.0, 1.0), abs(slope) + floor

        def step_for(multipliers: np.ndarray) -> np.ndarray:
            price = np.maximum(side * (multipliers @ normals) + floor, 1e-300)
            return np.clip(side * distances * (np.sqrt(steepness / price) - 1), low, high)

        def model(step: np.ndarray) -> float:
            far = side * step / np.where(distances > 0, distances, 1)
            return of.dot(distances * far, floor - steepness / (1 + far))

        def dual(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            left = excess + ranks.sum(normals @ (step := step_for(multipliers := scaled * size / units)))
            return -(model(step) + multipliers @ left) / size, -left / units

        multipliers = _maximise(dual, self.equal) * size / units
        left = excess + ranks.sum(normals @ (step := step_for(multipliers)))
        gain = -model(step) - multipliers @ (left - excess)
        return step, multipliers, gain, (np.where(self.equal, abs(left), left) / units).max(initial=0)

    def _coarse_start(self, progress: Progress) -> Guess | None:
        """The design of the next grid, with its asymptotes."""
        grids = self.model.grids
        if len(grids) < 2 or min(grids[1].box.cells) < COARSEST:
            return None
        task = dataclasses.replace(
            self.task, objective=self.objective.coarser, watcher=Quiet(self.task.watcher), accuracy=START
        )
        with Asymptotes(task, self.configurations, self.statement, self.flows[-1:]) as coarse:
            try:
                steps = next(
                    n
                    for n, x in enumerate(coarse.iterates(None, progress))
                    if x.met or n > task.max_it or progress.ended()
                )
            except Interrupted:
                raise
            except NotConverged as error:
                self.task.watcher.note(f"on {grids[1].box} cells {error}; going on without that start")
                return None
            self.task.watcher.say(
                f"start       J = {coarse.gradient.at.values[0]:.7g} on {grids[1].box} cells, after {steps - 1} steps"
            )
            distances = self._refined(coarse.functional.unknowns(coarse.distances, change=True))
            self.distances = self.functional.join([distances[x.name][x.active] for x in self.functional.declared])
            return Guess(np.zeros(self.controls.size), self.beta, None, self._refined(coarse.gradient.at.unknowns))

    def _refined(self, unknowns: Bag) -> Bag:
        fine, coarse = self.model.grids[:2]
        factors = [line.interpolation(1) for line in coarse.lines]
        return {
            n: kronecker(factors, x, coarse.layouts[1], fine.layouts[1]) if x.ndim > 1 else x
            for n, x in unknowns.items()
        }


def _maximise(dual: Callable[[np.ndarray], tuple[float, np.ndarray]], equal: np.ndarray) -> np.ndarray:
    """The multipliers, for a function that gives minus the dual and its gradient. Every rank takes the same steps.

    Each is found in turn by bracketing, which the dual's flat stretches do not mislead.
    """
    found = np.zeros(len(equal))
    for _ in range(1 if len(equal) < 2 else SWEEPS):
        before = found.copy()
        for index, signed in enumerate(equal):

            def slope(power: float, index: int = index) -> float:
                found[index] = 1e-8 * math.sinh(power)
                return dual(found)[1][index]

            ends = (-LARGEST if signed else 0, LARGEST)
            slope(ends[0] if slope(ends[0]) >= 0 else ends[1] if slope(ends[1]) <= 0 else optimize.brentq(slope, *ends))
        if np.allclose(found, before, rtol=1e-9, atol=0):
            break
    return found
