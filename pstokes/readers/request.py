"""The option -data_columns, taken apart."""

from __future__ import annotations

import shlex
from dataclasses import dataclass, field, replace

from pstokes.errors import InputError
from pstokes.readers.stress_names import PAIRS

ROLES = ("sigma", "frame", "time", "particle", "axes", "stresses")


@dataclass
class Request:
    """Each entry is a column's name, or its number from 1. A minus before one of `values` negates it."""

    values: list[str] = field(default_factory=list)  # positions and then velocities; for tracks only positions
    flags: list[tuple[str, str]] | None = None  # ("good", "bad" or "", entry); None leaves them to the file
    roles: dict[str, str] = field(default_factory=dict)  # the entry for each of ROLES that is given
    stresses: dict[str, str] = field(default_factory=dict)  # and for each of PAIRS, where a minus negates too

    @classmethod
    def parse(cls, option: object) -> Request:
        if option is None:
            return cls()
        items = option if isinstance(option, list | tuple) else str(option).split(",")
        values, flags = [], []
        roles: dict[str, str] = {}
        for entry in (str(item).strip() for item in items):
            tag, colon, column = (part.strip() for part in entry.partition(":"))
            if colon and tag in ("good", "bad"):
                flags.append((tag, column))
            elif colon and tag in (*ROLES, *PAIRS):
                if tag in roles:
                    raise InputError(f"-data_columns gives {tag}: twice")
                roles[tag] = column
            else:
                values.append(entry)
        unflagged = values[-1:] == ["none"]
        if unflagged:
            values.pop()
        elif len(values) in (5, 7):
            flags.insert(0, ("", values.pop()))
        stresses = {name: roles.pop(name) for name in PAIRS if name in roles}
        if "stresses" in roles and (stresses or roles["stresses"] != "none"):
            raise InputError("-data_columns takes either stresses:none, or uu:COLUMN,uv:COLUMN,vv:COLUMN and the like")
        request = cls(values, flags if flags or unflagged else None, roles, stresses)
        if len(values) not in ((0, 2, 3) if "particle" in roles else (0, 4, 6)) or not all(request.entries):
            raise InputError(
                "-data_columns takes x,y,u,v or x,y,z,u,v,w and then perhaps a flag and sigma:COLUMN, or for tracks "
                f"x,y[,z],frame:COLUMN,particle:COLUMN, not {option!r}"
            )
        return request

    @property
    def entries(self) -> list[str]:
        flags = [entry for _, entry in self.flags or []]
        return [*self.values, *flags, *self.roles.values(), *self.stresses.values()]

    @property
    def names(self) -> list[str]:
        """The names by which a header can be told."""
        return [entry for entry in self.unsigned if not entry.isdecimal()]

    @property
    def unsigned(self) -> list[str]:
        return [entry.removeprefix("-") for entry in self.values]

    def rearranged(self, places: list[int], sources: list[int], negated: list[bool]) -> Request:
        """With the entries at `sources` among the values moved to `places`, and some of them negated."""
        values = list(self.values)
        for place, source, minus in zip(places, sources, negated, strict=True):
            values[place] = "-" * (minus != self.values[source].startswith("-")) + self.unsigned[source]
        dim = len(values) // 2
        letters = {"uvw"[source - dim]: "uvw"[place - dim] for place, source in zip(places, sources, strict=True)}
        stresses = {"".join(sorted(letters.get(c, c) for c in name)): entry for name, entry in self.stresses.items()}
        return replace(self, values=values, stresses=stresses)

    def __str__(self) -> str:
        """The option as it is typed."""
        flags = [f"{sense}:{entry}" if sense else entry for sense, entry in self.flags or []]
        tagged = map(":".join, (self.roles | self.stresses).items())
        entries = [*self.values, *flags, *["none"] * (self.flags == []), *tagged]
        return f"-data_columns {shlex.quote(','.join(entries))}"
