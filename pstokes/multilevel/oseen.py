"""The linearised Navier–Stokes equations of a coarse grid, factored on rank 0: a preconditioner for the flow alone."""

from __future__ import annotations

import math

import numpy as np
from petsc4py import PETSc

from pstokes.control.hessian import Hessian
from pstokes.control.level import restrict
from pstokes.control.model import Model
from pstokes.fem.shell import event
from pstokes.multilevel.cycle import Level, two_grid
from pstokes.multilevel.factors import Factors
from pstokes.multilevel.optimality import assembled
from pstokes.runtime.parallel import Owner, together


class Oseen(Owner):
    """For a steady model with this `density`, about a velocity, `depth` levels down. Every method is collective."""

    def __init__(self, model: Model, density: float, velocity: np.ndarray, depth: int) -> None:
        coarse, dual, blocks = model.coarser(depth), model.spaces()[0].mass(velocity), None
        self.space = coarse.spaces()[0]
        for level in model.levels[:depth]:
            dual = restrict(level.interpolation, dual)
        with event("BaseAssemble"):
            flow, derivative = (
                assembled(coarse),
                coarse.convection().matrix(self.space.synthesise(self.space.inverse_mass(dual))),
            )
        with together(model.comm), event("BaseAssemble"):
            if flow and derivative is not None:
                momentum = flow.resistances[0] + density * derivative[flow.free][:, flow.free]
                u = abs(momentum.diagonal()).max() ** -0.5
                p = 1 / (u * math.prod(coarse.box.spacing) ** (1 - 1 / coarse.box.dim))
                pins, compliance = flow.pressures.pins(tracked=False), flow.pressures.compliance
                corner = pins if compliance is None else pins - p * p * compliance
                blocks = [[u * u * momentum, u * p * flow.divergence.T], [u * p * flow.divergence, corner]]
                self.free, self.scale, self.zeros = flow.free, u * u, np.zeros(pins.shape[0])
        self.factors = self.keep(Factors(coarse, blocks, f"the coarse solver (-base_*) on {coarse.box} cells", {}))
        self.transfers, self.hessian = (
            [x.interpolation for x in model.levels[:depth]],
            Hessian(model, model.controls(1), []),
        )

    def solve(self, load: np.ndarray, transposed: bool = False) -> np.ndarray:
        """From a load to about the velocity of its linearised flow, or of that flow's adjoint."""
        coarsest = Level(self.hessian, solver=lambda load: self._solve(load, transposed))
        return two_grid(Level(self.hessian, coarser=coarsest, interpolations=self.transfers), load)

    def view(self, viewer: PETSc.Viewer) -> None:
        self.factors.view(viewer)

    def _solve(self, load: np.ndarray, transposed: bool) -> np.ndarray:
        space, whole = self.space, self.space.nodes.gathered()
        loads = space.nodes.move(space.nodal_load(load), whole)
        found = np.zeros(loads.shape)
        with together(space.grid.comm):
            if self.factors.here:
                solution = self.factors.solve(loads.ravel()[self.free], self.zeros, transposed=transposed)
                found.ravel()[self.free] = self.scale * solution[: len(self.free)]
        return space.represent(whole.move(found, space.nodes))
