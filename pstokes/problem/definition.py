"""The problem, and the rules by which its keywords go together.

minimise    γu/2 ∫ω|u − u_d|² + γp/2 ‖p − p_d‖² + β/2 ‖f‖² + α ∫|f| + β_wall/2 ∮(|b|² + L²|∇b|²)
subject to  ρ ∂u/∂t − ν Δu + σu + ρ(u·∇)u + ∇p = f + g,   div u = 0,   u = u_wall + b on the walls of a box,
            and the limits on f. In time, the cost is integrated over (0, T), and gains G/2 ∫ω|u(T) − u_d(T)|².
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from pstokes.errors import InputError
from pstokes.problem.box import Box
from pstokes.problem.keywords import converted
from pstokes.problem.physics import WALL_KINDS, Physics
from pstokes.problem.schedule import Schedule

# An expression, a function of (x, y[, z]), a number, or a sequence with one of these per component.
Formula = str | float | Callable[..., Any] | Sequence[Any]

PAPER_VELOCITY = "-2*x^2*(1-x)^2*(y*(1-3*y+2*y^2)), 2*x*(1-3*x+2*x^2)*(y^2*(1-y)^2)"
PAPER_PRESSURE = "cos(pi*x)*cos(pi*y)"
OF_TIME = ("scheme", "initial_u", "gamma_final")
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
    viscosity: float = 1.0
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
    drag: float = 0.0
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
        self._check_box()
        self._check_walls(self.dim)
        for wrong, message in (*self._faults_of_time(), *self._faults_of_goal(), *self._faults_of_data()):
            if wrong:
                raise InputError(message)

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
        given += (self.initial_u,)
        if self.dim == 2 and all(item is None for item in given):
            return PAPER_VELOCITY, PAPER_PRESSURE
        return self.target_u, self.target_p

    @property
    def unsampled(self) -> bool:
        """Whether the force may act only where there are no samples."""
        return isinstance(self.control_region, str) and self.control_region.strip() == "unsampled"

    @property
    def forceless(self) -> bool:
        """Whether the control region is plainly empty, so that only the walls can act."""
        try:
            return isinstance(self.control_region, str | float | int) and float(self.control_region) == 0
        except ValueError:
            return False

    @property
    def forward(self) -> bool:
        """Whether nothing is controlled, so that there is only a flow to solve for."""
        return self.forceless and "control" not in self._kinds()

    @property
    def limited(self) -> bool:
        """Whether f is anything but −w/β."""
        limits = (self.lower, self.upper, self.max_force, self.control_region)
        return self.sparsity > 0 or any(limit is not None for limit in limits)

    @property
    def convective(self) -> bool:
        """Whether the flow's equation has ρ(u·∇)u."""
        return self.density > 0 and self.convection == "on"

    @property
    def boxed(self) -> bool:
        """Whether the fluid fills the box, and no wall is an outflow, as the transforms have it."""
        return self.solid is None and "outflow" not in self._kinds()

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
        """γu, and the final term's weight as if it were spread over the time."""
        return self.gamma_u + (self.gamma_final / self.time if self.time else 0)

    def steady(self, drag: float) -> Problem:
        """The problem of one instant, with no inertia and with this much more drag."""
        timeless = {name: getattr(Problem, name) for name in ("time", "steps", "density", "convection", *OF_TIME)}
        return dataclasses.replace(self, **timeless, gamma_u=self.tracking, drag=self.drag + drag)

    def without_inertia(self) -> Problem:
        """The steady Stokes problem of the same fluid."""
        frames = "each" if self.data_frames == "series" else self.data_frames
        return dataclasses.replace(self, density=0, convection="on", data_inertia="auto", data_frames=frames)

    def physics(self, dim: int) -> Physics:
        self._check_walls(dim)
        kinds = self._kinds()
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
        if self.data is not None and not self.forceless:
            return ()
        return (1e-6 * self.beta_unit(box) + 1e-2 * self.gamma_p * min(box.sides) ** 2 or 1.0,)

    def _periodic_response(self, box: Box) -> float:
        """T's eigenvalue for the flow along a periodic axis."""
        resistance = self.physics(box.dim).least_resistance(box.sides, self.solid is not None)
        resistance += self.density / self.time if self.time else 0
        return self.tracking / resistance**2 if any(box.periodic) and resistance else 0

    def _kinds(self) -> tuple[str, ...]:
        """One kind for all walls, or one for each. Samples alone tell nothing of the walls, which are then open."""
        window = self.data is not None and self.domain is None and self.wall_u is None
        kinds = self.walls or ("control" if window else "fixed")
        return (kinds,) if isinstance(kinds, str) else kinds

    def _check_box(self) -> None:
        if isinstance(self.cells, tuple) and len(self.cells) > 3:
            raise InputError(f"-cells takes one, two or three numbers, not {len(self.cells)}")
        if self.domain is None:
            return
        if len(self.domain) not in (4, 6):
            raise InputError(f"-domain takes x0,x1,y0,y1 or x0,x1,y0,y1,z0,z1, not {len(self.domain)} numbers")
        for axis, low, high in zip("xyz", self.domain[::2], self.domain[1::2], strict=False):
            if not low < high:
                raise InputError(f"-domain is empty: {axis} runs from {low:g} to {high:g}")
            if not 1e-30 < high - low < 1e30:
                raise InputError(f"-domain: the side along {axis}, {high - low:g}, must lie between 1e-30 and 1e30")
        if isinstance(self.cells, tuple) and len(self.cells) != self.dim:
            raise InputError(f"-cells has {len(self.cells)} axes, but -domain has {self.dim}")

    def _check_walls(self, dim: int | None) -> None:
        kinds = self._kinds()
        for kind in kinds:
            if kind not in WALL_KINDS:
                raise InputError(f"-walls: {kind!r} is no kind of wall; the kinds are {', '.join(WALL_KINDS)}")
        counts = (2 * dim,) if dim else (4, 6)
        if len(kinds) not in (1, *counts):
            raise InputError(
                f"-walls takes one kind for all walls, or {' or '.join(map(str, counts))} in the order of -domain, "
                f"not {len(kinds)}"
            )
        for axis, lower, upper in zip("xyz", kinds[::2], kinds[1::2], strict=False):
            if (lower == "periodic") != (upper == "periodic"):
                raise InputError(
                    f"-walls: a periodic wall needs its opposite to be periodic too, but those across {axis} are "
                    f"{lower} and {upper}"
                )
        if "periodic" in kinds and self.data is not None and self.domain is None:
            raise InputError("-walls periodic needs -domain with -data, since the samples do not tell the period")
        if set(kinds) == {"periodic"} and self.wall_u is not None:
            raise InputError("-wall_u has no effect when all -walls are periodic: drive the flow with -force")
        if self.beta_wall is not None and "control" not in kinds:
            raise InputError("-beta_wall has no effect unless -walls has a wall of the kind control")

    def given(self, *names: str) -> list[str]:
        """Those of these keywords that differ from their defaults."""
        pairs = ((name, getattr(self, name), getattr(Problem, name)) for name in names)
        return [name for name, value, default in pairs if (value is not None if default is None else value != default)]

    def _faults_of_time(self) -> list[tuple[bool, str]]:
        timed, stray, ends = self.time is not None, self.given(*OF_TIME), self.given("initial_u", "gamma_final")
        return [
            (timed and self.steps is None, "-time needs -steps, the number of equal steps"),
            (self.steps is not None and not timed, "-steps needs -time"),
            (bool(stray) and not timed, f"-{', -'.join(stray)} needs -time"),
            (timed and not self.density, "-time needs a positive -density, or the flow has no memory"),
            (
                timed and self.data is not None,
                "-time cannot go with -data: for frames in time, give -data_frames series",
            ),
            (
                self.scheme == "periodic" and bool(ends),
                f"-{', -'.join(ends)} cannot go with -scheme periodic, whose flow has no start and no end",
            ),
            (
                self.convection == "off" and not timed and self.data_frames != "series",
                "-convection off needs -time or -data_frames series: for a steady Stokes flow, drop -density",
            ),
        ]

    def _faults_of_goal(self) -> list[tuple[bool, str]]:
        (velocity, pressure), sampled = self.targets, self.data is not None
        return [
            (self.tracking == self.gamma_p == 0, "-gamma_u and -gamma_p are both zero, so there is nothing to match"),
            (sampled and velocity is not None, "-target_u and -data both give the velocity to match: drop one"),
            (sampled and self.gamma_u == 0, "-data needs a positive -gamma_u"),
            (self.target_p is not None and self.gamma_p == 0, "-target_p has no effect without a positive -gamma_p"),
            (self.gamma_p > 0 and pressure is None, "-gamma_p is positive, but there is no -target_p"),
            (self.gamma_final > 0 and velocity is None, "-gamma_final is positive, but there is no -target_u"),
            (
                self.gamma_u > 0 and velocity is None and not sampled and not self.forward,
                "-gamma_u is positive, but there is no -target_u or -data (the paper's target serves only its own 2D "
                "problem): give one, or -gamma_u 0",
            ),
            (self.weight_u is not None and self.tracking == 0, "-weight_u has no effect without a positive -gamma_u"),
            (self.solid_u is not None and self.solid is None, "-solid_u needs -solid"),
        ]

    def _faults_of_data(self) -> list[tuple[bool, str]]:
        sampled, chosen = self.data is not None, self.beta is None and not self.forceless
        stray = self.given(*(name for name in vars(self) if name.startswith("data_")), "outliers", "error_bars")
        limits = self.given("lower", "upper", "max_force", "sparsity", "control_region")
        return [
            (self.noise is not None and not sampled, "-noise needs -data"),
            (
                self.noise is not None and not chosen and self.error_bars is None,
                "-noise chooses beta, so it cannot go with -beta or -control_region 0, except to size -error_bars",
            ),
            (
                self.framed and isinstance(self.beta, tuple),
                f"-data_frames {self.data_frames} cannot go with a list for -beta, since the frames share one value",
            ),
            (self.unsampled and not sampled, "-control_region unsampled needs -data"),
            (bool(stray) and not sampled, f"-{', -'.join(stray)} needs -data"),
            (self.data_frames == "series" and not self.density, "-data_frames series needs a positive -density"),
            (
                self.data_inertia == "split" and self.gamma_p > 0,
                "-data_inertia split cannot go with -gamma_p: a pressure target needs coupled",
            ),
            (self.data_inertia != "auto" and not self.density, "-data_inertia needs a positive -density"),
            (
                self.data_inertia == "split" and bool(limits),
                f"-data_inertia split cannot go with -{', -'.join(limits)}: limits on the force need coupled",
            ),
        ]
