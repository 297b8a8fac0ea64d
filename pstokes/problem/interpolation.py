"""Values of a Q1 or Q2 field at any points, from as few of its nodes as lie under them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import product

import numpy as np

from pstokes.errors import InputError
from pstokes.problem.box import Box

Read = Callable[[Sequence[slice]], np.ndarray]  # from ranges along [z,] y, x to (component, [z,] y, x)
SLAB = 2**16  # nodes that are read at once for scattered points, unless one layer of cells has more
SLACK = 1e-9  # of a side, by which a point may lie outside the box


def interpolate(
    name: str, box: Box, degree: int, read: Read, components: int, points: Sequence[np.ndarray]
) -> np.ndarray:
    """As (component, …), for coordinates x, y[, z] that broadcast together."""
    points = [np.asarray(along, float) for along in points]
    shape = np.broadcast_shapes(*(along.shape for along in points))
    if not math.prod(shape):
        return np.zeros((components, *shape))
    gridded = all(x.ndim == box.dim and x.size == x.shape[-1 - axis] for axis, x in enumerate(points))
    points = points if gridded else list(np.broadcast_arrays(*points))
    firsts, weights = zip(*(_locate(name, box, degree, axis, x.ravel()) for axis, x in enumerate(points)), strict=True)
    if gridded:
        values = _under(read, degree, firsts)
        for axis, (first, weight) in enumerate(zip(firsts, weights, strict=True)):
            lines, first = np.moveaxis(values, -1 - axis, -1), first - first.min()
            lines = np.asarray(sum(lines[..., first + n] * w for n, w in enumerate(weight)))
            values = np.moveaxis(lines, -1, -1 - axis)
        return values
    values, bands = np.zeros((components, len(firsts[0]))), firsts[-1] * math.prod(box.counts(degree)[:-1]) // SLAB
    order = np.argsort(bands, kind="stable")
    for band in np.split(order, np.flatnonzero(np.diff(bands[order])) + 1):
        own = [first[band] for first in firsts]
        slab, own, shares = _under(read, degree, own), [x - x.min() for x in own], [w[:, band] for w in weights]
        values[:, band] = sum(
            slab[(slice(None), *[first + n for first, n in zip(own, node, strict=True)][::-1])]
            * math.prod(share[n] for share, n in zip(shares, node, strict=True))
            for node in product(range(degree + 1), repeat=box.dim)
        )
    return values.reshape(components, *shape)


def _under(read: Read, degree: int, firsts: Sequence[np.ndarray]) -> np.ndarray:
    return read([slice(int(first.min()), int(first.max()) + degree + 1) for first in firsts[::-1]])


def _locate(name: str, box: Box, degree: int, axis: int, along: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first node of each point's cell, and the shape functions there as (node, point)."""
    share = (along - box.lower[axis]) / box.sides[axis]
    if (outside := ~(abs(share - 0.5) <= 0.5 + SLACK)).any():
        raise InputError(
            f"{name} has no value at {'xyz'[axis]} = {along[outside][0]:g}: its box reaches from {box.lower[axis]:g} "
            f"to {box.upper[axis]:g}, and must cover the -domain"
        )
    cell = np.clip((share * box.cells[axis]).astype(int), 0, box.cells[axis] - 1)
    t = share * box.cells[axis] - cell
    shapes = [1 - t, t] if degree == 1 else [(1 - t) * (1 - 2 * t), 4 * t * (1 - t), t * (2 * t - 1)]
    return degree * cell, np.array(shapes)
