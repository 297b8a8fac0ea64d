"""The tables `solid_forces` and `surface_forces` of a result."""

from __future__ import annotations

import numpy as np

from pstokes.control.inertia import convective_load
from pstokes.control.objective import Objective, State
from pstokes.control.solid_forces import SurfaceForces
from pstokes.unsteady.objective import UnsteadyObjective


def force_tables(objective: Objective, state: State, beta: float) -> dict[str, np.ndarray]:
    """By their datasets' names, each as ([stage,] solid, entry). Collective."""
    model, space, forces = objective.model, objective.model.spaces()[0], SurfaceForces(objective.model.instant)
    inertia = np.zeros(space.size)
    if model.problem.convective:
        inertia += model.problem.density * convective_load(model, state.velocity, objective.given.initial)
    if isinstance(objective, UnsteadyObjective):
        u = state.velocity
        rate = objective.model.schedule.rate(space.by_stage(u), objective.given.initial).ravel()
        # A stage's model has a step's drag.
        inertia += space.mass(model.problem.density * rate - objective.model.step_drag * u)
        stages = zip(objective.instants(state), space.by_stage(inertia), strict=True)
        table = np.array([forces.of_state(*instant, beta, load) for instant, load in stages])
    else:
        table = forces.of_state(objective, state, beta, inertia)
    return {"solid_forces": forces.afloat(table), "surface_forces": table}
