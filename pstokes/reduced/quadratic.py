"""Quadratic terms from an objective: the whole of it, if it is one, or its curvature at a flow."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import combinations_with_replacement

import numpy as np

from pstokes.control.model import Model
from pstokes.control.quadratic_term import QuadraticTerm, Variable, flow_variables
from pstokes.fem.gauss import LAW_POINTS
from pstokes.problem.fields import Fields
from pstokes.problem.statement import Statement
from pstokes.problem.symbolic import Expression
from pstokes.problem.tree import Call, Chain, Term
from pstokes.problem.unknowns import FORCES
from pstokes.reduced.places import Places
from pstokes.reduced.quantities import Measured, Quantities


def as_term(model: Model, statement: Statement) -> QuadraticTerm | None:
    """None unless the objective is a sum of integrals over the fluid that is a convex quadratic. Collective."""
    outer, variables, integrals = statement.quantities[0].expression, flow_variables(statement.dim), statement.integrals
    if outer.names & set(FORCES) or not _polynomial(outer, integrals, 1) or model.corner_volume():
        return None
    if any(x.boundary or not _polynomial(x.integrand, variables, 2) for x in integrals.values()):
        return None
    with Places(model, statement) as places:
        shapes = {
            name[0]: (1, *model.grids[0].layouts[2 - (c == statement.dim)].shape) for name, (c, _) in variables.items()
        }
        at_rest = Measured(Quantities(places, statement, Fields(), None), {x: np.zeros(n) for x, n in shapes.items()})
        factors = at_rest.reverse(np.ones(1), {})
        first: dict[Variable, np.ndarray] = {}
        for name, part in at_rest.parts:
            for (_, x), derivative in part.first.items():
                first[variables[x]] = first.get(variables[x], 0) + derivative * at_rest.seed(part, factors[name])
        term = QuadraticTerm(
            model.spaces(), model.gauss(0, LAW_POINTS), _second(at_rest, factors), first, at_rest.values[0]
        )
    return term if np.isfinite(term.constant) and term.convex() else None


def curvature(model: Model, measured: Measured, factors: dict[str, np.ndarray]) -> QuadraticTerm | None:
    """The integrands' second derivatives by the flow; their positive diagonal, if they are not convex. Collective."""
    if not (second := _second(measured, factors)):
        return None
    if (term := QuadraticTerm(model.spaces(), model.gauss(0, LAW_POINTS), second, {})).convex():
        return term
    diagonal = {(a, b): np.maximum(entry, 0) for (a, b), entry in second.items() if a == b}
    return QuadraticTerm(term.spaces, term.gauss, diagonal, {}) if diagonal else None


def _second(measured: Measured, factors: dict[str, np.ndarray]) -> dict[tuple[Variable, Variable], np.ndarray]:
    variables, found = flow_variables(measured.of.places.grid.dim), dict[tuple[Variable, Variable], np.ndarray]()
    for name, part in measured.parts:
        alike = factors[name][: 1 if np.ptp(factors[name]) == 0 else None]
        for (_, x, y), derivative in part.second.items() if part.map.site is measured.of.places.fluid else ():
            if x in variables and y in variables:
                a, b = sorted((variables[x], variables[y]))
                found[a, b] = found.get((a, b), 0) + derivative * measured.seed(part, alike)
    return found


def _polynomial(expression: Expression, names: Iterable[str], degree: int) -> bool:
    """Whether it is one of at most this degree in these names. No branch may depend on them."""
    used = sorted(expression.names.intersection(names))
    orders = combinations_with_replacement(used, degree)
    return _smooth(expression.term, used) and all(expression.derivative(*x).names.isdisjoint(used) for x in orders)


def _smooth(term: Term, names: list[str]) -> bool:
    if term.names.isdisjoint(names) or not term.operands:
        return True
    branches = isinstance(term, Chain) or (isinstance(term, Call) and term.name not in ("pow", "+", "-"))
    return not branches and all(_smooth(operand, names) for operand in term.operands)
