"""Which panels an instant has, and the scales of their colours."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pstokes.results.layout import UNKNOWN
from pstokes.results.plot.data import Instant, Plane, read_at, read_samples
from pstokes.results.plot.panels import Panel, Scale

SPEED, FORCE, PRESSURE = "speed |u|", "force |f|", "pressure p"
VISCOSITY, DRAG, VORTICITY = "log₁₀ ν", "drag σ", "vorticity ω"
# Each panel's title, and the label of its colour bar. Those with the same label share a scale.
PANELS = {
    "sample_velocity": ("Samples", SPEED),
    "target_velocity": ("Target flow", SPEED),
    "velocity": ("Achieved flow", SPEED),
    "vorticity": ("Vorticity", VORTICITY),
    "residual": ("Residual at the samples", "|sample − u|"),
    "control": ("Control", FORCE),
    "target_pressure": ("Target pressure", PRESSURE),
    "pressure": ("Pressure", PRESSURE),
    "nodal_viscosity": ("Viscosity", VISCOSITY),
    "nodal_drag": ("Drag", DRAG),
    "velocity_std": ("Error bar of the flow", "std of u"),
    "control_std": ("Error bar of the control", "std of f"),
    "pressure_std": ("Error bar of the pressure", "std of p"),
}
MAIN = ("sample_velocity", "target_velocity", "velocity", "vorticity", "control", "target_pressure", "pressure")
COLOURS = {SPEED: "viridis", FORCE: "magma", PRESSURE: "RdBu_r"}


def main_panels(instant: Instant) -> list[str]:
    """Those to show of each of many instants. A run in time that has no force at all gets no panel for it."""
    forceless = "steps" in instant.about and instant.about["control_norm"] == 0
    return [name for name in MAIN if name != "control" or not forceless] + instant.unknowns(fields=True)


def all_panels(instant: Instant) -> list[str]:
    """Those of a steady result."""
    names = [name for name in PANELS if instant.about.get("controlled", True) or "control" not in name]
    return instant.unknowns(fields=True) + names


def read_panels(instant: Instant, planes: list[Plane], names: Collection[str]) -> list[Panel]:
    """Those of these `PANELS` that the instant has, each on every plane."""
    points, at_points, level = np.empty((0, len(planes[0].box))), {}, 0.0
    if samples := read_samples(instant):
        points, velocity = samples
        at_points["sample_velocity"], level = velocity, read_at(instant["pressure"], planes[0], points).mean()
        if "residual" in names:
            at_points["residual"] = velocity - read_at(instant["velocity"], planes[0], points)
    solids = [plane.read(instant["solid"]) if "solid" in instant else None for plane in planes]
    panels = []
    # A flow with inertia and no target is known by its vortices.
    swirls = instant.about.get("density") and not ("target_velocity" in instant or "samples_used" in instant.about)
    derived = [*at_points, *["vorticity"] * bool(swirls)]
    for name in (name for name in names if name in derived or (name in instant and name != "sample_velocity")):
        title, text = PANELS.get(name) or (f"Unknown {name.removeprefix(UNKNOWN)}", name.replace("_", " ", 1))
        if name == "control" and not (instant.about.get("force_needed", True) or instant.about.get("in_doubt")):
            title += " (none is needed)"
        if name == "pressure" and samples:
            title += ", about its mean" * (planes[0].normal is None)
        for plane, solid in zip(planes, solids, strict=True):
            shown = plane.near(points)
            if name == "vorticity":
                values = plane.curl(plane.read(instant["velocity"]))
            else:
                values = at_points[name][shown] if name in at_points else plane.read(instant[name])
            values = values - level if text == PRESSURE else np.log10(values) if text == VISCOSITY else values
            if (
                name not in at_points
                and "sampled" in instant
                and not ("control" in name and "control_region" in instant)
            ):
                values = _blanked(values, plane.read(instant["sampled"]))
            panels.append(Panel(name, title, text, plane, values, points[shown][:, plane.axes], solid))
    return panels


def find_scales(panels: Iterable[Panel], about: Mapping[str, Any]) -> dict[str, Scale]:
    """One scale for all panels that have the same label, under that label. They are looked at one by one.

    Neither a singular corner, nor an outlier, nor the jolt at the start of a film may wash out the rest.
    """
    levels: dict[str, list[np.ndarray]] = {}
    signed = {PRESSURE, VORTICITY}
    units, sampled, side = units_of(about), "samples_used" in about, 1.0
    scales: dict[str, Scale] = {}
    for panel in panels:
        if panel.label in (VISCOSITY, DRAG):
            scales[panel.label] = _coefficient_scale(panel, scales.get(panel.label))
            continue
        sizes, side = _sizes(panel), panel.plane.sides.max()
        signed |= {panel.label} if panel.scalar and (panel.values < 0).any() else set()
        sizes = sizes[np.isfinite(sizes) & ((sizes > 0) | (not sampled))]
        share = 97 if sampled else 90 if panel.label == VORTICITY else 99  # boundary layers outshine the vortices
        own = np.percentile(sizes, (100, share)) if sizes.size else np.zeros(2)
        levels.setdefault(panel.label, []).append(own)
    for text, found in levels.items():
        peaks, bulks = np.sort(found, axis=0).T
        peak, bulk = peaks[-1], bulks[int(0.95 * len(bulks))]
        clipped = bool(peak > (1.5 if sampled or text == VORTICITY else 3) * bulk > 1e-3 * peak * (not sampled))
        quantity = "pressure" if text.endswith("p") else "force" if "f" in text[-2:] else "velocity"
        top = (1.25 if sampled else 1) * bulk if clipped else peak or 1.0
        unit, colours = (
            "" if text.startswith(("unknown", VORTICITY)) else units[quantity],
            "RdBu_r" if text in signed else "cividis",
        )
        scales[text] = Scale(text, unit, COLOURS.get(text, colours), text in signed, top, clipped)
    if FORCE in scales and not about.get("force_needed", True):  # what is left of it must not look like a force
        scales[FORCE] = replace(scales[FORCE], top=scales[PRESSURE].top / side, clipped=False)
    return scales


def units_of(about: Mapping[str, Any]) -> dict[str, str]:
    """The pressure's and the force's follow from the viscosity's, μ, which is taken as SI if the samples are."""
    length, velocity = about.get("length_unit", ""), about.get("velocity_unit", "")
    units = {"velocity": velocity, "pressure": "", "force": ""}
    if (length, velocity) == ("m", "m/s") and about.get("viscosity", 1) != 1:
        units |= {"pressure": "Pa", "force": "N/m³"}
    elif velocity.startswith(f"{length}/") and about.get("viscosity") == 1:
        time = velocity.removeprefix(f"{length}/")
        units |= {"pressure": f"μ/{time}", "force": f"μ/{time}/{length}"}
    return units


def _coefficient_scale(panel: Panel, others: Scale | None) -> Scale:
    """Over the fluid's values, and those of the `others` panels. A power law's few highest are cut off."""
    values = panel.values if panel.solid is None else panel.values[panel.solid < 0.5]
    values = values[np.isfinite(values)]
    bottom, bulk, top = np.percentile(values, (0, 97, 100)) if values.size else np.zeros(3)
    clipped = bool(panel.label == VISCOSITY and top - bulk > bulk - bottom > 0)
    top = bulk if clipped else top
    if others:
        bottom, top, clipped = min(bottom, others.bottom), max(top, others.top), clipped or others.clipped
    return Scale(panel.label, "", "cividis", False, top if top > bottom else bottom + 1, clipped, bottom)


def _blanked(values: np.ndarray, sampled: np.ndarray) -> np.ndarray:
    """With NaN where there are no samples, and the fields are made up."""
    nearest = (np.linspace(0, n - 1, m).round().astype(int) for n, m in zip(sampled.shape, values.shape, strict=False))
    shown = sampled[np.ix_(*nearest)] > 0.5
    return np.where(shown.reshape(shown.shape + (1,) * (values.ndim - 2)), values, np.nan)


def _sizes(panel: Panel) -> np.ndarray:
    """Those that set the scale: at the samples if there are any, unless the field is zero at most of them."""
    sizes = abs(panel.shade)
    if panel.dotted or not len(panel.points):
        return sizes
    i, j = (
        np.interp(along, line, np.arange(len(line))).round().astype(int)
        for along, line in zip(panel.points.T, panel.plane.nodes(sizes), strict=True)
    )
    return sizes[j, i] if np.count_nonzero(sizes[j, i]) > len(i) / 2 else sizes
