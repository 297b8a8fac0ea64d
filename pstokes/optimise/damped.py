"""Newton's steps with convection, damped so that they go downhill, and semismooth under constraints.

Convection is quadratic, so a step δ leaves a known residual c(δ, δ), which a second solve turns into a correction e.
The iterate moves along the parabola tδ + t²e, no further than where te's flow is the share `BEND` of δ's. J gains the
term μ/2 ‖u − the iterate's u‖², as in Levenberg and Marquardt's method. μ rises when a step is cut short or the coarse
factors find J not convex, and falls otherwise. So the steps pass saddles, and end as Newton's own.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from petsc4py import PETSc

from pstokes.control.conditions import Conditions, Point
from pstokes.control.equations import Flow
from pstokes.control.objective import State
from pstokes.errors import NotConverged
from pstokes.multilevel.inertial import Inverse, Jacobian
from pstokes.optimise.formulation import Formulation, Step, Stop
from pstokes.optimise.gmres import StepSolver
from pstokes.optimise.loop import Method
from pstokes.optimise.outcome import Change, Guess

# These were tuned for the fewest factorisations, on random mixes with cheap walls and Reynolds numbers up to 500.
BEND = 0.4  # more lets the iterates stray, and less takes more steps
BOLD = 25  # steps, after which that share shrinks: nothing else would break a cycle
NEAR = 0.3  # the relative step below which Gauss and Newton's Jacobian, which is always convex, gives way to the true
RISE, FALL, WARY_FALL = 3, 0.1, 0.4  # of μ in a step, at most; the last for three steps after J was not convex
STILL = 0.05  # the relative step below which the coarse factors can serve again
FIRST_DAMPING = 3e-4  # μ over γu with samples, which spares a PIV frame a wild first step
FORCING = 0.02  # the most that GMRES's error may be of its step
GOOD = 8  # iterations for each digit, up to which the preconditioner alone gives e
STIFFER = 1e-3  # of GMRES's error with a viscosity of the shear rate, whose contrast magnifies it in the residuals
STUCK = 0.01  # five steps in a row that are cut to this share show a singular Jacobian


class Damped(Formulation[Point]):
    def __init__(self, method: Method) -> None:
        super().__init__(method)
        self.system = Conditions(self.objective, self.beta, self.task.convection)
        self.solver, self.space = self.keep(StepSolver(method)), self.system.space
        self.jacobian: Jacobian | None = None
        self.linear = self.keep(self.system.shear.follower()) if self.system.shear else None

    def start(self, guess: Guess, near: bool) -> Point:
        point = self.system.near(guess.control, guess.velocity)
        # With samples only the walls' cost restrains the margin's flow, which a start that is near has already found.
        wild = self.objective.samples is not None and point.residual > STILL and not near
        self.damping = self.stiffness = FIRST_DAMPING * self.model.problem.gamma_u * wild
        self.size, self.wary, self.curved, self.lengths = math.inf, 0, near, [1.0]
        self.last: np.ndarray | None = None  # the change of the flow in the last step
        return point

    def state(self, point: Point, met: bool) -> State:
        return point.state

    def step(self, point: Point, goal: float, stop: Stop) -> Step | None:
        if max(self.lengths[-5:]) <= STUCK:
            return None
        solver, space, before = self.solver, self.space, self.solver.iterations
        if self.linear:
            self.linear.move(point.strains)
        jacobian = self._prepare(
            point, self.curved, self.damping, self.size <= STILL and self.damping <= FALL * self.stiffness
        )
        for _ in range(8):  # rounding can make the factors seem indefinite, whatever μ
            if self._convex():
                break
            self.curved, self.damping, self.wary = (
                self.size < math.inf,
                max(RISE * self.damping, FALL * self.stiffness),
                3,
            )
            jacobian = self._prepare(point, self.curved, self.damping, False)
        residual, weights = (
            jacobian.right_side(point.defect, point.gradient / self.beta),
            partial(jacobian.weights, own=True),
        )
        least = (STIFFER if self.linear else 1) * 0.05 * goal / point.residual
        change = solver.solve(
            jacobian.multiply, residual, weights, lambda size: min(FORCING, max(size**1.5, least)), stop
        )
        stokes_force, flow = jacobian.flow(change)
        right = jacobian.second_order(change, flow.velocity)
        if solver.inverse and solver.rates[-1] <= GOOD:
            correction = solver.inverse.apply(right)
        else:
            correction = solver.attempt(jacobian.multiply, right, weights, lambda _: 0.2, stop)[0]
            solver.rates.pop()
        more_force, more = jacobian.flow(correction)
        speed = space.norm(flow.velocity)
        self.size, self.stiffness = (
            speed / (space.norm(point.state.velocity) or speed or 1),
            jacobian.stiffness(change, flow),
        )
        bend = space.norm(more.velocity) / (BEND * min(BOLD / len(self.lengths), 1) * speed or 1)

        share = 0.5 if self.linear and self._turns_back(flow.velocity) else 1.0

        def advance(length: float) -> Point:
            self._adapt(excess := length * bend)
            length *= share / max(excess, 1)
            control = point.state.control - length * (change + length * correction)[space.size :]
            return self.system.evaluate(point.stokes_force - length * (stokes_force + length * more_force), control)

        return Step(advance, solver.iterations - before, self._dual_slope(jacobian, change, flow))

    def sensitivity(self, point: Point, change: np.ndarray, tolerance: float, load: np.ndarray | None) -> Change:
        known, space = self.jacobian, self.space
        if self.linear and not (known and known.point is point):
            self.linear.move(point.strains, exact=True)
        jacobian = known if known and known.point is point else self._prepare(point, True, 0, reuse=True)
        force = np.zeros(space.size) if load is None else space.inverse_mass(load)
        right = jacobian.right_side(-force, self.objective.sample_gradient(change, self.beta) / self.beta)
        weights = partial(jacobian.weights, own=False)
        found, converged = self.solver.attempt(jacobian.multiply, right, weights, lambda _: tolerance, lambda _: False)
        if not converged:
            raise NotConverged("the optimum's sensitivity to its samples was not found by GMRES")
        return Change(found[space.size :], *jacobian.flow(found)[1])

    def view(self, viewer: PETSc.Viewer) -> None:
        if self.solver.inverse:
            self.solver.inverse.view(viewer)

    def _prepare(self, point: Point, curved: bool, damping: float, reuse: bool) -> Jacobian:
        viscous = (self.linear.strains, self.linear.model) if self.linear else ((), None)
        self.jacobian = Jacobian(self.system, point, curved, damping, *viscous)
        self.solver.prepare(partial(Inverse, self.jacobian), reuse and not self.linear)
        return self.jacobian

    def _convex(self) -> bool:
        """False if new factors find J not convex. A coarser grid is not believed once the steps have settled."""
        inverse = self.solver.inverse
        if not (isinstance(inverse, Inverse) and inverse.factored and inverse.jacobian.curved) or self.solver.rates:
            return True
        return (self.size <= STILL**2 and self.method.configuration.levels > 1) or inverse.factored.positive()

    def _turns_back(self, change: np.ndarray) -> bool:
        """Whether a step would undo most of the last. e foresees only part of what a viscous stress does."""
        last, self.last = self.last, change
        return last is not None and self.space.norm(change + last) < 0.7 * self.space.norm(last)

    def _adapt(self, excess: float) -> None:
        """Set μ after a step that was so many times too long. A step shrinks as 1/(μ + stiffness)."""
        if excess > 1:
            self.damping += (self.damping + min(self.stiffness, self.damping / FALL or math.inf)) * (
                min(excess, RISE) - 1
            )
        else:
            self.damping *= max(excess, WARY_FALL if self.wary > 0 else min(FALL, self.size))
        self.curved, self.wary = self.curved or (excess < 1 and self.size < NEAR), self.wary - 1
        self.lengths.append(1 / max(excess, 1))

    def _dual_slope(self, jacobian: Jacobian, change: np.ndarray, flow: Flow) -> Callable[[float], float] | None:
        """For passing the constraints' kinks: the slope of the dual of the linearised problem, as in `dual`."""
        constraints, controls = self.objective.constraints, jacobian.controls
        if constraints is None or constraints.linear:
            return None
        force = jacobian.split(change)[1]
        work = constraints.work_along(controls.split(jacobian.point.state.control)[0], -force, self.beta)
        linear = self.space.dot(force, controls.force_load(force))
        curvature = controls.norm(change[self.space.size :]) ** 2 + self.system.size(flow) ** 2 / self.beta
        return lambda t: work(t) - t * linear - (1 - t) * curvature
