"""The pressure by finite differences, as a yardstick: its gradient at each vector, summed by least squares."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve


def derivative(image: np.ndarray, step: float, axis: int) -> np.ndarray:
    """Central where both neighbours are there, else one-sided and of the highest order that the vectors allow."""
    padded = np.pad(np.moveaxis(image, axis, 0), [(2, 2), (0, 0)], constant_values=np.nan)
    far_back, back, own, ahead, far_ahead = (padded[k : len(padded) - 4 + k] for k in range(5))
    forms = [ahead - back, 4 * ahead - far_ahead - 3 * own, 3 * own - 4 * back + far_back]
    forms += [2 * (ahead - own), 2 * (own - back), 0 * own]
    found = np.select([np.isfinite(form + own) for form in forms], forms, np.nan)
    return np.moveaxis(found, 0, axis) / (2 * step)


def pressure(rows: np.ndarray, viscosity: float = 1, density: float = 0) -> np.ndarray:
    """At rows of x, y, u, v, and perhaps uu, uv, vv, on a lattice that may have gaps."""
    steps = [np.median(np.diff(np.unique(along.round(9)))) for along in rows.T[:2]]
    sites = tuple(np.rint((rows[:, :2] - rows[:, :2].min(axis=0)) / steps).astype(int).T)
    images = np.full((rows.shape[1] - 1, *(along.max() + 1 for along in sites)), np.nan)
    images[(slice(None), *sites)] = [np.arange(len(rows)), *rows.T[2:]]
    numbers, velocity, stresses = images[0], images[1:3], images[3:]
    differences, gradients, identity = [], [], sparse.identity(len(rows), format="csr")
    for c, step in enumerate(steps):
        gradient = 0
        for axis, along in enumerate(steps):
            first = derivative(velocity[c], along, axis)
            gradient += viscosity * derivative(first, along, axis) - density * velocity[axis] * first
            gradient -= density * derivative(stresses[c + axis], along, axis) if len(stresses) else 0
        lines = np.moveaxis(numbers, c, 0)
        both = np.isfinite(lines[1:] + lines[:-1])
        low, high = identity[lines[:-1][both].astype(int)], identity[lines[1:][both].astype(int)]
        differences.append((high - low) / step)
        gradients.append((high + low) @ gradient[sites] / 2)
    matrix = sparse.vstack(differences)
    return spsolve((matrix.T @ matrix + 1e-11 / np.prod(steps) * identity).tocsc(), matrix.T @ np.hstack(gradients))
