"""No coarse inverse: plain CG on the coarsest grid, which suits any problem and any size."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from pstokes.control.objective import Objective
from pstokes.multilevel.coarse import CoarseSolver
from pstokes.multilevel.factoring import can_factor
from pstokes.stokes.view import show


class Solver(CoarseSolver):
    exact, alone = False, "plain CG"
    tolerance, iterations = 1e-8, 10_000

    @staticmethod
    def levels(objective: Objective, beta: float) -> list[int]:
        """Coarser grids are worth having only if even the coarsest cannot be factored."""
        count = len(objective.model.grids)
        return [1] if count == 1 or can_factor(objective.model, count - 1) else [count, 1]

    def correction(self, load: np.ndarray) -> np.ndarray:
        return np.zeros_like(load)

    def view(self, viewer: PETSc.Viewer) -> None:
        show(viewer, "preconditioned by the mass matrix")
