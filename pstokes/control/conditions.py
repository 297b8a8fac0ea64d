"""The optimality conditions of a nonlinear flow, as two equations that Stokes solves evaluate.

The unknowns are the Stokes force h and the control x = (v, b), where v = −w/β stands for the force f as it does under
constraints. With (u, p) the Stokes flow of h and b:

    f − h − ρM⁻¹c(u, u) = 0,        βx + adjoint(the misfit's gradient + βρN(u)ᵀv) = 0.

A viscosity of the shear rate adds n(u) to ρc(u, u), and K to ρN(u).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pstokes.control.equations import Flow
from pstokes.control.model import Model
from pstokes.control.objective import Objective, State
from pstokes.control.reynolds import reynolds_numbers

if TYPE_CHECKING:
    from pstokes.control.shear import Shear, Strain

SAME_FLOW = 1e-3  # a smaller difference of flows is left, since differentiating it twice would spoil a restart


@dataclass
class Point:
    """The unknowns, what follows from them, and both residuals as functions. `nodal` holds u and v."""

    stokes_force: np.ndarray
    state: State
    nodal: tuple[np.ndarray, np.ndarray]
    defect: np.ndarray
    gradient: np.ndarray
    strains: Sequence[Strain] = ()

    @property
    def residual(self) -> float:
        """The larger of the two, each relative to its scale."""
        return float(np.max([self.state.diagnostics[name] for name in ("flow_residual", "gradient_norm")]))


def convected_density(model: Model) -> float:
    """The factor of c(u, u)."""
    return model.problem.density * model.problem.convective


def shear_of(model: Model, share: float = 1.0) -> Shear | None:
    """The term of a viscosity that depends on the shear rate, if there is one. Collective."""
    if not model.physics.shearing:
        return None
    from pstokes.control.shear import Shear

    return Shear(model, share)


class Conditions:
    """For one objective and one β, with a `share` of the nonlinear terms. Every method is collective."""

    def __init__(self, objective: Objective, beta: float, share: float = 1.0) -> None:
        self.objective, self.model, self.beta = objective, objective.model, beta
        self.density, self.hessian = share * convected_density(self.model), objective.hessian(beta)
        self.shear = shear_of(self.model, share)
        self.controls, self.equations = self.hessian.controls, self.model.equations()
        self.space, self.convection = self.controls.space, self.model.convection()

    def inertial_force(self, velocity: np.ndarray) -> np.ndarray:
        """i = ρM⁻¹c(u, u), for a flow's nodal array."""
        return self.density * self.space.inverse_mass(self.convection.load(velocity))

    def evaluate(self, stokes_force: np.ndarray, control: np.ndarray) -> Point:
        """All is solved afresh, so that the diagnostics owe nothing to an iteration."""
        objective, space, controls, beta = self.objective, self.space, self.controls, self.beta
        force, others = controls.split(control)
        load, diagnostics = objective.load(force, beta)
        flow = objective.flow_of(space.mass(stokes_force), others)
        nodal = space.synthesise(flow.velocity), space.synthesise(force)
        nonlinear, transposed = (self.density * x for x in self.convection.both(*nodal))
        strains = self.shear.strains(nodal[0]) if self.shear else []
        if self.shear:
            nonlinear += self.shear.load(strains)
            transposed += self.shear.derivative(strains, nodal[1])
        defect = space.inverse_mass(load - nonlinear) - stokes_force
        load, source = objective.misfit_gradient(flow)
        adjoint = self.equations.adjoint(load + beta * transposed, source)
        gradient = beta * control + self.hessian.as_control(adjoint)
        diagnostics = objective.diagnostics(diagnostics, others, flow, beta)
        diagnostics |= reynolds_numbers(objective, nodal[0]) if self.model.problem.convective else {}
        scale = self.force_scale(stokes_force, flow.velocity)
        diagnostics["flow_residual"] = (
            self._flow_error(defect, others, flow) if self.shear else space.norm(defect) / scale
        )
        diagnostics["gradient_norm"] = controls.norm(gradient) / self._gradient_scale(control, flow, scale)
        if self.shear and space.norm(force):  # K would magnify the error of any other w in the adjoint's equation
            adjoint = adjoint._replace(velocity=-beta * force)
        return Point(stokes_force, State(control, *flow, *adjoint[:2], diagnostics), nodal, defect, gradient, strains)

    def near(self, control: np.ndarray, velocity: np.ndarray | None = None) -> Point:
        """The point of a control and its flow, which may be another grid's or other data's. Or of its Stokes flow."""
        space, (force, others) = self.space, self.controls.split(control)
        load = self.objective.load(force, self.beta)[0]
        if velocity is not None:
            load = load - self.density * self.convection.load(space.synthesise(velocity))
        if velocity is not None and self.shear:
            load -= self.shear.load(self.shear.strains(space.synthesise(velocity)))
            missing = velocity - self.objective.flow_of(load, others).velocity
            load += self.shear.apply(self.shear.bases, space.synthesise(missing))
            if schedule := self.model.problem.schedule:
                load += space.mass(self.model.problem.density * schedule.rate(space.by_stage(missing)).ravel())
        elif velocity is not None and not self.model.problem.time:
            # The Stokes solve magnifies a misfit of the forces by the Reynolds number. Newton's method wants the flow.
            missing = velocity - self.objective.flow_of(load, others).velocity
            if space.norm(missing) > SAME_FLOW * space.norm(velocity):
                load += space.analyse(self.model.steady_equations().resistance(space.synthesise(missing)))
        return self.evaluate(space.inverse_mass(load), control)

    def force_scale(self, stokes_force: np.ndarray, u: np.ndarray) -> float:
        """‖h‖, and the size that i would have in a flow of this speed with no symmetry."""
        box, space = self.model.box, self.space
        inertia = self.density * space.norm(u) ** 2 / min(box.sides) / math.sqrt(box.volume * space.steps)
        return space.norm(stokes_force) + inertia or 1

    def size(self, flow: Flow) -> float:
        """A flow's, in the norm of the misfit's Hessian."""
        parts = zip(flow, self.hessian.of_terms(flow), strict=True)
        return math.sqrt(max(sum(self.space.dot(field, dual) for field, dual in parts if dual is not None), 0))

    def _flow_error(self, defect: np.ndarray, others: np.ndarray, flow: Flow) -> float:
        """The defect's own flow, relative to this one. A stress is too rough to be measured as a force."""
        model, side = self.model, min(self.model.box.sides)
        wave, error = side / 7 / model.physics.friction(side), self.equations.state(self.space.mass(defect), 0 * others)
        sizes = [self.space.norm(u) + wave * model.spaces()[1].norm(p) for u, p in (error, flow)]
        return sizes[0] / (sizes[1] or sizes[0] or 1)

    def _gradient_scale(self, control: np.ndarray, flow: Flow, force: float) -> float:
        """The Stokes problem's, and a floor for a target that needs no control there, or for no target at all."""
        gain = math.sqrt(self.model.problem.largest_response(self.model.box))
        floor = self.beta * self.controls.norm(control) + (1e-3 * gain * self.size(flow) or self.beta * force)
        return max(self.objective.first_gradient(self.beta), floor) or 1
