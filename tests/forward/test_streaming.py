"""Flows in time with nothing to control, whose steps go to the file as they are made."""

import re
import shlex
import tracemalloc
from collections import deque
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from launch import run, solved
from mpi4py import MPI

import pstokes
from pstokes import InputError, Interrupted, NotConverged, Problem, solve
from pstokes.api.reporter import Reporter
from pstokes.api.run import Run
from pstokes.forward.stepper import Stepper
from pstokes.problem.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore:-initial_u|the pressure rings|the cells are too coarse")
FLUID = {"control_region": 0, "density": 2, "viscosity": 0.1, "cells": (12, 10), "time": 0.25, "steps": 7}
DISC = FLUID | {"solid": "hypot(x-0.45,y-0.5)<0.2", "probes": "0.8,0.5; 0.25,0.5"}
SPUN = DISC | {
    "walls": "fixed,outflow,fixed,fixed",
    "wall_u": "y*(1-y)*sin(9*t+y), 0",
    "solid_u": "t*(0.5-y), t*(x-0.45)",
}
SEAM = DISC | {"walls": "periodic,periodic,fixed,slip", "force": "1+t, y", "initial_u": "y, 0"}
STEP = FLUID | {"solid": "(x<0.4)*(y<0.3)", "wall_u": "(y>=1)*t, 0", "viscosity": "0.1+t*x", "steps": 3}
THIN = FLUID | {"wall_u": "(y>=1)*t*x*(1-x), 0", "viscosity": "(1+shear_rate^2)^-0.2", "cells": 4, "steps": 3}


def assert_same(ours, theirs, tolerance=1e-9):
    names = [x for x in theirs.keys() if isinstance(theirs[x], np.ndarray) and not x.endswith("_history")]  # noqa: SIM118
    assert {"velocity", "final_velocity", "adjoint_pressure", "history_t"} <= set(names)
    for name in names:
        assert ours[name].shape == theirs[name].shape, name
        assert abs(ours[name] - theirs[name]).max(initial=0) <= tolerance, name


@pytest.mark.parametrize("keywords", [SPUN | {"scheme": "imex"}, SEAM | {"scheme": "midpoint", "steps": 3}, STEP, THIN])
def test_streaming_gives_what_all_stages_at_once_do(keywords, monkeypatch):
    problem = Problem(**keywords, output_every=2)
    streamed = solve(problem, options={"output": "flow.h5"})
    assert streamed.state_residual < 1e-10
    assert_same(pstokes.load("flow.h5"), streamed, 0)
    monkeypatch.setattr(Problem, "streams", False)
    assert_same(streamed, solve(problem), 1e-6)


@pytest.mark.parametrize("keywords", [SPUN, SEAM])
def test_the_histories_have_every_step_and_the_fields_those_that_are_kept(keywords):
    whole, thinned = (solve(Problem(**keywords, scheme="imex", output_every=every)) for every in (None, 3))
    assert (
        thinned.t == pytest.approx(np.array([3, 6, 7]) / 28) and (thinned.velocity == whole.velocity[[2, 5, 6]]).all()
    )
    assert thinned.history_probe_velocity == pytest.approx(whole.at(whole.probe_points), abs=1e-12)
    assert thinned.history_probe_pressure == pytest.approx(whole.at(whole.probe_points, "pressure"), abs=1e-12)
    assert (thinned.history_surface_forces == whole.surface_forces).all()


@pytest.mark.parametrize("keywords", [SPUN | {"scheme": "imex"}, SEAM | {"scheme": "midpoint", "convection": "off"}])
def test_a_stopped_run_goes_on_to_the_same_answer(keywords, monkeypatch):
    problem, options = Problem(**keywords, output_every=2), {"output": "flow.h5", "checkpoint_interval": 0}
    unbroken, causes = solve(problem), iter([None, "SIGTERM", None, None, None, None, "SIGTERM"])
    monkeypatch.setattr(Reporter, "signal", lambda _: next(causes, None))
    monkeypatch.setattr("pstokes.api.reporter.LONG", 1e9)
    for steps in ([1], [2, 4, 5]):
        with pytest.raises(Interrupted, match=f"SIGTERM at step {steps[-1]} of 7") as stop:
            solve(problem, options=options)
        kept, options["restart"] = pstokes.load("flow.checkpoint.h5"), "flow.checkpoint.h5"
        assert_same(kept, stop.value.result, 0)
        assert not kept.converged and kept.t == pytest.approx(unbroken.history_t[np.subtract(steps, 1)])
    solve(problem, options=options)
    assert_same(pstokes.load("flow.h5"), unbroken)
    assert sorted(path.name for path in Path().iterdir()) == ["flow.h5", "flow.xdmf"]


def test_three_ranks_go_on_from_the_checkpoint_of_one(monkeypatch):
    keywords = SEAM | {"scheme": "imex", "output_every": 2}
    unbroken, causes = solve(Problem(**keywords)), iter([None] * 3)
    monkeypatch.setattr(Reporter, "signal", lambda _: next(causes, "SIGTERM"))
    with pytest.raises(Interrupted) as stop:
        solve(Problem(**keywords), options={"output": "result.h5"})
    run(*shlex.split(stop.value.result.command)[3:], "-restart", "result.checkpoint.h5", "-time_limit", 0, code=75)
    assert len(pstokes.load("result.checkpoint.h5").history_t) == len(stop.value.result.history_t) > 0
    assert_same(solved(*shlex.split(unbroken.command)[3:], "-restart", "result.checkpoint.h5", ranks=3), unbroken)


def test_the_stored_matrix_of_solids_and_outflows_changes_nothing(monkeypatch):
    problem = Problem(**SPUN | {"steps": 3}, scheme="imex")
    plain = solve(problem)
    monkeypatch.setattr(Stepper, "_tabulate", lambda _, model: model.stokes().bordered.tabulate(1000))
    assert_same(solve(problem), plain, 1e-7)


def test_imex_has_order_two():
    lid = Problem(**FLUID | {"cells": 4, "time": 1, "wall_u": "4*x*(1-x)*(y>=1)*sin(2*t)^2, 0"}, scheme="imex")
    ends = [solve(replace(lid, steps=steps, output_every=steps)).final_velocity for steps in (40, 80, 160)]
    changes = np.linalg.norm(np.diff(ends, axis=0).reshape(2, -1), axis=1)
    assert np.log2(changes[0] / changes[1]) == pytest.approx(2, abs=0.1)


def test_steps_that_are_too_long_are_refused_with_those_that_would_do():
    fast = {
        "walls": "periodic",
        "cells": 8,
        "viscosity": 1e-3,
        "time": 2,
        "initial_u": "1+sin(2*pi*y)/9, sin(2*pi*x)/9",
    }
    problem = Problem(**FLUID | fast | {"steps": 40}, scheme="imex", output_every=1000)
    with pytest.raises(NotConverged, match=r"Courant number of 0\.[89]") as failure:
        solve(problem)
    assert len(failure.value.result.history_t) < 40
    assert solve(replace(problem, steps=int(re.search(r"-steps (\d+)", str(failure.value))[1]))).converged
    assert solve(replace(problem, viscosity=1, steps=10)).converged  # viscosity keeps far longer steps stable


def test_memory_does_not_grow_with_the_steps(monkeypatch):
    monkeypatch.setattr(Run, "returns", False)
    peaks, lid = [], FLUID | {"cells": 32, "wall_u": "x*(1-x)*(y>=1)*t, 0", "scheme": "imex"}
    for steps in (20, 200):
        tracemalloc.start()
        deque(Run(Problem(**lid | {"steps": steps}), Settings(output="flow.h5"), MPI.COMM_SELF).results(), 0)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"probes": "0.5,0.5"}, "-probes needs -time"),
        ({"output_every": 2}, "-output_every needs -time"),
        (FLUID | {"probes": "0.5,1.5"}, "outside the box"),
        (FLUID | {"probes": "0.5,0.5,0.2,0.2"}, "no point of a 2D box"),
        (FLUID | {"wall_u": "x*(t>0.1), 0"}, "at stage 2, -wall_u has a net flux"),
    ],
)
def test_refusals(keywords, message):
    with pytest.raises(InputError, match=message):
        solve(Problem(**keywords))
