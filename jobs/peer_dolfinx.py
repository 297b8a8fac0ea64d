"""The paper's problem in DOLFINx 0.5, for compare.py: the whole Q2–Q1 optimality system, factored by MUMPS.

    mpiexec -n 2 python3 jobs/peer_dolfinx.py CELLS BETA

It prints ‖f‖ and the velocity's error. With the adjoint in units of √β the system is symmetric and balanced.
"""

import sys

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

cells, beta = int(sys.argv[1]), float(sys.argv[2])
square = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells, mesh.CellType.quadrilateral)
taylor_hood = [ufl.VectorElement("Q", square.ufl_cell(), 2), ufl.FiniteElement("Q", square.ufl_cell(), 1)]
space = fem.FunctionSpace(square, ufl.MixedElement(2 * taylor_hood))
trial, test = ufl.TrialFunctions(space), ufl.TestFunctions(space)
weight, dx = fem.Constant(square, beta**-0.5), ufl.dx(degree=6)
x, y = ufl.SpatialCoordinate(square)
stream = (x * (1 - x) * y * (1 - y)) ** 2
target = ufl.as_vector((-stream.dx(1), stream.dx(0)))

form = weight * (ufl.inner(trial[0], test[0]) - ufl.inner(trial[2], test[2]))
for (u, p), (v, q) in ((trial[:2], test[2:]), (trial[2:], test[:2])):
    form += ufl.inner(ufl.grad(u), ufl.grad(v)) - ufl.div(v) * p - ufl.div(u) * q

# Both velocities vanish on the walls, and both pressures at the origin.
places = [(1, lambda points: np.ones(points.shape[1], dtype=bool)), (0, lambda points: ~points.any(axis=0))]
conditions = []
for index, (dim, marker) in enumerate(2 * places):
    part = space.sub(index)
    alone = part.collapse()[0]
    dofs = fem.locate_dofs_topological((part, alone), dim, mesh.locate_entities_boundary(square, dim, marker))
    conditions.append(fem.dirichletbc(fem.Function(alone), dofs, part))

mumps = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}
load = weight * ufl.inner(target, test[0]) * dx
velocity, _, adjoint, _ = ufl.split(fem.petsc.LinearProblem(form * dx, load, conditions, petsc_options=mumps).solve())
control, error, size = (
    square.comm.allreduce(fem.assemble_scalar(fem.form(ufl.inner(field, field) * dx))) ** 0.5
    for field in (weight * adjoint, velocity - target, target)
)
if square.comm.rank == 0:
    print(control, error / size)
