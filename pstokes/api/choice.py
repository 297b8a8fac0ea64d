"""What the samples decide for a run: β, and whether inertia is coupled to the fit or split off."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pstokes.api.approach import Approach
from pstokes.api.case import Case
from pstokes.api.fit import Fit
from pstokes.api.reporter import Reporter
from pstokes.api.series import Series
from pstokes.control.objective import Objective
from pstokes.errors import Interrupted, NotConverged
from pstokes.measured.inertia import (
    FOR_FRICTION,
    MOST_COUPLED,
    SLOW,
    accelerated,
    free_objective,
    newton_options,
    reynolds,
)
from pstokes.measured.noise import Evidence
from pstokes.measured.search import FIRST, Allowance, best_for_velocity, find_allowance, largest_within, rounded
from pstokes.measured.split import Split
from pstokes.measured.trials import ROUGH_OPTIONS, Trial, Trials
from pstokes.optimise.defaults import create_optimiser
from pstokes.optimise.outcome import Outcome, Quiet
from pstokes.runtime import petsc_options

# Newton's steps in a coupled trial, if the split fit can stand in and if not. The fit itself may take twice as many.
HASTY_STEPS, PATIENT_STEPS = 25, 100
# Its tolerance, as a share of the relative noise. In a series, further steps only move the margin, and double the time.
TRIAL, IN_SERIES = 0.05, 0.01
DRIVEN = 3  # a force works against inertia if it is over three times the friction, and a third of the inertia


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

    def approaches(self) -> list[list[Approach]]:
        """For each β, the fits to try in turn."""
        case, problem, betas = self.case, self.problem, self.problem.betas(self.case.box)
        split, timed = problem.data_inertia == "split", problem.data_frames == "series"
        if betas and (split or not timed):
            series = Series(case, betas[0], self.reporter) if timed else None
            return [[Fit(case, beta, self.reporter, split, series)] for beta in betas]
        evidence, free = Evidence(case.objective), not (problem.limited or problem.gamma_p)
        if not (timed or (problem.density and free)):
            return [[self._search(case.objective, evidence)]]
        stokes, allowance = self._without_inertia(evidence)
        if betas:
            return [[Fit(case, betas[0], self.reporter, series=stokes.series)]]
        if split:
            return [[self._announced(stokes)]]
        instant = stokes.series.instant() if stokes.series else None
        number = reynolds(case.objective, instant.rate if instant else 0)
        either = free and problem.data_inertia == "auto"
        most = SLOW if timed and problem.convective else MOST_COUPLED
        if either and number > most:
            return [[self._announced(stokes, f", since the Reynolds number of {number:.3g} is over {most}")]]
        if either and not timed and number > SLOW and self._driven(stokes):
            return [[self._announced(stokes, ", since a force works against the inertia")]]
        objective = accelerated(case.objective, instant.unsteady) if instant else case.objective
        try:
            coupled = self._search(objective, evidence, allowance if free else None, hasty=either)
        except NotConverged as error:
            if isinstance(error, Interrupted) or not either:
                raise
            return [[self._announced(stokes, ", since the coupled fit does not converge")]]
        coupled.series = stokes.series
        if problem.convective and timed:
            steps = 2 * (HASTY_STEPS if either else PATIENT_STEPS)
            coupled.options = newton_options(evidence, allowance.noise.size, IN_SERIES, steps)
        elif problem.convective and either:
            coupled.options = {"ksp_max_it": 2 * HASTY_STEPS}
        return [[coupled, stokes] if either else [coupled]]

    def at_rest(self, interrupted: bool) -> Outcome:
        """A zero control, as a checkpoint that keeps the trials."""
        objective, trials = self.case.objective, self.searching.trials
        beta = trials[-1].beta if trials else self.problem.beta_unit(self.case.box) * 10.0**FIRST
        state = objective.evaluate(np.zeros(objective.model.controls(beta).size), beta)
        return Outcome(beta, state, history=[objective.first_gradient(beta)], interrupted=interrupted)

    def _without_inertia(self, evidence: Evidence) -> tuple[Fit, Allowance]:
        """The split fit, and the noise. A free force explains the same velocities, at a fraction of inertia's cost."""
        trials = self._trials(free_objective(self.case.objective), evidence, ROUGH_OPTIONS, split=True)
        allowance = find_allowance(trials, self.problem.noise)
        if allowance.given:
            beta = largest_within(trials, allowance, allowance.exponent).beta
        else:
            share = FOR_FRICTION if reynolds(self.case.objective) <= MOST_COUPLED else 1
            beta = rounded(share * best_for_velocity(trials, allowance), 2)
        series = Series(self.case, beta, self.reporter) if self.problem.data_frames == "series" else None
        noise = None if self.problem.framed else allowance.noise
        return dataclasses.replace(self.searching, beta=beta, noise=noise, series=series), allowance

    def _driven(self, stokes: Fit) -> bool:
        """Whether the split fit's force is far more than friction needs. A coupled fit then tends to fail."""
        case = self.case
        assert case.frame is not None
        with (
            petsc_options.inserted(ROUGH_OPTIONS, case.prefix, replace=False),
            create_optimiser(stokes.objective(), stokes.beta, Quiet(self.reporter), case.memory) as optimiser,
            Split(case.model, case.frame.window) as split,
        ):
            state = optimiser.minimise().state
            force = split.rms(split.complete(state).control)
            return force > max(DRIVEN * split.rms(state.control), split.convection(state.velocity) / DRIVEN)

    def _search(
        self, objective: Objective, evidence: Evidence, known: Allowance | None = None, hasty: bool = False
    ) -> Fit:
        """The noise may be `known` from another search. A `hasty` one ends if its first trial fails."""
        problem, options = self.problem, ROUGH_OPTIONS
        if problem.convective and known:
            options = newton_options(evidence, known.noise.size, TRIAL, HASTY_STEPS if hasty else PATIENT_STEPS)
        trials = self._trials(objective, evidence, options, split=False)
        allowance = known or find_allowance(trials, problem.noise)
        start = allowance.exponent + bool(known)
        if hasty and trials(start) is None:
            raise NotConverged(str(trials.failure))
        # In a series some force must take up the errors of ∂u/∂t, or Newton's method is several times slower.
        capped = bool(known) and problem.convective and problem.data_frames == "series" and not allowance.given
        beta, needed = largest_within(trials, allowance, start, capped, problem.unsampled and not allowance.given)
        noise, guess = None if problem.framed else allowance.noise, trials.guess(beta)
        return self._announced(
            dataclasses.replace(self.searching, beta=beta, noise=noise, force_needed=needed, guess=guess)
        )

    def _trials(self, objective: Objective, evidence: Evidence, options: Mapping[str, float], split: bool) -> Trials:
        kept = self.earlier.get("beta_search", []) if (self.earlier.get("data_inertia") == "split") == split else []
        self.searching = Fit(self.case, np.nan, self.reporter, split, trials=[Trial(*row) for row in kept])
        if self.problem.density:
            self.reporter.say(f"search      {'without' if split else 'with'} inertia")
        for trial in self.searching.trials:
            self.report(trial)
        return Trials(objective, evidence, self.reporter, self.case.memory, self.searching.trials, self.report, options)

    def _announced(self, fit: Fit, reason: str = "") -> Fit:
        kind = f", inertia {'split' if fit.split else 'coupled'}{reason}" if self.problem.density else ""
        self.reporter.say(f"chosen      beta = {fit.beta:.6g}{kind}")
        return fit
