"""Optima with objectives, unknowns and constraints."""

import numpy as np
import pytest
from launch import on_ranks, run, solved
from petsc4py import PETSc

import pstokes
from pstokes import InputError, Problem, ReducedFunctional, solve

SWIRL, LID = {"target_u": "y-0.5, 0.5-x"}, {"wall_u": "4*x*(1-x)*(y>=1), 0"}
TWO_LIDS = {"unknowns": "a=1, b=-1", "wall_u": "4*x*(1-x)*(a*(y>=1) + b*(y<=0)), 0"}
# From DOLFINx with the same elements: the keywords, what is compared, and within what.
REFERENCES = [
    (
        LID | {"cells": 16, "beta": 1e-4, "objective": "integral((vorticity-8*x)^2)/2"},
        {"control_norm": 2.37356027, "cost": 15.6568189},
        1e-6,
    ),
    (
        LID
        | SWIRL
        | {
            "cells": 12,
            "beta": 1e-3,
            "density": 1,
            "viscosity": 0.05,
            "objective": "integral(shear_rate^2/2000 + u^4)",
        },
        {"control_norm": 2.20010537, "cost": 0.0412417737},
        1e-6,
    ),
    (
        SWIRL | TWO_LIDS | {"cells": 12, "density": 1, "viscosity": 0.02, "objective": "1e-3*(a^2+b^2)"},
        {"unknown_a": 0.962321, "unknown_b": -0.962321, "cost": 0.0360963099},
        1e-5,
    ),
    (
        LID
        | {
            "cells": 12,
            "unknowns": "a=0.3",
            "viscosity": "1+a*y",
            "drag": 5,
            "objective": "integral((u-y^3+0.25)^2)/2 + 1e-4*a^2",
        },
        {"unknown_a": 2.365577, "cost": 0.0189601865},
        1e-5,
    ),
]
DIFFUSER = {
    "unknowns": "m(x,y)=0.5 in 0..1",
    "drag": "25000*(1-1.1*m/(m+0.1))",
    "objective": "integral(dissipation)/2",
    "constraint": "integral(m) <= 0.5",
    "wall_u": "4*y*(1-y)*(x<=0) + max(3-108*(y-0.5)^2, 0)*(x>=1), 0",
}
CHANNEL = {"cells": (2, 16), "walls": "periodic,periodic,fixed,fixed", "domain": (0, 1, 0, 1), "force": "1, 0"}


def check_references():
    for keywords, values, within in REFERENCES:
        result = solve(Problem(**keywords))
        assert {name: result[name] for name in values} == pytest.approx(values, rel=within)
        assert sum(result.term_values) == pytest.approx(result.cost)


@pytest.mark.parametrize("ranks", [1, 3])
def test_the_reference_values(ranks):
    on_ranks(ranks, check_references)


def test_the_diffuser_is_as_good_as_by_optimality_criteria():
    solve(Problem(cells=48, **DIFFUSER), options={"output": "design.h5"})
    result = pstokes.load("design.h5")
    assert result.cost <= 1.002 * 30.693  # by DOLFINx
    assert result.constraint_values == pytest.approx([0.5])
    assert result.unknown_m.shape == result.pressure.shape
    assert result.at([(0.5, 0.5), (0.9, 0.05)], "unknown_m").tolist() == [1, 0]
    assert result.nodal_drag.max() == pytest.approx(25000)


@pytest.mark.parametrize("more", [{}, {"density": 20}, {"upper": "2, 9"}, {"walls": "control,fixed,slip,control"}])
def test_an_objective_gives_what_the_same_target_gives(more):
    common, misfit = LID | more | {"cells": 6, "beta": 1e-4}, "integral((u-y+0.5)^2 + (v-0.5+x)^2)/2"
    wanted = solve(Problem(**common, **SWIRL))
    for objective in misfit, f"sqrt(({misfit})^2)":
        found = solve(Problem(**common, objective=objective))
        assert found.cost == pytest.approx(wanted.cost, rel=1e-8)
        assert found.control == pytest.approx(wanted.control, abs=1e-5)


@pytest.mark.parametrize(
    ("more", "a", "b"),
    [
        ({}, 2, 1),
        ({"optimiser": "tao"}, 2, 1),
        ({"unknowns": "a=1 in 0..1.5, b=0"}, 1.5, 1),
        ({"constraint": "a+b <= 1"}, 1, 0),
        ({"constraint": "a+b <= 9; a^2+b^2 == 20"}, 4, 2),
        ({"constraint": "a+b >= 5", "unknowns": "a=1 in 0..9, b=0 in 0..9", "optimiser": "asymptotes"}, 3, 2),
    ],
)
def test_bounds_and_constraints_on_a_paraboloid(more, a, b):
    keywords = TWO_LIDS | {"cells": 4, "objective": "(a-2)^2 + (b-1)^2"} | more
    result = solve(Problem(**keywords), options={"ksp_rtol": 1e-7})
    assert (result.unknown_a, result.unknown_b) == pytest.approx((a, b), abs=1e-5)


def test_a_constraint_on_the_flow_sets_the_force_that_drives_it():
    keywords = CHANNEL | {"unknowns": "g=1", "force": "g, 0", "objective": "g^2", "constraint": "integral(u) == 0.5"}
    assert solve(Problem(**keywords)).unknown_g == pytest.approx(6)  # Poiseuille's flux is g/12


def test_a_power_laws_index_is_found_from_its_profile():
    x, y = np.random.default_rng(1).random((2, 200))
    u = 0.6 / 1.6 * (0.5 ** (1.6 / 0.6) - abs(y - 0.5) ** (1.6 / 0.6))
    keywords = {"unknowns": "n=1 in 0.2..2, k=0.5", "viscosity": "k*shear_rate^(n-1)"}
    result = solve(Problem(**CHANNEL, **keywords, data=np.column_stack([x, y, u, 0 * u])))
    assert (result.unknown_n, result.unknown_k) == pytest.approx((0.6, 1), rel=0.01)


def test_the_error_bar_of_a_number_is_that_of_least_squares():
    x, y, *noise = np.r_[np.random.default_rng(2).random((2, 300)), np.random.default_rng(3).normal(0, 0.01, (2, 300))]
    shape = y * (1 - y) / 2
    data = np.column_stack([x, y, 3 * shape + noise[0], noise[1]])
    result = solve(Problem(**CHANNEL | {"force": "g, 0"}, unknowns="g=1", data=data, error_bars=4, noise=0.01))
    assert result.unknown_g == pytest.approx(shape @ data[:, 2] / (shape @ shape))
    assert result.unknown_g_std == pytest.approx(0.01 / np.linalg.norm(shape))


def test_an_initial_state_is_found_from_later_frames():
    x, y = np.random.default_rng(4).random((2, 80))
    t = np.repeat([0.05, 0.1], 40)
    u = 2 * np.sin(np.pi * y) * np.exp(-(np.pi**2) * t)
    np.savetxt("frames.csv", np.column_stack([t, x, y, u, 0 * u]), delimiter=",", header="t,x,y,u,v", comments="")
    keywords = CHANNEL | {"force": None, "time": 0.1, "steps": 20, "density": 1, "data": "frames.csv", "error_bars": 2}
    result = solve(Problem(**keywords, unknowns="a=0", initial_u="a*sin(pi*y), 0", noise=0.1))
    assert result.unknown_a == pytest.approx(2, rel=3e-3)
    assert result.unknown_a_std == pytest.approx(0.1 / np.linalg.norm(u / 2), rel=3e-3)
    forced = solve(Problem(**keywords | {"error_bars": None, "steps": 4, "beta": 1e-7}))
    assert forced.velocity_error < 0.02


def test_a_stopped_run_goes_on_from_its_unknowns():
    words = ["-cells", "6", "-time", "1", "-steps", "3", "-density", "1", "-unknowns", "b(t)=0, m(x,y)=0"]
    words += ["-wall_u", "b*(y>=1), 0", "-force", "m, 0", "-objective", "integral((u-t*y)^2 + 1e-3*m^2) + 1e-3*b^2"]
    whole = solved(*words)
    assert (whole.unknown_b.shape, whole.unknown_m.shape) == ((3,), (7, 7))
    run(*words, "-ksp_max_it", "3", "-output", "part.h5", code=3, ranks=2)
    resumed = solved(*words, "-restart", "part.checkpoint.h5", output="rest.h5")
    assert resumed.cost_history[0] == pytest.approx(pstokes.load("part.checkpoint.h5").cost)
    assert resumed.unknown_m == pytest.approx(whole.unknown_m, abs=1e-7)
    assert "unknown     b(t) from" in run("info", "rest.h5").stdout


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"objective": "u^2 + a"}, "u is a field, so it cannot stand outside integral"),
        ({"unknowns": "a=1, b=1, c=2"}, "nothing uses c"),
        ({"unknowns": "a=3 in 0..2, b=0"}, "start of a, 3, lies outside its bounds"),
        ({"constraint": "a+b <= 1; a+b >= 2"}, "cannot hold"),
        ({"constraint": "integral(u^2) <= -1"}, "cannot hold"),
        (DIFFUSER | {"cells": 6, "constraint": "integral(m) >= 2"}, "cannot hold"),
        ({"objective": "integral(u*y) + b^2"}, "falls without end"),
        ({"objective": "-integral(u^2)"}, "falls without end"),
        (
            {"wall_u": "a*y*(1-y)*(x<=0) + b*y*(1-y)*(x>=1), 0", "unknowns": "a=1, b=1", "objective": "a^2 + (b-1)^2"},
            "flux",
        ),
        ({"control_region": 1, "sparsity": 1}, "-sparsity cannot go with"),
    ],
)
def test_refusals(more, message):
    with pytest.raises(InputError, match=message):
        solve(Problem(**TWO_LIDS | {"cells": 4, "objective": "a^2 + b^2"} | more))


def test_a_functional_serves_petscs_own_solvers():
    problem = Problem(**SWIRL, cells=8, beta=1e-5, control_region=1, **TWO_LIDS, objective="1e-3*(a^2+b^2)")
    with ReducedFunctional(problem) as functional:
        x, step = functional.start(), functional.start()
        assert functional.fields(x)["b"] == -1
        ksp = PETSc.KSP().create()
        ksp.setPC(functional.preconditioner(x))
        ksp.setOperators(functional.hessian(x))
        ksp.setType("fcg")
        ksp.setTolerances(1e-12)
        ksp.solve(functional.gradient(x), step)
        result = functional.result(x - step)
        assert ksp.getIterationNumber() < 15
    assert result.converged
    assert result.cost == pytest.approx(solve(problem).cost)


def test_the_solids_force_is_that_of_the_table():
    keywords = {"cells": 10, "solid": "hypot(x-0.45,y-0.52)<0.2", "drag": "3+x", "force": "y^2, 1", "beta": 1}
    keywords |= {"time": 0.1, "steps": 2, "density": 9, "wall_u": "t*x*(1-x)*(y>=1), 0"}
    result = solve(Problem(**keywords, objective="solid_fx + solid_fy"))
    assert result.term_values[:2] == pytest.approx(0.05 * result.surface_forces[:, 0, 2:4].sum(axis=0), rel=1e-7)
