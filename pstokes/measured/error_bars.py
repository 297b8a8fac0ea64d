"""Standard deviations under the samples' noise, from the optimum's linear response to random draws of it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from pstokes.control.model import Model
from pstokes.control.objective import Objective, State
from pstokes.fem.kronecker import Kronecker, kronecker
from pstokes.fem.spaces import Space
from pstokes.measured.bodies import Bodies
from pstokes.optimise.loop import Optimiser
from pstokes.optimise.outcome import Change

TOLERANCE = 0.02
FIRST_DRAW = 100  # the probes of a search have those before


class Weights(NamedTuple):
    """In ρ ∂u/∂t, that of a frame's own fit, and the root of the sum of the squares of all others'."""

    own: float
    others: float


def unsteady_changes(
    steady: Optimiser, draws: Iterator[np.ndarray], weights: Weights
) -> Iterator[tuple[np.ndarray, Change, np.ndarray]]:
    """For each draw but the first: itself, the change of the frame's steady fit, and that of the function ρ ∂u/∂t.

    The other frames' noise is like this one's and independent of it, so the draw before stands for all of theirs.
    """
    before = steady.sensitivity(next(draws), TOLERANCE)
    for draw in draws:
        change = steady.sensitivity(draw, TOLERANCE)
        yield draw, change, weights.own * change.velocity + weights.others * before.velocity
        before = change


def error_bars(
    objective: Objective,
    state: State,
    beta: float,
    working: Model,
    changes: Iterable[tuple[Change, np.ndarray | None]],
    bodies: Bodies | None,
) -> dict[str, np.ndarray]:
    """The rms of `changes`, which lie on the `working` grid: nodal arrays for the fields, and rows for the bodies.

    A change may come with that of the bodies' forces. Else they are those of a control region's `bodies`. Collective.
    """
    model, constraints = objective.model, objective.constraints
    (velocity, pressure), (coarse_velocity, coarse_pressure) = model.spaces(), working.spaces()
    to_nodes, to_vertices = _interpolation(coarse_velocity, velocity), _interpolation(coarse_pressure, pressure)
    between = _interpolation(pressure, velocity)
    mean, unlimited = _mean_over_samples(objective), state.control[: velocity.size]
    at_nodes = velocity.synthesise(unlimited) if constraints else None
    at_points = constraints.values(unlimited) if constraints and bodies else None
    squares: dict[str, np.ndarray] = {}
    count = 0
    for change, forces in changes:
        count += 1
        found = {
            "velocity": to_nodes(coarse_velocity.synthesise(change.velocity)),
            "control": to_nodes(coarse_velocity.synthesise(change.control[: coarse_velocity.size])),
            "pressure": to_vertices(coarse_pressure.synthesise(change.pressure)),
        }
        found["pressure"] = found["pressure"] - pressure.dot(mean, found["pressure"])
        found["nodal_pressure"] = between(found["pressure"])
        if forces is not None:
            found["body_forces"] = forces
        if constraints and bodies and at_points is not None:
            moved = np.array([constraints.gauss.evaluate(part) for part in found["control"]])
            found["body_forces"] = bodies.totals(constraints.points.change(at_points, moved, beta))
        if constraints and at_nodes is not None:
            found["control"] = constraints.nodes.change(at_nodes, found["control"], beta)
        for name, values in found.items():
            squares[name] = squares.get(name, 0) + values * values
    return {name: np.sqrt(total / count) for name, total in squares.items()}


def _interpolation(coarse: Space, fine: Space) -> Kronecker:
    factors = [
        line.in_cells().sampling(coarse.degree, np.arange(count) * line.cells / (fine.degree * cells))
        for line, cells, count in zip(coarse.grid.lines, fine.grid.box.cells, fine.nodes.counts, strict=True)
    ]
    return Kronecker(factors, coarse.nodes, fine.nodes)


def _mean_over_samples(objective: Objective) -> np.ndarray:
    """The nodal array of the weights that give a pressure's."""
    term, grid = objective.sample_norm, objective.model.grids[0]
    loads = term.observation.load(np.ones((1, len(term.points))) / grid.comm.allreduce(len(term.points)))
    return kronecker([line.interpolation(1).T for line in grid.lines], loads, grid.layouts[2], grid.layouts[1])
