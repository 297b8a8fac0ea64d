"""The result file, as later releases and ParaView's reader see it."""

import errno
import os
import shlex
import threading
from pathlib import Path

import numpy as np
import pytest
from launch import difference, on_ranks

import pstokes
from pstokes.results import atomic, disk, layout, stripes

FORMAT_1 = Path(__file__).with_name("format-1.h5")


def test_a_file_of_format_1_opens_whole_and_restarts():
    old = pstokes.load(FORMAT_1)
    assert (old.format_version, old.cells, old.domain, old.converged) == (1, (4, 2), (-1, 2, 0, 1), True)
    new = pstokes.solve(pstokes.Problem(), options=[*shlex.split(old.command)[3:], "-restart", FORMAT_1])
    assert new.iterations <= 1 and set(old.keys()) <= set(new.keys())
    for name in ("control", "velocity", "pressure", "adjoint_velocity", "adjoint_pressure", "x", "y"):
        assert difference(new[name], old[name]) < 1e-8


def test_a_flush_that_fails_in_the_background_keeps_the_earlier_file(monkeypatch):
    def fsync(descriptor):
        if threading.current_thread() is not threading.main_thread():
            raise OSError(errno.EDQUOT, "Disk quota exceeded")

    Path("run.h5").write_text("earlier")
    monkeypatch.setattr(disk, "WORTH_FLUSHING", 0)
    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(pstokes.WriteError, match="quota exceeded; the earlier file is kept"):
        pstokes.load(FORMAT_1).save("run.h5")
    assert os.listdir() == ["run.h5"] and Path("run.h5").read_text() == "earlier"


@pytest.mark.parametrize(
    "options",
    [
        "-cells 6,4 -domain -1,2,3,4 -target_u '-y, x*x'",
        "-cells 4,2,3 -domain -1,2,3,4,5,7 -target_u '-y, x*x, x*z'",
    ],
)
def test_vtk_finds_the_right_values_at_the_right_points(options):
    pytest.importorskip("vtkmodules")
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

    result = pstokes.solve(pstokes.Problem(), options=f"{options} -output first/run.h5")
    Path("first").rename("moved here")
    reader = vtkXdmfReader()
    reader.SetFileName("moved here/run.xdmf")
    reader.Update()
    mesh, dim = reader.GetOutputDataObject(0), len(result.cells)
    points = np.array([mesh.GetPoint(index) for index in range(mesh.GetNumberOfPoints())])
    assert mesh.GetBounds() == (*result.domain, 0, 0)[:6] and len(points) == result.control[..., 0].size
    read = {name: vtk_to_numpy(mesh.GetPointData().GetArray(name)) for name in ("velocity", "control", "pressure")}
    assert difference(read.pop("pressure"), result.at(points[:, :dim], "pressure")) < 1e-12
    for name, values in read.items():
        assert difference(values, np.pad(result.at(points[:, :dim], name), [(0, 0), (0, 3 - dim)])) < 1e-12
    x, y, z = points.T
    target = vtk_to_numpy(mesh.GetPointData().GetArray("target_velocity"))
    assert difference(target, np.column_stack([-y, x * x, x * z])) < 1e-12


@pytest.mark.parametrize(("name", "more"), [("run", ""), ("12:30:05", ""), ("a:b", "-time 1 -steps 2 -density 1")])
def test_vtk_reads_pieces_and_strides_of_a_2d_result(name, more):
    pytest.importorskip("vtkmodules")
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

    pstokes.solve(pstokes.Problem(), options=f"-cells 4,3 -target_u -y,x*x -output {name}.h5 {more}")
    for piece, pieces, stride, count in ((0, 2, 1, 35), (1, 2, 1, 35), (0, 1, 2, 20)):
        reader = vtkXdmfReader()
        reader.SetFileName(f"{name}.xdmf")
        reader.SetStride(stride, stride, stride)
        reader.UpdatePiece(piece, pieces, 0)
        mesh = reader.GetOutputDataObject(0)
        x, y, z = np.array([mesh.GetPoint(index) for index in range(count)]).T
        target = vtk_to_numpy(mesh.GetPointData().GetArray("target_velocity"))
        assert difference(target, np.column_stack([-y, x * x, z])) < 1e-12
        assert mesh.GetPointData().GetArray("pressure").GetNumberOfTuples() == count


def gather_in_small_messages():
    from pstokes.results import result

    result.MESSAGE = 7
    whole = pstokes.solve(pstokes.Problem(cells=(5, 3)), options="-output run.h5").gather()
    if whole is not None:
        assert all(np.array_equal(whole[name], pstokes.load("run.h5")[name]) for name in ("control", "pressure"))


def test_a_field_is_gathered_in_several_messages():
    on_ranks(3, gather_in_small_messages)


def test_the_folders_are_synced_after_the_rename(monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda file: synced.append((os.fstat(file).st_ino, Path("new/a.txt").exists())))
    atomic.write_bytes(Path("new/a.txt"), b"a")
    assert synced[1:] == [(os.stat("new").st_ino, True), (os.stat(".").st_ino, True)]


def test_optional_fields_tables_and_attributes_come_back_as_they_were_written():
    old, random = pstokes.load(FORMAT_1), np.random.default_rng(0)
    problem = pstokes.Problem(
        data="a.csv", walls="control,slip,fixed,fixed", beta_wall=1e-3, drag=2, noise=0.1, cells=(4, 2)
    )
    attributes = old.attributes | layout.problem_attributes(problem, problem.box(([0, 0], [1, 1])))
    arrays = {name: old[name] for name in ("x", "y", "residual_history")}
    arrays |= {"body_forces": np.zeros((0, 4)), "sample_dropped": random.random((3, 4))}
    values = {name: random.random(field.shape(old.cells)) for name, field in layout.FIELDS.items()}
    fields = {name: stripes.Block(v, tuple(slice(0, n) for n in v.shape[:2]), v.shape) for name, v in values.items()}
    pstokes.Result(attributes, arrays, fields).save("run.h5")
    new = pstokes.load("run.h5")
    assert new.walls == ("control", "slip", "fixed", "fixed") and "max_force" not in new
    assert (new.beta_wall, new.drag, new.density, new.noise, new.outliers) == (1e-3, 2, 0, 0.1, "keep")
    assert all(np.array_equal(new[name], array) for name, array in (arrays | values).items())
    assert new.velocity_std.shape == (5, 9, 2) and new.pressure_std.shape == (3, 5) and new.active.shape == (5, 9)
    assert new.at(new.domain[::2], "pressure_std") == pytest.approx(values["pressure_std"][0, 0])
    assert 'Name="control_std"' in Path("run.xdmf").read_text()
