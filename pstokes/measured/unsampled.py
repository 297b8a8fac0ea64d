"""Where there are no samples: the margin around them, and the holes among them.

A hole is a union of empty balls that are too large for chance, by the density of the samples around each. The region
is kept on a raster of its own, which no grid and no number of ranks changes.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from pstokes.measured.raster import is_lattice, rows_of
from pstokes.problem.box import Box
from pstokes.problem.fields import Field

SHELL = 48  # samples around a ball, which give the density there
ON_LATTICE = {2: 12, 3: 30}  # samples that a hole must lack: more than a few missing vectors leave
CLEARANCE = 0.5  # spacings between a hole and a sample. The window leaves as much out, on the sample's other side.
RIM = 1.5  # and between the margin and the samples: a nearer force would fit the outermost ones' noise
FINE, COARSE = (3, 2**18), (1, 2**14)  # a raster's pixels to a spacing, and their most: for the region, and for a note


@dataclass
class Mask:
    """As a field, it is 1 in the true pixels of a raster of the box, whose indices are (x, y[, z])."""

    box: Box
    raster: np.ndarray

    def __call__(self, points: Sequence[np.ndarray]) -> list[np.ndarray]:
        ends = zip(points, self.box.lower, self.box.sides, self.raster.shape, strict=True)
        pixels = tuple(np.clip(((x - low) / side * n + 1e-9).astype(int), 0, n - 1) for x, low, side, n in ends)
        return [self.raster[pixels].astype(float)]


@dataclass
class SampledWindow:
    """As a field, it is 1 within the samples' extent, but for the holes and corners that they leave: the `voids`."""

    lower: np.ndarray
    upper: np.ndarray
    voids: Mask

    def __call__(self, points: Sequence[np.ndarray]) -> list[np.ndarray]:
        within = [(low <= x) & (x <= high) for x, low, high in zip(points, self.lower, self.upper, strict=True)]
        return [math.prod(within, start=1 - self.voids(points)[0])]


class Unsampled(NamedTuple):
    """The `region` keeps clear of the samples, and the `window` of the holes. `holes` touch no wall."""

    region: Mask
    holes: int
    window: SampledWindow


def find_unsampled(
    points: np.ndarray, box: Box, resolution: tuple[int, int] = FINE, solid: Field | None = None
) -> Unsampled:
    """A hole that holds a known `solid` is explained by that, and is left out."""
    points, spacing, least = _spacing(points, box)
    dim, scaled, sides = box.dim, (points - box.lower) / spacing, box.sides / spacing
    shape = np.ceil(sides * min(resolution[0], (resolution[1] / sides.prod()) ** (1 / dim))).astype(int)
    pixels = (np.moveaxis(np.indices(shape), 0, -1) + 0.5) * (sides / shape)
    lowest, highest = scaled.min(axis=0), scaled.max(axis=0)
    # The last samples before a real wall leave no margin.
    lowest, highest = (
        np.where(lowest > 2, lowest - RIM, 0),
        np.where(highest < sides - 2, highest + RIM, sides),
    )
    region = ((pixels < lowest) | (pixels > highest)).any(axis=-1)
    voids = np.zeros(region.shape, dtype=bool)
    margin = region.copy()
    if len(points) > SHELL:
        periods = sides * box.periodic if any(box.periodic) else None
        scaled = np.where(box.periodic, scaled % sides % sides, scaled)  # once can round up to the side
        tree, inner = cKDTree(scaled, balanced_tree=False, boxsize=periods), pixels[~region]
        distance, nearest = tree.query(inner)
        # Most pixels are plainly among the samples, by the distance from their nearest sample to its own neighbours.
        used, where = np.unique(nearest, return_inverse=True)
        open_ = distance > 0.8 * tree.query(scaled[used], [2 * dim + 1])[0][where, 0]
        radius, outer = distance[open_], tree.query(inner[open_], [SHELL])[0][:, 0]
        share = np.maximum(outer**dim - radius**dim, 1e-300) / (SHELL - 1)  # of a ball's volume, for one sample
        gap = CLEARANCE * (share * math.pi * (1 if dim == 2 else 4 / 3)) ** (1 / dim)
        large = radius**dim > least * share
        balls = partial(_balls, inner[open_][large], sides / shape, shape, box.periodic)
        region |= balls((radius - np.minimum(gap, radius / 2))[large])
        voids = balls((radius + gap)[large])
    labels = _label(region, box.periodic)
    outer = [labels[margin | ~region], *(labels.take(-side, axis).ravel() for axis, side in box.walls)]
    holes = np.setdiff1d(labels, np.concatenate(outer))
    if solid:
        covered = np.broadcast_to(solid(list(np.moveaxis(box.lower + pixels * spacing, -1, 0)))[0] != 0, region.shape)
        region &= ~np.isin(labels, np.intersect1d(holes, labels[covered]))
        holes = np.setdiff1d(holes, labels[covered])
    return Unsampled(
        Mask(box, region), len(holes), SampledWindow(points.min(axis=0), points.max(axis=0), Mask(box, voids))
    )


def _spacing(points: np.ndarray, box: Box) -> tuple[np.ndarray, np.ndarray, float]:
    """The distinct points, which come sorted, their spacing along each axis, and how many a hole must lack."""
    points = points[np.r_[True, (points[1:] != points[:-1]).any(axis=1)]]
    extent = np.maximum(np.ptp(points, axis=0), 1e-3 * np.array(box.sides))
    if is_lattice(found := rows_of(points, points.min(axis=0), extent), len(points)):
        rows = np.array([len(along) for along in found])
        # Vectors that are missing at random leave clusters, as random points do.
        lost = max(1 - len(points) / rows.prod(), 1e-9)
        return (
            points,
            extent / (rows - 1),
            max(ON_LATTICE[box.dim], (math.log(len(points)) + 4 * box.dim) / -math.log(lost)),
        )
    return (
        points,
        np.full(box.dim, (extent.prod() / len(points)) ** (1 / box.dim)),
        math.log(len(points)) + 6 * box.dim + 4,
    )


def _label(region: np.ndarray, periodic: Sequence[bool]) -> np.ndarray:
    """A number for each connected part, which may cross a seam, and one for all the rest."""
    labels, count = ndimage.label(region)
    seams = [[labels.take(end, axis).ravel() for end in (0, -1)] for axis in np.flatnonzero(periodic)]
    pairs = np.hstack([np.zeros((2, 0), int), *seams])
    pairs = pairs[:, pairs.all(axis=0)]
    return connected_components(sparse.coo_matrix((np.ones(pairs.shape[1]), pairs), (count + 1,) * 2), False)[1][labels]


def _balls(
    centres: np.ndarray, pixel: np.ndarray, shape: np.ndarray, periodic: Sequence[bool], radii: np.ndarray
) -> np.ndarray:
    """The pixels within a ball, by the least of distance² − radius², which separates by axis."""
    power = np.full(shape, np.inf)
    power[tuple((centres / pixel).astype(int).T)] = -(radii**2)
    for axis, size in enumerate(pixel if len(radii) else ()):
        steps = np.arange(-(reach := math.ceil(radii.max() / size)), reach + 1).reshape(
            [-1 if a == axis else 1 for a in range(len(shape))]
        )
        mode = "wrap" if periodic[axis] else "constant"
        power = ndimage.grey_erosion(power, structure=-((size * steps) ** 2), mode=mode, cval=np.inf)
    return power < 0
