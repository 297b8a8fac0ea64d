"""Reynolds stresses, from columns and from the frames' mean."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from readers.reading import U, V, X, Y, lines, read, refused, rows, write

from pstokes.cli.data_info import data_info

UU, UV, VV = 0.04 + 0.01 * X, 0.01 * (Y - 1), 0.09 + 0.02 * Y
EXPECTED = rows(X, Y, UU, UV, VV)[:, 2:]


def csv(header, *columns):
    return write(header + "\n" + lines(X, Y, U, V, *columns, separator=";"))


@pytest.mark.parametrize(
    ("names", "columns"),
    [
        ("uu;uv;vv", (UU, UV, VV)),
        ("<v'v'>;<u'u'>;-<u'v'>", (VV, UU, -UV)),
        ("Reynolds stress Rxx [(m/s)^2];Reynolds stress Rxy [(m/s)^2];Reynolds stress Ryy [(m/s)^2]", (UU, UV, VV)),
        ("Standard deviation Vx [m/s];Rxx;Rxy;Ryy", (X, UU, UV, VV)),
        ("U Std Dev;V Std Dev;Re stress UV", (UU**0.5, VV**0.5, UV)),
        ("u_rms [mm/s];v_rms [mm/s];upvp (cm²/s²)", (1e3 * UU**0.5, 1e3 * VV**0.5, 1e4 * UV)),
        ("uu-reynolds-stress;Covar(U,V);Variance V", (UU, UV, VV)),
        ("R11 [Pa];R12 [Pa];R22 [Pa]", (-998 * UU, -998 * UV, -998 * VV)),
        ("rho*uu;-rho*uv;rho*vv", (998 * UU, -998 * UV, 998 * VV)),
        (";".join(f"UPrime2Mean_{n}" for n in range(6)), (UU, UV, 0 * X, VV, 0 * X, UU)),
        (";".join(f"UPrime2Mean:{n}" for n in range(6)), (UU, VV, UU, UV, 0 * X, 0 * X)),
        (";".join(f"R_{n}" for n in range(6)), (UU, VV, UU, UV, 0 * X, 0 * X)),
    ],
)
def test_stresses_are_found_by_name(names, columns):
    samples = read(csv("x [m];y [m];u [m/s];v [m/s];" + names, *columns), density=998)
    assert_allclose(samples.stresses, EXPECTED, atol=1e-9)
    assert not [warning for warning in samples.warnings if "stress" in warning]


def test_stresses_follow_the_velocity():
    path = csv("x [mm];y [mm];u [cm/s];v [cm/s];uu;uv;vv", UU, UV, VV)
    assert_allclose(read(path).stresses, 1e-4 * EXPECTED)
    flipped = read(path, data_flip_y=True, data_velocity_scale=(2, 3))
    assert_allclose(flipped.stresses, rows(X, -Y, 4 * UU, -6 * UV, 9 * VV)[:, 2:])
    assert_allclose(read(path, data_columns="x,y,v,-u").stresses, 1e-4 * EXPECTED[:, ::-1] * [1, -1, 1])
    assert read(path, data_columns="stresses:none").stresses is None
    bare = write(lines(X, Y, U, V, UU, -UV, VV))
    assert_allclose(read(bare, data_columns="1,2,3,4,uu:5,uv:-6,vv:7").stresses, EXPECTED)
    refused(bare, "same column twice", data_columns="1,2,3,4,uu:5,uv:5,vv:7")


def test_tensors_in_3d_and_in_a_slice():
    points = np.random.default_rng(0).random((30, 3))
    tensor = np.outer(1 + points[:, 0], [4, 0.1, 0.2, 5, 0.3, 6]) / 100
    np.savez("box.npz", points=points, UMean=points, UPrime2Mean=tensor)
    assert_allclose(read("box.npz").stresses, tensor[np.argsort(points[:, 0])])
    head = "# vtk DataFile Version 3.0\n\nASCII\nDATASET POLYDATA\nPOINTS 30 double\n" + lines(*(points * [1, 0, 1]).T)
    body = "POINT_DATA 30\nVECTORS UMean double\n" + lines(*points.T)
    body += "TENSORS UPrime2Mean double\n" + lines(*tensor.T[[0, 1, 2, 1, 3, 4, 2, 4, 5]])
    assert_allclose(read(write(head + body)).stresses, tensor[np.argsort(points[:, 0])][:, [0, 2, 5]])
    instant = read(write(head + body + "VECTORS U double\n" + lines(*points.T)))
    assert instant.stresses is None and "belong to the mean" in instant.warnings[0]


@pytest.mark.parametrize(
    ("names", "columns", "used", "said"),
    [
        ("uu;vv", (UU, VV), False, "for want of uv"),
        ("urms;vrms", (UU, VV), False, "no shear stress"),
        ("uu [Pa];uv [Pa];vv [Pa]", (UU, UV, VV), False, "give -density"),
        ("uu;uv;vv", (UU, np.where(X > 0, np.nan, UV), VV), False, "16 of 20 samples lack"),
        ("uu;uv;vv", (UU, np.where(X > 3, np.nan, UV), VV), True, "4 sample(s) lack"),
        ("uu;uv;vv", (UU, VV, abs(UV)), True, "exceeds what the normal stresses allow"),
        ("uu;uv;vv", (UU + U * U, UV + U * V, VV + V * V), True, "means of u²"),
    ],
)
def test_doubtful_stresses_are_named(names, columns, used, said):
    samples = read(csv("x;y;u;v;" + names, *columns))
    assert len(samples.points) == X.size and said in " ".join(samples.notes + samples.warnings)
    assert np.isfinite(samples.stresses).all() if used else samples.stresses is None


def test_the_mean_of_frames_with_different_masks(capsys):
    for k in range(16):  # two periods: a point may lack one of them, and one is seen too seldom
        wave = np.cos(k * np.pi / 4)
        seen = ~((X == 0) & (k < 8)) & ~((X == 4) & (Y == 1.5) & (k > 2))
        frame = X, Y, 1e6 + U + wave * X, V - 2 * wave
        write("x y u v\n" + lines(*(values[seen] for values in frame)), f"f{k}.txt")
    write("", "f16.txt")
    samples = read("f*.txt", data_frames="mean")
    assert_allclose(samples.velocity, rows(X, Y, 1e6 + U, V)[:-1, 2:], atol=1e-3)
    assert_allclose(samples.stresses, rows(X, Y, X**2 / 2, -X, 2 + 0 * X)[:-1, 2:], atol=1e-2)
    assert_allclose(samples.sigma / samples.sigma[-1], np.where(samples.points[:, 0] == 0, 2**0.5, 1))
    assert samples.left_out == {"with too few vectors for a mean": 1} and "f16.txt" in samples.warnings[0]
    data_info(["f*.txt"], {"data_frames": "mean"})
    assert "stresses    uu 0 to " in capsys.readouterr().out
    refused("f1.txt", "at least two frames", data_frames="mean")


@pytest.mark.parametrize("dim", [2, 3])
def test_scattered_frames_are_binned_without_the_mean_gradient(dim):
    random, peaks = np.random.default_rng(1), []
    mixing = np.tril(np.ones((dim, dim))) / 10
    for k in range(40):
        points = random.random((500, dim))
        velocity = 30 * points[:, ::-1] + random.standard_normal((500, dim)) @ mixing.T
        np.save(f"f{k:02}.npy", np.hstack([points, velocity]))
    samples = read("f*.npy", data_frames="mean")
    assert_allclose(samples.velocity, 30 * samples.points[:, ::-1], atol=0.12)
    assert_allclose(samples.stresses.mean(axis=0), (mixing @ mixing.T)[np.triu_indices(dim)], rtol=0.04)
    for pattern in ("f0*.npy", "f*.npy"):
        tracemalloc.start()
        read(pattern, data_frames="mean")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 30 * 500 * 2 * dim * 8 / 2
    np.save("g0.npy", np.hstack([points, velocity])[:50]), np.save("g1.npy", np.hstack([points, velocity])[50:100])
    refused("g*.npy", "share no grid", data_frames="mean")
