"""A viscosity and a drag that are formulas: their values at points, and typical values for the problem's scales."""

from __future__ import annotations

import dataclasses
import inspect
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from pstokes.errors import InputError
from pstokes.problem.box import Box
from pstokes.problem.definition import Problem
from pstokes.problem.expressions import Points
from pstokes.problem.formulas import Compiled, compile_field
from pstokes.problem.physics import Varying, is_formula
from pstokes.problem.symbolic import Expression, evaluate, parse_expression

RATE = "shear_rate"
LATTICE = {2: 64, 3: 16}  # points along each axis, and `INSTANTS` in time, at which typical values are taken
INSTANTS = 4
LEAST_RATE = 1e-8  # of the typical one. It is added in quadrature, so that a power law is finite in a fluid at rest.


@dataclass(frozen=True)
class ShearLaw:
    """ν as a function of the shear rate. `typical` is a rate that the problem's data suggest."""

    expression: Expression
    typical: float = 1.0

    def rate(self, squares: np.ndarray) -> np.ndarray:
        """From 2ε:ε."""
        return np.sqrt(squares + (LEAST_RATE * self.typical) ** 2)

    def derivatives(self, points: Points, time: float | np.ndarray, rate: np.ndarray, order: int) -> list[np.ndarray]:
        """ν and its derivatives by the rate, up to this order. They are not checked."""
        expressions = [self.expression.derivative(*[RATE] * n) for n in range(order + 1)]
        return evaluate(expressions, points, time, {RATE: rate})

    def at_typical(self, points: Points, time: float) -> np.ndarray:
        return self.derivatives(points, time, np.array(self.typical), 0)[0]


def settled(problem: Problem, box: Box, speed: float) -> Problem:
    """The same problem, with `Varying` numbers for its formulas."""
    timeless = None if problem.time else "there is no time without -time"
    times = [(problem.time or 0) * (n + 0.5) / INSTANTS for n in range(INSTANTS)]
    points, found = _fluid_lattice(problem, box), {}
    for name in ("viscosity", "drag"):
        if not is_formula(formula := getattr(problem, name)):
            continue
        sample: Callable[[Points, float], np.ndarray]
        if law := _shear_law(name, formula, box.dim, timeless):
            law = dataclasses.replace(law, typical=_typical_rate(problem, box, law, points, times[-1], speed))
            sample, timed, where = law.at_typical, "t" in law.expression.names, f", {RATE} = {law.typical:g}"
        else:
            field = compile_field(name, formula, box.dim, 1, timeless=timeless)
            sample, timed, where = partial(_sample, field), field.timed, ""
        sample = partial(_checked, name, sample, timed, where)
        values = np.array([np.broadcast_to(sample(points, t), points[0].shape) for t in times[: INSTANTS * timed or 1]])
        typical = math.exp(np.log(values).mean()) if name == "viscosity" else values.mean()
        found[name] = Varying(typical, formula, sample, tuple(times) if timed else (), law)
    return dataclasses.replace(problem, **found)  # type: ignore[arg-type]


def refuse_at(what: str, wrong: np.ndarray, values: np.ndarray, places: dict[str, np.ndarray], more: str = "") -> None:
    """Raise `InputError` with the first place at which `wrong` is true, if there is one."""
    wrong, values, *rest = np.broadcast_arrays(wrong, values, *places.values())
    if wrong.any():
        first = int(np.argmax(wrong))
        place = ", ".join(f"{name} = {array.flat[first]:g}" for name, array in zip(places, rest, strict=True))
        raise InputError(f"{what}, but is {values.flat[first]:g} at {place}{more}")


def _sample(field: Compiled, points: Points, time: float) -> np.ndarray:
    return field.at(time)(points)[0]


def _checked(
    name: str, sample: Callable[[Points, float], np.ndarray], timed: bool, where: str, points: Points, time: float
) -> np.ndarray:
    values, places = sample(points, time), dict(zip("xyz", points, strict=False))
    where = f", t = {time:g}" * timed + where
    if name == "drag":
        refuse_at("-drag must not be negative", values < 0, values, places, where)
    else:
        refuse_at("-viscosity must be positive", ~(values > 0), values, places, where)
        refuse_at("-viscosity must be at least 1e-100", values < 1e-100, values, places, where)
    refuse_at(f"-{name} must be at most 1e100", values > 1e100, values, places, where)
    return values


def _shear_law(name: str, formula: object, dim: int, timeless: str | None) -> ShearLaw | None:
    if isinstance(formula, str) and RATE in formula:
        if name == "drag":
            raise InputError(f"-drag cannot use {RATE}, which only -viscosity may")
        return ShearLaw(parse_expression("-viscosity", formula, dim, [RATE], timeless))
    parameters: list[str] = []
    with suppress(TypeError, ValueError):
        parameters = list(inspect.signature(formula).parameters)  # type: ignore[arg-type]
    if RATE in parameters:
        raise InputError(
            f"-{name}: a function cannot have the parameter {RATE}. Newton's method needs exact derivatives, so give "
            "the viscosity as an expression"
        )
    return None


def _fluid_lattice(problem: Problem, box: Box) -> list[np.ndarray]:
    """Flat coordinates of points that are spread evenly over the fluid."""
    shares = (np.arange(LATTICE[box.dim]) + 0.5) / LATTICE[box.dim]
    points = [
        x.ravel() for x in np.meshgrid(*(a + side * shares for a, side in zip(box.lower, box.sides, strict=True)))
    ]
    if problem.solid is None:
        return points
    fluid = np.broadcast_to(compile_field("solid", problem.solid, box.dim, 1)(points)[0] == 0, points[0].shape)
    return [x[fluid] for x in points] if fluid.any() else points


def _typical_rate(problem: Problem, box: Box, law: ShearLaw, points: Points, time: float, speed: float) -> float:
    """The greatest that the given speeds or the samples' suggest, or at which the stress bears the force. Else 1."""
    side = problem.physics(box.dim).width(box.sides)

    def size(formula: object) -> float:
        with suppress(InputError):  # it need not have values here, and is checked where it must
            if formula is not None:
                field = compile_field("", formula, box.dim, box.dim, timeless=None)  # type: ignore[arg-type]
                return max(float(abs(part).max()) for part in field.at(time)(points))
        return 0.0

    given = (problem.wall_u, problem.solid_u, problem.initial_u, None if problem.forward else problem.targets[0])
    rates = [2 * x / side for x in (speed, *map(size, given))]
    if force := size(problem.force):
        tried = 10 ** np.arange(-30, 30, 0.25)
        some = [x[:: 1 + len(x) // 61, None] for x in points]
        with np.errstate(all="ignore"):
            logs = np.log(np.broadcast_to(law.derivatives(some, time, tried, 0)[0], (len(some[0]), len(tried))))
        borne = np.exp(logs.mean(axis=0)) * tried >= force * side / 4
        rates += [float(tried[borne.argmax()])] if borne.any() and not borne[0] else []
    return max(rates) or 1.0
