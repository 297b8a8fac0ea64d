"""The one kind of PETSc that pstokes runs on."""

from __future__ import annotations

import numpy as np

from pstokes.errors import InputError


def check_scalars() -> None:
    """Refuse a PETSc whose scalars are not real doubles. PETSc must have been started."""
    from petsc4py import PETSc

    if (kind := np.dtype(PETSc.ScalarType)) != np.float64:
        raise InputError(
            f"this PETSc is built for {'complex' if kind.kind == 'c' else 'real'} scalars of the type {kind}, but "
            "pstokes needs real ones in double precision: load such a build, or point PETSC_DIR at one"
        )
