"""Samples in their own space, where a dense inverse on smooth flows preconditions CG. `multilevel.sampled` has that.

Its vectors are not controls, so it serves one level only, through `optimise.sampled`, and is never built here.
"""

from __future__ import annotations

import math

from pstokes.control.model import Model
from pstokes.control.objective import Objective
from pstokes.multilevel.coarse import CoarseSolver
from pstokes.multilevel.factoring import can_factor
from pstokes.multilevel.sampled.size import Size

TINY = {2: 16**2, 3: 4**3}  # cells, up to which a factorisation is quicker than the samples' own set-up
SMALL = 8**3  # and up to which it is in 3D around a region, whose sketch is costly, if that would leave much
SMALL_AND_FREE = 6**3  # the same with no region: on 8³ cells, a search by factorisations takes ten times as long
MAX_LEFT = 100  # the largest eigenvalue that it may leave out, where a factorisation could serve
MAX_AROUND_REGION = 100_000  # samples, beyond which a region's Gram matrix takes over a minute


class Solver(CoarseSolver):
    alone = "CG in the space of the samples"

    @staticmethod
    def refusal(objective: Objective) -> str | None:
        model = objective.model
        if objective.samples is None or model.problem.gamma_p or model.problem.convective:
            return "samples, with no pressure target and no convection"
        if model.medium:  # its basis takes the fluid to have the box's symmetries
            return "a viscosity and a drag that are plain numbers"
        return "a force with no constraints, if there is a solid" if model.problem.limited and model.solid() else None

    @staticmethod
    def levels(objective: Objective, beta: float) -> list[int]:
        """One, unless a factorisation is better."""
        model, cells = objective.model, math.prod(objective.model.box.cells)
        if objective.given.fields.force_cost:
            return [1]
        crowded = model.comm.allreduce(len(objective.sample_norm.points)) > MAX_AROUND_REGION
        if cells <= TINY[model.box.dim] or (objective.given.fields.control_region and crowded):
            return []
        size = Size(objective, None)
        if model.box.dim == 3:
            small = cells <= (SMALL if objective.constraints else SMALL_AND_FREE)
            return [] if small and size.left_out(beta) > MAX_LEFT else [1]
        factorable = can_factor(model, len(model.grids) - 1)
        return [] if factorable and size.eigenvalue(size.cutoff(beta), beta) > MAX_LEFT else [1]

    @staticmethod
    def fits(model: Model, level: int) -> bool:
        return level == 0
