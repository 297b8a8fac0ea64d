"""The forces and the torques of solids, also of those that touch a wall, against exact flows."""

import numpy as np
import pytest
from launch import on_ranks

from pstokes import Problem, solve


def forces(**keywords):
    return solve(Problem(control_region=0, **keywords)).surface_forces


def couette():
    """Between circles of the radii a and b, the torque is 4πνΩa²b²/(b² − a²). The outer solid touches every wall."""
    r, turn = "hypot(x-0.5,y-0.5)", "(hypot(x-0.5,y-0.5)<0.3)"
    rows = forces(cells=32, viscosity=2, solid=f"({r}<0.2)+({r}>0.4)", solid_u=f"(0.5-y)*{turn}, (x-0.5)*{turn}")
    torque = 8 * np.pi * 0.04 * 0.16 / 0.12
    assert rows.shape == (2, 5) and sorted(rows[:, 4]) == pytest.approx([-torque, torque], rel=5e-3)
    assert abs(rows[:, 2:4]).max() < 5e-3 * torque


@pytest.mark.parametrize("ranks", [1, 3])
def test_the_torques_of_couettes_flow(ranks):
    on_ranks(ranks, couette)


@pytest.mark.parametrize("viscosity", [1, "(1+shear_rate^2)^-0.25"])
def test_a_floor_bears_half_of_the_force_on_a_channel(viscosity):
    channel = {"cells": (4, 32), "walls": "periodic,periodic,fixed,fixed", "viscosity": viscosity}
    (row,) = forces(**channel, solid="y<0.3", force="10, -2")
    assert row[2:4] == pytest.approx([-3.5, 0.7], rel=1e-2)  # the pressure has mean zero


def test_a_step_bears_the_hydrostatic_pressure_in_3d():
    (row,) = forces(cells=(8, 8, 4), solid="(x<0.5)*(y<0.5)", force="0, -1, 0")
    mean = (0.5 - 0.25 * 0.25) / 0.75  # p = mean − y
    assert row[3:6] == pytest.approx([0.5 * (mean - 0.25), 0.5 * (mean - 0.5), 0], abs=2e-3)
    assert row[6:] == pytest.approx([0, 0, 0.5**3 / 12], abs=1e-3)
