"""Frames that follow each other in time. Each is fitted as steady, and those around a frame give its ∂u/∂t."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pstokes.api.case import Case
from pstokes.api.reporter import Reporter
from pstokes.control.objective import State
from pstokes.errors import InputError, Interrupted, NotConverged
from pstokes.measured.error_bars import Weights
from pstokes.measured.inertia import free_objective
from pstokes.measured.noise import Evidence, Noise
from pstokes.measured.slopes import around, slope_weights, too_far_apart
from pstokes.measured.split import Jitter, Split
from pstokes.measured.trials import residual_of
from pstokes.optimise.defaults import create_optimiser
from pstokes.optimise.outcome import Outcome, Quiet
from pstokes.runtime.parallel import Owner
from pstokes.runtime.timing import phase

PLAIN = 3  # times the noise, or a thousandth of the speed: a difference between frames that is beyond chance


class Steady(NamedTuple):
    """A frame's fit with no inertia. `velocity` is a nodal array."""

    outcome: Outcome  # whose state has only the control, to save memory
    velocity: np.ndarray
    noise: Noise
    jitter: Jitter


class Instant(NamedTuple):
    """A frame's steady fit, its function ρ ∂u/∂t with the weights of that sum, and the rms of ∂u/∂t."""

    steady: Steady
    unsteady: np.ndarray
    weights: Weights
    rate: float


class Series:
    """It holds the fits around the last frame that was asked for, and no others. Every method is collective."""

    def __init__(self, case: Case, beta: float, reporter: Reporter) -> None:
        """`beta` is that of the steady fits."""
        self.case, self.beta, self.reporter = case, beta, reporter
        self.fits: dict[int, Steady | None] = {}

    def instant(self) -> Instant:
        """That of the case's present frame."""
        case, frame, data = self.case, self.case.frame, self.case.measurements
        assert frame is not None and data is not None
        index, space = frame.index, case.model.spaces()[0]
        own = self.fits.get(index) or self._fit(index)
        self.fits = {n: self.fits[n] for n in around(index, data.good) if n in self.fits} | {index: own}
        fits = {n: fit for n in around(index, data.good) if (fit := self._neighbour(n))}
        if len(fits) < 3:
            raise InputError("fewer than three frames around it can be fitted, so it has no du/dt")
        inside = np.broadcast_to(frame.window(space.grid.coordinates())[0] != 0, space.nodes.shape)
        changes = np.array([(fit.velocity - own.velocity)[:, inside].ravel() for fit in fits.values()])
        count = case.comm.allreduce(int(inside.sum())) or 1
        gram, times = case.comm.allreduce(changes @ changes.T) / count, data.times[list(fits)] - data.times[index]
        speed = math.sqrt(space.dot(own.velocity, inside * own.velocity) / count)
        if too_far_apart(times, gram, PLAIN * max(own.noise.size, 1e-3 * speed)):
            self.reporter.doubt(
                f"the frames around number {index + 1} are too far apart to give du/dt: the flow changes course from "
                "one to the next, so the pressure will be wrong. It takes about ten frames to a period"
            )
        weights = case.comm.bcast(slope_weights(times, gram, own.jitter.velocity))
        slope = np.zeros(own.velocity.shape)
        for weight, fit in zip(weights, fits.values(), strict=True):
            slope += weight * (fit.velocity - own.velocity)
        density, mine = case.problem.density, times == 0
        return Instant(
            own,
            density * space.represent(slope),
            Weights(density * float(weights[mine][0]), density * float(np.linalg.norm(weights[~mine]))),
            math.sqrt(max(weights @ gram @ weights, 0)),
        )

    def _neighbour(self, index: int) -> Steady | None:
        """A bad frame is passed over here, and reported in its turn."""
        if index not in self.fits:
            self.fits[index] = None
            try:
                self.fits[index] = self._fit(index)
            except Interrupted:
                raise
            except (InputError, NotConverged):
                pass
        return self.fits[index]

    def _fit(self, index: int) -> Steady:
        case = self.case
        with phase("steady fits"), Owner() as owner:
            frame, objective = case.pose(index, owner)
            assert frame is not None
            objective, evidence = free_objective(objective), Evidence(objective)
            optimiser = owner.keep(create_optimiser(objective, self.beta, Quiet(self.reporter), case.memory))
            outcome = optimiser.minimise()
            if outcome.failure:
                raise (Interrupted if outcome.interrupted else NotConverged)(f"its steady fit ended: {outcome.failure}")
            velocity = outcome.state.velocity
            noise = evidence.noise(residual_of(objective, velocity), optimiser.unexplained, case.problem.noise)
            split = owner.keep(Split(case.model, frame.window))
            jitter = split.jitter(
                velocity, optimiser.sensitivity(noise.size * evidence.draw(noise.correlation, 0), 0.1)
            )
            nodal = case.model.spaces()[0].synthesise(velocity)
            none = np.zeros(0)
            outcome.state = State(outcome.state.control, none, none, none, none, outcome.state.diagnostics)
            return Steady(outcome, nodal, noise, jitter)
