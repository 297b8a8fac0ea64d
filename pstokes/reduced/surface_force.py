"""The force of all solids on the fluid, as integrals that can be differentiated.

It is the momentum equation's residual, tested with a function φ that is 1 in every cell that a solid reaches and falls
to 0 within the next. What also acts on the made-up flow in a solid is tested with φ less the solid's projected shape,
as the table of forces has it. Where φ meets a wall, that wall's traction is taken off.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pstokes.control.sites import Site
from pstokes.fem.gauss import LAW_POINTS
from pstokes.fem.lines import GAUSS_POINTS
from pstokes.problem.fields import Fields, varies
from pstokes.problem.statement import Statement
from pstokes.problem.unknowns import FORCES
from pstokes.reduced.maps import Map, Source
from pstokes.reduced.places import Places
from pstokes.runtime.parallel import together

RATE, CONTROL = "_rate_", "_control_"  # before a component's name: the bag's entries for Du, and for the force f


def force_integrands(
    places: Places, statement: Statement, fields: Fields, force_degree: int | None, names: Sequence[str]
) -> list[tuple[str, Map]]:
    """For these names in `FORCES`. `force_degree` is that of the control's force, if there is one. Collective."""
    solid, problem, found, u, x = places.solid, places.model.problem, [], statement.components, statement.axes
    assert solid is not None
    test = 1.0 * (places.covered | solid.rows.getnnz(axis=0).reshape(len(u), *places.covered.shape).any(axis=0))
    coefficients = {name: statement.coefficient(name) for name in ("viscosity", "drag")}
    places.sources |= {RATE + name: Source(RATE + name, 2) for name in u}
    places.sources |= {CONTROL + name: Source(CONTROL + name, force_degree) for name in u if force_degree is not None}
    loads, resisted, space = places.box(GAUSS_POINTS), places.box(LAW_POINTS), places.model.instant.spaces()[0]
    forced = places.box(LAW_POINTS)  # where the fluid has no weight the force is 0, but keeps a smooth gradient
    forced.weights = np.where(places.fluid.weights > 0, places.fluid.weights, 1)
    shape = resisted.spread(np.array([resisted.weights - places.fluid.weights] * len(u)), 2)
    outside = test - space.synthesise(space.inverse_mass(space.analyse(shape)))[0]
    for name in names:
        c, given = FORCES.index(name), {"_phi": loads.sample(outside[None], 2)}
        stresses = [f"(viscosity*{statement.stress(c, a)}{'-p' * (a == c)})" for a in range(len(u))]
        carried = [f"{v}*{u[c]}_{axis}" for v, axis in zip(u, x, strict=True)] * problem.convective
        inertia = "+".join(["0", *carried, *[RATE + u[c]] * bool(problem.time)])
        force = statement.expression("0")
        if statement.depends("force"):
            force = statement.data("force")[c]
        elif fields.force:
            force, given["_force"] = statement.expression("_force"), _sampled(places, loads, fields, c)
        control = "0" if force_degree is None else CONTROL + u[c]
        strained = "".join(f"{stress}*_phi_{axis}+" for stress, axis in zip(stresses, x, strict=True))
        integrands = [
            (loads, f"({problem.density!r}*({inertia})-force)*_phi", given),
            (resisted, f"drag*{u[c]}*_phi", {"_phi": resisted.sample(outside[None], 2)}),
            (places.fluid, f"{strained}0", places.gradient(places.fluid, test, "_phi")),
            (forced, f"-{control}*_phi", {"_phi": forced.sample(test[None], 2)}),
        ]
        for site, text, known in integrands:
            found.append((name, places.map(site, [statement.expression(text, force=force, **coefficients)], known)))
        for (axis, side), wall in places.walls.items():
            traction = statement.expression(f"{1 - 2 * side}*{stresses[axis]}*_phi", **coefficients)
            found.append((name, places.map(wall, [traction], places.gradient(wall, test, "_phi"))))
    return found


def _sampled(places: Places, site: Site, fields: Fields, c: int) -> np.ndarray:
    """A component of the given force."""
    with together(places.grid.comm):
        forces = [fields.at(time).force for time in (places.times if varies(fields.force) else places.times[:1])]
        return np.array([np.broadcast_to(force(site.points)[c], site.weights.shape) for force in forces if force])
