"""The velocity and the pressure at the points of `-probes`."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pstokes.fem import lines
from pstokes.fem.grid import Grid

DATASETS = {"velocity": "history_probe_velocity", "pressure": "history_probe_pressure"}


class Probes:
    """They read a result's nodal arrays, as `Result.at` does."""

    def __init__(self, grid: Grid, points: Sequence[Sequence[float]]) -> None:
        self.grid, self.points = grid, np.array(points, dtype=float)
        self.rows = {degree: self._rows(degree) for degree in (1, 2)}

    def __call__(self, nodal: np.ndarray) -> np.ndarray:
        """A velocity's as (probe, component), or a pressure's. Collective."""
        if len(nodal) == 1:
            return self.grid.ranks.sum(self.rows[1] @ nodal.ravel())
        return self.grid.ranks.sum(np.column_stack([self.rows[2] @ part.ravel() for part in nodal]))

    def _rows(self, degree: int) -> sparse.csr_matrix:
        """On this rank's nodes."""
        (indices, weights), layout = lines.evaluate(self.grid.lines, degree, self.points), self.grid.layouts[degree]
        local = [index - part.start for index, part in zip(indices, layout.owned, strict=True)]
        here = np.all([(x >= 0) & (x < n) for x, n in zip(local, layout.shape[::-1], strict=True)], axis=0)
        columns = np.sum([x * math.prod(layout.shape[::-1][:axis]) for axis, x in enumerate(local)], axis=0)
        return sparse.csr_matrix((weights[here], (np.nonzero(here)[0], columns[here])), (len(here), layout.size))
