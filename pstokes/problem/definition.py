"""The problem.

minimise    γu/2 ∫ω|u − u_d|² + γp/2 ‖p − p_d‖² + β/2 ‖f‖² + α ∫|f| + β_wall/2 ∮(|b|² + L²|∇b|²)
subject to  ρ ∂u/∂t − ν Δu + σu + ρ(u·∇)u + ∇p = f + g,   div u = 0,   u = u_wall + b on the walls of a box,
            and the constraints on f. In time, J is integrated over (0, T), and gains G/2 ∫ω|u(T) − u_d(T)|².
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from pstokes.problem.box import Box
from pstokes.problem.keywords import converted
from pstokes.problem.physics import Physics
from pstokes.problem.rules import OF_TIME, check, check_walls
from pstokes.problem.schedule import Schedule

# An expression, a function of (x, y[, z]), a number, or a sequence with one of these per component.
Formula = str | float | Callable[..., Any] | Sequence[Any]

PAPER_VELOCITY = "-2*x^2*(1-x)^2*(y*(1-3*y+2*y^2)), 2*x*(1-3*x+2*x^2)*(y^2*(1-y)^2)"
PAPER_PRESSURE = "cos(pi*x)*cos(pi*y)"
PADDING = 0.25  # of the samples' extent, on each side
# The walls' cost over that of a force which moves the fluid as much. On the flows of jobs/accuracy.py, twice as much
# doubles the pressure's error beside a point force, and half as much lets noise in. A force that keeps away from the
# samples cannot close their window, and there cheap walls only slow the solver.
WALL_TIE, WALL_TIE_UNSAMPLED = 0.025, 20


@dataclass(frozen=True, kw_only=True)
class Problem:
    """A control problem. Each keyword is the command-line option of the same name, and None asks for its default."""

    cells: Any = None
    domain: Any = None
    viscosity: Any = 1.0  # this and the drag may be formulas, which a run replaces by `Varying` numbers
    beta: Any = None
    gamma_u: float = 1.0
    gamma_p: float = 0.0
    target_u: Formula | None = None
    target_p: Formula | None = None
    wall_u: Formula | None = None
    force: Formula | None = None
    pressure_gauge: str = "mean"
    walls: Any = None
    beta_wall: float | None = None
    drag: Any = 0.0
    density: float = 0.0
    lower: Formula | None = None
    upper: Formula | None = None
    max_force: float | None = None
    sparsity: float = 0.0
    control_region: Formula | None = None
    weight_u: Formula | None = None
    solid: Formula | None = None
    solid_u: Formula | None = None
    time: float | None = None
    steps: int | None = None
    scheme: str = "auto"
    initial_u: Formula | None = None
    gamma_final: float = 0.0
    convection: str | bool = "on"
    output_every: int | None = None
    probes: Any = None
    objective: str | None = None
    unknowns: str | None = None
    constraint: str | None = None
    data: Any = None
    noise: float | None = None
    data_columns: str | None = None
    data_length_scale: Any = None
    data_velocity_scale: Any = None
    data_flip_y: bool = False
    data_zeros: str = "auto"
    data_decimal: str = "auto"
    data_dataset: str | None = None
    data_frames: str | int | None = None
    data_dt: float | None = None
    data_inertia: str = "auto"
    outliers: str = "keep"
    error_bars: int | None = None
    levels: int | None = None
    cycle: str = "auto"
    optimiser: str = "auto"
    coarse_solver: str = "auto"
    stokes_solver: str = "transform"

    def __post_init__(self) -> None:
        for name, value in converted(vars(self)).items():
            object.__setattr__(self, name, value)
        check(self)

    @property
    def dim(self) -> int | None:
        """The dimension, or None while only the samples can tell."""
        if self.domain is not None:
            return len(self.domain) // 2
        if isinstance(self.cells, tuple):
            return len(self.cells)
        return 2 if self.data is None else None

    @property
    def targets(self) -> tuple[Formula | None, Formula | None]:
        """u_d and p_d: the paper's, unless something of another problem is given."""
        given: tuple = (self.target_u, self.target_p, self.data, self.domain, self.wall_u, self.force, self.solid_u)
        given += (self.initial_u, self.objective, self.unknowns, self.constraint)
        if self.dim == 2 and all(item is None for item in given):
            return PAPER_VELOCITY, PAPER_PRESSURE
        return self.target_u, self.target_p

    @property
    def stated(self) -> bool:
        """Whether it has an objective, unknowns or constraints of the user's own."""
        return any(text is not None for text in (self.objective, self.unknowns, self.constraint))

    @property
    def chooses_beta(self) -> bool:
        """Whether the samples do."""
        return self.data is not None and self.beta is None and not (self.forceless or self.stated or self.time)

    @property
    def unsampled(self) -> bool:
        """Whether the force may act only where there are no samples."""
        return isinstance(self.control_region, str) and self.control_region.strip() == "unsampled"

    @property
    def cheap_voids(self) -> bool:
        """Whether the samples get their default fit, whose force is cheap where there are none."""
        free = not (self.limited or self.gamma_p or self.data_inertia == "coupled")
        return self.chooses_beta and free

    @property
    def forceless(self) -> bool:
        """Whether the control region is plainly empty, so that only the walls and the unknowns can act."""
        if self.control_region is None:
            return self.unknowns is not None
        try:
            return isinstance(self.control_region, str | float | int) and float(self.control_region) == 0
        except ValueError:
            return False

    @property
    def forward(self) -> bool:
        """Whether nothing is controlled, so that there is only a flow to solve for."""
        return self.forceless and "control" not in self.wall_kinds and self.unknowns is None

    @property
    def streams(self) -> bool:
        """Whether it is a flow in time with no adjoint, so that a step can be dropped once it is written."""
        wanted = self.stated or self.data is not None or any(target is not None for target in self.targets)
        plain = self.optimiser == "auto" and not isinstance(self.beta, tuple)
        return self.forward and self.time is not None and self.scheme != "periodic" and plain and not wanted

    @property
    def limited(self) -> bool:
        """Whether f is anything but −w/β."""
        constraints = (self.lower, self.upper, self.max_force, self.control_region)
        return self.sparsity > 0 or any(given is not None for given in constraints)

    @property
    def convective(self) -> bool:
        """Whether the flow's equation has ρ(u·∇)u."""
        return self.density > 0 and self.convection == "on"

    @property
    def boxed(self) -> bool:
        """Whether the fluid fills the box, and no wall is an outflow, as the transforms have it."""
        return self.solid is None and "outflow" not in self.wall_kinds

    @property
    def framed(self) -> bool:
        """Whether each frame of the samples gets a result."""
        return self.data_frames in ("each", "series")

    @property
    def schedule(self) -> Schedule | None:
        """None for a steady problem."""
        return Schedule(self.time, self.steps, self.scheme) if self.time and self.steps else None

    @property
    def tracking(self) -> float:
        """γu, and the final term's weight as if it were spread over the time. An objective alone counts as 1."""
        weight = self.gamma_u + (self.gamma_final / self.time if self.time else 0)
        return weight or float(self.objective is not None and not self.gamma_p)

    def steady(self, drag: float) -> Problem:
        """The problem of one instant, with no inertia and with this much more drag."""
        timeless = {name: getattr(Problem, name) for name in ("time", "steps", "density", "convection", *OF_TIME)}
        return dataclasses.replace(self, **timeless, gamma_u=self.tracking, drag=self.drag + drag)

    def without_inertia(self) -> Problem:
        """The steady Stokes problem of the same fluid."""
        frames = "each" if self.data_frames == "series" else self.data_frames
        return dataclasses.replace(self, density=0, convection="on", data_inertia="auto", data_frames=frames)

    def physics(self, dim: int) -> Physics:
        check_walls(self, dim)
        kinds = self.wall_kinds
        return Physics(self.viscosity, self.drag, kinds * (2 * dim // len(kinds)))

    def wall_beta(self, box: Box, beta: float) -> float:
        """β_wall. With samples it falls with β, or force in the margin would grow cheaper than the walls."""
        if self.beta_wall is not None:
            return self.beta_wall
        side, kappa = min(box.sides), 1e-4 if self.data is None else 1e-7
        usual = kappa * side * (self.tracking + self.gamma_p * (self.viscosity / side) ** 2)
        if self.data is None or self.forceless:
            return usual
        tie = WALL_TIE_UNSAMPLED if self.unsampled else WALL_TIE
        return min(usual, tie * beta * side * (self.viscosity / side**2 + self.drag) ** 2)

    def beta_unit(self, box: Box) -> float:
        """The scale of β for the velocity's misfit: γu (L²/ν)² with no drag. In time, ρ/T acts as a drag."""
        physics = self.physics(box.dim)
        if self.time:
            physics = dataclasses.replace(physics, drag=self.drag + self.density / self.time)
        side = physics.width(box.sides)
        return self.tracking * (side**2 / physics.friction(side)) ** 2

    def largest_response(self, box: Box) -> float:
        """About the norm of T, from a force to the adjoint of its flow, between walls that hold the fluid."""
        vortex = 4e-4 * self.beta_unit(box) + 0.1 * self.gamma_p * min(box.sides) ** 2
        return vortex + self._periodic_response(box)

    def least_beta(self, box: Box) -> float:
        """Below this β, rounding in the gradient can be a thousandth of βf."""
        vortex = 1e-18 * self.beta_unit(box) + 1e-15 * self.gamma_p * min(box.sides) ** 2
        return vortex + 1e-15 * self._periodic_response(box)

    def box(self, extent: tuple[Any, Any] | None = None) -> Box:
        """The grid to solve on. `extent` holds the lowest and highest coordinates of the samples, if there are any."""
        if self.domain is not None:
            lower, upper = self.domain[::2], self.domain[1::2]
        elif extent is not None:
            lower = tuple(float(a - PADDING * (b - a)) for a, b in zip(*extent, strict=True))
            upper = tuple(float(b + PADDING * (b - a)) for a, b in zip(*extent, strict=True))
        else:
            lower, upper = (0.0,) * (self.dim or 2), (1.0,) * (self.dim or 2)
        cells = self.cells or (64 if len(lower) == 2 else 16)
        cells = cells if isinstance(cells, tuple) else (cells,) * len(lower)
        return Box(cells, lower, upper, self.physics(len(lower)).periodic)

    def betas(self, box: Box) -> tuple[float, ...]:
        """The values of β to solve for; none if the samples are to choose it."""
        if self.beta is not None:
            return self.beta if isinstance(self.beta, tuple) else (self.beta,)
        if self.chooses_beta:
            return ()
        return (1e-6 * self.beta_unit(box) + 1e-2 * self.gamma_p * min(box.sides) ** 2 or 1.0,)

    def _periodic_response(self, box: Box) -> float:
        """T's eigenvalue for the flow along a periodic axis."""
        resistance = self.physics(box.dim).least_resistance(box.sides, self.solid is not None)
        resistance += self.density / self.time if self.time else 0
        return self.tracking / resistance**2 if any(box.periodic) and resistance else 0

    @property
    def wall_kinds(self) -> tuple[str, ...]:
        """One kind for all walls, or one for each. Samples alone tell nothing of the walls, which are then open."""
        window = self.data is not None and self.domain is None and self.wall_u is None and self.unknowns is None
        kinds = self.walls or ("control" if window else "fixed")
        return (kinds,) if isinstance(kinds, str) else kinds

    def given(self, *names: str) -> list[str]:
        """Those of these keywords that differ from their defaults."""
        pairs = ((name, getattr(self, name), getattr(Problem, name)) for name in names)
        return [name for name, value, default in pairs if (value is not None if default is None else value != default)]
