"""Mixes of all features, random and picked, against the independent optimality conditions."""

import shlex
from pathlib import Path

import numpy as np
import pytest
from conditions import Conditions
from draws import draw, fault, verdict
from flows import around, beltrami, lattice, sampled, stokeslets
from launch import difference, on_ranks

from pstokes import NotConverged, Problem, solve
from pstokes.multilevel.coarse import samples as in_samples

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PROBLEMS = Path(__file__).parent / "problems"
NUMBERS = ("viscosity", "beta", "beta_wall", "drag", "density", "gamma_p", "sparsity")
SEEDS = (*range(1, 11), 12, 15, 16, 18, 22, 23)  # they have every feature, and are quick


def keywords(name):
    """Those of an options file."""
    words = shlex.split((PROBLEMS / f"{name}.options").read_text())
    mix = {option[1:]: value for option, value in zip(words[::2], words[1::2], strict=True)}
    mix |= {name: float(mix[name]) for name in NUMBERS if name in mix}
    mix |= {name: tuple(map(kind, mix[name].split(","))) for name, kind in (("cells", int), ("domain", float))}
    mix["walls"] = tuple(mix["walls"].split(","))
    return mix | ({"data": np.loadtxt(PROBLEMS / mix["data"], delimiter=",", skiprows=1)} if "data" in mix else {})


def check_draws(seeds):
    assert not {seed: wrong for seed in seeds if (wrong := verdict(seed))}


def test_random_mixes():
    assert {name for seed in SEEDS for name in draw(seed)} == {name for seed in range(200) for name in draw(seed)}
    check_draws(SEEDS)


def test_the_conditions_tell_a_wrong_answer():
    mix = keywords("twelve_samples")
    result = solve(Problem(**mix))
    for name in ("beta", "beta_wall", "viscosity"):
        assert max(Conditions(mix | {name: 1.01 * mix[name]}).errors(result)) > 1e-5, name


@pytest.mark.parametrize(
    ("name", "most"), [("stalls_plane", 25), ("stalls_box", 8), ("long_box", 40), ("slow_box", 20), ("slow_sparse", 8)]
)
def test_mixes_that_once_failed_or_took_hundreds_of_steps(name, most):
    result = solve(Problem(**(mix := keywords(name))))
    assert fault(mix, result) is None and result.iterations <= most


def test_a_weak_force_fits_a_frame_that_no_steady_flow_explains():
    data = np.loadtxt(PROBLEMS / "drifting_frame.csv", delimiter=",", skiprows=1)
    mix = {"cells": (8, 8), "domain": (-0.25, 1.25) * 2, "walls": ("control",) * 4, "beta_wall": 1.5e-7, "data": data}
    mix |= {"density": 1, "viscosity": 0.02, "beta": 0.127}
    assert fault(mix, solve(Problem(**mix))) is None


def test_a_factorisation_takes_more_room_or_says_why_not():
    mix = keywords("twelve_samples")
    cramped = "-base_mat_mumps_icntl_7 2 -base_mat_mumps_icntl_14 0"  # this ordering delays 2,000 pivots
    assert fault(mix, solve(Problem(**mix), options=cramped)) is None
    with pytest.raises(NotConverged, match=r"failed in MUMPS: .*(memory|workspace)"):
        solve(Problem(**mix), options=f"{cramped} -base_mat_mumps_icntl_23 1")


def check_a_hidden_body():
    body = [((0.4, 0.55, 0.5), (1, 0, 0))]
    samples = sampled(stokeslets(body), around(lattice(9, 3), body, 0.27))
    problem = Problem(cells=(5, 4, 4), data=samples, control_region="unsampled", beta=1e-4)
    own, factored = (solve(problem, options=options).gather() for options in ("", "-cycle v"))
    if own:
        assert "samples" in own.preconditioner and "sparse" in factored.preconditioner
        assert own.iterations <= 60, own.iterations  # CG's bound, for twice the eigenvalue of 10 that is left out
        assert difference(own.control, factored.control) < 1e-6


def check_limited_samples(limits):
    mix = {"cells": (5, 4, 4), "domain": (-0.2, 1.2) * 3, "walls": ("control",) * 6, "beta": 1e-4, "beta_wall": 1e-5}
    mix |= {"data": sampled(beltrami, lattice(6, 3)), "viscosity": 1} | limits
    result = solve(Problem(**mix)).gather()
    if result:
        assert "samples" in result.preconditioner and 0.05 < result.bound_share < 0.95, result.bound_share
        assert fault(mix, result) is None


@pytest.mark.parametrize("limits", [{"sparsity": 2e-4}, {"max_force": 5, "control_region": "x < 0.6"}])
def test_samples_under_limits_in_3d_need_no_factors(limits, monkeypatch):
    monkeypatch.setattr(in_samples, "SMALL", 0)
    check_limited_samples(limits)


def test_their_error_bars_are_those_of_a_factored_base(monkeypatch):
    monkeypatch.setattr(in_samples, "SMALL", 0)
    monkeypatch.setattr("pstokes.api.fit.TOLERANCE", 1e-8)  # the draws are otherwise solved roughly
    fit = {"domain": (-0.2, 1.2) * 3, "data": sampled(beltrami, lattice(6, 3)), "beta": 1e-3, "noise": 0.01}
    problem = Problem(cells=(5, 4, 4), max_force=5, error_bars=2, **fit)
    own, factored = (solve(problem, options=options) for options in ("", "-cycle v"))
    assert "samples" in own.preconditioner and "samples" not in factored.preconditioner and own.bound_share > 0.05
    assert difference(own.velocity_std, factored.velocity_std) < 1e-6
    assert difference(own.control_std, factored.control_std) < 1e-6


def check_on_two_ranks():
    check_draws([27, 29])
    in_samples.SMALL = 0  # or so few cells would be factored
    check_a_hidden_body()
    check_limited_samples({"lower": "-3, -3, -3", "upper": "3, 3, 3"})


def test_a_regions_sketch_and_random_mixes_on_two_ranks():
    on_ranks(2, check_on_two_ranks)


def test_a_fine_grid_takes_chord_steps_to_the_same_optimum():
    problem = Problem(cells=128, beta=1e-4, lower=(-0.1, -0.1), upper=(0.1, 0.1))
    chord, newton = solve(problem), solve(problem, options="-levels 1")
    assert chord.inner_iterations == chord.iterations <= 2 and 0.1 < chord.bound_share < 0.9
    assert difference(chord.control, newton.control) < 1e-7
