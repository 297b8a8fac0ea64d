"""Setting up and running a KSP, so that whatever goes wrong is raised on all ranks with the solver's name."""

from __future__ import annotations

import ctypes
import re
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

from petsc4py import PETSc

from pstokes.errors import Error, InputError, NotConverged, WriteError
from pstokes.runtime import petsc_options
from pstokes.runtime.failure import meet_or_abort

# PETSc's codes for a zero pivot in LU, a bad number, a zero pivot in Cholesky, and two kinds of divergence.
NUMERICAL_ERRORS = (71, 72, 81, 82, 91)
PYTHON_ERRORS = (-1, 101)  # an exception in a callback
WRITE_ERRORS = (67, 88)  # a write, and any call to the system, such as a flush
_LIBRARY = ctypes.PyDLL(PETSc.__file__)
FACTOR_TAKES_MATRIX_PREFIX = PETSc.Sys.getVersion() < (3, 18)  # for options such as MUMPS's, and not the solver's
_FAMILY = "gmres" if PETSc.Sys.getVersion() < (3, 26) else "orthogonalization"
REORTHOGONALISE = {f"ksp_{_FAMILY}_cgs_refinement_type": "refine_ifneeded"}  # or GMRES stalls after a few digits


def set_up(
    ksp: PETSc.KSP, name: str, defaults: Mapping[str, object] | None = None, then: Callable[[], object] | None = None
) -> None:
    """Take the user's options, over `defaults`, and set up. An error from PETSc is then the user's. Collective.

    `then` runs between the two steps.
    """
    with (
        _explained(ksp, f"PETSc cannot set up {name} with these options"),
        petsc_options.inserted(defaults or {}, ksp.getOptionsPrefix() or "", replace=False),
    ):
        if FACTOR_TAKES_MATRIX_PREFIX:
            matrices = ksp.getOperators()
            matrices[1].setOptionsPrefix(ksp.getOptionsPrefix())
            for matrix in matrices:
                matrix.destroy()  # these references alone
        ksp.setFromOptions()
        # It always is an error; but the caller raises it, and can keep the iterate. Older petsc4py lacks the call.
        _LIBRARY.KSPSetErrorIfNotConverged(ctypes.c_void_p(ksp.handle), 0)
        if then:
            then()
        ksp.setUp()


def solve(ksp: PETSc.KSP, right: PETSc.Vec, solution: PETSc.Vec, name: str) -> None:
    """Solve, and leave it to the caller to judge the converged reason. An inner solver's failure passes. Collective."""
    with _explained(ksp, f"PETSc stopped {name}"):
        ksp.solve(right, solution)


def reason(ksp: PETSc.KSP) -> str:
    """PETSc's name for the way a solve ended."""
    names = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if isinstance(code, int)}
    return names.get(ksp.getConvergedReason(), "UNKNOWN").replace("MAX_IT", "ITS")


def solve_inner(ksp: PETSc.KSP, right: PETSc.Vec, solution: PETSc.Vec, name: str) -> None:
    """Solve, or stop the run with the solver's name: PETSc itself would go on with whatever came out. Collective."""
    solve(ksp, right, solution, name)
    if ksp.getConvergedReason() < 0 or reason(ksp) == "CONVERGED_STEP_LENGTH":
        raise NotConverged(f"{name} failed after {ksp.getIterationNumber()} steps: {reason(ksp)}")


@contextmanager
def _explained(ksp: PETSc.KSP, heading: str) -> Iterator[None]:
    """Turn PETSc's errors into ours. One that only some of the solver's ranks meet ends the job."""
    try:
        yield
    except (Error, PETSc.Error) as error:
        cause = error if isinstance(error, Error) else error.__cause__ or error.__context__
        if isinstance(error, Error) or error.ierr in PYTHON_ERRORS:
            if not isinstance(cause, Error):
                raise
            traceback.clear_frames(cause.__traceback__)  # they hold PETSc objects, which must go with the rest
            raise cause from None
        lines = [re.sub(r"^\[\d+\] *", "", line) for line in str(error).splitlines()[1:]]
        text = ": ".join(line for line in lines if line and "() at " not in line and not line.startswith("See http"))
        numerical = error.ierr in NUMERICAL_ERRORS or "has not converged" in text  # PETSc 3.18 gives that the code 1
        kind = NotConverged if numerical else InputError
        ours = (WriteError if error.ierr in WRITE_ERRORS else kind)(f"{heading}: {text or error}")
        meet_or_abort(ksp.comm.tompi4py(), ours)
        raise ours from None
