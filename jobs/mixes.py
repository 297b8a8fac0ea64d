"""Solve random mixes of all features, and check each answer with the tests' independent code.

    python jobs/mixes.py [FIRST [COUNT [SECONDS]]]

The draws have the seeds from FIRST on, and each may take SECONDS. Those that fail or are slow are printed with their
options. From the seed 100000 on they also have solids, and boxes up to 1,000 times as long as wide.
From 200000 on, the viscosity or the drag varies too.
The exit code is 1 if an answer is wrong, or if more than one in a hundred does not converge.
"""

import sys
import time
from pathlib import Path

from mpi4py import MPI

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
import draws

SLOW = 5  # seconds


def main(first: int = 0, count: int = 3000, seconds: int = 120) -> int:
    speaks, failed, wrong, slow = MPI.COMM_WORLD.rank == 0, 0, 0, 0
    for seed in range(first, first + count):
        start = time.perf_counter()
        verdict = draws.verdict(seed, {"time_limit": seconds}) or ""
        took = time.perf_counter() - start
        failed, wrong, slow = (
            failed + verdict.startswith("not"),
            wrong + verdict.startswith("wrong"),
            slow + (took > SLOW),
        )
        if speaks and (verdict or took > SLOW):
            mix = {
                name: f"{len(value)} samples" if name == "data" else value for name, value in draws.draw(seed).items()
            }
            print(f"seed {seed}, {took:.1f} s: {verdict or 'right'}\n    {mix}", flush=True)
    if speaks:
        print(f"{count} draws: {wrong} wrong, {failed} not converged, {slow} over {SLOW} s")
    return int(wrong > 0 or failed > count / 100)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
