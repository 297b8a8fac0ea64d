"""From a table to its positions, velocities, flags, deviations and frames."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pstokes.errors import InputError
from pstokes.problem import Problem
from pstokes.readers import geometry, tracks
from pstokes.readers.choice import choose, entry_for, find, is_planar
from pstokes.readers.fields import FLAGGED, ZERO, Fields
from pstokes.readers.flagging import apply_flags, flag_rules, is_suspect, look_for_flags
from pstokes.readers.names import FRAMES, TIMES, first_of, key, split_name
from pstokes.readers.request import Request
from pstokes.readers.stresses import read_stresses, stress_columns
from pstokes.readers.table import Columns, Table
from pstokes.readers.times import Times
from pstokes.readers.units import ratio, seconds_in

FEW_SPARE = 3  # so many unused columns are all looked at for a flag; of more, only those with a suspect name


def read_fields(table: Table, request: Request, problem: Problem) -> Fields:
    warnings: list[str] = []
    position, velocity = choose(table, request, warnings)
    roles = _roles(table, request)
    if tracked := _is_tracked(velocity, roles, problem):
        velocity, roles = [], roles | tracks.choose(table, roles, problem.data_dt)
    taken = position + velocity + list(roles.values())
    rules = flag_rules(table, request, taken)
    if len({*taken, *rules}) < len(taken) + len(rules):
        raise InputError("-data_columns gives the same column twice")
    if tracked and request.stresses:
        raise InputError("-data_columns names Reynolds stresses, but the velocities come from tracks")
    terms = {} if tracked else stress_columns(table, request, [*position, *velocity, *rules])
    unused = [column for column in range(table.width) if column not in (*taken, *rules, *terms)]
    spare = [column for column in unused if len(unused) <= FEW_SPARE or is_suspect(table, column)][:8]
    clock, timer = _clock(table, roles), _timer(table, roles)
    stressed = [column for column in terms if column not in taken]  # an rms value may serve as sigma too
    optional = [column for column in unused if column in (*spare, clock, timer)] + stressed * (not request.stresses)
    columns = table.read(taken + stressed * bool(request.stresses), list(rules), optional)
    _check_count(table, rows := len(columns[position[0]]))

    notes, warnings = list(table.notes), table.warnings + warnings
    if not (table.names or request.values or roles):
        if table.width == 6 and problem.dim != 3 and is_planar([columns[c] for c in range(6)], problem.dim):
            position, velocity, spare = [0, 1], [2, 3], [column for column in (4, 5) if column not in rules]
        if spare:
            rest = f"column {spare[0] + 1} is" if len(spare) == 1 else "columns 5 and 6 are"
            notes.append(f"no header, so {rest} not used; -data_columns can name a flag, as in 1,2,3,4,bad:5")
        if rows > 8 and (np.diff(columns[0]) == 1).all():
            warnings.append("column 1 counts the rows, but is taken as x; -data_columns names the columns by number")
    for entry, column in zip(request.values, position + velocity, strict=False):
        if entry.startswith("-"):
            columns[column] = -columns[column]
            notes.append(f"{table.label(column)} is negated")
    named = [*zip("xyz", position, strict=False), *zip("uvw", velocity, strict=False), *roles.items()]
    notes.append(", ".join(f"{role} = {table.label(column)}" for role, column in named))

    fields = Fields(
        np.array([columns[column] for column in position]).T,
        np.array([columns[column] for column in velocity or position]).T,
        [split_name(table.name(column))[1] or table.units[0] for column in position],
        [split_name(table.name(column))[1] or table.units[1] for column in velocity],
        {FLAGGED: np.zeros(rows, bool), ZERO: np.full(rows, table.zeros_are_masked)},
        times=_times(table, None if timer in position + velocity else timer, columns),
        request=replace(request, values=request.values or [entry_for(table, c) for c in position + velocity]),
        notes=notes,
        warnings=warnings,
    )
    apply_flags(fields, table, rules, columns, request)
    if terms:
        read_stresses(fields, table, terms, columns, velocity, problem)
    if tracked:
        tracks.differentiate(fields, table, columns, roles, problem)
    elif clock in columns and clock not in position + velocity and _is_frame(table, clock, columns[clock], roles):
        fields.frame, fields.frame_name = columns[clock], key(table.name(clock)) or "frame"
    elif length := geometry.period(fields.points):
        fields.frame, fields.frame_name = np.arange(rows) // length + 1.0, "frame"
    if "sigma" in roles:
        unit = split_name(table.name(roles["sigma"]))[1]
        fields.sigma = columns[roles["sigma"]] * ratio(unit, fields.speeds[0])
    if request.flags is None:
        others = {column: columns[column] for column in spare if column in columns and column not in (clock, timer)}
        look_for_flags(fields, table, others, request, rules)
    return fields


def frame_column(table: Table, request: Request, problem: Problem) -> int | None:
    """The column whose values could part a table into frames that need nothing of each other, as those of tracks do."""
    (position, velocity), roles = choose(table, request, []), _roles(table, request)
    clock = _clock(table, roles)
    return None if _is_tracked(velocity, roles, problem) or clock in position + velocity else clock


def _roles(table: Table, request: Request) -> dict[str, int]:
    return {role: find(table, entry) for role, entry in request.roles.items() if role not in ("axes", "stresses")}


def _is_tracked(velocity: list[int], roles: dict[str, int], problem: Problem) -> bool:
    """Beside velocities, -data_dt asks for the tracks. A series has its own use for it, and must name the particle."""
    asked = "particle" in roles if problem.data_frames == "series" else problem.data_dt is not None
    return asked or not velocity


def _clock(table: Table, roles: dict[str, int]) -> int | None:
    """The column that may tell frames apart."""
    return roles.get("frame", roles.get("time", first_of(table.names, FRAMES + TIMES)))


def _timer(table: Table, roles: dict[str, int]) -> int | None:
    """The column that may hold times. One with a unit such as K does not."""
    names = [
        name if split_name(name)[1] in ("", "-") or seconds_in(split_name(name)[1]) else "" for name in table.names
    ]
    return roles.get("time", first_of(names, TIMES))


def _times(table: Table, column: int | None, columns: Columns) -> Times | None:
    """The column's, if it could part frames, and else the format's. A column T is more likely a temperature."""
    if column is None or column not in columns:
        return table.time
    times = Times(columns[column], split_name(table.name(column))[1])
    if table.name(column) == "T":
        return table.time or (times if _are_shared(times.values) else None)
    return times if _are_shared(times.values) else table.time or times


def _are_shared(values: np.ndarray) -> bool:
    """Whether several rows have each value, as those of a frame have its time and those of a moving probe do not."""
    return 4 * len(np.unique(values)) <= len(values)


def _check_count(table: Table, rows: int) -> None:
    if table.rows is not None and rows < table.rows:
        raise InputError(f"is truncated: its header promises {table.rows} rows, but it has {rows}")
    if not rows:
        raise InputError("has no rows of data")


def _is_frame(table: Table, column: int, values: np.ndarray, roles: dict[str, int]) -> bool:
    return "frame" in roles or "time" in roles or key(table.name(column)) in FRAMES or _are_shared(values)
