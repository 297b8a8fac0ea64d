"""The divergence-free flows of a window in the box, from the smoothest up.

Each axis has functions L₁, L₂, … with ever more waves, and their integrals I₁, I₂, …, with I₀ = 1. A component is a
product of an I along its own axis and of L along the others. All components of the same indices then have the same
divergence, so factors that sum to zero give a flow.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from pstokes.problem.box import Box

ORDER = 5  # the L are the eigenfunctions of this derivative's norm, so the first so many are polynomials
SHIFT = 2  # and the i-th has about i − SHIFT half waves


@dataclass(frozen=True)
class Window:
    """It is centred in the box, and `sides` holds its lengths."""

    box: Box
    sides: tuple[float, ...]

    @classmethod
    def around(cls, box: Box, lower: np.ndarray, upper: np.ndarray) -> Window:
        """The least one of whole cells that holds these corners."""
        margins = np.minimum(lower - box.lower, box.upper - upper) / box.spacing
        cells = np.clip(np.floor(margins), 0, (np.array(box.cells) - 1) // 2)
        return cls(box, tuple((np.array(box.sides) - 2 * cells * box.spacing).tolist()))

    def waves(self, cutoff: float) -> list[np.ndarray]:
        """For each axis, the wave numbers of the indices from 0, up to the cutoff."""
        counts = [math.floor(cutoff * side / math.pi + SHIFT) + 1 for side in self.sides]
        return [
            np.maximum(np.arange(n) - SHIFT, 0) * math.pi / side for n, side in zip(counts, self.sides, strict=True)
        ]

    def count(self, cutoff: float) -> float:
        """About how many flows there are up to a wave number."""
        waves = np.array(self.sides) * cutoff / math.pi
        terms = np.poly(-waves / (SHIFT + 0.2)) * (SHIFT + 0.2) ** len(waves)
        return float((len(waves) - 1) * terms @ [1, 1, math.pi / 4, math.pi / 6][: len(terms)])


class Flows:
    """Those up to a cutoff, by rising `wave` number. `indices` and `factors` have a row for each axis or component."""

    def __init__(self, window: Window, cutoff: float) -> None:
        self.window, self.cutoff, dim = window, cutoff, window.box.dim
        waves = window.waves(cutoff)
        self.counts = [len(along) for along in waves]
        indices = np.indices(self.counts).reshape(dim, -1)
        wave = np.sqrt(sum(along[index] ** 2 for along, index in zip(waves, indices, strict=True)))
        zeros = (indices == 0).sum(axis=0)
        plain, full = (np.flatnonzero((wave <= cutoff) & (zeros == count)) for count in (1, 0))
        # The divergence of each component, and factors that are orthonormal to that.
        derivatives = np.array(
            [1 / _series(n)[2][i[full]] / s for n, i, s in zip(self.counts, indices, window.sides, strict=True)]
        )
        across = np.linalg.svd(derivatives.T[:, :, None])[0][:, :, 1:]
        chosen = np.concatenate([plain, *[full] * (dim - 1)])
        factors = np.hstack([indices[:, plain] == 0, *across.T])
        order = np.lexsort((indices[:, chosen].sum(axis=0), wave[chosen]))
        self.indices, self.factors, self.wave = indices[:, chosen[order]], factors[:, order], wave[chosen[order]]

    def line(self, component: int, axis: int, points: np.ndarray) -> np.ndarray:
        """A component's functions along an axis, as (point, index). They are zero outside the window."""
        box = self.window.box
        t = (2 * points - box.lower[axis] - box.upper[axis]) / self.window.sides[axis]
        series = _series(self.counts[axis])[component == axis]
        return legendre.legvander(np.clip(t, -1, 1), len(series) - 1) @ series * (abs(t) < 1 + 1e-7)[:, None]

    def spread(self, coefficients: np.ndarray, lines: list[list[np.ndarray]]) -> np.ndarray:
        """A sum of the first flows, as (component, [z,] y, x). `lines` holds their functions by component and axis."""
        out = []
        for factors, along in zip(self.factors, lines, strict=True):
            array = np.bincount(
                self._places(len(coefficients)), factors[: len(coefficients)] * coefficients, math.prod(self.counts)
            )
            array = array.reshape(self.counts[::-1])
            for matrix in along:
                array = np.tensordot(matrix, array, (1, -1))
            out.append(array)
        return np.array(out)

    def collect(self, loads: np.ndarray, lines: list[list[np.ndarray]], count: int) -> np.ndarray:
        """The transpose of `spread`, for the first `count` flows."""
        out = np.zeros(count)
        for factors, along, array in zip(self.factors, lines, loads, strict=True):
            for matrix in along:
                array = np.tensordot(matrix, array, (0, -1))
            out += factors[:count] * array.ravel()[self._places(count)]
        return out

    def _places(self, count: int) -> np.ndarray:
        return np.ravel_multi_index(tuple(self.indices[:, :count]), self.counts, order="F")


@cache
def _series(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The Legendre series of L and of I on (−1, 1), each of mean square one, and the factors that made the I so."""
    size = math.ceil(1.7 * count) + 2 * ORDER
    norms = np.sqrt(2 * np.arange(size + 1) + 1.0)
    smoothing = legendre.legint(np.diag(norms[: size - ORDER]), ORDER) / norms[:size, None]
    functions = np.zeros((size + 1, count))
    functions[:ORDER, 1 : ORDER + 1] = np.eye(ORDER)[:, : count - 1]
    for parity in (0, 1):
        columns = functions[ORDER + parity : size : 2, ORDER + 1 + parity :: 2]
        vectors = np.linalg.svd(smoothing[ORDER + parity :: 2, parity::2])[0][:, : columns.shape[1]]
        columns[:] = vectors * np.sign(norms[ORDER + parity : size : 2] @ vectors)  # not LAPACK's choice of sign
    functions *= norms[:, None]
    integrals = legendre.legint(functions[:-1])
    integrals[0] = np.arange(count) == 0
    sizes = np.linalg.norm(integrals / norms[:, None], axis=0)
    return functions, integrals / sizes, sizes
