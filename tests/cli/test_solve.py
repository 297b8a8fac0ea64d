"""`python -m pstokes`, when all goes well."""

import csv
import shlex
from pathlib import Path

import h5py
import numpy as np
import pytest
from launch import ROOT, difference, run, solved

import pstokes
from pstokes.cli.help import markdown

FLAT = "-cells 48,32 -gamma_p 1e-3 -beta 1e-6"
SOLID = "-cells 12,8,16 -target_u 'y*z, -x*z, x*y' -wall_u '0, 0, x*(1-x)*y*(1-y)'"


@pytest.mark.parametrize(("options", "counts"), [(FLAT, (2, 3, 4)), (FLAT, (8, 11, 16)), (SOLID, (3, 8, 11, 16))])
def test_any_number_of_ranks_gives_the_same_fields(options, counts):
    alone = pstokes.solve(pstokes.Problem(), options=options)
    for ranks in counts:
        result = solved(*shlex.split(options), ranks=ranks)
        assert result.ranks == ranks
        for name in ("control", "velocity", "adjoint_velocity", "pressure", "adjoint_pressure"):
            assert difference(result[name], alone[name]) < 1e-8, (ranks, name)


def test_what_a_run_prints_and_writes():
    words = "-da_grid_x 4 -da_grid_y 3 -da_refine 3 -levels 3 -ksp_monitor -ksp_view -log_view -ksp_rtoll 1"
    done = run(*words.split(), "-ksp_converged_reason", ranks=2)
    for text in (
        "24 x 16 cells",
        "0 KSP Residual norm",
        "level 2: 6 x 4 cells, coarse solver transform",
        "StokesSolve",
        "Iterate",
        "|f|",
    ):
        assert text in done.stdout
    assert done.stderr.count("-ksp_rtoll is unused") == done.stderr.count("unused") == 1
    assert sorted(path.name for path in Path("outputs").iterdir()) == ["solution.h5", "solution.xdmf"]
    with h5py.File("outputs/solution.h5") as file:
        assert file["control"].shape == (33, 49, 2) and file["adjoint_pressure"].shape == (17, 25)
        assert file["residual_history"].size == file.attrs["iterations"] + 1
        assert file.attrs["format_version"] == 1 and file.attrs["converged"] and file.attrs["levels"] == 3
        assert not file["velocity"][0].any() and file["x"][-1] == 1


def test_options_from_a_file_and_the_environment_and_the_command_that_repeats_them():
    Path("run.options").write_text('# a swirl\n-target_u "-y, x"  # with a minus\n-cells 8 -beta 1e-2\n')
    run("-options_file", "run.options", "-beta", "1e-3", environment={"PETSC_OPTIONS": "-viscosity 2 -ksp_rtol 1e-9"})
    first = pstokes.load("outputs/solution.h5")
    assert (first.cells, first.beta, first.viscosity) == ((8, 8), 1e-3, 2)
    about = run("info", "outputs/solution.h5").stdout
    assert "converged after" in about
    again = solved(*shlex.split(about.split("python -m pstokes")[1]))
    np.testing.assert_array_equal(again.control, first.control)


def test_a_sweep_and_its_picture():
    run("-cells", 16, "-beta", "1e-4,1e-6,1e-5", "-output", "sweep.h5", ranks=2)
    with open("sweep.csv") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["beta"]) for row in rows] == [1e-4, 1e-6, 1e-5]
    assert [float(row["control_norm"]) for row in rows] == [pstokes.load(f"sweep-{n}.h5").control_norm for n in "123"]
    run("plot", "sweep.csv")
    assert Path("sweep.png").read_bytes().startswith(b"\x89PNG")


def test_other_solvers_by_petsc_options():
    expected = pstokes.solve(pstokes.Problem(cells=16, beta=1e-4)).control
    for options in ("-ksp_type gmres", "-ksp_type minres", "-ksp_type fcg", "-pc_type none", "-levels 1"):
        result = pstokes.solve(pstokes.Problem(cells=16, beta=1e-4), options=options)
        assert difference(result.control, expected) < 1e-7, options


def test_help_is_printed_once_and_the_manual_agrees():
    assert run("-help", ranks=2).stdout.count("-stokes_solver") == 1
    assert markdown() in (ROOT / "docs/options.md").read_text()
