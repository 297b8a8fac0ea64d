"""Samples that contradict a wall whose velocity is given."""

from __future__ import annotations

import numpy as np

from pstokes.fem.fields import Field
from pstokes.problem import Problem
from pstokes.problem.box import Box

NEAR, ON = 0.05, 0.005  # of the shortest side: within these, samples tell the flow through a wall, and along it
PLAIN = 0.25  # of the rms speed


def crossed_walls(
    problem: Problem, box: Box, points: np.ndarray, velocity: np.ndarray, wall_u: Field | None
) -> list[str]:
    """Their names. The walls of a padded box are made up, so the samples' own edge speaks for them."""
    physics, speed, names = problem.physics(box.dim), np.sqrt(np.mean(velocity**2) * box.dim), []
    for axis, side in box.walls:
        place = (box.lower, box.upper)[side][axis]
        depth = abs(points[:, axis] - place) / min(box.sides)
        near = depth <= NEAR + (depth.min() if problem.domain is None else 0)
        if physics.kind(axis, side) in ("control", "outflow") or near.sum() < 3:
            continue
        on_wall = [np.full(near.sum(), place) if a == axis else points[near, a] for a in range(box.dim)]
        given = np.column_stack(np.broadcast_arrays(*wall_u(on_wall), on_wall[0])[:-1]) if wall_u else 0
        wrong = velocity[near] - given
        along = wrong[depth[near] <= ON] if physics.kind(axis, side) == "fixed" else wrong[:0]
        sizes = [abs(wrong[:, axis]), np.linalg.norm(along, axis=1)]
        if any(len(size) >= 3 and np.quantile(size, 0.75) > PLAIN * speed for size in sizes):
            names.append(f"{'xyz'[axis]} = {place:g}")
    return names
