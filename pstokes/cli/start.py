"""Starting and ending MPI and PETSc, for the commands that solve."""

from __future__ import annotations

import ctypes
import os
import shlex
import sys
import warnings
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from pstokes.errors import InputError, WriteError
from pstokes.problem.parse import is_known, looks_like_option, parse
from pstokes.problem.table import OPTIONS
from pstokes.runtime import launcher, viewers
from pstokes.runtime.parallel import agree, together

if TYPE_CHECKING:
    from mpi4py import MPI


class Request:
    """One rank's command line. It is read before MPI starts, so an error waits until the ranks can share it."""

    def __init__(self, command: str, words: list[str]) -> None:
        self.command = command
        self.operands: list[str] = []
        self.options: dict[str, Any] = {}
        self.error: InputError | None = None
        with warnings.catch_warnings(record=True) as self.warnings:
            warnings.simplefilter("always", UserWarning)
            try:
                self.options = take_environment() | parse(words, self.operands if command == "tables" else None)
            except InputError as error:
                self.error = error
        self.independent = self.options.pop("independent", "-independent" in words)
        if self.independent and launcher.launched()[0] > 1 and command != "spectrum" and "output" not in self.options:
            self.error = self.error or InputError("with -independent, give each process an -output of its own")

    def check(self, comm: MPI.Comm) -> None:
        """Raise what any rank found wrong, or what the ranks differ in. Collective."""
        with together(comm):
            if self.error:
                raise self.error
        described = {f"-{name}": "given" if value is None else repr(value) for name, value in self.options.items()}
        described |= {"-data": "given"} if "data" in self.options else {}
        agree(comm, {"the command": shlex.join([self.command, *self.operands]), **described})
        if "data" in self.options:
            self.options["data"] = comm.bcast(self.options["data"])
        for warning in self.warnings if comm.rank == 0 else ():
            print(f"pstokes: warning: {warning.message}", file=sys.stderr, flush=True)


def start_mpi(independent: bool) -> MPI.Comm:
    if independent or launcher.alone_in_slurm_shell():
        launcher.leave()
    launcher.prefer_shared_memory()
    try:
        from mpi4py import MPI
    except ImportError as error:
        raise InputError(f"solving needs mpi4py and petsc4py, which jobs/setup.sh installs ({error})") from None
    return MPI.COMM_SELF if independent else MPI.COMM_WORLD


def start_petsc(options: dict[str, Any], comm: MPI.Comm) -> None:
    """Collective."""
    theirs = {name: value for name, value in options.items() if name not in OPTIONS}
    with together(comm):
        try:
            import petsc4py
        except ImportError as error:
            raise InputError(f"solving needs petsc4py, which jobs/setup.sh installs ({error})") from None
        if comm.rank == 0:
            viewers.check_files(theirs)
    arguments = ["pstokes", "-no_signal_handler"] + ["-help"] * options.pop("help_petsc", False)
    for name, value in theirs.items():
        arguments += [f"-{name}"] if value is None else [f"-{name}", value]
    petsc4py.init(arguments, comm=comm)
    from petsc4py import PETSc

    from pstokes.runtime.scalars import check_scalars

    with together(comm):
        check_scalars()
    PETSc.Log.Stage("PCMPI").setVisible(False)  # PETSc's own, which -log_view would list as unknown and empty


def end_petsc(comm: MPI.Comm) -> None:
    """PETSc writes its logs as it ends. Left to Python's exit, a failure there would go unreported. Collective."""
    from petsc4py import PETSc

    from pstokes.runtime.failure import abort

    library = ctypes.PyDLL(PETSc.__file__)
    library.PetscPopErrorHandler()  # petsc4py's, which keeps the message for an exception
    if library.PetscFinalize():
        error = WriteError("PETSc could not write its closing reports, such as -log_view")
        if comm.size > 1:
            abort(comm, error)
        raise error


def take_environment() -> dict[str, Any]:
    """Take what we know out of PETSC_OPTIONS, where PETSc would ignore ours. A site's other settings stay there."""
    ours: list[str] = []
    theirs: list[str] = []
    with suppress(ValueError):
        into, awaited = theirs, False
        for word in shlex.split(os.environ.get("PETSC_OPTIONS", "")):
            if looks_like_option(word) and not awaited:
                into = ours if is_known(word[1:]) else theirs
            awaited = not awaited and word[1:] in OPTIONS and OPTIONS[word[1:]].value[:1] not in ("", "[")
            into.append(word)
    if ours:
        os.environ["PETSC_OPTIONS"] = shlex.join(theirs)
    return parse(ours)
