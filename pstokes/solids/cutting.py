"""The solid within the cut cells, as simplices.

The lattice's cubes are cut into simplices, and bisection finds where the surface crosses their edges. Take a simplex
with k vertices in the solid and m outside, and set the crossings in a k × m table. Each path that steps right or down
through the table is a facet of the surface. With the k vertices as a first column, each path is a simplex of the solid.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations, permutations

import numpy as np

from pstokes.solids.lattice import Lattice
from pstokes.solids.shape import Shape

BISECTIONS = 22  # which place the surface to 1e-7 cells


@dataclass
class Cut:
    """Some cut cells. Simplices are (simplex, vertex, axis), and `cell` and `solid_cell` number their cells from zero.

    `facets` lie just within the solid, and `outer` has a position for each that is just within the fluid. `areas` are
    their vectors of area, which point into the fluid. `regions` holds the fluid and the solid that each one parts.
    """

    facets: np.ndarray
    outer: np.ndarray
    areas: np.ndarray
    regions: np.ndarray
    cell: np.ndarray
    solid: np.ndarray
    solid_cell: np.ndarray


def cut_cells(shape: Shape, lattice: Lattice, cells: np.ndarray) -> Cut:
    """For some of this rank's cells, given by their lowest corners."""
    dim = cells.shape[1]
    pattern = _simplices(dim, lattice.finer)
    labels = lattice.labels[tuple((lattice.finer * (cells - lattice.first)[:, None, None] + pattern).T[::-1])].T
    inside = lattice.is_solid[labels]
    counts, solids, surfaces = inside.sum(axis=2), [], []
    for count in range(1, dim + 2):
        cell, simplex = np.nonzero(counts == count)
        order = np.argsort(~inside[cell, simplex], axis=1, kind="stable")  # the solid's vertices first
        vertices = cells[cell, None] + pattern[simplex[:, None], order] / lattice.finer
        inner, outer = _crossings(shape, vertices[:, :count, None], vertices[:, None, count:])
        table = np.concatenate([vertices[:, :count, None], inner], axis=2)
        solids += [(table[:, i, j], cell) for i, j in _paths(count, dim + 2 - count)]
        regions = labels[cell[:, None], simplex[:, None], order[:, [-1, 0]]]
        for i, j in _paths(count, dim + 1 - count):
            areas = _areas(inner[:, i, j])
            areas *= np.sign(np.sum(areas * (vertices[:, count] - vertices[:, 0]), axis=1, keepdims=True))
            surfaces.append((inner[:, i, j], outer[:, 0, 0], areas, regions, cell))
    return Cut(*(np.concatenate(column) for rows in (surfaces, solids) for column in zip(*rows, strict=True)))


def volumes(simplices: np.ndarray) -> np.ndarray:
    """In cells."""
    edges = simplices[:, 1:] - simplices[:, :1]
    return abs(np.sum(_areas(simplices[:, :-1]) * edges[:, -1], axis=1)) / edges.shape[1]


def quadrature(simplices: np.ndarray) -> np.ndarray:
    """Points of equal weight that are exact for quadratics: each vertex, drawn towards the centre."""
    centres = simplices.mean(axis=1, keepdims=True)
    return centres + (simplices - centres) / math.sqrt(simplices.shape[1] + 1)


def _simplices(dim: int, finer: int) -> np.ndarray:
    """A cell's, in steps of the lattice. Neighbouring cubes are mirror images, which keeps a shape's symmetry."""
    steps = np.eye(dim, dtype=int)[np.array(list(permutations(range(dim))))]
    within = np.concatenate([0 * steps[:, :1], np.cumsum(steps, axis=1)], axis=1)
    cubes = np.indices((finer,) * dim).reshape(dim, -1).T[:, None, None]
    return (cubes + (within ^ cubes % 2)).reshape(-1, dim + 1, dim)


def _crossings(shape: Shape, inner: np.ndarray, outer: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Close in on the surface from positions on either side of it."""
    inner, outer = (np.moveaxis(x, -1, 0) for x in np.broadcast_arrays(inner, outer))
    inner, step = inner.copy(), np.subtract(outer, inner, order="C")
    for _ in range(BISECTIONS):
        step /= 2
        inner += step * shape.covers(shape.points(list(inner + step)))
    return np.moveaxis(inner, 0, -1), np.moveaxis(inner + step, 0, -1)


def _paths(rows: int, columns: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The rows and columns along each path from a table's first entry to its last."""
    length = rows + columns - 1
    for downs in combinations(range(1, length), rows - 1) if columns else ():
        row = np.cumsum(np.isin(np.arange(length), downs))
        yield row, np.arange(length) - row


def _areas(facets: np.ndarray) -> np.ndarray:
    edges = facets[:, 1:] - facets[:, :1]
    return edges[:, 0, ::-1] * [1, -1] if facets.shape[1] == 2 else np.cross(edges[:, 0], edges[:, 1]) / 2
