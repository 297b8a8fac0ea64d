"""The proximal map at a point: f = prox(v), for the force v = −w/β that there would be with no constraints.

prox(v) is clip(θv), for the largest θ ≤ 1 such that |f|(1 − θ) ≥ aθ and |f| ≤ F, where a = α/β. Arrays have the
component as their first index.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

BISECTIONS = 26  # a secant step then doubles the digits


@dataclass(frozen=True)
class ProximalMap:
    """`bounds` holds the lower and the upper ones at the points. `threshold` is a, and `maximum` is F."""

    bounds: tuple[np.ndarray, np.ndarray] | None
    threshold: float = 0.0
    maximum: float = math.inf

    @property
    def radial(self) -> bool:
        """Whether the force's length matters, which couples its components."""
        return self.threshold > 0 or self.maximum < math.inf

    def force(self, v: np.ndarray) -> np.ndarray:
        return self._clip(self._shrinkage(v) * v if self.radial else v)

    def derivative(self, v: np.ndarray) -> dict[tuple[int, int], np.ndarray]:
        """The Jacobian's entries for i ≤ j: θ(I + k ffᵀ) on the components that are not clipped."""
        if not self.radial:
            return {(c, c): free for c, free in enumerate(self._free(v))}
        theta = self._shrinkage(v)
        force, free = self._clip(theta * v), self._free(theta * v)
        length, moving = _length(force), force * free
        squares, shrink = (moving * moving).sum(axis=0), theta * self.threshold
        k = np.where(self._capped(length), _ratio(-1.0, squares), _ratio(shrink, length**3 - shrink * squares))
        return {
            (i, j): theta * (k * moving[i] * moving[j] + free[i] * (i == j))
            for i in range(len(v))
            for j in range(i, len(v))
        }

    def active(self, v: np.ndarray) -> np.ndarray:
        """Where a bound, the largest force or the threshold holds the force."""
        if not self.radial:
            return ~self._free(v).all(axis=0)
        scaled = self._shrinkage(v) * v
        length = _length(self._clip(scaled))
        return ~self._free(scaled).all(axis=0) | self._capped(length) | ((length == 0) & (self.threshold > 0))

    def _capped(self, length: np.ndarray) -> np.ndarray:
        return length >= self.maximum * (1 - 1e-9)

    def _clip(self, v: np.ndarray) -> np.ndarray:
        return v if self.bounds is None else np.minimum(np.maximum(v, self.bounds[0]), self.bounds[1])

    def _free(self, v: np.ndarray) -> np.ndarray:
        if self.bounds is None:
            return np.ones(v.shape, dtype=bool)
        lower, upper = self.bounds
        return (lower <= v) & (v <= upper) & (lower < upper)

    def _shrinkage(self, v: np.ndarray) -> np.ndarray:
        """θ. It has a closed form wherever that leaves the force within its bounds."""
        length = _length(v)
        maximum = self.maximum * (1 - 4e-16)  # so that rounding cannot carry the force past it
        theta = np.where(length > 0, _ratio(np.clip(length - self.threshold, 0, maximum), length), self.threshold == 0)
        if self.bounds is not None:
            outside = (self._clip(theta * v) != theta * v).any(axis=0)
            lower, upper = (np.broadcast_to(bound, v.shape)[:, outside] for bound in self.bounds)
            theta[outside] = ProximalMap((lower, upper), self.threshold, self.maximum * (1 - 1e-14))._search(
                v[:, outside]
            )
        return theta

    def _search(self, v: np.ndarray) -> np.ndarray:
        low = np.zeros(v.shape[1:])
        if not low.size:
            return low
        for halving in range(1, BISECTIONS + 1):
            low += 0.5**halving * (self._slack(low + 0.5**halving, v) >= 0)
        below, above = self._slack(low, v), self._slack(low + 0.5**BISECTIONS, v)
        return low + 0.5**BISECTIONS * np.where(above >= 0, 1, np.clip(_ratio(below, below - above), 0, 1))

    def _slack(self, theta: np.ndarray, v: np.ndarray) -> np.ndarray:
        """Not negative up to the θ that is sought, and negative beyond."""
        length = _length(self._clip(theta * v))
        if self.threshold == 0:
            return self.maximum - length
        return np.minimum(self.maximum - length, length * (1 - theta) - self.threshold * theta)


def _length(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("i...,i...->...", vectors, vectors))


def _ratio(above: np.ndarray | float, below: np.ndarray) -> np.ndarray:
    """Zero where the denominator is."""
    return np.divide(above, below, out=np.zeros_like(below), where=below != 0)
