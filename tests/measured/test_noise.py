"""The noise's correlation, and misfits that are no noise."""

import numpy as np
import pytest
from flows import channel, errors, lattice, overlapped, rms, sampled, uniform, vortex
from mpi4py import MPI

from pstokes import NotConverged, Problem, solve
from pstokes.api.run import Run
from pstokes.measured.correlation import Periodogram
from pstokes.measured.noise import Evidence
from pstokes.measured.raster import Raster


def correlation_of(rows):
    """From rows of points and residuals."""
    points, residual = np.hsplit(rows[np.lexsort(rows.T[::-1])], 2)
    raster = Raster(points, np.ones(len(points)), (points.min(axis=0), points.max(axis=0)), MPI.COMM_SELF)
    return Periodogram(raster).correlation(residual.T)


def averaged(count, dim, window, seed=0):
    """Rows of points and noise of unit size."""
    rows = overlapped(uniform, count, dim, seed, noise=1, window=window)
    rows[:, dim] -= 1
    return rows


@pytest.mark.parametrize(("count", "dim", "window"), [(65, 2, 1), (65, 2, 2), (65, 2, 4), (21, 3, 1), (21, 3, 2)])
@pytest.mark.parametrize("kept", [1, 0.8])
def test_the_noise_is_correlated_across_a_window(count, dim, window, kept):
    rows = averaged(count, dim, window)
    found = correlation_of(rows[np.random.default_rng(1).random(len(rows)) < kept])
    assert found.length == pytest.approx(window / (count - 1) * (window > 1), rel=0.25) and not found.smooth
    assert found.redundancy == pytest.approx(1 + kept * (window**dim - 1), rel=0.5)
    assert found.variance == pytest.approx(1, rel=0.2)


@pytest.mark.parametrize("dim", [2, 3])
def test_scattered_samples(dim):
    """A sum of random waves has the correlation exp(−r²/ℓ²), which falls to a tenth at 1.52 ℓ."""
    rng, length = np.random.default_rng(0), 0.04 * (dim - 1)
    points = rng.random((3000, dim))
    waves = np.cos(points @ rng.normal(0, 2**0.5 / length, (dim, 600)) + rng.uniform(0, 2 * np.pi, 600))
    assert correlation_of(np.hstack([points, rng.normal(size=points.shape)])).length == 0
    found = correlation_of(np.hstack([points, waves @ rng.normal(size=(600, dim))]))
    assert found.length == pytest.approx(1.52 * length, rel=0.25)


@pytest.mark.parametrize("shared", [0, 0.5])
def test_pooled_frames_share_errors(shared):
    camera = averaged(33, 2, 1, seed=99) * [0, 0, 1, 1] * shared**0.5
    frames = [averaged(33, 2, 1, seed) * [1, 1, *[(1 - shared) ** 0.5] * 2] + camera for seed in range(10)]
    assert correlation_of(np.vstack(frames)).redundancy == pytest.approx(1 + 9 * shared, rel=0.15)


def test_a_flow_in_the_residual_is_not_taken_for_noise():
    rows = averaged(33, 2, 1)
    rows[:, 2:] += 20 * vortex(rows[:, :2])[0]
    found = correlation_of(rows)
    assert (found.length, found.smooth) == (0, False) and found.variance == pytest.approx(1, rel=0.15)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("flow", [channel, vortex])
def test_overlapping_windows(flow):
    result, points = solve(Problem(cells=32, data=overlapped(flow, 65))), lattice(65)
    pressure, force, true_pressure, true_force = errors(result, flow, points)
    assert result.force_needed == (flow is vortex) and pressure < 0.05 * true_pressure
    assert force < 0.25 * true_force + 1e-6
    assert result.noise == pytest.approx(0.01 * rms(flow(points)[0]), rel=0.1)
    assert result.noise_length == pytest.approx(4 / 64, rel=0.25)


def test_flow_through_the_plane_is_no_noise():
    rows = sampled(vortex, lattice(25))
    rows[:, 2] += rows[:, 0]
    with pytest.warns(UserWarning, match="the flux changes by .* along x.*through the plane"):
        result = solve(Problem(cells=24, data=rows))
    assert result.noise == pytest.approx(0.0075, rel=0.3)


def test_a_flow_that_the_fit_cannot_follow():
    with pytest.warns(UserWarning, match="the fit cannot follow the flow. Try more -cells, or fewer constraints"):
        solve(Problem(cells=8, data=sampled(vortex, lattice(25)), control_region="x > 0.9"))


def test_a_large_misfit():
    with pytest.warns(UserWarning, match="too large for the pressure to be trusted"):
        solve(Problem(cells=8, data=sampled(channel, lattice(17), noise=0.4)))


@pytest.mark.filterwarnings("error")
def test_a_uniform_flow_varies_only_by_its_noise():
    assert solve(Problem(cells=8, data=sampled(uniform, lattice(17), noise=0.05))).noise_length == 0


def test_a_failed_estimate_of_the_noise_is_told(monkeypatch):
    def fail(*_):
        raise NotConverged("it is made to fail")

    notes = []
    monkeypatch.setattr(Evidence, "left", fail)
    monkeypatch.setattr(Run, "note", lambda _, text: notes.append(text))
    result = solve(Problem(cells=4, data=sampled(channel, lattice(9)), beta=1e-4))
    assert result.noise == pytest.approx(result.misfit) and "the noise is taken to be the misfit" in notes[0]
