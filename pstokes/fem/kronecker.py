"""Products of one banded matrix per axis with distributed arrays. Only neighbours exchange values."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse

from pstokes.fem import lines
from pstokes.fem.layout import Layout


class Kronecker:
    """The Kronecker product of `factors`, in the order x, y[, z], from one layout to another.

    The layouts may be any two on the same ranks: nodes, Gauss points, other levels, or all on one rank.
    """

    def __init__(self, factors: Sequence[sparse.spmatrix], source: Layout, target: Layout) -> None:
        self.source, self.target = source, target
        self.wanted, self.parts = [], []
        for factor, cuts, here in zip(factors, target.cuts, source.ranks.position, strict=True):
            factor = sparse.csr_matrix(factor)
            columns = [factor.indices[start:stop] for start, stop in pairwise(factor.indptr[cuts])]
            count = factor.shape[1]
            self.wanted.append(np.array([_span(c, count) for c in columns]))
            start, stop = self.wanted[-1][here]
            used = slice(start, stop) if stop <= count else np.arange(start, stop) % count
            self.parts.append(lines.quickest(factor[cuts[here] : cuts[here + 1], used]))
        # Lines along x must be transposed to be multiplied, so that is done where the array is smallest.
        grows = np.prod(target.counts, dtype=float) > np.prod(source.counts, dtype=float)
        self.order = sorted(range(len(factors)), reverse=not grows)

    def __call__(self, array: np.ndarray) -> np.ndarray:
        """A new array, with the same leading indices. Collective."""
        for axis in self.order:
            array = self.source.ranks.fetch(axis, array, self.source.cuts[axis], self.wanted[axis])
            array = lines.apply(self.parts[axis], array, axis)
        return array


def _span(columns: np.ndarray, count: int) -> tuple[int, int]:
    """A range that holds these columns. Where they lie at both ends of a periodic line, it runs past the upper end."""
    if not columns.size:
        return 0, 0
    start, stop = columns.min(), columns.max() + 1
    return lines.shortest_arc(columns, count) if 2 * (stop - start) > count else (start, stop)


def kronecker(factors: Sequence[sparse.spmatrix], array: np.ndarray, source: Layout, target: Layout) -> np.ndarray:
    """One such product. Collective."""
    return Kronecker(factors, source, target)(array)
