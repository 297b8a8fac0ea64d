"""Arrays that together make a table, or one for each frame."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from pstokes.errors import InputError
from pstokes.readers.arrays.axes import Arrangement, arrange
from pstokes.readers.arrays.variable import ALL, Variable
from pstokes.readers.choice import choose
from pstokes.readers.divergence import looks_transposed
from pstokes.readers.names import (
    POSITIONS,
    VELOCITIES,
    components,
    has_velocity,
    is_component,
    key,
    sounds_like_velocity,
)
from pstokes.readers.request import Request
from pstokes.readers.stress_names import is_tensor
from pstokes.readers.table import Columns, Part, Table, array_table, check_frames, check_rows

Named = list[tuple[str, Variable]]


def columns_of(variables: dict[str, Variable], wanted: list[str], axes: int = 1) -> Named:
    """Each array is a column, or a vector if it has a vector's name and more than `axes` axes.

    A vector's components come last, or else first.
    """
    names = list(variables)
    scalars = {*components(names, POSITIONS), *components(names, VELOCITIES), *map(key, wanted)}
    lacking = not has_velocity(names)
    columns: Named = []
    for name, variable in variables.items():
        shape, unit = variable.shape, f" [{variable.unit}]" if variable.unit else ""
        place = key(name) in ("x", "xy", "xyz")
        likely = lacking and (sounds_like_velocity(key(name)) or key(name).startswith(("vector", "disp")))
        vector = (key(name) not in scalars and (likely or is_component(f"{name}:0"))) or key(f"{name}:0") in scalars
        ends = [axis for axis in (len(shape) - 1, 0) if len(shape) > axes and shape[axis] in (2, 3)]
        if tensor := is_tensor(name):
            ends = [axis for axis in (len(shape) - 1, 0) if len(shape) > axes and shape[axis] in (6, 9)]
        if ends and (vector or tensor or (place and "y" not in map(key, names))):
            for index in range(shape[ends[0]]):
                columns.append((("xyz"[index] if place else f"{name}:{index}") + unit, variable.at(ends[0], index)))
        else:
            columns.append((name + unit, variable))
    return columns


def plain_table(columns: Named) -> Table:
    """Of arrays that have one shape."""
    labels = [repr(name) if name else f"column {number}" for number, (name, _) in enumerate(columns, 1)]
    values = [partial(_squeezed, variable, label) for (_, variable), label in zip(columns, labels, strict=True)]
    table = array_table([name for name, _ in columns], values)
    table.flags = {column: rule for column, (_, variable) in enumerate(columns) if (rule := variable.rule())}
    return table


def group_parts(columns: Named, request: Request, matlab: bool) -> list[Part]:
    """A frame for each place along the velocity's axes that the positions do not span."""
    plain = plain_table(columns)
    position, velocity = choose(plain, request, [])
    if not velocity:  # tracks, whose particles and times may each run along one axis
        leader = columns[position[0]][1]
        whole = Arrangement(leader.shape, leader.dims, timed=False)
        whole.position_axes = [list(range(len(leader.shape)))]
        return [Part(partial(_frame, columns, whole, {}, (), position))]
    first = columns[velocity[0]]
    arrangement = arrange(first, [columns[column] for column in position], request.roles.get("axes"), matlab)
    sizes = [first[1].shape[axis] for axis in arrangement.frame_axes]
    check_frames(math.prod(sizes))
    check_rows(rows := math.prod(arrangement.shape))
    if not rows * math.prod(sizes):
        raise InputError("has no rows of data")
    places = {column: arrangement.position_axes[index] for index, column in enumerate(position)}
    return [
        Part(partial(_frame, columns, arrangement, places, frame, position + velocity), rows=rows)
        for frame in np.ndindex(*sizes)
    ]


def _squeezed(variable: Variable, label: str) -> np.ndarray:
    return variable.values(None, label).squeeze()


def _frame(
    columns: Named,
    arrangement: Arrangement,
    places: dict[int, list[int | None]],
    frame: tuple[int, ...],
    chosen: list[int],
) -> Table:
    at = dict(zip(arrangement.frame_axes, frame, strict=True))
    spans = [places.get(column) or arrangement.place(variable) for column, (_, variable) in enumerate(columns)]

    def values(column: int) -> np.ndarray:
        (name, variable), span = columns[column], spans[column]
        if span is None:
            raise InputError(
                f"{name!r} has shape {variable.shape}, which does not fit the velocity's {arrangement.whole}"
            )
        array = variable.values(tuple(0 if axis is None else at.get(axis, ALL) for axis in span), repr(name))
        left = [axis for axis in span if axis is not None and axis not in at]
        sizes = [size if axis in left else 1 for axis, size in enumerate(arrangement.whole) if axis not in at]
        return np.broadcast_to(array.transpose(np.argsort(left)).reshape(sizes), arrangement.shape)

    inner = array_table([name for name, _ in columns], [partial(values, column) for column in range(len(columns))])

    def read(*wanted: list[int]) -> Columns:
        found = inner.read(*wanted)
        if arrangement.guess and len(chosen) == 4 and found.keys() >= set(chosen):
            table.warnings += _doubt_order(np.array([found[column] for column in chosen]), arrangement)
        return found

    table = Table(inner.width, read, inner.names, notes=[arrangement.note] if arrangement.guess else [])
    table.flags = {column: None for column, span in enumerate(spans) if span is None}  # such as an image's mask
    table.flags |= {c: rule for c, (_, variable) in enumerate(columns) if spans[c] and (rule := variable.rule())}
    return table


def _doubt_order(values: np.ndarray, arrangement: Arrangement) -> list[str]:
    side = math.isqrt(values.shape[1])
    if side**2 != values.shape[1]:
        return []
    both = np.vstack([values, values[2:].reshape(2, side, side).transpose(0, 2, 1).reshape(2, -1)]).T
    both = both[(abs(both) < 1e30).all(axis=1)]
    if not looks_transposed(both[:, :2], both[:, 2:4], both[:, 4:]):
        return []
    other = arrangement.guess[::-1]
    return [f"the divergence all but vanishes with the arrays transposed: if they are, give -data_columns axes:{other}"]
