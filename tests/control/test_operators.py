"""The Hessian, the preconditioner and the gradient, through the objects that a researcher gets."""

import numpy as np
import pytest
from distributed import SHAPES
from launch import difference, on_ranks
from mpi4py import MPI
from petsc4py import PETSc

import pstokes

MIXED = {"gamma_p": 1e-3, "target_u": "-y, x*x", "target_p": "x*y", "beta": 1e-4, **SHAPES[2]}
SAMPLES = np.random.default_rng(0).random((150, 4)) * [3, 0.7, 1, 1] - [1, 0, 0, 0]
CASES = {
    "mixed": MIXED,
    "pressure, corner": MIXED | {"gamma_u": 0, "gamma_p": 1, "beta": 0.1, "pressure_gauge": "corner"},
    "direct, v": MIXED | {"stokes_solver": "direct", "cycle": "v"},
    "samples": MIXED | {"target_u": None, "data": SAMPLES},
    "3D": MIXED | SHAPES[3] | {"target_u": "y*z, -x, x*y", "levels": 2},
}


def system(name, **changes):
    return pstokes.ReducedSystem(pstokes.Problem(**{"levels": 3, "cycle": "newton"} | CASES[name] | changes))


def random_vectors(reduced, count):
    rng = np.random.default_rng(MPI.COMM_WORLD.rank)
    vectors = [reduced.keep(reduced.dm.createGlobalVec()) for _ in range(count)]
    for vector in vectors:
        vector.array[:] = rng.standard_normal(vector.getLocalSize())
    return vectors


def check_symmetry(*names):
    for name in names:
        with system(name) as reduced:
            x, y, of_x, of_y = random_vectors(reduced, 4)
            for apply in (reduced.hessian.mult, reduced.preconditioner.apply):
                apply(x, of_x)
                apply(y, of_y)
                assert abs(y.dot(of_x) - x.dot(of_y)) < 1e-11 * np.sqrt(x.dot(of_x) * y.dot(of_y)), name


@pytest.mark.parametrize("ranks", [1, 2])
def test_hessian_and_preconditioner_are_symmetric(ranks):
    on_ranks(ranks, check_symmetry, *CASES)


@pytest.mark.parametrize("name", CASES)
def test_taylor(name):
    """The remainder of the first-order model falls with the square of the step, and the Hessian predicts it."""
    with system(name, wall_u="(x+1)*(2-x)*(y>=0.7), 0" if name != "3D" else None) as reduced:
        control, direction, gradient, work = random_vectors(reduced, 4)
        cost = reduced.cost_and_gradient(None, control, gradient)
        reduced.hessian.mult(direction, work)
        slope, curvature = gradient.dot(direction), work.dot(direction)
        for step in (10, 1, 0.1):
            work.waxpy(step, direction, control)
            remainder = reduced.cost_and_gradient(None, work, gradient) - cost - step * slope
            assert remainder == pytest.approx(step**2 * curvature / 2, rel=1e-7)


def check_own_solvers():
    expected = pstokes.solve(pstokes.Problem(**MIXED, levels=2))
    with system("mixed", levels=2) as reduced:
        control, gradient = (reduced.keep(reduced.rhs.duplicate()) for _ in range(2))
        ksp = reduced.keep(PETSc.KSP().create())
        ksp.setPC(reduced.preconditioner)
        ksp.setType("cg")
        ksp.setTolerances(rtol=1e-11)
        ksp.solve(reduced.rhs, control)
        result = reduced.result(control)
        assert ksp.getIterationNumber() <= expected.iterations + 2 and result.converged
        assert difference(result.control, expected.control) < 1e-8

        tao = reduced.keep(PETSc.TAO().create())
        tao.setType("nls")
        tao.setObjectiveGradient(reduced.cost_and_gradient, gradient)
        tao.setHessian(lambda *arguments: None, reduced.hessian)
        reduced.keep(tao.getKSP()).setPC(reduced.preconditioner)
        tao.setTolerances(gatol=0, grtol=0, gttol=1e-9)
        control.zeroEntries()
        tao.solve(control)
        assert reduced.result(control).cost == pytest.approx(expected.cost, rel=1e-10)


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_researchers_own_ksp_and_tao(ranks):
    on_ranks(ranks, check_own_solvers)
