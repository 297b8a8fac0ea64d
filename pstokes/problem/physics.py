"""What a linear Stokes solver must know of the fluid and its walls."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from pstokes.errors import InputError

if TYPE_CHECKING:
    import numpy as np


# Whether each kind of wall prescribes the normal velocity, and the tangential.
DIRICHLET = {
    "fixed": (True, True),
    "slip": (True, False),
    "control": (True, True),
    "outflow": (False, False),
    "periodic": (False, False),
}
WALL_KINDS = tuple(DIRICHLET)


class Varying(float):
    """A coefficient that is a formula. As a number it is a typical value, which serves all scales and estimates.

    `sample` gives its checked values at some points and a time. If it changes in time, its mean is that over `times`.
    Adding a number adds it everywhere, and `added` is the sum of those, which `sample` leaves out.
    """

    formula: Any
    sample: Callable[..., np.ndarray]
    times: tuple[float, ...]
    law: Any  # the `ShearLaw` of a viscosity, or None
    added: float

    def __new__(
        cls, typical: float, formula: Any, sample: Callable, times: tuple, law: Any, added: float = 0.0
    ) -> Varying:
        new = super().__new__(cls, typical)
        new.formula, new.sample, new.times, new.law, new.added = formula, sample, times, law, added
        return new

    def __add__(self, more: Any) -> Any:
        return self._raised(more) if isinstance(more, int | float) else float(self) + more

    def _raised(self, more: float) -> Varying:
        return Varying(float(self) + more, self.formula, self.sample, self.times, self.law, self.added + more)

    def at(self, points: Sequence[np.ndarray], time: float | None = None) -> np.ndarray:
        """`sample`, or with no time its mean."""
        import numpy as np

        times = self.times or (0.0,) if time is None else (time,)
        return np.asarray(sum(self.sample(points, t) for t in times) / len(times))


def is_formula(coefficient: object) -> bool:
    """Whether a viscosity or a drag is still as the user gave it, and no number."""
    return not isinstance(coefficient, int | float)


@dataclass(frozen=True)
class Physics:
    """The operator −νΔu + σu. `walls` has a kind for each wall, in the order x0, x1, y0, y1[, z0, z1]."""

    viscosity: float
    drag: float
    walls: tuple[str, ...]

    @property
    def varies(self) -> bool:
        """Whether the viscosity or the drag is a formula."""
        return any(isinstance(x, Varying) or is_formula(x) for x in (self.viscosity, self.drag))

    @property
    def shearing(self) -> bool:
        """Whether the viscosity depends on the shear rate."""
        return isinstance(self.viscosity, Varying) and self.viscosity.law is not None

    @property
    def even_drag(self) -> float:
        """The part of the drag that no formula gives."""
        return self.drag.added if isinstance(self.drag, Varying) else self.drag

    def typical(self) -> Physics:
        """The same with constant coefficients."""
        return Physics(float(self.viscosity), float(self.drag), self.walls)

    def kind(self, axis: int, side: int) -> str:
        """`side` is 0 for the lower wall and 1 for the upper."""
        return self.walls[2 * axis + side]

    def holds(self, axis: int, side: int, component: int) -> bool:
        """Whether this wall gives this component its value."""
        normal, tangential = DIRICHLET[self.kind(axis, side)]
        return normal if component == axis else tangential

    @property
    def periodic(self) -> tuple[bool, ...]:
        """By axis."""
        return tuple(kind == "periodic" for kind in self.walls[::2])

    @property
    def rubbing(self) -> list[int]:
        """The axes across which a wall holds the tangential velocity."""
        return sorted({wall // 2 for wall, kind in enumerate(self.walls) if DIRICHLET[kind][1]})

    @property
    def sliding(self) -> list[int]:
        """The components whose uniform flow neither a wall nor a drag resists."""
        dim = len(self.walls) // 2
        walls = [divmod(wall, 2) for wall in range(2 * dim)]
        return [c for c in range(dim) if self.drag == 0 and not any(self.holds(*wall, c) for wall in walls)]

    @property
    def controlled(self) -> bool:
        return "control" in self.walls

    @property
    def open(self) -> bool:
        """Whether a wall is an outflow, which fixes the pressure's level and takes any flux."""
        return "outflow" in self.walls

    def closed(self) -> Physics:
        """The same with each outflow shut. It then slips, since neither kind has a tangential stress."""
        return replace(self, walls=tuple("slip" if kind == "outflow" else kind for kind in self.walls))

    def with_size_of(self, spin: float) -> Physics:
        """The same with a real drag as large as σ + i·spin."""
        return replace(self, drag=abs(complex(self.drag, spin)))

    def check_held(self) -> None:
        """Refuse walls between which the whole fluid could slide with no resistance."""
        for c in self.sliding:
            raise InputError(
                f"-walls: between these {'periodic walls' if self.periodic[c] else 'outflows'} nothing holds the fluid "
                f"along {'xyz'[c]}, so its flow is not unique: make a wall fixed, or give -drag or -solid"
            )

    def width(self, sides: Sequence[float]) -> float:
        """The length across the flow that viscosity resists least.

        A closed vortex must fit the shortest side. A shear flow along a periodic axis feels only walls that rub.
        """
        if not any(self.periodic):
            return min(sides)
        return min((sides[axis] for axis in self.rubbing), default=max(sides))

    def least_resistance(self, sides: Sequence[float], solid: bool) -> float:
        """About the least eigenvalue of the operator: that of the largest vortex, or of a flow along a periodic axis.

        That flow need not turn, and is uniform unless it rubs on a wall or on a `solid`.
        """
        factor = math.pi**2 * bool(self.rubbing or solid) if any(self.periodic) else 50
        return factor * self.viscosity / self.width(sides) ** 2 + self.drag

    def friction(self, side: float) -> float:
        """The viscosity that, with no drag, would resist the largest vortex of a box with this side as much."""
        return self.viscosity + self.drag * side**2 / 50
