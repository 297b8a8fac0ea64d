"""The order of frames' names, and files that are valid though rare."""

import sys
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose
from readers.reading import FIELD, FILES, U, V, X, Y, gives, gives_frames, lines, read, refused, rows, series, write

from pstokes.readers.order import in_order, numbers_in


@pytest.mark.parametrize(
    "names",
    [
        "t5e-05.csv t0.0001.csv t0.00015.csv t0.0002.csv t1E-3.csv t1e+01.csv",
        "frame-2.txt frame-10.txt frame-11.txt",
        "t-0.2 t-0.1 t0 t0.05 t1",
        "t=-20.dat t=-3.dat",
        "t0p25.vec t0p5.vec t1.vec",
        "t0,25.txt t0,5.txt",
        "data0.8.csv data0.9.csv data0.10.csv data0.11.csv",
        "2024.9.30.csv 2024.10.1.csv",
        "0.25/run2/U.raw 0.25/run10/U.raw 0.5/run1/U.raw",
        "a.csv B.csv c1.csv",
        "1700000000000000009.txt 1700000000000000010.txt",
    ],
)
def test_names_are_ordered_by_the_values_of_their_numbers(names):
    assert in_order(names.split()[::-1]) == in_order(sorted(names.split())) == names.split()


def test_files_and_groups_come_in_that_order():
    names = ["t5e-05", "t0.0001", "t0.00015"]
    assert numbers_in(names) == [5e-5, 1e-4, 1.5e-4] and numbers_in(["a1b1", "a2b2"]) is None
    with h5py.File("all.h5", "w") as file:
        for k, name in enumerate(names, 1):
            write(lines(X, Y, k * U, k * V), f"{name}.txt")
            file.update({f"{name}/x": X, f"{name}/y": Y, f"{name}/u": k * U, f"{name}/v": k * V})
    gives_frames("t*.txt", series(3))
    gives_frames("all.h5", series(3))


def test_vectors_that_pivlab_filled_in_are_left_out():
    path = write("x,y,u,v,Vector type [-]\n" + lines(X, Y, U, V, X % 4, separator=","))
    assert gives(path, FIELD[np.isin(FIELD[:, 0], (1, 3))]).left_out == {"flagged": 12}
    gives(path, FIELD[4:16], data_columns="good:5")


def test_vectors_that_davis_filled_in_or_smoothed_are_left_out(monkeypatch):
    class Frame(list):
        axis, components = SimpleNamespace(slope=1, offset=-0.5, unit=""), {}
        scales, grid = SimpleNamespace(x=axis, y=axis, i=axis), SimpleNamespace(x=1, y=1)
        as_masked_array = list.__getitem__

    frame = Frame([np.ma.array(np.rec.fromarrays([U, V], names="u,v").view(np.ndarray))])
    monkeypatch.setitem(sys.modules, "lvpyio", SimpleNamespace(read_buffer=lambda path: [frame]))
    path = write(np.array([0, 3, 5, 4, 1, 1] + [0] * 100, "<i4").tobytes(), "B00001.vc7")
    frame.active_choice = [X.astype(int) + 1]
    assert gives(path, rows(X, 2 * Y, U, V)[:12]).left_out == {"flagged": 8}
    frame.active_choice = [np.full(X.shape, 5)]
    assert "smoothed" in gives(path, rows(X, 2 * Y, U, V)).warnings[0]


def test_tecplot_locations_as_a_list():
    x, y = np.meshgrid((np.arange(4) + 0.5) / 4, (np.arange(3) + 0.5) / 3)
    text = (FILES / "tecplot_varlocation_list.dat").read_text()
    for form in (text, text.replace("NODAL,NODAL,CELLCENTERED,CELLCENTERED", "2*Nodal, 2*CellCentered")):
        samples = read(write(form))
        assert_allclose(np.hstack([samples.points, samples.velocity]), rows(x, y, 2 * x + y, x - 2 * y), atol=1e-5)


@pytest.mark.parametrize("names", ["\n\nZ\n", "X\n\n\n", "\n\n\nINFORMATION 1\nNAME A LOCATION B\nDATA 2 0 1\n"])
def test_vtk_components_without_names(names):
    text = (FILES / "vtk_component_names.vtk").read_text().replace("NAMES\n\n\nZ\n", "NAMES\n" + names)
    samples = read(write(text + "FIELD more 1\nvalid 1 48 int\n0" + " 1" * 47 + "\n"))
    assert samples.left_out == {"flagged": 1}
    assert_allclose(samples.velocity, samples.points @ [[2, 1], [1, -2]], rtol=1e-6)


def test_a_missing_filter_is_named(monkeypatch):
    if h5py.h5z.filter_avail(32015):
        pytest.skip("this HDF5 has Zstandard")
    monkeypatch.setitem(sys.modules, "hdf5plugin", None)
    refused(FILES / "zstd.nc", "filter Zstandard.*hdf5plugin")
