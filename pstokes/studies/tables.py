"""The paper's five tables, computed. Each is a generator of rows, with the published figure beside ours."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any

from mpi4py import MPI

from pstokes.api.case import Case
from pstokes.fem.grid import arrange_ranks
from pstokes.optimise.defaults import create_optimiser, level_configurations
from pstokes.optimise.outcome import Outcome
from pstokes.problem import Problem
from pstokes.problem.settings import Settings
from pstokes.results.tables import Row
from pstokes.runtime import petsc_options
from pstokes.studies import published
from pstokes.studies.spectrum import spectral_distance

TOLERANCE = {"ksp_rtol": 1e-12}
LIMIT = {"ksp_max_it": 100}  # the paper's, for preconditioned runs


def spectrum(figures: dict[int, float], weights: dict[str, Any], comm: MPI.Comm, quick: bool) -> Iterator[Row]:
    previous = None
    for cells in (4, 8, 16, 32) if quick else (4, 8, 16, 32, 64, 128, 256, 512, 1024):
        distance = spectral_distance(Problem(cells=cells, beta=1, **weights), Settings(), _feeding(cells, comm))
        ratio = None if previous is None else previous / distance
        theirs = figures[cells // 2] / figures[cells] if {cells // 2, cells} <= set(figures) else None
        yield {"cells": cells, "distance": distance, "paper": figures.get(cells), "ratio": ratio, "paper_ratio": theirs}
        previous = distance


def iterations(comm: MPI.Comm, quick: bool) -> Iterator[Row]:
    """`newton` is the paper's method with the mean gauge, `corner` with the paper's gauge, and `krylov` our cycle.

    `corner` stops at two levels: an outlier of that gauge makes every Newton step indefinite, which PETSc's CG refuses.
    """
    for (gamma_u, gamma_p, beta), counts in {**published.ITERATIONS, (1, 1e-3, 1e-7): ()}.items():
        theirs = dict(zip(published.ITERATION_COLUMNS, counts, strict=False))
        grids = [*product([64] if quick else [64, 128, 256], [1, 2, 3, 4])] + [(1024, 4)] * (not quick and not gamma_p)
        for cells, levels in grids:
            row: dict[str, Any] = {
                "gamma_u": gamma_u,
                "gamma_p": gamma_p,
                "beta": beta,
                "cells": cells,
                "levels": levels,
            }
            count = partial(_count, comm, **row)
            row["paper"], row["newton"] = theirs.get((cells, levels)), count(cycle="newton")
            row["corner"] = count(pressure_gauge="corner", cycle="v") if gamma_p and levels < 3 and not quick else None
            row["krylov"] = count(cycle="krylov") if levels > 2 and (not quick or row["newton"] == "nc") else None
            yield row


def errors(comm: MPI.Comm, quick: bool) -> Iterator[Row]:
    for (gamma_u, gamma_p, beta), (velocity, pressure) in published.ERRORS.items():
        weights = {"gamma_u": gamma_u, "gamma_p": gamma_p, "beta": beta}
        figures = _solve(comm, cells=32, pressure_gauge="corner", **weights).state.diagnostics
        ours = {"E_u": figures["velocity_error"], "paper_E_u": velocity, "E_p": figures["pressure_error"]}
        yield {**weights, **ours, "paper_E_p": pressure or "about 1"}


def times(comm: MPI.Comm, quick: bool) -> Iterator[Row]:
    """From the set-up to the final state, on all ranks."""
    runs = [("transform", 256, 1), ("transform", 256, 4)]
    runs += [] if quick else [("direct", 256, 1), ("direct", 256, 4), ("transform", 1024, 1), ("transform", 1024, 4)]
    for (solver, cells, levels), beta in product(runs, (1e-6, 1e-7)):
        start = time.perf_counter()
        outcome = _solve(comm, cells=cells, beta=beta, levels=levels, stokes_solver=solver)
        row = {"solver": solver, "cells": cells, "levels": levels, "beta": beta, "iterations": outcome.iterations}
        theirs = published.TIMES[beta, levels] if cells == 256 else None
        yield {**row, "seconds": round(time.perf_counter() - start, 2), "paper_seconds": theirs}


TABLES: dict[str, Callable[[MPI.Comm, bool], Iterator[Row]]] = {
    "spectrum-velocity": partial(spectrum, published.SPECTRUM_VELOCITY, {"gamma_u": 1, "gamma_p": 0}),
    "spectrum-pressure": partial(spectrum, published.SPECTRUM_PRESSURE, {"gamma_u": 0, "gamma_p": 1}),
    "iterations": iterations,
    "errors": errors,
    "times": times,
}


def _count(comm: MPI.Comm, **keywords: Any) -> int | str:
    with petsc_options.inserted(LIMIT if keywords["levels"] > 1 else {}, "", replace=False):
        outcome = _solve(comm, **keywords)
    return "nc" if outcome.failure else outcome.iterations


def _solve(comm: MPI.Comm, **keywords: Any) -> Outcome:
    problem = Problem(**keywords)
    comm = _feeding(problem.cells, comm)
    with Case(problem, Settings(), comm) as case, petsc_options.inserted(TOLERANCE, "", replace=False):
        objective = case.discretise()
        papers = [dataclasses.replace(each, rank_one=True) for each in level_configurations(objective, problem.beta)]
        return case.keep(create_optimiser(objective, problem.beta, preconditioners=papers)).minimise()


def _feeding(cells: int, comm: MPI.Comm) -> MPI.Comm:
    """All ranks if the grid can feed them. If not, the problem is small, and each rank solves it alone."""
    shape = arrange_ranks((comm.size, comm.size), comm.size)
    return comm if max(shape) <= cells else MPI.COMM_SELF
