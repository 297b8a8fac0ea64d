"""Λ: how much of each smooth flow a control of unit cost makes, from adjoint solves on a small grid.

Flows of different symmetry never meet if opposite walls are of one kind. So one solve serves a flow of each symmetry,
and Λ has a block for each.
"""

from __future__ import annotations

import dataclasses
import math
from itertools import product

import numpy as np
from mpi4py import MPI
from scipy import linalg, sparse

from pstokes.control.equations import Equations
from pstokes.control.model import Model
from pstokes.fem import lines
from pstokes.fem.modes import ModalSpace
from pstokes.fem.shell import event
from pstokes.fem.wall_space import WallSpace
from pstokes.multilevel.sampled.window import Flows
from pstokes.runtime.parallel import together

CELLS_PER_HALF_WAVE, LEAST_CELLS = 0.75, {2: 24, 3: 10}  # along each axis of the small grid
TOLERANCE = 1e-7  # of the Stokes solves
Symmetry = tuple[int | slice, ...]  # the parity along each axis, or all where the walls have no symmetry


class Prior:
    """Creating it is collective: the ranks share the solves, and rank 0 alone keeps the blocks."""

    def __init__(self, model: Model, flows: Flows) -> None:
        self.flows, box, comm, physics = flows, flows.window.box, model.comm, model.physics
        mirrored = [physics.kind(axis, 0) == physics.kind(axis, 1) for axis in range(box.dim)]
        self.symmetries: list[Symmetry] = list(product(*([0, 1] if same else [slice(None)] for same in mirrored)))
        parities = (flows.indices + 1) % 2
        self.members = [
            np.flatnonzero(
                np.all([np.isin(row, np.arange(2)[p]) for row, p in zip(parities, symmetry, strict=True)], axis=0)
            )
            for symmetry in self.symmetries
        ]
        wanted = [
            max(math.ceil(CELLS_PER_HALF_WAVE * flows.cutoff * side / math.pi), LEAST_CELLS[box.dim])
            for side in box.sides
        ]
        small = dataclasses.replace(box, cells=tuple(map(min, wanted, box.cells)))
        problem = dataclasses.replace(model.problem, stokes_solver="transform", solid=None, solid_u=None)
        if physics.sliding:  # only the solids hold the fluid, and their correction removes any uniform flow
            problem = dataclasses.replace(problem, drag=physics.viscosity / max(box.sides) ** 2)
        with event("SamplesPrior"), Model.create(problem, small, MPI.COMM_SELF, "pstokes_prior_") as own:
            loads, self.grams = self._integrals(own)
            walls = own.walls()
            parts: list[list] = [[] for _ in self.members]
            folds = [_fold(walls, symmetry) for symmetry in self.symmetries]
            with together(comm):
                for turn in range(comm.rank, max(map(len, self.members)), comm.size):
                    velocity, *on_walls = self._solve(own.equations(), walls, loads, turn)
                    for index in (i for i, members in enumerate(self.members) if turn < len(members)):
                        force = velocity[(slice(None), *self.symmetries[index][::-1])].flatten()
                        parts[index].append((turn, force, *(folds[index] @ x for x in on_walls)))
        self.blocks: list[tuple[np.ndarray, np.ndarray]] = []
        while parts:  # each rank takes one symmetry at a time
            sent, parts = (parts + [[]] * comm.size)[: comm.size], parts[comm.size :]
            solved = sorted((item for share in comm.alltoall(sent) for item in share), key=lambda item: item[0])
            self.blocks += filter(None, comm.gather(_block(solved) if solved else None) or ())

    def add_inverse(self, matrix: np.ndarray, beta: float, beta_wall: float) -> None:
        """Add Λ⁻¹ for as many flows as the matrix has rows. It is ΓZ⁻¹Γ, with Γ their Gram matrix in the window."""
        for members, (by_force, by_walls) in zip(self.members, self.blocks, strict=True):
            members = members[: (count := int(np.searchsorted(members, len(matrix))))]
            energy = by_force[:count, :count] / beta + by_walls[:count, :count] / beta_wall
            energy[np.diag_indices(count)] *= 1 + 1e-13 * count  # a grid or the walls alone cannot make every flow
            gram = sum(
                math.prod(
                    (g[np.ix_(i, i)] for g, i in zip(along, self.flows.indices[:, members], strict=True)),
                    start=np.outer(f, f),
                )
                for f, along in zip(self.flows.factors[:, members], self.grams, strict=True)
            )
            half = linalg.solve_triangular(linalg.cholesky(energy, lower=True), gram, lower=True)
            matrix[np.ix_(members, members)] += half.T @ half

    def _integrals(self, model: Model) -> tuple[list[list[np.ndarray]], list[list[np.ndarray]]]:
        """By component and axis, those of the line functions against the nodes' functions and against each other."""
        loads: list[list[np.ndarray]] = [[] for _ in range(model.box.dim)]
        grams: list[list[np.ndarray]] = [[] for _ in range(model.box.dim)]
        t, weights = lines.gauss_rule(6)
        for axis, (line, side) in enumerate(zip(model.grids[0].lines, self.flows.window.sides, strict=True)):
            middle = (line.lower + line.upper) / 2
            ends = np.unique(np.clip(line.nodes, middle - side / 2, middle + side / 2))
            points, widths = (ends[:-1, None] + np.diff(ends)[:, None] * t).ravel(), np.outer(np.diff(ends), weights)
            for c in range(model.box.dim):
                values = self.flows.line(c, axis, points)
                weighted = widths.reshape(-1, 1) * values
                loads[c].append(line.sampling(2, points).T @ weighted)
                grams[c].append(values.T @ weighted)
        return loads, grams

    def _solve(self, flow: Equations, walls: WallSpace | None, loads: list, turn: int) -> tuple[np.ndarray, ...]:
        """The adjoint of one flow of each symmetry: its velocity, the walls' reaction, and their answer to that."""
        chosen = [members[turn] for members in self.members if turn < len(members)]
        coefficients = np.bincount(chosen).astype(float)
        adjoint = flow.adjoint(flow.velocity.analyse(self.flows.spread(coefficients, loads)), None, TOLERANCE)
        assert isinstance(flow.velocity, ModalSpace)
        answer = walls.inverse_mass(adjoint.reaction) if walls else adjoint.reaction
        return adjoint.velocity.reshape(flow.velocity.shape), adjoint.reaction, answer


def _fold(walls: WallSpace | None, symmetry: Symmetry) -> sparse.csr_matrix:
    """Orthonormal rows that span the wall vectors of a symmetry."""
    if walls is None:
        return sparse.csr_matrix((0, 0))
    projector, kept = sparse.identity(walls.size, format="csr"), np.ones(walls.moves.shape, dtype=bool)
    for axis, parity in enumerate(symmetry):
        if isinstance(parity, int):
            projector = (projector + (1 - 2 * parity) * walls.mirror(axis) @ projector) / 2
            kept &= walls.indices[axis] <= walls.grid.box.cells[axis]
    rows = np.flatnonzero(kept.ravel() & (projector.diagonal() > 0))
    return sparse.csr_matrix(sparse.diags(projector.diagonal()[rows] ** -0.5) @ projector[rows])


def _block(solved: list[tuple]) -> tuple[np.ndarray, np.ndarray]:
    """Z for β = 1 and no walls, and for β_wall = 1 and no force."""
    _, forces, reactions, answers = map(np.array, zip(*solved, strict=True))
    by_walls = reactions @ answers.T
    return forces @ forces.T, (by_walls + by_walls.T) / 2
