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


def adjoint_convective_load(model: Model, velocity: np.ndarray, adjoint: np.ndarray) -> np.ndarray:
    """The transpose of that load's derivative by the stages, on the adjoint."""
    space, schedule = model.spaces()[0], model.problem.schedule
    if schedule and schedule.explicit:
        adjoint = np.ravel((_extrapolation(schedule).T @ space.by_stage(adjoint))[1:])
    return model.convection().transposed(space.synthesise(velocity), space.synthesise(adjoint))


def _extrapolation(schedule: Schedule) -> sparse.spmatrix:
    """From u(0) and the stages to the stages."""
    last, before = np.transpose([schedule.extrapolation(n) for n in range(schedule.steps)])
    return sparse.diags([last, before[1:]], [0, -1], (schedule.steps, schedule.steps + 1))
