"""Run Schäfer and Turek's cylinders as whole processes, beside the published values and a peer's time.

Run it without mpiexec. The peer is a Python program that solves 2D-1 given the edges on its cylinder, and 2D-3 given
its steps as well. Further options, such as `-cells 440,82`, go to pstokes.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import pstokes
from pstokes.results.result import Result


class Case(NamedTuple):
    """A coefficient is a force times `scale`. `peer` holds the peer's arguments, if it has this case."""

    options: str
    cells: str
    scale: float
    published: dict[str, float]
    peer: tuple[int, ...] = ()


CASES = {
    "2D-1": Case("cylinder", "220,41", 500, {"drag": 5.57953523, "lift": 0.01061895, "drop": 0.11752017}, (48,)),
    "2D-3": Case("wake", "220,41", 20, {"drag": 2.950921575, "lift": 0.47795, "drop": -0.1116}, (48, 16000)),
    "3D-1Z": Case("cylinder_3d", "160,26,26", 1 / 0.00082, {"drag": 6.18533, "lift": 0.009401}),
}


def coefficients(case: Case, result: Result) -> dict[str, float]:
    """In time, the greatest drag and lift, and the last pressure drop. The file has the force on the fluid."""
    dim = len(result.cells)
    forces = result.history_surface_forces[:, 0] if "steps" in result else result.surface_forces
    drag, lift = (-case.scale * forces[:, dim : dim + 2]).max(axis=0)
    if dim == 3:
        return {"drag": drag, "lift": lift}
    front, back = result.at([(0.15, 0.2), (0.25, 0.2)], "pressure").reshape(-1, 2)[-1]
    return {"drag": drag, "lift": lift, "drop": front - back}


def timed(ranks: int, *program: object) -> tuple[float, str]:
    """The seconds of a whole process, and what it printed."""
    command, start = [str(word) for word in ("mpiexec", "-n", ranks, *program)], time.perf_counter()
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{done.stdout}{done.stderr}\n{' '.join(command)} failed")
    return time.perf_counter() - start, done.stdout.strip()


def compare(name: str, options: argparse.Namespace, further: list[str], output: Path) -> None:
    case, peer = CASES[name], [options.peer_python, options.peer] if options.peer and CASES[name].peer else []
    ours = [sys.executable, "-m", "pstokes", "-options_file", Path(__file__).with_name(f"{case.options}.options")]
    ours += ["-cells", case.cells, *further, "-output", output]
    if peer:  # a small run compiles its forms
        timed(options.ranks, *peer, *[16] * len(case.peer))
    seconds, theirs = [], []
    for _ in range(options.repeats):
        seconds.append(timed(options.ranks, *ours)[0])
        theirs += [timed(options.ranks, *peer, *case.peer)] if peer else []
    result, median = pstokes.load(output), statistics.median(seconds)
    print(f"{name} on {' x '.join(map(str, result.cells))} cells: {median:.2f} s")
    for quantity, value in coefficients(case, result).items():
        published = case.published[quantity]
        print(f"  {quantity} {value:12.7g}   published {published:12.7g}   error {value / published - 1:+.3%}")
    if theirs:
        other = statistics.median(each for each, _ in theirs)
        print(f"  peer {other:.2f} s, which is {other / median:.2f} times ours: {theirs[-1][1]}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--peer", type=Path, help="the peer's program; with none, only pstokes runs")
    parser.add_argument("--peer-python", default="/usr/bin/python3")
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=1, help="rounds of both programs; the medians are shown")
    options, further = parser.parse_known_args()
    if options.repeats < 1:
        parser.error("--repeats must be at least 1")
    if options.peer and not options.peer.is_file():
        parser.error(f"there is no file {options.peer}")
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    Path("outputs").mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir="outputs") as folder:
        for name in options.cases:
            compare(name, options, further, Path(folder) / "result.h5")


if __name__ == "__main__":
    main()
