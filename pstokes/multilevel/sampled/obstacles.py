"""The low-rank obstacle correction, which takes the window's smooth flows around solids.

A control's flow around solids is its flow u in the empty box, less the flow that has the constraints' values Cu. So Λ
is the empty box's, and the flows become Φ − ΨT. Ψ holds the flows of a few directions Q of values, and T is QᵀCΦ.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pstokes.control.model import Model
from pstokes.control.norms import PointNorm
from pstokes.fem.layout import blocks
from pstokes.multilevel.sampled.window import Flows
from pstokes.solids.solid import Solid
from pstokes.stokes.solid import SolidStokes

LEAST_EIGENVALUE = 0.3  # of K, that a direction must be able to change to earn its Stokes solve
BLOCK = 32  # directions that are sought at a time
TOLERANCE = 1e-8  # of those solves


@dataclass
class Responses:
    """Q as (row, direction), and Ψ as (direction, component, this rank's sample). They grow as β falls."""

    directions: np.ndarray
    flows: np.ndarray

    @classmethod
    def none(cls, solid: Solid, term: PointNorm) -> Responses:
        return cls(np.zeros((solid.rows.shape[0], 0)), np.zeros((0, *term.points.T.shape)))

    def extend(self, stokes: SolidStokes, term: PointNorm, values: np.ndarray) -> None:
        """Span the columns of `values`, whose squares are about their parts of K's eigenvalues. Collective."""
        comm, new, still = term.space.grid.comm, None, np.zeros(stokes.velocity.size)
        if comm.rank == 0:
            new = _dominant(values - self.directions @ (self.directions.T @ values))
            new = np.linalg.qr(new - self.directions @ (self.directions.T @ new))[0] if new.size else new
        self.directions = np.hstack([self.directions, comm.bcast(new)])
        wanted = self.directions.T[len(self.flows) :]
        found = [term.evaluate(stokes.respond(still, None, direction, TOLERANCE).velocity) for direction in wanted]
        self.flows = np.concatenate([self.flows, np.reshape(found, (len(found), *self.flows.shape[1:]))])


class ObstacleCorrection:
    """WΨT for the first flows, given about K's eigenvalue for each. `term` is the finest grid's. All is collective."""

    def __init__(self, model: Model, term: PointNorm, known: Responses, flows: Flows, eigenvalues: np.ndarray) -> None:
        stokes, self.ranks = model.stokes(), model.grids[0].ranks
        assert isinstance(stokes, SolidStokes)
        values = _values(stokes.solid, flows, len(eigenvalues))
        known.extend(stokes, term, values * np.sqrt(eigenvalues / np.sum(stokes.solid.constraints.pieces.areas**2)))
        self.responses = np.sqrt(model.problem.gamma_u * term.weights) * known.flows
        self.amounts = known.directions.T @ values

    def gram_change(self, moments: Callable[[np.ndarray], np.ndarray]) -> np.ndarray | None:
        """What the flows' Gram matrix gains, on rank 0. `moments` gives ΦᵀW times a vector at the samples."""
        across = np.reshape([moments(response) for response in self.responses], self.amounts.shape)
        own = self.ranks.sum(np.tensordot(self.responses, self.responses, ((1, 2), (1, 2))))
        if self.ranks.comm.rank > 0:
            return None
        half = self.amounts.T @ (own @ self.amounts / 2 - across)
        return half + half.T

    def moments(self, residual: np.ndarray) -> np.ndarray:
        """The transpose of `flow`."""
        return self.ranks.sum(np.tensordot(self.responses, residual, 2)) @ self.amounts

    def flow(self, coefficients: np.ndarray) -> np.ndarray:
        """At this rank's samples."""
        return np.tensordot(self.amounts @ coefficients, self.responses, 1)


def _dominant(values: np.ndarray) -> np.ndarray:
    """The left singular vectors whose values' squares exceed `LEAST_EIGENVALUE`, by a randomised range finder.

    Its work grows with their number, which is small for each further β, and not with the cube of the surface.
    """
    found, random = [values[:, :0]], np.random.default_rng(0)
    least = max(LEAST_EIGENVALUE, 1e-14 * np.vdot(values, values))
    while np.vdot(values, values) > least:
        basis = np.linalg.qr(values @ random.standard_normal((values.shape[1], BLOCK)))[0]
        basis = np.linalg.qr(values @ (values.T @ basis))[0]
        vectors, sizes, _ = np.linalg.svd(basis.T @ values, full_matrices=False)
        found.append(basis @ vectors[:, sizes**2 > least])
        if sizes[-1] ** 2 <= least:
            break
        values = values - found[-1] @ (found[-1].T @ values)
    return np.hstack(found)


def _values(solid: Solid, flows: Flows, count: int) -> np.ndarray:
    """CΦ."""
    grid, constraints, values = solid.grid, solid.constraints, np.zeros((solid.rows.shape[0], count))
    for c in range(grid.dim):
        rows = constraints.rows[:, c :: grid.dim]
        along = [flows.line(c, a, line.nodes)[constraints.nodes[:, a]] for a, line in enumerate(grid.lines)]
        for some in blocks(count, count * len(constraints.nodes), 2**20):
            shapes = math.prod(x[:, index] for x, index in zip(along, flows.indices[:, some], strict=True))
            values[:, some] += rows @ shapes * flows.factors[c, some]
    return values
