"""What is marked on the panels, and the page's title and key."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pstokes.results.plot.data import Instant, Plane
from pstokes.results.plot.panels import Panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

WALL_STYLES: dict[str, dict[str, Any]] = {
    "fixed": {"color": "black", "linestyle": "-", "linewidth": 2.5},
    "slip": {"color": "deepskyblue", "linestyle": "-.", "linewidth": 2.5},
    "control": {"color": "darkorange", "linestyle": "--", "linewidth": 2.5},
    "outflow": {"color": "crimson", "linestyle": ":", "linewidth": 2.5},
    "periodic": {"color": "limegreen", "linestyle": "--", "linewidth": 2.5},
}
REGION, ACTIVE, DROPPED, HATCH, SOLID = "lime", "cyan", "red", "////", "0.6"
MAX_BODIES = 6  # whose force is written beside them, or drawn against time


def mark(axes: Axes, panel: Panel, instant: Instant) -> None:
    """The walls, solids and samples; on the control's panel also its region, active set and the bodies' forces."""
    plane = panel.plane
    _mark_walls(axes, plane, _walls(instant.about))
    if panel.solid is not None:
        _mark_solid(axes, plane, panel.solid)
    if len(panel.points) and not panel.dotted:
        _mark_sampled(axes, plane, panel.points)
    if panel.dotted and "dropped_points" in instant:
        points = instant["dropped_points"][:]
        axes.plot(*points[plane.near(points, some=False)][:, plane.axes].T, "x", color=DROPPED, markersize=6)
    if panel.name != "control":
        return
    for name, colour in (("control_region", REGION), ("active", ACTIVE)):
        if name in instant:
            _mark_part(axes, plane, plane.read(instant[name]), colour, hatched=name == "active")
    for name in ["solid_forces"] + ["body_forces"] * ("samples_used" in instant.about):
        if name in instant and instant[name].shape[0] <= MAX_BODIES:
            _mark_forces(axes, plane, instant[name][:])


def write_title(figure: Figure, about: Mapping[str, Any], first: str = "") -> None:
    parts = [first] * bool(first) + [" × ".join(str(n) for n in about["cells"]) + " cells"]
    if "steps" in about:
        parts.append(f"{about['steps']} {about['scheme']} steps")
    diagnostics = {"beta": "β =", "velocity_error": "velocity error", "pressure_error": "pressure error"}
    diagnostics = {name: text for name, text in diagnostics.items() if name != "beta" or about.get("controlled", True)}
    diagnostics |= {"cost": "J ="} if "objective" in about else {}
    for name, text in (diagnostics | {"reynolds": "Re =", "noise": "noise"}).items():
        if math.isfinite(value := about.get(name, math.nan)):
            parts.append(f"{text} {value:.3g} {about.get('velocity_unit', '') * (name == 'noise')}".strip())
    if "samples_used" in about:
        parts.append(f"{about['samples_used']:,} samples")
    converged = about["converged"]
    title = ("" if converged else "NOT CONVERGED: ") + ",   ".join(parts).replace("$", "")
    figure.suptitle(title, y=1 - 0.2 / figure.get_figheight(), fontsize=14, color="black" if converged else "firebrick")


def write_key(figure: Figure, instant: Instant, plane: Plane) -> None:
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    kinds, hidden = np.array(_walls(instant.about)), (plane.view != plane.box).ravel()
    names = np.array([f"{axis} {end}" for axis in "xyz"[: len(plane.box)] for end in ("min", "max")])
    entries: list[Any] = []
    for kind, style in WALL_STYLES.items():
        if (own := kinds == kind).any():
            text = f"{kind.replace('control', 'controlled')} walls: {'all' if own.all() else ', '.join(names[own])}"
            entries.append(Line2D([], [], label=text + " (beyond the view)" * bool(hidden[own].all()), **style))
    if "solid" in instant:
        entries.append(Patch(facecolor=SOLID, edgecolor="black", label="solid"))
    if "control_region" in instant and instant.about.get("control_norm") != 0:
        entries.append(Line2D([], [], color=REGION, label="control region"))
    if "active" in instant:
        entries.append(Patch(facecolor="0.3", edgecolor=ACTIVE, hatch=HATCH, label="active constraint"))
    if count := instant.about.get("samples_dropped"):
        entries.append(Line2D([], [], color=DROPPED, marker="x", linestyle="", label=f"dropped samples: {count}"))
    place = (0.5, 1 - 0.5 / figure.get_figheight())
    figure.legend(handles=entries, loc="upper center", bbox_to_anchor=place, ncol=len(entries), frameon=False)


def _walls(about: Mapping[str, Any]) -> list[str]:
    return list(map(str, about.get("walls", ["fixed"] * 2 * len(about["cells"]))))


def _mark_walls(axes: Axes, plane: Plane, kinds: Sequence[str]) -> None:
    """Those that the view reaches."""
    for axis, names in zip(plane.axes, (("left", "right"), ("bottom", "top")), strict=True):
        for side, name in enumerate(names):
            if plane.view[axis, side] == plane.box[axis, side]:
                axes.spines[name].set(**WALL_STYLES[kinds[2 * axis + side]])


def _mark_part(axes: Axes, plane: Plane, inside: np.ndarray, colour: str, hatched: bool = False) -> None:
    """Outline where a nodal field is not 0."""
    from matplotlib import rc_context

    nodes, inside = plane.nodes(inside), (inside > 0).astype(float)
    if inside.any() and not inside.all():
        axes.contour(*nodes, inside, [0.5], colors=colour, linewidths=1)
    if hatched and inside.any():
        with rc_context({"hatch.color": colour}):
            axes.contourf(*nodes, inside, [0.5, 1.5], colors="none", hatches=[HATCH])


def _mark_sampled(axes: Axes, plane: Plane, points: np.ndarray) -> None:
    """Outline the sampled region: beyond it the fields are extrapolated."""
    from scipy.spatial import ConvexHull, QhullError

    try:
        corners = points[ConvexHull((points - plane.ends[:, 0]) / plane.sides).vertices]
    except QhullError:  # the samples lie on a line
        corners = points[np.lexsort(points.T)[[0, -1]]]
    for colour, dashes in (("black", "-"), ("white", "--")):  # one of the two shows on any background
        axes.fill(*corners.T, fill=False, edgecolor=colour, linestyle=dashes, linewidth=1, zorder=3)


def _mark_solid(axes: Axes, plane: Plane, solid: np.ndarray) -> None:
    """Cover it, and with it the streamlines and arrows that run there."""
    from scipy.ndimage import gaussian_filter

    solid = (solid + gaussian_filter(solid, 1.0, mode="nearest")) / 2  # no node changes sides, but the steps soften
    if (solid > 0.5).any():
        axes.contourf(*plane.nodes(solid), solid, [0.5, 1.5], colors=SOLID, zorder=2.2)
        if not (solid > 0.5).all():
            axes.contour(*plane.nodes(solid), solid, [0.5], colors="black", linewidths=0.8, zorder=2.3)


def _mark_forces(axes: Axes, plane: Plane, bodies: np.ndarray) -> None:
    dim = len(plane.box)
    style = {"textcoords": "offset points", "ha": "center", "fontsize": 8, "bbox": {"fc": "white", "pad": 1}}
    for row in bodies[plane.near(bodies[:, :dim], some=False)]:
        text = f"F = ({', '.join(f'{value:.3g}' for value in row[dim:])})"
        axes.annotate(text, row[plane.axes], xytext=(0, 30), **style)
