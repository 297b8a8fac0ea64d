"""Integrals over the solid's part of each cut cell, and over the surface within it.

These are of the surface's size, and every rank has them all.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial, reduce
from typing import TypeVar

import numpy as np
from scipy import sparse

from pstokes.fem import lines
from pstokes.fem.gauss import LAW_POINTS
from pstokes.fem.layout import blocks
from pstokes.problem.box import Box
from pstokes.runtime.parallel import together
from pstokes.solids.cutting import Cut, cut_cells, quadrature, volumes
from pstokes.solids.lattice import Lattice
from pstokes.solids.reference_cell import POINTS, long_axes, offsets
from pstokes.solids.shape import Shape

Record = TypeVar("Record", "Cells", "Patches", "Facets")


@dataclass
class Cells:
    """`corners` are the lowest. `weights` give integrals over the solid, as shares of the cell, from values at `POINTS`
    Gauss points. `shares` has the solid's volume near each of the `LAW_POINTS`, and `regions` those of the vertices.
    """

    corners: np.ndarray
    weights: np.ndarray
    shares: np.ndarray
    regions: np.ndarray


@dataclass
class Patches:
    """The surface within a cell, or each of its two sides if it turns back there. Along a long axis, each of
    the cell's three nodes has the part that is nearest to it, since one mean would leave the nodes free to alternate.

    `sizes` are areas in cells, or in those parts. `normals` is ∫n dS, with n into the fluid. `means` is ∫φ dS
    and `fluxes` is ∫φn dS, as (patch, [component,] node). `regions` holds the fluid and the solid.
    """

    cell: np.ndarray
    sizes: np.ndarray
    centres: np.ndarray
    normals: np.ndarray
    means: np.ndarray
    fluxes: np.ndarray
    regions: np.ndarray


@dataclass
class Facets:
    """This rank's. `vertices` lie just within the solid, and `outer` just within the fluid. `normals` is ∫n dS."""

    patch: np.ndarray
    vertices: np.ndarray
    outer: np.ndarray
    normals: np.ndarray


def find_surface(shape: Shape, lattice: Lattice, cut: np.ndarray) -> tuple[Cells, Patches, Facets]:
    """`cut` marks this rank's cut cells. The order of cells and patches does not depend on the ranks. Collective."""
    comm, box = lattice.grid.comm, shape.box
    corners, found = np.argwhere(cut)[:, ::-1] + lattice.first, []
    with together(comm):
        for block in list(blocks(len(corners), len(corners) * lattice.finer**box.dim, 2**13)) or [slice(0)]:
            pieces = cut_cells(shape, lattice, corners[block])
            found.append((_cells(lattice, corners[block], pieces), *_patches(box, corners[block], pieces)))
    parts = comm.allgather([part[:2] for part in found])
    every = [part for of_rank in parts for part in of_rank]
    cell_starts, patch_starts = (np.cumsum([0, *(len(part[i].regions) for part in every)]) for i in (0, 1))
    for (_, patches), start in zip(every, cell_starts, strict=False):
        patches.cell = patches.cell + start
    for (*_, facets), start in zip(found, patch_starts[sum(map(len, parts[: comm.rank])) :], strict=False):
        facets.patch += start
    cells, patches, facets = _join([p[0] for p in every]), _join([p[1] for p in every]), _join([p[2] for p in found])
    order = np.lexsort(cells.corners.T)
    patches.cell = np.argsort(order)[patches.cell]
    patch_order = np.argsort(patches.cell, kind="stable")
    facets.patch = np.argsort(patch_order)[facets.patch]
    return _take(cells, order), _take(patches, patch_order), facets


def summing(groups: np.ndarray, count: int) -> sparse.csr_matrix:
    """The matrix that adds up the items of each group."""
    return sparse.csr_matrix((np.ones(len(groups)), (groups, np.arange(len(groups)))), (count, len(groups)))


def largest(groups: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The largest item of each group."""
    order = np.lexsort((-sizes, groups))
    return order[np.unique(groups[order], return_index=True)[1]]


def _cells(lattice: Lattice, corners: np.ndarray, cut: Cut) -> Cells:
    dim, (abscissae, _) = corners.shape[1], lines.gauss_rule(POINTS)
    simplices = cut.solid - corners[cut.solid_cell, None]
    points, weights = quadrature(simplices).reshape(-1, dim), np.repeat(volumes(simplices) / (dim + 1), dim + 1)
    cell = np.repeat(cut.solid_cell, dim + 1)
    moments = _moments(partial(lines.lagrange, abscissae), points, weights[:, None], cell, len(corners))[:, 0]
    nearest = np.searchsorted(np.cumsum(lines.gauss_rule(LAW_POINTS)[1])[:-1], points) @ LAW_POINTS ** np.arange(dim)
    shares = np.bincount(cell * LAW_POINTS**dim + nearest, weights, len(corners) * LAW_POINTS**dim)
    vertices = lattice.finer * (corners[:, None] - lattice.first + offsets(dim, 1))
    regions = lattice.labels[tuple(np.moveaxis(vertices, -1, 0)[::-1])].astype(int)
    return Cells(corners, moments, shares.reshape(-1, LAW_POINTS**dim), regions)


def _patches(box: Box, corners: np.ndarray, cut: Cut) -> tuple[Patches, Facets]:
    sizes, normals = np.linalg.norm(cut.areas, axis=1), cut.areas * math.prod(box.spacing) / box.spacing
    long = long_axes(box)
    nodes = np.rint(2 * (cut.facets.mean(axis=1) - corners[cut.cell])).astype(int) * long
    keys = np.column_stack([cut.cell, _sides(cut, sizes, len(corners)), nodes])
    keys, patch = np.unique(keys, axis=0, return_inverse=True)
    patch = patch.ravel()
    total, dim = summing(patch, len(keys)), box.dim
    points = (quadrature(cut.facets) - corners[cut.cell, None]).reshape(-1, dim)
    weights = np.repeat(np.column_stack([np.linalg.norm(normals, axis=1), normals]) / dim, dim, axis=0)
    moments = _moments(partial(lines.shapes, 2), points, weights, np.repeat(patch, dim), len(keys))
    stretch = np.where(long, np.where(nodes == 1, 2, 4), 1)
    sizes = np.linalg.norm(cut.areas / stretch, axis=1) * stretch.prod(axis=1) + 1e-300  # a facet may have no area
    centres = total @ (sizes[:, None] * cut.facets.mean(axis=1)) / (total @ sizes)[:, None]
    regions = cut.regions[largest(patch, sizes)].astype(int)
    patches = Patches(keys[:, 0], total @ sizes, centres, total @ normals, moments[:, 0], moments[:, 1:], regions)
    return patches, Facets(patch, cut.facets, cut.outer, normals)


def _sides(cut: Cut, sizes: np.ndarray, count: int) -> np.ndarray:
    """For each facet 0, or 1 on the second side of a cell in which the normals mostly cancel."""
    total, dim = summing(cut.cell, count), cut.areas.shape[1]
    turns = np.linalg.norm(total @ cut.areas, axis=1) < 0.97 / math.sqrt(dim) * (total @ sizes)  # sharper than a cube
    products = cut.areas[:, :, None] * cut.areas[:, None] / (sizes[:, None, None] + 1e-300)
    across = np.linalg.eigh((total @ products.reshape(-1, dim * dim)).reshape(-1, dim, dim))[1][..., -1]
    return turns[cut.cell] & (np.sum(cut.areas * across[cut.cell], axis=1) > 0)


def _moments(
    basis: Callable[[np.ndarray], np.ndarray], points: np.ndarray, weights: np.ndarray, groups: np.ndarray, count: int
) -> np.ndarray:
    """Each group's sums of the products of one basis function per axis, as (group, kind of weight, product)."""
    along = [basis(t) for t in points.T]
    width, kinds = along[0].shape[1], weights.shape[1]
    inner = reduce(lambda fast, slow: (slow[:, :, None] * fast[:, None]).reshape(len(fast), width**2), along[:-1])
    outer = (weights[:, :, None] * along[-1][:, None]).ravel()
    rows = (kinds * width * groups[:, None] + np.arange(kinds * width)).ravel()
    matrix = sparse.csc_matrix(
        (outer, rows, kinds * width * np.arange(len(points) + 1)), (kinds * width * count, len(points))
    )
    return np.reshape(matrix @ inner, (count, kinds, width ** len(along)))


def _join(records: list[Record]) -> Record:
    return type(records[0])(*(np.concatenate([getattr(r, item.name) for r in records]) for item in fields(records[0])))


def _take(record: Record, order: np.ndarray) -> Record:
    return type(record)(*(getattr(record, item.name)[order] for item in fields(record)))
