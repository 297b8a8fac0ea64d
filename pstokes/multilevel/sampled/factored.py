"""(I + K)⁻¹ from the sparse factors of one grid's optimality system: what that grid's fit leaves of some data.

Unlike a basis of smooth flows, it follows a force whose cost jumps from place to place.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pstokes.control.norms import PointNorm
from pstokes.control.objective import Objective
from pstokes.fem.shell import event
from pstokes.multilevel.coarse.sparse import Solver
from pstokes.multilevel.sampled.size import FACTORED, working_model
from pstokes.runtime import petsc_options
from pstokes.runtime.parallel import Owner, together

# MUMPS's minimum degree on 2 × 2 pivots. In the plane a dissection would take as long as four factorisations.
ORDERING = {"mat_mumps_icntl_7": 0, "mat_mumps_icntl_12": 2, "mat_mumps_icntl_6": 5}
KEPT = 1e-11  # of the data, at the least. The factors' rounding could otherwise make the inverse indefinite.


class LastInverse(Owner):
    """That of one grid, which serves all solves at its β. The next takes over its ordering."""

    def __init__(self) -> None:
        self.inverse: FactoredInverse | None = None

    def __call__(self, objective: Objective, beta: float) -> FactoredInverse:
        """Collective."""
        if self.inverse is None or not self.inverse.serves(objective, beta):
            self.destroy()
            self.inverse = FactoredInverse(objective, beta)
        return self.inverse

    def destroy(self) -> None:
        if self.inverse:
            self.inverse.destroy()
        self.inverse = None


class FactoredInverse(Owner):
    """For one β, on a grid that is small enough to factor. Every method is collective.

    `count` is the number of its flows. It is `exact` on the finest grid.
    """

    def __init__(self, objective: Objective, beta: float) -> None:
        assert objective.constraints is not None
        hessian = objective.hessian(beta)
        hessian = replace(hessian, controls=hessian.controls.with_force_mass(objective.constraints.mass(None, beta)))
        model = working_model(objective.model, FACTORED[objective.model.box.dim])
        hessian = hessian if model is objective.model else hessian.on(model)
        term = objective.sample_norm.on(hessian.controls.space)
        assert isinstance(term, PointNorm)
        self.samples, self.cost = objective.sample_norm, objective.given.fields.force_cost
        self.beta, self.term, self.exact = beta, term, model is objective.model
        ordering = ORDERING if hessian.model.box.dim == 2 else {}
        with petsc_options.inserted(ordering, objective.model.prefix + "base_", replace=False):
            self.solver = self.keep(Solver(hessian))
        self.roots, self.count = np.sqrt(objective.model.problem.gamma_u * term.weights), hessian.model.box.unknowns

    def serves(self, objective: Objective, beta: float) -> bool:
        alike = self.samples is objective.sample_norm and self.cost == objective.given.fields.force_cost
        return alike and math.isclose(self.beta, beta, rel_tol=1e-9)

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        """On arrays of (component, this rank's point)."""
        observation, nodes = self.term.observation, self.term.space.nodes
        with event("BaseSolve"):
            loads = nodes.move(observation.load(self.roots * residual), nodes.gathered())
            velocity = np.zeros(loads.size)
            with together(self.solver.model.comm):
                if self.solver.factors.here:
                    system = self.solver.system
                    others = np.zeros(2 * system.multipliers + len(system.free))
                    found = self.solver.factors.solve(loads.ravel()[system.moving], others)
                    velocity[system.moving] = system.units[0] ** 2 * found[: len(system.moving)]
            fitted = observation.evaluate(nodes.gathered().move(velocity.reshape(loads.shape), nodes))
            return residual - (1 - KEPT) * self.roots * fitted
