"""J and the constraints as functions of one vector that holds all controls and unknowns.

Within, sums over the stages lack Δt, as they do in the terms of J. Every method is collective.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pstokes.control.equations import Flow
from pstokes.control.objective import Objective
from pstokes.errors import InputError
from pstokes.optimise.gmres import StepSolver
from pstokes.optimise.outcome import Guess, Watcher
from pstokes.problem.statement import Statement
from pstokes.reduced.blocks import Block, ConstrainedForce, Declared, Force, OnSurfaces, Walls
from pstokes.reduced.data import Data, Drive
from pstokes.reduced.fluid import Fluid
from pstokes.reduced.maps import Bag, Mapped
from pstokes.reduced.periodic import PeriodicTrajectory
from pstokes.reduced.places import Places
from pstokes.reduced.quantities import Measured, Quantities
from pstokes.reduced.surface_force import CONTROL, RATE
from pstokes.reduced.trajectory import Stepping, Trajectory
from pstokes.runtime.parallel import Owner


class Functional(Owner):
    """`objective` is the problem's at the unknowns' starts, with its tracking terms."""

    def __init__(
        self, objective: Objective, statement: Statement, beta: float, solver: StepSolver | None, watcher: Watcher
    ) -> None:
        model, problem = objective.model, objective.model.problem
        if refused := problem.given("max_force", "sparsity"):
            raise InputError(
                f"-{refused[0]} cannot go with -unknowns, -constraint, -scheme imex, a ReducedFunctional, or an "
                "-objective that is not a convex quadratic integral"
            )
        self.objective, self.statement, self.beta, self.model = objective, statement, beta, model
        self.controls, self.places, constraints = (
            model.controls(beta),
            self.keep(Places(model, statement)),
            objective.constraints,
        )
        self.force = (
            None
            if problem.forceless
            else ConstrainedForce(self.controls, constraints)
            if constraints
            else Force(self.controls)
        )
        self.walls = Walls(self.controls, walls) if (walls := model.walls()) else None
        offset = objective.given.wall_offset
        self.offset_cost = beta / 2 * self.dot(offset, self.controls.other_mass(offset))
        self.quantities = Quantities(
            self.places, statement, objective.given.fields, self.force.degree if self.force else None
        )
        self.data, self.fluid = Data(self.places, statement, objective.given), Fluid.of(self.places, statement)
        if self.fluid and problem.scheme == "periodic":
            raise InputError(
                "-scheme periodic cannot go with an unknown or shear_rate in -viscosity or -drag here: use bdf2"
            )
        self.stepping = Stepping(model, self.fluid, solver, watcher)
        readers = [*self.data.sites, *((part, [part.site]) for _, part in self.quantities.parts)]
        readers += [(self.fluid.coefficients, [self.fluid.site])] if self.fluid else []
        self.declared: list[Declared] = []
        for unknown in statement.unknowns:
            sites = [
                x for part, some in readers for x in some if any(s.entry == unknown.name for s in part.sources.values())
            ]
            seen = self.places.surface in sites if self.places.solid and unknown.axes else False
            kind = OnSurfaces if seen and set(sites) <= set(self.places.boundary) else Declared
            self.declared.append(kind(unknown, model.grids[0], self.places.times, list(dict.fromkeys(sites))))
        self.blocks: list[Block] = [*filter(None, (self.force, self.walls)), *self.declared]
        self._cuts = np.cumsum([0, *(block.size for block in self.blocks)])
        self.start, self.lower, self.upper = (
            self.join([np.broadcast_to(getattr(block, name), block.size) for block in self.blocks])
            for name in ("start", "lower", "upper")
        )
        self.data.start_at(self.unknowns(self.start))
        self.reactions = self.walls is not None or any(part.entry == 1 for part in self.data.parts)

    def split(self, vector: np.ndarray) -> dict[Block, np.ndarray]:
        """Views of its parts."""
        return dict(zip(self.blocks, np.split(vector, self._cuts[1:]), strict=False))

    def join(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        return np.concatenate([np.zeros(0), *parts])

    def dot(self, function: np.ndarray, dual: np.ndarray) -> float:
        return self.model.grids[0].ranks.dot(function, dual)

    def mass(self, function: np.ndarray) -> np.ndarray:
        return self.join([block.mass(part) for block, part in self.split(function).items()])

    def inverse_mass(self, dual: np.ndarray) -> np.ndarray:
        return self.join([block.inverse_mass(part) for block, part in self.split(dual).items()])

    def vector(self, guess: Guess | None) -> np.ndarray:
        """The start, with what a guess has in its place, within the bounds."""
        x = self.start.copy()
        parts = self.split(x)
        if guess:
            force, others = self.controls.split(guess.control)
            if self.force:
                parts[self.force][:] = self.force.of_function(force)
            if self.walls:
                parts[self.walls][:] = others
            for block in self.declared:
                if block.name in (guess.unknowns or {}):
                    parts[block][:] = (guess.unknowns or {})[block.name][block.active]
        return np.clip(x, self.lower, self.upper)

    def unknowns(self, x: np.ndarray, change: bool = False) -> Bag:
        parts = self.split(x)
        return {block.name: block.values(parts[block], change) for block in self.declared}

    def controlled(self, drive: Drive, x: np.ndarray) -> Drive:
        """Add the force and the controlled walls to what drives the flow."""
        parts, by_stage, walls = self.split(x), self.controls.space.by_stage, self.model.walls()
        if self.force:
            drive.load[:] += by_stage(self.force.load(parts[self.force]))
        for lift, wall in zip(drive.lift, by_stage(parts[self.walls]), strict=True) if self.walls else ():
            walls.add_to(lift, walls.balance(wall))  # type: ignore[union-attr]
        return drive

    def variables(self, x: np.ndarray, flow: Flow, initial: np.ndarray) -> Bag:
        """The bag's entries besides the unknowns, as far as they are read. They are linear in the arguments."""
        (velocity, pressure), entries, names = (
            self.model.instant.spaces(),
            self.quantities.entries,
            self.statement.components,
        )
        nodal = np.stack([velocity.synthesise(u) for u in flow.velocity], axis=1)
        bag = dict(zip(names, nodal, strict=True))
        if "p" in entries:
            bag["p"] = self._gauged(np.array([pressure.synthesise(p)[0] for p in flow.pressure]))
        for c, name in enumerate(names):
            if RATE + name in entries:
                bag[RATE + name] = self.stepping.schedule.rate(nodal[c], velocity.synthesise(initial)[c])
            if self.force and CONTROL + name in entries:
                bag[CONTROL + name] = self.force.components(self.split(x)[self.force])[c]
        return bag

    def duals(self, bag: Bag) -> tuple[np.ndarray, np.ndarray | None, np.ndarray, np.ndarray | float]:
        """The transpose of `variables`: dual vectors of the stages' u and p, of u(0) and of the force."""
        (velocity, pressure), names, schedule = (
            self.model.instant.spaces(),
            self.statement.components,
            self.stepping.schedule,
        )
        loads, initial = np.array([bag[name] for name in names]), np.zeros((len(names), *velocity.nodes.shape))
        for c, name in enumerate(names):
            if RATE + name in bag:
                loads[c] += schedule.rate(bag[RATE + name], transposed=True)
                initial[c] = np.tensordot(schedule.rate(np.zeros(schedule.steps), 1.0), bag[RATE + name], 1)
        sources = np.array([pressure.analyse(x[None]) for x in self._gauged(bag["p"], True)]) if "p" in bag else None
        forces = [bag.get(CONTROL + name) for name in names]
        some = next((x for x in forces if x is not None), None)
        force = (
            0.0
            if some is None or not self.force
            else self.force.of_components(np.array([0 * some if x is None else x for x in forces]))
        )
        return np.array([velocity.analyse(x) for x in loads.swapaxes(0, 1)]), sources, velocity.analyse(initial), force

    def _gauged(self, pressures: np.ndarray, transposed: bool = False) -> np.ndarray:
        """In the corner gauge, if the problem has that."""
        if not self.model.corner_volume():
            return pressures
        solid, flat, grid = self.model.solid(), pressures.reshape(len(pressures), -1).copy(), self.model.grids[0]
        gauged = 1.0 * (solid.parts.owners == solid.regions.corner) if solid else np.ones(flat.shape[1])
        corner = 1.0 * (np.arange(flat.shape[1]) == 0) * (grid.comm.rank == 0)
        left, right = (gauged, corner) if transposed else (corner, gauged)
        return (flat - np.outer(grid.ranks.sum(flat @ left), right)).reshape(pressures.shape)


class Evaluation(Owner):
    """At one vector. `values` holds J and then each constraint's expression. `guess` is a velocity to start from."""

    def __init__(self, of: Functional, x: np.ndarray, guess: np.ndarray | None = None) -> None:
        self.of, self.x, self.unknowns = of, x, of.unknowns(x)
        drive, self.data = of.data.at(self.unknowns)
        self.drive, self.given = (
            drive,
            dataclasses.replace(of.objective.given, initial=drive.initial) if of.stepping.timed else of.objective.given,
        )
        guess = None if guess is None else of.controls.space.by_stage(guess)
        self.trajectory: Trajectory | PeriodicTrajectory
        if of.stepping.schedule.periodic:
            self.trajectory = self.keep(PeriodicTrajectory(of.stepping, of.model, of.controlled(drive, x), guess))
        else:
            self.trajectory = self.keep(Trajectory(of.stepping, of.controlled(drive, x), self.unknowns, guess))
        self.flow = Flow(*(field.ravel() for field in self.trajectory.flow))
        self.bag = self.unknowns | of.variables(x, self.trajectory.flow, drive.initial)
        self.measured = Measured(of.quantities, self.bag)
        tracked = sum(term.value(self.given, self.flow)[0] for term in of.objective.terms)
        self.costs = {
            block: block.cost / 2 * of.dot(part, block.mass(part)) for block, part in of.split(x).items() if block.cost
        }
        self.values = self.measured.values * of.model.interval
        self.values[0] += (tracked + of.offset_cost + sum(self.costs.values())) * of.model.interval
        self.values[~np.isfinite(self.values)] = math.inf

    @cached_property
    def fluxes(self) -> Mapped | None:
        return Mapped(self.of.fluid.fluxes, self.bag) if self.of.fluid else None
