"""A scalar of degree 2 on the whole box: its gradient, and Poisson problems for it.

A nodal array here has no index for a component. Every method is collective.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from pstokes.control.model import Model
from pstokes.fem import lines
from pstokes.fem.gauss import LAW_POINTS, Gauss
from pstokes.fem.grid import Grid
from pstokes.fem.kronecker import Kronecker
from pstokes.fem.layout import Layout, even_cuts
from pstokes.fem.line_modes import LineModes, line_modes
from pstokes.fem.shell import Shell, on_arrays, set_shell_pc, shell_mat
from pstokes.runtime import solvers
from pstokes.runtime.parallel import Owner

NAME = "the split fit's Poisson solver"


class Gradient:
    """From a nodal array to its gradient at the Gauss points, as (axis, point)."""

    def __init__(self, gauss: Gauss) -> None:
        values, derivatives = [], []
        for line, positions in zip(gauss.grid.lines, gauss.positions, strict=True):
            unit = line.in_cells()
            values.append(unit.sampling(2, positions))
            nodes, t = unit.locate(2, positions)[0], positions % 1
            entries = np.column_stack([4 * t - 3, 4 - 8 * t, 4 * t - 1]) / line.spacing
            derivatives.append(sparse.csr_matrix((entries.ravel(), nodes.ravel(), 3 * np.arange(len(t) + 1))))
        terms = [[*values[:axis], derivative, *values[axis + 1 :]] for axis, derivative in enumerate(derivatives)]
        self.forward = [Kronecker(term, gauss.nodes, gauss.layout) for term in terms]
        self.backward = [Kronecker([factor.T for factor in term], gauss.layout, gauss.nodes) for term in terms]
        self.squares = [Kronecker([x.power(2).T for x in term], gauss.layout, gauss.nodes) for term in terms]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return np.array([along(values) for along in self.forward])

    def load(self, fluxes: np.ndarray) -> np.ndarray:
        """The transpose."""
        return np.sum([along(flux) for along, flux in zip(self.backward, fluxes, strict=True)], axis=0)

    def diagonal(self, weights: np.ndarray) -> np.ndarray:
        """That of the matrix of ∫w∇q·∇φ."""
        return np.sum([along(weights) for along in self.squares], axis=0)


class WeightedPoisson(Owner):
    """CG on the finest grid. The box's Laplacian preconditions the long waves, and the diagonal the light parts."""

    def __init__(self, model: Model) -> None:
        gauss, self.comm = model.gauss(0, LAW_POINTS), model.comm
        self.gradient = model.once(Gradient, 0, lambda: Gradient(gauss))
        self.box = model.once(Poisson, 0, lambda: Poisson(gauss.grid))
        self.shape, size = gauss.nodes.shape, gauss.nodes.size
        self.ksp = self.keep(PETSc.KSP().create(self.comm))
        self.ksp.setOptionsPrefix(model.prefix + "split_")
        self.ksp.setOperators(self.keep(shell_mat(self.comm, size, size, self._multiply)))
        set_shell_pc(self.ksp.getPC(), Shell(self._precondition))
        solvers.set_up(self.ksp, NAME, {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_max_it": 5000})

    def solve(self, weights: np.ndarray, force: np.ndarray, tolerance: float) -> np.ndarray:
        """The nodal array of a q that makes Σw|F + ∇q|² least over the Gauss points. It means nothing where w is 0."""
        self._weights, diagonal = weights, self.gradient.diagonal(weights)
        self._scales, potential = 1 / np.where(diagonal > 0, diagonal, np.inf), np.zeros(self.shape)
        self.ksp.setTolerances(rtol=tolerance)
        right = -self.gradient.load(weights * force)
        on_arrays(self.comm, partial(solvers.solve_inner, self.ksp, name=NAME), right.ravel(), potential.reshape(-1))
        return potential

    def _multiply(self, potential: np.ndarray, out: np.ndarray) -> None:
        out[:] = self.gradient.load(self._weights * self.gradient(potential.reshape(self.shape))).ravel()

    def _precondition(self, load: np.ndarray, out: np.ndarray) -> None:
        out[:] = self.box(load.reshape(self.shape)).ravel() + self._scales.ravel() * load


class Poisson:
    """From a nodal array of loads to the q of mean zero whose ∫∇q·∇φ they are. Cosines diagonalise that."""

    def __init__(self, grid: Grid) -> None:
        self.nodes, cosines = grid.layouts[2], [line_modes(line, 2) for line in grid.lines]
        cuts = [even_cuts(math.prod(x.shape), count) for x, count in zip(cosines, grid.ranks.shape, strict=True)]
        self.modes = Layout(grid.ranks, cuts)
        self.analyses = [partial(_analyse, modes, axis) for axis, modes in enumerate(cosines)]
        self.syntheses = [partial(_synthesise, modes, axis) for axis, modes in enumerate(cosines)]
        own = [x.eigenvalue.ravel()[owned] for x, owned in zip(cosines, self.modes.owned, strict=True)]
        eigenvalues = np.asarray(sum(lines.open_grid(own)))
        self.inverses = 1 / np.where(eigenvalues > 0, eigenvalues, np.inf)

    def __call__(self, loads: np.ndarray) -> np.ndarray:
        sums = self.nodes.transform(self.analyses, loads, self.modes)
        return self.modes.transform(self.syntheses, self.inverses * sums, self.nodes)


def _analyse(modes: LineModes, axis: int, array: np.ndarray) -> np.ndarray:
    along = np.moveaxis(array, -1 - axis, 0)
    out = np.empty((math.prod(modes.shape), *along.shape[1:]))
    modes.analyse(along[None, None], out.reshape(*modes.shape, *along.shape[1:]))
    return np.moveaxis(out, 0, -1 - axis)


def _synthesise(modes: LineModes, axis: int, array: np.ndarray) -> np.ndarray:
    along = np.moveaxis(array, -1 - axis, 0)
    out = np.empty((*modes.nodal_shape, *along.shape[1:]))
    modes.synthesise(along.reshape(*modes.shape, *along.shape[1:]), out)
    return np.moveaxis(out[0, 0], 0, -1 - axis)
