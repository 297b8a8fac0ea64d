"""TΛ⁻¹Tᵀ between adjacent faces in 3D, which share the velocity along their edge.

Its entries are wᵢwⱼ/(λᵢ + λⱼ + λₖ), as many as a velocity field has. A quadrature of 1/z = ∫exp(−tz) dt separates the
three indices, which leaves two small dense products and nothing to store. On a small grid it has more terms than a
line has modes, and the entries are stored instead.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from pstokes.stokes.free_slip import FreeSlip
from pstokes.stokes.walls import WallPair

MOST_STORED = 2**18  # entries of an edge: from about 30³ cells the quadrature is the quicker


class Edge:
    """The four parallel edges at which two pairs of walls meet. With `single`, for real fields in single precision."""

    def __init__(self, operator: FreeSlip, first: WallPair, second: WallPair, single: bool = False) -> None:
        space, viscosity = operator.space, operator.viscosity
        self.along = along = 3 - first.axis - second.axis
        box = space.grid.box
        longest = max(box.sides) if box.periodic[along] else box.sides[along]  # of the half waves
        lowest = viscosity * (math.pi / longest) ** 2 + operator.shift
        highest = viscosity * sum(modes.eigenvalue.max() for modes in space.cosines) + operator.shift
        times, weights = exponential_sum(lowest, highest, 7.5 if single else 15.7)
        weights = weights * np.exp(-operator.shift * times)
        if box.periodic[along]:  # the uniform flow lies outside the quadrature's range, and a last term mends its entry
            weights = np.append(weights, 1 / (operator.shift + operator.tether) - weights.sum())
        dtype, negligible = (np.dtype(np.float32), 1e-10) if single else (operator.dtype, 1e-30)

        def decay(axis: int, factor: np.ndarray) -> np.ndarray:
            """As (parities, mode, t)."""
            owned = space.layout.owned[axis]
            values = np.exp(-viscosity * space.cosines[axis].eigenvalue[..., owned, None] * times)
            values[abs(values) < negligible] = 0  # or the products would be denormal, which is slow
            if box.periodic[along]:
                values = np.concatenate([values, space.cosines[axis].eigenvalue[..., owned, None] == 0], axis=-1)
            values *= factor[..., owned, None]
            return values.reshape(2, *(1,) * axis, 2 * values.shape[2], len(weights))

        self.factors = {
            p.axis: decay(p.axis, space.cosines[p.axis].amplitudes[0]).astype(dtype) for p in (first, second)
        }
        self.middle = (decay(along, space.sines[along].exists) * weights).astype(dtype)
        self.views = {pair.axis: self._view(pair) for pair in (first, second)}
        self.stored: dict[int, np.ndarray] = {}  # by the target's axis
        if 8 * math.prod(operator.pressure_shape) <= MOST_STORED:
            one, other = (factor[..., None, :, :] for factor in self.factors.values())
            entries = (self.middle[..., None, :] * one) @ other.swapaxes(-1, -2)
            self.stored = {first.axis: entries, second.axis: entries.swapaxes(-1, -2)}

    def subtract(self, source: WallPair, forces: np.ndarray, target: WallPair, slip: np.ndarray) -> None:
        """Take from one face's slip this rank's terms of the flow of the other's forces."""
        given, out = self.views[source.axis](forces), self.views[target.axis](slip)
        given = given.reshape(2, 2, 2, 2 * given.shape[4], 2 * given.shape[6])
        if self.stored:
            flow = given[..., None, :] @ self.stored[target.axis]
        else:
            terms = given @ self.factors[target.axis]
            terms *= self.middle
            flow = terms @ self.factors[source.axis].swapaxes(-1, -2)
        out[...] = (out.reshape(flow.shape) - flow).reshape(out.shape)  # two copies beat a sum across strides

    def _view(self, pair: WallPair) -> Callable[[np.ndarray], np.ndarray]:
        """From a face to the shared component: the parities, then the branch and j along the edge and away from it."""
        component = pair.tangents.index(self.along)
        shape = (2, 2, 2, 2, 2, *(pair.space.layout.shape[2 - axis] for axis in reversed(pair.tangents)))
        order = (2, 3, 4, 0, 5, 1, 6) if self.along == pair.tangents[1] else (2, 3, 4, 1, 6, 0, 5)
        return lambda face: face[component].reshape(shape).transpose(order)


def exponential_sum(lowest: complex, highest: complex, digits: float) -> tuple[np.ndarray, np.ndarray]:
    """t and w such that Σ w exp(−tz) is 1/z to about so many digits, for z between two numbers of one imaginary part.

    It is the trapezoidal rule in u, where t ~ exp(u − exp(−u)), along the ray on which the terms oscillate least.
    """
    angle = -np.angle(lowest) / 2
    exponent = digits * np.log(10)
    step = 9.4 / exponent * (1 - 2 * abs(angle) / np.pi)
    u = np.arange(0.08 - np.log(exponent), np.log((exponent + 2) * abs(highest / lowest) / np.cos(angle)) + step, step)
    times = np.exp(u - np.exp(-u)) / abs(highest) * (np.exp(1j * angle) if angle else 1)
    return times, step * times * (1 + np.exp(-u))
