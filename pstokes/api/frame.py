"""One frame's samples, looked over on rank 0 for repeats, outliers, holes and crossed walls."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pstokes.errors import InputError
from pstokes.measured.crossing import crossed_walls
from pstokes.measured.outliers import find_outliers
from pstokes.measured.sampling import too_far_apart, wild_patch
from pstokes.measured.unsampled import COARSE, FINE, Coverage, distinct, find_coverage
from pstokes.problem import Problem
from pstokes.problem.box import Box
from pstokes.problem.fields import Field, Fields
from pstokes.readers import Samples
from pstokes.solids.shape import Shape

FEWEST = 5  # samples along each axis, for a fit that chooses its own β
COUNTED = 5000  # samples, among which outliers are sought if they are only to be counted


@dataclass
class Frame:
    """`index` counts from 0, and `checksum` changes with any sample on which the frame's result depends.

    A misfit is `explained` if a warning has named a fault of the samples. `arrays` go to the result, and are on rank 0
    only.
    """

    index: int
    checksum: str
    coverage: Coverage
    attributes: dict[str, Any]
    notes: list[str]
    warnings: list[str]
    explained: bool
    arrays: dict[str, np.ndarray] = field(default_factory=dict)


def table_of(samples: Samples) -> np.ndarray:
    """Each has a point, its velocity and its standard deviation."""
    sigma = np.ones(len(samples.points)) if samples.sigma is None else samples.sigma
    return np.column_stack([samples.points, samples.velocity, sigma])


def look_over(
    problem: Problem, box: Box, fields: Fields, samples: Samples, index: int, checksum: str
) -> tuple[Frame, np.ndarray]:
    """The frame, and a row for each sample that is used: its point, velocity, weight, label and stresses."""
    dim, notes, rows = box.dim, [samples.account, *samples.notes], table_of(samples)
    attributes: dict[str, Any] = {"samples_read": samples.rows}
    attributes |= {f"{name}_unit": unit for name in ("length", "velocity") if (unit := getattr(samples.units, name))}
    stresses = _stresses(problem, samples, attributes, notes)
    if fields.solid:
        fluid = _in_fluid(rows, Shape(box, fields.solid), notes)
        rows, stresses = rows[fluid], stresses[fluid]
        attributes["samples_in_solid"] = len(samples.points) - len(rows)

    first = np.r_[True, (rows[1:] != rows[:-1]).any(axis=1)]  # the rows come sorted
    labels = np.cumsum(first) - 1
    if not first.all():
        notes.append(f"{np.sum(~first)} rows repeat others, and count as no new evidence of the noise")
    wild, attributes["outliers_found"] = _outliers(rows[first], problem.outliers == "drop", notes)
    dropped, kept = rows[wild[labels]], ~wild[labels]
    rows, labels, stresses = rows[kept], labels[kept], stresses[kept]
    coverage = _coverage(problem, box, rows[:, :dim], fields.solid, notes)
    attributes["samples_used"] = len(rows)
    arrays = {"sample_points": rows[:, :dim], "sample_velocity": rows[:, dim:-1]}
    arrays |= {} if samples.sigma is None else {"sample_sigma": rows[:, -1]}
    if problem.outliers == "drop":
        attributes["samples_dropped"] = len(dropped)
        arrays |= {"dropped_points": dropped[:, :dim], "dropped_velocity": dropped[:, dim:-1]}

    warnings = list(samples.warnings)
    if walls := crossed_walls(problem, box, rows[:, :dim], rows[:, dim:-1], fields.wall_u):
        warnings.append(
            f"the samples cross the wall{'s' * (len(walls) > 1)} at {', '.join(walls)} at another velocity than is "
            "given there, so the pressure and the force will be wrong: give -walls control, or the true -wall_u"
        )
    explained = bool(walls) or any("divergence" in text for text in warnings)
    sparse, patch = too_far_apart(rows[:, :dim], rows[:, dim:-1], coverage), wild_patch(rows[:, :dim], rows[:, dim:-1])
    warnings += filter(None, [sparse, patch])
    if problem.beta is None and (count := len(distinct(rows[:, :dim]))) < FEWEST**dim:
        warnings.append(f"{count} places are too few to give derivatives, so the pressure cannot be trusted")
    weights = (rows[:, -1].min() / rows[:, -1]) ** 2
    table = np.column_stack([rows[:, :-1], weights / weights.mean(), labels, stresses])
    return Frame(index, checksum, coverage, attributes, notes, warnings, explained, arrays), table


def _in_fluid(rows: np.ndarray, solid: Shape, notes: list[str]) -> np.ndarray:
    inside = solid.covers(list(rows[:, : solid.box.dim].T))
    if inside.all():
        raise InputError(f"all {len(rows)} samples lie in the -solid: check its sign, and the samples' units")
    notes.append(f"{inside.sum()} of them lie in the solid, and are left out")
    return ~inside


def _outliers(rows: np.ndarray, drop: bool, notes: list[str]) -> tuple[np.ndarray, int]:
    """Which of these distinct rows to drop, and how many are wild."""
    dim = rows.shape[1] // 2
    some = rows if drop or len(rows) <= COUNTED else rows[np.random.RandomState(0).permutation(len(rows))[:COUNTED]]
    wild = find_outliers(some[:, :dim], some[:, dim:-1], some[:, -1])
    count = math.ceil(wild.sum() * len(rows) / len(some))
    if drop:
        notes.append(f"{count} outlier{'s' * (count != 1)} dropped")
    elif count:
        found = f"{count} samples look like outliers" if count > 1 else "1 sample looks like an outlier"
        notes.append(f"{'about ' * (some is not rows)}{found}; all are kept, unless -outliers is drop")
    return wild if drop else np.zeros(len(rows), dtype=bool), count


def _stresses(problem: Problem, samples: Samples, attributes: dict[str, Any], notes: list[str]) -> np.ndarray:
    """A row for each sample, which is empty unless they are used."""
    if samples.stresses is not None:
        attributes["reynolds_stresses"] = problem.density > 0
        if problem.density:
            notes.append("the Reynolds stresses are used, so the pressure is the mean pressure")
            return samples.stresses
        notes.append("the Reynolds stresses are not used, since there is no -density")
    return np.zeros((len(samples.points), 0))


def _coverage(problem: Problem, box: Box, points: np.ndarray, solid: Field | None, notes: list[str]) -> Coverage:
    used = problem.unsampled or problem.cheap_voids or problem.density
    found = find_coverage(points, box, FINE if used else COARSE, solid)
    holes = f"{found.holes} hole{'s' * (found.holes != 1)}"
    if problem.unsampled:
        notes.append(
            f"the force acts where there are no samples: {found.region.raster.mean():.0%} of the box, with {holes}"
        )
    elif problem.cheap_voids and found.voids.raster.any():
        share = found.voids.raster.sum() / np.sum(~found.margin.raster)
        notes.append(
            f"{share:.0%} of the window has no samples, with {holes}; bodies or walls may exert any force there"
        )
    elif problem.beta is not None and problem.control_region is None and found.holes:
        notes.append(f"the samples have {holes}; if a body is there, drop -beta, so that its force is cheap")
    return found
