"""How well a coarser grid represents the Hessian, and how many levels that allows."""

from __future__ import annotations

import math

from pstokes.control.model import Model
from pstokes.problem import Problem
from pstokes.problem.box import Box

GOOD_DISTANCE = 0.5  # the paper's Newton step converges below this spectral distance
# Minimum cells of the coarsest grid, over all stages. On smaller grids, Python's overhead outweighs the work saved.
SMALLEST_COARSE = {2: 128**2, 3: 16**3}
MOST_LEVELS = 3  # the coarsest grid then has a 16th or a 64th of the cells, and a coarser one saves nothing


def uniform(problem: Problem, box: Box) -> bool:
    """Whether the force alone is controlled, and it acts and is judged alike throughout the fluid."""
    plain = not (problem.given("data", "weight_u", "objective") or problem.limited)
    return plain and not problem.physics(box.dim).controlled


def separable(problem: Problem, box: Box) -> bool:
    """Whether the steady optimality system falls apart by wave number."""
    return problem.boxed and uniform(problem, box) and not problem.physics(box.dim).varies


def distance(problem: Problem, box: Box, beta: float) -> float:
    """An estimate of the spectral distance between Ĥ on this grid and its two-grid operator."""
    h, side, physics = max(box.spacing), min(box.sides), problem.physics(box.dim)
    # A final velocity, like a pressure, is only half as much smoother than the force as the velocity is.
    rough = problem.gamma_p + (problem.gamma_final and problem.gamma_final / (2 * problem.density * physics.viscosity))
    return (6e-3 * problem.gamma_u * h**3 * side / physics.friction(h) ** 2 + 0.45 * rough * h**2) / beta


def known_distance(model: Model, beta: float, level: int = 0) -> float:
    """That of a level, or infinity for a problem that the estimate does not cover."""
    problem = model.problem
    known = problem.boxed and not (model.medium or problem.data is not None or problem.time or model.physics.controlled)
    return (
        distance(problem, model.grids[level].box, beta)
        if known and not problem.given("weight_u", "objective")
        else math.inf
    )


def levels_by_distance(model: Model, beta: float) -> list[int]:
    """The most levels that are worth having if the coarse solver may have any size, and then fewer."""
    count, grids, steps = 1, model.grids[:MOST_LEVELS], model.spaces()[0].steps
    while count < len(grids) and distance(model.problem, grids[count - 1].box, beta) <= GOOD_DISTANCE:
        if count > 1 and min(steps, 16) * math.prod(grids[count].box.cells) < SMALLEST_COARSE[model.box.dim]:
            break
        count += 1
    return list(range(count, 0, -1))
