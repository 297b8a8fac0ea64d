"""Newton's method on the optimality conditions, from each of its starts in turn."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import chain, islice
from typing import Any

import numpy as np
from petsc4py import PETSc

from pstokes.control.objective import State
from pstokes.multilevel.configuration import Configuration
from pstokes.optimise.formulation import Formulation, newton_iterates
from pstokes.optimise.loop import GaveUp, Iterates, Method
from pstokes.optimise.outcome import Change, Guess
from pstokes.optimise.progress import Iterate, Progress, Task
from pstokes.optimise.starts import Create, resumed, starts

MOST_STEPS = 200  # from one start; the most rugged of the random mixes take under half as many


class Newton(Method):
    """`create` gives the optimisers that find its starts, whose iterations do not count.

    `-ksp_max_it` limits its steps with convection, and else the sum of their Krylov iterations.
    """

    title = "Newton's method, "

    def __init__(self, task: Task, configurations: Sequence[Configuration], create: Create) -> None:
        super().__init__(task, configurations)
        self.create, self.convective = create, task.convective
        self.point: Any = None

    def describe(self) -> str:
        return (
            "the flow of the given data" if self.model.problem.forward and not self.convective else super().describe()
        )

    @cached_property
    def formulation(self) -> Formulation:
        kind: type[Formulation]
        if self.convective and self.model.problem.forward and not self.model.problem.time:
            from pstokes.optimise.flow import SteadyFlow as kind
        elif self.convective:
            from pstokes.optimise.damped import Damped as kind
        elif self.configuration.coarse == "samples":
            from pstokes.optimise.sampled import InSamples as kind
        else:
            from pstokes.optimise.dual import Dual as kind
        return self.keep(kind(self))

    def iterates(self, start: Guess | None, progress: Progress) -> Iterates:
        task, scale = self.task, self.objective.first_gradient(self.beta)
        yield Iterate(lambda: resumed(task, start))
        task.watcher.planned()
        tolerance, unit = task.tolerance(scale), 1 if self.convective else scale
        stop = (lambda _: progress.ended()) if self.convective else progress.ended
        for guess, near in starts(self, self.create, start, progress):
            points = newton_iterates(self.formulation, self.formulation.start(guess, near), tolerance, stop)
            for self.point, inner, met in islice(points, MOST_STEPS):
                at = self.formulation.state(self.point, met)
                met = met or (task.accuracy > 0 and self.formulation.error(self.point) <= task.accuracy)
                cost, counted = (
                    at.diagnostics["cost"] if isinstance(at, State) else np.nan,
                    1 if self.convective else inner,
                )
                yield Iterate(at, unit * self.point.residual, cost, tolerance if met else None, False, inner, counted)
        raise GaveUp(
            "no Navier–Stokes optimum was found" if self.convective else f"no convergence in {MOST_STEPS} Newton steps"
        )

    def sensitivity(self, change: np.ndarray, tolerance: float, load: np.ndarray | None) -> Change:
        return self.formulation.sensitivity(self.point, change, tolerance, load)

    def residual(self, velocities: np.ndarray | None, tolerance: float) -> tuple[np.ndarray, float] | None:
        return None if velocities is None else self.formulation.residual(velocities, tolerance)

    def view(self, viewer: PETSc.Viewer) -> None:
        self.formulation.view(viewer)

    def advice(self) -> str:
        if not self.convective:
            return "; try a larger -beta, or fewer -levels"
        weaker = "" if self.model.problem.forceless else ", a smaller -beta"
        if not self.model.problem.convective:
            return "; the stress, which is -viscosity times shear_rate, must rise with that rate. Try a smoother law"
        return f"; try more -cells{weaker}, or -restart from the result of a lower -density"


class Stepping(Method):
    """With a target but nothing to control, the flow is found a time step at a time, and then its adjoint."""

    def describe(self) -> str:
        return "time stepping"

    def iterates(self, start: Guess | None, progress: Progress) -> Iterates:
        from pstokes.optimise.flow import sweep_adjoint, sweep_flow

        yield Iterate(lambda: resumed(self.task, start))
        self.task.watcher.planned()
        sweep = sweep_flow(self.task, np.zeros(self.controls.size), start.velocity if start else None)
        guess = next(sweep)  # whose velocity the later steps update in place
        for _ in chain([guess], sweep):
            yield Iterate(lambda: guess, counted=0)
        state = self.task.evaluate(sweep_adjoint(self.task, guess))
        residual = max(state.diagnostics["flow_residual"], state.diagnostics["gradient_norm"])
        yield Iterate(state, residual, state.diagnostics["cost"], self.task.rtol, sound=True)

    def sensitivity(self, change: np.ndarray, tolerance: float, load: np.ndarray | None) -> Change:
        raise AssertionError("a problem in time has no samples")
