"""Q2 and Q1 elements on a line of n equal cells. Every operator on the box is a Kronecker product of these."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache, cached_property, reduce, wraps
from typing import Any, TypeVar, cast

import numpy as np
from scipy import linalg, sparse

Method = TypeVar("Method", bound=Callable)
GAUSS_POINTS = 4
SPARSEST_DENSE = 25  # entries to a nonzero, up to which a dense product along lines is the quicker
BLOCK = 2**15  # entries that are transposed at once, within a core's own cache
CELL_MASS = {1: np.array([[2, 1], [1, 2]]) / 6, 2: np.array([[4, 2, -1], [2, 16, 2], [-1, 2, 4]]) / 30}


def shapes(degree: int, t: np.ndarray) -> np.ndarray:
    """The Lagrange functions of the unit cell at t, along a new last axis."""
    if degree == 1:
        return np.stack([1 - t, t], axis=-1)
    return np.stack([(1 - t) * (1 - 2 * t), 4 * t * (1 - t), t * (2 * t - 1)], axis=-1)


def shape_slopes(degree: int, t: np.ndarray) -> np.ndarray:
    """Their derivatives."""
    if degree == 1:
        return np.stack([0 * t - 1, 0 * t + 1], axis=-1)
    return np.stack([4 * t - 3, 4 - 8 * t, 4 * t - 1], axis=-1)


@cache
def gauss_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The points and weights of Gauss's rule on the unit cell. They are shared, and must not be changed."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def lagrange(nodes: np.ndarray, t: np.ndarray) -> np.ndarray:
    """The Lagrange polynomials of these nodes at t, along a new last axis."""
    return np.polynomial.polynomial.polyvander(2 * t - 1, len(nodes) - 1) @ np.linalg.inv(
        np.vander(2 * nodes - 1, increasing=True)
    )


def open_grid(coordinates: Sequence[np.ndarray]) -> list[np.ndarray]:
    """x, y[, z] shaped to broadcast to ([z,] y, x)."""
    return [
        along.reshape(-1, *(1,) * axis)[(None,) * (len(coordinates) - 1 - axis)]
        for axis, along in enumerate(coordinates)
    ]


def shortest_arc(indices: np.ndarray, count: int) -> tuple[int, int]:
    """The start and the stop of the shortest range that holds these indices modulo `count`. It starts below `count`."""
    used = np.flatnonzero(np.bincount(indices))
    gaps = np.diff(used, prepend=used[-1] - count)
    start = int(used[gaps.argmax()])
    return start, start + count + 1 - int(gaps.max())


def quickest(matrix: sparse.spmatrix | np.ndarray) -> sparse.spmatrix | np.ndarray:
    """The matrix in the form with which `apply` is quicker."""
    if sparse.issparse(matrix) and math.prod(matrix.shape) <= SPARSEST_DENSE * matrix.size:
        return sparse.csr_matrix(matrix).toarray()
    return matrix


def apply(matrix: sparse.spmatrix | np.ndarray, array: np.ndarray, axis: int) -> np.ndarray:
    """Multiply each line of `array` along `axis` (0 is x, the array's last) by `matrix`, into a new C array."""
    index, (rows, columns) = array.ndim - 1 - axis, matrix.shape
    before, after = array.shape[:index], array.shape[index + 1 :]
    lines = array.reshape(math.prod(before), columns, math.prod(after))
    if isinstance(matrix, np.ndarray):
        return (lines[..., 0] @ matrix.T if axis == 0 else matrix @ lines).reshape(*before, rows, *after)
    if len(lines) == 1:
        return np.reshape(matrix @ lines[0], (*before, rows, *after))
    out = np.empty((len(lines), rows, lines.shape[2]), np.result_type(matrix.dtype, array.dtype))
    # The product wants the lines as columns, and transposing is quick only within the cache.
    step = 1 + BLOCK // max(rows * lines.shape[2], columns * lines.shape[2], 1)
    for start in range(0, len(lines), step):
        part, place = (x[start : start + step].swapaxes(0, 1) for x in (lines, out))
        place[...] = (matrix @ part.reshape(columns, math.prod(part.shape[1:]))).reshape(place.shape)
    return out.reshape(*before, rows, *after)


def product(factors: Sequence[sparse.spmatrix]) -> sparse.coo_matrix:
    """The assembled Kronecker product of one matrix per axis, with x fastest."""
    return reduce(lambda fast, slow: sparse.kron(slow, fast, format="coo"), factors).tocoo()


def _once(method: Method) -> Method:
    """Have a line keep what one of its methods gives. `functools.cache` would keep the line alive for ever."""

    @wraps(method)
    def kept(line: Line, *arguments: int) -> Any:
        key = method, arguments
        if key not in line._kept:
            line._kept[key] = method(line, *arguments)
        return line._kept[key]

    return cast(Method, kept)


class Line:
    """The elements between `lower` and `upper`. Degree 2 has 2n + 1 nodes, and degree 1 every second one of them.

    On a `periodic` line the last node is the first, and has no row or column of its own. The matrices are shared, and
    must not be changed.
    """

    def __init__(self, cells: int, lower: float, upper: float, periodic: bool = False) -> None:
        self.cells, self.lower, self.upper, self.periodic = cells, lower, upper, periodic
        self.spacing = (upper - lower) / cells
        self._kept: dict[tuple, Any] = {}

    def count(self, degree: int) -> int:
        """Of the distinct nodes."""
        return degree * self.cells + (not self.periodic)

    def in_cells(self) -> Line:
        """The same line, with the cell as the unit of length and its lower end at 0."""
        return Line(self.cells, 0, self.cells, self.periodic)

    @cached_property
    def nodes(self) -> np.ndarray:
        """Coordinates of the Q2 nodes, with both ends even if it is periodic. The ends are exact."""
        nodes = self.lower + (self.upper - self.lower) * np.arange(2 * self.cells + 1) / (2 * self.cells)
        nodes[-1] = self.upper
        return nodes

    @_once
    def mass(self, degree: int) -> sparse.csr_matrix:
        return self._assemble(self.spacing * CELL_MASS[degree])

    @_once
    def stiffness(self) -> sparse.csr_matrix:
        return self._assemble(np.array([[7, -8, 1], [-8, 16, -8], [1, -8, 7]]) / (3 * self.spacing))

    @_once
    def derivative(self) -> sparse.csr_matrix:
        """D = ∫ψφ′, Q1 by Q2."""
        return self._assemble(np.array([[-5, 4, 1], [-1, -4, 5]]) / 6)

    @_once
    def mixed_mass(self) -> sparse.csr_matrix:
        """C = ∫ψφ, Q1 by Q2."""
        return self._assemble(self.spacing * np.array([[1, 2, 0], [0, 2, 1]]) / 6)

    def inverse_mass(self, degree: int, array: np.ndarray, axis: int) -> np.ndarray:
        """Solve with the mass matrix on each line of `array` along `axis`."""
        if self.periodic:
            return self._inverse_cyclic_mass(degree, array, axis)
        mass = self.mass(degree)
        bands = np.array([np.pad(mass.diagonal(k), (0, k)) for k in range(degree + 1)])
        lines = np.moveaxis(array, -1 - axis, -1)
        if lines.size == 0:
            return array
        solved = linalg.solveh_banded(bands, lines.reshape(-1, lines.shape[-1]).T, lower=True, check_finite=False)
        return np.moveaxis(solved.T.reshape(lines.shape), -1, -1 - axis)

    def locate(self, degree: int, points: np.ndarray, slope: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """For each point, the nodes of its cell and their shape functions there: two (points, degree + 1) arrays."""
        position = (points - self.lower) / self.spacing
        cell = np.clip(np.floor(position).astype(np.int64), 0, self.cells - 1)
        values = shape_slopes(degree, position - cell) / self.spacing if slope else shapes(degree, position - cell)
        return (degree * cell[:, None] + np.arange(degree + 1)) % self.count(degree), values

    def sampling(self, degree: int, points: np.ndarray, slope: bool = False) -> sparse.csr_matrix:
        """From nodal values to values at the points, or to the derivatives there."""
        nodes, weights = self.locate(degree, points, slope)
        starts = (degree + 1) * np.arange(len(points) + 1)
        matrix = sparse.csr_matrix((weights.ravel(), nodes.ravel(), starts), (len(points), self.count(degree)))
        matrix.eliminate_zeros()
        return matrix

    @_once
    def interpolation(self, degree: int) -> sparse.csr_matrix:
        """From this line's nodes to those of the line with twice the cells."""
        return self.in_cells().sampling(degree, np.arange(self.count(2 * degree)) / (2 * degree))

    @_once
    def quadrature(self, degree: int) -> tuple[np.ndarray, sparse.csr_matrix]:
        """The Gauss points, and the matrix that turns values there into integrals against each shape function."""
        t, weights = gauss_rule(GAUSS_POINTS)
        points = self.lower + self.spacing * (np.arange(self.cells)[:, None] + t).ravel()
        return points, self._assemble(shapes(degree, t).T * weights * self.spacing, GAUSS_POINTS)

    def _inverse_cyclic_mass(self, degree: int, array: np.ndarray, axis: int) -> np.ndarray:
        """By the banded solve of the line cut open, and a pair of loads on its ends that makes them agree."""
        cut, pair = Line(self.cells, self.lower, self.upper), np.zeros(self.count(degree) + 1)
        pair[[0, -1]] = 1, -1
        lines = np.moveaxis(array, -1 - axis, -1)
        solved = cut.inverse_mass(degree, np.pad(lines, [(0, 0)] * (array.ndim - 1) + [(0, 1)]), 0)
        response = cut.inverse_mass(degree, pair, 0)
        gaps = (solved[..., :1] - solved[..., -1:]) / (pair @ response)
        return np.moveaxis(solved[..., :-1] - gaps * response[:-1], -1, -1 - axis)

    def _assemble(self, cell: np.ndarray, column_step: int | None = None) -> sparse.csr_matrix:
        """Add up copies of a cell's matrix. Neighbours share their end nodes, unless `column_step` parts them."""
        index, i, j = np.indices((self.cells, *cell.shape))
        row_degree, column_degree = (size - 1 for size in cell.shape)
        rows = (index * row_degree + i) % self.count(row_degree)
        columns = index * column_step + j if column_step else (index * column_degree + j) % self.count(column_degree)
        return sparse.csr_matrix((cell[i, j].ravel(), (rows.ravel(), columns.ravel())))


def evaluate(lines: list[Line], degree: int, points: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """The nodes that bear on each point of a box: their indices along each axis, and their weights.

    Every array is (points, nodes of a cell).
    """
    local = np.indices((degree + 1,) * len(lines)).reshape(len(lines), -1)[::-1]
    indices, weights = [], np.ones((len(points), local.shape[1]))
    for line, along, pick in zip(lines, points.T, local, strict=True):
        nodes, values = line.locate(degree, along)
        indices.append(nodes[:, pick])
        weights *= values[:, pick]
    return indices, weights
