"""The Stokes solvers for coefficient arrays, against the tests' own elements and a manufactured solution."""

from dataclasses import replace

import numpy as np
import pytest
from conditions import Rule
from distributed import SHAPES, model, own, random, whole
from launch import difference, on_ranks
from reference import Reference
from scipy import sparse

from pstokes import Problem, solve
from pstokes.fem.coefficients import POINTS, VALUE, Coefficients
from pstokes.fem.gauss import Gauss
from pstokes.problem.symbolic import parse_expression
from pstokes.stokes.varying import scaled, solver

WALLS = {2: ["periodic", "periodic", "slip", "fixed"], 3: ["fixed", "slip", "slip", "fixed", "fixed", "fixed"]}


def viscosity(x):
    return np.exp(x[0] * x[1])


def drag(x):
    return 9 * x[1] ** 2


def reference(dim, wind):
    """With the further term wind·x₀ ∂u₁/∂x₁ in the first component's equation."""
    code = Reference(*SHAPES[dim].values(), walls=WALLS[dim])
    rule, axes = Rule(code, 3), range(dim)

    def matrix(test, weights, trial):
        return test.T @ sparse.diags(rule.weights * weights(rule.points.T)) @ trial

    plain = matrix(rule.values, drag, rule.values) + sum(matrix(g, viscosity, g) for g in rule.slopes)
    blocks = [[matrix(rule.slopes[d], viscosity, rule.slopes[c]) + (c == d) * plain for d in axes] for c in axes]
    blocks[0][1] += wind * matrix(rule.values, lambda x: x[0], rule.slopes[1])
    return code, sparse.bmat(blocks, "csr")


def check_solves(dim, methods):
    """Each solver is made twice, so that the second takes over what the first has left."""
    solver.SMALL[dim], scaled.COARSE_CELLS[dim], kept = 0, 24, (solver.SMALL[dim], scaled.COARSE_CELLS[dim])
    with model(**SHAPES[dim], walls=WALLS[dim]) as plain:
        (velocity, pressure), gauss = plain.spaces(), Gauss(plain.grids[0], POINTS)
        load, source, x = random(velocity, 0), random(pressure, 1), gauss.coordinates
        duals = velocity.analyse(own(velocity, load)), pressure.analyse(own(pressure, source))
        for wind in (0, 3) if dim == 2 else (3,):
            code, matrix = reference(dim, wind)
            tangent = {(0, VALUE, 1, 1): wind * x[0]} if wind else {}
            coefficients = Coefficients(gauss, viscosity(x), drag(x), tangent, symmetric=not wind)
            assert difference(whole(velocity, coefficients(own(velocity, load))), matrix @ load) < 1e-13
            for method in methods:
                other = plain.with_problem(replace(plain.problem, stokes_solver=method))
                with other.with_coefficients(coefficients) as varying:
                    for transposed, operator in ((False, matrix), (True, matrix.T)):
                        found = varying.stokes().solve(*duals, None, transposed)
                        u, p = (whole(s, s.synthesise(f)) for s, f in zip(plain.spaces(), found, strict=True))
                        assert difference((operator @ u + code.B.T @ p)[code.inside], load[code.inside]) < 1e-8, method
                        assert difference(code.B @ u, source - source.sum() * code.mean) < 1e-8, method
                        assert abs(u[~code.inside]).max() + abs(code.mean @ p) < 1e-9 * abs(p).max()
    solver.SMALL[dim], scaled.COARSE_CELLS[dim] = kept


@pytest.mark.parametrize("dim", [2, 3])
def test_the_product_and_every_solver_match_the_reference(dim):
    check_solves(dim, ["transform", "direct", "multigrid"])


def test_the_same_on_three_ranks():
    on_ranks(3, check_solves, 2, ["transform", "multigrid"])


def test_optimal_rates_with_a_contrast_of_a_million():
    nu, u, v, p = (
        parse_expression("", text, 2)
        for text in ("10^(6*x*y)", "sin(pi*x)^2*sin(2*pi*y)", "-sin(2*pi*x)*sin(pi*y)^2", "10^(6*x*y)*cos(3*x)")
    )

    def force(*x):
        def of(w, a):
            strains = {b: w.derivative(b)(x) + other.derivative(a)(x) for other, b in ((u, "x"), (v, "y"))}
            laplacian = w.derivative("x", "x")(x) + w.derivative("y", "y")(x)
            return p.derivative(a)(x) - nu(x) * laplacian - sum(nu.derivative(b)(x) * e for b, e in strains.items())

        return of(u, "x"), of(v, "y")

    errors = []
    for cells in (34, 68):  # the first is factored, and the second iterated
        result = solve(Problem(cells=cells, viscosity=lambda *x: nu(x), force=force, control_region=0))
        x, vertices = np.meshgrid(result.x, result.y), np.meshgrid(result.x[::2], result.y[::2])
        gaps = (result.pressure - p(vertices)) - (result.pressure - p(vertices))[cells // 2, cells // 2]
        errors.append([difference(result.velocity, np.stack([u(x), v(x)], -1)), np.std(gaps)])
    assert (np.log2(np.divide(*errors)) > [2.9, 1.9]).all(), errors
