"""A viscosity and a drag that vary: reference values, exact flows, mixes with all else, and refusals."""

import h5py
import numpy as np
import pytest
from draws import FLUIDS, fault, verdict
from launch import difference, on_ranks

from pstokes import InputError, Problem, ReducedSystem, solve

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SWIRL = {"target_u": "y-0.5, 0.5-x"}
CHANNEL = {"walls": "periodic,periodic,fixed,fixed", "control_region": 0}
CARREAU = {"domain": (0, 2, 0, 1), "walls": "fixed,outflow,fixed,fixed", "wall_u": "4*y*(1-y), 0", "target_u": "1, 0"}
CARREAU |= {"cells": (32, 16), "beta": 1e-3, "viscosity": "0.01+(1+shear_rate^2)^-0.3"}
# From DOLFINx with the same elements: the force's norm, J, and how near another quadrature must come.
REFERENCES = [
    ({"cells": 16, "beta": 1e-6, "viscosity": "1+9*x*y", "drag": "50*y"} | SWIRL, 103.719928, 0.0342151557, 1e-6),
    ({"cells": 32, "beta": 1e-7, "viscosity": "exp(7*y)", "walls": "slip"} | SWIRL, 411.51118, 0.0470527054, 1e-4),
    (CARREAU, 4.29167113, 0.164929398, 1e-3),
]


@pytest.mark.parametrize(("keywords", "norm", "cost", "within"), REFERENCES)
def test_reference_values(keywords, norm, cost, within):
    result = solve(Problem(**keywords))
    assert (result.control_norm, result.cost) == pytest.approx((norm, cost), rel=within) and result.iterations <= 6


@pytest.mark.parametrize(("index", "cells"), [(0.5, 16), (1 / 3, 15), (1.5, 16)])  # the second is Glen's law
def test_a_power_law_in_a_channel(index, cells):
    result = solve(Problem(cells=(2, cells), viscosity=f"3*shear_rate^({index}-1)", force="5, 0", **CHANNEL))
    power = 1 + 1 / index
    exact = (5 / 3) ** (1 / index) * (0.5**power - abs(result.y - 0.5) ** power) / power
    assert difference(result.velocity[:, 0, 0], exact) < 5e-4 and result.iterations <= 12
    assert result.nodal_viscosity[2, 0] == pytest.approx(3 * (5 / 3 * (0.5 - result.y[2])) ** (1 - 1 / index), rel=0.01)


def test_a_stiff_layer_in_shear():
    result = solve(Problem(cells=(3, 8), viscosity="1+9999*(0.25<y<0.5)", wall_u="y>=1, 0", **CHANNEL))
    compliance = np.interp(result.y, [0, 0.25, 0.5, 1], np.cumsum([0, 0.25, 0.25e-4, 0.5]))
    assert difference(result.velocity[:, 1, 0], compliance / compliance[-1]) < 1e-10


def test_a_sinking_block_converges_with_the_grid():
    block = "(abs(x-0.5)<0.125)*(abs(y-0.625)<0.125)"
    problem = {"walls": "slip", "viscosity": f"1+999*{block}", "force": f"0, -{block}", "control_region": 0}
    speeds = [solve(Problem(cells=n, **problem)).velocity[5 * n // 4, n, 1] for n in (8, 16, 32)]
    assert speeds[2] < 0 and abs(speeds[2] - speeds[1]) < 0.6 * abs(speeds[1] - speeds[0]) < 0.1 * -speeds[2]


def test_the_result_holds_the_coefficients_at_each_stage(tmp_path):
    keywords = {"cells": 4, "time": 2, "steps": 3, "density": 1, "convection": "off"} | SWIRL
    texts = solve(Problem(viscosity="1+t*x", drag="y", **keywords), options={"output": tmp_path / "a.h5"})
    functions = solve(Problem(viscosity=lambda x, y, t: 1 + t * x, drag=lambda x, y: y, **keywords))
    assert difference(functions.control, texts.control) < 1e-12
    with h5py.File(tmp_path / "a.h5") as file:
        assert np.allclose(file["nodal_viscosity"][:, 3], 1 + np.outer(texts.t, texts.x))
        assert np.allclose(file["nodal_drag"][1, :, 2], texts.y)
        assert 1 < file.attrs["viscosity"] < 2 and file.attrs["drag"] == 0.5 and file.attrs["drag_formula"] == "y"
    assert "nodal_viscosity" in next(tmp_path.glob("*.x*mf")).read_text()


def test_a_periodic_flow_whose_viscosity_changes_in_time():
    mix = {"cells": (3, 3), "domain": (0, 1, 0, 1), "walls": ("fixed", "control", "slip", "fixed"), "beta_wall": 1e-3}
    mix |= {"time": 1, "steps": 3, "scheme": "periodic", "density": 3, "convection": "off", "beta": 1e-3}
    mix |= {"viscosity": "1.5+sin(6*t+x)", "target_u": "y*cos(6*t), x"}
    assert fault(mix, solve(Problem(**mix, coarse_solver="sparse"))) is None


def test_a_formula_that_is_constant_gives_the_same_force_on_a_solid():
    problem = {"cells": 16, "solid": "(x-0.5)^2+(y-0.45)^2<0.05", "wall_u": "1, 0", "control_region": 0}
    plain, dragged, sheared = (
        solve(Problem(viscosity=viscosity, drag=drag, **problem)).solid_forces
        for viscosity, drag in ((2, 30), (2, "30+0*x"), ("2+0*shear_rate", 30))
    )
    assert difference(dragged, plain) < 1e-8 and difference(sheared, plain) < 0.02


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"viscosity": "x-0.5"}, r"-viscosity must be positive, but is -0\.49\d* at x = 0\.007\d*, y = 0\.007"),
        ({"viscosity": "x>0.007", "cells": 32}, r"-viscosity must be positive, but is 0 at x = 0\.003"),
        ({"drag": "1-t", "time": 2, "steps": 2, "density": 1}, r"-drag must not be negative, .* t = 1\.25"),
        ({"viscosity": "3-shear_rate", "wall_u": "y^40*x*(1-x)*4, 0"}, r"must be positive.* shear_rate = "),
        ({"viscosity": "1+t"}, "there is no time without -time"),
        ({"viscosity": "shearrate"}, "unknown name"),
        ({"drag": "shear_rate"}, "-drag cannot use shear_rate"),
        ({"viscosity": lambda x, y, shear_rate: 1}, "give the viscosity as an expression"),
        ({"viscosity": "1+shear_rate", "optimiser": "ksp"}, "-optimiser ksp cannot go with"),
        ({"viscosity": "1+x", "coarse_solver": "transform"}, "-coarse_solver transform needs"),
        ({"drag": "0*x", "walls": "periodic"}, "nothing holds the fluid"),
    ],
)
def test_refusals(keywords, message):
    with pytest.raises(InputError, match=message):
        solve(Problem(**{"cells": 8} | SWIRL | keywords))


def test_a_reduced_system_is_linear():
    with pytest.raises(InputError, match="cannot use shear_rate"):
        ReducedSystem(Problem(cells=4, viscosity="1+shear_rate"))


def check_draws(offsets):
    assert not {n: wrong for n in offsets if (wrong := verdict(FLUIDS + n))}


def test_random_mixes():
    check_draws([5, 10, 22, 50, 75])


def test_random_mixes_on_three_ranks():
    on_ranks(3, check_draws, [64])
