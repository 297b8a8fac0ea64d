"""The picture of a run over frames, from its table: their diagnostics against time, or against their numbers."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pstokes.errors import InputError
from pstokes.results import hdf5
from pstokes.results.plot.curves import draw_history
from pstokes.results.plot.data import Instant
from pstokes.results.plot.marks import MAX_BODIES
from pstokes.results.plot.page import new_figure
from pstokes.results.plot.sheet import units_of
from pstokes.results.plot.table import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def frames_of(paths: list[Path]) -> Iterator[Instant]:
    """Each is open until the next is asked for."""
    for path in paths:
        with hdf5.open_result(path) as file:
            yield Instant(file)


def draw_series(table: Table) -> Figure:
    """A diagram for each of the pressure's drop, the force, the bodies' forces and the misfit that the table has."""
    about: dict[str, Any] = {}
    needed = True
    with suppress(InputError):  # the table alone will do, with no units
        with hdf5.open_result(table.files()[0]) as file:
            about = dict(file.attrs)
        needed = any(frame.file.attrs.get("force_needed", True) for frame in frames_of(table.files()))
    units, planar = units_of(about), len(about.get("cells", ())) == 2
    drops = {f"along {name[-1]}": name for name in table.names if name.startswith("pressure_drop_")}
    matches = filter(None, (re.fullmatch(r"body(\d+)_([xyz])", name) for name in table.names))
    bodies = {f"body {match[1]}, {match[2]}": match[0] for match in matches if int(match[1]) <= MAX_BODIES}
    force, size = ("force_rms", "rms of |f| at the samples") if "force_rms" in table.names else ("control_norm", "‖f‖")
    misfits: dict[str, str] = {name: name for name in ("misfit", "noise") if name in table.names}
    diagrams: list[tuple[str, str, str, dict[str, str]]] = [
        ("Pressure drop", "across the samples", units["pressure"], drops),
        ("Force" + " (none is needed)" * (not needed), size, units["force"], {"": force}),
        ("Bodies' forces", "on the fluid", ("N/m" if planar else "N") * (units["pressure"] == "Pa"), bodies),
        ("Misfit", "rms of a component", units["velocity"], misfits),
    ]
    diagrams = [diagram for diagram in diagrams if diagram[-1]]
    figure = new_figure(figsize=(9, 0.4 + 2.6 * len(diagrams)), constrained_layout=True)
    clock = "t" if "t" in table.names else "frame"
    times, time_unit = table.numbers(clock), units["velocity"].partition("/")[2] * (clock == "t")
    for axes, (title, text, unit, columns) in zip(figure.subplots(len(diagrams), sharex=True), diagrams, strict=True):
        curves = {label: table.numbers(name) for label, name in columns.items()}
        draw_history(axes, times, curves, title=title, ylabel=text + f" ({unit})" * bool(unit))
    axes.set_xlabel(clock + f" ({time_unit})" * bool(time_unit))
    figure.suptitle(f"{len(times)} frames", fontsize=14)
    return figure
