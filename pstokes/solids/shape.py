"""The user's function that says where the box is solid."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pstokes.problem.box import Box
from pstokes.problem.fields import Field
from pstokes.solids.seams import periods, wrapped

NUDGE = 2.0**-23 * np.pi  # cells; so that a surface that runs through the lattice, or along a wall, counts for nothing


@dataclass(frozen=True)
class Shape:
    """Points are coordinates that broadcast together. Nothing here is collective, and a call may fail on one rank."""

    box: Box
    field: Field

    def points(self, positions: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The points that stand for positions, which come axis by axis."""
        box, points = self.box, []
        for axis, (t, n, lower, h) in enumerate(zip(positions, box.cells, box.lower, box.spacing, strict=True)):
            t = t + NUDGE * (1 + axis / 3)
            points.append(lower + h * (t % n if box.periodic[axis] else np.minimum(t, n - NUDGE)))
        return points

    def positions(self, points: Sequence[np.ndarray]) -> np.ndarray:
        """Those of a list of points, as (point, axis)."""
        return (np.column_stack(points) - self.box.lower) / self.box.spacing

    def describe(self, position: np.ndarray) -> str:
        """For a message."""
        point = self.box.lower + wrapped(np.round(position, 1), periods(self.box)) * self.box.spacing
        return ", ".join(f"{axis} = {value:.4g}" for axis, value in zip("xyz", point, strict=False))

    def covers(self, points: Sequence[np.ndarray]) -> np.ndarray:
        """Whether points are in the solid. A wall is as what is next to it."""
        shape, box = np.broadcast_shapes(*(np.shape(x) for x in points)), self.box
        if 0 in shape:
            return np.zeros(shape, dtype=bool)
        axes = zip(points, box.lower, box.upper, box.spacing, strict=True)
        within = [np.clip(x, lower + NUDGE * h, upper - NUDGE * h) for x, lower, upper, h in axes]
        return np.broadcast_to(self.field(within)[0] != 0, shape)

    def on_walls(self, wall_u: Field | None, solid_u: Field | None) -> Field:
        """The walls' velocity. Where the solid's surface meets a wall, the solid's holds."""

        def velocity(points: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
            values = np.zeros((self.box.dim, *np.broadcast_shapes(*(x.shape for x in points))))
            covered = np.zeros(values.shape[1:], dtype=bool)
            for moved in self._around(points):
                inside = self.covers(moved)
                overwrite(values, moved, inside & ~covered, solid_u)
                covered |= inside
            return list(overwrite(values, points, ~covered, wall_u))

        return velocity

    def touches(self, points: Sequence[np.ndarray]) -> np.ndarray:
        """Whether points are in the solid or on its surface."""
        return np.any([self.covers(moved) for moved in self._around(points)], axis=0)

    def _around(self, points: Sequence[np.ndarray]) -> list[list[np.ndarray]]:
        """The points themselves, and then those beside them along each axis."""
        box, found = self.box, [list(points)]
        for axis, (lower, upper, h) in enumerate(zip(box.lower, box.upper, box.spacing, strict=True)):
            for step in (-2 * NUDGE * h, 2 * NUDGE * h):
                moved = points[axis] + step
                moved = lower + (moved - lower) % (upper - lower) if box.periodic[axis] else moved.clip(lower, upper)
                found.append([moved if a == axis else x for a, x in enumerate(points)])
        return found


def overwrite(values: np.ndarray, points: Sequence[np.ndarray], where: np.ndarray, field: Field | None) -> np.ndarray:
    """Give some of the points a field's values, or zero. The field is not asked at the others."""
    if field is None:
        values[:, where] = 0
    elif where.any():
        for part, found in zip(values, field([np.broadcast_to(x, where.shape)[where] for x in points]), strict=True):
            part[where] = found
    return values
