"""What the optimisers of any objective and any unknown share: the functional, the constraints and the last point."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from pstokes.control.objective import State
from pstokes.errors import InputError, Interrupted, NotConverged
from pstokes.multilevel.configuration import Configuration
from pstokes.optimise.gmres import StepSolver
from pstokes.optimise.loop import Ladder, Method
from pstokes.optimise.outcome import Change, Guess
from pstokes.optimise.progress import Iterate, Task
from pstokes.problem.statement import Statement
from pstokes.reduced.frozen import state_of
from pstokes.reduced.functional import Evaluation, Functional
from pstokes.reduced.gradient import Gradient
from pstokes.reduced.preconditioner import Cycle, Preconditioner
from pstokes.reduced.step import TOLERANCE
from pstokes.runtime.parallel import Owner

MOST_CG = 500  # iterations of one linear solve
ENDLESS = 1e20  # times its first size: a J that has fallen so far, or unknowns that have gone so far, have no end


class Solved(NamedTuple):
    """Of CG. It has `curved` downwards if it met a direction along which J is not convex. `length` is in the
    preconditioner's norm, and `gain` is what the quadratic model promises."""

    solution: np.ndarray
    iterations: int
    curved: bool
    length: float
    gain: float


class General(Method):
    """`gradient` is the Lagrangian's at the last point, and `curvatures` a penalty's. Every method is collective."""

    gradient: Gradient

    def __init__(
        self, task: Task, configurations: Sequence[Configuration], statement: Statement, flows: Sequence[Configuration]
    ) -> None:
        super().__init__(task, configurations)
        self.statement, self.flows, constraints = statement, flows, statement.quantities[1:]
        self.signs = np.array([-1.0 if x.relation == ">=" else 1.0 for x in constraints])
        self.limits, self.equal = (
            np.array([x.limit for x in constraints]),
            np.array([x.relation == "==" for x in constraints], bool),
        )
        self.curvatures: np.ndarray | float = 0.0
        self._point, self._cycle, self._scaling, self._frozen = (self.keep(Owner()) for _ in range(4))
        self.cycle: Cycle | None = None

    @cached_property
    def functional(self) -> Functional:
        solver = self.keep(StepSolver(Ladder(self.task, self.flows))) if self.flows else None
        return self.keep(Functional(self.objective, self.statement, self.beta, solver, self.task.watcher))

    def describe(self) -> str:
        controlled = not self.model.problem.forceless or self.model.walls()
        return f"{self.title}, {self.configuration.describe(self.model.box, True)}" if controlled else self.title

    def view(self, viewer: PETSc.Viewer) -> None:
        (self.cycle.hierarchy if self.cycle and self.cycle.hierarchy else self.model.stokes()).view(viewer)

    def begin(self, guess: Guess | None) -> Evaluation:
        """Raises `InputError` unless J and the constraints have values there."""
        at = Evaluation(self.functional, self.functional.vector(guess), guess.velocity if guess else None)
        for quantity in np.array(self.statement.quantities, object)[~np.isfinite(at.values)][:1]:
            at.destroy()
            raise InputError(f"{quantity[0]} is not finite at the start")
        self.first_cost, self.first_size = abs(at.values[0]) or 1, math.sqrt(self.functional.dot(at.x, at.x)) or 1
        return at

    def attempt(self, x: np.ndarray) -> Evaluation | None:
        """The flow of a trial, unless it has none."""
        self.gradient.at.trajectory.release()
        try:
            return Evaluation(self.functional, x, self.gradient.at.flow.velocity)
        except Interrupted:
            raise
        except (NotConverged, InputError):
            return None

    def accept(self, at: Evaluation, weights: np.ndarray) -> None:
        """Move there. `weights` are the multipliers of the constraints' excesses."""
        before = self.gradient.at if hasattr(self, "gradient") else None
        self.gradient = Gradient(at, np.r_[1, self.signs * weights])
        if at is not before:
            self._point.destroy()
            self._point.keep(at)
        size = math.sqrt(self.functional.dot(at.x, at.x))
        if at.values[0] < -ENDLESS * self.first_cost or size > ENDLESS * max(self.first_size, 1):
            raise InputError(
                f"the objective falls without end, and has reached {at.values[0]:.3g}: give the unknowns bounds, or a "
                "cost in -objective"
            )

    def excess(self, at: Evaluation) -> np.ndarray:
        """Each constraint's, which is positive where an inequality is broken."""
        return self.signs * (at.values[1:] - self.limits)

    def normals(self) -> list[np.ndarray]:
        """The gradients of those."""
        rows = np.eye(len(self.signs) + 1)[1:]
        return [sign * Gradient(self.gradient.at, row).vector for sign, row in zip(self.signs, rows, strict=True)]

    def refuse(self, broken: np.ndarray) -> None:
        """If any constraint is."""
        for index in np.flatnonzero(broken)[:1]:
            raise InputError(
                f"-constraint: {self.statement.quantities[index + 1].text} cannot hold"
                f"{' together with the others' * (len(broken) > 1)}: the nearest that its left side came is "
                f"{self.gradient.at.values[index + 1]:.6g}"
            )

    def free(self) -> np.ndarray:
        """The coefficients that no bound holds."""
        of, x, slope = self.functional, self.gradient.at.x, self.gradient.vector
        return ~(((x <= of.lower) & (slope >= 0)) | ((x >= of.upper) & (slope <= 0)))

    def preconditioner(self, renew: bool = False) -> Preconditioner:
        """At the last point. The cycle is kept unless it is to be renewed."""
        of, free = self.functional, self.free()
        if (of.force or of.walls) and (renew or not self.cycle):
            self._cycle.destroy()
            self.cycle = self._cycle.keep(Cycle(self.gradient, free, self.configuration))
        self._scaling.destroy()
        return self._scaling.keep(Preconditioner(self.gradient, free, self.cycle))

    def solve(self, right: np.ndarray, inverse: Preconditioner, share: float, radius: float = math.inf) -> Solved:
        """Steihaug's CG on the free coefficients, within a radius in the preconditioner's norm. PETSc's own cannot take
        a preconditioner that is not linear."""
        dot, residual, solution = self.functional.dot, inverse.free * right, np.zeros(len(right))
        direction, dual, solution_dual, gain = inverse(residual), residual, np.zeros(len(right)), 0.0
        first = square = abs(dot(direction, residual))
        iteration, curved, edge = 0, False, False
        while square > share**2 * first and iteration < MOST_CG and not (edge or self.task.watcher.wants_stop()):
            product = inverse.free * self.gradient.hessian(direction, self.curvatures, max(1e-3 * share, TOLERANCE))
            energy, slope = dot(direction, product), dot(direction, residual)
            a, b, c = abs(dot(direction, dual)), dot(solution, dual), dot(solution, solution_dual) - radius**2
            reach, curved = (math.sqrt(max(b * b - a * c, 0)) - b) / a, not energy > 0
            edge = curved or slope / energy >= reach
            length = (reach if reach < math.inf else float(not iteration)) * np.sign(slope) if edge else slope / energy
            solution, solution_dual = solution + length * direction, solution_dual + length * dual
            residual, gain = residual - length * product, gain + length * slope - length**2 / 2 * energy
            iteration += 1
            if not edge:
                square = abs(dot(function := inverse(residual), residual))
                overlap = dot(function, product) / energy
                direction, dual = function - overlap * direction, residual - overlap * dual
        return Solved(solution, iteration, curved, math.sqrt(abs(dot(solution, solution_dual))), gain)

    def iterate(self, residual: float | None, met: float | None = None, inner: int | None = None) -> Iterate:
        """The last point."""
        state = partial(self._state, self.gradient, 1.0 if residual is None else residual, met is not None)
        return Iterate(state, residual, self.gradient.at.values[0], met, inner=inner, counted=max(inner or 1, 1))

    def sensitivity(self, change: np.ndarray, tolerance: float, load: np.ndarray | None) -> Change:
        of, term = self.functional, self.objective.sample_term
        right = self.gradient.of_load(term.gamma * term.norm.gradient(None, -change))
        parts = of.split(moved := self.solve(right, self._last_inverse, tolerance).solution)
        force = (
            of.force.as_function(parts[of.force], 0 * parts[of.force], False)
            if of.force
            else np.zeros(of.controls.space.size)
        )
        flow = self.gradient.tangent(moved)[2]
        return Change(np.r_[force, parts[of.walls] if of.walls else []], flow.velocity.ravel(), flow.pressure.ravel())

    def influences(self) -> Iterator[tuple[str, tuple[np.ndarray, np.ndarray]]]:
        """For each unknown number: how the velocity and u(0) move along its column of the inverse Hessian."""
        of = self.functional
        for block in of.declared:
            if not (block.unknown.axes or block.unknown.timed):
                of.split(unit := np.zeros(len(of.start)))[block][:] = 1
                _, drive, flow = self.gradient.tangent(self.solve(unit, self._last_inverse, 1e-6).solution)
                yield block.name, (flow.velocity.ravel(), drive.initial)

    @cached_property
    def _last_inverse(self) -> Preconditioner:
        return self.preconditioner()

    def _check_offset(self, offset: np.ndarray) -> None:
        moved = self.model.comm.bcast(abs(offset - self.objective.given.wall_offset).max(initial=0))
        if moved > 1e-6 * self.model.comm.allreduce(abs(self.gradient.at.drive.lift).max(), max):
            raise InputError(
                "they change the net flux through the walls, which -walls control cannot follow: keep it fixed"
            )

    def _state(self, gradient: Gradient, residual: float, optimal: bool) -> State:
        self._frozen.destroy()
        state = state_of(gradient, residual, optimal, self._frozen)
        if optimal and state.objective:
            try:
                state.objective.given.check()
                self._check_offset(state.objective.given.wall_offset)
            except InputError as error:
                raise InputError(f"at the optimum of the unknowns, {error}; or ask for that by -constraint") from None
        return state
