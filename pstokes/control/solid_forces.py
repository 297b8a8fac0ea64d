"""The force that each solid exerts on the fluid.

The multipliers hold both the fluid and the made-up flow within the solid, whose share is ∫(σu − h) for its load h.
"""

from __future__ import annotations

import numpy as np

from pstokes.control.conditions import shear_of
from pstokes.control.objective import Objective, State
from pstokes.control.solid_drive import Drive
from pstokes.solids.solid import Solid

TOLERANCE = 1e-10  # of the solve that gives the multipliers
SAME_PLACE = 0.25  # cells, within which two centroids count as level when the solids are ordered


def solid_forces(objective: Objective, state: State, beta: float, inertia: np.ndarray) -> np.ndarray:
    """A row for each solid that touches no wall, with its centroid and then its force. Collective.

    `objective` is steady, and `inertia` is the dual vector that its Stokes equation lacks on the left.
    """
    model, given, solid = objective.model, objective.given, objective.model.solid()
    if solid is None or not solid.regions.afloat.any():
        return np.zeros((0, 2 * model.box.dim))
    space, controlled, drive = model.spaces()[0], model.walls(), Drive(model, given.walls, given.fields.solid_u)
    force, wall = model.controls(beta).split(state.control)
    if controlled:
        controlled.add_to(drive.lift, wall + given.wall_offset)
    others = given.given_load(model) - inertia
    load = objective.load(force, beta)[0] + others
    if shear := shear_of(model):
        load -= shear.load(shear.strains(space.synthesise(state.velocity)))
    multipliers = drive.respond(load, TOLERANCE).multipliers
    dragged = model.steady_equations().drag_force(state.velocity)
    within = solid.integrals(space.synthesise(dragged - space.inverse_mass(others)))
    forces = solid.net_forces(multipliers) - within
    bodies, centroids = _bodies(solid)
    return np.hstack([centroids, forces[bodies]])


def _bodies(solid: Solid) -> tuple[np.ndarray, np.ndarray]:
    """The solids that touch no wall, and their centroids, in the order of x, then y, then z."""
    grid, regions = solid.grid, solid.regions
    volumes, centroids = solid.centroids()
    bodies = np.flatnonzero(regions.afloat & (volumes > 0))
    centroids, ranks = centroids[bodies], []
    for along, h in zip(centroids.T, grid.box.spacing, strict=True):
        order = np.argsort(along)
        ranks.append(np.cumsum(np.diff(along[order], prepend=-np.inf) > SAME_PLACE * h)[np.argsort(order)])
    order = np.lexsort(ranks[::-1])
    return bodies[order], centroids[order]
