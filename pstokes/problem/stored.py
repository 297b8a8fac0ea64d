"""A field of an earlier result, which stands for an expression: `FILE.h5:DATASET`, or `result.field(name)`."""

from __future__ import annotations

import os
import re
import weakref
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from pstokes.errors import InputError
from pstokes.problem.box import Box
from pstokes.problem.values import split

if TYPE_CHECKING:
    import numpy as np

MARK = ".h5:"
_DATASET = re.compile(r"\s*/?(\w+)(?:\[(\d)\])?\s*")


class Source:
    """A dataset that is read in parts. Its file stays open, so that a result which replaces it changes nothing."""

    def __init__(self, path: str, name: str) -> None:
        self.path, self.name = path, name
        try:
            self.raw = open(os.path.expanduser(path), "rb")  # noqa: SIM115
        except (OSError, ValueError) as error:
            alone = " (FILE.h5:DATASET must be a whole component, and no part of an expression)"
            hint = alone * bool(re.search(r"[*+^(<>]|^-", path))
            raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}{hint}") from None
        self.absolute = os.path.abspath(self.raw.name)
        weakref.finalize(self, self.raw.close)

    def __reduce__(self) -> tuple:
        return Source, (self.absolute, self.name)

    def __deepcopy__(self, memo: object) -> Source:
        return self

    def __getitem__(self, index: tuple) -> np.ndarray:
        with self.opened() as file:
            return file[self.name][index]

    @contextmanager
    def opened(self) -> Iterator[Any]:
        """Reading through a Python file takes no HDF5 lock."""
        import h5py

        try:
            with h5py.File(self.raw, "r") as file:
                yield file
        except InputError:
            raise
        except (OSError, KeyError, RuntimeError, TypeError, ValueError, OverflowError) as error:
            raise InputError(f"{self.path} is damaged, or is no result of pstokes ({error})") from None


@dataclass(frozen=True)
class Stored:
    """A function of x, y[, z] and t, which gives a list of components. With no t it is the last stage.

    `values` is indexed as ([stage,] [z,] y, x[, component]), and `stamp` changes when they do. `times` is empty unless
    there are stages. `picked` holds the components that it gives, and is empty for a scalar.
    """

    text: str
    stamp: str
    box: Box
    degree: int
    picked: tuple[int, ...]
    times: tuple[float, ...] = field(repr=False)
    values: Source | np.ndarray = field(repr=False, compare=False)

    def __call__(self, *points: np.ndarray, t: float | None = None) -> list[np.ndarray]:
        import numpy as np

        from pstokes.problem.interpolation import interpolate

        if len(points) != self.box.dim:
            raise InputError(f"{self.text} is a field in {self.box.dim}D, not in {len(points)}D")
        stages: list[tuple[tuple[int, ...], float]] = [((), 1)]
        if self.times:
            place = float(np.interp(np.inf if t is None else t, self.times, range(len(self.times))))
            stages = [((int(place),), 1 - place % 1), ((int(place) + 1,), place % 1)]

        def read(nodes: Sequence[slice]) -> np.ndarray:
            slab: Any = sum(weight * self.values[(*stage, *nodes)] for stage, weight in stages if weight)
            return np.moveaxis(slab, -1, 0)[list(self.picked)] if self.picked else slab[None]

        return list(interpolate(self.text, self.box, self.degree, read, len(self.picked) or 1, points))


def stored_in(option: str, value: Any) -> Any:
    """An option's value, with a `Stored` in the place of each `FILE.h5:DATASET`."""
    if isinstance(value, list | tuple):
        return type(value)(stored_in(option, part) for part in value)
    if not isinstance(value, str) or MARK not in value:
        return value
    parts, (path, _, dataset) = split(value, ","), value.strip().partition(MARK)
    if len(parts) > 1 and not (_DATASET.fullmatch(dataset) and os.path.exists(os.path.expanduser(path + ".h5"))):
        return stored_in(option, tuple(parts))
    try:
        return _from_file(path + ".h5", dataset)
    except InputError as error:
        raise InputError(f"-{option}: {error}") from None


def from_arrays(dataset: str, attributes: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Stored:
    """From the whole datasets of a result in memory. It keeps a copy."""
    name, component = _name(dataset)
    found = _layout("the result", name, component, attributes, arrays)
    values = arrays[name].copy()
    return Stored(f"<the {dataset} of a result>", f"{zlib.crc32(values.data):08x}", *found, values)


def _from_file(path: str, dataset: str) -> Stored:
    name, component = _name(dataset)
    source = Source(path, name)
    with source.opened() as file:
        if "format_version" not in file.attrs:
            raise InputError(f"{path} is not a pstokes result: it has no format_version")
        found = _layout(path, name, component, file.attrs, file)
        checksum = zlib.crc32(repr([file.attrs.get(x) for x in ("cost", "beta", "iterations")]).encode())
    # A checksum of the values would have every rank read them all.
    status = os.fstat(source.raw.fileno())
    return Stored(f"{path}:{dataset.strip()}", f"{checksum:08x} {status.st_size} {status.st_mtime_ns}", *found, source)


def _name(dataset: str) -> tuple[str, int | None]:
    if not (match := _DATASET.fullmatch(dataset)):
        raise InputError(
            f"{dataset!r} is not a dataset's name, such as velocity or velocity[0]. A stored field must be a whole "
            "component, and no part of an expression"
        )
    return match[1], int(match[2]) if match[2] else None


def _layout(
    where: str, name: str, component: int | None, attributes: Mapping[str, Any], datasets: Mapping[str, Any]
) -> tuple[Box, int, tuple[int, ...], tuple[float, ...]]:
    """The box, the degree, the picked components and the times. A dataset's shape tells what kind of field it is."""
    domain = [float(end) for end in attributes["domain"]]
    box = Box(tuple(int(n) for n in attributes["cells"]), tuple(domain[::2]), tuple(domain[1::2]))
    times = tuple(datasets["t"][()].tolist()) if "steps" in attributes else ()
    kinds = {
        (*stages, *box.counts(degree)[::-1], *[box.dim] * vector): (degree, vector, bool(stages))
        for stages in [(), *[(len(times),)] * bool(times)]
        for degree in (1, 2)
        for vector in (True, False)
    }
    fields = {key: kinds[shape] for key, x in datasets.items() if (shape := getattr(x, "shape", ())) in kinds}
    if name not in fields:
        raise InputError(f"{where} has no field {name}: it has {', '.join(sorted(fields)) or 'none'}")
    degree, vector, staged = fields[name]
    if component is not None and component >= box.dim * vector:
        has = f"the components 0 to {box.dim - 1}" if vector else "no components"
        raise InputError(f"there is no {name}[{component}] in {where}, whose {name} has {has}")
    picked = tuple(range(box.dim * vector)) if component is None else (component,)
    return box, degree, picked, times if staged else ()
