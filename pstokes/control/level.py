"""What belongs to one grid whatever the fluid: its spaces, walls and solids, and the transfers from the next grid."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from petsc4py import PETSc

from pstokes.fem.gauss import LAW_POINTS, Gauss
from pstokes.fem.grid import Grid
from pstokes.fem.shell import event, on_arrays, shell_mat
from pstokes.fem.spaces import Space
from pstokes.problem.fields import Field
from pstokes.problem.physics import Physics
from pstokes.runtime.parallel import Owner

if TYPE_CHECKING:
    from pstokes.control.controls import Block
    from pstokes.control.convection import Convection
    from pstokes.fem.wall_space import WallSpace
    from pstokes.solids.solid import Solid
    from pstokes.stokes.varying.workspace import Workspace


class Level(Owner):
    """Each part is built when it is first asked for, which is collective. `shape` is that of the solids."""

    def __init__(
        self, grid: Grid, kind: type[Space], physics: Physics, coarser: Level | None, shape: Field | None = None
    ) -> None:
        self.grid, self.kind, self.physics, self.coarser, self.shape = grid, kind, physics, coarser, shape
        self._rules: dict[int, Gauss] = {}

    @cached_property
    def spaces(self) -> tuple[Space, Space]:
        """The velocity's, which is the force's too, and the pressure's."""
        return self.kind(self.grid, 2), self.kind(self.grid, 1)

    @cached_property
    def solid(self) -> Solid | None:
        """None if there is none, or if this grid finds no surface."""
        if self.shape is None:
            return None
        from pstokes.solids.solid import find_solid

        with event("SolidSurface"):
            return find_solid(self.grid, self.physics, self.shape)

    @cached_property
    def walls(self) -> WallSpace | None:
        """The space of the controlled walls' velocity at one instant, if there are any."""
        if not self.physics.controlled:
            return None
        from pstokes.fem.wall_space import WallSpace

        walls = WallSpace(self.grid, self.physics)
        if self.solid:
            walls.restrict_to(*self.solid.on_wall_nodes(np.column_stack(walls.indices)))
        return walls

    @cached_property
    def blocks(self) -> list[Block]:
        """The spaces of the control's blocks after the force."""
        return [self.walls] if self.walls else []

    @cached_property
    def convection(self) -> Convection:
        from pstokes.control.convection import Convection

        return Convection(self.spaces[0])

    @cached_property
    def workspace(self) -> Workspace:
        """That of the solvers for a fluid that varies."""
        from pstokes.stokes.varying.workspace import Workspace

        return self.keep(Workspace(self.grid, self.physics.walls, self.coarser.workspace if self.coarser else None))

    def gauss(self, count: int) -> Gauss:
        """With `LAW_POINTS`, its weights cover only the fluid."""
        if count == LAW_POINTS and self.solid:
            return self.solid.gauss
        if count not in self._rules:
            self._rules[count] = Gauss(self.grid, count)
        return self._rules[count]

    @cached_property
    def interpolation(self) -> PETSc.Mat:
        """P for a velocity or a force, to this level from the next coarser."""
        assert self.coarser is not None
        return self.keep(self.spaces[0].interpolation(self.coarser.spaces[0]))

    @cached_property
    def control_interpolation(self) -> PETSc.Mat:
        """P for all blocks of a control."""
        assert self.coarser is not None
        others = [fine.interpolation(coarse) for fine, coarse in zip(self.blocks, self.coarser.blocks, strict=True)]
        return self.keep(block_diagonal([self.interpolation, *others])) if others else self.interpolation


def block_diagonal(matrices: Sequence[Any]) -> PETSc.Mat:
    """Of Mats and of SciPy's matrices, which act on this rank's coefficients. The first is a Mat. Collective."""
    sizes = [matrix.getLocalSize() if isinstance(matrix, PETSc.Mat) else matrix.shape for matrix in matrices]
    comm, (rows, columns) = matrices[0].comm.tompi4py(), np.cumsum(sizes, axis=0).T

    def multiply(transposed: bool, x: np.ndarray, out: np.ndarray) -> None:
        parts, places = np.split(x, rows if transposed else columns), np.split(out, columns if transposed else rows)
        for matrix, part, place in zip(matrices, parts, places, strict=False):
            if isinstance(matrix, PETSc.Mat):
                on_arrays(comm, matrix.multTranspose if transposed else matrix.mult, part, place)
            else:
                place[:] = (matrix.T if transposed else matrix) @ part

    return shell_mat(comm, int(rows[-1]), int(columns[-1]), partial(multiply, False), partial(multiply, True))


def prolong(interpolation: PETSc.Mat, coarse: np.ndarray) -> np.ndarray:
    """The product with an array. Collective."""
    fine = np.empty(interpolation.getLocalSize()[0])
    return on_arrays(interpolation.comm.tompi4py(), interpolation.mult, coarse, fine)


def restrict(interpolation: PETSc.Mat, fine: np.ndarray) -> np.ndarray:
    """The transpose's product with an array. Collective."""
    coarse = np.empty(interpolation.getLocalSize()[1])
    return on_arrays(interpolation.comm.tompi4py(), interpolation.multTranspose, fine, coarse)
