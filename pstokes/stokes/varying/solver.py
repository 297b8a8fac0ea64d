"""The Stokes solver for coefficient arrays, and its choice of a method.

small grids; and in the plane, solids or a tangent    a factorisation
smooth coefficients                                   GMRES, with the scaled transform solver
jumps, or if that proves slow                         a factorisation in the plane, and else GMRES with multigrid
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from petsc4py import PETSc

from pstokes.errors import InputError, NotConverged
from pstokes.fem.coefficients import Coefficients
from pstokes.fem.shell import event
from pstokes.fem.spaces import Space
from pstokes.problem.physics import Physics
from pstokes.runtime.parallel import Owner
from pstokes.stokes import Stokes
from pstokes.stokes.varying.factored import Factored
from pstokes.stokes.varying.iterated import Iterated
from pstokes.stokes.varying.scaled import Scaled, effective_viscosity
from pstokes.stokes.varying.workspace import Workspace

if TYPE_CHECKING:
    from pstokes.solids.solid import Solid

SMALL = {2: 64**2, 3: 6**3}  # cells, up to which a factorisation costs less than twenty iterated solves
FACTORED = {2: 1024**2, 3: 10**3}  # and up to which it costs less than as many by multigrid
JUMP = 2.0  # the ratio between neighbouring Gauss points above which the transforms do not serve


def create_varying(
    method: str,
    spaces: tuple[Space, Space],
    workspace: Workspace,
    physics: Physics,
    coefficients: Coefficients,
    prefix: str,
    solid: Solid | None = None,
) -> Stokes:
    """`physics` has the walls, and typical values. Destroy one solver before making the next on its `workspace`, which
    then passes on the ordering of a factorisation. Collective.
    """
    if solid is None:
        physics.check_held()
        return VaryingStokes(spaces, workspace, physics, coefficients, prefix, method)
    if method == "direct" or (method == "transform" and _fits(workspace, FACTORED)):
        from pstokes.stokes.varying.solid import FactoredSolids

        return FactoredSolids(spaces, workspace, physics, coefficients, prefix, solid)
    from pstokes.stokes.solid import SolidStokes

    if not coefficients.symmetric or sum(not physics.periodic[c] for c in physics.sliding) > 1:
        raise InputError("-solid with these -walls and a fluid that varies needs -stokes_solver direct")
    return SolidStokes(
        VaryingStokes(spaces, workspace, physics, coefficients, prefix, method), solid, physics, whole=True
    )


class VaryingStokes(Owner):
    """`method` is as `-stokes_solver`. Every method is collective."""

    def __init__(
        self,
        spaces: tuple[Space, Space],
        workspace: Workspace,
        physics: Physics,
        coefficients: Coefficients,
        prefix: str,
        method: str = "transform",
    ) -> None:
        self.velocity, self.pressure = spaces
        self.workspace, self.physics, self._given = workspace, physics, (workspace, physics, coefficients, prefix)
        self._held, self._next = self.keep(Owner()), "direct" if _fits(workspace, FACTORED) else "multigrid"
        if method == "transform" and _fits(workspace, SMALL):
            method = "direct"
        elif method == "transform" and ((coefficients.tangent and self._next == "direct") or _jumps(coefficients)):
            method = self._next
        self._use(method)

    def solve(
        self,
        load: np.ndarray,
        source: np.ndarray | None = None,
        tolerance: float | None = None,
        transposed: bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:
        nodal = self.workspace.balanced(self.physics, self.velocity.nodal_load(load), self.pressure, source)
        with event("StokesSolve"):
            try:
                u, p = self.inner.solve(*nodal, tolerance, transposed)
            except NotConverged:
                if self.method != "transform":
                    raise
                self._use(self._next)
                box = self.workspace.grid.box
                self.workspace.notes.add(
                    f"on {box} cells the transforms were slow for this fluid; {self._next} took over"
                )
                u, p = self.inner.solve(*nodal, tolerance, transposed)
        self.workspace.centre(self.physics, u, p)
        return self.velocity.represent(u), self.pressure.represent(p)

    def view(self, viewer: PETSc.Viewer) -> None:
        self.inner.view(viewer)

    def _use(self, method: str) -> None:
        self._held.destroy()
        self.method = method
        self.inner: Factored | Iterated
        if method == "direct":
            self.inner = self._held.keep(Factored(*self._given))
        elif method == "transform":
            self.inner = self._held.keep(Iterated(*self._given, Scaled(*self._given)))
        else:
            from pstokes.stokes.varying.split import Split

            self.inner = self._held.keep(Iterated(*self._given, Split(*self._given)))


def _fits(workspace: Workspace, limits: dict[int, int]) -> bool:
    return math.prod(workspace.grid.box.cells) <= limits[workspace.grid.dim]


def _jumps(coefficients: Coefficients) -> bool:
    gauss, logs = coefficients.gauss, np.log([effective_viscosity(coefficients, end) for end in (0, 1)])
    ranges = [np.column_stack([cut[:-1], cut[1:] + 1]) for cut in gauss.layout.cuts]
    ends = [cut[-1] + periodic for cut, periodic in zip(gauss.layout.cuts, gauss.grid.box.periodic, strict=True)]
    logs = gauss.layout.fetch(logs, [np.minimum(x, end) for x, end in zip(ranges, ends, strict=True)])
    steepest = max(abs(np.diff(logs, axis=axis)).max(initial=0) for axis in range(1, logs.ndim))
    return bool(gauss.grid.comm.allreduce(steepest, max) > math.log(JUMP))
