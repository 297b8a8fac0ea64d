"""The solid on one grid: all that does not depend on the fluid's viscosity and drag."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from pstokes.fem.gauss import LAW_POINTS, Gauss
from pstokes.fem.grid import Grid
from pstokes.problem.fields import Field
from pstokes.problem.physics import Physics
from pstokes.runtime.parallel import together
from pstokes.solids.constraints import Constraints
from pstokes.solids.lattice import Lattice, Regions
from pstokes.solids.parts import Parts
from pstokes.solids.reference_cell import offsets, whole_weights
from pstokes.solids.shape import Shape, overwrite
from pstokes.solids.surface import find_surface, summing
from pstokes.solids.thinness import steep_places, thin_places


def find_solid(grid: Grid, physics: Physics, field: Field) -> Solid | None:
    """None if this grid finds no surface, since it sees only fluid or only solid. Collective."""
    shape = Shape(grid.box, field)
    lattice = Lattice(grid, shape)
    return Solid(shape, lattice, physics) if len(lattice.is_solid) > 1 else None


class Solid:
    """`rows` holds this rank's columns of the constraints, for a flattened nodal array. Creating it is collective."""

    def __init__(self, shape: Shape, lattice: Lattice, physics: Physics) -> None:
        self.grid, self.shape, self.regions = lattice.grid, shape, Regions(lattice, physics)
        some_solid, self._wet = lattice.kinds()
        self.cells, self.patches, self.facets = find_surface(shape, lattice, some_solid & self._wet)
        self.constraints = constraints = Constraints(shape.box, self.cells, self.patches, lattice.is_solid)
        self.parts, self._first, dim = Parts(self.regions, constraints), lattice.first, self.grid.dim
        picking = self.regions.picking(constraints.nodes, 2)
        self.rows = sparse.hstack([constraints.rows[:, c::dim] @ picking for c in range(dim)], "csr")
        outer = self.grid.comm.allgather(self.facets.outer)
        self._outer = np.unique(np.concatenate(outer), axis=0)

    @cached_property
    def gauss(self) -> Gauss:
        """The rule on which the force and ω live, with the fluid's share of each weight."""
        rule, dim = Gauss(self.grid, LAW_POINTS), self.grid.dim
        whole, (here, corners) = whole_weights(dim, LAW_POINTS), self._own(self.cells.corners)
        fluid = np.maximum(whole - self.cells.shares[here], 0)
        total = np.maximum(1 - self.cells.shares[here].sum(axis=1), 0)
        fluid *= np.divide(total, fluid.sum(axis=1), out=0 * total, where=fluid.any(axis=1))[:, None]
        rule.weights = rule.weights * _at_law_points(self._wet)
        points = LAW_POINTS * corners[:, None] + offsets(dim, LAW_POINTS - 1)
        rule.weights[tuple(points.T[::-1])] = fluid.T * math.prod(self.grid.box.spacing)
        return rule

    @cached_property
    def warnings(self) -> list[str]:
        return thin_places(self.shape, self.constraints.pieces) + steep_places(self.shape, self.constraints.pieces)

    def cell_weights(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """This rank's cells that have some solid: their corners, their solids, and its weights as (cell, point)."""
        (labels, weights), dim = self._rule(), self.grid.dim
        weights = weights.reshape([size for n in self._wet.shape for size in (n, LAW_POINTS)])
        weights = weights.transpose(*range(0, 2 * dim, 2), *range(1, 2 * dim, 2)).reshape(-1, LAW_POINTS**dim)
        labels, some = labels[(slice(None, None, LAW_POINTS),) * dim].ravel(), weights.any(axis=1)
        corners = np.argwhere(some.reshape(self._wet.shape))[:, ::-1] + self._first
        return corners, labels[some].astype(int), weights[some]

    def centroids(self) -> tuple[np.ndarray, np.ndarray]:
        """The volume of each solid, and its centroid as (region, axis). Collective."""
        return self.gauss.centroids(*self._rule(), len(self.regions.is_solid))

    def values(self, velocity: Field | None) -> np.ndarray:
        """What the constraints' rows are for a solid with this velocity, None being rest. Collective."""
        facets, constraints, values = self.facets, self.constraints, np.zeros(self.rows.shape[0])
        if velocity is None:
            return values
        piece, speeds = constraints.pieces.of_patches[facets.patch], np.zeros(facets.normals.shape)
        with together(self.grid.comm):
            if len(piece):
                points = self.shape.points(list(facets.vertices.T))
                speeds = np.column_stack([np.broadcast_to(x, points[0].shape).mean(axis=0) for x in velocity(points)])
        terms = np.einsum(
            "fma,fa,f->fm", constraints.pieces.frames[piece], speeds, np.linalg.norm(facets.normals, axis=1)
        )
        terms[:, 0] = np.sum(facets.normals * speeds, axis=1)
        values[: constraints.across.stop] = (summing(piece, len(constraints.pieces.areas)) @ terms).ravel()
        return self.grid.ranks.sum(values)

    def filled(self, nodal: np.ndarray, velocity: Field | None = None) -> np.ndarray:
        """A copy of a nodal array with this velocity in the solid, or zero. Collective."""
        with together(self.grid.comm):
            return overwrite(np.array(nodal), self.grid.coordinates(), self._covered, velocity)

    def on_wall_nodes(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For (node, axis), whether each is clear of the solid, and its region if that is closed, or −1. Collective."""
        regions = self.regions
        labels = self.grid.ranks.sum(regions.picking(nodes, 2) @ regions.at_nodes.ravel()).astype(int)
        with together(self.grid.comm):
            touched = self.shape.touches([line.nodes[x] for line, x in zip(self.grid.lines, nodes.T, strict=True)])
        return ~(touched | regions.is_solid[labels]), np.where(regions.closed[labels], labels, -1)

    def continued(self, field: Field) -> Field:
        """The same in the fluid. In the solid it has the nearest fluid's values, so that it is never asked there."""

        def continuation(points: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
            inside = self.shape.covers(points)
            if not inside.any():
                return field(points)
            points = [np.array(np.broadcast_to(x, inside.shape)) for x in points]
            nearest = self._nearest(self.shape.positions([x[inside] for x in points]))
            for x, moved in zip(points, self.shape.points(list(nearest.T)), strict=True):
                x[inside] = moved
            return field(points)

        return continuation

    @cached_property
    def _covered(self) -> np.ndarray:
        return self.shape.covers(self.grid.coordinates())

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._outer)

    def _nearest(self, positions: np.ndarray) -> np.ndarray:
        """A place in the fluid near each position. Deep in a solid, a cell's points share one."""
        cells = [n + 1 for n in self.grid.box.cells]
        numbers, cell = np.unique(np.ravel_multi_index(tuple(positions.T.astype(int)), cells), return_inverse=True)
        depths, nearest = self._tree.query(np.column_stack(np.unravel_index(numbers, cells)) + 0.5)
        nearest, shallow = nearest[cell], depths[cell] < 2
        nearest[shallow] = self._tree.query(positions[shallow])[1]
        return self._outer[nearest]

    def _rule(self) -> tuple[np.ndarray, np.ndarray]:
        """At the points of `gauss`, the solid that is there and its share of the weight."""
        midpoints = tuple(slice(1 - part.start % 2, None, 2) for part in self.grid.layouts[2].owned[::-1])
        solids = self.regions.at_nodes[midpoints].copy()
        here, corners = self._own(self.cells.corners[self.patches.cell])
        solids[tuple(corners.T[::-1])] = self.patches.regions[here, 1]
        return _at_law_points(solids), Gauss(self.grid, LAW_POINTS).weights - self.gauss.weights

    def _own(self, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of some cells are this rank's, and where they are in its block."""
        local = corners - self._first
        here = ((local >= 0) & (local < self._wet.shape[::-1])).all(axis=1)
        return here, local[here]


def _at_law_points(cells: np.ndarray) -> np.ndarray:
    for axis in range(cells.ndim):
        cells = cells.repeat(LAW_POINTS, axis)
    return cells
