"""The table `solid_forces` of a result."""

from __future__ import annotations

import numpy as np

from pstokes.control.inertia import convective_load
from pstokes.control.objective import Objective, State
from pstokes.control.solid_forces import solid_forces
from pstokes.unsteady.objective import UnsteadyObjective


def force_table(objective: Objective, state: State, beta: float) -> np.ndarray:
    """As ([stage,] solid, centroid and force). Collective."""
    model, space = objective.model, objective.model.spaces()[0]
    inertia = np.zeros(space.size)
    if model.problem.convective:
        inertia += model.problem.density * convective_load(model, state.velocity, objective.given.initial)
    if not isinstance(objective, UnsteadyObjective):
        return solid_forces(objective, state, beta, inertia)
    u = state.velocity
    rate = objective.model.schedule.rate(space.by_stage(u), objective.given.initial).ravel()
    inertia += space.mass(
        model.problem.density * rate - objective.model.step_drag * u
    )  # a stage's model has a step's drag
    stages = zip(objective.instants(state), space.by_stage(inertia), strict=True)
    return np.array([solid_forces(*instant, beta, load) for instant, load in stages])
