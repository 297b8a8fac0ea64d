"""The reduced Hessian, Ĥf = M(βf + w), from controls to dual vectors."""

from __future__ import annotations

from functools import partial

import numpy as np
from petsc4py import PETSc

from pstokes.control.misfit import Misfit
from pstokes.fem.shell import event, shell_mat
from pstokes.stokes import Stokes


def reduced_hessian(stokes: Stokes, misfit: Misfit, beta: float) -> PETSc.Mat:
    """Ĥ as a shell Mat. Collective."""
    space = stokes.velocity
    return shell_mat(space.grid.comm, space.size, space.size, partial(_product, stokes, misfit, beta))


def _product(stokes: Stokes, misfit: Misfit, beta: float, control: np.ndarray, out: np.ndarray) -> None:
    mass = stokes.velocity.mass
    with event(f"Hessian {stokes.velocity.grid.box}".replace(" x ", "x")):
        velocity, pressure = stokes.solve(mass(control))
        adjoint, _ = stokes.solve(*misfit.weigh(velocity, pressure))
        np.multiply(beta, control, out=out)
        out += adjoint
        out[:] = mass(out)
