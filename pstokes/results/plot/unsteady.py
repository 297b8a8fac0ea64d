"""The picture of a result in time: a few of its instants, and its diagnostics at all of them."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pstokes.errors import InputError
from pstokes.fem import lines
from pstokes.results.layout import UNKNOWN
from pstokes.results.plot.curves import draw_convergence, draw_history
from pstokes.results.plot.data import Instant, read_planes, widest
from pstokes.results.plot.marks import MAX_BODIES, mark, write_key, write_title
from pstokes.results.plot.page import PAGE, SIDES, lay_out, new_figure, panel_size
from pstokes.results.plot.panels import draw_panel
from pstokes.results.plot.sheet import find_scales, main_panels, read_panels

if TYPE_CHECKING:
    import h5py
    from matplotlib.figure import Figure

INSTANTS = 4

Curves = dict[str, np.ndarray]


def stages_of(file: h5py.File) -> list[Instant]:
    if not len(file["t"]):
        raise InputError("this checkpoint holds no step's fields yet, so there is nothing to draw")
    return [Instant(file, stage) for stage in range(len(file["t"]))]


def draw_stages(file: h5py.File) -> Figure:
    """Draw an open result in time: a row for each field, and in 3D only its widest mid-plane."""
    figure, stages = new_figure(), stages_of(file)
    count, about, plane = min(INSTANTS, len(stages)), stages[0].about, widest(read_planes(stages[0]))
    # Each stands for an equal share of the time, so that the first and the last of a period differ.
    shown = [stages[(2 * share + 1) * len(stages) // (2 * count)] for share in range(count)]
    rows = zip(
        *([(panel, instant) for panel in read_panels(instant, [plane], main_panels(instant))] for instant in shown),
        strict=True,
    )
    constant = [name for name in stages[0].unknowns(fields=True) if stages[0][name].shape == file[name].shape]
    panels = [pair for row in rows for pair in row[: 1 if row[0][0].name in constant else None]]
    scales, histories = find_scales((panel for panel, _ in panels), about), _histories(stages)

    size = panel_size(plane.sides)
    columns = max(n for n in range(1, count + 1) if count % n == 0 and (n == 1 or n * (size[0] + SIDES) <= 1.1 * PAGE))
    iterated = bool(about["iterations"] or about.get("controlled", True))
    frames = lay_out(figure, [size] * len(panels), len(histories) + iterated, columns)
    for axes, (panel, instant) in zip(frames, panels, strict=False):
        timed = panel if panel.name in constant else replace(panel, title=f"{panel.title}, t = {instant.time:.4g}")
        draw_panel(axes, timed, scales[panel.label], "", steady=False)
        mark(axes, panel, instant)
    for axes, ((title, ylabel), curves) in zip(frames[len(panels) :], histories.items(), strict=False):
        times = file["t" if len(next(iter(curves.values()))) == len(stages) else "history_t"][:]
        draw_history(axes, times, curves, title=title, xlabel="t", ylabel=ylabel)
    if iterated:
        draw_convergence(frames[-1], file["residual_history"][:])
    write_title(figure, about)
    write_key(figure, stages[0], plane)
    return figure


def _histories(stages: list[Instant]) -> dict[tuple[str, str], Curves]:
    """The curves of each diagram, under its title and the label of its vertical axis. They have a value for each
    of these stages, or for every step.
    """
    first, errors = stages[0], {}
    ends = np.reshape(first.about["domain"], (-1, 2))
    axes = [lines.Line(int(cells), *pair) for cells, pair in zip(first.about["cells"], ends, strict=True)]
    masses = {degree: [line.mass(degree) for line in axes] for degree in (1, 2)}
    for name in ("velocity", "pressure"):
        if (target := f"target_{name}") in first:
            norms = [
                (_norm(at, masses, at[name][:] - (wanted := at[target][:])), _norm(at, masses, wanted)) for at in stages
            ]
            misses, sizes = np.transpose(norms)
            errors[name + " (absolute)" * (not sizes.any())] = misses / (np.sqrt(np.mean(sizes**2)) or 1)
    histories: dict[tuple[str, str], Curves] = {}
    if errors:
        histories["Errors", "relative to the target's rms over time"] = errors
    else:
        histories["Size of the flow", "‖u‖"] = {"": np.array([_norm(at, masses, at["velocity"][:]) for at in stages])}
    if "control" in main_panels(first):
        histories["Size of the control", "‖f‖"] = {"": np.array([_norm(at, masses, at["control"][:]) for at in stages])}
    if names := first.unknowns(fields=False):
        histories["Unknowns", ""] = {name.removeprefix(UNKNOWN): first.file[name][:] for name in names}
    dim, table = len(axes), "history_surface_forces" if "history_surface_forces" in first else "solid_forces"
    if table in first and (forces := first.file[table][:, :MAX_BODIES]).size:
        histories["Solids' forces", "on the fluid"] = {
            f"solid {body + 1}, {'xyz'[axis]}": forces[:, body, dim + axis]
            for body, axis in np.ndindex(forces.shape[1], dim)
        }
    if "probe_points" in first:
        places = [f"({', '.join(f'{x:g}' for x in point)})" for point in first.file["probe_points"][:MAX_BODIES]]
        u, p = (first.file[f"history_probe_{name}"][:, :MAX_BODIES] for name in ("velocity", "pressure"))
        histories["Probes' velocity", ""] = {
            f"{'uvw'[axis]} at {places[probe]}": u[:, probe, axis] for probe, axis in np.ndindex(len(places), dim)
        }
        histories["Probes' pressure", "p"] = dict(zip(places, p.T, strict=True))
    return histories


def _norm(instant: Instant, masses: dict[int, list[Any]], values: np.ndarray) -> float:
    """The L2 norm of a field over the nodes in the fluid. `masses` has each axis's mass matrix, for each degree."""
    dim = len(masses[1])
    degree = 1 if len(values) == masses[1][-1].shape[0] else 2
    values = np.moveaxis(values, -1, 0) if values.ndim > dim else values
    if "solid" in instant:
        values = values * (1 - instant["solid"][(slice(None, None, 2 // degree),) * dim])
    weighted = values
    for axis, mass in enumerate(masses[degree]):
        weighted = lines.apply(mass, weighted, axis)
    return float(np.sqrt(np.vdot(values, weighted)))
