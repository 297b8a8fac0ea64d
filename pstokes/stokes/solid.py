"""The flow around solids: the box's solver, bordered by their forces, any outflows and the mean flow."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from pstokes.fem.shell import event
from pstokes.fem.spaces import Space
from pstokes.problem.physics import Physics
from pstokes.runtime.parallel import Owner
from pstokes.solids.holding import Compliance, Holding
from pstokes.solids.solid import Solid
from pstokes.stokes import Stokes
from pstokes.stokes.bordered import Border, Bordered
from pstokes.stokes.nodal_rows import by_parts
from pstokes.stokes.outflow import Outflow
from pstokes.stokes.uniform import Sliding
from pstokes.stokes.view import show


class Response(NamedTuple):
    """u, the box's pressure, and the constraints' multipliers λ, which every rank has."""

    velocity: np.ndarray
    pressure: np.ndarray
    multipliers: np.ndarray


class AroundSolids(Owner, ABC):
    """A Stokes solver whose pressure is the fluid's alone. Every method is collective."""

    def __init__(self, velocity: Space, pressure: Space, solid: Solid) -> None:
        self.velocity, self.pressure, self.solid, self.count = velocity, pressure, solid, solid.rows.shape[0]

    @abstractmethod
    def respond(
        self,
        load: np.ndarray,
        source: np.ndarray | None,
        values: np.ndarray,
        tolerance: float | None = None,
        transposed: bool = False,
    ) -> Response:
        """For a source of the whole box, and the constraints' right-hand side."""

    def solve(
        self,
        load: np.ndarray,
        source: np.ndarray | None = None,
        tolerance: float | None = None,
        transposed: bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:
        response = self.respond(load, *self.sources(source), tolerance, transposed)
        return response.velocity, self.fluid_pressure(response)

    def sources(self, source: np.ndarray | None) -> tuple[np.ndarray | None, np.ndarray]:
        """From a source in the fluid to what `respond` takes: the transpose of `fluid_pressure`."""
        if source is None:
            return None, np.zeros(self.count)
        both = by_parts(self._sources, source)
        return both[: len(source)], both[len(source) :]

    def fluid_pressure(self, response: Response) -> np.ndarray:
        """A new function."""
        return by_parts(self._fluid_pressure, response.pressure, response.multipliers)

    def _sources(self, source: np.ndarray) -> np.ndarray:
        nodal = self.pressure.nodal_load(source)
        loads, values = self.solid.parts.sources(nodal.ravel())
        return np.concatenate([self.pressure.analyse(loads.reshape(nodal.shape)), values])

    def _fluid_pressure(self, pressure: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        nodal = self.pressure.synthesise(pressure)
        return self.pressure.represent(self.solid.parts.fluid(nodal.ravel(), multipliers).reshape(nodal.shape))


class SolidStokes(AroundSolids):
    """`box` passes to this object. It has any outflows closed, unless it is `whole`. `spin` is its imaginary drag.

    Its operator is symmetric. Every method is collective.
    """

    def __init__(self, box: Stokes, solid: Solid, physics: Physics, spin: float = 0, whole: bool = False) -> None:
        super().__init__(box.velocity, box.pressure, solid)
        self.box, self.compliance = self.keep(box), Compliance(solid, physics)
        typical = Compliance(solid, physics.typical()) if physics.varies else self.compliance
        with event("SolidMobility"):
            holding = Holding(solid, physics.with_size_of(spin), typical)
        none = sparse.csr_matrix((self.count, self.pressure.nodes.size))
        borders, between = [Border(solid.rows, none, self._block, holding, np.ones(self.count))], []
        self.outflow = Outflow(self.velocity, self.pressure, physics, spin) if physics.open and not whole else None
        if self.outflow:
            between.append(solid.rows @ self.outflow.trace.T)
            borders.append(self.outflow.border)
        free = (physics if whole else physics.closed()).with_size_of(spin).sliding
        self.sliding = Sliding((self.velocity, self.pressure), free, solid.rows, holding) if free else None
        if self.sliding:
            between.append(sparse.csr_matrix(self.sliding.coupling))
            borders.append(self.sliding.border)
        coupling = None
        if between:
            upper = sparse.hstack(between)
            coupling = sparse.bmat([[None, upper], [upper.T, None]], "csr")
        name = f"the solids' solver on {solid.grid.box} cells"
        self.bordered = Bordered(box, borders, name, complex if spin else float, coupling)

    def respond(
        self,
        load: np.ndarray,
        source: np.ndarray | None,
        values: np.ndarray,
        tolerance: float | None = None,
        transposed: bool = False,
    ) -> Response:
        if self.outflow:
            values = np.concatenate([values, self.outflow.values(load, source)])
        if self.sliding:
            values = np.concatenate([values, self.sliding.values(load)])
        u, p, unknowns = self.bordered.solve(load, source, values, tolerance)
        if self.outflow:
            self.outflow.complete(u, p, unknowns[self.bordered.parts[1]])
        if self.sliding:
            u += unknowns[self.bordered.parts[-1]] @ self.sliding.flows
        return Response(u, p, unknowns[: self.count])

    def view(self, viewer: PETSc.Viewer) -> None:
        show(viewer, self.bordered.describe())
        self.box.view(viewer)

    def _block(self, multipliers: np.ndarray) -> np.ndarray:
        """D is −ε, which rank 0 alone contributes."""
        return np.zeros(self.count) if self.solid.grid.comm.rank else -self.compliance(multipliers)
