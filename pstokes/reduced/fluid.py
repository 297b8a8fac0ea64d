"""A viscosity and a drag that depend on the unknowns or on the flow: their values, and their force's derivatives."""

from __future__ import annotations

from itertools import product

import numpy as np

from pstokes.fem.coefficients import POINTS, VALUE, Coefficients
from pstokes.fem.gauss import Gauss
from pstokes.problem.fluid import refuse_at
from pstokes.problem.statement import Statement
from pstokes.problem.unknowns import names_in
from pstokes.reduced.maps import Bag, Map, Mapped
from pstokes.reduced.places import Places
from pstokes.runtime.parallel import together


class Fluid:
    """`fluxes` multiply the test function's values and derivatives in `tests`. All is collective."""

    def __init__(self, places: Places, statement: Statement) -> None:
        self.places, self.gauss, self.site = places, Gauss(places.grid, POINTS), places.box(POINTS)
        self.thinning = "shear_rate" in names_in(statement.problem.viscosity)
        self.stress_form, self.statement = not isinstance(statement.problem.viscosity, int | float), statement
        viscosity, drag, axes = statement.coefficient("viscosity"), statement.coefficient("drag"), range(statement.dim)
        self.coefficients = places.map(self.site, [viscosity, drag])
        # An unknown field may come to jump anywhere, and then a factorisation beats the transforms.
        self.rough = any(x.axes and x.name in viscosity.names | drag.names for x in statement.unknowns)
        self.staged = any(
            "t" in x.names or any(unknown.timed and unknown.name in x.names for unknown in statement.unknowns)
            for x in (viscosity, drag)
        ) or any(len(x) > 1 for x in self.coefficients.given.values())
        fluxes = {(c, VALUE): f"drag*{statement.components[c]}" for c in axes if statement.depends("drag")}
        if self.thinning or statement.depends("viscosity"):
            fluxes |= {(c, a): f"viscosity*{statement.stress(c, a)}" for c, a in product(axes, axes)}
        self.tests = list(fluxes)
        self.fluxes = places.map(
            self.site, [statement.expression(x, viscosity=viscosity, drag=drag) for x in fluxes.values()]
        )

    @staticmethod
    def of(places: Places, statement: Statement) -> Fluid | None:
        """None if the model's own coefficients hold whatever the unknowns and the flow."""
        varies = (
            statement.depends("viscosity")
            or statement.depends("drag")
            or "shear_rate" in names_in(statement.problem.viscosity)
        )
        return Fluid(places, statement) if varies else None

    def at(
        self, stage: int, unknowns: Bag, velocity: np.ndarray, share: float = 0.0
    ) -> tuple[Coefficients, Coefficients]:
        """The coefficients for a nodal velocity, and the same with a share of what linearising a thinning adds."""
        of, names = self.coefficients, self.statement.components
        given = {name: x[[stage % len(x)]] for name, x in of.given.items()}
        bag = {name: x[[stage % len(x)]] for name, x in unknowns.items()} | dict(
            zip(names, velocity[:, None], strict=True)
        )
        at = Mapped(Map(self.site, of.expressions, of.sources, [self.places.times[stage]], given), bag)
        viscosity, drag = (np.broadcast_to(x[0], self.site.weights.shape) for x in at.outputs)
        places = dict(zip("xyz", self.site.points, strict=False))
        with together(self.gauss.grid.comm):
            refuse_at("-viscosity must be positive", ~((viscosity > 0) & np.isfinite(viscosity)), viscosity, places)
            refuse_at("-drag must not be negative", ~((drag >= 0) & np.isfinite(drag)), drag, places)
        plain = Coefficients(
            self.gauss, np.array(viscosity) if self.stress_form else self.statement.problem.viscosity, np.array(drag)
        )
        if not self.thinning:
            return plain, plain
        axes, x = range(len(names)), self.statement.axes
        slopes = {(c, a): f"{names[c]}_{x[a]}" for c, a in product(axes, axes)}
        strains = {(c, a): (at.values[slopes[c, a]] + at.values[slopes[a, c]])[0] for c, a in slopes}
        rises = {index: at.first[0, name][0] for index, name in slopes.items()}
        # Where the fluid thickens, leaving any of it out would make the iteration diverge.
        shares = np.where(sum(strains[index] * rise for index, rise in rises.items()) > 0, 1.0, share)
        tangent = {
            (*test, *trial): shares * strain * rise
            for (test, strain), (trial, rise) in product(strains.items(), rises.items())
        }
        return plain, Coefficients(self.gauss, plain.viscosity, plain.drag, tangent)

    def loads(self, fluxes: list) -> np.ndarray:
        """The nodal loads of the outputs of `fluxes`, as (stage, component, …)."""
        out = np.zeros((len(self.places.times), self.statement.dim, *self.places.covered.shape))
        for (c, axis), flux in zip(self.tests, fluxes, strict=True):
            out[:, c] += self.site.spread(flux * self.site.weights[None], 2, axis)
        return out

    def seeds(self, adjoint: np.ndarray) -> list[np.ndarray]:
        """Minus the transpose of `loads`, for w as (component, stage, …)."""
        return [-self.site.weights * self.site.sample(adjoint[c], 2, axis) for c, axis in self.tests]
