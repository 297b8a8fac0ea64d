"""For smooth coefficients: the transform solver, with the velocity scaled by √ν and the pressure by 1/√ν.

What that leaves out is of lower order, but for the stress form's factor of up to two on rough flows. So a coarse grid
supplies it: the difference between its exact solve and its own scaled solve for constant coefficients.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from petsc4py import PETSc

from pstokes.fem.coefficients import Coefficients
from pstokes.fem.kronecker import Kronecker
from pstokes.fem.modes import ModalSpace
from pstokes.problem.physics import Physics
from pstokes.runtime.parallel import Owner
from pstokes.stokes import Stokes
from pstokes.stokes.create import box_stokes
from pstokes.stokes.varying.factored import Factored
from pstokes.stokes.varying.iterated import Pair
from pstokes.stokes.varying.workspace import Workspace

COARSE_CELLS = {2: 32**2, 3: 6**3}  # at most. A solve with their factors then costs little beside a fine grid's step.


class Scaled(Owner):
    """Every method is collective."""

    title, steps = "transform", 60

    def __init__(self, workspace: Workspace, physics: Physics, coefficients: Coefficients, prefix: str) -> None:
        grid, self.workspace, self.coarse = workspace.grid, workspace, None
        self.friction, scaled = _scales(workspace, physics, coefficients)
        self.stokes = self.keep(
            box_stokes("transform", ModalSpace(grid, 2), ModalSpace(grid, 1), scaled, prefix, (), 0)
        )
        bulk = scaled.viscosity * coefficients.stress_form
        self.fine = _Scaling(workspace, self.friction, partial(_by_transforms, self.stokes, bulk))
        coarse: Workspace | None = workspace
        while coarse and math.prod(coarse.grid.box.cells) > COARSE_CELLS[grid.dim]:
            coarse = coarse.coarser
        if coarse is None:
            return
        self.coarse, galerkin = coarse, coefficients.coarsened(coarse.exact)
        self.exact = self.keep(Factored(coarse, physics, galerkin, prefix + "mg_coarse_"))
        picks = [x.in_cells().sampling(1, np.arange(y.count(1)) * x.cells / y.cells) for x, y in self._lines()]
        friction = Kronecker(picks, workspace.pressure.nodes, coarse.pressure.nodes)(self.friction)
        viscosity = np.array(scaled.viscosity) if coefficients.stress_form else scaled.viscosity
        even = self.keep(
            Factored(coarse, scaled, Coefficients(coarse.exact, viscosity, scaled.drag), prefix + "mg_coarse_")
        )
        self.inexact = _Scaling(coarse, friction, partial(_by_factors, even, scaled))
        self.up, self.down = [], []
        for d in (2, 1):
            up = [y.in_cells().sampling(d, np.arange(x.count(d)) * y.cells / (d * x.cells)) for x, y in self._lines()]
            self.up.append(Kronecker(up, coarse.grid.layouts[d], grid.layouts[d]))
            self.down.append(Kronecker([factor.T for factor in up], grid.layouts[d], coarse.grid.layouts[d]))

    def __call__(self, load: np.ndarray, source: np.ndarray, tolerance: float, transposed: bool) -> Pair:
        found = self.fine(load, source, tolerance)
        if self.coarse:
            load, source = self.down[0](load) * self.coarse.free, self.down[1](source)
            exact, inexact = self.exact.solve(load, source, None, transposed), self.inexact(load, source, tolerance)
            for field, up, better, worse in zip(found, self.up, exact, inexact, strict=True):
                field += up(better - worse)
        return found

    def view(self, viewer: PETSc.Viewer) -> None:
        self.stokes.view(viewer)
        if self.coarse:
            self.exact.view(viewer)

    def _lines(self) -> zip:
        assert self.coarse is not None
        return zip(self.workspace.grid.lines, self.coarse.grid.lines, strict=True)


class _Scaling:
    """A solve for constant coefficients between the scales of a `friction` at the vertices."""

    def __init__(self, workspace: Workspace, friction: np.ndarray, solve: Callable[..., Pair]) -> None:
        grid, self.solve = workspace.grid, solve
        to_nodes = Kronecker([line.interpolation(1) for line in grid.lines], grid.layouts[1], grid.layouts[2])
        self.of_u, self.of_p = workspace.free * np.exp(to_nodes(np.log(friction) / -2)), np.sqrt(friction)

    def __call__(self, load: np.ndarray, source: np.ndarray, tolerance: float) -> Pair:
        u, p = self.solve(self.of_u * load, self.of_p * source, tolerance)
        u *= self.of_u
        return u, self.of_p * p


def _by_transforms(stokes: Stokes, bulk: float, load: np.ndarray, source: np.ndarray, tolerance: float) -> Pair:
    """The stress form adds −ν∇(div u), which the pressure takes up. `bulk` is that ν."""
    source = stokes.pressure.analyse(source)
    u, p = stokes.solve(stokes.velocity.analyse(load), source, tolerance)
    return stokes.velocity.synthesise(u), stokes.pressure.synthesise(p - bulk * source)


def _by_factors(factored: Factored, physics: Physics, load: np.ndarray, source: np.ndarray, _: float) -> Pair:
    workspace = factored.workspace
    u, p = factored.solve(*workspace.balanced(physics, load, workspace.pressure, source.ravel()))
    workspace.centre(physics, u, p)
    return u, p


def effective_viscosity(coefficients: Coefficients, coarseness: float = 0.5) -> np.ndarray:
    """ν + σℓ² at the Gauss points, for a wave that is left to the transforms: 0 is the finest, and 1 the coarsest."""
    box = coefficients.gauss.grid.box
    coarse = (box.volume / COARSE_CELLS[box.dim]) ** (1 / box.dim)
    viscosity, drag = coefficients.positive()
    return viscosity + drag * (min(box.spacing) ** (1 - coarseness) * coarse**coarseness) ** 2 / 10


def _scales(workspace: Workspace, physics: Physics, coefficients: Coefficients) -> tuple[np.ndarray, Physics]:
    """The scale at the vertices, and the fluid of constant coefficients that is nearest to the scaled one."""
    gauss, space, effective = coefficients.gauss, workspace.pressure, effective_viscosity(coefficients)
    logs = space.inverse_mass(space.analyse(gauss.vertex_load((gauss.weights * np.log(effective))[None])))
    box = gauss.grid.box
    viscosity, drag = (gauss.grid.ranks.dot(gauss.weights, x / effective) / box.volume for x in coefficients.positive())
    least = viscosity / max(box.sides) ** 2 * bool(replace(physics, drag=0).sliding)
    return np.exp(space.synthesise(logs)), Physics(viscosity, max(drag, 1e-3 * least), physics.walls)
