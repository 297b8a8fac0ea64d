"""Fields of earlier results in place of expressions."""

import pickle

import h5py
import numpy as np
import pytest

import pstokes
from pstokes.errors import InputError
from pstokes.problem.formulas import compile_field
from pstokes.problem.settings import Settings, content


def quadratic(x, y, z=0.5):
    return x * x * y * y * z - 3 * x + y


def write(path, cells, times=(), scale=1):
    """The velocity is (1, 2[, 3]) times `quadratic` times 1 + t, and the pressure is xy."""
    axes = np.meshgrid(*[np.linspace(0, 2, 2 * n + 1) for n in cells[::-1]], indexing="ij")[::-1]
    velocity = scale * quadratic(*axes)[..., None] * np.arange(1, len(cells) + 1)
    with h5py.File(path, "w") as file:
        file.attrs.update(format_version=1, cells=cells, domain=[0, 2] * len(cells), cost=scale)
        file["pressure"] = (axes[0] * axes[1])[(slice(None, None, 2),) * len(cells)]
        file["velocity"] = np.multiply.outer(1 + np.array(times), velocity) if times else velocity
        if times:
            file.attrs["steps"], file["t"] = 100, times
    return path


def compiled(name, text, dim, components, **more):
    return compile_field(name, pstokes.Problem(target_u=text).target_u, dim, components, **more)


@pytest.mark.parametrize("cells", [(3, 5), (300, 200), (2, 3, 4)])
def test_polynomials_of_the_elements_are_exact_on_grids_and_at_scattered_points(tmp_path, cells):
    path, dim = write(tmp_path / "a b.h5", cells), len(cells)
    scattered = list(2 * np.random.default_rng(0).random((dim, 50)))
    for points in (scattered, np.meshgrid(*[np.linspace(0, 2, 7)] * dim, indexing="ij", sparse=True)[::-1]):
        found = compiled("force", f"{path}:velocity", dim, dim)(points)
        assert np.allclose(found, [(c + 1) * quadratic(*points) for c in range(dim)], atol=1e-12)
        found = compiled("force", f"{path}:velocity[1], {path}:pressure" + ", 0" * (dim - 2), dim, dim)(points)
        assert np.allclose(found[0], 2 * quadratic(*points)) and np.allclose(found[1], points[0] * points[1])


def test_stages_are_joined_linearly_and_the_last_serves_where_there_is_no_time(tmp_path):
    text, point = f"{write(tmp_path / 'a.h5', (2, 2), (1, 2, 4))}:velocity", [np.array(0.3), np.array(1.1)]
    for name, timeless, time, expected in [
        *[("force", None, t, 1 + min(max(t, 1), 4)) for t in (0, 1.5, 3.5, 9)],
        ("force", "steady", 0, 5),
        ("initial_u", None, 0, 5),
    ]:
        found = compiled(name, text, 2, 2, timeless=timeless).at(time)(point)[0]
        assert found == pytest.approx(expected * quadratic(*point))


@pytest.mark.parametrize(
    ("text", "dim", "x", "message"),
    [
        ("{}x.h5:velocity", 2, 0, "cannot read"),
        ("2*{}.h5:velocity", 2, 0, "no part of an expression"),
        ("{}.h5:velocity/2", 2, 0, "no part of an expression"),
        ("{}.h5:speed", 2, 0, "it has pressure, velocity"),
        ("{}.h5:velocity[2], 0", 2, 0, "components 0 to 1"),
        ("{}.h5:pressure", 2, 0, "takes 2 components, not 1"),
        ("{}.h5:velocity", 3, 0, "in 2D"),
        ("{}.h5:velocity", 2, 2.1, "no value at x = 2.1"),
    ],
)
def test_mistakes_are_named(tmp_path, text, dim, x, message):
    with pytest.raises(InputError, match=message):
        compiled("force", text.format(write(tmp_path / "a.h5", (2, 2)).with_suffix("")), dim, dim)([x] * dim)


def test_a_problem_keeps_its_field_when_the_file_is_replaced(tmp_path):
    text = f"{write(tmp_path / 'a.h5', (2, 2))}:velocity"
    first = pstokes.Problem(target_u=text)
    assert content(pickle.loads(pickle.dumps(first)), Settings()) == content(first, Settings()) is not None
    write(tmp_path / "b.h5", (2, 2), scale=2).replace(tmp_path / "a.h5")
    second = pstokes.Problem(target_u=text)
    assert content(first, Settings()) != content(second, Settings())
    assert [x.target_u(1, 1)[0] / quadratic(1, 1) for x in (first, second)] == pytest.approx([1, 2])


def test_an_optimal_force_drives_its_flow_again(tmp_path):
    path = tmp_path / "a.h5"
    first = pstokes.solve(pstokes.Problem(cells=4, beta=1e-4), options={"output": path})
    for force in (first.field("control"), f"{path}:control"):
        again = pstokes.solve(pstokes.Problem(cells=4, force=force, control_region=0))
        assert np.allclose(again.velocity, first.velocity, atol=1e-12)
