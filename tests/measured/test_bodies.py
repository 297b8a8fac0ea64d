"""The force of a body that hides where there are no samples."""

import numpy as np
import pytest
from flows import around, errors, lattice, sampled, stokeslets
from launch import on_ranks, run

from pstokes import Problem, solve
from pstokes.measured.unsampled import find_coverage

ONE, TWO = [((0.45, 0.55), (1, 0))], [((0.3, 0.35), (1, 0)), ((0.7, 0.65), (0, -1))]


def check_bodies(bodies, count, radius, cells, allowed=0.1, beta=None):
    flow, dim = stokeslets(bodies), len(bodies[0][0])
    points = around(lattice(count, dim), bodies, radius)
    result = solve(Problem(cells=cells, data=sampled(flow, points), control_region="unsampled", beta=beta))
    found = errors(result, flow, points)
    assert found[0] < allowed * found[2]
    places, forces = np.array(bodies).swapaxes(0, 1)
    assert result.body_forces.shape == (len(bodies), 2 * dim)
    assert abs(result.body_forces[:, :dim] - places).max() < 0.03
    assert np.linalg.norm(result.body_forces[:, dim:] - forces, axis=1).max() < 0.1


@pytest.mark.parametrize(("bodies", "ranks"), [(ONE, 1), (TWO, 3)])
def test_point_forces_in_holes(bodies, ranks):
    on_ranks(ranks, check_bodies, bodies, 33, 0.12, 32)


def test_wide_holes_near_the_edge():
    """Here the walls could do part of the bodies' work, and the margin could fit the outermost samples' noise."""
    check_bodies(TWO, 33, 0.16, 32)


def test_a_loose_tolerance_does_not_stall():
    """CG measures its residual in the region alone, and at a small β the residual outside it is far larger."""
    data = sampled(stokeslets(ONE), around(lattice(), ONE, 0.12))
    problem = Problem(cells=16, levels=2, data=data, control_region="unsampled", beta=1e-9, beta_wall=1.5e-7)
    assert solve(problem, options="-ksp_rtol 1e-4").converged


def test_a_point_force_in_3d():
    """The hole is under three cells wide, so the pressure beside it is rough."""
    check_bodies([((0.5, 0.5, 0.5), (1, 0, 0))], 13, 0.25, 8, allowed=0.15, beta=3e-7)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("seed", range(4))
def test_chance_gaps_are_no_bodies(dim, seed):
    rng, grid = np.random.default_rng(seed), lattice(40 if dim == 2 else 14, dim)
    for points in (rng.random((2000, dim)), grid[rng.random(len(grid)) > 0.1]):
        points = np.unique(points, axis=0)
        box = Problem(data=points).box((points.min(axis=0), points.max(axis=0)))
        assert find_coverage(points, box).holes == 0
        assert find_coverage(around(points, [((0.5,) * dim, 0)], 0.1 * dim - 0.05), box).holes == 1


def test_a_round_field_of_view_is_no_body():
    points = lattice()[np.linalg.norm(lattice() - 0.5, axis=1) < 0.5]
    box = Problem(data=np.hstack([points, points])).box((points.min(axis=0), points.max(axis=0)))
    assert find_coverage(points, box).holes == 0


def test_a_run_mentions_a_hole_and_prints_its_force():
    np.savetxt("field.txt", sampled(stokeslets(ONE), around(lattice(), ONE, 0.12)))
    words = ["-data", "field.txt", "-cells", 16, "-beta", 1e-6]
    assert "if a body is there, drop -beta" in run(*words).stdout
    assert "on the fluid, from the body at (0.4" in run(*words, "-control_region", "unsampled").stdout
