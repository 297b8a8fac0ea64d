"""Faults of the samples that spoil any pressure, found before a fit. Each function gives a warning, or None."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from pstokes.measured.outliers import from_quadratic
from pstokes.measured.unsampled import Coverage, sample_spacing

LOOKED_AT = 4000  # samples, with the neighbours of each
NEIGHBOURS = {2: 20, 3: 40}
FLAT, FEW_ROWS = 0.1, 6  # neighbours lie on a line or a plane if they are this thin; and a lattice's rows are too few
JAGGED, OF_SPEED = 0.3, 0.1  # a sample's distance from its neighbours' mean: of the flow's variation, and of its speed
WILD, PATCH = 5, 4  # times the usual distance from a quadratic through the neighbours, around so many samples
INCOHERENT = 0.6  # the mean step to a sample's neighbours, over their mean length. It is 0.8 for random vectors.


def too_far_apart(points: np.ndarray, velocity: np.ndarray, coverage: Coverage) -> str | None:
    """For derivatives. The points come sorted."""
    points, velocity = _means(points, velocity)
    dim, (spacing, rows) = points.shape[1], sample_spacing(points)
    if len(points) <= 2 * NEIGHBOURS[dim]:
        return None
    scaled, some = points / spacing, slice(None, None, 1 + len(points) // LOOKED_AT)
    near = cKDTree(scaled, balanced_tree=False).query(scaled[some], NEIGHBOURS[dim])[1]
    offsets = scaled[near] - scaled[near].mean(axis=1, keepdims=True)
    spreads = np.linalg.eigvalsh(offsets.swapaxes(1, 2) @ offsets)
    start = "the samples are too far apart to give derivatives"
    if np.mean(spreads[:, 0] < FLAT**2 * spreads[:, -1]) > 0.5 or (rows and min(map(len, rows)) < FEW_ROWS - dim):
        return (
            f"{start}: they lie on separate {'lines' if dim == 2 else 'lines or planes'}, and the flow between those "
            "is made up. The pressure cannot be trusted"
        )
    if coverage.patches > 1:
        return f"the samples form {coverage.patches} separate patches, whose pressures have no common level"
    misses = np.linalg.norm(velocity[some] - velocity[near[:, 1 : 1 + 2 * dim]].mean(axis=1), axis=1)
    miss = np.sqrt(np.mean(misses**2) / dim)
    variation, speed = np.sqrt(np.mean(np.var(velocity, axis=0))), np.sqrt(np.mean(velocity**2))
    if miss > JAGGED * variation and np.median(misses) > OF_SPEED * speed:
        return (
            f"{start}, or too noisy: each differs from its neighbours' mean by {miss / variation:.0%} of the flow's "
            "own variation. The pressure cannot be trusted"
        )
    return None


def wild_patch(points: np.ndarray, velocity: np.ndarray) -> str | None:
    """A correlator gives random vectors where it sees a body and no particles."""
    points, velocity = _means(points, velocity)
    dim, count = points.shape[1], len(points)
    if count <= 4 * NEIGHBOURS[dim]:
        return None
    chosen = np.sort(np.random.RandomState(0).permutation(count)[: 5 * LOOKED_AT])
    scaled, velocity = points[chosen] / sample_spacing(points)[0], velocity[chosen]
    near = cKDTree(scaled, balanced_tree=False).query(scaled, NEIGHBOURS[dim])[1]
    misses = from_quadratic(scaled, velocity, np.ones(len(scaled)), near[:, 1:], slice(None))[0]
    speed = np.sqrt(np.mean(velocity**2) * dim)
    around = np.quantile(misses[near], 1 / 3, axis=1)
    wild = around > max(WILD * np.median(misses), OF_SPEED * speed)
    steps = velocity[near[:, 1 : 1 + 2 * dim]] - velocity[:, None]
    jagged = np.linalg.norm(steps.mean(axis=1), axis=1) > INCOHERENT * np.linalg.norm(steps, axis=2).mean(axis=1)
    wild &= jagged[near].mean(axis=1) > 0.5
    if wild.sum() < PATCH:
        return None
    place = ", ".join(f"{x:.3g}" for x in points[chosen][near[np.argmax(around * wild)]].mean(axis=0))
    return (
        f"a patch of wild vectors lies around ({place}), as within a body that was not masked, and spoils the "
        "pressure: flag them or write NaN there, or give the body as -solid"
    )


def _means(points: np.ndarray, velocity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct ones of sorted points, and the mean velocity at each."""
    starts = np.flatnonzero(np.r_[True, (points[1:] != points[:-1]).any(axis=1)])
    return points[starts], np.add.reduceat(velocity, starts) / np.diff(np.r_[starts, len(points)])[:, None]
