"""The control x, a list of blocks: the force, and then any others. Its cost is β/2 xᵀNx, with N block diagonal."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from pstokes.fem.spaces import Space
from pstokes.fem.weighted import WeightedMass


class Block(Protocol):
    """The space of one block. `size` counts this rank's coefficients. Every method is collective."""

    size: int

    def mass(self, function: np.ndarray) -> np.ndarray:
        """The matrix of its cost, from a function to a dual vector."""

    def inverse_mass(self, dual: np.ndarray) -> np.ndarray: ...

    def interpolation(self, coarser: Any) -> Any:
        """From the same block on the next coarser grid, as a SciPy matrix or operator on this rank's coefficients."""


class Controls:
    """`others` holds the blocks after the force, each with the weight of its cost, such as β_wall.

    Under constraints the force is prox(v) for the first block v, and N has the derivative of that map in the place of
    the mass matrix, as `force_mass`. It is then only semidefinite. Vectors are flat. Every method is collective, and
    may return its argument rather than a copy.
    """

    def __init__(
        self, space: Space, others: Sequence[tuple[Block, float]], beta: float, force_mass: WeightedMass | None = None
    ) -> None:
        self.space, self.others, self.beta, self.force_mass = space, others, beta, force_mass
        self.grid, self.size = space.grid, space.size + sum(block.size for block, _ in others)
        self._cuts = np.cumsum([block.size for block, _ in others], dtype=int)[:-1]

    def with_force_mass(self, force_mass: WeightedMass | None) -> Controls:
        return Controls(self.space, self.others, self.beta, force_mass)

    def split(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Views of the force and of the other blocks."""
        return vector[: self.space.size], vector[self.space.size :]

    def join(self, force: np.ndarray, others: np.ndarray) -> np.ndarray:
        return np.concatenate([force, others]) if others.size else force

    def mass(self, function: np.ndarray) -> np.ndarray:
        """N, from a function to a dual vector."""
        force, others = self.split(function)
        return self.join(self.force_load(force), self.other_mass(others))

    def inverse_mass(self, dual: np.ndarray) -> np.ndarray:
        """N⁻¹, with the plain mass matrix for the force."""
        force, others = self.split(dual)
        return self.join(self.space.inverse_mass(force), self.inverse_other_mass(others))

    def force_load(self, force: np.ndarray) -> np.ndarray:
        """N's first block."""
        space = self.space
        return space.analyse(self.force_mass(space.synthesise(force))) if self.force_mass else space.mass(force)

    def other_mass(self, others: np.ndarray) -> np.ndarray:
        parts = zip(self.others, np.split(others, self._cuts), strict=False)
        return np.concatenate([others[:0], *(cost / self.beta * block.mass(x) for (block, cost), x in parts)])

    def inverse_other_mass(self, dual: np.ndarray) -> np.ndarray:
        parts = zip(self.others, np.split(dual, self._cuts), strict=False)
        return np.concatenate([dual[:0], *(self.beta / cost * block.inverse_mass(x) for (block, cost), x in parts)])

    def dot(self, function: np.ndarray, dual: np.ndarray) -> float:
        return self.space.dot(function, dual)

    def norm(self, function: np.ndarray) -> float:
        """In N, which is L2 for a force with no constraints."""
        return math.sqrt(max(self.dot(function, self.mass(function)), 0))
