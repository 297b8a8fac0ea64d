"""The convection's loads on a whole flow and on its adjoint, as the scheme has them. Both functions are collective."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pstokes.control.model import Model
from pstokes.problem.schedule import Schedule


def convective_load(model: Model, velocity: np.ndarray, initial: np.ndarray | float) -> np.ndarray:
    """c(u, u), or what an explicit scheme extrapolates for it."""
    space, schedule = model.spaces()[0], model.problem.schedule
    load = model.convection().load(space.synthesise(velocity))
    if not (schedule and schedule.explicit):
        return load
    first = model.instant.convection().load(space.steady.synthesise(initial + np.zeros(space.steady.size)))
    return np.ravel(_extrapolation(schedule) @ np.vstack([first, space.by_stage(load)]))


def convective_loads(
    model: Model, velocity: np.ndarray, initial: np.ndarray | float, adjoint: np.ndarray | None
) -> list[np.ndarray]:
    """That load; and for any adjoint, the transpose of its derivative by the stages."""
    space, schedule = model.spaces()[0], model.problem.schedule
    if adjoint is None:
        return [convective_load(model, velocity, initial)]
    if not (schedule and schedule.explicit):
        return model.convection().both(space.synthesise(velocity), space.synthesise(adjoint))
    adjoint = np.ravel((_extrapolation(schedule).T @ space.by_stage(adjoint))[1:])
    transposed = model.convection().transposed(space.synthesise(velocity), space.synthesise(adjoint))
    return [convective_load(model, velocity, initial), transposed]


def _extrapolation(schedule: Schedule) -> sparse.spmatrix:
    """From u(0) and the stages to the stages."""
    last, before = np.transpose([schedule.extrapolation(n) for n in range(schedule.steps)])
    return sparse.diags([last, before[1:]], [0, -1], (schedule.steps, schedule.steps + 1))
