"""One run from start to end: the values of β or the frames in turn, with their files, checkpoints and reports."""

from __future__ import annotations

import os
import time
from collections.abc import Iterator, Mapping
from typing import Any, NoReturn

from mpi4py import MPI

from pstokes.api import restart
from pstokes.api.approach import Approach
from pstokes.api.case import Case
from pstokes.api.contents import Contents
from pstokes.api.outputs import Outputs
from pstokes.api.reporter import Reporter
from pstokes.control.idle import idle_options
from pstokes.errors import Error, InputError, Interrupted, NotConverged, WriteError
from pstokes.optimise.loop import Optimiser
from pstokes.optimise.outcome import Guess, Outcome
from pstokes.problem import Problem
from pstokes.problem.fields import nonlinear
from pstokes.problem.settings import Settings
from pstokes.results.layout import FORCES, HISTORIES
from pstokes.results.result import Result
from pstokes.runtime import petsc_options
from pstokes.runtime.timing import phase

COARSE_CELLS = 20  # the Reynolds number of a cell, above which it cannot resolve a shear layer


class Run(Reporter):
    """Every method is collective."""

    returns = True  # whether the caller wants each result's fields, even of one that a restart skips
    case: Case
    approach: Approach  # that of the solve which is under way

    def __init__(self, problem: Problem, settings: Settings, comm: MPI.Comm, prefix: str = "") -> None:
        super().__init__(comm, settings.time_limit)
        self.problem, self.settings, self.prefix = problem, settings, prefix
        self.outputs: Outputs | None = None
        self.guess: Guess | None = None
        self.frame_errors: list[Error] = []

    def results(self) -> Iterator[Result]:
        """Solve for each β or frame, write its file if there is an output, and yield its result."""
        with Case(self.problem, self.settings, self.comm, self.prefix, self) as self.case:
            data, output, source = self.case.measurements, self.settings.output, self.settings.restart
            frames = data.count if data and self.problem.framed else 0
            if output is not None:
                self.outputs = Outputs(output, self.problem, self.comm, frames, data.files if data else ())
                if self.outputs.table and source and os.path.realpath(source) == os.path.realpath(output):
                    source = None  # it names the numbered results, and is no file itself
            if source and restart.other_margin(self.case, source):
                self.note(f"{source} has another margin around the samples, so the fit starts afresh")
                source = None
            earlier = {} if source is None else restart.check_restart(self.case, source)
            yield from self._stream(source, earlier) if self.case.streams else self._optimise(source, earlier, frames)
        if frames and len(self.frame_errors) == frames:
            raise self.frame_errors[0]
        if self.outputs and not self.frame_errors:
            self.outputs.remove_checkpoint()

    def wants_checkpoint(self) -> bool:
        due = time.monotonic() - self.checkpointed >= self.settings.checkpoint_interval
        return self.outputs is not None and bool(self.comm.bcast(due))

    def checkpoint(self, outcome: Outcome) -> None:
        self._write_checkpoint(outcome, False)
        self.checkpointed_at(f"iteration {outcome.iterations}")

    def _optimise(self, source: str | None, earlier: dict[str, Any], frames: int) -> Iterator[Result]:
        """`source` is the file to start from, and `earlier` its attributes."""
        self.case.discretise()
        self.guess = None if source is None else restart.read_guess(self.case, source, earlier["beta"])
        self.begun()
        self._warn_of_input()
        for text in idle_options(self.case.objective):
            self.doubt(text)
        try:
            for index, approach in enumerate(self._approaches(earlier) * (frames or 1)):
                yield from self._frame(index, approach) if frames else self._solve(index, approach)
        except (NotConverged, InputError):
            self._write_table()
            raise
        self._write_table()

    def _stream(self, source: str | None, earlier: dict[str, Any]) -> Iterator[Result]:
        from pstokes.api.streaming import Streaming

        with Streaming(self.case, self, self.outputs, self.returns) as flow:
            self.begun()
            for text in flow.warnings:
                self.doubt(text)
            if source is not None:
                flow.resume(source, earlier)
            result = flow.solve()
        self._warn_of_cells(result.attributes)
        tables = {name: result[name] for name in FORCES + HISTORIES if name in result}
        self.finished(result.attributes | tables, self.outputs.results[0] if self.outputs else None)
        yield result

    def _approaches(self, earlier: dict[str, Any]) -> list[Approach]:
        """One for each β."""
        if self.case.measurements is None:
            return [Approach(self.case, beta) for beta in self.case.problem.betas(self.case.box)]
        if self.problem.stated or self.problem.time:
            from pstokes.api.stated_fit import StatedFit, TimedFit

            if self.problem.beta is None and not self.problem.forceless:
                self.warn("the samples choose beta only for a steady fit by a force, so it has its default: give -beta")
            kind = TimedFit if self.problem.time else StatedFit
            return [kind(self.case, beta, self) for beta in self.case.problem.betas(self.case.box)]
        from pstokes.api.choice import Chooser

        chooser = Chooser(self.case, self, self.tried, earlier)
        try:
            with phase("search"):
                return [*chooser.approaches()]
        except NotConverged as error:
            self.approach = chooser.searching
            self._fail(str(error), chooser.at_rest(isinstance(error, Interrupted)))

    def _frame(self, index: int, approach: Approach) -> Iterator[Result]:
        try:
            self.case.use(index)
            self._warn_of_input()
            yield from self._solve(index, approach)
        except (Interrupted, WriteError):
            raise
        except Error as error:
            self.frame_errors.append(type(error)(f"frame {index + 1}: {error}"))
            self.warn(f"frame {index + 1} is left out: {error}")
        self.guess = self.guess if nonlinear(self.case.problem) else None  # another frame's noise is no start

    def _solve(self, index: int, approach: Approach) -> Iterator[Result]:
        case, outputs = self.case, self.outputs
        path = outputs.results[index] if outputs else None
        stored = outputs.stored(index) if outputs and self.settings.restart else {}
        alike = stored.get("converged") and stored["beta"] == approach.beta
        if outputs and path and alike and restart.same_box(case, stored):
            if case.fingerprint and stored.get("fingerprint") == case.fingerprint:
                if self.problem.framed and nonlinear(self.case.problem):  # the next frame starts as it would have
                    self.guess = restart.read_guess(case, path, stored["beta"])
                outputs.record(index, stored)
                self.finished(stored, path)
                yield from [restart.read_result(case, path)] if self.returns else []
                return
            self.guess = restart.read_guess(case, path, stored["beta"])
        contents = self._minimise(approach)
        contents.attributes["seconds"] = self.comm.bcast(self.seconds())
        result, about = contents.result(path, keep=self.returns), contents.attributes | contents.arrays
        del contents
        if outputs:
            outputs.record(index, about)
        self.finished(about, path)
        yield result

    def _minimise(self, approach: Approach) -> Contents:
        self.approach, objective = approach, approach.objective()
        with (
            petsc_options.inserted(approach.options, self.prefix, replace=False),
            self.case.optimiser(objective, approach.beta, self) as optimiser,
        ):
            outcome, self.guess = approach.minimise(optimiser, self.guess), None
            return self._conclude(outcome, optimiser)

    def _conclude(self, outcome: Outcome, optimiser: Optimiser) -> Contents:
        for text in self.case.model.take_notes():
            self.note(text)
        self._warn_of_cells(outcome.state.diagnostics)
        if outcome.failure:
            self._fail(outcome.failure, outcome)
        try:
            contents = self.approach.conclude(outcome, optimiser)
        except NotConverged as error:
            outcome.interrupted = isinstance(error, Interrupted)
            self._fail(f"the fit converged, but what follows from it was not finished: {error}", outcome)
        if self.problem.time:
            from pstokes.unsteady.start import warnings_of_ringing

            for text in warnings_of_ringing(self.case.model, self.case.fields, outcome.state.pressure):
                self.doubt(text)
        self.guess = outcome.guess(optimiser.objective.model.problem)
        return contents

    def _warn_of_cells(self, diagnostics: Mapping[str, Any]) -> None:
        if diagnostics.get("cell_reynolds", 0) > COARSE_CELLS:
            self.doubt(
                f"the cells are too coarse for a Reynolds number of {diagnostics['reynolds']:.3g}: a cell's is "
                f"{diagnostics['cell_reynolds']:.3g}, and above {COARSE_CELLS} layers are lost: try more -cells"
            )

    def _warn_of_input(self) -> None:
        for text in (*self.case.given.warnings, *(self.case.frame.warnings if self.case.frame else ())):
            self.doubt(text)

    def _write_table(self) -> None:
        if self.outputs:
            self.outputs.write_table()

    def _write_checkpoint(self, outcome: Outcome, fields: bool) -> Result:
        """The result has its `fields` only if they are wanted."""
        contents = self.approach.contents(outcome)
        contents.attributes["seconds"] = self.comm.bcast(self.seconds())
        return contents.result(self.outputs.checkpoint if self.outputs else None, keep=fields)

    def _fail(self, message: str, outcome: Outcome) -> NoReturn:
        outcome.failure = message
        result = self._write_checkpoint(outcome, self.returns)
        if self.outputs:
            message += f". The last iterate is in {self.outputs.checkpoint}, from which -restart goes on"
        raise (Interrupted if outcome.interrupted else NotConverged)(message, result)
