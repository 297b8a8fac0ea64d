"""A run in time with nothing to control and nothing to match, whose steps go to the file as they are made."""

from __future__ import annotations

import dataclasses
import hashlib
import math
from pathlib import Path
from typing import Any

import numpy as np
from petsc4py import PETSc

from pstokes.api.case import Case
from pstokes.api.contents import attributes_of, axes_of
from pstokes.api.nodal import NodalFields
from pstokes.api.outputs import Outputs
from pstokes.api.record import Record
from pstokes.api.reporter import Reporter
from pstokes.control.given import Given
from pstokes.control.idle import idle_options
from pstokes.control.objective import Objective, State
from pstokes.control.reynolds import reynolds_length
from pstokes.control.shape_checks import check_shape
from pstokes.errors import InputError, Interrupted, NotConverged
from pstokes.forward.stepper import Stage, Stepper
from pstokes.optimise.loop import ALLOWED_RESIDUAL
from pstokes.optimise.outcome import RTOL, Outcome, allowed_gradient
from pstokes.problem.fields import nonlinear
from pstokes.problem.settings import Settings, described
from pstokes.results.result import Result
from pstokes.runtime import machine, petsc_options
from pstokes.runtime.parallel import Owner
from pstokes.runtime.timing import phase
from pstokes.unsteady.start import Ringing, initial_values, warnings_of_start


class Streaming(Owner):
    """With `keep`, the result holds the kept stages too. Every method is collective."""

    def __init__(self, case: Case, reporter: Reporter, outputs: Outputs | None, keep: bool) -> None:
        self.case, self.reporter, self.outputs, model = case, reporter, outputs, case.discretise_steady()
        self.problem, self.beta, schedule = case.problem, case.problem.betas(case.box)[0], case.problem.schedule
        assert schedule is not None
        self.schedule, self.rtol = schedule, PETSc.Options(case.prefix).getReal("ksp_rtol", RTOL)
        if keep:
            machine.check_room(self.problem, case.box, case.comm, schedule.steps // (self.problem.output_every or 1))
        with phase("set-up"):
            fault, warnings = (None, ()) if self.problem.boxed else check_shape(model, case.fields)
            if fault:
                raise InputError(fault)
            start, (velocity, pressure) = initial_values(model, case.fields.at(0)), model.spaces()
            self.stepper = self.keep(
                Stepper(self.problem, model, case.fields, velocity.represent(start), self.rtol, reporter.note)
            )
            fields = dataclasses.replace(case.fields.at(schedule.time_of(0)), wall_u=None)
            given = Given(fields, self.stepper.boundary.at_rest, np.zeros(0), None, None, None, None)
            objective, (u, p) = Objective(model, given, None, []), (np.zeros(x.size) for x in (velocity, pressure))
            self.rest, self.ringing = State(u, u, p, u, p, {}), Ringing(model, case.fields, schedule)
            rest = NodalFields(objective, self.rest, self.beta)
            self.record = self.keep(Record(case, rest, outputs.results[0] if outputs else None, keep))
        self.warnings = [*warnings, *warnings_of_start(model, case.fields.at(0), start, schedule.scheme)]
        self.warnings += idle_options(objective, self.problem)
        for name in self.problem.given("levels", "coarse_solver"):
            self.warnings.append(f"-{name} has no effect: a flow with nothing to control needs no preconditioner")
        self.speed = 0.0  # the greatest so far
        self.residual: float | None = None  # the state check's
        self.stage: Stage | None = None

    def resume(self, path: str, earlier: dict[str, Any]) -> None:
        """Go on from a file with these attributes, if it is a checkpoint of this problem."""
        if earlier.get("restart_problem") != self._identity():
            self.reporter.note(f"{path} is no checkpoint of this very problem, so the flow starts at t = 0")
            return
        self.record.resume(path, self.stepper)
        self.speed, self.stepper.residual = earlier["restart_speed"], earlier.get("flow_residual", 0.0)
        if self.stepper.courant:
            self.stepper.courant.greatest = earlier["courant"]

    def solve(self) -> Result:
        """Raises `NotConverged`, with what there is so far."""
        stepper, reporter = self.stepper, self.reporter
        reporter.planned()
        reporter.resumed(stepper.done)
        try:
            with phase("iterate"):
                self._sweep()
        except (NotConverged, InputError) as error:
            if isinstance(error, InputError) and not stepper.done:
                raise
            stopped, message = isinstance(error, Interrupted), str(error)
            if stopped and self.stage:
                self.record.add_fields(self.stage)
            result = self._publish(self.outputs.checkpoint if self.outputs else None, message)
            if self.outputs:
                message += (
                    f". The steps so far are in {self.outputs.checkpoint}" + ", from which -restart goes on" * stopped
                )
            raise InputError(message) if isinstance(error, InputError) else type(error)(message, result) from None
        if self.case.fields.wall_u and not stepper.boundary.moved and not self.case.settings.restart:
            reporter.doubt("-wall_u has no effect: it is 0 wherever a wall takes it")
        for text in self.ringing.warnings():
            reporter.doubt(text)
        if petsc_options.given(self.case.prefix + "ksp_view") and self.stage:
            self.stage.model.stokes().view(PETSc.Viewer.STDOUT(self.case.comm))
        return self._publish(self.outputs.results[0] if self.outputs else None, None)

    def _sweep(self) -> None:
        stepper, reporter, steps = self.stepper, self.reporter, self.schedule.steps
        while stepper.done < steps:
            if cause := reporter.wants_stop():
                raise Interrupted(f"stopped by {cause} at step {stepper.done} of {steps}")
            if self.stage:
                reporter.stepped(stepper.done, self.schedule)
                if self.outputs and reporter.wants_checkpoint():
                    self._publish(self.outputs.checkpoint, "the solve was under way")
                    reporter.checkpointed_at(f"step {stepper.done}")
            self.stage = stage = stepper.advance()
            self.record.add(stage)
            if self.problem.convective:
                self.speed = max(self.speed, stepper.courant.speed if stepper.courant else stage.greatest_speed())
            if self.ringing.possible:
                self.ringing.add(stage.state.pressure)
        assert self.stage is not None
        with phase("check"):
            self.residual = residual = self.stage.residual()
        if not residual <= (allowed := max(allowed_gradient(self.rtol), ALLOWED_RESIDUAL)):
            raise NotConverged(
                f"the last step fails the discrete equations: their relative residual is {residual:.1e}, not below "
                f"{allowed:.1e}"
            )

    def _publish(self, path: Path | None, failure: str | None) -> Result:
        model, problem = self.case.model, self.problem
        found = dict.fromkeys(("cost", "control_norm", "misfit", "gradient_norm", "bound_share"), 0.0)
        found |= {"velocity_error": math.nan, "pressure_error": math.nan, "inner_iterations": 0}
        found |= {} if self.residual is None else {"state_residual": self.residual}
        found |= {"flow_residual": self.stepper.residual} if nonlinear(problem) else {}
        if problem.convective:
            rate = problem.density * self.speed / model.physics.viscosity
            found |= {"reynolds": rate * reynolds_length(model), "cell_reynolds": rate * max(model.box.spacing)}
        found |= {"courant": courant.greatest} if (courant := self.stepper.courant) else {}
        state, history = dataclasses.replace(self.rest, diagnostics=found), [self.stepper.residual]
        attributes = attributes_of(self.case, Outcome(self.beta, state, "time stepping", 1, history, [], failure))
        attributes["seconds"] = self.case.comm.bcast(self.reporter.seconds())
        if self.stepper.done < self.schedule.steps:
            attributes |= {"restart_problem": self._identity(), "restart_speed": self.speed}
        arrays = axes_of(model.grids[0]) | {"residual_history": np.array(history), "cost_history": np.zeros(1)}
        return self.record.publish(path, attributes, arrays, self.stepper)

    def _identity(self) -> str:
        """Like the fingerprint, but it trusts a Python function to be the same, and lets the solvers differ."""
        problem = dataclasses.replace(self.problem, stokes_solver="transform")
        return hashlib.sha256(repr(sorted(described(problem, Settings()).items())).encode()).hexdigest()[:32]
