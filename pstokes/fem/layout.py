"""Arrays cut into blocks over a Cartesian grid of ranks, and work on their whole lines.

Axis 0 is x. It is an array's last index, so axis a is index −1 − a; leading indices are never cut.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from itertools import pairwise

import numpy as np
from mpi4py import MPI

LineMap = Callable[[np.ndarray], np.ndarray]
CACHE_ENTRIES = 2**15  # a few arrays of this size fit a core's own cache


def even_cuts(count: int, parts: int) -> np.ndarray:
    """Where each of `parts` nearly equal shares of `count` items starts, and the end. The first is a largest."""
    return -(-np.arange(parts + 1) * count // parts)


def blocks(length: int, entries: int, most: int = CACHE_ENTRIES) -> Iterator[slice]:
    """Slices of an index of `length` that cut an array of `entries` into pieces of about `most`."""
    if entries:
        for start, stop in pairwise(even_cuts(length, min(length, -(-entries // most)))):
            yield slice(start, stop)


class Ranks:
    """The grid of ranks, numbered as a DMDA numbers them: x fastest. Creating and destroying it are collective."""

    def __init__(self, comm: MPI.Comm, shape: Sequence[int]) -> None:
        self.comm, self.shape = comm, tuple(shape)
        self.position = tuple(int(i) for i in np.unravel_index(comm.rank, self.shape, order="F"))
        self.lines = [comm.Split(comm.rank - i * math.prod(shape[:a]), i) for a, i in enumerate(self.position)]
        self._subgrids: dict[tuple, Ranks] = {}

    def destroy(self) -> None:
        for subgrid in self._subgrids.values():
            subgrid.destroy()
            subgrid.comm.Free()
        for line in self.lines:
            line.Free()

    def holders(self, cuts: Sequence[np.ndarray]) -> Ranks:
        """The grid of the ranks that hold a part of an array with these cuts. Any other rank is alone in one.

        Sums over it spare a coarse level the ranks that have nothing to add. Collective.
        """
        holds = tuple(tuple(np.diff(cut) > 0) for cut in cuts)
        if all(map(all, holds)):
            return self
        if holds not in self._subgrids:
            inside = all(along[i] for along, i in zip(holds, self.position, strict=True))
            comm = self.comm.Split(0 if inside else 1 + self.comm.rank, self.comm.rank)
            self._subgrids[holds] = Ranks(comm, [along.count(True) if inside else 1 for along in holds])
        return self._subgrids[holds]

    def sum(self, array: np.ndarray, axis: int | None = None) -> np.ndarray:
        """Sum over all ranks, or over those in line along `axis`. It may overwrite `array`."""
        comm = self.comm if axis is None else self.lines[axis]
        if comm.size > 1:
            array = np.ascontiguousarray(array)
            comm.Allreduce(MPI.IN_PLACE, array)
        return array

    def dot(self, x: np.ndarray, y: np.ndarray) -> float:
        return float(self.sum(np.array([np.vdot(x, y)]))[0])

    def along(self, axis: int, function: LineMap, array: np.ndarray, cuts: np.ndarray, new: np.ndarray) -> np.ndarray:
        """Apply a function that needs whole lines along `axis`, which is cut at `cuts` before and at `new` after.

        The ranks in line trade their pieces for a share of the whole lines, and trade back. Collective.
        """
        line = self.lines[axis]
        if line.size == 1:
            return function(array)
        across = 1 if axis == 0 else 0
        shares = even_cuts(array.shape[-1 - across], line.size)
        whole = _transpose(line, array, across, shares, axis, cuts)
        return _transpose(line, function(whole), axis, new, across, shares)

    def fetch(self, axis: int, array: np.ndarray, cuts: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """From pieces cut at `cuts` to the range of indices `wanted[i]` on the i-th rank in line along `axis`.

        A range may run past either end of the line, and then goes on from the other. Only ranks whose ranges meet
        exchange messages. It may return a view. Collective.
        """
        count = cuts[-1]
        if wanted.min() >= 0 and wanted.max() <= count:
            return self._fetch(axis, array, cuts, wanted)
        turns = range(wanted.min() // count, (wanted.max() - 1) // count + 1)
        parts = [self._fetch(axis, array, cuts, np.clip(wanted - turn * count, 0, count)) for turn in turns]
        return np.concatenate(parts, -1 - axis)

    def _fetch(self, axis: int, array: np.ndarray, cuts: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        line, here = self.lines[axis], self.position[axis]
        low, high = wanted[here]

        def part(values: np.ndarray, start: int, stop: int, first: int) -> np.ndarray:
            return values[(..., slice(start - first, stop - first)) + (slice(None),) * axis]

        if line.size == 1:
            return part(array, low, high, 0)
        sent = np.maximum(wanted[:, 0], cuts[here]), np.minimum(wanted[:, 1], cuts[here + 1])
        received = np.maximum(cuts[:-1], low), np.minimum(cuts[1:], high)
        outgoing = {
            rank: np.ascontiguousarray(part(array, sent[0][rank], sent[1][rank], cuts[here]))
            for rank in np.flatnonzero(sent[0] < sent[1])
            if rank != here
        }
        requests = [line.Isend(piece, rank) for rank, piece in outgoing.items()]
        if cuts[here] <= low <= high <= cuts[here + 1]:
            out = part(array, low, high, cuts[here])
        else:
            shape = list(array.shape)
            shape[-1 - axis] = high - low
            out = np.empty(shape)
            for rank in np.flatnonzero(received[0] < received[1]):
                place = part(out, received[0][rank], received[1][rank], low)
                if rank == here:
                    place[...] = part(array, received[0][rank], received[1][rank], cuts[here])
                else:
                    piece = np.empty(place.shape)
                    line.Recv(piece, rank)
                    place[...] = piece
        MPI.Request.Waitall(requests)
        return out


class Layout:
    """Who owns which entries of a box-shaped array. `cuts[a]` holds each rank's first index along a, and the end."""

    def __init__(self, ranks: Ranks, cuts: Sequence[np.ndarray]) -> None:
        self.ranks, self.cuts = ranks, tuple(cuts)
        self.counts = tuple(int(cut[-1]) for cut in cuts)
        self.owned = tuple(slice(int(cut[i]), int(cut[i + 1])) for cut, i in zip(cuts, ranks.position, strict=True))
        self.shape = tuple(part.stop - part.start for part in reversed(self.owned))
        self.size = math.prod(self.shape)

    def transform(self, functions: Sequence[LineMap], array: np.ndarray, target: Layout) -> np.ndarray:
        """Apply one function of whole lines per axis. Collective."""
        for axis in self.order(target):
            array = self.ranks.along(axis, functions[axis], array, self.cuts[axis], target.cuts[axis])
        return array

    def fetch(self, array: np.ndarray, wanted: Sequence[np.ndarray]) -> np.ndarray:
        """This rank's block with a halo, or any other box: `wanted[a]` is as for `Ranks.fetch`. Collective."""
        for axis, ranges in enumerate(wanted):
            array = self.ranks.fetch(axis, array, self.cuts[axis], ranges)
        return array

    def gathered(self) -> Layout:
        """The same array, all on rank 0."""
        return Layout(self.ranks, [np.minimum(np.arange(len(cut)), 1) * cut[-1] for cut in self.cuts])

    def move(self, array: np.ndarray, target: Layout) -> np.ndarray:
        """The same array in another layout. Collective."""
        return self.fetch(array, [np.column_stack([cut[:-1], cut[1:]]) for cut in target.cuts])

    def order(self, target: Layout) -> list[int]:
        """The axes as `transform` takes them: those that are cut, and then x, come where the array is smallest."""
        grows = math.prod(target.counts) > math.prod(self.counts)
        return sorted(range(len(self.counts)), key=lambda a: (self.ranks.shape[a], -a), reverse=grows)

    def number(self, indices: Sequence[np.ndarray]) -> np.ndarray:
        """PETSc's global numbers, rank after rank, of the entries with these indices along x, y[, z]."""
        start: np.ndarray | int = 0
        local: np.ndarray | int = 0
        below, width = 1, np.array(1)
        for index, cut, count in zip(indices, self.cuts, self.counts, strict=True):
            owner = np.searchsorted(cut, index, side="right") - 1
            first, size = cut[owner], np.diff(cut)[owner]
            start = start * size + first * below
            local = local + (index - first) * width
            below, width = below * count, width * size
        return np.asarray(start + local)

    def locate(self, numbers: np.ndarray) -> list[np.ndarray]:
        """The inverse of `number`."""
        sizes = reduce(np.multiply.outer, [np.diff(cut) for cut in reversed(self.cuts)]).ravel()
        rank = np.searchsorted(np.cumsum(sizes), numbers, side="right")
        local, indices = numbers - (np.cumsum(sizes) - sizes)[rank], []
        for owner, cut in zip(np.unravel_index(rank, self.ranks.shape, order="F"), self.cuts, strict=True):
            local, index = np.divmod(local, np.diff(cut)[owner])
            indices.append(cut[owner] + index)
        return indices


def _transpose(
    comm: MPI.Comm, array: np.ndarray, cut_axis: int, cuts: np.ndarray, join_axis: int, joins: np.ndarray
) -> np.ndarray:
    """Cut `array` along an axis that is whole on each rank, and join it along one that is not."""
    array = np.ascontiguousarray(array)
    shape = list(array.shape)
    shape[-1 - cut_axis], shape[-1 - join_axis] = cuts[comm.rank + 1] - cuts[comm.rank], joins[-1]
    out = np.empty(shape)
    sent, received = _pieces(array, cut_axis, cuts), _pieces(out, join_axis, joins)
    once = ([1] * comm.size, [0] * comm.size)
    comm.Alltoallw([array, once, sent], [out, once, received])
    for piece in sent + received:
        piece.Free()
    return out


def _pieces(array: np.ndarray, axis: int, cuts: np.ndarray) -> list[MPI.Datatype]:
    """MPI's descriptions of the slices of `array` between the cuts, which spare us packing them."""
    index = array.ndim - 1 - axis
    outer, inner = math.prod(array.shape[:index]), math.prod(array.shape[index + 1 :])
    sizes = (outer, array.shape[index], inner)
    return [
        MPI.DOUBLE.Create_subarray(sizes, (outer, stop - start, inner), (0, start, 0)).Commit()
        if array.size and stop > start
        else MPI.DOUBLE.Create_contiguous(0).Commit()
        for start, stop in pairwise(cuts.tolist())
    ]
