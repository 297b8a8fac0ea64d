"""The reduced cost J: a list of terms, the control's cost and constraints, and the state and adjoint of a control."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pstokes.control.constraints import Constraints
from pstokes.control.equations import Adjoint, Flow
from pstokes.control.given import Given, SampleSet
from pstokes.control.hessian import Hessian
from pstokes.control.level import restrict
from pstokes.control.model import Model
from pstokes.control.norms import PointNorm
from pstokes.control.terms import Derivative, SampleTracking, Term, total
from pstokes.control.tracking import create_terms
from pstokes.errors import InputError
from pstokes.problem import Problem
from pstokes.runtime.parallel import Owner

Loaded = tuple[np.ndarray, dict[str, float]]  # a force's dual vector, and its diagnostics


@dataclass
class State:
    """A control with its flow and adjoint, as functions, and the diagnostics of the result file.

    `control` has all blocks. Under constraints its first is v = −w/β, and the force is prox(v). With `unknowns`,
    `objective` is the problem in which those have their values.
    """

    control: np.ndarray
    velocity: np.ndarray
    pressure: np.ndarray
    adjoint_velocity: np.ndarray
    adjoint_pressure: np.ndarray
    diagnostics: dict[str, float]
    unknowns: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    objective: Objective | None = None
    parts: Mapping[str, float] = dataclasses.field(default_factory=dict)  # of J, and the constraints, by their texts

    @property
    def flow(self) -> Flow:
        return Flow(self.velocity, self.pressure)


class Objective(Owner):
    """J on a model's finest grid. `samples` take the place of the velocity's target. Every method is collective.

    `terms` and `constraints` are another objective's, if they can be shared. `more` terms join those of the options.
    """

    discretise = Given.discretise

    def __init__(
        self,
        model: Model,
        given: Given,
        samples: SampleSet | None = None,
        terms: Sequence[Term] | None = None,
        constraints: Constraints | None = None,
        more: Sequence[Term] = (),
    ) -> None:
        self.model, self.given, self.samples = model, given, samples
        self.terms = [*(self._create_terms() if terms is None else terms), *more]
        pointwise = model.problem.limited or given.fields.force_cost
        self.constraints = (constraints or Constraints(model, given.fields)) if pointwise else None
        self._first_gradients: dict[float, float] = {}

    @cached_property
    def coarser(self) -> Objective:
        """The same problem on the next grid."""
        model, load = self.model.coarser(), self.given.load
        load = None if load is None else restrict(self.model.levels[0].interpolation, load)
        terms = [term.on(model.spaces()) for term in self.terms]
        return self.keep(type(self)(model, self.discretise(model, self.given.fields, load), self.samples, terms))

    @cached_property
    def without_convection(self) -> Objective:
        problem = self.model.problem
        return self.with_problem(
            dataclasses.replace(problem, convection="off") if problem.time else problem.without_inertia()
        )

    @cached_property
    def by_transforms(self) -> Objective:
        """The same with the transform Stokes solver, which can evaluate an iterate after another solver has failed."""
        return self.with_problem(dataclasses.replace(self.model.problem, stokes_solver="transform"))

    @property
    def sample_term(self) -> SampleTracking:
        return next(term for term in self.terms if isinstance(term, SampleTracking))

    @property
    def sample_norm(self) -> PointNorm:
        norm = self.sample_term.norm
        assert isinstance(norm, PointNorm)
        return norm

    @cached_property
    def first_adjoint(self) -> Adjoint:
        """The Stokes problem's adjoint for a zero control, which gives the gradient there."""
        parts, space = self.misfit_gradient(self.given.uncontrolled), self.model.spaces()[0]
        if not math.isfinite(sum(space.dot(part, part) for part in parts if part is not None)):
            raise InputError("the targets, -wall_u or -force are too large for double precision: use other units")
        return self.model.equations().adjoint(*parts)

    def first_gradient(self, beta: float) -> float:
        """The norm of the gradient at a zero control, which is the scale of all others."""
        if beta not in self._first_gradients:
            hessian = self.hessian(beta)
            norm = hessian.controls.norm(hessian.as_control(self.first_adjoint))
            if self.constraints and self.constraints.exclude_zero:  # then the least force's flow counts too
                load = self.load(np.zeros(hessian.controls.space.size), beta)[0]
                norm += hessian.controls.norm(hessian.misfit(np.r_[load, 0 * self.first_adjoint.reaction]))
            self._first_gradients[beta] = norm
        return self._first_gradients[beta]

    def first_cost(self, beta: float) -> float:
        """J at a zero control, with no convection."""
        return self.diagnostics({"cost": 0.0}, 0 * self.given.wall_offset, self.given.uncontrolled, beta)["cost"]

    def hessian(self, beta: float) -> Hessian:
        return Hessian(self.model, self.model.controls(beta), self.terms)

    def misfit_gradient(self, flow: Flow | None) -> Derivative:
        """The sum of the terms' gradients: the adjoint's load and source."""
        return total((term.gradient(self.given, flow) for term in self.terms), self.model.spaces()[0])

    def sample_gradient(self, change: np.ndarray, beta: float) -> np.ndarray:
        """Minus the gradient that a change of the samples brings with no convection, as a new function."""
        return self.hessian(beta).adjoint(self.sample_term.gamma * self.sample_norm.gradient(None, -change))

    def right_hand_side(self, beta: float) -> np.ndarray:
        """Minus the gradient at a zero control, as a dual vector: M w_d for the force."""
        hessian = self.hessian(beta)
        return hessian.controls.mass(-hessian.as_control(self.first_adjoint))

    def flow_of(self, load: np.ndarray, others: np.ndarray) -> Flow:
        """The Stokes flow of a load and of the control's other blocks, with all that is given."""
        flow = self.model.equations().state(load, others)
        for field, part in zip(flow, self.given.uncontrolled or (), strict=False):
            field += part
        return flow

    def load(self, force: np.ndarray, beta: float) -> Loaded:
        """That of a control's first block. Its diagnostics have the force's norm and `cost`."""
        if self.constraints:
            return self.constraints.load_and_cost(force, beta)
        load = self.model.spaces()[0].mass(force)
        squares = max(self.model.spaces()[0].dot(force, load), 0)
        return load, {"control_norm": math.sqrt(squares), "cost": beta / 2 * squares}

    def evaluate(self, control: np.ndarray, beta: float) -> State:
        """Solve for the Stokes flow and its adjoint afresh, so that the diagnostics owe nothing to the iteration."""
        return self.evaluate_with_gradient(control, beta)[0]

    def evaluate_with_gradient(
        self, control: np.ndarray, beta: float, loaded: Loaded | None = None
    ) -> tuple[State, np.ndarray]:
        """The state, and the gradient as a function. `loaded` is what `load` gives, if that is at hand."""
        equations, hessian = self.model.equations(), self.hessian(beta)
        force, others = hessian.controls.split(control)
        load, diagnostics = loaded or self.load(force, beta)
        flow = equations.state(load, others)
        del load
        adjoint = equations.adjoint(*hessian.of_terms(flow))
        for field, part in zip((*adjoint, *flow), self.first_adjoint + (self.given.uncontrolled or ()), strict=False):
            field += part
        gradient = beta * control
        gradient += hessian.as_control(adjoint)
        diagnostics["gradient_norm"] = hessian.controls.norm(gradient) / (self.first_gradient(beta) or 1)
        return State(control, *flow, *adjoint[:2], self.diagnostics(diagnostics, others, flow, beta)), gradient

    def diagnostics(
        self, of_force: dict[str, float], others: np.ndarray, flow: Flow | None, beta: float
    ) -> dict[str, float]:
        """Complete the force's diagnostics with those of the terms and of the walls."""
        found, values = {"velocity_error": math.nan, "pressure_error": math.nan} | of_force, 0.0
        for value, own in (term.value(self.given, flow) for term in self.terms):
            found, values = found | own, values + value
        found.setdefault("misfit", math.sqrt(2 * max(values - found.get("objective_value", 0), 0)))
        found["cost"] += values
        if self.model.walls():
            controls, wall = self.model.controls(beta), others + self.given.wall_offset
            cost = beta / 2 * max(controls.dot(wall, controls.other_mass(wall)), 0)
            found["wall_norm"] = math.sqrt(2 * cost / self.model.problem.wall_beta(self.model.box, beta))
            found["cost"] += cost
        return found

    def instants(self, state: State) -> Iterator[tuple[Objective, State]]:
        """The steady objective and state of each stage in time. A steady problem has one."""
        yield self, state

    def with_problem(self, problem: Problem) -> Objective:
        """The same data for a problem that differs in nothing that they depend on. It belongs to this objective."""
        return self.keep(
            type(self)(self.model.with_problem(problem), self.given, self.samples, self.terms, self.constraints)
        )

    def _create_terms(self) -> list[Term]:
        return create_terms(self, self.model, self.given.fields, self.samples)
