"""The discrete flow problem in time, on every level."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, cast

from pstokes.control.controls import Block
from pstokes.control.equations import Equations
from pstokes.control.level import Level
from pstokes.control.model import Model
from pstokes.fem.spaces import Space
from pstokes.problem import Problem
from pstokes.problem.schedule import Stepped
from pstokes.unsteady.spaces import StagedBlock, StagedSpace
from pstokes.unsteady.stepping import SteppedEquations

if TYPE_CHECKING:
    from pstokes.control.medium import Medium
    from pstokes.fem.wall_space import WallSpace
    from pstokes.solids.solid import Solid


class StagedLevel(Level):
    """A steady level's spaces, once for each stage."""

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
        return self.steady.walls

    @cached_property
    def blocks(self) -> list[Block]:
        return [StagedBlock(block, self.steps) for block in self.steady.blocks]


class UnsteadyModel(Model):
    """It wraps the steady model of the same fluid, which has no inertia. Every method is collective."""

    def __init__(self, problem: Problem, steady: Model, stepped: Stepped) -> None:
        self.stepped = stepped
        assert problem.schedule is not None
        self._steady, self.schedule, levels = steady, problem.schedule, list[Level]()
        for level in reversed(steady.levels):
            levels.insert(0, self.keep(StagedLevel(level, self.schedule.steps, levels[0] if levels else None)))
        super().__init__(problem, levels, steady.prefix)
        self.medium = steady.medium

    @property
    def instant(self) -> Model:
        return self._instant

    @property
    def step_drag(self) -> float:
        """What the last step adds to the drag."""
        return self.problem.density * self.schedule.weight(self.schedule.steps - 1)

    def step(self, n: int) -> Model:
        """The steady model of a stage, with `step_drag`."""
        return self._step.at(n, self.schedule.times[n]) if self.staged else self._step

    def stages(self) -> list[Model]:
        return [self.instant.at(*moment) for moment in enumerate(self.schedule.times)]

    def with_medium(self, medium: Medium, problem: Problem | None = None) -> Model:
        model = cast(UnsteadyModel, super().with_medium(medium))
        model._steady = model.keep(self._steady.with_medium(medium))
        return model._pose(problem or self.problem, self.levels)

    def equations(self, level: int = 0) -> Equations:
        return self.once(Equations, level, lambda: self._create_equations(level))

    def _create_equations(self, level: int) -> Equations:
        steady, spaces, density = self.instant.coarser(level), self.spaces(level), self.problem.density
        times = self.schedule.times
        if not self.schedule.periodic:
            first, later = (steady.with_drag(density * self.schedule.weight(n)) for n in (0, 1))

            def step(n: int) -> Equations:
                return (later if n else first).at(n, times[n]).equations()

            return SteppedEquations(spaces, self.schedule, density, step, self.stepped)
        from pstokes.unsteady.periodic import PeriodicEquations

        mean = PeriodicEquations(spaces, self.schedule, density, steady)
        if not self.staged:
            return mean
        from pstokes.unsteady.perturbed import PerturbedEquations

        return PerturbedEquations(mean, steady, self.coarser(level).stages())

    def _pose(self, problem: Problem, levels: Sequence[Level]) -> Model:
        self._instant = self._steady.with_problem(problem.steady(0), [cast(StagedLevel, x).steady for x in levels])
        self._step = self._instant.with_drag(problem.density * self.schedule.weight(self.schedule.steps - 1))
        return super()._pose(problem, levels)
