"""The box and its cells."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace


@dataclass(frozen=True)
class Box:
    """The domain and its uniform cells. Every tuple is in the order x, y[, z]. By default no axis is periodic."""

    cells: tuple[int, ...]
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    periodic: tuple[bool, ...] = field(default=(), repr=False)  # checkpoints' fingerprints hold the repr

    def __post_init__(self) -> None:
        object.__setattr__(self, "periodic", self.periodic or (False,) * self.dim)

    @property
    def dim(self) -> int:
        return len(self.cells)

    @property
    def sides(self) -> tuple[float, ...]:
        return tuple(b - a for a, b in zip(self.lower, self.upper, strict=True))

    @property
    def spacing(self) -> tuple[float, ...]:
        return tuple(side / n for side, n in zip(self.sides, self.cells, strict=True))

    @property
    def volume(self) -> float:
        return math.prod(self.sides)

    @property
    def unknowns(self) -> int:
        """Of the control."""
        return self.dim * math.prod(self.counts(2))

    @property
    def walls(self) -> list[tuple[int, int]]:
        """The normal axis and the side of each face that is a boundary. A periodic axis has none."""
        return [(axis, side) for axis in range(self.dim) for side in (0, 1) if not self.periodic[axis]]

    @property
    def domain(self) -> tuple[float, ...]:
        """x0, x1, y0, y1[, z0, z1]."""
        return tuple(end for ends in zip(self.lower, self.upper, strict=True) for end in ends)

    def counts(self, degree: int) -> tuple[int, ...]:
        """The distinct nodes along each axis. On a periodic one, the upper end is the first node again."""
        return tuple(degree * n + (not periodic) for n, periodic in zip(self.cells, self.periodic, strict=True))

    def coarsened(self, times: int) -> Box:
        return replace(self, cells=tuple(n >> times for n in self.cells))

    def __str__(self) -> str:
        return " x ".join(map(str, self.cells))
