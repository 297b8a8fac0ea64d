"""Real runs in processes of their own, each with a time-out."""

import os
import signal
import subprocess
import sys
import textwrap
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

import pstokes

ROOT = Path(__file__).resolve().parents[1]
TIME_OUT = 240
# Taken from Python's copy of the environment, which lacks what MPI adds when it starts in the tests' own process.
ENVIRONMENT = {name: value for name, value in os.environ.items() if name != "PETSC_OPTIONS"} | {
    "PYTHONPATH": os.pathsep.join(filter(None, [str(ROOT), str(ROOT / "tests"), os.environ.get("PYTHONPATH")])),
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    # Several jobs share few cores, and a failed one need not linger.
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_odls_base_sigkill_timeout": "0",
}


@contextmanager
def started(arguments, ranks=1, environment=None):
    """Python with these arguments, under mpiexec if there are several ranks. Nothing outlives the block."""
    command = ["mpiexec", "-n", ranks] * (ranks > 1) + [sys.executable, *arguments]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    env = ENVIRONMENT | (environment or {})
    with subprocess.Popen(list(map(str, command)), env=env, text=True, **pipes) as process:
        try:
            yield process
        finally:
            kill(process)


def children(process):
    """The process ids of mpiexec's ranks."""
    found = []
    for pid in filter(str.isdigit, os.listdir("/proc")):
        with suppress(OSError):
            found += [int(pid)] * (f"PPid:\t{process.pid}\n" in Path(f"/proc/{pid}/status").read_text())
    return found


def kill(process):
    if process.poll() is None:
        for pid in [*children(process), process.pid]:
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)


def finish(process, code=0):
    out, err = process.communicate(timeout=TIME_OUT)
    assert process.returncode == code, f"exit code {process.returncode}\n{out}\n{err}"
    return subprocess.CompletedProcess(process.args, code, out, err)


def run(*words, ranks=1, code=0, environment=None):
    with started(["-m", "pstokes", *words], ranks, environment) as process:
        return finish(process, code)


def solved(*words, ranks=1, output="result.h5"):
    run(*words, "-output", output, ranks=ranks)
    return pstokes.load(output)


def script(source, ranks=1, code=0):
    """A host program. An exception on any rank ends them all."""
    Path("program.py").write_text(textwrap.dedent(source))
    with started(["-m", "mpi4py", "program.py"], ranks) as process:
        return finish(process, code)


def on_ranks(ranks, function, *arguments):
    """Call a function of a test module on all ranks of a job. Its arguments must survive `repr`."""
    if ranks == 1:
        return function(*arguments)
    path = function.__code__.co_filename
    return script(f"import runpy; runpy.run_path({path!r})[{function.__name__!r}](*{arguments!r})", ranks)


def difference(ours, theirs):
    """The largest difference, relative to the largest value."""
    return np.abs(ours - theirs).max() / np.abs(theirs).max()
