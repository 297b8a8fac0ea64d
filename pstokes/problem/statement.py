"""`-objective` and `-constraint`, parsed: expressions of integrals, and the integrands in the flow's own variables."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, product
from typing import NamedTuple

from pstokes.errors import InputError
from pstokes.problem.box import Box
from pstokes.problem.definition import Problem
from pstokes.problem.expressions import Parser
from pstokes.problem.fields import with_typical_values
from pstokes.problem.fluid import LEAST_RATE
from pstokes.problem.physics import is_formula
from pstokes.problem.symbolic import Expression, parse_expression
from pstokes.problem.tree import Call, Number, Term, Variable
from pstokes.problem.unknowns import (
    FLOW,
    FORCES,
    FUNCTIONALS,
    USERS,
    Unknown,
    at_starts,
    names_in,
    parse_unknowns,
)
from pstokes.problem.values import split

_RELATION = re.compile(r"<=|>=|==")
# What ends before a sign between two operands, unless that is a number's exponent; or any comparison.
_SIGN = re.compile(r"(?P<comparison>[<>=&|])|(?P<exponent>(?<![\w.])[\d.]+[eE](?=[+-]))|[\w.)]\s*(?=[+-])")


class Integral(NamedTuple):
    """Over the fluid, or over its `boundary`."""

    integrand: Expression
    boundary: bool


class Quantity(NamedTuple):
    """The objective, or a constraint: `expression` then stands in this `relation` to `limit`."""

    text: str
    expression: Expression
    relation: str = ""
    limit: float = 0.0


@dataclass(frozen=True)
class Statement:
    """For a problem as the user gave it. In integrands, `_viscosity` and `_drag` are those with no unknown."""

    problem: Problem
    dim: int
    least_rate: float = 0.0  # added in quadrature to the shear rate within the viscosity

    @cached_property
    def unknowns(self) -> tuple[Unknown, ...]:
        found, problem = parse_unknowns(self.problem.unknowns), self.problem
        used = names_in([*(getattr(problem, name) for name in USERS), problem.objective, problem.constraint])
        for unknown in found:
            if unknown.axes not in (0, self.dim):
                raise InputError(f"-unknowns: in {self.dim}D, {unknown.name} must take {', '.join(self.axes)}")
            if unknown.timed and not problem.time:
                raise InputError(f"-unknowns: {unknown.name} cannot take t, since there is no time without -time")
            if unknown.timed and unknown.name in names_in(problem.initial_u):
                raise InputError(f"-initial_u cannot use {unknown.name}, which has values only at the stages")
            if not used & {unknown.name, *(f"{unknown.name}_{axis}" for axis in self.axes)}:
                raise InputError(
                    f"-unknowns: nothing uses {unknown.name}: put it in -objective or in one of -{', -'.join(USERS)}"
                )
        return found

    @property
    def axes(self) -> str:
        return "xyz"[: self.dim]

    @property
    def components(self) -> str:
        return "uvw"[: self.dim]

    @property
    def quantities(self) -> list[Quantity]:
        """The objective, which may be 0, and then the constraints."""
        return self._parsed[0]

    @property
    def summands(self) -> list[Quantity]:
        """The objective's terms."""
        return self._parsed[2]

    @property
    def integrals(self) -> dict[str, Integral]:
        """By the names under which they stand in the quantities."""
        return self._parsed[1]

    def depends(self, option: str) -> bool:
        """Whether one of the options in `USERS` has an unknown."""
        return bool(names_in(getattr(self.problem, option)) & {unknown.name for unknown in self.unknowns})

    def data(self, option: str) -> list[Expression]:
        """The components of a vector option. One that has no unknown may be given as 0."""
        formula, names = getattr(self.problem, option), [unknown.name for unknown in self.unknowns]
        if isinstance(formula, str):
            return list(map(Expression, Parser(f"-{option}", formula, self.dim, names=names).components(self.dim)))
        return [parse_expression(f"-{option}", x if isinstance(x, str) else "0", self.dim, names) for x in formula]

    def coefficient(self, option: str) -> Expression:
        """The viscosity or the drag."""
        formula, names = getattr(self.problem, option), [unknown.name for unknown in self.unknowns]
        if isinstance(formula, str) and (self.depends(option) or "shear_rate" in names_in(formula)):
            law = parse_expression(f"-{option}", formula, self.dim, [*names, "shear_rate"])
            return law.substitute({"shear_rate": self.expression(f"sqrt({self._shear_square}+{self.least_rate**2!r})")})
        return self.expression(f"_{option}" if is_formula(formula) else repr(float(formula)))

    def expression(self, text: str, **parts: Expression) -> Expression:
        """One of our own, in any variables. `parts` stand for some of them."""
        return parse_expression("", text, self.dim, sorted(names_in(text) - {*"xyzt", "sqrt"})).substitute(parts)

    def stress(self, c: int, axis: int) -> str:
        """The viscous stress over the viscosity."""
        u, x = self.components, self.axes
        return f"({u[c]}_{x[axis]}+{u[axis]}_{x[c]})" if is_formula(self.problem.viscosity) else f"{u[c]}_{x[axis]}"

    @property
    def _shear_square(self) -> str:
        pairs = product(zip(self.components, self.axes, strict=True), repeat=2)
        return "(" + "+".join(f"({u}_{y}+{v}_{x})^2" for (u, x), (v, y) in pairs) + ")/2"

    @cached_property
    def _parsed(self) -> tuple[list[Quantity], dict[str, Integral], list[Quantity]]:
        integrals: dict[str, Integral] = {}
        objective = self.problem.objective or "0"
        self._quantity("-objective", objective, {})  # so that a fault is shown in the whole text
        summands = [Quantity(text, self._quantity("-objective", text, integrals)) for text in _summands(objective)]
        parts = {f"part{n}": x.expression for n, x in enumerate(summands)}
        quantities = [Quantity(objective, self.expression("+".join(parts), **parts))]
        for text in filter(None, split(self.problem.constraint or "", ";")):
            depths = [
                (m, text.count("(", 0, m.start()) - text.count(")", 0, m.start())) for m in _RELATION.finditer(text)
            ]
            if len(relations := [match for match, depth in depths if not depth]) != 1:
                raise InputError(f"-constraint: {text!r} must have the form E <= C, E >= C or E == C")
            left, right = text[: relations[0].start()], text[relations[0].end() :]
            limit = float(parse_expression("-constraint's limit", right, 0, timeless="it must be a number")())
            expression = self._quantity("-constraint", left, integrals)
            quantities.append(Quantity(text, expression, relations[0][0], limit))
        return quantities, integrals, summands * (self.problem.objective is not None)

    def _quantity(self, label: str, text: str, integrals: dict[str, Integral]) -> Expression:
        """Its integrals are added to those of others."""
        fields = [*self.components, "p", *(unknown.name for unknown in self.unknowns if unknown.axes)]
        pointwise = [*fields, *(f"{name}_{axis}" for name in fields for axis in self.axes), *FLOW[4:]]
        numbers, forces = [unknown.name for unknown in self.unknowns if not unknown.axes], FORCES[: self.dim]
        timeless = None if self.problem.time else "there is no time without -time"
        parser = Parser(label, text, self.dim, False, timeless, [*pointwise, *numbers, *forces], FUNCTIONALS)
        expression, renamed = Expression(parser.components(1)[0]), {}
        if outside := expression.names & {*pointwise, *self.axes}:
            raise InputError(
                f"{label}: {min(outside)} is a field, so it cannot stand outside integral(...) or boundary(...)"
            )
        if expression.names & set(forces) and self.problem.solid is None:
            raise InputError(f"{label}: {min(expression.names & set(forces))} needs -solid")
        for key, term in parser.arguments.items():
            if any("#" in name or name in forces for name in term.names):
                raise InputError(f"{label}: an integral cannot hold another integral or a solid's force")
            renamed[key] = Expression(Variable(name := f"#{len(integrals)}", name))
            integrals[name] = Integral(self._in_flow_variables(term), key.startswith("boundary"))
        return expression.substitute(renamed)

    def _in_flow_variables(self, term: Term) -> Expression:
        """A power of a root becomes a power of its square, so that `shear_rate^2` is smooth, and plainly quadratic."""
        curl = ["v_x-u_y", "w_y-v_z", "u_z-w_x"][: 2 * self.dim - 3]
        squares = {"shear_rate": self._shear_square, "vorticity": "+".join(f"({part})^2" for part in curl)}
        roots = ("shear_rate", "vorticity")[: self.dim - 1]
        gradients = "+".join(
            f"{self.stress(c, a)}*{self.components[c]}_{self.axes[a]}" for c, a in product(range(self.dim), repeat=2)
        )
        speed = "+".join(f"{u}^2" for u in self.components)
        coefficients = {name: self.coefficient(name) for name in ("viscosity", "drag")}
        meanings = {name: self.expression(f"sqrt({square})") for name, square in squares.items()}
        meanings |= {f"{name}^2": self.expression(square) for name, square in squares.items()}
        meanings |= {"vorticity": self.expression(curl[0])} if self.dim == 2 else {}
        meanings["dissipation"] = self.expression(f"drag*({speed})+viscosity*({gradients})", **coefficients)
        return Expression(_with_squares(term, roots)).substitute(meanings)


def state(problem: Problem, box: Box) -> tuple[Statement, Problem]:
    """The statement, checked; and the problem at the unknowns' starts, with its typical values."""
    statement = Statement(problem, box.dim)
    for name in USERS[:4] if statement.unknowns else ():
        _ = statement.depends(name) and statement.data(name)
    _ = statement.quantities, statement.coefficient("viscosity"), statement.coefficient("drag")
    base = with_typical_values(at_starts(problem), box)
    if law := getattr(base.viscosity, "law", None):
        statement = Statement(problem, box.dim, LEAST_RATE * law.typical)
    return statement, base


def _summands(text: str) -> list[str]:
    """Each with its sign. A comparison binds more loosely than a sum, and leaves the text whole."""
    outside = [m for m in _SIGN.finditer(text) if text.count("(", 0, m.end()) == text.count(")", 0, m.end())]
    if any(match["comparison"] for match in outside):
        return [text.strip()]
    cuts = [0, *(match.end() for match in outside if not match["exponent"]), len(text)]
    return [text[start:stop].strip().removeprefix("+").strip() for start, stop in pairwise(cuts)]


def _with_squares(term: Term, roots: Sequence[str]) -> Term:
    if term.names.isdisjoint(roots) or isinstance(term, Variable):
        return term
    base, exponent = (*term.operands, None)[:2]
    if isinstance(term, Call) and term.name == "pow" and isinstance(base, Variable) and isinstance(exponent, Number):
        square = Variable(f"{base.key}^2", f"{base.key}^2")
        return square if exponent.value == 2 else Call("pow", term.function, [square, Number(exponent.value / 2)])
    operands = [_with_squares(operand, roots) for operand in term.operands]
    return Call(term.name, term.function, operands) if isinstance(term, Call) else type(term)(term.operators, operands)  # type: ignore[attr-defined, call-arg]
