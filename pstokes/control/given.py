"""The problem's data in one level's spaces."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pstokes.control.equations import Flow
from pstokes.control.model import Model
from pstokes.errors import InputError
from pstokes.fem.fields import integrate, line_loads, nodal_sum
from pstokes.fem.spaces import Space
from pstokes.fem.wall_data import WallData
from pstokes.problem.fields import Field, Fields
from pstokes.problem.products import Terms

# What walls and solids that move give: the wall offset, the uncontrolled flow, and any fault.
Driven = tuple[np.ndarray, Flow, str | None]


class SampleSet(NamedTuple):
    """This rank's samples: points as (point, axis), velocities as (component, point), and weights of mean one.

    Rows that repeat one another share a label. `stresses` holds the upper triangle of the Reynolds stresses, by rows.
    In time, each sample has its own of `times`.
    """

    points: np.ndarray
    velocity: np.ndarray
    weights: np.ndarray
    labels: np.ndarray
    stresses: np.ndarray | None = None
    times: np.ndarray | None = None


@dataclass(frozen=True)
class Given:
    """The targets are functions, and pressures have mean zero unless an outflow fixes their level.

    `wall_offset` is the cheapest b that makes up for the net flux of u_wall. The control's b is the rest.
    """

    fields: Fields
    walls: WallData
    wall_offset: np.ndarray
    velocity_target: np.ndarray | None
    pressure_target: np.ndarray | None
    uncontrolled: Flow | None  # the Stokes flow of a zero control, unless that is at rest
    target_loads: list[Terms] | None  # those of the velocity's target, if they are products of lines
    load: np.ndarray | None = None  # a dual vector that acts besides the given force
    warnings: tuple[str, ...] = ()  # of data that can be solved for, but are hardly what was meant
    fault: str | None = None  # why no flow can meet them
    initial: np.ndarray | float = 0.0  # u(0), in time

    @classmethod
    def discretise(cls, model: Model, fields: Fields, load: np.ndarray | None = None) -> Given:
        """Collective."""
        (velocity, pressure), solid = model.spaces(), model.solid()
        target, by_lines = _load(model, velocity, fields.target_u) if fields.target_u else (None, None)
        velocity_target = None if target is None else velocity.inverse_mass(target)
        pressure_target = _levelled(model, _load(model, pressure, fields.target_p)[0]) if fields.target_p else None
        force, walls = _given_load(model, fields, load), wall_data(model, fields)
        uncontrolled: Flow | None
        if fields.wall_u or (solid and fields.solid_u):
            offset, uncontrolled, fault = (_driven_around_solids if solid else _driven)(model, walls, fields, force)
        else:
            offset, fault = np.zeros(controlled.size if (controlled := model.walls()) else 0), None
            uncontrolled = Flow(*model.stokes().solve(force)) if fields.force or load is not None else None
        doubts, warnings = None, tuple[str, ...]()
        if not model.problem.boxed:
            from pstokes.control.shape_checks import check_shape

            doubts, warnings = check_shape(model, fields)
        return cls(
            fields,
            walls,
            offset,
            velocity_target,
            pressure_target,
            uncontrolled,
            by_lines,
            load,
            warnings,
            doubts or fault,
        )

    def check(self) -> None:
        """Refuse data that no flow can meet."""
        if self.fault:
            raise InputError(self.fault)

    def given_load(self, model: Model) -> np.ndarray:
        """The dual vector of the given force and of `load`, or a plain zero. Collective."""
        return _given_load(model, self.fields, self.load)

    def walls_at_rest(self, model: Model) -> bool:
        """Collective."""
        return not model.comm.allreduce(any(values.any() for _, values in self.walls.pieces), max)

    def lift(self, model: Model, wall: np.ndarray) -> np.ndarray | None:
        """A function with the walls' velocity, b included, unless all walls are at rest. Collective."""
        space, controlled = model.spaces()[0], model.walls()
        if not (controlled or self.fields.wall_u or self.fields.solid_u):
            return None
        values = self.walls.impose(np.zeros((space.components, *space.nodes.shape)))
        if controlled:
            controlled.add_to(values, wall + self.wall_offset)
        return space.represent(values)

    def nodal_target(self, space: Space) -> np.ndarray:
        """The nodal array of the velocity's target. Collective."""
        assert self.velocity_target is not None
        if self.target_loads is None:
            return space.synthesise(self.velocity_target)
        solves = [partial(line.inverse_mass, 2, axis=0) for line in space.grid.lines]
        values = [[[f(x) for f, x in zip(solves, term, strict=True)] for term in terms] for terms in self.target_loads]
        return nodal_sum(space.nodes, values)


def _given_load(model: Model, fields: Fields, load: np.ndarray | None) -> np.ndarray:
    force = _load(model, model.spaces()[0], fields.force)[0] if fields.force else np.zeros(())
    return force if load is None else force + load


def _load(model: Model, space: Space, field: Field) -> tuple[np.ndarray, list[Terms] | None]:
    """A field's dual vector, and the same as sums of products of lines if it has that form."""
    if solid := model.solid():
        field = solid.continued(field)
    if by_lines := line_loads(space.grid, space.degree, field):
        return space.analyse_lines(by_lines), by_lines
    return space.analyse(integrate(space.grid, space.degree, field)), None


def wall_data(model: Model, fields: Fields) -> WallData:
    """u_wall, and the solid's velocity on the parts of walls that it covers. Collective."""
    solid, field = model.solid(), fields.wall_u
    if solid and (fields.wall_u or fields.solid_u):
        field = solid.shape.on_walls(fields.wall_u, fields.solid_u)
    return WallData.sample(model.grids[0], model.physics, field)


def _driven(model: Model, walls: WallData, fields: Fields, force: np.ndarray) -> Driven:
    (velocity, pressure), controlled, offset = model.spaces(), model.walls(), np.zeros(0)
    lift = walls.impose(np.zeros((velocity.components, *velocity.nodes.shape)))
    if controlled:
        controlled.add_to(lift, offset := controlled.offset(np.array([walls.flux])))
    load = force - velocity.analyse(model.steady_equations().resistance(lift))
    u, p = model.stokes().solve(load, pressure.analyse(walls.source(lift)))
    return offset, Flow(u + velocity.represent(lift), p), walls.fault()


def _driven_around_solids(model: Model, walls: WallData, fields: Fields, force: np.ndarray) -> Driven:
    from pstokes.control.solid_drive import Drive

    drive, controlled, offset = Drive(model, walls, fields.solid_u), model.walls(), np.zeros(0)
    if controlled:
        controlled.add_to(drive.lift, offset := controlled.offset(drive.outflux()))
    response = drive.respond(force)
    return offset, Flow(response.velocity, drive.stokes.fluid_pressure(response)), drive.fault()


def _levelled(model: Model, load: np.ndarray) -> np.ndarray:
    """The projection of a load, with mean zero wherever no outflow fixes the pressure's level."""
    space, solid = model.spaces()[1], model.solid()
    function = projected = space.inverse_mass(load)
    if solid:
        nodal = space.synthesise(projected)
        function = space.represent(solid.parts.centred(nodal.ravel()).reshape(nodal.shape))
    elif not model.physics.open:
        one = space.represent(np.ones((1, *space.nodes.shape)))
        function = projected - space.dot(one, load) / space.grid.box.volume * one
    if space.norm(function) < 1e-13 * space.norm(projected):
        function[:] = 0  # a constant leaves only rounding
    return function
