"""Time this checkout against a git revision, as whole processes, and compare the ratios with their targets.

All runs take turns, round after round, and a ratio is one of medians. Run it without mpiexec, in the environment of
jobs/setup.sh, on an idle machine.
"""

import argparse
import compileall
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

import pstokes
from pstokes.results import tables

ROOT = Path(__file__).resolve().parents[1]
ENVIRONMENT = dict(os.environ)  # before the import of `bench` starts MPI here, which would add to it
NOISE = 0.01  # of the samples, as a share of their rms speed


class Job(NamedTuple):
    """`samples` has rows of positions and velocities."""

    options: tuple[str, ...]
    samples: np.ndarray | None = None


class Run(NamedTuple):
    job: str
    earlier: bool = False  # by the revision, not the checkout
    more: tuple[str, ...] = ()  # options


class Ratio(NamedTuple):
    """The first run's time over the second's. It should reach `target`, or with `at_most` stay under it."""

    first: Run
    second: Run
    target: float
    at_most: bool = False


BENCH = ("box", "data", "limits", "inertia", "time", "solid")
ROWS = {
    **{name: Ratio(Run(name), Run(name, earlier=True), 1.05, at_most=True) for name in ("paper", "plane")},
    **{name: Ratio(Run(name), Run(name, earlier=True), 1.2, at_most=True) for name in BENCH},
    # A special method is kept only while the general one takes twice as long.
    "descent": Ratio(Run("inertia", more=("-optimiser", "newton")), Run("inertia"), 2),
    "samples": Ratio(Run("data", more=("-coarse_solver", "sparse")), Run("data"), 2),
    "transform": Ratio(Run("cube", more=("-coarse_solver", "sparse")), Run("cube"), 2),
    "shifted": Ratio(Run("fine", more=("-coarse_solver", "sparse")), Run("fine"), 2),
    "periodic": Ratio(Run("periodic"), Run("walled"), 1, at_most=True),
}


def create_jobs(small: bool) -> dict[str, Job]:
    """Those of `bench` on their largest grids, and a few more."""
    from pstokes.studies import bench

    jobs = {}
    for name, (grids, _) in bench.JOBS.items():
        options = {
            "cells": ("8" if name == "box" else "32") if small else grids.split(",")[-1],
            **bench.job_options(name),
        }
        samples = np.hstack(options.pop("data")) if name == "data" else None
        jobs[name] = Job(tuple(word for key, value in options.items() for word in (f"-{key}", str(value))), samples)
    walled = (*jobs["paper"].options, "-drag", "1", "-target_u", "y-0.5, 0.5-x")
    return jobs | {
        "plane": jobs["paper"],
        "paper": Job(("-cells", "16" if small else "256", "-beta", "1e-7")),
        "cube": Job((*jobs["box"].options, "-cells", "8" if small else "32")),
        "fine": Job((*jobs["solid"].options, "-cells", "32" if small else "128", "-beta", "1e-10")),
        "walled": Job(walled),
        "periodic": Job((*walled, "-walls", "periodic,periodic,fixed,fixed")),
    }


def export(revision: str, tree: Path) -> None:
    tree.mkdir()
    archive = subprocess.run(["git", "-C", ROOT, "archive", revision, "pstokes"], capture_output=True)
    if archive.returncode:
        sys.exit(f"git cannot export {revision}: {archive.stderr.decode().strip()}")
    subprocess.run(["tar", "-x", "-C", tree], input=archive.stdout, check=True)


def measure(run: Run, job: Job, folder: Path) -> tuple[float, np.ndarray]:
    """The seconds that a run takes, and its answer: the fitted velocities at any samples, or else ‖f‖ and J."""
    output, options = folder / "result.h5", job.options + run.more
    output.unlink(missing_ok=True)  # replacing a large file takes time too
    if job.samples is not None:
        np.savetxt(folder / "samples.txt", job.samples)
        options += ("-data", str(folder / "samples.txt"))
    command = ["mpiexec", "-n", "2", sys.executable, "-m", "pstokes", *options, "-output", str(output)]
    tree = folder / "earlier" if run.earlier else ROOT  # `python -m` looks in its working directory first
    start = time.perf_counter()
    done = subprocess.run(command, cwd=tree, env=ENVIRONMENT, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    seconds = time.perf_counter() - start
    if done.returncode:
        sys.exit(f"{done.stdout}{done.stderr}\n{run} failed; --rows can leave it out")
    result = pstokes.load(output)
    if job.samples is None:
        return seconds, np.array([result.control_norm, result.cost])
    return seconds, result.at(np.hsplit(job.samples, 2)[0], "velocity")


def agree(job: Job, first: np.ndarray, second: np.ndarray) -> bool:
    """Revisions may choose different priors for samples, so their fits need agree only within the noise."""
    if job.samples is None:
        return bool(np.allclose(first, second, rtol=1e-7, atol=0))
    return bool(np.linalg.norm(first - second) <= 2 * NOISE * np.linalg.norm(second))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--revision", default="58ac701")
    parser.add_argument("--rows", nargs="+", choices=list(ROWS), default=list(ROWS))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument(
        "--small", action="store_true", help="tiny problems, to try this script; the ratios mean nothing"
    )
    parser.add_argument("--output", type=Path, default=Path("outputs/speed.csv"))
    options = parser.parse_args()
    if options.repeats < 1:
        parser.error("--repeats must be at least 1")
    options.output.parent.mkdir(parents=True, exist_ok=True)

    jobs, ratios = create_jobs(options.small), {name: ROWS[name] for name in options.rows}
    times: dict[Run, list[float]] = {run: [] for ratio in ratios.values() for run in (ratio.first, ratio.second)}
    answers: dict[str, np.ndarray] = {}
    with tempfile.TemporaryDirectory(dir=options.output.parent.resolve()) as name:
        folder = Path(name)
        export(options.revision, folder / "earlier")
        for tree in (ROOT, folder / "earlier"):
            compileall.compile_dir(tree / "pstokes", quiet=1)
        for run in list(times) * options.repeats:
            seconds, answer = measure(run, jobs[run.job], folder)
            print(f"{run}: {seconds:.2f} s", file=sys.stderr)
            times[run].append(seconds)
            if not agree(jobs[run.job], answer, answers.setdefault(run.job, answer)):
                sys.exit(f"the answer of {run} differs from the job's first, so there is no ratio")

    rows = []
    for name, ratio in ratios.items():
        first, second = statistics.median(times[ratio.first]), statistics.median(times[ratio.second])
        met = first <= ratio.target * second if ratio.at_most else first >= ratio.target * second
        target = f"{'<=' if ratio.at_most else '>='} {ratio.target:g}"
        rows.append(
            {"row": name, "first_s": first, "second_s": second, "ratio": first / second, "target": target, "met": met}
        )
    names = list(rows[0])
    print("\n".join(tables.line(list(values), names) for values in [names, *(row.values() for row in rows)]))
    tables.write_csv(options.output, rows)


if __name__ == "__main__":
    main()
