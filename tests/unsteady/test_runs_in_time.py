"""What surrounds a solve in time: refusals, warnings, files, sweeps and restarts."""

import shlex

import numpy as np
import pytest
from launch import difference, run
from optima import LID, OFF, TURN

from pstokes import InputError, NotConverged, Problem, ReducedSystem, load, solve

SMALL = f"-cells 6 -time 1 -steps 3 -density 5 {TURN}"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("-time 1 -density 1", "-time needs -steps"),
        ("-steps 3", "-steps needs -time"),
        ("-time 1 -steps 3", "needs a positive -density"),
        (f"{SMALL} -time 0", "-time must be positive"),
        (f"{SMALL} -steps 2.5", "-steps takes whole numbers"),
        (f"{SMALL} -scheme leapfrog", "-scheme must be one of"),
        (f"{SMALL} -gamma_final -1", "-gamma_final must not be negative"),
        (f"{SMALL} -scheme periodic -initial_u 'y, 0'", "-initial_u cannot go with -scheme periodic"),
        (f"{SMALL} -control_region 'x<t'", "-control_region: t cannot be used, since its shape"),
        (f"{SMALL} -force '1/(t-0.5), 0'", r"-force \(x component\) at t = 0.5 is not finite"),
        (f"{SMALL} -wall_u 'x*(t>0.6), 0'", "at stage 1, -wall_u has a net flux"),
        (f"{SMALL} -cells 4000 -steps 5000", r"fewer -cells.* -steps"),
        (
            f"{SMALL} -cells 64 -steps 100 -lower '0, 0'",
            r"GB.*fewer -cells \(about \d+ x \d+\) or -steps \(about \d+\)",
        ),
        ("-target_u 'y*t, 0'", "-target_u: t cannot be used, since there is no time without -time"),
        ("-gamma_final 1", "-gamma_final needs -time"),
        ("-density 1 -convection off", "-convection off needs -time"),
        ("-time 1 -steps 3 -density 1 -data field.csv -data_frames each", "-data_frames cannot go with -time"),
    ],
)
def test_bad_values_are_refused_by_name(options, cause, monkeypatch):
    monkeypatch.setattr("pstokes.runtime.machine.node_memory", lambda: 3e8)
    with pytest.raises(InputError, match=cause):
        solve(Problem(), options=options)


def test_a_reduced_system_is_steady():
    with pytest.raises(InputError, match="cannot take -time"):
        ReducedSystem(Problem(), options=SMALL)


def test_a_function_gets_the_time_if_it_asks():
    problem = Problem(cells=4, target_u=lambda x, y, t=2: (y * t, 0 * x))
    assert solve(problem).cost == pytest.approx(solve(problem, options="-target_u '2*y, 0'").cost)
    timed = f"-time 1 -steps 2 -density 1 {OFF}"
    assert solve(problem, options=timed).cost == pytest.approx(
        solve(problem, options=f"{timed} -target_u 'y*t, 0'").cost
    )
    with pytest.raises(InputError, match="cannot have the parameter t"):
        solve(Problem(cells=4, target_u=lambda x, y, t: (y * t, 0 * x)))


@pytest.mark.filterwarnings("error")
def test_an_impossible_start_gets_a_warning():
    solve(Problem(), options=f"{SMALL} {OFF} -initial_u 'sin(pi*x)^2*sin(2*pi*y), -sin(2*pi*x)*sin(pi*y)^2' {LID}")
    solve(Problem(), options=f"{SMALL} {OFF} -initial_u '1, 0' -walls control")
    with pytest.warns(UserWarning, match="far from divergence-free"):
        solve(Problem(), options=f"{SMALL} {OFF} -initial_u 'sin(pi*x)*sin(pi*y), 0'")
    with pytest.warns(UserWarning, match="differs from the walls' velocity at t = 0 by up to 1"):
        solve(Problem(), options=f"{SMALL} {OFF} -wall_u '4*x*(1-x)*(y>=1), 0'")


@pytest.mark.parametrize(
    "more", [f"{OFF} -walls fixed,control,fixed,fixed", f"{OFF} -max_force 20 -control_region '0.2<x<0.8'", LID]
)
def test_a_checkpoint_and_a_result_restart(more):
    options = f"{SMALL} {more} -beta 1e-4 -output out.h5"
    with pytest.raises(NotConverged):
        solve(Problem(), options=f"{options} -ksp_max_it 2")
    result = solve(Problem(), options=f"{options} -restart out.checkpoint.h5")
    assert difference(result.control, solve(Problem(), options=options).control) < 1e-6
    assert solve(Problem(), options=f"{options} -restart out.h5").iterations <= 1
    assert solve(Problem(), options=f"{options} -steps 5 -cells 4 -restart out.h5").converged
    with pytest.raises(InputError, match="a steady problem cannot start"):
        solve(Problem(cells=6), options="-restart out.h5")


def test_a_sweep_on_two_ranks_writes_what_one_rank_finds():
    options = f"{SMALL} {OFF} -beta 1e-3,1e-4 -control_region '(x-0.5)^2+(y-0.5)^2<0.1'"
    run(*shlex.split(options), "-output", "out.h5", ranks=2)
    stored, (_, result) = load("out-2.h5"), solve(Problem(), options=options)
    assert stored.format_version == 2 and stored.t == pytest.approx([1 / 6, 1 / 2, 5 / 6])
    assert stored.control.shape == (3, 13, 13, 2) and stored.body_forces.shape == (3, 1, 4)
    for name in ("control", "velocity", "nodal_pressure", "final_velocity", "target_velocity", "body_forces"):
        assert difference(stored[name], result[name]) < 1e-7, name
    again = solve(Problem(), options=f"{options} -output out.h5 -restart out.h5")[1]
    np.testing.assert_array_equal(again.at([0.3, 0.4]), stored.at([0.3, 0.4]))
