"""The pressure and the force from samples of flows for which both are known."""

import numpy as np
import pytest
from flows import channel, errors, kovasznay, lattice, rms, sampled, stokeslet, uniform, vortex

from pstokes import Problem, solve

# The largest rms errors of the pressure and the force.
ALLOWED = {
    channel: (0.03 * 2.38, 0.8),
    uniform: (0.1, 0.8),
    stokeslet: (0.1 * 0.047, 0.1 * 0.2),
    vortex: (0.1 * 2.38, 0.3 * 36.9),
}


@pytest.mark.parametrize("flow", ALLOWED)
@pytest.mark.parametrize("scattered", [False, True])
def test_an_open_window_gives_the_pressure_and_the_force(flow, scattered):
    points = np.random.default_rng(7).random((1089, 2)) if scattered else lattice()
    result = solve(Problem(cells=32, data=sampled(flow, points, seed=3)))
    assert (np.array(errors(result, flow, points)[:2]) < ALLOWED[flow]).all()
    assert result.noise == pytest.approx(0.01 * rms(flow(points)[0]), rel=0.07)
    assert result.force_needed == (flow is vortex) and set(result.walls) == {"control"}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("flow", "noise", "allowed"), [(vortex, 1e-3, (0.02, 0.07)), (stokeslet, 0, (0.015, 0))])
def test_better_samples_give_a_better_pressure(flow, noise, allowed):
    pressure, force, true_pressure, true_force = errors(
        solve(Problem(cells=32, data=sampled(flow, lattice(47), noise=noise))), flow, lattice(47)
    )
    assert pressure < allowed[0] * true_pressure and force < allowed[1] * true_force + 0.02


def test_repeated_rows_are_no_new_evidence():
    samples = sampled(vortex, np.random.default_rng(0).random((150, 2)), noise=0.1)
    once, twice = (solve(Problem(cells=32, data=np.vstack([samples] * count))) for count in (1, 2))
    assert (twice.beta, twice.noise) == pytest.approx((once.beta, once.noise), rel=1e-3)


@pytest.mark.parametrize("flow", [channel, vortex])
def test_water_in_a_microchannel(flow):
    length, speed, viscosity, points = 1e-4, 1e-3, 1e-3, lattice()
    samples = sampled(flow, points)
    plain = solve(Problem(cells=32, data=samples))
    si = solve(Problem(cells=32, data=samples * [length, length, speed, speed], viscosity=viscosity))
    np.testing.assert_allclose(si.pressure * length / speed / viscosity, plain.pressure, atol=0.03)


def test_a_hele_shaw_flow():
    def flow(points):
        z = points @ [1, 1j] - (-0.4 + 0.5j)
        velocity = 1 - 0.1 / z**2
        return np.column_stack([velocity.real, -velocity.imag]), -1200 * (z + 0.1 / z).real, 0 * points

    found = errors(solve(Problem(cells=32, data=sampled(flow, lattice()), drag=1200)), flow, lattice())
    assert found[0] < 0.01 * found[2]


def test_a_channel_in_3d():
    points = lattice(11, 3)
    found = errors(solve(Problem(cells=8, data=sampled(channel, points))), channel, points)
    assert found[0] < 0.05 * found[2]


def test_kovasznays_flow_needs_its_inertia():
    points = lattice() * (1.5, 2) - 0.5
    result = solve(Problem(data=sampled(kovasznay, points), viscosity=1 / 40, density=1, data_inertia="coupled"))
    found = errors(result, kovasznay, points)
    assert found[0] < 0.03 * found[2]
    # The search's last trial is the start, and the finest grid is not factored.
    assert result.iterations <= 5 and result.levels == 2


def test_the_iterations_do_not_grow_with_the_grid():
    counts = [solve(Problem(cells=n, data=sampled(vortex, lattice()), beta=1e-6)).iterations for n in (64, 128)]
    assert counts[1] <= counts[0] <= 20


def test_samples_that_cross_a_fixed_wall_get_a_warning():
    samples = sampled(channel, lattice(17))
    with pytest.warns(UserWarning, match="cross the walls at x = 0, x = 1 at another velocity"):
        solve(Problem(cells=8, domain=(0, 1, 0, 1), data=samples, beta=1e-4))
    with pytest.warns(UserWarning, match="give -walls control"):
        solve(Problem(cells=8, walls="fixed", data=samples, beta=1e-4))


def test_samples_may_cross_an_outflow():
    walls, samples = ("fixed", "outflow", "fixed", "fixed"), sampled(channel, lattice(17))
    with pytest.warns(UserWarning, match="cross the wall at x = 0 at another velocity"):
        solve(Problem(cells=8, domain=(0, 1, 0, 1), walls=walls, data=samples, beta=1e-4))


@pytest.mark.filterwarnings("error")
def test_given_walls_are_kept():
    result = solve(Problem(cells=8, domain=(0, 1, 0, 1), wall_u="4*y*(1-y), 0", data=sampled(channel, lattice(17))))
    assert set(result.walls) == {"fixed"} and not result.force_needed
