"""A result's attributes in words, for the end of a run and for `info`."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

from pstokes.results.layout import UNKNOWN
from pstokes.results.tables import cell

MAX_BODIES = 20


def labelled(label: str, text: str) -> str:
    return f"{label:<11} {text}"


def problem_lines(about: Mapping[str, Any]) -> list[str]:
    ends = about["domain"]
    box = " x ".join(f"({low:g}, {high:g})" for low, high in zip(ends[::2], ends[1::2], strict=True))
    names: tuple[str, ...] = (
        "viscosity",
        "drag",
        "density",
        "gamma_u",
        "gamma_p",
        "gamma_final",
        "sparsity",
        "max_force",
    )
    names = names if about.get("controlled", True) or "unknowns" in about else names[:3]
    numbers = [
        f"{name} = {about.get(f'{name}_formula') or format(about[name], 'g')}" for name in names if about.get(name)
    ]
    gauge = f", {about['pressure_gauge']} gauge" if about["gamma_p"] and "pressure_gauge" in about else ""
    lines = [
        labelled("grid", f"{' x '.join(map(str, about['cells']))} cells on {box}"),
        labelled("problem", ", ".join(numbers) + gauge),
    ]
    lines += [labelled(name, about[name]) for name in ("objective", "unknowns", "constraint") if name in about]
    if "steps" in about:
        steps = f"{about['steps']} {about['scheme']} steps over (0, {about['time']:g})"
        kept = f", fields kept every {about['output_every']}" if about.get("output_every", 1) > 1 else ""
        lines.append(labelled("steps", f"{steps}, convection {about['convection']}{kept}"))
    if set(walls := about.get("walls", ())) - {"fixed"}:
        cost = f"; beta_wall = {about['beta_wall']:.4g}" if "beta_wall" in about else ""
        lines.append(labelled("walls", (", ".join(walls) if len(set(walls)) > 1 else f"all {walls[0]}") + cost))
    return lines


def outcome_lines(about: Mapping[str, Any]) -> list[str]:
    """`about` may also hold the bodies' forces."""
    method = about.get("preconditioner", f"{about['levels']} levels")
    ending = "converged" if about["converged"] else f"not converged ({about.get('status', 'a checkpoint')})"
    errors = f"velocity {cell(about['velocity_error'])}, pressure {cell(about['pressure_error'])}"
    errors += f", final velocity {cell(about['final_error'])}" if "final_error" in about else ""
    control = f"|f| = {about['control_norm']:.9g}"
    control += f", constraints active on {about['bound_share']:.1%} of its region" if about.get("bound_share") else ""
    control += f", |b| = {about['wall_norm']:.6g} on the walls" if "wall_norm" in about else ""
    wall_cost = f", beta_wall = {about['beta_wall']:.4g}" if "beta_wall" in about else ""
    controlled = about.get("controlled", True)
    targeted = any(not math.isnan(about.get(f"{name}_error", math.nan)) for name in ("velocity", "pressure", "final"))
    lines = [
        labelled("solve", f"{ending} after {about['iterations']} iterations: {method}"),
        *[labelled("beta", f"{about['beta']:.6g}{wall_cost}")] * controlled,
        *[labelled("errors", f"{errors} (relative to the targets)")] * targeted,
        *[labelled("control", control)] * controlled,
        labelled("cost", f"J = {about['cost']:.9g}, relative gradient {about['gradient_norm']:.1e}"),
        *_stated_lines(about),
    ]
    if about.get("data_inertia") == "split":
        number = f"Reynolds number {about['reynolds']:.4g}, " if "reynolds" in about else ""
        lines.append(labelled("inertia", f"{number}split off the fit; the force holds only among the samples"))
    elif "reynolds" in about:
        numbers = f"Reynolds number {about['reynolds']:.4g}, {about['cell_reynolds']:.3g} on a cell"
        numbers += ", coupled to the fit" * ("data_inertia" in about)
        numbers += f", Courant number {about['courant']:.2g}" if "courant" in about else ""
        lines.append(labelled("inertia", f"{numbers}; relative Navier-Stokes residual {about['flow_residual']:.1e}"))
    if about.get("reynolds_stresses"):
        lines.append(labelled("", "the Reynolds stresses count as inertia, so the pressure is the mean pressure"))
    if "noise" in about:
        lines.append(labelled("noise", _noise(about)))
    if about.get("error_bars"):
        lines.append(labelled("error bars", "they cover the samples' noise alone: not smoothing, nor a wrong model"))
    if not (about.get("force_needed", True) or about.get("in_doubt")):
        balanced = about.get("data_inertia") == "split" or about.get("data_frames") == "series"
        cause = "pressure, friction and inertia balance" if balanced else "walls and bodies explain the samples"
        lines.append(labelled("", f"no force is needed: {cause} to within the noise"))
    return lines + _force_lines(about, "body") + _force_lines(about, "solid") + _surface_lines(about)


def _stated_lines(about: Mapping[str, Any]) -> list[str]:
    """The terms of J, the constraints' left sides, and the unknowns that are no fields."""
    terms = zip(about.get("term_names", ()), about.get("term_values", ()), strict=True)
    constraints = filter(None, map(str.strip, about.get("constraint", "").split(";")))
    lines = [labelled("term", f"{value:<16.9g} {name}") for name, value in terms]
    lines += [
        labelled("constraint", f"{value:<16.9g} {text}")
        for text, value in zip(constraints, about.get("constraint_values", ()), strict=False)
    ]
    for name, values in about.items():
        if name.startswith(UNKNOWN) and values.ndim < 2 and not (name.endswith("_std") and name[:-4] in about):
            text = f"(t) from {values.min():.6g} to {values.max():.6g}" if values.ndim else f" = {values:.9g}"
            bars = f" +- {about[f'{name}_std']:.2g}" if f"{name}_std" in about else ""
            lines.append(labelled("unknown", f"{name.removeprefix(UNKNOWN)}{text}{bars}"))
    return lines


def _noise(about: Mapping[str, Any]) -> str:
    size = f"{about['noise']:.4g} {about.get('velocity_unit', '')}".strip()
    text = f"{size} per component, {'estimated' if about.get('noise_estimated') else 'as given'}"
    if "noise_length" not in about:
        return text
    length = f"{about['noise_length']:.3g} {about.get('length_unit', '')}".strip()
    return f"{text}; correlation length {length if about['noise_length'] else '0, so independent'}"


def _force_lines(about: Mapping[str, Any], kind: str) -> list[str]:
    """For the bodies or the solids."""
    name, dim, lines = f"{kind}_forces", len(about["cells"]), []
    rows, when = about.get(name, ()), ""
    if name in about and "steps" in about:
        rows, when = _mean(about, name), ", in the mean over time"
    for index, row in enumerate(rows[:MAX_BODIES]):
        bars = f" +- {_vector(about[f'{name}_std'][index][dim:], 2)}" if f"{name}_std" in about else ""
        source = f"from the {kind} at {_vector(row[:dim], 4)}{when}"
        lines.append(labelled(name, f"{_vector(row[dim:], 5)}{bars} on the fluid, {source}"))
    return lines + [labelled("", f"and {len(rows) - MAX_BODIES} more in the file")] * (len(rows) > MAX_BODIES)


def _surface_lines(about: Mapping[str, Any]) -> list[str]:
    """For the solids that touch a wall, which `solid_forces` lacks."""
    if "surface_forces" not in about:
        return []
    dim, rows, afloat, when = len(about["cells"]), about["surface_forces"], about["solid_forces"], ""
    if "steps" in about:
        rows, afloat, when = _mean(about, "surface_forces"), _mean(about, "solid_forces"), ", in the mean over time"
    rows = [row for row in rows if not (afloat[:, :dim] == row[:dim]).all(axis=1).any()]
    lines = [
        labelled("surface", f"{_vector(row[dim : 2 * dim], 5)} on the fluid, with the torque ")
        + f"{_vector(row[2 * dim :], 5)}, from the solid at {_vector(row[:dim], 4)}{when}"
        for row in rows[:MAX_BODIES]
    ]
    return lines + [labelled("", f"and {len(rows) - MAX_BODIES} more in the file")] * (len(rows) > MAX_BODIES)


def _mean(about: Mapping[str, Any], name: str) -> Any:
    """A table of forces in the mean over every step, where the history has those."""
    rows, history = about[name], about.get("history_surface_forces")
    if not len(rows):
        return rows.sum(axis=0)[:0]
    if history is None or name.startswith("body"):
        return rows.mean(axis=0)
    dim = len(about["cells"])
    same = [(history[0, :, :dim] == row[:dim]).all(axis=1) for row in rows[0]]
    return history.mean(axis=0)[[x.argmax() for x in same], : rows.shape[-1]]


def _vector(values: Iterable[float], digits: int) -> str:
    return f"({', '.join(f'{value:.{digits}g}' for value in values)})"
