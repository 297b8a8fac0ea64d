"""A fluid's coefficients on every level and at every stage."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pstokes.control.level import Level
from pstokes.errors import InputError
from pstokes.fem.coefficients import POINTS, Coefficients
from pstokes.fem.gauss import EXACT_POINTS, Gauss
from pstokes.problem.box import Box
from pstokes.problem.physics import Physics, Varying
from pstokes.runtime.parallel import together

OFF_NODES = 1e-3  # cells


class Moment(NamedTuple):
    stage: int
    time: float


class Medium:
    """`make` gives the coefficients on one grid, at a moment or with None on average. Coarser grids get Galerkin's.

    They include `even_drag` of the model's drag. Unless they are `staged`, no moment is asked for. All is collective.
    """

    def __init__(
        self, box: Box, make: Callable[[Moment | None], Coefficients], staged: bool = False, even_drag: float = 0.0
    ) -> None:
        self.box, self.make, self.staged, self.even_drag = box, make, staged, even_drag
        self._known: dict[tuple[Box, Moment | None], Coefficients] = {}

    def on(self, level: Level, moment: Moment | None) -> Coefficients:
        for box in dict.fromkeys((self.box, level.grid.box)):
            if (box, moment) not in self._known:
                finest = self._known.get((self.box, moment))
                self._known[box, moment] = finest.coarsened(level.gauss(EXACT_POINTS)) if finest else self.make(moment)
        return self._known[level.grid.box, moment]


def fluid_points(level: Level, gauss: Gauss) -> Sequence[np.ndarray]:
    """The coordinates at which formulas are read for these points. Within a solid they are the nearest fluid's."""
    solid = level.solid
    with together(level.grid.comm):
        return solid.continued(lambda points: points)(gauss.coordinates) if solid else gauss.coordinates


def medium_of(level: Level, physics: Physics) -> Medium:
    """That of a problem's formulas. A viscosity of the shear rate is taken at the typical rate."""
    gauss, given = Gauss(level.grid, POINTS), (physics.viscosity, physics.drag)
    points: list[Sequence[np.ndarray]] = []

    def make(moment: Moment | None) -> Coefficients:
        points.extend([] if points else [fluid_points(level, gauss)])
        with together(level.grid.comm):
            viscosity, drag = (x.at(points[0], moment and moment.time) if isinstance(x, Varying) else x for x in given)
        if not isinstance(physics.drag, Varying):
            return Coefficients(gauss, viscosity)
        return Coefficients(gauss, viscosity, drag)

    return Medium(level.grid.box, make, any(isinstance(x, Varying) and bool(x.times) for x in given))


def at_nodes(level: Level, coefficient: Varying, time: float | None, rates: np.ndarray | None = None) -> np.ndarray:
    """A formula's nodal array, for a result. `rates` are the shear rates there, if it has a law. Collective.

    A formula need only hold within the cells, so it is read a little off the nodes where it fails on them.
    """
    grid, solid = level.grid, level.solid

    def values(points: Sequence[np.ndarray]) -> np.ndarray:
        points = solid.continued(lambda moved: moved)(points) if solid else points
        if coefficient.law:
            return coefficient.law.derivatives(points, time or 0.0, rates, 0)[0]
        return coefficient.at(points, time)

    with together(grid.comm):
        try:
            found = values(grid.coordinates())
        except InputError:
            axes = zip(grid.coordinates(), grid.box.upper, grid.box.spacing, strict=True)
            found = values([x + h * OFF_NODES * np.where(x < upper, 1, -1) for x, upper, h in axes])
    return np.array(np.broadcast_to(found, (1, *grid.layouts[2].shape)))
