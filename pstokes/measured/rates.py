"""∂u/∂t at one frame, as a weighted sum of the fitted frames around it.

The frames are taken as a constant, a smooth signal whose correlation in time is exp(−t²/2τ²), and independent noise.
τ and the signal's strength maximise the likelihood of the frames' differences. The derivative is then the signal's
expected one. So the sum reaches far where the noise is large or the flow is slow, it is of high order where they are
not, and it vanishes for a steady flow. Uneven times, missing frames and the ends of a series are no special cases.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

REACH = 6  # frames on each side. More would average the noise of a slow flow further, and all are held in memory.
TIMES = np.geomspace(1, 300, 60)  # the values of τ, in usual steps
NOISES = np.geomspace(1e-13, 1e4, 120)  # the noise's variance over the signal's largest
TRUST = 0.01  # the weight of the noise that the fits suggest. It decides only where few frames cannot.
FELT = 0.1  # the share of the noise that counts. It is spread over many waves, and the pressure feels only the longest.
MAX_MISS = 0.5  # sin(ωΔt/2) for six frames to a period
FAR, ODD = 0.5, 3  # a lone frame's distance from the nearest, in τ; and how many times the usual makes a step odd


def around(index: int, frames: list[int]) -> list[int]:
    """Those of the sorted `frames` from which the derivative at one of them comes."""
    start = max(min(frames.index(index) - REACH, len(frames) - 2 * REACH - 1), 0)
    return frames[start : start + 2 * REACH + 1]


class Process(NamedTuple):
    """The frames' model, for `times` that are 0 at the frame in question. `noise` is over the signal's variance."""

    times: np.ndarray
    tau: float
    noise: float

    @classmethod
    def likeliest(cls, times: np.ndarray, gram: np.ndarray, noise: float) -> Process:
        """`gram` has the frames' mean products, and `noise` is about the rms error of one."""
        step, contrasts = np.median(np.diff(times)), linalg.helmert(len(times))
        gram, candidates = contrasts @ gram @ contrasts.T, []
        if not np.trace(gram) > 0:
            return cls(times, step, 1e300)
        for tau in step * TIMES:
            signal, vectors = np.linalg.eigh(contrasts @ _covariance(times, tau) @ contrasts.T)
            variances = np.maximum(signal, 0) + signal[-1] * NOISES[:, None]
            scales = np.mean(np.maximum(np.sum(vectors * (gram @ vectors), axis=0), 0) / variances, axis=1)
            costs = np.log(variances * scales[:, None]).sum(axis=1)
            costs += TRUST * np.log(scales * signal[-1] * NOISES / max(noise**2, 1e-13 * np.trace(gram))) ** 2
            candidates.append((costs.min(), tau, signal[-1] * NOISES[costs.argmin()]))
        return cls(times, *min(candidates)[1:])

    def weights(self, present: np.ndarray | None = None) -> np.ndarray:
        """For the derivative at time 0, from the frames that are `present`, or from all."""
        present, out = np.ones(len(self.times), dtype=bool) if present is None else present, np.zeros(len(self.times))
        if present.sum() > 1:
            t, contrasts = self.times[present], linalg.helmert(present.sum())
            signal, vectors = np.linalg.eigh(contrasts @ _covariance(t, self.tau) @ contrasts.T)
            with_rate = vectors.T @ contrasts @ (t / self.tau**2 * np.exp(-((t / self.tau) ** 2) / 2))
            out[present] = contrasts.T @ vectors @ (with_rate / (np.maximum(signal, 0) + FELT * self.noise))
        return out


def too_far_apart(times: np.ndarray, gram: np.ndarray, noise: float) -> bool:
    """Whether the line through a frame's two neighbours misses it by more than `noise`, and by half a step's change.

    That must hold for half of the frames, so that one odd frame does not condemn the rest.
    """
    misses, changes = _misses(times, gram)
    return bool(np.median(misses) > max(noise**2, MAX_MISS**2 * np.median(changes)))


def is_lone(process: Process, gram: np.ndarray, noise: float) -> bool:
    """Whether the frame at time 0 differs from the nearest by more than `noise`, and they tell little of its rate.

    They do if it lies far from them for the signal's time scale, or if each step to it is far longer than the others'.
    """
    times, own = process.times, int(np.argmin(abs(process.times)))
    changes = _misses(times, gram)[1]
    beside = np.arange(len(changes))[max(own - 1, 0) : own + 1]
    gaps, others = np.diff(times), np.delete(np.arange(len(changes)), beside)
    if changes[beside].min() <= noise**2:
        return False
    speeds = np.sqrt(np.maximum(changes, 0)) / gaps
    odd = len(others) > 1 and speeds[beside].min() > ODD * max(np.median(speeds[others]), noise / np.median(gaps))
    return bool(
        odd
        or gaps[beside].min() > max(FAR * process.tau, ODD * np.median(gaps))
        or gaps[beside].min() > ODD**2 * np.median(gaps)
    )


def _misses(times: np.ndarray, gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mean squares: of each inner frame's distance from the line through its neighbours, and of each step's change."""
    steps, gaps = np.diff(np.eye(len(times)), axis=0), np.diff(times)[:, None]
    misses = (gaps[1:] * steps[:-1] - gaps[:-1] * steps[1:]) / (gaps[1:] + gaps[:-1])
    return np.diag(misses @ gram @ misses.T), np.diag(steps @ gram @ steps.T)


def _covariance(times: np.ndarray, tau: float) -> np.ndarray:
    """The signal's, less a constant that no difference of frames feels."""
    return np.expm1(-(((times[:, None] - times) / tau) ** 2) / 2)
