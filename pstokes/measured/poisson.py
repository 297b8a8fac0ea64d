"""A scalar of degree 2 on the whole box: its gradient, and its Laplacian's inverse. Every method is collective.

A nodal array here has no index for a component.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from scipy import sparse

from pstokes.fem import lines
from pstokes.fem.gauss import Gauss
from pstokes.fem.grid import Grid
from pstokes.fem.kronecker import Kronecker
from pstokes.fem.layout import Layout, even_cuts
from pstokes.fem.line_modes import LineModes, line_modes


class Gradient:
    """From a nodal array to its slopes at the Gauss points, as (axis, point)."""

    def __init__(self, gauss: Gauss) -> None:
        values, slopes = [], []
        for line, positions in zip(gauss.grid.lines, gauss.positions, strict=True):
            unit = line.in_cells()
            values.append(unit.sampling(2, positions))
            nodes, t = unit.locate(2, positions)[0], positions % 1
            entries = np.column_stack([4 * t - 3, 4 - 8 * t, 4 * t - 1]) / line.spacing
            slopes.append(sparse.csr_matrix((entries.ravel(), nodes.ravel(), 3 * np.arange(len(t) + 1))))
        terms = [[*values[:axis], slope, *values[axis + 1 :]] for axis, slope in enumerate(slopes)]
        self.forward = [Kronecker(term, gauss.nodes, gauss.layout) for term in terms]
        self.backward = [Kronecker([factor.T for factor in term], gauss.layout, gauss.nodes) for term in terms]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return np.array([along(values) for along in self.forward])

    def load(self, fluxes: np.ndarray) -> np.ndarray:
        """The transpose."""
        return np.sum([along(flux) for along, flux in zip(self.backward, fluxes, strict=True)], axis=0)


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
