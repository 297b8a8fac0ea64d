"""Wild vectors: those that their neighbours do not predict.

The median test of Westerweel and Scarano names suspects, but also takes a vortex's core for one. So each sample is then
judged by a quadratic through its neighbours that are not suspect, against the scatter of that fit.
"""

from __future__ import annotations

from itertools import combinations_with_replacement

import numpy as np
from scipy.spatial import cKDTree

from pstokes.fem.layout import blocks

NEAREST, NEIGHBOURS = {2: 8, 3: 18}, {2: 20, 3: 40}  # for the median, and for the quadratic
SUSPECT, WILD = 2.5, 5.5  # times the scatter
COMPARED, MANY = 2000, 0.25  # samples of a second frame that are looked at, and the share of them that must be missed
FLOOR = 1e-3  # of the speeds: the least scatter, for samples with no noise


def find_outliers(points: np.ndarray, velocity: np.ndarray, sigma: np.ndarray | None = None) -> np.ndarray:
    """Which of these samples are wild. No row may be repeated."""
    count, dim = points.shape
    if count < 2 * NEIGHBOURS[dim]:
        return np.zeros(count, dtype=bool)
    tree, parts = cKDTree(points, balanced_tree=False), list(blocks(count, count, 2**13))
    near = np.empty((count, NEIGHBOURS[dim]), dtype=np.int32)
    for part in parts:
        found = tree.query(points[part], NEIGHBOURS[dim] + 1)[1]
        # Among samples at one place, a sample need not come first itself.
        near[part] = np.where(found == np.arange(count)[part, None], found[:, :1], found)[:, 1:]
    spread = np.ones(count) if sigma is None else sigma / np.median(sigma)
    floor = FLOOR * np.median(np.linalg.norm(velocity, axis=1)) or 1e-300

    def beyond(limit: float, found: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        distance, scatter = map(np.concatenate, zip(*found, strict=True))
        return distance > limit * np.maximum(scatter, max(np.median(scatter), floor)) * np.maximum(spread, 1)

    wild = beyond(SUSPECT, [_from_median(velocity[part], velocity[near[part, : NEAREST[dim]]]) for part in parts])
    for _ in range(2):
        trust = np.where(wild, 1e-8, spread**-2)
        wild = beyond(WILD, [from_quadratic(points, velocity, trust, near[part], part) for part in parts])
    return wild


def differ(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two frames, as rows of points and velocities, differ by far more than their noise.

    Quadratics through the first one's samples then miss many of the second's as they would wild ones.
    """
    dim, second = first.shape[1] // 2, second[:: 1 + len(second) // COMPARED]
    if len(first) < 2 * NEIGHBOURS[dim] or second.shape[1] != 2 * dim:
        return False
    distances, near = cKDTree(first[:, :dim], balanced_tree=False).query(second[:, :dim], NEIGHBOURS[dim])
    rows, among = np.vstack([first, second]), distances[:, 0] < distances[:, -1] / 2
    distance, scatter = from_quadratic(rows[:, :dim], rows[:, dim:], np.ones(len(rows)), near, slice(len(first), None))
    floor = FLOOR * np.median(np.linalg.norm(first[:, dim:], axis=1))
    return bool(np.sum(among & (distance > WILD * np.maximum(scatter, floor))) > MANY * max(among.sum(), len(near) / 4))


def _from_median(own: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    middle = np.median(others, axis=1)
    return np.linalg.norm(own - middle, axis=1), np.median(np.linalg.norm(others - middle[:, None], axis=2), axis=1)


def from_quadratic(
    points: np.ndarray, velocity: np.ndarray, trust: np.ndarray, near: np.ndarray, part: slice
) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's distance from the fit, less its share of the fit's own error, and one component's scatter."""
    dim, offsets, weights = points.shape[1], points[near] - points[part, None], trust[near]
    offsets /= np.maximum(abs(offsets).max(axis=(1, 2), keepdims=True), 1e-300)
    factors = [np.ones(near.shape), *np.moveaxis(offsets, -1, 0)]
    terms = np.stack([a * b for a, b in combinations_with_replacement(factors, 2)], axis=1)
    weighted, size = terms * (weights / weights.max(axis=1, keepdims=True))[:, None], terms.shape[1]
    inverse = np.linalg.inv(weighted @ terms.swapaxes(1, 2) + 1e-6 * np.diag(np.arange(size) > 0))
    fit = inverse @ (weighted @ velocity[near])
    squares = (((velocity[near] - terms.swapaxes(1, 2) @ fit) ** 2).sum(axis=2) * weighted[:, 0]).sum(axis=1)
    scatter = np.sqrt(squares / dim / np.maximum(weighted[:, 0].sum(axis=1) - size, 1))
    return np.linalg.norm(velocity[part] - fit[:, 0], axis=1) / np.sqrt(1 + inverse[:, 0, 0]), scatter
