"""The coarse solvers. The module of each name that `-coarse_solver` takes holds its class, as `Solver`.

A coarse solver gives C = (β + TN)⁻¹T, from a load to a function, so that Ĥ⁻¹ = (N⁻¹ − C)/β.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from importlib import import_module
from typing import ClassVar

import numpy as np
from petsc4py import PETSc

from pstokes.control.hessian import Hessian
from pstokes.control.model import Model
from pstokes.control.objective import Objective
from pstokes.multilevel.distance import levels_by_distance
from pstokes.runtime.parallel import Owner


class CoarseSolver(Owner, ABC):
    """For the Hessian of the coarsest level. Every method is collective.

    Below a finer level, one that is not `exact` preconditions CG, which ends at `tolerance` or after `iterations`.
    """

    exact: ClassVar[bool] = True
    alone: ClassVar[str] = ""  # what a run calls it on the finest grid, if not by its name
    tolerance, iterations = 1e-2, 30

    def __init__(self, hessian: Hessian) -> None:
        self.hessian, self.model, self.controls = hessian, hessian.model, hessian.controls
        self.name = f"the coarse solver (-base_*) on {self.model.box} cells"

    @staticmethod
    def refusal(objective: Objective) -> str | None:
        """What it needs that this problem lacks, if anything."""
        return None

    @staticmethod
    def levels(objective: Objective, beta: float) -> list[int]:
        """The counts of levels to try over it, in turn."""
        return levels_by_distance(objective.model, beta)

    @staticmethod
    def fits(model: Model, level: int) -> bool:
        """Whether a level is small enough for it."""
        return True

    @abstractmethod
    def correction(self, load: np.ndarray) -> np.ndarray:
        """C·load, as a new array."""

    @abstractmethod
    def view(self, viewer: PETSc.Viewer) -> None:
        """Its part of `-ksp_view`."""


def coarse_solver(name: str) -> type[CoarseSolver]:
    """Only those that a run uses are imported."""
    return import_module(f"{__name__}.{name}").Solver
