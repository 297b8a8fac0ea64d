"""A steady state's fields at the nodes, as a result holds them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from pstokes.control.model import Model
from pstokes.control.objective import Objective, State
from pstokes.fem.kronecker import Kronecker
from pstokes.fem.wall_data import WallData
from pstokes.problem.fields import Field
from pstokes.problem.physics import Varying

Makers = dict[str, Callable[[], np.ndarray]]  # for each field of the result file, what gives its nodal array


@dataclass
class NodalFields:
    """Every maker is collective."""

    objective: Objective
    state: State
    beta: float

    def makers(self) -> Makers:
        """In the order of writing, which ends with small fields, so that little is left to flush."""
        state, velocity = self.state, self.objective.model.spaces()[0]
        given, limits = self.objective.given, self.objective.constraints
        makers: Makers = {
            "pressure": lambda: self._pressure,
            "nodal_pressure": self._nodal_pressure,
            "control": self._force,
            "velocity": self._velocity,
            "adjoint_velocity": self._adjoint_velocity,
        }
        if given.velocity_target is not None:
            makers["target_velocity"] = lambda: self._filled(given.nodal_target(velocity))
        makers["adjoint_pressure"] = partial(self._fluid_pressure, state.adjoint_pressure)
        if given.pressure_target is not None:
            makers["target_pressure"] = partial(self._in_gauge, given.pressure_target)
        for name in ("viscosity", "drag") if self.objective.model.medium else ():
            if isinstance(coefficient := getattr(self.objective.model.physics, name), Varying):
                makers[f"nodal_{name}"] = partial(self._coefficient, coefficient)
        if limits and given.fields.control_region:
            makers["control_region"] = lambda: self._filled(limits.nodes.region[None])
        if limits and not limits.linear:
            makers["active"] = lambda: self._filled(limits.nodes.active(self._unlimited_force(), self.beta)[None])
        if given.fields.solid:
            makers["solid"] = lambda: ~self._filled(np.ones((1, *velocity.nodes.shape), dtype=bool))
        return makers

    @cached_property
    def _pressure(self) -> np.ndarray:
        return self._in_gauge(self.state.pressure)

    def _nodal_pressure(self) -> np.ndarray:
        model, grid = self.objective.model, self.objective.model.grids[0]
        create = partial(Kronecker, [line.interpolation(1) for line in grid.lines], grid.layouts[1], grid.layouts[2])
        return model.once(NodalFields, 0, create, lasting=True)(self._pressure)

    def _coefficient(self, coefficient: Varying) -> np.ndarray:
        from pstokes.control.medium import at_nodes

        model = self.objective.model
        time, velocity = model.moment.time if model.moment else None, model.spaces()[0].synthesise(self.state.velocity)
        return at_nodes(model.levels[0], coefficient, time, velocity)

    def _unlimited_force(self) -> np.ndarray:
        space = self.objective.model.spaces()[0]
        return space.synthesise(self.state.control[: space.size])

    def _force(self) -> np.ndarray:
        limits, values = self.objective.constraints, self._unlimited_force()
        return self._filled(limits.nodes.force(values.copy(), self.beta) if limits else values)

    def _velocity(self) -> np.ndarray:
        """The transforms leave rounding on the walls, where the values are known."""
        model, given = self.objective.model, self.objective.given
        space, walls = model.spaces()[0], model.walls()
        values = given.walls.impose(space.synthesise(self.state.velocity))
        if walls:
            walls.add_to(values, self.state.control[space.size :] + given.wall_offset)
        return self._filled(values, given.fields.solid_u)

    def _adjoint_velocity(self) -> np.ndarray:
        model = self.objective.model
        at_rest = WallData.sample(model.grids[0], model.physics, None)
        return self._filled(at_rest.impose(model.spaces()[0].synthesise(self.state.adjoint_velocity)))

    def _filled(self, values: np.ndarray, velocity: Field | None = None) -> np.ndarray:
        """A nodal array with this velocity in the solid, or zero."""
        solid = self.objective.model.solid()
        return solid.filled(values, velocity) if solid else values

    def _fluid_pressure(self, pressure: np.ndarray) -> np.ndarray:
        """The transforms leave rounding deep in a solid."""
        model = self.objective.model
        values, solid = model.spaces()[1].synthesise(pressure), model.solid()
        return values * (solid.parts.owners >= 0).reshape(values.shape) if solid else values

    def _in_gauge(self, pressure: np.ndarray) -> np.ndarray:
        return in_gauge(self.objective.model, self._fluid_pressure(pressure))


def in_gauge(model: Model, values: np.ndarray) -> np.ndarray:
    """The nodal array of the fluid's pressure, at the level of `-pressure_gauge`. Collective."""
    if not model.corner_volume():
        return values
    solid = model.solid()
    gauged = (solid.parts.owners == solid.regions.corner).reshape(values.shape) if solid else 1
    return values - model.comm.bcast(values.flat[0]) * gauged
