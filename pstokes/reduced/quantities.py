"""The objective and the constraints as functions of the flow and the unknowns, with their derivatives.

Each is a sum over the stages of an expression of integrals. Like the terms of J, they are given over Δt.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pstokes.control.sites import Scattered
from pstokes.problem.fields import Fields
from pstokes.problem.statement import Statement
from pstokes.problem.unknowns import FORCES
from pstokes.reduced.maps import NUMBER, Bag, Map, Mapped, Source
from pstokes.reduced.places import Places


class Quantities:
    """`parts` holds the integrands of each integral, one for each of its sites. Creating it is collective."""

    def __init__(self, places: Places, statement: Statement, fields: Fields, force_degree: int | None) -> None:
        self.places, self.comm, expressions = places, places.grid.comm, [x.expression for x in statement.quantities]
        self.parts: list[tuple[str, Map]] = [
            (name, places.map(site, [integral.integrand]))
            for name, integral in statement.integrals.items()
            for site in (places.boundary if integral.boundary else [places.fluid])
        ]
        if forces := sorted(set(FORCES) & set().union(*(x.names for x in expressions))):
            from pstokes.reduced.surface_force import force_integrands

            self.parts += force_integrands(places, statement, fields, force_degree, forces)
        self.names = sorted({name for name, _ in self.parts})
        sources = places.sources | {name: Source(name, NUMBER) for name in self.names}
        self.outer = Map(Scattered(places.grid, [], np.ones(1)), expressions, sources, places.times)
        self.summands = Map(self.outer.site, [x.expression for x in statement.summands], sources, places.times)
        # A constraint on plain numbers holds for those. All else is integrated over time.
        constant = {x.name for x in statement.unknowns if not x.timed}
        plain = [index > 0 and x.names <= constant for index, x in enumerate(expressions)]
        self.shares = np.where(plain, 1 / (places.model.problem.time or 1), 1.0)
        self.entries = {source.entry for _, part in self.parts for source in part.sources.values()}


class Measured:
    """The quantities at the variables of one bag. `weights` has one for each quantity. Every method is collective."""

    def __init__(self, of: Quantities, bag: Bag) -> None:
        self.of, self.steps, self.parts = of, len(of.places.times), [(name, Mapped(x, bag)) for name, x in of.parts]
        self.bag = bag | self._integrals([part.outputs[0] for _, part in self.parts])
        self.outer = Mapped(of.outer, self.bag)
        self.values = self._sums(self.outer.outputs)

    @property
    def summands(self) -> list[float]:
        """The objective's terms."""
        return [np.broadcast_to(x, (self.steps, 1)).sum() for x in Mapped(self.of.summands, self.bag).outputs]

    def forward(self, change: Bag) -> tuple[np.ndarray, Bag]:
        """Their change, and that of the variables together with the integrals'."""
        change = change | self._integrals([part.forward(change)[0] for _, part in self.parts])
        return self._sums(self.outer.forward(change)), change

    def reverse(self, weights: np.ndarray, out: Bag) -> Bag:
        """Add the gradient of their weighted sum to the entries of `out`. Returns its derivatives by the integrals."""
        factors = self._outer_reverse(weights, weights, {}, out)
        for name, part in self.parts:
            if factors[name].any():
                part.reverse([self.seed(part, factors[name])], out)
        return factors

    def reverse_change(self, weights: np.ndarray, factors: Bag, moved: np.ndarray, change: Bag, out: Bag) -> None:
        """Add the change of that, if the weights gain `moved`. `change` is as `forward` gives it."""
        factor_changes = self._outer_reverse(weights, moved, change, out)
        for name, part in self.parts:
            seeds, changes = ([self.seed(part, x[name])] for x in (factors, factor_changes))
            part.reverse_change(seeds, changes, change, out)

    def _outer_reverse(self, weights: np.ndarray, moved: np.ndarray, change: Bag, out: Bag) -> Bag:
        """Every rank computes all of it, so the numbers' part goes to rank 0 alone."""
        entries = {source.entry for source in self.of.outer.sources.values()} & set(out)
        found = {name: np.zeros(self.steps) for name in self.of.names} | {name: 0 * out[name] for name in entries}
        seeds, changes = (np.multiply.outer(x * self.of.shares, np.ones((self.steps, 1))) for x in (weights, moved))
        self.outer.reverse_change(list(seeds), list(changes), change, found)
        for name in entries if self.of.comm.rank == 0 else ():
            out[name] += found[name]
        return found

    def seed(self, part: Mapped, factors: np.ndarray) -> np.ndarray:
        return np.multiply.outer(factors, part.map.site.weights)

    def _integrals(self, values: Sequence[np.ndarray]) -> Bag:
        totals = np.zeros((len(self.of.names), self.steps))
        for (name, part), x in zip(self.parts, values, strict=True):
            weighted = x * part.map.site.weights[None]
            totals[self.of.names.index(name)] += weighted.sum(axis=tuple(range(1, weighted.ndim)))
        return dict(zip(self.of.names, self.of.places.grid.ranks.sum(totals), strict=True))

    def _sums(self, outputs: Sequence[np.ndarray]) -> np.ndarray:
        return self.of.shares * [np.broadcast_to(x, (self.steps, 1)).sum() for x in outputs]
