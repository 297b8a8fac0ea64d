"""The problem is the box's on the fluid alone, whatever else is asked and on any number of ranks."""

import numpy as np
import pytest
from distributed import model, own, random
from launch import difference, on_ranks
from mpi4py import MPI

import pstokes
from pstokes.solids import holding
from pstokes.stokes.create import create_stokes

DISC = "(x-0.45)^2+(y-0.55)^2<0.06"
TARGETS = {"beta": 1e-4, "target_u": "y-0.5, 0.5-x", "gamma_p": 1e-3, "target_p": "x*y+x"}
# Each goes with a solid that ends on the cells' faces at y = 0.25, and with the box that it leaves.
MIXES = {
    "pressure": TARGETS | {"drag": 5, "weight_u": "1+x", "walls": "slip,fixed,fixed,fixed"},
    "walls": TARGETS | {"walls": "fixed,fixed,fixed,control", "beta_wall": 1e-3, "wall_u": "(x<=0)*(y-0.25)*(1-y), 0"},
    "limits": {"beta": 1e-4, "target_u": "y-0.5, 0.5-x", "lower": "1, -5", "control_region": "x<0.5"},
    "inertia": TARGETS | {"density": 30, "walls": "fixed,outflow,fixed,fixed", "wall_u": "(y-0.25)*(1-y), 0"},
    "time": {"beta": 1e-4, "target_u": "t*y, 0", "time": 1, "steps": 2, "density": 5, "convection": "off"},
}


def solve(**keywords):
    return pstokes.solve(pstokes.Problem(**keywords))


@pytest.mark.parametrize("name", MIXES)
def test_a_solid_floor_is_a_wall(name):
    ours = solve(cells=(9, 12), domain=(0, 0.75, 0, 1), solid="y<0.25", **MIXES[name])
    box = solve(cells=9, domain=(0, 0.75, 0.25, 1), **MIXES[name])
    assert (ours.control_norm, ours.cost) == pytest.approx((box.control_norm, box.cost), rel=5e-3)
    assert difference(ours.velocity[..., 8:, :, :], box.velocity[..., 2:, :, :]) < 0.02
    assert not ours.control[..., :6, :, :].any() and not ours.velocity[..., :6, :, :].any()


def test_data_within_the_solid_count_for_nothing():
    plain = solve(cells=8, solid=DISC, force="y, 0", weight_u="1+x", **TARGETS)
    hole = f"sqrt(0.5-({DISC}))*0"  # not a number in the solid
    data = {"target_u": f"y-0.5+{hole}, 0.5-x", "target_p": f"x*y+x+{hole}", "force": f"y+{hole}, 0"}
    assert solve(cells=8, solid=DISC, weight_u=f"1+x+{hole}", **TARGETS | data).cost == pytest.approx(
        plain.cost, rel=1e-9
    )


def test_each_part_of_the_fluid_has_its_own_level():
    wall = {"cells": 16, "solid": "abs(x-0.5)<0.11", "control_region": 0, "force": "1, 0"}
    for keywords, left, right in (
        ({}, 0.195, 0.805),
        ({"pressure_gauge": "corner"}, 0, 0.805),
        ({"walls": "fixed,outflow,fixed,fixed"}, 0.195, 1),
    ):
        result = solve(**wall, **keywords)
        x = result.x[::2]
        expected = np.where(x < 0.45, x - left, np.where(x > 0.55, x - right, 0))
        assert abs(result.pressure - expected)[:, abs(x - 0.5) > 0.1].max() < 5e-3 and not result.pressure[:, 8].any()


def check_symmetry(cells, solid, walls):
    """The adjoint is the state's transpose, through the pressure and the controlled walls too."""
    with model(cells, solid=solid, walls=walls, drag=2) as ours:
        flow, (velocity, pressure), controls = ours.equations(), ours.spaces(), ours.controls(1.0)
        load, pull, source = (s.analyse(own(s, random(s, n))) for n, s in enumerate((velocity, velocity, pressure)))
        wall = ours.walls().balance(np.random.default_rng(0).standard_normal(ours.walls().size))
        (u, p), adjoint = flow.state(load, wall), flow.adjoint(pull, source)
        backward = controls.dot(load, adjoint.velocity) + controls.dot(wall, adjoint.reaction)
        assert controls.dot(u, pull) + controls.dot(p, source) == pytest.approx(backward, rel=1e-9)


def check_ranks():
    check_symmetry((10, 8), "(abs(x+0.2*y-0.5)<0.15)+(x>0.8)*(y<0.3)", "control,outflow,control,slip")
    bodies = "((x-0.3)^2+(y-0.5)^2<0.02) + (abs(x-0.7)<0.13)*(abs(y-0.4)<0.16) + (x+y>1.7)"
    problem = pstokes.Problem(cells=16, solid=bodies, solid_u="(x<0.5), 0", **TARGETS)
    alone = pstokes.solve(problem, MPI.COMM_SELF)
    holding.MOST_ROWS[2] = 30  # so that the ranks share blocks
    shared = pstokes.solve(problem)
    assert shared.cost == pytest.approx(alone.cost, rel=1e-9) and shared.solid_forces.shape == (2, 4)
    assert difference(shared.solid_forces, alone.solid_forces) < 1e-8


def test_the_adjoint_is_the_transpose_in_3d():
    check_symmetry((4, 4, 3), "x+y+0.3*z<0.7", "fixed,control,slip,outflow,fixed,control")


def test_an_imaginary_drag_is_a_load():
    """The flow for the drag σ + iμ is the real solver's for the load less iμu, part by part."""
    with model((8, 6), solid="x+2*y<0.9", walls="fixed,outflow,outflow,slip", drag=2) as ours:
        spaces = ours.spaces()
        load, source = (np.random.default_rng(0).standard_normal((space.size, 2)) @ [1, 1j] for space in spaces)
        with create_stokes("transform", *spaces, ours.physics, "", (), ours.solid(), 300) as wave:
            flow = wave.solve(load, source)
        for part in (np.real, np.imag):
            expected = ours.stokes().solve(part(load - 300j * flow[0]).copy(), part(source).copy())
            assert max(difference(part(field), theirs) for field, theirs in zip(flow, expected, strict=True)) < 1e-9


def test_on_four_ranks():
    on_ranks(4, check_ranks)


@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_every_stokes_solver_serves(solver):
    step = {
        "cells": 6,
        "solid": "(x<0.4)*(y<0.4)",
        "walls": "fixed,outflow,fixed,fixed",
        "wall_u": "y-0.4, 0",
        **TARGETS,
    }
    assert solve(**step, stokes_solver=solver).cost == pytest.approx(solve(**step).cost, rel=1e-9)


def test_a_small_beta_takes_no_more_steps_where_no_coarser_grid_serves():
    """While the cells resolve the boundary layer, the shifted base leaves a spectrum in [½, 1]: 14 steps of CG."""
    keywords = {"cells": (82, 40), "solid": "(x>0.6)*(y<0.45)", "target_u": "y-0.5, 0.5-x", "beta": 1e-8}
    result = solve(**keywords)
    assert "more drag" in result.preconditioner and result.iterations <= 17
