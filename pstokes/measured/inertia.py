"""How inertia enters a fit: coupled to it, or split off. Every function is collective."""

from __future__ import annotations

import dataclasses

import numpy as np

from pstokes.control.objective import Objective
from pstokes.control.reynolds import greatest_speed, reynolds_length
from pstokes.fem.gauss import LAW_POINTS
from pstokes.measured.noise import Evidence
from pstokes.measured.planes import Planes, stress_divergence
from pstokes.measured.split import Split, Values
from pstokes.measured.unsampled import Coverage
from pstokes.optimise.loop import Optimiser

USUAL_NOISE = 0.01  # of the speed
VISCOUS = 100  # the Reynolds number of the samples' spacing, above which inertia as a load only magnifies the noise
PASSES, PASS_GAIN, PASS_TOLERANCE = 3, 0.01, 1e-3  # a pass must lower the misfit by this share


def newton_options(evidence: Evidence, noise: float, share: float, steps: int) -> dict[str, float]:
    """PETSc's for a coupled fit whose residual need only fall to a share of the noise, relative to the speed."""
    relative = noise / (evidence.rms(evidence.samples.velocity) or 1)
    return {"ksp_rtol": share * float(f"{min(max(relative, 1e-5), USUAL_NOISE):.0e}"), "ksp_max_it": steps}


def loaded(objective: Objective, force: Values) -> Objective:
    """The same with one more given force, at the Gauss points. It belongs to `objective`."""
    if not isinstance(force, np.ndarray):
        return objective
    model, gauss = objective.model, objective.model.gauss(0, LAW_POINTS)
    load = model.spaces()[0].analyse(gauss.load(gauss.weights * force))
    given = dataclasses.replace(objective.discretise(model, objective.given.fields, load), warnings=())
    return objective.keep(Objective(model, given, objective.samples, objective.terms, objective.constraints))


def known_inertia(objective: Objective, coverage: Coverage, unsteady: np.ndarray | None = None) -> Values:
    """At the Gauss points: the function ρ ∂u/∂t, and ρ div R in the sampled fluid."""
    model, samples, gauss = objective.model, objective.samples, objective.model.gauss(0, LAW_POINTS)
    known: Values = 0.0 if unsteady is None else gauss.evaluate(model.spaces()[0].synthesise(unsteady))
    if samples is None or samples.stresses is None:
        return known
    divergence = stress_divergence(Planes(Evidence(objective).raster), samples.stresses, gauss.coordinates)
    return known + model.problem.density * divergence * (coverage.depth(gauss.coordinates)[0] > 0)


def inertial_load(split: Split, optimiser: Optimiser, velocity: np.ndarray) -> Values:
    """The given force under which a fit with no inertia, which found this velocity, follows the samples best.

    β smooths whatever force the fit must supply, and with it the flow. So each pass gives the fit the last one's
    inertia, less a gradient that only the pressure would feel. They end when the misfit no longer falls.
    """
    evidence, term = split.evidence, optimiser.objective.sample_norm
    residual, inertia = evidence.samples.velocity - term.evaluate(velocity), split.inertia(velocity)
    gradient, least = split.remainder(inertia)[0] - inertia, evidence.rms(residual)
    best: Values = 0.0
    for _ in range(PASSES):
        force = -(inertia + gradient) * split.fluid
        change = optimiser.sensitivity(0 * residual, PASS_TOLERANCE, split.load(force)).velocity
        if (misfit := evidence.rms(residual - term.evaluate(change))) > (1 - PASS_GAIN) * least:
            return force if misfit < least else best
        best, least, inertia = force, misfit, split.inertia(velocity + change)
    return best


def viscous(objective: Objective, coverage: Coverage) -> bool:
    """Whether friction counts over the samples' spacing."""
    side, model = float(coverage.spacing.min()), objective.model
    return model.problem.density * greatest_speed(objective) * side <= VISCOUS * model.physics.friction(side)


def reynolds(objective: Objective, rate: float = 0.0) -> float:
    """Inertia over friction: the Reynolds number, with any drag counted as friction.

    `rate` is the rms of ∂u/∂t, whose inertia counts if it is larger than convection's.
    """
    model, side, speed = objective.model, reynolds_length(objective.model), greatest_speed(objective)
    carrying = max(speed * model.problem.convective, rate * side / speed if speed else 0)
    return float(model.problem.density * carrying * side / model.physics.friction(side))
