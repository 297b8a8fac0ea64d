"""Long boxes, a tiny β, and limits of PETSc's."""

import tracemalloc

import numpy as np
import pytest
from launch import difference, on_ranks, run

from pstokes import InputError, NotConverged, Problem, solve
from pstokes.fem.assembly import diagonal_rows

CHANNELS = [
    "-cells 128,8 -domain 0,1000,0,1 -wall_u 4*y*(1-y),0 -target_u 1,0",
    "-cells 16,4,4 -domain 0,1000,0,1,0,1 -wall_u 4*y*(1-y)*z*(1-z),0,0 -target_u 1,0,0",
]


def check_long_boxes():
    for options in CHANNELS:
        ours, direct = (
            solve(Problem(stokes_solver=solver), options=f"{options} -gamma_p 1 -target_p -8*x").gather()
            for solver in ("transform", "direct")
        )
        if ours:
            # The Hessian's condition number is 1e8.
            assert ours.iterations <= 3 and difference(ours.control, direct.control) < 1e-4
            # No outside value is known: this is the one on which MUMPS's factors and the transforms agree.
            assert len(ours.cells) == 3 or ours.control_norm == pytest.approx(7.82524, abs=1e-5)


@pytest.mark.parametrize("ranks", [1, 2])
def test_long_boxes(ranks):
    on_ranks(ranks, check_long_boxes)


def test_a_tiny_beta_is_refused_with_one_that_is_right():
    with pytest.raises(InputError, match="least beta that can be trusted") as refusal:
        solve(Problem(cells=16, beta=1e-24))
    least = float(str(refusal.value).split()[-1])
    # The limit for a vanishing β, which `Reference.optimum` has reached at 1e-13.
    assert solve(Problem(cells=16, beta=least)).control_norm == pytest.approx(0.45004, abs=1e-5)
    with pytest.raises(NotConverged, match="least beta that can be trusted"):
        solve(Problem(cells=16, beta=least / 100))


def test_no_iterations_take_no_step():
    with pytest.raises(NotConverged) as failure:
        solve(Problem(cells=16), options="-ksp_max_it 0")
    assert failure.value.result.iterations == 0 and not failure.value.result.control.any()


def test_petscs_own_failure_exits_3():
    done = run("-cells", 64, "-ksp_max_it", 1, "-ksp_error_if_not_converged", ranks=2, code=3)
    assert "Traceback" not in done.stderr


def test_the_views_show_the_inner_solvers_and_no_empty_stage():
    out = run("-cells", "4,4,4", "-target_u", "y,0,0", "-levels", 2, "-beta", 1e-3, "-ksp_view", "-log_view").stdout
    assert "KSP Object: (base_)" in out and "KSP Object: (stokes_walls_)" in out
    stages = out.partition("Object Type")[0].split("--- Event Stage")[1:]
    assert len(stages) > 5 and all("Phase" in stage for stage in stages)


def test_a_ranks_rows_need_no_memory_for_the_others():
    class Crowd:
        rank = 1

        def allgather(self, size):
            return [25_000_000, size, 25_000_000]

    tracemalloc.start()
    rows = diagonal_rows(Crowd(), np.ones(1000))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert rows[7, 25_000_007] == 1 and peak < 1e6
