"""The pressure of the fluid alone, with a level for each of its parts, and the flux that each region must balance.

A region is closed if it touches no outflow. Then a constant pressure in it, with the forces on its surface that hold
it, moves nothing. So its level is free, and what flows into it must flow out.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from pstokes.fem.lines import open_grid
from pstokes.solids.constraints import Constraints
from pstokes.solids.lattice import Regions


class Parts:
    """Arrays are flat, over this rank's vertices. Every method is collective.

    `owners` has the part of the fluid to which each one's pressure belongs, or −1 deep in a solid. `weights` is ∫q over
    the fluid. `holding` has each region's multipliers for a unit pressure in it, as (row, region).
    """

    def __init__(self, regions: Regions, constraints: Constraints) -> None:
        grid, layout = regions.grid, regions.grid.layouts[1]
        self.regions, self.labels = regions, regions.at_vertices.ravel()
        placing, in_solid = regions.picking(constraints.jumps.vertices, 1).T.tocsr(), regions.is_solid[self.labels]
        self.excess = placing @ constraints.excess
        self.owners = np.where(in_solid, placing @ (constraints.jumps.regions[:, 0] + 1) - 1, self.labels).astype(int)
        sums = [(mass @ np.ones(mass.shape[0]))[owned] for mass, owned in zip(grid.mass(1), layout.owned, strict=True)]
        beyond = placing @ constraints.jumps.beyond * math.prod(grid.box.spacing)
        self._own_volumes = np.maximum(np.ravel(math.prod(open_grid(sums))) - beyond, 0)  # ∫q over its own region
        self.weights = np.where(in_solid, beyond, self._own_volumes)
        self.volumes = regions.totals(self.owners, self.weights)
        count = len(constraints.regions)
        signs = np.zeros(count)
        signs[constraints.across], signs[constraints.across.stop :] = -1, 1
        entries = np.outer(signs, [1, -1]).ravel(), (np.repeat(np.arange(count), 2), constraints.regions.ravel())
        self.holding = sparse.csr_matrix(entries, (count, len(regions.is_solid)))

    def fluid(self, pressure: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """From the box's pressure to the fluid's."""
        return self.centred(pressure + self.excess @ multipliers)

    def centred(self, pressure: np.ndarray) -> np.ndarray:
        """With mean zero in each closed part, and zero deep in a solid."""
        return np.where(self.owners < 0, 0, pressure - self._means(self.weights * pressure))

    def sources(self, source: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The transpose of `fluid`: from a source in the fluid to the box's, and to the constraints' values."""
        source = np.where(self.owners < 0, 0, source - self.weights * self._means(source))
        return source, self.regions.grid.ranks.sum(self.excess.T @ source)

    def outflux(self, source: np.ndarray, values: np.ndarray) -> np.ndarray:
        """What a lift's source and the constraints' values carry out of each closed region."""
        return (self.regions.totals(self.labels, source) + self.holding.T @ values) * self.regions.closed

    def balanced(self, source: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The source, with what leaves each closed region made evenly throughout it."""
        volumes = self.regions.totals(self.labels, self._own_volumes)
        return source - self._own_volumes * _ratio(self.outflux(source, values), volumes)[self.labels]

    def levelled(self, pressure: np.ndarray, multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The transpose of `balanced`: the box's pressure and the multipliers, with no level in a closed region."""
        volumes, sums = (self.regions.totals(self.labels, self._own_volumes * x) for x in (1, pressure.ravel()))
        levels = _ratio(sums * self.regions.closed, volumes)
        return pressure - levels[self.labels].reshape(pressure.shape), multipliers - self.holding @ levels

    def _means(self, loads: np.ndarray) -> np.ndarray:
        return _ratio(self.regions.totals(self.owners, loads) * self.regions.closed, self.volumes)[self.owners]


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return np.divide(above, below, out=np.zeros(len(above)), where=below > 0)
