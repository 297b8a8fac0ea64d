"""Options, from the command line or from Python, sorted into a problem and the settings of its run."""

from __future__ import annotations

import dataclasses
import os
import shlex
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from pstokes.errors import InputError
from pstokes.problem import Problem
from pstokes.problem.image import Image
from pstokes.problem.parse import check_name, parse
from pstokes.problem.physics import Varying
from pstokes.problem.stored import Stored
from pstokes.problem.table import LIBRARY_OPTION, OPTIONS
from pstokes.problem.values import count, number

PROBLEM = {item.name: item.default for item in dataclasses.fields(Problem)}
FUNCTION = "a function"


@dataclass(frozen=True)
class Settings:
    """How to run, as opposed to what to solve. `petsc` holds PETSc's options, without a prefix."""

    output: str | None = None
    restart: str | None = None
    time_limit: float | None = None
    checkpoint_interval: float = 600.0
    ranks: tuple[int | None, ...] = ()
    petsc: dict[str, Any] = field(default_factory=dict)


def interpret(options: Mapping[str, Any], problem: Problem | None = None) -> tuple[Problem, Settings]:
    """Check the options of a solve. They override the keywords of `problem`, if there is one."""
    rest = dict(options)
    keywords = {name: rest.pop(name) for name in PROBLEM if name in rest}
    cells = _refined_cells(rest)
    if cells and "cells" in keywords:
        raise InputError("-cells and -da_grid_x, -da_refine or their kin both give the grid: use one or the other")
    keywords |= {"cells": cells} if cells else {}
    run: dict[str, Any] = {name: rest.pop(name) for name in ("output", "restart") if name in rest}
    for name in ("time_limit", "checkpoint_interval"):
        if name in rest:
            run[name] = number(name, rest.pop(name))
            if run[name] < 0:
                raise InputError(f"-{name} must not be negative, but is {run[name]:g}")
    names = [f"da_processors_{axis}" for axis in "xyz"]
    run["ranks"] = tuple(count(name, rest.pop(name), least=1) if name in rest else None for name in names)
    for name in rest:
        if name in OPTIONS:
            raise InputError(f"-{name} does not apply here: {OPTIONS[name].help}")
    problem = Problem(**keywords) if problem is None else dataclasses.replace(problem, **keywords)
    return problem, Settings(**run, petsc=rest)


def from_python(problem: Problem, options: Any) -> tuple[Problem, Settings]:
    """`options` is None, a mapping, a text, or a list of words."""
    if not isinstance(problem, Problem):
        raise InputError(f"the problem must be a pstokes.Problem, not {type(problem).__name__}")
    if isinstance(options, Mapping):
        named = {name.removeprefix("-"): value for name, value in options.items()}
        for name in named:
            check_name(name)
        if "options_file" in named:
            named = parse(["-options_file", os.fspath(named.pop("options_file"))]) | named
    else:
        named = parse(shlex.split(options) if isinstance(options, str) else [str(word) for word in options or ()])
    for name, value in list(named.items()):
        if LIBRARY_OPTION.fullmatch(name):
            raise InputError(f"-{name} is for the whole of PETSc, not for one solve: pass it to petsc4py.init")
        if value is None and name in OPTIONS:
            del named[name]
        elif value is True and name not in OPTIONS:
            named[name] = None  # PETSc's flags, such as -ksp_monitor, would take "true" for a viewer
        elif value is False and name.endswith(("monitor", "view", "reason")):
            del named[name]
    return interpret(named, problem)


def command_line(problem: Problem, settings: Settings) -> str:
    """The command that solves the same problem in the same way. What no text can carry stands in angle brackets."""
    words = ["python", "-m", "pstokes"]
    given = {
        name: value for name, default in PROBLEM.items() if _text(value := getattr(problem, name)) != _text(default)
    }
    for name, value in {**given, **settings.petsc, "output": settings.output}.items():
        if value is None or value is True:
            words += [f"-{name}"] * (name != "output")
        else:
            arrays = name == "data" and not isinstance(value, str | os.PathLike)
            words += [f"-{name}", "<Python arrays>" if arrays else _text(value)]
    return shlex.join(words).encode(errors="replace").decode()


def described(problem: Problem, settings: Settings) -> dict[str, str]:
    """A text for each thing that the ranks of a solve must agree on: all but the samples, and what a function does."""
    named = {name: value for name, value in (vars(problem) | vars(settings)).items() if name not in ("data", "petsc")}
    named |= dict(zip((f"da_processors_{axis}" for axis in "xyz"), named.pop("ranks"), strict=False))
    petsc = {name: "given" if value is None else str(value) for name, value in settings.petsc.items()}
    return {name: _exact(value) for name, value in named.items() if value is not None} | petsc


def content(problem: Problem, settings: Settings) -> str | None:
    """All that settles a result but its β and its samples, unless a function hides some of it."""
    tolerances = {name: value for name, value in settings.petsc.items() if name.endswith(("_rtol", "_atol"))}
    text = repr(
        sorted(described(dataclasses.replace(problem, beta=problem.beta and 1), Settings(petsc=tolerances)).items())
    )
    return None if FUNCTION in text else text


def _exact(value: Any) -> str:
    value = value.formula if isinstance(value, Varying) else value
    if isinstance(value, Image):
        return f"the image with the checksum {value.checksum}"
    if isinstance(value, Stored):
        return f"{value.text} with the stamp {value.stamp}, on {value.box!r} at {value.times}"
    if callable(value):
        return FUNCTION
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_exact, value))}]"
    return _text(value)


def _text(value: Any) -> str:
    value = value.formula if isinstance(value, Varying) else value
    if isinstance(value, Image):
        return value.path
    if isinstance(value, Stored):
        return value.text
    if callable(value):
        return "<Python function>"
    if isinstance(value, list | tuple):
        return ("; " if value and isinstance(value[0], tuple) else ",").join(map(_text, value))
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def _refined_cells(options: dict[str, Any]) -> tuple[int, ...] | int | None:
    """Take PETSc's way of giving a grid out of `options`."""
    names = [f"da_grid_{axis}" for axis in "xyz"]
    vertices = {name: count(name, options.pop(name), least=2) for name in names if name in options}
    if not vertices and "da_refine" not in options:
        return None
    refine = count("da_refine", options.pop("da_refine", 0), least=0)
    if refine > 30:
        raise InputError(f"-da_refine {refine} gives a grid too large for any index")
    x = vertices.get(names[0], 3)
    cells = tuple((vertices.get(name, x) - 1) << refine for name in names[: 3 if names[2] in vertices else 2])
    return cells if set(vertices) - {names[0]} else cells[0]
