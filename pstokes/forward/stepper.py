"""The forward sweep. With the rate aₙuₙ − pastₙ of `History`, a step is a steady solve with ρaₙ more drag."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pstokes.control.given import Given
from pstokes.control.medium import Medium
from pstokes.control.model import Model
from pstokes.control.objective import Objective, State
from pstokes.control.residual import state_residual
from pstokes.errors import NotConverged
from pstokes.fem.wall_data import WallData
from pstokes.forward.boundary import Boundary, Terms
from pstokes.forward.kernel import convective_load
from pstokes.optimise.flow import NavierStokes
from pstokes.problem import Problem
from pstokes.problem.fields import Fields, nonlinear, varies
from pstokes.problem.schedule import History
from pstokes.runtime.parallel import Owner
from pstokes.stokes.solid import Response
from pstokes.unsteady.courant import Courant

TIGHTER = 1e-3  # Newton's goal, since the forces' errors are rougher than the velocity's
MOST_TABULATED = 1000  # unknowns of solids and outflows, beyond which dense products outweigh what they save
COLUMNS = 8  # of that matrix that a step adds, so that the run can be stopped on the way
SHARES = (0.1, 0.25, 0.5, 0.75, 1.0)  # of the nonlinear terms, in turn, for a step that Newton's method fails at


@dataclass
class Stage:
    """A solved step. `model` has its drag and coefficients, and lasts until the next step. All is collective.

    The dual vector `inertia` is what the past and the convection add to the given `force`.
    """

    number: int
    model: Model
    fields: Fields
    walls: WallData
    response: Response
    force: np.ndarray
    inertia: np.ndarray

    @cached_property
    def nodal(self) -> np.ndarray:
        return self.model.spaces()[0].synthesise(self.response.velocity)

    @cached_property
    def state(self) -> State:
        """With no control and no adjoint."""
        u, p, _ = self.response
        p = self.model.steady_equations().around_solids.fluid_pressure(self.response) if self.model.solid() else p
        return State(np.zeros(u.size), u, p, np.zeros(u.size), np.zeros(p.size), {})

    @cached_property
    def given(self) -> Given:
        return Given(self.fields, self.walls, np.zeros(0), None, None, None, None, self.inertia)

    def greatest_speed(self) -> float:
        return math.sqrt(self.model.comm.allreduce(np.square(self.nodal).sum(axis=0).max(initial=0), max))

    def filled_velocity(self) -> np.ndarray:
        """The nodal array, with the solid's own velocity in it."""
        return solid.filled(self.nodal, self.fields.solid_u) if (solid := self.model.solid()) else self.nodal

    def nodal_pressure(self) -> np.ndarray:
        """The fluid's, at the vertices."""
        values, solid = self.model.spaces()[1].synthesise(self.response.pressure), self.model.solid()
        return solid.parts.fluid(values.ravel(), self.response.multipliers).reshape(values.shape) if solid else values

    def residual(self) -> float:
        """That of the state check."""
        return state_residual(Objective(self.model, self.given, None, []), self.state, 1.0)


class Stepper(Owner):
    """For a problem in time and the steady model of its fluid. `initial` is u(0). Every method is collective.

    `rtol` is the relative error of a step that will do, and `residual` the greatest that Newton's method has left.
    """

    def __init__(
        self,
        problem: Problem,
        steady: Model,
        fields: Fields,
        initial: np.ndarray,
        rtol: float,
        note: Callable[[str], None],
    ) -> None:
        assert problem.schedule is not None
        self.schedule, self.density, self.fields, self.rtol = problem.schedule, problem.density, fields, rtol
        self.space, self.convective, self.boundary = steady.spaces()[0], problem.convective, Boundary(steady, fields)
        self.explicit = problem.convective and self.schedule.explicit
        self.implicit = steady.physics.shearing or (nonlinear(problem) and not self.explicit)
        self.models = [steady.with_drag(self.density * self.schedule.weight(n)) for n in (0, 1)]
        self.courant = Courant(steady, self.schedule, self.density) if self.explicit else None
        self._convect = convective_load(steady.convection(), self.schedule.steps * self.explicit, note)
        self._held, self.residual = self.keep(Owner()), 0.0
        self._force: np.ndarray | None = None
        self.resume(0, [initial, initial, History(self.schedule, initial=initial).past])

    @property
    def memory(self) -> list[np.ndarray]:
        """The three functions that the next step needs: the last two velocities, and the past's share of the rate."""
        return [self.last, self.before, self.history.past]

    @property
    def final(self) -> np.ndarray:
        """The velocity at the end of the last step."""
        return self.history.past / self.schedule.weight(1) if self.schedule.carry else self.last

    def resume(self, done: int, memory: Sequence[np.ndarray]) -> None:
        """Go on after so many steps."""
        self.done, (self.last, self.before, past), self.history = done, memory, History(self.schedule)
        self.history.record(done - 1, self.last)
        self.history.past = past
        self._convected = [self._convect(self.space.synthesise(u)) for u in memory[: 2 * self.explicit]]

    def advance(self) -> Stage:
        """One more step. If it raises `NotConverged` or `InputError`, `memory` is still that of the step before."""
        n, time = self.done, self.schedule.time_of(self.done)
        model, fields = self._model(n, time), self.fields.at(time)
        inertia = self.density * self.space.mass(self.history.past)
        for load, weight in zip(self._convected, self.schedule.extrapolation(n), strict=False):
            inertia -= self.density * weight * load
        if n > 0:
            self._tabulate(model)
        force, terms = self._given_force(model, fields), self.boundary.terms(model, n, time)
        load = inertia + force if force.ndim else inertia
        response = _respond(model, load, terms, None if self.implicit else self.rtol)
        if self.implicit:
            velocity, convected, sheared = self._solve_nonlinear(model, response.velocity)
            response = _respond(model, load - convected - sheared, terms)._replace(velocity=velocity)
            inertia = inertia - convected
        stage = Stage(n, model, fields, self.boundary.walls, response, force, inertia)
        if self.courant:
            self.courant.check(stage.nodal, n + 1)
            self._convected = [self._convect(stage.nodal), self._convected[0]]
        self.history.record(n, response.velocity)
        self.done, self.last, self.before = n + 1, response.velocity, self.last
        return stage

    def _tabulate(self, model: Model) -> None:
        """Over many steps, it pays to store the matrix of the solids and the outflows."""
        if not model.medium and (bordered := getattr(model.stokes(), "bordered", None)):
            size = bordered.parts[-1].stop
            if size <= min(self.schedule.steps / 2, MOST_TABULATED):
                bordered.tabulate(COLUMNS)

    def _model(self, n: int, time: float) -> Model:
        """Coefficients that change in time get a model that ends with the step, and so do its solvers."""
        model = self.models[n > 0]
        if not (model.staged and (medium := model.medium)):
            return model
        self._held.destroy()
        return self._held.keep(model.with_medium(Medium(medium.finest, medium.make, True, medium.even_drag))).at(
            n, time
        )

    def _given_force(self, model: Model, fields: Fields) -> np.ndarray:
        if self._force is None or varies(self.fields.force):
            self._force = Given(fields, self.boundary.at_rest, np.zeros(0), None, None, None, None).given_load(model)
        return self._force

    def _solve_nonlinear(self, model: Model, stokes_flow: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The velocity, its convective load, and the load of a viscosity of the shear rate."""
        density = self.density * (self.convective and not self.explicit)
        first = stokes_flow if self.done < 2 else 2 * self.last - self.before
        for start, shares in ((first, (1.0,)), (self.last, (1.0,)), (stokes_flow, SHARES)):
            for share in shares:
                with NavierStokes(model, density, stokes_flow, share) as flow, np.errstate(all="ignore"):
                    (point, met), shear = flow.solve(start, TIGHTER * self.rtol if share == 1 else 1e-3), flow.shear
                if not met:
                    break
                start = point.velocity
            else:
                self.residual = max(self.residual, point.residual)
                convected = density * self._convect(point.nodal) if density else np.zeros(())
                return start, convected, shear.load(shear.strains(point.nodal)) if shear else np.zeros(())
        raise NotConverged(
            f"Newton's method found no flow at step {self.done + 1} of {self.schedule.steps}: try more -steps or -cells"
        )


def _respond(model: Model, load: np.ndarray, terms: Terms | None, tolerance: float | None = None) -> Response:
    """The flow of a load, with that of the walls and the solids."""
    load, source = (load + terms.load, terms.source) if terms else (load, None)
    if model.solid():
        stokes = model.steady_equations().around_solids
        response = stokes.respond(load, source, terms.values if terms else np.zeros(stokes.count), tolerance)
    else:
        response = Response(*model.stokes().solve(load, source, tolerance), np.zeros(0))
    if terms:
        response.velocity[...] += terms.lift
    return response
