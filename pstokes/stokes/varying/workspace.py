"""What the solvers on one grid share whatever the coefficients, so that new coefficients cost only arithmetic."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from pstokes.fem import lines
from pstokes.fem.assembly import block_rows, diagonal_rows, to_mat
from pstokes.fem.gauss import EXACT_POINTS, Gauss
from pstokes.fem.grid import Grid
from pstokes.fem.kronecker import Kronecker
from pstokes.fem.pairs import Pairs
from pstokes.fem.shell import on_arrays
from pstokes.fem.spaces import NodalSpace, Space
from pstokes.problem.physics import Physics
from pstokes.runtime.parallel import Owner
from pstokes.stokes.system import System

if TYPE_CHECKING:
    from pstokes.solids.solid import Solid
    from pstokes.stokes.factor import Factorisation

Blocks = Sequence[Sequence[sparse.spmatrix | None]]


class Held(NamedTuple):
    """Solids, and the matrix of their constraints' compliance."""

    solid: Solid
    compliance: sparse.csr_matrix


class Pattern(Owner):
    """A square matrix whose first block is A, between the free nodes. Its other blocks are fixed, and its whole
    diagonal is stored. `idle` holds its factorisations that are out of use. Every method is collective.
    """

    def __init__(self, workspace: Workspace, blocks: Blocks) -> None:
        self.comm, pairs, dim = workspace.grid.comm, workspace.pairs, workspace.grid.dim
        self.idle: list[Factorisation] = []
        # Each entry is first assembled as its place among the values, counted from 1.
        ends = workspace.free_pairs
        places = np.arange(1.0, 1 + dim * dim * len(pairs.rows)).reshape(dim, dim, -1)
        kept = np.array([[ends[0][c] & ends[1][d] for d in range(dim)] for c in range(dim)])
        component = np.arange(dim, dtype=np.int32)
        rows, columns = (
            np.broadcast_to(dim * nodes.astype(PETSc.IntType) + own, kept.shape)[kept]
            for nodes, own in ((pairs.rows, component[:, None, None]), (pairs.columns, component[:, None]))
        )
        first = sparse.csr_matrix((places[kept], (rows, columns)), [dim * n for n in pairs.shape])
        count, fixed = places.size, []
        numbered: list[list] = [list(row) for row in blocks]
        numbered[0][0] = first
        for i, j in np.ndindex(len(blocks), len(blocks)):
            if (i or j) and blocks[i][j] is not None:
                numbered[i][j] = block = sparse.csr_matrix(blocks[i][j], copy=True)
                fixed.append(block.data)
                block.data, count = count + 1.0 + np.arange(block.nnz), count + block.nnz
        if len(blocks) > 1:
            below = sparse.vstack([row[0] for row in blocks[1:]], "csr")
            self._squares = self.keep(to_mat(self.comm, below.multiply(below), first.shape[0]))
        joint = block_rows(self.comm, numbered)
        joint.sort_indices()
        self.rows = joint + diagonal_rows(self.comm, np.full(joint.shape[0], 0.25))
        self.places, self.fixed = self.rows.data.astype(PETSc.IntType), np.concatenate([np.zeros(0), *fixed])

    def schur_diagonal(self, inverse: np.ndarray) -> np.ndarray:
        """That of GDGᵀ, for the rows G below A and a diagonal D, which is given on this rank's velocities."""
        return on_arrays(self.comm, self._squares.mult, inverse, np.empty(self.rows.shape[0] - len(inverse)))

    def fill(self, entries: np.ndarray, matrix: PETSc.Mat | None = None) -> PETSc.Mat:
        """For A's entries as `Pairs.blocks` gives them: a new Mat, or one that an earlier call gave."""
        rows = self.rows
        values = np.concatenate([np.zeros(1), entries.ravel(), self.fixed])[self.places]
        if matrix is None:
            return to_mat(self.comm, sparse.csr_matrix((values, rows.indices, rows.indptr), rows.shape), rows.shape[0])
        matrix.setValuesCSR(*(x.astype(PETSc.IntType, copy=False) for x in (rows.indptr, rows.indices)), values)
        matrix.assemble()
        return matrix


class Workspace(Owner):
    """Of a grid between its walls. Each part is built when it is first asked for, which is collective."""

    def __init__(self, grid: Grid, walls: tuple[str, ...], coarser: Workspace | None) -> None:
        self.grid, self.coarser, self.system = grid, coarser, System(grid, Physics(1, 1, walls))
        self.velocity, self.pressure = NodalSpace(grid, 2), NodalSpace(grid, 1)
        self.free = np.ascontiguousarray(self.velocity.synthesise(self.system.inside))  # 0 where a wall holds a value
        self.exact = Gauss(grid, EXACT_POINTS)
        self._patterns: dict[object, Pattern] = {}
        self.notes: set[str] = set()  # of solvers that gave way to others, until a run has told its user

    @cached_property
    def volumes(self) -> dict[int, np.ndarray]:
        """∫φ for this rank's nodes of each degree, over the box's volume."""
        found = {}
        for degree, layout in self.grid.layouts.items():
            sums = [np.ravel(x.sum(axis=1))[own] for x, own in zip(self.grid.mass(degree), layout.owned, strict=True)]
            found[degree] = np.asarray(math.prod(lines.open_grid(sums))) / self.grid.box.volume
        return found

    @cached_property
    def pairs(self) -> Pairs:
        return Pairs(self.grid)

    @cached_property
    def gathered_pairs(self) -> Pairs:
        """The same with all nodes on rank 0."""
        return Pairs(self.grid, nodes=self.velocity.nodes.gathered())

    @property
    def free_pairs(self) -> list[list[np.ndarray]]:
        """For either end of the pairs and each component, whether no wall holds it."""
        return [
            [self.pairs.spread([x.diagonal() > 0 for x in free], end) for free in self.system.free] for end in (0, 1)
        ]

    def divergence(self, velocity: np.ndarray) -> np.ndarray:
        """Bu, on nodal arrays."""
        return -np.sum([part(velocity[c, None]) for c, (part, _) in enumerate(self._derivatives)], axis=0)

    def gradient(self, pressure: np.ndarray) -> np.ndarray:
        """Bᵀp, on nodal arrays."""
        negative = -pressure[0]
        return np.array([part(negative) for _, part in self._derivatives])

    def balanced(
        self, physics: Physics, load: np.ndarray, pressure: Space, source: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """A nodal array of loads and a dual source, as nodal arrays without the means that no flow can bear."""
        nodal, ranks = np.zeros((1, *pressure.nodes.shape)), self.grid.ranks
        if source is not None:
            nodal = pressure.nodal_load(source)
            nodal = nodal if physics.open else nodal - ranks.sum(np.array([nodal.sum()])) * self.volumes[1]
        load = np.array(load)
        for c in physics.sliding:
            load[c] -= ranks.sum(np.array([load[c].sum()])) * self.volumes[2]
        return load, nodal

    def centre(self, physics: Physics, u: np.ndarray, p: np.ndarray) -> None:
        """Take from nodal arrays the means that nothing settles."""
        for field, degree in [(u[c], 2) for c in physics.sliding] + [(p, 1)] * (not physics.open):
            field -= self.grid.ranks.dot(self.volumes[degree], field)

    @cached_property
    def viscous_pattern(self) -> Pattern:
        return self.keep(Pattern(self, [[None]]))

    def stokes_pattern(self, held: Held | None) -> Pattern:
        """That of u, p and any solids' multipliers, which rank 0 holds."""
        key = held and (held.solid, held.compliance.data.tobytes())
        if key not in self._patterns:
            unit = self.system.velocity_unit * self.system.pressure_unit
            gradient, divergence, _ = self.system.divergence(pinned=False)
            blocks: list[list] = [[None, gradient / unit], [divergence / unit, None]]
            if held:
                forces, rows, compliance = self._constraints(held)
                blocks = [[*blocks[0], forces], [*blocks[1], None], [rows, None, -compliance]]
            self._patterns[key] = self.keep(Pattern(self, blocks))
        return self._patterns[key]

    def _constraints(self, held: Held) -> list[sparse.spmatrix]:
        """This rank's rows of Cᵀ, C and ε."""
        constraints, nodes, dim = held.solid.constraints, self.velocity.nodes, self.grid.dim
        indices, rows = list(constraints.nodes.T), sparse.csr_matrix(constraints.rows)
        free = np.column_stack(
            [math.prod(x.diagonal()[i] for x, i in zip(masks, indices, strict=True)) for masks in self.system.free]
        )
        columns = (dim * nodes.number(indices)[:, None] + np.arange(dim)).ravel()
        entries = rows.data * free.ravel()[rows.indices], columns[rows.indices], rows.indptr
        rows = sparse.csr_matrix(entries, (rows.shape[0], dim * math.prod(nodes.counts)))
        start, own = self.grid.comm.exscan(self.velocity.size) or 0, slice(0 if self.grid.comm.rank else None)
        return [rows[:, start : start + self.velocity.size].T, rows[own], sparse.csr_matrix(held.compliance)[own]]

    @cached_property
    def _derivatives(self) -> list[tuple[Kronecker, Kronecker]]:
        nodes, vertices = self.velocity.nodes, self.pressure.nodes
        return [
            (Kronecker(term, nodes, vertices), Kronecker([factor.T for factor in term], vertices, nodes))
            for term in self.grid.derivatives()
        ]
