"""The levels of one configuration, and the shell PC that applies their cycle."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from pstokes.control.hessian import Hessian
from pstokes.fem.shell import Context
from pstokes.multilevel.configuration import Configuration
from pstokes.multilevel.cycle import Level, precondition, two_grid
from pstokes.multilevel.distance import known_distance
from pstokes.runtime.parallel import Owner
from pstokes.runtime.viewing import indented

# Under constraints: the share of its residual to which a level between is solved, and the spectral distance below
# which such a level adds nothing. Both were measured with bounds, from 128² to 1024² cells.
COARSE_TOLERANCE, NEEDLESS = 0.003, 1e-4
STEPS = {"v": "two-grid inverse", "newton": "Newton step", "krylov": "flexible CG"}


class Hierarchy(Owner):
    """`tolerance` is that of the Stokes solves below the finest level. Creating it is collective."""

    def __init__(
        self,
        hessian: Hessian,
        configuration: Configuration,
        tolerance: float | None = None,
        share: float = COARSE_TOLERANCE,
    ) -> None:
        model, beta, constrained = hessian.model, hessian.controls.beta, bool(hessian.controls.force_mass)
        self.configuration, self.levels, last = configuration, [Level(hessian)], configuration.levels - 1
        # The corner gauge's term is added on the finest level. In time and under constraints, CG takes it up.
        updated = not (configuration.rank_one or model.problem.time or constrained or configuration.plain)
        for depth in range(1, last + 1):
            finer = self.levels[-1]
            finer.interpolations.append(model.levels[depth - 1].control_interpolation)
            if (
                depth < last
                and constrained
                and not model.problem.levels
                and known_distance(model, beta, depth) <= NEEDLESS
            ):
                continue
            coarse = finer.hessian.on(model.coarser(depth), configuration.rank_one or bool(model.problem.time))
            finer.coarser = Level(
                replace(coarse, tolerance=tolerance), configuration.cycle, tolerance=share * constrained
            )
            self.levels.append(finer.coarser)
        coarsest = self.levels[-1]
        self.solver = solver = self.keep(configuration.solver(coarsest.hessian))
        coarsest.solver, coarsest.step = solver.correction, "v" if solver.exact or not last else "krylov"
        if coarsest.step == "krylov" and not constrained:
            options = PETSc.Options(model.prefix + "base_")
            coarsest.tolerance = options.getReal("ksp_rtol", solver.tolerance)
            coarsest.iterations = options.getInt("ksp_max_it", solver.iterations)
        if configuration.rank_one and solver.exact:
            coarsest.solver = _with_rank_one(replace(coarsest)).solver
        self.finest = _with_rank_one(self.levels[0]) if updated else self.levels[0]

    def view(self, viewer: PETSc.Viewer) -> None:
        if viewer.getType() != PETSc.Viewer.Type.ASCII:
            return
        configuration = self.configuration
        viewer.printfASCII(f"  multilevel preconditioner: {configuration.levels} levels, cycle {configuration.cycle}\n")
        for index, level in enumerate(self.levels):
            role = STEPS[level.step] if level.coarser else f"coarse solver {configuration.coarse}"
            role += ", within flexible CG" * (not level.coarser and level.step == "krylov")
            viewer.printfASCII(f"    level {index}: {level.hessian.model.box} cells, {role}\n")
        with indented(viewer, 3):
            self.solver.view(viewer)


class Preconditioner(Context):
    """The context of the shell PC: the cycle, from dual vectors to controls. Every method is collective."""

    def __init__(self, hierarchy: Hierarchy) -> None:
        self.hierarchy, self.indefinite = hierarchy, False
        self.goal = 0.0  # of the natural norm, while a solve is under way
        self.residual: np.ndarray | None = None  # a view of the last one, which is valid only during that solve

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, out: PETSc.Vec) -> None:
        finest, configuration, load = self.hierarchy.finest, self.hierarchy.configuration, residual.array_r
        controls, self.residual = finest.hessian.controls, load
        function = controls.inverse_mass(load)
        if configuration.plain:  # N⁻¹, with which CG is the paper's plain CG, and the natural norm is L2
            out.array[:] = function
        elif self.goal and controls.dot(function, load) <= controls.beta * self.goal**2:
            np.divide(function, controls.beta, out=out.array)  # Ĥ⁻¹ ≤ N⁻¹/β, so a last residual often needs no cycle
        else:
            out.array[:] = precondition(finest, function, load)
        # PETSc's CG notices only a change of sign, and so runs on for ever if all these products are negative.
        if configuration.cycle == "newton" and configuration.levels > 2 and out.dot(residual) < 0:
            self.indefinite = True

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        self.hierarchy.view(viewer)


def _with_rank_one(level: Level) -> Level:
    """A level for a Hessian that has the terms' parts of rank one too: Sherman and Morrison's formula."""
    hessian, controls = level.hessian, level.hessian.controls
    part = next(filter(None, (term.rank_one() for term in hessian.terms)), None)
    if part is None:
        return level
    weight, (load, source) = part
    function = hessian.adjoint(np.zeros(controls.space.size) if load is None else load, source)
    dual = controls.mass(function)
    response = precondition(level, function, dual)
    response /= 1 / weight + controls.dot(response, dual)

    def correction(load: np.ndarray) -> np.ndarray:
        found = two_grid(level, load)
        return found + (controls.dot(function, load) - controls.dot(found, dual)) * response

    return Level(hessian, solver=correction)
