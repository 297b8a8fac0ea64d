"""The one loop around all methods: it tries each in turn, until an iterate passes the final check."""

from __future__ import annotations

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Generator, Sequence
from contextlib import closing

import numpy as np
from petsc4py import PETSc

from pstokes.control.residual import state_residual
from pstokes.errors import Interrupted, NotConverged
from pstokes.multilevel.configuration import Configuration
from pstokes.optimise.outcome import Change, Guess, Outcome, Quiet, allowed_gradient
from pstokes.optimise.progress import Iterate, Progress, Task
from pstokes.runtime import petsc_options
from pstokes.runtime.parallel import Owner
from pstokes.runtime.timing import phase

Iterates = Generator[Iterate, None, None]
INEXACT_FIT = 1e-3  # the tolerance of a fit that only has to tell one β from another
# Of `state_residual`, unless the tolerance allows more. Rounding alone leaves up to 1e-8, on 2048² cells.
ALLOWED_RESIDUAL = 1e-6


class GaveUp(NotConverged):
    """A method can do no more, and says why. With `final`, no other could."""

    def __init__(self, message: str, final: bool = False) -> None:
        super().__init__(message)
        self.final = final


class Ladder(Owner):
    """The preconditioners that a solver tries in turn, of which the first is in use."""

    title = ""  # what a run calls the solver, before its preconditioner

    def __init__(self, task: Task, configurations: Sequence[Configuration]) -> None:
        self.task, self.configurations = task, task.memory.hopeful(configurations, task.objective.model.box, task.beta)
        self.objective, self.model, self.beta = task.objective, task.objective.model, task.beta
        self.controls = self.model.controls(task.beta)

    @property
    def configuration(self) -> Configuration:
        return self.configurations[0]

    def describe(self) -> str:
        return self.title + self.configuration.describe(self.model.box, bool(self.title))

    def give_way(self, cause: str) -> bool:
        """Turn to the next preconditioner, if there is one, and say so."""
        self.task.memory.failed[self.model.box, self.configuration] = self.beta
        if len(self.configurations) == 1:
            return False
        del self.configurations[0]
        self.task.watcher.note(f"on {self.model.box} cells {cause}; going on with {self.describe()}")
        return True


class Method(Ladder, ABC):
    """A way to the optimum, with its preconditioners. It sets nothing up until it is used. All is collective."""

    @abstractmethod
    def iterates(self, start: Guess | None, progress: Progress) -> Iterates:
        """First the start, before any set-up, and then one for each step. Raises `GaveUp`.

        It is resumed after an iterate that has `met` its tolerance only if the check failed, and should then go on.
        """

    @abstractmethod
    def sensitivity(self, change: np.ndarray, tolerance: float, load: np.ndarray | None) -> Change:
        """As `Optimiser.sensitivity`, once this method has found the optimum."""

    def residual(self, velocities: np.ndarray | None, tolerance: float) -> tuple[np.ndarray, float] | None:
        """What the fit of some velocities, or of the samples', leaves of them, and its ‖f‖; if there is a short way."""
        return None

    def view(self, viewer: PETSc.Viewer) -> None:
        """Its solvers, for `-ksp_view`, unless a KSP has shown them."""

    def advice(self) -> str:
        """What a user could change if it fails, after a semicolon."""
        return ""


class Optimiser(Owner):
    """For one objective and one β. `methods` holds those that have not given up, and `reason` says why they were
    chosen. Every method is collective."""

    def __init__(self, methods: Sequence[Method], reason: str = "") -> None:
        self.methods, self.reason = [self.keep(method) for method in methods], reason
        self.task, self.objective = methods[0].task, methods[0].objective

    def minimise(self, guess: Guess | None = None) -> Outcome:
        """Find the optimal control, to `-ksp_rtol` and within `-ksp_max_it`."""
        task, model = self.task, self.objective.model
        shown = not isinstance(task.watcher, Quiet)
        monitor, view = (shown and petsc_options.given(model.prefix + name) for name in ("ksp_monitor", "ksp_view"))
        progress = Progress(task, lambda: (self.methods[0].describe(), self.methods[0].configuration.levels), monitor)
        if view:
            self._view_choice()
        while True:
            with phase("iterate"), np.errstate(all="ignore"):
                last, failure = self._follow(self.methods[0].iterates(guess, progress), progress)
            if view:
                self.methods[0].view(PETSc.Viewer.STDOUT(model.comm))
            if failure is None or progress.interruption:
                return progress.outcome(last.state(task), progress.interruption if failure else None)
            if failure.final or len(self.methods) == 1:
                return progress.outcome(last.state(task), f"{failure}{self.methods[0].advice()}")
            if last.sound and math.isfinite(last.state(task).diagnostics["cost"]):
                guess = progress.outcome(last.state(task), None).guess(model.problem)
            self.methods.pop(0).destroy()
            task.watcher.note(f"{str(failure).split(';')[0]}; going on with {self.methods[0].describe()}")

    def sensitivity(self, change: np.ndarray, tolerance: float, load: np.ndarray | None = None) -> Change:
        """How the last optimum moves if the samples gain `change`, and the given force the dual vector `load`.

        Raises `NotConverged`.
        """
        return self.methods[0].sensitivity(change, tolerance, load)

    def unexplained(self, change: np.ndarray, tolerance: float) -> np.ndarray:
        """What that move leaves of the change, at the samples."""
        if found := self.methods[0].residual(change, tolerance):
            return found[0]
        return change - self.objective.sample_norm.evaluate(self.sensitivity(change, tolerance).velocity)

    def inexact_fit(self) -> tuple[np.ndarray, float] | None:
        """The optimum's residual at the samples and ‖f‖, to a few digits, if those are cheaper than the optimum."""
        try:
            return self.methods[0].residual(None, INEXACT_FIT)
        except NotConverged as error:
            self.task.watcher.note(f"{error}; going on with the full fit")
            return None

    def _follow(self, iterates: Iterates, progress: Progress) -> tuple[Iterate, GaveUp | None]:
        """One method to its end: its last iterate, and why that is not the optimum."""
        last, fault = next(iterates), None
        try:
            with closing(iterates):
                while not (ended := progress.ended()):
                    if (iterate := next(iterates, None)) is None:
                        return last, GaveUp(fault or "the iteration made no more progress")
                    progress.record(iterate)
                    if not math.isfinite(iterate.residual or 0):
                        return last, GaveUp(f"the iteration broke down at step {len(progress.history) - 1}")
                    last = iterate
                    if last.met is not None and (self.task.accuracy or not (fault := self._fault(last))):
                        return last, None
            return last, GaveUp(ended, final=True)
        except GaveUp as failure:
            return last, GaveUp(str(failure), failure.final)  # without its traceback, which holds the method's arrays
        except Interrupted as error:
            return last, GaveUp(progress.ended() or str(error), final=True)
        except NotConverged as error:  # of an inner solver, which cannot evaluate the last iterate either
            other = callable(last.at) and self.objective.model.problem.stokes_solver != "transform"
            last.state(dataclasses.replace(self.task, objective=self.objective.by_transforms) if other else self.task)
            return last, GaveUp(f"{error}{'. The transform solver has evaluated the last iterate' * other}", final=True)

    def _fault(self, iterate: Iterate) -> str | None:
        """The final check: what keeps an iterate that has `met` its tolerance from being the optimum."""
        state, allowed = iterate.state(self.task), allowed_gradient(iterate.met or 0)
        for name, words in (("gradient_norm", "gradient's norm"), ("flow_residual", "Navier–Stokes residual")):
            if not (value := state.diagnostics.get(name, 0)) <= allowed:
                return f"the iteration ended, but the {words} is {value:.1e}, not below {allowed:.1e}"
        with phase("check"):
            value = state_residual(state.objective or self.objective, state, self.task.beta)
        state.diagnostics["state_residual"] = value
        if not (value <= (allowed := max(allowed, ALLOWED_RESIDUAL)) and math.isfinite(state.diagnostics["cost"])):
            fault = (
                f"their relative residual is {value:.1e}, not below {allowed:.1e}"
                if value > allowed
                else "they are not finite"
            )
            raise GaveUp(f"the state and the adjoint fail the discrete equations: {fault}", final=True)
        return None

    def _view_choice(self) -> None:
        box, lines = self.objective.model.box, [f"pstokes: the methods to try in turn, for {self.reason}:"]
        lines += [f"  {x.title}{each.describe(box, bool(x.title))}" for x in self.methods for each in x.configurations]
        PETSc.Sys.Print("\n".join(lines), comm=self.objective.model.comm)
