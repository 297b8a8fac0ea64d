"""A result file that takes its stages as they are made.

It is laid out for all of them, as a sparse file in which what is never written reads as zero. To show the stages so
far, its frame is written anew with fewer rows in each field. No field moves, so that costs the same at any size.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pstokes.results import xdmf
from pstokes.results.atomic import move, reporting, reserved
from pstokes.results.disk import Disk, first_of_host
from pstokes.results.hdf5 import write_frame
from pstokes.results.stripes import ENTRY, SMALL_STRIPE, Block, Stages, StripeWriter, stripe_size
from pstokes.runtime.parallel import together

if TYPE_CHECKING:
    from mpi4py import MPI

Shapes = Mapping[str, tuple[int, ...]]


class Stream:
    """`shapes` are the fields' at their largest. The file is hidden, beside `path`, until it is first published.

    Every method is collective. End with `close`.
    """

    def __init__(self, path: Path, shapes: Shapes, comm: MPI.Comm) -> None:
        self.path, self.shapes, self.comm, self.root = path, shapes, comm if comm.size > 1 else None, comm.rank == 0
        self._pending: dict[str, Stages] = {}
        self._writer: StripeWriter | None = None
        self._published: Path | None = None
        with ExitStack() as stack:
            self._file, self._open = stack.enter_context(reserved(path, self.comm)), stack.enter_context(ExitStack())
            with self._writing():
                offsets = write_frame(self._file, {}, {}, shapes, rows={}) if self.root else {}
            self._offsets, self._flushes = comm.bcast(offsets), first_of_host(self.comm)
            self.close = stack.pop_all().close

    def put(self, name: str, block: Block, staged: bool) -> None:
        """A whole field, or some of its stages."""
        for ready in self._pending.setdefault(name, Stages(SMALL_STRIPE // 4)).add(block) if staged else ():
            self._write(name, *ready.of_its_stages())
        if not staged:
            self._write(name, 0, block)

    def publish(
        self, path: Path, attributes: Mapping[str, Any], arrays: Mapping[str, np.ndarray], shapes: Shapes
    ) -> None:
        """Make it a whole file of this name, with rank 0's attributes and arrays. It can still take more stages.

        `shapes` has the fields to show, which are the first ones, each perhaps with fewer rows.
        """
        for name, stages in self._pending.items():
            for ready in stages.rest():
                self._write(name, *ready.of_its_stages())
        with self._writing():
            writer, self._writer = self._writer, None
            if writer:
                writer.disk.finish()
            self._open.close()  # so that no NFS client keeps pages of the earlier frame
        with self._writing():
            if self.root:
                rows = {name: shape[0] for name, shape in shapes.items() if shape != self.shapes[name]}
                offsets = write_frame(self._file, attributes, arrays, {x: self.shapes[x] for x in shapes}, rows)
                assert offsets.items() <= self._offsets.items()
                if self._published != path:
                    move(self._file, path)
                xdmf.write(path, shapes, arrays["t"])
        self._file = self._published = path

    def _write(self, name: str, start: int, part: Block) -> None:
        if self._writer is None:
            with self._writing():
                disk = self._open.enter_context(closing(Disk(self._file, self._flushes)))
            self._writer = StripeWriter(disk, stripe_size(self.shapes.values()), self.comm, self._writing)
        self._writer.write(self._offsets[name] + ENTRY * start, part)
        self._writer.disk.written(ENTRY * math.prod(part.shape))

    @contextmanager
    def _writing(self) -> Iterator[None]:
        with together(self.comm), reporting(self.path):
            yield
