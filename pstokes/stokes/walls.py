"""T: the tangential velocity on the walls, in mode space.

Modes of one parity are even or odd about the middle of the box, so one condition serves two opposite walls. Where only
one of the two holds the fluid, the even and the odd force are equal up to sign. Where both slip, there is no force.

The values on a pair of walls are a *face*: an array (tangential component, branches, parities, j) over the modes of
the other axes. The ranks in line along the normal hold the same copy of it. Ranks that hold no
modes take no part in any sum.
"""

from __future__ import annotations

import math
from itertools import combinations

import numpy as np

from pstokes.fem.modes import ModalSpace
from pstokes.problem.physics import Physics

Faces = dict[int, np.ndarray]  # by normal axis


class WallPair:
    """The two walls across one axis, of which at least one holds the fluid."""

    def __init__(self, space: ModalSpace, physics: Physics, axis: int, dtype: np.dtype) -> None:
        self.space, self.axis, self.ranks, self.dtype = space, axis, space.holders, dtype
        dim = self.dim = space.grid.dim
        self.tangents = [c for c in range(dim) if c != axis]
        lower, upper = (physics.holds(axis, side, self.tangents[0]) for side in (0, 1))
        self.sign = lower - upper  # the odd force over the even, or 0 if they are independent
        self.weights = space.symbol(axis, space.cosines[axis].amplitudes[0]).astype(dtype)  # the modes on a wall
        self._across = space.indices(axis)[1:]
        sizes = np.array(space.shape[1:])
        sizes[list(self._across)] = 1
        self._sizes = tuple(sizes.tolist())
        self.shape = (dim - 1, 2 ** (dim - 1), 2**dim, math.prod(self._sizes[2 * dim :]))
        self._order = (0, *range(1 + dim, 1 + 2 * dim), *range(1, 1 + dim), *range(1 + 2 * dim, 1 + 3 * dim))
        self._stored = (dim - 1, *(self._sizes[index - 1] for index in self._order[1:]))
        self.exists = self.face(
            [math.prod(space.symbol(a, space.lines(c)[a].exists) for a in self.tangents) for c in self.tangents]
        )
        self.exists *= space.size > 0  # a rank with no modes along the normal has no share in the face

    def face(self, parts: list) -> np.ndarray:
        """A new face from an array for each tangential component."""
        face = np.empty(self.shape, self.dtype)
        for view, part in zip(self.components(face), parts, strict=True):
            view[...] = part
        return face

    def components(self, face: np.ndarray) -> np.ndarray:
        """A view of a face whose items broadcast against the space's components."""
        return face.reshape(self._stored).transpose(self._order)

    def trace(self, component: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """This rank's terms of a component's sums along the normal."""
        dim, axis = self.dim, self.axis
        if axis == 0:
            sums = component @ weights.swapaxes(-1, -2)
        else:
            lines = component.reshape(*component.shape[:-axis], math.prod(component.shape[-axis:]))
            sums = weights.reshape(*weights.shape[: -1 - axis], 1, -1) @ lines
            sums = sums.reshape(*sums.shape[:-1], *component.shape[-axis:])
        return np.asarray(sums.sum(axis=-1 - axis - dim, keepdims=True))

    def tie(self, array: np.ndarray, sign: int, index: int = -2) -> np.ndarray:
        """Project, in place, so that the odd part is `sign` times the even. `index` is that of the parities."""
        moved = np.moveaxis(array, index, 0)
        even, odd = moved.reshape(2 ** (self.dim - 1 - self.axis), 2, 2**self.axis, *moved.shape[1:]).swapaxes(0, 1)
        even += sign * odd
        even /= 2
        np.multiply(sign, even, out=odd)
        return array

    def hold(self, face: np.ndarray) -> np.ndarray:
        """Remove, in place, the part on a slip wall."""
        return self.tie(face, self.sign) if self.sign else face


def wall_pairs(space: ModalSpace, physics: Physics, dtype: np.dtype) -> dict[int, WallPair]:
    """By axis, leaving out those that are periodic or have two slip walls."""
    return {axis: WallPair(space, physics, axis, dtype) for axis in physics.rubbing}


def reconcile(pairs: dict[int, WallPair], slip: Faces) -> None:
    """In 3D two faces share the component along their edge. Make them agree on it, as traces do up to rounding.

    That removes the part on which no wall force can act. The slip on slip walls must be gone. Collective.
    """
    for first, second in combinations(pairs.values(), 2):
        for c in set(first.tangents) & set(second.tangents):
            on_first, on_second = (p.components(slip[p.axis])[p.tangents.index(c)] for p in (first, second))
            excess = second.ranks.sum(second.trace(on_first, second.weights), second.axis)
            excess -= first.ranks.sum(first.trace(on_second, first.weights), first.axis)
            excess = np.ascontiguousarray(excess / (_square(first) + _square(second)))
            for pair in (first, second):
                if pair.sign:
                    pair.tie(excess.reshape(8, excess.size // 8), pair.sign)
            on_first -= excess * second.weights
            on_second += excess * first.weights


def _square(pair: WallPair) -> np.ndarray:
    """The weights' sum of squares over the whole line, by parity."""
    squares = np.sum(pair.space.cosines[pair.axis].amplitudes[0] ** 2, axis=(1, 2))
    return np.asarray(squares.mean() if pair.sign else squares.reshape(2, *(1,) * (pair.axis + 2 * pair.dim)))
