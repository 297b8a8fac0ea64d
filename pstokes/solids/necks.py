"""Necks of the fluid or of the solid: places that come apart when less than a cell is eroded from their surface.

They lie between tips, edges and corners, where no two surfaces are parallel. Lengths are in cells, and what is beyond
the walls counts as solid.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from pstokes.fem.layout import blocks
from pstokes.solids.shape import Shape

FINER = {2: 16, 3: 4}  # a window's points to a cell, by dimension
REACH = 3  # from a window's centre to its faces
NEAR = 1.5  # a neck lies so near to the centre. Parts that come apart further out may be joined beyond the window.


def narrowest_neck(shape: Shape, places: np.ndarray, of_solid: bool, widest: float) -> tuple[float, np.ndarray] | None:
    """The width and the place of the narrowest neck that lies near one of the places, if it is under `widest`."""
    dim, finer, found = shape.box.dim, FINER[shape.box.dim], None
    centres = places[np.unique(np.rint(places), axis=0, return_index=True)[1]]
    offsets = np.indices((2 * REACH * finer + 1,) * dim) / finer - REACH
    near, rim = np.linalg.norm(offsets, axis=0) <= NEAR, abs(offsets).max(axis=0) == REACH
    for block in blocks(len(centres), len(centres) * near.size, 2**19) if len(centres) else ():
        inside = _windows(shape, np.rint(centres[block] * finer) / finer, offsets) == of_solid
        # The windows are stacked along the first axis, and too far apart to see each other.
        depths = ndimage.distance_transform_edt(inside, [4 * REACH * finer] + [1] * dim)
        for depth in range(1, round((found[0] if found else widest) * finer / 2)):
            eroded = depths > depth
            counts = _count_parts(eroded, near, rim)
            parted = np.flatnonzero(counts > 1)
            if len(parted):
                parted = parted[counts[parted] > _count_parts(eroded[parted] | inside[parted] & near, near, rim)]
            if len(parted):
                found = 2 * depth / finer, centres[block][parted].mean(axis=0, where=_beside(centres[block][parted]))
                break
    return found


def _beside(centres: np.ndarray) -> np.ndarray:
    """Which windows see the same neck as the first."""
    return np.linalg.norm(centres - centres[0], axis=1, keepdims=True) <= 2 * NEAR


def _windows(shape: Shape, centres: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Whether each point is solid, as (window, x, y[, z])."""
    positions = [np.add.outer(centre, offset) for centre, offset in zip(centres.T, offsets, strict=True)]
    solid = shape.covers(shape.points(positions))
    for axis, side in shape.box.walls:
        solid = solid | (positions[axis] > shape.box.cells[axis] if side else positions[axis] < 0)
    return solid


def _count_parts(inside: np.ndarray, near: np.ndarray, rim: np.ndarray) -> np.ndarray:
    """Each window's connected parts that reach from near its centre to its faces."""
    neighbours = np.zeros((3,) * inside.ndim, dtype=bool)
    neighbours[1] = True
    labels, count = ndimage.label(inside, neighbours)
    windows, reaches_rim = np.full(count + 1, -1), np.zeros(count + 1, dtype=bool)
    windows[labels[:, near]], reaches_rim[labels[:, rim]] = np.arange(len(inside))[:, None], True
    return np.bincount(windows[1:][(reaches_rim & (windows >= 0))[1:]], minlength=len(inside))
