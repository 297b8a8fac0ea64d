"""Samples that each have their own time, as a term of J. The flow is linear in time between u(0) and the stages."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pstokes.control.equations import Flow
from pstokes.control.given import Given, SampleSet
from pstokes.control.model import Model
from pstokes.control.norms import PointNorm
from pstokes.control.terms import Derivative, Term, Tracking
from pstokes.control.tracking import misfit_weight
from pstokes.fem.spaces import Space
from pstokes.problem.fields import Fields
from pstokes.problem.schedule import Schedule
from pstokes.runtime.parallel import Owner

Frames = list[np.ndarray]  # for each frame, values at this rank's samples as (component, point)


class FrameTracking(Term, Owner):
    """γu T |Ω|/(2N) Σ ωᵢ|u(xᵢ, tᵢ) − uᵢ|² over the N samples of all frames.

    `weights` gives each frame's flow from u(0) and the stages, and `gammas` each frame's share of γu·T/Δt.
    """

    def __init__(
        self, space: Space, norms: Sequence[PointNorm], weights: np.ndarray, gammas: np.ndarray, velocities: Frames
    ) -> None:
        self.space, self.norms, self.weights, self.gammas, self.velocities = space, norms, weights, gammas, velocities
        self._pooled: dict[Space, PointNorm] = {}

    @classmethod
    def create(cls, model: Model, fields: Fields, samples: SampleSet) -> FrameTracking:
        """Collective."""
        space, schedule = model.spaces()[0], model.problem.schedule
        assert schedule is not None and samples.times is not None
        times = np.unique(model.comm.allreduce(np.unique(samples.times).tolist()))
        frames, norms = [samples.times == time for time in times], []
        for time, own in zip(times, frames, strict=True):
            importance = samples.weights[own] * misfit_weight(model, fields.at(time), list(samples.points[own].T))
            norms.append(PointNorm(space.steady, samples.points[own], importance))
        counts = model.grids[0].ranks.sum(np.array([float(own.sum()) for own in frames]))
        gammas = model.problem.gamma_u * schedule.steps * counts / counts.sum()
        term = cls(space, norms, _in_time(schedule, times), gammas, [samples.velocity[:, own] for own in frames])
        for norm in norms:
            term.keep(norm)
        return term

    def at_samples(self, velocity: np.ndarray, initial: np.ndarray | float) -> Frames:
        return [norm.evaluate(u) for norm, u in zip(self.norms, self._frames(velocity, initial), strict=True)]

    def value(self, given: Given, flow: Flow | None) -> tuple[float, dict[str, float]]:
        rows = list(zip(self.norms, self._of(given, flow), self.velocities, strict=True))
        squares = self.gammas @ [norm.distance(u, target) ** 2 for norm, u, target in rows]
        size = self.gammas @ [norm.distance(None, target) ** 2 for norm, _, target in rows]
        return squares / 2, {"velocity_error": math.sqrt(squares / size) if size else math.nan}

    def gradient(self, given: Given, flow: Flow | None) -> Derivative:
        return self._gradients(given, flow)[1:].ravel(), None

    def initial_gradient(self, given: Given, flow: Flow) -> np.ndarray:
        return self._gradients(given, flow)[0]

    def hessian(self, change: Flow) -> Derivative:
        return self.hessian_with_initial(change, np.zeros(()))[0]

    def hessian_with_initial(self, change: Flow, initial: np.ndarray) -> tuple[Derivative, np.ndarray]:
        frames = self._frames(change.velocity, initial)
        loads = self._spread([norm.apply(u) for norm, u in zip(self.norms, frames, strict=True)])
        return (loads[1:].ravel(), None), loads[0]

    def on(self, spaces: Sequence[Space], rank_one: bool = True) -> Term:
        """In steady spaces the samples are pooled."""
        if (space := spaces[0]).steady is not space:
            norms: list = [norm.on(space.steady) for norm in self.norms]
            return FrameTracking(space, norms, self.weights, self.gammas, self.velocities)
        if space not in self._pooled:
            points, importance = (
                np.concatenate([getattr(x, name) for x in self.norms]) for name in ("points", "importance")
            )
            self._pooled[space] = self.norms[0].keep(PointNorm(space, points, importance))
        return Tracking(self.gammas.sum() / self.space.steps, self._pooled[space])

    def matrices(self) -> Derivative:
        grams, rows = [norm.gathered() for norm in self.norms], map(sparse.csr_matrix, self.weights[:, 1:])
        if grams[0] is None:
            return None, None
        return sum(
            g * sparse.kron(row.T @ row, gram) for g, row, gram in zip(self.gammas, rows, grams, strict=True)
        ), None

    def _of(self, given: Given, flow: Flow | None) -> np.ndarray:
        return self._frames(flow.velocity if flow else np.zeros(self.space.size), given.initial)

    def _frames(self, velocity: np.ndarray, initial: np.ndarray | float) -> np.ndarray:
        return self.weights[:, 1:] @ self.space.by_stage(velocity) + self.weights[:, :1] * initial

    def _gradients(self, given: Given, flow: Flow | None) -> np.ndarray:
        rows = zip(self.norms, self._of(given, flow), self.velocities, strict=True)
        return self._spread([norm.gradient(u, target) for norm, u, target in rows])

    def _spread(self, loads: Sequence[np.ndarray]) -> np.ndarray:
        """The transpose of `_frames`, with u(0) first."""
        return (self.weights.T * self.gammas) @ np.array(loads)


def _in_time(schedule: Schedule, times: np.ndarray) -> np.ndarray:
    """As (time, u(0) and the stages). Beyond the last stage the line goes on, or returns to a periodic flow's first."""
    columns, knots = np.arange(schedule.steps + 1), np.r_[0, schedule.times]
    if schedule.periodic:
        columns, knots = columns % schedule.steps + 1, np.r_[schedule.times, schedule.time]
    before = np.clip(np.searchsorted(knots, times, "right") - 1, 0, len(knots) - 2)
    shares, weights = (times - knots[before]) / np.diff(knots)[before], np.zeros((len(times), schedule.steps + 1))
    for column, share in ((columns[before], 1 - shares), (columns[before + 1], shares)):
        weights[np.arange(len(times)), column] += share
    return weights
