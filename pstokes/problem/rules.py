"""The rules by which a problem's keywords go together. A mix that cannot work is refused by name."""

from __future__ import annotations

from typing import Any

from pstokes.errors import InputError
from pstokes.problem.box import Box
from pstokes.problem.physics import WALL_KINDS

Problem = Any  # `definition.Problem`, whose module imports this one
OF_TIME = ("scheme", "initial_u", "gamma_final", "output_every", "probes")


def check(problem: Problem) -> None:
    """Raise an `InputError` for the first rule that is broken."""
    _check_box(problem)
    check_walls(problem, problem.dim)
    for wrong, message in (*_faults_of_time(problem), *_faults_of_goal(problem), *_faults_of_data(problem)):
        if wrong:
            raise InputError(message)


def _check_box(problem: Problem) -> None:
    if isinstance(problem.cells, tuple) and len(problem.cells) > 3:
        raise InputError(f"-cells takes one, two or three numbers, not {len(problem.cells)}")
    if problem.domain is None:
        return
    if len(problem.domain) not in (4, 6):
        raise InputError(f"-domain takes x0,x1,y0,y1 or x0,x1,y0,y1,z0,z1, not {len(problem.domain)} numbers")
    for axis, low, high in zip("xyz", problem.domain[::2], problem.domain[1::2], strict=False):
        if not low < high:
            raise InputError(f"-domain is empty: {axis} runs from {low:g} to {high:g}")
        if not 1e-30 < high - low < 1e30:
            raise InputError(f"-domain: the side along {axis}, {high - low:g}, must lie between 1e-30 and 1e30")
    if isinstance(problem.cells, tuple) and len(problem.cells) != problem.dim:
        raise InputError(f"-cells has {len(problem.cells)} axes, but -domain has {problem.dim}")


def check_probes(problem: Problem, box: Box) -> None:
    for point in problem.probes or ():
        text = ",".join(f"{x:g}" for x in point)
        if len(point) != box.dim:
            raise InputError(f"-probes: {text} is no point of a {box.dim}D box; a semicolon parts the points")
        ends = zip(point, box.lower, box.upper, strict=True)
        if not all(low - 1e-12 * (high - low) <= x <= high + 1e-12 * (high - low) for x, low, high in ends):
            raise InputError(f"-probes: the point {text} lies outside the box {box.domain}")


def check_walls(problem: Problem, dim: int | None) -> None:
    kinds = problem.wall_kinds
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
    if "periodic" in kinds and problem.data is not None and problem.domain is None:
        raise InputError("-walls periodic needs -domain with -data, since the samples do not tell the period")
    if set(kinds) == {"periodic"} and problem.wall_u is not None:
        raise InputError("-wall_u has no effect when all -walls are periodic: drive the flow with -force")
    if problem.beta_wall is not None and "control" not in kinds:
        raise InputError("-beta_wall has no effect unless -walls has a wall of the kind control")


def _faults_of_time(problem: Problem) -> list[tuple[bool, str]]:
    timed, stray, ends = problem.time is not None, problem.given(*OF_TIME), problem.given("initial_u", "gamma_final")
    of_frames = problem.given("data_frames", "data_inertia") + ["control_region unsampled"] * problem.unsampled
    return [
        (timed and problem.steps is None, "-time needs -steps, the number of equal steps"),
        (problem.steps is not None and not timed, "-steps needs -time"),
        (bool(stray) and not timed, f"-{', -'.join(stray)} needs -time"),
        (timed and not problem.density, "-time needs a positive -density, or the flow has no memory"),
        (
            timed and bool(of_frames),
            f"-{', -'.join(of_frames)} cannot go with -time, in which each frame gives samples at its own time",
        ),
        (
            problem.scheme == "periodic" and bool(ends),
            f"-{', -'.join(ends)} cannot go with -scheme periodic, whose flow has no start and no end",
        ),
        (
            problem.convection == "off" and not timed and problem.data_frames != "series",
            "-convection off needs -time or -data_frames series: for a steady Stokes flow, drop -density",
        ),
    ]


def _faults_of_goal(problem: Problem) -> list[tuple[bool, str]]:
    (velocity, pressure), sampled = problem.targets, problem.data is not None
    tracks = problem.objective is None  # else a γ with no target is 0
    return [
        (problem.tracking == problem.gamma_p == 0, "-gamma_u and -gamma_p are both zero, so there is nothing to match"),
        (sampled and velocity is not None, "-target_u and -data both give the velocity to match: drop one"),
        (sampled and problem.gamma_u == 0, "-data needs a positive -gamma_u"),
        (problem.target_p is not None and problem.gamma_p == 0, "-target_p has no effect without a positive -gamma_p"),
        (tracks and problem.gamma_p > 0 and pressure is None, "-gamma_p is positive, but there is no -target_p"),
        (
            tracks and problem.gamma_final > 0 and velocity is None,
            "-gamma_final is positive, but there is no -target_u",
        ),
        (
            tracks and problem.gamma_u > 0 and velocity is None and not sampled and not problem.forward,
            "-gamma_u is positive, but there is no -target_u or -data (the paper's target serves only its own 2D "
            "problem): give one, or an -objective, or -gamma_u 0",
        ),
        (problem.weight_u is not None and problem.tracking == 0, "-weight_u has no effect without a positive -gamma_u"),
        (problem.solid_u is not None and problem.solid is None, "-solid_u needs -solid"),
    ]


def _faults_of_data(problem: Problem) -> list[tuple[bool, str]]:
    sampled, chosen = problem.data is not None, problem.chooses_beta
    stray = problem.given(*(name for name in vars(problem) if name.startswith("data_")), "outliers", "error_bars")
    constraints = problem.given("lower", "upper", "max_force", "sparsity", "control_region")
    own = problem.given("objective", "unknowns", "constraint")
    apart = ["data_frames series"] * (problem.data_frames == "series") + ["data_inertia split"] * (
        problem.data_inertia == "split"
    )
    return [
        (problem.noise is not None and not sampled, "-noise needs -data"),
        (
            bool(own and apart),
            f"-{', -'.join(apart)} adds inertia after the fit, so it cannot go with -{', -'.join(own)}: drop it, and "
            "for frames in time give -time",
        ),
        (
            bool(problem.time and problem.error_bars) and problem.unknowns is None,
            "-error_bars with -time covers only the numbers of -unknowns",
        ),
        (
            problem.noise is not None and not chosen and problem.error_bars is None,
            "-noise chooses beta, so it cannot go with -beta or -control_region 0, nor with -time or an objective or "
            "unknowns, except to size -error_bars",
        ),
        (
            problem.framed and isinstance(problem.beta, tuple),
            f"-data_frames {problem.data_frames} cannot go with a list for -beta, since the frames share one value",
        ),
        (problem.unsampled and not sampled, "-control_region unsampled needs -data"),
        (bool(stray) and not sampled, f"-{', -'.join(stray)} needs -data"),
        (problem.data_frames == "series" and not problem.density, "-data_frames series needs a positive -density"),
        (
            problem.data_inertia == "split" and problem.gamma_p > 0,
            "-data_inertia split cannot go with -gamma_p: a pressure target needs coupled",
        ),
        (problem.data_inertia != "auto" and not problem.density, "-data_inertia needs a positive -density"),
        (
            problem.data_inertia == "split" and bool(constraints),
            f"-data_inertia split cannot go with -{', -'.join(constraints)}: constraints on the force need coupled",
        ),
    ]
