"""How inertia enters a fit: coupled to it, or split off. Every function is collective."""

from __future__ import annotations

import dataclasses

import numpy as np

from pstokes.control.objective import Objective
from pstokes.control.reynolds import greatest_speed, reynolds_length
from pstokes.measured.noise import Evidence
from pstokes.problem import Problem

# The Reynolds number up to which a coupled fit pays. For Kovasznay's flow at 235 it has a quarter of the split fit's
# error. For vortices at 300 and beyond it has no less, and takes ten times as long or fails.
MOST_COUPLED = 280
SLOW = 20  # and up to which it takes few steps whatever the force, so that every frame of a series can afford one
# Below MOST_COUPLED a split fit takes this share of the β that predicts best. Friction counts there, and the smoothing
# biases it at the window's edges: for the series of jobs/accuracy.py, all of it leaves a third more error in the
# pressure. Less would make the force noisier.
FOR_FRICTION = 0.3
USUAL_NOISE = 0.01  # of the speed


def newton_options(evidence: Evidence, noise: float, share: float, steps: int) -> dict[str, float]:
    """PETSc's for a coupled fit whose residual need only fall to a share of the noise, relative to the speed."""
    relative = noise / (evidence.rms(evidence.samples.velocity) or 1)
    return {"ksp_rtol": share * float(f"{min(max(relative, 1e-5), USUAL_NOISE):.0e}"), "ksp_max_it": steps}


def free_objective(objective: Objective) -> Objective:
    """The fit of the velocity alone by a force with no limits, in a Stokes flow. It belongs to `objective`."""
    names = ("lower", "upper", "max_force", "sparsity", "control_region", "gamma_p", "target_p")
    problem = objective.model.problem.without_inertia()
    problem = dataclasses.replace(problem, beta=None, **{name: getattr(Problem, name) for name in names})
    return objective.keep(
        Objective(objective.model.with_problem(problem), objective.given, objective.samples, [objective.sample_term])
    )


def accelerated(objective: Objective, unsteady: np.ndarray) -> Objective:
    """The same with the function ρ ∂u/∂t on the left of its equation. It belongs to `objective`."""
    model = objective.model
    given = objective.discretise(model, objective.given.fields, -model.spaces()[0].mass(unsteady))
    return objective.keep(Objective(model, given, objective.samples, objective.terms, objective.constraints))


def reynolds(objective: Objective, rate: float = 0.0) -> float:
    """Inertia over friction: the Reynolds number, with any drag counted as friction.

    `rate` is the rms of ∂u/∂t, whose inertia counts if it is larger than convection's.
    """
    model, side, speed = objective.model, reynolds_length(objective.model), greatest_speed(objective)
    carrying = max(speed * model.problem.convective, rate * side / speed if speed else 0)
    return float(model.problem.density * carrying * side / model.physics.friction(side))
