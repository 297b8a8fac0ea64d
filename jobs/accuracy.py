"""Judge `-data` against flows whose pressure and force are known, and print the manual's tables.

    python jobs/accuracy.py [SEEDS [WORD [FOLDER]]]

Each row has the worst rms errors at the samples over some seeds, beside those of finite differences. With WORD, only
the rows that hold it are made. FOLDER holds the public flows that docs/measured-data.md lists, which then get rows too.
"""

import sys
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import baseline
import numpy as np
from mpi4py import MPI
from scipy.spatial import cKDTree

import pstokes

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
import flows

COMM = MPI.COMM_WORLD
BODY = [((0.45, 0.55), (1, 0))]
FRAMES, INTERVAL = 24, 0.025
PUBLIC = {"posts": (1, 1), "step": (0.01, 1), "airfoil": (4.76e-7, 1), "cylinder_piv": (1.8e-5, 1.2)}  # ν and ρ


class Errors(NamedTuple):
    """In rms, with the true sizes. `differences` is the baseline's error in the pressure, where it has one."""

    pressure: float
    force: float
    true_pressure: float
    true_force: float
    needed: float
    differences: float = np.nan


class Row(NamedTuple):
    """`run` takes a seed. `repeated` is false where seeds would change nothing, or a run has many frames already."""

    name: str
    run: Callable[[int], Errors]
    repeated: bool = True


def fit(flow: Callable, samples: Callable[..., np.ndarray], seed: int, **keywords: Any) -> Errors:
    rows = samples(flow, seed=seed)
    result, points = pstokes.solve(pstokes.Problem(data=rows, **keywords)), np.hsplit(rows, 2)[0]
    errors = Errors(*flows.errors(result, flow, points), result.force_needed)
    if points.shape[1] > 2 or len(np.unique(points[:, 0])) == len(points):
        return errors
    found = baseline.pressure(rows, keywords.get("viscosity", 1), keywords.get("density", 0))
    return errors._replace(differences=np.std(found - flow(points)[1]))


def series(flow_at: Callable, seed: int, viscosity: float) -> Errors:
    truths, points = [flow_at(number * INTERVAL, viscosity) for number in range(FRAMES)], flows.lattice()
    with TemporaryDirectory() as folder:  # only rank 0 reads the files, and so only its folder counts
        for number, flow in enumerate(truths):
            np.save(f"{folder}/{number}.npy", flows.sampled(flow, points, FRAMES * seed + number))
        keywords = {"data_frames": "series", "data_dt": INTERVAL, "density": 1, "viscosity": viscosity}
        results = pstokes.solve(pstokes.Problem(data=f"{COMM.bcast(folder)}/*.npy", **keywords))
    each = [(*flows.errors(x, flow, points), x.force_needed) for x, flow in zip(results, truths, strict=True)]
    return Errors(*np.sqrt(np.mean(np.square(each), axis=0)))


def public(folder: Path, name: str, seed: int) -> Errors:
    """A file with a column p gets 1% noise. One with none is real PIV, and is judged at its pressure taps."""
    (viscosity, density), table = PUBLIC[name], np.genfromtxt(folder / f"{name}.csv", delimiter=",", names=True)
    names = [column for column in table.dtype.names if column != "p"]
    rows = np.column_stack([table[column] for column in names])
    if "p" in table.dtype.names:
        points, true = rows[:, :2], table["p"]
        rows[:, 2:4] += 0.01 * flows.rms(rows[:, 2:4]) * np.random.default_rng(seed).standard_normal((2, len(rows))).T
    else:
        taps = np.loadtxt(folder / name.replace("piv", "taps.csv"), delimiter=",", skiprows=1)
        points, true = taps[:, :2], taps[:, 2]
    with TemporaryDirectory() as own:
        np.savetxt(f"{own}/field.csv", rows, delimiter=",", header=",".join(names), comments="")
        result = pstokes.solve(
            pstokes.Problem(data=f"{COMM.bcast(own)}/field.csv", viscosity=viscosity, density=density)
        )
    found = baseline.pressure(rows, viscosity, density)[cKDTree(rows[:, :2]).query(points)[1]]
    wrong, force = np.std(result.at(points, "pressure") - true), flows.rms(result.at(points, "control"))
    return Errors(wrong, force, np.std(true), 0, result.force_needed, np.std(found - true))


def solved(**keywords: Any) -> Callable:
    """A flow that pstokes itself finds, when it is first asked for."""
    result = cache(lambda: pstokes.solve(pstokes.Problem(control_region=0, **keywords)))
    return lambda points: (result().at(points), result().at(points, "pressure"), 0 * points)


def obstacles(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Two discs in a channel, and a block on its floor."""
    return (np.hypot(x - 0.5, y - 0.4) < 0.13) | (np.hypot(x - 1.1, y - 0.7) < 0.1) | ((abs(x - 1.5) < 0.1) & (y < 0.3))


def row(name: str, flow: Callable, points: np.ndarray, noise: float = 0.01, **keywords: Any) -> Row:
    return Row(name, partial(fit, flow, partial(flows.sampled, points=points, noise=noise), **keywords), noise > 0)


def rows_with_bodies() -> Iterator[Row]:
    usual, slow, fast = flows.lattice(), {"density": 1, "viscosity": 0.01}, {"density": 1, "viscosity": 1e-4}
    yield row("Around a hidden point force", flows.stokeslets(BODY), flows.around(usual, BODY, 0.12))
    yield row("A fast flow around a cylinder", flows.cylinder, flows.around(usual, BODY, 0.15), **fast)
    lid = solved(cells=48, wall_u="4*x*(1-x)*(y>=1), 0", **slow)
    yield row("A cavity at Re 100, 50² samples", lid, (flows.lattice(50) * 49 + 0.5) / 50, **slow)
    channel = {
        "cells": (96, 48),
        "domain": (0, 2, 0, 1),
        "walls": "fixed,outflow,fixed,fixed",
        "wall_u": "4*y*(1-y), 0",
    }
    flow = solved(solid=lambda x, y: 1.0 * obstacles(x, y), **channel, **slow)
    lattice, scattered = (np.indices((80, 40)).reshape(2, -1).T + 0.5) / 40, np.random.default_rng(0).random((3200, 2))
    for words, points in (("80 × 40", lattice), ("3,200 scattered", scattered * (2, 1))):
        yield row(f"Three obstacles at Re 100, {words} samples", flow, points[~obstacles(*points.T)], **slow)


def rows() -> Iterator[Row]:
    usual, fine, fast = flows.lattice(), flows.lattice(47), {"density": 1, "viscosity": 1e-4}
    yield row("A channel, u = (4y(1 − y), 0)", flows.channel, usual)
    yield row("A uniform flow of unit speed", flows.uniform, usual)
    yield row("Beside a point force", flows.stokeslet, usual)
    yield row("The channel, stirred by a force", flows.vortex, usual)
    wake = partial(row, flow=flows.kovasznay, points=usual * (1.5, 2) - 0.5, viscosity=1 / 40, density=1)
    yield wake("Kovasznay's flow")
    yield wake("The same with `-data_inertia coupled`", data_inertia="coupled")
    for noise, words in ((0.01, "1% noise"), (0.001, "0.1% noise"), (0, "no noise")):
        yield row(f"Stirred, 47² samples, {words}", flows.vortex, fine, noise)
    yield row("Beside a point force, 47² samples, no noise", flows.stokeslet, fine, 0)
    for name, flow in (("Stirred", flows.vortex), ("The channel", flows.channel)):
        yield Row(f"{name}, 93² samples, 75% overlap", partial(fit, flow, partial(flows.overlapped, count=93)))
    yield row("A fast vortex", flows.whirl, usual, **fast)
    yield row("A fast shear layer with vortices", flows.stuart, usual, **fast)
    scattered = np.random.default_rng(0).random((1089, 2))
    yield row("Fast cells of vortices, scattered samples", flows.taylor(drift=(0, 0)), scattered, **fast)
    yield row("A fast helical flow, 13³ samples", flows.beltrami, flows.lattice(13, 3), **fast)
    yield from rows_with_bodies()
    yield Row("Series: a pulsing channel, ν = 0.05", partial(series, flows.womersley, viscosity=0.05), False)
    for viscosity in (0.02, 1e-4):
        yield Row(
            f"Series: drifting vortices, ν = {viscosity:g}", partial(series, flows.taylor, viscosity=viscosity), False
        )


def main(seeds: str = "2", word: str = "", folder: str = "") -> None:
    say = partial(print, flush=True) if COMM.rank == 0 else lambda _: None
    outside = [Row(f"{name}.csv", partial(public, Path(folder), name), "piv" not in name) for name in PUBLIC if folder]
    say("| Flow | Pressure | By finite differences | Force |\n|---|---|---|---|")
    for each in (each for each in (*outside, *rows()) if word in each.name):
        worst = Errors(*np.max([each.run(seed) for seed in range(int(seeds) if each.repeated else 1)], axis=0))
        pressures = [
            "" if np.isnan(x) else f"{x / worst.true_pressure:.1%}" if worst.true_pressure else f"{x:.3f}, where p = 0"
            for x in (worst.pressure, worst.differences)
        ]
        needless = f"{worst.force:.2g}, where f = 0" if worst.needed else "none is needed"
        force = f"{worst.force / worst.true_force:.0%}" if worst.true_force else needless
        say(f"| {each.name} | {' | '.join(pressures)} | {force} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
