"""Taylor's remainder with the Hessian has order 3, for every kind of term and of unknown."""

import numpy as np
import pytest
from launch import on_ranks

from pstokes import Problem, ReducedFunctional

LID = "4*x*(1-x)*(y>=1), 0"
DISC = {"cells": 10, "solid": "hypot(x-0.45,y-0.52)<0.2"}
CHANNEL = {"walls": "fixed,outflow,fixed,fixed", "wall_u": "4*y*(1-y), 0"}
TIME = {"time": 0.5, "steps": 3, "density": 2, "cells": 4}
CASES = {
    "force": {"beta": 1e-2, "wall_u": LID, "objective": "integral(u^4+p^2*v_x+shear_rate^3)+boundary(u_y^2*x)^2"},
    "walls": {"beta": 1e-2, "walls": "control,outflow,slip,control", "density": 3, "objective": "integral(exp(u*v+u))"},
    "region": {"beta": 1e-2, "control_region": "x<0.5", "target_u": "y, 0", "density": 30, "wall_u": LID},
    "gauge": {"unknowns": "a=1", "force": "a^2*y, a*x*y", "pressure_gauge": "corner", "objective": "integral((p-x)^2)"},
    "wall field": CHANNEL
    | {
        "unknowns": "g(x,y)=y",
        "wall_u": "sin(g)*y*(1-y), g^2*x",
        "density": 5,
        "objective": "integral(dissipation)+boundary(g_y^2)",
    },
    "fluid": {
        "unknowns": "m(x,y)=1+x, a=0.5",
        "viscosity": "exp(a*m)",
        "drag": "9*m^2",
        "wall_u": LID,
        "objective": "integral(dissipation+m_x^2*u)*a",
    },
    "thinning": CHANNEL
    | {
        "unknowns": "n=0.6",
        "viscosity": "(1+shear_rate^2)^((n-1)/2)",
        "density": 3,
        "objective": "integral(p^2+n*u*v)",
    },
    "solid": DISC
    | CHANNEL
    | {
        "unknowns": "a=1, g(x,y)=x",
        "solid_u": "a^2*(0.52-y)+g, a*(x-0.45)",
        "density": 3,
        "objective": "solid_fx*solid_fy+boundary(g^4)",
    },
    "closed solid": DISC
    | {
        "unknowns": "a=1",
        "solid_u": "a^2, 0",
        "wall_u": "a*4*x*(1-x)*(y>=1), 0",
        "objective": "solid_fx^2+integral(p*x)",
        "control_region": 1,
        "beta": 1,
    },
    "3D": {
        "cells": (3, 3, 2),
        "walls": "periodic,periodic,fixed,fixed,slip,fixed",
        "unknowns": "m(x,y,z)=1+z",
        "force": "m^2, x*y, m*x",
        "density": 9,
        "objective": "integral(vorticity^2+w*m_z^2)",
    },
    "history": TIME
    | {
        "unknowns": "b(t)=1+t, c(x,y,t)=1",
        "wall_u": "b^2*4*x*(1-x)*(y>=1), 0",
        "drag": "c^2*b^2",
        "objective": "integral(t*dissipation)+b^4",
    },
    "initial": TIME
    | {"unknowns": "m(x,y)=x*y", "initial_u": "sin(m), m", "target_u": "y, 0", "gamma_final": 3, "scheme": "midpoint"},
    "imex": TIME
    | {
        "scheme": "imex",
        "unknowns": "a=1",
        "initial_u": "a*y, a*x*y",
        "target_u": "y, 0",
        "control_region": 1,
        "beta": 1e-3,
    },
    "periodic": TIME
    | {
        "scheme": "periodic",
        "unknowns": "b(t)=1+t",
        "wall_u": "b^2*4*x*(1-x)*(y>=1), 0",
        "force": "b*y, 0",
        "objective": "integral(t*p*u+v^2)",
    },
    "frames": TIME | {"unknowns": "a=1", "initial_u": "a^2*y, a*x*y", "data": "frames.csv", "domain": (0, 1, 0, 1)},
    "solid in time": TIME
    | DISC
    | {"steps": 2, "unknowns": "b(t)=1", "solid_u": "b*(0.52-y)+b^2, b*(x-0.45)", "objective": "solid_fx^2"},
}


@pytest.fixture(autouse=True)
def frames(in_own_folder):
    x, y = np.random.default_rng(0).random((2, 60))
    table = np.column_stack([np.repeat([0.05, 0.3, 0.5], 20), x, y, y, -x])
    np.savetxt("frames.csv", table, delimiter=",", header="t,x,y,u,v", comments="")


def orders(keywords):
    with ReducedFunctional(Problem(**{"cells": 6} | keywords)) as functional:
        x, step = functional.start(), functional.start()
        numbers = np.arange(*x.getOwnershipRange())
        x.array[:] += 0.1 * np.cos(numbers)
        step.array[:] = 0.6 + 0.4 * np.sin(numbers)
        for vector in x, step:  # a force moves the fluid far less than a wall does
            functional.fields(vector).get("control", np.zeros(0))[:] *= 100
        for bound, clip in zip(functional.bounds, (np.maximum, np.minimum), strict=True):
            x.array[:], step.array[:] = clip(x.array, bound.array), clip(step.array, bound.array)
        value, slope, product = functional.value(x), functional.gradient(x).dot(step), x.duplicate()
        functional.hessian(x).mult(step, product)
        lengths = 0.02, 0.01, 0.005
        remainders = [
            functional.value(x + h * step) - value - h * slope - h * h / 2 * product.dot(step) for h in lengths
        ]
        other, transposed = x.copy(), x.duplicate()
        functional.hessian(x).mult(other, transposed)
        assert product.dot(other) == pytest.approx(transposed.dot(step), rel=1e-7)
        return -np.diff(np.log2(np.abs(remainders)))


@pytest.mark.parametrize("name", CASES)
def test_the_remainder_has_order_three(name):
    assert orders(CASES[name]) == pytest.approx(3, abs=0.2)


def check_orders():
    for name in ("fluid", "solid", "frames"):
        assert orders(CASES[name]) == pytest.approx(3, abs=0.2), name


def test_the_remainder_has_order_three_on_several_ranks():
    on_ranks(2, check_orders)
