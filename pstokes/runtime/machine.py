"""What pstokes asks of the machine. Importing this starts nothing."""

from __future__ import annotations

import ctypes
import math
import os
import resource
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from pstokes.errors import InputError
from pstokes.problem import Problem
from pstokes.problem.box import Box
from pstokes.runtime.parallel import together

if TYPE_CHECKING:
    from mpi4py import MPI

ROOM = 0.7  # of the memory, which a suggested size is to fill by an estimate that errs low
THREAD_VARIABLES = (
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "OMP_NUM_THREADS",
)


def limit_threads() -> None:
    """One BLAS thread a rank, unless the user has chosen. It acts only before NumPy is imported."""
    if not any(name in os.environ for name in THREAD_VARIABLES):
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))


@contextmanager
def short_buffers() -> Iterator[None]:
    """NumPy copies rows into a buffer to lengthen its loops, which only costs time once they are as long as ours."""
    import numpy as np

    size = np.setbufsize(64)
    try:
        yield
    finally:
        np.setbufsize(size)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """What `limit_threads` does, for a host program, which has loaded its BLAS and gets its threads back afterwards."""
    if any(name in os.environ for name in THREAD_VARIABLES):
        yield
        return
    from threadpoolctl import threadpool_limits

    with threadpool_limits(limits=1):
        yield


def memory_needed(problem: Problem, box: Box, kept: int | None = None) -> float:
    """Bytes over all ranks, besides the libraries. It errs on the low side, so that no run that fits is refused.

    A flow that streams holds only the fields of the stages that are `kept` in memory.
    """
    unknowns, solver = box.unknowns, problem.stokes_solver
    if solver == "direct":
        each = 100 * math.log2(unknowns) if box.dim == 2 else 150 * unknowns ** (1 / 3)
    else:
        each = 100 if solver == "transform" else 500 * box.dim
    if kept is not None:
        return unknowns * (each + 16 * kept)
    # In time, so many arrays of N velocity fields are held at once.
    arrays = 10 + 13 * problem.limited + 17 * problem.convective + 3 * (problem.scheme == "periodic")
    return unknowns * (each + 8 * arrays * (problem.steps or 0))


def check_room(problem: Problem, box: Box, comm: MPI.Comm, kept: int | None = None) -> None:
    """Refuse a run that would end with the kernel killing a rank. Collective."""
    from mpi4py import MPI

    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    ranks_here = node.size
    node.Free()
    needed = memory_needed(problem, box, kept) / comm.size
    with together(comm):
        available = min(node_memory() / ranks_here, _process_memory())
        if needed > available:
            share = ROOM * available / needed
            cells = Box(tuple(max(int(n * share ** (1 / box.dim)), 2) for n in box.cells), box.lower, box.upper)
            steps = int(share * (problem.steps or 0)) * (kept is None)
            thinner = "a larger -output_every, " * bool(kept)
            raise InputError(
                f"{box} cells{f' and {problem.steps} steps' * bool(problem.steps)} need at least {needed / 1e9:.1f} GB "
                f"of memory a rank with the {problem.stokes_solver} solver, but a rank has {available / 1e9:.1f} GB: "
                f"use {thinner}fewer -cells (about {cells}){f' or -steps (about {steps})' * bool(steps)}, or more nodes"
            )


def peak_memory() -> int:
    """The most bytes that this process has held, since `reset_peak_memory` where the system allows that."""
    return _kilobytes("/proc/self/status", "VmHWM") or 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def reset_peak_memory() -> None:
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)  # or what earlier work has freed would count
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")


def node_memory() -> float:
    """The node's memory, or less under a control group, as SLURM and containers set."""
    limits = [_kilobytes("/proc/meminfo", "MemAvailable") or os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for line in _read("/proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers in ("", "memory"):
            for folder in (Path(group), *Path(group).parents):
                name = "memory.limit_in_bytes" if controllers else "memory.max"
                limit = _read(f"/sys/fs/cgroup/{controllers}{folder}/{name}").strip()
                limits += [int(limit)] if limit.isdigit() else []
    return min(limits)


def _process_memory() -> float:
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return math.inf if limit == resource.RLIM_INFINITY else limit - _kilobytes("/proc/self/status", "VmSize")


def _kilobytes(path: str, name: str) -> int:
    """An entry of one of the kernel's tables, in bytes; 0 where there is none."""
    return next((1024 * int(line.split()[1]) for line in _read(path).splitlines() if line.startswith(name + ":")), 0)


def _read(path: str) -> str:
    try:
        return Path(path).read_text(errors="replace")
    except OSError:
        return ""
