"""The launcher, as the environment shows it, and how MPI is to start. Importing this starts nothing."""

from __future__ import annotations

import os
import sys
from pathlib import Path

from pstokes.errors import InputError

# The variables in which launchers state the number of ranks and each one's own, innermost launcher first.
LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
# How the variables begin through which an MPI finds its launcher.
TIES = (
    *("PMI_", "PMIX_", "SLURM_", "MV2_COMM_WORLD_", "MPI_LOCAL", "OMPI_COMM_WORLD_", "OMPI_APP_CTX_", "OMPI_NUM_APP_"),
    *("OMPI_UNIVERSE_", "OMPI_FIRST_", "OMPI_FILE_", "OMPI_MCA_ess", "OMPI_MCA_orte_", "OMPI_MCA_pmix"),
)


def launched() -> tuple[int, int]:
    """The number of processes and this one's rank, as the launcher sees them, without asking MPI."""
    for size, rank in LAUNCHERS:
        if os.environ.get(size, "").isdigit() and not (size.startswith("SLURM") and _in_slurm_shell()):
            return int(os.environ[size]), int(os.environ.get(rank, "0"))
    return 1, 0


def _in_slurm_shell() -> bool:
    """Whether this was started from the shell of `srun --pty` or `salloc`, whose count of tasks is not ours.

    The tasks of an `srun` from that shell inherit SLURM_PTY_PORT, but their input is no terminal.
    """
    task = os.environ.get("SLURM_TASK_PID", "")
    if "SLURM_PTY_PORT" not in os.environ or task == str(os.getpid()):
        return False
    try:
        return os.readlink(f"/proc/{task}/fd/0").startswith(("/dev/pts/", "/dev/tty"))
    except OSError:  # a container may hide the task
        return any(map(os.isatty, range(3)))


def repeats_the_first() -> bool:
    """Whether the launcher is known to have given its first process this very command. Only Open MPI's tells."""
    same = os.environ.get("OMPI_NUM_APP_CTX") == "1" and os.environ.get("OMPI_ARGV") == " ".join(sys.orig_argv[1:])
    return same and launched()[1] > 0


def check(world_size: int) -> None:
    if world_size == 1 < launched()[0]:
        from mpi4py import MPI

        library = " ".join(MPI.Get_library_version().strip("\0").splitlines()[0].split(",")[0].split())
        raise InputError(
            f"the launcher started {launched()[0]} processes, but MPI sees each of them alone, so all would solve the "
            f"whole problem and write one file. The launcher belongs to a different MPI than mpi4py's ({library}): "
            "use that MPI's mpiexec, or srun with the --mpi type that fits it. If each process is meant to work "
            "alone, give -independent, or comm=MPI.COMM_SELF in Python"
        )


def leave() -> None:
    """Have MPI start as if there were no launcher, so that this process neither waits for others nor ends them."""
    for name in [name for name in os.environ if name.startswith(TIES)]:
        del os.environ[name]


def alone_in_slurm_shell() -> bool:
    """Whether this runs with no launcher in an interactive job, where Open MPI takes it for a task and aborts."""
    return _in_slurm_shell() and not any(name.startswith(("PMI_", "PMIX_RANK", "OMPI_COMM_")) for name in os.environ)


def prefer_shared_memory() -> None:
    """Spare MPI its preparations for a fabric, where one node with none holds all ranks. Call it before MPI.

    Open MPI searches for one for 0.2 to 1 s. UCX, which conda-forge's MPIs load, patches libc's code for 0.4 s.
    """
    here = os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE") or os.environ.get("MPI_LOCALNRANKS", "1")
    if launched()[0] != int(here) or any(Path("/sys/class").glob("infiniband/*")):
        return
    os.environ.setdefault("UCX_MEM_MMAP_HOOK_MODE", "reloc")
    if not any(f"OMPI_MCA_{layer}" in os.environ for layer in ("pml", "mtl", "btl")):
        os.environ.update(OMPI_MCA_pml="ob1", OMPI_MCA_btl="^ofi,openib,uct,usnic,tcp")
