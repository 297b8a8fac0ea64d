"""Time by phase and peak memory of whole solves, output included."""

from __future__ import annotations

import math
import time
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
from mpi4py import MPI
from scipy import fft

from pstokes.api.run import Run
from pstokes.problem import Problem
from pstokes.problem.settings import Settings
from pstokes.results.tables import Row
from pstokes.runtime import machine, timing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PHASES = ("set-up", "targets", "gradient", "iterate", "evaluate", "check", "fields", "write")
DATA_PHASES = ("read", "search", "noise", "error bars")  # shown together, as "data"
CAVITY = {"wall_u": "4*x*(1-x)*(y>=1), 0", "target_u": "y-0.5, 0.5-x"}
TURNING = "(y-0.5)*cos(6*t), (0.5-x)*cos(6*t)"
# The usual grids of each job, and its options.
JOBS: dict[str, tuple[str, dict[str, Any]]] = {
    "paper": ("128,256,512,1024", {"beta": 1e-7}),
    "box": ("64", {"domain": "0,1,0,1,0,1", "beta": 1e-6, "target_u": "y*z, -x*z, x*y"}),
    "data": ("64", {}),
    "limits": ("256", {"beta": 1e-6, "lower": "-0.4, -0.4", "upper": "0.4, 0.4"}),
    "inertia": ("256", {"beta": 1e-4, "density": 1, "viscosity": 0.01, **CAVITY}),
    "time": ("128", {"beta": 1e-6, "time": 1, "steps": 32, "density": 10, "convection": "off", "target_u": TURNING}),
    "solid": ("256", {"beta": 1e-5, "solid": "(x-0.4)^2+(y-0.55)^2<0.04", "target_u": CAVITY["target_u"]}),
}


def job_options(name: str) -> dict[str, Any]:
    """Those of `data` are 33² samples of a vortex in a channel, with 1% noise."""
    if name != "data":
        return JOBS[name][1]
    points = np.indices((33, 33)).reshape(2, -1).T / 32
    x, y = (points - 0.5).T
    swirl = 8 * np.exp(-32 * (x * x + y * y))
    velocity = np.column_stack([1 - 4 * y * y - y * swirl, x * swirl])
    return {"data": (points, velocity + np.random.default_rng(0).normal(0, 0.008, points.shape))}


@cache
def transform_unit(cells: tuple[int, ...]) -> float:
    """Seconds that one thread takes for a cosine transform of one velocity field and its inverse: the best of three."""
    field = np.random.default_rng(0).random((len(cells), *(2 * n + 1 for n in cells)))
    axes, seconds = tuple(range(1, field.ndim)), []
    for _ in range(3):
        start = time.perf_counter()
        fft.idctn(fft.dctn(field, 1, axes=axes), 1, axes=axes)
        seconds.append(time.perf_counter() - start)
    return min(seconds)


def measure(job: str, problem: Problem, settings: Settings, comm: MPI.Comm, start_up: float) -> Row:
    """Solve and write. `start_up`, the seconds that the process took to get ready, counts in the total. Collective."""
    timing.seconds.clear()
    machine.reset_peak_memory()
    comm.Barrier()
    run = Run(problem, settings, comm)
    (about,) = (result.attributes for result in run.results())
    seconds, phases = start_up + run.seconds(), {"start-up": start_up, **{p: timing.seconds[p] for p in PHASES}}
    phases["data"] = sum(timing.seconds[p] for p in DATA_PHASES)
    peak = comm.allreduce(machine.peak_memory(), op=max)
    unknowns = len(about["cells"]) * math.prod(2 * n + 1 for n in about["cells"])  # of one stage
    # The unit needs a whole field on one rank, which a large run may not have room for.
    fits = comm.rank == 0 and 40 * unknowns < machine.node_memory()
    unit = comm.bcast(transform_unit(about["cells"]) if fits else float("nan"))
    return {
        "job": job,
        "solver": problem.stokes_solver,
        "cells": "x".join(map(str, about["cells"])),
        "unknowns": unknowns,
        "ranks": comm.size,
        "levels": about["levels"],
        "iterations": about["iterations"],
        "seconds": round(seconds, 3),
        "units": round(seconds / unit, 1),
        "unit_seconds": round(unit, 6),
        "peak_MB": round(peak / 1e6),
        **{name: round(value, 3) for name, value in phases.items()},
        **{f"{name}_units": round(value / unit, 2) for name, value in phases.items()},
    }


def draw(rows: list[Row]) -> Figure:
    from pstokes.results.plot.page import new_figure

    figure = new_figure(figsize=(13, 4.2), constrained_layout=True)
    seconds, memory, phases = figure.subplots(1, 3)
    for job, solver in dict.fromkeys((row["job"], row["solver"]) for row in rows):
        own = [row for row in rows if (row["job"], row["solver"]) == (job, solver)]
        for axes, column in ((seconds, "seconds"), (memory, "peak_MB")):
            axes.loglog([row["unknowns"] for row in own], [row[column] for row in own], "o-", label=f"{job}, {solver}")
    seconds.set(xlabel="control unknowns", ylabel="seconds", title=f"Time on {rows[0]['ranks']} rank(s)")
    memory.set(xlabel="control unknowns", ylabel="MB a rank", title="Peak memory")
    seconds.legend()
    labels, left = [f"{row['job']}, {row['solver']} {row['cells']}" for row in rows], np.zeros(len(rows))
    for name in ("start-up", *PHASES, "data"):
        shares = 100 * np.array([row[name] for row in rows]) / np.array([row["seconds"] for row in rows])
        phases.barh(labels, shares, left=left, label=name)
        left += shares
    phases.set(xlabel="% of the time", title="Phases")
    phases.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return figure
