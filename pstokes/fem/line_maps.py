"""A linear map of whole lines along each axis of a distributed array.

An array has 3·dim indices: the parities, the branches and the j of the axes, each in the order [z,] y, x. Nodal values
have one parity and one branch. The j are cut over the ranks. A map takes the arrays of all components, and of any
number of stages in time, with the stage as the first index.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pstokes.fem import lines
from pstokes.fem.layout import Layout, LineMap, blocks
from pstokes.fem.mirrored import Mirrored

Sizes = tuple[int, int, int]  # of a line: its parities, its branches and its length
BLOCK = 2**19  # entries that a fast map takes at once: fewer leave the rows too short along y, on 1024² cells
BATCH = 2**15  # entries a rank, up to which matrices take several stages in one call and one exchange
LONGEST_DENSE = 270  # entries of a line, up to which a dense product beats a fast transform
MIRRORED = 1.75  # times as long a line may be, if two products of half the size serve it


class Step(NamedTuple):
    """A map of lines from the first view to the second."""

    function: Callable[[np.ndarray, np.ndarray], None]
    source: Sizes
    target: Sizes

    def matrix(self) -> np.ndarray:
        size = math.prod(self.source)
        images = np.empty((*self.target, size))
        self.function(np.eye(size).reshape(*self.source, size), images)
        return images.reshape(-1, size)


class Side(NamedTuple):
    """The arrays on one side of a map."""

    layout: Layout
    parities: int = 1
    branches: int = 1

    def shape(self) -> tuple[int, ...]:
        """Of one component."""
        dim = len(self.layout.counts)
        return (self.parities,) * dim + (self.branches,) * dim + self.layout.shape

    def merged(self) -> Layout:
        """With a single index for each axis, which runs over each rank's (parity, branch, j) in turn."""
        return Layout(self.layout.ranks, [self.parities * self.branches * cut for cut in self.layout.cuts])

    def by_rank(self, axis: int) -> np.ndarray:
        """Where each entry of a merged line is in a flat whole one."""
        cuts = self.layout.cuts[axis]
        numbers = np.arange(self.parities * self.branches * cuts[-1]).reshape(-1, cuts[-1])
        return np.concatenate([numbers[:, start:stop].ravel() for start, stop in pairwise(cuts)])


def indices(dim: int, axis: int) -> tuple[int, int, int]:
    """Where an axis has its parity, its branch and its j, counted from the end of an array."""
    return -1 - axis - 2 * dim, -1 - axis - dim, -1 - axis


def line_maps(
    steps: Sequence[Sequence[Step]], source: Side, target: Side, mirrored: bool = False
) -> FastMaps | MatrixMaps:
    """`steps` go by component and then by axis. Those of lines between walls are `mirrored`."""
    longest = max(math.prod(sizes) for step in steps[0] for sizes in (step.source, step.target))
    if longest > LONGEST_DENSE * (MIRRORED if mirrored else 1):
        return FastMaps(steps, source, target)
    return MatrixMaps([[step.matrix() for step in along] for along in steps], source, target)


class FastMaps:
    """By the steps' own functions."""

    def __init__(self, steps: Sequence[Sequence[Step]], source: Side, target: Side) -> None:
        self.steps, self.source, self.target, self.dim = steps, source.layout, target.layout, len(steps[0])
        self.shapes = [(len(steps), *side.shape()) for side in (source, target)]

    def __call__(self, array: np.ndarray, out: np.ndarray, stages: int = 1) -> None:
        """Write to `out`, in which each component of each stage is contiguous. Collective."""
        last = self.source.order(self.target)[-1]
        whole = self.source.ranks.shape[last] == 1  # so that the last lines need no exchange
        array, out = array.reshape(stages, *self.shapes[0]), out.reshape(stages, *self.shapes[1])
        for stage, (c, steps) in product(range(stages), enumerate(self.steps)):
            place = out[stage, c]
            maps = [partial(self._map, a, step, place if whole and a == last else None) for a, step in enumerate(steps)]
            place[...] = self.source.transform(maps, array[stage, c], self.target)

    def _map(self, axis: int, step: Step, out: np.ndarray | None, array: np.ndarray) -> np.ndarray:
        """Apply a map to all lines along `axis`, a cache's worth at a time."""
        shape, own = np.array(array.shape), indices(self.dim, axis)
        shape[list(own)] = step.target
        out = np.empty(shape) if out is None else out
        source, target = (np.moveaxis(a, own, (0, 1, 2)) for a in (array, out))
        outermost = source.ndim - self.dim + 1
        entries = max(array.size, out.size)
        # The other axes' parities and branches are parted first, which leaves the rows long.
        parted = source.shape[3:outermost] if entries > BLOCK else ()
        for index in np.ndindex(parted):
            for block in blocks(source.shape[outermost], entries // math.prod(parted), BLOCK):
                pick = (*[slice(None)] * 3, *index, ..., block, *[slice(None)] * (self.dim - 2))
                step.function(source[pick], target[pick])
        return out


def _product(matrix: np.ndarray | sparse.csr_matrix, axis: int, of_nodes: bool) -> LineMap:
    """Only a mirrored line comes with a dense matrix beyond `LONGEST_DENSE`."""
    if isinstance(matrix, np.ndarray) and max(matrix.shape) > LONGEST_DENSE:
        return Mirrored(matrix, axis, of_nodes)
    return partial(lines.apply, lines.quickest(matrix), axis=axis)


class MatrixMaps:
    """By a matrix for each component and axis, dense or sparse, between flat lines."""

    def __init__(
        self, matrices: Sequence[Sequence[np.ndarray | sparse.csr_matrix]], source: Side, target: Side
    ) -> None:
        self.source, self.target, dim = source.merged(), target.merged(), len(matrices[0])
        self.shapes = [(len(matrices), *side.shape()) for side in (source, target)]
        self.by_axis = (1, 0, *(2 + kind * dim + axis for axis in range(dim) for kind in range(3)))
        self.maps = [
            [
                _product(matrix[target.by_rank(axis)][:, source.by_rank(axis)], axis, source.parities == 1)
                for axis, matrix in enumerate(along)
            ]
            for along in matrices
        ]
        entries = max(math.prod(layout.counts) for layout in (self.source, self.target))
        self.batch = 1 + BATCH * self.source.ranks.comm.size // entries

    def __call__(self, array: np.ndarray, out: np.ndarray, stages: int = 1) -> None:
        """As `FastMaps`."""
        array, out = (
            x.reshape(stages, *shape).transpose(self.by_axis)
            for x, shape in zip((array, out), self.shapes, strict=True)
        )
        for start, (c, maps) in product(range(0, stages, self.batch), enumerate(self.maps)):
            part, place = array[c, start : start + self.batch], out[c, start : start + self.batch]
            merged = part.reshape(len(part), *self.source.shape)
            place[...] = self.source.transform(maps, merged, self.target).reshape(place.shape)
