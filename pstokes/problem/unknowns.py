"""The unknowns that `-unknowns` declares, such as `a=1, b(t)=0 in -2..2, m(x,y)=0.5 in 0..1`."""

from __future__ import annotations

import dataclasses
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pstokes.errors import InputError
from pstokes.problem.definition import Problem
from pstokes.problem.stored import MARK
from pstokes.problem.values import split

FLOW = ("u", "v", "w", "p", "vorticity", "shear_rate", "dissipation")
FORCES = ("solid_fx", "solid_fy", "solid_fz")
FUNCTIONALS = ("integral", "boundary")
USERS = ("wall_u", "solid_u", "force", "initial_u", "viscosity", "drag")  # the options in which an unknown may stand
_DECLARATION = re.compile(
    r"([A-Za-z]\w*)\s*(?:\(([^()]*)\))?\s*=\s*(.+?)(?:\s+in\s+(.+?)\s*\.\.\s*(.+))?", re.ASCII | re.DOTALL
)
_NAME = re.compile(r"(?<![\w.])[A-Za-z_]\w*")


@dataclass(frozen=True)
class Unknown:
    """A number, or with `axes` a Q1 field. If it is `timed` it has a value at each stage. `start` is an expression."""

    name: str
    axes: int
    timed: bool
    start: str
    lower: float = -math.inf
    upper: float = math.inf

    @property
    def bounded(self) -> bool:
        return math.isfinite(self.lower) and math.isfinite(self.upper)


def parse_unknowns(text: str | None) -> tuple[Unknown, ...]:
    found = tuple(map(_declared, split(text, ","))) if text is not None else ()
    if len({unknown.name for unknown in found}) < len(found):
        raise InputError(f"-unknowns declares a name twice: {text!r}")
    return found


def names_in(formula: Any) -> set[str]:
    """The names in a formula's texts."""
    if isinstance(formula, str):
        return set(_NAME.findall(formula))
    return set().union(*map(names_in, formula)) if isinstance(formula, list | tuple) else set()


def at_starts(problem: Problem) -> Problem:
    """The same with each unknown's start in its place, and with the defaults that an objective and unknowns change."""
    unknowns = parse_unknowns(problem.unknowns)
    changes = {name: _with_starts(getattr(problem, name), unknowns) for name in USERS}
    if problem.control_region is None and names_in([problem.objective, problem.constraint]) & set(FORCES):
        changes["control_region"] = 1  # which keeps the force out of the solids
    changes |= {"control_region": 0} if problem.forceless else {}
    changes |= {"gamma_final": 0} if problem.targets[0] is None else {}
    changes |= {"gamma_p": 0} if problem.targets[1] is None else {}
    return dataclasses.replace(problem, **changes)


def _with_starts(formula: Any, unknowns: Sequence[Unknown]) -> Any:
    starts = {unknown.name: f"({unknown.start})" for unknown in unknowns}
    if isinstance(formula, str) and names_in(formula):
        return _NAME.sub(lambda match: starts.get(match[0], match[0]), formula)
    return tuple(_with_starts(part, unknowns) for part in formula) if isinstance(formula, list | tuple) else formula


def _declared(text: str) -> Unknown:
    from pstokes.problem.expressions import CONSTANTS, FUNCTIONS

    if not (match := _DECLARATION.fullmatch(text)):
        raise InputError(f"-unknowns: {text!r} is not of the form a=1, b(t)=0 in -2..2 or m(x,y)=0.5 in 0..1")
    name, arguments = match[1], "".join((match[2] or "").split()).replace(",", "")
    if name in (*"xyzt", "in", "inf", *FLOW, *FORCES, *FUNCTIONALS, *CONSTANTS, *FUNCTIONS) or name[-2:] in (
        "_x",
        "_y",
        "_z",
    ):
        raise InputError(f"-unknowns: the name {name} has another meaning in expressions")
    if (axes := arguments.removesuffix("t")) not in ("", "xy", "xyz"):
        raise InputError(
            f"-unknowns: {name} may take (t), all the coordinates, or those and then t, but not ({match[2]})"
        )
    try:
        bounds = [float(bound) for bound in match.groups()[3:] if bound is not None]
    except ValueError:
        raise InputError(f"-unknowns: the bounds of {name} must be numbers, not {match[4]}..{match[5]}") from None
    if bounds and not bounds[0] <= bounds[1]:
        raise InputError(f"-unknowns: no value of {name} lies within its bounds {match[4]}..{match[5]}")
    if MARK in match[3]:
        raise InputError(f"-unknowns: the start of {name} cannot be a stored field: -restart takes it from a result")
    if wrong := names_in(match[3]) & set("xyzt") - set(arguments):
        raise InputError(f"-unknowns: the start of {name} cannot use {min(wrong)}, on which {name} does not depend")
    return Unknown(name, len(axes), arguments.endswith("t"), match[3], *bounds)
