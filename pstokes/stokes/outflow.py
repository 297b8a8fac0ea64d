"""Outflows for the transform solver. The box's wall slips there, and its normal velocities b are further unknowns.

With W the extension of b by zero, their equations are Wᵀ(Au + Bᵀp − load) = 0. The box gives a pressure of mean zero,
so its level is one more unknown, whose equation balances the flux.
"""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from itertools import groupby

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from pstokes.fem import lines
from pstokes.fem.grid import Grid
from pstokes.fem.line_modes import line_modes
from pstokes.fem.spaces import Space
from pstokes.problem.physics import Physics
from pstokes.runtime.parallel import Owner
from pstokes.stokes.bordered import Border, Bordered
from pstokes.stokes.nodal_rows import nodal_rows
from pstokes.stokes.transform import TransformStokes
from pstokes.stokes.view import show


class Opening:
    """One wall's normal velocity, on all its nodes with x fastest. The rows act on this rank's nodal arrays.

    `moves` is false where a neighbouring wall holds it.
    """

    def __init__(self, grid: Grid, physics: Physics, axis: int, side: int) -> None:
        self.grid, self.axis, self.side = grid, axis, side
        self.tangents = [a for a in range(grid.dim) if a != axis]
        self.modes = [line_modes(grid.lines[a], 2) for a in self.tangents]
        free = [np.ones(grid.layouts[2].counts[a], dtype=bool) for a in self.tangents]
        for a, line in zip(self.tangents, free, strict=True):
            line[[0, -1]] = [not physics.holds(a, end, axis) for end in (0, 1)]
        self.moves = reduce(np.logical_and.outer, free[::-1]).ravel()
        component = np.eye(grid.dim)[axis, None]
        self.trace, self.mass, self.resistance = (
            sparse.kron(component, sum(self._rows(term, 2) for term in terms), "csr")
            for terms in (
                [[sparse.identity(n) for n in grid.layouts[2].counts]],
                [grid.mass(2)],
                grid.resistance(physics),
            )
        )
        self.gradient = -self._rows([factor.T for factor in grid.derivatives()[axis]], 1)

    def analyse(self, load: np.ndarray) -> np.ndarray:
        """From loads on the nodes to their sums against the wall's modes, as (wave number, branch)."""
        array = load.reshape([m.nodal_shape[2] for m in self.modes[::-1]])
        for modes in self.modes:
            source = np.moveaxis(array, -1, 0)
            array = np.empty((*modes.shape, *source.shape[1:]))
            modes.analyse(source[None, None], array)
        count = len(self.modes)
        return np.moveaxis(array, range(1, 3 * count, 3), range(-count, 0)).reshape(-1, 2**count)

    def synthesise(self, amplitudes: np.ndarray) -> np.ndarray:
        """The transpose of `analyse`."""
        count = len(self.modes)
        array = amplitudes.reshape(*(n for m in self.modes[::-1] for n in m.shape[::2]), *[2] * count)
        array = np.moveaxis(array, range(-count, 0), range(1, 3 * count, 3))
        for modes in self.modes[::-1]:
            values = np.empty((*modes.nodal_shape, *array.shape[3:]))
            modes.synthesise(array, values)
            array = np.moveaxis(values[0, 0], 0, -1)
        return array.ravel()

    def _rows(self, factors: list[sparse.spmatrix], degree: int) -> sparse.csr_matrix:
        """The wall's rows of a Kronecker product, on this rank's nodes of that degree."""
        owned = self.grid.layouts[degree].owned
        parts = [sparse.csr_matrix(factor)[:, columns] for factor, columns in zip(factors, owned, strict=True)]
        parts[self.axis] = parts[self.axis][[-self.side]]
        return lines.product(parts).tocsr()


class Flexibility:
    """The inverse of the stiffness of one axis's outflows, as a block for each wave number. Creating it is collective.

    The wave numbers do not meet if the side walls slip or are periodic. The flow that is uniform from one slip wall
    to the other lacks their friction, which in a long channel is nearly all of its stiffness. A drag stands in for it.
    """

    def __init__(self, velocity: Space, pressure: Space, physics: Physics, openings: list[Opening]) -> None:
        self.openings, first, sides = openings, openings[0], velocity.grid.box.sides
        exists = reduce(np.kron, [np.moveaxis(m.exists, 1, -1).reshape(-1, 2) for m in first.modes[::-1]])
        self.exists = np.tile(exists, len(openings))
        kept = [axis == first.axis or periodic for axis, periodic in enumerate(physics.periodic)]
        walls = tuple(kind if kept[wall // 2] else "slip" for wall, kind in enumerate(physics.closed().walls))
        holding = [sum(physics.holds(a, side, first.axis) for side in (0, 1)) for a in first.tangents]
        # Poiseuille's flow has the drag 12ν/w² between two walls, and 3ν/w² beside one. With none, a solid may be all
        # that keeps the fluid from sliding.
        drag = sum(3 * count**2 / sides[a] ** 2 for count, a in zip(holding, first.tangents, strict=True))
        drag = physics.viscosity * (drag or 1 / max(sides) ** 2)
        uniform = np.zeros([m.shape[0] * m.shape[2] for m in first.modes[::-1]], dtype=bool)
        uniform.flat[0] = True
        for index in np.flatnonzero(holding[::-1]):
            np.moveaxis(uniform, index, 0)[0] = True
        slipping, rubbing = (
            self._stiffness(velocity, pressure, replace(physics, walls=walls, drag=physics.drag + extra), extra)
            for extra in (0, drag)
        )
        self.blocks = np.linalg.inv(np.where(uniform.reshape(-1, 1, 1), rubbing, slipping))

    def __call__(self, loads: list[np.ndarray]) -> list[np.ndarray]:
        """About the b of loads on each opening's moving nodes."""
        sums = []
        for opening, part in zip(self.openings, loads, strict=True):
            load = np.zeros(opening.moves.size)
            load[opening.moves] = part
            sums.append(opening.analyse(load))
        amplitudes = np.split(np.einsum("kab,kb->ka", self.blocks, np.hstack(sums)), len(sums), axis=1)
        return [o.synthesise(part)[o.moves] for o, part in zip(self.openings, amplitudes, strict=True)]

    def _stiffness(self, velocity: Space, pressure: Space, physics: Physics, extra: float) -> np.ndarray:
        """One solve gives a column of every block. `physics` has an `extra` drag, which the openings lack."""
        openings, size = self.openings, self.exists.shape[1]
        trace = sparse.vstack([o.trace for o in openings], "csr")
        rows = sparse.vstack([o.resistance + extra * o.mass for o in openings], "csr")
        resistance = nodal_rows(velocity, rows)
        gradient = nodal_rows(pressure, sparse.vstack([o.gradient for o in openings], "csr"))
        blocks = np.empty((len(self.exists), size, size))
        with TransformStokes(velocity, pressure, physics, "") as box:
            for column in range(size):
                amplitudes = np.split(self.exists * np.eye(size)[column], len(openings), axis=1)
                b = np.concatenate([o.synthesise(part) for o, part in zip(openings, amplitudes, strict=True)])
                u, p = box.solve(resistance.load(b), gradient.load(b))
                reaction = velocity.grid.ranks.sum(rows @ (trace.T @ b) - resistance(u) - gradient(p))
                reactions = zip(openings, np.split(reaction, len(openings)), strict=True)
                blocks[:, :, column] = np.hstack([o.analyse(part) for o, part in reactions])
        blocks[:, range(size), range(size)] += ~self.exists
        return (blocks + blocks.swapaxes(1, 2)) / 2


class Outflow:
    """The border of all outflows. Its unknowns are b, wall after wall, and last the pressure's level.

    `spin` is an imaginary drag. Every method is collective.
    """

    def __init__(self, velocity: Space, pressure: Space, physics: Physics, spin: float) -> None:
        grid, self.velocity, self.pressure = velocity.grid, velocity, pressure
        real = physics.with_size_of(spin)  # for the inverse
        walls = [divmod(wall, 2) for wall, kind in enumerate(physics.walls) if kind == "outflow"]
        self.openings = [Opening(grid, real, *wall) for wall in walls]
        by_axis = groupby(self.openings, lambda opening: opening.axis)
        self.flexibilities = [Flexibility(velocity, pressure, real, list(openings)) for _, openings in by_axis]
        by_wall = [[rows[o.moves] for rows in (o.trace, o.mass, o.resistance, o.gradient)] for o in self.openings]
        by_wall.append([sparse.csr_matrix((1, rows.shape[1])) for rows in by_wall[0]])  # the level's
        self.trace, mass, resistance, gradient = (sparse.vstack(rows, "csr") for rows in zip(*by_wall, strict=True))
        if spin:
            resistance = resistance + complex(physics.drag - real.drag, spin) * mass
        self.mass, self.one = nodal_rows(velocity, mass), pressure.represent(np.ones((1, *pressure.nodes.shape)))
        level, inflow = sparse.csr_matrix(np.eye(1, mass.shape[0], mass.shape[0] - 1)), gradient.sum(axis=1)
        between = sparse.csr_matrix(inflow) @ level
        block = resistance @ self.trace.T + between + between.T
        inflow = grid.ranks.sum(np.asarray(inflow).ravel())[:-1]
        self.level_stiffness = 1 / (inflow @ self._velocities(inflow))
        self.border = Border(resistance, gradient, block.dot, self._inverse, np.r_[-np.ones(len(inflow)), 1])

    def values(self, load: np.ndarray, source: np.ndarray | None) -> np.ndarray:
        """The right-hand side: the load on b's nodes, and the source's sum."""
        values = self.mass(self.velocity.inverse_mass(load))
        values[-1] = 0 if source is None else self.one @ source
        return self.velocity.grid.ranks.sum(values)

    def complete(self, u: np.ndarray, p: np.ndarray, unknowns: np.ndarray) -> None:
        """Add b and the level to the box's flow."""
        u += self.velocity.inverse_mass(self.mass.load(unknowns))
        p += unknowns[-1] * self.one

    def _inverse(self, residual: np.ndarray) -> np.ndarray:
        if self.velocity.grid.comm.rank > 0:
            return np.zeros(len(residual))
        return np.append(self._velocities(residual[:-1]), self.level_stiffness * residual[-1])

    def _velocities(self, loads: np.ndarray) -> np.ndarray:
        """About the b of these loads, axis by axis."""
        parts = iter(np.split(loads, np.cumsum([opening.moves.sum() for opening in self.openings])[:-1]))
        return np.concatenate([b for axis in self.flexibilities for b in axis([next(parts) for _ in axis.openings])])


class OutflowStokes(Owner):
    """The transform solver, for a box with outflows."""

    def __init__(self, velocity: Space, pressure: Space, physics: Physics, prefix: str, spin: float) -> None:
        self.velocity, self.pressure = velocity, pressure
        self.box = self.keep(TransformStokes(velocity, pressure, physics.closed(), prefix, spin))
        self.outflow = Outflow(velocity, pressure, physics, spin)
        name = f"the outflow's solver on {velocity.grid.box} cells"
        self.bordered = Bordered(self.box, [self.outflow.border], name, complex if spin else float)

    def solve(
        self, load: np.ndarray, source: np.ndarray | None = None, tolerance: float | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        u, p, unknowns = self.bordered.solve(load, source, self.outflow.values(load, source), tolerance)
        self.outflow.complete(u, p, unknowns)
        return u, p

    def view(self, viewer: PETSc.Viewer) -> None:
        show(viewer, self.bordered.describe())
        self.box.view(viewer)
