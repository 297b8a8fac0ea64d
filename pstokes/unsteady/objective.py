"""J in time: the steady cost summed over the stages and multiplied by Δt, plus the final term."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pstokes.control.equations import Flow
from pstokes.control.given import Given
from pstokes.control.norms import Norm
from pstokes.control.objective import Objective, State
from pstokes.control.terms import Derivative, Term, Tracking
from pstokes.control.tracking import velocity_norm
from pstokes.fem.spaces import Space
from pstokes.problem.fields import varies
from pstokes.problem.schedule import Schedule
from pstokes.unsteady.given import UnsteadyGiven
from pstokes.unsteady.model import UnsteadyModel

MOST_COUPLED = 32  # stages in u(T), beyond which the final term's matrix is too dense to assemble


@dataclass
class FinalTracking(Term):
    """G/2 ‖u(T) − u_d(T)‖², in a steady norm. `gamma` is G/Δt."""

    gamma: float
    norm: Norm
    schedule: Schedule

    def value(self, given: Given, flow: Flow | None) -> tuple[float, dict[str, float]]:
        end, target = self._end_and_target(given, flow)
        distance, size = self.norm.distance(end, target), self.norm.distance(None, target)
        return self.gamma / 2 * distance**2, {"final_error": distance / size if size else math.nan}

    def gradient(self, given: Given, flow: Flow | None) -> Derivative:
        return self.spread(self.gamma * self.norm.gradient(*self._end_and_target(given, flow))), None

    def hessian(self, change: Flow) -> Derivative:
        return self.spread(self.gamma * self.norm.apply(final_velocity(self.schedule, change.velocity))), None

    def initial_gradient(self, given: Given, flow: Flow) -> np.ndarray | float:
        return self.schedule.final_weights[0] * self.gamma * self.norm.gradient(*self._end_and_target(given, flow))

    def hessian_with_initial(self, change: Flow, initial: np.ndarray) -> tuple[Derivative, np.ndarray | float]:
        load = self.gamma * self.norm.apply(final_velocity(self.schedule, change.velocity, initial))
        return (self.spread(load), None), self.schedule.final_weights[0] * load

    def on(self, spaces: Sequence[Space], rank_one: bool = True) -> Term:
        """In steady spaces it is spread evenly over the time."""
        norm = self.norm.on(spaces[0].steady)
        return Tracking(self.gamma / self.schedule.steps, norm) if norm.space is spaces[0] else replace(self, norm=norm)

    def matrices(self) -> Derivative:
        ends, stage = sparse.csr_matrix(self.schedule.final_weights[1]), self.norm.gathered()
        return None if stage is None or ends.nnz > MOST_COUPLED else self.gamma * sparse.kron(
            ends.T @ ends, stage
        ), None

    def spread(self, load: np.ndarray) -> np.ndarray:
        """The transpose of `final_velocity`."""
        return np.outer(self.schedule.final_weights[1], load).ravel()

    def _end_and_target(self, given: Given, flow: Flow | None) -> tuple[np.ndarray, np.ndarray]:
        assert isinstance(given, UnsteadyGiven) and given.final_target is not None
        velocity = flow.velocity if flow else np.zeros(self.schedule.steps * self.norm.space.size)
        return final_velocity(self.schedule, velocity, given.initial), given.final_target


def final_velocity(schedule: Schedule, velocity: np.ndarray, initial: np.ndarray | float = 0.0) -> np.ndarray:
    """u(T), as a steady function."""
    of_initial, of_stages = schedule.final_weights
    return of_stages @ velocity.reshape(schedule.steps, velocity.size // schedule.steps) + of_initial * initial


class UnsteadyObjective(Objective):
    """Every method is collective."""

    model: UnsteadyModel
    given: UnsteadyGiven
    discretise = UnsteadyGiven.discretise

    def nodal_final(self, velocity: np.ndarray) -> np.ndarray:
        """The nodal array of u(T), which in a solid is the solid's."""
        model, schedule, solid = self.model.instant, self.model.schedule, self.model.solid()
        values = model.spaces()[0].synthesise(final_velocity(schedule, velocity, self.given.initial))
        return solid.filled(values, self.given.fields.at(schedule.time).solid_u) if solid else values

    def diagnostics(
        self, of_force: dict[str, float], others: np.ndarray, flow: Flow | None, beta: float
    ) -> dict[str, float]:
        found, interval = super().diagnostics(of_force, others, flow, beta), self.model.schedule.interval
        for name in found.keys() & {"cost", "objective_value"}:
            found[name] *= interval
        for name in found.keys() & {"control_norm", "wall_norm", "misfit"}:
            found[name] *= math.sqrt(interval)
        return found

    def instants(self, state: State) -> Iterator[tuple[Objective, State]]:
        """Each stage as a steady objective with no terms, and its state. Their model has a step's drag."""
        space = self.model.spaces()[0]
        fields = (state.velocity, state.pressure, state.adjoint_velocity, state.adjoint_pressure)
        stages = zip(
            self.given.stages, *map(space.by_stage, (*np.split(state.control, [space.size]), *fields)), strict=True
        )
        shared, changing = None, varies(self.given.fields.lower, self.given.fields.upper)
        for n, (given, force, others, u, p, w, q) in enumerate(stages):
            objective = Objective(self.model.step(n), given, None, [], None if changing else shared)
            shared = objective.constraints
            yield objective, State(np.r_[force, others], u, p, w, q, {})

    def _create_terms(self) -> list[Term]:
        schedule, gamma = self.model.schedule, self.model.problem.gamma_final
        if not gamma:
            return super()._create_terms()
        norm = self.keep(velocity_norm(self.model.instant, self.given.fields.at(schedule.time)))
        return [*super()._create_terms(), FinalTracking(gamma / schedule.interval, norm, schedule)]
