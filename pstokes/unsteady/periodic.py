"""The periodic scheme. A Fourier transform in time leaves a Stokes problem for each wave, with the drag σ + iρω."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy import fft

from pstokes.control.equations import Adjoint, Equations, Flow
from pstokes.control.model import Model
from pstokes.fem.modes import ModalSpace
from pstokes.fem.shell import event
from pstokes.fem.spaces import Space
from pstokes.problem.schedule import Schedule
from pstokes.stokes import Stokes
from pstokes.stokes.create import create_stokes

TOLERANCE = 1e-13


class Wave(Protocol):
    def solve(
        self, load: np.ndarray, source: np.ndarray | None, tolerance: float | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """As a Stokes solver's, but on complex vectors. Collective."""


class IteratedWave:
    """The drag σ + iμ, by any real Stokes solver S whose drag is σ + c.

    The flow is the fixed point of u = S(load + (c − iμ)Mu). Since cSM has its spectrum in [0, 1], Chebyshev's
    iteration finds it with no inner product. For c = μ, each step gains a factor of 1 + √2.
    """

    def __init__(self, model: Model, drag: float) -> None:
        """`model` is steady, and `drag` is μ. Powers of four for c let few solvers serve many waves."""
        real = 4.0 ** round(math.log(drag, 4)) if drag else 0.0
        self.stokes = model.with_drag(real).stokes()
        self.coupling = complex(real, -drag)
        self.radius = self.coupling / (2 * real or 1)  # of the spectrum of (c − iμ)SM, and its centre

    def solve(
        self, load: np.ndarray, source: np.ndarray | None, tolerance: float | None
    ) -> tuple[np.ndarray, np.ndarray]:
        u, p = self._real(load, source)
        if not self.coupling:
            return u, p
        centre = 1 - self.radius
        ratio = centre / self.radius
        growth = max(abs(ratio + sign * (ratio**2 - 1) ** 0.5) for sign in (1, -1))
        last, weight = np.zeros_like(u), 2 + 0j
        u = u / centre
        for _ in range(math.ceil(math.log(2 / max(tolerance or 0, TOLERANCE), growth))):
            image, p = self.image(u, load, source)
            weight = 1 / (1 - weight / (4 * ratio**2))
            last, u = u, last + weight * (u - last + (image - u) / centre)
        return image, p

    def image(self, u: np.ndarray, load: np.ndarray, source: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """S(load + (c − iμ)Mu)."""
        mass = self.stokes.velocity.mass
        return self._real(load + self.coupling * (mass(u.real.copy()) + 1j * mass(u.imag.copy())), source)

    def _real(self, load: np.ndarray, source: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        (u, p), (v, q) = (
            self.stokes.solve(part(load).copy(), None if source is None else part(source).copy())
            for part in (np.real, np.imag)
        )
        return u + 1j * v, p + 1j * q


class PeriodicEquations(Equations):
    """`steady` is the model of the same fluid, whose equations lift the controlled walls' velocity."""

    def __init__(self, spaces: tuple[Space, Space], schedule: Schedule, density: float, steady: Model) -> None:
        super().__init__(*spaces)
        self.schedule, self.density, self.step, self.lifts = schedule, density, steady.equations(), steady.walls()
        self.waves = [self._create_wave(steady, density * omega) for omega in schedule.frequencies]

    @property
    def stokes(self) -> Stokes:
        return self.step.stokes

    def state(self, load: np.ndarray, wall: np.ndarray, tolerance: float | None = None) -> Flow:
        if not self.lifts:
            return self._solve(load, None, tolerance)
        stages = [
            self.step.state(np.zeros(self.step.velocity.size), x, tolerance) for x in self.velocity.by_stage(wall)
        ]
        lift, pressure = map(np.concatenate, zip(*stages, strict=True))
        u, p = self._solve(load - self._inertia(lift), None, tolerance)
        return Flow(u + lift, p + pressure)

    def adjoint(self, load: np.ndarray, source: np.ndarray | None, tolerance: float | None = None) -> Adjoint:
        w, q = self._solve(load, source, tolerance, backwards=True)
        if not self.lifts:
            return Adjoint(w, q, np.zeros(0))
        loads = self.velocity.by_stage(load + self._inertia(w))  # since Dᵀ = −D
        sources = [None] * len(loads) if source is None else list(self.pressure.by_stage(source))
        reactions = [self.step.adjoint(*given, tolerance).reaction for given in zip(loads, sources, strict=True)]
        return Adjoint(w, q, np.concatenate(reactions))

    def relax(self, load: np.ndarray, velocity: np.ndarray, backwards: bool) -> np.ndarray:
        """One step of each wave's fixed-point iteration, from this velocity. The waves must be iterated."""
        turned: Callable[[np.ndarray], np.ndarray] = np.conj if backwards else np.asarray
        u, loads = (fft.rfft(self.velocity.by_stage(x), axis=0) for x in (velocity, load))
        for k, wave in enumerate(self.waves):
            assert isinstance(wave, IteratedWave)
            u[k] = turned(wave.image(turned(u[k]), turned(loads[k]), None)[0])
        return fft.irfft(u, self.schedule.steps, axis=0).ravel()

    def _create_wave(self, steady: Model, drag: float) -> Wave:
        """For the imaginary drag ρω, which the transforms take as it is."""
        spaces, prefix = steady.spaces(), steady.prefix + "stokes_"
        if not (drag and isinstance(spaces[0], ModalSpace)) or steady.medium:
            return IteratedWave(steady, drag)
        return self.keep(create_stokes("transform", *spaces, steady.physics, prefix, (), steady.solid(), drag))

    def _inertia(self, velocity: np.ndarray) -> np.ndarray:
        """ρMDu."""
        return self.velocity.mass(self.density * self.schedule.rate(self.velocity.by_stage(velocity)).ravel())

    def _solve(
        self, load: np.ndarray, source: np.ndarray | None, tolerance: float | None, backwards: bool = False
    ) -> Flow:
        """With the walls at rest. The adjoint runs `backwards`, which turns each wave into its conjugate."""
        turned: Callable[[np.ndarray], np.ndarray] = np.conj if backwards else np.asarray
        with event("Sweep"):
            u = fft.rfft(self.velocity.by_stage(load), axis=0)
            sources = None if source is None else fft.rfft(self.pressure.by_stage(source), axis=0)
            p = np.empty((len(u), self.step.pressure.size), complex)
            for k, wave in enumerate(self.waves):
                given = turned(u[k]), None if sources is None else turned(sources[k])
                u[k], p[k] = map(turned, wave.solve(*given, tolerance))
            return Flow(*(fft.irfft(x, self.schedule.steps, axis=0).ravel() for x in (u, p)))
