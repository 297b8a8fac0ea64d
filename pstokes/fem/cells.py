"""Integrals of products of Q2 vector fields and their slopes, by dense products on a few cells at a time."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, reduce
from itertools import product

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy import sparse

from pstokes.fem import lines
from pstokes.fem.gauss import Gauss
from pstokes.fem.grid import Grid
from pstokes.fem.layout import blocks

POINTS = 4  # per cell and axis, which are exact for a product of three fields
BLOCK = 2**13  # points that are worked on at once


class AtPoints:
    """A field on some cells, given by its values at their nodes: (component, node, cell)."""

    def __init__(self, cells: Cells, nodal: np.ndarray) -> None:
        self.cells, self.nodal = cells, nodal

    @cached_property
    def values(self) -> np.ndarray:
        """As (component, point and cell)."""
        return (self.cells.shapes @ self.nodal).reshape(len(self.nodal), -1)

    @cached_property
    def slopes(self) -> np.ndarray:
        """As (component, axis, point and cell)."""
        dim = len(self.nodal)
        return (self.cells.slopes.reshape(-1, 3**dim) @ self.nodal).reshape(dim, dim, -1)


# What multiplies a test function's values and what its slopes, if anything. They are shaped as those of `AtPoints`.
Integrand = tuple[np.ndarray | None, np.ndarray | None]


class Cells:
    """A rank takes all cells that touch its nodes, so that it needs a halo of values but sends no loads back."""

    def __init__(self, grid: Grid, points: int = POINTS) -> None:
        self.grid, self.dim, self.nodes = grid, grid.dim, grid.layouts[2]
        t, weights = lines.gauss_rule(points)
        values, slopes = lines.shapes(2, t), lines.shape_slopes(2, t)
        self.shapes = reduce(np.kron, [values] * self.dim)
        self.slopes = np.array(
            [
                reduce(np.kron, [slopes / h if a == axis else values for a in reversed(range(self.dim))])
                for axis, h in enumerate(grid.box.spacing)
            ]
        )
        self.weights = reduce(np.kron, [weights] * self.dim) * math.prod(grid.box.spacing)
        self.tests = [(x * self.weights[:, None]).reshape(-1, 3**self.dim).T.copy() for x in (self.shapes, self.slopes)]
        self.wanted = []
        for cut, periodic in zip(self.nodes.cuts, grid.box.periodic, strict=True):
            ranges = np.column_stack([(cut[:-1] - 1) // 2 * 2, (cut[1:] + 1) // 2 * 2 + 1])
            self.wanted.append(ranges if periodic else ranges.clip(0, cut[-1]))
        starts = [ranges[here, 0] for ranges, here in zip(self.wanted, grid.ranks.position, strict=True)]
        self.padded = [int(np.diff(x[here])[0]) for x, here in zip(self.wanted, grid.ranks.position, strict=True)][::-1]
        own = [slice(part.start - s, part.stop - s) for part, s in zip(self.nodes.owned, starts, strict=True)]
        self.own: tuple = (..., *own[::-1])

    def integrate(
        self, integrands: Callable[..., Sequence[Integrand]], count: int, *fields: np.ndarray
    ) -> list[np.ndarray]:
        """The nodal arrays of loads of `count` integrands, from nodal arrays of values. Collective.

        The arrays may have an index of stages after the component.
        """
        padded = [self.nodes.fetch(field, self.wanted) for field in fields]
        loads = [np.zeros(padded[0].shape) for _ in range(count)]
        for block in self._blocks(padded[0].shape[1:]):
            found = integrands(*(self._at_points(field[block]) for field in padded))
            for load, integrand in zip(loads, found, strict=True):
                parts = (
                    test @ part.reshape(self.dim, test.shape[1], -1)
                    for test, part in zip(self.tests, integrand, strict=True)
                    if part is not None
                )
                local = reduce(operator.iadd, parts)
                self._scatter(local, load[block])
        return [load[self.own] for load in loads]

    @property
    def block_count(self) -> int:
        """How often `integrate` asks for the integrands of a steady field."""
        return len(list(self._blocks(self.padded)))

    def by_block(self, gauss: Gauss, array: np.ndarray) -> list[np.ndarray]:
        """An array on the points of the same rule, as (point and cell) for each of those times. Collective."""
        count, dim = gauss.count, self.dim
        array = np.broadcast_to(array, gauss.layout.shape)
        array = gauss.layout.fetch(array, [count * (ranges // 2) for ranges in self.wanted])
        array = array.reshape([size for n in self._cells(self.padded) for size in (n, count)])
        array = array.transpose(*range(1, 2 * dim, 2), *range(0, 2 * dim, 2))
        rows = ([slice(part.start // 2, part.stop // 2) for part in block[1:]] for block in self._blocks(self.padded))
        return [array[(..., *block, slice(None))].ravel() for block in rows]

    def at_points(self, field: np.ndarray) -> AtPoints:
        """From the whole grid's nodal array."""
        seams = [(0, int(periodic)) for periodic in self.grid.box.periodic[::-1]]
        return self._at_points(np.pad(field, [(0, 0)] * (field.ndim - self.dim) + seams, "wrap"))

    def _at_points(self, field: np.ndarray) -> AtPoints:
        """From a nodal array of whole cells."""
        dim, steps = self.dim, field.strides[-self.dim :]
        strides = (field.strides[0], *steps, *field.strides[1:-dim], *(2 * step for step in steps))
        windows = as_strided(field, (dim, *[3] * dim, *self._cells(field.shape[1:])), strides)
        return AtPoints(self, windows.reshape(dim, 3**dim, -1))

    def assemble(self, local: np.ndarray) -> sparse.csr_matrix:
        """The whole grid's matrix, by component and then with x fastest, from (component, component, cell, entry)."""
        places, columns, starts = self._pattern
        return sparse.csr_matrix((np.bincount(places, local.ravel()), columns, starts))

    @cached_property
    def _pattern(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Where each cell's entries lie among those of the matrix, and its CSR columns and starts of rows."""
        dim, counts = self.dim, self.nodes.counts
        size = dim * math.prod(counts)
        numbers = self.at_points(np.arange(size).reshape(dim, *counts[::-1])).nodal.swapaxes(1, 2)
        keys = size * numbers[:, None, :, :, None] + numbers[None, :, :, None, :]
        keys, places = np.unique(keys.ravel(), return_inverse=True)
        return places, (keys % size).astype(np.int32), np.searchsorted(keys, size * np.arange(size + 1))

    def _cells(self, shape: Sequence[int]) -> list[int]:
        """The counts of any stages and of the cells, from those of stages and nodes."""
        return [*shape[: -self.dim], *(count // 2 for count in shape[-self.dim :])]

    def _blocks(self, shape: Sequence[int]) -> Iterator[tuple]:
        """Indices of whole cells. Rows along x stay whole."""
        cells, staged = self._cells(shape), len(shape) - self.dim
        cuts = [blocks(n, len(self.weights) * math.prod(cells[axis:]), BLOCK) for axis, n in enumerate(cells[:-1])]
        for block in product(*cuts):
            yield (slice(None), *block[:staged], *(slice(2 * part.start, 2 * part.stop + 1) for part in block[staged:]))

    def _scatter(self, local: np.ndarray, load: np.ndarray) -> None:
        local = local.reshape(self.dim, 3**self.dim, *self._cells(load.shape[1:]))
        places = slice(0, -1, 2), slice(1, None, 2), slice(2, None, 2)
        for node, place in enumerate(product(places, repeat=self.dim)):
            load[(..., *place)] += local[:, node]
