"""The discrete flow problem on every level: all that solves with other targets or another β can share."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from mpi4py import MPI

from pstokes.control.controls import Controls
from pstokes.control.equations import Equations, SteadyEquations
from pstokes.control.level import Level, prolong
from pstokes.fem.gauss import Gauss
from pstokes.fem.grid import Hierarchy
from pstokes.fem.kronecker import kronecker
from pstokes.fem.modes import ModalSpace
from pstokes.fem.spaces import NodalSpace, Space
from pstokes.problem import Problem
from pstokes.problem.box import Box
from pstokes.problem.fields import with_typical_values
from pstokes.problem.formulas import compile_field
from pstokes.runtime.parallel import Owner
from pstokes.stokes import Stokes
from pstokes.stokes.create import create_stokes

if TYPE_CHECKING:
    from pstokes.control.convection import Convection
    from pstokes.control.medium import Medium, Moment
    from pstokes.fem.coefficients import Coefficients
    from pstokes.fem.wall_space import WallSpace
    from pstokes.solids.solid import Solid

Kept = TypeVar("Kept")


class Model(Owner):
    """Levels count from 0, the finest. `prefix` is that of the outer solver's options. Every method is collective.

    `coarser`, `with_problem` and `with_drag` give views, which share all that is built and need no destroying.
    """

    def __init__(self, problem: Problem, levels: Sequence[Level], prefix: str) -> None:
        self.prefix, self.comm = prefix, levels[0].grid.comm
        self._built: dict[tuple[Any, ...], Any] = {}
        self._owner = Owner()  # of those, shared with the views
        self._first = self._built, self._owner
        self.medium: Medium | None = None  # if the fluid varies
        self.moment: Moment | None = None  # at which a steady view takes its coefficients, or None for their mean
        self._pose(problem, levels)

    @staticmethod
    def create(
        problem: Problem,
        box: Box,
        comm: MPI.Comm,
        prefix: str = "",
        ranks: Sequence[int | None] = (),
        nodal: bool = False,
    ) -> Model:
        """A steady model. With the transform solver all vectors stay in mode space, unless `nodal` asks otherwise."""
        problem = with_typical_values(problem, box)
        kind = NodalSpace if nodal or problem.stokes_solver != "transform" else ModalSpace
        shape = None if problem.solid is None else compile_field("solid", problem.solid, box.dim, 1)
        physics, hierarchy, levels = problem.physics(box.dim), Hierarchy(box, comm, ranks), list[Level]()
        for grid in reversed(hierarchy.grids):
            levels.insert(0, Level(grid, kind, physics, levels[0] if levels else None, shape))
        model = Model(problem, levels, prefix)
        for owned in (hierarchy, *reversed(levels)):
            model.keep(owned)
        if physics.varies:
            from pstokes.control.medium import medium_of

            model.medium = medium_of(levels[0], physics)
        return model

    def coarser(self, depth: int = 1) -> Model:
        """The same problem with a coarser grid as its finest."""
        problem = dataclasses.replace(self.problem, levels=None) if self.problem.levels and depth else self.problem
        return self.with_problem(problem, self.levels[depth:])

    def with_problem(self, problem: Problem, levels: Sequence[Level] = ()) -> Model:
        """The same for a problem with the same box and walls, but perhaps another fluid or other constraints."""
        return copy.copy(self)._pose(problem, levels or self.levels)

    def with_drag(self, drag: float) -> Model:
        """The same with so much more drag."""
        return self.with_problem(dataclasses.replace(self.problem, drag=self.problem.drag + drag))

    def with_medium(self, medium: Medium, problem: Problem | None = None) -> Model:
        """A new model for other coefficients, on the same levels. It is no view: destroy it, before this one."""
        model = copy.copy(self)
        vars(model).pop("_kept", None)
        model._built, model._owner, model.medium = {}, Owner(), medium
        return model._pose(problem, self.levels) if problem else model

    def destroy(self) -> None:
        if "_owner" in vars(self):
            self._owner.destroy()
        super().destroy()

    def with_coefficients(self, coefficients: Coefficients) -> Model:
        """The same for coefficients on the finest grid that do not change in time."""
        from pstokes.control.medium import Medium

        return self.with_medium(Medium(self.levels[0], lambda *_: coefficients, even_drag=self.physics.even_drag))

    def at(self, stage: int, time: float) -> Model:
        """A steady model's view with the coefficients of one stage."""
        if not self.staged:
            return self
        from pstokes.control.medium import Moment

        model = copy.copy(self)
        model.moment = Moment(stage, time)
        return model

    def stages(self) -> list[Model]:
        """The steady view of each stage."""
        return [self]

    @property
    def staged(self) -> bool:
        """Whether the coefficients change in time."""
        return bool(self.medium and self.medium.staged)

    def coefficients(self, level: int = 0) -> Coefficients:
        """Those of a fluid that varies."""
        assert self.medium is not None
        found = self.medium.on(self.instant.levels[level], self.moment)
        return found.with_drag(self.physics.even_drag - self.medium.even_drag)

    @property
    def instant(self) -> Model:
        """The steady model of the same fluid."""
        return self

    @property
    def interval(self) -> float:
        """The factor that J has and sums over the stages lack: Δt, or 1 for a steady problem."""
        return self.problem.schedule.interval if self.problem.schedule else 1.0

    @property
    def least_resistance(self) -> float:
        """What the box's least resisted steady flow meets, as a drag. If nothing, it is a little of ρ/T."""
        least = self.physics.least_resistance(self.box.sides, self.problem.solid is not None)
        return least or 0.1 * self.problem.density / (self.problem.time or 1)

    def once(self, kind: type, level: int, create: Callable[[], Kept], lasting: bool = False) -> Kept:
        """The thing of this kind that a grid and a fluid alone settle. It is made once, and ends with the model.

        One that is `lasting` serves any coefficients, and is shared with the models of `with_medium`.
        """
        key = kind, self.grids[level].box, self.physics, self.problem.stokes_solver, None if lasting else self.moment
        built, owner = self._first if lasting else (self._built, self._owner)
        if key not in built:
            item = built[key] = create()
            if hasattr(item, "destroy"):
                owner.keep(item)
        return built[key]

    def spaces(self, level: int = 0) -> tuple[Space, Space]:
        return self.levels[level].spaces

    def gauss(self, level: int, count: int) -> Gauss:
        return self.levels[level].gauss(count)

    def walls(self, level: int = 0) -> WallSpace | None:
        return self.levels[level].walls

    def solid(self, level: int = 0) -> Solid | None:
        return self.levels[level].solid

    def convection(self, level: int = 0) -> Convection:
        return self.levels[level].convection

    def controls(self, beta: float, level: int = 0) -> Controls:
        costs = [self.problem.wall_beta(self.box, beta)] * self.physics.controlled
        return Controls(self.spaces(level)[0], list(zip(self.levels[level].blocks, costs, strict=True)), beta)

    def equations(self, level: int = 0) -> Equations:
        return self.steady_equations(level)

    def steady_equations(self, level: int = 0) -> SteadyEquations:
        own, prefix = self.instant.levels[level], self.prefix + "stokes_"
        if self.medium:
            return self.instant.once(SteadyEquations, level, partial(self._varying_equations, level, prefix))
        arguments = (self.problem.stokes_solver, *own.spaces, self.physics, prefix, self.grids[level + 1 :], own.solid)
        create = partial(SteadyEquations, own, self.physics, partial(create_stokes, *arguments))
        return self.instant.once(SteadyEquations, level, create)

    def stokes(self, level: int = 0) -> Stokes:
        return self.equations(level).stokes

    def take_notes(self) -> list[str]:
        """What the Stokes solvers of a fluid that varies have had to change since the last call."""
        found = []
        for level in self.instant.levels if self.medium else ():
            found += sorted(level.workspace.notes)
            level.workspace.notes.clear()
        return found

    def corner_volume(self) -> float:
        """That of the fluid whose pressure is shifted to vanish at the lowest corner, which may be none."""
        solid = self.solid()
        if self.problem.pressure_gauge != "corner":
            return 0.0
        if solid is None:
            return 0.0 if self.physics.open else self.box.volume
        return float(solid.parts.volumes[solid.regions.corner] * solid.regions.closed[solid.regions.corner])

    def prolong_both(self, velocity: np.ndarray, control: np.ndarray, depth: int) -> tuple[np.ndarray, np.ndarray]:
        """A velocity and a control, from `depth` levels down to the finest.

        The velocity goes by its nodal values, since the transfer of modes leaves out what flows through the walls.
        """
        nodal = self.spaces(depth)[0].synthesise(velocity)
        for n in reversed(range(depth)):
            factors = [line.interpolation(2) for line in self.grids[n + 1].lines]
            nodal = kronecker(factors, nodal, self.grids[n + 1].layouts[2], self.grids[n].layouts[2])
            control = prolong(self.levels[n].control_interpolation, control)
        return self.spaces()[0].represent(nodal), control

    def _varying_equations(self, level: int, prefix: str) -> SteadyEquations:
        from pstokes.control.varying import Stages, VaryingEquations

        coefficients, physics = self.coefficients(level), self.physics
        # Whether a drag holds the fluid is for these coefficients to say, and not for its typical value.
        if not self.comm.allreduce(np.any(coefficients.drag), max):
            physics = dataclasses.replace(physics, drag=0.0)
        elif not physics.drag:
            physics = dataclasses.replace(physics, drag=1e-6 * physics.viscosity / max(self.box.sides) ** 2)
        stages = self._built.setdefault((Stages,), Stages()) if self.moment else None
        given = physics, coefficients, self.problem.stokes_solver, prefix, stages
        return VaryingEquations(self.instant.levels[level], *given)

    def _pose(self, problem: Problem, levels: Sequence[Level]) -> Model:
        self.problem, self.levels, self.grids = problem, levels, [level.grid for level in levels]
        self.box, self.physics = self.grids[0].box, problem.physics(self.grids[0].dim)
        return self
