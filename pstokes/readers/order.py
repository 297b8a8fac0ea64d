"""The order of frames by the numbers in their names: frame2 before frame10, and t5e-05 before t0.0001."""

from __future__ import annotations

import re
from collections.abc import Sequence
from decimal import Decimal
from itertools import zip_longest

# A run of several dots, as in a date or a version, holds whole numbers.
_NUMBER = re.compile(
    r"(?:(?<![0-9][.,])([0-9]{1,100})[.,p]([0-9]{1,100})(?![0-9]|[.,][0-9])|([0-9]{1,100}))(e[-+]?[0-9]{1,3}(?![0-9]))?"
)
Key = list[tuple[str, Decimal]]  # each number, with the text before it; the last text has 0


def in_order(names: Sequence[str]) -> list[str]:
    return [name for _, name in sorted(zip(_keys(names), names, strict=True))]


def numbers_in(names: Sequence[str]) -> list[float] | None:
    """For names that differ in just one number, as t0.05.csv and t0.1.csv do: those numbers, unless two are equal."""
    keys = _keys(names)
    if len({tuple(text for text, _ in key) for key in keys}) != 1:
        return None
    varying = [same for same in zip(*keys, strict=True) if len(set(same)) > 1]
    if len(varying) != 1 or len(set(varying[0])) < len(names):
        return None
    return [float(number) for _, number in varying[0]]


def _keys(names: Sequence[str]) -> list[Key]:
    """What a hyphen or a dot means is decided for all the names together, a number at a time."""
    folded = [name.casefold() for name in names]
    keys: list[Key] = [[] for _ in names]
    ends = [0] * len(names)
    for matches in zip_longest(*(_NUMBER.finditer(name) for name in folded)):
        found = {index: match for index, match in enumerate(matches) if match}
        texts = {index: folded[index][ends[index] : match.start()] for index, match in found.items()}
        # In frame-1 and frame-2 it is a hyphen. It is a sign if some names lack it, or if it follows a separator.
        signed = any(re.search(r"(?:^|[_=/(])-$", text) or not text.endswith("-") for text in texts.values())
        # ParaView's data0.9 and data0.10 count: a fraction is padded to one length, or else has no zero at its end.
        fractions = {match[2] for match in found.values() if match[2]}
        counts = len(set(map(len, fractions))) > 1 and any(re.fullmatch("[1-9][0-9]*0", part) for part in fractions)
        counts &= not any(re.match("0.", part) for part in fractions)
        for index, match in found.items():
            text, ends[index] = texts[index], match.end()
            sign = "-" * (signed and text.endswith("-"))
            if counts and match[2]:
                keys[index] += [(text, Decimal(match[1])), (".", Decimal(match[2]))]
            else:
                number = f"{sign}{match[1] or match[3]}.{match[2] or 0}{match[4] or ''}"
                keys[index].append((text.removesuffix(sign), Decimal(number)))
    return [[*key, (name[end:], Decimal(0))] for key, name, end in zip(keys, folded, ends, strict=True)]
