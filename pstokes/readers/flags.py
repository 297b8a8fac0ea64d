"""Columns that say which rows are valid."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np


class Flag(NamedTuple):
    rule: str  # in words
    rejects: Callable[[np.ndarray], np.ndarray]


GOOD = Flag("above 0 is valid", lambda values: ~(values > 0))
BAD = Flag("0 is valid", lambda values: abs(values) > 0)
PIVLAB = Flag("above 0 is valid, but for 2 (rejected, and filled in)", lambda values: ~(values > 0) | (values == 2))

GOOD_NAMES = {"valid", "isvalid", "validity", "validflag", "chc", "vtkvalidpointmask"}
PIVLAB_NAMES = {"vectortype", *(f"typevector{stage}" for stage in ("", "original", "filtered", "filt", "smoothed"))}
EITHER_WAY = {"flag", "flags", "mask"}  # most programs mark the bad rows by these, but not all
BAD_NAMES = EITHER_WAY | {"flagged", "masked", "ismasked", "invalid", "isinvalid", "isnan", "outlier", "vtkghosttype"}
is_suspect = re.compile(r"flag|mask|stat|valid|qual|qc|type|good|bad|^ok$|reject|outl|enabl|disabl|code|choice").search
_MEASURED = re.compile(r"(?i)(valid|good|ok|active|accepted|measured|(other|second|2nd)peak)(data|vector|value)?")


def by_name(key: str) -> Flag | None:
    return GOOD if key in GOOD_NAMES else BAD if key in BAD_NAMES else PIVLAB if key in PIVLAB_NAMES else None


def by_legend(meanings: Mapping[int, str]) -> Flag | None:
    """The flag whose values a file explains in words, if one of those means a measured vector."""
    valid = [value for value, word in meanings.items() if _MEASURED.fullmatch(re.sub(r"[\s_-]", "", word))]
    rule = " or ".join(f"{value} ({meanings[value]})" for value in valid)
    return Flag(f"{rule} is valid", lambda values: ~np.isin(values, valid)) if valid else None


def likely_sense(values: np.ndarray, suspect: bool) -> tuple[str, int] | None:
    """If an unused column looks like a flag: whether it would mark the good rows or the bad, and how many it rejects.

    Only 0 and ±1 give a column away, unless its name or the lack of one makes it suspect.
    """
    values = values[np.isfinite(values)]
    positive, negative = int(np.sum(values > 0)), int(np.sum(values < 0))
    codes = np.unique(values)
    if len(codes) < 2:
        return None
    whole = len(codes) <= 8 and (codes == np.round(codes)).all()
    marked = negative > 0 and (values[values < 0] == -1).all() and positive > negative
    if not ((whole or marked) if suspect else np.isin(codes, (-1, 0, 1)).all()) or positive == len(values):
        return None
    zeros = len(values) - positive - negative
    return ("bad", positive + negative) if zeros > positive else ("good", zeros + negative)
