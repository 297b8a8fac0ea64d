"""A problem's keywords, each on its own: from texts and sequences to numbers and tuples within their ranges."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sized
from typing import Any, cast

from pstokes.errors import InputError
from pstokes.problem.image import solid_from
from pstokes.problem.physics import Varying
from pstokes.problem.stored import stored_in
from pstokes.problem.values import count, items, not_negative, number, owned, positive

CHOICES = {
    "pressure_gauge": ("mean", "corner"),
    "scheme": ("auto", "midpoint", "bdf2", "imex", "euler", "periodic"),
    "convection": ("on", "off"),
    "cycle": ("auto", "newton", "krylov", "v"),
    "optimiser": ("auto", "ksp", "newton", "descent", "asymptotes", "tao"),
    "coarse_solver": ("auto", "transform", "sparse", "shifted", "modes", "samples", "cg"),
    "stokes_solver": ("transform", "direct", "multigrid"),
    "data_zeros": ("auto", "mask", "keep"),
    "data_decimal": ("auto", "point", "comma"),
    "data_inertia": ("auto", "coupled", "split"),
    "outliers": ("keep", "drop"),
}
FORMULAS = (
    *("target_u", "target_p", "wall_u", "force", "lower", "upper", "control_region", "weight_u"),
    *("initial_u", "solid", "solid_u"),
)
DRAWS = 32  # for error bars
MOST_DRAWS = 10_000  # which give each bar to 0.7%, far closer than the noise itself is known
MOST_STEPS = 1_000_000


def converted(given: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords as `Problem` holds them. Raises `InputError` for one that is out of its range."""
    out = dict(given)
    out["data"] = owned(given["data"])
    for name in FORMULAS:
        out[name] = stored_in(name, owned(given[name]))
    out["viscosity"] = _coefficient("viscosity", given["viscosity"], positive)
    out["drag"] = _coefficient("drag", given["drag"], not_negative)
    for name in ("gamma_u", "gamma_p", "gamma_final", "density", "sparsity"):
        out[name] = not_negative(name, given[name])
    for name in ("noise", "data_dt", "beta_wall", "max_force", "time"):
        if given[name] is not None:
            out[name] = positive(name, given[name])
    for name, convert in _CONVERTERS.items():
        if given[name] is not None:
            out[name] = convert(given[name])
    for name in ("objective", "unknowns", "constraint"):
        if given[name] is not None and not (isinstance(given[name], str) and given[name].strip()):
            raise InputError(f"-{name} must be a text, which can be differentiated, and not {given[name]!r}")
    out["solid"] = solid_from(out["solid"], out["domain"], out["data"] is not None)
    for name, choices in CHOICES.items():
        if out[name] not in choices:
            raise InputError(f"-{name} must be one of {', '.join(choices)}, not {out[name]!r}")
    return out


def _coefficient(name: str, value: Any, check: Callable[[str, Any], float]) -> Any:
    """A plain number is checked here, and a formula where it is evaluated."""
    if isinstance(value, Varying) or callable(value):
        return value
    if isinstance(value, str):
        try:
            float(value)
        except ValueError:
            return stored_in(name, value)
    return check(name, value)


def _one_or_all(values: tuple[Any, ...]) -> Any:
    return values if len(values) > 1 else values[0]


def _betas(value: Any) -> float | tuple[float, ...]:
    """A list of one is still a sweep."""
    betas = tuple(positive("beta", beta) for beta in items("beta", value))
    return betas if isinstance(value, list | tuple) else _one_or_all(betas)


def _factors(name: str, value: Any) -> float | tuple[float, ...]:
    return _one_or_all(tuple(positive(name, factor) for factor in items(name, value)))


def _at_most(name: str, value: Any, least: int, most: int) -> int:
    if (found := count(name, value, least)) > most:
        raise InputError(f"-{name} takes at most {most:,}, not {value}")
    return found


def _draws(value: Any) -> int | None:
    if isinstance(value, bool):
        return DRAWS if value else None
    return _at_most("error_bars", value, 2, MOST_DRAWS)


def _frames(value: Any) -> str | int:
    if value in ("pool", "mean", "each", "series"):
        return value
    if not str(value).isdecimal():
        raise InputError(f"-data_frames must be pool, mean, each, series or a frame's number, not {value!r}")
    return count("data_frames", value, least=1)


def _probes(value: Any) -> tuple[tuple[float, ...], ...]:
    """From a text, a list of points, or one point."""
    points = [part for part in value.split(";") if part.strip()] if isinstance(value, str) else value
    if not isinstance(points, Sized) or getattr(points, "ndim", 1) == 0 or not len(points):
        raise InputError(f'-probes takes points, as in "0.15,0.2; 0.25,0.2", not {value!r}')
    listed = [items("probes", point) for point in cast(Iterable[Any], points)]
    if not isinstance(value, str) and all(len(point) == 1 for point in listed):
        listed = [items("probes", points)]
    return tuple(tuple(number("probes", x) for x in point) for point in listed)


_CONVERTERS = {
    "probes": _probes,
    "output_every": lambda value: count("output_every", value, least=1),
    "levels": lambda value: count("levels", value, least=1),
    "walls": lambda value: _one_or_all(tuple(str(kind).strip() for kind in items("walls", value))),
    "error_bars": _draws,
    "data_frames": _frames,
    "domain": lambda value: tuple(number("domain", end) for end in items("domain", value)),
    "cells": lambda value: _one_or_all(tuple(count("cells", n, least=2) for n in items("cells", value))),
    "beta": _betas,
    "data_length_scale": lambda value: _factors("data_length_scale", value),
    "data_velocity_scale": lambda value: _factors("data_velocity_scale", value),
    "steps": lambda value: _at_most("steps", value, 1, MOST_STEPS),
    "convection": lambda value: ("on" if value else "off") if isinstance(value, bool) else value,
}
