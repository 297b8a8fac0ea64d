"""Flows around solids that are known exactly, or from fitted meshes."""

import numpy as np
import pytest
from launch import difference

import pstokes

TURNING = {"beta": 1e-5, "target_u": "y-0.5, 0.5-x"}
# ‖f‖, the velocity's error and J, in the limit of meshes that are fitted to the fluid.
FITTED = {
    "(x-0.4)^2+(y-0.55)^2<0.04": (38.741, 0.62302, 0.039058),
    "(x>0.6)*(y<0.45)": (27.894, 0.788, 0.0447),
    "x+0.6*y>1": (24.628, 0.78930, 0.036882),
}


def flow(**keywords):
    return pstokes.solve(pstokes.Problem(control_region=0, **keywords))


@pytest.mark.parametrize("solid", FITTED)
def test_optima_equal_those_of_fitted_meshes(solid):
    result = pstokes.solve(pstokes.Problem(cells=64, solid=solid, levels=3, cycle="v", **TURNING))
    assert (result.control_norm, result.velocity_error, result.cost) == pytest.approx(FITTED[solid], rel=3e-3)
    assert result.iterations <= 8


@pytest.mark.parametrize("centre", [(0.5, 0.5), (0.437, 0.519), (0.561, 0.408)])
def test_a_disc_that_moves_and_turns(centre):
    """Stokes's flow around a disc of radius 0.2 and unit speed, whose force is 8π, and a vortex."""

    def exact(x, y):
        x, y = x - centre[0], y - centre[1]
        square = (x * x + y * y) / 0.04
        along, radial = 1 / square - np.log(square), 50 * (1 - 1 / square) / square
        return along + radial * x * x - y / square, radial * x * y + x / square

    result = flow(
        cells=32,
        solid=lambda x, y: np.hypot(x - centre[0], y - centre[1]) < 0.2,
        solid_u=lambda x, y: (1 + centre[1] - y, x - centre[0]),
        wall_u=exact,
    )
    np.testing.assert_allclose(result.solid_forces, [[*centre, 8 * np.pi, 0]], rtol=2e-3, atol=5e-3)
    x, y = np.meshgrid(result.x, result.y)
    radius = np.hypot(x - centre[0], y - centre[1])
    inside, far = radius < 0.2, radius > 0.27
    assert (result.solid == inside).all() and not result.nodal_pressure[radius < 0.1].any()
    assert (result.velocity[inside, 1] == x[inside] - centre[0]).all()
    assert difference(result.velocity[far].T, np.array(exact(x[far], y[far]))) < 1e-3
    assert np.std(result.nodal_pressure[far] - 4 * (x - centre[0])[far] / radius[far] ** 2) < 0.05


def test_a_sphere_has_stokes_drag():
    def exact(*point):
        offsets = np.array(point) - 0.5
        ratio = 0.25 / np.linalg.norm(offsets, axis=0)
        velocity = 12 * (ratio**3 - ratio**5) * offsets[0] * offsets
        velocity[0] += 0.75 * ratio + 0.25 * ratio**3
        return velocity

    result = flow(cells=(10, 10, 10), solid="(x-0.5)^2+(y-0.5)^2+(z-0.5)^2<1/16", solid_u="1, 0, 0", wall_u=exact)
    np.testing.assert_allclose(result.solid_forces[0, 3:], [1.5 * np.pi, 0, 0], rtol=5e-3, atol=1e-3)


@pytest.mark.parametrize("height", [0.25, 0.27, 0.3125, 0.36])
def test_shear_over_a_flat_solid_is_exact_wherever_its_surface_lies(height):
    result = flow(cells=8, solid=f"y<{height}", wall_u=f"(y>=1)*{1 - height}, 0", walls="outflow,outflow,fixed,fixed")
    above = result.y >= 0.375
    assert difference(result.velocity[above, :, 0], result.y[above, None] - height) < 1e-5


def test_a_channel_between_solids_has_poiseuilles_pressure():
    channel = {"domain": (0, 2, 0, 1), "walls": "fixed,outflow,fixed,fixed", "wall_u": "(y-0.21)*(0.83-y), 0"}
    result = flow(cells=(32, 16), solid="(y<0.21)+(y>0.83)", **channel)
    assert difference(result.nodal_pressure[16, 8:], 2 * (2 - result.x[8:])) < 5e-3
    assert result.solid_forces.shape == (0, 4)


def test_solids_that_move_with_the_fluid_feel_its_pressure_alone():
    """With u = (t, 0) everywhere, −∇p is ρ + σt less the given force, and the solids exert −|solid| times that."""
    discs = "((x-0.7)^2+(y-0.3)^2<0.15^2) + ((x-0.3)^2+(y-0.65)^2<0.2^2)"
    fluid = {"density": 2, "drag": 3, "force": "1, -4", "time": 1, "steps": 2}
    result = flow(cells=16, solid=discs, solid_u="t, 0", wall_u="t, 0", **fluid)
    areas = np.pi * np.array([0.2, 0.15]) ** 2
    for forces, t in zip(result.solid_forces, result.t, strict=True):
        np.testing.assert_allclose(forces[:, :2], [[0.3, 0.65], [0.7, 0.3]], atol=1e-3)
        np.testing.assert_allclose(forces[:, 2:], -np.outer(areas, [1 + 3 * t, 4]), rtol=5e-3)


def test_a_solid_that_blows_needs_a_way_out():
    source = {"cells": 16, "solid": "(x-0.5)^2+(y-0.5)^2<0.04", "solid_u": "x-0.5, y-0.5"}
    result = flow(**source, walls="fixed,outflow,fixed,fixed")
    speeds = result.velocity[:, -1, 0]
    assert (speeds[:-1:2] + 4 * speeds[1::2] + speeds[2::2]).sum() / 96 == pytest.approx(0.08 * np.pi, rel=2e-3)
    with pytest.raises(
        pstokes.InputError, match=r"net flux of 0\.251\d into the fluid, and -solid leaves it no way out"
    ):
        flow(**source)


def test_samples_around_a_known_disc_give_its_force():
    """The walls of the window are open, and the samples' own preconditioner has to bend its flows around the disc."""
    points = np.indices((25, 25)).reshape(2, -1).T / 24
    x, y = (points - 0.5).T
    square = np.maximum((x * x + y * y) / 0.04, 1)
    radial = 50 * (1 - 1 / square) / square
    velocity = np.column_stack([1 / square - np.log(square) - 1 + radial * x * x, radial * x * y])
    velocity += np.random.default_rng(0).normal(0, 0.003, velocity.shape)
    result = pstokes.solve(
        pstokes.Problem(data=(points, velocity), cells=32, beta=1e-3, solid="(x-0.5)^2+(y-0.5)^2<0.04")
    )
    assert result.solid_forces[0, 2] == pytest.approx(8 * np.pi, rel=0.01)
    assert "samples" in result.preconditioner and result.iterations < 20


@pytest.mark.parametrize(("cells", "slope"), [((8, 16), 0), ((32, 16), 0.3)])
def test_a_long_channel_over_a_solid_floor_has_the_flow_of_lubrication_theory(cells, slope):
    """With the gap g and the flux Q, the profile is a parabola and −dp/dx = 12Q/g³."""
    length, gap = 1000, 0.73
    floor = {"solid": f"y<{1 - gap}+{slope / length}*x", "wall_u": f"6*(y-{1 - gap})*(1-y)/{gap**3}, 0"}
    walls = "fixed,outflow,fixed,fixed"
    result = pstokes.solve(
        pstokes.Problem(domain=(0, length, 0, 1), cells=cells, walls=walls, control_region=0, **floor)
    )
    gaps, depths = gap - slope * result.x / length, 1 - result.y[:, None]
    assert result.pressure[-2, 0] == pytest.approx(6 * length * (gap + gaps[-1]) / (gap * gaps[-1]) ** 2, rel=3e-3)
    errors = result.velocity[..., 0] - 6 * depths * (gaps - depths) / gaps**3
    assert np.sqrt(np.mean(errors[depths < gaps] ** 2)) < 0.01 / gap
