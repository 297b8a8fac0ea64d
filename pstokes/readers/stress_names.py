"""What the name of a column says of a Reynolds stress: which one, with what sign, and in which unit."""

from __future__ import annotations

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

from pstokes.readers.units import parse_unit

Pair = tuple[int, int]  # two components of the velocity, the lower first
PAIRS: dict[str, Pair] = {"uu": (0, 0), "uv": (0, 1), "uw": (0, 2), "vv": (1, 1), "vw": (1, 2), "ww": (2, 2)}

_STRESS = "(?:reynolds|rey|re|turbulent|resolved)(?:normal|shear)?(?:stress(?:es)?)?(?:tensor)?"
_TENSOR = f"(?:{_STRESS}r?|rs?|uprime2mean|turbulencepropertiesr)"
_AVERAGE = f"(?:{_STRESS}|r|rs|cov|covar|covariance|mean|avg|bar|overline)"
_PRIME = "(?:p|prime)?"
_COMPONENT = f"(?:(?:[uv]|vel|velocity)([xyz])|([xyz])vel(?:ocity)?|(?:vel|velocity)?([uvw])){_PRIME}"
_PRODUCTS = (
    re.compile(f"{_AVERAGE}?([uvw]){_PRIME}([uvw]){_PRIME}(?:{_AVERAGE}|stress)?"),
    re.compile(f"{_AVERAGE}?[uv]([xyz]){_PRIME}[uv]([xyz]){_PRIME}{_AVERAGE}?"),
    re.compile(f"{_TENSOR}([xyz])([xyz])"),
    re.compile(f"{_TENSOR}([123])([123])"),
)
_VARIANCE = re.compile(f"var(?:iance)?{_COMPONENT}|{_COMPONENT}var(?:iance)?|([uvw])(?:p|prime)2")
_RMS = "(?:rmse?|std|stde?v|stddev|standarddeviation)"
_DEVIATION = re.compile(f"{_RMS}(?:of)?{_COMPONENT}|{_COMPONENT}{_RMS}")
_NUMBERED = re.compile(f"({_TENSOR})([0-8])")
_PASCALS = {"pa": 1.0, "n/m2": 1.0, "kpa": 1e3}


class Term(NamedTuple):
    """A column that holds the stress of `pair`, or the component `number` of a tensor whose order is not stated."""

    pair: Pair | None
    number: int | None = None
    rms: bool = False  # the square root of a normal stress
    negated: bool = False
    density: float = 0.0  # if it includes the density: its unit in Pa, or 1
    speed: str = ""  # the unit whose square it is in, if that is named


@lru_cache(maxsize=4096)
def term(name: str) -> Term:
    """A column that is no stress has neither `pair` nor `number`."""
    text = unicodedata.normalize("NFKC", name[:200]).casefold().strip('" ').replace("−", "-").replace("ρ", "rho")
    text, speed, squared, pascals = _without_unit(text)
    negated = bool(re.match(r"[\s<(]*(-|minus|neg)", text))
    text = re.sub(r"[\W_]", "", re.sub("['′’]", "p", text.strip("'") if text[:1] == "'" else text))
    text = re.sub("^(minus|neg)", "", text)
    density, text = pascals or float(text.startswith("rho")), text.removeprefix("rho")
    pair = number = None
    rms = bool(speed) and not squared
    if match := next(filter(None, (form.fullmatch(text) for form in _PRODUCTS)), None):
        low, high = sorted(map(_axis, match.groups()))
        pair = None if rms and low != high else (low, high)  # a "uv" in m/s is a speed
    elif match := _VARIANCE.fullmatch(text) or _DEVIATION.fullmatch(text):
        axis = _axis(next(filter(None, match.groups())))
        pair, rms = (axis, axis), match.re is _DEVIATION
    elif match := _NUMBERED.fullmatch(text):
        number = int(match[2])
    return Term(pair, number, rms, negated, density, speed)


def is_tensor(name: str) -> bool:
    """Whether an array of this name, with six or nine components, holds Reynolds stresses."""
    return term(f"{name}:0").number is not None


def _axis(letter: str) -> int:
    return "uvwxyz123".index(letter) % 3


def _without_unit(text: str) -> tuple[str, str, bool, float]:
    """The name; the speed in its unit, and whether that is squared; and the unit in Pa, or 0."""
    for gap in re.finditer(r"[\s_,\[(]", text):
        unit = re.sub(r"^in |[\s\[\](){}^*]", "", text[gap.end() :])
        if unit in _PASCALS:
            return text[: gap.start()], "", True, _PASCALS[unit]
        square = re.fullmatch(r"([^\W\d]+)(?:2[/_.]?|/)([^\W\d]+)-?2", unit)
        speed = f"{square[1]}/{square[2]}" if square else unit
        if parse_unit(speed) or (square and parse_unit(speed := square[1])):
            return text[: gap.start()], speed, bool(square), 0.0
        if pixels := re.fullmatch("(px|pix|pixels?)2", unit):
            return text[: gap.start()], pixels[1], True, 0.0
    return text, "", False, 0.0
