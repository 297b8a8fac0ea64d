"""The Courant check of extrapolated convection.

Viscosity, or fast fluid that soon slows down, can keep a run stable far beyond any fixed Courant number. So a run is
stopped only where theory allows an instability and the flow shows one: a growing oscillation of a few steps.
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
JAGGED = 0.5  # the fourth difference over the second, of an oscillation with nine steps to its period
GROWING = 4  # steps, over which it must have grown


class Courant:
    """The number is the most node spacings, or half cells, that the fluid crosses in a step."""

    def __init__(self, model: Model, schedule: Schedule, density: float) -> None:
        self.comm, self.schedule = model.comm, schedule
        self.scales = (2 * schedule.interval / np.array(model.box.spacing)) ** 2
        self.viscous = math.inf if model.medium else density * schedule.interval / model.physics.viscosity
        self.flows, self.differences = deque[np.ndarray](maxlen=5), deque[float](maxlen=GROWING)
        self.sound = (0.0, 0.0)  # the greatest Courant number and speed before any instability
        self.greatest = self.speed = 0.0  # the greatest Courant number so far, and the latest step's greatest speed

    def check(self, velocity: np.ndarray, done: int) -> None:
        """For the nodal array after so many steps, which is kept. Raises `NotConverged`. Collective."""
        self.flows.append(velocity)
        squares = np.square(velocity).reshape(len(velocity), -1)
        number, speed = np.sqrt(self._greatest(self.scales @ squares, squares.sum(axis=0))).tolist()
        second = self._difference(2) if self._excess(number, speed) > 1 else 0.0
        jagged = second > SMOOTH * speed and self._difference(4) > JAGGED * second
        growing = len(self.differences) == GROWING and second > max(self.differences) and min(self.differences) > 0
        if not speed < 1e100 or (jagged and growing and second > ROUGH * speed):
            raise NotConverged(self._advice(done))
        if not jagged:
            self.sound = max(self.sound[0], number), max(self.sound[1], speed)
        self.differences.append(second)
        self.greatest, self.speed = max(self.greatest, number), speed

    def _difference(self, order: int) -> float:
        """The greatest of this order in time, or 0 while there are too few steps."""
        if len(self.flows) <= order:
            return 0.0
        total = self.flows[-1] + self.flows[-1 - order]
        for lag in range(1, order):
            total += (-1) ** lag * math.comb(order, lag) * self.flows[-1 - lag]
        return float(self._greatest(abs(total))[0])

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
