"""The terms of J that depend on the flow, each with its value, its gradient and its Hessian's action.

A derivative is a pair of dual vectors, for the velocity and the pressure: the adjoint's load and source. None stands
for zero, in a derivative and for a flow. Every method is collective.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from pstokes.control.equations import Flow
from pstokes.control.given import Given
from pstokes.control.norms import CornerNorm, Norm
from pstokes.fem.spaces import Space

Derivative = tuple[Any, Any]


class Term(ABC):
    """Its targets come from the `Given` of its grid. In time its value is a sum over the stages, without Δt."""

    @abstractmethod
    def value(self, given: Given, flow: Flow | None) -> tuple[float, dict[str, float]]:
        """Its part of J, and the diagnostics that it gives the result."""

    @abstractmethod
    def gradient(self, given: Given, flow: Flow | None) -> Derivative: ...

    @abstractmethod
    def hessian(self, change: Flow) -> Derivative:
        """The action on a change of the flow. It may return that change's own arrays."""

    @abstractmethod
    def on(self, spaces: Sequence[Space], rank_one: bool = True) -> Term:
        """The same on a coarser grid or in steady spaces. Without `rank_one` it leaves out a part of that rank."""

    def initial_gradient(self, given: Given, flow: Flow) -> np.ndarray | float:
        """Its derivative by u(0), where it reads that itself."""
        return 0.0

    def hessian_with_initial(self, change: Flow, initial: np.ndarray) -> tuple[Derivative, np.ndarray | float]:
        """As `hessian`, if u(0) changes too; and what `initial_gradient` gains."""
        return self.hessian(change), 0.0

    def matrices(self) -> Derivative:
        """The Hessian for a factorisation, as in `Norm.gathered`. What is left out only costs iterations."""
        return None, None

    def rank_one(self) -> tuple[float, Derivative] | None:
        """A weight s and a steady dual vector g, if the Hessian has a part s·ggᵀ that coarser grids represent badly."""
        return None


@dataclass
class Tracking(Term):
    """γ/2 ‖u − u_d‖², or the like in a subclass. `field` counts the velocity and the pressure."""

    gamma: float
    norm: Norm
    field: ClassVar[int] = 0
    name: ClassVar[str] = "velocity_error"

    def target(self, given: Given) -> np.ndarray:
        assert given.velocity_target is not None
        return given.velocity_target

    def value(self, given: Given, flow: Flow | None) -> tuple[float, dict[str, float]]:
        size = self.norm.distance(None, self.target(given))
        distance = self.norm.distance(flow[self.field], self.target(given)) if flow else size
        return self.gamma / 2 * distance**2, {self.name: distance / size if size else math.nan}

    def gradient(self, given: Given, flow: Flow | None) -> Derivative:
        return self._derivative(self.gamma and self.norm.gradient(flow and flow[self.field], self.target(given)))

    def hessian(self, change: Flow) -> Derivative:
        return self._derivative(self.gamma and self.norm.apply(change[self.field]))

    def on(self, spaces: Sequence[Space], rank_one: bool = True) -> Term:
        norm = self.norm.plain if isinstance(self.norm, CornerNorm) and not rank_one else self.norm
        return replace(self, norm=norm.on(spaces[self.field]))

    def matrices(self) -> Derivative:
        return self._derivative(self.norm.gathered() if self.gamma else None)

    def rank_one(self) -> tuple[float, Derivative] | None:
        corner = self.gamma and isinstance(self.norm, CornerNorm) and self.norm
        return (self.gamma * corner.volume, (None, corner.corner)) if corner else None

    def _derivative(self, part: Any) -> Derivative:
        if not self.gamma or part is None:
            return None, None
        part = part if self.gamma == 1 else self.gamma * part
        return (None, part) if self.field else (part, None)


class PressureTracking(Tracking):
    field, name = 1, "pressure_error"

    def target(self, given: Given) -> np.ndarray:
        assert given.pressure_target is not None
        return given.pressure_target


@dataclass
class SampleTracking(Tracking):
    """`velocities` are this rank's samples. Its `misfit` is the root mean square of one component, like the noise."""

    velocities: np.ndarray

    def target(self, given: Given) -> np.ndarray:
        return self.velocities

    def value(self, given: Given, flow: Flow | None) -> tuple[float, dict[str, float]]:
        (value, diagnostics), box = super().value(given, flow), self.norm.space.grid.box
        return value, diagnostics | {"misfit": math.sqrt(2 * value / self.gamma / (box.volume * box.dim))}


def total(derivatives: Iterable[Derivative], velocity: Space | None = None) -> Derivative:
    """Their sum. Given the velocity's space, its load is an array even if it is zero."""
    parts = [[part for part in column if part is not None] for column in zip((None, None), *derivatives, strict=True)]
    load, source = (sum(column[1:], column[0]) if column else None for column in parts)
    return np.zeros(velocity.size) if load is None and velocity else load, source
