"""Newton's steps for a constrained force with no convection.

The equation is g(x) = βx + T l(x) + g₀ = 0, where l(x) is the load of the constrained force. A step keeps
βx + Tλ + g₀ = 0 for some load λ. So it is a step on the dual problem, which is convex, and whose slope along the step
needs no Stokes solve.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc

from pstokes.control.objective import State
from pstokes.errors import NotConverged
from pstokes.multilevel.cycle import Iterate, Level, conjugate_gradients, precondition
from pstokes.multilevel.hierarchy import Hierarchy
from pstokes.optimise.formulation import Formulation, Step, Stop
from pstokes.optimise.line_search import SETTLED
from pstokes.optimise.loop import Method
from pstokes.optimise.outcome import Change, Guess
from pstokes.runtime.parallel import Owner
from pstokes.runtime.timing import phase

FORCING = 0.03  # the most that CG's error may be of its step: less costs iterations, and more costs steps
MOST_INNER = 200  # and ten times as many for a linear equation, whose CG gains nothing from a new start
SLOW = 60  # iterations, which cost about as much as the factors of a finer coarse grid on 64² cells
CHORD_GAIN = 30  # the least by which a chord step must lower the residual, or Newton's steps are cheaper


@dataclass
class Point:
    """A control's state, with its gradient g as a function and its load l(x), and how the last step went."""

    state: State
    gradient: np.ndarray
    load: np.ndarray
    residual: float
    dual_load: np.ndarray | None = None  # λ, if a step has led here
    relative_step: float = math.inf
    magnification: float = 1.0  # ‖g‖ over the residual that CG left, whose norm sees only where the force is free


class Dual(Formulation[Point]):
    """From a start that is near, the first preconditioner is tried alone, as a chord method."""

    def __init__(self, method: Method) -> None:
        super().__init__(method)
        self.constraints, self.scale = self.objective.constraints, self.objective.first_gradient(self.beta)
        self.linear, self.chord = not self.constraints or self.constraints.linear, False
        self.hierarchy: Hierarchy | None = None
        self._built_at: Point | None = None
        self._held = self.keep(Owner())

    def start(self, guess: Guess, near: bool) -> Point:
        self.chord = near
        return self._evaluate(guess.control)

    def state(self, point: Point, met: bool) -> State:
        return point.state

    def error(self, point: Point) -> float:
        """β‖error‖ ≤ ‖g‖. Where T is large that says little, and the last step is the better estimate."""
        return min(point.relative_step, point.residual * self.scale / (self.beta * self._force_size(point)) or math.inf)

    def step(self, point: Point, goal: float, stop: Stop) -> Step:
        return (self.chord and self._chord_step(point, goal)) or self._newton_step(point, goal * self.scale, stop)

    def sensitivity(self, point: Point, change: np.ndarray, tolerance: float, load: np.ndarray | None) -> Change:
        level, right = self._jacobian(point), self.task.gradient_change(change, load)
        goal = tolerance * self.controls.norm(right)

        def enough(at: Iterate) -> bool:
            if at.iteration > 5 * MOST_INNER:
                raise NotConverged(
                    f"the optimum's sensitivity to its samples was not found in {at.iteration} iterations"
                )
            # The residual is mostly of the modes that matter least, so it must be small against βv too.
            return at.norm <= min(goal, math.sqrt(tolerance) * self.beta * self._size(at))

        at = conjugate_gradients(level, right, enough)
        total = self.controls.split(at.solution_load)[0] + (0 if load is None else load)
        control = at.solution + precondition(level, at.residual, at.residual_load)
        return Change(control, *self.model.equations().state(total, self.controls.split(at.solution)[1]))

    def view(self, viewer: PETSc.Viewer) -> None:
        if self.hierarchy:
            self.hierarchy.view(viewer)

    def _evaluate(self, control: np.ndarray) -> Point:
        """All is solved afresh, so the residual is that of the final check."""
        force, others = self.controls.split(control)
        loaded = self.objective.load(force, self.beta)
        state, gradient = self.objective.evaluate_with_gradient(control, self.beta, loaded)
        load = self.controls.join(loaded[0], self.controls.other_mass(others))
        return Point(state, gradient, load, state.diagnostics["gradient_norm"])

    def _jacobian(self, point: Point, renew: bool = True) -> Level:
        """β + TN, with its preconditioner. The last one serves unless it is to be renewed."""
        if self.hierarchy is None or (renew and not self.linear and self._built_at is not point):
            self._held.destroy()
            with phase("set-up"):
                mass = (
                    None
                    if self.constraints is None
                    else self.constraints.mass(self.controls.split(point.state.control)[0], self.beta)
                )
                hessian = replace(self.objective.hessian(self.beta), controls=self.controls.with_force_mass(mass))
                self.hierarchy = self._held.keep(Hierarchy(hessian, self.method.configuration))
                self._built_at = point if self.objective.samples else None
        return self.hierarchy.finest

    def _chord_step(self, point: Point, goal: float) -> Step | None:
        level = self._jacobian(point, renew=False)
        for coarse in self.hierarchy.levels if self.hierarchy else ():
            coarse.tolerance = min(max(0.3 * goal / point.residual, 1e-5), 1e-3)
        change = precondition(level, point.gradient, level.hessian.controls.mass(point.gradient))
        found = self._evaluate(np.subtract(point.state.control, change, out=change))
        self.chord = found.residual <= point.residual / CHORD_GAIN
        return Step(lambda _: found, 1) if found.residual < point.residual else None

    def _newton_step(self, point: Point, goal: float, stop: Stop) -> Step:
        beta, controls, control = self.beta, self.controls, point.state.control
        linear, level = self.linear or point.relative_step <= SETTLED, self._jacobian(point)
        size = self._force_size(point)
        gain = max(self.scale / (beta * size), 1)  # what T makes of an error in the control
        maximum = SLOW if len(self.method.configurations) > 1 else MOST_INNER * (1 + 9 * self.linear)

        def enough(at: Iterate) -> bool:
            length = self._size(at)
            forced = max(min(FORCING, length / size or FORCING) * beta * length, 0.1 * goal / gain)
            wanted = min(0.1, 0.5 / point.magnification) * goal if linear else forced
            return at.norm <= wanted or at.iteration >= maximum or bool(stop(at.iteration))

        at = conjugate_gradients(level, point.gradient.copy(), enough)
        if at.iteration >= SLOW and self.method.give_way(f"a Newton step took {SLOW} iterations"):
            self.hierarchy = None
            return self._newton_step(point, goal, stop)
        # CG's norm is blind where constraints are active, so its residual e is added there. As e/β that keeps λ valid,
        # but then T magnifies e; so the last steps, which need no λ, apply the preconditioner instead.
        change = -at.solution - (precondition(level, at.residual, at.residual_load) if linear else at.residual / beta)
        target, before = None if linear else point.load - at.solution_load, point.dual_load
        left, relative_step, slope = at.norm, self._size(at) / size if size < math.inf else math.inf, None
        if self.constraints and target is not None and before is not None:
            force, others = controls.split(change)
            work = self.constraints.work_along(controls.split(control)[0], force, beta)
            first = controls.dot(point.load - before, change)
            rise = controls.dot(others, controls.other_mass(others)) - controls.dot(target - before, change)

            def slope(t: float) -> float:
                """(l(x + t·change) − λ(t))·change."""
                return first + t * rise + work(t)

        def advance(length: float) -> Point:
            moved = control + length * change
            others = controls.split(moved)[1]
            others[:] = controls.inverse_other_mass(controls.other_mass(others))  # rounding over β leaves a net flux
            found = self._evaluate(moved)
            found.dual_load = before + length * (target - before) if length < 1 and target is not None else target
            found.relative_step = relative_step
            found.magnification = max(found.residual * self.scale / (left or math.inf), 1) if linear else 1
            return found

        return Step(advance, at.iteration, slope)

    def _force_size(self, point: Point) -> float:
        return math.sqrt(max(self.controls.dot(self.controls.inverse_mass(point.load), point.load), 0)) or math.inf

    def _size(self, at: Iterate) -> float:
        return math.sqrt(max(self.controls.dot(at.solution, at.solution_load), 0))
