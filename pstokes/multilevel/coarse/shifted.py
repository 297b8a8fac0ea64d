"""An approximate inverse from two solves with more drag, if the velocity alone is tracked: steady or in time.

On divergence-free flows Ĥ = β(1 + κ²(LL*)⁻¹), with L = ρD + νA + σ and κ² = γu/β. Since L + L* ≥ 0, the matrix
κ² + L*L is within a factor of two of (κ + L)*(κ + L). So with S = (κ + L)⁻¹ and F = I − κS, the spectrum of FF*Ĥ/β lies
in [½, 1] for any grid, step and β. In a solid F leaves the force alone, as Ĥ does.
"""

from __future__ import annotations

import math

import numpy as np
from petsc4py import PETSc

from pstokes.control.hessian import Hessian
from pstokes.control.objective import Objective
from pstokes.control.terms import Tracking
from pstokes.multilevel.coarse import CoarseSolver
from pstokes.stokes.view import show
from pstokes.unsteady.objective import FinalTracking, final_velocity


class Solver(CoarseSolver):
    exact, alone = False, "1 level, preconditioned by solves with more drag"

    def __init__(self, hessian: Hessian) -> None:
        super().__init__(hessian)
        model, problem, beta = self.model, self.model.problem, self.controls.beta
        self.kappa, self.space = math.sqrt(problem.gamma_u / beta), self.controls.space
        self.equations, self.accuracy = model.with_drag(self.kappa).equations(), loose_tolerance(hessian)
        self.norm = next((term.norm for term in hessian.terms if type(term) is Tracking and model.solid()), None)
        self.final = next((term for term in hessian.terms if isinstance(term, FinalTracking)), None)
        if not (self.final or self.norm or self.controls.force_mass):
            self.iterations = 3  # each gains a factor of 5.8, and the error is then about the two-grid operator's own

    @staticmethod
    def refusal(objective: Objective) -> str | None:
        problem = objective.model.problem
        if problem.given("gamma_p", "weight_u", "data", "objective") or objective.model.physics.controlled:
            return "the force alone as the control, and a velocity field with no weight as the target"
        return None

    def correction(self, load: np.ndarray) -> np.ndarray:
        """M⁻¹ − FF*M⁻¹, summed so that nothing cancels."""
        correction = self.kappa * self._in_fluid(self.equations.adjoint(load, None, self.accuracy).velocity)
        if self.final:
            correction += self._final_part(self.final, self.space.inverse_mass(load) - correction)
        correction += self.kappa * self._flow(self._in_fluid(self.space.inverse_mass(load) - correction))
        return correction

    def view(self, viewer: PETSc.Viewer) -> None:
        show(viewer, f"two solves with {self.kappa:.4g} more drag")

    def _in_fluid(self, function: np.ndarray) -> np.ndarray:
        return self.space.inverse_mass(self.norm.apply(function)) if self.norm else function

    def _flow(self, force: np.ndarray) -> np.ndarray:
        return self.equations.state(self.space.mass(force), np.zeros(0), self.accuracy).velocity

    def _final_part(self, term: FinalTracking, control: np.ndarray) -> np.ndarray:
        """Woodbury's term for u(T), between the two factors: Yᵀ(βΔt/G + YYᵀ)⁻¹Y, where Y is the end of S's sweep.

        YYᵀ solves Lyapunov's equation, so it is at most Δt/(2ρ(κ + νA + σ)), and the inverse is one steady solve.
        """
        problem, beta, mass = self.model.problem, self.controls.beta, self.space.steady.mass
        drag, end = (
            problem.gamma_final / (2 * problem.density * beta),
            final_velocity(term.schedule, self._flow(control)),
        )
        end -= drag * self.model.instant.with_drag(self.kappa + drag).stokes().solve(mass(end))[0]
        return self.equations.adjoint(term.spread(term.gamma / beta * mass(end)), None, self.accuracy).velocity


def loose_tolerance(hessian: Hessian) -> float:
    """Of the Stokes solves within a preconditioner, whose errors Ĥ's condition number magnifies."""
    beta = hessian.controls.beta
    return 1e-4 * beta / (beta + hessian.model.problem.largest_response(hessian.model.box))
