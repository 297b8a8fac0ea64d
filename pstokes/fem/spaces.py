"""The velocity and pressure spaces of a grid, in a basis that the rest of the program need not know.

A vector is a flat array: this rank's coefficients of a function, or of a dual vector (a load). Φ stands for the
matrix whose columns are the nodal values of the basis functions. Every method is collective, and may return its
argument rather than a copy.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np
from petsc4py import PETSc

from pstokes.fem.fields import nodal_sum
from pstokes.fem.grid import Grid
from pstokes.fem.kronecker import Kronecker, kronecker
from pstokes.fem.layout import Ranks
from pstokes.fem.shell import shell_mat
from pstokes.problem.products import Terms


class Space(ABC):
    """Q2 vector fields (degree 2) or Q1 scalar fields (degree 1), on all nodes."""

    size: int
    steps = 1  # the stages that a vector holds, one after the other

    def __init__(self, grid: Grid, degree: int) -> None:
        self.grid, self.degree = grid, degree
        self.nodes, self.components = grid.layouts[degree], grid.components(degree)

    @property
    def steady(self) -> Space:
        """The space of one stage."""
        return self

    def by_stage(self, vector: np.ndarray) -> np.ndarray:
        """A view with a row for each stage. A rank may hold nothing of it."""
        return vector.reshape(self.steps, vector.size // self.steps)

    @cached_property
    def holders(self) -> Ranks:
        """The ranks that hold any coefficients. Rank 0 is the first of them. Collective."""
        return self.grid.ranks

    @abstractmethod
    def synthesise(self, function: np.ndarray) -> np.ndarray:
        """Φx: the nodal array of a function."""

    @abstractmethod
    def analyse(self, load: np.ndarray) -> np.ndarray:
        """Φᵀr: the dual vector of a nodal array of loads."""

    @abstractmethod
    def mass(self, function: np.ndarray) -> np.ndarray:
        """From a function to its dual vector."""

    @abstractmethod
    def inverse_mass(self, dual: np.ndarray) -> np.ndarray:
        """From a dual vector to its function."""

    def interpolation(self, coarser: Space) -> PETSc.Mat:
        """P, from the same kind of steady space on the next coarser grid. Its transpose restricts dual vectors."""
        raise NotImplementedError

    def analyse_lines(self, loads: list[Terms]) -> np.ndarray:
        """The same for loads that are sums of products of whole lines."""
        return self.analyse(nodal_sum(self.nodes, loads))

    def moments(self, function: np.ndarray, component: int, rows: Sequence[np.ndarray]) -> np.ndarray:
        """The product of a component's nodal values with a few dense `rows` along each axis, whole on every rank."""
        array = self.synthesise(function)[component]
        for axis, (matrix, owned) in enumerate(zip(rows, self.nodes.owned, strict=True)):
            array = np.moveaxis(np.tensordot(array, matrix[:, owned], (-1 - axis, 1)), -1, -1 - axis)
        return self.grid.ranks.sum(np.ascontiguousarray(array))

    def represent(self, values: np.ndarray) -> np.ndarray:
        """Φ⁻¹v: the function with these nodal values."""
        return self.inverse_mass(self.analyse(self.nodal_mass(values)))

    def nodal_load(self, dual: np.ndarray) -> np.ndarray:
        """Φ⁻ᵀr: the nodal array of loads of a dual vector."""
        return self.nodal_mass(self.synthesise(self.inverse_mass(dual)))

    def nodal_mass(self, values: np.ndarray) -> np.ndarray:
        return self._nodal_mass(values)

    def dot(self, function: np.ndarray, dual: np.ndarray) -> float:
        return self.grid.ranks.dot(function, dual)

    def norm(self, function: np.ndarray) -> float:
        """The L2 norm."""
        return math.sqrt(self.dot(function, self.mass(function)))

    @cached_property
    def _nodal_mass(self) -> Kronecker:
        return Kronecker(self.grid.mass(self.degree), self.nodes, self.nodes)


class NodalSpace(Space):
    """Lagrange functions, in the order of a DMDA's global vector: ([z,] y, x, component)."""

    def __init__(self, grid: Grid, degree: int) -> None:
        super().__init__(grid, degree)
        self.size = self.components * self.nodes.size

    def synthesise(self, function: np.ndarray) -> np.ndarray:
        return np.moveaxis(function.reshape(*self.nodes.shape, self.components), -1, 0)

    def analyse(self, load: np.ndarray) -> np.ndarray:
        return np.moveaxis(load, 0, -1).ravel()

    represent = analyse  # type: ignore[assignment]
    nodal_load = synthesise  # type: ignore[assignment]

    def mass(self, function: np.ndarray) -> np.ndarray:
        return self.analyse(self.nodal_mass(self.synthesise(function)))

    def inverse_mass(self, dual: np.ndarray) -> np.ndarray:
        solves = [partial(line.inverse_mass, self.degree, axis=axis) for axis, line in enumerate(self.grid.lines)]
        return self.analyse(self.nodes.transform(solves, self.synthesise(dual), self.nodes))

    def interpolation(self, coarser: Space) -> PETSc.Mat:
        factors = [line.interpolation(self.degree) for line in coarser.grid.lines]
        transposes = [factor.T.tocsr() for factor in factors]

        def transfer(matrices: list, source: Space, target: Space, x: np.ndarray, out: np.ndarray) -> None:
            out[:] = target.analyse(kronecker(matrices, source.synthesise(x), source.nodes, target.nodes))

        up, down = partial(transfer, factors, coarser, self), partial(transfer, transposes, self, coarser)
        return shell_mat(self.grid.comm, self.size, coarser.size, up, down)


def convert_function(function: np.ndarray, source: Space, target: Space) -> np.ndarray:
    """The same function in another basis on the same grid."""
    return function if type(source) is type(target) else target.represent(source.synthesise(function))


def convert_dual(dual: np.ndarray, source: Space, target: Space) -> np.ndarray:
    """The same dual vector in another basis on the same grid."""
    return dual if type(source) is type(target) else target.analyse(source.nodal_load(dual))
