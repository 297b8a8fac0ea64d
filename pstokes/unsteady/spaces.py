"""N copies of a steady space. A nodal array has the indices (component, stage, [z,] y, x)."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial

import numpy as np
from petsc4py import PETSc
from scipy.sparse.linalg import LinearOperator

from pstokes.control.controls import Block
from pstokes.fem.layout import Ranks
from pstokes.fem.modes import ModalSpace
from pstokes.fem.shell import Product, shell_mat
from pstokes.fem.spaces import Space


def stacked(arrays: Iterable[np.ndarray], steps: int, axis: int = 0) -> np.ndarray:
    """`np.stack`, for arrays that are computed one at a time and need not all be held."""
    out = np.empty(0)
    for n, array in enumerate(arrays):
        if n == 0:
            out = np.empty((*array.shape[:axis], steps, *array.shape[axis:]), array.dtype)
        np.moveaxis(out, axis, 0)[n] = array
    return out


def each(function: Callable[[np.ndarray], np.ndarray], vector: np.ndarray, steps: int) -> np.ndarray:
    """Apply a map of steady vectors to every stage."""
    return stacked(map(function, vector.reshape(steps, vector.size // steps)), steps).ravel()


class StagedSpace(Space):
    def __init__(self, steady: Space, steps: int) -> None:
        super().__init__(steady.grid, steady.degree)
        self._steady, self.steps, self.size = steady, steps, steps * steady.size
        self.modes = steady if isinstance(steady, ModalSpace) else None  # which take many stages at once

    @property
    def steady(self) -> Space:
        return self._steady

    @cached_property
    def holders(self) -> Ranks:
        return self.steady.holders

    def synthesise(self, function: np.ndarray) -> np.ndarray:
        if self.modes:
            return self.modes.synthesise_stages(function, self.steps)
        return stacked(map(self.steady.synthesise, self.by_stage(function)), self.steps, axis=1)

    def analyse(self, load: np.ndarray) -> np.ndarray:
        if self.modes:
            return self.modes.analyse_stages(load)
        return stacked(map(self.steady.analyse, load.swapaxes(0, 1)), self.steps).ravel()

    def moments(self, function: np.ndarray, component: int, rows: Sequence[np.ndarray]) -> np.ndarray:
        if self.modes:
            return self.modes.moments_of_stages(function, self.steps, component, rows)
        return super().moments(function, component, rows)

    def represent(self, values: np.ndarray) -> np.ndarray:
        if self.modes:
            return super().represent(values)
        return stacked(map(self.steady.represent, values.swapaxes(0, 1)), self.steps).ravel()

    def mass(self, function: np.ndarray) -> np.ndarray:
        return function if self.modes else each(self.steady.mass, function, self.steps)

    def inverse_mass(self, dual: np.ndarray) -> np.ndarray:
        return dual if self.modes else each(self.steady.inverse_mass, dual, self.steps)

    def interpolation(self, coarser: Space) -> PETSc.Mat:
        assert isinstance(coarser, StagedSpace)
        if self.modes:
            return self.modes.interpolation(coarser.steady, self.steps)
        matrix = self.steady.interpolation(coarser.steady)
        shell = matrix.getPythonContext()
        matrix.destroy()  # its products go on without it

        def multiply(product: Product, x: np.ndarray, out: np.ndarray) -> None:
            for part, place in zip(self.by_stage(x), self.by_stage(out), strict=True):
                product(part, place)

        up, down = partial(multiply, shell.product), partial(multiply, shell.transpose)
        return shell_mat(self.grid.comm, self.size, coarser.size, up, down)


class StagedBlock:
    """A block of the control, once for each stage."""

    def __init__(self, steady: Block, steps: int) -> None:
        self.steady, self.steps, self.size = steady, steps, steps * steady.size

    def mass(self, function: np.ndarray) -> np.ndarray:
        return each(self.steady.mass, function, self.steps)

    def inverse_mass(self, dual: np.ndarray) -> np.ndarray:
        return each(self.steady.inverse_mass, dual, self.steps)

    def interpolation(self, coarser: StagedBlock) -> LinearOperator:
        steady = self.steady.interpolation(coarser.steady)
        up, down = (partial(each, matrix.dot, steps=self.steps) for matrix in (steady, steady.T))
        return LinearOperator((self.size, coarser.size), up, down, dtype=float)
