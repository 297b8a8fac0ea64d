"""The result file, in the formats of `layout`.

Rank 0 has h5py lay the file out in memory, with room for the fields, and closes it before the others open it. The ranks
then write the fields as plain bytes. So a serial h5py serves as well as a parallel one, no lock is taken, and a full
disk is an OSError.
"""

from __future__ import annotations

import ctypes
import io
import math
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pstokes.errors import InputError
from pstokes.results import xdmf
from pstokes.results.atomic import replacing, reporting
from pstokes.results.disk import Disk, first_of_host
from pstokes.results.layout import FIELDS, FORMAT_VERSION, REQUIRED_ATTRIBUTES, format_version
from pstokes.results.stripes import ENTRY, Block, Stages, StripeWriter, stripe_size
from pstokes.runtime.parallel import together

if TYPE_CHECKING:
    import h5py
    from mpi4py import MPI

HEADER = 512  # bytes, within which a field's object header ends


def write(
    path: Path,
    attributes: Mapping[str, Any],
    arrays: Mapping[str, np.ndarray],
    shapes: Mapping[str, tuple[int, ...]],
    fields: Iterable[tuple[str, Block]],
    comm: MPI.Comm | None,
) -> None:
    """Write rank 0's attributes and arrays, every rank's block of each field, and the companion file. Collective.

    If `fields` computes them as it goes, the disk takes one field while the ranks work on the next. A field in time may
    come in many blocks, in any order. Each holds some of its stages, the same ones on every rank.
    """
    comm = comm if comm is not None and comm.size > 1 else None
    root = comm is None or comm.rank == 0

    @contextmanager
    def writing() -> Iterator[None]:
        with together(comm), reporting(path):
            yield

    with replacing(path, comm) as partial, ExitStack() as stack:
        with writing():
            offsets = write_frame(partial, attributes, arrays, shapes) if root else {}
        offsets = offsets if comm is None else comm.bcast(offsets)
        flushes = first_of_host(comm)
        with writing():
            disk = stack.enter_context(closing(Disk(partial, flushes)))
        writer = StripeWriter(disk, stripe_size(shapes.values()), comm, writing)
        for name, start, part in _parts(fields, attributes, shapes):
            writer.write(offsets[name] + ENTRY * start, part)
            disk.written(ENTRY * math.prod(part.shape))
        with writing():
            disk.finish()
            stack.close()  # NFS may report a failure only now
    with together(comm):
        if root:
            xdmf.write(path, shapes, arrays["t"] if "steps" in attributes else None)


@contextmanager
def open_result(path: str | os.PathLike[str]) -> Iterator[h5py.File]:
    """A result file, checked. Reading through a Python file takes no HDF5 lock."""
    import h5py

    with ExitStack() as stack:
        try:
            raw = stack.enter_context(open(path, "rb"))
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        signed = raw.read(8) == b"\x89HDF\r\n\x1a\n"
        try:
            file = stack.enter_context(h5py.File(raw, "r"))
            _check(file, path)
            yield file
        except InputError:
            raise
        except (OSError, KeyError, RuntimeError, TypeError, ValueError, OverflowError) as error:
            cause = f"is truncated or damaged ({error})" if signed else "is not an HDF5 file"
            raise InputError(f"{path} {cause}") from None


def attributes_of(file: h5py.File) -> dict[str, Any]:
    """The root attributes as Python numbers, texts and tuples."""
    plain = {name: np.asarray(value).tolist() for name, value in file.attrs.items()}
    return {name: tuple(value) if isinstance(value, list) else value for name, value in plain.items()}


def _check(file: h5py.File, path: str | os.PathLike[str]) -> None:
    version = file.attrs.get("format_version")
    if not isinstance(version, int | np.integer) or version < 1:
        raise InputError(f"{path} is not a pstokes result: it has no format_version")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format {version}, newer than this pstokes, which reads up to {FORMAT_VERSION}: upgrade pstokes"
        )
    missing = [name for name in REQUIRED_ATTRIBUTES + ("steps",) * bool(version > 1) if name not in file.attrs]
    if not missing:
        cells, steps = [int(n) for n in file.attrs["cells"]], file.attrs.get("steps")
        shapes: dict[str, tuple[int, ...]] = {axis: (2 * n + 1,) for axis, n in zip("xyz", cells, strict=False)}
        if steps:  # `t` has the stages that are kept
            steps = min(steps, getattr(file.get("t"), "size", steps))
            shapes |= {"t": (steps,)}
        shapes |= {name: field.shape(cells, steps) for name, field in FIELDS.items() if field.required or name in file}
        missing = [f"/{name}" for name, shape in shapes.items() if getattr(file.get(name), "shape", None) != shape]
        missing += ["/residual_history"] * ("residual_history" not in file)
    if missing:
        raise InputError(f"{path} is not a whole pstokes result: {', '.join(missing)} missing or of the wrong shape")


def _parts(
    fields: Iterable[tuple[str, Block]], attributes: Mapping[str, Any], shapes: Mapping[str, tuple[int, ...]]
) -> Iterator[tuple[str, int, Block]]:
    """Parts of the fields that lie together in the file, each with the entry of its field at which it starts."""
    pending: dict[str, Stages] = {}
    for name, block in fields:
        if "steps" in attributes and len(block.owned) > shapes["velocity"][-1]:
            yield from ((name, *ready.of_its_stages()) for ready in pending.setdefault(name, Stages()).add(block))
        else:
            yield name, 0, block
    for name, stages in pending.items():
        yield from ((name, *ready.of_its_stages()) for ready in stages.rest())


def write_frame(
    path: Path,
    attributes: Mapping[str, Any],
    arrays: Mapping[str, np.ndarray],
    shapes: Mapping[str, tuple[int, ...]],
    rows: Mapping[str, int] | None = None,
) -> dict[str, int]:
    """Write all but the fields' values, and return where those belong.

    A stream gives `rows`, for the fields that show only so many of theirs. Its fields come first, so that their
    places depend on their `shapes` alone, and its file stays sparse and is synced.
    """
    import h5py

    image, offsets, headers = _SparseImage(), {}, {}
    access = h5py.h5p.create(h5py.h5p.FILE_ACCESS)
    access.set_fileobj_driver(h5py.h5fd.fileobj_driver, image)
    access.set_libver_bounds(h5py.h5f.LIBVER_EARLIEST, h5py.h5f.LIBVER_LATEST)
    access.set_alignment(1, ENTRY)
    with h5py.File(h5py.h5f.create(b"image", h5py.h5f.ACC_TRUNC, fapl=access)) as file:
        if rows is None:
            _add_tables(file, attributes, arrays)
        for name, shape in shapes.items():
            layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            space = h5py.h5s.create_simple(shape)
            dataset = h5py.h5d.create(file.id, name.encode(), h5py.h5t.NATIVE_DOUBLE, space, layout)
            offsets[name], headers[name] = dataset.get_offset(), h5py.h5o.get_info(dataset).addr
        if rows is not None:
            _add_tables(file, attributes, arrays)
    for name, count in (rows or {}).items():
        _shorten(image, headers[name], offsets[name], shapes[name], count)
    with path.open("r+b") as out:
        out.truncate(image.size)
        # Reserving the room speeds up the writes. Where that fails, posix_fallocate would write the whole file instead.
        with suppress(AttributeError):
            if rows is None:
                ctypes.CDLL(None).fallocate64(out.fileno(), 0, ctypes.c_int64(0), ctypes.c_int64(image.size))
        for start, content in image.pieces:
            out.seek(start)
            out.write(content)
        if rows is not None:
            out.flush()
            os.fsync(out.fileno())
    return offsets


def _add_tables(file: h5py.File, attributes: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
    import h5py

    for name, value in {**attributes, "format_version": format_version(attributes)}.items():
        texts = isinstance(value, tuple) and any(isinstance(item, str) for item in value)
        file.attrs[name] = np.array(value, dtype=h5py.string_dtype()) if texts else value
    for name, array in arrays.items():
        file.create_dataset(name, data=array, track_times=False)


def _shorten(image: _SparseImage, header: int, offset: int, shape: tuple[int, ...], rows: int) -> None:
    """Leave a contiguous dataset only its first rows, which HDF5 has no call for.

    The earliest format's object header has no checksum. Its dataspace message lists the sizes and then their maxima,
    and its layout message the data's address and bytes.
    """

    def messages(shape: tuple[int, ...]) -> list[bytes]:
        return [np.array(x, "<u8").tobytes() for x in (shape * 2, (offset, ENTRY * math.prod(shape)))]

    image.seek(header)
    content = image.read(HEADER) or b""
    for whole, shorter in zip(messages(shape), messages((rows, *shape[1:])), strict=True):
        image.seek(header + content.index(whole))
        image.write(shorter)


class _SparseImage(io.RawIOBase):
    """A file in memory that holds only what was written to it."""

    def __init__(self) -> None:
        self.pieces: list[tuple[int, bytes]] = []
        self.position = self.size = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self.position = offset + (0, self.position, self.size)[whence]
        return self.position

    def write(self, content: Any) -> int:
        piece = bytes(content)
        self.pieces.append((self.position, piece))
        self.position += len(piece)
        self.size = max(self.size, self.position)
        return len(piece)

    def readinto(self, buffer: Any) -> int:
        out = bytearray(len(buffer))
        for start, piece in self.pieces:
            low, high = max(start, self.position), min(start + len(piece), self.position + len(out))
            if low < high:
                out[low - self.position : high - self.position] = piece[low - start : high - start]
        memoryview(buffer).cast("B")[:] = out
        self.position += len(out)
        return len(out)

    def truncate(self, size: int | None = None) -> int:
        self.size = self.position if size is None else size
        return self.size
