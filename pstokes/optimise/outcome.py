"""What every optimiser takes, tells and gives."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pstokes.control.objective import State
from pstokes.problem import Problem
from pstokes.problem.fields import nonlinear
from pstokes.problem.schedule import Schedule

RTOL = 1e-10
GRADIENT_SLACK = 100  # an iteration's norm is not the gradient's, which may miss the tolerance by this factor
GRADIENT_FLOOR = 1e-9  # and which rounding can keep from falling further


def allowed_gradient(tolerance: float) -> float:
    """The relative gradient, computed afresh, with which a solve counts as converged."""
    return max(GRADIENT_SLACK * tolerance, GRADIENT_FLOOR)


class Guess(NamedTuple):
    """A `State`'s control, with the β that it belongs to. Its velocity helps only with convection."""

    control: np.ndarray
    beta: float
    velocity: np.ndarray | None = None
    unknowns: Mapping[str, np.ndarray] | None = None  # as a `State` has them


class Change(NamedTuple):
    """How an optimum moves, to first order. All three are functions."""

    control: np.ndarray
    velocity: np.ndarray
    pressure: np.ndarray


@dataclass
class Outcome:
    """Where a solve ended. `failure` says why, unless it converged."""

    beta: float
    state: State
    method: str = "none"
    levels: int = 1
    history: list[float] = field(default_factory=list)  # the method's residual at each iteration
    costs: list[float] = field(default_factory=list)  # and J there
    failure: str | None = None
    interrupted: bool = False

    @property
    def iterations(self) -> int:
        return max(len(self.history) - 1, 0)

    def guess(self, problem: Problem) -> Guess:
        """For the next solve, with no more fields than that needs."""
        velocity = self.state.velocity if nonlinear(problem) else None
        return Guess(self.state.control, self.beta, velocity, self.state.unknowns)


class Watcher:
    """Follows a solve. This one does nothing. Every method is called on all ranks together."""

    def say(self, text: str) -> None:
        """A line for the user."""

    def note(self, text: str) -> None:
        """One method or preconditioner gives way to another."""
        self.say(f"note: {text}")

    def stepped(self, done: int, schedule: Schedule) -> None:
        """As `schedule.Stepped`."""

    def planned(self) -> None:
        """The solvers are set up, and about to start."""

    def iterated(self, iteration: int, residual: float, cost: float, more: str = "") -> None:
        """One more entry of the history. A Newton step has `more` to say."""

    def wants_stop(self) -> str | None:
        """Why the solve must stop, if it must."""
        return None

    def wants_checkpoint(self) -> bool:
        return False

    def checkpoint(self, outcome: Outcome) -> None:
        """An iterate on the way."""


class Quiet(Watcher):
    """For a solve that only serves another. It stops with that one, and passes on its notes."""

    def __init__(self, watcher: Watcher) -> None:
        self.watcher = watcher

    def note(self, text: str) -> None:
        self.watcher.note(text)

    def stepped(self, done: int, schedule: Schedule) -> None:
        self.watcher.stepped(done, schedule)

    def wants_stop(self) -> str | None:
        return self.watcher.wants_stop()
