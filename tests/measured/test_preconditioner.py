"""The parts of the samples' preconditioner that every rank holds, or that rank 0 alone computes, stay small."""

import numpy as np
import pytest
from flows import around, lattice, sampled, stokeslets
from launch import difference, on_ranks

from pstokes import Problem, solve
from pstokes.multilevel.sampled import obstacles, size, system

BODY = [((0.45, 0.55), (1, 0))]


def check_odd_cells(keywords):
    """A grid of 21² cells has no coarser level, and here counts as too large to hold whole."""
    problem = Problem(cells=21, data=sampled(stokeslets(BODY), around(lattice(13), BODY, 0.2)), **keywords)
    usual, used = solve(problem), []
    with pytest.MonkeyPatch.context() as patch:
        for limits in (size.FINEST, size.FACTORED):
            patch.setitem(limits, 2, 16**2)
        patch.setattr(system, "Size", lambda *arguments: used.append(size.Size(*arguments)) or used[-1])
        small = solve(problem)
    assert {x.box.cells for x in used} == {(11, 11)} and "samples" in small.preconditioner
    assert small.misfit == pytest.approx(usual.misfit, rel=1e-2)
    assert small.beta != usual.beta or difference(small.velocity, usual.velocity) < 1e-6


@pytest.mark.parametrize(("ranks", "keywords"), [(2, {"beta": 1e-4}), (1, {"noise": 0.002})])
def test_odd_cell_counts_get_a_small_grid_of_their_own(ranks, keywords):
    on_ranks(ranks, check_odd_cells, keywords)


def test_the_obstacle_correction_finds_its_directions_in_small_blocks(monkeypatch):
    random, shapes, svd = np.random.default_rng(0), [], np.linalg.svd
    left, right = (np.linalg.qr(random.normal(size=(count, 200)))[0] for count in (1000, 300))
    monkeypatch.setattr(np.linalg, "svd", lambda x, **keywords: shapes.append(min(x.shape)) or svd(x, **keywords))
    found = obstacles._dominant(left * (1e3 * 0.85 ** np.arange(200)) @ right.T)  # 47 squares exceed 0.3
    assert found.shape[1] == pytest.approx(47, abs=1) and max(shapes) == obstacles.BLOCK
    assert np.linalg.norm(found.T @ left[:, :40], axis=0).min() > 0.999
