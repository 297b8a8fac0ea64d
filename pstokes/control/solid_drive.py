"""The flow that moving walls and solids drive. A lift ℓ takes Cℓ from the constraints' values."""

from __future__ import annotations

import numpy as np

from pstokes.control.model import Model
from pstokes.fem.wall_data import FLUX_TOLERANCE, WallData, wall_areas
from pstokes.problem.fields import Field
from pstokes.stokes.solid import Response


class Drive:
    """`lift` is the nodal array of the walls' velocity, and `motion` the constraints' values. All is collective."""

    def __init__(self, model: Model, walls: WallData, solid_u: Field | None) -> None:
        self.equations = model.steady_equations()
        stokes = self.equations.around_solids
        self.stokes, self.solid, self.walls, self.motion = stokes, stokes.solid, walls, stokes.solid.values(solid_u)
        self.lift = walls.impose(np.zeros((walls.grid.dim, *stokes.velocity.nodes.shape)))

    def outflux(self) -> np.ndarray:
        """What leaves each closed region."""
        return self.solid.parts.outflux(self.walls.source(self.lift).ravel(), self._values())

    def respond(self, load: np.ndarray, tolerance: float | None = None) -> Response:
        """The flow of a load, with the lift. What leaves a closed region is made evenly throughout it."""
        stokes, values = self.stokes, self._values()
        if not self.solid.grid.comm.allreduce(self.lift.any() or values.any(), max):
            return stokes.respond(load + np.zeros(stokes.velocity.size), None, values, tolerance)
        source = self.walls.source(self.lift)
        source = stokes.pressure.analyse(self.solid.parts.balanced(source.ravel(), values).reshape(source.shape))
        load = load - stokes.velocity.analyse(self.equations.resistance(self.lift))
        response = stokes.respond(load, source, values, tolerance)
        return response._replace(velocity=response.velocity + stokes.velocity.represent(self.lift))

    def fault(self) -> str | None:
        """What is wrong if the flux does not balance in a part of the fluid."""
        solid, regions, constraints = self.solid, self.solid.regions, self.solid.constraints
        speeds = wall_areas(solid.grid) * np.linalg.norm(self.lift, axis=0)
        sizes = regions.totals(regions.at_nodes, speeds)
        sizes += np.bincount(constraints.regions[:, 0], abs(self.motion), len(sizes))
        # Where a solid meets a wall the velocity may jump, and the nodes there cannot tell the flux.
        doubts = regions.totals(
            regions.at_nodes, speeds.ravel() * regions.picking(constraints.nodes, 2).getnnz(axis=0).astype(bool)
        )
        fluxes = self.outflux() * ~regions.is_solid
        wrong = np.flatnonzero(abs(fluxes) > FLUX_TOLERANCE * sizes + doubts + 1e-12 * sizes.max())
        if not len(wrong):
            return None
        part = wrong[np.argmin(fluxes[wrong])]
        place = solid.shape.describe(constraints.places[np.argmax(constraints.regions[:, 0] == part)])
        which = f"the part of the fluid that reaches {place}" if np.sum(~regions.is_solid) > 1 else "the fluid"
        into, way = ("out of", "in") if fluxes[part] > 0 else ("into", "out")
        return (
            f"-wall_u and -solid_u have a net flux of {abs(fluxes[part]):.4g} {into} {which}, and -solid leaves it "
            f"no way {way}: balance it to {FLUX_TOLERANCE:.0%}, or give that fluid an outflow or a controlled wall"
        )

    def _values(self) -> np.ndarray:
        return self.motion - self.solid.grid.ranks.sum(self.solid.rows @ self.lift.ravel())
