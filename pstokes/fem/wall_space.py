"""The velocities b of the controlled walls: their cost, their flux and their interpolation.

A vector has the indices (component, wall node), flattened. Being only a surface, it lies whole on rank 0 and is empty
elsewhere. Entries that another wall fixes are kept at zero.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu

from pstokes.fem import lines
from pstokes.fem.grid import Grid
from pstokes.problem.physics import Physics

Face = tuple[int, int]  # the normal axis, and the side


class WallSpace:
    """Functions have no net flux out of any closed part of the fluid, and dual vectors are projected likewise.

    `parts` has the number of the closed part that each wall node belongs to, or −1. Few methods are collective.
    """

    def __init__(self, grid: Grid, physics: Physics) -> None:
        self.grid, self.counts = grid, grid.layouts[2].counts
        every = grid.box.walls
        self.faces = [face for face in every if physics.kind(*face) == "control"]
        on_faces = [self._numbers(axis, [-side]).ravel() for axis, side in self.faces]
        self.nodes, first, inverse = np.unique(np.concatenate(on_faces), return_index=True, return_inverse=True)
        self.indices = np.unravel_index(self.nodes, self.counts, order="F")
        self.moves = np.ones((grid.dim, len(self.nodes)), dtype=bool)
        for axis, side in set(every) - set(self.faces):
            held = [c for c in range(grid.dim) if physics.holds(axis, side, c)]
            self.moves[held] &= self.indices[axis] != side * (self.counts[axis] - 1)
        self.parts, self.restricted = np.full(len(self.nodes), -1 if physics.open else 0), False
        self.size = self.moves.size if grid.comm.rank == 0 else 0
        # From the wall nodes to each face's. In `once`, a node on an edge belongs to the first of its faces alone.
        starts, shape = np.cumsum([0, *map(len, on_faces)]), (len(inverse), len(self.nodes))
        picks = sparse.csr_matrix((np.ones(len(inverse)), inverse, np.arange(len(inverse) + 1)), shape)
        firsts = sparse.csr_matrix((np.ones(len(first)), (first, inverse[first])), shape)
        self.picks, self.once = (
            {face: matrix[starts[i] : starts[i + 1]] for i, face in enumerate(self.faces)} for matrix in (picks, firsts)
        )

    @cached_property
    def cost(self) -> sparse.csr_matrix:
        """R, with bᵀRb = ∮(|b|² + L²|∇b|²), for one component."""
        total, side = 0, min(self.grid.box.sides)
        for face in self.faces:
            along = [line for axis, line in enumerate(self.grid.lines) if axis != face[0]]
            terms = [[x.mass(2) for x in along]]
            terms += [[side**2 * x.stiffness() if x is y else x.mass(2) for x in along] for y in along]
            total += self.picks[face].T @ sum(map(lines.product, terms)) @ self.picks[face]
        return sparse.csr_matrix(total)

    def restrict_to(self, uncovered: np.ndarray, parts: np.ndarray) -> None:
        """Before any other use: hold the wall nodes that a solid covers, and name the others' parts."""
        self.moves, self.parts, self.restricted = self.moves & uncovered, parts, True

    @cached_property
    def balanced_parts(self) -> np.ndarray:
        """The closed parts that have a wall node through which fluid can pass."""
        return np.setdiff1d(self.parts[self._normal_areas.any(axis=0)], [-1])

    @cached_property
    def fluxes(self) -> np.ndarray:
        """For each of those, the dual vector that gives the net flux out of it."""
        fluxes = self._normal_areas * (self.parts == self.balanced_parts[:, None])[:, None]
        return fluxes.reshape(len(fluxes), self.moves.size)[:, : self.size]

    @cached_property
    def outflows(self) -> np.ndarray:
        """For each, the cheapest b with a net flux of one out of it alone. They are R-orthogonal to the space."""
        outflows = np.reshape([self._solve(flux) for flux in self.fluxes], self.fluxes.shape)
        return np.linalg.solve(outflows @ self.fluxes.T, outflows) if outflows.size else outflows

    def offset(self, fluxes: np.ndarray) -> np.ndarray:
        """The cheapest b that makes up for a net flux out of each part, given by its number."""
        return -fluxes[self.balanced_parts] @ self.outflows

    def mass(self, function: np.ndarray) -> np.ndarray:
        """Rb."""
        if not self.size:
            return function
        return ((self.cost @ function.reshape(self.moves.shape).T).T * self.moves).ravel()

    def inverse_mass(self, dual: np.ndarray) -> np.ndarray:
        return self.balance(self._solve(self.project(dual)))

    def balance(self, values: np.ndarray) -> np.ndarray:
        """The nearest function of the space."""
        values = values * self.moves.ravel()[: self.size]
        return values - self.fluxes @ values @ self.outflows

    def project(self, dual: np.ndarray) -> np.ndarray:
        """Remove what no function of the space feels: the fixed entries, and the flux's multiplier."""
        return dual * self.moves.ravel()[: self.size] - self.outflows @ dual @ self.fluxes

    def interpolation(self, coarser: WallSpace) -> sparse.spmatrix | LinearOperator:
        """P, from the next coarser grid."""
        if not self.size:
            return sparse.csr_matrix((0, 0))
        total = 0
        for face in self.faces:
            factors = [x.interpolation(2) for axis, x in enumerate(coarser.grid.lines) if axis != face[0]]
            total += self.once[face].T @ lines.product(factors) @ coarser.picks[face]
        blocks = [total @ sparse.diags(1.0 * moves) for moves in coarser.moves]
        if not (self.restricted or coarser.restricted):
            return sparse.block_diag(blocks, format="csr")
        # A solid covers other nodes on each grid. A projection in R's norm keeps PᵀRP within the coarse R.
        inverse = LinearOperator((self.size,) * 2, self.inverse_mass, self.inverse_mass, dtype=float)
        return inverse @ aslinearoperator(sparse.block_diag([self.cost @ block for block in blocks], format="csr"))

    def mirror(self, axis: int) -> sparse.csr_matrix:
        """From a vector to its mirror image across the middle of an axis, whose two walls are of one kind."""
        indices = list(self.indices)
        indices[axis] = (2 * self.grid.box.cells[axis] - indices[axis]) % self.counts[axis]
        places = np.searchsorted(self.nodes, np.ravel_multi_index(indices, self.counts, order="F"))
        signs = np.where(np.arange(self.grid.dim) == axis, -1.0, 1.0)
        return sparse.kron(sparse.diags(signs), sparse.identity(len(self.nodes), format="csr")[places], format="csr")

    def spread(self, vector: np.ndarray) -> np.ndarray:
        """The same on every rank, as (component, wall node). Collective."""
        values = np.array(vector) if self.size else np.empty(self.moves.size)
        self.grid.comm.Bcast(values)
        return values.reshape(self.moves.shape)

    def collect(self, shares: np.ndarray) -> np.ndarray:
        """The vector that is the sum of all ranks' arrays. Collective."""
        total = np.empty(self.size)
        self.grid.comm.Reduce(np.ascontiguousarray(shares), total if self.size else None)
        return total

    def add_to(self, nodal: np.ndarray, vector: np.ndarray) -> None:
        """Add Wb to a nodal array. Collective."""
        here, index = self._own
        nodal[index] += self.spread(vector)[:, here]

    def trace(self, nodal: np.ndarray) -> np.ndarray:
        """Wᵀ: a nodal array's values on the wall nodes. Collective."""
        shares, (here, index) = np.zeros(self.moves.shape), self._own
        shares[:, here] = nodal[index]
        return self.collect(shares)

    @cached_property
    def pairs(self) -> dict[int, tuple[list[int], np.ndarray]]:
        """For each axis, where its controlled walls lie on a line of nodes, and their wall nodes as a nodal array.

        A node on an edge belongs to the first of its axes alone, and is −1 in the others.
        """
        pairs, taken = {}, np.zeros(len(self.nodes), dtype=bool)
        for axis in sorted({face[0] for face in self.faces}):
            ends = [side * (self.counts[axis] - 1) for normal, side in self.faces if normal == axis]
            numbers = np.searchsorted(self.nodes, self._numbers(axis, ends))
            pairs[axis] = ends, np.where(taken[numbers], -1, numbers)
            taken[numbers] = True
        return pairs

    def _numbers(self, axis: int, places: list[int]) -> np.ndarray:
        """Of the nodes at these places along an axis, among all nodes with x fastest."""
        along = [np.arange(count) for count in self.counts]
        along[axis] = along[axis][places]
        return np.ravel_multi_index(lines.open_grid(along), self.counts, order="F")

    @cached_property
    def _normal_areas(self) -> np.ndarray:
        """∮φn for the entries that move, as (component, wall node)."""
        flux = np.zeros(self.moves.shape)
        for axis, side in self.faces:
            areas = lines.product([x.mass(2) for a, x in enumerate(self.grid.lines) if a != axis])
            flux[axis] += (2 * side - 1) * (self.picks[axis, side].T @ (areas @ np.ones(areas.shape[0])))
        return flux * self.moves

    @cached_property
    def _own(self) -> tuple[np.ndarray, tuple]:
        """Which wall nodes are this rank's, and their index into a nodal array."""
        pairs = list(zip(self.indices, self.grid.layouts[2].owned, strict=True))
        here = np.all([(owned.start <= index) & (index < owned.stop) for index, owned in pairs], axis=0)
        return here, (slice(None), *(index[here] - owned.start for index, owned in reversed(pairs)))

    def _solve(self, dual: np.ndarray) -> np.ndarray:
        out = np.zeros_like(dual)
        for entries, solve in self._factors:
            out[entries] = solve(dual[entries])
        return out

    @cached_property
    def _factors(self) -> list[tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]]:
        """R⁻¹ for each set of components that move on the same nodes, after their entries as (node, component)."""
        factors = []
        for moves in {row.tobytes(): row for row in self.moves if self.size and row.any()}.values():
            entries = np.flatnonzero(moves)[:, None] + len(moves) * np.flatnonzero((self.moves == moves).all(axis=1))
            matrix = self.cost[moves][:, moves].tocsc()
            factors.append((entries, splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve))
        return factors
