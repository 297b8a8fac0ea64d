"""The force of all solids on the fluid, as integrals that can be differentiated.

It is the momentum equation's residual over the fluid, tested with a function φ that is 1 in every cell that a solid
reaches and falls to 0 within the next. Where φ meets a wall, that wall's traction is taken off.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pstokes.control.sites import Site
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
    for name in names:
        c, given = FORCES.index(name), places.gradient(places.fluid, test, "_phi")
        stresses = [f"(viscosity*{statement.stress(c, a)}{'-p' * (a == c)})" for a in range(len(u))]
        carried = [f"{v}*{u[c]}_{axis}" for v, axis in zip(u, x, strict=True)] * problem.convective
        inertia = "+".join(["0", *carried, *[RATE + u[c]] * bool(problem.time)])
        force = statement.expression("0")
        if statement.depends("force"):
            force = statement.data("force")[c]
        elif fields.force:
            force, given["_force"] = statement.expression("_force"), _sampled(places, places.fluid, fields, c)
        control = "0" if force_degree is None else CONTROL + u[c]
        text = f"(drag*{u[c]}+{problem.density!r}*({inertia})-force-{control})*_phi"
        text += "".join(f"+{stress}*_phi_{axis}" for stress, axis in zip(stresses, x, strict=True))
        found.append((name, places.map(places.fluid, [statement.expression(text, force=force, **coefficients)], given)))
        for (axis, side), wall in places.walls.items():
            traction = statement.expression(f"{1 - 2 * side}*{stresses[axis]}*_phi", **coefficients)
            found.append((name, places.map(wall, [traction], places.gradient(wall, test, "_phi"))))
    return found


def _sampled(places: Places, site: Site, fields: Fields, c: int) -> np.ndarray:
    """A component of the given force."""
    with together(places.grid.comm):
        forces = [fields.at(time).force for time in (places.times if varies(fields.force) else places.times[:1])]
        return np.array(
            [np.broadcast_to(force(places.in_fluid(site))[c], site.weights.shape) for force in forces if force]
        )
