"""Frames that follow each other in time. Each is fitted as steady, and those around a frame give its ∂u/∂t."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pstokes.api.case import Case
from pstokes.api.reporter import Reporter
from pstokes.control.objective import Objective, State
from pstokes.errors import InputError, Interrupted, NotConverged
from pstokes.measured.error_bars import Weights
from pstokes.measured.noise import Evidence, Noise
from pstokes.measured.rates import Process, around, is_lone, too_far_apart
from pstokes.measured.split import Split
from pstokes.measured.trials import residual_of
from pstokes.measured.unsampled import Coverage
from pstokes.optimise.defaults import create_optimiser
from pstokes.optimise.outcome import Outcome, Quiet
from pstokes.runtime.parallel import Owner
from pstokes.runtime.timing import phase

PLAIN = 3  # times the noise, or a thousandth of the speed: a difference between frames that is beyond chance
SHARED = 0.1  # of a frame's window: the least that tells how all frames change, and the most that may lack du/dt


class Steady(NamedTuple):
    """A frame's fit with no inertia. `velocity` is a nodal array, which means something only where it is `sampled`.

    The noise moves that velocity and the split fit's force by `velocity_noise` and `force_noise`, in rms.
    """

    outcome: Outcome  # whose state has only the control, to save memory
    velocity: np.ndarray
    sampled: np.ndarray
    noise: Noise
    velocity_noise: float
    force_noise: float


class Instant(NamedTuple):
    """A frame's steady fit, its function ρ ∂u/∂t with the weights of that sum, and the rms of ∂u/∂t."""

    steady: Steady
    unsteady: np.ndarray
    weights: Weights
    rate: float

    @property
    def chance(self) -> float:
        """The rms of the force that the noise alone would leave."""
        return math.hypot(self.steady.force_noise, math.hypot(*self.weights) * self.steady.velocity_noise)


class Series:
    """It holds the fits around the last frame that was asked for, and no others. Every method is collective."""

    def __init__(
        self, case: Case, beta: float, reporter: Reporter, stokes: Callable[[Objective, Coverage], Objective]
    ) -> None:
        """`beta` is that of the steady fits, and `stokes` gives their objectives."""
        self.case, self.beta, self.reporter, self.stokes = case, beta, reporter, stokes
        self.fits: dict[int, Steady | None] = {}
        self._last: dict[int, Instant] = {}
        self._doubted: set[int] = set()

    def instant(self) -> Instant:
        """That of the case's present frame."""
        assert self.case.frame is not None
        if (index := self.case.frame.index) not in self._last:
            self._last = {index: self._instant(index)}
        return self._last[index]

    def _instant(self, index: int) -> Instant:
        case, data, space = self.case, self.case.measurements, self.case.model.spaces()[0]
        assert data is not None
        own = self.fits.get(index) or self._fit(index)
        self.fits = {n: self.fits[n] for n in around(index, data.good) if n in self.fits} | {index: own}
        fits = {n: fit for n in around(index, data.good) if (fit := self._neighbour(n))}
        if len(fits) < 3:
            raise InputError("fewer than three frames around it can be fitted, so it has no du/dt")
        times, comm = data.times[list(fits)] - data.times[index], case.comm
        # A frame speaks only where it has samples. Off this frame's own, all speak, so that the sum stays smooth.
        seen = np.array([fit.sampled | ~own.sampled for fit in fits.values()])
        changes = np.array([fit.velocity - own.velocity for fit in fits.values()]) * seen[:, None]
        common, count = own.sampled & seen.all(axis=0), comm.allreduce(int(own.sampled.sum())) or 1
        common = common if comm.allreduce(int(common.sum())) > SHARED * count else own.sampled
        shared = changes[:, :, common].reshape(len(fits), -1)
        gram = comm.allreduce(shared @ shared.T) / (comm.allreduce(int(common.sum())) or 1)
        process = comm.bcast(Process.likeliest(times, gram, own.velocity_noise))
        patterns, which = np.unique(np.tensordot(2 ** np.arange(len(fits)), seen, 1), return_inverse=True)
        rows = np.reshape([process.weights((x >> np.arange(len(fits))) % 2 > 0) for x in patterns], (-1, len(fits)))
        rate = np.einsum("...f,fc...->c...", rows[which.reshape(own.sampled.shape)], changes)
        speed = math.sqrt(space.dot(own.velocity, own.sampled * own.velocity) / count)
        alone = comm.allreduce(int(np.sum(seen.sum(axis=0) < 2))) / count
        self._doubt(index, process, gram, PLAIN * max(own.noise.size, 1e-3 * speed), alone)
        density, weights = case.problem.density, process.weights()
        return Instant(
            own,
            density * space.represent(rate),
            Weights(density * float(weights[times == 0][0]), density * float(np.linalg.norm(weights[times != 0]))),
            math.sqrt(max(weights @ gram @ weights, 0)),
        )

    def _doubt(self, index: int, process: Process, gram: np.ndarray, noise: float, alone: float) -> None:
        """`noise` is the change between frames that is beyond chance, and `alone` the share that no other frame has."""
        if index in self._doubted:
            return
        self._doubted.add(index)
        if too_far_apart(process.times, gram, noise):
            self.reporter.doubt(
                f"the frames around number {index + 1} are too far apart to give du/dt: the flow changes course from "
                "one to the next, so the pressure will be wrong. It takes about ten frames to a period"
            )
        elif is_lone(process, gram, noise):
            self.reporter.warn(
                f"frame {index + 1} lies too far from its neighbours in time, or is too unlike them, to give du/dt, so "
                "its pressure will be wrong"
            )
        if alone > SHARED:
            self.reporter.warn(
                f"no frame near frame {index + 1} has samples in {alone:.0%} of its window, which so has no du/dt: its "
                "pressure will be wrong there"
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
                self.reporter.note(f"frame {index + 1} cannot be fitted, so its neighbours' du/dt goes without it")
        return self.fits[index]

    def _fit(self, index: int) -> Steady:
        case, problem = self.case, self.case.problem
        with phase("steady fits"), Owner() as owner:
            frame, objective = case.pose(index, owner)
            assert frame is not None
            objective, evidence = self.stokes(objective, frame.coverage), Evidence(objective)
            optimiser = owner.keep(create_optimiser(objective, self.beta, Quiet(self.reporter), case.memory))
            outcome = optimiser.minimise()
            if outcome.failure:
                raise (Interrupted if outcome.interrupted else NotConverged)(f"its steady fit ended: {outcome.failure}")
            velocity, space = outcome.state.velocity, case.model.spaces()[0]
            noise = evidence.noise(
                residual_of(objective, velocity), optimiser.unexplained, problem.noise, self.reporter
            )
            split = owner.keep(Split(objective, frame.coverage, evidence, problem.density * problem.convective))
            change = optimiser.sensitivity(noise.size * evidence.draw(noise.correlation, 0), 0.1)
            moved = split.rms(split.values(change.velocity)), split.noise_force(velocity, change)
            sampled = np.broadcast_to(frame.coverage.depth(space.grid.coordinates())[0] > 0, space.nodes.shape)
            none = np.zeros(0)
            outcome.state = State(outcome.state.control, none, none, none, none, outcome.state.diagnostics)
            return Steady(outcome, space.synthesise(velocity), sampled, noise, *moved)
