"""The linearised Navier–Stokes equations of a coarse grid, factored on rank 0: a preconditioner for the flow alone.

The Stokes solve S leaves I + ρSN the eigenvalues 1 ± iρU/(νk) at the wave number k, so only long waves need help. Any
coarse grid of the box can give it, nested or not.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from pstokes.control.level import Level
from pstokes.control.model import Model
from pstokes.fem.grid import Grid
from pstokes.fem.kronecker import Kronecker
from pstokes.fem.layout import Layout
from pstokes.fem.shell import event
from pstokes.fem.spaces import NodalSpace
from pstokes.multilevel.factors import Factors
from pstokes.multilevel.optimality import assembled
from pstokes.runtime.parallel import Owner, together

# The coarse grid's viscosity is raised until its cells' Reynolds number is at most this. Galerkin's wiggles are then
# gone, which halves the iterations behind a cylinder in 3D.
STABLE = 10


class CoarseGrid(Owner):
    """A level with these cells, and the transfers between its nodal arrays, whole on rank 0, and the fine level's."""

    def __init__(self, fine: Level, cells: tuple[int, ...]) -> None:
        grid, self.level = fine.grid, fine
        box = replace(grid.box, cells=cells)
        while self.level.coarser and self.level.grid.box != box:
            self.level = self.level.coarser
        if self.level.grid.box != box:
            cuts = [cut * count // cut[-1] for cut, count in zip(grid.layouts[1].cuts, box.counts(1), strict=True)]
            nodes = [np.maximum(2 * cut - (not periodic), 0) for cut, periodic in zip(cuts, box.periodic, strict=True)]
            coarse = Grid(box, grid.ranks, Layout(grid.ranks, cuts), Layout(grid.ranks, nodes))
            self.level = self.keep(Level(coarse, NodalSpace, fine.physics, None, fine.shape))
        self.lines, self.nodes = self.level.grid.lines, self.level.grid.layouts[2]
        self.whole = self.nodes.gathered()
        up = [x.sampling(2, y.nodes[: y.count(2)]) for x, y in zip(self.lines, grid.lines, strict=True)]
        down = [
            sparse.csr_matrix(_pruned(line.inverse_mass(2, (x.T @ mass).toarray(), 1)))
            for line, x, mass in zip(self.lines, up, grid.mass(2), strict=True)
        ]
        self.prolong, self.project = (
            Kronecker(up, self.whole, grid.layouts[2]),
            Kronecker(down, grid.layouts[2], self.whole),
        )


class _Grids(Owner):
    def __init__(self) -> None:
        self.by_cells: dict[tuple[int, ...], CoarseGrid] = {}


class Oseen(Owner):
    """For a steady model with this `density`, about a flow's nodal array. Every method is collective."""

    def __init__(self, model: Model, density: float, nodal: np.ndarray, cells: tuple[int, ...]) -> None:
        self.comm, blocks, grids = model.comm, None, model.once(_Grids, 0, _Grids, lasting=True)
        if cells not in grids.by_cells:
            grids.by_cells[cells] = grids.keep(CoarseGrid(model.levels[0], cells))
        self.grid = grid = grids.by_cells[cells]
        coarse = model.with_problem(replace(model.problem, levels=None), [grid.level])
        with event("BaseAssemble"):
            flow, velocity = assembled(coarse), grid.project(nodal)
            derivative = coarse.convection().matrix(grid.whole.move(velocity, grid.nodes))
        with together(model.comm), event("BaseAssemble"):
            if flow and derivative is not None:
                self.free, self.convection = flow.free, density * derivative
                size = max(coarse.box.spacing) * (cells != model.box.cells)
                reynolds = density * np.linalg.norm(velocity, axis=0).max() * size / model.physics.friction(size)
                momentum = math.hypot(1, reynolds / STABLE) * flow.resistances[0]
                momentum += self.convection[flow.free][:, flow.free]
                u = abs(momentum.diagonal()).max() ** -0.5
                p = 1 / (u * math.prod(coarse.box.spacing) ** (1 - 1 / coarse.box.dim))
                pins, compliance = flow.pressures.pins(tracked=False), flow.pressures.compliance
                corner = pins if compliance is None else pins - p * p * compliance
                blocks = [[u * u * momentum, u * p * flow.divergence.T], [u * p * flow.divergence, corner]]
                self.scale, self.zeros = u * u, np.zeros(pins.shape[0])
        self.factors = self.keep(Factors(coarse, blocks, f"the coarse solver (-base_*) on {coarse.box} cells", {}))

    def precondition(self, nodal: np.ndarray, transposed: bool = False) -> np.ndarray:
        """About (I + ρSN)⁻¹ = I − ρ(S⁻¹ + ρN)⁻¹N, with N and the solve of the coarse grid, on a nodal array."""
        values = self.grid.project(nodal)
        found = np.zeros(values.shape)
        with together(self.comm), event("BaseSolve"):
            if self.factors.here:
                load = (self.convection.T if transposed else self.convection) @ values.ravel()
                solution = self.factors.solve(load[self.free], self.zeros, transposed=transposed)
                found.ravel()[self.free] = self.scale * solution[: len(self.free)]
        return nodal - self.grid.prolong(found)

    def view(self, viewer: PETSc.Viewer) -> None:
        self.factors.view(viewer)


def _pruned(matrix: np.ndarray) -> np.ndarray:
    """An L2 projection decays quickly away from its diagonal."""
    return np.where(abs(matrix) > 1e-12, matrix, 0)
