"""Linear solves with the reduced Hessian: a KSP that outlives its right-hand sides."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from pstokes.control.objective import State
from pstokes.errors import NotConverged
from pstokes.fem.shell import on_arrays, set_shell_pc, wrap
from pstokes.multilevel.configuration import Configuration
from pstokes.multilevel.distance import uniform
from pstokes.multilevel.hierarchy import Hierarchy, Preconditioner
from pstokes.optimise.progress import Task
from pstokes.runtime import petsc_options, solvers
from pstokes.runtime.parallel import Owner

NATURAL_NORM_METHODS = ("cg", "fcg", "cr", "pipecg", "pipefcg", "groppcg")
INEXACT = 1e-4  # the relative error that an inexact product may have
# In time a vector is large, and flexible CG would allocate twenty.
SHORT_MEMORY = {"ksp_fcg_mmax": 1, "ksp_fcg_nprealloc": 1, "ksp_fcg_truncation_type": "standard"}
NAME = "the outer solver"
Reason = PETSc.KSP.ConvergedReason
# Is told each iteration's number and residual, and answers whether the solve must stop there.
Follower = Callable[[int, float], bool]


class LinearSolver(Owner):
    """Ĥx = r, under a configuration's preconditioner. Every method is collective."""

    def __init__(self, task: Task, configuration: Configuration) -> None:
        model = task.objective.model
        self.task, self.objective, self.configuration, self.comm = task, task.objective, configuration, model.comm
        self.controls = model.controls(task.beta)
        self.ksp = ksp = self.keep(PETSc.KSP().create(model.comm))
        ksp.setOptionsPrefix(model.prefix)
        ksp.setType(PETSc.KSP.Type.FCG if configuration.flexible else PETSc.KSP.Type.CG)
        ksp.setConvergenceTest(self._test)
        self.pc = self.keep(ksp.getPC())
        self.context: Any = None  # of the shell PC, which keeps the last residual that it was given
        self.multilevel: Preconditioner | None = None
        names = ("ksp_type", "ksp_norm_type", "base_ksp_rtol", "stokes_walls_ksp_rtol")
        named = any(petsc_options.given(model.prefix + name) for name in names)
        self.loose = model.problem.stokes_solver == "transform" and not named  # whether solves may be inexact
        self.gain = 0.0  # about Ĥ's condition number, if its products are inexact
        self.scale = 0.0  # the last right-hand side's norm
        self.matrix = self.keep(self._operators())
        ksp.setOperators(self.matrix)
        # Methods such as GMRES have no natural norm, and keep their own default.
        if PETSc.Options(model.prefix).getString("ksp_type", "cg") in NATURAL_NORM_METHODS:
            ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        solvers.set_up(ksp, NAME, SHORT_MEMORY if model.problem.time else {})
        ksp.setTolerances(rtol=task.rtol, atol=task.atol, max_it=task.max_it)

    def optimum(self, control: np.ndarray, tolerance: float, warm: bool, follower: Follower) -> bool:
        """`solve`, for the objective's own targets."""
        return self.solve(self.objective.right_hand_side(self.task.beta), control, tolerance, warm, follower)

    def cost(self) -> float:
        """J during `optimum`, which is J(0) − x·(b + r)/2 for the KSP's solution x and residual r."""
        solution, right, residual = self._vectors()
        return self.first_cost - self.objective.model.interval / 2 * (
            self.controls.dot(solution, right) + self.controls.dot(solution, residual)
        )

    def sensitivity(self, change: np.ndarray, tolerance: float, load: np.ndarray | None) -> np.ndarray:
        """The control's part of `Optimiser.sensitivity`."""
        return self.solution(self.controls.mass(self.task.gradient_change(change, load)), tolerance)

    def residual(self, velocities: np.ndarray | None, tolerance: float) -> tuple[np.ndarray, float] | None:
        """As `Method.residual`."""
        return None

    def solve(
        self, right: np.ndarray, solution: np.ndarray, tolerance: float, warm: bool, follower: Follower | None = None
    ) -> bool:
        """Update `solution`, which is a guess if `warm`, and tell whether it has converged."""
        warm = warm and self.ksp.getType() != PETSc.KSP.Type.PREONLY
        self._tolerance, self._follower, self.scale = tolerance, follower, self.norm(right) if warm else 0.0
        self.ksp.setInitialGuessNonzero(warm)
        self._arrays = solution, right
        with Owner() as owner:
            solvers.solve(self.ksp, owner.keep(wrap(self.comm, right)), owner.keep(wrap(self.comm, solution)), NAME)
        self._relax(None)
        del self._arrays
        return self.ksp.getConvergedReason() > 0

    def solution(self, right: np.ndarray, tolerance: float) -> np.ndarray:
        """A new array, solved for from zero. Raises `NotConverged`."""
        solution = np.zeros_like(right)
        if not self.solve(right, solution, tolerance, warm=False):
            raise NotConverged(f"the optimum's sensitivity to its samples was not found: {solvers.reason(self.ksp)}")
        return solution

    def control(self) -> np.ndarray:
        """A copy of the control so far, during a solve."""
        solution = self._vectors()[0]
        return solution[len(solution) - self.controls.size :].copy()

    @cached_property
    def first_cost(self) -> float:
        return self.objective.first_cost(self.task.beta)

    def precondition(self, dual: np.ndarray) -> np.ndarray:
        """K̂r, or N⁻¹r for plain CG."""
        return on_arrays(self.comm, self.pc.apply, dual, np.empty_like(dual))

    def error_energy(self, state: State, gradient: np.ndarray) -> float:
        """An estimate of e·Ĥe, for the error e of a state's control."""
        dual = self.controls.mass(gradient)
        return abs(self.controls.dot(self.precondition(dual), dual))

    def norm(self, dual: np.ndarray) -> float:
        """A residual's size, as the KSP measures it."""
        kind, norms = self.ksp.getNormType(), PETSc.KSP.NormType
        left = self.precondition(dual) if kind in (norms.NATURAL, norms.PRECONDITIONED) else dual
        return math.sqrt(abs(self.controls.dot(left, dual if kind == norms.NATURAL else left)))

    @property
    def indefinite(self) -> bool:
        """Whether the preconditioner has proved so, under a method that needs it positive."""
        return bool(self.multilevel and self.multilevel.indefinite) and self.ksp.getType() in NATURAL_NORM_METHODS

    def _operators(self) -> PETSc.Mat:
        """Set the preconditioner, and return the matrix."""
        model, problem, beta = self.objective.model, self.objective.model.problem, self.task.beta
        self.hessian = self.objective.hessian(beta)
        if self.loose and self.configuration.levels > 1 and uniform(problem, model.box) and not problem.time:
            self.gain = 1 + problem.largest_response(model.box) / beta
        hierarchy = self.keep(Hierarchy(self.hessian, self.configuration, INEXACT / self.gain if self.gain else None))
        self.context = self.multilevel = Preconditioner(hierarchy)
        set_shell_pc(self.pc, self.context)
        return self.hessian.matrix()

    def _vectors(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The solution, the right-hand side and the residual, during a solve. CG has all three at hand."""
        solution, right = self._arrays
        natural = self.ksp.getNormType() == PETSc.KSP.NormType.NATURAL
        if self.ksp.getType() in ("cg", "fcg") and natural and self.pc.getType() == PETSc.PC.Type.PYTHON:
            return solution, right, self.context.residual
        solution, product = np.empty_like(right), np.empty_like(right)
        with Owner() as owner:
            self.ksp.buildSolution(owner.keep(wrap(self.comm, solution)))
        return solution, right, right - on_arrays(self.comm, self.matrix.mult, solution, product)

    def _relax(self, share: float | None) -> None:
        """Loosen the Stokes solves, for a residual that has to fall to this share of itself. None is after a solve."""
        if self.gain and self.multilevel:
            self.multilevel.goal = self._tolerance * self.scale if share else 0
            self.hessian.tolerance = share and min(0.03 * share, INEXACT) / self.gain**0.5

    def _test(self, ksp: PETSc.KSP, iteration: int, residual: float) -> int:
        self.scale = self.scale or residual
        stop = self._follower is not None and self._follower(iteration, residual)
        if not math.isfinite(residual):
            return Reason.DIVERGED_NANORINF
        if residual:
            self._relax(self._tolerance * self.scale / residual)
        if residual <= max(self._tolerance * self.scale, self.task.atol):
            return Reason.CONVERGED_ATOL if residual <= self.task.atol else Reason.CONVERGED_RTOL
        return Reason.DIVERGED_MAX_IT if stop or iteration >= self.task.max_it else Reason.ITERATING
