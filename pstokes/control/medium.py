"""A fluid's coefficients on every level and at every stage."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pstokes.control.level import Level
from pstokes.errors import InputError
from pstokes.fem.coefficients import POINTS, Coefficients
from pstokes.fem.gauss import EXACT_POINTS, Gauss
from pstokes.fem.grid import Grid
from pstokes.fem.kronecker import kronecker
from pstokes.problem.box import Box
from pstokes.problem.physics import Physics, Varying
from pstokes.runtime.parallel import together

OFF_NODES = 1e-3  # cells


class Moment(NamedTuple):
    stage: int
    time: float


class Medium:
    """`make` gives the coefficients on a level, at a moment or with None on average. If there is a `finest` level, it
    is asked only for that one, and coarser levels get Galerkin's.

    They include `even_drag` of the model's drag. Unless they are `staged`, no moment is asked for. All is collective.
    """

    def __init__(
        self,
        finest: Level | None,
        make: Callable[[Level, Moment | None], Coefficients],
        staged: bool = False,
        even_drag: float = 0.0,
    ) -> None:
        self.finest, self.make, self.staged, self.even_drag = finest, make, staged, even_drag
        self._known: dict[tuple[Box, Moment | None], Coefficients] = {}

    def on(self, level: Level, moment: Moment | None) -> Coefficients:
        if (key := (level.grid.box, moment if self.staged else None)) not in self._known:
            if self.finest and self.finest.grid is not level.grid:
                self._known[key] = self.on(self.finest, moment).coarsened(level.gauss(EXACT_POINTS))
            else:
                self._known[key] = self.make(level, key[1])
        return self._known[key]


def fluid_points(level: Level, gauss: Gauss) -> Sequence[np.ndarray]:
    """The coordinates at which formulas are read for these points. Within a solid they are the nearest fluid's."""
    solid = level.solid
    with together(level.grid.comm):
        return solid.continued(lambda points: points)(gauss.coordinates) if solid else gauss.coordinates


def medium_of(finest: Level, physics: Physics) -> Medium:
    """That of a problem's formulas. A viscosity of the shear rate is taken at the typical rate, on each level."""
    given = physics.viscosity, physics.drag if isinstance(physics.drag, Varying) else 0.0

    @cache
    def rule(level: Level) -> tuple[Gauss, Sequence[np.ndarray]]:
        gauss = Gauss(level.grid, POINTS)
        return gauss, fluid_points(level, gauss)

    def make(level: Level, moment: Moment | None) -> Coefficients:
        (gauss, points), time = rule(level), moment.time if moment else None
        with together(level.grid.comm):
            viscosity, drag = (x.at(points, time) if isinstance(x, Varying) else x for x in given)
        return Coefficients(gauss, viscosity, drag)

    return Medium(None if physics.shearing else finest, make, any(isinstance(x, Varying) and x.times for x in given))


def at_nodes(level: Level, coefficient: Varying, time: float | None, velocity: np.ndarray) -> np.ndarray:
    """A formula's nodal array, for a result. `velocity` is a nodal array too. Collective.

    A formula need only hold within the cells, so it is read a little off the nodes where it fails on them.
    """
    grid, solid = level.grid, level.solid
    squares = _squared_rates(level.grid, velocity) if coefficient.law else 0

    def values(points: Sequence[np.ndarray]) -> np.ndarray:
        points = solid.continued(lambda moved: moved)(points) if solid else points
        if coefficient.law:
            return coefficient.law.derivatives(points, time or 0.0, coefficient.law.rate(squares), 0)[0]
        return coefficient.at(points, time)

    with together(grid.comm):
        try:
            found = values(grid.coordinates())
        except InputError:
            axes = zip(grid.coordinates(), grid.box.upper, grid.box.spacing, strict=True)
            found = values([x + h * OFF_NODES * np.where(x < upper, 1, -1) for x, upper, h in axes])
    return np.array(np.broadcast_to(found, (1, *grid.layouts[2].shape)))


def _squared_rates(grid: Grid, velocity: np.ndarray) -> np.ndarray:
    """2ε:ε at the nodes, with the mean of the slopes of the cells that meet there."""
    nodes, slopes = grid.layouts[2], []
    for axis, line in enumerate(grid.lines):
        places, cells = np.arange(line.count(2)) / 2, line.in_cells()
        sides = (places + side * 1e-12 * line.cells for side in (-1, 1))
        mean = sum(cells.sampling(2, t % line.cells if line.periodic else t, True) for t in sides) / (2 * line.spacing)
        factors = [mean if a == axis else sparse.identity(count) for a, count in enumerate(nodes.counts)]
        slopes.append(kronecker(factors, velocity, nodes, nodes))
    return np.sum((slopes + np.swapaxes(slopes, 0, 1)) ** 2, axis=(0, 1)) / 2
