"""A factorisation on rank 0 that takes over the ordering of an earlier one, which costs more than the numbers."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from pstokes.control.model import Model
from pstokes.multilevel.optimality import Blocks
from pstokes.runtime import petsc_options
from pstokes.runtime.parallel import Owner, together
from pstokes.runtime.viewing import view_on_first_rank
from pstokes.stokes.factor import Factorisation


class _Idle(Owner):
    """A grid's factorisations that are out of use, by their count of block rows."""

    def __init__(self) -> None:
        self.by_rows: dict[int, list[Factorisation]] = {}


class Factors(Owner):
    """Rank 0 alone has `blocks`. Two rows of them are a flow's system, which is not symmetric. All is collective."""

    def __init__(self, model: Model, blocks: Blocks | None, name: str, options: Mapping[str, object]) -> None:
        self.here, prefix = blocks is not None, model.prefix + "base_"
        with together(model.comm), petsc_options.inserted(options, prefix, replace=False):
            if blocks is not None:
                pool = model.once(_Idle, 0, _Idle, lasting=True)
                self._idle = idle = pool.by_rows.setdefault(len(blocks), [])
                own = idle.pop() if idle else None
                if own and not own.renew(blocks):
                    own.destroy()
                    own = None
                self._own = own or pool.keep(Factorisation(MPI.COMM_SELF, blocks, prefix, name, len(blocks) > 2))

    def destroy(self) -> None:
        if "_own" in vars(self):
            self._idle.append(self._own)
        super().destroy()

    def solve(self, *fields: np.ndarray, transposed: bool = False) -> np.ndarray:
        """On rank 0 alone."""
        return self._own.solve(*fields, transposed=transposed)

    def negative(self) -> int | None:
        """The number of negative eigenvalues, on rank 0 and if the factors tell."""
        return self._own.negative() if self.here else None

    def view(self, viewer: PETSc.Viewer) -> None:
        view_on_first_rank(self._own.ksp if self.here else None, viewer)
