"""The flow's linear equations on one grid: their operator, their solution for a control, and the adjoint of that.

With A = νΔ + σM, C the solids' constraints, and W the extension of the controlled walls' velocity b by zero:

    state:    (u, p) = stokes(load − AWb, −BWb, −CWb),   u += Wb
    adjoint:  (w, q, λ) = stokes(load, source),          reaction = Wᵀ(load − Aw − Bᵀq − Cᵀλ)
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
from scipy import sparse

from pstokes.control.level import Level
from pstokes.fem import lines
from pstokes.fem.kronecker import kronecker
from pstokes.fem.shell import event
from pstokes.fem.spaces import Space
from pstokes.problem.physics import Physics
from pstokes.runtime.parallel import Owner
from pstokes.stokes import Stokes

if TYPE_CHECKING:
    from pstokes.fem.wall_loads import WallLoads
    from pstokes.fem.wall_space import WallSpace
    from pstokes.stokes.solid import SolidStokes


class Flow(NamedTuple):
    """u and p, as functions."""

    velocity: np.ndarray
    pressure: np.ndarray


class Adjoint(NamedTuple):
    """w and q are functions, and the walls' reaction is a dual vector."""

    velocity: np.ndarray
    pressure: np.ndarray
    reaction: np.ndarray


class Equations(Owner, ABC):
    """Steady or in time. `tolerance` is as for a Stokes solver. Every method is collective, and returns new arrays."""

    def __init__(self, velocity: Space, pressure: Space) -> None:
        self.velocity, self.pressure = velocity, pressure

    @property
    @abstractmethod
    def stokes(self) -> Stokes:
        """The steady solver underneath."""

    @abstractmethod
    def state(self, load: np.ndarray, wall: np.ndarray, tolerance: float | None = None) -> Flow:
        """The flow of a load and of the controlled walls' velocity, with nothing else given."""

    @abstractmethod
    def adjoint(self, load: np.ndarray, source: np.ndarray | None, tolerance: float | None = None) -> Adjoint:
        """The transpose of `state`, on dual vectors."""


class SteadyEquations(Equations):
    """One fluid between a level's walls and solids. Its Stokes solver is set up at the first solve."""

    def __init__(self, level: Level, physics: Physics, create_stokes: Callable[[], Stokes]) -> None:
        super().__init__(*level.spaces)
        self.level, self.grid, self.physics, self._create_stokes = level, level.grid, physics, create_stokes

    @cached_property
    def stokes(self) -> Stokes:
        return self.keep(self._create_stokes())

    def resistance(self, nodal: np.ndarray) -> np.ndarray:
        """A, from a nodal array of values to one of loads."""
        nodes = self.velocity.nodes
        return np.asarray(sum(kronecker(term, nodal, nodes, nodes) for term in self.grid.resistance(self.physics)))

    def resistance_matrix(self) -> sparse.csr_matrix:
        """A on all nodes, by component and then with x fastest. Not collective."""
        return sparse.block_diag([sum(map(lines.product, self.grid.resistance(self.physics)))] * self.grid.dim, "csr")

    def state(self, load: np.ndarray, wall: np.ndarray, tolerance: float | None = None) -> Flow:
        walls, solid = self.level.walls, self.level.solid
        if walls is None:
            return Flow(*self.stokes.solve(load, None, tolerance))
        with event("WallLift"):
            values = walls.spread(wall)
            lift, resisted, source = (loads(values) for loads in self._wall_loads)
        if solid is None:
            u, p = self.stokes.solve(load - resisted, source, tolerance)
        else:
            walls.add_to(nodal := np.zeros((self.grid.dim, *self.velocity.nodes.shape)), wall)
            slip = -self.grid.ranks.sum(solid.rows @ nodal.ravel())
            response = self.around_solids.respond(load - resisted, source, slip, tolerance)
            u, p = response.velocity, self.around_solids.fluid_pressure(response)
        u += self.velocity.inverse_mass(lift)
        return Flow(u, p)

    def adjoint(self, load: np.ndarray, source: np.ndarray | None, tolerance: float | None = None) -> Adjoint:
        walls, solid = self.level.walls, self.level.solid
        if walls is None:
            return Adjoint(*self.stokes.solve(load, source, tolerance), np.zeros(0))
        if solid is None:
            w, q = self.stokes.solve(load, source, tolerance)
            return Adjoint(w, q, walls.project(self._reaction(walls, load, w, q)))
        response = self.around_solids.respond(load, *self.around_solids.sources(source), tolerance)
        forces = np.reshape(solid.rows.T @ response.multipliers, (self.grid.dim, *self.velocity.nodes.shape))
        reaction = self._reaction(walls, load, response.velocity, response.pressure) - walls.trace(forces)
        return Adjoint(response.velocity, self.around_solids.fluid_pressure(response), walls.project(reaction))

    @property
    def around_solids(self) -> SolidStokes:
        """The Stokes solver of a level that has solids."""
        return cast("SolidStokes", self.stokes)

    @cached_property
    def _wall_loads(self) -> tuple[WallLoads, ...]:
        """MW, AW and −BW."""
        from pstokes.fem.wall_loads import WallLoads

        grid, walls = self.grid, self.level.walls
        assert walls is not None
        momentum = (
            WallLoads(walls, self.velocity, [[(c, term) for term in terms] for c in range(grid.dim)])
            for terms in ([grid.mass(2)], grid.resistance(self.physics))
        )
        return *momentum, WallLoads(walls, self.pressure, [list(enumerate(grid.derivatives()))])

    def _reaction(self, walls: WallSpace, load: np.ndarray, w: np.ndarray, q: np.ndarray) -> np.ndarray:
        mass, resistance, divergence = self._wall_loads
        with event("WallReaction"):
            pushed = mass.transposed(self.velocity.inverse_mass(load))
            return walls.collect(pushed - resistance.transposed(w) + divergence.transposed(q))
