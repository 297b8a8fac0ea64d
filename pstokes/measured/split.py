"""The split fit's second half: inertia's pressure, from one Poisson problem on the sampled window.

A fit with no inertia gives u, p₀ and f₀. With F = f₀ + ρ(u·∇)u + ρ ∂u/∂t, the pressure is p₀ + q and the force F + ∇q,
where q makes that force least over the window. q is Q2 like the force, which would else have a jump at every cell.
"""

from __future__ import annotations

import dataclasses
import math
from functools import partial
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from pstokes.control.model import Model
from pstokes.control.objective import State
from pstokes.fem.gauss import LAW_POINTS, Gauss
from pstokes.fem.kronecker import kronecker
from pstokes.fem.shell import Shell, on_arrays, set_shell_pc, shell_mat
from pstokes.measured.poisson import Gradient, Poisson
from pstokes.optimise.outcome import Change
from pstokes.problem.fields import Field
from pstokes.runtime import solvers
from pstokes.runtime.parallel import Owner

TOLERANCE, ROUGH = 1e-8, 1e-2  # for a result, and for its response to noise
# A cell that the window's edge cuts has made-up flow too, so it weighs as this power of its share in the window. That
# takes a fifth off the pressure's error in a slow flow. Lighter cells would slow CG.
CUT_POWER, LIGHTEST = 3, 0.03
NAME = "the split fit's Poisson solver"


class Jitter(NamedTuple):
    """How far noise moves a split fit, in rms over the window."""

    velocity: float
    force: float


class Split(Owner):
    """On a model's finest grid. A cell counts if `window` is 1 in some of it, and none of it is solid.

    Beyond those cells, q makes the force least with the window's values given. An `unsteady` force is the function
    ρ ∂u/∂t. Every method is collective.
    """

    def __init__(self, model: Model, window: Field) -> None:
        self.gauss, self.spaces, comm = model.gauss(0, LAW_POINTS), model.spaces(), model.comm
        self.density, self.solid = model.problem.density * model.problem.convective, model.solid()
        self.gradient = model.once(Gradient, 0, lambda: Gradient(self.gauss))
        self.poisson = model.once(Poisson, 0, lambda: Poisson(self.gauss.grid))
        self.everywhere = Gauss(self.gauss.grid, LAW_POINTS).weights  # the model's own leave out the solid
        # Weights that varied within a cell would leave some of its functions all but free, and CG slow.
        shares = self._by_cells(window(self.gauss.coordinates)[0])
        self.weights = self.everywhere * np.maximum(shares**CUT_POWER, LIGHTEST) * (shares > 0)
        if self.solid:
            self.weights *= self._by_cells(self.gauss.weights / self.everywhere) > 1 - 1e-9
        self.volume, self.outflow = comm.allreduce(self.weights.sum()), _on_outflows(model)
        size = self.gauss.nodes.size
        self.ksp = self.keep(PETSc.KSP().create(comm))
        self.ksp.setOptionsPrefix(model.prefix + "split_")
        self.ksp.setOperators(self.keep(shell_mat(comm, size, size, self._multiply)))
        set_shell_pc(self.ksp.getPC(), Shell(self._precondition))
        defaults = {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_rtol": TOLERANCE, "ksp_max_it": 1000}
        solvers.set_up(self.ksp, NAME, defaults)
        self.tolerance = self.ksp.getTolerances()[0]

    def complete(self, state: State, unsteady: np.ndarray | None = None) -> State:
        """From the state of a fit with no inertia to that with the true pressure and force."""
        space = self.spaces[0]
        velocity = space.synthesise(state.velocity)
        control, pressure = self._balance(state, self._carried(velocity, velocity), unsteady, self.tolerance)
        figures = state.diagnostics | {"control_norm": space.norm(control[: space.size])}
        return dataclasses.replace(state, control=control, pressure=pressure, diagnostics=figures)

    def change(self, velocity: np.ndarray, change: Change, unsteady: np.ndarray | None = None) -> Change:
        """The derivative of `complete`, at a state with this velocity."""
        u, moved = map(self.spaces[0].synthesise, (velocity, change.velocity))
        control, pressure = self._balance(change, self._carried(u, moved) + self._carried(moved, u), unsteady, ROUGH)
        return Change(control, change.velocity, pressure)

    def jitter(self, velocity: np.ndarray, change: Change) -> Jitter:
        """From the fit's response to one draw of the noise, which has enough degrees of freedom to stand for all."""
        return Jitter(self.rms(change.velocity), self.rms(self.change(velocity, change).control))

    def rms(self, function: np.ndarray) -> float:
        """That of a force's or a velocity's length over the window."""
        space = self.spaces[0]
        return self._rms(self.gauss.evaluate(space.synthesise(function[: space.size])))

    def convection(self, velocity: np.ndarray) -> float:
        """The rms of ρ(u·∇)u over the window."""
        u = self.spaces[0].synthesise(velocity)
        return self._rms(self._carried(u, u)) if self.density else 0.0

    def _rms(self, values: np.ndarray | float) -> float:
        return math.sqrt(self.gauss.grid.comm.allreduce(np.sum(self.weights * values**2)) / (self.volume or 1))

    def _carried(self, carrier: np.ndarray, carried: np.ndarray) -> np.ndarray | float:
        """ρ(a·∇)v at the Gauss points, from nodal arrays."""
        if not self.density:
            return 0.0
        speeds = self.gauss.evaluate(carrier)
        return self.density * np.array([(speeds * self.gradient(component)).sum(axis=0) for component in carried])

    def _balance(
        self, fit: State | Change, convection: np.ndarray | float, unsteady: np.ndarray | None, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The control and the pressure."""
        (space, pressures), gauss, gradient = self.spaces, self.gauss, self.gradient
        stokes_force = fit.control[: space.size] + (0 if unsteady is None else unsteady)
        force = gauss.evaluate(space.synthesise(stokes_force)) + convection
        # The whole box's q is the start. CG then changes the margin's only by a harmonic function.
        potential = -self.poisson(gradient.load(self.everywhere * force))
        right = -gradient.load(self.weights * (force + gradient(potential)))
        correction = np.zeros(right.size)
        self.ksp.setTolerances(rtol=tolerance)
        on_arrays(gauss.grid.comm, partial(solvers.solve_inner, self.ksp, name=NAME), right.ravel(), correction)
        potential += correction.reshape(potential.shape)
        if self.outflow is not None:  # which fixes the pressure's level
            potential -= space.dot(self.outflow, potential)
        force = space.inverse_mass(space.analyse(gauss.load(gauss.weights * (force + gradient(potential)))))
        to_vertices = [line.mixed_mass() for line in gauss.grid.lines]
        load = kronecker(to_vertices, potential[None], space.nodes, pressures.nodes)
        pressure = fit.pressure + pressures.inverse_mass(pressures.analyse(load))
        if self.solid:
            nodal = pressures.synthesise(pressure)
            pressure = pressures.represent(self.solid.parts.centred(nodal.ravel()).reshape(nodal.shape))
        return np.concatenate([force, fit.control[space.size :]]), pressure

    def _multiply(self, potential: np.ndarray, out: np.ndarray) -> None:
        out[:] = self.gradient.load(self.weights * self.gradient(potential.reshape(self.gauss.nodes.shape))).ravel()

    def _precondition(self, load: np.ndarray, out: np.ndarray) -> None:
        out[:] = self.poisson(load.reshape(self.gauss.nodes.shape)).ravel()

    def _by_cells(self, values: np.ndarray) -> np.ndarray:
        """At each Gauss point, the mean of its cell's values."""
        shape, dim = self.gauss.layout.shape, self.gauss.grid.dim
        cells = np.broadcast_to(values, shape).reshape(
            [n for count in shape for n in (count // LAW_POINTS, LAW_POINTS)]
        )
        return np.broadcast_to(cells.mean(axis=tuple(range(1, 2 * dim, 2)), keepdims=True), cells.shape).reshape(shape)


def _on_outflows(model: Model) -> np.ndarray | None:
    """The nodal array of the weights that give a mean over the outflow walls' nodes, if there are any. Collective."""
    grid, walls = model.grids[0], [wall for wall, kind in enumerate(model.physics.walls) if kind == "outflow"]
    if not walls:
        return None
    on_walls = np.zeros(grid.layouts[2].shape)
    for wall in walls:
        on_walls += grid.coordinates()[wall // 2] == grid.box.domain[wall]
    return on_walls / model.comm.allreduce(on_walls.sum())
