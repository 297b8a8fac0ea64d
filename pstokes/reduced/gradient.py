"""The gradient at an evaluation, by the adjoint; and its Hessian products, by a linearised flow and a second adjoint.

Every method is collective.
"""

from __future__ import annotations

import numpy as np

from pstokes.control.equations import Flow
from pstokes.control.terms import Derivative, total
from pstokes.reduced.data import Drive
from pstokes.reduced.functional import Evaluation
from pstokes.reduced.maps import Bag
from pstokes.reduced.step import TOLERANCE


class Gradient:
    """Of a weighted sum of an evaluation's values, as the dual vector `vector`. `adjoint` is a result's."""

    def __init__(self, at: Evaluation, weights: np.ndarray) -> None:
        self.at, self.of, self.weights, terms = at, at.of, weights, at.of.objective.terms if weights[0] else []
        bag = self._zeros()
        self.factors = at.measured.reverse(weights, bag)
        tracked = total(term.gradient(at.given, at.flow) for term in terms)
        initial = sum(term.initial_gradient(at.given, at.flow) for term in terms)
        self.duals: Drive | None = None
        self.vector, self.duals, self.adjoint, self.loads = self._reverse(at.x, bag, tracked, initial, {})

    def hessian(
        self, direction: np.ndarray, curvatures: np.ndarray | float = 0.0, tolerance: float = TOLERANCE
    ) -> np.ndarray:
        """The product with a function. The weights gain `curvatures` times the change of the values."""
        at, of, terms = self.at, self.of, self.of.objective.terms if self.weights[0] else []
        change, drive, flow = self.tangent(direction, tolerance)
        moved, change = at.measured.forward(change | of.variables(direction, flow, drive.initial))
        at.measured.reverse_change(
            self.weights, self.factors, curvatures * moved * of.model.interval, change, bag := self._zeros()
        )
        assert self.duals is not None
        if of.fluid and at.fluxes:
            at.fluxes.reverse_change(self._seeds(self.duals), [], change, bag)
        flat = Flow(*(field.ravel() for field in flow))
        parts = [term.hessian_with_initial(flat, drive.initial) for term in terms]
        tracked, initial = total(part for part, _ in parts), sum(part for _, part in parts)
        convected = (
            at.trajectory.curvature(self.duals.load, drive.initial, flow.velocity)
            if of.model.problem.convective
            else None
        )
        return self._reverse(direction, bag, tracked, initial, change, convected, tolerance)[0]

    def of_load(self, load: np.ndarray) -> np.ndarray:
        """The gradient of a dual vector's product with the velocity, at this flow."""
        return self._reverse(0 * self.at.x, self._zeros(), (load, None), 0.0, {})[0]

    def tangent(self, direction: np.ndarray, tolerance: float = TOLERANCE) -> tuple[Bag, Drive, Flow]:
        """How the unknowns, what drives the flow, and the flow move along a direction."""
        at, of, change = self.at, self.of, self.of.unknowns(direction, change=True)
        drive = of.controlled(of.data.forward(at.data, change), direction)
        if of.fluid and at.fluxes:
            drive.load[:] -= [of.stepping.space.analyse(x) for x in of.fluid.loads(at.fluxes.forward(change))]
        return change, drive, at.trajectory.tangent(drive, tolerance)

    def _reverse(
        self,
        controls: np.ndarray,
        bag: Bag,
        tracked: Derivative,
        initial: np.ndarray | float,
        change: Bag,
        convected: tuple[np.ndarray, np.ndarray] | None = None,
        tolerance: float = TOLERANCE,
    ) -> tuple[np.ndarray, Drive, Flow, Derivative]:
        """From the derivatives by the flow and the unknowns to that by the vector, with one adjoint sweep."""
        at, of, factor = self.at, self.of, self.weights[0]
        loads, sources, of_initial, of_force = of.duals(bag)
        loads += 0 if tracked[0] is None else factor * tracked[0].reshape(loads.shape)
        if tracked[1] is not None:
            sources = factor * of.controls.space.by_stage(tracked[1]) + (0 if sources is None else sources)
        if of.model.comm.allreduce(bool(loads.any() or convected or (sources is not None and sources.any())), max):
            duals, pressure = at.trajectory.adjoint(
                loads - convected[0] if convected else loads, sources, of.reactions, tolerance
            )
        else:
            duals, pressure = Drive(*map(np.zeros_like, at.drive)), 0 * at.trajectory.flow.pressure
        duals.initial[:] += of_initial + factor * initial - (convected[1] if convected else 0)
        unknowns = {name: bag[name] for name in at.unknowns}
        of.data.reverse_change(at.data, self.duals, duals, change if self.duals else {}, unknowns)
        if of.fluid and at.fluxes:
            at.fluxes.reverse(self._seeds(duals), unknowns)
        parts = {block: self.weights[0] * block.cost * block.mass(part) for block, part in of.split(controls).items()}
        if of.force:
            parts[of.force] += of.force.mass(of.force.of_function(duals.load.ravel())) + of_force
        if of.walls and (walls := of.model.walls()):
            parts[of.walls] += np.concatenate([walls.project(walls.trace(x)) for x in duals.lift])
        for block in of.declared:
            parts[block] += block.of_values(unknowns[block.name])
        derivative = loads.ravel(), None if sources is None else sources.ravel()
        return (
            of.model.interval * of.join(list(parts.values())),
            duals,
            Flow(duals.load.ravel(), pressure.ravel()),
            derivative,
        )

    def _zeros(self) -> Bag:
        return {name: np.zeros(values.shape) for name, values in self.at.bag.items()}

    def _seeds(self, duals: Drive) -> list[np.ndarray]:
        assert self.of.fluid is not None
        return self.of.fluid.seeds(np.stack([self.of.stepping.space.synthesise(w) for w in duals.load], axis=1))
