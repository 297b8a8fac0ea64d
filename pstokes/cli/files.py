"""The commands that read a result or a data file. They need neither PETSc nor MPI."""

from __future__ import annotations

import io
import os
import sys
from numbers import Integral
from pathlib import Path
from typing import Any

from pstokes.cli.summary import labelled, outcome_lines, problem_lines
from pstokes.errors import InputError
from pstokes.results import hdf5
from pstokes.results.atomic import check_writable, write_bytes
from pstokes.results.layout import FORCES, HISTORIES, UNKNOWN

PICTURES = ("png", "pdf", "svg", "jpg")


def info(operands: list[str], options: dict[str, Any]) -> None:
    if "data" in options or len(operands) > 1 or (operands and not _is_result(operands[0])):
        from pstokes.cli.data_info import data_info

        try:
            return data_info(operands, options)
        except BrokenPipeError:  # `head` has seen enough of the frames; what is still buffered must go somewhere
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return
    path = _one_file("info", operands, options)
    with hdf5.open_result(path) as file:
        about = hdf5.attributes_of(file) | {name: file[name][()] for name in FORCES + HISTORIES if name in file}
        about |= {name: file[name][()] for name in file if name.startswith(UNKNOWN) and file[name].ndim < 2}
    lines = [labelled("file", f"{path}, format {about['format_version']}"), *problem_lines(about)]
    if "samples_used" in about:
        lines.append(labelled("data", f"{about['samples_used']} samples used"))
    lines += outcome_lines(about)
    if "seconds" in about:
        versions = f"pstokes {about['pstokes_version']}, PETSc {about['petsc_version']}"
        lines.append(labelled("run", f"{about['seconds']:.2f} s, {about['created']}, {versions}"))
    if "command" in about:
        launcher = f"mpiexec -n {about['ranks']} " if about.get("ranks", 1) > 1 else ""
        lines.append(labelled("command", launcher + about["command"]))
    print("\n".join(lines))


def plot(operands: list[str], options: dict[str, Any]) -> None:
    output = options.pop("output", None)
    path = _one_file("plot", operands, options)
    output = Path(output) if output else path.with_suffix(".png")
    _check_picture(output, (*PICTURES, "gif"))
    if output.suffix.lower() == ".gif":
        _save_film(path, output)
    else:
        save_figure(_figure(path), output)


def save_figure(figure: Any, path: Path) -> None:
    picture = io.BytesIO()
    figure.savefig(picture, format=_check_picture(path, PICTURES))
    write_bytes(path, picture.getvalue())
    print(labelled("picture", str(path)))


def _figure(path: Path) -> Any:
    from pstokes.results.plot import curves, series, steady, unsteady
    from pstokes.results.plot.table import Table

    if path.suffix.lower() == ".csv":
        table = Table(path)
        return series.draw_series(table) if table.has_frames else curves.draw_sweep(table)
    with hdf5.open_result(path) as file:
        return unsteady.draw_stages(file) if "steps" in file.attrs else steady.draw_result(file)


def _save_film(path: Path, output: Path) -> None:
    from pstokes.results.plot import film, series, unsteady
    from pstokes.results.plot.table import Table

    steady = InputError(f"-output {output}: a film needs a result in time or a table of frames, and {path} is neither")
    if path.suffix.lower() == ".csv":
        if not (table := Table(path)).has_frames:
            raise steady
        total, shown = len(table.files()), len(paths := film.thinned(table.files()))
        content = film.make_film(lambda: series.frames_of(list(paths)))
    else:
        with hdf5.open_result(path) as file:
            if "steps" not in file.attrs:
                raise steady
            total, shown = len(file["t"]), len(stages := film.thinned(unsteady.stages_of(file)))
            content = film.make_film(lambda: stages)
    write_bytes(output, content)
    print(labelled("film", f"{output}, {shown} of {total} instants"))


def _check_picture(path: Path, kinds: tuple[str, ...]) -> str:
    """Its kind."""
    if (kind := path.suffix[1:].lower()) not in kinds:
        raise InputError(f"-output {path}: a picture's name must end in .{', .'.join(kinds[:-1])} or .{kinds[-1]}")
    check_writable(path)
    return kind


def _is_result(path: str) -> bool:
    from pstokes.readers.formats.hdf5 import opened, recognises
    from pstokes.readers.request import Request
    from pstokes.readers.source import Source

    try:
        if not Path(path).is_file() or not recognises(Source(path, Request(), "auto", None)):
            return False
        with opened(path) as file:
            return isinstance(file.attrs.get("format_version"), Integral)
    except (InputError, OSError):
        return False


def _one_file(command: str, operands: list[str], options: dict[str, Any]) -> Path:
    if options:
        raise InputError(f"-{next(iter(options))} does not apply to {command}")
    if len(operands) != 1:
        raise InputError(f"{command} takes one file, not {len(operands)}: python -m pstokes {command} FILE")
    return Path(operands[0])
