"""A result: as it lies on the ranks after a solve, or whole after `gather` or `load`. It needs no PETSc."""

from __future__ import annotations

import copy
import os
import zlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pstokes.errors import InputError
from pstokes.problem.stored import Stored, from_arrays
from pstokes.results import hdf5
from pstokes.results.layout import field_of
from pstokes.results.stripes import Block
from pstokes.runtime.parallel import agree, together

if TYPE_CHECKING:
    from mpi4py import MPI

MESSAGE = 2**24  # values: far below the 2 GiB that one message may hold


class Result:
    """Every attribute and dataset of the result file, by its name there: `result.cost`, `result["control"]`.

    A field is this rank's block, `whole[result.owned(name)]`, with the file's order of indices: in a result in time the
    stage comes first, and every rank holds all stages. The samples are on rank 0 only. A result holds no PETSc object,
    and needs no clean-up. One that a single process holds whole can be pickled.
    """

    def __init__(
        self,
        attributes: dict[str, Any],
        arrays: dict[str, np.ndarray],
        fields: dict[str, Block],
        comm: MPI.Comm | None = None,
    ) -> None:
        self.attributes, self._arrays, self._fields = attributes, arrays, fields
        self._comm = comm if comm is not None and comm.size > 1 else None

    def __getstate__(self) -> dict[str, Any]:
        if self._comm is not None:
            raise TypeError("this result is spread over several ranks: pickle what its gather() returns on rank 0")
        return vars(self)

    def __copy__(self) -> Result:
        return Result(self.attributes, self._arrays, self._fields, self._comm)

    def __deepcopy__(self, memo: dict[int, Any]) -> Result:
        return Result(*copy.deepcopy((self.attributes, self._arrays, self._fields), memo), self._comm)

    def __getitem__(self, name: str) -> Any:
        return self._fields[name].values if name in self._fields else {**self._arrays, **self.attributes}[name]

    def __contains__(self, name: str) -> bool:
        return name in self.keys()

    def __getattr__(self, name: str) -> Any:
        if "_fields" not in vars(self) or name not in self:
            raise AttributeError(f"this result has no {name!r}")
        return self[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.keys()]

    def __repr__(self) -> str:
        shown = ("cells", "beta", "converged", "iterations", "cost")
        return f"Result({', '.join(f'{name}={self[name]}' for name in shown)})"

    def keys(self) -> list[str]:
        return [*self._fields, *self._arrays, *self.attributes]

    def owned(self, name: str = "velocity") -> tuple[slice, ...]:
        """Which part of a field this rank holds, as slices along [t,] [z,] y, x."""
        return self._fields[name].owned

    def at(self, points: Any, name: str = "velocity") -> np.ndarray:
        """A field's values at points (..., dim) of the box. Collective, with the same points on every rank.

        The answer has the shape ([stages,] ...[, dim]).
        """
        from pstokes.fem import lines

        with together(self._comm):
            block, dim = self._fields[name], len(self.cells)
            points = self._inside(points)
        if self._comm is not None:
            described = f"of shape {points.shape} and checksum {zlib.crc32((points + 0.0).tobytes()):08x}"
            agree(self._comm, {"the field": name, "the array of points": described})
        flat, (lower, upper) = points.reshape(-1, dim), np.reshape(self.domain, (dim, 2)).T
        axes = [lines.Line(*axis) for axis in zip(self.cells, lower, upper, strict=True)]
        degree = (block.shape[len(block.owned) - 1] - 1) // self.cells[0]
        indices, weights = lines.evaluate(axes, degree, flat)
        local, stages = [], block.shape[: len(block.owned) - dim]
        for index, part in zip(indices[::-1], block.owned[-dim:], strict=True):
            local.append(np.clip(index, part.start, part.stop - 1) - part.start)
            weights *= local[-1] == index - part.start  # the node's owner adds its term
        nodes, instants = tuple(local), block.values if stages else [block.values]
        values = np.array([np.einsum("pn,pn...->p...", weights, instant[nodes]) for instant in instants])
        values = values if self._comm is None else self._comm.allreduce(values)
        return values.reshape(stages + points.shape[:-1] + block.shape[len(block.owned) :])

    def field(self, name: str) -> Stored:
        """A field, or one component as in "velocity[0]", to give a `Problem` on any grid in place of an expression."""
        if self._comm is not None:
            raise InputError(
                f'this result is spread over several ranks: save("FILE.h5") it, and give "FILE.h5:{name}" in its place'
            )
        return from_arrays(name, self.attributes, self._arrays | {key: x.values for key, x in self._fields.items()})

    def gather(self) -> Result | None:
        """The result with whole fields on rank 0, and None on the others. Collective."""
        if self._comm is None:
            return self
        comm = self._comm.Dup()  # so that no message of the host program's is mistaken for ours
        try:
            with together(comm):
                blocks = self._fields if comm.rank == 0 else {}
                fields = {name: _whole(np.empty(block.shape), len(block.owned)) for name, block in blocks.items()}
            for name, block in self._fields.items():
                _collect(comm, block, fields[name].values if fields else None)
        finally:
            comm.Free()
        return Result(self.attributes, self._arrays, fields) if fields else None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result file and its companion for ParaView, each atomically. Collective."""
        path = Path(path)
        agree(self._comm, {"the path": str(path)})
        if path.suffix == ".xdmf":
            raise InputError(f"cannot write the result to {path}: that is the name of its companion file; use .h5")
        shapes = {name: block.shape for name, block in self._fields.items()}
        hdf5.write(path, self.attributes, self._arrays, shapes, self._fields.items(), self._comm)

    def _inside(self, points: Any) -> np.ndarray:
        dim = len(self.cells)
        if np.ma.is_masked(points):
            raise InputError("some of the points are masked: leave them out")
        points, (lower, upper) = np.asarray(points, dtype=float), np.reshape(self.domain, (dim, 2)).T
        if points.shape[-1:] != (dim,):
            raise InputError(f"points must have {dim} coordinates along their last index, not the shape {points.shape}")
        flat, slack = points.reshape(-1, dim), 1e-12 * (upper - lower)
        outside = ~((flat >= lower - slack) & (flat <= upper + slack)).all(axis=1)
        if outside.any():
            raise InputError(f"the point {flat[outside][0].tolist()} lies outside the box {self.domain}")
        return points


def load(path: str | os.PathLike[str]) -> Result:
    """Read a whole result or checkpoint into this process."""
    with hdf5.open_result(path) as file:
        attributes = hdf5.attributes_of(file)
        arrays = {name: item[()] for name, item in file.items() if hasattr(item, "shape")}
    kinds = {name: field_of(name, np.shape(values), len(attributes["cells"])) for name, values in arrays.items()}
    fields = {name: _whole(x := arrays.pop(name), x.ndim - kind.vector) for name, kind in kinds.items() if kind}
    return Result(attributes, arrays, fields)


def _collect(comm: MPI.Comm, block: Block, whole: np.ndarray | None) -> None:
    """Copy every rank's block into `whole`, which rank 0 alone gives. Collective."""
    places = comm.gather(block.owned)
    if whole is None:
        for message in _messages(np.ascontiguousarray(block.values, float)):
            comm.Send(message, 0)
        return
    whole[block.owned] = block.values
    for rank, owned in list(enumerate(places or ()))[1:]:
        values = np.empty(whole[owned].shape)
        for message in _messages(values):
            comm.Recv(message, rank)
        whole[owned] = values


def _messages(values: np.ndarray) -> list[np.ndarray]:
    return np.split(values.reshape(-1), range(MESSAGE, values.size, MESSAGE))


def _whole(values: np.ndarray, indices: int) -> Block:
    """`indices` counts those of the stages and the nodes."""
    return Block(values, tuple(slice(0, count) for count in values.shape[:indices]), values.shape)
