"""Expressions at the points of a site, with their first and second derivatives by the variables that they use.

A bag holds the variables by name, each with a first index of stages: a nodal array, or a number for each stage. A
variable that is the same at all stages has one. In a bag of dual vectors, a number is only this rank's part.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from pstokes.control.sites import VALUE, Site
from pstokes.problem.symbolic import Expression, evaluate

Bag = dict[str, np.ndarray]
NUMBER, AT_POINTS = 0, -1  # in place of a degree: a variable that is the same everywhere, and one given at the points


class Source(NamedTuple):
    """Where a name of an expression is read: in which entry of a bag, of what degree, and along which axis."""

    entry: str
    degree: int
    axis: int = VALUE


class Map:
    """`sources` has the names that may vary, and `given` has arrays at the points for any others."""

    def __init__(
        self,
        site: Site,
        expressions: Sequence[Expression],
        sources: Mapping[str, Source],
        times: Sequence[float],
        given: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        self.site, self.expressions, self.given = site, expressions, given or {}
        used = set().union(*(expression.names for expression in expressions))
        self.sources = {name: sources[name] for name in sorted(used & set(sources))}
        self.times, self.counted = np.reshape(times, (-1,) + (1,) * site.weights.ndim), site.weights != 0

    def read(self, bag: Bag) -> Bag:
        """By name, those of its variables that the bag has. Collective."""
        found = {}
        for name, (entry, degree, axis) in self.sources.items():
            if entry in bag:
                shaped = bag[entry].reshape(-1, *self.times.shape[1:]) if degree == NUMBER else bag[entry]
                found[name] = self.site.sample(shaped, degree, axis) if degree > 0 else shaped
        return found

    def write(self, duals: Bag, out: Bag) -> None:
        """Add the transpose of `read` to the entries that `out` has. Collective."""
        for name, values in sorted(duals.items()):
            entry, degree, axis = self.sources[name]
            values = np.broadcast_to(values, (len(values), *self.counted.shape))
            values = values.sum(axis=0, keepdims=True) if len(out[entry]) < len(values) else values
            if degree == NUMBER:
                out[entry] += values.sum(axis=tuple(range(1, values.ndim)))
            else:
                out[entry] += self.site.spread(np.ascontiguousarray(values), degree, axis) if degree > 0 else values


class Mapped:
    """A map at the variables of one bag. Seeds are the derivatives of a scalar by its outputs. All is collective."""

    def __init__(self, of: Map, bag: Bag) -> None:
        self.map, self.values = of, of.read(bag)

    @cached_property
    def outputs(self) -> list[np.ndarray]:
        return self._evaluated(self.map.expressions, self.map.counted)

    @cached_property
    def first(self) -> dict[tuple[int, str], np.ndarray]:
        """The derivatives that are not plainly zero, by output and name."""
        return self._derivatives([(name,) for name in self.values])

    @cached_property
    def second(self) -> dict[tuple[int, str, str], np.ndarray]:
        return self._derivatives(list(combinations_with_replacement(self.values, 2)))

    def forward(self, change: Bag) -> list[Any]:
        """The outputs' change, for one of some variables."""
        moved, found = self.map.read(change), list[Any]([0.0] * len(self.map.expressions))
        for (output, name), derivative in self.first.items():
            found[output] = found[output] + derivative * moved[name] if name in moved else found[output]
        return found

    def reverse(self, seeds: Sequence[Any], out: Bag) -> None:
        """Add the transpose of `forward` to the entries that `out` has."""
        self.reverse_change([], seeds, {}, out)

    def reverse_change(self, seeds: Sequence[Any], seed_changes: Sequence[Any], change: Bag, out: Bag) -> None:
        """Add the change of `reverse`, for one of its seeds and of the variables."""
        duals: Bag = {}
        moved, wanted = (
            self.map.read(change),
            {name for name, source in self.map.sources.items() if source.entry in out},
        )
        for (output, name), derivative in self.first.items() if len(seed_changes) else ():
            if name in wanted:
                duals[name] = duals.get(name, 0) + derivative * seed_changes[output]
        for (output, a, b), derivative in self.second.items() if moved else ():
            for row, column in ((a, b), (b, a))[: 1 + (a != b)]:
                if row in wanted and column in moved:
                    duals[row] = duals.get(row, 0) + derivative * seeds[output] * moved[column]
        self.map.write(duals, out)

    def _derivatives(self, orders: Sequence[tuple[str, ...]]) -> dict[Any, np.ndarray]:
        """One that is not finite, as that of a length at zero, counts as zero."""
        every = {(i, *names): x.derivative(*names) for i, x in enumerate(self.map.expressions) for names in orders}
        kept = {key: expression for key, expression in every.items() if not expression.zero}
        return dict(zip(kept, self._evaluated(list(kept.values()), None), strict=True))

    def _evaluated(self, expressions: Sequence[Expression], counted: np.ndarray | None) -> list[np.ndarray]:
        of, axes = self.map, (1,) * self.map.times.ndim
        found = evaluate(expressions, of.site.points, of.times, {**of.given, **self.values})
        found = [x.reshape(axes[x.ndim :] + x.shape) for x in found]
        return [np.where(np.isfinite(x) if counted is None else counted, x, 0) for x in found]
