"""Exact derivatives of expressions, against differences."""

import numpy as np
import pytest

from pstokes.problem.expressions import FUNCTIONS, Parser
from pstokes.problem.symbolic import Expression, parse_expression

ARGUMENTS = {1: "0.3*a*x+0.1*a^2", 2: "1+a*x, 0.3+a^2", None: "a^2, 0.4, x*a^3", 3: "a<0.6, a^3, x/a"}
TEXTS = [f"{name}({'1+' * name.endswith('cosh')}{ARGUMENTS[count]})" for name, (_, count) in FUNCTIONS.items()]


@pytest.mark.parametrize("text", [*TEXTS, "-a/(1+a)/x*a - +a^-0.3 + 2^a*(a>0.5)", "t*a^x"])
def test_three_derivatives_match_differences(text):
    expression, x, a, h = parse_expression("-e", text, 2, ["a"]), [np.array([0.2, 0.7])], np.array([0.43, 0.81]), 1e-6
    for _ in range(3):
        above, below = (expression(x, 2, {"a": a + step}) for step in (h, -h))
        expression = expression.derivative("a")
        np.testing.assert_allclose(expression(x, 2, {"a": a}) + 0 * a, (above - below) / (2 * h), 1e-6, 1e-8)


def test_a_polynomial_has_all_derivatives_at_zero():
    square = parse_expression("-e", "y*u^2", 2, ["u"])
    assert square.derivative("u", "u", "y")([0, 0], 0, {"u": 0}) == 2
    assert square.derivative("u", "u", "u").zero and square.derivative("x").zero


def test_functionals_become_variables_and_variables_can_be_replaced():
    parser = Parser("-e", "integral(u^2)^2 + u", 2, names=["u"], functionals=["integral"])
    assert parser.components(1)[0].names == {"integral#0", "u"}
    inner = Expression(parser.arguments["integral#0"]).substitute({"u": parse_expression("-e", "3*x", 2)})
    assert inner.derivative("x")([2.0]) == 36
