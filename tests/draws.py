"""Random mixes of all features on tiny grids, each from a seed, and the verdict on what pstokes makes of one."""

import warnings

import numpy as np
from conditions import Conditions, formula

from pstokes import NotConverged, Problem, solve

# A length, a speed and a viscosity: plain numbers, a microchannel, air, and the mantle.
UNITS = [(1, 1, 1), (1e-4, 1e-3, 1e-3), (0.05, 0.2, 1.8e-5), (1e5, 1e-9, 1e21)]
# Velocities in the coordinates X, Y, Z of the unit box. The walls' carry no net flux, whichever walls hold them.
TARGETS = [("Y-0.5", "0.5-X", "X*Y"), ("sin(3*Y)", "X*Y", "X-Z"), ("4*Y*(1-Y)", "0.2*sin(5*X)", "0.1*Y")]
LID = ("4*X*(1-X)*Y^2", "0", "0")
# From this seed on, a second generator adds very long boxes, solids and periodic walls. No solid covers the lid or
# the lowest corner.
LONG_AND_SOLID = 100_000
SOLIDS = ["(X-0.45)^2+(Y-0.52)^2<0.047", "(X>0.41)*(X<0.77)*(Y<0.37)", "Y<0.7*X-0.27"]
ACROSS_SEAM = "((X-0.04)^2+(Y-0.52)^2<0.047)+((X-1.04)^2+(Y-0.52)^2<0.047)"
# From this seed on, it also gives a viscosity or a drag that varies. T and R stand for the time and the shear rate.
FLUIDS = 200_000
VISCOSITIES = ["exp(4*X*Y-1)", "1+99*(X>0.43)*(Y<0.61)", "1.5+sin(3*T+4*Y)", "1"]
VISCOSITIES += ["0.02+(1+X)*(1+R^2)^-0.3", "(1+R^2)^0.15", "(2+sin(3*T))*(0.01+R^2)^-0.25"]
DRAGS = ["2*Y", "3*(X>0.31)*(X<0.66)", "1+cos(3*T+5*X)"]
ALLOWED_FORCE, ALLOWED = 1e-3, 1e-6  # the manual's bound on the control's error, and that on all else


def draw(seed):
    """The keywords of a `Problem`."""
    rng, second = np.random.default_rng(seed), np.random.default_rng([seed, 1])

    def chance(share):
        return rng.random() < share

    def pick(*items):
        return items[rng.integers(len(items))]

    def spread(low, high):
        return 10 ** rng.uniform(np.log10(low), np.log10(high))

    dim, (length, speed, viscosity) = pick(2, 2, 2, 3), pick(*UNITS)
    sides = length * np.ones(dim)
    sides[rng.integers(dim)] *= pick(1, 1, 1.5, 4, 20)
    if seed >= LONG_AND_SOLID and second.random() < 0.5:
        sides[sides.argmax() if sides.max() > length else second.integers(dim)] = length * second.choice([100, 1000])
    lower = length * rng.choice([0, 0, -0.5, 30], dim)
    period = spread(0.1, 10) * length / speed if chance(0.2) else None

    def text(parts, size=1.0, timed=False):
        out = ", ".join(f"{size:.3g}*({part})" + f"*cos({3 / (period or 1):.3g}*t)" * timed for part in parts[:dim])
        for name, low, side in zip("XYZ", lower, sides, strict=False):
            out = out.replace(name, f"(({name.lower()}-({low:.12g}))/{side:.12g})")
        return out

    kinds = ("fixed", "fixed", "slip", "control") + ("outflow",) * chance(0.4)
    walls = [pick(*kinds) for _ in range(2 * dim)] if chance(0.6) else [pick("fixed", "fixed", "control")] * (2 * dim)
    mix = {
        "cells": tuple(int(n) for n in (rng.integers(2, 21, 2) if dim == 2 else rng.integers(2, 5, 3))),
        "domain": tuple(float(f"{end:.12g}") for end in np.column_stack([lower, lower + sides]).ravel()),
        "viscosity": viscosity,
        "walls": tuple(walls),
    }
    if "control" in walls:
        mix["beta_wall"] = spread(1e-7, 1e-2) * length
    if chance(0.25) or ("outflow" in walls and not {"fixed", "control"} & set(walls)):
        mix["drag"] = spread(1, 1e4) * viscosity / length**2
    if chance(0.3) or period:
        mix["density"] = spread(0.5, 100) * viscosity / (speed * length)
    if period:
        mix |= {"time": period, "steps": int(rng.integers(2, 6)), "scheme": pick("midpoint", "euler", "periodic")}
        mix["convection"] = pick("on", "off")
        if mix["scheme"] != "periodic" and chance(0.3):
            mix["gamma_final"] = spread(0.1, 1) * period
    resistance = viscosity / length**2 + mix.get("drag", 0) / 50 + (mix["density"] / period / 50 if period else 0)
    mix["beta"] = spread(1e-8, 1) / resistance**2
    if chance(0.35) and not period:
        points = lower + sides * rng.uniform(0.02, 0.98, (pick(12, 100, 300), dim))
        values = formula(text(pick(*TARGETS), speed), points).T
        mix["data"] = np.hstack([points, values + rng.normal(0, 0.02 * speed, values.shape)])
    else:
        mix["target_u"] = text(pick(*TARGETS), speed, bool(period))
    if chance(0.35):
        mix["wall_u"] = text(LID, speed, bool(period) and chance(0.5))
    if chance(0.25):
        mix["force"] = text(("Y", "sin(3*X)", "X*Z"), 10 * speed * resistance)
    if chance(0.25):
        mix |= {"gamma_p": spread(1e-4, 1) / (resistance * length) ** 2, "pressure_gauge": pick("mean", "corner")}
        mix["target_p"] = text(["X-3*Y^2"], speed * resistance * length)
    if chance(0.15):
        mix["weight_u"] = text([pick("1+X", "X>0.37")])
    # About the force that there would be with no limits, so that they bind in part.
    force = spread(0.1, 2) * speed * min(50 * resistance, 0.01 / (resistance * mix["beta"]))
    if chance(0.2):
        mix["upper"] = text(("1", "0.5+X", "1"), force)
    if chance(0.2):
        mix["lower"] = text((pick("-1", "0.1"), "-1", "-inf"), force)
    if chance(0.15):
        mix["max_force"] = force
    if chance(0.2):
        mix["sparsity"] = spread(0.05, 2) * force * mix["beta"]
    if chance(0.2):
        mix["control_region"] = text([pick("(X-0.5)^2+(Y-0.5)^2<0.0913", "X<0.613", "0")])
    if chance(0.1) and not period:
        mix["stokes_solver"] = "direct"
    if seed >= LONG_AND_SOLID and second.random() < 0.5:
        mix["solid"] = text([second.choice(SOLIDS)])
        mix["cells"] = tuple(max(n, 8 if dim == 2 else 5) if axis < 2 else n for axis, n in enumerate(mix["cells"]))
    if seed >= LONG_AND_SOLID and second.random() < 0.5:
        periodic = second.permutation(dim) <= second.integers(dim)
        mix["walls"] = tuple("periodic" if periodic[wall // 2] else kind for wall, kind in enumerate(walls))
        if "control" not in mix["walls"]:
            mix.pop("beta_wall", None)
        if periodic.all():
            mix.pop("wall_u", None)
        if "solid" in mix and periodic[0] and second.random() < 0.5:
            mix["solid"] = text([ACROSS_SEAM])
        marched = period and mix["scheme"] != "periodic"
        if not ({"fixed", "control"} & set(mix["walls"]) or "solid" in mix or marched):
            mix.setdefault("drag", 10 ** second.uniform(-1, 2) * viscosity / length**2)
        # A shear flow spans the distance between walls that rub, however long. β keeps its size beside that.
        rubbing = [sides[wall // 2] for wall, kind in enumerate(mix["walls"]) if kind in ("fixed", "control")]
        width = min(rubbing, default=sides.max())
        mix["beta"] *= (resistance / (resistance - viscosity / length**2 + viscosity / width**2)) ** 2
    if seed >= FLUIDS:
        which = second.integers(4)  # 0 is the drag alone, and 1 both
        sizes = {"viscosity": viscosity, "drag": mix.get("drag", 30 * viscosity / length**2)}
        for name, choices in [("viscosity", VISCOSITIES)] * int(which > 0) + [("drag", DRAGS)] * int(which < 2):
            found = text([second.choice(choices)], sizes[name]).replace("R", f"({length / speed:.3g}*shear_rate)")
            mix[name] = found.replace("T", f"{1 / period:.3g}*t" if period else "1")
    return mix


def fault(mix, result):
    """What is wrong with a whole result for these keywords, or None."""
    force, flow, adjoint, walls = Conditions(mix).errors(result)
    if force <= ALLOWED_FORCE and flow <= ALLOWED and adjoint <= ALLOWED and walls <= ALLOWED:
        return None
    return f"wrong: the force errs by {force:.1e}, the flow by {flow:.1e}, w by {adjoint:.1e}, the walls by {walls:.1e}"


def verdict(seed, options=None):
    """What is wrong with pstokes's answer to a draw, or None. Only rank 0 judges one that has converged."""
    mix = draw(seed)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = solve(Problem(**mix), options=options).gather()
    except NotConverged as failure:
        return f"not converged: {failure}"
    return fault(mix, result) if result else None
