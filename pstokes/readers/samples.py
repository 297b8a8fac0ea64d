"""From the columns of a file to the usable samples, with an account of the rest."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from pstokes.errors import InputError
from pstokes.problem import Problem
from pstokes.readers import checks, divergence, geometry
from pstokes.readers.fields import FLAGGED, GAP, LAST, MISSING, OUTSIDE, ZERO, Fields
from pstokes.readers.stresses import at_samples
from pstokes.readers.units import Units, listed, scales

FILL = 1e30  # beyond this a value stands for a missing one, as 9.97e36 does in netCDF
MANY_ZEROS = 0.01  # of the usable samples


@dataclass
class Samples:
    """Usable samples, sorted by position and then by velocity. rows = len(points) + the sum of left_out."""

    points: np.ndarray  # (N, dim)
    velocity: np.ndarray  # (N, dim)
    rows: int
    left_out: dict[str, int]  # by reason; a row counts under the first that applies
    notes: list[str]  # what was decided, a line each, for the user
    sigma: np.ndarray | None = None  # (N,), positive: the standard deviation of each component, in the velocity's unit
    units: Units = field(default_factory=Units)
    warnings: list[str] = field(default_factory=list)  # what looks wrong, each with the option that mends it
    time: float = np.nan  # as the file states it, in the velocity's unit of time
    # The Reynolds stresses per unit density, ⟨u'u'⟩ and so on, all finite, in the velocity's axes and its unit squared:
    # (N, 3) as uu, uv, vv, or (N, 6) as uu, uv, uw, vv, vw, ww.
    stresses: np.ndarray | None = None

    @property
    def account(self) -> str:
        """What became of the rows, in a line."""
        reasons = ", ".join(f"{count} {reason}" for reason, count in self.left_out.items())
        left = f"{self.rows - len(self.points)} left out" + (f" ({reasons})" if reasons else "")
        return f"{self.rows} rows read, {len(self.points)} used, {left}"


def sift(fields: Fields, problem: Problem) -> Samples:
    notes, warnings, flagged = list(fields.notes), list(fields.warnings), fields.marks[FLAGGED]
    placed = np.asarray((abs(fields.points) < FILL).all(axis=1))
    axes = geometry.axes_in_use(fields.points[placed & ~flagged], fields.velocity.shape[1], problem.dim, notes)
    length, speed, units = scales([fields.lengths[a] for a in axes], [fields.speeds[a] for a in axes], problem, notes)
    if fields.request is None and problem.data_velocity_scale is None:  # differences of positions scale as those do
        speed, units = length.copy(), units if problem.data_length_scale is None else Units()
    if problem.data_flip_y:
        length[1], speed[1] = -length[1], -speed[1]
        notes.append("y and v negated (-data_flip_y)")
    velocity = fields.velocity[:, axes]
    present: np.ndarray = placed & (abs(velocity) < FILL).all(axis=1)
    if fields.sigma is not None:
        present &= abs(fields.sigma) < FILL
    zero = ~velocity.any(axis=1)
    # Adding zero turns -0 into 0, which would otherwise tie with it in the sort and yet differ.
    points = np.where(present[:, None], fields.points[:, axes], 0.0) * length + 0.0
    velocity = np.where(present[:, None], velocity, 0.0) * speed + 0.0

    masked = fields.marks[ZERO] if problem.data_zeros == "auto" else problem.data_zeros == "mask"
    faults = {reason: fields.marks[reason] for reason in (LAST, GAP) if reason in fields.marks}
    faults |= {MISSING: ~present, FLAGGED: flagged, ZERO: np.logical_and(zero, masked)}
    clipped = points
    if problem.domain is not None:
        clipped, faults[OUTSIDE] = geometry.clip(points, problem.domain)
    usable = np.ones(len(points), bool)
    left_out = {}
    for reason, fault in faults.items():
        if count := int(np.count_nonzero(usable & fault)):
            left_out[reason] = count
        usable &= ~fault
    if not usable.any():
        raise InputError(_why_none(left_out, points[present]))

    zeros = np.count_nonzero(zero & usable)
    if problem.data_zeros == "auto" and ZERO in left_out:
        notes.append("DaVis writes masked vectors as zeros, so those are left out; -data_zeros keep uses them")
    elif problem.data_zeros == "auto" and zeros > max(1, MANY_ZEROS * np.count_nonzero(usable)):
        notes.append(f"{zeros} vectors are exactly zero and are used; if they are masked ones, give -data_zeros mask")
    points, velocity = clipped[usable], velocity[usable]
    if problem.domain is None:
        geometry.check_spread(points)
    sigma = None if fields.sigma is None else fields.sigma[usable] * abs(speed[0])
    if sigma is not None and (count := int(np.sum(sigma <= 0))):
        raise InputError(
            f"the column after sigma: must be positive, but {count} sample(s) have as little as {sigma.min():g}: "
            "correct them, or write NaN there to leave them out"
        )
    stresses = at_samples(fields, usable, axes, speed, notes, warnings)
    others = [values for values in (sigma, stresses) if values is not None]
    order = geometry.canonical_order(points, np.column_stack([velocity, *others]) if others else velocity)
    sigma, stresses = (None if values is None else values[order] for values in (sigma, stresses))
    points, velocity = points[order], velocity[order]
    warnings += checks.fill_values(fields.velocity[usable][:, axes])
    warnings += checks.fluid_in_other_units(points, velocity, units, problem)
    warnings += checks.displacements_in_a_series(units, problem)
    warnings += _doubt_divergence(points, velocity, fields, axes, length, speed)
    time = fields.times.middle(units.velocity) if fields.times else np.nan
    return Samples(points, velocity, len(usable), left_out, notes, sigma, units, warnings, time, stresses)


def _doubt_divergence(
    points: np.ndarray, velocity: np.ndarray, fields: Fields, axes: list[int], length: np.ndarray, speed: np.ndarray
) -> list[str]:
    """A warning if other options would mend it. The samples are the file's `axes`, times `length` and `speed`."""
    if fields.request is None:  # the velocities of tracks follow the positions
        return []
    remedy = divergence.remedy(divergence.gradients(points * np.sign(length), velocity * np.sign(speed)))
    vanishes, names, lines = "the divergence all but vanishes with", ["uvw"[a] for a in axes], ["xyz"[a] for a in axes]
    if remedy is None:
        return []
    if isinstance(remedy, divergence.Stretch):
        factors = np.where(np.arange(len(axes)) == remedy.axis, remedy.factor, 1.0)
        return [
            f"{vanishes} {lines[remedy.axis]} divided by {remedy.factor:.3g}, so the axes may have unequal scales: "
            f"-data_length_scale {listed(abs(length) / factors, 3)} mends the positions, or -data_velocity_scale "
            f"{listed(abs(speed) * factors, 3)} the velocities"
            + ". If the scales are right, the flow crosses the plane"
            * (len(axes) == 2)
        ]
    places = [fields.points.shape[1] + axis for axis in axes]
    mended = fields.request.rearranged(places, [places[source] for source in remedy.sources], remedy.negated)
    if moved := [name for index, name in enumerate(names) if remedy.sources[index] != index]:
        change = f"{' and '.join(moved)} exchanged" + ", and one negated" * any(remedy.negated)
        return [f"{vanishes} {change}, so the columns may be mixed up: {mended} mends that"]
    name, line = (words[remedy.negated.index(True)] for words in (names, lines))
    return [
        f"{vanishes} {name} negated, so {name} may point against {line}, as when only one follows an image's rows: "
        f"{mended} negates {name} alone"
    ]


def _why_none(left_out: dict[str, int], points: np.ndarray) -> str:
    span = ",".join(f"{axis.min():g},{axis.max():g}" for axis in points.T if len(axis))
    hints = {
        LAST: "a velocity needs a particle in two frames",
        GAP: "a series needs a particle in two frames that follow each other",
        MISSING: "NaN or empty",
        FLAGGED: "-data_columns can end in good:NAME, bad:NAME or none",
        ZERO: "-data_zeros keep uses them",
        OUTSIDE: f"after any change of units the samples span {span}: check -domain",
    }
    counts = "; ".join(f"{count} {reason} ({hints[reason]})" for reason, count in left_out.items())
    return f"no usable sample in {sum(left_out.values())} rows: {counts}"
