"""The kernels' fast paths, which small grids do not reach by themselves."""

import numpy as np
import pytest
from distributed import SHAPES, model, own, random, whole
from launch import difference, on_ranks
from mpi4py import MPI
from reference import Reference

from pstokes.control.model import Model
from pstokes.errors import NotConverged
from pstokes.fem import line_maps, lines
from pstokes.fem.gauss import Gauss
from pstokes.fem.weighted import WeightedMass
from pstokes.problem import Problem
from pstokes.runtime import petsc_options
from pstokes.stokes import edges, forces, free_slip, guess, modal
from pstokes.stokes.corners import CornerForces


def check_in_small_blocks():
    """As on a large grid: by fast transforms, in many slabs, by sparse products, and with little stored."""
    with pytest.MonkeyPatch.context() as patch:
        for module, name, value in [
            (line_maps, "LONGEST_DENSE", 0),
            (line_maps, "BLOCK", 200),
            (lines, "BLOCK", 50),
            (modal, "BLOCK", 100),
            (lines, "SPARSEST_DENSE", 0),
            (free_slip, "MOST_STORED", 0),
            (edges, "MOST_STORED", 0),
        ]:
            patch.setattr(module, name, value)
        for shape in SHAPES.values():
            with model(**shape) as ours:
                space = ours.spaces()[0]
                velocity = ours.stokes().solve(space.mass(space.represent(own(space, random(space, 0)))))[0]
                reference = Reference(**shape)
                expected = reference.stokes(reference.M @ random(space, 0))[0]
                assert difference(whole(space, space.synthesise(velocity)), expected) < 1e-10


def check_complex_drag():
    """(Λ + iω)u = f, so each part of u is the flow of the real problem under the other part's load."""
    for walls in (("fixed",) * 4, ("fixed", "slip", "slip", "fixed")):
        with model(**SHAPES[2], drag=3, walls=walls) as ours:
            space = ours.spaces()[0]
            real, imaginary = (space.analyse(own(space, random(space, seed))) for seed in (0, 1))
            with modal.ModalSolver(free_slip.FreeSlip(space, 1, 3 + 40j), ours.physics, "", "") as solver:
                assert isinstance(solver.forces, CornerForces)
                u = solver.solve(real + 1j * imaginary, None, None)[0]
            for part, load in ((u.real, real + 40 * u.imag), (u.imag, imaginary - 40 * u.real)):
                assert space.norm(part - ours.stokes().solve(load)[0]) < 1e-11 * space.norm(part)


def check_warm_starts():
    with pytest.MonkeyPatch.context() as patch, model(**SHAPES[3]) as ours:
        patch.setattr(forces, "MOST_FACTORED", 0)
        patch.setattr(guess, "MOST", 4)
        space, stokes = ours.spaces()[0], ours.stokes()
        loads = [space.analyse(own(space, random(space, seed))) for seed in range(guess.MOST + 2)]
        flows = [stokes.solve(load)[0] for load in loads]
        cold = stokes.solver.forces.ksp.getIterationNumber()
        summed = stokes.solve(loads[-1] - 2 * loads[-2])[0]
        assert stokes.solver.forces.ksp.getIterationNumber() < cold / 4
        assert space.norm(summed - flows[-1] + 2 * flows[-2]) < 1e-10 * space.norm(summed)
        # A loose solve, and then a tight one close to it, must not spoil the start of a third.
        for load, tolerance in ((loads[0], 1e-3), (loads[0] + 1e-10 * loads[1], None), (loads[1], None)):
            flow = stokes.solve(load, None, tolerance)[0]
        assert space.norm(flow - flows[1]) < 1e-10 * space.norm(flow)


def check_factored_walls():
    """After enough solves, GMRES has nothing left to do."""
    walls = ("fixed", "fixed", "slip", "fixed", "fixed", "fixed")
    with model((2, 2, 2), walls=walls) as ours:
        space, stokes = ours.spaces()[0], ours.stokes()
        assert 100 < stokes.solver.forces.patience < 400
        stokes.solver.forces.patience = 1
        for seed in range(2):
            velocity = stokes.solve(space.analyse(own(space, random(space, seed))))[0]
        assert stokes.solver.forces.ksp.getIterationNumber() == 0
        expected = Reference((2, 2, 2), walls=walls).stokes(random(space, seed))[0]
        assert difference(whole(space, space.synthesise(velocity)), expected) < 1e-10


def check_single_precision():
    """It reaches the tolerance of double precision, or gives way in units that it cannot hold."""
    walls = ("fixed", "slip", "fixed", "fixed", "fixed", "fixed")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(forces, "LEAST_REFINED", 0)
        for viscosity in (1, 1e-50):
            with model(**SHAPES[3], walls=walls, viscosity=viscosity) as ours:
                space, stokes = ours.spaces()[0], ours.stokes()
                velocity = viscosity * stokes.solve(space.analyse(own(space, random(space, 0))))[0]
                assert stokes.solver.forces.refinement.failed == (viscosity < 1)
                expected = Reference(**SHAPES[3], walls=walls).stokes(random(space, 0))[0]
                assert difference(whole(space, space.synthesise(velocity)), expected) < 1e-10


def check_stages():
    """With an index of stages, the weighted mass is that of each stage."""
    with model(**SHAPES[2]) as ours:
        gauss, rng = Gauss(ours.grids[0], 3), np.random.default_rng(ours.comm.rank)
        nodal = rng.random((2, 3, *gauss.nodes.shape))
        entries = {index: rng.random((3, *gauss.layout.shape)) for index in ((0, 0), (0, 1), (1, 1))}
        loads = WeightedMass(gauss, entries)(nodal)
        for stage in range(3):
            alone = WeightedMass(gauss, {index: weights[stage] for index, weights in entries.items()})
            np.testing.assert_allclose(loads[:, stage], alone(nodal[:, stage]), rtol=1e-12, atol=1e-14)


def check_idle_ranks():
    """Four cells have three j, so that one of four ranks in a line holds no modes."""

    def in_line(cells):
        problem = Problem(cells=cells, target_u=[0] * len(cells))
        return Model.create(problem, problem.box(), MPI.COMM_WORLD, ranks=[MPI.COMM_WORLD.size])

    for cells in ((4, 2), (4, 2, 2)):
        with in_line(cells) as ours:
            space = ours.spaces()[0]
            assert space.holders.comm.size == (min(ours.comm.size, 3) if space.size else 1)
            load = space.analyse(own(space, random(space, 0)))
            velocity = whole(space, space.synthesise(ours.stokes().solve(load)[0]))
            assert difference(velocity, Reference(cells).stokes(random(space, 0))[0]) < 1e-10
    with in_line(cells) as ours, petsc_options.inserted({"ksp_max_it": 1}, "stokes_walls_"):
        stokes = ours.stokes()
        with pytest.raises(NotConverged, match="after 1 steps"):
            stokes.solve(load)


def check_all():
    check_in_small_blocks()
    check_complex_drag()
    check_warm_starts()
    check_factored_walls()
    check_single_precision()
    check_stages()
    check_idle_ranks()


@pytest.mark.parametrize("ranks", [1, 4])
def test_fast_paths_give_the_same_answers(ranks):
    on_ranks(ranks, check_all)
