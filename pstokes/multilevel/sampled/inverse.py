"""(I + WᵀΦΛΦᵀW)⁻¹ by Woodbury's formula, where W holds the roots of the samples' weights."""

from __future__ import annotations

import math
from typing import cast

import numpy as np
from scipy import linalg

from pstokes.control.norms import PointNorm
from pstokes.control.objective import Objective
from pstokes.errors import NotConverged
from pstokes.fem import lines
from pstokes.fem.gauss import EXACT_POINTS
from pstokes.fem.layout import blocks
from pstokes.fem.shell import event
from pstokes.multilevel.sampled.prior import Prior
from pstokes.multilevel.sampled.size import Size
from pstokes.multilevel.sampled.store import Store
from pstokes.multilevel.sampled.window import Flows
from pstokes.runtime.parallel import together


class WindowInverse:
    """The flows are taken at the nodes of a grid, as a solution's are. The dense work is rank 0's. Collective."""

    def __init__(self, objective: Objective, size: Size, beta: float, store: Store, inexact: bool) -> None:
        model, term = objective.model, objective.sample_norm
        term = cast(PointNorm, term.on(size.model.spaces()[0]))
        self.term, self.grid, gamma = term, term.space.grid, model.problem.gamma_u
        self.roots, cutoff = np.sqrt(gamma * term.weights), size.cutoff(beta)
        prior = store.priors.get((size.window, model.physics))
        if prior is None or not size.enough(prior.flows.cutoff, beta, inexact):
            prior = store.priors[size.window, model.physics] = Prior(model, Flows(size.window, cutoff))
        self.flows = flows = prior.flows
        self.count = int(np.searchsorted(flows.wave, cutoff, side="right"))
        nodes = [line.nodes[: line.count(2)] for line in self.grid.lines]
        nodal = [[flows.line(c, a, x) for a, x in enumerate(nodes)] for c in range(self.grid.dim)]
        self.lines = [[x[owned] for x, owned in zip(along, self.grid.layouts[2].owned, strict=True)] for along in nodal]
        if term not in store.grams or store.grams[term][0] is not flows:
            with event("SamplesGram"):
                store.grams[term] = flows, _gram(flows, nodal, term, gamma)
        self.correction, change = None, None
        if solid := model.solid():
            from pstokes.multilevel.sampled.obstacles import ObstacleCorrection, Responses

            finest, eigenvalues = objective.sample_norm, size.eigenvalues(flows.wave[: self.count], beta)
            known = store.responses.setdefault(finest, Responses.none(solid, finest))
            with event("SamplesGram"):
                self.correction = ObstacleCorrection(model, finest, known, flows, eigenvalues)
                change = self.correction.gram_change(self._moments)
        with event("Factorise"), together(self.grid.comm):
            if (gram := store.grams[term][1]) is not None:
                matrix = gram[: self.count, : self.count].copy()
                matrix += 0 if change is None else change
                try:
                    prior.add_inverse(matrix, beta, model.problem.wall_beta(model.box, beta))
                    matrix[np.diag_indices(self.count)] *= 1 + 1e-14
                    self.factor = linalg.cholesky(matrix.T, overwrite_a=True, check_finite=False)
                except linalg.LinAlgError:
                    raise NotConverged(f"the samples' preconditioner is singular at beta = {beta:g}") from None

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        """On arrays of (component, this rank's point)."""
        observation, comm = self.term.observation, self.grid.comm
        with event("BaseSolve"):
            coefficients = self._moments(residual) - (self.correction.moments(residual) if self.correction else 0)
            if comm.rank == 0:
                coefficients = linalg.blas.dtrsv(self.factor, linalg.blas.dtrsv(self.factor, coefficients, trans=1))
            comm.Bcast(coefficients)
            left = residual - self.roots * observation.evaluate(self.flows.spread(coefficients, self.lines))
            return left + self.correction.flow(coefficients) if self.correction else left

    def _moments(self, residual: np.ndarray) -> np.ndarray:
        """ΦᵀW, summed over the ranks."""
        loads = self.term.observation.load(self.roots * residual)
        return self.grid.ranks.sum(self.flows.collect(loads, self.lines, self.count))


def _gram(flows: Flows, nodal: list[list[np.ndarray]], term: PointNorm, gamma: float) -> np.ndarray | None:
    """ΦᵀWWᵀΦ's lower triangle on rank 0. Galerkin's weights at Gauss points stand for the samples, so it factors."""
    grid, t = term.space.grid, lines.gauss_rule(EXACT_POINTS)[0]
    margins = [
        round((a - b) / 2 / h) for a, b, h in zip(grid.box.sides, flows.window.sides, grid.box.spacing, strict=True)
    ]
    shape = [EXACT_POINTS * (n - 2 * margin) for n, margin in zip(grid.box.cells, margins, strict=True)]
    weights = np.zeros(math.prod(shape))
    for block in blocks(len(term.points), len(term.points) * EXACT_POINTS**grid.dim, 2**21):
        places, values = np.zeros((block.stop - block.start, 1), int), gamma * term.weights[block, None]
        for along, line, margin, count in zip(term.points[block].T, grid.lines, margins, shape, strict=True):
            position = (along - line.lower) / line.spacing - margin
            cell = np.clip(position.astype(int), 0, count // EXACT_POINTS - 1)
            own = EXACT_POINTS * cell[:, None] + np.arange(EXACT_POINTS)
            places = (count * places[:, :, None] + own[:, None]).reshape(len(cell), -1)
            values = (values[:, :, None] * lines.lagrange(t, position - cell)[:, None]).reshape(len(cell), -1)
        weights += np.bincount(places.ravel(), values.ravel(), len(weights))
    weights = grid.ranks.sum(weights).reshape(shape)
    if grid.comm.rank > 0:
        return None
    gram = np.zeros((len(flows.wave),) * 2)
    for factors, along in zip(flows.factors, nodal, strict=True):
        sums, pairs = weights, []
        for values, line, margin in zip(along, grid.lines, margins, strict=True):
            points = line.lower + line.spacing * (np.arange(margin, line.cells - margin)[:, None] + t).ravel()
            values, (i, j) = line.sampling(2, points) @ values, np.triu_indices(values.shape[1])
            sums = np.tensordot(sums, values[:, i] * values[:, j], (0, 0))
            pairs.append(np.empty((values.shape[1],) * 2, int))
            pairs[-1][i, j] = pairs[-1][j, i] = np.arange(len(i))
        # For each axis and index, the places in `sums` of its pairs with every flow's.
        offsets = [
            p[:, i] * (stride // sums.itemsize) for p, i, stride in zip(pairs, flows.indices, sums.strides, strict=True)
        ]
        for rows in blocks(len(gram), gram.size, 2**17):
            place = sum(offset[i[rows], : rows.stop] for offset, i in zip(offsets, flows.indices, strict=True))
            gram[rows, : rows.stop] += sums.take(place) * factors[: rows.stop] * factors[rows, None]
    return gram
