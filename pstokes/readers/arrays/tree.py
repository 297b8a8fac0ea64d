"""A file's arrays by their paths, and the table or the series of frames among them."""

from __future__ import annotations

import math
import posixpath
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from pstokes.errors import InputError
from pstokes.readers.arrays import vendors
from pstokes.readers.arrays.group import Named, columns_of, group_parts
from pstokes.readers.arrays.matrix import is_matrix, matrix_parts
from pstokes.readers.arrays.variable import Variable, text_of
from pstokes.readers.names import (
    POSITIONS,
    TIMES,
    components,
    has_velocity,
    is_header,
    key,
    matches,
    split_name,
)
from pstokes.readers.order import in_order
from pstokes.readers.source import Source
from pstokes.readers.table import MAX_FRAMES, Part, Table, brief, check_frames
from pstokes.readers.times import Times


@dataclass
class Tree:
    variables: dict[str, Variable] = field(default_factory=dict)  # by a path such as /run/u
    texts: dict[str, str] = field(default_factory=dict)  # the same, for what may name a unit
    skipped: list[str] = field(default_factory=list)  # what was not read, and why
    matlab: bool = False

    def add_texts(self, group: str, attributes: Mapping[str, Any]) -> None:
        self.texts |= {posixpath.join(group, name): text_of(value) for name, value in attributes.items()}

    @staticmethod
    def element(path: str, index: int) -> str:
        """The path for an element of a cell array: the cells of one number make a group."""
        return posixpath.join(posixpath.dirname(path), f"{{{index + 1}}}", posixpath.basename(path))

    def parts(self, source: Source) -> list[Part]:
        """The only table, or those whose paths differ only in their numbers."""
        try:
            found = self._candidates(source)
            if len({re.sub(r"-?\d+(\.\d+)?([eE][-+]?\d+)?", "0", path) for path in found}) > 1:
                several = brief(", ".join(found), 300)
                raise InputError(f"holds several tables ({several}): choose a dataset or a group with -data_dataset")
            check_frames(len(found))
            paths = in_order(list(found))
            tables = {path: _or_failure(found[path]) if len(found) > 1 else found[path]() for path in paths}
            parts: list[Part] = []
            total = sum(map(len, tables.values()))
            for path, inner in tables.items():
                for index, part in enumerate(inner):
                    frame = re.sub(r"^/\{(\d+)\}$", r"cell \1", path) + f", frame {index + 1}" * (len(inner) > 1)
                    note = f"read from {path}" if len(found) == 1 else ""
                    places = {total: len(parts), len(inner): index}
                    table = partial(self._opened, part, note, path, places)
                    parts.append(Part(table, frame if len(found) > 1 else "", part.rows))
            return parts
        except InputError as error:
            raise InputError("; ".join([str(error), *list(dict.fromkeys(self.skipped))[:3]])) from None

    def _opened(self, part: Part, note: str, path: str, places: dict[int, int]) -> Table:
        """`places` has the frame's index among those of its group and among all, under their counts.

        Its time is from the nearest array or attribute that is named as time, and has one of those counts.
        """
        table = part.table()
        clocks = (clock() for group in _upwards(path) for clock in self._clocks.get(group, ()))
        if times := next((times for times in clocks if times and len(times.values) in places), None):
            table.time = times.take(np.array([places[len(times.values)]]))
        table.notes += [note] if note not in ("", "read from /") else []
        table.warnings += [reason for reason in self.skipped if "other file" in reason][:3]
        return table

    @cached_property
    def _clocks(self) -> dict[str, list[Callable[[], Times | None]]]:
        """For each group, how to read what is named as time in it."""
        clocks: dict[str, list[Callable[[], Times | None]]] = {}
        items: dict[str, Variable | str] = {**self.texts, **self.variables}
        for path in sorted(items, key=lambda path: path.endswith("/T")):  # which may be a period or a temperature
            (group, name), item = posixpath.split(path), items[path]
            if key(name) in TIMES:
                clocks.setdefault(group, []).append(cache(partial(_times, item, split_name(name)[1])))
        return clocks

    def _candidates(self, source: Source) -> dict[str, Callable[[], list[Part]]]:
        top, wanted = "/" + (source.dataset or "").strip("/"), source.request.names
        if top in self.variables:
            return {top: partial(matrix_parts, self.variables[top], self.variables[top].listed_names)}
        groups = self._groups(wanted)
        inside = [path for path in groups if top in ("/", path) or path.startswith(top + "/")]
        tables = {}
        for path in inside:
            columns = groups[path] + self._borrowed(path, groups, wanted)
            if is_header([name for name, _ in columns], wanted):
                tables[path] = columns
        found = {path: partial(group_parts, columns, source.request, self.matlab) for path, columns in tables.items()}
        if top in found and source.dataset is not None:
            return {top: found[top]}
        for group in (path for path in inside if path not in tables):
            for name, variable in _matrices(groups[group]):
                path = posixpath.join(group, name.split(" [")[0])
                found[path] = partial(matrix_parts, variable, variable.listed_names)
        if not found and len(inside) == 1:  # which then says what it lacks
            columns = groups[inside[0]]
            if source.request.values or source.dataset or _has_positions(columns):
                return {inside[0]: partial(group_parts, columns, source.request, self.matlab)}
        if not found:
            listing = brief(", ".join(self.variables), 300) or "no arrays"
            if source.dataset is not None:
                raise InputError(f"-data_dataset: there is no table {source.dataset!r}; the file holds {listing}")
            raise InputError(f"holds no positions with velocities, only {listing}: name them with -data_columns")
        return dict(found)

    def _groups(self, wanted: list[str]) -> dict[str, Named]:
        groups: dict[str, dict[str, Variable]] = {}
        for path, variable in self.variables.items():
            group, name = posixpath.split(path)
            if not variable.unit and (unit := self._text(group, f"unit{name}", f"{name}_unit", f"{name}_units")):
                variable = replace(variable, attributes=variable.attributes | {"units": unit})
            groups.setdefault(group, {})[name] = variable
        for group, variables in groups.items():
            vendors.amend(variables, partial(self._text, group), wanted)
        return {group: columns_of(variables, wanted) for group, variables in groups.items()}

    def _text(self, group: str, *names: str) -> str:
        """The first of these texts, in a group or above it."""
        paths = (posixpath.join(place, name) for place in _upwards(group) for name in names)
        return next((self.texts[path] for path in paths if path in self.texts), "")

    def _borrowed(self, path: str, groups: dict[str, Named], wanted: list[str]) -> Named:
        """Positions for a group that has only velocities: from above it, or from a group such as /mesh."""
        if _has_positions(groups[path]) or not _has_velocity(groups[path], wanted):
            return []
        beside = ("", "mesh", "grid", "coordinates", "coords", "geometry", "Mesh", "Grid", "Coordinates", "Geometry")
        for other in (posixpath.join(place, name).rstrip("/") or "/" for place in _upwards(path) for name in beside):
            if keys := components([name for name, _ in groups.get(other, [])], POSITIONS):
                return [(name, variable) for name, variable in groups[other] if key(name) in keys]
        return []


def _times(item: Variable | str, unit: str) -> Times | None:
    if isinstance(item, str):
        return Times.parse(item, unit)
    with suppress(InputError):
        if sum(size > 1 for size in item.shape) <= 1 and math.prod(item.shape) <= MAX_FRAMES:
            return Times(item.values(None, "the time").ravel(), item.unit or unit)
    return None


def _matrices(columns: Named) -> Named:
    """The arrays that are tables. One beside positions, velocities or its own two axes is a field instead."""
    among_fields = _has_positions(columns) or _has_velocity(columns, [])
    lengths = {max(variable.shape) for _, variable in columns if sum(size > 1 for size in variable.shape) == 1}
    return [
        (name, variable)
        for name, variable in columns
        if is_matrix(variable)
        if variable.dtype.names or variable.listed_names or not (among_fields or lengths >= set(variable.shape))
    ]


def _has_positions(columns: Named) -> bool:
    return bool(components([name for name, _ in columns], POSITIONS))


def _has_velocity(columns: Named, wanted: list[str]) -> bool:
    names = [name for name, _ in columns]
    return bool(matches(names, wanted[-1])) if wanted else has_velocity(names)


def _upwards(group: str) -> list[str]:
    names = group.strip("/").split("/")
    return ["/" + "/".join(names[:depth]) for depth in range(len(names), -1, -1)]


def _or_failure(parts: Callable[[], list[Part]]) -> list[Part]:
    """A bad frame keeps its place, and fails only when it is read."""
    try:
        return parts()
    except InputError:
        return [Part(lambda: parts()[0].table())]
