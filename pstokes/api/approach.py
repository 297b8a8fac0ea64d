"""One way to a result."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from pstokes.api.case import Case
from pstokes.api.contents import Contents
from pstokes.control.objective import Objective
from pstokes.optimise.loop import Optimiser
from pstokes.optimise.outcome import Guess, Outcome, Watcher

if TYPE_CHECKING:
    from pstokes.measured.bodies import Bodies


class Reporter(Watcher):
    """Follows a whole run."""

    def doubt(self, text: str) -> None:
        """A warning, which is not repeated for other numbers."""


@dataclass
class Approach:
    """The case's own objective at one β. Samples have ways of their own. Every method is collective.

    `options` are PETSc's for the solve, unless the user gives others.
    """

    case: Case
    beta: float
    options: Mapping[str, float] = field(default_factory=dict, kw_only=True)

    def objective(self) -> Objective:
        """What to minimise for the case's present frame."""
        return self.case.objective

    def minimise(self, optimiser: Optimiser, guess: Guess | None) -> Outcome:
        """`optimiser` is for that objective, and `guess` is the run's."""
        return optimiser.minimise(guess)

    def contents(self, outcome: Outcome) -> Contents:
        """Those of any iterate."""
        return Contents(self.case, outcome)

    def conclude(self, outcome: Outcome, optimiser: Optimiser) -> Contents:
        """Those of the optimum that `optimiser` has just found, with all that follows from it."""
        contents = self.contents(outcome)
        add_body_forces(contents, outcome)
        return contents


def add_body_forces(contents: Contents, outcome: Outcome) -> Bodies | None:
    """The bodies are the parts of a control region that touch no wall. Collective."""
    case, bodies, rows = contents.case, None, []
    if case.problem.control_region is None:
        return None
    from pstokes.measured.bodies import Bodies

    for instant, state in case.objective.instants(outcome.state):
        assert instant.constraints is not None
        bodies = bodies or Bodies(instant.constraints)
        force = instant.constraints.force(state.control[: instant.constraints.space.size], outcome.beta)
        rows.append(np.hstack([bodies.centroids, bodies.totals(force)]))
    contents.arrays["body_forces"] = np.array(rows) if case.problem.time else rows[0]
    return bodies
