"""Fields given as text, numbers, Python functions or earlier results, evaluated on arrays."""

from __future__ import annotations

import dataclasses
import inspect
import math
import numbers
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from pstokes.errors import InputError
from pstokes.problem.definition import Formula
from pstokes.problem.expressions import Parser, Points, miscount
from pstokes.problem.products import NotSeparable, Products, Terms, finite_terms
from pstokes.problem.stored import Stored

Part = Callable[[Any], list[Any]]  # from the coordinates, followed by the time, to some components


@dataclass(frozen=True)
class Compiled:
    """A function of the coordinates (x, y[, z]), which broadcast together.

    It returns a finite float64 array per component, which broadcasts to the points' common shape. The arrays may be
    the caller's own coordinates, so they must not be written to. One that is `timed` is taken at `time`.
    """

    parts: list[Part]
    labels: list[str]
    infinite: bool
    timed: bool = False
    time: float = 0.0

    def at(self, time: float) -> Compiled:
        return dataclasses.replace(self, time=time)

    def __call__(self, points: Points) -> list[np.ndarray]:
        points = [np.asarray(axis, dtype=float) for axis in points]
        with np.errstate(all="ignore"):
            values = [np.asarray(value, dtype=float) for part in self.parts for value in part([*points, self.time])]
        for label, value in zip(self.labels, values, strict=True):
            label += f" at t = {self.time:g}" * self.timed
            _check_finite(label, np.where(np.isinf(value), 0, value) if self.infinite else value, points)
        return values

    def separated(self, lines: Points) -> list[Terms] | None:
        """Each component on the grid of these lines of points, if all are finite sums of products."""
        points = [Products.along(axis, line, len(lines)) for axis, line in enumerate(lines)]
        with suppress(NotSeparable), np.errstate(all="ignore"):
            return [finite_terms(value, lines) for part in self.parts for value in part([*points, self.time])]
        return None


def compile_field(
    name: str,
    formula: Formula,
    dim: int,
    components: int,
    infinite: bool = False,
    timeless: str | None = "there is no time",
) -> Compiled:
    """From the value of option `name`. A bound may be `infinite`. `timeless` says why it may not use t, or is None."""
    label = f"-{name}"
    labels = [label] if components == 1 else [f"{label} ({axis} component)" for axis in "xyz"[:components]]
    if isinstance(formula, np.ndarray):
        _check_unmasked(label, formula)
        formula = formula.tolist()
    if isinstance(formula, Sequence) and not isinstance(formula, str | bytes):
        _check_count(label, len(formula), components)
        parts = [_compile(part, item, dim, 1, infinite, timeless) for part, item in zip(labels, formula, strict=True)]
    else:
        parts = [_compile(label, formula, dim, components, infinite, timeless)]
    return Compiled([part for part, _ in parts], labels, infinite, any(timed for _, timed in parts))


def _compile(
    label: str, formula: Any, dim: int, components: int, infinite: bool, timeless: str | None
) -> tuple[Part, bool]:
    """And whether it uses the time."""
    if isinstance(formula, str):
        parser = Parser(label, formula, dim, infinite, timeless)
        terms = parser.components(components)
        return lambda points: [term(points) for term in terms], "t" in parser.tokens
    if isinstance(formula, Stored):
        return _stored(label, formula, dim, components, timeless)
    if callable(formula):
        if _takes_time(label, formula, dim, timeless):
            return lambda points: _call(label, formula, points[:dim], components, t=points[-1]), True
        return lambda points: _call(label, formula, points[:dim], components), False
    _check_unmasked(label, formula)
    if not isinstance(formula, numbers.Real):
        raise InputError(f"{label} must be an expression, a real number or a function, not {type(formula).__name__}")
    _check_count(label, 1, components)
    with suppress(OverflowError):
        if math.isfinite(formula) or (infinite and math.isinf(formula)):
            return lambda points: [formula], False
    raise InputError(f"{label} is not finite")


def _stored(label: str, field: Stored, dim: int, components: int, timeless: str | None) -> tuple[Part, bool]:
    """An initial velocity is the last stage. A shape lies where the field is over a half, as between 0 and 1."""
    if field.box.dim != dim:
        raise InputError(f"{label}: {field.text} is a field in {field.box.dim}D, but the problem is in {dim}D")
    if (found := len(field.picked) or 1) != components:
        hint = ": name one, as in velocity[0]" * (components == 1)
        raise InputError(f"{label} {miscount(found, components)} as {field.text} has{hint}")
    timed = bool(field.times) and not timeless and not label.startswith("-initial_u")

    def part(points: Any) -> list[np.ndarray]:
        if isinstance(points[0], Products):
            raise NotSeparable
        values = field(*points[:dim], t=points[-1] if timed else None)
        return [values[0] > 0.5] if label in ("-solid", "-control_region") else values

    return part, timed


def _takes_time(label: str, function: Callable[..., Any], dim: int, timeless: str | None) -> bool:
    """Whether it has a parameter t besides the coordinates. Where there is no time, one with a default keeps that."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return False
    named = [p for place, p in enumerate(parameters) if p.name == "t" and (place >= dim or p.kind == p.KEYWORD_ONLY)]
    if named and timeless and named[0].default is inspect.Parameter.empty:
        raise InputError(f"{label}: the function cannot have the parameter t, since {timeless}")
    return bool(named) and not timeless


def _check_count(label: str, found: int, components: int) -> None:
    if found != components:
        raise InputError(f"{label} {miscount(found, components)}")


def _check_finite(label: str, value: np.ndarray, points: Points) -> None:
    if np.isfinite(value).all():
        return
    value, *axes = np.broadcast_arrays(value, *points)
    if value.size:  # a rank may have no points
        first = int(np.argmin(np.isfinite(value)))
        raise InputError(f"{label} is not finite at {_place(axes, first)}: it is {value.flat[first]}")


def _check_unmasked(label: str, value: Any, points: Points = ()) -> None:
    """What lies under a mask is no value, though it is often a finite number."""
    if np.ma.is_masked(value):
        mask, *axes = np.broadcast_arrays(np.ma.getmaskarray(value), *points)
        place = f" at {_place(axes, int(np.argmax(mask)))}" if axes and mask.size else ""
        raise InputError(
            f"{label} is masked{place}, but needs a value everywhere: fill the masked array, as with its .filled(0)"
        )


def _place(axes: Points, index: int) -> str:
    return ", ".join(f"{name} = {axis.flat[index]:g}" for name, axis in zip("xyz", axes, strict=False))


def _call(label: str, function: Callable[..., Any], points: Points, components: int, **time: float) -> list[np.ndarray]:
    """Call a user's function on full arrays of its own, which it may change. Its exceptions are left as they are."""
    axes = [axis.copy() for axis in np.broadcast_arrays(*points)]
    shape = axes[0].shape
    result = function(*axes, **time)
    # An array shaped like the points is one component, even if its first axis is as long as a vector.
    stacked = isinstance(result, np.ndarray) and (result.ndim > len(shape) or (result.ndim == 1 < len(shape)))
    items = list(result) if isinstance(result, list | tuple) or (stacked and components > 1) else [result]
    if len(items) != components:
        raise InputError(f"{label} {miscount(len(items), components)}: the function must return the components first")
    try:
        values = [np.ma.asanyarray(item) if isinstance(item, list | tuple) else np.asanyarray(item) for item in items]
    except ValueError:
        raise InputError(f"{label}: the function returned a ragged sequence") from None
    for value in values:
        if value.dtype.kind not in "biuf":
            raise InputError(f"{label}: the function must return real numbers, not {value.dtype} values")
        if value.shape not in ((), shape):
            raise InputError(f"{label}: the function returned shape {value.shape} for points of shape {shape}")
        _check_unmasked(label, value, points)
    return values
