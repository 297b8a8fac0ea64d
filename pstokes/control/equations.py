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
from pstokes.fem.kronecker import Kronecker
from pstokes.fem.shell import event
from pstokes.fem.spaces import Space
from pstokes.problem.physics import Physics
from pstokes.runtime.parallel import Owner
from pstokes.stokes import Stokes

if TYPE_CHECKING:
    from pstokes.fem.wall_loads import WallLoads
    from pstokes.fem.wall_space import WallSpace
    from pstokes.stokes.solid import AroundSolids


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
        return np.asarray(sum(term(nodal) for term in self._resistance_terms))

    @cached_property
    def _resistance_terms(self) -> list[Kronecker]:
        nodes = self.velocity.nodes
        return [Kronecker(term, nodes, nodes) for term in self.grid.resistance(self.physics)]

    def drag_force(self, velocity: np.ndarray) -> np.ndarray:
        """σu, as a function."""
        return self.physics.drag * velocity

    def resistance_matrix(self) -> sparse.csr_matrix | None:
        """A on all nodes, whole on rank 0: by component, and then with x fastest."""
        if self.grid.comm.rank:
            return None
        return sparse.block_diag([sum(map(lines.product, self.grid.resistance(self.physics)))] * self.grid.dim, "csr")

    def state(self, load: np.ndarray, wall: np.ndarray, tolerance: float | None = None) -> Flow:
        walls, solid = self.level.walls, self.level.solid
        if walls is None:
            return Flow(*self.stokes.solve(load, None, tolerance))
        with event("WallLift"):
            values = walls.spread(wall)
            lift, source = (loads(values) for loads in self._wall_loads)
            resisted = self._resisted(walls, wall, values)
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
            return Adjoint(*self._solve_adjoint(load, source, tolerance), np.zeros(0))
        if solid is None:
            w, q = self._solve_adjoint(load, source, tolerance)
            return Adjoint(w, q, walls.project(self._reaction(walls, load, w, q)))
        response = self.around_solids.respond(load, *self.around_solids.sources(source), tolerance, transposed=True)
        forces = np.reshape(solid.rows.T @ response.multipliers, (self.grid.dim, *self.velocity.nodes.shape))
        reaction = self._reaction(walls, load, response.velocity, response.pressure) - walls.trace(forces)
        return Adjoint(response.velocity, self.around_solids.fluid_pressure(response), walls.project(reaction))

    @property
    def around_solids(self) -> AroundSolids:
        """The Stokes solver of a level that has solids."""
        return cast("AroundSolids", self.stokes)

    def _solve_adjoint(
        self, load: np.ndarray, source: np.ndarray | None, tolerance: float | None
    ) -> tuple[np.ndarray, np.ndarray]:
        return self.stokes.solve(load, source, tolerance)

    @cached_property
    def _wall_loads(self) -> tuple[WallLoads, WallLoads]:
        """MW and −BW."""
        from pstokes.fem.wall_loads import WallLoads

        assert self.level.walls is not None
        derivatives = [list(enumerate(self.grid.derivatives()))]
        return self._on_walls([self.grid.mass(2)]), WallLoads(self.level.walls, self.pressure, derivatives)

    @cached_property
    def _wall_resistance(self) -> WallLoads:
        return self._on_walls(self.grid.resistance(self.physics))

    def _on_walls(self, terms: list[list[sparse.spmatrix]]) -> WallLoads:
        from pstokes.fem.wall_loads import WallLoads

        assert self.level.walls is not None
        return WallLoads(self.level.walls, self.velocity, [[(c, x) for x in terms] for c in range(self.grid.dim)])

    def _resisted(self, walls: WallSpace, wall: np.ndarray, values: np.ndarray) -> np.ndarray:
        """AWb, as a dual vector. `values` are b as every rank has it."""
        return self._wall_resistance(values)

    def _resisting(self, walls: WallSpace, w: np.ndarray) -> np.ndarray:
        """Its transpose."""
        return walls.collect(self._wall_resistance.transposed(w))

    def _reaction(self, walls: WallSpace, load: np.ndarray, w: np.ndarray, q: np.ndarray) -> np.ndarray:
        mass, divergence = self._wall_loads
        with event("WallReaction"):
            pushed = mass.transposed(self.velocity.inverse_mass(load))
            return walls.collect(pushed + divergence.transposed(q)) - self._resisting(walls, w)
