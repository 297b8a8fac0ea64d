from itertools import product

import numpy as np
import pytest
from distributed import model, own, random, whole
from launch import difference, on_ranks
from reference import Reference
from scipy import sparse
from scipy.sparse.linalg import spsolve

import pstokes
from pstokes.stokes import bordered
from pstokes.stokes.create import create_stokes

KINDS = {"f": "fixed", "s": "slip", "o": "outflow"}
CHANNEL = {"domain": (0, 2, 0, 1), "wall_u": "4*y*(1-y), 0"}
# ‖f‖, the velocity's error and J, from a serial code that shares nothing with pstokes.
OPTIMA = [
    (
        (47.1928456, 0.447262562, 0.227973708),
        CHANNEL
        | {
            "cells": (32, 16),
            "beta": 1e-5,
            "walls": "fixed,outflow,fixed,fixed",
            "target_u": "1, y-0.5",
            "gamma_p": 1e-3,
            "target_p": "2-x",
        },
    ),
    (
        (1.45705823, 0.268362265, 0.0258661044),
        CHANNEL
        | {
            "cells": (24, 12),
            "beta": 1e-3,
            "walls": "fixed,outflow,control,slip",
            "beta_wall": 1e-3,
            "density": 1,
            "viscosity": 0.05,
            "target_u": "y, 0",
        },
    ),
    (
        (11.1900774, 0.479860537, 0.0446385808),
        {
            "cells": (5, 5, 5),
            "beta": 1e-4,
            "walls": "outflow,outflow,fixed,slip,fixed,outflow",
            "drag": 4,
            "target_u": "y*z, -x*z, x*y",
        },
    ),
]


def natural_flow(cells, domain, drag, letters, load, source):
    """By the reference's matrices, with the outflows' nodes left free."""
    reference = Reference(cells, domain, 0.3)
    held = np.zeros((len(cells), reference.count(2)), dtype=bool)
    for wall, letter in enumerate(letters):
        held[{"f": slice(None), "s": wall // 2, "o": slice(0)}[letter]] |= reference.on_wall[wall]
    free, velocity = ~held.ravel(), np.zeros(held.size, np.result_type(drag, float))
    resistance, divergence = (reference.A + drag * reference.M)[free][:, free], reference.B[:, free]
    matrix, right = sparse.bmat([[resistance, divergence.T], [divergence, None]], "csc"), np.r_[load[free], source]
    solution = spsolve(matrix, right)
    solution += spsolve(matrix, right - matrix @ solution)  # a long box loses digits
    velocity[free], pressure = np.split(solution, [free.sum()])
    return velocity, pressure


def check_every_solver():
    for cells, letters, drag in (
        ((6, 4), "foff", 0),
        ((5, 6), "oosf", 7),
        ((4, 4), "oooo", 1),
        ((3, 2, 2), "fosofs", 0),
    ):
        domain, walls = (0, 2, 0, 0.7, -1, 0)[: len(letters)], [KINDS[letter] for letter in letters]
        for solver in ("transform", "direct", "multigrid"):
            with model(cells, domain, viscosity=0.3, drag=drag, walls=walls, stokes_solver=solver) as ours:
                spaces = ours.spaces()
                right = [random(space, seed) for seed, space in enumerate(spaces)]
                flow = ours.stokes().solve(*(s.analyse(own(s, x)) for s, x in zip(spaces, right, strict=True)))
                expected = natural_flow(cells, domain, drag, letters, *right)
                for space, field, theirs in zip(spaces, flow, expected, strict=True):
                    assert difference(whole(space, space.synthesise(field)), theirs) < 1e-10, (solver, letters)


@pytest.mark.parametrize("ranks", [1, 2])
def test_every_solver_leaves_an_outflow_free(ranks):
    on_ranks(ranks, check_every_solver)


def test_every_mix_of_walls_with_an_outflow_is_solved():
    """With slip on all others, the border's own inverse is exact, and a rank-one update could make it singular."""
    for letters in [*(x for x in map("".join, product(KINDS, repeat=4)) if "o" in x), "ssssso", "ssooss"]:
        cells, domain = (3, 2, 2)[: len(letters) // 2], (0, 2, 0, 0.7, -1, 0)[: len(letters)]
        with model(cells, domain, viscosity=0.3, drag=2, walls=[KINDS[letter] for letter in letters]) as ours:
            space, pressure = ours.spaces()
            load = random(space, 0)
            velocity = ours.stokes().solve(space.analyse(own(space, load)))[0]
            expected = natural_flow(cells, domain, 2, letters, load, 0 * random(pressure, 0))[0]
            assert difference(whole(space, space.synthesise(velocity)), expected) < 1e-10, letters


@pytest.mark.parametrize(("expected", "keywords"), OPTIMA)
def test_optima(expected, keywords):
    result = pstokes.solve(pstokes.Problem(**keywords))
    assert (result.control_norm, result.velocity_error, result.cost) == pytest.approx(expected, rel=1e-7)


def test_a_channel_has_its_exact_pressure_in_either_gauge():
    channel = CHANNEL | {"cells": (6, 3), "walls": "fixed,outflow,fixed,fixed", "control_region": 0}
    with pytest.warns(UserWarning, match="corner has no effect, since an outflow"):
        corner = pstokes.solve(pstokes.Problem(**channel, pressure_gauge="corner"))
    for result in (pstokes.solve(pstokes.Problem(**channel)), corner):
        assert difference(result.nodal_pressure, 8 * (2 - result.x)) < 1e-11


def test_a_fluid_that_nothing_holds_is_refused():
    with pytest.raises(pstokes.InputError, match="nothing holds the fluid along x"):
        pstokes.solve(pstokes.Problem(cells=4, walls="outflow,outflow,slip,slip"))


def test_later_solves_take_two_steps():
    """The walls' part of the outflow's matrix has a low rank, and the first solves learn it."""
    with model((48, 24), walls="fixed,outflow,fixed,fixed") as ours:
        stokes, space, steps = ours.stokes(), ours.spaces()[0], []
        for seed in range(8):
            stokes.solve(space.analyse(own(space, random(space, seed))))
            steps.append(stokes.bordered.steps)
    assert steps[0] < 15 and steps[-1] - steps[-2] <= 2


def check_long_boxes():
    for cells, sides, letters, spin in (
        ((8, 8), (1000, 1), "foff", 0),
        ((64, 2), (1000, 1), "ooff", 0),
        ((8, 4), (1000, 1), "oofs", 1e-3),
        ((60, 2), (1000, 1), "ffoo", 0),
        ((60, 2), (0.1, 1e-4), "fofo", 0),
        ((4, 2, 2), (1000, 1, 1), "foffff", 0),
        ((4, 4, 2), (1000, 1000, 1), "oofoff", 0.1),
    ):
        domain = np.column_stack([np.zeros(len(sides)), sides]).ravel().tolist()
        with model(cells, domain, viscosity=0.3, walls=[KINDS[letter] for letter in letters]) as ours:
            spaces = ours.spaces()
            load = random(spaces[0], 0)
            with create_stokes("transform", *spaces, ours.physics, "", (), None, spin) as stokes:
                flow = stokes.solve(spaces[0].analyse(own(spaces[0], load)) + (0j if spin else 0))
                assert stokes.bordered.steps < 60, letters
            expected = natural_flow(cells, domain, 1j * spin, letters, load, 0 * random(spaces[1], 0))
            for space, field, theirs in zip(spaces, flow, expected, strict=True):
                assert difference(whole(space, space.synthesise(field.real.copy())), theirs.real) < 1e-8, letters


@pytest.mark.parametrize("ranks", [1, 3])
def test_boxes_a_thousand_times_as_long_as_wide(ranks):
    on_ranks(ranks, check_long_boxes)


@pytest.mark.parametrize(("length", "width", "speed", "viscosity"), [(50, 1, 1, 1), (5e-3, 1e-4, 1e-3, 1e-3)])
def test_a_long_channel_has_poiseuilles_flow(length, width, speed, viscosity):
    channel = {"domain": (0, length, 0, width), "wall_u": f"{4 * speed / width**2}*y*({width}-y), 0", "cells": 8}
    problem = pstokes.Problem(**channel, viscosity=viscosity, walls="fixed,outflow,fixed,fixed", control_region=0)
    result = pstokes.solve(problem)
    assert difference(result.velocity[..., 0].T, 4 * speed * result.y * (width - result.y) / width**2) < 1e-9
    assert difference(result.nodal_pressure, 8 * viscosity * speed / width**2 * (length - result.x)) < 1e-9


def test_a_solve_that_fails_says_so(monkeypatch):
    with model((8, 4), walls="fixed,outflow,fixed,fixed") as ours:
        space = ours.spaces()[0]
        load = space.analyse(own(space, random(space, 0)))
        with np.errstate(all="ignore"), pytest.raises(pstokes.NotConverged, match="not finite"):
            ours.stokes().solve(1e200 * load)
        monkeypatch.setattr(bordered, "MOST_STEPS", 2)
        with pytest.raises(pstokes.NotConverged, match="the outflow's solver on 8 x 4 cells failed after 2 steps"):
            ours.stokes().solve(load)
