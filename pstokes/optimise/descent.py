"""Nonlinear CG for a force with no constraints, under the Stokes problem's preconditioner K̂.

Its unknown is the Stokes force h. The flow is affine in that, so J is a quartic along any line, and every iterate
is a Navier–Stokes flow with a lower J.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc

from pstokes.control.conditions import Conditions
from pstokes.control.equations import Flow
from pstokes.control.reynolds import greatest_speed
from pstokes.multilevel.configuration import Configuration
from pstokes.optimise.line_search import first_root
from pstokes.optimise.linear import LinearSolver
from pstokes.optimise.loop import GaveUp, Iterates, Method, Optimiser
from pstokes.optimise.outcome import Change, Guess, Quiet
from pstokes.optimise.progress import Iterate, Progress, Task
from pstokes.runtime.timing import phase

WEAK = 150  # the weakness of a control above which CG took over a hundred steps, on driven cavities
TRIAL, PATIENCE = 4, 120  # the steps before Newton's method takes over: for a weak control, and for any


@dataclass
class Position:
    """h, with the control and the flow that follow from it, which steps update in place. `nodal` is u's array."""

    stokes_force: np.ndarray
    control: np.ndarray
    u: np.ndarray
    p: np.ndarray
    nodal: np.ndarray


class Descent(Method):
    """Its residual is √(g·K̂g). Unless it is `patient`, it gives way as soon as it seems slow."""

    title = "nonlinear CG, "

    def __init__(
        self, task: Task, configurations: Sequence[Configuration], patient: bool, create: Callable[[Task], Optimiser]
    ) -> None:
        super().__init__(task, configurations)
        self.system, self.patient, self.create = Conditions(task.objective, task.beta, task.convection), patient, create
        self.linear: LinearSolver | None = None
        self.newton: Optimiser | None = None  # at the optimum, for its sensitivities

    def iterates(self, start: Guess | None, progress: Progress) -> Iterates:
        system, controls, task = self.system, self.controls, self.task
        yield Iterate(lambda: start or Guess(np.zeros(controls.size), self.beta))
        linear = self._preconditioner()
        task.watcher.planned()
        at = self._position(start or Guess(linear.precondition(self.objective.right_hand_side(self.beta)), self.beta))
        scale = math.hypot(system.size(Flow(at.u, at.p)), math.sqrt(self.beta) * controls.norm(at.control))
        steps = task.max_it if self.patient else TRIAL if self._weakness(at.nodal) > WEAK else PATIENCE
        goal, last = task.tolerance(scale) * scale, None
        for step in range(steps + 1):
            gradient, self.found = self._gradient(at), Guess(at.control, self.beta, at.u)
            while (energy := controls.dot(uphill := linear.precondition(gradient), gradient)) < 0:
                if not self.give_way("the preconditioner is indefinite"):
                    break
                linear, last = self._preconditioner(), None
            direction, residual = uphill * -math.copysign(1, energy), math.sqrt(abs(energy))
            if residual <= goal:
                point = system.evaluate(at.stokes_force.copy(), at.control.copy())
                yield Iterate(point.state, residual, point.state.diagnostics["cost"], task.tolerance(scale), sound=True)
                goal = residual * max(task.rtol / point.residual, 1e-4)
            else:  # a few steps are a worse start for Newton's method than its own
                yield Iterate(
                    lambda: Guess(at.control.copy(), self.beta, at.u), residual, self._cost(at), sound=step > TRIAL
                )
            if last is not None and last[2] > 0:  # Polak and Ribière's direction, if it leads downhill
                bent = direction + last[0] * (max(0, residual**2 + controls.dot(direction, last[1])) / last[2] ** 2)
                direction = bent if controls.dot(bent, gradient) < 0 else direction
            if step == steps or (last is not None and residual == last[2]):
                break
            self._move(at, direction, gradient)
            last = direction, gradient, residual
        task.memory.weak = min(task.memory.weak, self.beta)
        raise GaveUp("no Navier–Stokes optimum was found" if self.patient else "nonlinear CG is slow")

    def sensitivity(self, change: np.ndarray, tolerance: float, load: np.ndarray | None) -> Change:
        if self.newton is None:
            objective = self.objective.with_problem(replace(self.model.problem, optimiser="newton"))
            self.newton = self.keep(
                self.create(replace(self.task, objective=objective, watcher=Quiet(self.task.watcher)))
            )
            self.newton.minimise(self.found)
        return self.newton.sensitivity(change, tolerance, load)

    def view(self, viewer: PETSc.Viewer) -> None:
        if self.linear:
            self.linear.pc.view(viewer)

    def advice(self) -> str:
        return "; try more -cells, a smaller -beta, or -restart from the result of a lower -density"

    def _preconditioner(self) -> LinearSolver:
        with phase("set-up"):
            self.linear = self.keep(
                LinearSolver(replace(self.task, objective=self.objective.without_convection), self.configuration)
            )
        return self.linear

    def _cost(self, at: Position) -> float:
        force, others = self.controls.split(at.control)
        return self.objective.diagnostics(
            self.objective.load(force, self.beta)[1], others, Flow(at.u, at.p), self.beta
        )["cost"]

    def _weakness(self, velocity: np.ndarray) -> float:
        """How much more convection can weigh in the Hessian than all else, for a flow's nodal array.

        It is the largest βρ²U²k²/(γ + βν²k⁴) over the wave numbers k. Samples leave γ = 0 between and around them.
        """
        problem, side, viscosity = self.model.problem, min(self.model.box.sides), self.model.physics.viscosity
        convection = (problem.density * greatest_speed(self.objective, velocity) * side / viscosity) ** 2
        gamma = problem.tracking + problem.gamma_p * (viscosity / side) ** 2 * (1 + convection)
        wave = 0 if self.objective.samples else math.sqrt(gamma / self.beta) * side**2 / viscosity
        drag = self.model.physics.drag + (problem.density / problem.time if problem.time else 0)
        return convection / max(2 * wave, 40 + drag * side**2 / viscosity)

    def _position(self, guess: Guess) -> Position:
        """That of the guess's flow; or with none, of the Stokes flow of its control."""
        system, space, control = self.system, self.system.space, np.array(guess.control)
        force, wall = self.controls.split(control)
        stokes_force = force - (
            0 if guess.velocity is None else system.inertial_force(space.synthesise(guess.velocity))
        )
        u, p = self.objective.flow_of(space.mass(stokes_force), wall)
        nodal = np.array(space.synthesise(u))
        force[:] = stokes_force + system.inertial_force(nodal)
        return Position(stokes_force, control, u, p, nodal)

    def _gradient(self, at: Position) -> np.ndarray:
        """J's, with respect to h and b, as a dual vector."""
        system, controls = self.system, self.controls
        load, source = self.objective.misfit_gradient(Flow(at.u, at.p))
        force = system.space.synthesise(controls.split(at.control)[0])
        load = load + self.beta * system.density * system.convection.transposed(at.nodal, force)
        return controls.mass(self.beta * at.control + system.hessian.adjoint(load, source))

    def _move(self, at: Position, direction: np.ndarray, gradient: np.ndarray) -> None:
        """To the first minimum along a direction. The force gains t·change + t²·square."""
        system, controls, space, beta = self.system, self.controls, self.system.space, self.beta
        force, wall = controls.split(direction)
        u, p = system.equations.state(space.mass(force), wall)
        nodal = space.synthesise(u)
        linear, square = (system.density * space.inverse_mass(x) for x in system.convection.along(nodal, at.nodal))
        change, load = controls.join(force + linear, wall), space.mass(square)
        curvature = system.size(Flow(u, p)) ** 2 + beta * controls.norm(change) ** 2
        curvature += 2 * beta * space.dot(controls.split(at.control)[0], load)
        bends = 3 * beta * space.dot(controls.split(change)[0], load), 2 * beta * space.dot(square, load)
        length = first_root([controls.dot(direction, gradient), curvature, *bends])
        controls.split(change)[0][:] += length * square
        for field, step in zip(vars(at).values(), (force, change, u, p, nodal), strict=True):
            field += length * step
