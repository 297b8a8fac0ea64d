"""The split fit."""

import numpy as np
import pytest
from flows import around, beltrami, errors, lattice, rms, sampled, taylor, vortex, whirl
from launch import difference, solved

from pstokes import Problem, solve

FAST = {"density": 1, "viscosity": 1e-5}
CELLS = taylor(drift=(0, 0))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("flow", "points"),
    [
        (whirl, lattice()),
        (CELLS, np.random.default_rng(0).random((1500, 2))),
        (CELLS, around(lattice(41), [((0.4, 0.5), 0)], 0.2)),
    ],
)
def test_a_fast_flow_gets_its_pressure(flow, points):
    result = solve(Problem(cells=36, data=sampled(flow, points), **FAST))
    pressure, _, true_pressure, _ = errors(result, flow, points)
    assert result.data_inertia == "split" and not result.force_needed and pressure < 0.02 * true_pressure


def test_in_3d():
    points = lattice(9, 3)
    result = solve(Problem(cells=6, data=sampled(beltrami, points), beta=1e5, data_inertia="split", **FAST))
    pressure, _, true_pressure, _ = errors(result, beltrami, points)
    assert pressure < 0.2 * true_pressure  # of which the linear pressure of four cells across makes most


def test_the_velocity_is_that_of_no_inertia_and_a_true_force_remains():
    """The channel's inertia is nil and a lone vortex's is a gradient, so the vortex's force stays as it was."""

    def flow(points):
        velocity, _, force = vortex(points)
        velocity[:, 0] -= 4 * points[:, 1] * (1 - points[:, 1])
        return velocity, 100 * whirl(points, 0.12)[1], force

    keywords = {"cells": 24, "data": sampled(flow, lattice()), "beta": 3e-7}
    stokes, split = solve(Problem(**keywords)), solve(Problem(density=100, data_inertia="split", **keywords))
    pressure, force, true_pressure, true_force = errors(split, flow, lattice())
    assert difference(split.velocity, stokes.velocity) < 1e-9 and split.force_needed
    assert pressure < 0.05 * true_pressure and force < 0.2 * true_force


def test_a_given_beta_is_coupled():
    result = solve(Problem(cells=6, data=sampled(vortex, lattice(9)), beta=1e-5, density=1))
    assert result.data_inertia == "coupled" and result.flow_residual < 1e-8


def test_samples_in_a_solid_are_left_out_and_leave_no_hole():
    """A cylinder that turns drives a free vortex, whose pressure is −u²/2."""

    def flow(points):
        x, y = (points - 0.5).T
        squares = np.maximum(x * x + y * y, 0.04)
        return 0.2 * np.column_stack([-y, x]) / squares[:, None], -0.02 / squares, 0 * points

    solid = {"solid": "(x-0.5)^2 + (y-0.5)^2 < 0.0399", "solid_u": "5*(0.5-y), 5*(x-0.5)"}
    rows, fluid = sampled(flow, lattice(25)), around(lattice(25), [((0.5, 0.5), 0)], 0.1997)
    result = solve(Problem(cells=24, data=rows, beta=1e4, data_inertia="split", **solid, **FAST))
    assert result.samples_used == len(fluid) == len(rows) - result.samples_in_solid
    pressure, _, true_pressure, _ = errors(result, flow, around(fluid, [((0.5, 0.5), 0)], 0.27))
    assert pressure < 0.05 * true_pressure and rms(result.solid_forces[:, 2:]) < 0.01


def test_the_choice_and_the_bars_depend_on_no_rank_and_no_order():
    rows = sampled(whirl, around(lattice(21), [((0.7, 0.3), 0)], 0.15))
    np.savetxt("field.txt", rows[::-1])
    one = solve(Problem(cells=14, data=rows, error_bars=4, **FAST))
    four = solved("-data", "field.txt", "-cells", 14, "-density", 1, "-viscosity", 1e-5, "-error_bars", 4, ranks=4)
    assert one.beta == four.beta and difference(four.pressure, one.pressure) < 1e-6
    np.testing.assert_allclose(four.beta_search, one.beta_search, rtol=1e-4)
    assert difference(four.control, one.control) < 1e-6 and difference(four.pressure_std, one.pressure_std) < 1e-4
