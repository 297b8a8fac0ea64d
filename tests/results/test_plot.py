import io
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

from pstokes.errors import InputError
from pstokes.results.plot import data as plot_data
from pstokes.results.plot.curves import draw_sweep
from pstokes.results.plot.steady import draw_result
from pstokes.results.plot.table import Table

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error:::pstokes.results.plot")

HEADER = "beta,misfit,control_norm,velocity_error,pressure_error,cost,iterations,file\n"


@pytest.fixture
def no_streamlines(monkeypatch):
    """They take most of a picture's time."""
    monkeypatch.setattr("matplotlib.axes.Axes.streamplot", lambda *arguments, **keywords: None)


def swirl(unit):
    """A vortex, at points of the unit box whose coordinates are on the last axis."""
    s, c = np.sin(np.pi * unit), np.cos(np.pi * unit)
    parts = [-(s[..., 0] ** 2) * s[..., 1] * c[..., 1], s[..., 0] * c[..., 0] * s[..., 1] ** 2, s.prod(axis=-1) / 4]
    return 2 * np.stack(parts[: unit.shape[-1]], axis=-1)


def result(cells=(6, 4), sides=(1.5, 1), speed=1.0, samples=None, history=(1, 1e-4, 1e-11), **attributes):
    """A result in memory. The flow is half the target, and p = x + 10 y + 100 z - 5 in the unit box's coordinates."""
    file = h5py.File(io.BytesIO(), "w")
    lines = [np.linspace(0, 1, 2 * n + 1) for n in cells]
    unit = np.stack(np.meshgrid(*lines[::-1], indexing="ij")[::-1], axis=-1)
    for name, line, side in zip("xyz", lines, sides, strict=False):
        file[name] = line * side
    file["velocity"], file["control"] = speed * swirl(unit) / 2, 30 * speed * swirl(unit**2)
    file["pressure"] = speed * (unit[(slice(None, None, 2),) * len(cells)] @ [1, 10, 100][: len(cells)] - 5)
    file["residual_history"] = np.array(history, dtype=float)
    if samples is None:
        file["target_velocity"] = speed * swirl(unit)
    else:
        file["sample_points"], file["sample_velocity"] = samples * sides, speed * swirl(samples)
        file.attrs["samples_used"] = len(samples)
    usual = {"cells": cells, "beta": 1e-7, "converged": True, "velocity_error": 0.5, "pressure_error": np.nan}
    file.attrs.update(usual | attributes)
    return file


def panels(figure, render=False):
    if render:
        figure.savefig(io.BytesIO(), format="raw", dpi=30)
    return {axes.get_title(): axes for axes in figure.axes if axes.get_title()}


def test_panels_scales_and_title():
    figure = draw_result(result())
    drawn = panels(figure, render=True)
    assert list(drawn) == ["Target flow", "Achieved flow", "Control", "Pressure", "Convergence"]
    np.testing.assert_array_equal(drawn.pop("Convergence").lines[0].get_ydata(), [1, 1e-4, 1e-11])
    for axes in drawn.values():
        assert (axes.get_aspect(), axes.get_xlim(), axes.get_ylim()) == (1, (0, 1.5), (0, 1))
    target, flow, control, pressure = images = [axes.images[0] for axes in drawn.values()]
    assert [image.colorbar.ax.get_ylabel() for image in images] == ["speed |u|", "speed |u|", "force |f|", "pressure p"]
    assert target.get_clim() == flow.get_clim() == pytest.approx((0, 1))
    assert flow.get_array().max() == pytest.approx(0.5)
    assert pressure.origin == "lower"
    np.testing.assert_allclose(pressure.get_array()[[0, 0, -1], [0, -1, 0]], [-5, -4, 5])
    assert flow.axes.collections and control.axes.collections  # streamlines and arrows
    assert figure.texts[0].get_text().split(",   ") == ["6 × 4 cells", "β = 1e-07", "velocity error 0.5"]


def test_pressures_share_a_scale_and_a_checkpoint_says_so(no_streamlines):
    file = result(converged=False)
    file["target_pressure"] = 2 * file["pressure"][:]
    del file["target_velocity"]
    figure = draw_result(file)
    drawn = panels(figure)
    assert drawn["Pressure"].images[0].get_clim() == drawn["Target pressure"].images[0].get_clim() == (-12, 12)
    assert "NOT CONVERGED" in figure.texts[0].get_text()


def test_solids_and_outflow_walls_are_drawn(no_streamlines):
    file = result(walls=["fixed", "outflow", "fixed", "fixed"])
    file["solid"], file["solid_forces"] = np.pad(np.ones((3, 3)), [(2, 4), (4, 6)]), [[0.6, 0.4, -2.5, 0.125]]
    drawn = panels(figure := draw_result(file), render=True)
    assert [text.get_text() for text in figure.legends[0].get_texts()][1:] == ["outflow walls: x max", "solid"]
    assert [text.get_text() for text in drawn["Control"].texts] == ["F = (-2.5, 0.125)"]
    nodes = np.stack(np.meshgrid(file["x"], file["y"]), axis=-1).reshape(-1, 2)
    covered = drawn["Pressure"].collections[0].get_paths()[0].contains_points(nodes)
    np.testing.assert_array_equal(covered, file["solid"][:].ravel())
    assert drawn["Pressure"].spines["right"].get_linestyle() != drawn["Pressure"].spines["left"].get_linestyle()


def test_mid_planes_in_3d():
    drawn = panels(draw_result(result((3, 4, 5), (1, 2, 3))))
    assert len(drawn) == 13
    corners = {"z = 1.5": ("xy", [45, 46, 55]), "y = 1": ("xz", [0, 1, 100]), "x = 0.5": ("yz", [-4.5, 5.5, 95.5])}
    for plane, (labels, values) in corners.items():
        axes = drawn[f"Pressure, {plane}"]
        assert axes.get_xlabel() + axes.get_ylabel() == labels
        np.testing.assert_allclose(axes.images[0].get_array()[[0, 0, -1], [0, -1, 0]], values, atol=1e-12)
    # In the plane x = 0.5 the vortex has no y component, so its arrows are upright.
    arrows = drawn["Achieved flow, x = 0.5"].collections[0]
    assert abs(arrows.U).max() < 1e-12 < arrows.V.min()


def test_samples_are_thinned_and_outlined(monkeypatch, no_streamlines):
    monkeypatch.setattr(plot_data, "BLOCK", 700)
    monkeypatch.setattr(plot_data, "MAX_SAMPLES", 1000)
    drawn = panels(draw_result(result(sides=(1, 1), samples=np.random.default_rng(0).uniform(0.2, 0.7, (3000, 2)))))
    dots = drawn["Samples"].collections[0]
    assert len(np.unique(dots.get_offsets(), axis=0)) == 1000
    np.testing.assert_allclose(dots.get_array(), np.linalg.norm(swirl(np.array(dots.get_offsets())), axis=1))
    assert dots.get_clim() == drawn["Achieved flow"].images[0].get_clim()
    outline = drawn["Control"].patches[0].get_xy()
    np.testing.assert_allclose([outline.min(axis=0), outline.max(axis=0)], [[0.2, 0.2], [0.7, 0.7]], atol=0.01)


@pytest.mark.parametrize("samples", [[[0.5, 0.5]], [[0.1, 0.5], [0.4, 0.5], [0.9, 0.5]], [[0.1, 0.2, 0.9]]])
def test_samples_that_enclose_nothing(samples, no_streamlines):
    dim = len(samples[0])
    drawn = panels(draw_result(result((2,) * dim, (1,) * dim, samples=np.array(samples))))
    counts = [len(axes.collections[0].get_offsets()) for title, axes in drawn.items() if title.startswith("Samples")]
    assert counts == [len(samples)] * (2 * dim - 3)


def test_an_outlier_that_is_kept_does_not_set_the_colours(no_streamlines):
    file = result(samples=np.random.default_rng(0).random((400, 2)))
    file["sample_velocity"][0] = 500
    assert 0.9 < panels(draw_result(file))["Achieved flow"].images[0].get_clim()[1] < 1.3


def test_a_big_field_is_thinned_from_wall_to_wall():
    file = plot_data.Instant(result((1500, 2)))
    values = plot_data.read_planes(file)[0].read(file["pressure"])
    np.testing.assert_allclose(values[0], np.linspace(-5, -4, plot_data.MAX_NODES), atol=0.5 / 1500 + 1e-12)


def test_a_thin_channel_in_si_units(no_streamlines):
    drawn = panels(draw_result(result((20, 2), (2e-3, 1e-4), speed=4e-9)), render=True)
    flow = drawn["Achieved flow"]
    assert flow.get_aspect() == 1
    assert "10^{-3}" in flow.get_xlabel() and "10^{-6}" in flow.get_ylabel()
    assert flow.xaxis.get_major_formatter()(1.2e-3) == "1.2"
    assert "10^{-9}" in flow.images[0].colorbar.ax.get_ylabel()


def test_a_box_too_thin_for_equal_axes_says_so(no_streamlines):
    assert "Control\n(y stretched ×40)" in panels(draw_result(result(sides=(1000, 1))))


@pytest.mark.parametrize(("speed", "history"), [(0.0, [0]), (np.nan, [1, np.nan]), (1.0, [])])
def test_empty_fields_and_histories(speed, history):
    figure = draw_result(result(speed=speed, history=history, velocity_error=np.nan))
    assert panels(figure, render=True)["Achieved flow"].images[0].get_clim() == pytest.approx((0, 1))
    assert "nan" not in figure.texts[0].get_text()


def test_l_curve(tmp_path):
    path = tmp_path / "sweep.csv"
    path.write_text(HEADER + "1e-4,0.5,1,nan,,1,3,a.h5\n1e-8,0.01,9,,,1,3,b.h5\n1e-6,0.02,2,,,1,3,c.h5\n1,nan,nan\n")
    axes = panels(draw_sweep(Table(path)), render=True)["L-curve"]
    np.testing.assert_array_equal(axes.lines[0].get_xydata(), [[0.01, 9], [0.02, 2], [0.5, 1]])
    assert axes.get_xscale() == axes.get_yscale() == "log"
    assert [text.get_text() for text in axes.texts] == ["β = 1e-08", "β = 1e-06", "β = 0.0001"]
    path.write_text(HEADER + "1e-4,0,0,nan,nan,0,0,a.h5\n")
    assert panels(draw_sweep(Table(path)), render=True)["L-curve"].get_xscale() == "linear"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "cannot read"),
        (b"", "not the table of a sweep"),
        (b"x,y,u,v\n1,2,3,4\n", "not the table of a sweep"),
        (b"\x89HDF\r\n\x1a\n\0", "not the table of a sweep"),
        (HEADER.encode(), "no row"),
        (HEADER.encode() + b"1,2,3\n1,2\n", "line 3"),
        (HEADER.encode() + b"1,two,3\n", "line 2"),
    ],
)
def test_not_a_sweep(tmp_path, content, cause):
    if content is not None:
        (tmp_path / "table.csv").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        draw_sweep(Table(tmp_path / "table.csv"))


def test_without_matplotlib(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(InputError, match="pip install matplotlib"):
        draw_result(result())


def test_importing_loads_neither_matplotlib_nor_petsc():
    code = "import sys, pstokes.results.plot.film; assert not {'matplotlib', 'petsc4py', 'mpi4py'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[2])
