"""The pressure's jump across the surface: a Q1 function on the cut cells, by which the fluid's exceeds the solid's.

The box's pressure at a vertex is that of the side on which the vertex lies. The jump's rows are ∫q div u over the other
side, which is within the cut cells. With the box's own rows, they conserve mass on each side apart.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from pstokes.problem.box import Box
from pstokes.solids.reference_cell import distinct_nodes, linear_shapes, long_axes, quadratic_slopes, whole_weights
from pstokes.solids.surface import Cells, Patches, largest, summing

# The share of its basis function that a vertex needs on each side, for a jump of its own. With 0.03 a disc's force is
# the same, and the pressure on its surface twice as rough.
LEAST_SHARE = 0.1


class Jumps:
    """`vertices` are those of the cut cells, as (vertex, axis), and `of_cells` has each cell's numbers among them.

    For each, `beyond` is ∫q over the other side in cells, and `regions` has the fluid and the solid that meet there.
    Those in `own` have unknowns, and `spread` gives the jump at all vertices from these.
    """

    def __init__(self, box: Box, cells: Cells, patches: Patches, is_solid: np.ndarray) -> None:
        self.box = box
        self.vertices, self.of_cells = distinct_nodes(box, cells.corners, 1)
        count, sides = len(self.vertices), is_solid[cells.regions]
        self.in_solid = np.zeros(count, dtype=bool)
        self.in_solid[self.of_cells] = sides
        self.beyond = np.bincount(self.of_cells.ravel(), self._weights(cells).sum(axis=2).ravel())
        walls = sum(self.vertices[:, axis] == side * box.cells[axis] for axis, side in box.walls)
        shares = 0.5 - abs(self.beyond * 2.0**walls - 0.5)  # the smaller side's
        self.own = np.flatnonzero(shares >= LEAST_SHARE)
        self.spread = self._spread(shares)
        nearby = self.of_cells[patches.cell]
        self.regions = patches.regions[largest(nearby.ravel(), patches.sizes.repeat(2**box.dim)) // 2**box.dim]
        self.regions[self.of_cells, sides.astype(int)] = cells.regions

    def integrals(self, cells: Cells) -> np.ndarray:
        """Each cell's terms of the rows of all vertices, as (cell, vertex, component, node)."""
        weights = self._weights(cells) * np.where(self.in_solid, -1, 1)[self.of_cells, None]
        return np.tensordot(weights, quadratic_slopes(self.box), 1) * math.prod(self.box.spacing)

    def _weights(self, cells: Cells) -> np.ndarray:
        """Those of ∫q· over the other side, as (cell, vertex, point)."""
        solid, dim = cells.weights[:, None], self.box.dim
        return np.where(self.in_solid[self.of_cells, None], whole_weights(dim) - solid, solid) * linear_shapes(dim)

    def _spread(self, shares: np.ndarray) -> sparse.csr_matrix:
        """A vertex with no unknown takes a mean of those in its cells, so that a constant jump is among the jumps.

        The jump changes greatly along a long cell, so the mean is of those across it where there are any.
        """
        cells, corners = self.of_cells.shape
        incidence = summing(self.of_cells.ravel(), len(shares)) @ summing(np.arange(cells).repeat(corners), cells).T
        near = sparse.diags(1.0 * (shares < LEAST_SHARE)) @ incidence @ incidence[self.own].T
        near, spacing = near.tocoo(), np.array(self.box.spacing)
        along = (self.vertices[near.row] != self.vertices[self.own[near.col]]) & long_axes(self.box)
        near.data *= np.where(along, (spacing.min() / spacing) ** 2, 1).prod(axis=1)
        near = near.multiply(shares[self.own]) + summing(self.own, len(shares))
        return sparse.csr_matrix(near.multiply(1 / np.maximum(near.sum(axis=1), 1e-300)))
