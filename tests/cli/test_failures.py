"""Exit codes: one message that names the cause, and nothing lost."""

import os
import shlex
from pathlib import Path

import h5py
import pytest
from launch import run, script, solved

import pstokes

BAD = {
    "-beta 0": "-beta must be positive",
    "-beta nan": "-beta must be a finite number",
    "-gamma_p -1": "-gamma_p must not be negative",
    "-gamma_u 0": "both zero",
    "-cells 1": "-cells takes whole numbers of at least 2",
    "-cells 8.5": "-cells takes whole numbers",
    "-cells 24 -levels 5": "at most 4",
    "-cells 3000000000": "indices",
    "-cells 16000 -stokes_solver direct": "GB of memory",
    "-betta 1": "unknown option -betta; did you mean -beta",
    "-cells 8 8": "stray word",
    "-ksp_type nonsense": "PETSc cannot set up the outer solver",
    "-pc_type jacobi": "no stored entries",
    "-output /proc/run.h5": "cannot write the output",
    "-target_u 'foo, 0'": "unknown name 'foo'",
    "-target_u 'x +, 0'": "character 4",
    "-target_u x": "takes 2 components",
    "-target_u 'z, 0'": "no z in a 2D problem",
    "-target_u 'log(x-0.5), 0'": "not finite at x =",
    "-target_u '__import__(1), 0'": "unknown name",
    "-target_u 'x, 0' -domain 0,1,1,1": "-domain is empty",
    "-viscosity 0": "-viscosity must be positive",
    "-target_u '0, 0' -wall_u 'x, 0'": "net flux",
    "-target_u 'y, 0' -gamma_p 1": "no -target_p",
    "-cells 4,4,4": "no -target_u",
    "-data absent.txt": "absent.txt",
    "-options_file absent.options": "cannot read -options_file",
    "-restart absent.h5": "cannot read absent.h5",
}


@pytest.mark.parametrize("options", BAD)
def test_bad_input_from_python(options):
    with pytest.raises(pstokes.InputError) as caught:
        pstokes.solve(pstokes.Problem(), options=f"-output outputs/run.h5 {options}")
    assert BAD[options] in str(caught.value)
    assert not os.listdir()


@pytest.mark.parametrize(
    ("options", "ranks", "cause"),
    [
        *(
            (options, 2, BAD[options])
            for options in ("-beta 0", "-betta 1", "-output /proc/run.h5", "-data absent.txt")
        ),
        ("-target_u 'sqrt(0.9-y), 0'", 2, "not finite"),
        ("-cells 2", 3, "cannot feed 3 ranks"),
        ("spectra", 1, "unknown command"),
        ("info absent.h5", 1, "cannot read"),
    ],
)
def test_bad_input_exits_2(options, ranks, cause):
    done = run(*shlex.split(options), ranks=ranks, code=2)
    assert done.stderr.count(cause) == 1 and "Traceback" not in done.stderr
    assert not os.listdir()


def test_running_out_of_iterations_keeps_the_iterate_and_the_earlier_result():
    earlier = solved("-cells", 8)
    done = run("-cells", 16, "-levels", 1, "-ksp_max_it", 2, "-output", "result.h5", ranks=2, code=3)
    assert done.stderr.count("-ksp_max_it") == 1
    checkpoint = pstokes.load("result.checkpoint.h5")
    assert (checkpoint.converged, checkpoint.iterations) == (False, 2) and checkpoint.control.any()
    assert pstokes.load("result.h5").cost == earlier.cost


@pytest.mark.parametrize(
    ("options", "name"),
    [("-stokes_solver multigrid -stokes_ksp_max_it 1", "multigrid Stokes"), ("-base_ksp_max_it 1", "coarse solver")],
)
def test_an_inner_failure_names_its_solver(options, name):
    done = run("-cells", 16, "-log_view", *options.split(), ranks=2, code=3)
    assert name in done.stderr and "Traceback" not in done.stderr and "PETSC ERROR" not in done.stderr


def test_a_crash_on_one_rank_ends_them_all():
    source = """
        import sys
        from mpi4py import MPI
        from pstokes.cli.main import main
        from pstokes.stokes.transform import TransformStokes
        if MPI.COMM_WORLD.rank == 1:
            TransformStokes.solve = None
        sys.exit(main())
    """
    assert "TypeError" in script(source, ranks=2, code=1).stderr


def test_a_full_disk_keeps_the_earlier_file():
    """A limit on the size of files fails a write as a full disk does; here on the second rank alone."""
    earlier = solved("-cells", 8)
    source = """
        import resource, sys
        from mpi4py import MPI
        from pstokes.cli.main import main
        if MPI.COMM_WORLD.rank == 1:
            resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))
        sys.argv[1:] = ["-output", "result.h5"]
        sys.exit(main())
    """
    assert script(source, ranks=2, code=4).stderr.count("the earlier file is kept") == 1
    assert pstokes.load("result.h5").cost == earlier.cost
    assert not [name for name in os.listdir() if name.endswith(".partial")]


def test_a_viewer_may_hold_the_output_open():
    solved("-cells", 8)
    with h5py.File("result.h5", "r+") as held:
        assert solved("-cells", 4, "-restart", "result.h5", ranks=2).cells == (4, 4)
        assert held["pressure"][()].shape == (9, 9)


def test_a_launcher_of_another_mpi_is_explained():
    done = run("-cells", 8, code=2, environment={"MV2_COMM_WORLD_SIZE": "2", "MV2_COMM_WORLD_RANK": "0"})
    assert "different MPI" in done.stderr and not Path("outputs").exists()
