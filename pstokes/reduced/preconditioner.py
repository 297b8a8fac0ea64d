"""An approximate inverse of the reduced Hessian, block by block.

The force and the walls get the paper's cycle, for the tracking terms and the objective's curvature in the flow. An
unknown gets the Hessian of its own terms in the objective, plus its mass matrix times the curvature that it meets
through the flow.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from pstokes.control.hessian import Hessian
from pstokes.control.sites import VALUE
from pstokes.fem.assembly import to_mat
from pstokes.fem.shell import on_arrays
from pstokes.multilevel.configuration import Configuration
from pstokes.multilevel.cycle import two_grid
from pstokes.multilevel.hierarchy import Hierarchy
from pstokes.reduced.blocks import Declared
from pstokes.reduced.gradient import Gradient
from pstokes.reduced.quadratic import curvature
from pstokes.runtime.parallel import Owner
from pstokes.runtime.timing import phase

Map = Callable[[np.ndarray], np.ndarray]
SMOOTHED = 1e-2  # the share of the flow's curvature that an unknown with terms of its own is given besides those


class Cycle(Owner):
    """For the force and the walls, of which only the `free` coefficients move. Every method is collective."""

    def __init__(self, gradient: Gradient, free: np.ndarray, configuration: Configuration) -> None:
        of, self.of, self.hierarchy = gradient.of, gradient.of, None
        terms = [*of.objective.terms, *filter(None, [curvature(of.model, gradient.at.measured, gradient.factors)])]
        if terms and not configuration.plain:
            constraints = of.objective.constraints
            mass = (
                of.force.free_mass(of.split(free)[of.force])
                if of.force
                else constraints.mass(None, of.beta)
                if constraints
                else None
            )
            with phase("set-up"):
                hessian = Hessian(of.model, of.controls.with_force_mass(mass), terms)
                self.hierarchy = self.keep(Hierarchy(hessian, configuration))

    def correct(self, function: np.ndarray) -> None:
        """Turn N⁻¹r into Ĥ⁻¹r, in place."""
        of, parts = self.of, self.of.split(function)
        if self.hierarchy:
            load = of.force.load(parts[of.force]) if of.force else np.zeros(of.controls.space.size)
            dual = np.r_[load, of.walls.mass(parts[of.walls]) if of.walls else []]
            force, others = of.controls.split(two_grid(self.hierarchy.finest, dual))
            if of.force:
                parts[of.force] -= of.force.of_function(force)
            if of.walls:
                parts[of.walls] -= others
        for block in filter(None, (of.force, of.walls)):
            parts[block] /= of.beta * of.model.interval


class Preconditioner(Owner):
    """From dual vectors to functions, both zero where they are not `free`. It costs a Hessian product for each
    unknown. Every method is collective."""

    def __init__(self, gradient: Gradient, free: np.ndarray, cycle: Cycle | None) -> None:
        self.of, self.free, self.cycle = gradient.of, free, cycle
        self.inverses = {block: self._inverse(gradient, block) for block in self.of.declared}

    def __call__(self, dual: np.ndarray) -> np.ndarray:
        of, dual = self.of, self.free * dual
        function = of.join([self.inverses.get(block, block.inverse_mass)(x) for block, x in of.split(dual).items()])  # type: ignore[call-overload]
        if self.cycle:
            self.cycle.correct(function)
        return self.free * function

    def _inverse(self, gradient: Gradient, block: Declared) -> Map:
        of, probe = self.of, np.zeros(len(self.free))
        part, slope = of.split(probe)[block], of.split(self.free * gradient.vector)[block]
        part[:] = block.inverse_mass(slope) if of.dot(slope, slope) else 1
        square, first = of.dot(part, block.mass(part)), of.dot(slope, block.inverse_mass(slope))
        scale = abs(of.dot(probe, gradient.hessian(probe, tolerance=1e-2))) / (square or 1)
        scale = scale or first / (abs(gradient.at.values[0]) or 1) or 1  # a straight J then changes by about itself
        if not (block.unknown.axes and any(source.axis != VALUE for source in _sources(gradient, block))):
            return lambda dual: block.inverse_mass(dual) / scale
        return self._regularised(gradient, block, SMOOTHED * scale)

    def _regularised(self, gradient: Gradient, block: Declared, shift: float) -> Map:
        """For a field whose derivatives the objective uses: their mean curvature over the stages, assembled."""
        comm, measured, size = block.comm, gradient.at.measured, block.whole[0].size
        diagonal = np.ones(block.whole.shape)
        diagonal[block.active] = shift * block.weights
        start, count = comm.scan(size) - size, comm.allreduce(size)
        matrix = self.keep(
            to_mat(comm, sparse.csr_matrix(sparse.diags(diagonal[0].ravel(), start, (size, count))), size)
        )
        for name, part in measured.parts:
            for (_, a, b), entry in part.second.items():
                if a == b and (source := part.map.sources[a]).entry == block.name:
                    seeds = np.maximum(entry * measured.seed(part, gradient.factors[name]), 0) * self.of.model.interval
                    weights = seeds.mean(axis=0) if block.unknown.timed else seeds.sum(axis=0)
                    rows = sparse.csr_matrix(
                        sparse.diags(np.sqrt(weights).ravel()) @ part.map.site.rows(1, source.axis)
                    )
                    with Owner() as owner:
                        root = owner.keep(to_mat(comm, rows, size))
                        matrix.axpy(1, owner.keep(root.transposeMatMult(root)))
        pc = self.keep(PETSc.PC().create(comm))
        pc.setOperators(matrix)
        pc.setType(PETSc.PC.Type.GAMG)
        pc.setUp()

        def inverse(dual: np.ndarray) -> np.ndarray:
            whole = np.zeros(block.whole.shape)
            whole[block.active] = dual
            stages = [on_arrays(comm, pc.apply, x.ravel(), np.empty(size)) for x in whole]
            return np.reshape(stages, whole.shape)[block.active]

        return inverse


def _sources(gradient: Gradient, block: Declared) -> list:
    """Where the integrands read an unknown."""
    return [x for _, part in gradient.at.measured.parts for x in part.map.sources.values() if x.entry == block.name]
