"""What a method is asked, what it yields, and the record that is kept of it."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from pstokes.control.objective import Objective, State
from pstokes.optimise.memory import Memory
from pstokes.optimise.outcome import Guess, Outcome, Watcher
from pstokes.problem.fields import nonlinear
from pstokes.runtime.timing import phase


@dataclass(frozen=True)
class Task:
    """One minimisation. `rtol`, `atol` and `max_it` are PETSc's options.

    One that only finds a start has an `accuracy`, the relative error that will do, and may have a share of the
    `convection`.
    """

    objective: Objective
    beta: float
    memory: Memory
    watcher: Watcher
    rtol: float
    atol: float
    max_it: int
    accuracy: float = 0.0
    convection: float = 1.0

    @property
    def convective(self) -> bool:
        """Whether its flow is nonlinear, by convection or by a viscosity of the shear rate."""
        return nonlinear(self.objective.model.problem) and self.convection > 0

    def tolerance(self, scale: float) -> float:
        """Both tolerances as a relative one, for residuals of this scale."""
        return max(self.rtol, self.atol / (scale or 1))

    def gradient_change(self, change: np.ndarray, load: np.ndarray | None) -> np.ndarray:
        """Minus what the changes of `Optimiser.sensitivity` add to the gradient with no convection: a new function."""
        gradient, hessian = self.objective.sample_gradient(change, self.beta), self.objective.hessian(self.beta)
        return gradient if load is None else gradient - hessian.misfit(np.r_[load, 0 * gradient[len(load) :]])

    def evaluate(self, guess: Guess) -> State:
        """Collective."""
        with phase("evaluate"):
            if not self.convective:
                return self.objective.evaluate(guess.control, self.beta)
            from pstokes.control.conditions import Conditions

            return Conditions(self.objective, self.beta, self.convection).near(guess.control, guess.velocity).state


@dataclass
class Iterate:
    """Where a method stands: at a state that was solved afresh, or at what a function gives if that is needed."""

    at: State | Callable[[], Guess | State]
    residual: float | None = None  # in the method's own measure; None makes no entry in the history
    cost: float = math.nan
    met: float | None = None  # the relative tolerance that the method believes it has met, which asks for the check
    sound: bool = False  # whether J only fell on the way here, so that the next method may start from it
    inner: int | None = None  # the Krylov iterations of a Newton step
    counted: int = 1  # what the step counts against -ksp_max_it

    def state(self, task: Task) -> State:
        """Collective."""
        if callable(self.at):
            found = self.at()
            self.at = found if isinstance(found, State) else task.evaluate(found)
        return self.at


class Progress:
    """The history, the interrupts and the checkpoints of one minimisation. Every method is collective.

    `method` gives the description and the levels of the method in use. `monitor` is `-ksp_monitor`.
    """

    def __init__(self, task: Task, method: Callable[[], tuple[str, int]], monitor: bool) -> None:
        self.task, self.watcher, self.method, self.monitor = task, task.watcher, method, monitor
        self.history: list[float] = []
        self.costs: list[float] = []
        self.spent = self.inner = 0
        self.interruption: str | None = None

    def record(self, iterate: Iterate, by_ksp: bool = False) -> None:
        """The loop calls this for all that a method yields. So does a KSP, which calls back and cannot yield."""
        if iterate.residual is not None:
            self._enter(iterate, iterate.residual, by_ksp)
        under_way = (len(self.history) > 1 and math.isfinite(iterate.residual or math.nan)) or (
            iterate.residual is None and not iterate.counted
        )
        if under_way and iterate.met is None and self.watcher.wants_checkpoint():
            self.watcher.checkpoint(self.outcome(iterate.state(self.task), "the solve was under way"))

    def _enter(self, iterate: Iterate, residual: float, by_ksp: bool) -> None:
        self.spent += iterate.counted if self.history else 0
        self.inner += iterate.inner or 0
        self.history.append(residual)
        self.costs.append(iterate.cost)
        number, remark = len(self.history) - 1, "" if iterate.inner is None else f"inner iterations {iterate.inner}"
        if isinstance(iterate.at, State) and iterate.at.diagnostics.get("bound_share"):
            remark = f"active on {iterate.at.diagnostics['bound_share']:.1%}, {remark}"
        if self.monitor and not by_ksp:
            PETSc.Sys.Print(f"{number:3} KSP Residual norm {residual:.12e}", comm=self.task.objective.model.comm)
        self.watcher.iterated(number, residual, iterate.cost, remark)

    def ended(self, more: int = 0) -> str | None:
        """Why no method may go on, if it has made `more` iterations since its last iterate."""
        if not self.interruption and (cause := self.watcher.wants_stop()):
            self.interruption = f"stopped by {cause}"
        if not self.interruption and self.history and self.spent + more >= self.task.max_it:
            return f"no convergence in {self.spent} iterations, the limit of -ksp_max_it"
        return self.interruption

    def outcome(self, state: State, failure: str | None) -> Outcome:
        objective, beta, diagnostics = self.task.objective, self.task.beta, state.diagnostics
        if objective.constraints or nonlinear(objective.model.problem):
            state = dataclasses.replace(state, diagnostics=diagnostics | {"inner_iterations": self.inner})
        if objective.constraints and failure:  # the iteration's own adjoint, from which a restart goes on
            state.adjoint_velocity = -beta * state.control[: len(state.velocity)]
        history = list(self.history) or [objective.first_gradient(beta) * diagnostics["gradient_norm"]]
        costs = [*self.costs[:-1], diagnostics["cost"]]
        return Outcome(beta, state, *self.method(), history, costs, failure, bool(failure and self.interruption))
