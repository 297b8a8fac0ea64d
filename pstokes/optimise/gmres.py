"""GMRES for Newton's steps with convection."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from pstokes.fem.shell import shell_mat, wrap
from pstokes.multilevel.configuration import Configuration
from pstokes.optimise.formulation import Stop
from pstokes.optimise.loop import Ladder
from pstokes.runtime import petsc_options, solvers
from pstokes.runtime.parallel import Owner
from pstokes.runtime.timing import phase

Map = Callable[[np.ndarray], np.ndarray]
Weights = Callable[[np.ndarray], np.ndarray | float]  # for the unknowns, given a first estimate of the solution
MOST_INNER, RESTART = 150, 75
# Iterations for each digit, measured on PIV frames of 32² and 64² cells: above which a finer coarse grid pays in the
# plane, and by which old factors may be worse than when they were new.
SLOW, STALE = 18, 2
NAME = "the Newton step's GMRES"


def gmres(
    comm: MPI.Comm,
    prefix: str,
    multiply: Map,
    right: np.ndarray,
    goal: float,
    stop: Stop,
    relax: Callable[[float], None] | None = None,
) -> tuple[np.ndarray, int, bool]:
    """The solution, its iterations, and whether its residual's norm fell to `goal` before `stop` held. Collective.

    Products may grow less exact as the residual falls, as Simoncini and Szyld show. `relax` is told by what factor.
    """
    reason, solution = PETSc.KSP.ConvergedReason, np.zeros_like(right)

    first, usual = 0.0, not petsc_options.under(prefix + "newton_ksp_")

    def test(_: PETSc.KSP, iteration: int, residual: float) -> int:
        nonlocal first
        if relax and usual and residual > 0:
            first = first if iteration % RESTART else residual  # a restart needs an exact product
            relax(first / residual)
        if residual <= goal:
            return reason.CONVERGED_RTOL
        return reason.DIVERGED_MAX_IT if not math.isfinite(residual) or stop(iteration) else reason.ITERATING

    with Owner() as owner:
        ksp = owner.keep(PETSc.KSP().create(comm))
        ksp.setOperators(owner.keep(shell_mat(comm, len(right), len(right), lambda x, y: np.copyto(y, multiply(x)))))
        ksp.setType(PETSc.KSP.Type.GMRES)
        ksp.setGMRESRestart(RESTART)
        owner.keep(ksp.getPC()).setType(PETSc.PC.Type.NONE)
        ksp.setConvergenceTest(test)
        ksp.setOptionsPrefix(prefix + "newton_")
        solvers.set_up(ksp, NAME, solvers.REORTHOGONALISE)
        solvers.solve(ksp, owner.keep(wrap(comm, right)), owner.keep(wrap(comm, solution)), NAME)
        return solution, ksp.getIterationNumber(), ksp.getConvergedReason() > 0


class Inverse(Protocol):
    def apply(self, vector: np.ndarray) -> np.ndarray: ...

    def view(self, viewer: PETSc.Viewer) -> None: ...

    def destroy(self) -> None: ...


class StepSolver(Owner):
    """GMRES for Newton's steps, which keeps a preconditioner while it serves, and turns to the next if it is slow.

    Residuals are preconditioned, so that they measure errors. `iterations` counts all. Every method is collective.
    """

    def __init__(self, method: Ladder) -> None:
        self.method, self.model, self.iterations = method, method.model, 0
        self.inverse: Inverse | None = None
        self.rates: list[float] = []  # iterations for each digit, in the solves since the inverse was made
        self._create: Callable[[Configuration], Inverse]
        self._held = self.keep(Owner())

    def prepare(self, create: Callable[[Configuration], Inverse], reuse: bool = False) -> None:
        """For the Jacobian whose inverse `create` gives. With `reuse` an earlier one stays, unless it has slowed."""
        self._create, configuration = create, self.method.configuration
        if not (reuse and self.inverse and self.rates and self.rates[-1] <= self.rates[0] + STALE):
            self._held.destroy()
            with phase("set-up"):
                self.inverse, self.rates = (
                    None if configuration.coarse == "cg" else self._held.keep(create(configuration)),
                    [],
                )

    def solve(
        self, multiply: Map, right: np.ndarray, weights: Weights, share: Callable[[float], float], stop: Stop
    ) -> np.ndarray:
        """To a `share` of the first residual, which that function is told."""
        while True:
            stale, finer = bool(self.inverse and self.rates), len(self.method.configurations) > 1
            rate = self.rates[0] + 3 * STALE if stale else SLOW if finer and self.model.box.dim == 2 else math.inf
            solution, converged = self.attempt(multiply, right, weights, share, stop, rate)
            if converged or stop(0) or not (stale or self.method.give_way("a Newton step's GMRES was slow")):
                return solution
            self.prepare(self._create)

    def attempt(
        self,
        multiply: Map,
        right: np.ndarray,
        weights: Weights,
        share: Callable[[float], float],
        stop: Stop,
        rate: float = math.inf,
    ) -> tuple[np.ndarray, bool]:
        """The solution, and whether it converged within so many iterations for each digit."""
        precondition: Map = self.inverse.apply if self.inverse else np.asarray
        scales = weights(right := precondition(right))
        right = scales * right
        size = math.sqrt(self.model.grids[0].ranks.dot(right, right))
        goal = max(share(size), 1e-10)
        digits = max(-math.log10(goal), 1)
        solution, iterations, converged = gmres(
            self.model.comm,
            self.model.prefix,
            lambda x: scales * precondition(multiply(x / scales)),
            right,
            goal * size,
            lambda iteration: iteration >= min(rate * digits, MOST_INNER) or stop(iteration),
        )
        self.iterations += iterations
        self.rates.append(iterations / digits)
        return solution / scales, converged
