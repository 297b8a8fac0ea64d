"""MINRES under PETSc's fieldsplit: multigrid on the velocity, and the mass matrix for the Schur complement.

Two things keep the pressure as accurate as the velocity, which mixed and pressure control need. No pressure node is
pinned, which would leave a near-constant mode that converges last and hides in the residual. The matrix stays singular,
with a right-hand side in its range, and the mean is removed afterwards. And MINRES stops in the norm of this
preconditioner, which is equivalent to the error's in H¹ × L2 on every grid, as a Euclidean residual is not.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from itertools import pairwise

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from pstokes.fem.assembly import block_mat, kronecker_rows, to_mat
from pstokes.fem.grid import Grid
from pstokes.fem.spaces import NodalSpace
from pstokes.problem.physics import Physics
from pstokes.runtime.solvers import set_up, solve_inner
from pstokes.stokes.system import AssembledStokes, System
from pstokes.stokes.view import show

LARGEST_FACTORED = 20_000  # nodes; a coarsest grid with more, from a cell count with few factors of two, gets GAMG


class MultigridStokes(AssembledStokes):
    def __init__(
        self, velocity: NodalSpace, pressure: NodalSpace, physics: Physics, prefix: str, coarser: Sequence[Grid]
    ) -> None:
        """`coarser` holds the grids under this one, finest first. Collective."""
        super().__init__(velocity, pressure, physics)
        grid, system, comm = velocity.grid, self.system, velocity.grid.comm
        self.name = f"the multigrid Stokes solver (-stokes_*) on {grid.box} cells"
        viscous, (gradient, divergence, _) = system.viscous(), system.divergence(pinned=False)
        matrix = self.keep(block_mat(comm, [[viscous, gradient], [divergence, None]]))
        diagonal = self.keep(block_mat(comm, [[viscous, None], [None, system.pressure_mass() / physics.viscosity]]))
        self.solution, self.right = map(self.keep, matrix.createVecs())
        self.ksp = ksp = self.keep(PETSc.KSP().create(comm))
        ksp.setOptionsPrefix(prefix)
        ksp.setOperators(matrix, diagonal)
        ksp.setType(PETSc.KSP.Type.MINRES)
        ksp.setTolerances(rtol=1e-12, max_it=5000)
        pc, first = self.keep(ksp.getPC()), matrix.getOwnershipRange()[0]
        pc.setType(PETSc.PC.Type.FIELDSPLIT)
        pc.setFieldSplitType(PETSc.PC.CompositeType.ADDITIVE)
        for name, start, size in (("u", first, velocity.size), ("p", first + velocity.size, pressure.size)):
            pc.setFieldSplitIS((name, self.keep(PETSc.IS().createStride(size, start, 1, comm=comm))))
        on_velocity, _ = map(self.keep, pc.getFieldSplitSubKSP())
        self._set_levels(self.keep(on_velocity.getPC()), [grid, *coarser])

        def set_up_splits() -> None:
            ksp.setUp()
            for split in pc.getFieldSplitSubKSP() if pc.getType() == PETSc.PC.Type.FIELDSPLIT else ():
                self.keep(split).setUp()

        set_up(ksp, self.name, _defaults([grid, *coarser][-1]), set_up_splits)
        self.tolerance = ksp.getTolerances()[0]

    def solve_scaled(self, load: np.ndarray, source: np.ndarray, tolerance: float | None) -> np.ndarray:
        np.concatenate([load, source], out=self.right.array)
        # MINRES has absolute thresholds, for a small right-hand side and for a large solution.
        scale = self.right.norm() * 1e4
        if scale == 0:
            return self.right.array_r.copy()
        self.right.scale(1 / scale)
        self.ksp.setTolerances(rtol=max(tolerance or 0, self.tolerance))
        solve_inner(self.ksp, self.right, self.solution, self.name)
        return scale * self.solution.array_r

    def view(self, viewer: PETSc.Viewer) -> None:
        show(viewer, self.name, self.ksp)

    def _set_levels(self, pc: PETSc.PC, grids: Sequence[Grid]) -> None:
        """Geometric multigrid with the Q2 transfers. A is assembled on each grid, in the finest grid's units."""
        pc.setType(PETSc.PC.Type.MG)
        pc.setMGLevels(len(grids))
        for level, (coarse, fine) in enumerate(pairwise(grids[::-1])):
            system = System(coarse, self.system.physics)
            system.velocity_unit = self.system.velocity_unit
            operator = self.keep(to_mat(coarse.comm, system.viscous(), system.inside.size))
            self.keep(pc.getMGSmoother(level)).setOperators(operator)
            rows = system.by_component(partial(interpolation_rows, coarse, fine))
            pc.setMGInterpolation(level + 1, self.keep(to_mat(fine.comm, rows, system.inside.size)))


def interpolation_rows(coarse: Grid, fine: Grid, free: list[sparse.spmatrix]) -> sparse.spmatrix:
    factors = [line.interpolation(2) @ mask for line, mask in zip(coarse.lines, free, strict=True)]
    return kronecker_rows(factors, fine.layouts[2], coarse.layouts[2])


def _defaults(coarsest: Grid) -> dict[str, object]:
    """Inner solvers that are fixed, symmetric and positive definite, as MINRES needs."""
    coarse = "gamg" if math.prod(coarsest.layouts[2].counts) > LARGEST_FACTORED else "redundant"
    return {
        "fieldsplit_u_ksp_type": "preonly",
        "fieldsplit_u_mg_levels_ksp_type": "richardson",
        "fieldsplit_u_mg_levels_ksp_max_it": 1,
        "fieldsplit_u_mg_levels_pc_type": "sor",
        "fieldsplit_u_mg_coarse_ksp_type": "preonly",
        "fieldsplit_u_mg_coarse_pc_type": coarse,
        "fieldsplit_p_ksp_type": "chebyshev",
        "fieldsplit_p_ksp_chebyshev_eigenvalues": f"{0.5**coarsest.dim},{1.5**coarsest.dim}",  # those of Q1's Jacobi
        "fieldsplit_p_ksp_max_it": 3 * coarsest.dim,
        "fieldsplit_p_ksp_norm_type": "none",
        "fieldsplit_p_ksp_convergence_test": "skip",
        "fieldsplit_p_pc_type": "jacobi",
    }
