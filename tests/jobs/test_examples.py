import subprocess
import sys

import numpy as np
import pytest
from launch import ENVIRONMENT, ROOT, TIME_OUT, finish, run, started

import pstokes


@pytest.mark.parametrize(
    ("name", "cells"), [("cavity", "16"), ("channel", "32,8"), ("box", "8,8,4"), ("travelling", "12"), ("step", "32,8")]
)
def test_options_files(name, cells):
    run("-options_file", ROOT / f"jobs/{name}.options", "-cells", cells)
    result = pstokes.load(f"outputs/{name}.h5")
    assert result.converged and result.velocity_error < 0.3


@pytest.mark.parametrize("name", ["block", "thinning"])
def test_the_fluids_of_the_manual(name):
    options = {"options_file": ROOT / f"jobs/{name}.options", "cells": 8}
    assert np.ptp(np.log10(pstokes.solve(pstokes.Problem(), options=options).nodal_viscosity)) > 1


def test_python_script():
    with started([ROOT / "jobs/example.py", 16], ranks=2) as process:
        errors = [float(line.split()[3].rstrip(",")) for line in finish(process).stdout.splitlines()]
    assert len(errors) == 3 and errors == sorted(errors, reverse=True)
    assert pstokes.load("outputs/example.h5").beta == 1e-8


def test_comparison_script():
    words = [ROOT / "jobs/compare.py", "--cells", 16, "--beta", 1e-4, "--repeats", 1, "--solvers", "direct-4"]
    with started(words) as process:
        heading, *rows = (line.split() for line in finish(process).stdout.splitlines())
    assert [row[0] for row in rows] == ["pstokes", "direct-4"]
    assert len({row[heading.index("control_norm")] for row in rows}) == 1


def test_a_batch_script_outside_slurm():
    words = ["bash", ROOT / "jobs/beta_array.sbatch", "-cells", "4", "-beta", "1e-3,1e-4", "-output", "sweep.h5"]
    environment = ENVIRONMENT | {"PSTOKES_PYTHON": sys.executable}
    done = subprocess.run(words, env=environment, stdin=subprocess.DEVNULL, capture_output=True, timeout=TIME_OUT)
    assert done.returncode == 0 and b"Traceback" not in done.stderr
    assert pstokes.load("sweep-2.h5").beta == 1e-4


def test_the_worked_example_in_si_units():
    with started([ROOT / "jobs/microchannel.py"]) as process:
        finish(process)
    result = pstokes.solve(pstokes.Problem(cells=32, data="outputs/microchannel.csv", viscosity=1e-3))
    points = result.sample_points
    assert np.polyfit(points[:, 0], result.at(points, "pressure"), 1)[0] == pytest.approx(-800, rel=0.05)


def test_the_gallerys_boundary_control_is_near_the_published_one():
    result = pstokes.solve(pstokes.Problem(), options={"options_file": ROOT / "jobs/boundary_control.options"})
    assert result.cost == pytest.approx(19.98, rel=0.01)
