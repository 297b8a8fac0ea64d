"""Any of TAO's methods, on coefficients that are scaled by each block's first curvature."""

from __future__ import annotations

import math

import numpy as np
from petsc4py import PETSc

from pstokes.errors import InputError, NotConverged
from pstokes.fem.shell import shell_mat, wrap
from pstokes.optimise.loop import GaveUp, Iterates
from pstokes.optimise.outcome import Guess, allowed_gradient
from pstokes.optimise.progress import Progress
from pstokes.reduced.method import General
from pstokes.runtime.parallel import Owner

TOLERANCE = 1e-7  # the default of -ksp_rtol. TAO's line searches compare values of J, which show no more.


class Tao(General):
    title = "TAO"

    def describe(self) -> str:
        return f"TAO, {PETSc.Options(self.model.prefix).getString('tao_type', 'bqnls')}"

    def iterates(self, start: Guess | None, progress: Progress) -> Iterates:
        if len(self.signs):
            raise InputError("-optimiser tao cannot go with -constraint: use newton or asymptotes")
        self.accept(self.begin(start), self.signs)
        yield self.iterate(None)
        of, comm, scales = self.functional, self.model.comm, self._scales()
        first = max(self._size(scales), math.sqrt(abs(self.gradient.at.values[0]))) or 1
        tolerance, faults = self.task.tolerance(first), list[Exception]()

        def evaluate(_: PETSc.TAO, scaled: PETSc.Vec, gradient: PETSc.Vec) -> float:
            try:
                at = None if faults else self.attempt(np.clip(scales * scaled.array_r, of.lower, of.upper))
                self.accept(at, self.signs) if at and np.isfinite(at.values[0]) else None
            except (InputError, NotConverged) as error:  # which must not pass through PETSc
                faults.append(error)
                at = None
            gradient.array[:] = scales * self.gradient.vector
            return at.values[0] if at else math.inf

        def test(tao: PETSc.TAO) -> None:
            residual = self._size(scales) / first
            reasons = getattr(PETSc.TAO, "ConvergedReason", None) or PETSc.TAO.Reason  # its name in older PETSc
            if residual <= tolerance:
                tao.setConvergedReason(reasons.CONVERGED_USER)
            elif faults or progress.ended():
                tao.setConvergedReason(reasons.DIVERGED_USER)
            else:
                progress.record(self.iterate(residual))

        with Owner() as owner:
            x, lower, upper = (owner.keep(wrap(comm, a / scales)) for a in (self.gradient.at.x, of.lower, of.upper))
            tao, size = owner.keep(PETSc.TAO().create(comm)), len(scales)
            hessian = owner.keep(
                shell_mat(comm, size, size, lambda a, b: np.copyto(b, scales * self.gradient.hessian(scales * a)))
            )
            hessian.getPythonContext().getDiagonal = lambda _, diagonal: diagonal.set(1)  # about, by the scales
            tao.setOptionsPrefix(self.model.prefix or None)
            tao.setType("bqnls")
            tao.setObjectiveGradient(evaluate, None)
            tao.setHessian(lambda *_: None, hessian)
            tao.setVariableBounds((lower, upper))
            tao.setFromOptions()
            tao.setConvergenceTest(test)
            tao.solve(x)
            reason = tao.getConvergedReason()
        for fault in faults:
            raise fault
        residual = self._size(scales) / first
        yield self.iterate(residual, tolerance if residual <= allowed_gradient(tolerance) else None)
        raise GaveUp(f"TAO ended with the reason {reason}")

    def _size(self, scales: np.ndarray) -> float:
        slope = scales * self.gradient.vector * self.free()
        return math.sqrt(self.functional.dot(slope, slope))

    def _scales(self) -> np.ndarray:
        """One number for each block, which gives it a curvature of about 1 along the gradient."""
        of, scales = self.functional, []
        for block, slope in of.split(self.gradient.vector).items():
            of.split(probe := np.zeros(len(of.start)))[block][:] = slope if of.dot(slope, slope) else 1
            curvature = abs(of.dot(probe, self.gradient.hessian(probe)))
            scales.append(np.full(block.size, math.sqrt(of.dot(probe, probe) / curvature) if curvature else 1.0))
        return of.join(scales)
