"""The Stokes operator with slip on all walls, in mode space: Λ = νA + σM is diagonal, and B joins only modes of equal
wave numbers. So S = BΛ⁻¹Bᵀ is a number for each pressure mode.

The arrays of a component are seen here with five indices: the parities, the last axis's branch, the other branches,
the last axis's j, and the other j. A product of one factor per axis is then an outer factor times an inner one.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pstokes.fem.line_modes import reciprocal
from pstokes.fem.modes import ModalSpace

# Entries of a velocity, up to which B's are stored. Forming them at each use takes longer than using them while the
# rows along x are short, but no memory.
MOST_STORED = 2**20
Piece = tuple[slice, slice, slice, slice, slice]  # of a velocity: some components, and some j of the last axis


class FreeSlip:
    """`shift` is σ. With an imaginary part it makes every field complex, and then `feedback` may add i·feedback·Re p
    to the divergence that is asked for. A uniform flow that meets no σ and no `tether` is left out.
    """

    def __init__(self, space: ModalSpace, viscosity: float, shift: complex, feedback: float = 0) -> None:
        self.space, self.viscosity, self.shift, self.feedback = space, viscosity, shift, feedback
        dim = self.dim = space.grid.dim
        self.dtype = np.result_type(shift, float)
        rows, *others = space.layout.shape
        self.shape = (2**dim, 2, 2 ** (dim - 1), rows, math.prod(others))
        self.pressure_shape = (2**dim, *self.shape[3:])
        self.masses = [space.symbol(axis, modes.coupling()) for axis, modes in enumerate(space.cosines)]
        derivatives = [-space.symbol(axis, modes.coupling()) for axis, modes in enumerate(space.sines)]
        # B's factors, by component and axis.
        self.factors = [[(derivatives if a == c else self.masses)[a] for a in range(dim)] for c in range(dim)]
        self._outer = np.array([self.flat(factors[-1]) for factors in self.factors])
        self._inner = np.array([self.flat(math.prod(factors[:-1]), inner=True) for factors in self.factors])
        self._stored = self._outer * self._inner if dim * math.prod(self.shape) <= MOST_STORED else None

        terms = [viscosity * space.symbol(axis, modes.eigenvalue) for axis, modes in enumerate(space.cosines)]
        stiffness = self.flat(terms[-1] + shift) + self.flat(sum(terms[:-1]), inner=True)
        # The modes with no wave along any axis, by parity. Only a component along a periodic axis has one.
        first = (x[:, :1, :1, :1, :1] for x in (self.flat(terms[-1]), self.flat(sum(terms[:-1]), inner=True)))
        self._uniform = np.nonzero(sum(first) == 0)
        self.tether = 0.0
        if shift == 0:
            stiffness[self._uniform] = np.inf
        self.compliance = np.reciprocal(stiffness, out=stiffness)  # Λ⁻¹
        schur = np.zeros(self.pressure_shape, self.dtype)
        for outer, inner in zip(self._outer**2, self._inner**2, strict=True):
            for last, other in np.ndindex(self.shape[1:3]):
                schur += outer[:, last, 0] * inner[:, 0, other] * self.compliance[:, last, other]
        if feedback:
            real, imaginary = schur.real, schur.imag
            scale = reciprocal(real**2 + imaginary * (imaginary + feedback))
            self.inverses = [(real - 1j * (imaginary + feedback)) * scale, (imaginary + 1j * real) * scale]
        else:
            self.inverses = [reciprocal(schur)]

    def add_tether(self, drag: float) -> None:
        """Give uniform flows this much more drag. They have no divergence, so S stays as it is."""
        self.tether = drag
        self.compliance[self._uniform] = 1 / (self.shift + drag)

    def flat(self, symbol: np.ndarray | complex, inner: bool = False) -> np.ndarray:
        """With five indices, an array that varies only along the last axis, or with `inner` only along the others."""
        dim, (rows, *others) = self.dim, self.space.layout.shape
        branches, js = ((1,) + (2,) * (dim - 1), (1, *others)) if inner else ((2,), (rows,))
        pad = () if inner else (1,) * (dim - 1)
        whole = np.broadcast_to(symbol, (2,) * dim + branches + pad + js + pad).astype(self.dtype, order="C")
        return whole.reshape(2**dim, branches[0], math.prod(branches[1:]), js[0], math.prod(js[1:]))

    def derivative(self, piece: Piece) -> np.ndarray:
        """B's entries, one for each of a piece of a velocity. They must not be changed."""
        if self._stored is not None:
            return self._stored[piece]
        return self._outer[piece] * self._inner[piece[:2]]

    def pressure(self, divergence: np.ndarray) -> np.ndarray:
        """S⁻¹y, as a new array: the pressure whose flow takes a divergence away."""
        if self.feedback:
            return self.inverses[0] * divergence.real + self.inverses[1] * divergence.imag
        return self.inverses[0] * divergence

    def wall_functions(self) -> Sequence[tuple[int | slice, ...]]:
        """For each component, the index of the slots of k = 0 along its own axis. Their functions do not move."""
        indices = []
        for c, owned in enumerate(self.space.layout.owned):
            parity, _, j = self.space.indices(c)
            index: list[int | slice] = [c] + [slice(None)] * 3 * self.dim
            index[parity], index[j] = 0, slice(int(owned.start == 0))
            indices.append(tuple(index))
        return indices
