"""The split fit's second half: the pressure, from one weighted Poisson problem on the sampled fluid.

A fit with no inertia gives u, p₀ and f₀. With F = f₀ + ρ(u·∇)u + ρ ∂u/∂t + ρ div R, the pressure is p₀ + q and the
force F + ∇q, where q makes ∫w|F + ∇q|² least. The weight w is small where F is least certain: at the edge of the
samples, where derivatives are one-sided, and where a first q leaves far more force than elsewhere, as in a layer that
the samples do not resolve.
"""

from __future__ import annotations

import dataclasses
import math
from functools import cached_property

import numpy as np

from pstokes.control.model import Model
from pstokes.control.objective import Objective, State
from pstokes.fem.gauss import LAW_POINTS, Gauss
from pstokes.fem.kronecker import Kronecker
from pstokes.measured.bodies import Bodies
from pstokes.measured.noise import Evidence
from pstokes.measured.planes import Planes
from pstokes.measured.poisson import WeightedPoisson
from pstokes.measured.unsampled import Coverage
from pstokes.optimise.outcome import Change
from pstokes.runtime.parallel import Owner

TOLERANCE, INEXACT = 1e-8, 1e-2  # of the Poisson problem: for a result, and for what only guides it
TAPER = 3  # spacings, or half as many cells if those are longer, over which the weight rises from the samples' edge
LIGHTEST = 1e-3  # weight, in a cell that has any fluid. Lighter points would leave some of its functions all but free.
OUTLYING, MAX_DISCOUNT = 4, 100  # the weight halves where |f|² is so many times its typical value; and falls no further

Values = np.ndarray | float  # of a force at the Gauss points, as (component, point); or a plain zero


class Split(Owner):
    """On an objective's grid, which may be a coarser one than the samples' `evidence`. Every method is collective.

    `density` multiplies the convective term. `known` is the rest of the inertia: ρ ∂u/∂t + ρ div R.
    """

    def __init__(
        self, objective: Objective, coverage: Coverage, evidence: Evidence, density: float, known: Values = 0.0
    ) -> None:
        self.objective, self.coverage, self.evidence, model = objective, coverage, evidence, objective.model
        self.gauss, self.spaces, self.solid = model.gauss(0, LAW_POINTS), model.spaces(), model.solid()
        self.density, self.known, self.comm = density, known, model.comm
        self.poisson = self.keep(WeightedPoisson(model))
        self.gradient, self.rule = self.poisson.gradient, Gauss(self.gauss.grid, LAW_POINTS).weights
        depth = np.broadcast_to(coverage.depth(self.gauss.coordinates)[0], self.gauss.layout.shape)
        if self.solid:  # the model's own weights leave it out
            depth = depth * (self._by_cells(self.gauss.weights / self.rule) > 1 - 1e-9)
        self.resolution = max(1, *(model.box.spacing / coverage.spacing))  # the pressure's, in spacings
        self.fluid, taper = depth > 0, TAPER * max(1, self.resolution / 2)
        floor = LIGHTEST * (self._by_cells(self.fluid) > 0)
        self.even = self.rule * np.maximum(self.fluid, floor)
        self.weights = self.tapered = self.rule * np.maximum(np.minimum(depth / taper, 1) ** 2, floor)

    @cached_property
    def bodies(self) -> Bodies:
        """Whole cells, in and around each hole. The force's integral over them is that of the stresses around them."""
        holes, around = (x(self.gauss.coordinates)[0] for x in (self.coverage.enclosed, self.coverage.surrounded))
        return Bodies(self.gauss, self._by_cells(around) > 0, holes > 0)

    def values(self, function: np.ndarray) -> np.ndarray:
        """Those of a velocity, or of a control's first block, at the Gauss points."""
        return self.gauss.evaluate(self.spaces[0].synthesise(function[: self.spaces[0].size]))

    def load(self, force: Values) -> np.ndarray:
        """A force's dual vector."""
        return self.spaces[0].analyse(self.gauss.load(self.gauss.weights * force))

    def inertia(self, velocity: np.ndarray) -> Values:
        u = self.spaces[0].synthesise(velocity)
        return self._convective(u, u) + self.known * self.fluid

    def remainder(self, force: Values, tolerance: float = INEXACT) -> tuple[np.ndarray, np.ndarray]:
        """What no pressure can balance of a force, which is zero outside the fluid, and the nodal array of q."""
        potential = self.poisson.solve(self.weights, force * self.fluid, tolerance)
        return (force + self.gradient(potential)) * self.fluid, potential

    def reweigh(self, force: np.ndarray | None) -> None:
        """Discount the cells in which this remaining force is far above the typical. None weighs all fluid alike."""
        if force is None:
            self.weights = self.even
            return
        squares = self._by_cells((force**2).sum(axis=0)) / np.maximum(self._by_cells(self.fluid), 1e-9)
        typical = math.exp(self._mean(np.log(squares + 1e-300), self.tapered * self.fluid))
        self.weights = self.tapered / np.minimum(1 + squares / (OUTLYING * typical + 1e-300), MAX_DISCOUNT)

    def complete(self, state: State, given: Values = 0.0) -> tuple[State, np.ndarray]:
        """The state with the true pressure and force, and the `bodies`' forces. Its fit had the force `given` too."""
        change, bodies = self._balance(state, self.inertia(state.velocity) + given, TOLERANCE)
        bodies += self._leak(state.velocity, state.velocity)
        diagnostics = state.diagnostics | {"control_norm": self.spaces[0].norm(change.control[: self.spaces[0].size])}
        return dataclasses.replace(state, **change._asdict(), diagnostics=diagnostics), bodies

    def derivative(self, velocity: np.ndarray, change: Change, unsteady: Values = 0.0) -> tuple[Change, np.ndarray]:
        """That of `complete`, at a state with this velocity, if ρ ∂u/∂t moves by `unsteady`."""
        moved, bodies = self._balance(change, self._moved_inertia(velocity, change) + unsteady * self.fluid, INEXACT)
        return moved, bodies + self._leak(velocity, change.velocity) + self._leak(change.velocity, velocity)

    def noise_force(self, velocity: np.ndarray, change: Change) -> float:
        """The rms of the force that one draw of the noise brings, which has enough freedom to stand for all."""
        return self.rms(self.remainder(self.values(change.control) + self._moved_inertia(velocity, change))[0])

    def pressure_gradient(self, pressure: np.ndarray) -> np.ndarray:
        return self.gradient(self._nodal(pressure))

    def rms(self, values: Values) -> float:
        """That of a vector's length over the fluid, away from its edge."""
        return math.sqrt(self._mean(np.square(values), self.tapered * self.fluid))

    def _balance(self, fit: State | Change, inertia: Values, tolerance: float) -> tuple[Change, np.ndarray]:
        space, constraints = self.spaces[0], self.objective.constraints
        own = self.values(fit.control)
        force, potential = self.remainder(own + inertia, tolerance)
        own = own if constraints is None else constraints.points.force(own, 1.0)
        bodies = self.bodies.totals(own + inertia + self.gradient(potential))
        control = np.concatenate([space.inverse_mass(self.load(force)), fit.control[space.size :]])
        return Change(control, fit.velocity, self._continued(self._nodal(fit.pressure) + potential)), bodies

    def _leak(self, velocity: np.ndarray, field: np.ndarray) -> np.ndarray | float:
        """∫ρv div a over each body, which turns the convective term's integral into the flux of momentum.

        The elements' divergence vanishes only weakly, and the made-up flow in a hole may have much of it.
        """
        if not (self.density and self.bodies.count):
            return 0.0
        divergence = sum(self.gradient(part)[axis] for axis, part in enumerate(self.spaces[0].synthesise(velocity)))
        return self.density * self.bodies.totals(divergence * self.values(field))

    def _continued(self, nodal: np.ndarray) -> np.ndarray:
        """The pressure with these nodal values in the fluid, which is continued from the samples beyond it."""
        gauss, pressures, model = self.gauss, self.spaces[1], self.objective.model
        planes = self._planes.fit_twice(self.objective.sample_norm.observation.evaluate(nodal[None])[0])
        # The fit itself reaches well across the window's edge, to the end of a cell, but not across a body's surface.
        own = self.fluid | ((self._by_cells(self.fluid) > 0) & (self.coverage.margin(gauss.coordinates)[0] > 0))
        values = np.where(own, gauss.evaluate(nodal), self._planes.continued(planes, gauss.coordinates))
        to_vertices = Kronecker([factor.T for factor in gauss.sampling(1)], gauss.layout, pressures.nodes)
        values = values - self._mean(values, self.rule)
        pressure = pressures.inverse_mass(pressures.analyse(to_vertices(self.rule * values[None])))
        if not (self.solid or model.physics.open):
            return pressure
        vertices = pressures.synthesise(pressure)
        if model.physics.open:  # an outflow fixes the pressure's level
            vertices = vertices - pressures.dot(_on_outflows(model), vertices)
        if self.solid:
            vertices = self.solid.parts.centred(vertices.ravel()).reshape(vertices.shape)
        return pressures.represent(vertices)

    @cached_property
    def _planes(self) -> Planes:
        return Planes(self.evidence.raster, self.resolution)

    def _nodal(self, pressure: np.ndarray) -> np.ndarray:
        factors = [line.interpolation(1) for line in self.gauss.grid.lines]
        return Kronecker(factors, self.spaces[1].nodes, self.spaces[0].nodes)(self.spaces[1].synthesise(pressure))[0]

    def _moved_inertia(self, velocity: np.ndarray, change: Change) -> Values:
        u, moved = map(self.spaces[0].synthesise, (velocity, change.velocity))
        return self._convective(u, moved) + self._convective(moved, u)

    def _convective(self, velocity: np.ndarray, field: np.ndarray) -> Values:
        """ρ(a·∇)v, from nodal arrays."""
        if not self.density:
            return 0.0
        speeds = self.gauss.evaluate(velocity)
        return self.density * np.array([(speeds * self.gradient(component)).sum(axis=0) for component in field])

    def _mean(self, values: np.ndarray, weights: np.ndarray) -> float:
        total, volume = self.gauss.grid.ranks.sum(np.array([np.sum(weights * values), np.sum(weights)]))
        return float(total / (volume or 1))

    def _by_cells(self, values: np.ndarray) -> np.ndarray:
        """At each Gauss point, the mean of its cell's values."""
        shape, dim = self.gauss.layout.shape, self.gauss.grid.dim
        cells = np.broadcast_to(values, shape).reshape(
            [n for count in shape for n in (count // LAW_POINTS, LAW_POINTS)]
        )
        return np.broadcast_to(cells.mean(axis=tuple(range(1, 2 * dim, 2)), keepdims=True), cells.shape).reshape(shape)


def _on_outflows(model: Model) -> np.ndarray:
    """The weights that give a mean over the outflow walls' vertices. Collective."""
    layout, on_walls = model.grids[0].layouts[1], np.zeros(model.grids[0].layouts[1].shape)
    for wall in (wall for wall, kind in enumerate(model.physics.walls) if kind == "outflow"):
        axis, side = divmod(wall, 2)
        at_wall = np.arange(layout.counts[axis])[layout.owned[axis]] == side * (layout.counts[axis] - 1)
        on_walls += at_wall.reshape(-1, *[1] * axis)
    return on_walls[None] / model.comm.allreduce(on_walls.sum())
