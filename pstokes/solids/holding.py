"""The forces with which solids hold a fluid that has no walls: the inverse of K = CGCᵀ + ε, by dense factors."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np
from mpi4py import MPI
from scipy import linalg, sparse

from pstokes.errors import NotConverged
from pstokes.problem.box import Box
from pstokes.problem.physics import Physics, Varying
from pstokes.runtime.parallel import together
from pstokes.solids import seams
from pstokes.solids.green import mobility
from pstokes.solids.solid import Solid

# Every row has this much compliance besides, in units of a cell's own, since a few depend on others. From 1e-8 to 1e-6
# it changes no force by 1e-5; at 1e-3 the fluid leaks, by 0.3% of a disc's force.
TRACE = 1e-7
SLENDER = 30  # in a box that is more times as long as wide, the fluxes get less of it, so that under 1e-4 leaks
# By dimension, a block's most rows and its most cells along an axis, which bound its matrix and its Green's table, and
# the cells by which it reaches into its neighbours. On a disc or a sphere, eight blocks take twice the steps of one.
MOST_ROWS, WIDEST, OVERLAP = {2: 2000, 3: 2200}, {2: 300, 3: 36}, {2: 6, 3: 1.5}


class Compliance:
    """ε = diag(`own`) + ZZᵀ, where Z is `leaks`.

    A closed region's flux through its surface is already settled by its divergence. Z frees that one sum of rows, and
    so sets the mean jump of the pressure to zero.
    """

    def __init__(self, solid: Solid, physics: Physics) -> None:
        box, constraints = solid.grid.box, solid.constraints
        h, volume, areas = min(box.spacing), math.prod(box.spacing), np.zeros(len(constraints.kinks))
        viscosities = _viscosities(solid, physics)
        # Along a channel, the pressure and the area through which it drives a leak both grow with the length.
        trace = TRACE * volume / (viscosities + float(physics.drag) * h * max(box.sides))
        for fluxes in (constraints.across, slice(constraints.across.stop, None)):
            trace[fluxes] *= min(SLENDER * min(box.sides) / max(box.sides), 1) ** 2
        self.own = constraints.kinks / viscosities + trace
        areas[constraints.across] = constraints.pieces.areas
        leaks = sparse.diags(areas) @ solid.parts.holding[:, solid.regions.closed]
        totals = np.maximum(abs(leaks).T @ np.ones(len(areas)), volume / h)
        self.leaks = sparse.csr_matrix(leaks @ sparse.diags(np.sqrt(h / physics.friction(h) / totals)))
        self._transposed = self.leaks.T

    def __call__(self, multipliers: np.ndarray) -> np.ndarray:
        return self.own * multipliers + self.leaks @ (self._transposed @ multipliers)

    def matrix(self, rows: np.ndarray | slice = slice(None)) -> sparse.spmatrix:
        """Or its diagonal block for some rows."""
        return sparse.diags(self.own[rows]) + self.leaks[rows] @ self.leaks[rows].T


class Holding:
    """The sum of the inverses of overlapping blocks of K, which the ranks share out. Creating it is collective."""

    def __init__(self, solid: Solid, physics: Physics, compliance: Compliance) -> None:
        comm, blocks, self.blocks = solid.grid.comm, _blocks(solid.grid.box, solid.constraints.places), []
        alone = len(blocks) == 1  # then the ranks share its terms instead
        share = slice(comm.rank, None, comm.size)
        self.scales = np.sqrt(_viscosities(solid, physics) / physics.viscosity)  # for one that varies
        with together(comm):
            mine = blocks if alone else blocks[share]
            matrices = [_mobility(solid, physics, block, share if alone else slice(None)) for block, _ in mine]
        if alone:
            comm.Reduce(*((matrices.pop(), None) if comm.rank else (MPI.IN_PLACE, matrices[0])))
        with together(comm):
            for (block, weights), matrix in zip(mine, matrices, strict=False):
                matrix += compliance.matrix(block).toarray()
                self.blocks.append((block, weights * self.scales[block], _factor(matrix, compliance.own[block])))

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        """This rank's terms of about K⁻¹r."""
        out, solve = np.zeros(len(residual)), linalg.blas.dtrsv
        for block, weights, factor in self.blocks:
            out[block] += weights * solve(factor, solve(factor, weights * residual[block], trans=1))
        return out


def _viscosities(solid: Solid, physics: Physics) -> np.ndarray:
    """The fluid's beside each constraint."""
    viscosity, places = physics.viscosity, solid.constraints.places
    if not isinstance(viscosity, Varying):
        return np.full(len(places), viscosity)
    field = solid.continued(lambda points: [viscosity.at(points)])
    return np.broadcast_to(field(solid.shape.points(list(places.T)))[0], len(places))


def _factor(matrix: np.ndarray, compliances: np.ndarray) -> np.ndarray:
    """Cholesky's. Where rounding outweighs the compliance of dependent rows, they get more of it here."""
    for times in 10.0 ** np.arange(1, 9):
        with suppress(linalg.LinAlgError):
            return linalg.cholesky(matrix.T, check_finite=False)
        matrix[np.diag_indices(len(matrix))] += times * compliances.min()
    raise NotConverged("the solids' matrix is singular to rounding: try cells that are nearer to squares")


def _mobility(solid: Solid, physics: Physics, block: np.ndarray, share: slice) -> np.ndarray:
    """That of some rows. A force on a node that a wall holds does nothing."""
    box, rows = solid.grid.box, solid.constraints.rows[block]
    used = np.unique(rows.indices // box.dim)
    nodes = seams.in_one_piece(box, solid.constraints.nodes[used], 2)
    order = np.argsort(nodes[:, -1], kind="stable")
    used, nodes, free = used[order], nodes[order], np.ones((len(used), box.dim))
    for axis, side, c in np.ndindex(box.dim, 2, box.dim):
        if physics.holds(axis, side, c):
            free[nodes[:, axis] == side * 2 * box.cells[axis], c] = 0
    columns = (box.dim * used[:, None] + np.arange(box.dim)).ravel()
    return mobility(box, physics, nodes, rows[:, columns].multiply(free.ravel()), share)


def _blocks(box: Box, places: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Rows near each other, by bisection, and their weights, which fade over the overlap and whose squares sum to 1."""
    dim, pending, found, squares = places.shape[1], [np.arange(len(places))], [], np.zeros(len(places))
    while pending:
        core = seams.in_one_piece(box, places[rows := pending.pop()])
        extents = np.ptp(core, axis=0)
        if len(rows) > MOST_ROWS[dim] or extents.max() > WIDEST[dim]:
            along = core[:, extents.argmax()]
            lower = along < (along.min() + along.max()) / 2
            pending += [rows[lower], rows[~lower]]
            continue
        beyond = abs(seams.shortest(box, places - core.min(axis=0) - extents / 2)) - extents / 2
        weights = 1 - beyond.max(axis=1).clip(0) / OVERLAP[dim]
        block = np.flatnonzero(weights > 0)
        found.append((block, weights[block]))
        squares[block] += weights[block] ** 2
    return [(block, weights / np.sqrt(squares[block])) for block, weights in found]
