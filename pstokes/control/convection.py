"""c(a, v), the load of (a·∇)v on all nodes, and its derivatives. N(u)a is c(u, a) + c(a, u).

Fields come as nodal arrays of values, and loads go as dual vectors. Every method is collective.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from pstokes.fem.assembly import NOT_ZERO
from pstokes.fem.cells import AtPoints, Cells, Integrand
from pstokes.fem.shell import event
from pstokes.fem.spaces import Space


class Convection:
    def __init__(self, space: Space) -> None:
        self.space, self.cells = space, Cells(space.grid)

    def along(self, a: np.ndarray, u: np.ndarray) -> list[np.ndarray]:
        """N(u)a and c(a, a): what c(u + ta, u + ta) gains, by powers of t."""
        return self.loads(lambda a, u: [_derivative(u, a), (_convective(a, a), None)], 2, a, u)

    def load(self, u: np.ndarray) -> np.ndarray:
        """c(u, u)."""
        return self.loads(lambda u: [(_convective(u, u), None)], 1, u)[0]

    def derivative(self, u: np.ndarray, a: np.ndarray) -> np.ndarray:
        """N(u)a."""
        return self.loads(lambda u, a: [_derivative(u, a)], 1, u, a)[0]

    def transposed(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        """N(u)ᵀv."""
        return self.loads(lambda u, v: [_transposed(u, v)], 1, u, v)[0]

    def both(self, u: np.ndarray, v: np.ndarray) -> list[np.ndarray]:
        """c(u, u) and N(u)ᵀv."""
        return self.loads(lambda u, v: [(_convective(u, u), None), _transposed(u, v)], 2, u, v)

    def both_changes(self, u: np.ndarray, v: np.ndarray, du: np.ndarray, dv: np.ndarray) -> list[np.ndarray]:
        """The derivatives of `both`."""

        def integrands(u: AtPoints, v: AtPoints, du: AtPoints, dv: AtPoints) -> list[Integrand]:
            first, second = _transposed(du, v), _transposed(u, dv)
            return [_derivative(u, du), (first[0] + second[0], first[1] + second[1])]

        return self.loads(integrands, 2, u, v, du, dv)

    def matrix(self, u: np.ndarray) -> sparse.csr_matrix | None:
        """N(u), whole on rank 0: by stage, by component, and then with x fastest."""
        return self._assembled(self._derivative_matrix, u)

    def curvature(self, v: np.ndarray) -> sparse.csr_matrix | None:
        """The symmetric matrix that takes a to N(a)ᵀv, likewise."""
        half = self._assembled(lambda v: _by_cell(self.cells, v.values)[None] @ self._products[1][:, None], v)
        return None if half is None else half + half.T

    @cached_property
    def _products(self) -> tuple[np.ndarray, np.ndarray]:
        """At each point, the weighted products of a test function with the shape functions and with their gradients."""
        cells, points = self.cells, len(self.cells.weights)
        tested = (cells.weights[:, None] * cells.shapes)[:, :, None]
        gradients = (tested * cells.slopes[:, :, None]).reshape(cells.dim, points, -1)
        return (tested * cells.shapes[:, None]).reshape(points, -1), gradients

    def _derivative_matrix(self, u: AtPoints) -> np.ndarray:
        local, axes = _by_cell(self.cells, u.slopes) @ self._products[0], range(self.cells.dim)
        local[axes, axes] += (_by_cell(self.cells, u.values) @ self._products[1]).sum(axis=0)
        return local

    def _assembled(self, local: Callable[[AtPoints], np.ndarray], field: np.ndarray) -> sparse.csr_matrix | None:
        nodes = self.space.nodes
        whole = nodes.move(field, nodes.gathered())
        if self.space.grid.comm.rank > 0:
            return None
        stages = whole.reshape(len(whole), self.space.steps, *nodes.counts[::-1]).swapaxes(0, 1)
        parts = [self.cells.assemble(local(self.cells.at_points(stage)) + NOT_ZERO) for stage in stages]
        return parts[0] if len(parts) == 1 else sparse.block_diag(parts, "csr")

    def loads(self, integrands: Callable[..., list], count: int, *fields: np.ndarray) -> list[np.ndarray]:
        """The dual vectors of `count` integrands of these fields."""
        with event("Convection"):
            loads = self.cells.integrate(integrands, count, *fields)
        return [self.space.analyse(load) for load in loads]


def _by_cell(cells: Cells, values: np.ndarray) -> np.ndarray:
    """From (…, point and cell) to (…, cell, point)."""
    return values.reshape(*values.shape[:-1], len(cells.weights), -1).swapaxes(-1, -2)


def _convective(a: AtPoints, v: AtPoints) -> np.ndarray:
    """(a·∇)v."""
    return np.einsum("jp,ijp->ip", a.values, v.slopes)


def _derivative(u: AtPoints, a: AtPoints) -> Integrand:
    values = _convective(u, a)
    values += _convective(a, u)
    return values, None


def _transposed(u: AtPoints, v: AtPoints) -> tuple[np.ndarray, np.ndarray]:
    return np.einsum("ip,ijp->jp", v.values, u.slopes), v.values[:, None] * u.values
