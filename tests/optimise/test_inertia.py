"""Steady Navier–Stokes control."""

from pathlib import Path

import numpy as np
import pytest
from flows import kovasznay
from launch import on_ranks, run
from optima import CAVITY, INERTIA, certify, check_optima

from pstokes import InputError, NotConverged, Problem, solve


@pytest.mark.parametrize("ranks", [1, 3])
def test_reference_values(ranks):
    on_ranks(ranks, check_optima, INERTIA)


@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_every_stokes_solver_takes_inertia(solver):
    check_optima([(f"{options} -stokes_solver {solver}", values) for options, values in INERTIA[:1]])


@pytest.mark.filterwarnings("ignore:the cells are too coarse")
def test_kovasznays_flow_is_approached_at_order_three():
    """That is the order of Q2 in L2, and the flow is an exact solution."""

    def flow(x, y):
        x, y = np.broadcast_arrays(x, y)
        return kovasznay(np.column_stack([x.ravel(), y.ravel()]))[0].T.reshape(2, *x.shape)

    points, errors = np.random.default_rng(0).uniform((-0.5, -0.5), (1, 1.5), (4000, 2)), []
    for cells in (8, 16, 32):
        fluid = {"viscosity": 1 / 40, "density": 1, "control_region": 0}
        result = solve(Problem(cells=cells, domain=(-0.5, 1, -0.5, 1.5), wall_u=flow, **fluid))
        errors.append(np.std(result.at(points) - kovasznay(points)[0]))
    assert -np.diff(np.log2(errors)) == pytest.approx(3, abs=0.15)


def test_the_driven_cavity_has_botella_and_peyrets_least_velocity():
    """Computers & Fluids 27 (1998), at a Reynolds number of 100."""
    lid = "(y>=1)*(x>0)*(x<1), 0"
    result = solve(Problem(cells=64, viscosity=0.01, density=1, control_region=0, wall_u=lid))
    line = np.column_stack([np.full(2001, 0.5), np.linspace(0.4, 0.5, 2001)])
    assert result.at(line)[:, 0].min() == pytest.approx(-0.2140424, abs=1e-5)
    assert result.reynolds == pytest.approx(100) and result.flow_residual < 1e-8


def test_a_saddle_is_left_for_the_minimum():
    """No outside value is known. J is pstokes's own, at a point that the tests' finite elements find stationary."""
    result = solve(
        Problem(), options=(options := "-cells 16 -gamma_u 0 -gamma_p 1 -viscosity 0.01 -density 1 -beta 1e-2")
    )
    certify(options, result)
    assert result.cost == pytest.approx(0.014778, abs=1e-6)


def test_a_weak_control_converges():
    result = solve(Problem(cells=32, viscosity=1 / 400, density=1, beta=100), options=CAVITY)
    assert result.gradient_norm < 1e-8 and result.flow_residual < 1e-8 and result.iterations < 20


def test_a_failure_says_what_to_try_and_restarts():
    options, values = INERTIA[1]
    with pytest.raises(NotConverged, match="try more -cells"):
        solve(Problem(), options=f"{options} -ksp_max_it 2 -output r.h5")
    assert Path("r.checkpoint.h5").exists()
    check_optima([(f"{options} -restart r.checkpoint.h5", values)])


def test_a_failure_on_two_ranks_ends():
    words = ["-cells", 32, "-viscosity", 0.0025, "-density", 1, "-beta", 1e-2, "-ksp_max_it", 2]
    assert "try more -cells" in run(*words, "-target_u", "y-0.5, 0.5-x", ranks=2, code=3).stderr


def test_coarse_cells_get_a_warning():
    with pytest.warns(UserWarning, match="too coarse for a Reynolds number"):
        solve(Problem(cells=8, viscosity=1e-3, density=1, beta=1e-6), options=CAVITY)


def test_bad_inertia():
    assert "-density must not be negative" in run("-density", -1, code=2).stderr
    with pytest.raises(InputError, match="cannot go with -density"):
        solve(Problem(cells=4, density=1), options="-ksp_type gmres")
