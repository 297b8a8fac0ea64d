"""Between the whole vectors of the reference code and each rank's part of ours."""

import numpy as np
from mpi4py import MPI

from pstokes.control.model import Model
from pstokes.problem import Problem

SHAPES = {2: {"cells": (12, 8), "domain": (-1, 2, 0, 0.7)}, 3: {"cells": (4, 6, 4), "domain": (0, 1, -1, 1, 0, 0.6)}}


def model(cells, domain=None, nodal=False, **keywords):
    problem = Problem(cells=cells, domain=domain, target_u=[0] * len(cells), **keywords)
    return Model.create(problem, problem.box(), MPI.COMM_WORLD, nodal=nodal)


def own(space, vector):
    """This rank's nodal array."""
    nodes = space.nodes
    return vector.reshape(space.components, *nodes.counts[::-1])[(slice(None), *nodes.owned[::-1])].copy()


def whole(space, values):
    nodes = space.nodes
    out = np.zeros((space.components, *nodes.counts[::-1]))
    out[(slice(None), *nodes.owned[::-1])] = values
    return MPI.COMM_WORLD.allreduce(out).ravel()


def random(space, seed):
    """The same whole nodal vector on every rank."""
    return np.random.default_rng(seed).standard_normal(space.components * np.prod(space.nodes.counts))
