"""The flow around solids by one factorisation, which has their multipliers among its unknowns."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from pstokes.fem.coefficients import Coefficients
from pstokes.fem.shell import event
from pstokes.fem.spaces import Space
from pstokes.problem.physics import Physics
from pstokes.solids.holding import Compliance
from pstokes.solids.solid import Solid
from pstokes.stokes.solid import AroundSolids, Response
from pstokes.stokes.varying.factored import Factored
from pstokes.stokes.varying.workspace import Held, Workspace


class FactoredSolids(AroundSolids):
    """Every method is collective."""

    def __init__(
        self,
        spaces: tuple[Space, Space],
        workspace: Workspace,
        physics: Physics,
        coefficients: Coefficients,
        prefix: str,
        solid: Solid,
    ) -> None:
        super().__init__(*spaces, solid)
        self.workspace, self.physics = workspace, replace(physics, drag=1)  # in which nothing slides
        held = Held(solid, Compliance(solid, physics).matrix().tocsr())
        self.factored = self.keep(Factored(workspace, physics, coefficients, prefix, held))

    def respond(
        self,
        load: np.ndarray,
        source: np.ndarray | None,
        values: np.ndarray,
        tolerance: float | None = None,
        transposed: bool = False,
    ) -> Response:
        comm = self.solid.grid.comm
        nodal = self.workspace.balanced(self.physics, self.velocity.nodal_load(load), self.pressure, source)
        with event("StokesSolve"):
            u, p, multipliers = self.factored.respond(*nodal, values[: 0 if comm.rank else None], transposed)
        self.workspace.centre(self.physics, u, p)
        return Response(self.velocity.represent(u), self.pressure.represent(p), comm.bcast(multipliers))

    def view(self, viewer: PETSc.Viewer) -> None:
        self.factored.view(viewer)
