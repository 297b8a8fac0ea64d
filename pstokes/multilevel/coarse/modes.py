"""An approximate inverse in time for any misfit and walls, from steady coarse solvers.

With L = ρD + νA + σ, the matrix LL* is near (ρsₖ + νA + σ)² on the k-th mode in time, where D has the size sₖ. That is
the steady problem with ρsₖ more drag. The modes are cosines, so a fast transform finds them.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from pstokes.control.hessian import Hessian
from pstokes.control.model import Model
from pstokes.control.objective import Objective
from pstokes.multilevel.coarse import CoarseSolver, coarse_solver
from pstokes.multilevel.distance import levels_by_distance, separable
from pstokes.multilevel.factoring import LARGEST, factoring_time, usual_depth
from pstokes.stokes.view import show

SAME_DRAG = 2.0  # modes whose resistance is within this factor share a solver, and cost at most its square
SOLVERS = 10  # about how many there are


class Solver(CoarseSolver):
    """Constraints whose derivative differs between the stages are left out, which keeps the preconditioner positive."""

    exact, alone = False, "1 level, preconditioned by modes in time"
    tolerance = 1e-3

    def __init__(self, hessian: Hessian) -> None:
        super().__init__(hessian)
        problem, steady = self.model.problem, self.model.instant
        assert problem.schedule is not None
        self.schedule, least = problem.schedule, self.model.least_resistance
        drags = problem.density * self.schedule.mode_rates
        self.groups = np.round(np.log1p(drags / least) / math.log(SAME_DRAG)).astype(int).tolist()
        if (mass := self.controls.force_mass) and mass.staged:
            hessian = replace(hessian, controls=self.controls.with_force_mass(None))
        kind = coarse_solver("transform" if separable(problem, steady.box) else "sparse")
        self.solvers = {
            group: self.keep(kind(hessian.on(steady.with_drag(least * (SAME_DRAG**group - 1)), rank_one=False)))
            for group in sorted(set(self.groups))
        }

    @staticmethod
    def refusal(objective: Objective) -> str | None:
        return None if objective.model.problem.time else "a problem in time"

    @staticmethod
    def levels(objective: Objective, beta: float) -> list[int]:
        model = objective.model
        if separable(model.problem, model.box):
            return levels_by_distance(model, beta)
        return [count for count in range(usual_depth(model.instant) + 1, 0, -1) if Solver.fits(model, count - 1)]

    @staticmethod
    def fits(model: Model, level: int) -> bool:
        return separable(model.problem, model.box) or SOLVERS * factoring_time(model.instant, level) <= LARGEST

    def correction(self, load: np.ndarray) -> np.ndarray:
        forces, others = map(self.controls.space.by_stage, self.controls.split(load))
        modes = self.schedule.to_modes(np.hstack([forces, others]))
        for mode, group in zip(modes, self.groups, strict=True):
            mode[:] = self.solvers[group].correction(mode)
        forces, others = np.split(self.schedule.to_modes(modes), [forces.shape[1]], axis=1)
        return self.controls.join(forces.ravel(), others.ravel())

    def view(self, viewer: PETSc.Viewer) -> None:
        show(viewer, f"{len(self.groups)} modes in time, on {len(self.solvers)} steady solvers like this:")
        self.solvers[min(self.solvers)].view(viewer)
