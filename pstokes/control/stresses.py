"""For the state check: the viscous and drag forces of a fluid that varies, straight from their definition.

They take the slopes at the Gauss points a line at a time, which neither the solvers' product nor their assembly does.
"""

from __future__ import annotations

import numpy as np

from pstokes.control.model import Model
from pstokes.fem.coefficients import VALUE, Coefficients


def resisting_forces(model: Model, velocity: np.ndarray, adjoint: np.ndarray) -> tuple[list[np.ndarray], float]:
    """Au and Aᵀw as functions, and the greatest ν/h². Collective."""
    space, schedule, found, greatest = model.spaces()[0], model.problem.schedule, [], 0.0
    steady, times = space.steady, schedule.times if schedule else [0.0]
    for n, fields in enumerate(zip(space.by_stage(velocity), space.by_stage(adjoint), strict=True)):
        coefficients = (model.instant.at(n, times[n]) if schedule else model).coefficients()
        u, w = map(steady.synthesise, fields)
        pair = coefficients, coefficients.transposed
        found.append([steady.inverse_mass(steady.analyse(_load(*x))) for x in zip(pair, (u, w), strict=True)])
        greatest = max(greatest, float(np.max(pair[0].viscosity, initial=0)))
    forces = [np.concatenate(stages) for stages in zip(*found, strict=True)]
    return forces, model.comm.allreduce(greatest, max) / min(model.box.spacing) ** 2


def _load(coefficients: Coefficients, nodal: np.ndarray) -> np.ndarray:
    gauss = coefficients.gauss
    values, slopes = gauss.evaluate(nodal), gauss.gradient(nodal)
    force = coefficients.drag * values
    stress = coefficients.viscosity * (slopes + slopes.swapaxes(0, 1) if coefficients.stress_form else slopes)
    for (c, a, d, b), entry in coefficients.tangent.items():
        place = force[c] if a == VALUE else stress[c, a]
        place += entry * (values[d] if b == VALUE else slopes[d, b])
    return gauss.load(gauss.weights * force) + gauss.flux_load(gauss.weights * stress)
