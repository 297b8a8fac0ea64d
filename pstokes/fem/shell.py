"""Functions on arrays as PETSc shell objects."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from pstokes.errors import NotConverged

# Reads this rank's part of a vector, and writes this rank's part of the product.
Product = Callable[[np.ndarray, np.ndarray], object]


class Shell:
    """The context of a Mat or a PC of type `python`."""

    def __init__(self, product: Product, transpose: Product | None = None) -> None:
        self.product, self.transpose = product, transpose or product

    def mult(self, _: PETSc.Object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.product(x.array_r, y.array)

    def multTranspose(self, _: PETSc.Object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.transpose(x.array_r, y.array)

    apply = mult


def shell_mat(comm: MPI.Comm, rows: int, columns: int, product: Product, transpose: Product | None = None) -> PETSc.Mat:
    """A Mat with these local sizes. Without `transpose` it is taken to be symmetric. Collective."""
    mat = PETSc.Mat().createPython(((rows, None), (columns, None)), Shell(product, transpose), comm=comm)
    mat.setUp()
    return mat


def wrap(comm: MPI.Comm, array: np.ndarray) -> PETSc.Vec:
    """A Vec that shares a flat array's memory. Collective."""
    return PETSc.Vec().createWithArray(array, size=(array.size, None), comm=comm)


def set_shell_pc(pc: PETSc.PC, context: object) -> None:
    pc.setType(PETSc.PC.Type.PYTHON)
    pc.setPythonContext(context)


def reason(ksp: PETSc.KSP) -> str:
    """PETSc's name for the way a solve ended."""
    names = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if isinstance(code, int)}
    return names.get(ksp.getConvergedReason(), "UNKNOWN").replace("MAX_IT", "ITS")


def solve_inner(ksp: PETSc.KSP, right: PETSc.Vec, solution: PETSc.Vec, name: str) -> None:
    """Solve, or stop the run with the solver's name: PETSc itself would go on with whatever came out. Collective."""
    ksp.solve(right, solution)
    if ksp.getConvergedReason() < 0 or reason(ksp) == "CONVERGED_STEP_LENGTH":
        raise NotConverged(f"{name} failed after {ksp.getIterationNumber()} steps: {reason(ksp)}")


@cache
def event(name: str) -> PETSc.LogEvent:
    """A line of `-log_view`, to be used in a `with` statement."""
    return PETSc.Log.Event(name)
