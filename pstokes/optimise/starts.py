"""Where Newton's method starts: at a guess, at a coarser grid's optimum, or at that of an easier problem.

Each of those is found by the optimiser of its own task, to a few digits. Every function is collective.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from pstokes.control.model import Model
from pstokes.multilevel.coarse.sparse import SMALLEST_REFACTORED
from pstokes.multilevel.distance import known_distance
from pstokes.multilevel.hierarchy import NEEDLESS
from pstokes.optimise.loop import Method, Optimiser
from pstokes.optimise.outcome import Guess, Outcome, Quiet
from pstokes.optimise.progress import Progress, Task
from pstokes.problem.fields import nonlinear

Create = Callable[[Task], Optimiser]
INEXACT, CLOSE = 0.1, 1e-4  # a start's relative error: for Newton's steps on a finer grid, and for chord steps
SHARP = 1e-3  # the spectral distance below which the two-grid inverse alone gains as many digits as a Newton step
CONVECTIVE_RTOL = 5e-3  # of a start with convection
STAGE_STEPS, LEAST_STRIDE = 12, 2e-3  # for one stage of the convection, and the least share of it that one may add


def resumed(task: Task, guess: Guess | None) -> Guess:
    """A guess for this task's β. Where the adjoint w = −βv changes less with β than the force does, it is kept."""
    problem, controls = task.objective.model.problem, task.objective.model.controls(task.beta)
    if guess is None:
        return Guess(np.zeros(controls.size), task.beta)
    control = np.array(guess.control)
    if task.beta > 30 * guess.beta if nonlinear(problem) else problem.sparsity:
        controls.split(control)[0][:] *= guess.beta / task.beta
    return Guess(control, task.beta, guess.velocity)


def starts(method: Method, create: Create, guess: Guess | None, progress: Progress) -> Iterator[tuple[Guess, bool]]:
    """The most promising first, each with whether it is near the optimum. A convex problem needs only one."""
    task, model, constraints = method.task, method.model, method.objective.constraints
    direct = not constraints or constraints.linear or task.max_it == 0 or method.configuration.coarse == "samples"
    if task.convective:
        yield from _with_convection(method, create, guess, progress)
    elif not method.objective.first_gradient(task.beta) > 0:
        yield resumed(task, None), False
    elif direct or (guess and (guess.beta == task.beta or task.accuracy or not _nested(model))):
        yield resumed(task, guess), False
    elif _nested(model):
        sharp = not task.accuracy and method.configuration.levels > 1 and known_distance(model, task.beta) <= SHARP
        depth, accuracy = 1, CLOSE if sharp else min(10 * task.accuracy or INEXACT, INEXACT)
        while _nested(model.coarser(depth)) and known_distance(model, task.beta, depth) <= NEEDLESS:
            depth += 1
        yield _from_coarser(create, replace(task, accuracy=accuracy, rtol=1e-8), depth)[0], sharp
    else:
        problem, start = model.problem, None
        for power in range(math.floor(math.log10(_response(task) / task.beta)), 0, -1):
            easier = replace(task, beta=task.beta * 10**power, accuracy=INEXACT, rtol=1e-8)
            start = _solve(create, easier, start or resumed(easier, None)).guess(problem)
        yield resumed(task, start), False


def _with_convection(
    method: Method, create: Create, guess: Guess | None, progress: Progress
) -> Iterator[tuple[Guess, bool]]:
    task, model = method.task, method.model
    if guess is not None:
        yield resumed(task, guess), guess.velocity is not None
    if task.accuracy and guess is not None:
        return
    inexact = replace(task, accuracy=CONVECTIVE_RTOL, rtol=CONVECTIVE_RTOL)
    if _nested(model):
        start, failure = _from_coarser(create, inexact, 1)
        yield from [] if failure else [(start, True)]
    stokes = rest = resumed(task, None)
    if not model.problem.forward:
        stokes = Guess(_solve(create, replace(inexact, convection=0, rtol=1e-4, max_it=500)).state.control, task.beta)
    for start in (rest,) if stokes is rest else (stokes, rest):
        if model.problem.schedule and not model.problem.schedule.periodic:
            from pstokes.optimise.flow import sweep_flow

            *_, start = sweep_flow(task, start.control)
        yield from [] if progress.ended() else [(start, False)]
    reached, stride = 0.0, 0.3  # the convection is raised in strides, which shrink where steps fail
    while stride >= LEAST_STRIDE and not progress.ended():
        share = min(reached + stride, 1)
        found = _solve(create, replace(inexact, convection=share, max_it=STAGE_STEPS), stokes)
        if found.failure:
            stride = (share - reached) / 3
        elif share == 1:
            yield found.guess(model.problem), True
            return
        else:
            stokes, reached, stride = found.guess(model.problem), share, 1.5 * stride


def _from_coarser(create: Create, task: Task, depth: int) -> tuple[Guess, str | None]:
    """The optimum so many levels down, on the finest grid; and why it was not reached, if it was not."""
    model = task.objective.model
    for _ in range(depth):
        task = replace(task, objective=task.objective.coarser)
    found = _solve(create, task)
    velocity, control = model.prolong_both(found.state.velocity, found.state.control, depth)
    return Guess(control, task.beta, velocity if task.convective else None), found.failure


def _solve(create: Create, task: Task, guess: Guess | None = None) -> Outcome:
    with create(replace(task, watcher=Quiet(task.watcher))) as optimiser:
        return optimiser.minimise(guess)


def _response(task: Task) -> float:
    """About the norm of T for the force, by one step of the power method. Above this β the problem is easy."""
    hessian, force = task.objective.hessian(task.beta), task.objective.first_adjoint.velocity
    space, idle = hessian.controls.space, 0 * task.objective.first_adjoint.reaction
    response = hessian.misfit(hessian.controls.join(space.mass(force), idle))[: space.size]
    return space.norm(response) / (space.norm(force) or 1) or task.beta


def _nested(model: Model) -> bool:
    """Whether a coarser grid is worth a start. In time, smaller ones are."""
    cells = min(model.spaces()[0].steps, 4) * math.prod(model.grids[1].box.cells) if len(model.grids) > 1 else 0
    return cells >= SMALLEST_REFACTORED[model.box.dim]
