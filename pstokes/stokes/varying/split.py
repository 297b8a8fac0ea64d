"""For coefficients that jump: a block triangular preconditioner, with Galerkin's multigrid on the velocity.

The inverse of the Schur complement is Cahouet and Chabard's sum: that of the mass matrix weighted by 1/ν, and, where
there is a drag, that of the Laplacian weighted by 1/σ.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from petsc4py import PETSc

from pstokes.fem.assembly import diagonal_rows, to_mat
from pstokes.fem.coefficients import VALUE, Coefficients
from pstokes.fem.pairs import Pairs
from pstokes.fem.shell import event, on_arrays, wrap
from pstokes.problem.physics import Physics
from pstokes.runtime.parallel import Owner
from pstokes.runtime.solvers import set_up
from pstokes.stokes.multigrid import interpolation_rows
from pstokes.stokes.varying.iterated import Pair
from pstokes.stokes.varying.workspace import Workspace
from pstokes.stokes.view import show

COARSEST = {2: 32**2, 3: 4**3}  # cells, at which the levels end. A coarser grid would blur the jumps, and save nothing.
LARGEST_FACTORED = {2: 128**2, 3: 10**3}  # cells; a larger coarsest grid, of an odd count of cells, gets GAMG


class Split(Owner):
    """Every method is collective."""

    title, steps = "multigrid", 2000

    def __init__(self, workspace: Workspace, physics: Physics, coefficients: Coefficients, prefix: str) -> None:
        self.workspace, self.comm, gauss, box = workspace, workspace.grid.comm, coefficients.gauss, workspace.grid.box
        self.name = f"the multigrid Stokes solver (-stokes_*) on {box} cells"
        viscosity, drag = coefficients.positive()
        volumes, fluidities = (gauss.vertex_load((gauss.weights * x)[None]) for x in (1, 1 / viscosity))
        self.friction = volumes / fluidities
        self.roots = np.sqrt((1 + coefficients.stress_form) * self.friction)
        slack = physics.viscosity / max(box.sides) ** 2 * bool(physics.sliding)
        with event("StokesAssemble"):
            self.viscous = self._multigrid(coefficients.with_drag(slack), prefix + "fieldsplit_u_")
            self.darcy = None
            if self.comm.allreduce(np.any(drag * min(box.sides) ** 2 > 50 * viscosity), max):
                resistance = drag + viscosity / max(box.sides) ** 2
                self.darcy = self._laplacian(physics, coefficients, 1 / resistance, prefix + "fieldsplit_p_")

    def __call__(self, load: np.ndarray, source: np.ndarray, tolerance: float, transposed: bool) -> Pair:
        workspace, velocity = self.workspace, self.workspace.velocity
        p = -self.roots * workspace.pressure.inverse_mass((self.roots * source).ravel()).reshape(source.shape)
        if self.darcy:
            p -= on_arrays(self.comm, self.darcy.solve, source.ravel(), np.empty(source.size)).reshape(p.shape)
        right = velocity.analyse((load - workspace.gradient(p)) * workspace.free)
        return velocity.synthesise(on_arrays(self.comm, self.viscous.solve, right, np.empty(load.size))), p

    def view(self, viewer: PETSc.Viewer) -> None:
        show(viewer, "on the velocity:", self.viscous)
        if self.darcy:
            show(viewer, "on the pressure, for the drag:", self.darcy)

    def _multigrid(self, coefficients: Coefficients, prefix: str) -> PETSc.KSP:
        levels, dim = [self.workspace], self.workspace.grid.dim
        while levels[-1].coarser and (len(levels) == 1 or math.prod(levels[-1].grid.box.cells) > COARSEST[dim]):
            levels.append(levels[-1].coarser)
        matrices: list[PETSc.Mat] = []
        for level in levels:
            own = coefficients.coarsened(level.exact) if matrices else coefficients
            matrices.append(self.keep(level.viscous_pattern.fill(level.pairs.blocks(own))))
            matrices[-1].setDiagonal(self.keep(wrap(self.comm, 1 - level.system.inside)), PETSc.InsertMode.ADD_VALUES)
        ksp = self._ksp(matrices[0], prefix)
        pc = self.keep(ksp.getPC())
        pc.setType(PETSc.PC.Type.MG)
        pc.setMGLevels(len(levels))
        for index in range(1, len(levels)):
            coarse, fine = levels[-index], levels[-index - 1]
            self.keep(pc.getMGSmoother(index - 1)).setOperators(matrices[-index])
            rows = coarse.system.by_component(partial(interpolation_rows, coarse.grid, fine.grid))
            pc.setMGInterpolation(index, self.keep(to_mat(self.comm, rows, coarse.velocity.size)))
        large = math.prod(levels[-1].grid.box.cells) > LARGEST_FACTORED[dim]
        defaults = {"mg_levels_ksp_type": "richardson", "mg_levels_ksp_max_it": 1, "mg_levels_pc_type": "sor"}
        defaults |= {"mg_coarse_ksp_type": "preonly", "mg_coarse_pc_type": "gamg" if large else "redundant"}
        set_up(ksp, self.name, defaults)
        return ksp

    def _laplacian(self, physics: Physics, coefficients: Coefficients, weights: np.ndarray, prefix: str) -> PETSc.KSP:
        """Its pressure is about zero on an outflow, and a little mass makes it regular without one."""
        grid, gauss, pairs = self.workspace.grid, coefficients.gauss, Pairs(self.workspace.grid, 1)
        weights, vertices = gauss.weights * weights, grid.layouts[1]
        entries = sum(pairs.entries(gauss, axis, axis, weights) for axis in range(grid.dim))
        rows = pairs.matrix(entries + pairs.entries(gauss, VALUE, VALUE, weights / max(grid.box.sides) ** 2))
        springs = np.zeros(vertices.shape)
        for axis, side in grid.box.walls:
            own = np.arange(vertices.counts[axis])[vertices.owned[axis]] == side * (vertices.counts[axis] - 1)
            np.moveaxis(springs, -1 - axis, 0)[own] += physics.kind(axis, side) == "outflow"
        rows = rows + diagonal_rows(self.comm, springs.ravel() * np.ravel(abs(rows).sum(axis=1)))
        ksp = self._ksp(self.keep(to_mat(self.comm, rows, vertices.size)), prefix)
        set_up(ksp, self.name, {"pc_type": "gamg"})
        return ksp

    def _ksp(self, matrix: PETSc.Mat, prefix: str) -> PETSc.KSP:
        ksp = self.keep(PETSc.KSP().create(self.comm))
        ksp.setOptionsPrefix(prefix)
        ksp.setOperators(matrix)
        ksp.setType(PETSc.KSP.Type.PREONLY)
        return ksp
