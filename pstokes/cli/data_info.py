"""`info` on a data file: how a run would read it."""

from __future__ import annotations

from typing import Any

import numpy as np

from pstokes.cli.summary import labelled
from pstokes.errors import InputError
from pstokes.problem import Problem
from pstokes.readers import Samples, open_frames, read_samples

OTHERS = ("domain", "cells", "density", "viscosity")  # the options that bear on how a file is read or judged


def data_info(operands: list[str], options: dict[str, Any]) -> None:
    paths = operands + ([options.pop("data")] if "data" in options else [])
    if len(paths) != 1:
        raise InputError(f"info takes one file, not {len(paths)}; a glob for the frames of an experiment needs quotes")
    for name in options:
        if not name.startswith("data_") and name not in OTHERS:
            raise InputError(f"-{name} does not apply to info, which takes the -data_* options, -{', -'.join(OTHERS)}")
    if options.get("data_frames") == "series":
        options.setdefault("density", 1e-100)  # a series needs one, and this one draws no warning
    problem = Problem(data=paths[0], **options)
    if not problem.framed:
        print("\n".join(_lines(paths[0], read_samples(problem), set())))
        return
    frames, bad = open_frames(problem), 0
    said: set[str] = set()
    times = frames.times() if problem.data_frames == "series" else None
    if problem.data_frames == "series" and times is None:
        print(labelled("warning", "the frames state no times, and a series needs them: give -data_dt"))
    elif times is not None and (np.diff(times[np.isfinite(times)]) <= 0).any():
        print(labelled("warning", "the frames' times do not rise, as a series needs: correct them, or give -data_dt"))
    for index in range(len(frames)):
        try:
            lines = _lines(frames.label(index), frames.read(index), said)
        except InputError as error:
            lines, bad = [labelled("error", str(error))], bad + 1
        when = f", at the time {times[index]:.9g}" if times is not None and np.isfinite(times[index]) else ""
        print("\n".join([labelled("frame", f"{index + 1} of {len(frames)}{when}"), *lines]), flush=True)
    if bad:
        raise InputError(f"{bad} of {len(frames)} frames cannot be read")


def _lines(label: str, samples: Samples, said: set[str]) -> list[str]:
    """Notes that are in `said` are not given again."""
    notes = [note for note in samples.notes if note not in said]
    said.update(notes)
    lines = [labelled("file", label), labelled("data", samples.account), *(labelled("", note) for note in notes)]
    lines.append(labelled("positions", _ranges("xyz", samples.points, samples.units.length)))
    lines.append(labelled("velocities", _ranges("uvw", samples.velocity, samples.units.velocity)))
    if samples.sigma is not None:
        lines.append(labelled("deviations", _ranges(["sigma"], samples.sigma[:, None], samples.units.velocity)))
    if samples.stresses is not None:
        names = ("uu", "uv", "vv") if samples.points.shape[1] == 2 else ("uu", "uv", "uw", "vv", "vw", "ww")
        unit = samples.units.velocity and f"({samples.units.velocity})²"
        lines.append(labelled("stresses", _ranges(names, samples.stresses, unit)))
    return lines + [labelled("warning", warning) for warning in samples.warnings]


def _ranges(names: Any, values: np.ndarray, unit: str) -> str:
    ranges = (f"{name} {column.min():g} to {column.max():g}" for name, column in zip(names, values.T, strict=False))
    return ", ".join(ranges) + (f", in {unit}" if unit else ", in no stated unit")
