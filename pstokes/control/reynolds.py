"""The Reynolds number, ρUL/ν. U is the greatest speed, and L the size of the largest solid, or else of the box."""

from __future__ import annotations

import math

import numpy as np

from pstokes.control.model import Model
from pstokes.control.objective import Objective


def reynolds_length(model: Model) -> float:
    """The least extent of the solid for which that is greatest, or the box's shortest side. Collective."""
    if (solid := model.solid()) is None:
        return min(model.box.sides)
    corners, ends = solid.facets.vertices, np.full((2, len(solid.regions.is_solid), model.box.dim), -np.inf)
    for end, extremes in zip(ends, (corners.max(axis=1), -corners.min(axis=1)), strict=True):
        np.maximum.at(end, solid.patches.regions[solid.facets.patch, 1], extremes)
    extents = (model.comm.allreduce(ends, np.maximum).sum(axis=0) * model.box.spacing).min(axis=1)
    return float(extents.max()) if extents.max() > min(model.box.spacing) else min(model.box.sides)


def greatest_speed(objective: Objective, velocity: np.ndarray | None = None) -> float:
    """That of the samples, since the flow in their margin is made up; else that of a nodal array. Collective."""
    values = velocity if objective.samples is None else objective.samples.velocity
    assert values is not None
    return math.sqrt(objective.model.comm.allreduce(np.einsum("i...,i...->...", values, values).max(initial=0), max))


def reynolds_numbers(objective: Objective, velocity: np.ndarray | None = None) -> dict[str, float]:
    """The diagnostics `reynolds` and `cell_reynolds`. Collective."""
    model = objective.model
    rate = model.problem.density * greatest_speed(objective, velocity) / model.physics.viscosity
    return {"reynolds": rate * reynolds_length(model), "cell_reynolds": rate * max(model.box.spacing)}
