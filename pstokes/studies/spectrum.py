"""The spectral distance between Ĥ and the two-grid operator T: max |ln α| over the eigenvalues of Ĥv = αTv."""

from __future__ import annotations

import dataclasses
import math

import numpy as np
from mpi4py import MPI
from scipy.linalg import eigh_tridiagonal

from pstokes.api.case import Case
from pstokes.errors import NotConverged
from pstokes.fem.shell import wrap
from pstokes.multilevel.hierarchy import Hierarchy, Preconditioner
from pstokes.optimise.defaults import level_configurations
from pstokes.problem import Problem
from pstokes.problem.settings import Settings

MOST_STEPS = 1000
ACCURACY = 2e-4  # of a Ritz value's residual, relative to the value; its error is nearer the square of this


def extreme_eigenvalues(problem: Problem, settings: Settings, comm: MPI.Comm, wanted: int = 1) -> list[float]:
    """The `wanted` distinct α that are farthest from 1 in |ln α|, farthest first. Collective.

    Lanczos runs on Ĝ(Ĥ − T), with Ĝ = T⁻¹, in T's inner product. It carries Tv beside each v, so T is never applied.
    """
    problem = dataclasses.replace(problem, levels=2, cycle="v")
    with Case(problem, settings, comm) as case:
        objective, beta = case.discretise(), case.problem.betas(case.box)[0]
        space, hessian = case.model.spaces()[0], case.keep(objective.hessian(beta).matrix())
        configuration = dataclasses.replace(level_configurations(objective, beta)[0], rank_one=True)
        two_grid = Preconditioner(case.keep(Hierarchy(objective.hessian(beta), configuration)))
        noise = np.random.default_rng(comm.rank).standard_normal((space.components, *space.nodes.shape))
        dual = case.keep(wrap(comm, space.analyse(noise)))
        vector, previous, following = (case.keep(dual.duplicate()) for _ in range(3))
        previous.zeroEntries()
        diagonal: list[float] = []
        lengths: list[float] = []
        for step in range(MOST_STEPS):
            two_grid.apply(None, dual, vector)
            lengths.append(math.sqrt(max(vector.dot(dual), 0)))
            if step >= 8 or lengths[-1] == 0:
                found = _converged(np.array(diagonal), np.array(lengths[1:]), wanted)
                if found:
                    return found
            vector.scale(1 / lengths[-1])
            dual.scale(1 / lengths[-1])
            hessian.mult(vector, following)
            following.axpy(-1.0, dual)
            following.axpy(-lengths[-1], previous)
            diagonal.append(vector.dot(following))
            following.axpy(-diagonal[-1], dual)
            previous, dual, following = dual, following, previous
    raise NotConverged(f"the Lanczos iteration for the spectrum did not converge in {MOST_STEPS} steps")


def spectral_distance(problem: Problem, settings: Settings, comm: MPI.Comm) -> float:
    return abs(math.log(extreme_eigenvalues(problem, settings, comm)[0]))


def _converged(diagonal: np.ndarray, lengths: np.ndarray, wanted: int) -> list[float] | None:
    """The extreme α, once they are accurate. Without reorthogonalisation, converged values return as copies."""
    values, vectors = eigh_tridiagonal(diagonal, lengths[:-1])
    found: list[float] = []
    for index in np.argsort(-abs(np.log1p(values))):
        value, residual = values[index], abs(lengths[-1] * vectors[-1, index])
        if any(abs(value - other) <= 1e-6 * abs(value) for other in found):
            continue
        if residual <= ACCURACY * abs(value) + 1e-15:
            found.append(value)
        elif abs(vectors[0, index]) > 1e-10:  # else the start vector has no part in it: a copy on its way
            return None
        if len(found) == wanted:
            break
    return [1 + float(value) for value in found]
