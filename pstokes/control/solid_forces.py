"""The force and the torque that each solid exerts on the fluid.

The multipliers hold both the fluid and the made-up flow within the solid. That flow's share is ∫(σu − h) for its load
h, less what it gets from any wall that the solid covers. Each is tested with the solid's rigid motions.
"""

from __future__ import annotations

from functools import reduce
from itertools import product

import numpy as np
from scipy import sparse

from pstokes.control.conditions import shear_of
from pstokes.control.covered_walls import CoveredWalls, rigid_motions
from pstokes.control.model import Model
from pstokes.control.objective import Objective, State
from pstokes.control.solid_drive import Drive
from pstokes.fem import lines
from pstokes.fem.gauss import LAW_POINTS
from pstokes.solids.seams import shortest
from pstokes.solids.solid import Solid
from pstokes.stokes.nodal_rows import nodal_rows
from pstokes.stokes.solid import Response

TOLERANCE = 1e-10  # of the solve that gives the multipliers
SAME_PLACE = 0.25  # cells, within which two centroids count as level when the solids are ordered


class SurfaceForces:
    """For a steady model's solids, if it has any. A row has a centroid, a force and a torque. All is collective."""

    def __init__(self, model: Model) -> None:
        self.solid, self.dim = solid, dim = model.solid(), model.box.dim
        self.motions, self.bodies, self._afloat = dim * (dim + 1) // 2, np.zeros(0, int), np.zeros(0, int)
        if solid is None:
            return
        volumes, self.centroids = solid.centroids()
        self.bodies = _ordered(solid, self.centroids, solid.regions.is_solid & (volumes > 0))
        afloat = _ordered(solid, self.centroids, solid.regions.afloat & (volumes > 0))
        self._afloat = np.array([self.bodies.tolist().index(body) for body in afloat], dtype=int)
        corners, regions, weights = solid.cell_weights()
        self.of_multipliers = self._on_surface(solid)
        self.within = nodal_rows(model.spaces()[0], self._in_volume(solid, corners, regions, weights))
        touching = ~solid.regions.afloat[regions]
        cells = corners[touching], regions[touching], weights[touching]
        self.walls = CoveredWalls(solid, self.centroids, *cells) if len(afloat) < len(self.bodies) else None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.bodies), self.dim + self.motions

    def __call__(self, model: Model, response: Response, load: np.ndarray) -> np.ndarray:
        """`response` solves the model's equations, and `load` is the part of their right side that acts in a solid."""
        space, multipliers = model.spaces()[0], response.multipliers
        within = self.within(model.steady_equations().drag_force(response.velocity) - space.inverse_mass(load))
        found = -space.grid.ranks.sum(within).reshape(-1, self.motions)
        if self.walls:
            multipliers, of_walls = self.walls(model, response)
            found += of_walls
        found -= (self.of_multipliers @ multipliers).reshape(found.shape)
        return np.hstack([self.centroids, found])[self.bodies]

    def afloat(self, table: np.ndarray) -> np.ndarray:
        """From any stack of tables to the centroids and the forces of the solids that touch no wall."""
        return table[..., self._afloat, : 2 * self.dim]

    def of_state(self, objective: Objective, state: State, beta: float, inertia: np.ndarray) -> np.ndarray:
        """`objective` is steady, and `inertia` is the dual vector that its Stokes equation lacks on the left."""
        if not len(self.bodies):
            return np.zeros(self.shape)
        model, given = objective.model, objective.given
        space, controlled, drive = model.spaces()[0], model.walls(), Drive(model, given.walls, given.fields.solid_u)
        force, wall = model.controls(beta).split(state.control)
        if controlled:
            controlled.add_to(drive.lift, wall + given.wall_offset)
        others = given.given_load(model) - inertia
        load = objective.load(force, beta)[0] + others
        if shear := shear_of(model):
            load -= shear.load(shear.strains(space.synthesise(state.velocity)))
        return self(model, drive.respond(load, TOLERANCE)._replace(velocity=state.velocity), others)

    def _on_surface(self, solid: Solid) -> sparse.csr_matrix:
        """From the multipliers to their work on each region's motions."""
        constraints, box, rows = solid.constraints, solid.grid.box, solid.constraints.rows.tocoo()
        (node, component), region = np.divmod(rows.col, self.dim), constraints.regions[rows.row, 1]
        places = constraints.places[rows.row]
        arms = shortest(box, places - solid.shape.positions(list(self.centroids[region].T)))
        arms = (arms + shortest(box, constraints.nodes[node] / 2 - places)) * box.spacing
        entries = rows.data[:, None] * rigid_motions(arms)[np.arange(len(arms)), :, component]
        where = (self.motions * region[:, None] + np.arange(self.motions)).ravel(), rows.row.repeat(self.motions)
        return sparse.csr_matrix((entries.ravel(), where), (self.motions * len(self.centroids), rows.shape[0]))

    def _in_volume(
        self, solid: Solid, corners: np.ndarray, regions: np.ndarray, weights: np.ndarray
    ) -> sparse.csr_matrix:
        """From this rank's nodal array to its terms of the integrals against each region's motions."""
        grid, dim, count, t = solid.grid, self.dim, len(self.centroids), lines.gauss_rule(LAW_POINTS)[0]
        shapes = reduce(np.kron, [lines.shapes(2, t)] * dim)
        points, nodes = (np.array(list(product(x, repeat=dim)))[:, ::-1] for x in (t, range(3)))
        middles = shortest(grid.box, corners + 0.5 - solid.shape.positions(list(self.centroids[regions].T)))
        arms = [(middles[:, a, None] + points[:, a] - 0.5) * h for a, h in enumerate(grid.box.spacing)]
        nodes = ((2 * corners[:, None] + nodes) % grid.layouts[2].counts).reshape(-1, dim)
        terms = np.array([((weights * factor) @ shapes).ravel() for factor in (1, *arms)])
        regions = regions.repeat(3**dim)
        # A cell's nodes may be another rank's.
        picking = solid.regions.picking(nodes, 2)
        others = picking.getnnz(axis=1) == 0
        shared = grid.comm.allgather((nodes[others], regions[others], terms[:, others]))
        nodes, more, sent = (
            np.concatenate(x, axis) for x, axis in zip(zip(*shared, strict=True), (0, 0, 1), strict=True)
        )
        picking, regions = sparse.vstack([picking, solid.regions.picking(nodes, 2)], "csr"), np.r_[regions, more]
        moments = [
            sparse.csr_matrix((x, (regions, np.arange(len(x)))), (count, len(x))) @ picking
            for x in np.hstack([terms, sent])
        ]
        # A motion is its value at the centroid, plus a slope along each axis.
        slopes = rigid_motions(np.vstack([np.zeros(dim), np.eye(dim)]))
        slopes[1:] -= slopes[0]
        by_component = [
            sum(sparse.kron(x, slope[:, c, None], "csr") for x, slope in zip(moments, slopes, strict=True))
            for c in range(dim)
        ]
        return sparse.hstack(by_component, "csr")


def _ordered(solid: Solid, centroids: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Some of the regions, in the order of their centroids' x, then y, then z."""
    bodies, ranks = np.flatnonzero(chosen), []
    for along, h in zip(centroids[bodies].T, solid.grid.box.spacing, strict=True):
        order = np.argsort(along)
        ranks.append(np.cumsum(np.diff(along[order], prepend=-np.inf) > SAME_PLACE * h)[np.argsort(order)])
    return bodies[np.lexsort(ranks[::-1])]
