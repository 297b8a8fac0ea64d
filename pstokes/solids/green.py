"""The mobility CGCᵀ of some rows C, where G is the discrete Green's function of a fluid with no walls.

G depends only on the offset between two nodes and on where in its cell the first lies, so it is a table. The fluid is
antiperiodic, with the wave numbers θ = π(k + ½)/N, which leaves no constant mode and makes each axis one DCT or DST.
Where the rows span half of a periodic axis or more, they feel their images, and the fluid has that axis's own waves.
Nothing here is collective.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy import fft, sparse

from pstokes.fem.layout import blocks
from pstokes.fem.line_modes import branches, reciprocal
from pstokes.fem.lines import apply, open_grid
from pstokes.problem.box import Box
from pstokes.problem.physics import Physics

SOURCES = 32  # nodes whose columns of G are worked on at once; 12 take a third longer, and more only take memory


def mobility(
    box: Box, physics: Physics, nodes: np.ndarray, rows: sparse.spmatrix, share: slice = slice(None)
) -> np.ndarray:
    """The dense matrix, for `nodes` and `rows` as in `Constraints`; or its terms for a `share` of the kinds of node.

    The nodes rise along the last axis. G is symmetric, so only offsets that are not negative there are summed.
    """
    dim, extents, columns = box.dim, np.ptp(nodes, axis=0), sparse.csc_matrix(rows)
    reach = max(extents * box.spacing) / 2
    waves: list[_Waves] = []
    for n, h, periodic in zip(box.cells, box.spacing, box.periodic, strict=True):
        cells = min(n, math.ceil(reach / h))
        waves.append(_Periodic(n, h) if periodic and 2 * cells >= n else _Antiperiodic(cells, h))
    symbol = Symbol(physics, waves)
    strides = dim * np.cumprod([1, *(2 * extents[:-1] + 1)])
    places, origin = nodes @ strides, extents[:-1] @ strides[:-1] + 1
    half = np.zeros((rows.shape[0],) * 2)
    for index, kind in list(enumerate(symbol.kinds))[share]:
        table, sources = symbol.table(index, extents), np.flatnonzero((nodes % 2 == kind).all(axis=1))
        for block in blocks(len(sources), len(sources), SOURCES):
            some = sources[block]
            first = int(np.searchsorted(nodes[:, -1], nodes[some[0], -1]))
            targets = (places[first:, None] + np.arange(dim) + origin).ravel()
            green = table.take(targets[:, None] - places[some], axis=0, mode="clip")
            flows = _last_columns(columns, dim * first) @ green.reshape(len(targets), -1)
            loads = columns[:, (dim * some[:, None] + np.arange(dim)).ravel()]
            touched = np.unique(loads.indices)
            half[touched] += loads[touched] @ flows.T
    return half + half.T


class Symbol:
    """G by wave number. A kind of node has, for each axis, 0 at a vertex and 1 between two."""

    def __init__(self, physics: Physics, waves: Sequence[_Waves]) -> None:
        self.waves, self.kinds = waves, list(product((0, 1), repeat=len(waves)))
        compliances, divergences, amplitudes = [], [], []  # Λ⁻¹, B and the modes' nodal values, by branch
        for branch in self.kinds:
            axes = list(zip(waves, branch, strict=True))
            stiffness = sum(open_grid([wave.eigenvalues[b] for wave, b in axes]))
            compliances.append(reciprocal(np.asarray(physics.viscosity * stiffness + physics.drag)))
            factors = [[(w.slopes if w is along else w.masses)[b] for w, b in axes] for along in waves]
            divergences.append([math.prod(open_grid(f)) for f in factors])
            factors = [[w.amplitudes[k, b] for (w, b), k in zip(axes, kind, strict=True)] for kind in self.kinds]
            amplitudes.append([math.prod(open_grid(f)) for f in factors])
        self.compliances, self.amplitudes = np.array(compliances), np.array(amplitudes)
        flows = self.compliances[:, None] * divergences
        self.inverse_schur = reciprocal(np.einsum("bc...,bc...->...", flows, np.array(divergences)))
        self.driven = np.einsum("bk...,bc...->kc...", self.amplitudes, flows)  # by a unit pressure, at each kind

    def table(self, source: int, extents: np.ndarray) -> np.ndarray:
        """G for loads on one kind of node, as (offset and component, the load's component), after a row of zeros.

        Offsets run from −extent to extent, but along the last axis from zero, where the entries are halved.
        """
        dim, starts = len(extents), np.r_[-extents[:-1], 0]
        shape = (*(extents - starts + 1)[::-1], dim, dim)
        padded = np.zeros((math.prod(shape[:-1]) + 1, dim))
        table = padded[1:].reshape(shape)
        for target, kind in enumerate(self.kinds):
            odd = np.not_equal(kind, self.kinds[source]).astype(int)
            skips = (starts + odd) % 2
            place = [slice(skip, None, 2) for skip in skips[::-1]]
            plain = np.sum(self.amplitudes[:, source] * self.amplitudes[:, target] * self.compliances, axis=0)
            for c, d in product(range(dim), repeat=2):
                part = plain * (c == d) - self.driven[target, c] * self.driven[source, d] * self.inverse_schur
                for axis in reversed(range(dim)):
                    offsets = np.arange(starts[axis] + skips[axis], extents[axis] + 1, 2)
                    part = self.waves[axis].mean(part, axis, offsets, odd[axis], sine=c != d and axis in (c, d))
                table[(*place, c, d)] = part if c == d else -part  # two sines stand for i²
        table[0] /= 2
        return padded


class _Waves(ABC):
    """Q2's two branches of waves on a line, with unit mass to a cell. Arrays are ([kind of node,] branch, θ).

    `masses` and `slopes` are their integrals, and their derivatives', against Q1's wave.
    """

    def __init__(self, theta: np.ndarray, spacing: float) -> None:
        self.eigenvalues, self.amplitudes = (x[..., 0, :, :] for x in branches(theta[None], spacing))
        a, b = self.amplitudes
        self.masses = spacing * (a + 2 * b * np.cos(theta / 2)) / 3
        self.slopes = (a * np.sin(theta) + 4 * b * np.sin(theta / 2)) / 3

    @abstractmethod
    def mean(self, symbol: np.ndarray, axis: int, offsets: np.ndarray, odd: int, sine: bool) -> np.ndarray:
        """That over θ of the symbol times cos or sin(θ·offset/2). The offsets are all even or all `odd`."""


class _Antiperiodic(_Waves):
    """For offsets of up to so many cells."""

    def __init__(self, cells: int, spacing: float) -> None:
        count = fft.next_fast_len(cells + 1, True)
        super().__init__(np.pi * (np.arange(count) + 0.5) / count, spacing)

    def mean(self, symbol: np.ndarray, axis: int, offsets: np.ndarray, odd: int, sine: bool) -> np.ndarray:
        sums = (fft.dst if sine else fft.dct)(symbol, 2 + 2 * odd, axis=-1 - axis)
        factors = (np.sign(offsets) if sine else np.ones(len(offsets))) / (2 * symbol.shape[-1 - axis])
        return sums.take(abs(offsets) // 2 - (sine and not odd), axis=-1 - axis) * factors.reshape(-1, *(1,) * axis)


class _Periodic(_Waves):
    """With a period of so many cells. A wave stands for that of −θ too."""

    def __init__(self, cells: int, spacing: float) -> None:
        k = np.arange(cells // 2 + 1)
        self.theta, self.shares = 2 * np.pi * k / cells, np.where(2 * k % cells == 0, 1, 2) / cells
        super().__init__(self.theta, spacing)

    def mean(self, symbol: np.ndarray, axis: int, offsets: np.ndarray, odd: int, sine: bool) -> np.ndarray:
        return apply((np.sin if sine else np.cos)(np.outer(offsets / 2, self.theta)) * self.shares, symbol, axis)


def _last_columns(matrix: sparse.csc_matrix, first: int) -> sparse.csc_matrix:
    """With no copy of their entries."""
    starts, shape = matrix.indptr[first:], (matrix.shape[0], matrix.shape[1] - first)
    return sparse.csc_matrix((matrix.data[starts[0] :], matrix.indices[starts[0] :], starts - starts[0]), shape)
