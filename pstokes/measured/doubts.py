"""Signs that a fit's misfit is no noise."""

from __future__ import annotations

import numpy as np

from pstokes.measured.noise import Evidence
from pstokes.measured.planes import Planes
from pstokes.problem import Problem

SLIGHT = 0.03  # of the flow's variation: the bias of a correlator's windows, or of a coarse grid, stays below this
SMOOTH, SWIRLING = 2, 6  # times the noise's variance: the least squared misfit with a smooth divergence, and with none
LARGE, OF_SPEED = 0.5, 0.2  # of the flow's variation, and of its speed too, since a uniform flow varies only by noise
FLUX, FEWEST_FOR_FLUX = 0.1, 100  # the share by which it may change, and the components that can tell


def doubts(problem: Problem, evidence: Evidence, residual: np.ndarray, outliers: int) -> list[str]:
    """Warnings that name the likely cause. `outliers` counts those that were kept. Collective."""
    found = _of_flux(evidence, residual) or _of_misfit(problem, evidence, residual, outliers)
    return [found] if found else []


def _of_flux(evidence: Evidence, residual: np.ndarray) -> str | None:
    """A fit has no divergence. So its residual's, summed over sections, is what the flux gains along an axis."""
    if evidence.rms(residual) <= SLIGHT * evidence.variation() or evidence.count < FEWEST_FOR_FLUX:
        return None
    raster, planes, dim = evidence.raster, Planes(evidence.raster, 1.0), len(residual)
    sources = planes.filled * sum(planes.fit(part)[1 + axis] for axis, part in enumerate(residual))
    speeds = planes.filled * np.linalg.norm([raster.means(part) for part in evidence.samples.velocity], axis=0)
    changes = []
    for axis in range(dim):
        others = tuple(a for a in range(dim) if a != axis)
        gained = np.cumsum(sources.sum(axis=others)) * raster.pixel[axis]
        changes.append(np.ptp(gained) / (np.quantile(speeds.sum(axis=others), 0.9) or np.inf))
    if max(changes) <= max(
        FLUX, 5 * evidence.rms(residual) / evidence.rms(evidence.samples.velocity) / evidence.count**0.25
    ):
        return None
    cause = (
        "fluid flows through the plane, as in a round pipe or jet" if dim == 2 else "the scales or columns are wrong"
    )
    return (
        f"the flux changes by {max(changes):.0%} along {'xyz'[int(np.argmax(changes))]}, beyond what crosses the "
        f"window's sides. Probably {cause}. The fit conserves the flux, so the pressure is in doubt"
    )


def _of_misfit(problem: Problem, evidence: Evidence, residual: np.ndarray, outliers: int) -> str | None:
    misfit, variation, speed = evidence.rms(residual), evidence.variation(), evidence.rms(evidence.samples.velocity)
    if misfit <= SLIGHT * variation or misfit <= 1e-3 * speed:
        return None
    correlation = evidence.correlation(residual)
    size = f"the misfit, which is {misfit / (variation or speed):.0%} of the flow's own variation,"
    if correlation.smooth and misfit**2 > SMOOTH * correlation.variance:
        planar = "Fluid probably flows through the plane, which 2D samples cannot show; if not, check"
        return (
            f"{size} is smooth, and so is no noise: the samples have a divergence, and the pressure is in doubt. "
            f"{planar if len(evidence.samples.velocity) == 2 else 'Check'} -data_columns and the axes' scales"
        )
    if problem.beta is not None:  # the user's β may leave any misfit that has no divergence
        return None
    if misfit**2 > SWIRLING * correlation.variance and not outliers:
        causes = [
            "more -cells",
            *["fewer constraints on the force"] * problem.limited,
            *["no -noise"] * bool(problem.noise),
        ]
        causes += ["-walls control"] * (problem.domain is not None or problem.wall_u is not None)
        return f"{size} is smooth, and so is no noise: the fit cannot follow the flow. Try {', or '.join(causes)}"
    if misfit > max(LARGE * variation, OF_SPEED * speed):
        cure = "Give -outliers drop" if outliers else "Check -data_columns, and whether the flow is steady and resolved"
        return f"{size} is too large for the pressure to be trusted. {cure}"
    return None
