"""Files that are either whole or not there: written under another name, and then renamed."""

from __future__ import annotations

import errno
import os
import shutil
import socket
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from pstokes.errors import InputError, WriteError
from pstokes.runtime.parallel import together

if TYPE_CHECKING:
    from mpi4py import MPI

CANNOT_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EBADF, errno.EACCES, errno.EPERM, errno.EROFS)


def check_writable(path: Path) -> None:
    """Refuse, without leaving a trace, a path that `replacing` could not write."""
    try:
        target = Path(os.path.realpath(path))
        if target.exists() and not target.is_file():
            raise OSError(0, "it is a folder" if target.is_dir() else "it is not a regular file")
        if target.exists() and not os.access(target, os.W_OK):
            raise OSError(0, "it is read-only")
        folder = next(parent for parent in target.parents if parent.exists())
        if not folder.is_dir():
            raise OSError(0, f"{folder} is not a folder")
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, ValueError) as error:
        raise InputError(f"cannot write the output {path}: {getattr(error, 'strerror', error)}") from None


@contextmanager
def replacing(path: Path, comm: MPI.Comm | None = None) -> Iterator[Path]:
    """Yield an empty file that all ranks may fill, and put it in place if they all succeed. Collective.

    A viewer that holds the earlier file open keeps reading that one.
    """
    with reserved(path, comm) as partial:
        yield partial
        with together(comm):
            if comm is None or comm.rank == 0:
                move(partial, path)


@contextmanager
def reserved(path: Path, comm: MPI.Comm | None = None) -> Iterator[Path]:
    """Yield an empty hidden file beside `path`, which is removed unless it has been moved. Collective."""
    root = comm is None or comm.rank == 0
    target = Path(os.path.realpath(path))
    stem = f".{target.name[:100]}.{socket.gethostname()}."
    # Never the same name twice: an NFS client that remembered it would open the file that has since been renamed.
    name = f"{stem}{os.getpid()}-{os.urandom(4).hex()}.partial"
    partial = target.with_name(name if comm is None else comm.bcast(name))
    changed = [folder.parent for folder in target.parents if root and not os.path.exists(folder)]
    try:
        with together(comm), reporting(path):
            if root:
                if target.exists() and not target.is_file():
                    raise OSError(0, "it is not a regular file")
                target.parent.mkdir(parents=True, exist_ok=True)
                _remove_abandoned(target.parent, stem)
                partial.write_bytes(b"")
        yield partial
        with together(comm):
            for folder in changed:
                _sync(folder, path)
    finally:
        if root:
            with suppress(OSError):
                partial.unlink()


def move(source: Path, path: Path) -> None:
    """Put a whole file in the place of `path`, with that one's permissions."""
    source, target = Path(os.path.realpath(source)), Path(os.path.realpath(path))
    with suppress(OSError):
        source.chmod(target.stat().st_mode)
    with reporting(path):
        try:
            source.replace(target)
        except OSError as error:
            if error.errno != errno.EXDEV:
                raise
            with replacing(path) as partial:  # a link has led one of the two to another file system
                shutil.copyfile(source, partial)
            source.unlink()
    _sync(target.parent, path)


@contextmanager
def reporting(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        kept = "; the earlier file is kept" if os.path.isfile(path) else ""
        raise WriteError(f"could not write {path}: {error.strerror or error}{kept}") from None


def write_bytes(path: Path, content: bytes) -> None:
    write_pieces(path, [content])


def write_pieces(path: Path, pieces: Iterable[bytes]) -> None:
    with replacing(path) as partial, reporting(path), partial.open("wb") as file:
        file.writelines(pieces)
        file.flush()
        os.fsync(file.fileno())


def _sync(folder: Path, path: Path) -> None:
    """Until its folder is on the disk, a crash can undo a rename. Some file systems cannot sync a folder."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in CANNOT_SYNC:
            raise WriteError(f"{path} is written, but may not outlast a crash: {error.strerror}") from None


def _remove_abandoned(folder: Path, stem: str) -> None:
    """Remove what killed runs on this host left behind."""
    for name in os.listdir(folder):
        process = name.removeprefix(stem).removesuffix(".partial").partition("-")[0]
        if name.startswith(stem) and name.endswith(".partial") and process.isdigit():
            try:
                os.kill(int(process), 0)
            except ProcessLookupError:
                (folder / name).unlink(missing_ok=True)
            except (OSError, OverflowError):
                pass
