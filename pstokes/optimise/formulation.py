"""The semismooth Newton–Krylov iteration. A formulation says what its unknowns are, and solves for a step."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from petsc4py import PETSc

from pstokes.control.objective import State
from pstokes.optimise.line_search import dual_length
from pstokes.optimise.loop import Method
from pstokes.optimise.outcome import RTOL, Change, Guess, allowed_gradient
from pstokes.runtime.parallel import Owner

Stop = Callable[[int], object]  # is told a Krylov solver's iteration, and answers whether it must end


class HasResidual(Protocol):
    @property
    def residual(self) -> float:
        """Relative to its scale."""


Point = TypeVar("Point", bound=HasResidual)


class Step(NamedTuple):
    """`advance` gives the point at a length along it. `slope` is that of a convex function that it should lower."""

    advance: Callable[[float], Any]
    inner: int
    slope: Callable[[float], float] | None = None


class Steps(Protocol):
    def step(self, point: Any, goal: float, stop: Stop) -> Step | None:
        """Newton's, no more exact than a residual of `goal` needs. None if no progress can be made. Collective."""


def newton_iterates(steps: Steps, point: Point, goal: float, stop: Stop) -> Iterator[tuple[Point, int, bool]]:
    """Each point, with the Krylov iterations that led to it, and whether it has met the goal. Collective.

    A residual that only rounding keeps from falling has met it too.
    """
    inner, before = 0, math.inf
    while math.isfinite(residual := point.residual):
        yield point, inner, residual <= goal or before / 2 < residual <= allowed_gradient(RTOL)
        if (step := steps.step(point, goal, stop)) is None:
            return
        point, inner, before = step.advance(dual_length(step.slope) if step.slope else 1.0), step.inner, residual
        del step


class Formulation(Owner, ABC, Generic[Point]):
    """For the task of a method, under that method's preconditioners. Every method is collective."""

    def __init__(self, method: Method) -> None:
        self.method, self.task, self.objective, self.beta = method, method.task, method.objective, method.beta
        self.model, self.controls = method.model, method.controls

    @abstractmethod
    def start(self, guess: Guess, near: bool) -> Point:
        """The point of a guess, which may be known to be `near` the optimum."""

    @abstractmethod
    def step(self, point: Point, goal: float, stop: Stop) -> Step | None: ...

    @abstractmethod
    def state(self, point: Point, met: bool) -> State | Callable[[], Guess]:
        """As `Iterate.at`."""

    @abstractmethod
    def sensitivity(self, point: Point, change: np.ndarray, tolerance: float, load: np.ndarray | None) -> Change:
        """As `Optimiser.sensitivity`."""

    def error(self, point: Point) -> float:
        """An estimate of the control's relative error, if there is one besides the residual."""
        return math.inf

    def residual(self, velocities: np.ndarray, tolerance: float) -> tuple[np.ndarray, float] | None:
        """As `Method.residual`."""
        return None

    def view(self, viewer: PETSc.Viewer) -> None:
        """Its last preconditioner."""
