"""Mass matrices with a weight at the Gauss points, and Galerkin's weights for them on coarser grids."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import sparse

from pstokes.fem import lines
from pstokes.fem.gauss import EXACT_POINTS, Gauss


@dataclass
class WeightedMass:
    """EᵀDE, where D is a small symmetric matrix at each point. Every method is collective.

    `entries[i, j]`, for i ≤ j, holds an entry of D times the rule's weights. Those that are missing are zero.
    In time, they have a first index of stages unless all stages are alike.
    """

    gauss: Gauss
    entries: dict[tuple[int, int], np.ndarray]

    @classmethod
    def isotropic(cls, gauss: Gauss, weights: np.ndarray) -> WeightedMass:
        return cls(gauss, {(c, c): weights for c in range(gauss.grid.dim)})

    def __call__(self, nodal: np.ndarray) -> np.ndarray:
        """From a nodal array of values to one of loads."""
        gauss, out = self.gauss, np.empty(nodal.shape)
        if len(self.entries) == len(nodal):
            for c, part in enumerate(nodal):
                values = gauss.evaluate(part)
                values *= self.entries[c, c]
                out[c] = gauss.load(values)
            return out
        parts = [gauss.evaluate(part) for part in nodal]
        for i in range(len(nodal)):
            terms = (self.entries[min(i, j), max(i, j)] * part for j, part in enumerate(parts))
            out[i] = gauss.load(reduce(np.add, terms))
        return out

    def coarsened(self, gauss: Gauss) -> WeightedMass:
        """Pᵀ(this)P on a nested grid, exactly. Weights that are merely sampled anew spoil a preconditioner."""
        assert gauss.count == EXACT_POINTS
        restrict = self.gauss.restriction(gauss)
        distinct = {id(weights): weights for weights in self.entries.values()}
        coarse = {key: np.ascontiguousarray(restrict(weights)) for key, weights in distinct.items()}
        return WeightedMass(gauss, {index: coarse[id(weights)] for index, weights in self.entries.items()})

    @property
    def staged(self) -> bool:
        return self.entries[0, 0].ndim > self.gauss.grid.dim

    def mean(self) -> WeightedMass:
        """Over the stages."""
        return WeightedMass(self.gauss, {i: x.mean(axis=0) for i, x in self.entries.items()}) if self.staged else self

    def gathered(self, steps: int = 1) -> sparse.coo_matrix | None:
        """The matrix, whole on rank 0: by stage, by component and then with x fastest. Its pattern keeps zeros."""
        if self.staged:
            stages = (WeightedMass(self.gauss, {i: x[n] for i, x in self.entries.items()}) for n in range(steps))
            parts = [stage._gathered() for stage in stages]
        else:
            parts = [self._gathered()] * steps
        return parts[0] if parts[0] is None or steps == 1 else sparse.block_diag(parts, "coo")

    def _gathered(self) -> sparse.coo_matrix | None:
        gauss, grid = self.gauss, self.gauss.grid
        whole = {index: gauss.layout.move(weights, gauss.layout.gathered()) for index, weights in self.entries.items()}
        if grid.comm.rank > 0:
            return None
        shapes = reduce(np.kron, [lines.shapes(2, gauss.abscissae)] * grid.dim)
        products = (shapes[:, :, None] * shapes[:, None, :]).reshape(len(shapes), -1)
        cells, counts = grid.box.cells[::-1], grid.layouts[2].counts[::-1]
        corners, offsets = (np.indices(shape).reshape(grid.dim, -1) for shape in (cells, (3,) * grid.dim))
        nodes = np.ravel_multi_index(tuple(2 * corners[:, :, None] + offsets[:, None, :]), counts, mode="wrap")
        rows, columns = (part.ravel() for part in np.broadcast_arrays(nodes[:, :, None], nodes[:, None, :]))
        by_cell = (*range(0, 2 * grid.dim, 2), *range(1, 2 * grid.dim, 2))
        blocks: list[list] = [[None] * grid.dim for _ in range(grid.dim)]
        for (i, j), weights in whole.items():
            weights = weights.reshape([size for n in cells for size in (n, gauss.count)]).transpose(by_cell)
            values = (weights.reshape(len(nodes), -1) @ products).ravel()
            blocks[i][j] = blocks[j][i] = sparse.coo_matrix((values, (rows, columns)), (math.prod(counts),) * 2)
        return sparse.bmat(blocks, format="coo")
