"""A viscosity of the shear rate, as a nonlinear term: n(u), the load of the stress 2(ν − ν₀)ε that the linear equations
lack, with its derivative K and its second derivative.

With e = 2ε, the rate γ = √(e:e/2) and the direction m = e/γ, a change δu moves γ by m:∇δu, and the stress νe by
ν δe + γν′ m (m:∇δu). K is as rough as the Stokes operator, so Newton's steps take it into their own equations.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from pstokes.control.medium import Medium, Moment, fluid_points
from pstokes.control.model import Model
from pstokes.fem.coefficients import Coefficients, Index
from pstokes.fem.shell import event
from pstokes.problem.fluid import RATE, refuse_at
from pstokes.problem.physics import Varying
from pstokes.runtime.parallel import Owner, together


@dataclass(frozen=True)
class Strain:
    """One stage's flow at the Gauss points. `excess` is ν − ν₀, and `slope` and `bend` are ν′ and ν″.

    `trust` is the share of the terms in ν′ and ν″ that a Newton step takes.
    """

    base: Coefficients
    strain: np.ndarray
    rate: np.ndarray
    excess: np.ndarray
    slope: np.ndarray
    bend: np.ndarray
    trust: np.ndarray | float = 1.0

    @cached_property
    def derivative(self) -> Coefficients:
        """K."""
        scaled = self.trust * self.slope / self.rate * self.strain
        return Coefficients(self.base.gauss, self.excess, 0.0, _outer(scaled, self.strain))

    @property
    def tangent(self) -> Coefficients:
        """The linear operator and K together."""
        return replace(self.base, viscosity=self.base.viscosity + self.excess, tangent=self.derivative.tangent)

    def curvature(self, slopes: np.ndarray) -> Coefficients:
        """The second derivative of n(u)·v, for the slopes of v."""
        direction, slope = self.strain / self.rate, self.trust * self.slope
        along = _contract(direction, slopes)
        other = (self.trust * self.rate * self.bend - slope) * along * direction + 2 * slope * _doubled(slopes)
        return Coefficients(self.base.gauss, slope * along, 0.0, _outer(direction, other))

    def trusted(self, before: Strain | None) -> Strain:
        """Newton's step overshoots where a fluid thins and its rate is small, while Picard's never does. So the step
        turns from Picard's into Newton's as the strain at a point settles, and then converges as fast.
        """
        change = None if before is None else self.strain - before.strain
        trust = 0.0 if change is None else 1 / (1 + _contract(change, change) / (2 * self.rate**2))
        return replace(self, trust=np.where(self.slope < 0, trust, 1))


class Shear:
    """For a model's finest grid, with a `share` of the term. Fields come as nodal arrays of values, and loads go as
    dual vectors. Every method is collective.
    """

    def __init__(self, model: Model, share: float = 1.0) -> None:
        assert isinstance(model.physics.viscosity, Varying)
        self.model, self.share, self.law, self.space = model, share, model.physics.viscosity.law, model.spaces()[0]
        self.bases = [stage.coefficients() for stage in model.stages()]
        self.gauss, self.times = self.bases[0].gauss, [x.moment.time if x.moment else 0.0 for x in model.stages()]
        self.points = model.once(Shear, 0, lambda: fluid_points(model.levels[0], self.gauss), lasting=True)

    def strains(self, u: np.ndarray) -> list[Strain]:
        """By stage. Raises `InputError` where the viscosity is not positive."""
        found = []
        with event("Shear"):
            for base, time, stage in zip(self.bases, self.times, self._stages(u), strict=True):
                strain = _doubled(self.gauss.gradient(stage))
                rate = self.law.rate(_contract(strain, strain) / 2)
                viscosity, slope, bend = self.law.derivatives(self.points, time, rate, 2)
                places = dict(zip("xyz", self.points, strict=False)) | {RATE: rate}
                with together(self.model.comm):
                    wrong = ~((viscosity > 0) & np.isfinite(viscosity + slope + bend)) & np.isfinite(rate)
                    refuse_at("-viscosity must be positive, with finite derivatives", wrong, viscosity, places)
                excess = np.broadcast_to(viscosity - base.viscosity, rate.shape)
                found.append(Strain(base, strain, rate, *(self.share * x for x in (excess, slope, bend))))
        return found

    def load(self, strains: Sequence[Strain]) -> np.ndarray:
        """n(u)."""
        return self._loads(x.excess * x.strain for x in strains)

    def derivative(self, strains: Sequence[Strain], a: np.ndarray) -> np.ndarray:
        """Ka, which is Kᵀa too."""
        return self.apply([x.derivative for x in strains], a)

    def curvatures(self, strains: Sequence[Strain], v: np.ndarray) -> list[Coefficients]:
        return [x.curvature(self.gauss.gradient(stage)) for x, stage in zip(strains, self._stages(v), strict=True)]

    def remainder(self, strains: Sequence[Strain], moved: Sequence[Strain]) -> np.ndarray:
        """What the stress at a `moved` flow has beyond its linearisation, as far as that is trusted."""

        def stress(old: Strain, new: Strain) -> np.ndarray:
            linear = old.slope / old.rate * _contract(old.strain, new.strain - old.strain) / 2
            return old.trust * ((new.excess - old.excess) * new.strain - linear * old.strain)

        return self._loads(map(stress, strains, moved))

    def apply(self, operators: Sequence[Coefficients], a: np.ndarray) -> np.ndarray:
        """One operator on each stage."""
        return self._joined(operator(x) for operator, x in zip(operators, self._stages(a), strict=True))

    def linearised(self, strains: Sequence[Strain]) -> Model:
        """The model whose linear equations include K. The caller destroys it."""
        tangents = [x.tangent for x in strains]

        def make(_: object, moment: Moment | None) -> Coefficients:
            return tangents[moment.stage] if moment and len(tangents) > 1 else _mean(tangents)

        return self.model.with_medium(
            Medium(self.model.levels[0], make, len(tangents) > 1, self.model.physics.even_drag)
        )

    def follower(self) -> Linearised:
        return Linearised(self)

    def _stages(self, nodal: np.ndarray) -> np.ndarray:
        return nodal.reshape(len(nodal), len(self.bases), *self.space.nodes.shape).swapaxes(0, 1)

    def _loads(self, stresses: Iterable[np.ndarray]) -> np.ndarray:
        return self._joined(self.gauss.flux_load(self.gauss.weights * stress) for stress in stresses)

    def _joined(self, loads: Iterable[np.ndarray]) -> np.ndarray:
        return np.concatenate([self.space.steady.analyse(load) for load in loads])


class Linearised(Owner):
    """The `strains` and the linear `model` of the latest Newton step. Every method is collective."""

    def __init__(self, shear: Shear) -> None:
        self.shear, self._held = shear, self.keep(Owner())
        self.strains: Sequence[Strain] = ()

    def move(self, strains: Sequence[Strain], exact: bool = False) -> Model:
        """To a new flow. Unless it must be `exact`, the linearisation is trusted as far as the flow has settled."""
        before: Sequence[Strain | None] = self.strains or [None] * len(strains)
        self.strains = strains if exact else [x.trusted(y) for x, y in zip(strains, before, strict=True)]
        self._held.destroy()
        self.model = self._held.keep(self.shear.linearised(self.strains))
        return self.model

    def energy_slope(self, u: np.ndarray, change: np.ndarray) -> Callable[[float], float]:
        """That of a steady flow's dissipation potential along u − t·change, if the change is this Newton step."""
        shear, nodal = self.shear, self.shear.space.synthesise(change)
        linear, viscous, first = (
            shear.space.dot(change, load)
            for load in (
                shear.apply(shear.bases, nodal),
                shear.derivative(self.strains, nodal),
                shear.load(self.strains),
            )
        )
        noise = 1e-13 * abs(first)

        def slope(t: float) -> float:
            if linear + viscous <= noise:
                return 0.0
            moved = shear.space.dot(change, shear.load(shear.strains(u - t * nodal))) if t else first
            return (t - 1) * linear - viscous + first - moved

        return slope


def _doubled(slopes: np.ndarray) -> np.ndarray:
    return slopes + slopes.swapaxes(0, 1)


def _contract(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ij...,ij...->...", a, b)


def _outer(a: np.ndarray, b: np.ndarray) -> dict[Index, np.ndarray]:
    """(a ⊗ b + b ⊗ a)/2 for symmetric tensors, whose equal entries share an array."""
    distinct, found = dict[tuple, np.ndarray](), {}
    for c, i, d, j in product(range(len(a)), repeat=4):
        if (key := tuple(sorted([(min(c, i), max(c, i)), (min(d, j), max(d, j))]))) not in distinct:
            distinct[key] = (a[c, i] * b[d, j] + b[c, i] * a[d, j]) / 2
        found[c, i, d, j] = distinct[key]
    return found


def _mean(stages: Sequence[Coefficients]) -> Coefficients:
    if len(stages) == 1:
        return stages[0]
    count = len(stages)
    viscosity, drag = (sum(getattr(x, name) for x in stages) / count for name in ("viscosity", "drag"))
    tangent = {index: np.asarray(sum(x.tangent[index] for x in stages)) / count for index in stages[0].tangent}
    return replace(stages[0], viscosity=viscosity, drag=drag, tangent=tangent)
