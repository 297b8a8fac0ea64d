import pytest
from launch import ROOT, finish, run, started

import pstokes


@pytest.mark.parametrize(("name", "cells"), [("cavity", "16"), ("channel", "32,8"), ("box", "8,8,4")])
def test_options_files(name, cells):
    run("-options_file", ROOT / f"jobs/{name}.options", "-cells", cells, ranks=2)
    result = pstokes.load(f"outputs/{name}.h5")
    assert result.converged and result.velocity_error < 0.3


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
