"""The flow at t = 0, and whether the midpoint scheme, which damps nothing, would ring after it."""

from __future__ import annotations

import math
from collections import deque
from contextlib import suppress

import numpy as np

from pstokes.control.given import wall_data
from pstokes.control.model import Model
from pstokes.errors import InputError
from pstokes.fem.kronecker import kronecker
from pstokes.problem.fields import Fields, varies
from pstokes.problem.schedule import Schedule
from pstokes.runtime.parallel import together

FAR = 0.1  # the share of its own size by which an initial velocity may miss a constraint, without a warning
MET = 1e-8  # and up to which it meets the walls' velocity
# Nodal values of a divergence-free flow miss the discrete divergence a little. The pressure then rings by about that
# share times the steps, over the pressure that stops the flow within the whole time. Up to this it does not matter.
FAINT = 5e-3
RINGING = 0.01  # the alternating share of the pressure above which a run warns


def may_ring(steady: Model, fields: Fields, steps: int) -> bool:
    """False if the walls, the solids and the divergence constrain every step as they do u(0). Collective."""
    if steady.physics.controlled or varies(fields.wall_u, fields.solid_u):
        return True
    if steady.solid() and (fields.wall_u or fields.solid_u or fields.initial_u):
        return True  # nodal values do not meet the conditions on a surface that cuts the cells
    start, values = fields.at(0), initial_values(steady, fields.at(0))
    gap, speed = _wall_gap(steady, start, values)
    return gap > MET * speed or steps * _divergence(steady, values) > FAINT


class Ringing:
    """Watches the stages' pressures. A high difference in time removes what is smooth, and keeps what alternates."""

    def __init__(self, steady: Model, fields: Fields, schedule: Schedule) -> None:
        self.possible = schedule.scheme == "midpoint" and may_ring(steady, fields, schedule.steps)
        self.space, self.last, self.squares, self.count = steady.spaces()[1], deque[np.ndarray](maxlen=5), 0.0, 0

    def add(self, pressure: np.ndarray) -> None:
        """Collective."""
        self.last.append(pressure)
        self.squares, self.count = self.squares + self.space.norm(pressure) ** 2, self.count + 1

    def warnings(self) -> list[str]:
        """Collective."""
        if (order := len(self.last) - 1) < 1:
            return []
        alternating = np.diff(np.array(self.last), order, axis=0)[-1] / 2**order
        share = self.space.norm(alternating) / (math.sqrt(self.squares / self.count) or 1)
        cause = "-scheme midpoint damps nothing, and the walls or the start jolt the flow: use -scheme bdf2 or auto"
        text = f"the pressure rings: it alternates from step to step by {share:.0%} of its size. {cause}"
        return [text] * (share > RINGING)


def warnings_of_ringing(model: Model, fields: Fields, pressure: np.ndarray) -> list[str]:
    """For the pressure of all stages. Collective."""
    assert model.problem.schedule is not None
    ringing = Ringing(model.instant, fields, model.problem.schedule)
    for stage in model.spaces()[1].by_stage(pressure) if ringing.possible else ():
        ringing.add(stage)
    return ringing.warnings()


def initial_values(steady: Model, start: Fields) -> np.ndarray:
    """The nodal array of u(0). With `-initial_u`, a solid starts with its own velocity. Collective."""
    grid, solid = steady.grids[0], steady.solid()
    values = np.zeros((grid.dim, *grid.layouts[2].shape))
    if start.initial_u is None:
        return values
    field = solid.continued(start.initial_u) if solid else start.initial_u
    with together(steady.comm):
        for place, part in zip(values, field(grid.coordinates()), strict=True):
            place[...] = part
    return solid.filled(values, start.solid_u) if solid else values


def warnings_of_start(steady: Model, start: Fields, values: np.ndarray, scheme: str) -> tuple[str, ...]:
    """Of a u(0) that no flow could have. Collective."""
    found, (gap, speed) = [], _wall_gap(steady, start, values)
    if start.initial_u and (share := _divergence(steady, values)) > FAR:
        found.append(f"-initial_u is far from divergence-free, by {share:.0%} of its gradients")
    if gap > FAR * speed:
        found.append(f"-initial_u differs from the walls' velocity at t = 0 by up to {gap:.3g}")
    effect = "the pressure and u(T) keep ringing" if scheme == "midpoint" else "the first pressures hold that impulse"
    return tuple(f"{fault}. The first step then jolts the flow, and with -scheme {scheme} {effect}" for fault in found)


def _wall_gap(steady: Model, start: Fields, values: np.ndarray) -> tuple[float, float]:
    """The most by which a nodal array misses the velocity of the walls and solids, and the greatest speed."""
    with suppress(InputError):  # -wall_u need not have a value at t = 0, where there is no stage
        imposed = wall_data(steady, start).impose(values.copy())
        imposed = solid.filled(imposed, start.solid_u) if (solid := steady.solid()) else imposed
        gaps = imposed - values
        if walls := steady.walls():
            walls.add_to(gaps, -walls.trace(gaps) * walls.moves.ravel()[: walls.size])
        gap, speed = (steady.comm.allreduce(abs(x).max(initial=0), max) for x in (gaps, abs(imposed) + abs(values)))
        return gap, speed
    return 0.0, 0.0


def _divergence(steady: Model, values: np.ndarray) -> float:
    """The norm of a nodal array's, away from any solid, over the norms of its terms."""
    grid, (velocity, pressure), solid = steady.grids[0], steady.spaces(), steady.solid()
    terms = [kronecker(t, values[c, None], velocity.nodes, pressure.nodes) for c, t in enumerate(grid.derivatives())]
    if solid:
        inside = 1 - solid.filled(np.ones(values.shape))[:1]
        clear = kronecker([abs(line.derivative()) for line in grid.lines], inside, velocity.nodes, pressure.nodes) == 0
        terms = [clear * term for term in terms]
    total, *sizes = (pressure.norm(pressure.inverse_mass(pressure.analyse(x))) for x in (np.sum(terms, axis=0), *terms))
    speed = math.sqrt(grid.ranks.dot(values, velocity.nodal_mass(values)))
    return total / (max(sum(sizes), speed / max(grid.box.sides)) or 1)
