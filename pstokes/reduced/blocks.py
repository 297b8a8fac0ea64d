"""The blocks of the reduced problem's vector: the force, the controlled walls' velocity, and each unknown.

A block's coefficients are flat, stage after stage. Every method is collective.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pstokes.control.constraints import Constraints
from pstokes.control.controls import Controls
from pstokes.control.sites import VALUE, Lattice, Site
from pstokes.errors import InputError
from pstokes.fem.gauss import LAW_POINTS, Gauss
from pstokes.fem.grid import Grid
from pstokes.fem.wall_space import WallSpace
from pstokes.fem.weighted import WeightedMass
from pstokes.problem.formulas import compile_field
from pstokes.problem.unknowns import Unknown
from pstokes.reduced.maps import AT_POINTS
from pstokes.runtime.parallel import together

DEPENDENT = 1e-10  # the share of the lumped mass matrix that keeps a surface's positive definite


class Block:
    """Its mass matrix is diagonal unless a subclass has another. It costs `cost`/2 times its square in that."""

    def __init__(self, name: str, start: np.ndarray, weights: np.ndarray | float = 1.0, cost: float = 0.0) -> None:
        self.name, self.start, self.size, self.weights, self.cost = name, start, len(start), weights, cost
        self.lower: np.ndarray | float = -math.inf
        self.upper: np.ndarray | float = math.inf

    def mass(self, function: np.ndarray) -> np.ndarray:
        return self.weights * function

    def inverse_mass(self, dual: np.ndarray) -> np.ndarray:
        return dual / self.weights

    def shaped(self, coefficients: np.ndarray) -> np.ndarray:
        """A view of them, in the shape that they have for a user."""
        return coefficients


class Force(Block):
    """f, as a Q2 function. `degree` is that of its components in a bag."""

    degree = 2

    def __init__(self, controls: Controls) -> None:
        super().__init__("control", np.zeros(controls.space.size), cost=controls.beta)
        self.space = controls.space

    def mass(self, function: np.ndarray) -> np.ndarray:
        return self.space.mass(function)

    def inverse_mass(self, dual: np.ndarray) -> np.ndarray:
        return self.space.inverse_mass(dual)

    def load(self, force: np.ndarray) -> np.ndarray:
        return self.space.mass(force)

    def of_function(self, function: np.ndarray) -> np.ndarray:
        """The coefficients of a Q2 function. With `mass` after it, this is the transpose of `load`."""
        return function

    def as_function(self, force: np.ndarray, gradient: np.ndarray, optimal: bool) -> np.ndarray:
        """The force as a `State` has it."""
        return force

    def free_mass(self, free: np.ndarray) -> WeightedMass | None:
        """As `Controls.force_mass`, if only these coefficients may move."""
        return None

    def components(self, force: np.ndarray) -> np.ndarray:
        """As a bag has them."""
        return self.space.synthesise(force).reshape(self.space.components, self.space.steps, *self.space.nodes.shape)

    def of_components(self, duals: np.ndarray) -> np.ndarray:
        """The transpose of `components`."""
        return self.space.analyse(duals if self.space.steady is not self.space else duals[:, 0])

    def shaped(self, coefficients: np.ndarray) -> np.ndarray:
        stages = (self.space.steps,) * (self.space.steady is not self.space)
        return coefficients.reshape(*stages, *self.space.nodes.shape, self.space.components)


class ConstrainedForce(Force):
    """f at the Gauss points, where its bounds hold. Outside its region both bounds are 0."""

    degree = AT_POINTS

    def __init__(self, controls: Controls, constraints: Constraints) -> None:
        super().__init__(controls)
        self.constraints, points = constraints, constraints.points
        self.shape, acts = (self.space.components, *points.shape), points.region & (constraints.weights > 0)
        bounds = points.bounds or (np.full(self.shape, -math.inf), np.full(self.shape, math.inf))
        self.lower, self.upper = (np.where(acts, bound, 0).ravel() for bound in bounds)
        self.start, self.size = np.clip(0, self.lower, self.upper), math.prod(self.shape)
        self.weights = np.broadcast_to(np.where(constraints.weights > 0, constraints.weights, 1), self.shape).ravel()

    mass, inverse_mass = Block.mass, Block.inverse_mass

    def load(self, force: np.ndarray) -> np.ndarray:
        gauss = self.constraints.gauss
        return self.space.analyse(gauss.load(gauss.weights * force.reshape(self.shape)))

    def of_function(self, function: np.ndarray) -> np.ndarray:
        return self.constraints.values(function).ravel()

    def as_function(self, force: np.ndarray, gradient: np.ndarray, optimal: bool) -> np.ndarray:
        """At the optimum that is f − ∇J/β, which is a Q2 function."""
        values = force - self.inverse_mass(gradient) / self.cost * optimal
        whole = Gauss(self.space.grid, LAW_POINTS)
        return self.space.inverse_mass(self.space.analyse(whole.load(whole.weights * values.reshape(self.shape))))

    def free_mass(self, free: np.ndarray) -> WeightedMass:
        if self.constraints.linear:
            return self.constraints.mass(None, self.cost)
        weights = (self.weights * free).reshape(self.shape)
        return WeightedMass(self.constraints.gauss, {(c, c): part for c, part in enumerate(weights)})

    def components(self, force: np.ndarray) -> np.ndarray:
        return force.reshape(self.space.components, self.space.steps, *self.constraints.gauss.weights.shape)

    def of_components(self, duals: np.ndarray) -> np.ndarray:
        return duals.ravel()

    def shaped(self, coefficients: np.ndarray) -> np.ndarray:
        return np.moveaxis(coefficients.reshape(self.shape), 0, -1)


class Walls(Block):
    """b, on rank 0. Its part with a net flux does nothing, and the mass matrix is zero there."""

    def __init__(self, controls: Controls, space: WallSpace) -> None:
        super().__init__("wall_velocity", np.zeros(controls.size - controls.space.size), cost=controls.beta)
        self.controls, self.space = controls, space

    def balanced(self, function: np.ndarray) -> np.ndarray:
        """Without the part that does nothing."""
        return np.concatenate([self.space.balance(x) for x in self.controls.space.by_stage(function)])

    def mass(self, function: np.ndarray) -> np.ndarray:
        dual = self.controls.other_mass(self.balanced(function))
        return np.concatenate([self.space.project(x) for x in self.controls.space.by_stage(dual)])

    def inverse_mass(self, dual: np.ndarray) -> np.ndarray:
        return self.controls.inverse_other_mass(dual)


class Declared(Block):
    """An unknown number, which rank 0 holds, or a field at those vertices that the `sites` see."""

    def __init__(self, unknown: Unknown, grid: Grid, times: Sequence[float], sites: Sequence[Site]) -> None:
        self.unknown, self.comm, times = unknown, grid.comm, times if unknown.timed else times[:1]
        start = compile_field(f"unknowns: the start of {unknown.name}", unknown.start, grid.dim, 1, timeless=None)
        points = Lattice.of_nodes(grid, 1).points if unknown.axes else [np.zeros(())] * grid.dim
        shape = np.broadcast_shapes(*(x.shape for x in points))
        with together(grid.comm):
            self.whole = np.array([np.broadcast_to(start.at(time)(points)[0], shape) for time in times])
            if (outside := self.whole[(self.whole < unknown.lower) | (self.whole > unknown.upper)]).size:
                raise InputError(
                    f"-unknowns: the start of {unknown.name}, {outside[0]:g}, lies outside its bounds "
                    f"{unknown.lower:g}..{unknown.upper:g}"
                )
        weights = np.full(self.whole.shape, float(grid.comm.rank == 0 and not unknown.axes))
        for site in sites if unknown.axes else ():
            weights += site.spread(np.array(site.weights[None], dtype=float), 1)
        self.active = weights > 1e-12 * grid.comm.allreduce(weights.max(initial=0), max)
        super().__init__(unknown.name, self.whole[self.active], weights[self.active])
        self.lower, self.upper = unknown.lower, unknown.upper

    def values(self, coefficients: np.ndarray, change: bool = False) -> np.ndarray:
        """As a bag has them. A field keeps its start where it is no unknown, unless this is its `change`."""
        values = self.whole * (not change)
        values[self.active] = coefficients
        return values if self.unknown.axes else self.comm.bcast(values)

    def of_values(self, duals: np.ndarray) -> np.ndarray:
        """The transpose of `values`."""
        return (duals if self.unknown.axes else self.comm.allreduce(duals))[self.active]

    def shaped(self, coefficients: np.ndarray) -> np.ndarray:
        whole = self.unknown.axes and self.comm.allreduce(bool(self.active.all()), min)
        return coefficients.reshape(self.whole.shape[not self.unknown.timed :]) if whole else coefficients


class OnSurfaces(Declared):
    """A field that only walls and solids see. Across a solid's surface its vertices are nearly dependent, so it needs
    the consistent mass matrix. That has only the surfaces' size, and every rank factors it."""

    def __init__(self, unknown: Unknown, grid: Grid, times: Sequence[float], sites: Sequence[Site]) -> None:
        super().__init__(unknown, grid, times, sites)
        own, size = np.flatnonzero(self.active[0]), self.active[0].size
        numbers = self.comm.allgather(own + self.comm.scan(size) - size)
        self.own = slice(start := sum(map(len, numbers[: self.comm.rank])), start + len(own))
        rows = sparse.vstack([sparse.diags(np.sqrt(x.weights).ravel()) @ x.rows(1, VALUE) for x in sites], "csc")
        rows = rows[:, np.concatenate(numbers)]
        matrix = self.comm.allreduce(rows.T @ rows)
        self.matrix = sparse.csc_matrix(matrix + DEPENDENT * sparse.diags(np.ravel(matrix.sum(axis=1))))
        self.factors = splu(self.matrix) if self.matrix.shape[0] else None

    def mass(self, function: np.ndarray) -> np.ndarray:
        return (self.matrix @ self._gathered(function))[self.own].T.ravel()

    def inverse_mass(self, dual: np.ndarray) -> np.ndarray:
        return self.factors.solve(self._gathered(dual))[self.own].T.ravel() if self.factors else dual

    def _gathered(self, coefficients: np.ndarray) -> np.ndarray:
        """As (vertex, stage)."""
        own = coefficients.reshape(len(self.whole), self.own.stop - self.own.start)
        return np.vstack(self.comm.allgather(own.T))
