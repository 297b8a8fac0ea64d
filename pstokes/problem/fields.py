"""A problem's formulas, compiled."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pstokes.problem.box import Box
from pstokes.problem.definition import Problem
from pstokes.problem.formulas import Compiled, compile_field
from pstokes.problem.physics import Varying, is_formula

# Takes coordinates x, y[, z] that broadcast against each other, and gives an array for each component.
Field = Callable[[Sequence[np.ndarray]], Sequence[np.ndarray]]

SCALARS = ("target_p", "control_region", "weight_u", "solid")
SHAPES = ("control_region", "solid")  # which do not change in time


@dataclass(frozen=True)
class Fields:
    """Each has its option's name, and is None if that is not given. In time, `at` must come before they are called."""

    target_u: Field | None = None
    target_p: Field | None = None
    wall_u: Field | None = None
    force: Field | None = None
    lower: Field | None = None
    upper: Field | None = None
    control_region: Field | None = None
    weight_u: Field | None = None
    initial_u: Field | None = None
    solid: Field | None = None
    solid_u: Field | None = None
    force_cost: Field | None = None  # c in β/2 ∫c|f|². It has no option, since only samples give it.

    @classmethod
    def compile(cls, problem: Problem, dim: int) -> Fields:
        """All but the region `unsampled`, which only the samples can give."""
        formulas = {item.name: getattr(problem, item.name, None) for item in dataclasses.fields(cls)}
        formulas["target_u"], formulas["target_p"] = problem.targets
        if problem.unsampled:
            del formulas["control_region"]
        compiled = {}
        for name, formula in formulas.items():
            if formula is not None:
                timeless = "its shape cannot change in time" if name in SHAPES else None
                timeless = timeless if problem.time else "there is no time without -time"
                components = 1 if name in SCALARS else dim
                compiled[name] = compile_field(name, formula, dim, components, name in ("lower", "upper"), timeless)
        return cls(**compiled)

    def at(self, time: float) -> Fields:
        """The same at an instant."""
        timed: dict[str, Any] = {name: field.at(time) for name, field in vars(self).items() if varies(field)}
        return dataclasses.replace(self, **timed)


def varies(*fields: Field | None) -> bool:
    """Whether any of these depends on the time."""
    return any(isinstance(field, Compiled) and field.timed for field in fields)


def with_typical_values(problem: Problem, box: Box, speed: float = 0.0) -> Problem:
    """The same, with a `Varying` number for a viscosity or a drag that is a formula. `speed` is that of any samples."""
    if not (is_formula(problem.viscosity) or is_formula(problem.drag)):
        return problem
    from pstokes.problem.fluid import settled

    return settled(problem, box, speed)


def nonlinear(problem: Problem) -> bool:
    """Whether the flow's equations are. The problem must have its typical values."""
    return problem.convective or (isinstance(problem.viscosity, Varying) and problem.viscosity.law is not None)
