"""Projected Newton–CG on the reduced problem, in a trust region.

Constraints go into an augmented Lagrangian. The residual is √(g·Kg) for the preconditioner K,
which is about what a Newton step would gain. It is relative to its first value, or to √|J| if that is greater.
"""

from __future__ import annotations

import math

import numpy as np

from pstokes.optimise.loop import GaveUp, Iterates
from pstokes.optimise.outcome import RTOL, Guess, allowed_gradient
from pstokes.optimise.progress import Progress
from pstokes.reduced.functional import Evaluation
from pstokes.reduced.method import General, Solved
from pstokes.reduced.preconditioner import Preconditioner
from pstokes.runtime.parallel import Owner

FORCING = 0.1  # the most that CG may leave of its residual
SLOW = 12  # iterations of CG, after which the cycle is made anew
HALVINGS = 30
UNSEEN = 1e-11  # of |J|: a gain that rounding in the flow may hide
STIFF, STIFFEST = 1e2, 1e12  # a penalty's first curvature over J's, and that at which its constraint cannot hold


class Newton(General):
    """`multipliers` and `penalties` are the augmented Lagrangian's."""

    title = "reduced Newton-CG"

    def iterates(self, start: Guess | None, progress: Progress) -> Iterates:
        self.multipliers, self.penalties = np.zeros(len(self.signs)), np.ones(len(self.signs))
        self.accept(self.begin(start), self.multipliers)
        yield self.iterate(None)
        inverse, inner, radius = self.preconditioner(), 0, math.inf
        scale = max(self._size(inverse), math.sqrt(abs(self.gradient.at.values[0])))
        units = self._first_penalties(inverse, scale := scale or 1)
        tolerance, before, worst = self.task.tolerance(scale), math.inf, np.full(len(units), math.inf)
        while True:
            violations = abs(self._weights(self.gradient.at) - self.multipliers) / self.penalties / units
            slope, violation = self._size(inverse) / scale, violations.max(initial=0)
            residual = max(slope, violation)
            stalled = before / 2 < residual <= allowed_gradient(min(tolerance, RTOL))  # by rounding
            yield self.iterate(residual, tolerance if residual <= tolerance or stalled else None, inner)
            if slope <= max(FORCING * violation, allowed_gradient(tolerance) * (violation > slope)):
                self.multipliers = self._weights(self.gradient.at)
                self.penalties *= np.where(violations > worst / 4, 100, 1)
                self.refuse(
                    (self.penalties * units**2 > STIFFEST * scale**2) & (violations > allowed_gradient(tolerance))
                )
                self._move(self.gradient.at)
                inverse, worst, before, radius = self.preconditioner(), violations, math.inf, math.inf
                slope = self._size(inverse) / scale
            else:
                before = residual
            share = max(min(FORCING, slope), min(0.1 * tolerance / (slope or 1), 0.5))
            solved = self.solve(-self.gradient.vector, inverse, share, radius)
            found, radius = self._search(solved, radius)
            self._move(found)
            inverse = self.preconditioner(renew=(inner := solved.iterations) > SLOW)

    def _size(self, inverse: Preconditioner) -> float:
        return math.sqrt(abs(self.functional.dot(inverse(self.gradient.vector), self.gradient.vector)))

    def _first_penalties(self, inverse: Preconditioner, scale: float) -> np.ndarray:
        """Returns each constraint's unit: what it changes along a step that changes J by about itself."""
        if not len(self.signs):
            return np.zeros(0)
        inverse.free = self.functional.lower < self.functional.upper
        units = np.array([scale * math.sqrt(abs(self.functional.dot(inverse(x), x))) for x in self.normals()])
        units = np.maximum(units, abs(self.excess(self.gradient.at)))
        units = np.where(units > 0, units, np.where(self.limits, abs(self.limits), 1))
        self.penalties = STIFF * (scale / units) ** 2
        self._move(self.gradient.at)
        inverse.free = self.free()
        return units

    def _weights(self, at: Evaluation) -> np.ndarray:
        shifted = self.multipliers + self.penalties * self.excess(at)
        return np.where(self.equal, shifted, np.maximum(shifted, 0))

    def _merit(self, at: Evaluation | None) -> float:
        if at is None or not np.isfinite(at.values).all():
            return math.inf
        return at.values[0] + np.sum((self._weights(at) ** 2 - self.multipliers**2) / (2 * self.penalties))

    def _move(self, at: Evaluation) -> None:
        self.accept(at, weights := self._weights(at))
        self.curvatures = np.r_[0, self.penalties * (self.equal | (weights > 0))]

    def _search(self, solved: Solved, radius: float) -> tuple[Evaluation, float]:
        """Back along the projected step until the merit falls; and the next step's radius.

        A step that went as promised widens that. Along one where J is not convex, the search then goes further out.
        """
        of, at, slope = self.functional, self.gradient.at, self.gradient.vector
        merit = self._merit(at)
        unseen = UNSEEN * max(abs(merit), abs(at.values[0]), UNSEEN * self.first_cost)
        for halving in range(HALVINGS):
            x = np.clip(at.x + 0.5**halving * solved.solution, of.lower, of.upper)
            if (gain := -of.dot(x - at.x, slope)) < -unseen:
                continue
            trial = self.attempt(x)
            if trial and self._merit(trial) <= (merit - 1e-4 * gain if gain > unseen else merit + 100 * unseen):
                kept = (merit - self._merit(trial)) / solved.gain if solved.gain > unseen else 1.0
                if halving or kept < 0.25:
                    return trial, solved.length * 0.5 ** max(halving, 1)
                trial = self._extended(trial, solved.solution) if solved.curved and kept > 0.9 else trial
                return trial, max(radius, 4 * solved.length) if kept > 0.75 else min(radius, 2 * solved.length)
            if trial:
                trial.destroy()
        raise GaveUp("no step lowered J, which may have a kink here, or no flow beyond")

    def _extended(self, best: Evaluation, step: np.ndarray) -> Evaluation:
        of, x = self.functional, self.gradient.at.x
        for length in 4.0 ** np.arange(1, 8):
            trial = self.attempt(np.clip(x + length * step, of.lower, of.upper))
            if not self._merit(trial) < self._merit(best):
                (trial or Owner()).destroy()
                break
            best.destroy()
            best = trial  # type: ignore[assignment]
        return best
