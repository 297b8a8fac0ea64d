"""Optima in time, against published values, a dense calculation and exact solutions."""

import numpy as np
import pytest
from launch import difference, on_ranks
from optima import OFF, TIME, TURN, check_optima
from reference import Reference
from scipy import linalg

from pstokes import Problem, solve

pytestmark = pytest.mark.filterwarnings("ignore:-initial_u")


def derivative(scheme, steps, time):
    """The stages' times; and Du and u(T), as matrices on (u(0), the stages), straight from their definitions."""
    dt = time / steps
    if scheme == "periodic":
        waves = np.fft.fftfreq(steps, 1 / steps)
        rates = 2j * np.pi / time * waves * (2 * abs(waves) != steps)
        matrix = np.fft.ifft(rates[:, None] * np.fft.fft(np.eye(steps), axis=0), axis=0).real
        return dt * np.arange(steps), np.c_[np.zeros(steps), matrix], np.eye(steps + 1)[1]
    theta, eye = {"midpoint": 0.5, "euler": 1, "bdf2": 1}[scheme], np.eye(steps + 1)
    if scheme == "bdf2":
        return (
            dt * np.arange(1, steps + 1),
            np.r_[eye[1:2] - eye[:1], 1.5 * eye[2:] - 2 * eye[1:-1] + 0.5 * eye[:-2]] / dt,
            eye[-1],
        )
    ends = np.linalg.inv(np.r_[eye[:1], theta * eye[1:] + (1 - theta) * eye[:-1]])
    return dt * (np.arange(steps) + theta), np.diff(ends, axis=0) / dt, ends[-1]


def dense_optimum(problem):
    """The force, the velocity, the pressure, u(T) and J, from one dense least-squares problem over all stages."""
    code = Reference(problem.cells, problem.domain, problem.viscosity, problem.drag, problem.walls)
    times, rate, end = derivative(problem.scheme, problem.steps, problem.time)
    eye, dt, dim = np.eye(problem.steps), problem.time / problem.steps, code.dim
    M, Mp, A, B = (matrix.toarray() for matrix in (code.M, code.Mp, code.A, code.B))

    def nodal(function, *time):
        return np.concatenate([part + 0 * code.nodes[:, 0] for part in function(*code.nodes.T, *time)])

    def projected(degree, function, t):
        return np.linalg.solve(M if degree == 2 else Mp, code.load(degree, lambda *x: function(*x, t)))

    def weighted(t):
        """By three Gauss points, as the problem is defined."""
        s, w = np.polynomial.legendre.leggauss(3)
        local = np.indices((3,) * dim).reshape(dim, -1).T
        points = (code.lower + code.h * (code.corners[:, None] + (s[local] + 1) / 2)).reshape(-1, dim)
        weights = np.tile(np.prod(w[local] * code.h / 2, axis=1), len(code.corners)) * problem.weight_u(*points.T, t)
        return code.observation(points).T * np.tile(weights, dim) @ code.observation(points)

    start = nodal(problem.initial_u) if problem.initial_u else np.zeros(len(M))
    free, L = np.tile(code.inside, problem.steps), np.kron(eye, A) + problem.density * np.kron(rate[:, 1:], M)
    div, means, W = np.kron(eye, B), np.kron(eye, code.mean[:, None]), np.kron(eye, np.eye(len(M))[:, code.controlled])
    # The flow's columns: one for each unknown of f and b, and last the one of the data.
    lift = np.c_[0 * L, W, np.concatenate([nodal(problem.wall_u, t) * ~code.inside for t in times])]
    given = np.concatenate([M @ projected(2, problem.force, t) for t in times])
    load = np.c_[np.kron(eye, M), 0 * W, given - problem.density * np.kron(rate[:, 0], M @ start)] - L @ lift
    constraints = np.block([[0 * div @ div.T, means], [means.T, 0 * eye]])
    gradient = np.c_[div[:, free].T, np.zeros((free.sum(), problem.steps))]
    saddle = np.block([[L[free][:, free], gradient], [gradient.T, constraints]])
    solution = np.linalg.solve(saddle, np.r_[load[free], -div @ lift, 0 * lift[: problem.steps]])
    U, gauge = lift, np.eye(len(Mp)) - (np.eye(len(Mp))[0] if problem.pressure_gauge == "corner" else code.mean)
    U[free] += solution[: free.sum()]
    P, one = np.kron(eye, gauge) @ solution[free.sum() : -problem.steps], np.eye(U.shape[1])[-1]
    last = np.kron(end[1:], np.eye(len(M))) @ U + np.outer(end[0] * start, one)
    weights = [weighted(t) if problem.weight_u else M for t in (*times, problem.time)]
    wanted = np.concatenate([projected(2, problem.target_u, t) for t in times])
    terms = [
        (U - np.outer(wanted, one), dt * problem.gamma_u * linalg.block_diag(*weights[:-1])),
        (last - np.outer(projected(2, problem.target_u, problem.time), one), problem.gamma_final * weights[-1]),
        (np.eye(len(one))[: len(L)], dt * problem.beta * np.kron(eye, M)),
        (np.eye(len(one))[len(L) : -1], dt * (problem.beta_wall or 0) * W.T @ np.kron(eye, code.wall_cost()) @ W),
    ]
    if problem.gamma_p:
        wanted = np.concatenate([gauge @ projected(1, problem.target_p, t) for t in times])
        terms.append((P - np.outer(wanted, one), dt * problem.gamma_p * np.kron(eye, Mp)))
    cost = sum(rows.T @ weight @ rows for rows, weight in terms)
    fixed = np.r_[one[None], np.kron(eye, B.sum(axis=0)) @ U if W.size else np.zeros((0, len(one)))]  # no net flux
    system = np.block([[cost, fixed.T], [fixed, 0 * fixed @ fixed.T]])
    x = np.linalg.solve(system, np.eye(len(system))[len(one)])[: len(one)]
    force, velocity = (
        np.array([code.field(v) for v in part.reshape(problem.steps, -1)]) for part in (x[: len(L)], U @ x)
    )
    return force, velocity, (P @ x).reshape(-1, *code.cells[::-1] + 1), code.field(last @ x), x @ cost @ x / 2


PLANE = {
    "cells": (4, 4),
    "domain": (-1, 0.5, 0, 1),
    "target_u": lambda x, y, t: (y * np.cos(3 * t), x * x - t),
    "wall_u": lambda x, y, t: (y * (1 - y) * np.sin(1 + t), 0 * x),
    "force": lambda x, y, t: (t * y, x + 0 * y),
}
BOX = {
    "cells": (2, 2, 3),
    "target_u": lambda x, y, z, t: (y * z * t, -x * z, x * y),
    "wall_u": lambda x, y, z, t: (t * z * y * (1 - y), 0 * x, 0 * x),
    "force": lambda x, y, z, t: (t * y, x * z, 0 * x),
}
START = {"initial_u": lambda x, y: (y * (1 - y), x * y)}
PRESSURE = {"gamma_p": 1e-2, "target_p": lambda x, y, t: x * y * t}
OPEN = {"walls": ("control", "control", "slip", "fixed"), "beta_wall": 1e-3}
WEIGHT = {"weight_u": lambda x, y, t: (x > -0.3) * (1 + t * y)}
MIXES = [
    PLANE | START | {"gamma_final": 2, "levels": 2},
    PLANE | START | {"gamma_final": 2, "gamma_u": 0, "scheme": "euler", "stokes_solver": "direct"},
    PLANE | START | OPEN | WEIGHT | {"gamma_final": 0.3, "drag": 2},
    PLANE | OPEN | PRESSURE | {"scheme": "euler", "pressure_gauge": "corner", "levels": 2},
    PLANE | PRESSURE | {"scheme": "periodic", "pressure_gauge": "corner", "levels": 2},
    PLANE | OPEN | PRESSURE | WEIGHT | {"scheme": "periodic", "steps": 4, "cells": (3, 2), "stokes_solver": "direct"},
    PLANE | {"steps": 1, "stokes_solver": "multigrid"},
    BOX | {"scheme": "periodic", "walls": ("fixed", "fixed", "slip", "fixed", "fixed", "slip")},
    BOX | {"steps": 2, "walls": ("fixed", "control", "fixed", "fixed", "slip", "control"), "beta_wall": 1e-3},
    PLANE | START | OPEN | PRESSURE | {"scheme": "bdf2", "steps": 4, "gamma_final": 0.3, "levels": 2},
    PLANE | START | OPEN | WEIGHT | PRESSURE | {"gamma_final": 0.3, "coarse_solver": "sparse"},
    PLANE | START | OPEN | {"scheme": "bdf2", "coarse_solver": "sparse", "levels": 2},
]


def check_mixes(rows):
    for row in rows:
        usual = {"time": 0.8, "steps": 3, "density": 4, "viscosity": 0.5, "beta": 1e-4, "convection": "off"}
        problem = Problem(**usual | {"scheme": "midpoint"} | MIXES[row])
        if result := solve(problem).gather():
            *fields, cost = dense_optimum(problem)
            for name, field in zip(("control", "velocity", "pressure", "final_velocity"), fields, strict=True):
                assert difference(result[name], field) < 1e-6, (row, name)
            assert result.cost == pytest.approx(cost, rel=1e-8), row


def check_on_three_ranks():
    check_optima(TIME)
    check_mixes([0, 2])


def test_reference_values():
    check_optima(TIME)


@pytest.mark.parametrize("row", range(len(MIXES)))
def test_mixes_equal_a_dense_calculation(row):
    check_mixes([row])


def test_both_on_three_ranks():
    on_ranks(3, check_on_three_ranks)


CELL = "sin(pi*x)*cos(pi*y)*({0}), -cos(pi*x)*sin(pi*y)*({0})"


def test_the_exact_periodic_optimum():
    fluid = {"viscosity": 0.3, "drag": 2, "density": 5, "convection": "off", "walls": "slip"}
    result = solve(
        Problem(cells=24, beta=1e-3, time=1, steps=5, scheme="periodic", target_u=CELL.format("cos(4*pi*t)"), **fluid)
    )
    k = np.hypot(2 * np.pi**2 * 0.3 + 2, 5 * 4 * np.pi)
    assert result.control_norm == pytest.approx(k / (1 + 1e-3 * k * k) / 2, rel=1e-5)


@pytest.mark.parametrize(("scheme", "order"), [("midpoint", 2), ("euler", 1)])
def test_the_order_in_time(scheme, order):
    problem = Problem(cells=2, beta=1e-3, time=1, steps=1, density=20, walls="slip", target_u=CELL.format("sin(3*t)"))
    results = (solve(problem, options=f"-scheme {scheme} -steps {n} {OFF}") for n in (16, 32, 64))
    coarse, middle, fine = (result.final_velocity for result in results)
    assert np.log2(abs(coarse - middle).max() / abs(middle - fine).max()) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("targeted", [False, True])
def test_taylors_vortices_decay_with_nothing_controlled(targeted):
    """Their convection is a gradient, which only the pressure shows."""
    exact = CELL.format("exp(-2*pi^2*0.01*t)")
    fluid = {"viscosity": 0.01, "density": 1, "walls": "slip", "control_region": 0}
    result = solve(Problem(cells=12, time=1, steps=6, initial_u=exact, target_u=exact if targeted else None, **fluid))
    x, y = np.meshgrid(result.x, result.y)
    assert (
        difference(result.final_velocity[..., 0], np.sin(np.pi * x) * np.cos(np.pi * y) * np.exp(-0.02 * np.pi**2))
        < 5e-3
    )
    pressure = (np.cos(2 * np.pi * x) + np.cos(2 * np.pi * y)) / 4 * np.exp(-0.04 * np.pi**2 * result.t[:, None, None])
    assert difference(result.nodal_pressure, pressure) < 0.04 and result.iterations <= 1


def test_few_iterations_for_any_beta_and_steps():
    for more in ("-beta 1e-3 -steps 24", "-beta 1e-6 -steps 6", "-beta 1e-5 -steps 8 -gamma_final 1e-3"):
        assert solve(Problem(), options=f"-cells 64 -time 1 -density 10 {OFF} {TURN} {more}").iterations <= 6, more
