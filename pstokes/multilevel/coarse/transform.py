"""The exact inverse for targets that are fields, by the transform method applied to the whole optimality system.

With γ = γu + γp ν²/L², κ = √(γ/β), t² = γu/γ, and the adjoint in units of √(βγ), the system for a residual r is

    Λu + κw + Bᵀp + Tᵀμ = r/β,       Bu = 0,             Tu = 0,
    Λw − κt²u + Bᵀq + Tᵀη = 0,       Bw = κ(γp/γ)p,      Tw = 0,

and Cr = βκw. For u + iw/t and p + iq/t that is a Stokes problem with the imaginary drag −iκt.
"""

from __future__ import annotations

import math

import numpy as np
from petsc4py import PETSc

from pstokes.control.hessian import Hessian
from pstokes.control.objective import Objective
from pstokes.fem.spaces import convert_dual, convert_function
from pstokes.multilevel.coarse import CoarseSolver
from pstokes.multilevel.distance import separable
from pstokes.stokes.free_slip import FreeSlip
from pstokes.stokes.modal import ModalSolver
from pstokes.stokes.transform import modal


class Solver(CoarseSolver):
    def __init__(self, hessian: Hessian) -> None:
        super().__init__(hessian)
        problem, physics, side = self.model.problem, self.model.physics, min(self.model.box.sides)
        gamma = problem.gamma_u + problem.gamma_p * (physics.friction(side) / side) ** 2
        kappa = math.sqrt(gamma / self.controls.beta)
        t = max(math.sqrt(problem.gamma_u / gamma), 1e-30)  # so small a weight is lost in rounding
        self.modes, self.gain, feedback = modal(self.controls.space), kappa * t, kappa * problem.gamma_p / gamma / t
        operator = FreeSlip(self.modes, physics.viscosity, complex(physics.drag, -self.gain), feedback)
        self.solver = self.keep(ModalSolver(operator, physics, self.model.prefix + "base_", self.name, unit=t))

    @staticmethod
    def refusal(objective: Objective) -> str | None:
        problem = objective.model.problem
        if problem.time or not separable(problem, objective.model.box):
            return "a steady, uniform fluid in a closed box, targets that are fields, and an unconstrained force alone"
        return None

    def correction(self, load: np.ndarray) -> np.ndarray:
        space = self.controls.space
        velocity = self.solver.solve(convert_dual(load, space, self.modes), None, self.hessian.tolerance)[0]
        return convert_function(self.gain * velocity.imag, self.modes, space)

    def view(self, viewer: PETSc.Viewer) -> None:
        self.solver.view(viewer)
