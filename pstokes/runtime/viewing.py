"""Nested solvers in the text of `-ksp_view`."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc


@contextmanager
def indented(viewer: PETSc.Viewer, tabs: int) -> Iterator[None]:
    viewer.addASCIITab(tabs)
    try:
        yield
    finally:
        viewer.subtractASCIITab(tabs)


def view_on_first_rank(ksp: PETSc.KSP | None, viewer: PETSc.Viewer) -> None:
    """Show a solver that rank 0 alone has. Collective."""
    if not hasattr(viewer, "getSubViewer"):  # petsc4py 3.15
        if viewer.comm.size > 1:
            viewer.printfASCII("its solver is on the first rank, and this petsc4py cannot show it\n")
        elif ksp is not None:
            ksp.view(viewer)
        return
    own = viewer.getSubViewer(PETSc.COMM_SELF)
    if ksp is not None:
        ksp.view(own)
    viewer.restoreSubViewer(own)
    viewer.flush()
