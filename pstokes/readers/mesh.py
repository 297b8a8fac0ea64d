"""Values at the points or the cells of a mesh."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, partial
from itertools import product

import numpy as np

from pstokes.errors import InputError
from pstokes.readers.names import TIMES, VELOCITIES, components, first_of, matches, other_vectors
from pstokes.readers.source import Source
from pstokes.readers.stress_names import is_tensor
from pstokes.readers.table import Table, array_table, check_rows, damage
from pstokes.readers.times import Times

Arrays = dict[str, tuple[int, Callable[[], np.ndarray]]]  # by name: the number of components, and the values


@dataclass
class Mesh:
    """A lattice has a `shape`, as (z, y, x). Other meshes have `cells`, as pairs of their sizes and all their nodes."""

    points: Callable[[], np.ndarray] = lambda: np.zeros((0, 3))
    shape: Sequence[int] = ()
    cells: list[Callable[[], tuple[np.ndarray, np.ndarray]]] = field(default_factory=list)
    data: dict[str, Arrays] = field(default_factory=lambda: {"points": {}, "cells": {}})
    about: Arrays = field(default_factory=dict)  # of the mesh as a whole, such as its time

    def table(self, source: Source) -> Table:
        """The values at the points, unless only the cells have a velocity or -data_dataset asks for those."""
        if source.dataset not in (None, *self.data):
            raise InputError(f"-data_dataset takes points or cells for a VTK file, not {source.dataset!r}")
        check_rows(math.prod(self.shape))
        tables = {place: self._table(place) for place in self.data}
        place = source.dataset or max(tables, key=lambda place: _merit(tables[place].names, source.request.names))
        tables[place].has_vectors, tables[place].time = True, self._time()
        tables[place].notes += ["the values are those of the cells, at their centres"] * (place == "cells")
        return tables[place]

    def _time(self) -> Times | None:
        found = first_of(list(self.about), TIMES)
        with suppress(InputError), damage("VTK"):  # a date is no time
            if found is not None and (values := list(self.about.values())[found][1]()).size == 1:
                return Times(values.astype(float))
        return None

    def _table(self, place: str) -> Table:
        names: list[str] = []
        columns = []
        positions: Arrays = {"": (3, self.points if place == "points" else self._centres)}
        for name, (width, values) in (positions | self.data[place]).items():
            if 1 <= width <= 3 or (width in (6, 9) and is_tensor(name)):
                names += [*"xyz"] if not name else [name] if width == 1 else [f"{name}:{i}" for i in range(width)]
                once = cache(values)
                columns += [partial(_component, once, index, width) for index in range(width)]
        # Arrays that repeat the coordinates must not make those ambiguous.
        names[3:] = [name + "_data" if name.lower() in ("x", "y", "z") else name for name in names[3:]]
        return array_table(names, columns)

    def _centres(self) -> np.ndarray:
        points = self.points().reshape(-1, 3).astype(float)
        if self.shape:
            return np.column_stack([lattice_means(axis, self.shape) for axis in points.T])
        centres = [np.zeros((0, 3))]
        for sizes, nodes in (cells() for cells in self.cells):
            owner = np.repeat(np.arange(len(sizes)), sizes) if sizes.sum() == len(nodes) else None
            if owner is None or (len(nodes) and nodes.min() < 0):
                raise ValueError("the cells and their nodes do not fit")
            centres.append(np.array([np.bincount(owner, axis[nodes], len(sizes)) / sizes for axis in points.T]).T)
        return np.concatenate(centres)


def lattice(axes: Sequence[np.ndarray]) -> np.ndarray:
    """The points of the lattice with these x, y and z. x runs fastest."""
    check_rows(math.prod(map(len, axes)))
    return np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], axis=-1).reshape(-1, 3)


def is_lattice(points: np.ndarray) -> bool:
    """Whether points, as (lattice's axes..., coordinate), make a lattice: each step runs as those next to it do."""
    axes = [axis for axis, size in enumerate(points.shape[:-1]) if size > 1]
    for along, beside in product(axes, axes):
        steps = np.moveaxis(np.diff(points, axis=along), beside, 0)
        if not (np.sum(steps[1:] * steps[:-1], axis=-1) > 0).all():
            return False
    return bool(axes)


def lattice_means(values: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """From the nodes of a lattice to its cells."""
    values = values.reshape(shape)
    for axis in np.flatnonzero(np.array(shape) > 1):
        values = (np.delete(values, 0, axis) + np.delete(values, -1, axis)) / 2
    return values.ravel()


def _component(values: Callable[[], np.ndarray], index: int, width: int) -> np.ndarray:
    with damage("VTK"):
        return values().reshape(-1, width)[:, index]


def _merit(names: list[str], wanted: list[str]) -> tuple[bool, bool, bool, bool]:
    asked = all(matches(names, name) for name in wanted)
    return asked, bool(components(names, VELOCITIES)), bool(other_vectors(names, True)), len(names) > 3
