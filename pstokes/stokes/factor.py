"""An indefinite sparse matrix, factored once."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import splu

from pstokes.errors import NotConverged
from pstokes.fem.assembly import NOT_ZERO, block_mat, block_rows, to_rows
from pstokes.fem.shell import Shell, event, set_shell_pc
from pstokes.runtime import petsc_options
from pstokes.runtime.parallel import Owner, together
from pstokes.runtime.solvers import set_up, solve_inner

ROOM, MOST_ROOM = 200, 100_000  # percent more than MUMPS's estimate, for the pivots that a saddle point delays
# Between these sizes MUMPS would order by minimum fill, for 3 to 6 times the flops of PORD's dissection, as measured
# on optimality systems of 12 x 16 and 6³ cells. Above them it dissects by itself, and PORD cannot take a dense matrix.
DISSECTED = range(1000, 10_000)
SHORT_OF_ROOM = (-8, -9, -11, -12, -14, -15, -17, -20)  # values of INFOG(1)
REASONS = dict.fromkeys(SHORT_OF_ROOM, "it ran out of workspace, even with the most that is tried") | {
    **dict.fromkeys((-5, -7, -13), "it could not allocate memory: use fewer -cells, more -levels or more ranks"),
    **dict.fromkeys((-6, -10), "the matrix is singular"),
    -19: "the memory that its ICNTL(23) allows is too little",
}


class Factorisation(Owner):
    """By MUMPS where PETSc has it; else by SciPy's SuperLU, on rank 0. Every method is collective."""

    def __init__(
        self,
        comm: MPI.Comm,
        blocks: Sequence[Sequence[sparse.spmatrix | None]] | PETSc.Mat,
        prefix: str,
        name: str,
        symmetric: bool = True,
    ) -> None:
        self.name, self.comm, self.prefix, self.symmetric = name, comm, prefix, symmetric
        self.matrix = self.keep(blocks if isinstance(blocks, PETSc.Mat) else block_mat(comm, blocks))
        self.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self.symmetric)
        self.solution, self.right = map(self.keep, self.matrix.createVecs())
        self._held = self.keep(Owner())
        self._factor(PETSc.Options(prefix).getInt("mat_mumps_icntl_14", ROOM))

    def renew(self, blocks: Sequence[Sequence[sparse.spmatrix | None]]) -> bool:
        """Factor new numbers, if they fit the pattern that was analysed. For one rank."""
        if self.pc.getType() == PETSc.PC.Type.PYTHON:
            return False
        pattern = to_rows(self.matrix)
        pattern.data[:] = NOT_ZERO
        new = block_rows(self.comm, blocks).sorted_indices() + pattern
        if new.nnz != pattern.nnz:
            return False
        with Owner() as owner:
            csr = (new.indptr.astype(PETSc.IntType), new.indices.astype(PETSc.IntType), new.data - NOT_ZERO)
            numbers = owner.keep(PETSc.Mat().createAIJWithArrays(new.shape, csr, comm=self.comm))
            numbers.copy(self.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        return self._refactor()

    def factor_again(self) -> None:
        """After the numbers in `matrix` have changed. The ordering is kept, if it can be."""
        if self.pc.getType() == PETSc.PC.Type.PYTHON or not self._refactor():
            self._factor(ROOM)

    def _refactor(self) -> bool:
        self.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self.symmetric)
        self.ksp.setOperators(self.matrix)  # or it would put off the factorisation until it solves
        with event("Factorise"):
            set_up(self.ksp, self.name)
        return (self._information(1) or 0) >= 0  # if not, a new start can take more room

    def negative(self) -> int | None:
        """The number of negative eigenvalues, if the factors tell."""
        return self._information(12) if self.pc.getType() == PETSc.PC.Type.CHOLESKY else None

    def solve(self, *fields: np.ndarray, transposed: bool = False) -> np.ndarray:
        """This rank's part of the solution, field after field, as the right-hand side is given."""
        np.concatenate(fields, out=self.right.array)
        if transposed:
            self.pc.applyTranspose(self.right, self.solution)
        else:
            solve_inner(self.ksp, self.right, self.solution, self.name)
        return self.solution.array_r.copy()

    def _factor(self, room: int) -> None:
        """With a new KSP, and again with more room for as long as MUMPS runs out of it."""
        self._held.destroy()
        self.ksp = ksp = self._held.keep(PETSc.KSP().create(self.comm))
        ksp.setOptionsPrefix(self.prefix)
        ksp.setOperators(self.matrix)
        ksp.setType(PETSc.KSP.Type.PREONLY)
        self.pc = self._held.keep(ksp.getPC())
        with event("Factorise"), petsc_options.inserted({"mat_mumps_icntl_14": room}, self.prefix):
            if PETSc.Sys.hasExternalPackage("mumps"):
                self.pc.setType(PETSc.PC.Type.CHOLESKY if self.symmetric else PETSc.PC.Type.LU)
                self.pc.setFactorSolverType("mumps")
            elif not petsc_options.given(self.prefix + "pc_type"):
                solve = self._held.keep(_SuperLU(self.comm, self.matrix, self.name)).solve
                set_shell_pc(self.pc, Shell(solve, partial(solve, trans="T")))
            # ICNTL(12) = 1 orders the matrix as it is: on one rank MUMPS may choose a far slower way.
            ordering = {"mat_mumps_icntl_12": 1, "mat_mumps_icntl_7": 4 if self.matrix.size[0] in DISSECTED else 7}
            set_up(ksp, self.name, ordering)
        code = self._information(1) or 0
        if code in SHORT_OF_ROOM and room < MOST_ROOM:
            self._factor(5 * max(room, 20))
        elif code < 0:
            raise NotConverged(f"{self.name} failed in MUMPS: {REASONS.get(code, 'see its manual')} (error {code})")

    def _information(self, index: int) -> int | None:
        """An entry of MUMPS's INFOG, if it made the factors."""
        if self.pc.getType() not in ("cholesky", "lu") or self.pc.getFactorSolverType() != "mumps":
            return None
        with Owner() as owner:
            return int(owner.keep(self.pc.getFactorMatrix()).getMumpsInfog(index))


class _SuperLU(Owner):
    def __init__(self, comm: MPI.Comm, matrix: PETSc.Mat, name: str) -> None:
        self.comm, self.sizes = comm, comm.allgather(matrix.getLocalSize()[0])
        rows = comm.gather(to_rows(matrix))
        with together(comm):
            try:
                self.factors = splu(sparse.vstack(rows, format="csc")) if rows else None
            except (RuntimeError, MemoryError) as error:
                raise NotConverged(f"{name} failed in SuperLU: {error or 'out of memory'}") from None

    def solve(self, right: np.ndarray, out: np.ndarray, trans: str = "N") -> None:
        whole = np.empty(sum(self.sizes) if self.factors else 0)
        self.comm.Gatherv(right, (whole, self.sizes) if self.factors else None)
        self.comm.Scatterv((self.factors.solve(whole, trans), self.sizes) if self.factors else None, out)
