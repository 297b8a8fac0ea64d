"""The tracking terms that a problem's options ask for."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pstokes.control.given import SampleSet
from pstokes.control.model import Model
from pstokes.control.norms import CornerNorm, FluidPressureNorm, Norm, PointNorm, WeightedNorm
from pstokes.control.terms import PressureTracking, SampleTracking, Term, Tracking
from pstokes.errors import InputError
from pstokes.fem.fields import place
from pstokes.fem.gauss import LAW_POINTS
from pstokes.fem.weighted import WeightedMass
from pstokes.problem.fields import Fields, varies
from pstokes.runtime.parallel import Owner, together


def create_terms(owner: Owner, model: Model, fields: Fields, samples: SampleSet | None) -> list[Term]:
    """On the model's finest grid. Their norms go to `owner`. A term of weight 0 still gives its error. Collective."""
    problem, (velocity, pressure), terms = model.problem, model.spaces(), list[Term]()
    if samples is not None:
        norm = PointNorm(
            velocity, samples.points, samples.weights * misfit_weight(model, fields, list(samples.points.T))
        )
        terms.append(SampleTracking(problem.gamma_u, owner.keep(norm), samples.velocity))
    elif fields.target_u:
        terms.append(Tracking(problem.gamma_u, owner.keep(velocity_norm(model, fields))))
    if fields.target_p:
        plain = owner.keep(FluidPressureNorm(pressure, _weighted(model, 1.0)) if model.solid() else Norm(pressure))
        volume = model.corner_volume()
        terms.append(PressureTracking(problem.gamma_p, owner.keep(CornerNorm(plain, volume)) if volume else plain))
    return terms


def velocity_norm(model: Model, fields: Fields) -> Norm:
    """∫ω|u|² over the fluid. Collective."""
    if not (fields.weight_u or model.solid()):
        return Norm(model.spaces()[0])
    gauss, schedule = model.gauss(0, LAW_POINTS), model.problem.schedule
    if schedule and varies(fields.weight_u):
        stages = (misfit_weight(model, fields.at(time), gauss.coordinates) for time in schedule.times)
        omega: np.ndarray | float = np.array([np.broadcast_to(stage, gauss.weights.shape) for stage in stages])
    else:
        omega = misfit_weight(model, fields, gauss.coordinates)
    return WeightedNorm(model.spaces()[0], _weighted(model, omega))


def _weighted(model: Model, omega: np.ndarray | float) -> WeightedMass:
    gauss = model.gauss(0, LAW_POINTS)
    return WeightedMass.isotropic(gauss, gauss.weights * omega)


def misfit_weight(model: Model, fields: Fields, points: Sequence[np.ndarray]) -> np.ndarray | float:
    """ω at some points. Collective."""
    if fields.weight_u is None:
        return 1.0
    solid = model.solid()
    with together(model.comm):
        (omega,) = (solid.continued(fields.weight_u) if solid else fields.weight_u)(points)
        if (omega < 0).any() and all(x.size for x in points):
            where, (value,) = place(omega < 0, points, omega)
            raise InputError(f"-weight_u must not be negative, but is {value:g} at {where}")
    return omega
