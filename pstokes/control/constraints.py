"""The constraints on the force over one grid. The force lives at three Gauss points per cell and axis.

Values at points have the indices (component, [stage,] [z,] y, x).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np

from pstokes.control.model import Model
from pstokes.control.proximal import ProximalMap
from pstokes.errors import InputError
from pstokes.fem.fields import place
from pstokes.fem.gauss import LAW_POINTS
from pstokes.fem.layout import blocks
from pstokes.fem.shell import event
from pstokes.fem.weighted import WeightedMass
from pstokes.problem import Problem
from pstokes.problem.fields import Fields, varies
from pstokes.runtime.parallel import together


class Pointwise:
    """The constraints at some points, given by coordinates that broadcast. `region` is true where force may act.

    Where its `cost` is c, the force is v/c. That goes with no other constraint.
    """

    def __init__(self, problem: Problem, fields: Fields, points: Sequence[np.ndarray]) -> None:
        self.problem, self.points, schedule = problem, points, problem.schedule
        self.shape: tuple[int, ...] = (schedule.steps,) if schedule else ()
        self.shape += np.broadcast_shapes(*(x.shape for x in points))
        self._inside = fields.control_region(points)[0] != 0 if fields.control_region else np.True_
        self.region = np.broadcast_to(self._inside, self.shape)
        self.cost = fields.force_cost(points)[0] if fields.force_cost else None
        self.bounds, self.exclude_zero = None, False
        if fields.lower or fields.upper:
            stages = map(fields.at, schedule.times) if schedule and varies(fields.lower, fields.upper) else [fields]
            lower, upper = (
                np.stack(x, axis=1) if schedule else x[0] for x in zip(*map(self._bounds, stages), strict=True)
            )
            self.exclude_zero = bool((lower > 0).any() or (upper < 0).any())
            self.bounds = tuple(np.broadcast_to(bound, (len(points), *self.shape)) for bound in (lower, upper))

    def maps(self, beta: float) -> Iterator[tuple[slice, ProximalMap]]:
        """The proximal map on each slab of points, a cache's worth at a time."""
        for slab in list(blocks(self.shape[0], math.prod(self.shape))) or [slice(None)]:  # a rank may have no points
            bounds = None if self.bounds is None else (self.bounds[0][:, slab], self.bounds[1][:, slab])
            yield slab, ProximalMap(bounds, self.problem.sparsity / beta, self.problem.max_force or math.inf)

    def force(self, values: np.ndarray, beta: float) -> np.ndarray:
        """Turn v into f, in place."""
        for slab, prox in self.maps(beta):
            values[:, slab] = np.where(self.region[slab], prox.force(values[:, slab]), 0)
        return values if self.cost is None else np.divide(values, self.cost, out=values)

    def change(self, values: np.ndarray, moved: np.ndarray, beta: float) -> np.ndarray:
        """How f moves with v, to first order."""
        out = np.zeros(moved.shape)
        for slab, prox in self.maps(beta):
            for (i, j), entry in prox.derivative(values[:, slab]).items():
                for row, column in {(i, j), (j, i)}:
                    out[row, slab] += entry * moved[column, slab]
        return out * self.region if self.cost is None else out / self.cost

    def active(self, values: np.ndarray, beta: float) -> np.ndarray:
        """Where, within the region, a constraint is active."""
        out = np.empty(self.shape, dtype=bool)
        for slab, prox in self.maps(beta):
            out[slab] = prox.active(values[:, slab]) & self.region[slab]
        return out

    def _bounds(self, fields: Fields) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = (
            _stacked(field(self.points) if field else [np.array(default)] * len(self.points))
            for field, default in ((fields.lower, -math.inf), (fields.upper, math.inf))
        )
        self._check(lower, upper, self.points)
        return lower, upper

    def _check(self, lower: np.ndarray, upper: np.ndarray, points: Sequence[np.ndarray]) -> None:
        for axis, low, high in zip("xyz", lower, upper, strict=False):
            wrong = ((low > high) | (low == math.inf) | (high == -math.inf)) & self._inside
            if wrong.any():
                where, (low, high) = place(wrong, points, low, high)
                raise InputError(
                    f"no force lies between -lower and -upper at {where}: "
                    f"the {axis} component's lower bound is {low:g}, and its upper bound {high:g}"
                )
        least = np.linalg.norm(np.minimum(np.maximum(0, lower), upper), axis=0)
        wrong = (least > (self.problem.max_force or math.inf)) & self._inside
        if wrong.any():
            where, (least,) = place(wrong, points, least)
            raise InputError(
                f"-max_force {self.problem.max_force:g} cannot meet the bounds at {where}: "
                f"-lower and -upper need a force of at least {least:g} there"
            )


class Constraints:
    """Its functions v stand for the force prox(v). Every method is collective."""

    def __init__(self, model: Model, fields: Fields) -> None:
        self.problem, self.fields, self.space = model.problem, fields, model.spaces()[0]
        self.gauss, self.ranks = model.gauss(0, LAW_POINTS), model.grids[0].ranks
        with together(model.comm):
            self.points = Pointwise(self.problem, fields, self.gauss.coordinates)
        self.weights = np.broadcast_to(self.gauss.weights, self.points.shape)
        # With a region alone, the force is linear in v.
        self.linear = self.points.bounds is None and not (self.problem.sparsity or self.problem.max_force)
        self.volume = self.integrate(self.points.region)
        self.exclude_zero = model.comm.allreduce(self.points.exclude_zero, op=max)

    @cached_property
    def nodes(self) -> Pointwise:
        """The same at the nodes, where the result has the force."""
        with together(self.space.grid.comm):
            return Pointwise(self.problem, self.fields, self.space.grid.coordinates())

    def values(self, function: np.ndarray) -> np.ndarray:
        """Ev, at the Gauss points."""
        out = np.empty((self.space.components, *self.points.shape))
        for c, part in enumerate(self.space.synthesise(function)):
            out[c] = self.gauss.evaluate(part)
        return out

    def force(self, function: np.ndarray, beta: float) -> np.ndarray:
        """f at the Gauss points."""
        return self.points.force(self.values(function), beta)

    def load_and_cost(self, function: np.ndarray, beta: float) -> tuple[np.ndarray, dict[str, float]]:
        """EᵀWf, and the force's diagnostics."""
        values = self.values(function)
        share = 0.0 if self.linear else self.integrate(self.points.active(values, beta)) / (self.volume or 1)
        force = self.points.force(values, beta)
        lengths = np.einsum("i...,i...->...", force, force)
        squares = self.integrate(lengths if self.points.cost is None else self.points.cost * lengths)
        cost = beta / 2 * squares + self.problem.sparsity * self.integrate(np.sqrt(lengths, out=lengths))
        with event("LimitsLoad"):
            load = self.space.analyse(np.array([self.gauss.load(self.gauss.weights * part) for part in force]))
        return load, {"control_norm": math.sqrt(squares), "cost": cost, "bound_share": share}

    def mass(self, function: np.ndarray | None, beta: float) -> WeightedMass:
        """M_D = EᵀWDE, the derivative of the load at a function. With None, no constraint but the region is active."""
        if self.linear or function is None:
            region = self.points.region[0] if self.problem.time else self.points.region
            share = region if self.points.cost is None else 1 / self.points.cost
            return WeightedMass.isotropic(self.gauss, self.gauss.weights * share)
        values = self.values(function)
        entries: dict[tuple[int, int], np.ndarray] = {}
        for slab, prox in self.points.maps(beta):
            weights = self.weights[slab] * self.points.region[slab]
            for index, entry in prox.derivative(values[:, slab]).items():
                entries.setdefault(index, np.empty(self.points.shape))[slab] = weights * entry
        return WeightedMass(self.gauss, entries)

    def work_along(self, function: np.ndarray, direction: np.ndarray, beta: float) -> Callable[[float], float]:
        """The function t ↦ ∫(prox(v + t·d) − prox(v))·d, which rises with t."""
        values, moved = self.values(function), self.values(direction)
        if self.points.cost is not None:
            rise = self.integrate((moved**2).sum(axis=0) / self.points.cost)
            return lambda length: length * rise

        def work(length: float) -> float:
            found = np.zeros(1)
            for slab, prox in self.points.maps(beta):
                products = (prox.force(values[:, slab] + length * moved[:, slab]) * moved[:, slab]).sum(axis=0)
                found += np.vdot(self.weights[slab], products * self.points.region[slab])
            return float(self.ranks.sum(found)[0])

        start = work(0)
        return lambda length: work(length) - start

    def integrate(self, values: np.ndarray) -> float:
        return self.ranks.dot(self.gauss.weights, values.sum(axis=0) if self.problem.time else values)


def _stacked(parts: Sequence[np.ndarray]) -> np.ndarray:
    """One array of components, no larger than they need."""
    return np.array(np.broadcast_arrays(*(np.reshape(part, part.shape or (1,) * len(parts)) for part in parts)))
