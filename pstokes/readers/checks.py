"""Signs that samples were read wrongly."""

from __future__ import annotations

import math

import numpy as np

from pstokes.problem import Problem
from pstokes.problem.physics import is_formula
from pstokes.readers.units import Units, in_si, is_per_frame, parse_unit

SENTINELS = (999.0, 999.9, 999.99, 9999.0, 9999.9, 9999.99, 99999.0, 999999.0, 32767.0, 32768.0, 9.99e9)
THINNEST = 2e-8  # m²/s: no fluid has a smaller kinematic viscosity, and liquid helium has about this
SI_DENSITY = 100  # from here on a density is in kg/m³: per mm³ or cm³, those of fluids are at most 14 g
PIXEL_AREA = 1e-4  # m²/s for a pixel²/frame, at most: 0.1 mm in 0.1 ms
HIGHEST_REYNOLDS = 3e7  # beyond any water tunnel, and reached by 3 mm at 10 mm/s taken as m and m/s


def fill_values(velocity: np.ndarray) -> list[str]:
    """A warning of values such as -9999 that the file does not declare as missing."""
    size = abs(velocity).max(axis=1)
    large = size >= min(SENTINELS)
    odd = np.zeros(len(size), bool)
    odd[large] = np.isin(size[large].astype(np.float32), np.array(SENTINELS, np.float32))
    if not odd.any() or (not odd.all() and size[odd].min() < 10 * np.median(size[~odd])):
        return []
    return [
        f"{np.count_nonzero(odd)} vector(s) have a component of size {size[odd][0]:g}, which looks like a mark for no "
        "value, and are used: write NaN there, or give -outliers drop"
    ]


def holds_two_fields(points: np.ndarray, velocity: np.ndarray) -> bool:
    """Whether most points have more than one velocity. The samples are sorted."""
    moved, changed = (np.diff(values, axis=0).any(axis=1) for values in (points, velocity))
    return bool(2 * np.count_nonzero(changed & ~moved) > np.count_nonzero(moved) + 1)


def fluid_in_other_units(points: np.ndarray, velocity: np.ndarray, units: Units, problem: Problem) -> list[str]:
    """A warning if the fluid's constants look like SI ones, and the samples do not."""
    if not problem.density:
        return []
    if is_formula(problem.viscosity):  # which has no typical value before the box is known
        return []
    reynolds = problem.density * np.ptp(points, axis=0).min() * _usual_speed(velocity) / problem.viscosity
    scaled, heavy = problem.given("data_length_scale", "data_velocity_scale"), problem.density >= SI_DENSITY
    if not (known := [unit for unit in units if parse_unit(unit)]):
        return [
            f"the Reynolds number is {reynolds:.3g}. The file names no units, so -density and -viscosity are taken in "
            "its own: if it is in mm and mm/s, give -data_length_scale 0.001 -data_velocity_scale 0.001"
        ] * bool(heavy and reynolds > HIGHEST_REYNOLDS and not scaled)
    # To SI, and 0 for pixels. A quantity with no unit goes with the other, unless an option has converted it.
    factors = {"data_length_scale": in_si(known[0].partition("/")[0]), "data_velocity_scale": in_si(known[-1])}
    factors = {option: factor for option, factor in factors.items() if factor != 1 and option not in scaled}
    both = math.prod(factors.values())
    if not factors or not (heavy or problem.viscosity / problem.density * (both or PIXEL_AREA) < THINNEST):
        return []
    options = " ".join(f"-{option} {f'{factor:g}' if factor else 'FACTOR'}" for option, factor in factors.items())
    return [
        f"the Reynolds number is {reynolds:.3g}, for the samples are in {' and '.join(known)} and are not converted: "
        f"-density is taken as mass per {units.length or 'unit of length'}³, and -viscosity likewise. If those are in "
        f"kg/m³ and Pa s, give {options} for m and m/s" + f", and it is {reynolds * both:.3g}" * bool(both)
    ]


def displacements_in_a_series(units: Units, problem: Problem) -> list[str]:
    """A warning if the velocity's unit of time may not be that of the frames' times."""
    if problem.data_frames != "series" or not is_per_frame(units.velocity) or problem.data_dt == 1:
        return []
    return [
        f"the velocities are in {units.velocity}, so the frames' times are taken in that unit of time too: if they "
        "are in seconds, give -data_velocity_scale with 1 over the time between a pair's two images"
    ]


def _usual_speed(velocity: np.ndarray) -> float:
    """Near the largest, but no outlier."""
    return float(np.percentile(np.linalg.norm(velocity, axis=1), 95))
