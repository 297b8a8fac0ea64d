"""When the frames were taken: by what a file states, or by their numbers."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pstokes.readers.units import parse_unit, seconds_in


class Times(NamedTuple):
    """As a file states them: one for a whole table, or one for each of its rows."""

    values: np.ndarray
    unit: str = ""

    @classmethod
    def parse(cls, text: str, unit: str = "") -> Times | None:
        """From a text such as "0.25" or "250 ms". None if it is no time, as a date is not."""
        match = re.fullmatch(r"(?i)([-+]?(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?) ?\[?([a-zμµ]*)\]?", text.strip('" '))
        return cls(np.array([float(match[1].lower().replace("d", "e"))]), match[2] or unit) if match else None

    def take(self, rows: np.ndarray) -> Times:
        return self if len(self.values) == 1 else Times(self.values[rows], self.unit)

    def middle(self, velocity_unit: str) -> float:
        """The median, or NaN if none is known. It is in the velocity's unit of time, if both units are known."""
        known = self.values[abs(self.values) < 1e30]
        seconds, speed = seconds_in(self.unit), parse_unit(velocity_unit)
        factor = 1.0 if seconds is None else seconds / (speed[1] if speed else 1.0)
        return factor * float(np.median(known)) if len(known) else np.nan


def intervals(numbers: Sequence[float]) -> np.ndarray:
    """How many intervals each frame comes after the first, from their rising numbers: 10, 20, 40 give 0, 1, 3.

    Numbers that are no multiples of their least step tell nothing, and the frames are then counted.
    """
    offsets = np.array(numbers, float) - numbers[0]
    counts = offsets / np.diff(offsets).min(initial=np.inf)
    return counts if (counts % 1 == 0).all() else np.arange(len(counts), dtype=float)
