"""The compiled convection, against NumPy's."""

import shutil

import numpy as np
import pytest
from mpi4py import MPI

from pstokes import Problem
from pstokes.control.model import Model
from pstokes.forward import kernel

MANY = 10**9


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.parametrize(("cells", "walls"), [((9, 3), "periodic,periodic,fixed,fixed"), ((5, 2, 3), "fixed")])
def test_the_kernel_gives_numpys_load(cells, walls, monkeypatch):
    monkeypatch.delenv("CC", raising=False)
    problem = Problem(cells=cells, walls=walls, control_region=0)
    with Model.create(problem, problem.box(), MPI.COMM_SELF) as model:
        u = np.random.default_rng(0).standard_normal((len(cells), *model.grids[0].layouts[2].shape))
        load = kernel.convective_load(model.convection(), MANY, pytest.fail)
        assert load != model.convection().load and load(u) == pytest.approx(model.convection().load(u), abs=1e-12)


def test_with_no_compiler_numpy_stands_in_and_says_so(monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    problem, notes = Problem(cells=2), []
    with Model.create(problem, problem.box(), MPI.COMM_SELF) as model:
        assert kernel.convective_load(model.convection(), MANY, notes.append) == model.convection().load
    assert len(notes) == 1 and "NumPy stands in" in notes[0]


@pytest.mark.parametrize("cells", [(151, 2), (2, 200)])
def test_mirrored_transforms_are_orthonormal(cells):
    problem = Problem(cells=cells)
    with Model.create(problem, problem.box(), MPI.COMM_SELF) as model:
        space = model.spaces()[0]
        values = np.random.default_rng(0).standard_normal((2, *space.nodes.shape))
        assert space.synthesise(space.represent(values)) == pytest.approx(values, abs=1e-10)
