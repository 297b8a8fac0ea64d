"""The paper's recursive preconditioner, for the Hessian and for the Jacobians of Newton's method.

The inverse of β + TN is (I − CN)/β, where C = (β + TN)⁻¹T takes a load to a function. T smooths, so a coarser grid
can stand in for C. Every function is collective.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from petsc4py import PETSc

from pstokes.control.hessian import Hessian
from pstokes.control.level import prolong, restrict
from pstokes.fem.shell import event

Map = Callable[[np.ndarray], np.ndarray]
COARSE_STEPS = 10  # of CG on a level between, under constraints


@dataclass
class Level:
    """One grid of the cycle. The coarsest has `solver`. Every other has `coarser`, and the transfers from there.

    `step` improves on its two-grid inverse, with CG to `tolerance` or for `iterations` if it is `krylov`.
    """

    hessian: Hessian
    step: str = "v"
    solver: Map | None = None
    coarser: Level | None = None
    interpolations: list[PETSc.Mat] = field(default_factory=list)
    tolerance: float = 0.0
    iterations: int = 2


def two_grid(level: Level, load: np.ndarray) -> np.ndarray:
    """C·load from the level below, or from the coarse solver: P Cc Pᵀ."""
    if level.solver:
        with event("BaseSolve"):
            return level.solver(load)
    assert level.coarser is not None
    with event("Transfer"):
        for interpolation in level.interpolations:
            load = restrict(interpolation, load)
    found = correction(level.coarser, load)
    with event("Transfer"):
        for interpolation in reversed(level.interpolations):
            found = prolong(interpolation, found)
    return found


def precondition(level: Level, residual: np.ndarray, load: np.ndarray) -> np.ndarray:
    """The two-grid inverse Ĝ, on a residual that is given both as a function and as its product with N."""
    found = two_grid(level, load)
    np.subtract(residual, found, out=found)
    found /= level.hessian.controls.beta
    return found


def correction(level: Level, load: np.ndarray) -> np.ndarray:
    """C·load on a level below the finest: the two-grid inverse, improved by the level's step."""
    hessian, controls = level.hessian, level.hessian.controls
    if level.step == "krylov" and not controls.force_mass:  # from zero it always lowers the error
        right = controls.inverse_mass(load)
        return right - controls.beta * conjugate_gradients(level, right.copy(), _settled(level)).solution
    found = two_grid(level, load)
    if level.step == "v":
        return found
    defect = hessian.misfit(load - controls.mass(found)) - controls.beta * found
    if level.step == "newton":  # the paper's 𝒩
        return found + precondition(level, defect, controls.mass(defect))
    goal = level.tolerance * controls.beta * math.sqrt(max(controls.dot(controls.inverse_mass(load), load), 0))
    return (
        found + conjugate_gradients(level, defect, lambda at: at.iteration >= COARSE_STEPS or at.norm <= goal).solution
    )


@dataclass
class Iterate:
    """Of CG: the solution and the residual with their products by N, and the residual's norm in N.

    `gained` is by how much the error's energy has fallen in all, and `last` by how much in the last iteration.
    """

    solution: np.ndarray
    solution_load: np.ndarray
    residual: np.ndarray
    residual_load: np.ndarray
    norm: float = math.inf
    iteration: int = 0
    gained: float = 0.0
    last: float = math.inf


def conjugate_gradients(level: Level, right: np.ndarray, enough: Callable[[Iterate], object]) -> Iterate:
    """Flexible CG for β + TN from zero, in N's product. PETSc's cannot take a semidefinite N. It overwrites `right`."""
    hessian, controls = level.hessian, level.hessian.controls
    at, before = Iterate(np.zeros_like(right), np.zeros_like(right), right, right), None
    while True:
        at.residual_load = controls.mass(at.residual)
        at.norm = math.sqrt(max(controls.dot(at.residual, at.residual_load), 0))
        if enough(at):
            return at
        direction = precondition(level, at.residual, at.residual_load)
        load = controls.mass(direction)
        if before is not None:
            overlap = controls.dot(load, before[2]) / before[3]
            direction, load, before = direction - overlap * before[0], load - overlap * before[1], None
        product = hessian.misfit(load)
        product += controls.beta * direction
        if not (energy := controls.dot(load, product)) > 0:
            return at
        length = controls.dot(load, at.residual) / energy
        at.solution += length * direction
        at.solution_load += length * load
        at.residual -= length * product
        at.iteration, at.last = at.iteration + 1, length**2 * energy
        at.gained += at.last
        before = direction, load, product, energy


def _settled(level: Level) -> Callable[[Iterate], bool]:
    return lambda at: at.iteration >= level.iterations or at.last <= level.tolerance**2 * at.gained
