"""The Stokes solver of a given name."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from pstokes.fem.grid import Grid
from pstokes.fem.spaces import NodalSpace, Space
from pstokes.problem.physics import Physics
from pstokes.stokes import Stokes
from pstokes.stokes.transform import TransformStokes

if TYPE_CHECKING:
    from pstokes.solids.solid import Solid


def create_stokes(
    method: str,
    velocity: Space,
    pressure: Space,
    physics: Physics,
    prefix: str,
    coarser: Sequence[Grid],
    solid: Solid | None = None,
    spin: float = 0,
) -> Stokes:
    """`coarser` holds the grids under that of the spaces, finest first. Collective.

    `spin` is an imaginary drag, with which the transform solver takes complex vectors in mode space.
    """
    if physics.periodic != velocity.grid.box.periodic:
        raise ValueError(f"the walls {physics.walls} do not fit a box with periodic = {velocity.grid.box.periodic}")
    if solid is not None:
        from pstokes.stokes.solid import SolidStokes

        box = box_stokes(method, velocity, pressure, physics.closed(), prefix, coarser, spin)
        return SolidStokes(box, solid, physics, spin)
    physics.with_size_of(spin).check_held()
    return box_stokes(method, velocity, pressure, physics, prefix, coarser, spin)


def box_stokes(
    method: str, velocity: Space, pressure: Space, physics: Physics, prefix: str, coarser: Sequence[Grid], spin: float
) -> Stokes:
    """The same with no solid, and with no check that anything holds the fluid."""
    if method == "transform" and physics.open:
        from pstokes.stokes.outflow import OutflowStokes

        return OutflowStokes(velocity, pressure, physics, prefix, spin)
    if method == "transform":
        return TransformStokes(velocity, pressure, physics, prefix, spin)
    assert isinstance(velocity, NodalSpace) and isinstance(pressure, NodalSpace) and not spin
    if method == "direct":
        from pstokes.stokes.direct import DirectStokes

        return DirectStokes(velocity, pressure, physics, prefix)
    from pstokes.stokes.multigrid import MultigridStokes

    return MultigridStokes(velocity, pressure, physics, prefix, coarser)
