"""The default fit where bodies and walls are in view, and with Reynolds stresses."""

import numpy as np
import pytest
from flows import around, channel, corner, cylinder, errors, lattice, sampled, stokeslets, taylor, vortex
from launch import difference, run

from pstokes import Problem, load, solve
from pstokes.measured.sampling import too_far_apart, wild_patch
from pstokes.measured.unsampled import find_coverage

BODY = [((0.45, 0.55), (1, 0))]


def pressure_error(result, flow, points):
    wrong, _, true, _ = errors(result, flow, points)
    return wrong / true


def coverage_of(points):
    points = np.unique(points, axis=0)
    return find_coverage(points, Problem(data=points).box((points.min(axis=0), points.max(axis=0))))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("points", [lattice(), np.random.default_rng(0).random((1200, 2))])
def test_a_slow_flow_around_a_hidden_body(points):
    flow, points = stokeslets(BODY), around(points, BODY, 0.12)
    result = solve(Problem(cells=28, data=sampled(flow, points)))
    assert pressure_error(result, flow, points) < 0.05 and not result.force_needed and result.state_residual < 1e-6
    np.testing.assert_allclose(result.body_forces, [[0.45, 0.55, 1, 0]], atol=0.05)


def test_a_fast_flow_has_its_lift_and_its_pressure_up_to_the_surface():
    """The lift is Kutta and Joukowski's. The samples end up to a spacing from the surface."""
    points = around(lattice(41), BODY, 0.15)
    np.savetxt("field.txt", sampled(cylinder, points))
    run("-data", "field.txt", "-cells", 36, "-density", 1, "-viscosity", 1e-5, "-output", "out.h5", ranks=3)
    result, angles = load("out.h5"), np.linspace(0, 2 * np.pi, 40)
    surface = BODY[0][0] + 0.15 * np.column_stack([np.cos(angles), np.sin(angles)])
    assert pressure_error(result, cylinder, points) < 0.03 and pressure_error(result, cylinder, surface) < 0.15
    np.testing.assert_allclose(result.body_forces[0, 2:], (0, 1), atol=0.05)
    assert result.at([[0.45, 0.55], [0.9, 0.9]], "sampled").tolist() == pytest.approx([0, 1])
    alone = solve(Problem(cells=36, data="field.txt", density=1, viscosity=1e-5))
    assert difference(alone.pressure, result.pressure) < 1e-5


@pytest.mark.filterwarnings("error")
def test_a_notch_is_a_wall_and_no_body():
    points = lattice(32)[(lattice(32)[:, 0] > 0.5) | (lattice(32)[:, 1] < 0.5)]
    result = solve(Problem(cells=32, data=sampled(corner, points)))
    assert pressure_error(result, corner, around(points, [((0.5, 0.5), 0)], 0.08)) < 0.08
    assert "body_forces" not in result


def test_a_thin_plate_is_a_hole():
    x, y = lattice().T
    assert coverage_of(lattice()[(y != 0.5) | (abs(x - 0.5) > 0.25)]).holes == 1


def test_the_default_grid_follows_the_window():
    points = lattice()[lattice()[:, 1] <= 0.25]
    result = solve(Problem(data=sampled(channel, points)))
    assert result.domain == pytest.approx((-0.125, 1.125, -0.0625, 0.3125))
    assert result.cells[0] / result.cells[1] == pytest.approx(1.25 / 0.375, rel=0.1)


@pytest.mark.parametrize("keywords", [{}, {"beta": 1e-2, "viscosity": 0.02, "cells": 16}])
def test_the_mean_of_an_oscillating_flow_has_the_mean_pressure(keywords):
    """Vortices that swing in a uniform stream leave a uniform mean, whose pressure is all the stresses'."""
    cells, points = taylor(drift=(0, 0), wave=np.pi), lattice()
    for number, size in enumerate(np.cos(2 * np.pi * np.arange(8) / 8)):
        np.save(f"{number}.npy", sampled(lambda x, a=size: (a * cells(x)[0] + (0.2, 0),), points, number))
    result = solve(Problem(**{"cells": 32, "viscosity": 1e-4} | keywords, data="?.npy", data_frames="mean", density=1))
    mean = cells(points)[1] / 2
    assert (
        result.reynolds_stresses
        and np.std(result.at(points, "pressure") - mean) < (0.1 if keywords else 0.03) * mean.std()
    )


def test_profiles_give_no_derivatives():
    points = np.unique(
        np.column_stack([np.repeat(np.linspace(0, 5, 6), 60), np.random.default_rng(0).random(360)]), axis=0
    )
    np.savetxt("field.txt", sampled(channel, points))
    done = run("-data", "field.txt", "-cells", 12)
    assert "too far apart to give derivatives" in done.stderr and "no force is needed" not in done.stdout


@pytest.mark.parametrize("count", [17, 33])
def test_wild_vectors_in_a_body_are_told_from_a_vortex(count):
    points, velocity = np.hsplit(sampled(vortex, lattice(count)), 2)
    assert wild_patch(points, velocity) is None and too_far_apart(points, velocity, coverage_of(points)) is None
    inside = np.linalg.norm(points - (0.7, 0.3), axis=1) < 4 / count
    velocity[inside] = np.random.default_rng(0).uniform(-1, 1, (inside.sum(), 2))
    assert "a body that was not masked" in wild_patch(points, velocity)
