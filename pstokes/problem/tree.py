"""The tree of a parsed expression. A run of operators is one node, so only nesting uses the stack."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

Operator = Callable[..., Any]


def keep_nan(value: Any, *operands: Any) -> Any:
    """A test of an undefined value is undefined: `sqrt(-1) > 0` must not pass for 0."""
    for operand in operands:
        if (undefined := np.isnan(np.asarray(operand))).any():
            value = np.where(undefined, np.nan, value)
    return value


class Term:
    """It is called on the variables' values, which it looks up by their keys."""

    def __init__(self, operands: Sequence[Term] = ()) -> None:
        self.operands = tuple(operands)
        self.names: frozenset[str] = frozenset().union(*(operand.names for operand in operands))

    def __call__(self, values: Any) -> Any:
        return self.combine(lambda operand: operand(values))

    def combine(self, value_of: Callable[[Term], Any]) -> Any:
        """Its value, from those of its operands."""
        raise NotImplementedError


class Number(Term):
    def __init__(self, value: float) -> None:
        super().__init__()
        self.value = value

    def combine(self, value_of: Callable[[Term], Any]) -> float:
        return self.value


class Variable(Term):
    """Its `key` is the axis for a coordinate, −1 for the time, and else its name."""

    def __init__(self, name: str, key: int | str) -> None:
        super().__init__()
        self.key, self.names = key, frozenset([name])

    def __call__(self, values: Any) -> Any:
        return values[self.key]


class Call(Term):
    def __init__(self, name: str, function: Operator, operands: Sequence[Term]) -> None:
        super().__init__(operands)
        self.name, self.function = name, function

    def combine(self, value_of: Callable[[Term], Any]) -> Any:
        return self.function(*map(value_of, self.operands))


class Fold(Term):
    """A sum or a product, from left to right. `operators` stand between the operands."""

    def __init__(self, operators: Sequence[Operator], operands: Sequence[Term]) -> None:
        super().__init__(operands)
        self.operators = tuple(operators)

    def combine(self, value_of: Callable[[Term], Any]) -> Any:
        value = value_of(self.operands[0])
        for operator, operand in zip(self.operators, self.operands[1:], strict=True):
            value = operator(value, value_of(operand))
        return value


class Chain(Fold):
    """Comparisons, which give 1 where all of them hold."""

    def combine(self, value_of: Callable[[Term], Any]) -> Any:
        left, holds = value_of(self.operands[0]), np.ones(())
        for compare, operand in zip(self.operators, self.operands[1:], strict=True):
            right = value_of(operand)
            holds, left = keep_nan(holds * compare(left, right), left, right), right
        return holds
