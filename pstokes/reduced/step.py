"""The equations of one stage, or of a steady problem: their solution, their linearisation and its transpose."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pstokes.control.equations import Flow
from pstokes.control.model import Model
from pstokes.errors import NotConverged
from pstokes.fem.kronecker import Kronecker
from pstokes.optimise.flow import NavierStokes, Point

TOLERANCE = 1e-12  # of the nonlinear and the linearised solves
LEAST_STRIDE = 0.01  # of a continuation in the convection


class Reactions(NamedTuple):
    """An adjoint's flow, and a scalar's derivatives by the nodal lift and by the solids' constraints' values."""

    flow: Flow
    lift: np.ndarray
    motion: np.ndarray


class Linear:
    """A steady model's linear equations, for any velocity of its walls and solids. Every method is collective.

    What would leave a closed part of the fluid is made evenly throughout it.
    """

    def __init__(self, model: Model, divergence: list[tuple[Kronecker, Kronecker]]) -> None:
        self.model, self.equations, self.solid, self.divergence = (
            model,
            model.steady_equations(),
            model.solid(),
            divergence,
        )
        self.velocity, self.pressure = model.spaces()

    def state(self, load: np.ndarray, lift: np.ndarray, motion: np.ndarray) -> Flow:
        solid, equations, ranks = self.solid, self.equations, self.velocity.grid.ranks
        if not ranks.comm.allreduce(bool(lift.any() or motion.any()), max):
            return Flow(*equations.stokes.solve(load))
        load = load - self.velocity.analyse(equations.resistance(lift))
        source = np.asarray(sum(rows(part[None]) for (rows, _), part in zip(self.divergence, lift, strict=True)))
        if solid is None:
            u, p = equations.stokes.solve(load, self.pressure.analyse(source))
        else:
            values = motion - ranks.sum(solid.rows @ lift.ravel())
            source = solid.parts.balanced(source.ravel(), values).reshape(source.shape)
            response = equations.around_solids.respond(load, self.pressure.analyse(source), values)
            u, p = response.velocity, equations.around_solids.fluid_pressure(response)
        return Flow(u + self.velocity.represent(lift), p)

    def adjoint(self, load: np.ndarray, source: np.ndarray | None, reactions: bool) -> Reactions:
        """The transpose of `state`. Without `reactions` it has only the flow."""
        solid, equations, motion = self.solid, self.equations, np.zeros(0)
        if solid is None:
            flow = Flow(*equations.stokes.solve(load, source))
            q = self.pressure.synthesise(flow.pressure) if reactions else motion
        else:
            response = equations.around_solids.respond(load, *equations.around_solids.sources(source))
            flow = Flow(response.velocity, equations.around_solids.fluid_pressure(response))
            q, motion = solid.parts.levelled(self.pressure.synthesise(response.pressure), response.multipliers)
        if not reactions:
            return Reactions(flow, np.zeros(()), motion)
        lift = self.velocity.nodal_load(load) - equations.resistance(self.velocity.synthesise(flow.velocity))
        lift += np.concatenate([columns(q) for _, columns in self.divergence])
        return Reactions(flow, lift - (solid.rows.T @ motion).reshape(lift.shape) if solid else lift, motion)


def _by_continuation(equations: NavierStokes) -> tuple[Point, bool]:
    """From the Stokes flow, with a rising share of the convection."""
    density, velocity, done, stride = equations.density, equations.stokes_flow, 0.0, 0.25
    while stride > LEAST_STRIDE and done < 1:
        equations.density = (share := min(done + stride, 1)) * density
        point, met = equations.solve(velocity, TOLERANCE if share == 1 else 1e-3)
        velocity, done, stride = (point.velocity, share, 2 * stride) if met else (velocity, done, stride / 4)
    equations.density = density
    return point, done == 1


class Step:
    """`linear` has the linearised viscosity, and `convective` gives the Navier–Stokes equations around a Stokes flow,
    if the convection is implicit. Every method is collective."""

    def __init__(self, linear: Linear, convective: Callable[[Model, np.ndarray], NavierStokes] | None) -> None:
        self.linear, self.convective = linear, convective
        self.about: tuple[NavierStokes, Point] | None = None

    def solve(self, load: np.ndarray, lift: np.ndarray, motion: np.ndarray, guess: np.ndarray | None) -> Flow:
        """The flow, about which the other methods then linearise. Raises `NotConverged`."""
        flow = self.linear.state(load, lift, motion)
        if self.convective is None:
            return flow
        equations = self.convective(self.linear.model, flow.velocity)
        point, met = equations.solve(flow.velocity if guess is None else guess, TOLERANCE)
        if not met:
            point, met = _by_continuation(equations)
        if not met:
            raise NotConverged("no Navier–Stokes flow was found; try more -cells, or more -steps in time")
        self.about = equations, point
        return self._less(flow, equations.density * equations.convection.load(point.nodal))

    def tangent(self, load: np.ndarray, lift: np.ndarray, motion: np.ndarray, tolerance: float) -> Flow:
        flow = self.linear.state(load, lift, motion)
        return self._less(flow, self._convected(flow.velocity, False, tolerance)) if self.about else flow

    def adjoint(self, load: np.ndarray, source: np.ndarray | None, reactions: bool, tolerance: float) -> Reactions:
        """The transpose of `tangent`."""
        if self.about:
            load = load - self._convected(self.linear.adjoint(load, source, False).flow.velocity, True, tolerance)
        return self.linear.adjoint(load, source, reactions)

    def _convected(self, plain: np.ndarray, transposed: bool, tolerance: float) -> np.ndarray:
        """ρN(u)x or its transpose, for the linearised flow x whose Stokes flow is `plain`."""
        assert self.about is not None
        equations, point = self.about
        found = equations.linear_solve(point, plain, tolerance, lambda _: False, transposed)[0]
        return equations.derivative(point.nodal, transposed)(found)

    def _less(self, flow: Flow, load: np.ndarray) -> Flow:
        u, p = self.linear.equations.stokes.solve(load)
        return Flow(flow.velocity - u, flow.pressure - p)
