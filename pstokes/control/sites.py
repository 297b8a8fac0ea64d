"""Sets of points with weights, at which fields and their first derivatives are read: in the fluid, on walls and solids.

Arrays have the stages as their first index, and then this rank's nodes or points. Every method is collective.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from pstokes.fem import lines
from pstokes.fem.assembly import kronecker_rows, to_mat
from pstokes.fem.gauss import Gauss
from pstokes.fem.grid import Grid
from pstokes.fem.kronecker import Kronecker
from pstokes.fem.layout import Layout
from pstokes.fem.shell import on_arrays
from pstokes.runtime.parallel import Owner

VALUE = -1  # in place of an axis: no derivative
Linear = Callable[[np.ndarray], np.ndarray]


class Site(Owner, ABC):
    """`points` are coordinates that broadcast to the shape of `weights`. A point of weight 0 does not count."""

    def __init__(self, grid: Grid, points: Sequence[np.ndarray], weights: np.ndarray) -> None:
        self.grid, self.points, self.weights = grid, points, weights
        self._maps: dict[tuple[int, int], tuple[Linear, Linear]] = {}

    def sample(self, nodal: np.ndarray, degree: int, axis: int = VALUE) -> np.ndarray:
        """From nodal values to those at the points, or to their derivatives along an axis."""
        return self._both(degree, axis)[0](nodal)

    def spread(self, values: np.ndarray, degree: int, axis: int = VALUE) -> np.ndarray:
        """The transpose of `sample`."""
        return self._both(degree, axis)[1](values)

    @abstractmethod
    def rows(self, degree: int, axis: int) -> sparse.csr_matrix:
        """This rank's rows of the matrix of `sample`, with columns in PETSc's numbering."""

    @abstractmethod
    def _create(self, degree: int, axis: int) -> tuple[Linear, Linear]: ...

    def _both(self, degree: int, axis: int) -> tuple[Linear, Linear]:
        if (degree, axis) not in self._maps:
            self._maps[degree, axis] = self._create(degree, axis)
        return self._maps[degree, axis]


class Lattice(Site):
    """The product of one list of `positions`, in cells, for each axis. `layout` shares them among the ranks."""

    def __init__(
        self, grid: Grid, positions: Sequence[np.ndarray], layout: Layout, weights: np.ndarray | float
    ) -> None:
        along = zip(grid.lines, positions, layout.owned, strict=True)
        points = lines.open_grid([np.interp(t[own], [0, x.cells], [x.lower, x.upper]) for x, t, own in along])
        super().__init__(grid, points, np.broadcast_to(weights, layout.shape))
        self.positions, self.layout = positions, layout

    @classmethod
    def of_rule(cls, gauss: Gauss) -> Lattice:
        return cls(gauss.grid, gauss.positions, gauss.layout, gauss.weights)

    @classmethod
    def of_nodes(cls, grid: Grid, degree: int, weights: np.ndarray | float = 1.0) -> Lattice:
        layout = grid.layouts[degree]
        return cls(grid, [np.arange(count) / degree for count in layout.counts], layout, weights)

    @classmethod
    def of_wall(cls, gauss: Gauss, axis: int, side: int) -> Lattice:
        """The rule's points, moved onto one wall."""
        grid, positions, cuts = gauss.grid, list(gauss.positions), list(gauss.layout.cuts)
        positions[axis] = np.array([float(side * grid.box.cells[axis])])
        cuts[axis] = (np.arange(len(cuts[axis])) > side * (len(cuts[axis]) - 2)).astype(int)
        layout, rule = Layout(grid.ranks, cuts), lines.gauss_rule(gauss.count)[1]
        along = [np.ones(1) if a == axis else np.tile(rule * x.spacing, x.cells) for a, x in enumerate(grid.lines)]
        return cls(
            grid,
            positions,
            layout,
            math.prod(lines.open_grid([x[own] for x, own in zip(along, layout.owned, strict=True)])),
        )

    def factors(self, degree: int, axis: int) -> list[sparse.csr_matrix]:
        along = enumerate(zip(self.grid.lines, self.positions, strict=True))
        return [x.in_cells().sampling(degree, t, a == axis) / (x.spacing if a == axis else 1) for a, (x, t) in along]

    def rows(self, degree: int, axis: int) -> sparse.csr_matrix:
        return kronecker_rows(self.factors(degree, axis), self.layout, self.grid.layouts[degree])

    def _create(self, degree: int, axis: int) -> tuple[Linear, Linear]:
        factors, nodes = self.factors(degree, axis), self.grid.layouts[degree]
        return Kronecker(factors, nodes, self.layout), Kronecker([x.T for x in factors], self.layout, nodes)


class Scattered(Site):
    """This rank's own list of points, whoever owns the nodes around them."""

    def rows(self, degree: int, axis: int) -> sparse.csr_matrix:
        grid, count, nodes = self.grid, len(self.weights), self.grid.layouts[degree]
        located = [
            line.locate(degree, x, a == axis) for a, (line, x) in enumerate(zip(grid.lines, self.points, strict=True))
        ]
        shapes = [(count, *(degree + 1 if a == b else 1 for b in range(grid.dim))) for a in range(grid.dim)]
        indices, values = ([x[i].reshape(shape) for x, shape in zip(located, shapes, strict=True)] for i in (0, 1))
        columns, entries = nodes.number(np.broadcast_arrays(*indices)), reduce(np.multiply, values)
        starts = (degree + 1) ** grid.dim * np.arange(count + 1)
        return sparse.csr_matrix((entries.ravel(), columns.ravel(), starts), (count, math.prod(nodes.counts)))

    def _create(self, degree: int, axis: int) -> tuple[Linear, Linear]:
        comm, nodes, rows = self.grid.comm, self.grid.layouts[degree], self.rows(degree, axis)
        rows.sum_duplicates()
        matrix: PETSc.Mat = self.keep(to_mat(comm, rows, nodes.size))

        def each(product: Callable, shape: tuple[int, ...]) -> Linear:
            return lambda stages: np.array(
                [on_arrays(comm, product, x.ravel(), np.empty(math.prod(shape))).reshape(shape) for x in stages]
            )

        return each(matrix.mult, self.weights.shape), each(matrix.multTranspose, nodes.shape)
