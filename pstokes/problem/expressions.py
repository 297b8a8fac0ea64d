"""Mathematics as text, turned into functions of arrays. It is parsed here, and never given to `eval`.

From the loosest binding to the tightest:

    comparison   sum {(< | <= | > | >= | == | !=) sum}
    sum          product {(+ | -) product}
    product      factor {(* | /) factor}
    factor       (+ | -) factor  |  atom [(^ | **) factor]
    atom         number  |  name  |  name(comparison, ...)  |  (comparison)
"""

from __future__ import annotations

import difflib
import math
import re
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NoReturn

import numpy as np

from pstokes.errors import InputError
from pstokes.problem.products import Products
from pstokes.problem.tree import Call, Chain, Fold, Number, Term, Variable, keep_nan

MAX_LENGTH = 10_000  # characters
MAX_DEPTH = 40  # brackets, calls, signs and exponents inside one another

Points = Sequence[np.ndarray]


def _where(condition: Any, yes: Any, no: Any) -> Any:
    return keep_nan(np.where(condition, yes, no), condition)


CONSTANTS = {"pi": math.pi, "e": math.e}
# Each function with its number of arguments; None is two or more.
FUNCTIONS: dict[str, tuple[Callable[..., Any], int | None]] = {
    **{n: (getattr(np, n), 1) for n in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "log2", "log10")},
    **{n: (getattr(np, n), 1) for n in ("sqrt", "cbrt", "abs", "sign", "floor", "ceil")},
    **{a + n: (getattr(np, "arc" + n), 1) for a in ("a", "arc") for n in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    "ln": (np.log, 1),
    "atan2": (np.arctan2, 2),
    "arctan2": (np.arctan2, 2),
    "hypot": (np.hypot, 2),
    "pow": (np.power, 2),
    "mod": (np.mod, 2),
    "min": (lambda *values: reduce(np.minimum, values), None),
    "max": (lambda *values: reduce(np.maximum, values), None),
    "where": (_where, 3),
}
_COMPARISONS: dict[str, Callable[..., Any]] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
_SUMS: dict[str, Callable[..., Any]] = {"+": np.add, "-": np.subtract}
_PRODUCTS: dict[str, Callable[..., Any]] = {"*": np.multiply, "/": np.divide}
_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|[A-Za-z_][A-Za-z_0-9]*|\*\*|[<>=!]=|\S")
_HINTS = {
    "=": "write == to compare",
    "%": "write mod(a, b)",
    "if": "write where(condition, a, b)",
    **dict.fromkeys(("&", "and"), "multiply the conditions, as in (x>0)*(y>0)"),
    **dict.fromkeys(("|", "or"), "write max(a, b) of the conditions"),
}


def miscount(found: int, components: int) -> str:
    return f"takes {components} component{'s' * (components > 1)}, not {found}"


class Parser:
    """Recursive descent into a tree of terms, which take the coordinates followed by the time."""

    def __init__(
        self,
        label: str,
        text: str,
        dim: int,
        infinite: bool = False,
        timeless: str | None = None,
        names: Sequence[str] = (),
        functionals: Sequence[str] = (),
    ) -> None:
        """`timeless` says why `t` may not be used, if it may not. `names` are further variables.

        A call of one of the `functionals` becomes a variable, such as `integral#0`, whose argument is in `arguments`.
        """
        if len(text) > MAX_LENGTH:
            raise InputError(f"{label} is too long: {len(text)} characters, and the limit is {MAX_LENGTH}")
        self.label, self.text, self.axes = label, text, list("xyz"[:dim])
        self.infinite = infinite  # whether inf is a number
        self.timeless, self.names, self.functionals = timeless, list(names), functionals
        self.arguments: dict[str, Term] = {}
        matches = list(_TOKEN.finditer(text))
        self.tokens = [match.group() for match in matches] + [""]
        self.places = [match.start() for match in matches] + [len(text)]
        self.index = self.depth = 0

    def components(self, count: int) -> list[Term]:
        closer = {"(": ")", "[": "]"}.get(self.tokens[0], "")
        if closer == ")" and self._goes_on_after_bracket():
            closer = ""
        self.index = len(closer)
        terms, starts = self._list(closer)
        if self.tokens[self.index]:
            self._unexpected("the end" if closer else "an operator")
        if len(terms) != count:
            self._fail(miscount(len(terms), count), starts[count] if len(terms) > count else self.index)
        return terms

    def _goes_on_after_bracket(self) -> bool:
        """Tell `(x+1)*y, 0` from `(x+1, 0)`."""
        level = 0
        for index, token in enumerate(self.tokens):
            level += (token == "(") - (token == ")")
            if level == 0:
                return bool(self.tokens[index + 1])
        return False

    def _take(self, *wanted: str) -> str | None:
        if self.tokens[self.index] not in wanted:
            return None
        self.index += 1
        return self.tokens[self.index - 1]

    def _list(self, closer: str) -> tuple[list[Term], list[int]]:
        """Terms between commas, up to the closer, and the token that starts each."""
        terms: list[Term] = []
        starts = []
        while not terms or self._take(","):
            starts.append(self.index)
            terms.append(self._comparison())
        if closer and not self._take(closer):
            self._unexpected(f"'{closer}'")
        return terms, starts

    def _comparison(self) -> Term:
        return self._run(_COMPARISONS, lambda: self._run(_SUMS, lambda: self._run(_PRODUCTS, self._factor)), Chain)

    def _run(self, operators: dict[str, Any], operand: Callable[[], Term], kind: type[Fold] = Fold) -> Term:
        between, operands = [], [operand()]
        while token := self._take(*operators):
            between.append(operators[token])
            operands.append(operand())
        return kind(between, operands) if between else operands[0]

    def _factor(self) -> Term:
        if self.depth > MAX_DEPTH:
            self._fail(f"nested too deeply (the limit is {MAX_DEPTH} levels)", self.index)
        self.depth += 1
        if sign := self._take("+", "-"):
            term: Term = Call(sign, np.negative if sign == "-" else np.positive, [self._factor()])
        else:
            term = self._atom()
            if self._take("^", "**"):
                term = Call("pow", power, [term, self._factor()])
        self.depth -= 1
        return term

    def _atom(self) -> Term:
        start, token = self.index, self.tokens[self.index]
        if self._take("("):
            term = self._comparison()
            if not self._take(")"):
                self._unexpected("')'")
            return term
        if not (_NUMBER.fullmatch(token) or token.isidentifier()):
            self._unexpected("a number, a name or '('")
        self.index += 1
        if token in self.axes:
            return Variable(token, self.axes.index(token))
        if token in self.names:
            return Variable(token, token)
        if token == "t":
            if self.timeless:
                self._fail(f"t cannot be used, since {self.timeless}", start)
            return Variable("t", -1)
        if token == "inf" and self.infinite:
            return Number(math.inf)
        if token in FUNCTIONS or token in self.functionals:
            return self._function(start)
        if token.isidentifier() and token not in CONSTANTS:
            self._unknown(start)
        value = CONSTANTS.get(token) or float(token)
        if math.isinf(value):
            self._fail("the number is not finite", start)
        return Number(value)

    def _function(self, start: int) -> Term:
        name = self.tokens[start]
        function, count = FUNCTIONS.get(name, (None, 1))
        if not self._take("("):
            self._fail(f"{name} is a function: write {name}(...)", start)
        terms = [] if self._take(")") else self._list(")")[0]
        if len(terms) != (count or max(len(terms), 2)):
            self._fail(f"{name} takes {count or 'at least 2'} argument{'s' * (count != 1)}, not {len(terms)}", start)
        if function:
            return Call(name, function, terms)
        self.arguments[key := f"{name}#{len(self.arguments)}"] = terms[0]
        return Variable(key, key)

    def _unknown(self, index: int) -> NoReturn:
        name = self.tokens[index]
        if name == "z":
            self._fail("there is no z in a 2D problem", index)
        known = [*self.axes, *self.names, *self.functionals, *CONSTANTS, *FUNCTIONS]
        near = difflib.get_close_matches(name.lower(), known, n=1)
        if len(name) > 1 and set(name) <= set(self.axes):
            near = ["*".join(name)]
        hint = f"did you mean {near[0][:40]}?" if near else f"the variables are {', '.join(self.axes + self.names)}"
        self._fail(f"unknown name {name[:40]!r} ({hint})", index)

    def _unexpected(self, wanted: str) -> NoReturn:
        token, before = self.tokens[self.index], self.tokens[self.index - 1]
        hint = _HINTS.get(token)
        if not hint and (token == "(" or token[:1].isalnum()) and (before == ")" or before[-1:].isalnum()):
            hint = "is a * or a comma missing?"
        found = repr(token[:40]) if token else "the end"
        self._fail(f"expected {wanted} but found {found}" + (f" ({hint})" if hint else ""), self.index)

    def _fail(self, cause: str, index: int) -> NoReturn:
        place = self.places[index]
        low, high = max(place - 40, 0), place + 40
        excerpt = "..." * (low > 0) + " ".join(self.text[low:high].split()) + "..." * (high < len(self.text))
        raise InputError(f"{self.label}: {cause}, at character {place + 1} of {excerpt!r}")


def power(base: Any, exponent: Any) -> Any:
    # Unlike np.power, the operator of an array turns squares into products, which are many times faster.
    return np.power(base, exponent) if isinstance(base, Products) else np.asarray(base) ** exponent
