"""From a problem to its discrete objective."""

from __future__ import annotations

import dataclasses
import hashlib
import math
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from pstokes.control.model import Model
from pstokes.control.objective import Objective
from pstokes.control.terms import Term
from pstokes.errors import InputError
from pstokes.fem.grid import check_indices
from pstokes.multilevel.configuration import check_levels
from pstokes.optimise.defaults import create_optimiser, create_task
from pstokes.optimise.loop import Optimiser
from pstokes.optimise.memory import Memory
from pstokes.optimise.outcome import Watcher
from pstokes.problem import Problem
from pstokes.problem.fields import Fields, with_typical_values
from pstokes.problem.rules import check_probes
from pstokes.problem.settings import Settings, command_line, content
from pstokes.results.layout import problem_attributes
from pstokes.runtime import machine
from pstokes.runtime.parallel import Owner, together
from pstokes.runtime.timing import phase

if TYPE_CHECKING:
    from pstokes.api.frame import Frame
    from pstokes.api.measurements import Measurements
    from pstokes.problem.statement import Statement


class Case(Owner):
    """A problem, read and discretised. With several frames, it holds one at a time. Every method is collective."""

    objective: Objective

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        comm: MPI.Comm,
        prefix: str = "",
        watcher: Watcher | None = None,
        general: bool = False,
    ) -> None:
        self.watcher = watcher or Watcher()
        self.problem, self.settings, self.comm, self.prefix = problem, settings, comm, prefix
        self.measurements: Measurements | None = None
        self.frame: Frame | None = None
        self.statement: Statement | None = None
        self.streams = problem.streams and not general
        # Whether the problem is solved in its reduced form, which takes any objective, any unknown and any scheme.
        self.general = general = general or (problem.convective and problem.scheme == "imex" and not self.streams)
        if problem.data is not None:
            with phase("read"):
                from pstokes.api import measurements, timed_samples
            self.measurements = (timed_samples.TimedSamples if problem.time else measurements.Measurements)(
                problem, comm
            )
        self.box = box = self.measurements.box if self.measurements else problem.box()
        if problem.stated or general:
            from pstokes.problem.statement import state

            with together(comm):
                self.statement, self.problem = state(problem, box)
        self.fields = Fields.compile(self.problem, box.dim)
        with together(comm):
            self.problem = with_typical_values(self.problem, box, self.measurements.speed if self.measurements else 0)
        self._check_beta()
        check_probes(problem, box)
        check_indices(box, 1 if self.streams else problem.steps or 1)
        check_levels(problem.levels, box)
        machine.check_room(self.problem, box, comm, 0 if self.streams else None)
        self.command = command_line(problem, settings)

    def discretise_steady(self, nodal: bool = False) -> Model:
        """Make the model of one instant, and settle the scheme. A flow that streams needs no more."""
        steady = self.problem.steady(0) if self.problem.time else self.problem
        with phase("set-up"):
            self.model = self.keep(Model.create(steady, self.box, self.comm, self.prefix, self.settings.ranks, nodal))
            if self.problem.time and self.problem.scheme == "auto":
                from pstokes.unsteady.start import may_ring

                moved = self.statement and any(map(self.statement.depends, ("wall_u", "solid_u", "initial_u")))
                rings = moved or may_ring(self.model, self.fields, self.problem.steps or 1)
                self.problem = dataclasses.replace(self.problem, scheme="bdf2" if rings else "midpoint")
        return self.model

    def discretise(self, nodal: bool = False) -> Objective:
        """With frames, that of the typical one."""
        self.discretise_steady(nodal)
        with phase("set-up"):
            self.objective_kind = self._wrap_in_time() if self.problem.time else Objective
        with phase("targets"):
            self.given = self.objective_kind.discretise(self.model, self.fields)
            self.given.check()
            self._more = self._stated_terms(self.statement) if self.statement else []
        self._current, self.memory = self.keep(Owner()), Memory(self.measurements.extent if self.measurements else None)
        return self.use(self.measurements.typical if self.measurements else 0)

    def use(self, index: int) -> Objective:
        """Turn to a frame, counted from 0."""
        with phase("set-up"):
            self._current.destroy()
        self.frame, self.objective = self.pose(index, self._current)
        return self.objective

    def pose(self, index: int, owner: Owner) -> tuple[Frame | None, Objective]:
        """A frame and its objective, which goes to `owner`."""
        given, frame, samples = self.given, None, None
        if self.measurements:
            frame, samples = self.measurements.take(index, self.model.grids[0], self.fields)
            if self.problem.unsampled:
                given = dataclasses.replace(
                    given, fields=dataclasses.replace(self.fields, control_region=frame.coverage.region)
                )
        with phase("set-up"):
            self.model.stokes()
            more = list(self._more)
            if samples and self.problem.time:
                from pstokes.unsteady.frames import FrameTracking

                more, samples = [*more, owner.keep(FrameTracking.create(self.model, self.fields, samples))], None
            objective = owner.keep(self.objective_kind(self.model, given, samples, more=more))
        with phase("gradient"):
            _ = self.general or objective.first_adjoint
        return frame, objective

    def optimiser(self, objective: Objective, beta: float, watcher: Watcher) -> Optimiser:
        if not (self.general and self.statement):
            return create_optimiser(objective, beta, watcher, self.memory)
        from pstokes.reduced.defaults import general_optimiser

        return general_optimiser(create_task(objective, beta, watcher, self.memory), self.statement)

    @property
    def attributes(self) -> dict[str, Any]:
        """The problem's, for a result."""
        found, statement = problem_attributes(self.problem, self.box), self.statement
        names = filter(statement.depends, ("viscosity", "drag")) if statement else ()
        return found | {f"{name}_formula": getattr(statement and statement.problem, name) for name in names}

    @property
    def fingerprint(self) -> str:
        """Equal for two cases only if their optima are, for equal β. It is empty if a function hides the content."""
        text = content(self.statement.problem if self.statement else self.problem, self.settings)
        parts = (text, self.box, self.frame.checksum if self.frame else None)
        return hashlib.sha256(repr(parts).encode()).hexdigest()[:32] if text else ""

    def _stated_terms(self, statement: Statement) -> list[Term]:
        """An objective that is a convex quadratic is a term like any other. All else makes the case `general`."""
        from pstokes.reduced.quadratic import as_term

        plain = not (self.general or statement.unknowns or self.problem.constraint or self.problem.optimiser == "tao")
        term = as_term(self.model, statement) if plain else None
        self.general = term is None
        return [term] if term else []

    def _wrap_in_time(self) -> type[Objective]:
        """Put the model in time around the steady one."""
        from pstokes.unsteady.model import UnsteadyModel
        from pstokes.unsteady.objective import UnsteadyObjective

        self.model = self.keep(UnsteadyModel(self.problem, self.model, self.watcher.stepped))
        return UnsteadyObjective

    def _check_beta(self) -> None:
        least = self.problem.least_beta(self.box)
        for beta in self.problem.betas(self.box):
            if beta < least and not self.problem.forceless:
                raise InputError(
                    f"-beta {beta:g} is too small for double precision, in which rounding would swamp the force: "
                    f"the least beta that can be trusted here is about {10.0 ** round(math.log10(100 * least)):g}"
                )
