"""What the name of a column says: a coordinate, a component of velocity, a frame or a particle, and in which unit."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

from pstokes.readers.units import parse_unit, seconds_in


def _families(stems: str, *axes: str) -> list[list[str]]:
    return [[stem.replace("*", axis) for axis in letters] for letters in axes for stem in stems.split()]


# Components come from one family, so that the speed U is never paired with Uy. Earlier families are preferred.
POSITIONS = [
    *_families("* pos* position* coord* coordinate* point* points* *pos *position *coord *coordinate", "xyz"),
    *_families("points* point* pos* position* positions* coords* coordinates* cellcenters* nodes* vertices*", "012"),
    *_families("*grid grid* *c centroid* location*", "xyz"),
]
VELOCITIES = [
    *_families("u* v* vel* velocity* *vel *velocity", "xyz"),
    *_families("* vel* velocity* *vel *velocity *component", "uvw"),
    *_families("u* v* vel* velocity* velocities* velocityvectors* umean*", "012"),
    *_families("*mean mean* *avg", "uvw"),
    *_families("umean*", "xyz"),
    *_families("velocity*", "ijk"),
    *_families("*filtered *filt *original *smoothed", "uvw"),
]
# In each of these, earlier names are preferred.
FRAMES = ("frame", "frames", "frameid", "frameno", "framenr", "framenumber", "frameindex", "snapshot", "timestep")
TIMES = ("time", "t", "positiont", "times", "timestamp", "timevalue", "solutiontime")
PARTICLES: tuple[str, ...] = (
    "particle",
    "particleid",
    "trackid",
    "track",
    "trackno",
    "tracknumber",
    "trajectory",
    "trajectoryid",
)
PARTICLES += ("trajid", "traj", "pid", "id")
_OTHER_QUANTITY = re.compile(
    "vort|omega|curl|forc|grad|norm|stress|shear|tract|acc|area|cent|coord|pos|point|mom|flux|rms|std|dev|var|prime"
    "|fluc|uncert|err|sigma|resid|colou?r|rgb|size|magnet|electr|^[abcefghn]$|^sf$|^tau|^rho"
)
sounds_like_velocity = re.compile(r"^u|^v$|vel|speed|wind|current").search


@lru_cache(maxsize=4096)
def split_name(name: str) -> tuple[str, str]:
    """A name without case, punctuation and unit, and the unit: ("velocityu", "m/s") for "Velocity u [m/s]"."""
    name, unit = unicodedata.normalize("NFKC", name[:200]).strip("\"' " if name[:1] == "'" else '" '), ""
    if match := re.fullmatch(r"(.+)\[([^\d\[][^\[]*|1/.*)\]|(.+?)\(([^\d\[(].*|1/.*)\)", name):
        stem, inner = (match[1] or match[3]).strip(), (match[2] or match[4]).strip()
        if not re.fullmatch("[ijkxyz]", inner):
            name, unit = stem, inner
    if (
        not unit
        and (match := re.fullmatch(r"(?i)(t|time|timestamp)(?: in |[ _/,]+)(.+)", name))
        and seconds_in(match[2])
    ):
        name, unit = match[1], match[2]
    for gap in re.finditer(r" in |[ _/,(]", name):  # Dantec gives the unit twice, as in "x (mm)[mm]"
        if (other := parse_unit(name[gap.end() :])) and (not unit or other == parse_unit(unit)):
            name, unit = name[: gap.start()], unit or name[gap.end() :].strip()
            break
    return re.sub(r"[\s_:.?()\[\]-]", "", name.casefold()), unit


def key(name: str) -> str:
    return split_name(name)[0]


def components(names: Sequence[str], families: list[list[str]]) -> list[str]:
    """The keys of the two or three components of a vector among `names`; none if no family has two."""
    keys = set(map(key, names))
    for family in families:
        if keys.issuperset(family[:2]):
            return family if family[2] in keys else family[:2]
    return []


def other_vectors(names: Sequence[str], certain: bool) -> dict[str, list[str]]:
    """The vectors of no known family that could be a velocity: the keys of their components, under their common part.

    Unless it is `certain` that a_x and a_y make a vector, its name must suggest a velocity or a displacement.
    """
    units = dict(map(split_name, names))
    indexed = {key(name) for name in names if ":0" in name}
    found = {}
    for first, unit in units.items():
        for stem, form, letters in (
            (first[:-1], first[:-1] + "*", "xyz"),
            (first[:-1], first[:-1] + "*", "012"),
            (first[1:], "*" + first[1:], "uvw"),
            (first[:-1], first[:-1] + "*", "uvw"),
        ):
            family = [form.replace("*", letter) for letter in letters]
            if first != family[0] or family[1] not in units or stem in ("", "x", "y") or _OTHER_QUANTITY.search(stem):
                continue
            tensor = stem + "3" in units or stem[:-1] + "yy" in units or (letters == "uvw" and stem in "uvwd")
            likely = letters == "uvw" or sounds_like_velocity(stem) or re.fullmatch("d|disp.*|shift", stem)
            if not tensor and (likely or certain or first in indexed) and (parse_unit(unit) or not unit.strip("-")):
                found[stem] = family if family[2] in units else family[:2]
    return {stem: family for stem, family in found.items() if sounds_like_velocity(stem)} or found


def first_of(names: Sequence[str], wanted: Sequence[str]) -> int | None:
    """The column that has the earliest of these keys."""
    keys = list(map(key, names))
    return next((keys.index(name) for name in wanted if name in keys), None)


def has_tracks(names: Sequence[str]) -> bool:
    return first_of(names, PARTICLES) is not None and first_of(names, FRAMES + TIMES) is not None


def has_velocity(names: Sequence[str]) -> bool:
    return bool(components(names, VELOCITIES) or other_vectors(names, False))


def matches(names: Sequence[str], wanted: str) -> list[int]:
    """The columns called `wanted`: letter for letter if there are any, else apart from case and unit."""
    for form in (str.strip, str.casefold, key):
        if found := [column for column, name in enumerate(names) if form(name) == form(wanted)]:
            return found
    return []


def is_header(names: Sequence[str], wanted: Sequence[str]) -> bool:
    """Whether these name positions with velocities or tracks, or all the columns that the user wants."""
    if wanted and all(matches(names, name) for name in wanted):
        return True
    return bool(components(names, POSITIONS)) and (has_velocity(names) or has_tracks(names))


def is_component(name: str) -> bool:
    wanted = key(name)
    return any(wanted in family for family in POSITIONS + VELOCITIES)
