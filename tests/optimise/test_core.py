"""The state check, the choice of methods, and what a run says of them."""

import warnings

import numpy as np
import pytest
from launch import on_ranks, run
from mpi4py import MPI

from pstokes import InputError, NotConverged, Problem, solve
from pstokes.api.case import Case
from pstokes.control.residual import state_residual
from pstokes.optimise.defaults import create_optimiser
from pstokes.problem.settings import Settings
from pstokes.stokes.transform import TransformStokes

SWIRL = {"cells": 8, "beta": 1e-4, "target_u": "y-0.5, 0.5-x"}
LID = {"wall_u": "4*x*(1-x)*(y>=1), 0"}
TIME = {"time": 1, "steps": 3, "density": 2, "convection": "off"}
CHECKED = [
    SWIRL | LID | {"gamma_p": 1e-2, "target_p": "x*y", "pressure_gauge": "corner"},
    SWIRL | TIME | {"walls": "control,outflow,slip,fixed", "upper": "1, 1", "stokes_solver": "direct"},
    SWIRL | LID | {"cells": 16, "solid": "hypot(x-0.3,y-0.3)<0.15", "density": 5},
]


def check_that_each_field_is_seen():
    for keywords in CHECKED:
        with Case(Problem(**keywords), Settings(), MPI.COMM_WORLD) as case:
            objective = case.discretise()
            state = case.keep(create_optimiser(objective, 1e-4)).minimise().state
            assert state.diagnostics["state_residual"] < 1e-9
            for field in (state.velocity, state.pressure, state.adjoint_velocity, state.adjoint_pressure):
                field *= 1.01
                assert state_residual(objective, state, 1e-4) > 1e-5, keywords
                field /= 1.01


@pytest.mark.parametrize("ranks", [1, 3])
def test_the_check_sees_an_error_in_any_field(ranks):
    on_ranks(ranks, check_that_each_field_is_seen)


@pytest.mark.parametrize("more", [{}, {"upper": "1, 1"}, TIME, {"density": 1}])
def test_a_solver_that_is_consistently_wrong_is_found_out(monkeypatch, more):
    """Its optimum has a zero gradient, so only the equations can tell."""
    exact = TransformStokes.solve
    monkeypatch.setattr(TransformStokes, "solve", lambda *arguments: tuple(1.01 * x for x in exact(*arguments)))
    with pytest.raises(NotConverged, match="fail the discrete equations"):
        solve(Problem(**SWIRL | more))


def test_an_inexact_inner_solver_exits_3():
    loose = "-stokes_solver multigrid -stokes_ksp_rtol 1e-2 -cells 8 -control_region 0 -force y,0"
    assert "fail the discrete equations" in run(*loose.split(), code=3).stderr


@pytest.mark.parametrize("more", [{"levels": 2, "cells": 16}, TIME, {"upper": "1, 1"}, LID | {"density": 20}])
def test_the_cost_history_holds_each_iterates_cost(more):
    result = solve(Problem(**SWIRL | more))
    assert len(result.cost_history) == result.iterations + 1 and result.cost_history[-1] == result.cost
    with pytest.raises(NotConverged) as stopped:
        solve(Problem(**SWIRL | more), options={"ksp_max_it": 1})
    early = stopped.value.result
    assert "upper" in more or result.cost_history[early.iterations] == pytest.approx(early.cost, rel=1e-5)


@pytest.mark.parametrize(
    ("more", "names"),
    [
        ({"cells": 16}, ["optimiser newton", "coarse_solver sparse", "coarse_solver shifted", "coarse_solver cg"]),
        (TIME, ["optimiser newton", "coarse_solver sparse", "coarse_solver modes"]),
        (LID | {"density": 20}, ["optimiser newton", "optimiser descent"]),
    ],
)
def test_named_methods_find_the_same_optimum(more, names):
    usual = solve(Problem(**SWIRL | more))
    for name in names:
        result = solve(Problem(**SWIRL | more), options=f"-{name}")
        assert result.preconditioner != usual.preconditioner or "descent" in name
        assert result.control_norm == pytest.approx(usual.control_norm, rel=1e-7)


@pytest.mark.parametrize("name", ["optimiser descent", "coarse_solver modes", "coarse_solver samples"])
def test_a_method_that_cannot_serve_is_refused(name):
    with pytest.raises(InputError, match=f"-{name} needs"):
        solve(Problem(**SWIRL), options=f"-{name}")


@pytest.mark.parametrize("more", ["-density 1", "-max_force 1"])
def test_every_method_has_a_monitor_and_a_view(more):
    done = run(*f"-cells 8 -target_u y,0 -ksp_monitor -ksp_view {more}".split())
    assert "1 KSP Residual norm" in done.stdout and "the methods to try in turn, for con" in done.stdout
    assert not done.stderr


def test_each_problem_on_one_grid_is_factored_with_its_own_wall_cost():
    problem = Problem(**SWIRL, walls="control", beta_wall=1e-2)
    with Case(problem, Settings(), MPI.COMM_SELF) as case:
        first = case.discretise()
        for objective in (first, first.with_problem(Problem(**SWIRL, walls="control", beta_wall=1e-6))):
            assert case.keep(create_optimiser(objective, 1e-4)).minimise().iterations == 1


def test_a_failed_stokes_solver_is_named_and_not_replaced():
    problem = Problem(**SWIRL, stokes_solver="multigrid")
    with Case(problem, Settings(), MPI.COMM_SELF) as case:
        objective = case.discretise()
        (solver := case.model.stokes()).ksp.setTolerances(max_it=1)
        outcome = case.keep(create_optimiser(objective, 1e-4)).minimise()
        assert "transform solver has evaluated" in outcome.failure and case.model.stokes() is solver


def test_the_reynolds_number_has_the_solids_size():
    disc = {"solid": "hypot(x-1,y-1)<0.2", "wall_u": "1, 0", "walls": "fixed,outflow,slip,slip"}
    result = solve(Problem(cells=(32, 16), domain=(0, 4, 0, 2), density=10, control_region=0, **disc))
    assert result.reynolds == pytest.approx(10 * 0.4 * np.linalg.norm(result.velocity, axis=-1).max(), rel=0.03)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"walls": "fixed,fixed,control,fixed", "control_region": 0, "upper": "0.1, 0.1"}, "-upper has no effect"),
        ({"weight_u": "y>=1"}, "the weight covers no volume"),
        ({"control_region": "x>2", "sparsity": 1}, "-sparsity has no effect"),
        ({"control_region": 0}, "-beta has no effect"),
        ({"walls": "fixed,fixed,fixed,slip"} | LID, "-wall_u has no effect"),
        (LID | {"weight_u": "y>0.5", "upper": "1, 1"}, None),
    ],
)
def test_options_that_do_nothing_get_a_warning(keywords, words):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solve(Problem(**SWIRL | keywords))
    assert any(words in str(warning.message) for warning in caught) if words else not caught
