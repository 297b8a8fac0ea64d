"""Bounds, regions and sparsity."""

import re

import numpy as np
import pytest
from launch import difference, on_ranks, run
from optima import CAVITY, LIMITS, check_optima

from pstokes import InputError, Problem, load, solve

BOUNDED = "-lower '-0.4, -0.4' -upper '0.4, 0.4'"
DISC = "-control_region '(x-0.5)^2+(y-0.5)^2<0.09'"


@pytest.mark.parametrize("ranks", [1, 3])
def test_reference_values(ranks):
    on_ranks(ranks, check_optima, LIMITS)


@pytest.mark.parametrize(("points", "expected"), [(4, [3.3e-3, 4.7e-4, 1.3e-5]), (5, [2.3e-3, 3.1e-4, 3.4e-5])])
def test_the_exact_bounded_optimum(points, expected, monkeypatch):
    """The error is mostly the quadrature's, of the kinks in g. The independent code took five points, and we four."""
    monkeypatch.setattr("pstokes.fem.lines.GAUSS_POINTS", points)

    def z(x, y):
        return np.array([2 * y * (x * x - 1) ** 2 * (y * y - 1), -2 * x * (x * x - 1) * (y * y - 1) ** 2])

    def v(x, y):
        return np.array([x * y**3, (x**4 - y**4) / 4])

    def target(x, y):
        laplacian = [2 * b * (12 * a * a - 4) * (b * b - 1) + 12 * b * (a * a - 1) ** 2 for a, b in ((x, y), (y, x))]
        return v(x, y) + 1e-3 * np.array([4 * y - laplacian[0], 4 * x + laplacian[1]])

    data = {"wall_u": v, "target_u": target, "force": lambda x, y: -z(x, y).clip(-0.4, 0.4), "domain": (-1, 1, -1, 1)}
    errors = []
    for cells in (8, 16, 32):
        result = solve(Problem(cells=cells, beta=1e-3, lower=(-0.4, -0.4), upper=(0.4, 0.4), **data))
        errors.append(
            abs(result.control - np.moveaxis(z(*np.meshgrid(result.x, result.y)), 0, -1).clip(-0.4, 0.4)).max()
        )
    assert errors == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("cells", [(16, 16), (4, 4, 4)])
def test_the_stored_force_obeys_every_limit(cells):
    dim = len(cells)
    result = solve(
        Problem(
            cells=cells,
            beta=1e-5,
            target_u=lambda x, y, z=0: [y - 0.5, 0.5 - x, x * y][:dim],
            lower=lambda x, y, z=0: [-10 - x, -np.inf, -3][:dim],
            upper=[np.inf, 8, 3][:dim],
            max_force=12,
            sparsity=2e-4,
            control_region=lambda x, y, z=0: x < 0.7,
        )
    )
    force, x = result.control, np.broadcast_to(result.x, result.control.shape[:-1])
    lengths = np.linalg.norm(force, axis=-1)
    assert not force[x >= 0.7].any() and (lengths[x < 0.7] == 0).any()
    assert (force[..., 0] + (10 + x)).min() == 0 and force[..., 1].max() == 8 and 12 - 1e-9 < lengths.max() <= 12
    np.testing.assert_array_equal(result.control_region, x < 0.7)
    assert result.active[lengths > 12 - 1e-9].all() and 0 < result.bound_share < 1


@pytest.mark.parametrize("more", ["", "-walls control,fixed,slip,fixed -gamma_p 1e-3", "-density 30"])
@pytest.mark.parametrize("limits", ["-lower '-1e3, -1e3' -max_force 1e3", "-control_region 'x>-1' -weight_u '1+0*x'"])
def test_limits_that_never_bind_change_nothing(limits, more):
    free, limited = (solve(Problem(cells=16, beta=1e-5), options=f"{more} {text}") for text in ("", limits))
    assert difference(limited.control, free.control) < 1e-8 and limited.bound_share == 0


@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_every_stokes_solver_takes_limits(solver):
    check_optima([(f"{options} -stokes_solver {solver}", values) for options, values in LIMITS[:1]])


@pytest.mark.parametrize(
    ("options", "most"),
    [(f"-beta 1e-6 {BOUNDED.replace('0.4', '0.59')}", (14, 10)), (f"-beta 1e-6 {DISC} {CAVITY}", (18, 10))],
)
def test_the_stokes_solves_are_few_and_do_not_grow(options, most):
    results = [solve(Problem(cells=cells), options=options) for cells in (64, 128)]
    # Two for each inner iteration, and two for the residual that begins and ends each step.
    solves = [2 * (result.inner_iterations + result.iterations + 1) for result in results]
    assert solves[1] <= solves[0] <= 1.5 * most[0] and solves[1] <= 1.5 * most[1]


def test_a_forward_solve_needs_no_target():
    result = solve(Problem(cells=4, control_region=0, wall_u="4*y*(1-y), 0"))
    np.testing.assert_allclose(result.pressure[2], 4 - 8 * result.x[::2], atol=1e-10)
    assert not result.control.any()


def test_the_force_on_a_region_is_summed():
    result = solve(Problem(cells=20, lower=(2, -1), upper=(2, -1), control_region="(abs(x-0.3)<0.1)*(abs(y-0.5)<0.2)"))
    np.testing.assert_allclose(result.body_forces, [[0.3, 0.5, 0.16, -0.08]])


def test_a_failure_leaves_a_checkpoint_that_restarts():
    words = ["-cells", 32, "-beta", 1e-6, "-lower", "-0.4, -0.4", "-upper", "0.4, 0.4", "-output", "r.h5"]
    assert "r.checkpoint.h5" in run(*words, "-ksp_max_it", 1, ranks=2, code=3).stderr
    out = run(*words, "-restart", "r.checkpoint.h5", ranks=2).stdout
    assert re.search(r"Newton step 1 +residual \S+, J = \S+, active on [\d.]+%, inner iterations \d", out)
    assert load("r.h5").cost == pytest.approx(LIMITS[0][1][2], rel=1e-7)


def test_a_sweep_under_limits():
    sweep = solve(Problem(cells=32, beta=[1e-5, 1e-6]), options=BOUNDED)
    assert sweep[1].cost == pytest.approx(LIMITS[0][1][2], rel=1e-7)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("-lower 'x, 0' -upper '0.5, 1'", r"-lower .*-upper.* at x = "),
        ("-lower '1, 1' -max_force 1.2", r"-max_force.* at x = "),
        ("-sparsity -1", "-sparsity must not be negative"),
        ("-weight_u 'x-0.5'", r"-weight_u must not be negative.* at x = "),
        ("-control_region unsampled", "needs -data"),
        ("-max_force 1 -ksp_type gmres", "cannot go with constraints"),
    ],
)
def test_bad_limits(options, cause):
    with pytest.raises(InputError, match=cause):
        solve(Problem(cells=4), options=options)
