"""The convective load by the kernel in `convection.c`, which a long run compiles for the processor that it is on."""

from __future__ import annotations

import ctypes
import os
import shlex
import subprocess
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from pstokes.control.convection import Convection
from pstokes.fem import lines
from pstokes.fem.cells import POINTS
from pstokes.fem.shell import event

WORTH_COMPILING = 2e7  # Gauss points over all steps, on each rank, for which NumPy takes as long as the compiler
FLAGS = ("-O2", "-shared", "-fPIC", "-ffp-contract=fast")


def convective_load(
    convection: Convection, steps: int, note: Callable[[str], None]
) -> Callable[[np.ndarray], np.ndarray]:
    """`convection.load`, or the same but quicker. `note` hears why, if so many steps must do without. Collective."""
    grid = convection.space.grid
    if steps * np.prod(grid.box.cells, dtype=float) * POINTS**grid.dim < WORTH_COMPILING * grid.comm.size:
        return convection.load
    kernel, fault = _compile(grid.comm, grid.dim)
    if fault := grid.comm.allreduce(fault, max):
        note(f"the convection's kernel could not be compiled ({fault}), so NumPy stands in, and a step takes longer")
        return convection.load
    t, weights = lines.gauss_rule(POINTS)
    shapes, spacing = lines.shapes(2, t), (*grid.box.spacing, 1.0)[:3]
    slopes, tests = [lines.shape_slopes(2, t) / h for h in spacing], [h * weights[:, None] * shapes for h in spacing]
    return partial(_load, convection, kernel, np.array([shapes, *slopes, *tests]))


def _load(convection: Convection, kernel: Any, rule: np.ndarray, nodal: np.ndarray) -> np.ndarray:
    cells = convection.cells
    with event("Convection"):
        padded = np.ascontiguousarray(cells.nodes.fetch(nodal, cells.wanted), float)
        load = np.zeros(padded.shape)
        kernel(rule.ctypes.data, padded.ctypes.data, load.ctypes.data, *(*padded.shape[:0:-1], 1)[:3])
    return convection.space.analyse(load[cells.own])


def _compile(comm: MPI.Comm, dim: int) -> tuple[Any, str]:
    """The function, or why there is none. One rank of each node compiles it, and nothing is left on the disk."""
    node, kernel, library, fault = comm.Split_type(MPI.COMM_TYPE_SHARED), None, "", ""
    with ExitStack() as stack:
        stack.callback(node.Free)
        try:
            if node.rank == 0:
                library = stack.enter_context(tempfile.TemporaryDirectory()) + "/convection.so"
                source = str(Path(__file__).with_name("convection.c"))
                command = [*shlex.split(os.environ.get("CC") or "cc"), *FLAGS, f"-DDIM={dim}", source, "-o", library]
                if all(subprocess.run(command + x, capture_output=True).returncode for x in (["-march=native"], [])):
                    fault = f"{command[0]} has failed on {source}"
        except (OSError, ValueError) as error:
            fault = f"CC must name a C compiler: {error}"
        library, fault = node.bcast((library, fault))
        try:
            if not fault:
                kernel = ctypes.CDLL(library).convection
                kernel.argtypes, kernel.restype = [ctypes.c_void_p] * 3 + [ctypes.c_ssize_t] * 3, None
        except OSError as error:
            fault = f"TMPDIR must allow programs: {error}"
        node.Barrier()
    return kernel, fault
