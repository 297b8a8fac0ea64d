"""Schemes that do not ring. The flows are plugs between slip walls, whose pressure at the inlet is ρ dU/dt."""

import re

import numpy as np
import pytest

from pstokes import Interrupted, Problem, solve
from pstokes.api import reporter

PLUG = {"control_region": 0, "walls": "fixed,outflow,slip,slip", "density": 1, "time": 1, "cells": 4}
pytestmark = pytest.mark.filterwarnings("ignore:-initial_u")


def test_a_ramp_leaves_no_pressure_behind():
    result = solve(Problem(**PLUG, steps=30, wall_u="min(t/0.25, 1), 0"))
    assert result.scheme == "bdf2" and abs(result.pressure[10:]).max() < 1e-9
    assert result.final_velocity[..., 0] == pytest.approx(1, abs=1e-10)


def test_the_pressure_has_order_two_when_the_walls_move():
    errors = []
    for steps in (32, 64, 128):
        result = solve(Problem(**PLUG, steps=steps, wall_u="1-cos(2*pi*t), 0"))
        errors.append(abs(result.pressure[:, 0, 0] - 2 * np.pi * np.sin(2 * np.pi * result.t))[2:].max())
    assert -np.diff(np.log2(errors)) == pytest.approx(2, abs=0.05)


def test_a_controlled_wall_does_not_ring():
    walls = {"walls": "control,outflow,slip,slip", "target_u": "1, 0", "viscosity": 0.1, "convection": "off"}
    result = solve(Problem(**PLUG | walls, steps=16))
    assert result.final_velocity[..., 0] == pytest.approx(1, abs=1e-3) and abs(result.pressure[3:]).max() < 1e-6


def test_the_drag_on_a_solid_settles_at_the_steady_one():
    disc = {"cells": 16, "solid": "hypot(x-0.5,y-0.5)<0.2", "wall_u": "1, 0"}
    result = solve(Problem(**PLUG | disc, steps=8, convection="off", initial_u="1, 0"))
    steady = solve(Problem(**disc, control_region=0, walls=PLUG["walls"]))
    assert result.solid_forces[-2:, 0, 2] == pytest.approx(steady.solid_forces[0, 2], rel=1e-3)


def test_auto_is_midpoint_where_nothing_jolts_the_flow():
    assert solve(Problem(**PLUG, steps=4, wall_u="1, 0", initial_u="1, 0")).scheme == "midpoint"
    assert solve(Problem(cells=4, time=1, steps=2, density=1, target_u="y*t, 0")).scheme == "midpoint"


def test_a_given_midpoint_warns_when_it_rings():
    with pytest.warns(UserWarning, match="the pressure rings"):
        result = solve(Problem(**PLUG, steps=30, scheme="midpoint", wall_u="min(t/0.25, 1), 0"))
    assert abs(result.pressure[-1]).max() == pytest.approx(4)


def test_a_sweep_stops_at_the_next_step_and_says_where(monkeypatch):
    causes = iter([None] * 7 + ["SIGTERM"] * 99)
    monkeypatch.setattr(reporter, "LONG", 0)
    monkeypatch.setattr(reporter.Reporter, "signal", lambda _: next(causes))
    with pytest.raises(Interrupted) as stop:
        solve(Problem(cells=4, time=1, steps=20, density=1, target_u="y*t, 0"))
    assert re.search(r"SIGTERM at step \d+ of 20", str(stop.value))
