"""(I + WᵀKW)⁻¹ for a force in a region, by Woodbury's formula on a `Sketch` of K."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from scipy import linalg, sparse

from pstokes.control.model import Model
from pstokes.control.objective import Objective
from pstokes.errors import NotConverged
from pstokes.fem import lines
from pstokes.fem.layout import blocks
from pstokes.fem.shell import event
from pstokes.multilevel.sampled.sketch import Sketch
from pstokes.runtime.parallel import together

# Eigenvalues of K that are left out: by a new sketch, for one β and for a search that goes on to smaller ones; the
# maximum that is borne; and what is then sought. They balance products against iterations, around a body on 16³ cells.
LEFT, SEARCH_LEFT, MAX_LEFT, LATER_LEFT = 10, 0.06, 300, 30
WALL_SLACK = 30  # the factor by which β_wall/β may differ from the sketch's


class RegionBasis:
    """A sketch on the grid of `model`, with its vectors at one set of samples. Every method is collective.

    Products with the Lanczos vectors are bound by memory, so the ranks share them out.
    """

    def __init__(self, objective: Objective, model: Model, wall_ratio: float) -> None:
        term = objective.sample_norm
        grid, self.ranks = model.grids[0], model.grids[0].ranks
        counts, (indices, values) = grid.layouts[2].counts, lines.evaluate(grid.lines, 2, term.points)
        columns, values = (
            np.ravel_multi_index(indices, counts, order="F"),
            values * np.sqrt(model.problem.gamma_u * term.weights)[:, None],
        )
        shape, starts = (len(values), np.prod(counts)), 3**grid.dim * np.arange(len(values) + 1)
        sampling = sparse.csr_matrix((values.ravel(), columns.ravel(), starts), shape)
        density = self.ranks.sum(np.bincount(columns.ravel(), values.ravel() ** 2, shape[1]).astype(float))
        density[density < 1e-20 * density.max()] = 0
        self.sketch = sketch = Sketch(model, objective.given.fields, density.reshape(counts[::-1]), wall_ratio)
        scaled = sparse.block_diag([sampling] * grid.dim) @ sparse.diags(
            1 / np.where(sketch.roots > 0, sketch.roots, np.inf)
        )
        # Each symmetry's Lanczos vectors, its columns of `at`, and the weighted velocities at this rank's samples.
        self.pieces = [x for part in sketch.parts for x in part]
        self.columns = [slice(*ends) for ends in pairwise(np.cumsum([0, *(x.fold.shape[0] for x in self.pieces)]))]
        self.at = sparse.csr_matrix(scaled @ sparse.vstack([x.fold for x in self.pieces]).T)
        self.gram, self.inverses = np.zeros((0, 0)), list[np.ndarray]()

    def serves(self, wall_ratio: float) -> bool:
        return (
            not self.sketch.model.physics.controlled
            or 1 / WALL_SLACK < wall_ratio / self.sketch.wall_ratio < WALL_SLACK
        )

    def extend(self, beta: float, inexact: bool) -> None:
        """Take in as much of K as pays at this β."""
        if self.inverses and not self.sketch.lacks(MAX_LEFT * beta):
            return
        self.sketch.extend(beta * (LATER_LEFT if self.inverses else SEARCH_LEFT if inexact else LEFT))
        count, rows = sum(x.count for x in self.pieces), self.at.shape[0]
        with event("SamplesGram"):
            gram, bases = np.zeros((count, count)), [np.ascontiguousarray(x.basis.T) for x in self.pieces]
            for block in blocks(rows, rows * count, 2**22):
                values = np.hstack([self.at[block, own] @ x for own, x in zip(self.columns, bases, strict=True)])
                gram += values.T @ values
            self.gram, self.inverses = self.ranks.sum(gram), [x.inverse() for x in self.pieces if x.count]

    def collect(self, velocities: np.ndarray) -> np.ndarray:
        folded, comm = self.ranks.sum(self.at.T @ velocities), self.ranks.comm
        coefficients = [np.zeros(x.count) for x in self.pieces]
        for x, columns, out in zip(self.pieces, self.columns, coefficients, strict=True):
            out[comm.rank :: comm.size] = x.basis[comm.rank :: comm.size] @ folded[columns]
        return self.ranks.sum(np.concatenate(coefficients))

    def spread(self, coefficients: np.ndarray) -> np.ndarray:
        parts, comm = np.split(coefficients, np.cumsum([x.count for x in self.pieces])), self.ranks.comm
        own = slice(comm.rank, None, comm.size)
        folded = [part[own].copy() @ x.basis[own] for x, part in zip(self.pieces, parts, strict=False)]
        return self.at @ self.ranks.sum(np.concatenate(folded))


class RegionInverse:
    """For one β. `count` is the number of its flows, and the dense work is rank 0's. Every method is collective."""

    def __init__(self, basis: RegionBasis, beta: float, inexact: bool) -> None:
        basis.extend(beta, inexact)
        self.basis, self.count = basis, len(basis.gram)
        self.comm = basis.sketch.model.comm
        with event("Factorise"), together(self.comm):
            if self.comm.rank == 0:
                matrix = basis.gram + beta * linalg.block_diag(*basis.inverses)
                matrix[np.diag_indices(self.count)] *= 1 + 1e-14
                try:
                    self.factor = linalg.cholesky(matrix.T, overwrite_a=True, check_finite=False)
                except linalg.LinAlgError:
                    raise NotConverged(f"the region's preconditioner is singular at beta = {beta:g}") from None

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        """On arrays of (component, this rank's point)."""
        with event("BaseSolve"):
            coefficients = self.basis.collect(residual.ravel())
            if self.comm.rank == 0:
                coefficients = linalg.blas.dtrsv(self.factor, linalg.blas.dtrsv(self.factor, coefficients, trans=1))
            self.comm.Bcast(coefficients)
            return residual - self.basis.spread(coefficients).reshape(residual.shape)
