"""Rows that act on the few nodal values of a function that lie on or near a surface."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from pstokes.fem.line_modes import LineModes
from pstokes.fem.modes import ModalSpace
from pstokes.fem.spaces import Space

WIDEST_WINDOW = 350  # nodes along its shortest axis, up to which dense products beat whole transforms, in 2D


class NodalRows:
    """By whole nodal arrays. Every method is collective."""

    def __init__(self, space: Space, rows: sparse.csr_matrix) -> None:
        self.space, self.shape = space, (space.components, *space.nodes.shape)
        used = np.unique(rows.indices)
        self.index, self.rows = np.unravel_index(used, self.shape), rows[:, used]
        self.transposed = self.rows.T

    def __call__(self, function: np.ndarray) -> np.ndarray:
        """Terms of the product, which add up to it over the ranks."""
        return self.rows @ by_parts(self._at_nodes, function)

    def load(self, strengths: np.ndarray) -> np.ndarray:
        """The transpose's product, as a dual vector."""
        return by_parts(self._from_nodes, self.transposed @ strengths)

    def _at_nodes(self, function: np.ndarray) -> np.ndarray:
        return self.space.synthesise(function)[self.index]

    def _from_nodes(self, loads: np.ndarray) -> np.ndarray:
        nodal = np.zeros(self.shape)
        nodal[self.index] = loads
        return self.space.analyse(nodal)


class WindowRows(NodalRows):
    """By sums of this rank's modes on a window: the lines of nodes that the rows touch. It needs no communication.

    `entries` are those of all ranks, and `nodes` their columns' indices: the component, and then x, y[, z].
    """

    def __init__(self, space: ModalSpace, count: int, entries: np.ndarray, rows: np.ndarray, nodes: np.ndarray) -> None:
        self.space, dim = space, space.grid.dim
        windows, places = zip(*(np.unique(along, return_inverse=True) for along in nodes[1:]), strict=True)
        self.shape = (space.components, *(len(window) for window in windows[::-1]))
        columns = np.ravel_multi_index((nodes[0], *places[::-1]), self.shape) if len(rows) else rows
        self.rows = sparse.csr_matrix((entries, (rows, columns)), (count, math.prod(self.shape)))
        self.transposed = self.rows.T
        axes = list(zip(windows, space.layout.owned, strict=True))
        self.factors = {
            c: [_values(modes, *axis) for modes, axis in zip(space.lines(c), axes, strict=True)]
            for c in np.unique(nodes[0]).tolist()
        }
        # A component, with each axis's parity, branch and j side by side. The axis that shrinks most goes first.
        self.by_axis = [kind * dim + axis for axis in range(dim) for kind in range(3)]
        self.order = sorted(range(dim), key=lambda axis: len(windows[axis]) / space.nodes.counts[axis])
        self.modes_shape = space.shape

    def _at_nodes(self, function: np.ndarray) -> np.ndarray:
        values, modes = np.zeros(self.shape), function.reshape(self.modes_shape)
        for c, factors in self.factors.items():
            merged = modes[c].transpose(self.by_axis).reshape([factor.shape[1] for factor in factors[::-1]])
            values[c] = _multiply(factors, merged, self.order)
        return values.ravel()

    def _from_nodes(self, loads: np.ndarray) -> np.ndarray:
        values, modes = loads.reshape(self.shape), np.zeros(self.modes_shape)
        for c, factors in self.factors.items():
            place = modes[c].transpose(self.by_axis)
            place[...] = _multiply([factor.T for factor in factors], values[c], self.order[::-1]).reshape(place.shape)
        return modes.ravel()


def by_parts(linear: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
    """Apply a real linear map to arrays that may be complex."""
    if not any(map(np.iscomplexobj, arrays)):
        return linear(*arrays)
    real, imaginary = (linear(*(np.ascontiguousarray(part(x)) for x in arrays)) for part in (np.real, np.imag))
    return real + 1j * imaginary


def nodal_rows(space: Space, rows: sparse.spmatrix) -> NodalRows:
    """For `rows` on this rank's flattened nodal array, whose products add up over the ranks. Collective."""
    if isinstance(space, ModalSpace):
        own = sparse.coo_matrix(rows)
        component, *indices = np.unravel_index(own.col, (space.components, *(max(n, 1) for n in space.nodes.shape)))
        nodes = np.array(
            [component, *(i + part.start for i, part in zip(indices[::-1], space.nodes.owned, strict=True))]
        )
        every = [
            np.concatenate(x, axis=-1) for x in zip(*space.grid.comm.allgather((own.data, own.row, nodes)), strict=True)
        ]
        widths = [len(np.unique(along)) for along in every[2][1:]]
        if min(widths) <= WIDEST_WINDOW and max(widths) <= 6 * WIDEST_WINDOW:
            return WindowRows(space, rows.shape[0], *every)
    return NodalRows(space, sparse.csr_matrix(rows))


def _values(modes: LineModes, nodes: np.ndarray, owned: slice) -> np.ndarray:
    """This rank's modes of a line at some nodes, as (node, mode)."""
    values, loads = np.empty((*modes.shape, len(nodes))), np.zeros((*modes.nodal_shape, len(nodes)))
    loads[0, 0, nodes, range(len(nodes))] = 1
    modes.analyse(loads, values)
    return np.ascontiguousarray(values[:, :, owned].reshape(-1, len(nodes)).T)


def _multiply(factors: Sequence[np.ndarray], array: np.ndarray, order: Sequence[int]) -> np.ndarray:
    for axis in order:
        if axis == 0:
            lines = array.reshape(math.prod(array.shape[:-1]), array.shape[-1])
            array = (lines @ factors[0].T).reshape(*array.shape[:-1], len(factors[0]))
        else:
            lines = array.reshape(*array.shape[:-axis], math.prod(array.shape[-axis:]))
            array = (factors[axis] @ lines).reshape(*array.shape[: -1 - axis], len(factors[axis]), *array.shape[-axis:])
    return array
