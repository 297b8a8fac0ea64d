"""Solids, hidden bodies and samples in periodic boxes."""

import numpy as np
import pytest
from draws import fault
from launch import difference, on_ranks

from pstokes import Problem, solve

CHANNEL = ("periodic", "periodic", "fixed", "fixed")


def posts(x, y, **more):
    """The flow of a unit force through a square array that fills a fifth of the plane, with a post at (x, y)."""
    solid = f"min(abs(x-{x}), 1-abs(x-{x}))^2 + min(abs(y-{y}), 1-abs(y-{y}))^2 < 0.2/pi"
    return solve(Problem(cells=16, walls="periodic", force="1, 0", control_region=0, solid=solid, **more)).gather()


def check_posts():
    middle, moved = posts(0.5, 0.5), [posts(0, 0.875, stokes_solver=name) for name in ("transform", "multigrid")]
    if middle:
        u = middle.velocity[:-1, :-1, 0]
        weights = np.tile([2 / 3, 4 / 3], 16) / 32  # Simpson's
        assert 1 / (weights @ u @ weights) == pytest.approx(51.53, rel=1e-3)  # Sangani and Acrivos, 1982
        for result in moved:
            assert difference(result.velocity[:-1, :-1, 0], np.roll(u, (12, 16), (0, 1))) < 1e-8
            np.testing.assert_allclose(result.solid_forces, [[0, 0.875, -0.8, 0]], atol=1e-5)


@pytest.mark.parametrize("ranks", [1, 4])
def test_an_array_of_posts_has_the_published_drag_wherever_the_seams_lie(ranks):
    on_ranks(ranks, check_posts)


def samples():
    x, y = np.random.default_rng(0).random((2, 800))
    return np.c_[x, y, 4 * y * (1 - y) + np.sin(2 * np.pi * x) * y * (1 - y), 0 * x]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_samples_in_a_periodic_channel_are_solved_in_their_own_space():
    mix = {"cells": (20, 18), "domain": (0, 1, 0, 1), "walls": CHANNEL, "viscosity": 1, "beta": 1e-5, "data": samples()}
    result = solve(Problem(**mix))
    assert "samples" in result.preconditioner and result.iterations <= 25
    assert fault(mix, result) is None


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_hole_across_the_seam_is_one_body():
    data = samples()
    data = data[np.hypot((data[:, 0] + 0.55) % 1 - 0.5, data[:, 1] - 0.5) > 0.22]
    fit = {"cells": 12, "domain": (0, 1, 0, 1), "walls": CHANNEL, "beta": 1e-4, "control_region": "unsampled"}
    np.testing.assert_allclose(solve(Problem(data=data, **fit)).body_forces[:, :2], [[0.95, 0.5]], atol=0.02)
