"""The spaces in their basis of modes: products of line modes, orthonormal in L2.

A velocity component has sines along its own axis and cosines along the others; the pressure has cosines. One
component is an array with 3·dim indices: the parities, the branches and the j of the axes, each in the order
[z,] y, x. The j are cut evenly over the ranks.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache, cached_property, partial

import numpy as np
from petsc4py import PETSc

from pstokes.fem.fields import outer_sum
from pstokes.fem.grid import Grid
from pstokes.fem.layout import Layout, Ranks, even_cuts
from pstokes.fem.line_maps import FastMaps, MatrixMaps, Side, Step, indices, line_maps
from pstokes.fem.line_modes import LineModes, line_modes, transfer
from pstokes.fem.shell import event, shell_mat
from pstokes.fem.spaces import Space
from pstokes.problem.products import Terms


class ModalSpace(Space):
    """The mass matrix is the identity here, and the free-slip Stokes operator is diagonal."""

    def __init__(self, grid: Grid, degree: int) -> None:
        super().__init__(grid, degree)
        self.cosines = [line_modes(line, degree) for line in grid.lines]
        self.sines = [line_modes(line, degree, sine=True) for line in grid.lines] if degree == 2 else self.cosines
        cuts = [even_cuts(modes.shape[2], count) for modes, count in zip(self.cosines, grid.ranks.shape, strict=True)]
        self.layout = Layout(grid.ranks, cuts)
        self.shape = (self.components,) + (2,) * grid.dim + (degree,) * grid.dim + self.layout.shape
        self.size, self.side = math.prod(self.shape), Side(self.layout, 2, degree)

    @cached_property
    def holders(self) -> Ranks:
        return self.grid.ranks.holders(self.layout.cuts)

    def lines(self, component: int) -> list[LineModes]:
        """The modes of a component along each axis."""
        return [(self.sines if axis == component else self.cosines)[axis] for axis in range(self.grid.dim)]

    def indices(self, axis: int) -> tuple[int, int, int]:
        """Where an axis has its parity, its branch and its j, counted from the end of an array."""
        return indices(self.grid.dim, axis)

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
        return self.analyse_stages(load.reshape(self.components, 1, *self.nodes.shape))

    def analyse_stages(self, loads: np.ndarray) -> np.ndarray:
        """`analyse`, from (component, stage, [z,] y, x) to one flat array of the stages in turn."""
        stages = loads.shape[1]
        out = np.empty(stages * self.size)
        with event("ModesAnalyse"):
            self._analysis(loads.swapaxes(0, 1), out, stages)
        return out

    def analyse_lines(self, loads: list[Terms]) -> np.ndarray:
        def along(c: int, axis: int, load: np.ndarray) -> np.ndarray:
            modes = np.empty((*self.cosines[axis].shape, 1))
            self.lines(c)[axis].analyse(load[None, None, :, None], modes)
            return self.symbol(axis, modes[..., 0])

        out = np.empty(self.shape)
        for c, terms in enumerate(loads):
            outer_sum([[along(c, axis, load) for axis, load in enumerate(term)] for term in terms], out[c])
        return out.ravel()

    def moments(self, function: np.ndarray, component: int, rows: Sequence[np.ndarray]) -> np.ndarray:
        """Only the rows are transformed."""
        return self.moments_of_stages(function, 1, component, rows)[0]

    def moments_of_stages(
        self, functions: np.ndarray, stages: int, component: int, rows: Sequence[np.ndarray]
    ) -> np.ndarray:
        array, dim = functions.reshape(stages, *self.shape)[:, component], len(rows)
        for axis, (line, matrix) in enumerate(zip(self.lines(component), rows, strict=True)):
            modes = np.empty((*line.shape, len(matrix)))
            line.analyse(np.ascontiguousarray(matrix.T)[None, None], modes)
            modes = modes[:, :, self.layout.owned[axis]]
            # The axis has the last of the parities, of the branches and of the j. Each result becomes a first index.
            left = dim - axis
            array = np.moveaxis(array, (-2 * left - 1, -left - 1), (0, 1))
            array = np.moveaxis(np.sum([array[i] @ modes[i] for i in np.ndindex(*modes.shape[:2])], axis=0), -1, 1)
        return self.grid.ranks.sum(np.ascontiguousarray(array))

    def synthesise(self, function: np.ndarray) -> np.ndarray:
        return self.synthesise_stages(function, 1)[:, 0]

    def synthesise_stages(self, functions: np.ndarray, stages: int) -> np.ndarray:
        """The transpose of `analyse_stages`."""
        out = np.empty((self.components, stages, *self.nodes.shape))
        with event("ModesSynthesise"):
            self._synthesis(functions, out.swapaxes(0, 1), stages)
        return out

    def interpolation(self, coarser: Space, stages: int = 1) -> PETSc.Mat:
        """For vectors that hold so many stages in turn."""
        assert isinstance(coarser, ModalSpace)
        once = cache(transfer)
        up = [list(map(once, coarser.lines(c), self.lines(c))) for c in range(self.components)]
        down = [[matrix.T.tocsr() for matrix in along] for along in up]
        maps = MatrixMaps(up, coarser.side, self.side), MatrixMaps(down, self.side, coarser.side)
        products = (partial(product, stages=stages) for product in maps)
        return shell_mat(self.grid.comm, stages * self.size, stages * coarser.size, *products)

    @cached_property
    def _analysis(self) -> FastMaps | MatrixMaps:
        steps = [[Step(x.analyse, x.nodal_shape, x.shape) for x in self.lines(c)] for c in range(self.components)]
        return line_maps(steps, Side(self.nodes), self.side, not any(self.grid.box.periodic))

    @cached_property
    def _synthesis(self) -> FastMaps | MatrixMaps:
        steps = [[Step(x.synthesise, x.shape, x.nodal_shape) for x in self.lines(c)] for c in range(self.components)]
        return line_maps(steps, self.side, Side(self.nodes), not any(self.grid.box.periodic))
