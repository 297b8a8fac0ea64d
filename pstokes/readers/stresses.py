"""Reynolds stresses ⟨u'u'⟩, ⟨u'v'⟩, … per unit density: from a table's columns to an array beside the samples."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import combinations_with_replacement

import numpy as np

from pstokes.errors import InputError
from pstokes.problem import Problem
from pstokes.readers.choice import find
from pstokes.readers.fields import Fields
from pstokes.readers.names import VELOCITIES, components, key
from pstokes.readers.request import Request
from pstokes.readers.stress_names import PAIRS, Pair, Term, term
from pstokes.readers.table import Columns, Table
from pstokes.readers.units import in_si, parse_unit, same_unit

NAMES = {pair: name for name, pair in PAIRS.items()}
# The orders in which a tensor's numbered components come: OpenFOAM's, VTK's, and row by row.
ORDERS = {6: ("uu uv uw vv vw ww", "uu vv ww uv vw uw"), 9: ("uu uv uw - vv vw - - ww",)}
MEANS = [family for family in VELOCITIES if "mean" in family[0] or "avg" in family[0]]
NAME_THEM = "-data_columns names them, as in uu:COLUMN,uv:COLUMN,vv:COLUMN, and stresses:none ignores them"
IMPOSSIBLE = 0.1  # the share of the shear stresses that noise or interpolation may put beyond the normal ones


def stress_columns(table: Table, request: Request, taken: Sequence[int]) -> dict[int, Term]:
    """The columns that may hold stresses: those that the user names, or else those whose names say so."""
    if "stresses" in request.roles:
        return {}
    terms = {}
    for name, entry in request.stresses.items():
        column = find(table, entry.removeprefix("-"))
        if column in terms or column in taken:
            raise InputError("-data_columns gives the same column twice")
        named, (i, j) = term(table.name(column)), PAIRS[name]
        negated = named.negated or entry.startswith("-")
        terms[column] = named._replace(pair=(i, j), number=None, rms=named.rms and i == j, negated=negated)
    if terms:
        return terms
    terms = {column: term(name) for column, name in enumerate(table.names) if column not in taken}
    numbered = sorted(found.number for found in terms.values() if found.number is not None)
    whole = len(numbered) in ORDERS and numbered == list(range(len(numbered)))
    return {column: found for column, found in terms.items() if found.pair or (whole and found.number is not None)}


def read_stresses(
    fields: Fields, table: Table, terms: dict[int, Term], columns: Columns, velocity: list[int], problem: Problem
) -> None:
    """Set `fields.stresses`, for the components that are in the columns `velocity`, signed as they were asked for."""
    assert fields.request is not None
    named = bool(fields.request.stresses)
    chosen = _one_for_each_pair({c: found for c, found in terms.items() if c in columns}, columns, table, fields.notes)
    if all(terms[column].rms for column in chosen.values()) and not named:
        fields.notes += ["there are rms values but no shear stress uv, so no Reynolds stresses"] * bool(chosen)
        return
    mean = components(table.names, MEANS)
    if mean and not named and key(table.name(velocity[0])) not in mean:
        fields.warnings.append(
            f"the Reynolds stresses are not used, since they belong to the mean velocity and {table.label(velocity[0])}"
            " is another: -data_columns chooses the mean's columns"
        )
        return
    # Names speak of the file's components, which -data_columns may have put in another order.
    axes = [place if named else _axis_of(table.name(column), place) for place, column in enumerate(velocity)]
    signs = [-1 if entry.startswith("-") else 1 for entry in fields.request.values[-len(velocity) :]]
    stresses, labels = {}, []
    for i, j in combinations_with_replacement(range(len(velocity)), 2):
        if (column := chosen.get((min(axes[i], axes[j]), max(axes[i], axes[j])))) is not None:
            found = terms[column]
            factor = _factor(found, fields.speeds[i], fields.speeds[j], problem)
            if isinstance(factor, str):
                fields.warnings.append(f"the Reynolds stresses are not used, since {table.label(column)} {factor}")
                return
            values = np.where(abs(columns[column]) < 1e30, columns[column], np.nan)
            stresses[i, j] = values ** (1 + found.rms) * (-factor if found.negated else factor)
            steps = [" squared"] * found.rms + [" negated"] * found.negated + [" over -density"] * bool(found.density)
            labels.append(f"{NAMES[i, j]} = {table.label(column)}{','.join(steps)}")
    fields.notes += [f"Reynolds stresses: {', '.join(labels)}"] * bool(labels)
    normal = np.array([values for (i, j), values in stresses.items() if i == j])
    if np.count_nonzero(normal < 0) > 9 * np.count_nonzero(normal > 0):
        fields.notes.append("the normal stresses are negative, so all are taken as -<u'u'>, -<u'v'>, … and negated")
        stresses = {pair: -values for pair, values in stresses.items()}
    fields.stresses = {(i, j): signs[i] * signs[j] * values for (i, j), values in stresses.items()}


def at_samples(
    fields: Fields, rows: np.ndarray, axes: list[int], speed: np.ndarray, notes: list[str], warnings: list[str]
) -> np.ndarray | None:
    """The stresses of some rows, as `Samples` holds them, for the file's `axes` with velocities times `speed`."""
    if not fields.stresses:
        return None
    pairs = list(combinations_with_replacement(range(len(axes)), 2))
    if lacking := [NAMES[axes[i], axes[j]] for i, j in pairs if (axes[i], axes[j]) not in fields.stresses]:
        warnings.append(f"the Reynolds stresses are not used, for want of {' and '.join(lacking)}: {NAME_THEM}")
        return None
    values = np.column_stack([fields.stresses[axes[i], axes[j]][rows] for i, j in pairs])
    known = np.asarray(np.isfinite(values).all(axis=1))
    if 2 * np.count_nonzero(known) < len(known):
        warnings.append(f"the Reynolds stresses are not used, since {np.sum(~known)} of {len(known)} samples lack them")
        return None
    velocity = fields.velocity[rows][known][:, axes]
    warnings += _doubts(dict(zip(pairs, values[known].T, strict=True)), velocity)
    if not known.all():
        from scipy.spatial import cKDTree

        points = fields.points[rows][:, axes]
        order = np.flatnonzero(known)[np.lexsort(points[known].T)]  # so that the order of the rows breaks no tie
        values[~known] = values[order[cKDTree(points[order]).query(points[~known])[1]]]
        notes.append(f"{np.sum(~known)} sample(s) lack Reynolds stresses, and take those of the nearest that has them")
    return values * [speed[i] * speed[j] for i, j in pairs] + 0.0


def _one_for_each_pair(terms: dict[int, Term], columns: Columns, table: Table, notes: list[str]) -> dict[Pair, int]:
    """The first column for each, but a stress before an rms value. Numbered ones take the order that is possible."""
    chosen = {found.pair: c for c, found in reversed(terms.items()) if found.pair and found.rms}
    numbered = {found.number: column for column, found in terms.items() if found.number is not None}
    if orders := ORDERS.get(len(numbered)):
        ways = {
            order: {PAIRS[name]: numbered[number] for number, name in enumerate(order.split()) if name in PAIRS}
            for order in (orders[::-1] if ":" in table.name(numbered[0]) else orders)  # ParaView writes name:0
        }
        best = min(ways, key=lambda way: _impossible({pair: columns[c] for pair, c in ways[way].items()}))
        notes += [f"the numbered stresses are taken in the order {best}"] * (len(ways) > 1)
        chosen |= ways[best]
    return chosen | {found.pair: c for c, found in reversed(terms.items()) if found.pair and not found.rms}


def _axis_of(name: str, default: int) -> int:
    return next((family.index(key(name)) for family in VELOCITIES if key(name) in family), default)


def _factor(found: Term, first: str, second: str, problem: Problem) -> float | str:
    """From a column's unit to the product of two components' units, or else why that is not known."""
    if found.density:
        if not problem.density > 1e-50:  # `info` puts a tiny one in place of none
            return "includes the density: give -density"
        if problem.data_velocity_scale is not None or any(unit and in_si(unit) != 1 for unit in (first, second)):
            return "includes the density, and the velocities are not in m/s: divide it by the density"
        return found.density / problem.density
    factor = 1.0
    for unit in (first, second):
        if found.speed and parse_unit(unit) and not same_unit(found.speed, unit):
            if not (in_si(found.speed) and in_si(unit)):
                return f"is in ({found.speed})², which cannot be converted to the velocity's {unit}"
            factor *= in_si(found.speed) / in_si(unit)
    return factor


def _impossible(stresses: Mapping[Pair, np.ndarray]) -> float:
    """The share of the squared shear stresses that the normal ones do not allow: uv² ≤ uu vv in a covariance."""
    shear, allowed = np.array(
        [(values**2, stresses[i, i] * stresses[j, j]) for (i, j), values in stresses.items() if i != j]
    ).swapaxes(0, 1)
    return float(np.nansum(shear - np.clip(allowed, 0, shear)) / (np.nansum(shear) or 1))


def _doubts(stresses: Mapping[Pair, np.ndarray], velocity: np.ndarray) -> list[str]:
    if _impossible(stresses) > IMPOSSIBLE:
        return [
            "the shear stress exceeds what the normal stresses allow, so the columns may be mixed up or differ in "
            f"scale: {NAME_THEM}"
        ]
    # A mean of u² is at least the square of the mean everywhere. A variance is so only where the mean flow is slow.
    raw = np.all([stresses[i, i] >= 0.999 * values**2 for i, values in enumerate(velocity.T)], axis=0)
    return [
        "the normal stresses exceed the squares of the velocity everywhere, so they may be means of u² and not of u'²: "
        "if so, subtract the products of the means"
    ] * bool(raw.all() and velocity.any())
