"""The Stokes system as assembled matrices, for the solvers that need entries."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import reduce

import numpy as np
from scipy import sparse

from pstokes.fem.assembly import diagonal_rows, interleave, kronecker_rows
from pstokes.fem.grid import Grid
from pstokes.fem.shell import event
from pstokes.fem.spaces import NodalSpace
from pstokes.problem.physics import Physics
from pstokes.runtime.parallel import Owner


class System:
    """This rank's rows of each block, in units in which the entries are near one whatever the box and the viscosity.

    The held nodes stay in the matrix, with rows of the identity. With u and p in these units, the loads and sources
    are scaled too: multiply those by `velocity_unit` and `pressure_unit`, and the solution again.
    """

    def __init__(self, grid: Grid, physics: Physics) -> None:
        self.grid, self.physics = grid, physics
        self.viscosity = viscosity = physics.viscosity + physics.drag * min(grid.box.spacing) ** 2 / 10
        self.nodes, self.vertices = grid.layouts[2], grid.layouts[1]
        volume = math.prod(grid.box.spacing)
        self.velocity_unit = min(grid.box.spacing) / math.sqrt(viscosity * volume)
        self.pressure_unit = math.sqrt(viscosity / volume)
        # For each component and axis, the identity on the nodes of a line with zeros where a wall holds it.
        self.free = [[self._free_line(axis, c) for axis in range(grid.dim)] for c in range(grid.dim)]
        masks = [[m.diagonal()[owned] for m, owned in zip(f, self.nodes.owned, strict=True)] for f in self.free]
        self.inside = np.stack([reduce(np.multiply.outer, mask[::-1]) for mask in masks], axis=-1).ravel()
        self.corner = np.zeros(self.vertices.size)  # marks the pressure that may be pinned
        self.corner[: int(grid.comm.rank == 0 and not physics.open)] = 1
        # A spring on the first node holds a component that could slide. It stays slack under a load that sums to zero.
        self.springs = np.zeros(self.inside.size)
        self.springs[physics.sliding if grid.comm.rank == 0 else []] = 1

    def viscous(self) -> sparse.spmatrix:
        """νA + σM, with the identity for the held nodes."""
        terms = [(self.physics.viscosity, term) for term in self.grid.laplacian()]
        terms += [(self.physics.drag, self.grid.mass(2))] * (self.physics.drag > 0)
        rows = self.by_component(lambda free: sum(size * self._free_rows(term, free) for size, term in terms))
        return self.velocity_unit**2 * rows + diagonal_rows(self.grid.comm, 1 - self.inside + self.springs)

    def by_component(self, rows: Callable[[list[sparse.spmatrix]], sparse.spmatrix]) -> sparse.spmatrix:
        """A matrix that keeps the components apart, from each one's rows as a function of its `free` lines."""
        grid, holds = self.grid, self.physics.holds
        if all(holds(*wall, c) == holds(*wall, 0) for wall in grid.box.walls for c in range(grid.dim)):
            return interleave(rows(self.free[0]), np.eye(self.grid.dim))
        units = np.eye(self.grid.dim)
        return sum(interleave(rows(free), np.diag(unit)) for free, unit in zip(self.free, units, strict=True))

    def pressure_mass(self) -> sparse.spmatrix:
        return self.pressure_unit**2 * kronecker_rows(self.grid.mass(1), self.vertices, self.vertices)

    def divergence(self, pinned: bool) -> tuple[sparse.spmatrix, sparse.spmatrix, sparse.spmatrix | None]:
        """Bᵀ, B and the pressure's own block. `pinned` makes the matrix regular, by p = 0 at the lowest corner."""
        gradient, divergence = [], []
        units = -self.velocity_unit * self.pressure_unit * np.eye(self.grid.dim)
        for unit, term, free in zip(units, self.grid.derivatives(), self.free, strict=True):
            factors = [factor @ mask for factor, mask in zip(term, free, strict=True)]
            gradient.append(
                interleave(kronecker_rows([f.T for f in factors], self.nodes, self.vertices), unit[:, None])
            )
            divergence.append(interleave(kronecker_rows(factors, self.vertices, self.nodes), unit[None, :]))
        transposed, rows = sparse.csr_matrix(sum(gradient)), sparse.csr_matrix(sum(divergence))
        if not pinned:
            return transposed, rows, None
        transposed.data[transposed.indices == 0] = 0
        return transposed, sparse.diags(1 - self.corner) @ rows, diagonal_rows(self.grid.comm, self.corner)

    def _free_line(self, axis: int, component: int) -> sparse.spmatrix:
        diagonal = np.ones(self.nodes.counts[axis])
        diagonal[[0, -1]] = [not self.physics.holds(axis, side, component) for side in (0, 1)]
        return sparse.diags(diagonal, format="csr")

    def _free_rows(self, term: list[sparse.spmatrix], free: list[sparse.spmatrix]) -> sparse.spmatrix:
        factors = [mask @ factor @ mask for factor, mask in zip(term, free, strict=True)]
        return kronecker_rows(factors, self.nodes, self.nodes)


class AssembledStokes(Owner, ABC):
    """What the solvers on nodal vectors share: the units, and the care of the constant pressure and uniform flows."""

    def __init__(self, velocity: NodalSpace, pressure: NodalSpace, physics: Physics) -> None:
        self.velocity, self.pressure = velocity, pressure
        self.system = System(velocity.grid, physics)
        self.ones = np.ones(pressure.size)
        self.mean = pressure.mass(self.ones) / pressure.grid.box.volume * (not physics.open)
        units = [np.tile(np.eye(velocity.components)[c], velocity.nodes.size) for c in physics.sliding]
        self.uniform = [(unit, velocity.mass(unit) / velocity.grid.box.volume) for unit in units]

    @abstractmethod
    def solve_scaled(self, load: np.ndarray, source: np.ndarray, tolerance: float | None) -> np.ndarray:
        """This rank's velocities and then pressures, in the system's units. In a closed box the source sums to zero."""

    def solve(
        self, load: np.ndarray, source: np.ndarray | None = None, tolerance: float | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        system, dot = self.system, self.pressure.dot
        with event("StokesSolve"):
            # A closed box has a solution only for a source that sums to zero; any other makes an iteration drift.
            source = 0 * self.ones if source is None else source - dot(self.ones, source) * self.mean
            for unit, mean in self.uniform:
                load = load - dot(unit, load) * mean
            solution = self.solve_scaled(
                system.velocity_unit * system.inside * load, system.pressure_unit * source, tolerance
            )
            pressure = system.pressure_unit * solution[load.size :]
            velocity = system.velocity_unit * system.inside * solution[: load.size]
            for unit, mean in self.uniform:
                velocity -= dot(velocity, mean) * unit
            return velocity, pressure - dot(pressure, self.mean)
