"""A Stokes solver S with a few more unknowns x around it: those of outflows, and the forces of solids.

    (u, p) = S((load, source) − Gᵀx),        G(u, p) + Dx = values.

So x solves a system of a surface's size, with the symmetric matrix K = GSGᵀ − D. Each border knows the inverse of its
block of K for a fluid that no wall holds. What the walls add is of low rank, or nearly so. The symmetric rank-one
method learns it from its own steps, and keeps it, so that later solves take only a step or two. In a long box
the walls can change K a millionfold, so a step is shortened where it would make the residual grow.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pstokes.errors import NotConverged
from pstokes.fem.shell import event
from pstokes.stokes import Stokes
from pstokes.stokes.nodal_rows import by_parts, nodal_rows

TOLERANCE = 1e-12
ROUGHEST = 1e-8  # of the box's solves, whose errors the method would else learn
MOST_STEPS = 2000
GROWTH = 4  # the most by which a step may exceed the residual that it is to remove, in energy
MOST_KEPT = 600  # updates that outlive their solve. In 2D all that matter are fewer; in 3D more save few steps.

Map = Callable[[np.ndarray], np.ndarray]


@dataclass
class Border:
    """Some rows of G and D. Every rank has the whole of x, and the products of all ranks add up to G's and D's.

    `velocity` and `pressure` act on this rank's flattened nodal arrays. `inverse` also gives a rank's terms. It
    is positive definite, and times `signs` it is near K⁻¹.
    """

    velocity: sparse.spmatrix
    pressure: sparse.spmatrix
    block: Map
    inverse: Map
    signs: np.ndarray


class Step(NamedTuple):
    """The `share` of the last step that is to be taken, the norm in energy of the residual then, and the next step."""

    share: float
    norm: float
    direction: np.ndarray


class LearnedInverse:
    """H ≈ K⁻¹, which starts from the borders' own inverses. It lives on rank 0."""

    def __init__(self, signs: np.ndarray, dtype: type) -> None:
        self.signs = signs
        self.vectors: np.ndarray = np.empty((MOST_KEPT + MOST_STEPS, len(signs)), dtype)
        self.factors = np.zeros(0)  # H has the further terms factor · vector ⊗ vector
        self.residual = self.weighed = self.step = np.zeros(0)  # r, its product with those inverses, and Hr

    def start(self, residual: np.ndarray, weighed: np.ndarray) -> Step:
        """The first step of a solve, given r's product with those inverses."""
        self.factors = self.factors[:MOST_KEPT]
        self.residual, self.weighed, self.step = residual, weighed, self._apply(residual, weighed)
        return Step(0, _norm(residual, weighed), self.step)

    def advance(self, left: np.ndarray, weighed: np.ndarray, goal: float) -> Step:
        """Given the residual that the whole of the last step would leave. Unless the goal is met, H learns from it."""
        change, weighed_change = self.residual - left, self.weighed - weighed
        before, after = _norm(self.residual, self.weighed), _norm(left, weighed)
        size = _norm(change, weighed_change)
        share = 1.0 if size <= GROWTH * before else before / size
        error = step = self._apply(left, weighed)  # s − HKs, for the last step s
        if after > goal:
            overlap, reach = error @ change, error @ self.residual
            # A small overlap would blow up rounding. A small reach would make H singular, and all further steps zero.
            least_overlap = 1e-6 * min(after * size, abs(error) @ abs(change))
            least_reach = 1e-4 * min(abs(overlap), abs(error) @ abs(self.residual))
            if abs(overlap) > least_overlap and abs(reach) > least_reach:
                self.vectors[len(self.factors)] = error / after
                self.factors = np.append(self.factors, after**2 / overlap)
                step = error * (reach / overlap)
                self.step = self.step + step
        self.residual, self.weighed, self.step = (
            share * new + (1 - share) * old
            for new, old in ((left, self.residual), (weighed, self.weighed), (step, self.step))
        )
        return Step(share, _norm(self.residual, self.weighed), self.step)

    def _apply(self, residual: np.ndarray, weighed: np.ndarray) -> np.ndarray:
        known = self.vectors[: len(self.factors)]
        return self.signs * weighed + (self.factors * (known @ residual)) @ known


class Bordered:
    """`coupling` holds this rank's terms of any blocks of D between borders. Every method is collective.

    With a complex `dtype`, K is symmetric but not Hermitian, and the method is the same.
    """

    def __init__(
        self, box: Stokes, borders: Sequence[Border], name: str, dtype: type, coupling: sparse.spmatrix | None = None
    ) -> None:
        self.box, self.borders, self.name, self.dtype, self.coupling = box, borders, name, dtype, coupling
        self.ranks = box.velocity.grid.ranks
        ends = np.cumsum([0, *(len(border.signs) for border in borders)]).tolist()
        self.parts = [slice(*ends[i : i + 2]) for i in range(len(borders))]
        self.on_velocity = nodal_rows(box.velocity, sparse.vstack([border.velocity for border in borders]))
        self.on_pressure = nodal_rows(box.pressure, sparse.vstack([border.pressure for border in borders]))
        signs = np.concatenate([border.signs for border in borders])
        self.inverse = LearnedInverse(signs, dtype) if self.ranks.comm.rank == 0 else None
        self.solves = self.steps = 0
        self._columns: list[tuple[np.ndarray, np.ndarray]] = []
        self.tables: tuple[np.ndarray, ...] = ()  # the borders' own inverses and K, transposed, if they are stored

    def solve(
        self, load: np.ndarray, source: np.ndarray | None, values: np.ndarray, tolerance: float | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The box's u and p, and x."""
        tolerance = max(tolerance or 0, TOLERANCE)
        unknowns: np.ndarray = np.zeros(len(values), self.dtype)
        u, p = self.box.solve(load, source, min(tolerance, ROUGHEST))
        self.solves += 1
        with event("StokesBorder"):
            residual = self.ranks.sum(self.on_velocity(u) + self.on_pressure(p)) - values
            _, first, step = self._step(residual, None)
            norm, begun = first, self.steps
            while not norm <= tolerance * first < math.inf:
                if self.steps == begun + MOST_STEPS or not math.isfinite(norm):
                    state = f"at {norm / first:.1e}" if math.isfinite(norm) else "since its residual is not finite"
                    raise NotConverged(f"{self.name} failed after {self.steps - begun} steps, {state}")
                if self.tables:
                    product = step @ self.tables[1]
                else:
                    du, dp, product = self._multiply(step, min(tolerance * first / norm, ROUGHEST))
                share, norm, following = self._step(residual - product, tolerance * first)
                if share != 1:
                    step, product = share * step, share * product
                if not self.tables:
                    u -= du if share == 1 else share * du
                    p -= dp if share == 1 else share * dp
                unknowns += step
                residual, step = residual - product, following
                self.steps += 1
            if self.tables:
                du, dp = self.box.solve(self.on_velocity.load(unknowns), self.on_pressure.load(unknowns), tolerance)
                u -= du
                p -= dp
        return u, p, unknowns

    def tabulate(self, count: int) -> None:
        """Store so many more columns of K, for a solve of the box each. With all, a solve takes only two of those."""
        size = self.parts[-1].stop
        for column in range(len(self._columns), 0 if self.tables else min(len(self._columns) + count, size)):
            unit = np.eye(1, size, column)[0]
            self._columns.append((self._weigh(unit), self._multiply(unit, TOLERANCE)[2]))
        if len(self._columns) == size:
            self.tables, self._columns = tuple(map(np.array, zip(*self._columns, strict=True))), []

    def describe(self) -> str:
        size = self.parts[-1].stop
        return f"{self.name}: {size} unknowns, {self.steps} rank-one steps in {self.solves} solves, each step with this"

    def _multiply(self, x: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """SGᵀx, and Kx."""
        u, p = self.box.solve(self.on_velocity.load(x), self.on_pressure.load(x), tolerance)
        product = self.on_velocity(u) + self.on_pressure(p)
        for border, part in zip(self.borders, self.parts, strict=True):
            product[part] -= border.block(x[part])
        return u, p, self.ranks.sum(product if self.coupling is None else product - self.coupling @ x)

    def _step(self, residual: np.ndarray, goal: float | None) -> Step:
        """Rank 0's, on every rank. The first of a solve has no goal yet."""
        weighed = residual @ self.tables[0] if self.tables else self._weigh(residual)
        packed: np.ndarray = np.empty(2 + len(residual), self.dtype)
        if self.inverse:
            step = (
                self.inverse.start(residual, weighed) if goal is None else self.inverse.advance(residual, weighed, goal)
            )
            packed[:2], packed[2:] = step[:2], step.direction
        self.ranks.comm.Bcast(packed)
        return Step(float(packed[0].real), float(packed[1].real), packed[2:])

    def _weigh(self, residual: np.ndarray) -> np.ndarray:
        """The product with the borders' own inverses."""
        terms = [
            by_parts(border.inverse, residual[part]) for border, part in zip(self.borders, self.parts, strict=True)
        ]
        return self.ranks.sum(np.concatenate(terms))


def _norm(residual: np.ndarray, weighed: np.ndarray) -> float:
    return math.sqrt(abs(np.vdot(residual, weighed).real))
