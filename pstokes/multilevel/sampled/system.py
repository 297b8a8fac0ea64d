"""The optimum in the space of the samples: (I + K)y = d, and x = R⁻¹Gᵀy.

A vector is y followed by x. The preconditioner gives both, and the matrix takes them to y + Gx followed by zeros. CG
then carries x along, which keeps the rounding of K's large eigenvalues out of the control.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from pstokes.control.objective import Objective
from pstokes.fem.shell import Context, event
from pstokes.multilevel.sampled.factored import FactoredInverse, LastInverse
from pstokes.multilevel.sampled.inverse import WindowInverse
from pstokes.multilevel.sampled.region import RegionBasis, RegionInverse
from pstokes.multilevel.sampled.size import Extent, Size, factorable
from pstokes.multilevel.sampled.store import Store


class SampleSystem(Context):
    """It is the context of the shell PC too. Every method is collective.

    Velocities are (component, this rank's sample), and `accuracy` is that of the Stokes solves.
    """

    def __init__(self, objective: Objective, beta: float, store: Store, extent: Extent | None, inexact: bool) -> None:
        model, term = objective.model, objective.sample_norm
        self.objective, self.term, self.flow, self.controls = objective, term, model.equations(), model.controls(beta)
        size, ratio = Size(objective, extent), model.problem.wall_beta(model.box, beta) / beta
        self.inverse: FactoredInverse | RegionInverse | WindowInverse
        if objective.given.fields.force_cost and factorable(model):
            self.inverse = model.once(LastInverse, 0, LastInverse)(objective, beta)
        elif objective.given.fields.control_region:
            if term not in store.regions or not store.regions[term].serves(ratio):
                store.regions[term] = RegionBasis(objective, size.model, ratio)
            self.inverse = RegionInverse(store.regions[term], beta, inexact)
        else:
            self.inverse = WindowInverse(objective, size, beta, store, inexact)
        self.roots, self.shape, self.count = (
            np.sqrt(model.problem.gamma_u * term.weights),
            term.points.T.shape,
            term.points.size,
        )
        self.size = self.count + self.controls.size
        self.accuracy: float | None = None
        self.linearise(None)

    def linearise(self, control: np.ndarray | None) -> None:
        """Let the force act only where no constraint is active for this control; with None, in all its region."""
        constraints = self.objective.constraints
        mass = (
            None
            if constraints is None
            else constraints.mass(None if control is None else self.controls.split(control)[0], self.controls.beta)
        )
        self.controls = self.controls.with_force_mass(mass)

    def right(self, velocities: np.ndarray | None = None) -> np.ndarray:
        """The right-hand side for these velocities, or for what the control has to explain of the samples."""
        if velocities is None:
            velocities, given = self.objective.sample_term.velocities, self.objective.given.uncontrolled
            velocities = velocities - self.term.evaluate(given[0]) if given else velocities
        return np.concatenate([(self.roots * velocities).ravel(), np.zeros(self.controls.size)])

    def split(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The velocities that a solution leaves unexplained, and a view of its control."""
        return vector[: self.count].reshape(self.shape) / np.where(self.roots > 0, self.roots, 1), vector[self.count :]

    def direct(self, velocities: np.ndarray | None) -> np.ndarray | None:
        """The solution for these velocities to a few digits, if the preconditioner alone gives that."""
        if not (isinstance(self.inverse, FactoredInverse) and self.inverse.exact):
            return None
        vector = self.right(velocities)
        vector[: self.count] = self.inverse(vector[: self.count].reshape(self.shape)).ravel()
        self._complete(vector)
        return vector

    def near(self, control: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The vector whose y is a control's misfit, and its residual."""
        right = self.right()
        vector, product = right - self.right(self.velocities(control)), np.empty(self.size)
        self._complete(vector)
        self.multiply(vector, product)
        return vector, right - product

    def fresh_residual(self, vector: np.ndarray, velocity: np.ndarray) -> np.ndarray:
        """A vector's, taken afresh from the whole flow of its control. Its square is a bound on the error's e·Ĥe."""
        residual = self.right(self.objective.sample_term.velocities - self.term.evaluate(velocity))
        residual[: self.count] -= vector[: self.count]
        return residual

    def slope(self, vector: np.ndarray, step: np.ndarray, residual: np.ndarray) -> Callable[[float], float]:
        """Minus the product of a step with the residual at each length along it. It needs no solve."""
        controls, constraints, change = self.controls, self.objective.constraints, step[: self.count]
        assert constraints is not None
        beta, (force, wall) = controls.beta, controls.split(step[self.count :])
        work, start = (
            constraints.work_along(controls.split(vector[self.count :])[0], force, beta),
            -controls.dot(step, residual),
        )
        rise = controls.dot(change, change) + beta * controls.dot(wall, controls.other_mass(wall))
        return lambda t: start + t * rise + beta * work(t)

    def velocities(self, change: np.ndarray) -> np.ndarray:
        """Those of a change of the control."""
        force, wall = self.controls.split(change)
        return self.observe(self.controls.force_load(force), wall)

    def observe(self, load: np.ndarray, wall: np.ndarray | None = None) -> np.ndarray:
        """The velocities of the flow of a load, and of a velocity of the walls."""
        wall = np.zeros(self.controls.size - len(load)) if wall is None else wall
        with event("SamplesState"):
            return self.term.evaluate(self.flow.state(load, wall, self.accuracy)[0])

    def multiply(self, vector: np.ndarray, out: np.ndarray) -> None:
        out[: self.count] = vector[: self.count] + (self.roots * self.velocities(vector[self.count :])).ravel()
        out[self.count :] = 0

    def apply(self, _: PETSc.PC, residual: PETSc.Vec, out: PETSc.Vec) -> None:
        self.residual = residual.array_r  # a view, which is valid only during the solve
        out.array[: self.count] = self.inverse(residual.array_r[: self.count].reshape(self.shape)).ravel()
        self._complete(out.array)

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            viewer.printfASCII(f"  in the space of the samples: an inverse on {self.inverse.count} flows\n")
            self.flow.stokes.view(viewer)

    def _complete(self, vector: np.ndarray) -> None:
        """Write x for y."""
        with event("SamplesAdjoint"):
            strengths = self.roots * vector[: self.count].reshape(self.shape)
            load = self.controls.space.analyse(self.term.observation.load(strengths))
            adjoint = self.flow.adjoint(load, None, self.accuracy)
        vector[self.count :] = self.objective.hessian(self.controls.beta).as_control(adjoint) / self.controls.beta
