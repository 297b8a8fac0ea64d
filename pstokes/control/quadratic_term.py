"""An `-objective` that is a convex quadratic of the flow, as one more term of J."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from pstokes.control.equations import Flow
from pstokes.control.given import Given
from pstokes.control.sites import VALUE, Lattice
from pstokes.control.terms import Derivative, Term
from pstokes.fem import lines
from pstokes.fem.gauss import EXACT_POINTS, Gauss
from pstokes.fem.kronecker import kronecker
from pstokes.fem.spaces import Space

# A variable of the flow: a velocity's component, or the dimension for the pressure; and the axis of its derivative.
Variable = tuple[int, int]


def flow_variables(dim: int) -> dict[str, Variable]:
    """By their names in expressions."""
    names = [*"uvw"[:dim], "p"]
    suffixes = {VALUE: "", **{axis: f"_{'xyz'[axis]}" for axis in range(dim)}}
    return {name + suffix: (c, axis) for c, name in enumerate(names) for axis, suffix in suffixes.items()}


class QuadraticTerm(Term):
    """constant + Σ (gₐzₐ + ½ zₐHₐᵦzᵦ) over a rule's points, for the flow's variables z. g and H hold the weights.

    `second` has the entries of H for a ≤ b. Arrays have a first index of stages, which has one entry if all are alike.
    """

    def __init__(
        self,
        spaces: Sequence[Space],
        gauss: Gauss,
        second: Mapping[tuple[Variable, Variable], np.ndarray],
        first: Mapping[Variable, np.ndarray],
        constant: float = 0.0,
    ) -> None:
        self.spaces, self.gauss, self.site, self.dim = spaces, gauss, Lattice.of_rule(gauss), gauss.grid.dim
        self.second, self.constant = second, constant
        self.variables = sorted({variable for pair in second for variable in pair})
        self.linear, self._others = self._spread(first), dict[Space, Term]()

    def convex(self) -> bool:
        """Whether H is positive semidefinite at every point."""
        count, shape = len(self.variables), np.broadcast_shapes(*(x.shape for x in self.second.values()))
        matrix = np.zeros((*shape, count, count))
        for i, j in combinations_with_replacement(range(count), 2):
            matrix[..., j, i] = self.second.get((self.variables[i], self.variables[j]), 0)
        distinct = (
            np.unique(
                (matrix / (abs(matrix).max(axis=(-1, -2), keepdims=True) + 1e-300)).reshape(-1, count**2).round(12),
                axis=0,
            )
            if count
            else matrix
        )
        least = np.linalg.eigvalsh(distinct.reshape(-1, count, count)).min(initial=0) if count else 0
        return bool(self.gauss.grid.comm.allreduce(least, min) > -1e-10)

    def value(self, given: Given, flow: Flow | None) -> tuple[float, dict[str, float]]:
        value = self.constant
        for parts, share in ((self.linear, 1), (self.hessian(flow), 0.5)) if flow else ():
            pairs = zip(flow or (), parts, strict=True)
            value += share * sum(self.spaces[0].dot(field, dual) for field, dual in pairs if dual is not None)
        return value, {"objective_value": value}

    def gradient(self, given: Given, flow: Flow | None) -> Derivative:
        parts = zip(self.linear, self.hessian(flow) if flow else (None, None), strict=True)
        load, source = (y if x is None else x if y is None else x + y for x, y in parts)
        return load, source

    def hessian(self, change: Flow) -> Derivative:
        used = {c == self.dim for c, _ in self.variables}
        nodal = {i: self.spaces[i].synthesise(change[i]).reshape(self._shape(i)) for i in used}
        values = {
            (c, a): self.site.sample(nodal[c == self.dim][c % self.dim], self._degree(c), a) for c, a in self.variables
        }
        products: dict[Variable, np.ndarray] = {}
        for (a, b), entry in self.second.items():
            for row, column in {(a, b), (b, a)}:
                products[row] = products.get(row, 0) + entry * values[column]
        return self._spread(dict(sorted(products.items())))

    def on(self, spaces: Sequence[Space], rank_one: bool = True) -> Term:
        """It is made once, and has the Hessian alone."""
        if spaces[0] is self.spaces[0]:
            return self
        if spaces[0] not in self._others:
            gauss, steady = Gauss(spaces[0].grid, EXACT_POINTS), spaces[0].steady is spaces[0]
            restrict = self.gauss.restriction(gauss)
            second = {pair: restrict(x.mean(axis=0, keepdims=True) if steady else x) for pair, x in self.second.items()}
            self._others[spaces[0]] = coarse = QuadraticTerm(spaces, gauss, second, {})
            coarse.linear = self._restricted(spaces)
        return self._others[spaces[0]]

    def matrices(self) -> Derivative:
        """Without the products of the velocity and the pressure."""
        layout, steps, site = self.gauss.layout, self.spaces[0].steps, self.site
        whole = {pair: layout.move(np.ascontiguousarray(x), layout.gathered()) for pair, x in self.second.items()}
        if self.gauss.grid.comm.rank > 0:
            return None, None
        rows = {(c, a): self._rows(c, lines.product(site.factors(self._degree(c), a))) for c, a in self.variables}
        found: list = [None, None]
        for (a, b), entries in whole.items():
            if (field := a[0] == self.dim) == (b[0] == self.dim):
                stages = [rows[a].T @ sparse.diags(stage.ravel()) @ rows[b] for stage in entries]
                part = sparse.block_diag(stages * (steps // len(stages)), "csr")
                found[field] = (part if a == b else part + part.T) + (0 if found[field] is None else found[field])
        return found[0], found[1]

    def _restricted(self, spaces: Sequence[Space]) -> Derivative:
        """The linear part, for a start on a coarser grid."""
        if spaces[0].steps != self.spaces[0].steps or spaces[0].grid.box != self.gauss.grid.box.coarsened(1):
            return None, None

        def restricted(fine: Space, coarse: Space, dual: np.ndarray) -> np.ndarray:
            factors = [line.interpolation(fine.degree).T for line in coarse.grid.lines]
            return coarse.analyse(kronecker(factors, fine.nodal_load(dual), fine.nodes, coarse.nodes))

        load, source = (
            None if x is None else restricted(fine, coarse, x)
            for fine, coarse, x in zip(self.spaces, spaces, self.linear, strict=True)
        )
        return load, source

    def _spread(self, products: Mapping[Variable, np.ndarray]) -> Derivative:
        loads: dict[int, np.ndarray] = {}
        for (c, axis), values in products.items():
            field = int(c == self.dim)
            loads.setdefault(field, np.zeros(self._shape(field)))[c % self.dim] += self.site.spread(
                values, self._degree(c), axis
            )
        load, source = (
            space.analyse(loads[i] if space.steady is not space else loads[i][:, 0]) if i in loads else None
            for i, space in enumerate(self.spaces)
        )
        return load, source

    def _rows(self, c: int, sampling: sparse.spmatrix) -> sparse.csr_matrix:
        """From all components' nodal values."""
        return sparse.csr_matrix(sampling if c == self.dim else sparse.kron(np.eye(self.dim)[c], sampling))

    def _degree(self, c: int) -> int:
        return 1 if c == self.dim else 2

    def _shape(self, field: int) -> tuple[int, ...]:
        space = self.spaces[field]
        return space.components, space.steps, *space.nodes.shape
