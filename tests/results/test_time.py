"""Format 2: results in time."""

import shlex
from pathlib import Path

import h5py
import numpy as np
import pytest
from launch import difference
from made_up import exact, in_time

import pstokes
from pstokes.results import layout, stripes

TIMES = [0.125, 0.375, 0.625, 0.875]


@pytest.mark.parametrize("dim", [2, 3])
def test_vtk_finds_each_stage_at_its_time(dim):
    pytest.importorskip("vtkmodules")
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline as Pipeline
    from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

    in_time(dim, TIMES).save("first/run.h5")
    Path("first").rename("moved here")
    reader = vtkXdmfReader()
    reader.SetFileName("moved here/run.xdmf")
    reader.UpdateInformation()
    assert list(reader.GetOutputInformation(0).Get(Pipeline.TIME_STEPS())) == TIMES
    for t in TIMES[::-1]:
        reader.UpdateTimeStep(t)
        mesh = reader.GetOutputDataObject(0)
        mesh = mesh.GetBlock(0) if mesh.IsA("vtkMultiBlockDataSet") else mesh
        points = np.array([mesh.GetPoint(index)[:dim] for index in range(mesh.GetNumberOfPoints())])
        for name, field in layout.FIELDS.items():
            if field.shown:
                values = vtk_to_numpy(mesh.GetPointData().GetArray(field.shown))
                np.testing.assert_allclose(values[:, :dim] if field.vector else values, exact(name, points, t))


def test_a_file_of_format_2_opens_whole_and_restarts():
    path = Path(__file__).with_name("format-2.h5")
    old = pstokes.load(path)
    assert (old.format_version, old.steps, old.time, old.scheme, old.convection) == (2, 3, 1.5, "midpoint", "off")
    assert list(old.t) == [0.25, 0.75, 1.25] and old.at([0.5, 0.5]).shape == (3, 2)
    new = pstokes.solve(pstokes.Problem(), options=[*shlex.split(old.command)[3:], "-restart", path])
    assert new.iterations <= 1 and set(old.keys()) <= set(new.keys())
    for name in ("control", "velocity", "pressure", "adjoint_velocity", "adjoint_pressure", "final_velocity"):
        assert difference(new[name], old[name]) < 1e-8


def test_stages_are_joined_until_they_fill_a_stripe(monkeypatch):
    monkeypatch.setattr(stripes, "LARGE_STRIPE", 3 * 8 * 4)
    stages, values, ready = stripes.Stages(), np.empty((1, 2, 2)), []
    for n in range(8):
        values[:] = n  # the caller may use its array again
        added = stages.add(stripes.Block(values, (slice(n, n + 1), slice(0, 2), slice(0, 2)), (8, 2, 2)))
        ready += [(block.owned[0].start, block.values[:, 0, 0].tolist()) for block in added]
    assert ready == [(0, [0, 1, 2]), (3, [3, 4, 5])] and stages.rest()[0].values[:, 0, 0].tolist() == [6, 7]


def test_a_file_without_its_times_or_a_stage_is_refused():
    in_time(2, TIMES).save("run.h5")
    with h5py.File("run.h5", "r+") as file:
        control = file.pop("control")[1:]
        file["control"] = control
        del file["t"]
    with pytest.raises(pstokes.InputError, match="/t, /control missing or of the wrong shape"):
        pstokes.load("run.h5")
