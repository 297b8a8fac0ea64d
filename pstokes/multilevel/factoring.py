"""Which levels are small enough to factor. Time counts as one more axis."""

from __future__ import annotations

import math

from pstokes.control.model import Model

# A factorisation's time, in seconds on one core, for each unknown and for the cube of its largest separator. They fit
# optimality systems of 16² to 160² and of 4³ to 12³ cells. Only ratios to the limits below matter.
PER_UNKNOWN, PER_CUBE = 8e-6, 2e-10
USUAL, LARGEST = {2: 0.45, 3: 1.5}, 14.0  # which are 48² or 8³ cells, and 160² or 12³


def factoring_time(model: Model, level: int, fields: int = 2) -> float:
    """For the state and the adjoint, or with one of these `fields` for the flow alone."""
    box, steps = model.grids[level].box, model.spaces()[0].steps
    in_cell, in_face = (fields * (box.dim * 2**dim + 1) for dim in (box.dim, box.dim - 1))
    across_space = in_face * steps * math.prod(sorted(box.cells)[:-1])
    across_time = in_cell * math.prod(box.cells) if steps > 1 and model.problem.scheme != "periodic" else math.inf
    separator, count = min(across_space, across_time), max(across_space / across_time, 1)
    return PER_UNKNOWN * in_cell * steps * math.prod(box.cells) + PER_CUBE * min(steps, 4) * count * separator**3


def can_factor(model: Model, level: int, fields: int = 2) -> bool:
    return factoring_time(model, level, fields) <= LARGEST


def usual_depth(model: Model, fields: int = 2) -> int:
    """The finest level that is quick to factor, or else the coarsest."""
    quick = (factoring_time(model, level, fields) <= USUAL[model.box.dim] for level in range(len(model.grids)))
    return next((level for level, small in enumerate(quick) if small), len(model.grids) - 1)
