"""The velocity that is given on the walls, and its lift into the box."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pstokes.fem import lines
from pstokes.fem.fields import Field
from pstokes.fem.grid import Grid
from pstokes.fem.kronecker import kronecker
from pstokes.problem.physics import Physics
from pstokes.runtime.parallel import together

FLUX_TOLERANCE = 0.01


def own_walls(grid: Grid) -> Iterator[tuple[int, int, tuple[slice, ...]]]:
    """The walls that this rank has a part of: the normal axis, the side, and the index into one component."""
    layout = grid.layouts[2]
    for axis, side in grid.box.walls:
        owned = layout.owned[axis]
        here, end = (owned.stop == layout.counts[axis], slice(-1, None)) if side else (owned.start == 0, slice(1))
        if here:
            yield axis, side, (slice(None),) * (grid.dim - 1 - axis) + (end,) + (slice(None),) * axis


def wall_areas(grid: Grid) -> np.ndarray:
    """Each of this rank's nodes' share of the walls' area, which is zero within the box."""
    areas = np.zeros(grid.layouts[2].shape)
    for axis, _, index in own_walls(grid):
        areas[index] += _areas(grid, axis)
    return areas


@dataclass
class WallData:
    """u_wall where this rank's walls hold it, as pairs of an index into a nodal array and the values there.

    `flux` is the net flux out of the box, and `size` the integral of |u_wall| over the walls.
    """

    grid: Grid
    physics: Physics
    pieces: list[tuple[tuple[int | slice, ...], np.ndarray]]
    flux: float
    size: float

    @classmethod
    def sample(cls, grid: Grid, physics: Physics, field: Field | None) -> WallData:
        """Evaluate `field`, None being walls at rest. Collective."""
        pieces: list[tuple[tuple[int | slice, ...], np.ndarray]] = []
        totals = np.zeros(2)
        with together(grid.comm):
            for axis, side, index in own_walls(grid):
                if physics.kind(axis, side) == "outflow":
                    continue
                coordinates = [x[index] if a == axis else x for a, x in enumerate(grid.coordinates())]
                area = _areas(grid, axis)
                parts = field(coordinates) if field else [np.zeros(())] * grid.dim
                values = np.array([np.broadcast_to(part, np.shape(area)) for part in parts])
                held = [c for c in range(grid.dim) if physics.holds(axis, side, c)]
                totals[0] += (2 * side - 1) * np.sum(area * values[axis])
                totals[1] += np.sum(area * np.linalg.norm(values, axis=0))
                pieces += [((c, *index), values[c]) for c in held]
        return cls(grid, physics, pieces, *grid.ranks.sum(totals))

    def fault(self) -> str | None:
        """What is wrong if there is a net flux, for which no controlled wall or outflow can make up."""
        if abs(self.flux) <= FLUX_TOLERANCE * self.size or self.physics.controlled or self.physics.open:
            return None
        return (
            f"-wall_u has a net flux of {abs(self.flux):.4g} {'out of' if self.flux > 0 else 'into'} the box, "
            f"{abs(self.flux) / self.size:.1%} of the integral of its size over the walls (at most "
            f"{FLUX_TOLERANCE:.0%} is accepted): what flows in must flow out, as through a wall of the kind outflow"
        )

    def impose(self, values: np.ndarray) -> np.ndarray:
        """Overwrite what the walls hold in a nodal array."""
        for index, piece in self.pieces:
            values[index] = piece
        return values

    def source(self, lift: np.ndarray) -> np.ndarray:
        """−Bℓ for a lift ℓ, both as nodal arrays. Collective."""
        grid, nodes, vertices = self.grid, self.grid.layouts[2], self.grid.layouts[1]
        return np.asarray(
            sum(kronecker(term, lift[c, None], nodes, vertices) for c, term in enumerate(grid.derivatives()))
        )


def _areas(grid: Grid, axis: int) -> np.ndarray:
    """The integrals of this rank's basis functions over a wall across this axis."""
    weights = [
        (mass @ np.ones(mass.shape[0]))[part] for mass, part in zip(grid.mass(2), grid.layouts[2].owned, strict=True)
    ]
    return np.asarray(math.prod(lines.open_grid([np.ones(1) if a == axis else w for a, w in enumerate(weights)])))
