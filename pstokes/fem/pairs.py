"""Assembly by sum factorisation. A matrix's entries are an array over the pairs of nodes that share a cell, with one
index for each axis. They are a Kronecker product of the weights at the Gauss points.
"""

from __future__ import annotations

import math
from functools import reduce

import numpy as np
from scipy import sparse

from pstokes.fem import lines
from pstokes.fem.coefficients import Coefficients
from pstokes.fem.gauss import Gauss
from pstokes.fem.grid import Grid
from pstokes.fem.kronecker import Kronecker
from pstokes.fem.layout import Layout


class Pairs:
    """For each of this rank's pairs, `rows` has its local node and `columns` its global one, as `nodes` numbers them.

    Every method is collective.
    """

    def __init__(self, grid: Grid, degree: int = 2, nodes: Layout | None = None) -> None:
        self.grid, self.degree, self.nodes = grid, degree, nodes or grid.layouts[degree]
        patterns = grid.mass(degree)
        self.layout = Layout(grid.ranks, [x.indptr[cut] for x, cut in zip(patterns, self.nodes.cuts, strict=True)])
        self._ends = [(np.repeat(np.arange(x.shape[0]), np.diff(x.indptr)), x.indices) for x in patterns]
        rows, columns = (
            self.nodes.number(
                lines.open_grid([x[n][own] for x, own in zip(self._ends, self.layout.owned, strict=True)])
            )
            for n in (0, 1)
        )
        self.rows, self.columns = (rows - rows.min(initial=rows.max(initial=0))).ravel(), columns.ravel()
        self.shape = self.nodes.size, math.prod(self.nodes.counts)
        self._factors: dict[tuple, sparse.csr_matrix] = {}
        self._products: dict[tuple[int, int, int], Kronecker] = {}

    def entries(self, gauss: Gauss, test: int, trial: int, weights: np.ndarray) -> np.ndarray:
        """Σ weights · ∂φᵢ ∂φⱼ for each pair. `test` and `trial` are the axes of the derivatives, or `VALUE`."""
        if (key := (gauss.count, test, trial)) not in self._products:
            factors = [self._factor(gauss, axis, axis == test, axis == trial) for axis in range(self.grid.dim)]
            self._products[key] = Kronecker(factors, gauss.layout, self.layout)
        return self._products[key](weights).ravel()

    def blocks(self, coefficients: Coefficients) -> np.ndarray:
        """The entries of A, as (component, component, pair)."""
        out = np.zeros((self.grid.dim, self.grid.dim, len(self.rows)))
        for (c, a, d, b), terms in coefficients.entries().items():
            out[c, d] += self.entries(coefficients.gauss, a, b, reduce(np.add, terms))
        return out

    def spread(self, masks: list[np.ndarray], end: int) -> np.ndarray:
        """The product of a mask on each whole line of nodes, at the pairs' first or second `end`. Not collective."""
        along = zip(masks, self._ends, self.layout.owned, strict=True)
        return np.ravel(reduce(np.logical_and, lines.open_grid([mask[ends[end][own]] for mask, ends, own in along])))

    def matrix(self, entries: np.ndarray) -> sparse.csr_matrix:
        """This rank's rows."""
        return sparse.csr_matrix((entries, (self.rows, self.columns)), self.shape)

    def whole_matrix(self, coefficients: Coefficients) -> sparse.csr_matrix | None:
        """A on all nodes, if rank 0 has them all: by component, and then with x fastest."""
        blocks = self.blocks(coefficients)
        return None if self.grid.comm.rank else sparse.bmat([[self.matrix(x) for x in row] for row in blocks], "csr")

    def _factor(self, gauss: Gauss, axis: int, *sloped: bool) -> sparse.csr_matrix:
        """From the weights along one axis to its pairs' entries."""
        if (key := (gauss.count, axis, *sloped)) not in self._factors:
            line, t = self.grid.lines[axis], gauss.positions[axis]
            first, second = (
                line.in_cells().sampling(self.degree, t, slope).T.tocsr()[ends] / line.spacing**slope
                for slope, ends in zip(sloped, self._ends[axis], strict=True)
            )
            self._factors[key] = first.multiply(second)
        return self._factors[key]
