"""Pictures of solves with samples, walls and limits."""

import io

import h5py
import numpy as np
import pytest
from flows import around, lattice, sampled, stokeslets, vortex
from optima import CAVITY

from pstokes import Problem, solve
from pstokes.results.plot.steady import draw_result


def drawn(problem, options=""):
    solve(problem, options=f"{options} -output r.h5")
    with h5py.File("r.h5") as file:
        figure = draw_result(file)
    figure.savefig(io.BytesIO(), format="raw", dpi=30)
    key = [text.get_text() for text in figure.legends[0].get_texts()]
    return {axes.get_title(): axes for axes in figure.axes if axes.get_title()}, key


def test_samples_are_shown_in_their_own_region_and_units():
    samples = sampled(vortex, lattice(17))
    samples[40, 2] = 500
    np.savetxt("field.csv", samples, delimiter=",", header="x [m],y [m],u [m/s],v [m/s]", comments="")
    panels, key = drawn(Problem(cells=12, data="field.csv", viscosity=1e-3, outliers="drop", error_bars=4))
    assert {"Residual at the samples", "Error bar of the pressure", "Choice of β"} < set(panels)
    pressure = panels["Pressure, about its mean"]
    np.testing.assert_allclose([*pressure.get_xlim(), *pressure.get_ylim()], [0, 1, 0, 1], atol=0.06)
    assert "Pa" in pressure.images[0].colorbar.ax.get_ylabel() and pressure.get_xlabel() == "x (m)"
    assert key == ["controlled walls: all (beyond the view)", "dropped samples: 1"]
    np.testing.assert_allclose(panels["Samples"].lines[-1].get_xydata(), samples[40:41, :2])


def test_walls_and_limits_are_marked():
    options = f"{CAVITY} -walls slip,slip,control,fixed -control_region x<0.5 -max_force 1"
    panels, key = drawn(Problem(cells=8, beta=1e-3), options)
    walls = {"slip walls: x min, x max", "controlled walls: y min", "fixed walls: y max"}
    assert set(key) == walls | {"control region", "active constraint"}
    assert len(panels["Control"].collections) > len(panels["Achieved flow"].collections)


def test_a_hole_is_blank_and_has_its_pressure_drawn():
    body = [((0.45, 0.55), (1, 0))]
    rows = sampled(stokeslets(body), around(lattice(21), body, 0.2))
    panels = drawn(Problem(cells=16, data=rows))[0]
    image = panels["Pressure, about its mean"].images[0].get_array()
    assert image.mask[len(image) // 2, len(image) // 2] and not image.mask[2, 2]
    x, pressure = panels["Pressure along the surfaces"].lines[0].get_data()
    assert np.ptp(x) == pytest.approx(0.38, abs=0.06) and np.corrcoef(x, pressure)[0, 1] > 0.9  # p goes as cos θ


def test_coefficients_that_vary_have_panels():
    problem = Problem(cells=4, viscosity="10^(2*x-3)", drag="5*y")
    solve(problem, options={"output": "fluid.h5"})
    with h5py.File("fluid.h5") as file:
        pictures = {axes.get_title(): axes.images for axes in draw_result(file).axes}
    assert pictures["Viscosity"][0].get_clim() == pytest.approx((-3, -1)) and pictures["Drag"][0].get_clim() == (0, 5)
