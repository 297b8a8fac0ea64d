"""Taylor's test for the gradients that no public object gives: with controlled walls, and with inertia."""

from contextlib import contextmanager

import numpy as np
import pytest
from distributed import SHAPES
from launch import on_ranks
from mpi4py import MPI

from pstokes import Problem
from pstokes.api.case import Case
from pstokes.control.conditions import Conditions
from pstokes.problem.settings import Settings

BETA = 1e-2


@contextmanager
def objective_of(dim, **keywords):
    walls = ["control", "fixed", "slip", "control", "fixed", "control"][: 2 * dim]
    target = {"target_u": ["-y", "x*x", "x*y"][:dim], "gamma_p": 1e-2, "target_p": "x*y"}
    problem = Problem(**SHAPES[dim], **target, walls=walls, beta_wall=1e-3, drag=2, beta=BETA, **keywords)
    with Case(problem, Settings(), MPI.COMM_WORLD) as case:
        yield case.discretise()


def random_control(controls, seed, blocks=(1, 1)):
    rng = np.random.default_rng([seed, MPI.COMM_WORLD.rank])
    force, wall = controls.split(rng.standard_normal(controls.size))
    return controls.join(blocks[0] * force, blocks[1] * controls.others[0][0].inverse_mass(wall))


def check_order_two(cost_at, slope):
    remainders = [abs(cost_at(step) - cost_at(0) - step * slope) for step in (1e-2, 1e-3, 1e-4)]
    assert -np.diff(np.log10(remainders)) == pytest.approx(2, abs=0.02)


def check_walls(dim):
    with objective_of(dim) as objective:
        controls = objective.model.controls(BETA)
        control = random_control(controls, 0)
        gradient = controls.mass(objective.evaluate_with_gradient(control, BETA)[1])
        for blocks in ((1, 0), (0, 1)):
            way = random_control(controls, 1, blocks)
            check_order_two(
                lambda t, way=way: objective.evaluate(control + t * way, BETA).diagnostics["cost"],
                controls.dot(way, gradient),
            )


def check_inertia(dim):
    """Along the Stokes force, for which the flow and the force need no nonlinear solve."""
    with objective_of(dim, density=5) as objective:
        system = Conditions(objective, BETA)
        controls, space = system.controls, system.space

        def point(unknowns):
            stokes_force, wall = controls.split(unknowns)
            velocity = space.synthesise(objective.flow_of(space.mass(stokes_force), wall)[0])
            return system.evaluate(stokes_force, controls.join(stokes_force + system.inertial_force(velocity), wall))

        start = random_control(controls, 0)
        assert point(start).state.diagnostics["flow_residual"] < 1e-12
        for blocks in ((1, 0), (0, 1)):
            way = random_control(controls, 1, blocks)
            slope = controls.dot(way, controls.mass(point(start).gradient))
            check_order_two(lambda t, way=way: point(start + t * way).state.diagnostics["cost"], slope)


@pytest.mark.parametrize("check", [check_walls, check_inertia])
@pytest.mark.parametrize(("dim", "ranks"), [(2, 2), (3, 1)])
def test_taylor(check, dim, ranks):
    on_ranks(ranks, check, dim)
