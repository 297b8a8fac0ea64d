import numpy as np
import pytest
from distributed import model, own, random, whole
from launch import difference, on_ranks
from reference import Reference

from pstokes.control.hessian import Hessian
from pstokes.multilevel.coarse import transform

CASES = [
    ((6, 4), "ffff", 0, 0),
    ((6, 5), "fssf", 30, 1e-2),
    ((5, 4), "ssss", 0, 1e-2),
    ((3, 2, 3), "ffffff", 0, 1e-2),
    ((2, 3, 3), "sffsff", 5, 0),
    ((3, 2, 2), "fsssfs", 0, 1e-2),
]


def check_against_dense(cells, letters, drag, gamma_p, domain=None, beta=1e-5, tolerance=1e-9):
    walls = tuple({"f": "fixed", "s": "slip"}[letter] for letter in letters)
    reference = Reference(cells, domain, 0.5, drag=drag, walls=walls)
    mass = reference.M.toarray()
    u, p = reference.stokes(mass)
    hessian = beta * mass + u.T @ (reference.M @ u) + gamma_p * p.T @ (reference.Mp @ p)
    with model(
        cells, domain, viscosity=0.5, drag=drag, walls=walls, gamma_p=gamma_p, target_p="x" if gamma_p else None
    ) as ours:
        space = ours.spaces()[0]
        residual = random(space, 0)
        load = space.analyse(own(space, residual))
        with transform.Solver(Hessian(ours, ours.controls(beta), [])) as solver:
            control = whole(space, space.synthesise((space.inverse_mass(load) - solver.correction(load)) / beta))
    assert difference(control, np.linalg.solve(hessian, residual)) < tolerance, (cells, letters)


def check_cases():
    for case in CASES:
        check_against_dense(*case)


@pytest.mark.parametrize("ranks", [1, 4])
def test_it_inverts_the_dense_hessian(ranks):
    on_ranks(ranks, check_cases)
