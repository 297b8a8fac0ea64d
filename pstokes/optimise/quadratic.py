"""With no constraints and no convection J is a quadratic, and its optimum solves Ĥx = b.

A KSP solves that under one preconditioner. If the state, solved afresh, shows a larger gradient or error than
the KSP's own norm did, it goes on to a tighter tolerance.
"""

from __future__ import annotations

import math

import numpy as np

from pstokes.control.objective import State
from pstokes.multilevel.configuration import Configuration
from pstokes.multilevel.distance import GOOD_DISTANCE, distance, separable
from pstokes.optimise.linear import LinearSolver
from pstokes.optimise.loop import GaveUp, Iterates, Method
from pstokes.optimise.outcome import RTOL, Change, Guess, allowed_gradient
from pstokes.optimise.progress import Iterate, Progress, Task
from pstokes.runtime import petsc_options
from pstokes.runtime.parallel import Owner
from pstokes.runtime.solvers import reason
from pstokes.runtime.timing import phase

PATIENCE = 50  # iterations in which to judge a preconditioner; a sound one takes under 25, on the paper's problems
TRUSTED_ERROR = 1e-3  # the bound on the control's relative error, which a small gradient does not give at a tiny β
REFINEMENTS = 2


class Quadratic(Method):
    """`after` is the preconditioner of the method to which this one gives way if it stalls."""

    def __init__(self, task: Task, configuration: Configuration, after: Configuration | None) -> None:
        super().__init__(task, [configuration])
        self.after, self._held = after, self.keep(Owner())
        self._solver: LinearSolver | None = None

    def iterates(self, start: Guess | None, progress: Progress) -> Iterates:
        objective, beta = self.objective, self.beta
        warm = start is not None and objective.first_gradient(beta) > 0
        control = np.array(start.control) if start and warm else np.zeros(self.controls.size)
        tolerance = self.task.rtol
        for refinement in range(REFINEMENTS + 1):
            yield Iterate(lambda: Guess(control, beta), sound=True)
            met, reached = self._solve(control, tolerance, warm or refinement > 0, progress)
            with phase("evaluate"):
                state, gradient = objective.evaluate_with_gradient(control, beta)
                norm = state.diagnostics["gradient_norm"]
                error = self._error(state, gradient) if norm <= allowed_gradient(met) and met <= RTOL else 0
            del gradient
            if error <= TRUSTED_ERROR:
                yield Iterate(state, met=met, sound=True)
                tolerance *= max(met / norm, 1e-6)
            else:
                tolerance = min(reached, tolerance) * 0.1 * TRUSTED_ERROR / error
        self.task.memory.failed[self.model.box, self.configuration] = self.beta
        if error > TRUSTED_ERROR:
            least = 10 ** math.ceil(math.log10(beta * error / TRUSTED_ERROR))
            raise GaveUp(
                f"at beta = {beta:g} the control's error cannot be bounded below {error:.1e} of its size; the least "
                f"beta that can be trusted here is about {least:g}",
                final=self.configuration.levels == 1 and self.configuration.coarse == "transform",  # the exact inverse
            )

    def sensitivity(self, change: np.ndarray, tolerance: float, load: np.ndarray | None) -> Change:
        control = self.solver().sensitivity(change, tolerance, load)
        force, others = self.controls.split(control)
        total = self.objective.load(force, self.beta)[0] + (0 if load is None else load)
        return Change(control, *self.model.equations().state(total, others, 1e-3 * tolerance))

    def residual(self, velocities: np.ndarray | None, tolerance: float) -> tuple[np.ndarray, float] | None:
        return (
            self.solver(inexact=True).residual(velocities, tolerance)
            if self.configuration.coarse == "samples"
            else None
        )

    def advice(self) -> str:
        problem, box, levels = self.model.problem, self.model.box, self.configuration.levels
        papers = levels > 2 and self.configuration.cycle == "newton"
        if papers and (
            distance(problem, box.coarsened(levels - 2), self.beta) > GOOD_DISTANCE or not separable(problem, box)
        ):
            return (
                f"; the coarsest grid, of {box.coarsened(levels - 1)} cells, is too coarse for the Newton step at "
                f"beta = {self.beta:g}: use -cycle krylov, fewer -levels, or -cycle auto"
            )
        if petsc_options.given(self.model.prefix + "stokes_ksp_rtol"):
            return "; the Stokes solves may be too inexact: lower -stokes_ksp_rtol"
        return ""

    def solver(self, inexact: bool = False) -> LinearSolver:
        """It is set up at the first call. For an `inexact` fit to samples, a smaller preconditioner will do."""
        if self._solver is None:
            with phase("set-up"):
                if self.configuration.coarse == "samples":
                    from pstokes.optimise.sampled import SampleSolver

                    self._solver = self._held.keep(SampleSolver(self.task, self.configuration, inexact))
                else:
                    self._solver = self._held.keep(LinearSolver(self.task, self.configuration))
        return self._solver

    def _solve(self, control: np.ndarray, tolerance: float, warm: bool, progress: Progress) -> tuple[float, float]:
        """One KSP solve, which updates `control`. Returns the relative tolerance to check, and the one reached."""
        solver, residuals = self.solver(), list[float]()
        progress.watcher.planned()

        def follow(iteration: int, residual: float) -> bool:
            residuals.append(residual)
            if iteration > 0 or not progress.history:  # a restart gives its first residual again
                progress.record(Iterate(lambda: Guess(solver.control(), self.beta), residual, solver.cost()), True)
            return bool(progress.ended() or self._trouble(residuals))

        if not solver.optimum(control, tolerance, warm, follow):
            if ended := progress.ended():
                raise GaveUp(ended, final=True)
            self.task.memory.failed[self.model.box, self.configuration] = self.beta
            ending = reason(solver.ksp)
            cause = "the preconditioner is indefinite" if "INDEFINITE" in ending else "the iteration broke down"
            raise GaveUp(self._trouble(residuals) or f"{cause} ({ending} at iteration {len(progress.history) - 1})")
        scale = solver.scale or 1
        if self.configuration.coarse in (
            "transform",
            "shifted",
        ):  # soon rebuilt, and their vectors would add to the peak
            self._held.destroy()
            self._solver = None
        return self.task.tolerance(scale), (residuals[-1] if residuals else 0) / scale

    def _trouble(self, residuals: list[float]) -> str | None:
        """Why a solve with these residuals so far had better stop."""
        if len(residuals) > 1 and self.solver().indefinite:
            return f"the preconditioner is indefinite (found at iteration {len(residuals) - 1})"
        if self.after and len(residuals) > PATIENCE and len(residuals) % PATIENCE == 1:
            # Of the digits. Even a poor preconditioner beats plain CG, and the samples' iterations are cheap.
            share = 1 / 5 if self.after.plain or self.configuration.coarse == "samples" else 2 / 3
            if residuals[-1] > residuals[-1 - PATIENCE] * self.task.rtol**share:
                return f"the preconditioner stalled for {PATIENCE} iterations"
        return None

    def _error(self, state: State, gradient: np.ndarray) -> float:
        """A bound on the relative error e of the control: β‖e‖ ≤ ‖g‖, and β‖e‖² ≤ g·Ĥ⁻¹g."""
        size = self.beta * self.controls.norm(state.control)
        error = state.diagnostics["gradient_norm"] * self.objective.first_gradient(self.beta) / (size or 1)
        if error > TRUSTED_ERROR and not self.configuration.plain:
            return min(error, math.sqrt(self.beta * self.solver().error_energy(state, gradient)) / (size or 1))
        return error
