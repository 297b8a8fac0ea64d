"""The terms γ/2 ‖x − target‖² of the cost. Each has a symmetric weight Q, from functions to dual vectors.

Every method is collective.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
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


class Term(Owner):
    """The L2 norm, unless a subclass has another. Its target is a function."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self._coarser: Term | None = None

    def weigh(self, function: np.ndarray) -> np.ndarray:
        """Qx. It may be the array that was given."""
        return self.space.mass(function)

    def pull(self, function: np.ndarray | None, target: np.ndarray) -> np.ndarray:
        """Q(x − target), as a new array. None stands for x = 0."""
        return self.weigh(-target if function is None else function - target)

    def distance(self, function: np.ndarray | None, target: np.ndarray) -> float:
        difference = target if function is None else function - target
        return math.sqrt(max(self.space.dot(difference, self.weigh(difference)), 0))

    def coarser(self, space: Space) -> Term:
        """The same term in the next coarser space. It is made once."""
        if self._coarser is None:
            self._coarser = self.keep(self._in(space))
        return self._coarser

    def gathered(self) -> sparse.spmatrix | None:
        """Q for nodal values, whole on rank 0: by component, and then with x fastest."""
        space = self.space
        if space.grid.comm.rank > 0:
            return None
        return sparse.block_diag([lines.product(space.grid.mass(space.degree))] * space.components)

    def _in(self, space: Space) -> Term:
        return type(self)(space)


class CornerTerm(Term):
    """‖p − p(corner)‖² over a `volume` of fluid, which for a mean of zero is `plain`'s ‖p‖² + volume·p(corner)²."""

    def __init__(self, plain: Term, volume: float) -> None:
        super().__init__(space := plain.space)
        self.plain, self.volume = plain, volume
        load = np.zeros((1, *space.nodes.shape))
        load.flat[:1] = space.grid.comm.rank == 0
        self.corner = space.analyse(load)

    def weigh(self, function: np.ndarray) -> np.ndarray:
        value = self.space.dot(function, self.corner)
        return self.plain.weigh(function) + self.volume * value * self.corner

    def gathered(self) -> sparse.spmatrix | None:
        """That of the mean gauge."""
        return self.plain.gathered()

    def _in(self, space: Space) -> Term:
        return CornerTerm(self.plain.coarser(space), self.volume)


class WeightedTerm(Term):
    """∫ω|u|²."""

    def __init__(self, space: Space, mass: WeightedMass) -> None:
        super().__init__(space)
        self.mass = mass

    def weigh(self, function: np.ndarray) -> np.ndarray:
        return self.space.analyse(self.mass(self.space.synthesise(function)))

    def gathered(self) -> sparse.spmatrix | None:
        return self.mass.gathered()

    def _in(self, space: Space) -> Term:
        return WeightedTerm(space, self.mass.coarsened(Gauss(space.grid, EXACT_POINTS)))


class FluidPressureTerm(Term):
    """∫p² over the fluid. `mass` is that of the velocity's components, among whose functions the pressure's are."""

    def __init__(self, space: Space, mass: WeightedMass) -> None:
        super().__init__(space)
        self.mass, self.weights = mass, mass.entries[0, 0]
        gauss, factors = mass.gauss, mass.gauss.sampling(1)
        self.evaluate = Kronecker(factors, space.nodes, gauss.layout)
        self.load = Kronecker([factor.T for factor in factors], gauss.layout, space.nodes)

    def weigh(self, function: np.ndarray) -> np.ndarray:
        return self.space.analyse(self.load(self.weights * self.evaluate(self.space.synthesise(function))))

    def gathered(self) -> sparse.spmatrix | None:
        if (mass := self.mass.gathered()) is None:
            return None
        embedding = lines.product([line.interpolation(1) for line in self.space.grid.lines])
        return embedding.T @ mass.tocsr()[: embedding.shape[0], : embedding.shape[0]] @ embedding

    def _in(self, space: Space) -> Term:
        return FluidPressureTerm(space, self.mass.coarsened(Gauss(space.grid, EXACT_POINTS)))


class PointTerm(Term):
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

    def weigh(self, function: np.ndarray) -> np.ndarray:
        return self.space.analyse(self.observation.gram(self.space.synthesise(function)))

    def pull(self, function: np.ndarray | None, target: np.ndarray) -> np.ndarray:
        return self.space.analyse(self.observation.load(self.weights * self._difference(function, target)))

    def distance(self, function: np.ndarray | None, target: np.ndarray) -> float:
        difference = self._difference(function, target)
        return math.sqrt(self.space.dot(difference, self.weights * difference))

    def load(self, velocities: np.ndarray) -> np.ndarray:
        """The dual vector of a target."""
        return self.pull(None, -velocities)

    def per_component(self, distance: float) -> float:
        """A distance as the root mean square of one velocity component, like the noise."""
        return distance / math.sqrt(self.space.grid.box.volume * self.space.grid.dim)

    def gathered(self) -> sparse.spmatrix | None:
        gram = self.observation.gathered_gram()
        return None if gram is None else sparse.block_diag([gram] * self.space.components)

    def _in(self, space: Space) -> Term:
        return PointTerm(space, self.points, self.importance)

    def _difference(self, function: np.ndarray | None, target: np.ndarray) -> np.ndarray:
        return -target if function is None else self.evaluate(function) - target


@dataclass
class Misfit:
    """Both terms on one level."""

    gamma_u: float
    velocity: Term
    gamma_p: float
    pressure: Term

    def weigh(self, velocity: np.ndarray, pressure: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The adjoint's load and source for a state."""
        load = self.velocity.weigh(velocity) if self.gamma_u else np.zeros(len(velocity))
        source = self.gamma_p * self.pressure.weigh(pressure) if self.gamma_p else None
        return load if self.gamma_u == 1 else self.gamma_u * load, source

    def coarser(self, velocity: Space, pressure: Space, same_gauge: bool = False) -> Misfit:
        """On the next level, with the mean gauge, since no coarse grid has the fine one's pressure at a corner."""
        term = self.pressure.plain if isinstance(self.pressure, CornerTerm) and not same_gauge else self.pressure
        term = term.coarser(pressure) if self.gamma_p else Term(pressure)
        return Misfit(self.gamma_u, self.velocity.coarser(velocity), self.gamma_p, term)
