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
                out[c] = self._map(steps, part[(None,) * 2 * self.grid.dim], self.nodes, self.layout)
        return out.ravel()

    def synthesise(self, function: np.ndarray) -> np.ndarray:
        out = np.empty((self.components, *self.nodes.shape))
        with event("ModesSynthesise"):
            for c, part in enumerate(function.reshape(self.shape)):
                steps = [(modes.synthesise, (1, 1, self.degree * modes.cells + 1)) for modes in self.lines(c)]
                out[c] = self._map(steps, part, self.layout, self.nodes)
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
                out.reshape(target.shape)[c] = self._map(steps[c], part, source.layout, target.layout)

        prolong, restrict = partial(transfer, up, coarser, self), partial(transfer, down, self, coarser)
        return shell_mat(self.grid.comm, self.size, coarser.size, prolong, restrict)

    def _map(self, steps: Sequence[Step], array: np.ndarray, source: Layout, target: Layout) -> np.ndarray:
        return source.transform([partial(self._map_lines, a, step) for a, step in enumerate(steps)], array, target)

    def _map_lines(self, axis: int, step: Step, array: np.ndarray) -> np.ndarray:
        """Apply a map to all lines along `axis`, a cache's worth at a time."""
        function, sizes = step
        shape = np.array(array.shape)
        shape[list(self.indices(axis))] = sizes
        out = np.empty(shape)
        source, target = (np.moveaxis(a, self.indices(axis), (0, 1, 2)) for a in (array, out))
        outermost = source.ndim - self.grid.dim + 1
        for block in blocks(source.shape[outermost], max(array.size, out.size), 2**17):
            pick = (slice(None),) * outermost + (block,)
            function(source[pick], target[pick])
        return out
