"""The default command: a run that reports as it goes."""

from __future__ import annotations

import math
import os
import re
import sys
from collections import deque
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from pstokes import __version__
from pstokes.api.outputs import SWEEP_COLUMNS
from pstokes.api.run import Run
from pstokes.cli import signals
from pstokes.cli.summary import labelled, outcome_lines, problem_lines
from pstokes.errors import InputError
from pstokes.problem import Problem
from pstokes.problem.settings import Settings, interpret
from pstokes.problem.table import SOLVER_OPTION
from pstokes.results import tables
from pstokes.runtime import petsc_options, timing

if TYPE_CHECKING:
    from pstokes.measured.trials import Trial


def solve(options: dict[str, Any], comm: MPI.Comm) -> None:
    run = ReportedRun(*interpret({"output": "outputs/solution.h5"} | options), comm)
    try:
        deque(run.results(), maxlen=0)
    except InputError:
        run.unused.clear()
        raise
    finally:
        run.unused.warn()
    phases = ", ".join(f"{name} {seconds:.2f}" for name, seconds in timing.seconds.items())
    run.say(labelled("time", f"{run.seconds():.2f} s ({phases})"))
    if run.outputs and run.outputs.table:
        run.say(labelled("table", str(run.outputs.table)))
    if run.outputs and run.outputs.series:
        run.say(labelled("series", str(run.outputs.series)))
    if run.frame_errors:
        raise type(run.frame_errors[0])(
            f"{len(run.frame_errors)} frame(s) failed, and the others are written. The first was {run.frame_errors[0]}"
        )


def say(comm: MPI.Comm, text: str) -> None:
    if comm.rank == 0:
        try:
            print(text, flush=True)
        except BrokenPipeError:  # the reader has gone, as `head` does, but the result is still wanted
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


class Unused(list[str]):
    """PETSc's options that are yet to be checked for use."""

    def __init__(self, settings: Settings, comm: MPI.Comm) -> None:
        super().__init__(name for name in settings.petsc if SOLVER_OPTION.fullmatch(name) and comm.rank == 0)

    def warn(self, pattern: str = "") -> None:
        for name in [name for name in self if re.match(pattern, name) and not petsc_options.used(name)]:
            self.remove(name)
            print(f"pstokes: warning: the option -{name} is unused; is it misspelt?", file=sys.stderr, flush=True)


class ReportedRun(Run):
    returns = False

    def __init__(self, problem: Problem, settings: Settings, comm: MPI.Comm) -> None:
        super().__init__(problem, settings, comm)
        self.started = signals.started
        self.unused = Unused(settings, comm)
        self.columns: tuple[str, ...] = SWEEP_COLUMNS if isinstance(problem.beta, tuple) else ()  # for no summary
        if problem.data_frames == "each":
            self.columns = ("frame", "samples_used", "noise", "velocity_error", "control_norm", "iterations")
        if problem.data_frames == "series":
            self.columns = ("frame", "t", "samples_used", "noise", "force_rms", "force_needed", "data_inertia")
        self.heading: tuple[str, ...] = ()

    def say(self, text: str) -> None:
        say(self.comm, text)

    def warn(self, text: str) -> None:
        if self.comm.rank == 0:
            print(f"pstokes: warning: {text}", file=sys.stderr, flush=True)

    def signal(self) -> str | None:
        return signals.received[0] if signals.received else None

    def begun(self) -> None:
        size = self.comm.size
        self.say(f"pstokes {__version__} on {size} rank{'s' * (size > 1)}, {self.problem.stokes_solver} Stokes solver")
        for line in problem_lines(self.case.attributes):
            self.say(line)
        if (data := self.case.measurements) and self.problem.framed:
            self.say(labelled("data", f"{data.count} frame(s), of which number {data.typical + 1} is typical:"))
        for note in self.case.frame.notes if self.case.frame else ():
            self.say(labelled("data", note))
        if self.settings.restart:
            self.say(labelled("restart", f"from {self.settings.restart}"))

    def planned(self) -> None:
        # Now, so that a long run can be stopped and put right; but PETSc reads some options only as a solve ends.
        self.unused.warn("pc_|ksp_(?!converged|view|final|plot|compute)")

    def iterated(self, iteration: int, residual: float, cost: float, more: str = "") -> None:
        quiet, monitored = bool(self.columns), any(n.startswith("ksp_monitor") for n in self.settings.petsc)
        line = f"{iteration:<4} residual {residual:.3e}" + f", J = {cost:.9g}" * (not math.isnan(cost))
        if more and not quiet:
            self.say(labelled("Newton step", f"{line}, {more}"))
        elif not quiet and not monitored and (iteration <= 10 or iteration % 10 == 0):
            self.say(labelled("iteration", line))

    def tried(self, trial: Trial) -> None:
        self._row(trial._asdict(), trial._fields[: 4 if self.problem.noise is None else 3])

    def finished(self, about: Mapping[str, Any], path: Path | None) -> None:
        if self.columns:
            total = self.case.measurements.count if self.case.measurements else 1
            shown = {"frame": f"{about.get('frame')} of {total}", "file": path}
            shown["force_needed"] = {True: "yes", False: "no"}.get(about.get("force_needed", ""))
            self._row({**about, **shown}, (*self.columns, "file"))
        else:
            self.say("\n".join([*outcome_lines(about), labelled("file", str(path))]))

    def _row(self, values: dict[str, Any], names: tuple[str, ...]) -> None:
        if self.heading != names:
            self.heading = names
            self.say(tables.line(names, names))
        self.say(tables.line([values[name] for name in names], names))
