"""The samples' noise, from a fit's residual and its degrees of freedom. Every method is collective."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pstokes.control.objective import Objective
from pstokes.errors import Interrupted, NotConverged
from pstokes.measured.correlation import Correlation, Periodogram
from pstokes.measured.raster import Raster
from pstokes.optimise.outcome import Watcher

PROBED, MAX_PROBES = 3000, 8  # components that the probes cover together, as far as so many can
PROBE_TOLERANCE = 0.02

# What a fit leaves of a change of its samples, to a tolerance.
Unexplained = Callable[[np.ndarray, float], np.ndarray]


class Noise(NamedTuple):
    """`size` is the standard deviation of one component, for a sample of weight one."""

    size: float
    correlation: Correlation


class Evidence:
    """Means over the samples in which a repeated row counts once. `count` is that of their components.

    Values at the samples are this rank's, as (component, point).
    """

    def __init__(self, objective: Objective) -> None:
        term, grid = objective.sample_norm, objective.model.grids[0]
        assert objective.samples is not None
        self.samples, self.ranks = objective.samples, grid.ranks
        self.weights = term.importance * (np.diff(self.samples.labels, prepend=-1) != 0)
        self.total = grid.dim * self.ranks.dot(self.weights, 1 / self.samples.weights)
        self.count = grid.dim * grid.comm.allreduce(np.count_nonzero(self.weights))
        self.raster = Raster(term.points, self.weights / self.samples.weights, term.extent, grid.comm)

    @cached_property
    def periodogram(self) -> Periodogram:
        return Periodogram(self.raster)

    def mean(self, first: np.ndarray, second: np.ndarray) -> float:
        return self.ranks.dot(first, self.weights * second) / (self.total or 1)

    def rms(self, values: np.ndarray) -> float:
        return math.sqrt(self.mean(values, values))

    def variation(self) -> float:
        """The root mean square of the samples' velocity about its mean."""
        velocity = self.samples.velocity
        sums = self.ranks.sum(np.r_[velocity @ self.weights, self.weights.sum()])
        return self.rms(velocity - sums[:-1, None] / (sums[-1] or 1))

    def correlation(self, residual: np.ndarray) -> Correlation:
        return self.periodogram.correlation(residual * np.sqrt(self.samples.weights))

    def draw(self, correlation: Correlation, number: int) -> np.ndarray:
        """Noise of unit size, which depends on no rank and is alike for repeated rows."""
        dim = len(self.samples.velocity)
        fields = np.array([correlation.field((number, component)) for component in range(dim)])
        own = math.sqrt(correlation.own) * _signs(self.samples.labels, dim, number)
        return (own + fields) / np.sqrt(self.samples.weights)

    def left(self, correlation: Correlation, unexplained: Unexplained) -> float:
        """Hutchinson's estimate of 1 − tr(AΣ)/tr Σ, for the fit A of the samples and the noise's covariance Σ."""
        count = min(math.ceil(PROBED / (self.count or 1)), MAX_PROBES)
        probes = (self.draw(correlation, number) for number in range(count))
        squares, kept = np.sum([(self.mean(z, z), self.mean(z, unexplained(z, PROBE_TOLERANCE))) for z in probes], 0)
        return max(kept / squares, 1e-9) if squares else 1.0

    def noise(self, residual: np.ndarray, unexplained: Unexplained, size: float | None, watcher: Watcher) -> Noise:
        """From one fit. Only its correlation is estimated if its `size` is given."""
        correlation, misfit, left = self.correlation(residual), self.rms(residual), 1.0
        if size is not None:
            return Noise(size, correlation)
        try:
            left = self.left(correlation, unexplained)
        except Interrupted:
            raise
        except NotConverged as error:
            watcher.note(f"{error}; the noise is taken to be the misfit, which is somewhat less")
        return noise_of(misfit, left, correlation)


def noise_of(misfit: float, left: float, correlation: Correlation) -> Noise:
    """The residual's square over the share of the noise that is left in it, unless a smooth misfit has swollen that."""
    size = misfit / math.sqrt(left)
    return Noise(min(size, math.sqrt(correlation.variance)) if correlation.smooth else size, correlation)


def _signs(labels: np.ndarray, dim: int, number: int) -> np.ndarray:
    """Random ones, from a multiplicative hash with the constants of SplitMix64."""
    components = np.arange(dim, dtype=np.uint64)[:, None]
    bits = labels.astype(np.uint64) * np.uint64(4) + components + np.uint64((number + 1) << 40)
    bits *= np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return np.where(bits >> np.uint64(63), 1.0, -1.0)
