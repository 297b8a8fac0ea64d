"""Frames that follow each other in time."""

import csv
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from flows import channel, errors, lattice, rms, sampled, taylor, womersley
from launch import difference, run

from pstokes import InputError, Problem, load, solve
from pstokes.measured.rates import Process, too_far_apart

POINTS = lattice(21)
SERIES = {"data": "frames.csv", "data_frames": "series", "density": 1, "viscosity": 0.05, "cells": 12}


def write(flows, times, seed=0, points=POINTS):
    """Each frame has gaps of its own."""
    frames = []
    for number, (flow, time) in enumerate(zip(flows, times, strict=True)):
        rows = sampled(flow, points, 100 * seed + number)[np.arange(len(points)) % 23 != 5 + number]
        frames.append(np.column_stack([np.full(len(rows), time), rows]))
    np.savetxt("frames.csv", np.vstack(frames), delimiter=",", header="t,x,y,u,v", comments="")


def pressure_error(results, flows):
    wrong, _, true, _ = np.array([errors(result, flow, POINTS) for result, flow in zip(results, flows, strict=True)]).T
    return rms(wrong) / rms(true)


def wave(times, noise):
    """Frames of a wave of period 1 that travels past 200 places, and their mean products."""
    frames = np.cos(2 * np.pi * (times[:, None] + np.arange(200) / 200))
    frames += np.random.default_rng(0).normal(0, noise, frames.shape)
    return frames, frames @ frames.T / 200


@pytest.mark.parametrize(("own", "noise", "allowed"), [(6, 0, 1e-4), (0, 0, 1e-3), (6, 0.01, 0.02), (0, 0.01, 0.1)])
def test_the_rate_of_uneven_frames(own, noise, allowed):
    times = 0.025 * (np.arange(13) + 0.3 * np.sin(np.arange(13)))
    times -= times[own]
    frames, gram = wave(times, noise)
    true = -2 * np.pi * np.sin(2 * np.pi * np.arange(200) / 200)
    assert rms(Process.likeliest(times, gram, noise).weights() @ frames - true) < allowed * rms(true)


@pytest.mark.parametrize(("step", "noise", "far"), [(0.1, 0.01, False), (0.25, 0.01, True), (1e-4, 0.01, False)])
def test_frames_too_far_apart(step, noise, far):
    times = step * np.arange(-4, 5)
    assert too_far_apart(times, wave(times, noise)[1], 3 * noise) == far


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("flow_at", "keywords", "inertia", "allowed"),
    [
        (womersley, {"convection": "off"}, "split", 0.05),
        (womersley, {"data_inertia": "coupled"}, "coupled", 0.05),
        (womersley, {"cells": 24}, "split", 0.05),
        (lambda time: taylor(time, 1e-4), {"viscosity": 1e-4, "cells": 24}, "split", 0.06),
    ],
)
def test_the_pressure_has_the_flows_acceleration(flow_at, keywords, inertia, allowed):
    """Taken as steady, it would be wrong by its own size. Of so few frames, the first and the last err most."""
    times = 0.15 + np.array([0, 0.03, 0.05, 0.08, 0.1, 0.13])
    write(flows := [flow_at(time) for time in times], times)
    results = solve(Problem(**SERIES | keywords))
    assert pressure_error(results, flows) < allowed
    assert [result.t for result in results] == pytest.approx(times)
    assert {(result.data_inertia, result.force_needed) for result in results} == {(inertia, False)}


def test_a_steady_flow_has_the_pressure_of_each():
    write([channel] * 5, 0.025 * np.arange(5))
    keywords = SERIES | {"data_inertia": "split"}
    for timed, steady in zip(
        *(solve(Problem(**keywords | {"data_frames": x})) for x in ("series", "each")), strict=True
    ):
        assert np.std(timed.at(POINTS, "pressure") - steady.at(POINTS, "pressure")) < 0.03 * 0.05 * 2.4


@pytest.mark.parametrize("keywords", [{"convection": "off"}, {"data_inertia": "split"}])
def test_the_bars_hold_the_noise_of_the_acceleration(keywords):
    times, points, pressures = 0.025 * np.arange(8), lattice(11), []
    keywords = SERIES | keywords | {"cells": 8, "beta": 1e-3}
    for seed, more in enumerate([{}, {}, {"error_bars": 6, "noise": 0.011}]):
        write([womersley(time) for time in times], times, seed, points)
        results = solve(Problem(**keywords | more))
        pressures.append([result.at(points, "pressure") for result in results])
    scatter = np.std(pressures - np.mean(pressures, axis=2, keepdims=True), axis=0, ddof=1)
    bars = np.array([result.at(points, "nodal_pressure_std") for result in results])
    assert rms(bars) == pytest.approx(rms(scatter), rel=0.35)


def test_a_bad_frame_and_a_restart_on_four_ranks():
    times = 0.025 * np.arange(5)
    for number, time in enumerate(times):
        np.savetxt(f"frame{number}.txt", sampled(womersley(0.2 + time), POINTS, number))
    Path("frame2.txt").write_text("nothing\n")
    with pytest.warns(UserWarning, match="frame 3 is left out"):
        one = solve(Problem(**SERIES | {"data": "frame?.txt", "data_dt": 0.025}), options="-output out.h5")
    assert pressure_error(one, [womersley(0.2 + result.t) for result in one]) < 0.1

    Path("out-4.h5").unlink()
    stamp = Path("out-2.h5").stat().st_mtime_ns
    words = "-data frame?.txt -data_frames series -data_dt 0.025 -density 1 -viscosity 0.05 -cells 12 -output out.h5"
    run(*words.split(), "-restart", "out.h5", ranks=4, code=2)
    assert Path("out-2.h5").stat().st_mtime_ns == stamp and load("out-4.h5").ranks == 4
    assert difference(load("out-4.h5").pressure, one[2].pressure) < 1e-6
    rows = list(csv.DictReader(Path("out.csv").read_text().splitlines()))
    true = [np.ptp(womersley(0.2 + time)(POINTS)[1]) for time in np.delete(times, 2)]
    assert [-float(row["pressure_drop_x"]) for row in rows] == pytest.approx(true, rel=0.1)
    assert [time.get("Value") for time in ElementTree.parse("out.xdmf").iter("Time")] == ["0", "0.025", "0.075", "0.1"]


@pytest.mark.parametrize(
    ("times", "cause"), [([0, 1], "at least three frames"), ([0, 2, 1], "falling"), ([0, 1, 1, 2], "repeated")]
)
def test_times_that_are_refused(times, cause):
    for number, time in enumerate(times):
        write([channel], [time], number)
        Path("frames.csv").rename(f"frame{number}.csv")
    with pytest.raises(InputError, match=cause):
        solve(Problem(**SERIES | {"data": "frame?.csv"}))


def test_no_times_are_refused():
    for number in range(3):
        np.savetxt(f"frame{number}.txt", sampled(channel, POINTS))
    with pytest.raises(InputError, match="give -data_dt"):
        solve(Problem(**SERIES | {"data": "frame?.txt"}))


def test_frames_that_are_far_apart_or_taken_as_steady():
    times = 0.4 * np.arange(4)
    write([womersley(time) for time in times], times)
    with pytest.warns(UserWarning, match="too far apart to give du/dt"):
        solve(Problem(**SERIES | {"cells": 6, "beta": 1e-3, "data_inertia": "split"}))
    words = ["-data", "frames.csv", "-density", 1, "-cells", 6, "-beta", 1e-5, "-data_inertia", "split"]
    assert "give -data_frames series" in run(*words).stdout


@pytest.mark.filterwarnings("error")
def test_a_frame_speaks_only_where_it_has_samples():
    times, flows = 0.03 * np.arange(5), [taylor(time, 1e-4) for time in 0.03 * np.arange(5)]
    for number, flow in enumerate(flows):
        np.save(f"{number}.npy", sampled(flow, POINTS[POINTS[:, 0] < (0.75 if number == 2 else 2)], number, 0.003))
    results = solve(Problem(**SERIES | {"data": "?.npy", "data_dt": times[1], "viscosity": 1e-4, "cells": 24}))
    assert pressure_error(results[1::2], flows[1::2]) < 0.05


@pytest.mark.parametrize(("times", "odd", "frame"), [([0, 1, 2, 3, 4, 25], None, 6), ([0, 1, 2, 3, 4, 5], 5, 6)])
def test_a_lone_or_unrelated_frame_is_named(times, odd, frame):
    times = 0.025 * np.array(times)
    write([taylor(time + 0.4 * (number == odd)) for number, time in enumerate(times)], times)
    with pytest.warns(UserWarning) as caught:
        solve(Problem(**SERIES | {"cells": 8, "beta": 1e-4, "data_inertia": "split"}))
    assert [str(warning.message)[:21] for warning in caught] == [f"frame {frame} lies too far "]


def test_frames_that_do_not_correlate():
    frames = np.random.default_rng(0).normal(size=(7, 200))
    assert too_far_apart(np.arange(7.0), frames @ frames.T / 200, 0.03)
