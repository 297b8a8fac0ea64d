"""Solvers of [νA + σM, Bᵀ; B, 0](u, p) = (load, source) with u = 0 where walls hold it: one module per method."""

from __future__ import annotations

from typing import Protocol

import numpy as np
from petsc4py import PETSc

from pstokes.fem.spaces import Space


class Stokes(Protocol):
    """What the control problem needs of a Stokes solver."""

    @property
    def velocity(self) -> Space: ...

    @property
    def pressure(self) -> Space: ...

    def solve(
        self, load: np.ndarray, source: np.ndarray | None = None, tolerance: float | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """From dual vectors to new arrays of the functions u and p. Collective.

        Loads on held nodes do nothing. Where no outflow fixes the pressure's level, p has mean zero and the source
        loses its mean. So does the load of a component that nothing holds, whose mean is then zero.
        `tolerance` is the relative error that will do, if that is more than the solver's own.
        """

    def view(self, viewer: PETSc.Viewer) -> None:
        """Describe the solver and its KSP. Collective."""

    def destroy(self) -> None:
        """Collective."""
