"""A configuration of the preconditioner: its levels, its cycle and its coarse solver."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from pstokes.control.objective import Objective
from pstokes.errors import InputError
from pstokes.fem.grid import most_levels
from pstokes.multilevel.coarse import CoarseSolver, coarse_solver
from pstokes.multilevel.distance import GOOD_DISTANCE, distance, separable, uniform
from pstokes.problem.box import Box


@dataclass(frozen=True)
class Configuration:
    """With one level, the coarse solver acts on the finest grid itself; `cg` then leaves plain CG.

    `rank_one` keeps the corner gauge's term on every level, as the paper does, in place of an update on the finest.
    `cells` are those of a coarse grid that is not nested, which only the flow alone can use.
    """

    levels: int = 1
    cycle: str = "newton"
    coarse: str = "cg"
    rank_one: bool = False
    cells: tuple[int, ...] = ()

    @property
    def solver(self) -> type[CoarseSolver]:
        return coarse_solver(self.coarse)

    @property
    def plain(self) -> bool:
        return self.levels == 1 and self.coarse == "cg"

    @property
    def flexible(self) -> bool:
        """Whether the preconditioner is not a linear map."""
        return (self.levels > 1 and not self.solver.exact) or (self.cycle == "krylov" and self.levels > 2)

    def coarsest(self, box: Box) -> Box:
        return replace(box, cells=self.cells) if self.cells else box.coarsened(self.levels - 1)

    def describe(self, box: Box, within: bool = False) -> str:
        """`within` another method, it is only that method's preconditioner."""
        if within and self.plain:
            return "with no coarse grid"
        if self.levels == 1:
            return (
                self.solver.alone
                or f"1 level, {'inverted' if self.solver.exact else 'preconditioned'} by {self.coarse}"
            )
        cycle = f", cycle {self.cycle}" if self.levels > 2 else ""
        return f"{self.levels} levels{cycle}, coarse solver {self.coarse} on {self.coarsest(box)} cells"


def check_levels(levels: int | None, box: Box) -> None:
    if levels is not None and levels > most_levels(box.cells):
        raise InputError(
            f"-levels {levels}: a grid of {box} cells has at most {most_levels(box.cells)}, since each level halves "
            "the cells and the coarsest needs two along every axis"
        )


def configurations(objective: Objective, beta: float, coarse: str) -> list[Configuration]:
    """Those of one coarse solver to try in turn, with ever fewer levels. `-levels` gives the first. Collective."""
    problem, box, solver = objective.model.problem, objective.model.box, coarse_solver(coarse)
    counts = solver.levels(objective, beta)
    if problem.levels:
        fewer = [count for count in counts if count < problem.levels]
        counts = [count for count in (problem.levels, *fewer) if solver.fits(objective.model, count - 1)]
    # Where the transforms alone do not serve, a level between would need its own Stokes solver, to save one iteration.
    usual = (
        "v" if uniform(problem, box) and not (separable(problem, box) or problem.time or problem.levels) else "krylov"
    )
    found = [Configuration(count, usual if problem.cycle == "auto" else problem.cycle, coarse) for count in counts]
    above = distance(problem, box.coarsened(counts[0] - 2), beta) if counts and counts[0] > 2 else math.inf
    papers = problem.cycle == "auto" and separable(problem, box) and above <= GOOD_DISTANCE
    return [Configuration(counts[0], "newton", coarse), *found] if papers else found
