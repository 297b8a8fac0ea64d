"""The norms in which misfits are measured. Each is a symmetric matrix Q, from functions to dual vectors.

In time a norm sums over the stages, and weights at the Gauss points may have a first index of stages. Every method is
collective.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from scipy import sparse

from pstokes.fem import lines
from pstokes.fem.gauss import EXACT_POINTS, Gauss
from pstokes.fem.kronecker import Kronecker
from pstokes.fem.points import Observation
from pstokes.fem.spaces import Space
from pstokes.fem.weighted import WeightedMass
from pstokes.runtime.parallel import Owner


class Norm(Owner):
    """The L2 norm, unless a subclass has another. A target is a function, and None stands for the function 0."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self._others: dict[Space, Norm] = {}

    def apply(self, function: np.ndarray) -> np.ndarray:
        """Qx. It may be the array that was given."""
        return self.space.mass(function)

    def gradient(self, function: np.ndarray | None, target: np.ndarray) -> np.ndarray:
        """Q(x − target), as a new array."""
        return self.apply(-target if function is None else function - target)

    def distance(self, function: np.ndarray | None, target: np.ndarray) -> float:
        difference = target if function is None else function - target
        return math.sqrt(max(self.space.dot(difference, self.apply(difference)), 0))

    def on(self, space: Space) -> Norm:
        """The same on a coarser grid, or its mean over time in a steady space. It is made once."""
        if space is not self.space and space not in self._others:
            self._others[space] = self.keep(self._on(space))
        return self._others.get(space, self)

    def gathered(self) -> sparse.spmatrix | None:
        """Q for nodal values, whole on rank 0: by stage, by component, and then with x fastest."""
        space = self.space
        if space.grid.comm.rank > 0:
            return None
        return sparse.block_diag([lines.product(space.grid.mass(space.degree))] * (space.components * space.steps))

    def _on(self, space: Space) -> Norm:
        return Norm(space)


class CornerNorm(Norm):
    """‖p − p(corner)‖² over a `volume` of fluid, which for a mean of zero is `plain`'s ‖p‖² + volume·p(corner)²."""

    def __init__(self, plain: Norm, volume: float) -> None:
        super().__init__(space := plain.space)
        self.plain, self.volume = plain, volume
        load = np.zeros((1, *space.nodes.shape))
        load.flat[:1] = space.grid.comm.rank == 0
        self.corner = space.steady.analyse(load)

    def apply(self, function: np.ndarray) -> np.ndarray:
        values = self.space.grid.ranks.sum(self.space.by_stage(function) @ self.corner)
        return self.plain.apply(function) + np.outer(self.volume * values, self.corner).ravel()

    def gathered(self) -> sparse.spmatrix | None:
        """That of the mean gauge."""
        return self.plain.gathered()

    def _on(self, space: Space) -> Norm:
        return CornerNorm(self.plain.on(space), self.volume)


class WeightedNorm(Norm):
    """∫ω|u|²."""

    def __init__(self, space: Space, mass: WeightedMass) -> None:
        super().__init__(space)
        self.mass = mass

    def apply(self, function: np.ndarray) -> np.ndarray:
        return self.space.analyse(self.mass(self.space.synthesise(function)))

    def gathered(self) -> sparse.spmatrix | None:
        return self.mass.gathered(self.space.steps)

    def _on(self, space: Space) -> Norm:
        mass = self.mass.mean() if space.steady is space else self.mass
        return type(self)(space, mass.coarsened(Gauss(space.grid, EXACT_POINTS)))


class FluidPressureNorm(WeightedNorm):
    """∫p² over the fluid. `mass` is that of the velocity's components, among whose functions the pressure's are."""

    def __init__(self, space: Space, mass: WeightedMass) -> None:
        super().__init__(space, mass)
        gauss, factors = mass.gauss, mass.gauss.sampling(1)
        self.evaluate = Kronecker(factors, space.nodes, gauss.layout)
        self.load = Kronecker([factor.T for factor in factors], gauss.layout, space.nodes)

    def apply(self, function: np.ndarray) -> np.ndarray:
        return self.space.analyse(self.load(self.mass.entries[0, 0] * self.evaluate(self.space.synthesise(function))))

    def gathered(self) -> sparse.spmatrix | None:
        if (mass := self.mass.gathered()) is None:
            return None
        embedding = lines.product([line.interpolation(1) for line in self.space.grid.lines])
        stage = embedding.T @ mass.tocsr()[: embedding.shape[0], : embedding.shape[0]] @ embedding
        return sparse.block_diag([stage] * self.space.steps)


class PointNorm(Norm):
    """(|Ω|/N) Σ ωᵢ|u(xᵢ)|² over the points of all ranks. Its target is this rank's samples, as (component, point)."""

    def __init__(self, space: Space, points: np.ndarray, importance: np.ndarray) -> None:
        super().__init__(space)
        self.points, self.importance = points, importance
        self.weights = space.grid.box.volume / space.grid.comm.allreduce(len(points)) * importance
        self.observation = self.keep(Observation(space.grid, points, self.weights))

    @cached_property
    def extent(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest coordinates of all ranks' points."""
        ends = self.space.grid.comm.allreduce(
            np.hstack([-self.points, self.points]).max(axis=0, initial=-np.inf), np.maximum
        )
        return -ends[: len(ends) // 2], ends[len(ends) // 2 :]

    def evaluate(self, function: np.ndarray) -> np.ndarray:
        """A velocity at this rank's points."""
        return self.observation.evaluate(self.space.synthesise(function))

    def apply(self, function: np.ndarray) -> np.ndarray:
        return self.space.analyse(self.observation.gram(self.space.synthesise(function)))

    def gradient(self, function: np.ndarray | None, target: np.ndarray) -> np.ndarray:
        return self.space.analyse(self.observation.load(self.weights * self._difference(function, target)))

    def distance(self, function: np.ndarray | None, target: np.ndarray) -> float:
        difference = self._difference(function, target)
        return math.sqrt(self.space.dot(difference, self.weights * difference))

    def gathered(self) -> sparse.spmatrix | None:
        gram = self.observation.gathered_gram()
        return None if gram is None else sparse.block_diag([gram] * self.space.components)

    def _on(self, space: Space) -> Norm:
        return PointNorm(space, self.points, self.importance)

    def _difference(self, function: np.ndarray | None, target: np.ndarray) -> np.ndarray:
        return -target if function is None else self.evaluate(function) - target
