"""Keeping the ranks in step: errors that reach all of them, and objects that they destroy together."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import wraps
from typing import TYPE_CHECKING, Any, TypeVar

from pstokes.errors import Error, InputError

if TYPE_CHECKING:
    from mpi4py import MPI

Kept = TypeVar("Kept")


@contextmanager
def together(comm: MPI.Comm | None) -> Iterator[None]:
    """Run a block with no communication in it; if it raises on any rank, raise on all. Collective."""
    if comm is None or comm.size == 1:
        yield
        return
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    first = comm.allreduce(comm.size if failure is None else comm.rank, op=min)
    if first == comm.size:
        return
    # A foreign exception need not survive pickling, so the other ranks get its text.
    shared = failure if isinstance(failure, Error) else RuntimeError(f"rank {first} failed: {failure!r}")
    shared = comm.bcast(shared, root=first)
    raise failure if failure is not None and comm.rank == first else shared


def agree(comm: MPI.Comm | None, described: Mapping[str, str]) -> None:
    """Refuse a call whose arguments, each described by a text, are not the same on all ranks. Collective."""
    if comm is None or comm.size == 1:
        return
    first = comm.bcast(described)
    with together(comm):
        differences = [
            f"{name} is {first.get(name, 'not given')} on rank 0 but {described.get(name, 'not given')} on rank "
            f"{comm.rank}"
            for name in {**first, **described}
            if first.get(name) != described.get(name)
        ]
        if differences:
            raise InputError(
                f"the ranks disagree: {'; '.join(differences)}. They share one problem. For one on each rank, solve "
                "with comm=MPI.COMM_SELF, or with -independent on the command line"
            )


class Owner:
    """Holds PETSc objects and other owners, so that they are destroyed in one order on all ranks."""

    def __init_subclass__(cls) -> None:
        """An owner that fails half built has no owner of its own yet, so it cleans up itself."""
        super().__init_subclass__()
        build: Any = cls.__init__

        @wraps(build)
        def guarded(self: Owner, *arguments: Any, **keywords: Any) -> None:
            with ExitStack() as stack:
                stack.enter_context(self)
                build(self, *arguments, **keywords)
                stack.pop_all()

        cls.__init__ = guarded  # type: ignore[assignment]

    def keep(self, item: Kept) -> Kept:
        vars(self).setdefault("_kept", []).append(item)
        return item

    def destroy(self) -> None:
        """Destroy all that was kept, and let go of every array. Collective."""
        for item in reversed(vars(self).get("_kept", [])):
            item.destroy()
        vars(self).clear()

    def __enter__(self: Kept) -> Kept:
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        # A crash may be one rank's alone, and a collective call would then wait for ever.
        if error is None or isinstance(error, Error | GeneratorExit):
            self.destroy()
