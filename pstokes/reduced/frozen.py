"""From an evaluation to a `State`, with an ordinary objective in which the unknowns have their values.

That objective reads its formulas as any problem does, so the state check does not rely on the reduced problem's maps.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, product
from typing import Any

import numpy as np
from scipy import sparse

from pstokes.control.equations import Adjoint, Flow
from pstokes.control.given import Given
from pstokes.control.medium import medium_of
from pstokes.control.model import Model
from pstokes.control.objective import Objective, State
from pstokes.control.reynolds import reynolds_numbers
from pstokes.control.terms import Derivative, Term, total
from pstokes.fem.grid import Grid
from pstokes.fem.kronecker import kronecker
from pstokes.fem.layout import Layout
from pstokes.fem.spaces import Space
from pstokes.problem.expressions import Points
from pstokes.problem.fluid import RATE, ShearLaw
from pstokes.problem.formulas import Compiled
from pstokes.problem.physics import Varying
from pstokes.problem.symbolic import Expression, evaluate, parse_expression
from pstokes.problem.unknowns import USERS
from pstokes.reduced.gradient import Gradient
from pstokes.reduced.maps import Bag
from pstokes.runtime.parallel import Owner

HALO = 4  # vertices beyond its own, up to which a rank can read an unknown field


class Values:
    """The unknowns at any points near this rank's. Creating it is collective, and calling it is not."""

    def __init__(self, grid: Grid, unknowns: Bag, times: Sequence[float]) -> None:
        self.grid, self.times, layout = grid, np.array(times), grid.layouts[1]
        reach = [[np.arange(start - HALO, stop + HALO) for start, stop in pairwise(cuts)] for cuts in layout.cuts]
        wide = Layout(grid.ranks, [np.cumsum([0, *map(len, ranges)]) for ranges in reach])
        picks = [
            sparse.identity(count, format="csr")[
                np.concatenate(ranges) % count if line.periodic else np.clip(np.concatenate(ranges), 0, count - 1)
            ]
            for ranges, count, line in zip(reach, layout.counts, grid.lines, strict=True)
        ]
        self.arrays = {name: kronecker(picks, x, layout, wide) if x.ndim > 1 else x for name, x in unknowns.items()}

    def __call__(self, points: Points, time: Any) -> dict[str, Any]:
        stage = int(np.argmin(abs(self.times - time)))
        stages = {name: x[stage % len(x)] for name, x in self.arrays.items()}
        return {name: self._between(x, points) if x.ndim else x for name, x in stages.items()}

    def _between(self, vertices: np.ndarray, points: Points) -> np.ndarray:
        corners = []
        for x, line, own, count in zip(
            points, self.grid.lines, self.grid.layouts[1].owned, vertices.shape[::-1], strict=True
        ):
            place = np.clip((x - line.lower) / line.spacing - own.start + HALO, 0, count - 1)
            cell = np.minimum(place.astype(int), count - 2)
            corners.append([(cell, 1 + cell - place), (cell + 1, place - cell)])
        parts = (zip(*corner, strict=True) for corner in product(*corners))
        return np.asarray(sum(vertices[indices[::-1]] * math.prod(weights) for indices, weights in parts))


class BoundField(Compiled):
    def separated(self, lines: Points) -> None:
        return None


@dataclass(frozen=True)
class BoundLaw(ShearLaw):
    values: Callable[[Points, Any], dict[str, Any]] = lambda *_: {}

    def derivatives(self, points: Points, time: float | np.ndarray, rate: np.ndarray, order: int) -> list[np.ndarray]:
        expressions = [self.expression.derivative(*[RATE] * n) for n in range(order + 1)]
        return evaluate(expressions, points, time, self.values(points, time) | {RATE: rate})


@dataclass
class Remainder(Term):
    """What the objective and the constraints add to the adjoint's load and source at one flow."""

    derivative: Derivative

    def value(self, given: Given, flow: Flow | None) -> tuple[float, dict[str, float]]:
        return 0.0, {}

    def gradient(self, given: Given, flow: Flow | None) -> Derivative:
        return self.derivative

    def hessian(self, change: Flow) -> Derivative:
        return None, None

    def on(self, spaces: Sequence[Space], rank_one: bool = True) -> Term:
        return self


def state_of(gradient: Gradient, residual: float, optimal: bool, owner: Owner) -> State:
    """`residual` is its relative gradient. What its objective needs goes to `owner`. Collective."""
    at, of, space = gradient.at, gradient.of, gradient.of.controls.space
    objective, parts = _objective(gradient, owner), of.split(at.x)
    force = (
        of.force.as_function(parts[of.force], of.split(gradient.vector)[of.force] / of.model.interval, optimal)
        if of.force
        else np.zeros(space.size)
    )
    others = of.walls.balanced(parts[of.walls]) if of.walls else np.zeros(0)
    squares = 2 * at.costs[of.force] / of.beta if of.force else 0.0
    diagnostics = objective.diagnostics(
        {"cost": 0.0, "control_norm": math.sqrt(max(squares, 0))}, others, at.flow, of.beta
    )
    diagnostics |= {"cost": float(at.values[0]), "gradient_norm": residual}
    if of.model.problem.convective:
        diagnostics |= reynolds_numbers(objective, space.synthesise(at.flow.velocity))
        diagnostics["flow_residual"] = at.trajectory.residual
    named: dict[str, float] = {}
    for quantity, value in zip(of.statement.summands, at.measured.summands, strict=True):
        named[quantity.text] = named.get(quantity.text, 0) + float(value) * of.model.interval
    named |= {x.text: float(value) for x, value in zip(of.statement.quantities[1:], at.values[1:], strict=True)}
    return State(np.r_[force, others], *at.flow, *gradient.adjoint, diagnostics, at.unknowns, objective, named)


def _objective(gradient: Gradient, owner: Owner) -> Objective:
    at, of, base = gradient.at, gradient.of, gradient.of.objective
    statement, given, model = of.statement, base.given, base.model
    values = Values(model.grids[0], at.unknowns, of.places.times)
    timed = {"t", *(unknown.name for unknown in statement.unknowns if unknown.timed)}
    fields: dict[str, Any] = {}
    for name in filter(statement.depends, USERS[:4]):
        expressions = statement.data(name)
        changing = any(x.names & timed for x in expressions)
        fields[name] = BoundField(
            [partial(_components, expressions, values)], [f"-{name}"] * statement.dim, False, changing
        )
    if fields:  # the flow of a zero control is not needed, so the model at the starts will do
        given = base.discretise(model, dataclasses.replace(given.fields, **fields), given.load)
    if statement.depends("viscosity") or statement.depends("drag"):
        model = owner.keep(_with_fluid(gradient, values, timed))
        model = model.with_problem(model.problem)  # a view, from which fields can be made after the owner has ended
    tracked = total(term.gradient(at.given, at.flow) for term in base.terms)
    load, source = (x if y is None else x - y for x, y in zip(gradient.loads, tracked, strict=True))
    objective = type(base)(model, given, base.samples, base.terms, base.constraints, [Remainder((load, source))])
    objective.first_adjoint = Adjoint(*gradient.adjoint, np.zeros(0))
    return objective


def _components(expressions: Sequence[Expression], values: Values, points: Sequence[Any]) -> list[np.ndarray]:
    """At coordinates that are followed by the time."""
    return evaluate(expressions, points[:-1], points[-1], values(points[:-1], points[-1]))


def _with_fluid(gradient: Gradient, values: Values, timed: set[str]) -> Model:
    """A new model. Its typical viscosity and drag stay those of the starts."""
    statement, model, found = gradient.of.statement, gradient.of.model, dict[str, Any]()
    names = [RATE, *(unknown.name for unknown in statement.unknowns)]
    for name in filter(statement.depends, ("viscosity", "drag")):
        old, expression = (
            getattr(model.problem, name),
            parse_expression("", getattr(statement.problem, name), statement.dim, names),
        )
        law = BoundLaw(expression, old.law.typical if old.law else 1.0, values)
        times = tuple(gradient.of.places.times) if expression.names & timed else ()
        found[name] = Varying(old, getattr(statement.problem, name), law.at_typical, times, law if old.law else None)
    problem = dataclasses.replace(model.problem, **found)
    medium = medium_of(model.instant.levels[0], problem.physics(statement.dim))
    return model.with_medium(medium, problem)
