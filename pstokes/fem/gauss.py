"""Fields at the Gauss points of every cell, and weights there that give the same integrals on a coarser grid."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from pstokes.fem import lines
from pstokes.fem.grid import Grid
from pstokes.fem.kronecker import Kronecker
from pstokes.fem.layout import Layout

LAW_POINTS = 3  # per cell and axis, where the force and ω live
EXACT_POINTS = 5  # which carry any weight's integrals against a product of two Q2 functions
ON_SEAM = 0.01  # cells; a centroid so near the upper end of a periodic axis is given at the lower


class Gauss:
    """`count` points per cell and axis. An array on them is this rank's block, with indices (…, [z,] y, x).

    A rank has the cells whose midpoints are among its nodes. With `nodes`, those are laid out so instead.
    """

    def __init__(self, grid: Grid, count: int, nodes: Layout | None = None) -> None:
        self.grid, self.count, self.nodes = grid, count, nodes or grid.layouts[2]
        self.layout = Layout(grid.ranks, [count * (cut // 2) for cut in self.nodes.cuts])
        self.abscissae, weights = lines.gauss_rule(count)
        self.positions = [(np.arange(n)[:, None] + self.abscissae).ravel() for n in grid.box.cells]  # in cells
        self._weights = [np.tile(weights * line.spacing, line.cells) for line in grid.lines]

    @cached_property
    def coordinates(self) -> list[np.ndarray]:
        """x, y[, z] of this rank's points, shaped to broadcast to an array."""
        return self._own(
            [line.lower + line.spacing * t for line, t in zip(self.grid.lines, self.positions, strict=True)]
        )

    @cached_property
    def weights(self) -> np.ndarray:
        """W: the rule's weight at each of this rank's points."""
        return np.asarray(math.prod(self._own(self._weights)))

    @cached_property
    def evaluate(self) -> Kronecker:
        """E: from a nodal array of Q2 to its values at the points."""
        return Kronecker(self.sampling(2), self.nodes, self.layout)

    @cached_property
    def load(self) -> Kronecker:
        """Eᵀ: from values, already multiplied by their weights, to the nodal array of their loads."""
        return Kronecker([factor.T for factor in self.sampling(2)], self.layout, self.nodes)

    def restriction(self, coarser: Gauss) -> Kronecker:
        """From weights here to Galerkin's weights on any nested grid, this one included.

        With `EXACT_POINTS` there, both give the same sum against every product of two of its Q2 functions.
        """
        factors = []
        for t, fine, coarse in zip(self.positions, self.grid.box.cells, coarser.grid.box.cells, strict=True):
            cell, within = np.divmod(t * coarse / fine, 1)
            rows = coarser.count * cell.astype(int)[:, None] + np.arange(coarser.count)
            values, starts = lines.lagrange(coarser.abscissae, within), coarser.count * np.arange(len(t) + 1)
            factors.append(sparse.csc_matrix((values.ravel(), rows.ravel(), starts), (coarser.count * coarse, len(t))))
        return Kronecker(factors, self.layout, coarser.layout)

    def sampling(self, degree: int, along: int = -1) -> list[sparse.csr_matrix]:
        """For each axis, from a whole line of nodal values to those at its points, or `along` one to the slopes."""
        return [
            line.in_cells().sampling(degree, t, axis == along) / (line.spacing if axis == along else 1)
            for axis, (line, t) in enumerate(zip(self.grid.lines, self.positions, strict=True))
        ]

    @cached_property
    def vertex_load(self) -> Kronecker:
        """As `load`, for Q1."""
        return Kronecker([factor.T for factor in self.sampling(1)], self.layout, self.grid.layouts[1])

    def gradient(self, nodal: np.ndarray) -> np.ndarray:
        """From a nodal array of Q2 to its slopes at the points, as (component, axis, …)."""
        return np.stack([slope(nodal) for slope, _ in self._slopes], axis=1)

    def flux_load(self, fluxes: np.ndarray) -> np.ndarray:
        """The transpose of `gradient`."""
        return np.asarray(sum(load(fluxes[:, axis]) for axis, (_, load) in enumerate(self._slopes)))

    @cached_property
    def _slopes(self) -> list[tuple[Kronecker, Kronecker]]:
        along = (self.sampling(2, axis) for axis in range(self.grid.dim))
        return [
            (Kronecker(x, self.nodes, self.layout), Kronecker([factor.T for factor in x], self.layout, self.nodes))
            for x in along
        ]

    def centroids(self, labels: np.ndarray, weights: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The volume and the centroid, as (body, axis), of connected bodies that have these points. Collective.

        A body that crosses a periodic axis's seam is taken in one piece, and its centroid is then moved into the box.
        """
        some, centroids = weights != 0, np.zeros((count, self.grid.dim))
        labels, weights = labels[some].astype(int), weights[some]
        for axis, (line, indices) in enumerate(zip(self.grid.lines, np.nonzero(some)[::-1], strict=True)):
            t = self.positions[axis]
            places = labels * len(t) + indices + self.layout.owned[axis].start
            profiles = np.bincount(places, weights, count * len(t)).astype(float).reshape(count, len(t))
            profiles = self.grid.ranks.sum(profiles)
            volumes, moments = profiles.sum(axis=1), profiles @ t
            if line.periodic:  # what lies before a body's first empty cell belongs after the last cell
                by_cell = profiles.reshape(count, line.cells, self.count).sum(axis=2)
                gaps = np.argmax(by_cell == 0, axis=1)
                moments += line.cells * np.sum(by_cell * (np.arange(line.cells) < gaps[:, None]), axis=1)
            middles = moments / np.where(volumes > 0, volumes, 1)
            middles -= line.periodic * line.cells * (middles > line.cells - ON_SEAM)
            centroids[:, axis] = line.lower + line.spacing * middles
        return volumes, centroids

    def _own(self, along: Sequence[np.ndarray]) -> list[np.ndarray]:
        return lines.open_grid([values[owned] for values, owned in zip(along, self.layout.owned, strict=True)])
