"""The problem's data at every stage."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pstokes.control.given import Given
from pstokes.control.model import Model
from pstokes.errors import InputError
from pstokes.problem.fields import Fields, varies
from pstokes.unsteady.model import UnsteadyModel
from pstokes.unsteady.spaces import stacked
from pstokes.unsteady.start import initial_values, warnings_of_start


@dataclass(frozen=True)
class UnsteadyGiven(Given):
    """`stages` holds the steady data of each, without their flows. `final_target` is u_d(T)."""

    stages: tuple[Given, ...] = ()
    final_target: np.ndarray | None = None

    @classmethod
    def discretise(cls, model: Model, fields: Fields, load: np.ndarray | None = None) -> Given:
        """Collective."""
        assert isinstance(model, UnsteadyModel) and load is None
        equations, step, schedule = model.equations(), model.step(0), model.schedule
        u = p = velocity_target = pressure_target = None
        stages = []
        times = schedule.times
        for n, stage in enumerate(_stages(model, fields, times)):
            model.stepped(n, schedule)
            velocity_target = _store(velocity_target, n, schedule.steps, stage.velocity_target)
            pressure_target = _store(pressure_target, n, schedule.steps, stage.pressure_target)
            if stage.uncontrolled:
                u = _store(u, n, schedule.steps, stage.uncontrolled[0])
                p = _store(p, n, schedule.steps, stage.uncontrolled[1])
            stages.append(
                dataclasses.replace(
                    stage,
                    velocity_target=None if velocity_target is None else velocity_target[n],
                    pressure_target=None if pressure_target is None else pressure_target[n],
                    uncontrolled=None,
                )
            )
        offset, start = np.concatenate([stage.wall_offset for stage in stages]), initial_values(step, fields.at(0))
        initial, uncontrolled = step.spaces()[0].represent(start) if fields.initial_u else 0.0, None
        if u is not None or fields.initial_u:
            # The steady flows meet the walls and the divergence. A sweep adds what their equations lack.
            u = np.zeros((schedule.steps, step.spaces()[0].size)) if u is None else u
            lack = model.step_drag * u - model.problem.density * schedule.rate(u, initial)
            uncontrolled = equations.state(equations.velocity.mass(lack.ravel()), np.zeros_like(offset))
            for field, part in zip(uncontrolled, (u, p), strict=True):
                field += 0 if part is None else part.ravel()
        final_target = None
        if model.problem.gamma_final:
            final_target = Given.discretise(step, Fields(fields.target_u).at(schedule.time)).velocity_target
        targets = (None if x is None else x.ravel() for x in (velocity_target, pressure_target))
        warnings = stages[0].warnings + (
            () if schedule.periodic else warnings_of_start(step, fields.at(0), start, schedule.scheme)
        )
        return dataclasses.replace(
            cls(fields, stages[0].walls, offset, next(targets), next(targets), uncontrolled, None),
            warnings=warnings,
            stages=tuple(stages),
            initial=initial,
            final_target=final_target,
        )

    def check(self) -> None:
        for n, stage in enumerate(self.stages):
            try:
                stage.check()
            except InputError as error:
                raise InputError(f"at stage {n}, {error}") from None

    def given_load(self, model: Model) -> np.ndarray:
        loads = (stage.given_load(model.instant) for stage in self.stages)
        return stacked(loads, len(self.stages)).ravel() if self.fields.force else np.zeros(())

    def walls_at_rest(self, model: Model) -> bool:
        return all(stage.walls_at_rest(model) for stage in self.stages)

    def lift(self, model: Model, wall: np.ndarray) -> np.ndarray | None:
        walls = model.spaces()[0].by_stage(wall)
        lifts = [stage.lift(model.instant, own) for stage, own in zip(self.stages, walls, strict=True)]
        return None if lifts[0] is None else np.ravel(np.array(lifts))


def _stages(model: UnsteadyModel, fields: Fields, times: list[float]) -> Iterator[Given]:
    """Each stage's data, with the steady flow that they alone would drive in a step."""
    fixed = None if model.staged or varies(*vars(fields).values()) else Given.discretise(model.step(0), fields)
    return (fixed or Given.discretise(model.step(n), fields.at(time)) for n, time in enumerate(times))


def _store(stages: np.ndarray | None, n: int, steps: int, vector: np.ndarray | None) -> np.ndarray | None:
    """Put a stage's vector in its row, of an array that the first one creates."""
    if vector is not None:
        stages = np.empty((steps, vector.size)) if stages is None else stages
        stages[n] = vector
    return stages
