"""What the walls exert on the made-up flow within the solids that cover them."""

from __future__ import annotations

from itertools import product

import numpy as np
from scipy import sparse

from pstokes.control.model import Model
from pstokes.fem import lines
from pstokes.fem.gauss import LAW_POINTS
from pstokes.problem.physics import Varying
from pstokes.runtime.parallel import together
from pstokes.solids.seams import shortest
from pstokes.solids.solid import Solid
from pstokes.stokes.solid import Response


def rigid_motions(arms: np.ndarray) -> np.ndarray:
    """The translations and then the rotations, at (point, axis) from their centre: (point, motion, component)."""
    count, dim = arms.shape
    turns = np.cross(np.eye(3)[2 * (dim == 2) :], np.pad(arms, [(0, 0), (0, 3 - dim)])[:, None])[..., :dim]
    return np.concatenate([np.broadcast_to(np.eye(dim), (count, dim, dim)), turns], axis=1)


class CoveredWalls:
    """The stress is taken at the middle of each cell's covered face. Every rank has all those. All is collective.

    The last three arguments are those of `Solid.cell_weights`.
    """

    def __init__(
        self, solid: Solid, centroids: np.ndarray, corners: np.ndarray, regions: np.ndarray, weights: np.ndarray
    ) -> None:
        self.solid, grid, box, faces = solid, solid.grid, solid.grid.box, []
        t, shares = lines.gauss_rule(LAW_POINTS)
        points = np.array(list(product(t, repeat=box.dim)))[:, ::-1]
        for axis, side in box.walls:
            areas = weights * (points[:, axis] == t[-side]) / (shares[0] * box.spacing[axis])
            area = areas.sum(axis=1)
            here = (corners[:, axis] == side * (box.cells[axis] - 1)) & (area > 0)
            places = corners[here] + (areas[here] @ points / area[here, None]).clip(t[0], t[-1])
            places[:, axis] = side * box.cells[axis]
            faces.append((places, np.outer(area[here], (2 * side - 1) * np.eye(box.dim)[axis]), regions[here]))
        every = [face for some in grid.comm.allgather(faces) for face in some]
        places, self.normals, self.regions = (np.concatenate(x) for x in zip(*every, strict=True))
        self.motions = rigid_motions(
            shortest(box, places - solid.shape.positions(list(centroids[self.regions].T))) * box.spacing
        )
        self.points = list((box.lower + places * box.spacing).T)
        self.slopes = [self._rows(2, axis) for axis in range(box.dim)]
        self.pressures, jumps = self._rows(1, None), solid.constraints.jumps
        # At a cut cell's vertices in the fluid, the solid's pressure is the box's less the jump.
        placing = solid.regions.picking(jumps.vertices, 1).T
        self.jumps = self.pressures @ placing @ sparse.diags(1.0 - jumps.in_solid) @ jumps.spread

    def __call__(self, model: Model, response: Response) -> tuple[np.ndarray, np.ndarray]:
        """The multipliers, and the walls' work as (region, motion), with each region's pressure at a level that suits.

        The fluid's is the result's. A solid's has mean zero on its walls, which spares the quadrature that constant.
        """
        solid, (velocity, pressure), ranks = self.solid, model.spaces(), self.solid.grid.ranks
        u, p = velocity.synthesise(response.velocity), pressure.synthesise(response.pressure).ravel()
        count, areas = len(solid.regions.is_solid), abs(self.normals).sum(axis=1)
        inner = ranks.sum(self.pressures @ p - self.jumps @ response.multipliers[solid.constraints.across.stop :])
        totals, sizes = (np.bincount(self.regions, x, count) for x in (areas * inner, areas))
        levels = totals / np.where(sizes > 0, sizes, 1)
        slopes = ranks.sum(np.array([[rows @ part.ravel() for rows in self.slopes] for part in u]))
        strain = slopes + slopes.swapaxes(0, 1)
        traction = np.einsum("ijp,pj->pi", self._viscosity(model, strain) * strain, self.normals)
        traction -= (inner - levels[self.regions])[:, None] * self.normals
        work = np.zeros((count, self.motions.shape[1]))
        np.add.at(work, self.regions, np.einsum("pmi,pi->pm", self.motions, traction))
        parts, outer = solid.parts, p + solid.parts.excess @ response.multipliers
        means = solid.regions.totals(parts.owners, parts.weights * outer) * solid.regions.closed
        levels += means / np.where(parts.volumes > 0, parts.volumes, np.inf)
        if model.corner_volume():
            levels[solid.regions.corner] = model.comm.bcast(outer[:1])[0]
        return response.multipliers - parts.holding @ levels, work

    def _viscosity(self, model: Model, strain: np.ndarray) -> np.ndarray | float:
        """`strain` is 2ε."""
        viscosity, time = model.physics.viscosity, model.moment.time if model.moment else None
        if not isinstance(viscosity, Varying) or not len(self.regions):
            return viscosity
        with together(model.comm):
            points, law = self.solid.continued(lambda moved: moved)(self.points), viscosity.law
            if law:
                return law.derivatives(points, time or 0.0, law.rate(np.sum(strain**2, axis=(0, 1)) / 2), 0)[0]
            return viscosity.at(points, time)

    def _rows(self, degree: int, along: int | None) -> sparse.csr_matrix:
        """From this rank's nodes to its terms of the values at the points, or of the slopes along an axis."""
        grid, count = self.solid.grid, len(self.regions)
        found = [line.locate(degree, self.points[a], a == along) for a, line in enumerate(grid.lines)]
        rows = sparse.csr_matrix((count, grid.layouts[degree].size))
        for node in product(range(degree + 1), repeat=grid.dim):
            indices, weights = ([x[kind][:, i] for x, i in zip(found, node, strict=True)] for kind in (0, 1))
            picking = self.solid.regions.picking(np.column_stack(indices), degree)
            rows += picking.multiply(np.prod(weights, axis=0)[:, None]).tocsr()
        return rows
