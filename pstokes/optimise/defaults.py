"""The defaults: from a problem's traits to the optimisers and coarse solvers that it tries, in order."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

from petsc4py import PETSc

from pstokes.control.objective import Objective
from pstokes.errors import InputError
from pstokes.multilevel.coarse import coarse_solver
from pstokes.multilevel.configuration import Configuration, configurations
from pstokes.multilevel.distance import distance, uniform
from pstokes.multilevel.factoring import can_factor, usual_depth
from pstokes.optimise.loop import Method, Optimiser
from pstokes.optimise.memory import Memory
from pstokes.optimise.outcome import RTOL, Watcher
from pstokes.optimise.progress import Task
from pstokes.problem.fields import nonlinear
from pstokes.runtime import petsc_options

MOST_ITERATIONS, MOST_WITH_CONVECTION = 10000, 2000  # the defaults of -ksp_max_it
FAR = 5  # the spectral distance beyond which two grids take more solves around a disc than `shifted` alone
FLOW_ALONE = "the flow alone"
EASY = 500  # the condition number up to which plain CG costs less than a factorisation


@dataclass(frozen=True)
class Traits:
    """What the defaults ask of a problem."""

    convective: bool  # or nonlinear in any other way
    shearing: bool  # the viscosity depends on the shear rate
    forward: bool  # nothing is controlled
    constrained: bool
    linear: bool  # a region is the only constraint, if there is any
    weighted: bool  # the force's cost varies from place to place
    sampled: bool
    stepped: bool  # it is in time, and not periodic
    timed: bool
    velocity_alone: bool  # is tracked, with no weight, and by the force alone
    planar: bool
    small: bool  # the finest grid is quick to factor
    easy: bool  # it only finds a start, on one grid, and is well conditioned
    far: bool  # the force acts evenly, but the level that is quick to factor represents the Hessian badly


Rule = tuple[str, Callable[[Traits], bool], tuple[str, ...]]
# The first row that applies gives the optimisers, and the first of the second table their coarse solvers. A coarse
# solver that cannot serve the problem is passed over.
OPTIMISERS: list[Rule] = [
    ("a flow with nothing to control", lambda t: t.convective and t.forward and t.stepped, ("stepping", "newton")),
    ("a flow with nothing to control", lambda t: t.convective and t.forward, ("newton",)),
    ("a viscosity of the shear rate", lambda t: t.convective and t.shearing, ("newton",)),
    ("a force that is cheap off the samples", lambda t: t.weighted, ("ksp", "newton")),
    ("constraints on the force", lambda t: t.constrained and (t.convective or t.planar or not t.linear), ("newton",)),
    ("a control region", lambda t: t.constrained, ("ksp", "newton")),
    ("samples with convection", lambda t: t.convective and t.sampled and (t.planar or t.small), ("newton", "descent")),
    ("convection", lambda t: t.convective, ("descent", "newton", "descent")),
    ("a quadratic cost", lambda t: True, ("ksp",)),
]
COARSE_SOLVERS: list[Rule] = [
    (FLOW_ALONE, lambda t: t.convective and t.forward and not t.timed, ("cg", "sparse")),
    ("a well conditioned start", lambda t: t.constrained and t.easy, ("cg", "sparse")),
    ("a small grid in time", lambda t: t.timed and t.small and (t.constrained or t.convective), ("sparse",)),
    ("the velocity alone in time", lambda t: t.timed and t.velocity_alone, ("shifted", "sparse", "cg")),
    ("time", lambda t: t.timed, ("modes", "sparse", "cg")),
    ("samples", lambda t: t.weighted or (t.sampled and not (t.constrained and t.planar)), ("samples", "sparse", "cg")),
    ("fine detail", lambda t: t.far and not t.convective, ("transform", "shifted", "cg")),
    ("a steady flow", lambda t: not t.convective, ("transform", "sparse", "shifted", "cg")),
    ("a steady flow", lambda t: True, ("sparse", "cg")),
]


def traits_of(task: Task) -> Traits:
    objective, model, problem = task.objective, task.objective.model, task.objective.model.problem
    depth, convective = usual_depth(model), task.convective
    far = depth > 0 and distance(problem, model.grids[depth - 1].box, task.beta) > FAR and not problem.levels
    conditioned = problem.largest_response(model.box) <= EASY * task.beta and not (model.walls() or convective)
    return Traits(
        convective=convective,
        shearing=model.physics.shearing,
        forward=problem.forward,
        constrained=objective.constraints is not None,
        linear=objective.constraints is None or objective.constraints.linear,
        weighted=objective.given.fields.force_cost is not None,
        sampled=objective.samples is not None,
        stepped=problem.schedule is not None and not problem.schedule.periodic,
        timed=problem.time is not None,
        velocity_alone=not (problem.given("gamma_p", "weight_u", "data", "objective") or model.physics.controlled),
        planar=model.box.dim == 2,
        small=depth == 0 and can_factor(model, 0),
        easy=task.accuracy > 0 and conditioned and math.prod(model.box.cells) < 32**2,
        far=far and uniform(problem, model.box) and not problem.gamma_p,
    )


def create_optimiser(
    objective: Objective,
    beta: float,
    watcher: Watcher | None = None,
    memory: Memory | None = None,
    preconditioners: Sequence[Configuration] = (),
) -> Optimiser:
    """For one objective and one β. `preconditioners` take the place of the defaults'. Collective."""
    return optimiser_for(create_task(objective, beta, watcher, memory), preconditioners)


def create_task(objective: Objective, beta: float, watcher: Watcher | None, memory: Memory | None) -> Task:
    """With the tolerances of PETSc's options."""
    options, convective = PETSc.Options(objective.model.prefix), nonlinear(objective.model.problem)
    max_it = options.getInt("ksp_max_it", MOST_WITH_CONVECTION if convective else MOST_ITERATIONS)
    rtol, atol = options.getReal("ksp_rtol", RTOL), options.getReal("ksp_atol", 0)
    return Task(objective, beta, memory or Memory(), watcher or Watcher(), rtol, atol, max_it)


def optimiser_for(task: Task, preconditioners: Sequence[Configuration] = ()) -> Optimiser:
    """Collective."""
    traits, problem = traits_of(task), task.objective.model.problem
    reason, names = _first(OPTIMISERS, traits)
    if problem.optimiser != "auto" and not task.accuracy:
        reason, names = f"-optimiser {problem.optimiser}", (problem.optimiser,)
        _check_optimiser(problem.optimiser, traits)
    if not task.accuracy:
        _check_options(task, names)
    methods: list[Method] = []
    for index, name in enumerate(names):
        why, chosen = choose_preconditioners(task, replace(traits, convective=traits.convective and name != "descent"))
        methods += _methods(name, task, preconditioners or chosen, last=index == len(names) - 1)
    if not methods:
        raise InputError(f"-optimiser {problem.optimiser} takes a -control_region only with samples in 3D: use newton")
    return Optimiser(methods, f"{reason} and {why}")


def choose_preconditioners(task: Task, traits: Traits | None = None) -> tuple[str, list[Configuration]]:
    """Why, and which to try in turn. With a named cycle nothing falls back. Collective."""
    objective, model, problem = task.objective, task.objective.model, task.objective.model.problem
    reason, names = _first(COARSE_SOLVERS, traits := traits or traits_of(task))
    steady = objective.without_convection if problem.convective and not traits.convective else objective
    if (named := problem.coarse_solver) != "auto" and not task.accuracy:
        if lack := coarse_solver(named).refusal(steady):
            raise InputError(f"-coarse_solver {named} needs {lack}")
        depths = [problem.levels - 1] if problem.levels else range(len(model.grids))
        fitting = [Configuration(d + 1, "krylov", named) for d in depths if coarse_solver(named).fits(model, d)]
        if not fitting:
            raise InputError(
                f"-coarse_solver {named} cannot take a coarsest grid of {model.grids[depths[-1]].box} cells"
            )
        found = configurations(steady, task.beta, named) or fitting[:1]
        return f"-coarse_solver {named}", found if problem.cycle == "auto" else found[:1]
    if problem.levels == 1 or PETSc.Options(model.prefix).getString("pc_type", "python") != "python":
        return "no levels", [Configuration()]
    if reason == FLOW_ALONE and not problem.levels:
        from pstokes.multilevel.flow_grids import flow_configurations

        return reason, flow_configurations(objective)[: None if problem.cycle == "auto" else 1]
    asked = problem.levels or problem.cycle != "auto" or petsc_options.given(model.prefix + "ksp_type")
    names = tuple(x for x in names if not (x == "samples" and asked) and not coarse_solver(x).refusal(steady))
    found = [each for name in names for each in configurations(steady, task.beta, name)]
    if problem.levels:
        found = found[next(n for n, each in enumerate([*found, None]) if not each or each.levels == problem.levels) :]
    if any(each.levels == 1 and each.solver.exact and each.coarse != "samples" for each in found[:-1]):
        found = [each for each in found if each.solver.exact or each.plain or found[0].coarse == each.coarse]
    found = found or [Configuration(problem.levels or 1, "krylov")]
    return reason, found if problem.cycle == "auto" else found[:1]


def level_configurations(objective: Objective, beta: float) -> list[Configuration]:
    """The defaults' configurations of the cycle for a quadratic cost, for use with any KSP. Collective."""
    found = choose_preconditioners(Task(objective, beta, Memory(), Watcher(), RTOL, 0, MOST_ITERATIONS))[1]
    return [each for each in found if each.coarse != "samples"] or [Configuration()]


def _first(rules: Sequence[Rule], traits: Traits) -> tuple[str, tuple[str, ...]]:
    return next((reason, names) for reason, applies, names in rules if applies(traits))


def _methods(name: str, task: Task, preconditioners: Sequence[Configuration], last: bool) -> list[Method]:
    """Only those that a run uses are imported. Samples in their own space have a method of their own."""
    if name == "ksp":
        from pstokes.optimise.quadratic import Quadratic

        tried = task.memory.hopeful(preconditioners, task.objective.model.box, task.beta)
        pairs = zip(tried, [*tried[1:], None], strict=True)
        return [
            Quadratic(task, *pair) for pair in pairs if pair[0].coarse == "samples" or not task.objective.constraints
        ]
    if name == "descent":
        from pstokes.optimise.descent import Descent

        hopeless = task.beta >= task.memory.weak and not last
        return (
            []
            if hopeless
            else [Descent(task, [x for x in preconditioners if x.coarse != "samples"], last, optimiser_for)]
        )
    from pstokes.optimise.newton import Newton, Stepping

    if name == "stepping":
        return [Stepping(task, [Configuration()])]
    groups = [list(group) for _, group in groupby(preconditioners, lambda each: each.coarse == "samples")]
    ladders = ([each for n, each in enumerate(x) if each.coarse != "cg" or n == 0] for x in groups)
    return [Newton(task, ladder, optimiser_for) for ladder in ladders]


def _check_optimiser(name: str, traits: Traits) -> None:
    if traits.shearing and name != "newton":
        raise InputError(f"-optimiser {name} cannot go with a -viscosity of shear_rate: use newton")
    if name in ("asymptotes", "tao"):
        raise InputError(f"-optimiser {name} needs -unknowns, -constraint or an -objective")
    needs = {
        "ksp": "a problem with no convection, bounds or sparsity" * (traits.convective or not traits.linear),
        "descent": "convection, and a force with no constraints" * (traits.constrained or not traits.convective),
    }
    if needs.get(name):
        raise InputError(f"-optimiser {name} needs {needs[name]}: use newton")


def _check_options(task: Task, names: Sequence[str]) -> None:
    model = task.objective.model
    for option in ("ksp_type", "pc_type") if tuple(names) != ("ksp",) else ():
        if petsc_options.given(model.prefix + option):
            what = (
                "-density"
                if model.problem.convective
                else "a -viscosity of shear_rate"
                if model.physics.shearing
                else "constraints on the force"
                if task.objective.constraints
                else "-optimiser newton"
            )
            raise InputError(f"-{option} cannot go with {what}, whose Newton steps have their own iterations")
    if (kind := PETSc.Options(model.prefix).getString("pc_type", "python")) not in ("python", "none", "ksp"):
        raise InputError(f"-pc_type {kind}: the Hessian has no stored entries, so use none, ksp or the default")
    if model.problem.cycle == "newton" and task.objective.constraints and not nonlinear(model.problem):
        raise InputError("-cycle newton cannot go with constraints on the force: use krylov, v or auto")
