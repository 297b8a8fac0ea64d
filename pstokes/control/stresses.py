"""For the state check: the viscous and drag forces of a fluid that varies, straight from their definition.

They take the slopes at the Gauss points a line at a time, which neither the solvers' product nor their assembly does.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import product

import numpy as np

from pstokes.control.medium import fluid_points
from pstokes.control.model import Model
from pstokes.fem.coefficients import VALUE, Coefficients
from pstokes.problem.physics import Varying


def resisting_forces(model: Model, velocity: np.ndarray, adjoint: np.ndarray) -> tuple[list[np.ndarray], float]:
    """Au and Aᵀw as functions, and the greatest ν/h². Collective."""
    space, found, greatest = model.spaces()[0], [], 0.0
    steady = space.steady
    for stage, *fields in zip(model.stages(), space.by_stage(velocity), space.by_stage(adjoint), strict=True):
        (u, w), coefficients = map(steady.synthesise, fields), stage.coefficients()
        pair = _sheared(stage, coefficients, u) if model.physics.shearing else (coefficients, coefficients.transposed)
        found.append([steady.inverse_mass(steady.analyse(_load(*x))) for x in zip(pair, (u, w), strict=True)])
        greatest = max(greatest, float(np.max(pair[0].viscosity, initial=0)))
    forces = [np.concatenate(stages) for stages in zip(*found, strict=True)]
    return forces, model.comm.allreduce(greatest, max) / min(model.box.spacing) ** 2


def _sheared(stage: Model, coefficients: Coefficients, u: np.ndarray) -> tuple[Coefficients, Coefficients]:
    """With the viscosity of this flow's shear rate; and their derivative, which is symmetric."""
    assert isinstance(stage.physics.viscosity, Varying)
    gauss, law = coefficients.gauss, stage.physics.viscosity.law
    slopes, points = gauss.gradient(u), fluid_points(stage.levels[0], gauss)
    strain = (slopes + slopes.swapaxes(0, 1)) / 2
    rate = law.rate(2 * np.sum(strain**2, axis=(0, 1)))
    viscosity, slope = law.derivatives(points, stage.moment.time if stage.moment else 0.0, rate, 1)
    indices = product(range(len(u)), repeat=4)
    tangent = {(c, a, d, b): 4 * slope / rate * strain[c, a] * strain[d, b] for c, a, d, b in indices}
    return replace(coefficients, viscosity=viscosity), replace(coefficients, viscosity=viscosity, tangent=tangent)


def _load(coefficients: Coefficients, nodal: np.ndarray) -> np.ndarray:
    gauss = coefficients.gauss
    values, slopes = gauss.evaluate(nodal), gauss.gradient(nodal)
    force = coefficients.drag * values
    stress = coefficients.viscosity * (slopes + slopes.swapaxes(0, 1) if coefficients.stress_form else slopes)
    for (c, a, d, b), entry in coefficients.tangent.items():
        place = force[c] if a == VALUE else stress[c, a]
        place += entry * (values[d] if b == VALUE else slopes[d, b])
    return gauss.load(gauss.weights * force) + gauss.flux_load(gauss.weights * stress)
