"""The time steps. Each has one stage, at which all fields live.

A stepping scheme is rateₙ + carry·rateₙ₋₁ = (a₀uₙ + a₁uₙ₋₁ + a₂uₙ₋₂)/Δt, where u₋₁ is u(0) and rate₋₁ is 0.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    import numpy as np
    from scipy import sparse


class Scheme(NamedTuple):
    theta: float  # where in its step a stage lies
    first: tuple[float, float, float]  # the weights a of the first step
    weights: tuple[float, float, float]
    carry: float = 0.0


SCHEMES = {
    "midpoint": Scheme(0.5, (2, -2, 0), (2, -2, 0), carry=1),
    "euler": Scheme(1, (1, -1, 0), (1, -1, 0)),
    "bdf2": Scheme(1, (1, -1, 0), (1.5, -2, 0.5)),
    "imex": Scheme(1, (1, -1, 0), (1.5, -2, 0.5)),
    "periodic": Scheme(0, (0, 0, 0), (0, 0, 0)),
}


@dataclass(frozen=True)
class Schedule:
    """`steps` equal steps over (0, `time`). D is the matrix from the stages' u to their rates of change."""

    time: float
    steps: int
    scheme: str

    @property
    def interval(self) -> float:
        """Δt."""
        return self.time / self.steps

    @property
    def periodic(self) -> bool:
        return self.scheme == "periodic"

    @property
    def explicit(self) -> bool:
        """Whether the convection is extrapolated from earlier stages."""
        return self.scheme == "imex"

    def extrapolation(self, step: int) -> tuple[float, float]:
        """The weights of the convective loads of the stage before this one, and of the one before that."""
        return (2.0, -1.0) if step > 0 else (1.0, 0.0)

    @property
    def carry(self) -> float:
        return SCHEMES[self.scheme].carry

    @property
    def times(self) -> list[float]:
        """Of the stages."""
        return [self.time_of(n) for n in range(self.steps)]

    def time_of(self, stage: int) -> float:
        return self.time * (stage + SCHEMES[self.scheme].theta) / self.steps

    @property
    def frequencies(self) -> list[float]:
        """ω for each wave of a real Fourier transform. Nyquist's wave has no derivative."""
        return [math.tau * k / self.time * (2 * k != self.steps) for k in range(self.steps // 2 + 1)]

    @property
    def final_weights(self) -> tuple[float, list[float]]:
        """u(T) is the sum of u(0) and of the stages, with these factors."""
        if self.periodic:
            return 0.0, [1.0] + [0.0] * (self.steps - 1)
        theta = SCHEMES[self.scheme].theta
        carried = 1 - 1 / theta
        return carried**self.steps, [carried ** (self.steps - 1 - n) / theta for n in range(self.steps)]

    def weight(self, step: int, lag: int = 0) -> float:
        """a/Δt, for the stage that lies `lag` steps before this one."""
        scheme = SCHEMES[self.scheme]
        return 0.0 if step < 0 else (scheme.weights if step else scheme.first)[lag] / self.interval

    def rate(self, stages: np.ndarray, initial: np.ndarray | float = 0.0, transposed: bool = False) -> np.ndarray:
        """Du or Dᵀu, for an array of u whose first index is the stage, and u(0)."""
        import numpy as np

        if self.periodic:
            factors = (-1j if transposed else 1j) * np.array(self.frequencies)
            return np.fft.irfft((factors * np.fft.rfft(stages, axis=0).T).T, self.steps, axis=0)
        rates, history = np.empty(stages.shape), History(self, transposed, initial)
        for n in history.order:
            rates[n] = self.weight(n) * stages[n] - history.past
            history.record(n, stages[n])
        return rates

    def matrices(self) -> tuple[sparse.spmatrix, sparse.spmatrix]:
        """E and F, with D = E⁻¹F. They are banded unless the scheme is periodic."""
        import numpy as np
        from scipy import sparse

        left = sparse.csr_matrix(sparse.identity(self.steps) + self.carry * sparse.eye(self.steps, k=-1))
        left.eliminate_zeros()
        if self.periodic:
            return left, sparse.csr_matrix(self.rate(np.eye(self.steps)))
        weights = np.array([[self.weight(n, lag) for n in range(self.steps)] for lag in range(min(3, self.steps))])
        return left, sum(sparse.diags(row) @ sparse.eye(self.steps, k=-lag) for lag, row in enumerate(weights))

    def to_modes(self, stages: np.ndarray) -> np.ndarray:
        """An orthogonal transform over the first index that is its own inverse, and about diagonalises DDᵀ."""
        from scipy import fft

        if not self.periodic:
            return fft.dct(stages, 4, axis=0, norm="ortho")
        waves = fft.fft(stages, axis=0, norm="ortho")
        return waves.real - waves.imag

    @property
    def mode_rates(self) -> np.ndarray:
        """The size of D on each of those modes."""
        import numpy as np

        k = np.arange(self.steps)
        if self.periodic:
            return np.array(self.frequencies)[np.minimum(k, self.steps - k)]
        shift = np.exp(1j * np.pi * (k + 0.5) / self.steps)
        return abs(sum(self.weight(1, lag) * shift**lag for lag in range(3)) / (1 + self.carry * shift))


# Is told, before each step of a loop over the stages, how many it has done. It may raise `Interrupted`. Collective.
Stepped = Callable[[int, Schedule], None]


class History:
    """During a sweep, what earlier stages give to the next rate: rateₙ = weight(n)·uₙ − `past`.

    An adjoint sweep runs `backwards`, and has Dᵀ in the place of D.
    """

    def __init__(self, schedule: Schedule, backwards: bool = False, initial: np.ndarray | float = 0.0) -> None:
        self.schedule, self.backwards = schedule, backwards
        self.order = range(schedule.steps)[:: -1 if backwards else 1]
        self.past: Any = 0.0
        self.next: Any = 0.0
        self.record(-1, initial)

    def record(self, step: int, stage: np.ndarray | float) -> None:
        schedule = self.schedule
        first, second = (schedule.weight(step if self.backwards else step + lag, lag) for lag in (1, 2))
        past = (schedule.carry * schedule.weight(step) - first) * stage
        past += -self.past if schedule.carry else self.next
        self.past, self.next = past, -second * stage if second else 0.0
