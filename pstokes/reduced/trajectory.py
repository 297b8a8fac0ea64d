"""The flow of all stages for one value of the unknowns, with its linearised and its adjoint sweeps.

A steady problem has one stage. Arrays of functions have the stage as their first index. Every method is collective.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pstokes.control.equations import Flow
from pstokes.control.model import Model
from pstokes.control.varying import VaryingEquations
from pstokes.errors import NotConverged
from pstokes.fem.coefficients import Coefficients
from pstokes.fem.kronecker import Kronecker
from pstokes.optimise.flow import NavierStokes, Preconditioned
from pstokes.optimise.gmres import StepSolver
from pstokes.optimise.outcome import Watcher
from pstokes.problem.physics import Varying
from pstokes.problem.schedule import History, Schedule
from pstokes.reduced.data import Drive
from pstokes.reduced.fluid import Fluid
from pstokes.reduced.maps import Bag
from pstokes.reduced.step import Linear, Reactions, Step
from pstokes.runtime.parallel import Owner
from pstokes.stokes.varying.solver import FACTORED
from pstokes.unsteady.courant import Courant

MOST_STEPS = 200  # for a viscosity of the shear rate
SETTLED, STALLED = 1e-11, 1e-8  # their relative size at the end, and that below which only rounding can stop them


class Stepping:
    """What all trajectories of a problem share. `solver` preconditions a steady flow's convection."""

    def __init__(self, model: Model, fluid: Fluid | None, solver: StepSolver | None, watcher: Watcher) -> None:
        self.model, self.fluid, self.solver, self.watcher = _without_law(model.instant), fluid, solver, watcher
        if fluid and fluid.rough and model.problem.stokes_solver == "transform" and model.box.dim == 2:
            solver_name = "direct" if math.prod(model.box.cells) <= FACTORED[2] else "transform"
            self.model = self.model.with_problem(replace(self.model.problem, stokes_solver=solver_name))
        self.space, problem, grid = self.model.spaces()[0], model.problem, model.grids[0]
        self.schedule, self.steps = problem.schedule or Schedule(math.inf, 1, "euler"), problem.steps or 1
        self.density, self.timed, self.convection = problem.density, bool(problem.time), self.model.convection()
        self.explicit = problem.convective and self.schedule.explicit
        self.implicit = problem.convective and not self.explicit
        nodes, vertices = grid.layouts[2], grid.layouts[1]
        self.divergence = [
            (Kronecker(x, nodes, vertices), Kronecker([f.T for f in x], vertices, nodes)) for x in grid.derivatives()
        ]

    def step(self, model: Model, n: int) -> Step:
        """For a steady model with this stage's coefficients."""
        model = model.with_drag(self.density * self.schedule.weight(n)) if self.timed else model
        return Step(Linear(model, self.divergence), self._navier_stokes if self.implicit else None)

    def _navier_stokes(self, model: Model, stokes_flow: np.ndarray) -> NavierStokes:
        if self.solver:
            return Preconditioned(model, self.density, stokes_flow, 1.0, self.solver)
        return NavierStokes(model, self.density, stokes_flow)


def _without_law(model: Model) -> Model:
    """The same with the viscosity of a typical shear rate, since a `Fluid` gives the true one."""
    if not (isinstance(given := model.problem.viscosity, Varying) and given.law):
        return model
    return model.with_problem(
        replace(model.problem, viscosity=Varying(given, given.formula, given.sample, given.times, None))
    )


class Trajectory(Owner):
    """`guess` is an earlier one's velocity. `coefficients` holds each stage's, plain and linearised, if they vary."""

    def __init__(self, of: Stepping, drive: Drive, unknowns: Bag, guess: np.ndarray | None) -> None:
        self.of, self.space, self.steps, self.initial = of, of.space, list[Step](), drive.initial
        self.coefficients: list[tuple[Coefficients, Coefficients]] = []
        self._models: list[Model] = []

        def solve(n: int, load: np.ndarray, before: np.ndarray) -> Flow:
            start = guess[n] if guess is not None else before if of.timed else None
            return self._solve(n, (load, drive.lift[n], drive.motion[n]), unknowns, start)

        courant = Courant(of.model, of.schedule, of.density)

        def convected(n: int, velocity: np.ndarray) -> np.ndarray:
            nodal = self.space.synthesise(velocity)
            if n >= 0:
                courant.check(nodal, n + 1)
            return of.convection.load(nodal)

        self.flow = self._sweep(drive, solve, convected)
        self.nodal = np.stack([self.space.synthesise(u) for u in (self.initial, *self.flow.velocity)])  # u(0) is first

    @property
    def residual(self) -> float:
        """The greatest that Newton's method has left of an implicit convection."""
        return max((step.about[1].residual for step in self.steps if step.about), default=0.0)

    def release(self) -> None:
        """Free its own solvers, whose ordering the next trajectory then takes over. It can still set them up anew."""
        for step in self.steps if self.of.fluid else ():
            if isinstance(step.linear.equations, VaryingEquations):
                step.linear.equations.release()

    def tangent(self, drive: Drive, tolerance: float) -> Flow:
        """`tolerance` is that of an implicit convection."""

        def convected(n: int, change: np.ndarray) -> np.ndarray:
            return self.of.convection.derivative(self.nodal[n + 1], self.space.synthesise(change))

        return self._sweep(
            drive, lambda n, load, _: self.steps[n].tangent(load, drive.lift[n], drive.motion[n], tolerance), convected
        )

    def adjoint(
        self, loads: np.ndarray, sources: np.ndarray | None, reactions: bool, tolerance: float
    ) -> tuple[Drive, np.ndarray]:
        """The transpose of `tangent`, and the adjoint's pressure. Without `reactions`, the lift's part is left zero."""
        of, history, found = self.of, History(self.of.schedule, backwards=True), list[Reactions]()
        w, lifts = np.zeros(loads.shape), np.zeros(self.nodal[1:].shape)
        for done, n in enumerate(history.order):
            of.watcher.stepped(done, of.schedule) if of.timed else None
            load = loads[n] + of.density * self.space.mass(history.past) if done else loads[n]
            if of.explicit:
                load = load - self._transposed(n, self.nodal[n + 1], w)
            found.insert(0, self.steps[n].adjoint(load, None if sources is None else sources[n], reactions, tolerance))
            w[n], lifts[n] = found[0].flow.velocity, found[0].lift
            history.record(n, w[n])
        initial = -of.density * self.space.mass(of.schedule.rate(np.zeros(of.steps), 1.0) @ w)
        initial -= self._transposed(-1, self.nodal[0], w) if of.explicit else 0
        return Drive(w, lifts, np.array([x.motion for x in found]), initial), np.array([x.flow.pressure for x in found])

    def curvature(self, w: np.ndarray, initial: np.ndarray, changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the adjoint's loads and the derivative by u(0) lose to convection, if u(0) and the stages change."""
        found = [self._transposed(n, self.space.synthesise(x), w) for n, x in enumerate((initial, *changes), -1)]
        return np.array(found[1:]), found[0]

    def _transposed(self, n: int, nodal: np.ndarray, w: np.ndarray) -> np.ndarray:
        """ρN(u)ᵀ on the adjoints of the stages whose convection has the velocity of stage n."""
        of = self.of
        lags = [(lag, of.schedule.extrapolation(n + lag)[lag - 1]) for lag in (1, 2)] if of.explicit else [(0, 1.0)]
        parts = [weight * w[n + lag] for lag, weight in lags if 0 <= n + lag < len(w)]
        return of.density * of.convection.transposed(nodal, self.space.synthesise(sum(parts, 0 * w[0])))

    def _sweep(
        self,
        drive: Drive,
        solve: Callable[[int, np.ndarray, np.ndarray], Flow],
        convected: Callable[[int, np.ndarray], np.ndarray],
    ) -> Flow:
        of, history, flows, before = self.of, History(self.of.schedule, initial=drive.initial), [], drive.initial
        earlier = [np.zeros(())] * 2  # the convective loads of the last two stages
        for n in history.order:
            of.watcher.stepped(n, of.schedule) if of.timed else None
            load = drive.load[n] + of.density * self.space.mass(history.past) if of.timed else drive.load[n]
            if of.explicit:
                earlier = [convected(n - 1, before), earlier[0]]
                load -= of.density * sum(
                    x * weight for x, weight in zip(earlier, of.schedule.extrapolation(n), strict=True)
                )
            flows.append(solve(n, load, before))
            history.record(n, before := flows[-1].velocity)
        return Flow(*map(np.array, zip(*flows, strict=True)))

    def _solve(self, n: int, drive: tuple[np.ndarray, ...], unknowns: Bag, start: np.ndarray | None) -> Flow:
        of, fluid = self.of, self.of.fluid
        if fluid is None:
            self.steps.append(of.step(of.model.at(n, of.schedule.time_of(n)), n))
        elif fluid.thinning:
            return self._solve_thinning(fluid, n, drive, unknowns, start)
        else:
            new = fluid.staged or not n
            self.coefficients.append(fluid.at(n, unknowns, 0 * drive[1]) if new else self.coefficients[0])
            self._models += [self.keep(of.model.with_coefficients(self.coefficients[n][0]))] if new else []
            self.steps.append(of.step(self._models[-1], n))
        return self.steps[n].solve(drive[0], drive[1], drive[2], start)

    def _solve_thinning(
        self, fluid: Fluid, n: int, drive: tuple[np.ndarray, ...], unknowns: Bag, start: np.ndarray | None
    ) -> Flow:
        """From Picard's iteration to Newton's, as the steps grow small. The linearised solves need the latter."""
        of, held, (load, lift, motion) = self.of, self.keep(Owner()), drive
        if start is None or not self.space.norm(start):
            start = of.step(of.model.at(n, of.schedule.time_of(n)), n).linear.state(load, lift, motion).velocity
        share, before = 0.5, math.inf
        for _ in range(MOST_STEPS):
            nodal = self.space.synthesise(start)
            plain, linearised = fluid.at(n, unknowns, nodal, share)
            held.destroy()
            step = of.step(held.keep(of.model.with_coefficients(linearised)), n)
            flow = step.solve(load + self.space.analyse(linearised(nodal) - plain(nodal)), lift, motion, start)
            size = self.space.norm(flow.velocity - start) / (self.space.norm(flow.velocity) or 1)
            if share == 1 and (size <= SETTLED or before / 2 < size <= STALLED):
                self.steps.append(step)
                self.coefficients.append((plain, linearised))
                return flow
            share = (
                share / 2
                if size > max(before, STALLED)
                else 1.0
                if size < 1e-5
                else min(1 - math.sqrt(min(size, 1)), (1 + share) / 2)
            )
            start, before = flow.velocity, size
        raise NotConverged(f"the flow of this viscosity was not found in {MOST_STEPS} steps")
