"""Any problem as a function of one PETSc Vec, for a researcher's own optimiser or preconditioner."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from pstokes.api import PREFIX
from pstokes.api.case import Case
from pstokes.api.contents import Contents
from pstokes.api.hosted import hosted
from pstokes.control.residual import state_residual
from pstokes.errors import InputError
from pstokes.fem.shell import Context, set_shell_pc, shell_mat
from pstokes.optimise.defaults import create_task
from pstokes.optimise.loop import ALLOWED_RESIDUAL
from pstokes.optimise.outcome import Outcome, allowed_gradient
from pstokes.problem import Problem
from pstokes.reduced.defaults import general_method
from pstokes.reduced.frozen import state_of
from pstokes.reduced.functional import Evaluation
from pstokes.reduced.gradient import Gradient
from pstokes.reduced.preconditioner import Cycle, Preconditioner
from pstokes.results.result import Result
from pstokes.runtime.parallel import Owner


class ReducedFunctional(Owner):
    """J as a function of a Vec that holds all controls and unknowns. Any `-constraint` is left to the caller.

    `mass` is a Mat from functions to dual vectors, and `bounds` a pair of Vecs. What a method returns is the caller's,
    and serves until this object ends. Every method is collective; end with `destroy`, or use `with`.
    """

    def __init__(self, problem: Problem, comm: Any = None, *, options: Any = None) -> None:
        with hosted(problem, comm, options, PREFIX) as (problem, settings, comm):
            case = self._case = self.keep(Case(problem, settings, comm, PREFIX, general=True))
            if len(betas := case.problem.betas(case.box)) != 1 or problem.framed:
                raise InputError("a ReducedFunctional needs one value of beta, and one set of samples")
            assert case.statement is not None
            task = create_task(case.discretise(nodal=True), betas[0], None, case.memory)
            self._method = self.keep(general_method(task, case.statement))
            self._of = of = self._method.functional
            self._last: Evaluation | None = None
            self._gradient: Gradient | None = None
            self._held = self.keep(Owner())
            self.mass = self.keep(self._matrix(lambda x: of.model.interval * of.mass(x)))
            self.bounds = self.keep(self._vec(of.lower)), self.keep(self._vec(of.upper))

    def start(self) -> PETSc.Vec:
        """A new Vec, at the starting values."""
        return self._vec(self._of.start)

    def value(self, x: PETSc.Vec) -> float:
        return float(self._at(x).values[0])

    def gradient(self, x: PETSc.Vec) -> PETSc.Vec:
        """A new dual Vec, whose dot product with a direction is J's slope."""
        return self._vec(self._gradient_at(x).vector)

    def hessian(self, x: PETSc.Vec) -> PETSc.Mat:
        """A new shell Mat, which stays the Hessian at this x whatever is evaluated later."""
        point = self._array(x)
        return self._matrix(lambda direction: self._gradient_at(point).hessian(direction))

    def preconditioner(self, x: PETSc.Vec) -> PETSc.PC:
        """A new PC for that Mat. It need not be linear, so use a flexible KSP such as fcg."""
        gradient, free, of, owner = self._gradient_at(x), self._of.lower < self._of.upper, self._of, Owner()
        cycle = owner.keep(Cycle(gradient, free, self._method.configuration)) if of.force or of.walls else None
        pc = PETSc.PC().create(self._case.comm)
        pc.setOperators(owner.keep(self.hessian(x)))
        set_shell_pc(pc, _Inverse(owner.keep(Preconditioner(gradient, free, cycle))))
        self.keep(owner)
        return pc

    def fields(self, x: PETSc.Vec) -> dict[str, np.ndarray]:
        """Views of this rank's part of x: `control`, `wall_velocity` and each unknown by its name."""
        self._array(x)
        return {block.name: block.shaped(part) for block, part in self._of.split(x.array).items()}

    def result(self, x: PETSc.Vec) -> Result:
        """It counts as converged if it would pass `solve`'s check."""
        method, of = self._method, self._of
        method.gradient = gradient = self._gradient_at(x)
        size = math.sqrt(abs(of.dot(method.preconditioner(renew=True)(gradient.vector), gradient.vector)))
        with Owner() as owner:
            first = max(abs(gradient.at.values[0]), abs(owner.keep(Evaluation(of, of.start)).values[0]))
            residual, allowed = size / (math.sqrt(first) or 1), allowed_gradient(method.task.rtol)
            state = state_of(gradient, residual, residual <= allowed, owner)
            state.diagnostics["state_residual"] = error = state_residual(
                state.objective or of.objective, state, of.beta
            )
            failure = None if residual <= allowed else f"the gradient's norm is {residual:.1e}"
            failure = failure or (None if error <= ALLOWED_RESIDUAL else f"the state's residual is {error:.1e}")
            outcome = Outcome(of.beta, state, "the caller's optimiser", 1, [residual], [], failure)
            return Contents(self._case, outcome).result()

    def _array(self, x: PETSc.Vec | np.ndarray) -> np.ndarray:
        array = x if isinstance(x, np.ndarray) else x.array_r.copy()
        if self._case.comm.allreduce(len(array) != len(self._of.start), max):
            raise InputError("a ReducedFunctional takes Vecs like that of its start()")
        return array

    def _at(self, x: PETSc.Vec | np.ndarray) -> Evaluation:
        """The last one is kept."""
        array, last = self._array(x), self._last
        if last is None or self._case.comm.allreduce(not np.array_equal(array, last.x), max):
            last = Evaluation(self._of, array, last.flow.velocity if last else None)
            self._held.destroy()
            self._last, self._gradient = self._held.keep(last), None
        return last

    def _gradient_at(self, x: PETSc.Vec | np.ndarray) -> Gradient:
        at = self._at(x)
        self._gradient = self._gradient or Gradient(at, np.eye(len(at.values))[0])
        return self._gradient

    def _vec(self, values: np.ndarray) -> PETSc.Vec:
        vector = PETSc.Vec().createMPI((len(values), None), comm=self._case.comm)
        vector.array[:] = values
        return vector

    def _matrix(self, multiply: Callable[[np.ndarray], np.ndarray]) -> PETSc.Mat:
        size = len(self._of.start)
        return shell_mat(self._case.comm, size, size, lambda x, y: np.copyto(y, multiply(x)))


@dataclasses.dataclass
class _Inverse(Context):
    inverse: Preconditioner

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = self.inverse(residual.array_r)
