"""Where there are no samples: the margin around them, and the voids among them, which are holes or notches.

A void is a union of empty balls that are too large for chance, by the density of the samples around each. On a lattice
it is also any such cluster of missing vectors, however thin. All are kept on a raster of their own, which no grid and
no number of ranks changes.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from pstokes.measured.raster import is_lattice, rows_of
from pstokes.problem.box import Box
from pstokes.problem.fields import Field

SHELL = 48  # samples around a ball, which give the density there
ON_LATTICE = {2: 12, 3: 30}  # samples that a void must lack: more than a few missing vectors leave
CLEARANCE = 0.5  # spacings by which the fluid reaches beyond a sample
RIM = 1.5  # the same for `-control_region unsampled` in the margin: a nearer force would fit the outermost noise
LAYER = 4  # spacings of fluid around a hole, beyond which the stresses on its body are best summed
FINE, COARSE = (3, 2**18), (1, 2**14)  # a raster's pixels to a spacing, and their maximum: for a fit, and for a note


@dataclass
class Pixels:
    """A field that is constant in each pixel of a raster of the box, whose indices are (x, y[, z])."""

    box: Box
    raster: np.ndarray

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pixels) and self.box == other.box and np.array_equal(self.raster, other.raster)

    def __call__(self, points: Sequence[np.ndarray]) -> list[np.ndarray]:
        ends = zip(points, self.box.lower, self.box.sides, self.raster.shape, strict=True)
        pixels = tuple(np.clip(((x - low) / side * n + 1e-9).astype(int), 0, n - 1) for x, low, side, n in ends)
        return [self.raster[pixels].astype(float)]


@dataclass
class Coverage:
    """`depth` is the distance into the sampled fluid, in units of the `spacing` along each axis, and 0 outside it.

    The `voids` leave out those that a known solid explains. `holes` counts those that are `enclosed` by fluid,
    and `patches` the separate parts of the fluid. `surrounded` has those holes with a layer of fluid around each.
    `region` is that of `-control_region unsampled`.
    """

    spacing: np.ndarray
    depth: Pixels
    voids: Pixels
    enclosed: Pixels
    surrounded: Pixels
    margin: Pixels
    region: Pixels
    holes: int
    patches: int


def find_coverage(
    points: np.ndarray, box: Box, resolution: tuple[int, int] = FINE, solid: Field | None = None
) -> Coverage:
    """The points come sorted."""
    points = distinct(points)
    spacing, rows = sample_spacing(points)
    scaled, sides = (points - box.lower) / spacing, box.sides / spacing
    shape = np.ceil(sides * min(resolution[0], (resolution[1] / sides.prod()) ** (1 / box.dim))).astype(int)
    pixels = (np.moveaxis(np.indices(shape), 0, -1) + 0.5) * (sides / shape)

    def beyond(distance: float) -> np.ndarray:
        """The last samples before a real wall leave no margin."""
        lowest, highest = scaled.min(axis=0), scaled.max(axis=0)
        below, above = (
            (pixels < lowest - distance) & (lowest > 2),
            (pixels > highest + distance) & (highest < sides - 2),
        )
        return np.asarray((below | above).any(axis=-1))

    margin, far = beyond(max(CLEARANCE, (sides / shape).max() / 2)), beyond(RIM + (sides / shape).max() // 2)
    voids, places = np.zeros(shape, dtype=bool), box.lower + pixels * spacing
    if len(points) > SHELL:
        voids = _empty_balls(scaled, pixels, ~far, sides, box.periodic, _least_lacking(points, rows))
    region = voids | far
    if rows and len(points) > SHELL:
        voids = voids | _missing_clusters(points, rows, places)
    fluid = ~(voids | margin)
    depth = ndimage.distance_transform_edt(fluid, sides / shape) if not fluid.all() else np.full(shape, np.inf)
    depth = np.where(fluid, np.maximum(depth - (sides / shape).min() / 2, 1e-3), 0).astype(np.float32)
    if solid:
        labels = _label(voids & ~margin, box.periodic)
        covered = np.broadcast_to(solid(list(np.moveaxis(places, -1, 0)))[0] != 0, shape)
        explained = np.isin(labels, labels[covered & voids & ~margin])
        voids, region = voids & ~explained, region & ~explained
    labels = _label(voids | margin, box.periodic)
    outer = [labels[margin | ~voids], *(labels.take(-side, axis).ravel() for axis, side in box.walls)]
    holes = np.setdiff1d(labels, np.concatenate(outer))
    own = _label(fluid, box.periodic)[tuple(np.minimum(scaled * shape / sides, shape - 1).astype(int).T)]
    return Coverage(
        spacing,
        depth=Pixels(box, depth),
        voids=Pixels(box, voids & ~margin),
        enclosed=Pixels(box, np.isin(labels, holes)),
        surrounded=Pixels(box, _with_layers(np.isin(labels, holes), fluid, sides / shape, max(box.spacing / spacing))),
        margin=Pixels(box, margin),
        region=Pixels(box, region),
        holes=len(holes),
        patches=int(np.sum(np.bincount(own) > 0.02 * len(points))),
    )


def distinct(points: np.ndarray) -> np.ndarray:
    """Of sorted points."""
    return points[np.r_[True, (points[1:] != points[:-1]).any(axis=1)]]


def sample_spacing(points: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """The mean spacing of distinct points along each axis, and the coordinates of their rows if they are a lattice."""
    lower, extent = points.min(axis=0), np.ptp(points, axis=0)
    extent = np.maximum(extent, 1e-3 * extent.max() or 1)
    if is_lattice(rows := rows_of(points, lower, extent), len(points)):
        spacing = extent / [len(along) - 1 for along in rows]
        return spacing, [low + side * along for low, side, along in zip(lower, extent, rows, strict=True)]
    return np.full(len(extent), (extent.prod() / len(points)) ** (1 / len(extent))), []


def _least_lacking(points: np.ndarray, rows: Sequence[np.ndarray]) -> float:
    """How many samples an empty ball must lack. Vectors that are missing at random leave gaps, as random points do."""
    count, dim = points.shape
    if not rows:
        return math.log(count) + 6 * dim + 4
    lost = max(1 - count / math.prod(map(len, rows)), 1e-9)
    return max(ON_LATTICE[dim], (math.log(count) + 4 * dim) / -math.log(lost))


def _empty_balls(
    scaled: np.ndarray,
    pixels: np.ndarray,
    within: np.ndarray,
    sides: np.ndarray,
    periodic: Sequence[bool],
    least: float,
) -> np.ndarray:
    """Those that are centred `within` some pixels and lack `least` samples. Lengths are in spacings."""
    dim, centres, periods = len(sides), pixels[within], sides * periodic if any(periodic) else None
    scaled = np.where(periodic, scaled % sides % sides, scaled)  # once can round up to the side
    tree = cKDTree(scaled, balanced_tree=False, boxsize=periods)
    distance, nearest = tree.query(centres)
    # Most pixels are plainly among the samples, by the distance from their nearest sample to its own neighbours.
    used, where = np.unique(nearest, return_inverse=True)
    open_ = distance > 0.8 * tree.query(scaled[used], [2 * dim + 1])[0][where, 0]
    radius, outer = distance[open_], tree.query(centres[open_], [SHELL])[0][:, 0]
    share = np.maximum(outer**dim - radius**dim, 1e-300) / (SHELL - 1)  # of a ball's volume, for one sample
    gap = CLEARANCE * (share * math.pi * (1 if dim == 2 else 4 / 3)) ** (1 / dim)
    large, shape = radius**dim > least * share, np.array(within.shape)
    return _balls(centres[open_][large], (radius - np.minimum(gap, radius / 2))[large], sides / shape, shape, periodic)


def _missing_clusters(points: np.ndarray, rows: Sequence[np.ndarray], places: np.ndarray) -> np.ndarray:
    """Which of these places are nearest to a vector of a lattice that is missing with too many others for chance."""

    def sites(some: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(np.searchsorted((x[1:] + x[:-1]) / 2, some[..., axis]) for axis, x in enumerate(rows))

    dim, missing = len(rows), np.ones([len(along) for along in rows], dtype=bool)
    missing[sites(points)] = False
    labels = ndimage.label(missing)[0]
    sizes = np.bincount(labels.ravel())[labels] * missing
    lone = np.sum(missing & (sizes < ON_LATTICE[dim]))
    growth = 4 * (dim - 1) * lone / (lone + len(points))  # each further vector makes a cluster so much less likely
    least = (math.log(len(points)) + 4) / -math.log(max(growth, 1e-9)) if growth < 0.9 else math.inf
    return (sizes >= max(least, ON_LATTICE[dim]))[sites(places)]


def _with_layers(holes: np.ndarray, fluid: np.ndarray, pixel: np.ndarray, cell: float) -> np.ndarray:
    """Each layer keeps over a `cell` from the fluid that is nearer to another void, so that no two share a cell."""
    if not holes.any():
        return holes
    depth, nearest = ndimage.distance_transform_edt(fluid, pixel, return_indices=True)
    owners = (ndimage.label(holes)[0])[tuple(nearest)]
    inner = ndimage.minimum_filter(owners, 3) == ndimage.maximum_filter(owners, 3)
    room = ndimage.distance_transform_edt(np.pad(inner, 1), pixel)[(slice(1, -1),) * holes.ndim]
    return holes | ((owners > 0) & (depth < LAYER) & (room > 1.5 * cell))


def _label(region: np.ndarray, periodic: Sequence[bool]) -> np.ndarray:
    """A number for each connected part, which may cross a seam, and one for all the rest."""
    labels, count = ndimage.label(region)
    seams = [[labels.take(end, axis).ravel() for end in (0, -1)] for axis in np.flatnonzero(periodic)]
    pairs = np.hstack([np.zeros((2, 0), int), *seams])
    pairs = pairs[:, pairs.all(axis=0)]
    return connected_components(sparse.coo_matrix((np.ones(pairs.shape[1]), pairs), (count + 1,) * 2), False)[1][labels]


def _balls(
    centres: np.ndarray, radii: np.ndarray, pixel: np.ndarray, shape: np.ndarray, periodic: Sequence[bool]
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
