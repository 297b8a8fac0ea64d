"""Results from samples at a given β, with an objective, unknowns or time: and the error bars of unknown numbers."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import cast

import numpy as np

from pstokes.api.approach import Approach
from pstokes.api.contents import Contents
from pstokes.api.fit import Fit
from pstokes.api.reporter import Reporter
from pstokes.control.objective import Objective
from pstokes.measured.bodies import Bodies
from pstokes.measured.noise import Evidence, Noise
from pstokes.optimise.loop import Optimiser
from pstokes.optimise.outcome import Outcome
from pstokes.reduced.method import General
from pstokes.results.layout import UNKNOWN
from pstokes.unsteady.frames import FrameTracking


class StatedFit(Fit):
    """A steady one."""

    def _add_error_bars(
        self, contents: Contents, optimiser: Optimiser, evidence: Evidence, noise: Noise, bodies: Bodies | None = None
    ) -> None:
        super()._add_error_bars(contents, optimiser, evidence, noise, bodies)
        if not (self.case.problem.error_bars and isinstance(method := optimiser.methods[0], General)):
            return
        norm, gamma = optimiser.objective.sample_norm, self.case.problem.gamma_u
        for name, (velocity, _) in method.influences():
            slopes = gamma * norm.weights * norm.evaluate(velocity)
            moves = [norm.space.dot(slopes, draw) for draw in self._draws(evidence, noise)]
            exact = noise.size**2 * norm.space.dot(slopes, slopes / evidence.samples.weights)
            contents.arrays[f"{UNKNOWN}{name}_std"] = np.sqrt(
                np.mean(np.square(moves)) if noise.correlation.length else exact
            )

    def _depth(self, objective: Objective) -> int:
        return 0


@dataclass
class TimedFit(Approach):
    """One in time. Its noise is taken to be independent, and the misfit unless it is given."""

    reporter: Reporter

    def conclude(self, outcome: Outcome, optimiser: Optimiser) -> Contents:
        contents, problem, box = super().conclude(outcome, optimiser), self.case.problem, self.case.box
        term = next(term for term in self.case.objective.terms if isinstance(term, FrameTracking))
        value = term.value(contents.objective.given, outcome.state.flow)[0]
        misfit = math.sqrt(2 * value / term.gammas.sum() / (box.volume * box.dim))
        contents.attributes |= {"misfit": misfit, "noise": (noise := problem.noise or misfit)}
        contents.attributes |= {"noise_estimated": True} if problem.noise is None else {}
        for name, (velocity, initial) in cast(General, optimiser.methods[0]).influences() if problem.error_bars else ():
            variance = 0.0
            for gamma, norm, moved in zip(term.gammas, term.norms, term.at_samples(velocity, initial), strict=True):
                slopes = self.case.model.interval * gamma * norm.weights * moved
                variance += norm.space.dot(slopes, slopes / np.where(norm.importance > 0, norm.importance, 1))
            contents.arrays[f"{UNKNOWN}{name}_std"] = np.sqrt(variance) * noise
        return contents
