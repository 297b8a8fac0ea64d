"""The frames within one file: its tables, or the rows of one table that share a frame or a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pstokes.errors import InputError
from pstokes.problem import Problem
from pstokes.readers import formats
from pstokes.readers.choice import entry_for
from pstokes.readers.columns import frame_column, read_fields
from pstokes.readers.fields import Fields, pool
from pstokes.readers.formats.memory import memory_table
from pstokes.readers.names import TIMES, key
from pstokes.readers.request import Request
from pstokes.readers.source import Source
from pstokes.readers.table import MAX_ROWS, Part, Table
from pstokes.readers.times import intervals

Parts = list[tuple[str, Callable[[], Fields]]]  # each frame's name, and how to read it


@dataclass
class Found:
    """Frames that are not yet read, and how to read them all at once."""

    parts: Parts
    pooled: Callable[[], Fields]
    intervals: np.ndarray | None  # how many of -data_dt each comes after the first; None for tracks, which know better

    @classmethod
    def of(cls, parts: Parts, rows: int = 0) -> Found:
        """Frames that follow each other evenly, and promise so many rows in all."""
        return cls(parts, partial(_pool, parts, rows), np.arange(len(parts), dtype=float))

    @classmethod
    def by_column(cls, name: str, frames: Mapping[float, Callable[[], Fields]]) -> Found:
        """The frames that have these values in a column. If it holds their numbers, a gap in those is one in time."""
        values = sorted(frames)
        found = cls.of([(f"{name} {value:.15g}", frames[value]) for value in values])
        return found if name in TIMES else replace(found, intervals=intervals(values))


def frames_within(path: str | None, request: Request, problem: Problem) -> Found:
    """The frames of one file, or with no path of the array in `problem.data`."""
    if path is not None:
        found = formats.parts(Source(path, request, problem.data_decimal, problem.data_dataset))
    elif problem.data_dataset is not None:
        raise InputError("is an array, so -data_dataset does not apply")
    else:
        found = [Part(partial(memory_table, problem.data))]
    if len(found) == 1:
        table = found[0].table()
        streamed = _streamed(table, request, problem) if problem.data_frames in ("series", "mean") else None
        return streamed or _held(read_fields(table, request, problem))

    def read(part: Part) -> Fields:
        return read_fields(part.table(), request, problem)

    pieces: dict[str, Parts] = {}
    for number, part in enumerate(found, 1):
        same = pieces.setdefault(part.frame or f"frame {number}", [])
        same.append((f"part {len(same) + 1}", partial(read, part)))
    return Found.of([(name, partial(_pool, same)) for name, same in pieces.items()], sum(part.rows for part in found))


def _streamed(table: Table, request: Request, problem: Problem) -> Found | None:
    """Frames that are read one by one, if the table's format and the order of its rows allow that."""
    column = frame_column(table, request, problem)
    if column is None or not (runs := table.runs(column)):
        return None
    name = key(table.name(column)) or "frame"
    if not request.roles.keys() & {"frame", "time"}:  # a damaged value in it is then an error, which names its line
        request = replace(
            request, roles=request.roles | {"time" if name in TIMES else "frame": entry_for(table, column)}
        )
    tables = {value: replace(table, read=read, rows=None) for value, read in runs.items()}
    frames = {value: partial(read_fields, own, request, problem) for value, own in tables.items()}
    return Found.by_column(name, frames)


def _held(whole: Fields) -> Found:
    """The frames of a table that has been read."""
    frames = {value: partial(whole.take, rows) for value, rows in whole.split().items()}
    found = Found.by_column(whole.frame_name, frames) if len(frames) > 1 else Found.of([("", lambda: whole)])
    return Found(found.parts, lambda: whole, found.intervals if whole.request else None)


def _pool(parts: Parts, promised: int = 0) -> Fields:
    _check_pool(promised)
    if len(parts) == 1:
        return parts[0][1]()
    read, rows = {}, 0
    for name, part in parts:
        with naming(name):
            read[name] = part()
        _check_pool(rows := rows + len(read[name].points))
    return pool(read)


def _check_pool(rows: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"its frames pool to more than the limit of {MAX_ROWS:,} rows: give -data_frames each or N")


@contextmanager
def naming(source: str) -> Iterator[None]:
    """Around reading: any failure becomes an InputError that names the source."""
    try:
        with np.errstate(all="ignore"):  # damage makes wild numbers, which count as missing
            yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    except OSError as error:
        raise InputError(f"cannot read {source}: {error.strerror or error}") from None
    except MemoryError:
        raise InputError(f"{source}: does not fit in memory: thin out or average the samples") from None
