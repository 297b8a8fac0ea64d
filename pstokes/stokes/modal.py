"""Λu + Bᵀp + Tᵀμ = load, Bu = source, Tu = 0 in mode space, for the Stokes solver and for the base solver.

It corrects u = Λ⁻¹·load by the flow of the pressure and of the wall forces that meet the constraints.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from petsc4py import PETSc

from pstokes.fem.layout import blocks
from pstokes.fem.shell import event
from pstokes.problem.physics import Physics
from pstokes.runtime import petsc_options
from pstokes.runtime.parallel import Owner
from pstokes.stokes.capacitance import Capacitance
from pstokes.stokes.corners import CornerForces
from pstokes.stokes.forces import TOLERANCE, WallForces
from pstokes.stokes.free_slip import FreeSlip, Piece
from pstokes.stokes.view import show
from pstokes.stokes.walls import Faces, WallPair, wall_pairs

if TYPE_CHECKING:
    from pstokes.stokes.uniform import Untethering

BLOCK = 2**17  # entries of a velocity that are worked on at once: fewer stay in a nearer cache, but take more calls


class Contact(NamedTuple):
    """Where a pair of walls holds one component of a slab. `place` is an index into `pair.components(face)`."""

    component: int  # counted within the slab
    pair: WallPair
    weights: np.ndarray
    place: tuple


class Slab(NamedTuple):
    """A cache's worth of a velocity. `unfolded` is its shape with the space's own indices."""

    piece: Piece
    compliance: np.ndarray
    unfolded: tuple[int, ...]
    contacts: list[Contact]


class ModalSolver(Owner):
    """`unit` is as for `FaceBlock`. Every method is collective."""

    def __init__(self, operator: FreeSlip, physics: Physics, prefix: str, name: str, unit: float = 1) -> None:
        self.operator, space = operator, operator.space
        self.pairs = wall_pairs(space, physics, operator.dtype)
        widths = [space.grid.box.sides[axis] for axis in self.pairs]
        if self.pairs and any(physics.periodic):
            operator.add_tether(physics.viscosity * (math.pi / min(widths)) ** 2)  # about the walls' own friction
        self.capacitance = Capacitance(operator, self.pairs, unit)
        self.forces: CornerForces | WallForces
        # A base's KSP can be given options, and then it must exist.
        iterate = operator.feedback or (operator.dtype.kind == "c" and petsc_options.under(prefix + "ksp_"))
        if operator.dim == len(self.pairs) == 2 and not iterate:
            self.forces, self.tolerance = CornerForces(self.capacitance), TOLERANCE
        else:
            self.forces = self.keep(WallForces(self.capacitance, prefix, name))
            self.tolerance = self.forces.tolerance
        self.name = name
        self.wall_functions = operator.wall_functions()
        dim, size = operator.dim, math.prod(operator.shape)
        groups = [slice(0, dim)] if dim * size <= BLOCK else [slice(c, c + 1) for c in range(dim)]
        self.slabs = [self._slab(group, rows) for rows in blocks(operator.shape[3], size, BLOCK) for group in groups]
        # How much more a load along a long box moves the fluid if the walls let it slip.
        fast, slow = (
            physics.viscosity * (math.pi / side) ** 2 + physics.drag
            for side in (min(widths, default=max(space.grid.box.sides)), max(space.grid.box.sides))
        )
        self.amplification = fast / slow
        self.untether: Untethering | None = None
        if operator.tether:
            from pstokes.stokes import uniform

            self.untether = uniform.Untethering(operator, lambda load: self.solve(load, None, None)[0])

    def solve(
        self, load: np.ndarray, source: np.ndarray | None, tolerance: float | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """New flat arrays of u and p."""
        operator = self.operator
        load = load.reshape(operator.dim, *operator.shape)
        velocity, pressure = np.empty(load.shape, operator.dtype), None
        for goal in self._goals(max(tolerance or 0, self.tolerance)):
            divergence, slip = self._defects(velocity, load if pressure is None else None)
            if source is not None:
                divergence -= source.reshape(divergence.shape)
            if pressure is not None and operator.feedback:
                divergence -= 1j * operator.feedback * pressure.real
            step = operator.pressure(divergence)
            forces: Faces = {}
            if self.pairs:
                with event("StokesWalls"):
                    for axis, block in self.capacitance.blocks.items():
                        slip[axis] = block.pair.ranks.sum(slip[axis] - block.slip(step), axis)
                    forces = self.forces.solve(slip, goal)
                step -= operator.pressure(self.capacitance.divergence(forces))
            self._correct(velocity, step, forces)
            pressure = step if pressure is None else pressure + step
        assert pressure is not None
        for index in self.wall_functions:
            velocity.reshape(operator.space.shape)[index] = 0
        if self.untether:
            self.untether(velocity.ravel())
        return velocity.ravel(), pressure.ravel()

    def view(self, viewer: PETSc.Viewer) -> None:
        if isinstance(self.forces, WallForces):
            self.forces.view(viewer)
        else:
            show(viewer, f"{self.name}: transforms, and a direct solve of rank {self.forces.rank} for the wall forces")

    def _goals(self, tolerance: float) -> list[float]:
        """The tolerance of each correction. In a long box u is a small difference of large flows, and needs several."""
        goal = tolerance / self.amplification
        if self.amplification < 200:
            return [max(goal, min(tolerance, 1e-13))]
        count = math.ceil(math.log(goal) / math.log(min(1e-14 * self.amplification, 0.1)))
        return [goal ** (1 / count)] * count

    def _defects(self, velocity: np.ndarray, load: np.ndarray | None) -> tuple[np.ndarray, Faces]:
        """Bu, and this rank's terms of Tu. With a load, u is first set to Λ⁻¹·load."""
        operator = self.operator
        divergence = np.zeros(operator.pressure_shape, operator.dtype)
        slip = {axis: np.zeros(pair.shape, operator.dtype) for axis, pair in self.pairs.items()}
        views = {axis: pair.components(slip[axis]) for axis, pair in self.pairs.items()}
        for piece, compliance, unfolded, contacts in self.slabs:
            part = velocity[piece]
            if load is not None:
                np.multiply(compliance, load[piece], out=part)
            divergence[:, piece[-1]] += np.einsum("cpabrj,cpabrj->prj", operator.derivative(piece), part)
            for c, pair, weights, place in contacts:
                views[pair.axis][place] += pair.trace(part.reshape(unfolded)[c], weights)
        return divergence, slip

    def _correct(self, velocity: np.ndarray, pressure: np.ndarray, forces: Faces) -> None:
        """Subtract Λ⁻¹(Bᵀp + Tᵀμ)."""
        views = {axis: pair.components(forces[axis]) for axis, pair in self.pairs.items()}
        for piece, compliance, unfolded, contacts in self.slabs:
            load = self.operator.derivative(piece) * pressure[:, None, None, piece[-1]]
            js = unfolded[-self.operator.dim :]
            for c, pair, weights, place in contacts:
                load.reshape(unfolded)[c] += _filled(weights, js) * _filled(views[pair.axis][place], js)
            load *= compliance
            velocity[piece] -= load

    def _slab(self, components: slice, rows: slice) -> Slab:
        """Of some components, on some j of the last axis."""
        dim, whole = self.operator.dim, slice(None)
        along = (..., rows, *[whole] * (dim - 1))
        contacts = []
        for axis, pair in self.pairs.items():
            for tangent, c in enumerate(pair.tangents):
                if components.start <= c < components.stop:
                    weights, place = (pair.weights[along], ()) if axis == dim - 1 else (pair.weights, along)
                    contacts.append(Contact(c - components.start, pair, weights, (tangent, *place)))
        unfolded = (-1, *[2] * 2 * dim, rows.stop - rows.start, *self.operator.space.layout.shape[1:])
        return Slab((components, whole, whole, whole, rows), self.operator.compliance[..., rows, :], unfolded, contacts)


def _filled(array: np.ndarray, js: tuple[int, ...]) -> np.ndarray:
    """A copy that is broadcast along the j. NumPy copies short rows much faster than it multiplies them."""
    out = np.empty(array.shape[: -len(js)] + js, array.dtype)
    out[...] = array
    return out
