"""What a run takes from earlier results. Every function is collective."""

from __future__ import annotations

import os
from functools import partial
from typing import Any

import numpy as np

from pstokes.api.case import Case
from pstokes.control.given import Given
from pstokes.control.model import Model
from pstokes.errors import InputError
from pstokes.fem import lines
from pstokes.optimise.outcome import Guess
from pstokes.problem.fields import nonlinear
from pstokes.results import hdf5
from pstokes.results.layout import UNKNOWN, field_of
from pstokes.results.result import Result
from pstokes.results.stripes import Block
from pstokes.runtime.parallel import together
from pstokes.runtime.timing import phase

File = str | os.PathLike[str]


def same_box(case: Case, attributes: dict[str, Any]) -> bool:
    ours, theirs = np.array(case.box.domain), np.array(attributes.get("domain", ()))
    return theirs.shape == ours.shape and bool((abs(theirs - ours) <= 1e-9 * np.repeat(case.box.sides, 2)).all())


def other_margin(case: Case, path: File) -> bool:
    """Whether a file is a fit to this window in another box, as the default fit's and a given β's may be."""
    if case.measurements is None or case.problem.domain is not None:
        return False
    with together(case.comm), hdf5.open_result(path) as file:
        attributes = hdf5.attributes_of(file)
    if "samples_used" not in attributes or len(attributes["cells"]) != case.box.dim or same_box(case, attributes):
        return False
    shift = np.reshape(np.subtract(attributes["domain"], case.box.domain), (-1, 2)).sum(axis=1)
    return bool((abs(shift) <= 1e-9 * np.array(case.box.sides)).all())


def check_restart(case: Case, path: File) -> dict[str, Any]:
    """The attributes and the search of a file that this case can start from."""
    with together(case.comm), hdf5.open_result(path) as file:
        attributes = hdf5.attributes_of(file)
        if not same_box(case, attributes):
            raise InputError(f"{path} is for another box: its domain is {attributes['domain']}, not {case.box.domain}")
        if "steps" in attributes and case.problem.time is None:
            raise InputError(f"{path} is a result in time, from which a steady problem cannot start")
        if not case.streams and "t" in file and not len(file["t"]):
            raise InputError(f"{path} holds no step's fields yet, so only the run that wrote it can go on from it")
        return {**attributes, "beta_search": file["beta_search"][()].tolist() if "beta_search" in file else []}


def read_guess(case: Case, path: File, beta: float) -> Guess:
    """A start from a file that was solved with this β, on any grid of our box. In time, its steps may differ too."""
    unknowns = _unknowns(case, path)
    if case.problem.schedule is None:
        return _steady_guess(case, case.model, case.given, path, beta, None)._replace(unknowns=unknowns)
    from pstokes.unsteady.given import UnsteadyGiven
    from pstokes.unsteady.model import UnsteadyModel

    assert isinstance(case.model, UnsteadyModel) and isinstance(case.given, UnsteadyGiven)
    model, stages = case.model.instant, zip(case.given.stages, case.problem.schedule.times, strict=True)
    guesses = [_steady_guess(case, model, given, path, beta, time) for given, time in stages]
    forces, walls = zip(*(model.controls(beta).split(guess.control) for guess in guesses), strict=True)
    velocities = [guess.velocity for guess in guesses if guess.velocity is not None]
    return Guess(np.concatenate(forces + walls), beta, np.concatenate(velocities) if velocities else None, unknowns)


def _unknowns(case: Case, path: File) -> dict[str, np.ndarray]:
    """Those of the case's that the file has in the same kind, each with a first index of stages."""
    found, schedule = {}, case.problem.schedule
    for unknown in case.statement.unknowns if case.statement else ():
        name, times = UNKNOWN + unknown.name, schedule.times if schedule and unknown.timed else [0.0]
        with together(case.comm), hdf5.open_result(path) as file:
            if name not in file or (file[name].ndim > 1) != bool(unknown.axes):
                continue
            if not unknown.axes:
                values, stages = file[name][()], "history_t" if "history_t" in file else "t"
                found[unknown.name] = np.interp(times, file[stages][()] if values.ndim else [0], np.ravel(values))
        if unknown.axes:
            found[unknown.name] = np.concatenate([_read(case, path, time, name) for time in times])
    return found


def _steady_guess(case: Case, model: Model, given: Given, path: File, beta: float, time: float | None) -> Guess:
    problem, space, walls, read = case.problem, model.spaces()[0], model.walls(), partial(_read, case, path, time)
    # The stored force lacks what the constraints have cut off, and the adjoint has it.
    control, velocity = space.represent(read("adjoint_velocity") / -beta if problem.limited else read("control")), None
    if walls or nonlinear(problem):
        values = read("velocity")
        velocity = space.represent(values) if nonlinear(problem) else None
    if walls:
        wall = walls.trace(values - given.walls.impose(np.zeros(values.shape)))
        control = np.concatenate([control, walls.balance(wall)])
    return Guess(control, beta, velocity)


def read_result(case: Case, path: File) -> Result:
    """A result of this very grid, spread over the ranks as a solve would leave it."""
    grid, fields, arrays = case.model.grids[0], {}, {}
    with phase("read"), together(case.comm), hdf5.open_result(path) as file:
        for name, dataset in file.items():
            if field := field_of(name, dataset.shape, grid.dim):
                owned = grid.result_layout(field.degree).owned[::-1]
                if "steps" in file.attrs and field.staged:
                    owned = (slice(0, len(dataset)), *owned)
                fields[name] = Block(dataset[owned], owned, dataset.shape)
            elif case.comm.rank == 0 or not name.startswith(("sample_", "dropped_")):
                arrays[name] = dataset[()]
        return Result(hdf5.attributes_of(file), arrays, fields, case.comm)


def _read(case: Case, path: File, time: float | None, name: str) -> np.ndarray:
    """A file's field at the nearest time, interpolated to our nodes. Each rank reads what lies under its own."""
    grid = case.model.grids[0]
    with phase("read"), together(case.comm), hdf5.open_result(path) as file:
        field = field_of(name, file[name].shape, grid.dim)
        assert field is not None
        degree = field.degree
        matrices = [
            lines.Line(int(cells), 0, 1).sampling(degree, np.arange(owned.start, owned.stop) / (degree * line.cells))
            for cells, line, owned in zip(file.attrs["cells"], grid.lines, grid.layouts[degree].owned, strict=True)
        ]
        under = [slice(matrix.indices.min(), matrix.indices.max() + 1) for matrix in matrices]
        stage = [int(np.argmin(abs(file["t"][()] - time)))] if "steps" in file.attrs and field.staged else []
        values = file[name][(*stage, *under[::-1])]
        values = np.moveaxis(values, -1, 0) if field.vector else values[None]
        if not np.isfinite(values).all():
            raise InputError(f"{path} has a {name} that is not finite")
        for axis, (matrix, part) in enumerate(zip(matrices, under, strict=True)):
            values = lines.apply(matrix[:, part], values, axis)
    return values
