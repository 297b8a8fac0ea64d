"""The reduced problem as PETSc objects, for a researcher's own KSP or TAO."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from petsc4py import PETSc

from pstokes.api import PREFIX
from pstokes.api.case import Case
from pstokes.api.contents import Contents
from pstokes.api.hosted import hosted
from pstokes.control.residual import state_residual
from pstokes.errors import InputError
from pstokes.fem.shell import set_shell_pc, shell_mat
from pstokes.multilevel.hierarchy import Hierarchy, Preconditioner
from pstokes.optimise.defaults import level_configurations
from pstokes.optimise.loop import ALLOWED_RESIDUAL
from pstokes.optimise.outcome import RTOL, Outcome, allowed_gradient
from pstokes.problem import Problem
from pstokes.problem.fields import nonlinear
from pstokes.results.result import Result
from pstokes.runtime.parallel import Owner


class ReducedSystem(Owner):
    """`hessian · control = rhs`, on the global vectors of the DMDA `dm`, which hold values at the Q2 nodes.

    `hessian` and `mass` are symmetric Mats from functions to dual vectors, and the PC `preconditioner` maps back.
    It is linear unless `flexible` is true. Every method is collective; end with `destroy`, or use `with`.
    """

    def __init__(self, problem: Problem, comm: Any = None, *, options: Any = None) -> None:
        with hosted(problem, comm, options, PREFIX) as (problem, settings, comm):
            problem = _quadratic(problem)
            case = self._case = self.keep(Case(problem, settings, comm, PREFIX))
            if nonlinear(case.problem):
                raise InputError("a ReducedSystem is one quadratic, so its -viscosity cannot use shear_rate")
            betas = case.problem.betas(case.box)
            if len(betas) != 1:
                raise InputError("a ReducedSystem needs one value of beta")
            objective, self._beta = case.discretise(nodal=True), betas[0]
            hessian, space = objective.hessian(self._beta), case.model.spaces()[0]
            self._configuration = level_configurations(objective, self._beta)[0]
            self.flexible = self._configuration.flexible
            self.dm = self.keep(space.grid.create_dm())
            self.rhs = self.keep(self.dm.createGlobalVec())
            self.rhs.array[:] = objective.right_hand_side(self._beta)
            self.hessian = self.keep(hessian.matrix())
            self.mass = self.keep(shell_mat(comm, space.size, space.size, lambda x, y: np.copyto(y, space.mass(x))))
            self.preconditioner = self.keep(PETSc.PC().create(comm))
            self.preconditioner.setOperators(self.hessian)
            set_shell_pc(self.preconditioner, Preconditioner(self.keep(Hierarchy(hessian, self._configuration))))

    def cost_and_gradient(self, tao: Any, control: PETSc.Vec, gradient: PETSc.Vec) -> float:
        """Return J and write its gradient, a dual vector, as `TAO.setObjectiveGradient` expects."""
        state = self._case.objective.evaluate(control.array_r, self._beta)
        gradient.array[:] = self._case.model.spaces()[0].mass(self._beta * state.control + state.adjoint_velocity)
        return state.diagnostics["cost"]

    def result(self, control: PETSc.Vec) -> Result:
        """The flow and the diagnostics of a control. It counts as converged if it would pass `solve`'s check."""
        state = self._case.objective.evaluate(control.array_r.copy(), self._beta)
        gradient = state.diagnostics["gradient_norm"]
        failure = None if gradient <= allowed_gradient(RTOL) else f"the gradient's norm is {gradient:.1e}"
        state.diagnostics["state_residual"] = residual = state_residual(self._case.objective, state, self._beta)
        failure = failure or (None if residual <= ALLOWED_RESIDUAL else f"the state's residual is {residual:.1e}")
        method = self._configuration.describe(self._case.box), self._configuration.levels
        history = [gradient * self._case.objective.first_gradient(self._beta)]
        return Contents(self._case, Outcome(self._beta, state, *method, history, [], failure)).result()


def _quadratic(problem: Problem) -> Problem:
    """The problem with its walls fixed by default, if J is then a quadratic in f alone."""
    names: tuple[str, ...] = (
        "time",
        "solid",
        "density",
        "lower",
        "upper",
        "max_force",
        "sparsity",
        "control_region",
        "outliers",
        "error_bars",
        "objective",
        "unknowns",
        "constraint",
    )
    refused = problem.given(*names)
    refused += ["walls control"] * ("control" in (problem.walls or ""))
    refused += ["beta_wall"] * (problem.beta_wall is not None)
    refused += [f"data_frames {problem.data_frames}"] * problem.framed
    if refused:
        raise InputError(
            f"a ReducedSystem is one quadratic in the force alone, so it cannot take -{', -'.join(refused)}"
        )
    return dataclasses.replace(problem, walls=problem.walls or "fixed")
