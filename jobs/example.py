"""How much force does a better match cost? Run it as `mpiexec -n 2 python jobs/example.py [CELLS]`."""

import sys

import numpy as np
from mpi4py import MPI

import pstokes


def two_vortices(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.sin(np.pi * x) ** 2 * np.cos(2 * np.pi * y), -np.sin(2 * np.pi * x) * np.sin(2 * np.pi * y) / 2


cells = int(sys.argv[1]) if sys.argv[1:] else 64
problem = pstokes.Problem(cells=cells, beta=[1e-4, 1e-6, 1e-8], wall_u="sin(pi*x)^2*(y>=1), 0", target_u=two_vortices)
for result in pstokes.solve(problem):
    u = result.at([0.5, 0.5])[0]
    if MPI.COMM_WORLD.rank == 0:
        print(f"beta {result.beta:g}: error {result.velocity_error:.3f}, |f| {result.control_norm:.1f}, u {u:.3f}")
result.save("outputs/example.h5")
