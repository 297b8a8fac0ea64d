"""What the samples decide for a run: β, and where the force is cheap."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pstokes.api.case import Case
from pstokes.api.fit import Fit
from pstokes.api.reporter import Reporter
from pstokes.api.series import Series
from pstokes.api.split_fit import SplitFit
from pstokes.control.objective import Objective
from pstokes.measured.force_cost import wall_in_view
from pstokes.measured.inertia import newton_options, viscous
from pstokes.measured.noise import Evidence
from pstokes.measured.search import (
    FIRST,
    Threshold,
    best_for_velocity,
    exponent_of_length,
    find_threshold,
    largest_within,
)
from pstokes.measured.trials import INEXACT_OPTIONS, Trial, Trials
from pstokes.optimise.outcome import Outcome
from pstokes.runtime import petsc_options

NEWTON_STEPS = 100  # in a coupled trial. A frame of a series may take twice as many.
# Its tolerance, as a share of the relative noise. In a series, further steps only move the margin, and double the time.
TRIAL, IN_SERIES = 0.05, 0.01


class Chooser:
    """It works on the case's typical frame. Every method is collective.

    `searching` is the fit whose trials are being made. `earlier` is what `restart.check_restart` gives, whose trials
    are not made again if they are of this problem.
    """

    def __init__(
        self, case: Case, reporter: Reporter, report: Callable[[Trial], None], earlier: dict[str, Any]
    ) -> None:
        self.case, self.problem, self.reporter, self.report = case, case.problem, reporter, report
        self.earlier = earlier if case.fingerprint and earlier.get("fingerprint") == case.fingerprint else {}
        self.searching = Fit(case, np.nan, reporter)

    def approaches(self) -> list[Fit]:
        """One for each β."""
        problem, betas, timed = self.problem, self.problem.betas(self.case.box), self.problem.data_frames == "series"
        if betas and problem.data_inertia == "split":
            return [self._in_series(SplitFit(self.case, beta, self.reporter)) for beta in betas]
        if betas and not timed:
            return [Fit(self.case, beta, self.reporter) for beta in betas]
        evidence, free = Evidence(self.case.objective), not (problem.limited or problem.gamma_p)
        split, threshold = self._split(evidence) if timed or free else (None, None)
        series = split.series if split else None
        if split and problem.cheap_voids:
            fit: Fit = split
        elif betas:
            fit = Fit(self.case, betas[0], self.reporter, series)
        else:
            fit = self._coupled(evidence, series, threshold if free else None)
        if not betas:
            kind = f", inertia {fit.inertia}" if problem.density else ""
            self.reporter.say(f"chosen      beta = {fit.beta:.6g}{kind}")
        return [fit]

    def at_rest(self, interrupted: bool) -> Outcome:
        """A zero control, as a checkpoint that keeps the trials."""
        objective, trials = self.case.objective, self.searching.trials
        beta = trials[-1].beta if trials else self.problem.beta_unit(self.case.box) * 10.0**FIRST
        state = objective.evaluate(np.zeros(objective.model.controls(beta).size), beta)
        return Outcome(beta, state, history=[objective.first_gradient(beta)], interrupted=interrupted)

    def _split(self, evidence: Evidence) -> tuple[SplitFit, Threshold]:
        """β predicts the velocity best, unless a force drives the fluid, which needs more smoothing."""
        case, named = self.case, any(petsc_options.given(self.case.prefix + x) for x in ("ksp_type", "pc_type"))
        fit = SplitFit(case, np.nan, self.reporter, cheap_voids=not named)
        if named and fit.coverage.voids.raster.any():
            self.reporter.warn(
                "-ksp_type and -pc_type need a force of one cost, so a body's force is smeared: drop them"
            )
        # With no voids, the search is quicker without a cheap margin, and ends on about the same β.
        walled = wall_in_view(evidence) and viscous(case.objective, fit.coverage)
        fit.cheap_margin = not case.model.physics.controlled or (walled and bool(fit.coverage.voids.raster.any()))
        objective = fit.objective()
        trials = self._trials(fit, objective, evidence, INEXACT_OPTIONS)
        first = exponent_of_length(objective, fit.coverage.spacing) if objective.constraints else FIRST
        threshold = find_threshold(trials, self.problem.noise, first)
        if objective.constraints and not threshold.given:  # each trial is dear, and the walls alone cannot do
            fit.beta, fit.force_needed = best_for_velocity(trials, threshold), True
        else:
            fit.beta, fit.force_needed = largest_within(trials, threshold, threshold.exponent, for_velocity=True)
        fit.driven = fit.force_needed and fit.is_driven(objective)
        if fit.driven:
            fit.beta = largest_within(trials, threshold, threshold.exponent).beta
        fit.cheap_margin |= walled and fit.force_needed and not (fit.driven or self.problem.framed)
        fit.noise = None if self.problem.framed else threshold.noise
        return self._in_series(fit), threshold

    def _coupled(self, evidence: Evidence, series: Series | None, known: Threshold | None) -> Fit:
        """The noise may be `known` from the search with no inertia, which is far cheaper."""
        problem, fit, options = self.problem, Fit(self.case, np.nan, self.reporter, series), INEXACT_OPTIONS
        if problem.convective and known:
            options = newton_options(evidence, known.noise.size, TRIAL, NEWTON_STEPS)
        objective = fit.objective()
        trials = self._trials(fit, objective, evidence, options)
        regional = objective.constraints is not None and objective.constraints.linear  # such a force does less
        threshold = known or find_threshold(trials, problem.noise, FIRST - 2 * regional)
        # In a series some force must take up the errors of ∂u/∂t, or Newton's method is several times slower.
        capped = bool(known and series) and problem.convective and not threshold.given
        start = threshold.exponent + bool(known)
        fit.beta, fit.force_needed = largest_within(trials, threshold, start, capped, problem.unsampled)
        fit.noise, fit.guess = None if problem.framed else threshold.noise, trials.guess(fit.beta)
        if problem.convective and series:
            fit.options = newton_options(evidence, threshold.noise.size, IN_SERIES, 2 * NEWTON_STEPS)
        return fit

    def _trials(self, fit: Fit, objective: Objective, evidence: Evidence, options: Mapping[str, float]) -> Trials:
        alike = self.earlier.get("data_inertia", fit.inertia) == fit.inertia
        fit.trials, self.searching = [Trial(*row) for row in self.earlier.get("beta_search", []) if alike], fit
        if self.problem.density:
            self.reporter.say(f"search      {'without' if fit.inertia == 'split' else 'with'} inertia")
        for trial in fit.trials:
            self.report(trial)
        return Trials(objective, evidence, self.reporter, self.case.memory, fit.trials, self.report, options)

    def _in_series(self, fit: SplitFit) -> SplitFit:
        if self.problem.data_frames != "series":
            return fit
        return dataclasses.replace(fit, series=Series(self.case, fit.beta, self.reporter, fit.stokes))
