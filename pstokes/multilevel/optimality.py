"""The optimality system of a small grid, assembled on one rank.

Its unknowns are u on the free and the controlled nodes, p, and the adjoint's w on the free nodes and q. With R the
walls' cost, Q and Qp the misfit's Hessians and M the force's mass matrix, it is the symmetric matrix

    [  Q + R       0       −Aᵀ     −Bᵀ ]
    [    0         Qp      −B       0  ]
    [   −A        −Bᵀ     −M/β      0  ]
    [   −B         0        0       0  ]

With a controlled wall, q's constant is the multiplier that keeps the net flux at zero. With solids, the constraints'
rows join B and their multipliers join p and q, which their compliance then couples. In time each block has all stages,
and A gains ρDM. Since D = FE⁻¹ for banded E and F, the unknown is then E⁻¹u, which keeps the matrix sparse.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pstokes.control.model import Model
from pstokes.fem import lines
from pstokes.multilevel.pressures import Pressures
from pstokes.problem import Problem

Blocks = list[list[sparse.spmatrix | None]]

# The most by which A may outweigh Q. More makes the walls' unknowns poor pivots, for a fifth more fill at a large β.
LOPSIDED = 10


class Linearisation(NamedTuple):
    """What convection adds to A and to Q, on all nodes."""

    momentum: sparse.spmatrix
    curvature: sparse.spmatrix


class FlowMatrices:
    """What a grid and a fluid alone settle, for one stage. Nodal values go by component, and then with x fastest.

    `free` and `moving` are the nodal values of w and of u. `controlled` are the walls' places among those of u.
    `resistances` has A, or that of each stage if it changes in time.
    """

    def __init__(self, model: Model, pressures: Pressures, resistances: list) -> None:
        grid, self.walls, self.pressures, self.physics = model.grids[0], model.walls(), pressures, model.physics
        self.grid, counts = grid, grid.layouts[2].counts
        free = np.ones((grid.dim, *counts[::-1]), dtype=bool)
        for axis, side, c in np.ndindex(grid.dim, 2, grid.dim):
            if model.physics.holds(axis, side, c):
                np.moveaxis(free[c], -1 - axis, 0)[-side] = False
        self.free, self.size, controlled = np.flatnonzero(free), free.size, np.zeros(0, dtype=int)
        if self.walls:
            controlled = (math.prod(counts) * np.c_[: grid.dim] + self.walls.nodes)[self.walls.moves]
        self.moving = np.union1d(self.free, controlled)  # in order, so that no block's rows need sorting
        self.controlled = np.searchsorted(self.moving, controlled)
        self.resistances = [matrix[self.free][:, self.moving] for matrix in resistances]
        self.divergence, self.free_divergence = pressures.rows[:, self.moving], pressures.rows[:, self.free]

    @cached_property
    def mass(self) -> sparse.csr_matrix:
        return sparse.block_diag([lines.product(self.grid.mass(2))] * self.grid.dim, "csr")

    @cached_property
    def wall_cost(self) -> sparse.csr_matrix:
        """R over β_wall."""
        assert self.walls is not None
        cost = sparse.block_diag([self.walls.cost[moves][:, moves] for moves in self.walls.moves], "coo")
        places = self.controlled[cost.row], self.controlled[cost.col]
        return sparse.csr_matrix((cost.data, places), (len(self.moving),) * 2)


def assembled(model: Model) -> FlowMatrices | None:
    """Those of a model's finest grid, on rank 0. They are made once. Collective."""
    steady = model.instant
    pressures = steady.once(Pressures, 0, lambda: Pressures(steady, 0), lasting=True)
    stages = model.stages() if model.staged else [steady]

    def create() -> FlowMatrices | None:
        resistances = [stage.steady_equations().resistance_matrix() for stage in stages]
        return None if model.comm.rank else FlowMatrices(steady, pressures, resistances)

    return (model if len(stages) > 1 else steady).once(FlowMatrices, 0, create)


class Optimality:
    """For one problem and β. Its `units` of u, p, w and q make the blocks of one size, whatever the problem's own."""

    def __init__(self, flow: FlowMatrices, problem: Problem, beta: float) -> None:
        self.flow, self.problem, self.beta, self.steps = flow, problem, beta, problem.steps or 1
        box, firsts = flow.grid.box, flow.size * np.c_[: self.steps]
        self.free, self.moving = (firsts + flow.free).ravel(), (firsts + flow.moving).ravel()
        self.controlled = (len(flow.moving) * np.c_[: self.steps] + flow.controlled).ravel()
        self.multipliers = self.steps * flow.pressures.rows.shape[0]
        self.constraints = len(self.free) + self.multipliers - self.steps * flow.pressures.adjoint_pins.nnz
        self.schedule = problem.schedule
        self.mixing: Any = self.schedule and sparse.kron(
            self.schedule.matrices()[0], sparse.identity(len(flow.moving)), "csr"
        )
        h = math.prod(box.spacing) ** (1 / box.dim)
        friction = flow.physics.friction(h) + (
            problem.density / self.schedule.interval * h**2 / 50 if self.schedule else 0
        )
        gamma = problem.tracking + problem.gamma_p * (friction / min(box.sides)) ** 2
        ratio = min(math.sqrt(beta * gamma), LOPSIDED * gamma * h**2 / friction)
        u = (friction * h ** (box.dim - 2) * ratio) ** -0.5
        self.units = u, h ** (1 - box.dim) / (u * ratio), u * ratio, h ** (1 - box.dim) / u

    def blocks(
        self,
        tracking: sparse.spmatrix | None,
        pressure_tracking: sparse.spmatrix | None,
        force_mass: sparse.spmatrix | None,
        convection: Linearisation | None,
    ) -> Blocks:
        """The matrix in those units, for Q, Qp and M on all nodes. None stands for zero, or for the plain M."""
        flow, problem, pressures, (u, p, w, q) = self.flow, self.problem, self.flow.pressures, self.units
        state = sparse.csr_matrix((self.steps * flow.size,) * 2 if tracking is None else tracking)
        resistances = flow.resistances * (self.steps // len(flow.resistances))
        resistance = sparse.block_diag(resistances, "csr") if self.steps > 1 else resistances[0]
        divergence = self._staged(flow.divergence)
        if convection:
            state, resistance = (
                state + convection.curvature,
                resistance + convection.momentum[self.free][:, self.moving],
            )
        state = state[self.moving][:, self.moving]
        if flow.walls:
            state = state + problem.wall_beta(flow.grid.box, self.beta) * self._staged(flow.wall_cost)
        if self.schedule:
            rate = sparse.kron(self.schedule.matrices()[1], flow.mass[flow.free][:, flow.moving], "csr")
            resistance, divergence = resistance @ self.mixing + problem.density * rate, divergence @ self.mixing
            state = self.mixing.T @ state @ self.mixing
        pressure, fluid = (
            self._staged(pressures.pins(tracked=pressure_tracking is not None)),
            self._staged(pressures.fluid),
        )
        if pressure_tracking is not None:
            pressure = pressure + p * p * fluid.T @ pressure_tracking @ fluid
        compliance = None if pressures.compliance is None else p * q * self._staged(pressures.compliance)
        mass = (self._staged(flow.mass) if force_mass is None else force_mass).tocsr()[self.free][:, self.free]
        momentum, gradient, divergence = (
            -u * w * resistance,
            -p * w * self._staged(flow.free_divergence),
            -u * q * divergence,
        )
        return [
            [u * u * state, None, momentum.T, divergence.T],
            [None, pressure, gradient, compliance],
            [momentum, gradient.T, -w * w / self.beta * mass, None],
            [divergence, compliance, None, self._staged(pressures.adjoint_pins)],
        ]

    def solve(
        self,
        inverse: Callable[..., np.ndarray],
        loads: np.ndarray,
        wall_load: np.ndarray,
        convection: Linearisation | None,
        out: np.ndarray,
    ) -> np.ndarray:
        """b for the nodal loads of the state and, with convection, of the adjoint. `out` gets w/β and ρN(u)δu."""
        (u, _, w, _), walls, zeros = self.units, self.flow.walls, np.zeros(self.multipliers)
        staged = (len(loads), self.flow.grid.dim, self.steps, -1)
        moves = np.tile(walls.moves.ravel(), self.steps) if walls else np.zeros(0, dtype=bool)
        loads, state = loads.reshape(staged).swapaxes(1, 2).reshape(len(loads), -1), np.zeros(len(self.moving))
        state[self.controlled] = u * self.beta * wall_load[moves]
        state -= u * loads[1, self.moving] if convection else 0
        solution = inverse(self.mixing.T @ state if self.schedule else state, zeros, -w * loads[0, self.free], zeros)
        velocity = u * (self.mixing @ solution[: len(state)] if self.schedule else solution[: len(state)])
        found, moved = np.zeros(loads.shape), np.zeros_like(wall_load)
        found[0, self.free] = w / self.beta * solution[len(state) + len(zeros) :][: len(self.free)]
        moved[moves] = velocity[self.controlled]
        if convection:
            found[1, self.moving] = velocity
            found[1] = convection.momentum @ found[1]
        out.reshape(staged)[...] = found.reshape(len(loads), self.steps, staged[1], -1).swapaxes(1, 2)
        return moved

    def _staged(self, matrix: sparse.spmatrix) -> sparse.spmatrix:
        return sparse.block_diag([matrix] * self.steps, "csr") if self.steps > 1 else matrix
