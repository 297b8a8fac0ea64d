"""Uniform flows along periodic axes, which the free-slip operator cannot resist though other things do.

Where walls hold such a flow, the operator gives it a made-up drag, which `Untethering` takes away again. Where only
solids do, the box's solver leaves it out, and `Sliding` adds it as a further unknown.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from pstokes.fem.spaces import Space
from pstokes.stokes.bordered import Border, Map
from pstokes.stokes.free_slip import FreeSlip


class Untethering:
    """Sherman and Morrison's formula. `solve` gives the tethered velocity of a load. Every method is collective.

    The flow of a uniform load has only that load's component and no pressure, and is constant along periodic axes.
    """

    def __init__(self, operator: FreeSlip, solve: Callable[[np.ndarray], np.ndarray]) -> None:
        self.space = space = operator.space
        axes = list(zip(space.grid.box.periodic, space.layout.owned, strict=True))
        self.components = [c for c, (periodic, _) in enumerate(axes) if periodic]
        self.constant = (..., *(slice(int(own.start == 0) if periodic else None) for periodic, own in axes[::-1]))
        # The uniform modes in a flat vector. Each has parity 1 along its own axis, and rank 0 has them.
        size = space.size // operator.dim
        self.places = [c * size + 2**c * size // 2**operator.dim for c in self.components if space.grid.comm.rank == 0]
        load = np.zeros(space.size)
        load[self.places] = 1
        flow = solve(load)
        gains = operator.tether / (1 - operator.tether * self._means(flow))
        parts = flow.reshape(space.shape)
        self.flows = [gain * parts[c][self.constant] for gain, c in zip(gains, self.components, strict=True)]

    def __call__(self, velocity: np.ndarray) -> None:
        """Correct a flat velocity in place."""
        for c, mean, flow in zip(self.components, self._means(velocity), self.flows, strict=True):
            velocity.reshape(self.space.shape)[c][self.constant] += mean * flow

    def _means(self, velocity: np.ndarray) -> np.ndarray:
        means = velocity[self.places] if self.places else np.empty(len(self.components), velocity.dtype)
        self.space.grid.comm.Bcast(means)
        return means


class Sliding:
    """The border whose unknowns are the mean velocities of some components. Its equations balance the net force.

    `rows` are this rank's columns of the solids' constraints, and `holding` gives its terms of about their K⁻¹.
    Every method is collective.
    """

    def __init__(self, spaces: Sequence[Space], components: list[int], rows: sparse.spmatrix, holding: Map) -> None:
        (velocity, pressure), count = spaces, len(components)
        self.ranks, nodes = velocity.grid.ranks, velocity.nodes
        units = np.eye(velocity.components)[components].repeat(nodes.size, axis=1)
        self.flows = np.array([velocity.represent(unit.reshape(-1, *nodes.shape)) for unit in units])
        self.coupling = rows @ units.T  # this rank's terms of the constraints' values for each uniform flow
        values = self.ranks.sum(self.coupling.T.copy())
        drags = values @ self.ranks.sum(np.array([holding(value) for value in values])).T
        inverse = np.linalg.inv(drags) * (velocity.grid.comm.rank == 0)
        none = [sparse.csr_matrix((count, space.components * space.nodes.size)) for space in (velocity, pressure)]
        self.border = Border(none[0], none[1], np.zeros_like, inverse.dot, -np.ones(count))

    def values(self, load: np.ndarray) -> np.ndarray:
        """The right-hand side: the load's net force."""
        return self.ranks.sum(self.flows @ load)
