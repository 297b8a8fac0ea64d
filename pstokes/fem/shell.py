"""Functions on arrays as PETSc shell objects."""

from __future__ import annotations

import atexit
import ctypes
from collections.abc import Callable
from functools import cache
from typing import ClassVar

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from pstokes.runtime.parallel import Owner

# Reads this rank's part of a vector, and writes this rank's part of the product.
Product = Callable[[np.ndarray, np.ndarray], object]
# Not every rank meets these, but `-log_view` joins the ranks' events by their order of creation.
UNEVEN_EVENTS = ("Factorise", "BaseAssemble", "WallReaction", "StokesWalls", "ModesSynthesise")


class Context:
    """The context of a Mat or a PC of type `python`. PETSc calls these methods."""

    alive: ClassVar[set[int]] = set()

    def create(self, shell: PETSc.Object) -> None:
        self.alive.add(shell.handle)

    def destroy(self, shell: PETSc.Object) -> None:
        self.alive.discard(shell.handle)


@atexit.register
def _spare_shells() -> None:
    """PETSc 3.18 destroys what a program leaves behind after Python has ended, and so crashes on a shell."""
    for handle in () if PETSc.Sys.isFinalized() else Context.alive:
        ctypes.CDLL(PETSc.__file__).PetscObjectReference(ctypes.c_void_p(handle))


class Shell(Context):
    """A linear map, given by its products."""

    def __init__(self, product: Product, transpose: Product | None = None) -> None:
        self.product, self.transpose = product, transpose or product

    def mult(self, _: PETSc.Object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.product(x.array_r, y.array)

    def multTranspose(self, _: PETSc.Object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.transpose(x.array_r, y.array)

    apply, applyTranspose = mult, multTranspose


def shell_mat(comm: MPI.Comm, rows: int, columns: int, product: Product, transpose: Product | None = None) -> PETSc.Mat:
    """A Mat with these local sizes. Without `transpose` it is taken to be symmetric. Collective."""
    mat = PETSc.Mat().createPython(((rows, None), (columns, None)), Shell(product, transpose), comm=comm)
    mat.setUp()
    return mat


def wrap(comm: MPI.Comm, array: np.ndarray) -> PETSc.Vec:
    """A Vec that shares a flat array's memory. Collective."""
    return PETSc.Vec().createWithArray(array, size=(array.size, None), comm=comm)


def on_arrays(
    comm: MPI.Comm, product: Callable[[PETSc.Vec, PETSc.Vec], None], x: np.ndarray, out: np.ndarray
) -> np.ndarray:
    """Apply a Mat's product to flat arrays, and return `out`. Collective."""
    with Owner() as owner:
        product(*(owner.keep(wrap(comm, np.require(array, requirements=["C", "W"]))) for array in (x, out)))
    return out


def set_shell_pc(pc: PETSc.PC, context: Context) -> None:
    pc.setType(PETSc.PC.Type.PYTHON)
    pc.setPythonContext(context)


@cache
def event(name: str) -> PETSc.LogEvent:
    """A line of `-log_view`, to be used in a `with` statement."""
    for first in () if name in UNEVEN_EVENTS else UNEVEN_EVENTS:
        event(first)
    return PETSc.Log.Event(name)
