"""The spaces in their basis of modes: products of line modes, orthonormal in L2.

A velocity component has sines along its own axis and cosines along the others; the pressure has cosines. One
component is an array with 3·dim indices: the parities, the branches and the j of the axes, each in the order
[z,] y, x. The j are cut evenly over the ranks.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from petsc4py import PETSc

from pstokes.fem.grid import Grid
from pstokes.fem.layout import Layout, blocks, even_cuts
from pstokes.fem.line_modes import LineModes, LineTransfer
from pstokes.fem.shell import event, shell_mat
from pstokes.fem.spaces import Space

BLOCK = 2**18  # entries that a map takes at once; it works on an eighth of them at a time
# A map of lines, from the first view to the second, and the (parities, branches, length) of its result.
Step = tuple[Callable[[np.ndarray, np.ndarray], None], tuple[int, int, int]]


class ModalSpace(Space):
    """The mass matrix is the identity here, and the free-slip Stokes operator is diagonal."""

    def __init__(self, grid: Grid, degree: int) -> None:
        super().__init__(grid, degree)
        self.cosines = [LineModes(line, degree) for line in grid.lines]
        self.sines = [LineModes(line, degree, sine=True) for line in grid.lines] if degree == 2 else self.cosines
        cuts = [even_cuts(modes.shape[2], count) for modes, count in zip(self.cosines, grid.ranks.shape, strict=True)]
        self.layout = Layout(grid.ranks, cuts)
        self.shape = (self.components,) + (2,) * grid.dim + (degree,) * grid.dim + self.layout.shape
        self.size = math.prod(self.shape)

    def lines(self, component: int) -> list[LineModes]:
        """The modes of a component along each axis."""
        return [(self.sines if axis == component else self.cosines)[axis] for axis in range(self.grid.dim)]

    def indices(self, axis: int) -> tuple[int, int, int]:
        """Where an axis has its parity, its branch and its j, counted from the end of an array."""
        dim = self.grid.dim
        return -1 - axis - 2 * dim, -1 - axis - dim, -1 - axis

    def symbol(self, axis: int, values: np.ndarray) -> np.ndarray:
        """This rank's part of an array of line modes, shaped to broadcast against a component."""
        values = values[..., self.layout.owned[axis]]
        shape = np.ones(3 * self.grid.dim, dtype=int)
        shape[list(self.indices(axis))] = values.shape
        return np.ascontiguousarray(values).reshape(shape)

    def mass(self, function: np.ndarray) -> np.ndarray:
        return function

    def inverse_mass(self, dual: np.ndarray) -> np.ndarray:
        return dual

    def analyse(self, load: np.ndarray) -> np.ndarray:
        out = np.empty(self.shape)
        with event("ModesAnalyse"):
            for c, part in enumerate(load):
                steps = [(modes.analyse, modes.shape) for modes in self.lines(c)]
                self._map(steps, part[(None,) * 2 * self.grid.dim], self.nodes, self.layout, out[c])
        return out.ravel()

    def synthesise(self, function: np.ndarray) -> np.ndarray:
        out = np.empty((self.components, *self.nodes.shape))
        with event("ModesSynthesise"):
            for c, part in enumerate(function.reshape(self.shape)):
                steps = [(modes.synthesise, (1, 1, self.degree * modes.cells + 1)) for modes in self.lines(c)]
                self._map(steps, part, self.layout, self.nodes, out[c][(None,) * 2 * self.grid.dim])
        return out

    def interpolation(self, coarser: Space) -> PETSc.Mat:
        assert isinstance(coarser, ModalSpace)
        up: list[list[Step]] = [[] for _ in range(self.components)]
        down: list[list[Step]] = [[] for _ in range(self.components)]
        for c in range(self.components):
            for coarse, fine in zip(coarser.lines(c), self.lines(c), strict=True):
                line = LineTransfer(coarse, fine)
                up[c].append((line.prolong, fine.shape))
                down[c].append((line.restrict, coarse.shape))

        def transfer(steps: list, source: ModalSpace, target: ModalSpace, x: np.ndarray, out: np.ndarray) -> None:
            for c, part in enumerate(x.reshape(source.shape)):
                self._map(steps[c], part, source.layout, target.layout, out.reshape(target.shape)[c])

        prolong, restrict = partial(transfer, up, coarser, self), partial(transfer, down, self, coarser)
        return shell_mat(self.grid.comm, self.size, coarser.size, prolong, restrict)

    def _map(self, steps: Sequence[Step], array: np.ndarray, source: Layout, target: Layout, out: np.ndarray) -> None:
        last = source.order(target)[-1]
        place = out if self.grid.ranks.shape[last] == 1 else None  # where the lines are whole, and need no exchange
        maps = [partial(self._map_lines, a, step, place if a == last else None) for a, step in enumerate(steps)]
        out[...] = source.transform(maps, array, target)

    def _map_lines(self, axis: int, step: Step, out: np.ndarray | None, array: np.ndarray) -> np.ndarray:
        """Apply a map to all lines along `axis`, a cache's worth at a time."""
        function, sizes = step
        shape = np.array(array.shape)
        shape[list(self.indices(axis))] = sizes
        out = np.empty(shape) if out is None else out
        source, target = (np.moveaxis(a, self.indices(axis), (0, 1, 2)) for a in (array, out))
        outermost = source.ndim - self.grid.dim + 1
        entries = max(array.size, out.size)
        # The other axes' parities and branches are parted first, which leaves the rows long.
        parted = source.shape[3:outermost] if entries > BLOCK else ()
        for index in np.ndindex(parted):
            for block in blocks(source.shape[outermost], entries // math.prod(parted), BLOCK):
                pick = (*[slice(None)] * 3, *index, ..., block, *[slice(None)] * (self.grid.dim - 2))
                function(source[pick], target[pick])
        return out
