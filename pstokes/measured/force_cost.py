"""The fit of the velocity alone in a Stokes flow, by a force that is cheap where there are no samples."""

from __future__ import annotations

import dataclasses

import numpy as np

from pstokes.control.objective import Objective
from pstokes.measured.unsampled import Coverage, Pixels
from pstokes.multilevel.sampled.size import factorable
from pstokes.problem import Problem

# The force's cost in a void, over that in the fluid. With no sparse factors, cheaper force takes more iterations.
CHEAP, CHEAP_UNFACTORED = 1e-4, 1e-3
IN_MARGIN = 1e-2  # the same in the margin. Less lets the outermost samples' noise into the pressure.


def stokes_objective(objective: Objective, coverage: Coverage | None = None, margin: bool = False) -> Objective:
    """With no constraints. It belongs to `objective`. Collective.

    Given a `coverage`, force is cheap in its voids. It is cheap in its margin too if there are voids or if that is
    asked for, and if the grid can be factored. Otherwise the margin's cheap force is that of the controlled walls.
    """
    names = ("lower", "upper", "max_force", "sparsity", "control_region", "gamma_p", "target_p")
    problem, given = objective.model.problem.without_inertia(), objective.given
    problem = dataclasses.replace(problem, beta=None, **{name: getattr(Problem, name) for name in names})
    fields = dataclasses.replace(given.fields, control_region=None)
    if coverage:
        factored, voids = factorable(objective.model), coverage.voids.raster
        cost = np.where(voids, CHEAP if factored else CHEAP_UNFACTORED, 1.0)
        cost[coverage.margin.raster & (factored and bool(margin or voids.any()))] = IN_MARGIN
        if (cost < 1).any():
            fields = dataclasses.replace(fields, force_cost=Pixels(coverage.voids.box, cost))
    model, given = objective.model.with_problem(problem), dataclasses.replace(given, fields=fields)
    return objective.keep(Objective(model, given, objective.samples, [objective.sample_term]))
