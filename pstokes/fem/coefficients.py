"""The momentum operator for coefficients that are arrays at the Gauss points, and its product on nodal arrays."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product

import numpy as np

from pstokes.fem.cells import AtPoints, Cells, Integrand
from pstokes.fem.gauss import EXACT_POINTS, Gauss
from pstokes.fem.shell import event

POINTS = 3  # per cell and axis. They are exact for a viscosity and a drag that are linear along each axis.
VALUE = -1  # in place of an axis: the function itself, and no derivative
Index = tuple[int, int, int, int]  # the test function's component and axis, and then the velocity's


@dataclass(frozen=True, eq=False)
class Coefficients:
    """A, of the form ∫ 2νε(u):ε(v) + σu·v + Σ tangent[c, a, d, b] ∂ₐv_c ∂_b u_d. Every method is collective.

    A `viscosity` that is a number stands for ν∇u:∇v instead. Arrays broadcast to this rank's block of `gauss`, whose
    weights must cover the whole box. They do not include those weights, and entries of `tangent` may share one.
    """

    gauss: Gauss
    viscosity: float | np.ndarray
    drag: float | np.ndarray = 0.0
    tangent: Mapping[Index, np.ndarray] = field(default_factory=dict)
    symmetric: bool = True

    @property
    def stress_form(self) -> bool:
        return isinstance(self.viscosity, np.ndarray)

    def with_drag(self, more: float) -> Coefficients:
        return replace(self, drag=self.drag + more) if more else self

    @cached_property
    def transposed(self) -> Coefficients:
        if self.symmetric:
            return self
        return replace(self, tangent={(d, b, c, a): x for (c, a, d, b), x in self.tangent.items()})

    def coarsened(self, gauss: Gauss) -> Coefficients:
        """Galerkin's PᵀAP on a nested grid, exactly. Beside a jump, some of the new coefficients are negative."""
        assert gauss.count == EXACT_POINTS
        restrict = self.gauss.restriction(gauss)
        return replace(self._mapped(lambda x: restrict(x * self.gauss.weights) / gauss.weights), gauss=gauss)

    def positive(self) -> tuple[np.ndarray, np.ndarray]:
        """ν and σ at all points, for scales. Galerkin's values are raised to a tenth of their cell's mean."""
        gauss, found = self.gauss, []
        shape = [size for n in gauss.layout.shape for size in (n // gauss.count, gauss.count)]
        weights, within = gauss.weights.reshape(shape), tuple(range(1, len(shape), 2))
        for values in (self.viscosity, self.drag):
            values = np.broadcast_to(values, gauss.layout.shape)
            if gauss.count == EXACT_POINTS:
                means = np.sum(weights * values.reshape(shape), within, keepdims=True) / math.prod(
                    gauss.grid.box.spacing
                )
                values = np.maximum(values.reshape(shape), abs(means) / 10).reshape(values.shape)
            found.append(values)
        return found[0], found[1]

    def entries(self) -> dict[Index, list[np.ndarray]]:
        """The whole form as `tangent` has its part, in terms that include the weights and are to be added."""
        weights, axes = self.gauss.weights, range(self.gauss.grid.dim)
        viscosity, drag = self.viscosity * weights, self.drag * weights
        found = {index: [x] for index, x in self._mapped(lambda x: x * weights).tangent.items()}
        for c, a in product(axes, axes):
            for index in [(c, a, c, a)] + [(c, a, a, c)] * self.stress_form:
                found.setdefault(index, []).append(viscosity)
        for c in axes if np.ndim(self.drag) or self.drag else ():
            found.setdefault((c, VALUE, c, VALUE), []).append(drag)
        return found

    def __call__(self, nodal: np.ndarray) -> np.ndarray:
        """Au on all nodes, from a nodal array of values to one of loads. No matrix is stored."""
        cells, blocks = self._by_block
        pending = iter(blocks)
        with event("StokesProduct"):
            return cells.integrate(lambda u: [_integrand(next(pending), u)], 1, nodal)[0]

    @cached_property
    def _by_block(self) -> tuple[Cells, list[Coefficients]]:
        """The same at the points of each of the blocks in which `Cells` works."""
        cells, parts = Cells(self.gauss.grid, self.gauss.count), dict[int, list]()
        self._mapped(lambda x: parts.setdefault(id(x), cells.by_block(self.gauss, x)))
        return cells, [self._mapped(lambda x, n=n: parts[id(x)][n]) for n in range(cells.block_count)]

    def _mapped(self, function: Callable) -> Coefficients:
        """With a function of each distinct array in its place."""
        arrays = {id(x): x for x in (self.viscosity, self.drag, *self.tangent.values()) if isinstance(x, np.ndarray)}
        new = {key: function(x) for key, x in arrays.items()}
        viscosity, drag = (new.get(id(x), x) for x in (self.viscosity, self.drag))
        return replace(self, viscosity=viscosity, drag=drag, tangent={i: new[id(x)] for i, x in self.tangent.items()})


def _integrand(at: Coefficients, u: AtPoints) -> Integrand:
    slopes = u.slopes
    stress = slopes + slopes.swapaxes(0, 1) if at.stress_form else slopes.copy()
    stress *= at.viscosity
    plain = np.ndim(at.drag) or at.drag or any(a == VALUE for _, a, _, _ in at.tangent)
    force = at.drag * u.values if plain else None
    for (c, a, d, b), entry in at.tangent.items():
        place = force[c] if a == VALUE and force is not None else stress[c, a]
        place += entry * (u.values[d] if b == VALUE else slopes[d, b])
    return force, stress
