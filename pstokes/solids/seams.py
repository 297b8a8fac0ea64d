"""Distances between positions, which on a periodic axis may be shortest across the seam. Lengths are in cells."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from pstokes.fem.lines import shortest_arc
from pstokes.problem.box import Box


def periods(box: Box) -> np.ndarray:
    """For each axis its cells if it is periodic, and else zero."""
    return np.multiply(box.cells, box.periodic)


def shortest(box: Box, offsets: np.ndarray) -> np.ndarray:
    """The shortest offsets that lead to the same places."""
    return offsets - periods(box) * np.rint(offsets / box.cells)


def wrapped(positions: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The same places, from zero to just under the length of each axis that has one."""
    whole = np.where(lengths > 0, lengths, 1)
    return np.where(lengths > 0, positions % whole % whole, positions)  # once can round up to the length


def tree(box: Box, positions: np.ndarray, scales: np.ndarray | int = 1) -> KDTree:
    """For searches among positions, with each axis stretched by its scale."""
    if not any(box.periodic):
        return KDTree(positions * scales)
    return KDTree(wrapped(positions * scales, lengths := periods(box) * scales), boxsize=lengths)


def in_one_piece(box: Box, positions: np.ndarray, degree: int = 1) -> np.ndarray:
    """With some moved on by a period, so that the widest gap among them is the seam. A cell is `degree` units long."""
    positions = positions.copy()
    for axis in np.flatnonzero(box.periodic):
        along, count = positions[:, axis], degree * box.cells[axis]
        start, _ = shortest_arc(np.floor(along).astype(int) % count, count)
        along[:] = (along - start) % count + start
    return positions
