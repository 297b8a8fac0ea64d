"""Time stepping. With the rate aₙuₙ − pastₙ of `History`, a step is a steady solve with ρaₙ more drag:

    uₙ = state(loadₙ + ρM pastₙ, bₙ).

The adjoint sweep is the transpose of these steps, from the last to the first.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pstokes.control.equations import Adjoint, Equations, Flow
from pstokes.fem.shell import event
from pstokes.fem.spaces import Space
from pstokes.problem.schedule import History, Schedule, Stepped
from pstokes.stokes import Stokes


class SteppedEquations(Equations):
    """`step` gives the steady equations of a stage, with its share of the inertia as a drag."""

    def __init__(
        self,
        spaces: tuple[Space, Space],
        schedule: Schedule,
        density: float,
        step: Callable[[int], Equations],
        stepped: Stepped,
    ) -> None:
        super().__init__(*spaces)
        self.schedule, self.density, self.stepped = schedule, density, stepped
        self.step = step

    @property
    def stokes(self) -> Stokes:
        return self.step(self.schedule.steps - 1).stokes

    def with_past(self, load: np.ndarray, history: History) -> np.ndarray:
        """A stage's load, with that of the stages before it."""
        return load + self.density * self.velocity.steady.mass(history.past) if np.ndim(history.past) else load

    def state(self, load: np.ndarray, wall: np.ndarray, tolerance: float | None = None) -> Flow:
        flow, history = Flow(np.empty(self.velocity.size), np.empty(self.pressure.size)), History(self.schedule)
        u, p, loads, walls = map(self.velocity.by_stage, (*flow, load, wall))
        with event("Sweep"):
            for done, n in enumerate(history.order):
                self.stepped(done, self.schedule)
                u[n], p[n] = self.step(n).state(self.with_past(loads[n], history), walls[n], tolerance)
                history.record(n, u[n])
        return flow

    def adjoint(self, load: np.ndarray, source: np.ndarray | None, tolerance: float | None = None) -> Adjoint:
        fields, history = (np.empty(self.velocity.size), np.empty(self.pressure.size)), History(self.schedule, True)
        (w, q, loads), reactions = map(self.velocity.by_stage, (*fields, load)), []
        with event("Sweep"):
            for done, n in enumerate(history.order):
                self.stepped(done, self.schedule)
                own = None if source is None else self.pressure.by_stage(source)[n]
                w[n], q[n], reaction = self.step(n).adjoint(self.with_past(loads[n], history), own, tolerance)
                reactions.append(reaction)
                history.record(n, w[n])
        return Adjoint(*fields, np.concatenate(reactions[::-1]))
