"""β from point data, by generalised cross-validation and Morozov's discrepancy principle.

Let A take the n components of the samples to their fit, let m² be the mean square of the residual, and let Σ be the
noise's covariance up to a factor, which `correlation` estimates. The fit absorbs a share s = tr(AΣ)/tr Σ of it.

1. Among the powers of ten, β* has the least error of prediction, m/(1 − s). That is generalised cross-validation.
2. Unless it is given, the noise is σ² = m²/(1 − s) at β*.
3. No force is needed if the walls alone leave m² ≤ σ²(1 + 3√(2sκ/n)), where κ is the noise's redundancy. That is three
   standard deviations of what the fit at β* absorbs by chance. For a given noise the margin is 2√(2κ/n). Correlated
   noise comes from a correlator, whose windows bias the vectors too, so its share of σ² is allowed BIAS² more.
4. Otherwise the choice is β*, or the β at which m = σ if the force matters, which is a second derivative of the fit.

A value of β whose fit does not converge is passed over. Every function is collective.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pstokes.control.objective import Objective
from pstokes.errors import InputError, NotConverged
from pstokes.measured.noise import Noise, noise_of
from pstokes.measured.trials import Trial, Trials

# Exponents of β over its unit, γu (L²/ν)². The force does nothing at the largest, and next to nothing from the faint.
LARGEST, FAINT, FIRST, SMALLEST = 4, -3, -5, -12
GAIN, GAIN_OF_ABSORBED = 0.01, 0.3  # a power of ten is progress if it lowers an error by this share, or by this of s
LEAST_LEFT = 0.25  # of 1 − s; with less, the residual says little of the noise
BIAS = 0.4  # of correlated noise: what a correlator's errors share with a flow. OpenPIV's reach 0.35, on three flows.
OVERFIT = 0.75  # of the noise's variance. The trials beyond a misfit so small are the costliest, and predict worse.
FEWEST = 5  # samples


class Threshold(NamedTuple):
    """The discrepancy threshold `misfit`, and the shares of its square that chance may add and that count as a gain.

    The noise is known from the trial of `exponent`. If it is `given`, the misfit must be met.
    """

    noise: Noise
    misfit: float
    chance: float
    gain: float
    exponent: int
    given: bool


class Choice(NamedTuple):
    beta: float
    force_needed: bool = True


def exponent_of_length(objective: Objective, spacing: np.ndarray) -> int:
    """That of the β which smooths over one spacing of the samples."""
    model, length = objective.model, float(spacing.prod() ** (1 / len(spacing)))
    density = model.box.volume / np.prod(np.maximum(np.subtract(*objective.sample_norm.extent[::-1]), spacing))
    beta = model.problem.gamma_u * density / (model.physics.viscosity / length**2 + model.physics.drag) ** 2
    return int(np.clip(round(math.log10(beta / model.problem.beta_unit(model.box))), SMALLEST + 1, FAINT))


def find_threshold(trials: Trials, noise: float | None, first: int) -> Threshold:
    """Steps 1 and 2, or their like for a noise that is given. The trials start from the exponent `first`."""
    evidence = trials.evidence
    speed, count = evidence.rms(evidence.samples.velocity), evidence.count
    if noise is not None and noise >= speed:
        raise NotConverged(
            f"no beta reaches -noise {noise:g}: the samples' own root mean square is only {speed:.4g}, so they would "
            "be all noise. Check the noise and its unit"
        )
    if noise is None and (samples := count // len(evidence.samples.velocity)) < FEWEST:
        raise InputError(f"{samples} samples are too few to estimate their noise: give -beta or -noise")
    exponent = next((x for x in (first, first - 1, first + 1) if trials(x, probe=noise is None)), None)
    if exponent is None:
        raise NotConverged(str(trials.failure))
    if noise is not None:
        correlation = trials.correlation(exponent)
        chance = 2 * math.sqrt(2 * correlation.redundancy / count)
        return Threshold(Noise(noise, correlation), noise, chance, 0, exponent, given=True)
    exponent, best = _least_error(trials, exponent)
    correlation, absorbed = trials.correlation(exponent), max(1 - best.left, 0)
    # Below a millionth of the speeds, a misfit is rounding or what the walls' cost leaves.
    misfit = max(math.sqrt(best.misfit * best.held_out), 1e-6 * speed)
    chance = 3 * math.sqrt(2 * absorbed * correlation.redundancy / count)
    return Threshold(noise_of(best.misfit, best.left, correlation), misfit, chance, _gain(best), exponent, False)


def best_for_velocity(trials: Trials, threshold: Threshold) -> float:
    """β*, between the powers of ten. It suits what is no second derivative of the fit: inertia, or a body's force."""

    def error(exponent: float) -> float:
        trial = trials(exponent, probe=True) if exponent >= SMALLEST else None
        return trial.held_out if trial else math.inf

    best = threshold.exponent
    below, middle, above = math.inf if _overfits(trials, best) else error(best - 1), error(best), error(best + 1)
    if not (math.isfinite(below + above) and below + above > 2 * middle):
        return rounded(trials.beta(best), 2)
    return rounded(trials.beta(best + min(max((below - above) / (below + above - 2 * middle) / 2, -0.5), 0.5)), 2)


def largest_within(
    trials: Trials, threshold: Threshold, start: int, capped: bool = False, for_velocity: bool = False
) -> Choice:
    """Steps 3 and 4, from an exponent that is likely to be near the choice. A `capped` one is no larger.

    `for_velocity` puts β* in the place of step 4, unless the noise is given.
    """
    bias = BIAS**2 * (1 - threshold.noise.correlation.own)
    limit = threshold.misfit * math.sqrt(1 + threshold.chance + bias)
    capped = capped and _within(trials(start), limit)
    passed = [] if capped else _climb(trials, start, limit)
    if passed and (passed[-1] == LARGEST or (passed[-1] >= FAINT and trials(LARGEST) is None)):
        return Choice(trials.beta(passed[-1]), force_needed=False)
    if for_velocity and not threshold.given:
        return Choice(best_for_velocity(trials, threshold))
    if capped:
        return Choice(trials.beta(start))
    low = max((x for x in passed if _within(trials(x), threshold.misfit)), default=None)
    low = _descend(trials, start, threshold) if low is None else low
    while low < LARGEST and _within(trials(low + 1), threshold.misfit):
        low += 1
    below, above = trials(low), trials(low + 1)
    if below is None or above is None or not below.misfit <= threshold.misfit < above.misfit:
        return Choice(trials.beta(low))
    return Choice((_root if threshold.given else _inexact_root)(trials, threshold.misfit, low, below, above))


def _least_error(trials: Trials, first: int) -> tuple[int, Trial]:
    """Move β until the error of prediction stops falling: up first if the misfit is below the divergence's noise."""
    exponent, best = first, trials(first, probe=True)
    assert best is not None
    ways = [(-1, SMALLEST, 1), (1, FAINT + 1, 0.1)]
    for step, end, share in ways[:: -1 if best.misfit**2 < trials.correlation(first).variance else 1]:
        for x in range(first + step, end + step, step) if exponent == first else ():
            if step < 0 and _overfits(trials, exponent):
                break
            trial = trials(x, probe=True)
            if trial and trial.left >= LEAST_LEFT and trial.held_out < (1 - share * _gain(best)) * best.held_out:
                exponent, best = x, trial
                continue
            # A limited force may need a smaller β before it does anything.
            level = (
                trial
                and trials.finest.model.problem.limited
                and exponent == first > x
                and trial.held_out <= best.held_out
            )
            if abs(x - exponent) > 1 or not (trial is None or level):
                break
    return exponent, best


def _climb(trials: Trials, start: int, limit: float) -> list[int]:
    """The exponents whose misfit is within a limit, on the way to the largest. Each trial is the next one's start."""
    passed: list[int] = []
    for exponent in (start, *range(start + 1, FAINT, 2), *[FAINT] * (start < FAINT), LARGEST):
        if not _within(trials(exponent), limit):
            break
        passed.append(exponent)
    return passed


def _descend(trials: Trials, start: int, threshold: Threshold) -> int:
    """The first exponent whose misfit is within the noise, or for an estimated noise that at which it stops falling."""
    nearest, least = start + 1, None
    for exponent in range(start, SMALLEST - 1, -1):
        trial = trials(exponent)
        if _within(trial, threshold.misfit):
            return exponent
        if trial and (least is None or trial.misfit**2 < (1 - threshold.gain) * least.misfit**2):
            nearest, least = exponent, trial
        elif exponent < nearest - 1 or (trial and not threshold.given):
            break
    if least is None:
        raise NotConverged(str(trials.failure))
    if threshold.given:
        raise NotConverged(
            f"no beta reaches -noise {threshold.misfit:g}: the misfit falls no lower than {least.misfit:.4g} (beta = "
            f"{least.beta:.3g}). Check the noise and its unit, use more -cells, or drop -noise to estimate it"
        )
    return nearest


def _inexact_root(trials: Trials, misfit: float, low: int, below: Trial, above: Trial) -> float:
    """The β of a misfit, within a power of ten above `low`, from the curve a + bβᶜ through three squared misfits."""
    if (between := trials(low + 0.5)) is None:
        return below.beta
    first, middle, last = (trial.misfit**2 for trial in (below, between, above))
    ratio = min(max((last - middle) / (middle - first or 1), 0.1), 10)  # which is 10^(c/2)
    t = np.linspace(0, 1, 101)
    rise = np.r_[0, np.cumsum(ratio ** (2 * t[1:]))]
    return rounded(trials.beta(low + float(np.interp(misfit**2, first + (last - first) * rise / rise[-1], t))), 2)


def _root(trials: Trials, misfit: float, low: int, below: Trial, above: Trial) -> float:
    """The same for a given noise, which is met closely, and on the finest grid. It takes secant steps."""
    floor = 0.98 * below.misfit  # above this, the misfit grows about as a power of β

    def point(trial: Trial) -> tuple[float, float]:
        excess = max(trial.misfit - floor, 1e-3 * floor) / (misfit - floor)
        return math.log10(trial.beta / trials.unit), math.log(excess)

    trials.refine()
    points, beta = [point(below), point(above)], below.beta
    for step in range(12):
        (x0, y0), (x1, y1) = sorted(points[-2:] if step > 1 else points, key=lambda point: abs(point[1]))[:2]
        root = min(max(x0 - y0 * (x1 - x0) / (y1 - y0 or 1), low - 1), low + 2)
        if (trial := trials(math.log10(rounded(trials.beta(root), 4) / trials.unit))) is None:
            break
        points, beta = [*points, point(trial)], trial.beta
        if abs(trial.misfit / misfit - 1) < 3e-4:
            break
    return rounded(beta, 4)


def _overfits(trials: Trials, exponent: int) -> bool:
    """Whether a trial's misfit is well below the noise that its divergence shows."""
    trial = trials(exponent, probe=True)
    return bool(trial and trial.left < OVERFIT and trial.misfit**2 < OVERFIT * trials.correlation(exponent).variance)


def _gain(trial: Trial) -> float:
    return min(GAIN, GAIN_OF_ABSORBED * max(1 - trial.left, 0))


def _within(trial: Trial | None, limit: float) -> bool:
    return trial is not None and trial.misfit <= limit


def rounded(beta: float, digits: int) -> float:
    """So that the choice is the same on any number of ranks, and can be typed."""
    return float(f"{beta:.{digits - 1}e}")
