"""The chosen columns of a table, before any row is left out."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from pstokes.errors import InputError
from pstokes.readers.request import Request
from pstokes.readers.stress_names import Pair
from pstokes.readers.times import Times
from pstokes.readers.units import in_si, same_unit

MISSING, FLAGGED, ZERO, OUTSIDE = "missing", "flagged", "exactly zero", "outside the domain"
LAST, GAP = "at the end of a track", "before a gap in a track"
MOST_NOTES = 12  # of frames that are pooled


@dataclass
class Fields:
    """Arrays have a row per sample. Positions and velocities have two or three components each, in the file's units."""

    points: np.ndarray
    velocity: np.ndarray
    lengths: list[str]  # the unit of each coordinate
    speeds: list[str]
    marks: dict[str, np.ndarray]  # the rows that the file rules out, by reason; for ZERO, if they are zero
    sigma: np.ndarray | None = None  # in the unit of the first component of velocity
    frame: np.ndarray | None = None  # what tells the frames within one table apart
    frame_name: str = ""
    times: Times | None = None
    request: Request | None = None  # the -data_columns that gives just these; None if the velocities come from tracks
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    stresses: dict[Pair, np.ndarray] = field(default_factory=dict)  # each in the product of its components' units

    def take(self, rows: np.ndarray) -> Fields:
        return replace(
            self,
            points=self.points[rows],
            velocity=self.velocity[rows],
            marks={reason: mark[rows] for reason, mark in self.marks.items()},
            sigma=None if self.sigma is None else self.sigma[rows],
            stresses={pair: values[rows] for pair, values in self.stresses.items()},
            frame=None,
            times=self.times and self.times.take(rows),
        )

    def split(self) -> dict[float, np.ndarray]:
        """The rows of each frame, by rising value of `frame`."""
        if self.frame is None:
            return {}
        order = np.argsort(self.frame, kind="stable")
        order = order[: np.count_nonzero(~np.isnan(self.frame))]
        values, starts = np.unique(self.frame[order], return_index=True)
        return dict(zip(values.tolist(), np.split(order, starts[1:]), strict=False))


def pool(parts: dict[str, Fields]) -> Fields:
    """All the rows of several frames, which come under their names."""
    (name, first), *others = parts.items()
    if not others:
        return first
    for other, part in others:
        if (len(part.lengths), len(part.speeds)) != (len(first.lengths), len(first.speeds)):
            raise InputError(
                f"{name} has {len(first.lengths)} coordinates and {len(first.speeds)} components of velocity, but "
                f"{other} has {len(part.lengths)} and {len(part.speeds)}: choose the same ones with -data_columns"
            )
    units = first.lengths + first.speeds
    if not all(all(map(same_unit, part.lengths + part.speeds, units)) for _, part in others):
        parts = {name: _in_si(part, name) for name, part in parts.items()}
    every = list(parts.values())
    reasons = dict.fromkeys(reason for part in every for reason in part.marks)
    pairs = dict.fromkeys(pair for part in every for pair in part.stresses)
    return Fields(
        np.concatenate([part.points for part in every]),
        np.concatenate([part.velocity for part in every]),
        every[0].lengths,
        every[0].speeds,
        {r: np.concatenate([part.marks.get(r, np.zeros(len(part.points), bool)) for part in every]) for r in reasons},
        None if first.sigma is None else np.concatenate([np.asarray(part.sigma) for part in every]),
        times=first.times and first.times.take(np.zeros(1, int)),
        request=first.request,
        notes=list(dict.fromkeys(note for part in every for note in part.notes))[:MOST_NOTES],
        warnings=list(dict.fromkeys(warning for part in every for warning in part.warnings))[:MOST_NOTES],
        stresses={
            pair: np.concatenate([part.stresses.get(pair, np.full(len(part.points), np.nan)) for part in every])
            for pair in pairs
        },
    )


def _in_si(part: Fields, name: str) -> Fields:
    length, speed = np.array(list(map(in_si, part.lengths))), np.array(list(map(in_si, part.speeds)))
    if not (length.all() and speed.all()):
        named = ", ".join(dict.fromkeys(filter(None, part.lengths + part.speeds))) or "none are named"
        raise InputError(f"the frames differ in their units, and those of {name} ({named}) cannot be converted")
    return replace(
        part,
        points=part.points * length,
        velocity=part.velocity * speed,
        sigma=None if part.sigma is None else part.sigma * speed[0],
        stresses={(i, j): values * speed[i] * speed[j] for (i, j), values in part.stresses.items()},
        lengths=["m"] * len(length),
        speeds=["m/s"] * len(speed),
        notes=[*part.notes, "the frames differ in their units, so all are converted to m and m/s"],
    )
