"""Samples on a raster of pixels, where Fourier transforms can reach them. No grid and no number of ranks changes it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from mpi4py import MPI

MAX_PIXELS = 2**16  # every rank holds the raster; more would only resolve what no fit does
DIGITS = 4  # of the extent, in which the coordinates of a lattice's row agree


def rows_of(points: np.ndarray, lower: np.ndarray, extent: np.ndarray) -> list[np.ndarray]:
    """For each axis, the distinct coordinates of some points, as shares of the extent."""
    return [np.unique(along) for along in np.round((points - lower) / extent, DIGITS).T]


def is_lattice(rows: Sequence[np.ndarray], count: float) -> bool:
    """Whether `count` distinct points with these rows fill at least a quarter of a lattice."""
    return min(map(len, rows)) > 1 and math.prod(map(len, rows)) <= 4 * count


class Raster:
    """A lattice has a pixel for each point, and scattered samples have two to their mean `spacing`.

    An image has the indices (x, y[, z]), and is the same on all ranks. `pixel` and `spacing` hold a length for each
    axis. `totals` is the image of the sum of the weights, and `positions` are this rank's points in pixels. Creating
    it is collective.
    """

    def __init__(
        self, points: np.ndarray, weights: np.ndarray, ends: tuple[np.ndarray, np.ndarray], comm: MPI.Comm
    ) -> None:
        """`points` are this rank's, with those at one place together, and `ends` the corners of all ranks'."""
        self.weights, self.comm, (lower, upper), dim = weights, comm, ends, points.shape[1]
        extent = np.maximum(upper - lower, 1e-3 * max(upper - lower) or 1)
        count = comm.allreduce(int((points[1:] != points[:-1]).any(axis=1).sum()) + bool(len(points)))
        shares = zip(*comm.allgather(rows_of(points, lower, extent)), strict=True)
        rows = [np.unique(np.concatenate(along)) for along in shares]
        if is_lattice(rows, count):
            steps = gaps = np.round([1 / np.median(np.diff(along)) for along in rows])
        else:
            gaps = extent * (count / extent.prod()) ** (1 / dim)
            steps = 2 * gaps
        steps = np.ceil(steps * min((MAX_PIXELS / (steps + 1).prod()) ** (1 / dim), 1) - 1e-6)
        self.shape, self.pixel, self.spacing = tuple(int(n) + 1 for n in steps), extent / steps, extent / gaps
        self.lower, self.positions = lower, (points - lower) / self.pixel
        self.indices = tuple(np.round(self.positions).astype(int).T)
        self._places = np.ravel_multi_index(self.indices, self.shape)
        self.totals = self.sums(np.ones(len(points)))

    def sums(self, values: np.ndarray) -> np.ndarray:
        """The image of the weighted sums of a value at each of this rank's samples. Collective."""
        own = np.bincount(self._places, self.weights * values, math.prod(self.shape))
        return self.comm.allreduce(own).reshape(self.shape)

    def means(self, values: np.ndarray) -> np.ndarray:
        """The same for their means, which are zero in an empty pixel. Collective."""
        return self.sums(values) / np.where(self.totals > 0, self.totals, 1)
