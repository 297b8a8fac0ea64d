"""Which optimiser takes an objective and unknowns of the user's own, and with which preconditioners."""

from __future__ import annotations

import dataclasses

from pstokes.errors import InputError
from pstokes.multilevel.configuration import Configuration
from pstokes.multilevel.flow_grids import flow_configurations
from pstokes.optimise.defaults import choose_preconditioners, traits_of
from pstokes.optimise.loop import Optimiser
from pstokes.optimise.progress import Task
from pstokes.problem.statement import Statement
from pstokes.reduced.method import General
from pstokes.reduced.newton import Newton
from pstokes.runtime import petsc_options


def general_optimiser(task: Task, statement: Statement) -> Optimiser:
    """Collective."""
    method, problem = general_method(task, statement), task.objective.model.problem
    named = problem.given("optimiser")
    return Optimiser(
        [method], f"-optimiser {problem.optimiser}" if named else "an objective or unknowns of the user's own"
    )


def general_method(task: Task, statement: Statement) -> General:
    """A design, which is a field between bounds under a constraint, takes moving asymptotes. Collective."""
    model, unknowns = task.objective.model, statement.unknowns
    problem, controlled = model.problem, not model.problem.forceless or model.walls() is not None
    bounded = all(unknown.bounded for unknown in unknowns) and not controlled
    design = bounded and problem.constraint is not None and any(unknown.axes for unknown in unknowns)
    name = problem.optimiser if problem.optimiser != "auto" else "asymptotes" if design else "newton"
    if name in ("ksp", "descent") or (name == "asymptotes" and not bounded):
        needs = (
            "-unknowns that all have bounds, and no other control"
            if name == "asymptotes"
            else "a tracking problem with no -unknowns or -constraint"
        )
        raise InputError(f"-optimiser {name} needs {needs}: use newton")
    for option in filter(lambda x: petsc_options.given(model.prefix + x), ("ksp_type", "pc_type")):
        raise InputError(f"-{option} cannot go with this -objective, -unknowns or -constraint: try -optimiser tao")
    kind, tolerance = _kind(name)
    if tolerance and not petsc_options.given(model.prefix + "ksp_rtol"):
        task = dataclasses.replace(task, rtol=tolerance)
    flows, cycles = [], [Configuration()]
    if problem.convective and not problem.time:
        flows = flow_configurations(task.objective)
    if controlled:
        traits = dataclasses.replace(traits_of(task), convective=False)
        cycles = [x for x in choose_preconditioners(task, traits)[1] if x.coarse != "samples"] or cycles
    return kind(task, cycles, statement, flows)


def _kind(name: str) -> tuple[type[General], float | None]:
    """With its own default tolerance, if it has one."""
    if name == "asymptotes":
        from pstokes.reduced import asymptotes

        return asymptotes.Asymptotes, asymptotes.TOLERANCE
    if name == "tao":
        from pstokes.reduced import tao

        return tao.Tao, tao.TOLERANCE
    return Newton, None
