"""A call from a host program."""

from __future__ import annotations

import dataclasses
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from pstokes.errors import InputError
from pstokes.problem import Problem
from pstokes.problem.settings import Settings, described, from_python
from pstokes.runtime import launcher, machine, petsc_options, scalars, viewers
from pstokes.runtime.failure import all_or_none
from pstokes.runtime.parallel import agree, together


@contextmanager
def hosted(problem: Problem, comm: Any, options: Any, prefix: str) -> Iterator[tuple[Problem, Settings, MPI.Comm]]:
    """What a call from a host program needs around it. Collective."""
    comm = _communicator(comm)
    with all_or_none(comm):
        with together(comm):
            scalars.check_scalars()
            problem, settings = from_python(problem, options)
            inherited = petsc_options.under(prefix)
            petsc = inherited | settings.petsc
            description = described(problem, dataclasses.replace(settings, petsc=petsc))
            if comm.rank == 0:
                viewers.check_files(petsc)
        problem = _agreed(problem, description, comm)
        with petsc_options.inserted(settings.petsc, prefix), machine.one_blas_thread(), machine.short_buffers():
            yield problem, settings, comm
            with together(comm):  # the host may have turned warnings into errors
                for name in settings.petsc:
                    if not petsc_options.used(prefix + name) and comm.rank == 0:
                        warnings.warn(f"nothing used the option -{name}", stacklevel=4)


def _communicator(comm: Any) -> MPI.Comm:
    comm = MPI.COMM_WORLD if comm is None else comm.tompi4py() if isinstance(comm, PETSc.Comm) else comm
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise InputError(f"comm must be an mpi4py or PETSc communicator that holds this process, not {comm!r}")
    if comm != MPI.COMM_SELF:
        launcher.check(MPI.COMM_WORLD.size)
    return comm


def _agreed(problem: Problem, description: dict[str, str], comm: MPI.Comm) -> Problem:
    """Refuse ranks that differ. Only rank 0 reads the samples, so the others get its path or no rows. Collective."""
    path = problem.data if problem.data is None or isinstance(problem.data, str | os.PathLike) else np.empty((0, 0))
    data = comm.bcast(path) if comm.size > 1 else None
    agree(comm, description | ({"data": "given"} if data is not None or problem.data is not None else {}))
    return problem if comm.rank == 0 or data is None else dataclasses.replace(problem, data=data)
