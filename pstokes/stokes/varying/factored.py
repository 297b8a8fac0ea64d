"""The assembled system, scaled to a unit diagonal and factored. It takes over the ordering of an earlier one."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from pstokes.fem.coefficients import Coefficients
from pstokes.fem.shell import event
from pstokes.problem.physics import Physics
from pstokes.runtime.parallel import Owner
from pstokes.stokes.factor import Factorisation
from pstokes.stokes.varying.workspace import Held, Workspace
from pstokes.stokes.view import show


class Factored(Owner):
    """With solids that are `held`, their multipliers are unknowns too. Every method is collective."""

    def __init__(
        self, workspace: Workspace, physics: Physics, coefficients: Coefficients, prefix: str, held: Held | None = None
    ) -> None:
        self.workspace, pattern, comm = workspace, workspace.stokes_pattern(held), workspace.grid.comm
        earlier = next((x for x in pattern.idle if (x.symmetric, x.prefix) == (coefficients.symmetric, prefix)), None)
        if earlier:
            pattern.idle.remove(earlier)
        size = workspace.velocity.size
        with event("StokesAssemble"), Owner() as owner:
            matrix = pattern.fill(workspace.pairs.blocks(coefficients), earlier and earlier.matrix)
            vector = owner.keep(matrix.getDiagonal())
            diagonal = abs(vector.array_r)
            diagonal[:size] += 1 - workspace.system.inside
            diagonal[size:] += pattern.schur_diagonal(1 / diagonal[:size])
            vector.array[:] = self.scales = np.where(diagonal > 0, diagonal, 1) ** -0.5
            matrix.diagonalScale(vector, vector)
            # Springs on the first node hold what nothing else does. They stay slack under loads that sum to zero.
            springs = np.r_[1 - workspace.system.inside, np.zeros(len(diagonal) - size)]
            if comm.rank == 0:
                springs[[] if held else physics.sliding], springs[size] = 1, physics.open - 1
            vector.array[:] = springs
            matrix.setDiagonal(vector, PETSc.InsertMode.ADD_VALUES)
        if earlier:
            earlier.factor_again()
        name = f"the direct Stokes solver (-stokes_*) on {workspace.grid.box} cells"
        self.factors = earlier or pattern.keep(Factorisation(comm, matrix, prefix, name, coefficients.symmetric))
        self._idle = pattern.idle

    def destroy(self) -> None:
        if "_idle" in vars(self):
            self._idle.append(self.factors)
        super().destroy()

    def solve(
        self, load: np.ndarray, source: np.ndarray, tolerance: float | None = None, transposed: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """On nodal arrays."""
        return self.respond(load, source, np.zeros(0), transposed)[:2]

    def respond(
        self, load: np.ndarray, source: np.ndarray, values: np.ndarray, transposed: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The same with the constraints' values and multipliers, which rank 0 alone has."""
        velocity = self.workspace.velocity
        right = self.scales * np.concatenate([velocity.analyse(load * self.workspace.free), source.ravel(), values])
        found = self.scales * self.factors.solve(right, transposed=transposed and not self.factors.symmetric)
        u, p, multipliers = np.split(found, [load.size, load.size + source.size])
        return velocity.synthesise(u), p.reshape(source.shape), multipliers

    def view(self, viewer: PETSc.Viewer) -> None:
        show(viewer, self.factors.name, self.factors.ksp)
