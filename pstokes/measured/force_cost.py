"""The fit of the velocity alone in a Stokes flow, by a force that is cheap where there are no samples."""

from __future__ import annotations

import dataclasses

import numpy as np

from pstokes.control.objective import Objective
from pstokes.measured.noise import Evidence
from pstokes.measured.unsampled import Coverage, Pixels
from pstokes.multilevel.sampled.size import factorable
from pstokes.problem import Problem

# The force's cost in a void, over that in the fluid. With no sparse factors, cheaper force takes more iterations.
CHEAP, CHEAP_UNFACTORED = 1e-4, 1e-3
IN_MARGIN = 1e-2  # the same in the margin. Less lets the outermost samples' noise into the pressure.
AT_REST = 0.3  # of the rms speed: the most that a wall leaves of it at the nearest samples


def wall_in_view(evidence: Evidence) -> bool:
    """Whether the flow all but stops along half of a side of the window. Collective.

    A flow cannot be continued far behind a wall, least of all at its corners, so there force must be cheap at once.
    """
    raster, velocity = evidence.raster, evidence.samples.velocity
    speeds = np.where(raster.totals > 0, np.linalg.norm([raster.means(part) for part in velocity], axis=0), np.inf)
    limit = AT_REST * evidence.rms(velocity) * len(velocity) ** 0.5
    for axis, layers in enumerate(np.ceil(raster.spacing / raster.pixel - 0.1).astype(int)):
        for edge in (np.moveaxis(speeds, axis, 0)[:layers], np.moveaxis(speeds, axis, 0)[-layers:]):
            if np.sum(edge < limit) > np.isfinite(edge).sum() / 2:
                return True
    return False


def stokes_objective(objective: Objective, coverage: Coverage | None = None, margin: bool = False) -> Objective:
    """With no constraints. It belongs to `objective`. Collective.

    Given a `coverage`, force is cheap in its voids. It is cheap in its `margin` too if that is asked for, and if the
    grid can be factored. Otherwise the controlled walls, which are cheap, act for all that lies beyond the window.
    """
    names = ("lower", "upper", "max_force", "sparsity", "control_region", "gamma_p", "target_p")
    problem, given = objective.model.problem.without_inertia(), objective.given
    problem = dataclasses.replace(problem, beta=None, **{name: getattr(Problem, name) for name in names})
    fields = dataclasses.replace(given.fields, control_region=None)
    if coverage:
        factored, voids = factorable(objective.model), coverage.voids.raster
        cost = np.where(voids, CHEAP if factored else CHEAP_UNFACTORED, 1.0)
        cost[coverage.margin.raster & (factored and margin)] = IN_MARGIN
        if (cost < 1).any():
            fields = dataclasses.replace(fields, force_cost=Pixels(coverage.voids.box, cost))
    model, given = objective.model.with_problem(problem), dataclasses.replace(given, fields=fields)
    return objective.keep(Objective(model, given, objective.samples, [objective.sample_term]))
