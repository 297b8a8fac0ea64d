"""Solves in the samples' own space, for problems with no convection.

Under constraints, y + G·prox(R⁻¹Gᵀy) = d is the gradient of a convex function of y. Its Jacobian is I + K for a force
that acts only where no constraint is active, and the free force's preconditioner serves that for all Newton steps.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from pstokes.control.objective import State
from pstokes.errors import NotConverged
from pstokes.fem.shell import set_shell_pc, shell_mat
from pstokes.multilevel.configuration import Configuration
from pstokes.multilevel.sampled.system import SampleSystem
from pstokes.optimise.formulation import Formulation, Step, Stop
from pstokes.optimise.line_search import SETTLED
from pstokes.optimise.linear import Follower, LinearSolver
from pstokes.optimise.loop import GaveUp, Method
from pstokes.optimise.outcome import RTOL, Change, Guess
from pstokes.optimise.progress import Task
from pstokes.runtime.timing import phase

LOOSEST = 1e-7  # error of a Stokes solve, which the root of K's largest eigenvalue magnifies
MOST_INNER = 400
FORCING = 0.1  # the most that CG may leave of a Newton step's residual: less costs iterations, and more costs steps


class SampleSolver(LinearSolver):
    """CG on a `SampleSystem`, whose vectors are y followed by the control."""

    def __init__(self, task: Task, configuration: Configuration, inexact: bool) -> None:
        try:
            self.system = SampleSystem(task.objective, task.beta, task.memory.samples, task.memory.extent, inexact)
        except NotConverged as error:  # its dense matrix is singular, which another coarse solver's need not be
            raise GaveUp(str(error)) from None
        self.found: np.ndarray | None = None  # the optimum so far, from which a refinement goes on
        super().__init__(task, configuration)

    def optimum(self, control: np.ndarray, tolerance: float, warm: bool, follower: Follower) -> bool:
        right = self.system.right()
        if self.found is None:  # a control has the y of its misfit, but that is the better start only near the optimum
            self.found, residual = self.system.near(control) if warm else (np.zeros_like(right), right)
            warm = warm and self.norm(residual) < self.norm(right)
        converged = self.solve(right, self.found, tolerance, warm, follower)
        control[:] = self.system.split(self.found)[1]
        return converged

    def cost(self) -> float:
        """The control's flow at the samples is d − y − r, and its own cost is half the product of that with y."""
        y, data, left = (x[: self.system.count] for x in self._vectors())
        dot = self.controls.dot
        return self.first_cost + (dot(y + left, y + left) + dot(y, data - y - left) - dot(data, data)) / 2

    def sensitivity(self, change: np.ndarray, tolerance: float, load: np.ndarray | None) -> np.ndarray:
        change = change if load is None else change - self.system.observe(load)
        return self._fit(change, tolerance, PETSc.KSP.NormType.UNPRECONDITIONED)[1]  # that norm bounds its error

    def residual(self, velocities: np.ndarray | None, tolerance: float) -> tuple[np.ndarray, float]:
        """That is y, which converges long before the control's flow does."""
        direct = self.system.direct(velocities)
        norm = PETSc.KSP.NormType.NATURAL
        left, control = self._fit(velocities, tolerance, norm) if direct is None else self.system.split(direct)
        return left, self.objective.load(self.controls.split(control)[0], self.task.beta)[1]["control_norm"]

    def _fit(self, velocities: np.ndarray | None, tolerance: float, norm: int) -> tuple[np.ndarray, np.ndarray]:
        """What the fit of some velocities, or of the samples', leaves of them, and its control."""
        usual = self.ksp.getNormType()
        self.ksp.setNormType(norm)
        try:
            return self.system.split(self.solution(self.system.right(velocities), tolerance))
        finally:
            self.ksp.setNormType(usual)

    def error_energy(self, state: State, gradient: np.ndarray) -> float:
        assert self.found is not None
        residual = self.system.fresh_residual(self.found, state.velocity)
        return self.controls.dot(residual, residual)

    def _relax(self, share: float | None) -> None:
        if self.loose:
            self.system.accuracy = share and min(1e-3 * share, LOOSEST)

    def _operators(self) -> PETSc.Mat:
        self.context = self.system
        set_shell_pc(self.pc, self.system)
        return shell_mat(self.comm, self.system.size, self.system.size, self.system.multiply)


class Point(NamedTuple):
    """`vector` is None for a guess, which has no y. `forcing` is the share to which the next step is solved."""

    state: State
    vector: np.ndarray | None
    residual: float
    forcing: float


class InSamples(Formulation[Point]):
    def __init__(self, method: Method) -> None:
        super().__init__(method)
        with phase("set-up"):
            self.solver = self.keep(SampleSolver(self.task, method.configuration, self.task.rtol > 100 * RTOL))
        self.system = self.solver.system

    def start(self, guess: Guess, near: bool) -> Point:
        """From rest the first step is a free force's, since with sparsity none acts there."""
        state, guessed = self.objective.evaluate(guess.control, self.beta), self.controls.norm(guess.control) > 0
        norm = state.diagnostics["gradient_norm"]
        self.system.linearise(guess.control if guessed else None)
        return (
            Point(state, None, norm, min(FORCING, math.sqrt(norm)))
            if guessed
            else Point(state, np.zeros(self.system.size), norm, FORCING)
        )

    def state(self, point: Point, met: bool) -> State:
        return point.state

    def step(self, point: Point, goal: float, stop: Stop) -> Step:
        solver, system, guessed, control = self.solver, self.system, point.vector is None, point.state.control
        vector = np.zeros(system.size) if point.vector is None else point.vector
        residual, change = system.fresh_residual(vector, point.state.velocity), np.zeros(system.size)
        if guessed:  # its step is taken from zero
            residual += system.right(system.velocities(control))

        def enough(iteration: int, left: float) -> bool:
            return left <= point.forcing * solver.scale or iteration >= MOST_INNER or bool(stop(iteration))

        solver.solve(
            residual, change, min(0.1 * goal / (1 if guessed else point.residual), point.forcing), False, enough
        )
        moved = self.controls.norm(system.split(change)[1]) / (self.controls.norm(control) or 1e-300)

        def advance(length: float) -> Point:
            found = vector + length * change
            state = self.objective.evaluate(system.split(found)[1], self.beta)
            system.linearise(state.control)
            return Point(state, found, state.diagnostics["gradient_norm"], min(FORCING, math.sqrt(moved)))

        searched = moved > SETTLED and not guessed and self.objective.constraints
        return Step(
            advance, solver.ksp.getIterationNumber(), system.slope(vector, change, residual) if searched else None
        )

    def sensitivity(self, point: Point, change: np.ndarray, tolerance: float, load: np.ndarray | None) -> Change:
        control = self.solver.sensitivity(change, tolerance, load)
        force, others = self.controls.split(control)
        total = self.system.controls.force_load(force) + (0 if load is None else load)
        return Change(control, *self.model.equations().state(total, others, 1e-3 * tolerance))

    def residual(self, velocities: np.ndarray, tolerance: float) -> tuple[np.ndarray, float] | None:
        return self.solver.residual(velocities, tolerance)
