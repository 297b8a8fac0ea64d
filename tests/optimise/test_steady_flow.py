"""The steady flow with nothing to control, under coarse grids that are not nested."""

import re
import sys
from contextlib import ExitStack

import numpy as np
import pytest
from launch import ROOT, difference, finish, run, started
from mpi4py import MPI

import pstokes
from pstokes.control.model import Model

CHANNEL = ["-options_file", ROOT / "jobs/cylinder.options", "-domain", "0,1,0,0.41", "-cells", "61,25"]


@pytest.mark.parametrize(
    ("ranks", "more"),
    [(3, []), (1, ["-viscosity", "1e-3*(1+x*y)", "-walls", "fixed,outflow,periodic,periodic", "-target_u", "y,0"])],
)
def test_odd_cell_counts_get_a_coarse_grid_and_the_flow_of_the_fine_factors(ranks, more):
    printed = run(*CHANNEL, *more, "-output", "a.h5", ranks=ranks).stdout
    run(*CHANNEL, *more, "-coarse_solver", "sparse", "-restart", "a.h5", "-output", "b.h5")
    ours, exact = pstokes.load("a.h5"), pstokes.load("b.h5")
    assert "2 levels" in ours.preconditioner and "1 level" in exact.preconditioner
    assert difference(ours.velocity, exact.velocity) < 1e-8 and ours.state_residual < 1e-8
    # The Stokes solve alone needs over 15 iterations for each of the 10 digits.
    assert sum(map(int, re.findall(r"inner iterations (\d+)", printed))) < 80


def test_a_start_from_a_coarser_grid_keeps_the_flow_through_the_walls():
    problem = pstokes.Problem(cells=8)
    with ExitStack() as stack:
        model = stack.enter_context(Model.create(problem, problem.box(), MPI.COMM_WORLD))
        coarse, fine = (np.array([1 + x * y * y, x * x - y]) for x, y in (model.grids[n].coordinates() for n in (2, 0)))
        space = model.spaces(2)[0]
        velocity, _ = model.prolong_both(space.represent(coarse), np.zeros(space.size), 2)
        assert difference(model.spaces()[0].synthesise(velocity), fine) < 1e-12


def test_the_script_of_the_cylinders(tmp_path):
    (tmp_path / "peer.py").write_text("print('a peer')")
    words = [ROOT / "jobs/cylinders.py", "--cases", "2D-1", "--ranks", 1, "--peer", tmp_path / "peer.py"]
    with started([*words, "--peer-python", sys.executable, "-cells", "110,21"]) as process:
        printed = finish(process).stdout
    assert float(re.search(r"drag +(\S+)", printed)[1]) == pytest.approx(5.57953523, rel=0.01) and "a peer" in printed
