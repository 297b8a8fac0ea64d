"""The discrete flow problem in time, on every level."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

from mpi4py import MPI

from pstokes.control.flow import Flow
from pstokes.control.model import Level, Model
from pstokes.fem.spaces import Space
from pstokes.fem.wall_space import WallSpace
from pstokes.problem import Problem
from pstokes.problem.box import Box
from pstokes.unsteady.march import MarchingFlow, StagedFlow
from pstokes.unsteady.spaces import StagedSpace, StagedWalls

if TYPE_CHECKING:
    from pstokes.control.convection import Convection
    from pstokes.solids.solid import Solid


class StagedLevel(Level):
    def __init__(self, steady: Level, steps: int, coarser: Level | None) -> None:
        super().__init__(steady.grid, steady.kind, steady.physics, coarser, steady.shape)
        self.steady, self.steps = steady, steps

    @cached_property
    def spaces(self) -> tuple[Space, Space]:
        velocity, pressure = self.steady.spaces
        return StagedSpace(velocity, self.steps), StagedSpace(pressure, self.steps)

    @cached_property
    def solid(self) -> Solid | None:
        return self.steady.solid

    @cached_property
    def walls(self) -> WallSpace | None:
        return self.steady.walls and StagedWalls(self.steady.walls, self.steps)

    @cached_property
    def convection(self) -> Convection:
        from pstokes.unsteady.convection import StagedConvection

        return StagedConvection(self.steady.convection, self.steps)


class UnsteadyModel(Model):
    """`instant` is the steady model of the same fluid, with no inertia. Every method is collective."""

    def __init__(
        self,
        problem: Problem,
        box: Box,
        comm: MPI.Comm,
        prefix: str = "",
        ranks: Sequence[int | None] = (),
        nodal: bool = False,
    ) -> None:
        assert problem.schedule is not None
        self.instant = self.keep(Model(problem.steady(0), box, comm, prefix, ranks, nodal))
        self.problem, self.box, self.comm, self.prefix, self.schedule = problem, box, comm, prefix, problem.schedule
        self.physics, self.grids, self.levels, self._built = self.instant.physics, self.instant.grids, [], {}
        for level in reversed(self.instant.levels):
            coarser = self.levels[0] if self.levels else None
            self.levels.insert(0, self.keep(StagedLevel(level, self.schedule.steps, coarser)))
        # The drag that a step adds.
        self.gain = 0.0 if self.schedule.periodic else problem.density / (self.schedule.theta * self.schedule.interval)

    def coarser(self) -> UnsteadyModel:
        view = super().coarser()
        assert isinstance(view, UnsteadyModel)
        view.instant = self.instant.coarser()
        return view

    @property
    def least_resistance(self) -> float:
        """What the box's least resisted steady flow meets, as a drag. If nothing, it is a little of ρ/T."""
        least = self.physics.least_resistance(self.box.sides, self.problem.solid is not None)
        return least or 0.1 * self.problem.density / (self.schedule.steps * self.schedule.interval)

    def steady(self, drag: float) -> Model:
        """The steady model with so much more drag."""
        return self.instant.with_problem(self.instant.problem.steady(drag))

    def with_drag(self, drag: float) -> UnsteadyModel:
        """The same problem in time with so much more drag, for its flows alone."""
        view = copy.copy(self)
        view.instant = self.steady(drag)
        view.physics = view.instant.physics
        return view

    def use_transforms(self) -> None:
        self.steady(self.gain).use_transforms()
        super().use_transforms()

    def _create_flow(self, level: int, method: str) -> Flow:
        model = self.steady(self.gain)
        for _ in range(level):
            model = model.coarser()
        if not self.schedule.periodic:
            return MarchingFlow(model.flow(), self.gain, self.schedule)
        from pstokes.unsteady.periodic import PeriodicFlow, create_waves

        density = self.problem.density
        waves = create_waves(self, model, [density * omega for omega in self.schedule.frequencies])
        return PeriodicFlow(model.flow(), waves, density, self.schedule, self.physics.controlled)

    def staged_flow(self, level: int = 0) -> StagedFlow:
        flow = self.flow(level)
        assert isinstance(flow, StagedFlow)
        return flow
