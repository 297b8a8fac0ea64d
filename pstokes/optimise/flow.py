"""Newton's steps on the Navier–Stokes equations alone, steady or for one time step.

With S the Stokes solve and u₀ the Stokes flow of all that is given, the equation is u − u₀ + ρS c(u, u) = 0. A
viscosity of the shear rate adds n(u) to ρc(u, u), and a step then solves with Sₖ, as `multilevel.inertial` explains.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import islice
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from pstokes.control.conditions import convected_density, shear_of
from pstokes.control.model import Model
from pstokes.control.objective import State
from pstokes.multilevel.configuration import Configuration
from pstokes.multilevel.oseen import Oseen
from pstokes.optimise.formulation import Formulation, Step, Stop, newton_iterates
from pstokes.optimise.gmres import MOST_INNER, SLOW, Map, StepSolver, gmres
from pstokes.optimise.line_search import dual_length
from pstokes.optimise.loop import Method
from pstokes.optimise.outcome import Change, Guess
from pstokes.optimise.progress import Task
from pstokes.problem.schedule import History
from pstokes.runtime.parallel import Owner

TIGHTER = 1e-2  # than the tolerance, for the adjoint, which has one linear solve and no later step
MOVED = 0.05  # of the flow, after which new factors save more iterations than they cost
INNER = 1e-2  # the error of the Stokes solves within a linear solve, as a share of its own
FORCING = 0.05  # the most that GMRES's error may be of its step
HALVINGS, MOST_STEPS = 6, 30  # of a step that does not lower the residual; and of Newton's steps in one time step


class Point(NamedTuple):
    """`defect` is the equation's left side, as a function, and `residual` its size over the velocity's."""

    velocity: np.ndarray
    nodal: np.ndarray
    defect: np.ndarray
    residual: float


class NavierStokes(Owner):
    """For a steady model. GMRES has no preconditioner but S, which suffices in a time step. All is collective."""

    def __init__(self, model: Model, density: float, stokes_flow: np.ndarray, share: float = 1.0) -> None:
        """`share` is that of the nonlinear terms."""
        self.model, self.density, self.stokes_flow = model, share * density, stokes_flow
        self.shear, self.linear = shear_of(model, share), model
        self.follower = self.keep(self.shear.follower()) if self.shear else None
        self.space, self.convection, self.stokes = model.spaces()[0], model.convection(), model.stokes()

    def evaluate(self, velocity: np.ndarray) -> Point:
        nodal = self.space.synthesise(velocity)
        load = self.density * self.convection.load(nodal) if self.density else 0
        load = load + self.shear.load(self.shear.strains(nodal)) if self.shear else load
        defect = velocity - self.stokes_flow + self.stokes.solve(np.asarray(load))[0]
        size = self.space.norm(defect)
        return Point(velocity, nodal, defect, size / (self.space.norm(velocity) or size or 1))

    def derivative(self, nodal: np.ndarray, transposed: bool = False) -> Map:
        """ρN(u) or its transpose, from a function to a load."""
        product = partial(self.convection.transposed if transposed else self.convection.derivative, nodal)
        return lambda x: self.density * product(self.space.synthesise(x))

    def viscous(self, change: np.ndarray) -> np.ndarray | float:
        """Kδu at the last point that was linearised, as a load."""
        follower = self.follower
        return follower.shear.derivative(follower.strains, self.space.synthesise(change)) if follower else 0.0

    def linearise(self, point: Point, right: np.ndarray, exact: bool = True) -> np.ndarray:
        """Take K into the Stokes solve, if there is one. Returns the right side that `linear_solve` then needs."""
        if not self.follower:
            return right
        self.linear = self.follower.move(self.follower.shear.strains(point.nodal), exact)
        return right - self.linear.stokes().solve(np.asarray(self.viscous(right)))[0]

    def linear_solve(
        self, point: Point, right: np.ndarray, share: float, stop: Stop, transposed: bool = False
    ) -> tuple[np.ndarray, int]:
        """x + ρSN(u)x = right, to a share of its residual; and the iterations."""
        if not self.density:
            return right, 0
        derivative, goal = self.derivative(point.nodal, transposed), share * math.sqrt(self.space.dot(right, right))

        def multiply(x: np.ndarray) -> np.ndarray:
            return x + self.linear.stokes().solve(derivative(x), None, INNER * share)[0]

        return gmres(
            self.model.comm, self.model.prefix, multiply, right, goal, lambda n: n >= 2 * MOST_INNER or stop(n)
        )[:2]

    def error(self, point: Point) -> float:
        """What a step must lower."""
        return self.space.norm(point.defect)

    def step(self, point: Point, goal: float, stop: Stop) -> Step | None:
        share = min(max(min(point.residual, FORCING), 0.1 * goal / point.residual), 0.5)
        change, inner = self.linear_solve(point, self.linearise(point, point.defect, exact=False), share, stop)
        if self.follower:
            change = change * dual_length(self.follower.energy_slope(point.nodal, change))
            if not self.density:
                return Step(lambda _: self.evaluate(point.velocity - change), inner)
        size = cache(partial(self.error, point))
        trials = (self.evaluate(point.velocity - 0.5**halving * change) for halving in range(HALVINGS))
        sure = point.residual / 4 if point.residual >= 1e-9 else math.inf  # a residual that needs no second look
        better = next((x for x in trials if x.residual < sure or self.error(x) < size()), None)
        if self.follower and not better:  # a step that is partly Picard's need not lower this norm
            better = self.evaluate(point.velocity - change / 2)
        return Step(lambda _: better, inner) if better else None

    def solve(self, start: np.ndarray, goal: float) -> tuple[Point, bool]:
        """The solution, or as near as Newton's method gets; and whether that is to the goal."""
        point, met = self.evaluate(start), False
        for point, _, met in islice(newton_iterates(self, point, goal, lambda _: False), MOST_STEPS):  # noqa: B007, B020
            if met:
                break
        return point, met


class Preconditioned(NavierStokes):
    """With a coarse grid's linearised equations. `solver` keeps their factors, and its method lists the grids.

    GMRES runs on nodal arrays, which halves the transforms. Its residuals are preconditioned, so they measure errors.
    """

    def __init__(self, model: Model, density: float, stokes_flow: np.ndarray, share: float, solver: StepSolver) -> None:
        super().__init__(model, density, stokes_flow, share)
        self.solver = solver

    def linear_solve(
        self, point: Point, right: np.ndarray, share: float, stop: Stop, transposed: bool = False
    ) -> tuple[np.ndarray, int]:
        if not self.density:
            return right, 0
        model, method, space, whole = self.model, self.solver.method, self.space, self.space.synthesise(right)
        product = partial(self.convection.transposed if transposed else self.convection.derivative, point.nodal)
        found, total, tolerance = np.zeros(whole.shape), 0, INNER * share

        def jacobian(x: np.ndarray) -> np.ndarray:
            return x + space.synthesise(self.linear.stokes().solve(self.density * product(x), None, tolerance)[0])

        def relax(factor: float) -> None:
            nonlocal tolerance
            tolerance = INNER * min(share * factor, FORCING)

        def multiply(x: np.ndarray) -> np.ndarray:
            return precondition(jacobian(x.reshape(whole.shape))).ravel()

        def ended(iteration: int) -> object:
            return iteration >= most or stop(iteration)

        while True:
            precondition, most = self._preconditioner(point, transposed), self._patience(share)
            left = precondition(whole).ravel()
            goal = share * math.sqrt(space.dot(left, left))
            left = left - multiply(found) if total else left
            change, iterations, converged = gmres(model.comm, model.prefix, multiply, left, goal, ended, relax)
            relax(1)
            found, total = found + change.reshape(whole.shape), total + iterations
            if converged or stop(0) or not method.give_way("a Newton step's GMRES was slow"):
                return space.represent(found), total

    def error(self, point: Point) -> float:
        """The preconditioned defect. The plain one is mostly long waves, which the Reynolds number magnifies."""
        if not self.solver.inverse:
            return super().error(point)
        values = self.solver.inverse.apply(self.space.synthesise(point.defect))
        return math.sqrt(self.space.dot(values, values))

    def _patience(self, share: float) -> float:
        """The iterations after which a finer coarse grid pays. In 3D its factors cost many more."""
        if len(self.solver.method.configurations) == 1:
            return 2 * MOST_INNER
        return MOST_INNER if self.solver.inverse and self.model.box.dim == 3 else SLOW * (1 - math.log10(share))

    def _preconditioner(self, point: Point, transposed: bool) -> Map:
        """Factors serve for as long as the flow stays near theirs."""
        known, equations = self.solver.inverse, (self.solver.method.configuration, self.linear.medium, self.density)
        if (
            not isinstance(known, _Inverse)
            or self.shear
            or known.equations != equations
            or self.space.norm(point.velocity - known.velocity) > MOVED * self.space.norm(point.velocity)
        ):
            self.solver.prepare(partial(_Inverse, self, point))
        inverse = self.solver.inverse
        return partial(inverse.apply, transposed=transposed) if isinstance(inverse, _Inverse) else np.asarray


class _Inverse(Owner):
    """The coarse grid's factors, with the flow and the equations that they are for."""

    def __init__(self, flow: NavierStokes, point: Point, configuration: Configuration) -> None:
        cells = configuration.coarsest(flow.model.box).cells
        self.oseen = self.keep(Oseen(flow.linear, flow.density, point.nodal, cells))
        self.velocity, self.equations = point.velocity, (configuration, flow.linear.medium, flow.density)

    def apply(self, vector: np.ndarray, transposed: bool = False) -> np.ndarray:
        return self.oseen.precondition(vector, transposed)

    def view(self, viewer: PETSc.Viewer) -> None:
        self.oseen.view(viewer)


class SteadyFlow(Formulation[Point]):
    """With nothing to control. The adjoint of any target takes one linear solve, once the flow is known."""

    def __init__(self, method: Method) -> None:
        super().__init__(method)
        given, self.solver = self.objective.given.uncontrolled, self.keep(StepSolver(method))
        stokes_flow = given.velocity if given else np.zeros(self.controls.size)
        self.flow = self.keep(
            Preconditioned(self.model, convected_density(self.model), stokes_flow, self.task.convection, self.solver)
        )

    def start(self, guess: Guess, near: bool) -> Point:
        return self.flow.evaluate(self.flow.stokes_flow if guess.velocity is None else guess.velocity)

    def step(self, point: Point, goal: float, stop: Stop) -> Step | None:
        return self.flow.step(point, goal, stop)

    def state(self, point: Point, met: bool) -> State | Callable[[], Guess]:
        guess = Guess(np.zeros(self.controls.size), self.beta, point.velocity)
        if not (met and self.objective.terms) or self.task.accuracy:
            return self.task.evaluate(guess) if met else lambda: guess
        plain = self.flow.linearise(point, self.task.evaluate(guess).adjoint_velocity)
        adjoint = self.flow.linear_solve(point, plain, TIGHTER * self.task.rtol, lambda _: False, transposed=True)[0]
        return self.task.evaluate(guess._replace(control=adjoint / -self.beta))

    def sensitivity(self, point: Point, change: np.ndarray, tolerance: float, load: np.ndarray | None) -> Change:
        """Samples move nothing, but a load does."""
        load = np.zeros(self.controls.size) if load is None else load
        plain = self.flow.linearise(point, self.flow.stokes.solve(load)[0])
        moved = self.flow.linear_solve(point, plain, tolerance, lambda _: False)[0]
        load = load - self.flow.viscous(moved)
        return Change(0 * moved, *self.flow.stokes.solve(load - self.flow.derivative(point.nodal)(moved)))

    def view(self, viewer: PETSc.Viewer) -> None:
        (self.solver.inverse or self.flow.stokes).view(viewer)


def sweep_flow(task: Task, control: np.ndarray, known: np.ndarray | None = None) -> Iterator[Guess]:
    """The Navier–Stokes flow of a control in time, after each step. `known` is an earlier sweep's. Collective."""
    objective, model, (force, others) = (
        task.objective,
        task.objective.model,
        task.objective.model.controls(task.beta).split(control),
    )
    velocity = objective.flow_of(objective.load(force, task.beta)[0], others).velocity
    u, earlier = (None if x is None else model.spaces()[0].by_stage(x) for x in (velocity, known))
    assert u is not None
    for n, flow in _time_steps(task, u, backwards=False):
        starts = [flow.stokes_flow if n < 2 else 2 * u[n - 1] - u[n - 2], *([] if earlier is None else [earlier[n]])]
        start = min(starts, key=lambda x: flow.evaluate(x).residual) if earlier is not None else starts[0]
        u[n] = flow.solve(start, 1e-3 * task.rtol)[0].velocity
        yield Guess(control, task.beta, velocity)


def sweep_adjoint(task: Task, guess: Guess) -> Guess:
    """For a flow with nothing to control: the same, with the v = −w/β of its adjoint. Collective."""
    if not task.objective.terms or guess.velocity is None:
        return guess
    adjoint, space = task.evaluate(guess).adjoint_velocity, task.objective.model.spaces()[0]
    w, u = space.by_stage(adjoint), space.by_stage(guess.velocity)
    for n, flow in _time_steps(task, w, backwards=True):
        point = Point(u[n], flow.space.synthesise(u[n]), u[n], 0)
        w[n] = flow.linear_solve(
            point, flow.linearise(point, flow.stokes_flow), 1e-3 * task.rtol, lambda _: False, transposed=True
        )[0]
    return guess._replace(control=adjoint / -task.beta)


def _time_steps(task: Task, stages: np.ndarray, backwards: bool) -> Iterator[tuple[int, NavierStokes]]:
    """Each step's equations. `stages` starts as the Stokes flow, and the caller puts each solution in its place."""
    model, schedule = task.objective.model, task.objective.model.problem.schedule
    assert schedule is not None
    history, density = History(schedule, backwards), model.problem.density
    steps = [model.instant.with_drag(density * schedule.weight(n)) for n in (0, 1)]
    for count, n in enumerate(history.order):
        task.watcher.stepped(count, schedule)
        step, plain = steps[n > 0].at(n, schedule.times[n]), stages[n].copy()
        past = step.stokes().solve(density * step.spaces()[0].mass(history.past))[0] if count else 0
        with NavierStokes(step, convected_density(model), plain + past, task.convection) as flow:
            yield n, flow
        history.record(n, stages[n] - plain)
