"""One cell's nodes, which go with x fastest, and its functions at the points that carry a cut cell's integrals."""

from __future__ import annotations

from functools import reduce

import numpy as np

from pstokes.fem import lines
from pstokes.problem.box import Box

# Along an axis on which a cell is more than this many times its least side, viscosity hardly joins its nodes, and the
# pressure changes across it by far more than the shear stress. At 2, treating cells so gains nothing yet.
LONGEST = 2.5
POINTS = 4  # per axis. Weights on so many Gauss points can give any region's integrals of a Q1 function times a Q2 one.


def offsets(dim: int, degree: int) -> np.ndarray:
    """Those of a cell's nodes, as (node, axis)."""
    return np.indices((degree + 1,) * dim).reshape(dim, -1)[::-1].T


def distinct_nodes(box: Box, corners: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes of some cells, once each, and each cell's numbers among them."""
    counts = np.array(box.counts(degree))
    indices = (degree * corners[:, None] + offsets(box.dim, degree)) % counts
    numbers, inverse = np.unique(indices @ np.cumprod([1, *counts[:-1]]), return_inverse=True)
    return np.column_stack(np.unravel_index(numbers, counts, order="F")), inverse.reshape(indices.shape[:2])


def whole_weights(dim: int, count: int = POINTS) -> np.ndarray:
    """Those of a cell that is not cut. They sum to one."""
    return reduce(np.kron, [lines.gauss_rule(count)[1]] * dim)


def linear_shapes(dim: int) -> np.ndarray:
    """Q1's functions, as (vertex, point)."""
    return reduce(np.kron, [lines.shapes(1, lines.gauss_rule(POINTS)[0]).T] * dim)


def quadratic_slopes(box: Box) -> np.ndarray:
    """The gradients of Q2's functions, as (point, axis, node)."""
    t = lines.gauss_rule(POINTS)[0]
    values, slopes = lines.shapes(2, t), np.column_stack([4 * t - 3, 4 - 8 * t, 4 * t - 1])
    factors = [[slopes / h if a == axis else values for a in range(box.dim)] for axis, h in enumerate(box.spacing)]
    return np.stack([reduce(np.kron, along[::-1]) for along in factors], axis=1)


def long_axes(box: Box) -> np.ndarray:
    """Whether the cells are long along each axis."""
    return np.array(box.spacing) > LONGEST * min(box.spacing)
