import numpy as np
import pytest
from distributed import SHAPES, model, own, random, whole
from launch import difference, on_ranks
from reference import Reference

from pstokes.errors import InputError
from pstokes.fem.fields import integrate
from pstokes.fem.grid import arrange_ranks, most_levels
from pstokes.fem.shell import wrap
from pstokes.fem.wall_loads import WallLoads


def check_spaces(cells, domain):
    reference = Reference(cells, domain)
    for nodal in (False, True):
        with model(cells, domain, nodal) as ours:
            for space, mass in zip(ours.spaces(), (reference.M, reference.Mp), strict=True):
                x = random(space, 1)
                function = space.represent(own(space, x))
                assert difference(whole(space, space.synthesise(function)), x) < 1e-12
                assert difference(whole(space, space.nodal_load(space.mass(function))), mass @ x) < 1e-12
                solved = space.inverse_mass(space.analyse(own(space, mass @ x)))
                assert difference(whole(space, space.synthesise(solved)), x) < 1e-12
                assert space.norm(function) == pytest.approx(np.sqrt(x @ mass @ x), rel=1e-12)


def check_transfers(cells, domain):
    coarse = Reference([n // 2 for n in cells], domain)
    expected = coarse.observation(Reference(cells, domain).nodes)
    for nodal in (False, True):
        with model(cells, domain, nodal) as ours:
            fine_space, coarse_space, P = ours.spaces(0)[0], ours.spaces(1)[0], ours.levels[0].interpolation
            x = random(coarse_space, 2) * coarse.inside  # mode space leaves out the controls that move no fluid
            source = ours.keep(wrap(ours.comm, coarse_space.represent(own(coarse_space, x))))
            load = ours.keep(wrap(ours.comm, fine_space.analyse(own(fine_space, random(fine_space, 3)))))
            up, down = ours.keep(load.duplicate()), ours.keep(source.duplicate())
            P.mult(source, up)
            P.multTranspose(load, down)
            assert difference(whole(fine_space, fine_space.synthesise(up.array_r)), expected @ x) < 1e-12
            assert up.dot(load) == pytest.approx(down.dot(source), rel=1e-11)


def check_loads(cells, domain):
    def field(x, y, z=0.0):
        return [np.sin(3 * x) * y + z, 2.0 + 0 * x, y * z][: len(cells)]

    with model(cells, domain) as ours:
        space = ours.spaces()[0]
        loads = integrate(space.grid, 2, lambda points: field(*points))
        assert difference(whole(space, loads), Reference(cells, domain).load(2, field)) < 1e-13


def check_wall_loads(cells, domain):
    reference, kinds = Reference(cells, domain), ["control", "control", "slip", "control", "control", "fixed"]
    for nodal in (False, True):
        with model(cells, domain, nodal, walls=kinds[: 2 * len(cells)]) as ours:
            space, walls = ours.spaces()[0], ours.walls()
            mass = WallLoads(walls, space, [[(c, space.grid.mass(2))] for c in range(len(cells))])
            x, on_walls = random(space, 4).reshape(len(cells), -1), np.zeros((len(cells), np.prod(walls.counts)))
            on_walls[:, walls.nodes] = x[:, walls.nodes]
            loads = whole(space, space.nodal_load(mass(x[:, walls.nodes])))
            assert difference(loads, reference.M @ on_walls.ravel()) < 1e-12
            sums = ours.comm.allreduce(mass.transposed(space.represent(own(space, x))))
            assert difference(sums, (reference.M @ x.ravel()).reshape(x.shape)[:, walls.nodes]) < 1e-12


def check_all():
    for shape in SHAPES.values():
        for check in (check_spaces, check_transfers, check_loads, check_wall_loads):
            check(**shape)
    check_wall_loads((140, 3), (0, 4, 0, 1))  # a line too long for a dense matrix


@pytest.mark.parametrize("ranks", [1, 4])
def test_mass_transfers_and_loads_equal_the_reference(ranks):
    on_ranks(ranks, check_all)


@pytest.mark.parametrize("cells", [(2, 2), (3, 7), (5, 2), (2, 3, 5)])
def test_odd_and_tiny_grids(cells):
    check_spaces(cells, None)
    check_transfers([2 * n for n in cells], None)


def test_ranks_and_levels():
    assert arrange_ranks((1024, 1024), 64) == (8, 8)
    assert arrange_ranks((1024, 1024), 61) == (1, 61)
    assert arrange_ranks((512, 8), 4) == (4, 1)
    assert arrange_ranks((8, 8, 8), 4, (None, 4)) == (1, 4, 1)
    assert [most_levels(cells) for cells in [(256, 256), (101, 64), (24, 48)]] == [8, 1, 4]
    assert most_levels((1024, 1024), (1, 61)) == 5
    with pytest.raises(InputError, match="cannot feed 7 ranks"):
        arrange_ranks((6, 6), 7)
