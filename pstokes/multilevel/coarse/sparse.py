"""The exact inverse for any problem, from a sparse factorisation of its optimality system on rank 0."""

from __future__ import annotations

import math

import numpy as np
from petsc4py import PETSc

from pstokes.control.hessian import Hessian
from pstokes.control.objective import Objective
from pstokes.control.terms import total
from pstokes.fem.shell import event
from pstokes.multilevel.coarse import CoarseSolver
from pstokes.multilevel.distance import GOOD_DISTANCE, distance
from pstokes.multilevel.factoring import can_factor, usual_depth
from pstokes.multilevel.factors import Factors
from pstokes.multilevel.optimality import Linearisation, Optimality, assembled
from pstokes.problem.fields import nonlinear
from pstokes.runtime.parallel import together

# Minimum cells of the coarsest grid under constraints, where each Newton step factors it again.
SMALLEST_REFACTORED = {2: 16**2, 3: 4**3}
# Cells in the plane up to which MUMPS's minimum degree halves a first factorisation's time, against dissection.
# Its solves take a sixth longer, so it is for a level that is factored once and serves few.
QUICKLY_ORDERED = 56**2
# In time, pivots of order two chosen beforehand and a low threshold for them halve the flops, or better.
IN_TIME = {"mat_mumps_icntl_12": 2, "mat_mumps_icntl_7": 4, "mat_mumps_cntl_1": 1e-4}


class Solver(CoarseSolver):
    """With `convection`, which rank 0 alone has, it is the system of a Newton step."""

    def __init__(self, hessian: Hessian, convection: Linearisation | None = None) -> None:
        super().__init__(hessian)
        model, controls, self.convection = self.model, self.controls, convection
        with event("BaseAssemble"):
            terms, flow = total([term.matrices() for term in hessian.terms]), assembled(model)
            mass = controls.force_mass and controls.force_mass.gathered(controls.space.steps)
        once = (
            not (controls.force_mass or nonlinear(model.problem) or model.problem.time) and model.problem.data is None
        )
        quick = once and model.box.dim == 2 and math.prod(model.box.cells) <= QUICKLY_ORDERED
        blocks = None
        with together(model.comm), event("BaseAssemble"):
            if flow:
                self.system = Optimality(flow, model.problem, controls.beta)
                blocks = self.system.blocks(*terms, mass, convection)
        self.factors = self.keep(
            Factors(
                model, blocks, self.name, IN_TIME if model.problem.time else {"mat_mumps_icntl_7": 6} if quick else {}
            )
        )

    @staticmethod
    def levels(objective: Objective, beta: float) -> list[int]:
        model, problem = objective.model, objective.model.problem
        fields = 1 if problem.forward and nonlinear(problem) and not problem.time else 2
        depth, controlled = usual_depth(model, fields), model.physics.controlled
        if problem.limited and not (problem.time or nonlinear(problem) or controlled) and problem.data is None:
            cells = [math.prod(grid.box.cells) for grid in model.grids]
            large = [n for n in range(1, len(cells)) if cells[n] >= SMALLEST_REFACTORED[model.box.dim]]
            good = [n for n in large if distance(problem, model.grids[n - 1].box, beta) <= GOOD_DISTANCE]
            depth = max(depth, *large[:1], *good, 0)
        counts = [level + 1 for level in range(depth, -1, -1) if can_factor(model, level, fields)]
        if problem.time:  # a grid that is small enough for all stages together is soon too coarse to be of use
            return [count for count in counts if count <= 2]
        # With a small beta_wall, the coarse grid's error in a solid's surface spoils the preconditioner.
        return counts[-1:] if objective.samples and problem.solid is not None and controlled else counts

    fits = staticmethod(can_factor)

    def correction(self, load: np.ndarray) -> np.ndarray:
        return self.corrections(load, None)[1]

    def corrections(self, load: np.ndarray, adjoint_load: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """With a load on the adjoint too: the inertial force of the correction's flow, and the correction."""
        space, (force, others), walls = self.controls.space, self.controls.split(load), self.model.walls()
        whole, moved = space.nodes.gathered(), np.zeros_like(others)
        loads = space.nodes.move(np.array([space.nodal_load(x) for x in (force, adjoint_load) if x is not None]), whole)
        found = np.zeros(loads.shape)
        with together(self.model.comm):
            if self.factors.here:
                moved = self.system.solve(self.factors.solve, loads, others, self.convection, found)
        found = whole.move(found, space.nodes)
        moved = np.concatenate([walls.balance(x) for x in space.by_stage(moved)]) if walls else moved
        inertia = np.zeros(0) if adjoint_load is None else space.inverse_mass(space.analyse(found[1]))
        return inertia, self.controls.join(space.represent(found[0]), self.controls.inverse_other_mass(others) - moved)

    def positive(self) -> bool:
        """Whether the reduced Hessian is: then the system has one negative eigenvalue for each constraint."""
        negative = self.factors.negative()
        return bool(self.model.comm.bcast(negative is None or negative <= self.system.constraints))

    def view(self, viewer: PETSc.Viewer) -> None:
        self.factors.view(viewer)
