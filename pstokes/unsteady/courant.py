"""The Courant check of extrapolated convection.

Viscosity, or fast fluid that soon slows down, can keep a run stable far beyond any fixed Courant number. So a run is
stopped only where theory allows an instability and the flow shows one, as a growing second difference in time.
"""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from pstokes.control.model import Model
from pstokes.errors import NotConverged
from pstokes.problem.schedule import Schedule

SAFE = 0.25  # Schäfer and Turek's wake is stable at 0.28 on 220 × 41 cells, and not at 0.44
VISCOUS = 0.5  # ρU²Δt/ν, under which viscosity damps all that the extrapolation amplifies
SMOOTH, ROUGH = 0.01, 0.05  # second differences, over the greatest speed: of a flow that is still sound, and of none
GROWING = 4  # steps, over which it must have grown


class Courant:
    """The number is the most node spacings, or half cells, that the fluid crosses in a step."""

    def __init__(self, model: Model, schedule: Schedule, density: float) -> None:
        self.comm, self.schedule = model.comm, schedule
        self.scales = (2 * schedule.interval / np.array(model.box.spacing)) ** 2
        self.viscous = math.inf if model.medium else density * schedule.interval / model.physics.viscosity
        self.flows, self.differences = deque[np.ndarray](maxlen=3), deque[float](maxlen=GROWING)
        self.sound = (0.0, 0.0)  # the greatest Courant number and speed before any instability
        self.speed = 0.0  # the latest step's greatest

    def check(self, velocity: np.ndarray, done: int) -> None:
        """For the nodal array after so many steps, which is kept. Raises `NotConverged`. Collective."""
        self.flows.append(velocity)
        squares = np.square(velocity).reshape(len(velocity), -1)
        number, speed = np.sqrt(self._greatest(self.scales @ squares, squares.sum(axis=0))).tolist()
        difference = 0.0
        if len(self.flows) == 3 and self._excess(number, speed) > 1:
            difference = self._greatest(abs(self.flows[0] - 2 * self.flows[1] + velocity))[0]
        growing = len(self.differences) == GROWING and difference > max(self.differences) and min(self.differences) > 0
        if not speed < 1e100 or (growing and difference > ROUGH * speed):
            raise NotConverged(self._advice(done))
        if difference <= SMOOTH * speed or difference < max(self.differences, default=0) / 2:
            self.sound = max(self.sound[0], number), max(self.sound[1], speed)
        self.differences.append(difference)
        self.speed = speed

    def _excess(self, number: float, speed: float) -> float:
        """By how much the steps are longer than is safe."""
        return min(number / SAFE, speed**2 * self.viscous / VISCOUS) if speed else 0.0

    def _greatest(self, *arrays: np.ndarray) -> np.ndarray:
        found = np.array([x.max(initial=0) for x in arrays])
        return self.comm.allreduce(found, np.maximum) if self.comm.size > 1 else found

    def _advice(self, done: int) -> str:
        steps = self.schedule.steps * max(self._excess(*self.sound), 1.5)
        unit = 10 ** max(math.floor(math.log10(steps)) - 1, 0)
        return (
            f"the steps are too long for -scheme imex, which became unstable by step {done} of {self.schedule.steps}, "
            f"t = {done * self.schedule.interval:.6g}, at a Courant number of {self.sound[0]:.2g}: for the speeds so "
            f"far -steps {unit * math.ceil(steps / unit)} would do, and -scheme bdf2 takes steps of any length"
        )
