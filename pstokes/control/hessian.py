"""The reduced Hessian, Ĥ = N(β + TN), from controls to dual vectors. It knows nothing of the targets."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc

from pstokes.control.controls import Controls
from pstokes.control.equations import Adjoint, Flow
from pstokes.control.model import Model
from pstokes.control.terms import Derivative, Term, total
from pstokes.fem.gauss import EXACT_POINTS
from pstokes.fem.shell import event, shell_mat
from pstokes.runtime.viewing import indented


@dataclass
class Hessian:
    """On a model's finest grid. `tolerance` is that of its Stokes solves. Every method is collective."""

    model: Model
    controls: Controls
    terms: Sequence[Term]
    tolerance: float | None = None

    def on(self, model: Model, rank_one: bool = True) -> Hessian:
        """The same for a coarser or a steady model, with Galerkin's weights."""
        controls, mass = model.controls(self.controls.beta), self.controls.force_mass
        if mass and model.box != self.model.box:
            mass = mass.coarsened(model.gauss(0, EXACT_POINTS))
        terms = [term.on(model.spaces(), rank_one) for term in self.terms]
        return replace(self, model=model, controls=controls.with_force_mass(mass), terms=terms)

    def of_terms(self, change: Flow) -> Derivative:
        """The terms' Hessian action on a change of the flow."""
        return total((term.hessian(change) for term in self.terms), self.controls.space)

    def flow(self, dual: np.ndarray) -> Flow:
        """That of the control whose product with N is `dual`."""
        load, others = self.controls.split(dual)
        return self.model.equations().state(load, self.controls.inverse_other_mass(others), self.tolerance)

    def as_control(self, adjoint: Adjoint) -> np.ndarray:
        """The gradient that an adjoint stands for, as a function. It may be the adjoint's own array."""
        return self.controls.join(adjoint.velocity, self.controls.inverse_other_mass(adjoint.reaction))

    def adjoint(self, load: np.ndarray, source: np.ndarray | None = None) -> np.ndarray:
        """The transpose of `flow`."""
        return self.as_control(self.model.equations().adjoint(load, source, self.tolerance))

    def misfit(self, dual: np.ndarray) -> np.ndarray:
        """T, the misfit's Hessian action on a load: a new function. It takes two Stokes solves."""
        with event(f"Hessian {self.model.box}".replace(" x ", "x")):
            return self.adjoint(*self.of_terms(self.flow(dual)))

    def multiply(self, control: np.ndarray, out: np.ndarray) -> None:
        adjoint = self.misfit(self.controls.mass(control))
        np.multiply(self.controls.beta, control, out=out)
        out += adjoint
        out[:] = self.controls.mass(out)

    def matrix(self) -> PETSc.Mat:
        """As a shell Mat, whose view shows the Stokes solver."""
        matrix = shell_mat(self.model.comm, self.controls.size, self.controls.size, self.multiply)
        matrix.getPythonContext().view = self._view
        return matrix

    def _view(self, _: PETSc.Mat, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            viewer.printfASCII("  reduced Hessian: each product takes two solves with this Stokes solver\n")
            with indented(viewer, 2):
                self.model.stokes().view(viewer)
