"""The Jacobian of the optimality conditions with convection, and its two-grid inverse.

A vector is a change of the inertial force, i = f − h, followed by one of the control. The Jacobian is the identity plus
Stokes solves of local loads, which smooth. So its inverse is the identity plus a coarse grid's answer to those loads.

The derivative K of a viscous stress does not smooth, so it joins the linear equations: S becomes the solve Sₖ of A + K,
i leaves out Kδu, and the gradient's equation is multiplied by I − SₖK. The Jacobian then has the same form.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from petsc4py import PETSc
from scipy.sparse import block_diag

from pstokes.control.conditions import Conditions, Point
from pstokes.control.equations import Flow
from pstokes.control.hessian import Hessian
from pstokes.control.level import block_diagonal, restrict
from pstokes.control.model import Model
from pstokes.control.norms import Norm
from pstokes.fem.gauss import EXACT_POINTS
from pstokes.fem.shell import event
from pstokes.multilevel.coarse import sparse
from pstokes.multilevel.configuration import Configuration
from pstokes.multilevel.cycle import Level, two_grid
from pstokes.multilevel.hierarchy import Hierarchy
from pstokes.multilevel.optimality import Linearisation
from pstokes.runtime.parallel import Owner

if TYPE_CHECKING:
    from pstokes.control.shear import Strain
    from pstokes.fem.coefficients import Coefficients


class Jacobian:
    """At a point. The gradient's equation is divided by β. Every method is collective.

    Without `curved` it is Gauss and Newton's, which leaves out convection's second derivative. With `damping` it is
    that of J + damping/2 ‖u − the point's u‖². With a viscosity of the shear rate
    it takes the `linear` model of some `strains`.
    """

    def __init__(
        self,
        system: Conditions,
        point: Point,
        curved: bool = True,
        damping: float = 0,
        strains: Sequence[Strain] = (),
        linear: Model | None = None,
    ) -> None:
        self.curved, self.damping, self.nodal = curved, damping, (point.nodal[0], point.nodal[1] * curved)
        self.system, self.point, self.space, constraints = system, point, system.space, system.objective.constraints
        mass = (
            None
            if constraints is None
            else constraints.mass(system.controls.split(point.state.control)[0], system.beta)
        )
        self.controls = system.controls.with_force_mass(mass)
        self.hessian = Hessian(linear or system.model, self.controls, system.objective.terms)
        self.equations, self.shear, self.strains = self.hessian.model.equations(), system.shear, strains
        self.curvatures = self.shear.curvatures(strains, self.nodal[1]) if self.shear and curved else []

    def right_side(self, defect: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """That of the residuals of the conditions, the second divided by β."""
        if self.shear:
            force = self.space.synthesise(self.controls.split(gradient)[0])
            gradient = gradient - self.hessian.adjoint(self.shear.derivative(self.strains, force))
        return np.concatenate([defect, gradient])

    def split(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Views of i, v and b."""
        return vector[: self.space.size], *self.controls.split(vector[self.space.size :])

    def load(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The load that moves the fluid, and v's nodal array."""
        (inertia, force, _), space, mass = self.split(vector), self.space, self.controls.force_mass
        nodal = space.synthesise(force)
        return (space.analyse(mass(nodal)) if mass else space.mass(force)) - space.mass(inertia), nodal

    def multiply(self, vector: np.ndarray) -> np.ndarray:
        system, space, (load, force) = self.system, self.space, self.load(vector)
        flow = self.equations.state(load, self.split(vector)[2])
        convective, transposed = system.convection.both_changes(
            *self.nodal, u := space.synthesise(flow.velocity), force
        )
        load, source = self.hessian.of_terms(flow)
        load = load + system.beta * system.density * transposed + self.damping * space.mass(flow.velocity)
        if self.shear and self.curvatures:
            load += system.beta * self.shear.apply(self.curvatures, u)
        gradient = self.hessian.adjoint(load, source) / system.beta
        return vector + np.concatenate([-system.density * space.inverse_mass(convective), gradient])

    def flow(self, vector: np.ndarray) -> tuple[np.ndarray, Flow]:
        """The changes of the Stokes force h, and of the flow."""
        load = self.load(vector)[0]
        flow = self.equations.state(load, self.split(vector)[2])
        if self.shear:
            load = load - self.shear.derivative(self.strains, self.space.synthesise(flow.velocity))
        return self.space.inverse_mass(load), flow

    def second_order(self, vector: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The conditions' quadratic term in a change, whose velocity is `u`."""
        system, space = self.system, self.space
        convective, transposed = system.convection.both(space.synthesise(u), space.synthesise(self.split(vector)[1]))
        gradient = self.hessian.adjoint(transposed) if self.curved else np.zeros(self.controls.size)
        found = system.density * np.concatenate([-space.inverse_mass(convective), gradient])
        if self.shear:
            moved = self.shear.strains(self.nodal[0] - space.synthesise(u))
            found[: space.size] -= space.inverse_mass(self.shear.remainder(self.strains, moved))
        return found

    def stiffness(self, vector: np.ndarray, flow: Flow) -> float:
        """Gauss and Newton's curvature of J along a change with this flow, over ‖u‖²: the scale of `damping`."""
        cost = self.system.beta * self.controls.norm(vector[self.space.size :]) ** 2
        return (self.system.size(flow) ** 2 + cost) / (self.space.norm(flow.velocity) ** 2 or 1)

    def weights(self, step: np.ndarray, own: bool) -> np.ndarray:
        """They scale each block by a step's size, or with `own` by that of the point's unknowns if it is larger."""
        dot, parts, point = self.space.dot, self.split(step), self.point
        sizes = [dot(part, part) for part in parts]
        if own:
            u, (force, wall) = point.state.velocity, self.controls.split(point.state.control)
            # Sums of squares are L2 norms only up to a factor, which depends on the basis.
            unit = dot(u, u) / (self.space.norm(u) ** 2 or 1)
            inertia = unit * self.system.force_scale(point.stokes_force, u) ** 2
            sizes = [max(pair) for pair in zip(sizes, (inertia, dot(force, force), dot(wall, wall)), strict=True)]
            sizes[1] = max(sizes[1], 1e-12 * sizes[0])  # a force that should be zero is all rounding
        return np.repeat([(size or 1) ** -0.5 for size in sizes], [len(part) for part in parts])


class Inverse(Owner):
    """Made at one Jacobian, and good for those near it. Only `sparse` knows the convection. All is collective."""

    def __init__(self, jacobian: Jacobian, configuration: Configuration) -> None:
        self.jacobian, self.factored, hessian = jacobian, None, jacobian.hessian
        if configuration.coarse != "sparse":
            self.stokes = self.keep(Hierarchy(hessian, Configuration(configuration.levels, "v", configuration.coarse)))
            return
        system, levels = jacobian.system, hessian.model.levels[: configuration.levels - 1]
        coarse = hessian.on(hessian.model.coarser(len(levels)), rank_one=False)
        space, state = coarse.controls.space, jacobian.point.state
        fields = [
            system.space.mass(x) for x in (state.velocity, system.controls.split(state.control)[0] * jacobian.curved)
        ]
        for level in levels:
            fields = [restrict(level.interpolation, field) for field in fields]
        with event("BaseAssemble"):
            u, v = (space.synthesise(space.inverse_mass(x)) for x in fields)
            momentum, curvature, added = (
                coarse.model.convection().matrix(u),
                coarse.model.convection().curvature(v),
                None,
            )
            viscous = _gathered(jacobian.curvatures, coarse.model)
            if momentum is not None and curvature is not None:
                damping = 0 if (plain := Norm(space).gathered()) is None else jacobian.damping * plain
                added = Linearisation(
                    system.density * momentum, system.beta * (system.density * curvature + viscous) + damping
                )
        self.factored = factored = self.keep(sparse.Solver(coarse, added))

        def solve(loads: np.ndarray) -> np.ndarray:
            return np.concatenate(factored.corrections(loads[space.size :], loads[: space.size]))

        transfers = [self.keep(block_diagonal([x.interpolation, x.control_interpolation])) for x in levels]
        self.level = Level(hessian, coarser=Level(coarse, solver=solve), interpolations=transfers)

    def apply(self, vector: np.ndarray) -> np.ndarray:
        jacobian, system, size = self.jacobian, self.jacobian.system, self.jacobian.space.size
        load, force = jacobian.load(vector)
        load = jacobian.controls.join(load, jacobian.controls.other_mass(jacobian.split(vector)[2]))
        if not self.factored:
            return vector - np.concatenate([np.zeros(size), two_grid(self.stokes.finest, load)])
        adjoint_load = system.beta * system.density * system.convection.transposed(jacobian.point.nodal[0], force)
        found = two_grid(self.level, np.concatenate([adjoint_load, load]))
        found[size:] *= -1
        return vector + found

    def view(self, viewer: PETSc.Viewer) -> None:
        (self.factored or self.stokes).view(viewer)


def _gathered(stages: Sequence[Coefficients], coarse: Model) -> Any:
    """Galerkin's matrix of an operator for each stage, whole on rank 0, or a plain zero. Collective."""
    if not stages:
        return 0
    gauss, pairs = coarse.gauss(0, EXACT_POINTS), coarse.instant.levels[0].workspace.gathered_pairs
    parts = [pairs.whole_matrix(x if x.gauss.grid is gauss.grid else x.coarsened(gauss)) for x in stages]
    return 0 if coarse.comm.rank else block_diag(parts, "csr")
