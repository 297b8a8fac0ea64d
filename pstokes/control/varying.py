"""The steady equations of a fluid whose coefficients are arrays at the Gauss points."""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

import numpy as np
from scipy import sparse

from pstokes.control.equations import SteadyEquations
from pstokes.control.level import Level
from pstokes.fem.coefficients import Coefficients
from pstokes.problem.physics import Physics
from pstokes.runtime.parallel import Owner
from pstokes.stokes import Stokes
from pstokes.stokes.varying.solver import VaryingStokes, create_varying

if TYPE_CHECKING:
    from pstokes.fem.wall_space import WallSpace

MOST_KEPT = 2_000_000  # unknowns for each rank, in all the solvers of single stages. Their factors take about 3 GB.


class Stages:
    """The equations of single stages that have a solver, oldest first. Where more would not fit, that one gives way."""

    def __init__(self) -> None:
        self.live: list[VaryingEquations] = []

    def admit(self, equations: VaryingEquations) -> None:
        """Collective."""
        self.live.append(equations)
        room = MOST_KEPT * equations.grid.comm.size
        while len(self.live) > 2 and sum(x.grid.box.unknowns for x in self.live) > room:
            self.live.pop(0).release()


class VaryingEquations(SteadyEquations):
    """`method` and `prefix` are the Stokes solver's. Those of one stage in time share `stages`."""

    def __init__(
        self,
        level: Level,
        physics: Physics,
        coefficients: Coefficients,
        method: str,
        prefix: str,
        stages: Stages | None,
    ) -> None:
        def create() -> Stokes:
            return create_varying(method, level.spaces, level.workspace, physics, coefficients, prefix, level.solid)

        super().__init__(level, physics, create)
        self.coefficients, self._stages, self._held = coefficients, stages, self.keep(Owner())
        self._stokes: Stokes | None = None

    @property
    def stokes(self) -> Stokes:
        if self._stokes is None:
            if self._stages:
                self._stages.admit(self)
            self._stokes = self._held.keep(self._create_stokes())
        return self._stokes

    def release(self) -> None:
        """Free the solver, which the next solve sets up anew."""
        self._held.destroy()
        self._stokes = None

    def resistance(self, nodal: np.ndarray) -> np.ndarray:
        return self.coefficients(nodal)

    def drag_force(self, velocity: np.ndarray) -> np.ndarray:
        gauss, space = self.coefficients.gauss, self.velocity
        values = gauss.evaluate(space.synthesise(velocity)) * (self.coefficients.drag * gauss.weights)
        return space.inverse_mass(space.analyse(gauss.load(values)))

    def resistance_matrix(self) -> sparse.csr_matrix | None:
        return self.level.workspace.gathered_pairs.whole_matrix(self.coefficients)

    def _solve_adjoint(
        self, load: np.ndarray, source: np.ndarray | None, tolerance: float | None
    ) -> tuple[np.ndarray, np.ndarray]:
        return cast(VaryingStokes, self.stokes).solve(load, source, tolerance, transposed=True)

    def _resisted(self, walls: WallSpace, wall: np.ndarray, values: np.ndarray) -> np.ndarray:
        walls.add_to(nodal := np.zeros((self.grid.dim, *self.velocity.nodes.shape)), wall)
        return self.velocity.analyse(self.coefficients(nodal))

    def _resisting(self, walls: WallSpace, w: np.ndarray) -> np.ndarray:
        return walls.trace(self.coefficients.transposed(self.velocity.synthesise(w)))
