"""The values of options as checked numbers and lists."""

from __future__ import annotations

import math
from array import array
from collections.abc import Iterable
from typing import Any

from pstokes.errors import InputError


def items(name: str, value: Any) -> list[Any]:
    """A flat list from a number, a text with commas, or nested sequences."""
    if isinstance(value, str):
        return value.split(",")
    if not isinstance(value, Iterable) or getattr(value, "ndim", 1) == 0:
        return [value]
    flat = [item for part in value for item in items(name, part)]
    if not flat:
        raise InputError(f"-{name} is empty")
    return flat


def split(text: str, separator: str) -> list[str]:
    """At the separators that lie outside all brackets."""
    parts, depth = [""], 0
    for character in text:
        depth += (character == "(") - (character == ")")
        parts[-1:] = [parts[-1], ""] if character == separator and not depth else [parts[-1] + character]
    return [part.strip() for part in parts]


def number(name: str, value: Any) -> float:
    if getattr(value, "ndim", 1) == 0 and getattr(value, "mask", False):
        raise InputError(f"-{name} has a masked entry")
    try:
        converted = float(value)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"-{name}: {value!r} is not a number") from None
    if not math.isfinite(converted):
        raise InputError(f"-{name} must be a finite number, not {value}")
    return converted


def not_negative(name: str, value: Any) -> float:
    converted = number(name, value)
    if converted < 0:
        raise InputError(f"-{name} must not be negative, but is {converted:g}")
    return converted


def owned(value: Any) -> Any:
    """A value that the caller can no longer change: arrays and lists are copied. Texts and functions are kept."""
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(owned, value))
    if callable(value) or not (hasattr(value, "__array__") or isinstance(value, memoryview | array)):
        return value
    import numpy as np

    if isinstance(value, np.generic):
        return value.item()
    if hasattr(value, "columns"):  # a data frame, whose names matter
        return value.copy()
    copy = np.ma.array(value, copy=True) if np.ma.isMaskedArray(value) else np.array(value, subok=True)
    copy.flags.writeable = False
    return copy


def positive(name: str, value: Any) -> float:
    converted = number(name, value)
    if converted <= 0:
        raise InputError(f"-{name} must be positive, not {converted:g}")
    if not 1e-100 <= converted <= 1e100:
        raise InputError(f"-{name} must lie between 1e-100 and 1e100, not {converted:g}")
    return converted


def count(name: str, value: Any, least: int) -> int:
    converted = number(name, value)
    if converted != int(converted) or converted < least:
        raise InputError(f"-{name} takes whole numbers of at least {least}, not {value}")
    return int(converted)
