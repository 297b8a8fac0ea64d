"""GMRES on the plain product. It is preconditioned from the left, so that its residual measures the error."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from pstokes.fem.coefficients import Coefficients
from pstokes.fem.shell import Shell, wrap
from pstokes.problem.physics import Physics
from pstokes.runtime import solvers
from pstokes.runtime.parallel import Owner
from pstokes.stokes.varying.workspace import Workspace
from pstokes.stokes.view import show

TOLERANCE = 1e-12
Pair = tuple[np.ndarray, np.ndarray]  # nodal arrays of a velocity and a pressure, or of their loads


class Preconditioner(Protocol):
    """`friction` is about the viscosity at each vertex, and `steps` the most that GMRES may take with it."""

    title: str
    steps: int
    friction: np.ndarray

    def __call__(self, load: np.ndarray, source: np.ndarray, tolerance: float, transposed: bool) -> Pair: ...

    def view(self, viewer: PETSc.Viewer) -> None: ...

    def destroy(self) -> None: ...


class Iterated(Owner):
    """`inverse` passes to this object. Every method is collective."""

    def __init__(
        self, workspace: Workspace, physics: Physics, coefficients: Coefficients, prefix: str, inverse: Preconditioner
    ) -> None:
        self.workspace, self.physics, self.coefficients = workspace, physics, coefficients
        self.inverse, grid, size = self.keep(inverse), workspace.grid, workspace.velocity.size + workspace.pressure.size
        self.name = f"the {inverse.title} Stokes solver (-stokes_*) on {grid.box} cells"
        wave = min(grid.box.sides) / 7  # the length over which the largest vortex changes
        self.weights = wave / (inverse.friction + physics.drag * wave**2)  # which give a pressure a velocity's size
        self.shell = Shell(np.copyto)
        matrix = self.keep(PETSc.Mat().createPython(((size, None), (size, None)), self.shell, comm=grid.comm))
        matrix.setUp()
        self.ksp = ksp = self.keep(PETSc.KSP().create(grid.comm))
        ksp.setOptionsPrefix(prefix)
        ksp.setOperators(matrix)
        ksp.setType(PETSc.KSP.Type.GMRES)
        ksp.setGMRESRestart(min(inverse.steps, 100))
        ksp.setTolerances(rtol=TOLERANCE, max_it=inverse.steps)
        self.keep(ksp.getPC()).setType(PETSc.PC.Type.NONE)
        solvers.set_up(ksp, self.name, solvers.REORTHOGONALISE)
        self.tolerance, self.solves, self.steps = ksp.getTolerances()[0], 0, 0

    def solve(
        self, load: np.ndarray, source: np.ndarray, tolerance: float | None = None, transposed: bool = False
    ) -> Pair:
        """On nodal arrays. Raises `NotConverged`."""
        workspace, comm, tolerance = self.workspace, self.workspace.grid.comm, max(tolerance or 0, self.tolerance)
        product: Callable = self.coefficients.transposed if transposed else self.coefficients

        def split(x: np.ndarray) -> Pair:
            return x[: load.size].reshape(load.shape), x[load.size :].reshape(source.shape) / self.weights

        def precondition(load: np.ndarray, source: np.ndarray, out: np.ndarray) -> None:
            u, p = self.inverse(load * workspace.free, source, tolerance, transposed)
            workspace.centre(self.physics, u, p)
            np.concatenate([u.ravel(), (p * self.weights).ravel()], out=out)

        def multiply(x: np.ndarray, out: np.ndarray) -> None:
            u, p = split(x)
            precondition(product(u) + workspace.gradient(p), workspace.divergence(u), out)

        right, solution = np.empty(load.size + source.size), np.zeros(load.size + source.size)
        precondition(load, source, right)
        size = comm.allreduce(abs(right).max(initial=0), max) or 1  # GMRES has absolute thresholds
        self.ksp.setTolerances(rtol=tolerance)
        self.shell.product = multiply
        try:
            with Owner() as owner:
                given, found = (owner.keep(wrap(comm, x)) for x in (right / size, solution))
                solvers.solve_inner(self.ksp, given, found, self.name)
        finally:
            self.shell.product = np.copyto
        self.solves, self.steps = self.solves + 1, self.steps + self.ksp.getIterationNumber()
        return split(size * solution)

    def view(self, viewer: PETSc.Viewer) -> None:
        show(viewer, f"{self.name}: {self.steps} steps in {self.solves} solves", self.ksp)
        self.inverse.view(viewer)
