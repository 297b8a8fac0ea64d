"""The default grid of a fit, which follows the window's shape and the samples' spacing."""

from __future__ import annotations

import dataclasses

import numpy as np

from pstokes.measured.unsampled import COARSE, distinct, find_coverage, sample_spacing
from pstokes.problem import Problem
from pstokes.problem.box import Box
from pstokes.problem.definition import PADDING

# Cells in all: the least for a window with voids and with none, and the maximum. They trade the pressure's resolution
# against time. Voids need sparse factors for each β, which take half a second for 48² cells.
COUNTS = {2: (48**2, 64**2, 96**2), 3: (16**3, 16**3, 24**3)}
WIDEST = 2.5  # spacings to a cell, short of that maximum. A quadratic cell then still has nearly a node to each sample.
MULTIPLE, FEWEST = 4, 8  # of the cells along an axis


def fitted_box(problem: Problem, extent: tuple[np.ndarray, np.ndarray], points: np.ndarray) -> Box:
    """For the sorted points of a typical frame. Unless `-domain` is given, the margin is that of the shortest side."""
    box, spacing = problem.box(extent), sample_spacing(distinct(points))[0]
    if problem.domain is None:
        margin = np.minimum(
            PADDING * (extent[1] - extent[0]), np.maximum(PADDING * min(extent[1] - extent[0]), 4 * spacing)
        )
        box = dataclasses.replace(
            box, lower=tuple((extent[0] - margin).tolist()), upper=tuple((extent[1] + margin).tolist())
        )
    if problem.cells:
        return box
    across, (with_voids, with_none, maximum) = np.array(box.sides) / spacing, COUNTS[box.dim]
    least = with_voids if find_coverage(points, box, COARSE).voids.raster.any() else with_none
    count = np.clip(across.prod() / WIDEST**box.dim, least, maximum)
    cells = MULTIPLE * np.rint(across * (count / across.prod()) ** (1 / box.dim) / MULTIPLE)
    return dataclasses.replace(
        box, cells=tuple(int(n) for n in np.clip(cells, FEWEST, maximum // FEWEST ** (box.dim - 1)))
    )
