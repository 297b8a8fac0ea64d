"""How one result is found: which objective is minimised, and what is derived from its optimum."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from pstokes.api.case import Case
from pstokes.api.contents import Contents
from pstokes.control.objective import Objective
from pstokes.optimise.loop import Optimiser
from pstokes.optimise.outcome import Guess, Outcome

if TYPE_CHECKING:
    from pstokes.measured.bodies import Bodies


@dataclass
class Approach:
    """Minimise the case's own objective at one β. `fit.Fit` extends this for samples. Every method is collective.

    `options` are PETSc's for the solve, unless the user gives others.
    """

    case: Case
    beta: float
    options: Mapping[str, float] = field(default_factory=dict, kw_only=True)

    def objective(self) -> Objective:
        """The objective for the case's present frame."""
        return self.case.objective

    def minimise(self, optimiser: Optimiser, guess: Guess | None) -> Outcome:
        """`optimiser` is for that objective, and `guess` comes from a restart or from the run's last result."""
        return optimiser.minimise(guess)

    def contents(self, outcome: Outcome) -> Contents:
        """The result's contents for any iterate, such as a checkpoint."""
        return Contents(self.case, outcome)

    def conclude(self, outcome: Outcome, optimiser: Optimiser) -> Contents:
        """The contents for the optimum that `optimiser` has just found, with the derived quantities."""
        contents = self.contents(outcome)
        add_body_forces(contents, outcome)
        return contents


def add_body_forces(contents: Contents, outcome: Outcome) -> Bodies | None:
    """The bodies are the parts of a control region that touch no wall. Collective."""
    case, bodies, rows = contents.case, None, []
    if case.problem.control_region is None or (case.problem.forceless and case.problem.stated):
        return None
    from pstokes.measured.bodies import Bodies

    for instant, state in case.objective.instants(outcome.state):
        assert instant.constraints is not None
        bodies = bodies or Bodies(instant.constraints.gauss, instant.constraints.points.region)
        force = instant.constraints.force(state.control[: instant.constraints.space.size], outcome.beta)
        rows.append(np.hstack([bodies.centroids, bodies.totals(force)]))
    contents.arrays["body_forces"] = np.array(rows) if case.problem.time else rows[0]
    return bodies
