"""Writing distributed fields into one file, so that no two ranks touch the same stripe of it.

An NFS client may send back a whole cached page when a part of it has changed, and so undo another node's write. Lustre
is safe, but its clients take turns on a stripe that they share. So each stripe has one writer, which collects it whole.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pstokes.results.disk import Disk

if TYPE_CHECKING:
    from mpi4py import MPI

SMALL_STRIPE, LARGE_STRIPE = 2**20, 2**22  # bytes: Lustre's usual ones, and multiples of any page
ENTRY = 8  # bytes; every field starts at a multiple of this


class Block(NamedTuple):
    """One rank's part of a field: `values` is `field[owned]`, where the field has `shape`.

    `owned` has a slice for the stages of a field in time, and then one for each of [z,] y, x.
    """

    values: np.ndarray
    owned: tuple[slice, ...]
    shape: tuple[int, ...]

    def of_its_stages(self) -> tuple[int, Block]:
        """For a field in time: the entry at which these stages start, and this block as a part of them alone."""
        (stages, *space), each = self.owned, self.shape[1:]
        count = stages.stop - stages.start
        return stages.start * math.prod(each), Block(self.values, (slice(0, count), *space), (count, *each))


class Stages:
    """Joins the blocks of one field in time that follow each other, since a write costs the ranks several exchanges."""

    def __init__(self, size: int | None = None) -> None:
        """`size` is the bytes at which they are ready, if not a large stripe's."""
        self.size, self.held = size or LARGE_STRIPE, list[Block]()

    def add(self, block: Block) -> list[Block]:
        """The blocks that are now ready: those that fill a stripe, or that this one does not continue."""
        ready = self.rest() if self.held and self.held[-1].owned[0].stop != block.owned[0].start else []
        count = block.owned[0].stop - (self.held[0] if self.held else block).owned[0].start
        full = ENTRY * count * math.prod(block.shape[1:]) >= self.size
        self.held.append(block if full else block._replace(values=block.values.copy()))
        return ready + self.rest() if full else ready

    def rest(self) -> list[Block]:
        """All that is held, as one block or none."""
        held, self.held = self.held, []
        if len(held) < 2:
            return held
        (first, *space), last = held[0].owned, held[-1].owned[0]
        values = np.concatenate([block.values for block in held])
        return [Block(values, (slice(first.start, last.stop), *space), held[0].shape)]


def stripe_size(shapes: Iterable[tuple[int, ...]]) -> int:
    """Large, if the fields are large enough that many ranks still have a share."""
    return LARGE_STRIPE if ENTRY * sum(map(math.prod, shapes)) >= 16 * LARGE_STRIPE else SMALL_STRIPE


@dataclass
class StripeWriter:
    """`guard` goes around the writes. It must raise on all ranks if one fails."""

    disk: Disk
    stripe: int
    comm: MPI.Comm | None
    guard: Callable[[], AbstractContextManager]

    def write(self, offset: int, block: Block) -> None:
        """Write the field that starts at byte `offset`. Collective."""
        comm, stripe = self.comm, self.stripe
        if comm is None:
            with self.guard():
                self.disk.put(offset, np.ascontiguousarray(block.values, dtype=np.float64))
            return
        rows, size = _Rows(block), math.prod(block.shape)
        stripes = np.arange(offset // stripe, (offset + ENTRY * size - 1) // stripe + 1)
        starts, stops = (np.clip((edges * stripe - offset) // ENTRY, 0, size) for edges in (stripes, stripes + 1))
        first, last = rows.before(starts), rows.before(stops)
        # A stripe's writer is the rank that holds its first entry, but for the two that other fields may share.
        writers = _largest(comm, np.where(rows.before(starts + 1) > first, comm.rank, -1))
        writers[[0, -1]] = stripes[[0, -1]] % comm.size
        at_hand = (writers == comm.rank) & (last - first == stops - starts)
        with self.guard():
            for index in np.flatnonzero(at_hand):
                self.disk.put(offset + ENTRY * starts[index], rows.values.ravel()[first[index] : last[index]])
        for turn in _turns(writers, _largest(comm, at_hand) == 0):
            piece = rows.collect(comm, {writers[i]: (starts[i], stops[i]) for i in turn.tolist()})
            with self.guard():
                for index in turn[writers[turn] == comm.rank]:
                    self.disk.put(offset + ENTRY * starts[index], piece)


class _Rows:
    """A block as parts of the field's rows, which run along x and the components. Entries count in the file's order."""

    def __init__(self, block: Block) -> None:
        *slow, along = block.owned
        components = math.prod(block.shape[len(block.owned) :])
        self.length = block.shape[len(slow)] * components
        self.columns = slice(along.start * components, along.stop * components)
        self.width = self.columns.stop - self.columns.start
        mesh = np.ix_(*(np.arange(part.start, part.stop) for part in slow))
        self.numbers = np.ravel_multi_index(mesh, block.shape[: len(slow)]).ravel()
        self.values = np.ascontiguousarray(block.values, dtype=np.float64).reshape(len(self.numbers), self.width)

    def before(self, entries: np.ndarray) -> np.ndarray:
        """How many of this block's entries come before each of these."""
        row, column = np.divmod(entries, self.length)
        earlier, so_far = (np.searchsorted(self.numbers, row, side) for side in ("left", "right"))
        return earlier * self.width + (so_far - earlier) * np.clip(column - self.columns.start, 0, self.width)

    def collect(self, comm: MPI.Comm, wanted: dict[int, tuple[int, int]]) -> np.ndarray:
        """Bring each rank in `wanted` its range of entries. Collective."""
        rows = [slice(0, 0)] * comm.size
        for rank, (start, stop) in wanted.items():
            rows[rank] = slice(*np.searchsorted(self.numbers, [start // self.length, -(-stop // self.length)]))
        own, rows[comm.rank] = rows[comm.rank], slice(0, 0)
        places = comm.alltoall([(self.numbers[part], self.columns) for part in rows])
        sizes = [len(numbers) * (columns.stop - columns.start) for numbers, columns in places]
        counts = [self.values[part].size for part in rows]
        sent, received = np.concatenate([self.values[part].ravel() for part in rows]), np.empty(sum(sizes))
        comm.Alltoallv([sent, counts], [received, sizes])

        start, stop = wanted.get(comm.rank, (0, 0))
        top = start // self.length
        whole = np.empty((-(-stop // self.length) - top, self.length))
        whole[self.numbers[own] - top, self.columns] = self.values[own]
        for (numbers, columns), values in zip(places, np.split(received, np.cumsum(sizes)), strict=False):
            whole[numbers - top, columns] = values.reshape(len(numbers), columns.stop - columns.start)
        return whole.ravel()[start - top * self.length : stop - top * self.length]


def _largest(comm: MPI.Comm, values: np.ndarray) -> np.ndarray:
    return comm.allreduce(values.astype(np.int64), op=np.maximum)


def _turns(writers: np.ndarray, pending: np.ndarray) -> Iterator[np.ndarray]:
    """The pending stripes in groups, with at most one for each rank, which then needs room for no more."""
    left = np.flatnonzero(pending)
    while left.size:
        chosen = np.unique(writers[left], return_index=True)[1]
        yield left[chosen]
        left = np.delete(left, chosen)
