"""The velocity and the pressure at the points of `-probes`."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pstokes.api.nodal import in_gauge
from pstokes.control.model import Model
from pstokes.fem import lines
from pstokes.fem.grid import Grid
from pstokes.forward.stepper import Stage

FEW = 16  # probes, for each of which a dense row is quicker than finding the pressure at every vertex
DATASETS = {"velocity": "history_probe_velocity", "pressure": "history_probe_pressure"}


class Probes:
    """They read a result's nodal arrays, as `Result.at` does."""

    def __init__(self, grid: Grid, points: Sequence[Sequence[float]]) -> None:
        self.grid, self.points = grid, np.array(points, dtype=float)
        self.rows = {degree: self._rows(degree) for degree in (1, 2)}
        self._shortcut: tuple[sparse.spmatrix, np.ndarray, np.ndarray] | None = None

    def __call__(self, nodal: np.ndarray) -> np.ndarray:
        """A velocity's as (probe, component), or a pressure's. Collective."""
        if len(nodal) == 1:
            return self.grid.ranks.sum(self.rows[1] @ nodal.ravel())
        return self.grid.ranks.sum(np.column_stack([self.rows[2] @ part.ravel() for part in nodal]))

    def of_stage(self, stage: Stage) -> tuple[np.ndarray, np.ndarray]:
        """The velocity and the pressure of a step that streams. Collective."""
        model, response = stage.model, stage.response
        if stage.fields.solid_u or model.corner_volume() or len(self.points) > FEW:
            return self(stage.filled_velocity()), self(in_gauge(model, stage.nodal_pressure()))
        self._shortcut = fluid, of_pressure, of_multipliers = self._shortcut or self._functionals(model)
        velocity = [fluid @ part.ravel() for part in stage.nodal]
        both = self.grid.ranks.sum(np.column_stack([*velocity, of_pressure @ response.pressure]))
        return both[:, :-1], both[:, -1] + of_multipliers @ response.multipliers

    def _functionals(self, model: Model) -> tuple[sparse.spmatrix, np.ndarray, np.ndarray]:
        """The velocity's rows with none in a solid, and the pressure's on the box's pressure and on the multipliers."""
        space, solid = model.spaces()[1], model.solid()
        duals = [space.analyse(row.toarray().reshape(1, *space.nodes.shape)) for row in self.rows[1]]
        if solid is None:
            return self.rows[2], np.array(duals), np.zeros((len(duals), 0))
        fluid = solid.filled(np.ones((1, *self.grid.layouts[2].shape))).reshape(1, -1)
        of_pressure, of_multipliers = zip(*map(model.steady_equations().around_solids.sources, duals), strict=True)
        return self.rows[2].multiply(fluid).tocsr(), np.array(of_pressure), np.array(of_multipliers)

    def _rows(self, degree: int) -> sparse.csr_matrix:
        """On this rank's nodes."""
        (indices, weights), layout = lines.evaluate(self.grid.lines, degree, self.points), self.grid.layouts[degree]
        local = [index - part.start for index, part in zip(indices, layout.owned, strict=True)]
        here = np.all([(x >= 0) & (x < n) for x, n in zip(local, layout.shape[::-1], strict=True)], axis=0)
        columns = np.sum([x * math.prod(layout.shape[::-1][:axis]) for axis, x in enumerate(local)], axis=0)
        return sparse.csr_matrix((weights[here], (np.nonzero(here)[0], columns[here])), (len(here), layout.size))
