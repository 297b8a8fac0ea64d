"""Which coarse grids precondition a steady flow's convection. The Reynolds number decides, and not the fine grid."""

from __future__ import annotations

import math

from pstokes.control.objective import Objective
from pstokes.control.reynolds import greatest_speed
from pstokes.multilevel.configuration import Configuration
from pstokes.problem.box import Box

SLOW_FLOW = 30  # the box's Reynolds number up to which GMRES needs about five iterations a digit with no coarse grid
CELL_REYNOLDS = 10  # on the first coarse grid, for about four iterations a digit
# By dimension: cells that cost next to nothing to factor, and those whose factors take about half a minute.
FEW, MOST = {2: 24**2, 3: 5**3}, {2: 320**2, 3: 5000}
# The factors of n cells cost n^(3/2) in 2D and n² in 3D, and should cost no more than the fine grid's iterations. The
# first grid so has at most this many times the matching root of the fine cells, as measured on flows past cylinders.
AFFORDABLE = {2: 10, 3: 8}
FINER = 1.5  # from one grid to the next
LEAST_CELLS = 4  # along an axis


def flow_configurations(objective: Objective) -> list[Configuration]:
    """To try in turn, with ever finer coarse grids. Collective."""
    model, given = objective.model, objective.given.uncontrolled
    box, dim, width = model.box, model.box.dim, model.physics.width(model.box.sides)
    speed = greatest_speed(objective, model.spaces()[0].synthesise(given.velocity)) if given else 0.0
    momentum = model.problem.density * model.problem.convective * speed
    found = [Configuration()] * (momentum * width <= SLOW_FLOW * model.physics.friction(width))
    wanted = box.volume * (momentum / model.physics.viscosity / CELL_REYNOLDS) ** dim
    count = max(min(wanted, AFFORDABLE[dim] * math.prod(box.cells) ** (2 / (dim + 1)), MOST[dim]), FEW[dim])
    while count < MOST[dim] * FINER**dim:
        if (cells := _cells(box, min(count, MOST[dim]))) == box.cells:
            return [*found, Configuration(1, "v", "sparse")]
        found.append(Configuration(2, "v", "sparse", cells=cells))
        count *= FINER**dim
    return list(dict.fromkeys(found))


def _cells(box: Box, count: float) -> tuple[int, ...]:
    """About so many, as near to squares as the limits along each axis allow. With half the fine cells, it has all."""
    size = max(box.sides)
    while True:
        cells = [min(max(round(side / size), LEAST_CELLS), n) for side, n in zip(box.sides, box.cells, strict=True)]
        if math.prod(box.cells) <= min(2 * math.prod(cells), MOST[box.dim]):
            return box.cells
        if math.prod(cells) >= 0.9 * count:
            return tuple(cells)
        size /= 1.02
