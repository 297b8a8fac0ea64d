"""Pictures and films of results in time, and of frames."""

import io
from pathlib import Path

import h5py
import numpy as np
import pytest
from made_up import in_time
from PIL import Image

from pstokes.cli.files import plot
from pstokes.errors import InputError
from pstokes.results.plot import film
from pstokes.results.plot.series import draw_series
from pstokes.results.plot.table import Table
from pstokes.results.plot.unsteady import draw_stages

FORMAT_1 = Path(__file__).with_name("format-1.h5")


def diagrams(figure):
    figure.savefig(io.BytesIO(), format="raw", dpi=20)
    return {axes.get_title(): axes for axes in figure.axes if axes.get_title()}


def growing(dim, times):
    """A file in which u_d = (1, 0), u = (1 + t, 0), f = (0, t (x + 1)) and p = t. There is no solid, and no limit."""
    in_time(dim, times).save("run.h5")
    with h5py.File("run.h5", "r+") as file:
        for name in ("solid", "active", "control_region", "target_pressure"):
            del file[name]
        for stage, t in enumerate(times):
            for name, values in (("target_velocity", 1), ("velocity", 1 + t), ("control", 0), ("pressure", t)):
                file[name][stage] = values if name == "pressure" else values * np.eye(dim)[0]
            file["control"][stage, ..., 1] = t * (file["x"][:] + 1)
        file["solid_forces"] = np.multiply.outer(times, np.arange(2.0 * dim))[:, None]
    return "run.h5"


@pytest.mark.parametrize(("dim", "steps", "shown"), [(2, 8, (0.25, 0.5, 0.75, 1)), (3, 1, (1,))])
def test_a_few_instants_share_their_scales_above_the_errors_of_all(dim, steps, shown):
    times = np.arange(1, steps + 1) / steps
    with h5py.File(growing(dim, times)) as file:
        drawn = diagrams(draw_stages(file))
    flows = [drawn[f"Achieved flow, t = {t:g}" + ", y = 3.5" * (dim == 3)].images[0] for t in shown]
    assert [flow.get_array().max() for flow in flows] == [1 + t for t in shown]
    assert {flow.get_clim() for flow in flows} == {(0, 2)}
    np.testing.assert_allclose(drawn["Errors"].lines[0].get_xydata(), np.column_stack([times, times]))
    np.testing.assert_allclose(drawn["Size of the control"].lines[0].get_ydata(), times * np.sqrt(9 * (dim - 1)))
    np.testing.assert_allclose(drawn["Solids' forces"].lines[1].get_ydata(), times * (dim + 1))


def test_a_film_keeps_its_colours(monkeypatch, capsys):
    monkeypatch.setattr(film, "MAX_FRAMES", 2)
    plot([growing(2, [0.0, 0.5, 1.0])], {"output": "film.gif"})
    assert "2 of 3 instants" in capsys.readouterr().out
    with Image.open("film.gif") as movie:
        frames = [np.array(movie.seek(index) or movie.convert("RGB")) for index in range(movie.n_frames)]
    # The top of viridis is the speed 2, which fills a panel at the end and is only on the colour bars at the start.
    first, last = (np.mean((frame == (253, 231, 37)).all(axis=-1)) for frame in frames)
    assert first < 0.001 and last > 0.03 and frames[0][0, 0].tolist() == [255, 255, 255]


def test_a_steady_result_makes_no_film():
    with pytest.raises(InputError, match="a film needs a result in time"):
        plot([FORMAT_1], {"output": "film.gif"})
    assert not Path("film.gif").exists()


def test_a_table_of_frames_is_drawn_against_time():
    header = "frame,t,beta,misfit,control_norm,pressure_drop_x,pressure_drop_y,force_rms,body1_x,body1_y,file\n"
    Path("run.csv").write_text(header + "1,0.5,1,2,3,4,5,6,7,8,run-1.h5\n3,2,1,2,3,-4,5,9,,,run-3.h5\n")
    drawn = diagrams(draw_series(Table(Path("run.csv"))))
    assert list(drawn) == ["Pressure drop", "Force", "Bodies' forces", "Misfit"] and drawn["Misfit"].get_xlabel() == "t"
    assert drawn["Pressure drop"].lines[0].get_xydata().tolist() == [[0.5, 4], [2, -4]]
    assert drawn["Force"].lines[0].get_ydata().tolist() == [6, 9]
    np.testing.assert_array_equal(drawn["Bodies' forces"].lines[1].get_ydata(), [8, np.nan])
    with pytest.raises(InputError, match=r"cannot read run-1\.h5"):
        plot(["run.csv"], {"output": "film.gif"})
