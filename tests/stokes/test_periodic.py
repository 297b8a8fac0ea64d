"""Periodic walls, against the independent finite elements and against DOLFINx's optima."""

import numpy as np
import pytest
from distributed import SHAPES, model, own, random, whole
from draws import draw, verdict
from launch import difference, on_ranks
from reference import Reference

from pstokes import InputError, Problem, load, solve
from pstokes.fem import line_maps
from pstokes.stokes import edges

KINDS = {"f": "fixed", "s": "slip", "p": "periodic", "o": "outflow"}
CHANNEL = {"cells": (16, 8), "domain": (0, 2, 0, 1), "beta": 1e-5, "force": "1, 0", "target_u": "y*x*(2-x), (x-1)^2"}
SEEDS = (100004, 100012, 100013, 100014, 100015, 100017, 100023, 100027)
SLAB = {"cells": (4, 4, 4), "beta": 1e-4, "drag": 2, "target_u": "y*(1-y)*z, z, 4*x*(1-x)"}


def kinds(letters):
    return tuple(KINDS[letter] for letter in letters)


def check_against_lu(cells, letters, solver, drag=0):
    domain, walls = SHAPES[len(cells)]["domain"], kinds(letters)
    with model(cells, domain, viscosity=0.3, stokes_solver=solver, walls=walls, drag=drag) as ours:
        spaces = ours.spaces()
        right = [random(space, seed) for seed, space in enumerate(spaces)]
        solution = ours.stokes().solve(*(s.analyse(own(s, x)) for s, x in zip(spaces, right, strict=True)))
        expected = Reference(cells, domain, 0.3, drag, walls).stokes(*right)
        for space, field, theirs in zip(spaces, solution, expected, strict=True):
            assert difference(whole(space, space.synthesise(field)), theirs) < 1e-10, (solver, cells, letters)


def check_solvers():
    for solver in ("transform", "direct", "multigrid"):
        check_against_lu((12, 8), "ppff", solver)
        check_against_lu((3, 7), "sfpp", solver)
        check_against_lu((7, 2), "pppp", solver, drag=2)
        check_against_lu((4, 3, 2), "ffppfs", solver)
        check_against_lu((2, 3, 4), "ppsfpp", solver)
    # The code of large grids: FFTs in place of matrices, and edges that are not stored.
    line_maps.LONGEST_DENSE, edges.MOST_STORED, before = 0, 0, (line_maps.LONGEST_DENSE, edges.MOST_STORED)
    try:
        for cells, letters in (((12, 7), "ppff"), ((3, 2, 4), "ffffpp"), ((4, 3, 2), "ppppff")):
            check_against_lu(cells, letters, "transform")
    finally:
        line_maps.LONGEST_DENSE, edges.MOST_STORED = before


def check_optima():
    """DOLFINx found these with the same elements."""
    optima = (CHANNEL, "ppff", 35.8715777, 0.211750041), (SLAB, "ppppsf", 17.4086828, 0.284807561)
    for mix, walls, norm, cost in optima:
        for options in ("", "-levels 2", "-stokes_solver direct"):
            result = solve(Problem(**mix, walls=kinds(walls)), options=options)
            assert (result.control_norm, result.cost) == pytest.approx((norm, cost), rel=1e-6)
    if result := result.gather():
        assert result.velocity.shape == (9, 9, 9, 3) and result.pressure.shape == (5, 5, 5)
        assert np.array_equal(result.velocity[:, -1], result.velocity[:, 0])
        assert np.array_equal(result.pressure[..., -1], result.pressure[..., 0])


def check_all():
    check_solvers()
    check_optima()


@pytest.mark.parametrize("ranks", [1, 3])
def test_solvers_and_optima(ranks):
    on_ranks(ranks, check_all)


@pytest.mark.parametrize("seed", SEEDS)
def test_random_mixes(seed):
    assert "periodic" in draw(seed)["walls"] and verdict(seed) is None


def test_a_restart_from_the_optimum_needs_no_iteration(tmp_path):
    problem, path = Problem(**CHANNEL, walls=kinds("ppff"), levels=2), tmp_path / "channel.h5"
    first = solve(problem)
    first.save(path)
    assert np.array_equal(load(path).control, first.control)
    assert solve(problem, options=f"-restart {path}").iterations == 0 < first.iterations


def test_inertia_alone_holds_a_periodic_box_in_time():
    mix = {"cells": 4, "walls": "periodic", "force": "3, 0", "control_region": 0, "density": 2, "time": 1, "steps": 4}
    np.testing.assert_allclose(solve(Problem(**mix)).final_velocity - [1.5, 0], 0, atol=1e-12)
    with pytest.raises(InputError, match="nothing holds the fluid along x"):
        solve(Problem(**mix, scheme="periodic"))


@pytest.mark.parametrize(
    ("mix", "message"),
    [
        ({"walls": kinds("pfff")}, "across x are periodic and fixed"),
        ({"walls": kinds("sspp")}, "periodic walls nothing holds the fluid along y"),
        ({"walls": "periodic", "drag": 1, "wall_u": "1, 0", "target_u": "0, 0"}, "-wall_u has no effect"),
        ({"walls": "periodic", "drag": 1, "data": np.zeros((9, 4))}, "needs -domain"),
    ],
)
def test_refusals(mix, message):
    with pytest.raises(InputError, match=message):
        solve(Problem(cells=4, **mix))
