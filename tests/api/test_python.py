"""The public interface, as a host program uses it."""

import gc

import numpy as np
import pytest
from launch import difference, on_ranks, script
from mpi4py import MPI
from petsc4py import PETSc

import pstokes
from pstokes import Problem, solve
from pstokes.fem.shell import Context

CHANNEL = Problem(cells=(12, 8), domain=(-1, 2, 0, 1), target_u="-y, x*x", target_p="x*y", gamma_p=1e-3)


def test_functions_stand_for_expressions():
    functions = {"target_u": lambda x, y: (-y, x * x), "target_p": lambda x, y: x * y}
    assert difference(solve(CHANNEL, options=functions).control, solve(CHANNEL).control) < 1e-12


def check_result():
    result, alone = solve(CHANNEL), solve(CHANNEL, MPI.COMM_SELF)
    assert difference(result.control, alone.control[result.owned("control")]) < 1e-8
    # The targets lie in their spaces, so their values are known everywhere.
    points = np.vstack([np.random.default_rng(0).uniform((-1, 0), (2, 1), (50, 2)), [(2, 1), (-1, 0), (0.5, 0.5)]])
    x, y = points.T
    np.testing.assert_allclose(result.at(points, "target_velocity"), np.column_stack([-y, x * x]), atol=1e-12)
    np.testing.assert_allclose(result.at(points, "target_pressure"), x * y - 0.25, atol=1e-12)
    with pytest.raises(pstokes.InputError, match="outside the box"):
        result.at([3, 0])
    result.save("saved.h5")
    whole, loaded = result.gather(), pstokes.load("saved.h5")
    assert (whole is None) == (MPI.COMM_WORLD.rank > 0)
    assert loaded.cost == result.cost and loaded.cells == (12, 8)
    np.testing.assert_allclose(loaded.at(points), result.at(points), atol=1e-14)
    if whole:
        np.testing.assert_array_equal(whole.pressure, loaded.pressure)


@pytest.mark.parametrize("ranks", [1, 4])
def test_fields_points_and_files(ranks):
    on_ranks(ranks, check_result)


def check_halves():
    half = MPI.COMM_WORLD.rank // 2
    problem = [CHANNEL, Problem(cells=(4, 4, 4), target_u="y*z, x, 0", stokes_solver="direct")][half]
    result = solve(problem, MPI.COMM_WORLD.Split(half), options={"output": f"half-{half}.h5"})
    assert result.ranks == 2
    assert difference(pstokes.load(f"half-{half}.h5").control, solve(problem, PETSc.COMM_SELF).control) < 1e-8


def test_two_halves_solve_two_problems():
    on_ranks(4, check_halves)


def check_failures():
    with pytest.raises(pstokes.NotConverged, match="1 iterations") as caught:
        solve(CHANNEL, options="-levels 1 -ksp_max_it 1")
    assert caught.value.result.iterations == 1 and not caught.value.result.converged
    with pytest.raises(pstokes.NotConverged, match="multigrid Stokes solver"):
        solve(CHANNEL, options="-stokes_solver multigrid -stokes_ksp_max_it 2")
    with pytest.raises(pstokes.Interrupted):
        solve(CHANNEL, options={"time_limit": 0})
    with pytest.raises(pstokes.InputError, match="not finite at x = 1"):  # which only one rank can see
        solve(CHANNEL, options={"target_p": "sqrt(1.9-x)"})
    with pytest.raises((ZeroDivisionError, RuntimeError), match="division by zero"):
        solve(CHANNEL, options={"force": lambda x, y: (1 / int(x.min() < -0.5), 0)})
    assert solve(CHANNEL).converged


def test_a_failure_reaches_every_rank():
    on_ranks(2, check_failures)


def test_options_stay_within_their_call():
    host = PETSc.Options()
    before = host.getAll()
    host["ksp_max_it"] = 1
    try:
        assert solve(CHANNEL, options={"ksp_rtol": 1e-2, "levels": 1}).gradient_norm > 1e-5
        assert solve(CHANNEL, options={"levels": 1}).gradient_norm < 1e-9
    finally:
        del host["ksp_max_it"]
    assert host.getAll() == before
    with pytest.warns(UserWarning, match="-ksp_rtoll"):
        solve(CHANNEL, options="-ksp_rtoll 1e-3")


def test_a_sweep_gives_a_list():
    results = solve(Problem(cells=16, beta=[1e-4, 1e-6]))
    assert [result.beta for result in results] == [1e-4, 1e-6]
    assert difference(results[1].control, solve(Problem(cells=16, beta=1e-6)).control) < 1e-8


def check_leaks():
    samples = np.random.default_rng(0).random((100, 4))
    problems = [Problem(cells=16, stokes_solver=solver) for solver in ("transform", "direct", "multigrid")]
    problems.append(Problem(cells=16, data=samples, beta=1e-4))

    def after(rounds):
        for problem in problems * rounds:
            solve(problem)
        gc.collect()
        comm = MPI.COMM_WORLD.Dup()
        handle = comm.py2f()  # the lowest that is free
        comm.Free()
        with open("/proc/self/statm") as file:
            return handle, len(Context.alive), int(file.read().split()[1]) * 4096

    (*before, start), (*later, end) = after(3), after(6)
    assert later == before and end - start < 3e6, (before, later, end - start)


def test_repeated_solves_do_not_leak():
    on_ranks(2, check_leaks)


def test_objects_left_to_the_end_of_the_program_do_no_harm():
    source = """
        import pstokes
        from petsc4py import PETSc
        reduced = pstokes.ReducedSystem(pstokes.Problem(cells=16))
        ksp = PETSc.KSP().create()
        ksp.setPC(reduced.preconditioner)
        ksp.solve(reduced.rhs, reduced.rhs.duplicate())
        print(ksp.getConvergedReason() > 0)
    """
    assert script(source, ranks=2).stdout.count("True") == 2


def test_reading_needs_neither_petsc_nor_mpi():
    solve(CHANNEL, options={"output": "run.h5"})
    source = """
        import sys
        sys.modules.update(dict.fromkeys(["petsc4py", "mpi4py", "mpi4py.MPI"]))
        import pstokes
        from pstokes.cli.main import main
        print(pstokes.load("run.h5").at([0.5, 0.5], "target_velocity").round(9))
        for command in ("info", "plot"):
            sys.argv = ["pstokes", command, "run.h5"]
            assert main() == 0
    """
    printed = script(source).stdout
    assert "[-0.5   0.25]" in printed and "run.png" in printed
