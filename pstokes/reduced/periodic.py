"""The trajectory of the periodic scheme, whose stages are found together. Every method is collective.

Steady flows s meet the walls, the solids and the divergence. The periodic solve E adds what their equations lack:
u = s + E(load + M(d·s − ρDs)), for the drag d that those flows have. Convection takes Newton's method on all stages.
"""

from __future__ import annotations

import math

import numpy as np

from pstokes.control.equations import Flow
from pstokes.control.model import Model
from pstokes.errors import NotConverged
from pstokes.optimise.gmres import MOST_INNER, gmres
from pstokes.reduced.data import Drive
from pstokes.reduced.step import TOLERANCE, Linear
from pstokes.reduced.trajectory import Stepping
from pstokes.runtime.parallel import Owner

MOST_STEPS, FORCING = 30, 1e-2  # of Newton's method


class PeriodicTrajectory(Owner):
    """As a `Trajectory`, for the `model` in time. `guess` is an earlier one's velocity."""

    def __init__(self, of: Stepping, model: Model, drive: Drive, guess: np.ndarray | None) -> None:
        self.of, self.model, self.space, self.equations = of, model, model.spaces()[0], model.equations()
        self.drag, self.no_walls = of.density / of.schedule.time, np.zeros(model.controls(1).size - self.space.size)
        stages = (of.model.at(*moment).with_drag(self.drag) for moment in enumerate(of.schedule.times))
        self.stages, self.residual = [Linear(stage, of.divergence) for stage in stages], 0.0
        flow = self._state(drive)
        if of.implicit:
            self._solve(flow.velocity, flow.velocity if guess is None else guess.ravel())
            flow = self._less(flow, model.convection().load(self.nodal))
        self.flow = Flow(*map(self.space.by_stage, flow))

    def release(self) -> None:
        """It has no solver of its own."""

    def tangent(self, drive: Drive, tolerance: float) -> Flow:
        flow = self._state(drive)
        if self.of.implicit:
            flow = self._less(flow, self._convected(self._linear_solve(flow.velocity, tolerance, False), False))
        return Flow(*map(self.space.by_stage, flow))

    def adjoint(
        self, loads: np.ndarray, sources: np.ndarray | None, reactions: bool, tolerance: float
    ) -> tuple[Drive, np.ndarray]:
        load, source, by_stage = loads.ravel(), None if sources is None else sources.ravel(), self.space.by_stage
        if self.of.implicit:
            w = self._linear_solve(self.equations.adjoint(load, source).velocity, tolerance, True)
            load = load - self.of.density * self._convected(w, True)
        w, q = map(by_stage, self.equations.adjoint(load, source)[:2])
        pulls = by_stage(load + self._lack(w, True))
        found = [x.adjoint(pulls[n], None if sources is None else sources[n], True) for n, x in enumerate(self.stages)]
        return Drive(w, np.array([x.lift for x in found]), np.array([x.motion for x in found]), 0 * w[0]), q

    def curvature(self, w: np.ndarray, initial: np.ndarray, changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        load = self.model.convection().transposed(*(self.space.synthesise(x.ravel()) for x in (changes, w)))
        return self.of.density * self.space.by_stage(load), 0 * initial

    def _state(self, drive: Drive) -> Flow:
        steady = (x.state(0 * drive.load[n], drive.lift[n], drive.motion[n]) for n, x in enumerate(self.stages))
        u, p = map(np.array, zip(*steady, strict=True))
        flow = self.equations.state(drive.load.ravel() + self._lack(u, False), self.no_walls)
        return Flow(flow.velocity + u.ravel(), flow.pressure + p.ravel())

    def _lack(self, stages: np.ndarray, transposed: bool) -> np.ndarray:
        rates = self.of.schedule.rate(stages, transposed=transposed)
        return self.space.mass((self.drag * stages - self.of.density * rates).ravel())

    def _less(self, flow: Flow, convective: np.ndarray) -> Flow:
        u, p = self.equations.state(self.of.density * convective, self.no_walls)
        return Flow(flow.velocity - u, flow.pressure - p)

    def _convected(self, change: np.ndarray, transposed: bool) -> np.ndarray:
        convection = self.model.convection()
        return (convection.transposed if transposed else convection.derivative)(
            self.nodal, self.space.synthesise(change)
        )

    def _linear_solve(self, right: np.ndarray, share: float, transposed: bool) -> np.ndarray:
        """x + ρEN(u)x = right, or the same with both transposes."""

        def multiply(x: np.ndarray) -> np.ndarray:
            load = self.of.density * self._convected(x, transposed)
            return (
                x + (self.equations.adjoint(load, None) if transposed else self.equations.state(load, self.no_walls))[0]
            )

        goal = share * math.sqrt(self.space.dot(right, right))
        return gmres(self.model.comm, self.model.prefix, multiply, right, goal, lambda n: n >= 2 * MOST_INNER)[0]

    def _solve(self, plain: np.ndarray, velocity: np.ndarray) -> None:
        """Find the flow, whose nodal array is then `nodal`. `plain` is the flow with no convection."""
        for _ in range(MOST_STEPS):
            self.nodal = self.space.synthesise(velocity)
            load = self.of.density * self.model.convection().load(self.nodal)
            defect = velocity - plain + self.equations.state(load, self.no_walls).velocity
            before, self.residual = self.residual, self.space.norm(defect) / (self.space.norm(velocity) or 1)
            if self.residual <= TOLERANCE or before / 2 < self.residual <= 1e-10 * bool(before):
                return
            velocity = velocity - self._linear_solve(defect, max(min(FORCING, self.residual), 1e-6), False)
        raise NotConverged("no periodic Navier–Stokes flow was found; try a lower -density, or -scheme bdf2")
