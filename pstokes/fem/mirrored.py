"""A dense map between a line's nodes and modes that are each even or odd about its middle, in half the arithmetic."""

from __future__ import annotations

import numpy as np

from pstokes.fem import lines


class Mirrored:
    """`matrix` has the nodes as its columns if it `analyses`, and else as its rows. It acts along `axis`."""

    def __init__(self, matrix: np.ndarray, axis: int, analyses: bool) -> None:
        modes, self.axis, self.analyses = matrix if analyses else matrix.T, axis, analyses
        self.count, half = modes.shape[1], (modes.shape[1] + 1) // 2
        even = abs(modes + modes[:, ::-1]).sum(axis=1) >= abs(modes - modes[:, ::-1]).sum(axis=1)
        self.groups = np.flatnonzero(even), np.flatnonzero(~even)
        self.order, halves = np.argsort(np.concatenate(self.groups)), [modes[x, :half] for x in self.groups]
        if analyses and self.count % 2:
            halves[0][:, -1] /= 2  # the middle node is its own mirror image
        self.halves = [np.asarray(x if analyses else x.T, order="F" if axis == 0 else "C") for x in halves]
        self.lower, self.upper = (
            (..., part, *[slice(None)] * axis) for part in (slice(half), slice(None, -half - 1, -1))
        )

    def __call__(self, array: np.ndarray) -> np.ndarray:
        """A new array."""
        index = -1 - self.axis
        if self.analyses:
            lower, upper = array[self.lower], array[self.upper]
            parts = [
                lines.apply(x, y, self.axis) for x, y in zip(self.halves, (lower + upper, lower - upper), strict=True)
            ]
            return np.concatenate(parts, index).take(self.order, index)
        even, odd = (
            lines.apply(x, array.take(group, index), self.axis)
            for x, group in zip(self.halves, self.groups, strict=True)
        )
        shape = list(even.shape)
        shape[index] = self.count
        out = np.empty(shape)
        np.add(even, odd, out=out[self.lower])
        np.subtract(even, odd, out=out[self.upper])
        return out
