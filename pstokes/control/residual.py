"""The state check: a flow and its adjoint, put into the discrete equations with the plain matrices of the elements.

It calls no solver. Around solids it tests every node whose cells the surface does not reach. Elsewhere it tests a few
random combinations of all nodes along each axis, which estimate the same norms in one pass over each field.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pstokes.control.equations import Flow
from pstokes.control.inertia import convective_loads
from pstokes.control.model import Model
from pstokes.control.objective import Objective, State
from pstokes.fem import lines
from pstokes.fem.kronecker import kronecker
from pstokes.fem.spaces import Space

COMBINATIONS = 4  # along each axis. The estimate of a norm is then good to a factor of about two.
STIFFEST = 1e-7  # of the greatest ν/h², by which rounding in u is magnified where a stiff body moves without straining
Factors = Sequence[sparse.spmatrix]  # of a Kronecker product, one for each axis


class Operators(NamedTuple):
    """For one component of the velocity. `walls` picks what the walls across each axis hold, and the terms of the
    momentum leave that out. A fluid that varies has no `viscous` ones."""

    derivative: Factors
    mass: Factors
    gradient: Factors
    viscous: list[Factors]
    walls: list[Factors]


class RandomTests:
    """Products come as arrays of (stage, test), and only their norms and sums mean anything. All is collective."""

    def __init__(self, model: Model) -> None:
        self.grid, self.operators = model.grids[0], [_operators(model, c) for c in range(model.box.dim)]
        self._known: dict[tuple[int, int], tuple[sparse.spmatrix, np.ndarray]] = {}

    def products(self, space: Space, function: np.ndarray, c: int, terms: Sequence[Factors]) -> list[np.ndarray]:
        """Those of some Kronecker products with a function's component."""
        rows = [np.vstack([self._combined(term[axis], axis) for term in terms]) for axis in range(self.grid.dim)]
        every = space.moments(function, c, rows)
        own = (slice(n * COMBINATIONS, (n + 1) * COMBINATIONS) for n in range(len(terms)))
        return [every[(..., *[part] * self.grid.dim)].reshape(space.steps, -1) for part in own]

    def without_levels(self, residual: np.ndarray) -> np.ndarray:
        """A residual of the divergence, less the even source with which a closed box makes up for its net flux."""
        sums = [self._combined(mass, axis).sum(axis=1) for axis, mass in enumerate(self.grid.mass(1))]
        even = np.ravel(math.prod(lines.open_grid(sums)))
        return residual - np.outer(residual @ even / (even @ even), even)

    def _combined(self, factor: sparse.spmatrix, axis: int) -> np.ndarray:
        if (key := (id(factor), axis)) not in self._known:  # which keeps the factor, so that its id stays its own
            weights = np.random.default_rng(axis).standard_normal((factor.shape[0], COMBINATIONS))
            self._known[key] = factor, (factor.T @ weights).T
        return self._known[key][1]


class NodalTests(RandomTests):
    """Each node of this rank that is clear of the solids."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        grid, solid = self.grid, model.solid()
        assert solid is not None
        nodes, vertices = grid.layouts[2], grid.layouts[1]
        near = ~solid.filled(np.ones((grid.dim, *nodes.shape), dtype=bool))[0] + 0.0
        near += (solid.rows.getnnz(axis=0).reshape(grid.dim, -1).any(axis=0)).reshape(nodes.shape)
        couplings = [abs(x.mixed_mass()) + abs(x.derivative()) for x in grid.lines]
        cut = kronecker(couplings, near, nodes, vertices)
        self.clear = {1: cut == 0, 2: kronecker([x.T for x in couplings], cut, vertices, nodes) == 0}
        self.parts = np.maximum(solid.parts.owners[self.clear[1].ravel()], 0)
        self.volumes = kronecker(grid.mass(1), np.ones(vertices.shape), vertices, vertices)[self.clear[1]]
        self.count = len(solid.regions.closed)

    def products(self, space: Space, function: np.ndarray, c: int, terms: Sequence[Factors]) -> list[np.ndarray]:
        values = space.synthesise(function)[c].reshape(space.steps, *space.nodes.shape)
        degrees = [1 + (term[0].shape[0] == self.grid.layouts[2].counts[0]) for term in terms]
        return [
            kronecker(term, values, space.nodes, self.grid.layouts[degree])[:, self.clear[degree]]
            for term, degree in zip(terms, degrees, strict=True)
        ]

    def without_levels(self, residual: np.ndarray) -> np.ndarray:
        sums = [np.bincount(self.parts, row, self.count) for row in (self.volumes, *residual)]
        volumes, *sources = self.grid.ranks.sum(np.array(sums, dtype=float))
        return residual - (sources / np.maximum(volumes, 1e-300))[:, self.parts] * self.volumes


def state_residual(objective: Objective, state: State, beta: float) -> float:
    """The greater relative residual of the state's equations and of the adjoint's. Collective."""
    model, given, space = objective.model, objective.given, objective.model.spaces()[0]
    tests, (force, others) = (
        (NodalTests if model.solid() else RandomTests)(model),
        np.split(state.control, [space.size]),
    )
    loads, (gradient, source) = (
        [objective.load(force, beta)[0], given.given_load(model)],
        objective.misfit_gradient(state.flow),
    )
    adjoint_loads, parts = [gradient], (gradient, source, state.adjoint_velocity, state.adjoint_pressure)
    driven = model.comm.allreduce(any(x is not None and x.any() for x in parts), max)  # else its equations are 0 = 0
    if model.problem.convective:
        convected = convective_loads(model, state.velocity, given.initial, state.adjoint_velocity if driven else None)
        for own, load in zip((loads, adjoint_loads), convected, strict=False):
            own.append(-model.problem.density * load)
    resisted: Sequence[np.ndarray | None] = (None, None)
    stiffness = 0.0
    if model.medium:
        from pstokes.control.stresses import resisting_forces

        resisted, stiffness = resisting_forces(model, state.velocity, state.adjoint_velocity)
    adjoint, scale = Flow(state.adjoint_velocity, state.adjoint_pressure), objective.first_adjoint.velocity
    errors = (
        _error(
            model,
            tests,
            state.flow,
            loads,
            resisted[0],
            None,
            given.lift(model, others),
            initial=given.initial,
            stiffness=stiffness,
        ),
        _error(
            model,
            tests,
            adjoint,
            adjoint_loads,
            resisted[1],
            source,
            None,
            scale=scale,
            backwards=True,
            stiffness=stiffness,
        )
        if driven
        else 0.0,
    )
    return float(np.max(errors))


def _error(
    model: Model,
    tests: RandomTests,
    flow: Flow,
    loads: Sequence[np.ndarray],
    resisted: np.ndarray | None,
    source: np.ndarray | None,
    lift: np.ndarray | None,
    initial: np.ndarray | float = 0.0,
    scale: np.ndarray | None = None,
    backwards: bool = False,
    stiffness: float = 0.0,
) -> float:
    """The largest of the momentum's, the divergence's and the walls'. `scale` is a velocity that the flow was summed
    from, and `lift` one that has its values on the walls. `resisted` is Au as a function, for a fluid that varies, and
    `stiffness` is its greatest ν/h²."""
    (velocity, pressure), grid, schedule = model.spaces(), model.grids[0], model.problem.schedule
    momentum, applied, others, slips, speeds, divergence = (list[Any]() for _ in range(6))
    for c, (derivative, mass, gradient, viscous, walls) in enumerate(tests.operators):
        expansion, speed, *found = tests.products(velocity, flow.velocity, c, [derivative, mass, *walls, *viscous])
        on_walls, terms = found[: grid.dim], found[grid.dim :]
        terms += [] if resisted is None else tests.products(velocity, resisted, c, [mass])
        terms.append(-tests.products(pressure, flow.pressure, 0, [gradient])[0])
        if schedule:
            start = (
                tests.products(velocity.steady, initial, c, [mass])[0][0] if isinstance(initial, np.ndarray) else 0.0
            )
            terms.append(model.problem.density * schedule.rate(speed, start, backwards))
        own = [tests.products(velocity, velocity.inverse_mass(load), c, [mass])[0] for load in loads if load.ndim]
        momentum.append(sum(terms) - sum(own))
        wanted = [0.0] * grid.dim if lift is None else tests.products(velocity, lift, c, walls)
        slips += [ours - theirs for ours, theirs in zip(on_walls, wanted, strict=True)]
        speeds += [speed, *on_walls, *([] if scale is None else tests.products(velocity, scale, c, [mass]))]
        applied, others, divergence = applied + own, others + terms, [*divergence, expansion]
    if source is not None:
        divergence += tests.products(pressure, pressure.inverse_mass(source), 0, [grid.mass(1)])

    def norm(arrays: Sequence[np.ndarray]) -> float:
        return math.sqrt(grid.comm.allreduce(sum(np.vdot(x, x) for x in arrays)))

    side = min(grid.box.sides)
    drag = model.least_resistance + (model.problem.density / schedule.time if schedule else 0)
    speed_scale = norm(speeds) + norm(applied) / drag  # a load that is a gradient moves nothing, but for rounding
    expansion = np.sum(divergence, axis=0)
    errors = norm(momentum), norm(slips), norm([tests.without_levels(expansion)])
    scales = (
        norm(others) + (drag + STIFFEST * stiffness) * speed_scale,
        speed_scale,
        norm(divergence) + speed_scale / side,
    )
    return float(np.max([error / (size or 1) for error, size in zip(errors, scales, strict=True)]))


def _operators(model: Model, c: int) -> Operators:
    grid = model.grids[0]
    derivative, masses, free = grid.derivatives()[c], grid.mass(2), [np.ones(n) for n in grid.layouts[2].counts]
    for axis, rows in enumerate(free):
        rows[[0, -1]] = [not model.physics.holds(axis, side, c) for side in (0, 1)]
    terms = masses, [factor.T for factor in derivative], *(() if model.medium else grid.resistance(model.physics))
    mass, gradient, *viscous = ([_scaled(*pair) for pair in zip(free, term, strict=True)] for term in terms)
    sums = [factor @ np.ones(factor.shape[1]) for factor in masses]
    walls = [
        [sparse.diags(x * (1 - free[a]) if a == axis else x) for a, x in enumerate(sums)] for axis in range(grid.dim)
    ]
    return Operators(derivative, mass, gradient, list(viscous), list(walls))


def _scaled(rows: np.ndarray, factor: sparse.spmatrix) -> sparse.csr_matrix:
    factor = factor.tocsr(copy=True)
    factor.data *= np.repeat(rows, np.diff(factor.indptr))
    return factor
