"""The periodic scheme for coefficients that change in time, which couple its waves.

With K each stage's difference from their mean, the flow is that of the mean coefficients under the further load −Ku.
GMRES finds it as the fixed point of the waves' own iteration.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from pstokes.control.equations import Adjoint, Equations, Flow
from pstokes.control.model import Model
from pstokes.fem.shell import shell_mat, wrap
from pstokes.runtime import solvers
from pstokes.runtime.parallel import Owner
from pstokes.stokes import Stokes
from pstokes.unsteady.periodic import PeriodicEquations

TOLERANCE, MOST_STEPS = 1e-12, 1000
NAME = "the periodic scheme's solver for coefficients that change in time"


class PerturbedEquations(Equations):
    """`mean` passes to this object. It is the equations of the `steady` model, and `stages` are that model's views."""

    def __init__(self, mean: PeriodicEquations, steady: Model, stages: Sequence[Model]) -> None:
        super().__init__(mean.velocity, mean.pressure)
        self.mean, self.comm = self.keep(mean), steady.comm
        self.usual, self.stages = steady.coefficients(), [stage.coefficients() for stage in stages]

    @property
    def stokes(self) -> Stokes:
        return self.mean.stokes

    def state(self, load: np.ndarray, wall: np.ndarray, tolerance: float | None = None) -> Flow:
        u = self._solve(self.mean.state(load, wall, tolerance).velocity, tolerance, False)
        return self.mean.state(load - self._excess(u), wall, tolerance)

    def adjoint(self, load: np.ndarray, source: np.ndarray | None, tolerance: float | None = None) -> Adjoint:
        w = self._solve(self.mean.adjoint(load, source, tolerance).velocity, tolerance, True)
        return self.mean.adjoint(load - self._excess(w, True), source, tolerance)

    def _excess(self, velocity: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Ku or Kᵀu, as a dual vector."""
        usual, *stages = (x.transposed if transposed else x for x in (self.usual, *self.stages))
        nodal = self.velocity.synthesise(velocity).swapaxes(0, 1)
        return self.velocity.analyse(np.stack([own(u) - usual(u) for own, u in zip(stages, nodal, strict=True)], 1))

    def _solve(self, first: np.ndarray, tolerance: float | None, backwards: bool) -> np.ndarray:
        """The velocity, from that of the mean coefficients."""

        def multiply(x: np.ndarray, out: np.ndarray) -> None:
            np.subtract(x, self.mean.relax(-self._excess(x, backwards), x, backwards), out=out)

        right = self.mean.relax(-self._excess(first, backwards), 0 * first, backwards)
        size, solution = self.velocity.norm(right) or 1, np.zeros_like(right)
        with Owner() as owner:
            ksp = owner.keep(PETSc.KSP().create(self.comm))
            matrix = shell_mat(self.comm, len(right), len(right), multiply)
            ksp.setOperators(owner.keep(matrix))
            ksp.setType(PETSc.KSP.Type.GMRES)
            ksp.setGMRESRestart(60)
            ksp.setTolerances(rtol=max(tolerance or 0, TOLERANCE), max_it=MOST_STEPS)
            owner.keep(ksp.getPC()).setType(PETSc.PC.Type.NONE)
            ksp.setOptionsPrefix("pstokes_periodic_")
            solvers.set_up(ksp, NAME, solvers.REORTHOGONALISE)
            given, found = (owner.keep(wrap(self.comm, x)) for x in (right / size, solution))
            solvers.solve_inner(ksp, given, found, NAME)
        return first + size * solution
