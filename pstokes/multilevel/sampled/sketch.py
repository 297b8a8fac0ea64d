"""K for a force in a region, by Lanczos's method.

Smooth flows are no basis for it: the force stirs the samples from the region's edge, with the elements' own errors,
and a truncated flow leaks across that edge. But K's rank is low. It is the sum of two parts. The walls and the margin
have the box's mirror symmetries, so one product serves a vector of each. The rest, such as a body's hole, is small.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from itertools import product

import numpy as np
from mpi4py import MPI
from scipy import linalg, sparse

from pstokes.control.constraints import Constraints
from pstokes.control.model import Model
from pstokes.fem.layout import Ranks, even_cuts
from pstokes.fem.shell import event
from pstokes.fem.weighted import WeightedMass
from pstokes.problem.fields import Fields
from pstokes.runtime.parallel import together

BLOCK = 8  # products that the ranks share. It is fixed, so that the result does not depend on their number.
MAX_TURNS = 480  # products for each part, which bounds the memory
TOLERANCES = 1e-7, 1e-5  # of each part's Stokes solves; the walls give the first far larger eigenvalues


class Lanczos:
    """K ≈ FᵀQᵀTQF on the nodal vectors of one symmetry. F is `fold`, and Q's orthonormal rows are `basis`."""

    def __init__(self, fold: sparse.csr_matrix, ranks: Ranks) -> None:
        self.ranks, self._share = ranks, slice(*even_cuts(fold.shape[0], ranks.comm.size)[ranks.comm.rank :][:2])
        self.fold, self.count, self.left = fold, 0, np.inf  # left: about the largest eigenvalue that T lacks
        self.maximum = min(MAX_TURNS, fold.shape[0] - BLOCK) // BLOCK * BLOCK
        self._rows, self._matrix = (
            np.empty((self.maximum + BLOCK, fold.shape[0])),
            np.zeros((self.maximum, self.maximum)),
        )
        self._append(np.random.default_rng(0).standard_normal((BLOCK, fold.shape[0])))

    @property
    def basis(self) -> np.ndarray:
        return self._rows[: self.count]

    @property
    def next_block(self) -> np.ndarray:
        return self._rows[self.count : self.count + BLOCK]

    def extend(self, products: np.ndarray) -> None:
        """Take in K times `next_block`. Collective."""
        self.count += BLOCK
        self._matrix[self.count - BLOCK : self.count, : self.count], rest = self._project(products)
        self.left = linalg.eigvalsh(rest @ rest.T)[-1] ** 0.5
        self._append(rest)

    def inverse(self) -> np.ndarray:
        """T⁻¹. Rounding leaves eigenvalues that mean nothing, and they are made harmless."""
        values, vectors = linalg.eigh(self._matrix[: self.count, : self.count], lower=True)
        return vectors / np.maximum(values, 1e-15 * values[-1] + 1e-300) @ vectors.T

    def _project(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A block's products with the basis, and what the basis leaves of it. Each rank takes a share of the nodes."""
        basis, along = self.basis[:, self._share], np.zeros(block.shape)
        overlaps = self.ranks.sum(block[:, self._share] @ basis.T)
        along[:, self._share] = overlaps @ basis
        return overlaps, block - self.ranks.sum(along)

    def _append(self, rest: np.ndarray) -> None:
        """It is projected again once it is scaled, since it may be all rounding."""
        self.next_block[:] = _orthonormal(self._project(_orthonormal(rest))[1])


class Sketch:
    """β times K, for loads on the nodes of a model's finest grid and for one ratio of β_wall to β.

    `density` is a whole nodal array of how much the samples see of each node. Nodal vectors go by component, and then
    with x fastest. Every rank keeps all of it, and every method is collective.
    """

    def __init__(self, model: Model, fields: Fields, density: np.ndarray, wall_ratio: float) -> None:
        self.model, self.fields, self.wall_ratio, physics = model, fields, wall_ratio, model.physics
        self.axes = [a for a in range(model.box.dim) if physics.kind(a, 0) == physics.kind(a, 1) != "periodic"]
        density = _over_images(np.maximum, density, self.axes)
        ranks = model.grids[0].ranks
        self.roots = np.tile(np.sqrt(density).ravel(), model.box.dim)  # which scale K to what the samples see
        self.parts = [[Lanczos(fold, ranks) for fold in _folds(density > 0, axes)] for axes in (self.axes, [])]

    def lacks(self, left: float) -> bool:
        """Whether it leaves out an eigenvalue above this, and could go on."""
        return any(self._unfinished(part, left) for part in self.parts)

    def extend(self, left: float) -> None:
        """Go on until it `lacks` nothing above this."""
        model, comm = self.model, self.model.comm
        problem = dataclasses.replace(model.problem, stokes_solver="transform")
        with event("SamplesPrior"), Model.create(problem, model.box, MPI.COMM_SELF, "pstokes_prior_") as own:
            with together(comm):
                products = self._products(own)
            for part, multiply in zip(self.parts, products, strict=True):
                while self._unfinished(part, left):
                    loads = reduce(np.add, (x.next_block[comm.rank :: comm.size] @ x.fold for x in part))
                    with together(comm):
                        found = [self.roots * multiply(self.roots * load) for load in loads]
                    flows = np.zeros((BLOCK, len(self.roots)))
                    flows[comm.rank :: comm.size] = np.reshape(found, (-1, len(self.roots)))
                    comm.Allreduce(MPI.IN_PLACE, flows)
                    for x in part:
                        x.extend((x.fold @ flows.T).T)
                        comm.Bcast(x.next_block)  # or the ranks' rounding could drift apart

    def _unfinished(self, part: Sequence[Lanczos], left: float) -> bool:
        return bool(self.model.comm.bcast(any(x.left > left for x in part) and all(x.count < x.maximum for x in part)))

    def _products(self, own: Model) -> list[Callable[[np.ndarray], np.ndarray]]:
        """With each part of K, on this rank alone."""
        constraints, walls = Constraints(own, self.fields), own.walls()
        space, weights = own.equations().velocity, constraints.gauss.weights * constraints.points.region
        symmetric = _over_images(np.minimum, weights, self.axes)

        def multiply(mass: WeightedMass, on_walls: bool, tolerance: float, load: np.ndarray) -> np.ndarray:
            load, equations = space.analyse(load.reshape(-1, *space.nodes.shape)), own.equations()
            found = (equations.adjoint if on_walls else equations.stokes.solve)(load, None, tolerance)
            force = space.analyse(mass(space.synthesise(found[0])))
            if walls and on_walls:
                return space.synthesise(
                    equations.state(force, walls.inverse_mass(found[-1]) / self.wall_ratio, tolerance)[0]
                ).ravel()
            return space.synthesise(equations.stokes.solve(force, None, tolerance)[0]).ravel()

        masses = (
            WeightedMass.isotropic(constraints.gauss, x) for x in (symmetric, np.where(symmetric > 0, 0, weights))
        )
        # The walls belong to the first part.
        return [partial(multiply, *part) for part in zip(masses, (True, False), TOLERANCES, strict=True)]


def _orthonormal(rows: np.ndarray) -> np.ndarray:
    return linalg.qr(rows.T, mode="economic", check_finite=False)[0].T


def _over_images(join: np.ufunc, values: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    for axis in axes:
        values = join(values, np.flip(values, -1 - axis))
    return values


def _folds(seen: np.ndarray, axes: Sequence[int]) -> Iterator[sparse.csr_matrix]:
    """For each symmetry across these axes, orthonormal rows that span its vector fields on the `seen` nodes."""
    for parities in product((1, -1), repeat=len(axes)):
        components = []
        for c in range(seen.ndim):
            fold = sparse.identity(1)
            for axis, count in enumerate(seen.shape[::-1]):
                line = np.eye(count)
                if axis in axes:  # a mirror turns the normal component
                    line = (line + parities[axes.index(axis)] * (-1 if c == axis else 1) * line[::-1])[: count // 2 + 1]
                    line /= np.maximum(np.linalg.norm(line, axis=1, keepdims=True), 1)
                fold = sparse.kron(sparse.csr_matrix(line), fold, format="csr")
            components.append(fold[abs(fold) @ seen.ravel() > 0])
        yield sparse.block_diag(components, format="csr")
