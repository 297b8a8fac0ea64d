"""Expressions of named variables, and their exact derivatives of any order.

Comparisons, `sign`, `floor` and `ceil` count as constant, and `where`, `min`, `max` and `abs` take the derivative of
the branch that applies.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache, reduce
from typing import Any

import numpy as np

from pstokes.problem.expressions import FUNCTIONS, Parser, Points, power
from pstokes.problem.tree import Call, Chain, Fold, Number, Term, Variable

ZERO, ONE = Number(0.0), Number(1.0)
# Each function's partial derivatives, for its arguments a and b and its value f.
PARTIALS = {
    "+": "1",
    "-": "-1",
    "sin": "cos(a)",
    "cos": "-sin(a)",
    "tan": "1+f^2",
    "sinh": "cosh(a)",
    "cosh": "sinh(a)",
    "tanh": "1-f^2",
    "exp": "f",
    "log": "1/a",
    "ln": "1/a",
    "log2": "1/(a*log(2))",
    "log10": "1/(a*log(10))",
    "sqrt": "0.5/f",
    "cbrt": "1/(3*f^2)",
    "abs": "sign(a)",
    **dict.fromkeys(("sign", "floor", "ceil"), "0"),
    "asin": "1/sqrt(1-a^2)",
    "acos": "-1/sqrt(1-a^2)",
    "atan": "1/(1+a^2)",
    "asinh": "1/sqrt(1+a^2)",
    "acosh": "1/sqrt(a^2-1)",
    "atanh": "1/(1-a^2)",
    "atan2": "b/(a^2+b^2), -a/(a^2+b^2)",
    "hypot": "a/f, b/f",
    "pow": "b*a^(b-1), where(f==0, 0, f*log(a))",
    "mod": "1, -floor(a/b)",
}


class Expression:
    """A scalar function of x, y[, z], t and further variables. `names` are those that it uses."""

    def __init__(self, term: Term) -> None:
        self.term, self.names, self._derivatives = term, term.names, dict[str, "Expression"]()

    @property
    def zero(self) -> bool:
        """Whether it is plainly so."""
        return _is(self.term, 0)

    def derivative(self, *names: str) -> Expression:
        """By each of these variables in turn."""
        if not names:
            return self
        if names[0] not in self._derivatives:
            self._derivatives[names[0]] = Expression(differentiate(self.term, names[0]))
        return self._derivatives[names[0]].derivative(*names[1:])

    def substitute(self, others: Mapping[str, Expression]) -> Expression:
        """With these expressions in place of some variables."""
        return Expression(_substitute(self.term, {name: other.term for name, other in others.items()}))

    def __call__(self, points: Points = (), time: float = 0.0, values: Mapping[str, Any] | None = None) -> np.ndarray:
        return evaluate([self], points, time, values)[0]


def parse_expression(
    label: str, text: str, dim: int, names: Sequence[str] = (), timeless: str | None = None
) -> Expression:
    """`names` are the further variables. The rest is as for `Parser`."""
    return Expression(Parser(label, text, dim, timeless=timeless, names=names).components(1)[0])


def evaluate(
    expressions: Sequence[Expression], points: Points = (), time: Any = 0.0, values: Mapping[str, Any] | None = None
) -> list[np.ndarray]:
    """What they share is computed once. The arrays broadcast to the variables' shape, and need not be finite."""
    variables: dict[Any, Any] = {**dict(enumerate(points)), -1: time, **(values or {})}
    known: dict[Term, Any] = {}

    def value_of(term: Term) -> Any:
        if term not in known:
            known[term] = term(variables) if isinstance(term, Variable) else term.combine(value_of)
        return known[term]

    with np.errstate(all="ignore"):
        found = [np.asarray(value_of(expression.term), dtype=float) for expression in expressions]
    known.clear()  # `value_of` refers to itself, and would keep the arrays until a collection
    return found


def differentiate(term: Term, name: str) -> Term:
    @cache
    def of(term: Term) -> Term:
        if name not in term.names or isinstance(term, Chain):
            return ZERO
        if isinstance(term, Variable):
            return ONE
        changes = [of(operand) for operand in term.operands]
        if isinstance(term, Fold):
            return _of_fold(term, changes)
        assert isinstance(term, Call)
        return _of_call(term, changes)

    return of(term)


def _of_fold(term: Fold, changes: list[Term]) -> Term:
    if term.operators[0] in (np.add, np.subtract):
        return _sum(list(zip((np.add, *term.operators), changes, strict=True)))
    parts, factors = list[tuple[Any, Term]](), list(zip((np.multiply, *term.operators), term.operands, strict=True))
    for index, ((operator, operand), change) in enumerate(zip(factors, changes, strict=True)):
        if _is(change, 0):
            continue
        if operator is np.divide:
            parts.append((np.subtract, _product([*factors, (np.multiply, change), (np.divide, operand)])))
        else:
            parts.append((np.add, _product([*factors[:index], (np.multiply, change), *factors[index + 1 :]])))
    return _sum(parts)


def _of_call(term: Call, changes: list[Term]) -> Term:
    operands = term.operands
    if term.name == "where":
        return _where(operands[0], *changes[1:])
    if term.name in ("min", "max"):
        pairs = list(zip(operands, changes, strict=True))[-2::-1]
        return reduce(lambda rest, pair: _where(Chain([np.equal], [pair[0], term]), pair[1], rest), pairs, changes[-1])
    if term.name == "pow" and isinstance(exponent := operands[1], Number):  # so that a^2 has a third derivative at 0
        lower = Call("pow", power, [operands[0], Number(exponent.value - 1)])
        factors = exponent, {1.0: ONE, 2.0: operands[0]}.get(exponent.value, lower), changes[0]
        return _product([(np.multiply, factor) for factor in factors])
    arguments = dict(zip("ab", operands, strict=False)) | {"f": term}
    partials = (_substitute(partial, arguments) for partial in _partials(term.name, len(operands)))
    pairs = list(zip(partials, changes, strict=True))
    return _sum([(np.add, _product([(np.multiply, factor) for factor in pair])) for pair in pairs])


@cache
def _partials(name: str, count: int) -> list[Term]:
    return Parser(name, PARTIALS[name.replace("arc", "a")], 0, names="abf").components(count)


def _substitute(term: Term, others: Mapping[str, Term]) -> Term:
    @cache
    def of(term: Term) -> Term:
        if term.names.isdisjoint(others):
            return term
        if isinstance(term, Variable):
            return others[next(iter(term.names))]
        operands = [of(operand) for operand in term.operands]
        if isinstance(term, Fold):
            return type(term)(term.operators, operands)
        assert isinstance(term, Call)
        return Call(term.name, term.function, operands)

    return of(term)


def _is(term: Term, value: float) -> bool:
    return isinstance(term, Number) and term.value == value


def _where(condition: Term, yes: Term, no: Term) -> Term:
    return ZERO if _is(yes, 0) and _is(no, 0) else Call("where", FUNCTIONS["where"][0], [condition, yes, no])


def _sum(parts: list[tuple[Any, Term]]) -> Term:
    return _fold(ZERO, np.add, parts)


def _product(parts: list[tuple[Any, Term]]) -> Term:
    if any(operator is np.multiply and _is(term, 0) for operator, term in parts):
        return ZERO
    return _fold(ONE, np.multiply, parts)


def _fold(neutral: Number, plain: Any, parts: list[tuple[Any, Term]]) -> Term:
    parts = [(operator, term) for operator, term in parts if not _is(term, neutral.value)]
    if not parts or parts[0][0] is not plain:
        parts.insert(0, (plain, neutral))
    operators, operands = zip(*parts, strict=True)
    return Fold(operators[1:], operands) if len(parts) > 1 else operands[0]
