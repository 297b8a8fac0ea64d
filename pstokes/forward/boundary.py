"""What moving walls and solids add to a step's equations.

That is linear in their velocity, which in most runs is a few fixed patterns with factors that change in time. So the
terms of those patterns are kept, and a step only evaluates the formulas and adds them up.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from pstokes.control.given import wall_data
from pstokes.control.model import Model
from pstokes.control.solid_drive import Drive
from pstokes.errors import InputError
from pstokes.fem.wall_data import WallData, own_walls
from pstokes.problem.fields import Fields, varies
from pstokes.runtime.parallel import together

MOST_PATTERNS = 4  # each takes two velocities' memory
ROUNDING = 1e-13  # the share of the data that the patterns may miss


class Terms(NamedTuple):
    """For a lift ℓ: the dual vectors −Aℓ and −Bℓ, the constraints' values less Cℓ, and ℓ as a function."""

    load: np.ndarray
    source: np.ndarray
    values: np.ndarray
    lift: np.ndarray


class Boundary:
    """For a steady model's walls and solids. `walls` has the latest step's velocity on them, and `moved` says
    whether any wall has moved yet. Every method is collective.
    """

    def __init__(self, model: Model, fields: Fields) -> None:
        self.fields, self.grid, self.solid, self.moved = fields, model.grids[0], model.solid(), False
        self.at_rest = self.walls = WallData.sample(self.grid, model.physics, None)
        self.closed = not model.physics.open or bool(
            self.solid and self.solid.regions.closed[~self.solid.regions.is_solid].any()
        )
        self._find_nodes(model)
        self._model: Model | None = None
        self._last: Terms | None = None
        self._patterns, self._terms = list[np.ndarray](), list[Terms]()

    def terms(self, model: Model, stage: int, time: float) -> Terms | None:
        """None if all is at rest. Raises `InputError` if no flow can meet the data."""
        if not (self.fields.wall_u or (self.solid and self.fields.solid_u)):
            return None
        if model is not self._model:
            self._model, self._patterns, self._terms = model, [], []
        elif not varies(self.fields.wall_u, self.fields.solid_u):
            return self._last
        fields = self.fields.at(time)
        rest = self._sample(fields)
        self.walls = replace(self.at_rest, pieces=[(cast(Any, self._places), rest[: len(self._places[0])])])
        weights, size = np.zeros(len(self._patterns)), self._norm(rest)
        for _ in range(2 * bool(self._patterns)):  # once leaves too much rounding
            step = self._products(self._patterns, rest)
            rest, weights = rest - step @ self._patterns, weights + step
        terms, new = list(self._terms), (length := self._norm(rest)) > ROUNDING * size
        if new:
            terms.append(self._terms_of(model, rest / length))
            weights = np.append(weights, length)
            if len(terms) <= MOST_PATTERNS:
                self._patterns, self._terms = [*self._patterns, rest / length], terms
        if self.closed and (new or len(terms) > 1):  # a multiple of balanced data is balanced
            self._check(model, fields, stage)
        self._last = Terms(*(_combined(weights, x) for x in zip(*terms, strict=True))) if size else None
        return self._last

    def _find_nodes(self, model: Model) -> None:
        """Where the formulas are read for this rank's wall nodes, and which of their values the walls hold."""
        grid, shape = self.grid, self.grid.layouts[2].shape
        held = np.zeros((grid.dim, *shape), dtype=bool)
        for axis, side, index in own_walls(grid):
            for c in range(grid.dim):
                held[(c, *index)] |= model.physics.holds(axis, side, c)
        on_walls = held.any(axis=0)
        self._places, self._held = np.nonzero(held), held[:, on_walls]
        points = np.array([np.broadcast_to(x, shape)[on_walls] for x in grid.coordinates()])
        covered = np.zeros(points.shape[1], dtype=bool)
        with together(grid.comm):
            if self.solid:
                covered = self.solid.shape.touches(list(points))
                points = np.array(self.solid.shape.on_walls(lambda x: x, lambda x: x)(list(points)))
        self._parts = [(np.flatnonzero(part), list(points[:, part])) for part in (~covered, covered)]

    def _sample(self, fields: Fields) -> np.ndarray:
        """This rank's values on the walls, and then the constraints' values."""
        values = np.zeros(self._held.shape)
        with together(self.grid.comm):
            for field, (nodes, points) in zip((fields.wall_u, fields.solid_u), self._parts, strict=True):
                for row, part in zip(values, field(points) if field and len(nodes) else (), strict=False):
                    row[nodes] = part
        return np.concatenate([values[self._held], self.solid.values(fields.solid_u) if self.solid else []])

    def _products(self, vectors: Sequence[np.ndarray], data: np.ndarray) -> np.ndarray:
        """Every rank has the constraints' values, so rank 0 alone counts them."""
        own = slice(len(self._places[0]) if self.grid.comm.rank else None)
        return self.grid.ranks.sum(np.array([vector[own] @ data[own] for vector in vectors]))

    def _norm(self, data: np.ndarray) -> float:
        return math.sqrt(self._products([data], data)[0])

    def _terms_of(self, model: Model, data: np.ndarray) -> Terms:
        (velocity, pressure), solid = model.spaces(), self.solid
        lift, values = np.zeros((self.grid.dim, *velocity.nodes.shape)), data[len(self._places[0]) :]
        lift[self._places] = data[: len(self._places[0])]
        self.moved = self.moved or self.grid.comm.allreduce(bool(lift.any()), max)
        source = self.at_rest.source(lift)
        if solid:
            values = values - self.grid.ranks.sum(solid.rows @ lift.ravel())
            source = solid.parts.balanced(source.ravel(), values).reshape(source.shape)
        load = -velocity.analyse(model.steady_equations().resistance(lift))
        return Terms(load, pressure.analyse(source), values, velocity.represent(lift))

    def _check(self, model: Model, fields: Fields, stage: int) -> None:
        walls = wall_data(model, fields)
        if fault := (Drive(model, walls, fields.solid_u) if self.solid else walls).fault():
            raise InputError(f"at stage {stage}, {fault}")


def _combined(weights: np.ndarray, vectors: Sequence[np.ndarray]) -> np.ndarray:
    total = weights[0] * vectors[0]
    for weight, vector in zip(weights[1:], vectors[1:], strict=True):
        total += weight * vector
    return total
