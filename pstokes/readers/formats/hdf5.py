"""HDF5, and so netCDF 4 and MATLAB 7.3. Only what the file itself holds is read."""

from __future__ import annotations

import importlib
import math
import posixpath
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pstokes.errors import InputError
from pstokes.readers.arrays.tree import Tree
from pstokes.readers.arrays.variable import ATTRIBUTES, Index, Variable, text_of
from pstokes.readers.names import TIMES
from pstokes.readers.source import Source
from pstokes.readers.table import MAX_FRAMES, Part, check_expansion, check_frames, damage

NAME = "HDF5"
HAS_DATASETS = True
SIGNATURE = b"\x89HDF\r\n\x1a\n"
MOST_NODES = 20 * MAX_FRAMES
FILTERS = {4: "szip", 307: "bzip2", 32001: "Blosc", 32004: "LZ4", 32008: "bitshuffle", 32013: "ZFP"}
FILTERS |= {32015: "Zstandard", 32026: "Blosc2"}  # by their numbers in the HDF Group's register


def recognises(source: Source) -> bool:
    return any(source.start.startswith(SIGNATURE, at) for at in (0, 512, 1024, 2048, 4096, 8192, 16384))


def parts(source: Source) -> list[Part]:
    with opened(source.path) as root:
        walk = _Walk(source.path, Tree(matlab=source.start.startswith(b"MATLAB")))
        walk.group(root, "/", ())
    for name, target in walk.aliases.items():
        if target in walk.tree.variables:
            walk.tree.variables[name] = walk.tree.variables[target]
    return walk.tree.parts(source)


@contextmanager
def opened(path: str) -> Iterator[Any]:
    """A file object, unlike a name, takes no HDF5 lock."""
    try:
        import h5py
    except ImportError:
        raise InputError("is an HDF5 file, and reading it needs h5py, which is not installed") from None
    with open(path, "rb") as raw, damage("HDF5"), h5py.File(raw, "r") as root:
        yield root


class _Walk:
    """Collects the datasets by hard links alone, since a soft one may lead through an external one."""

    def __init__(self, path: str, tree: Tree) -> None:
        self.path, self.tree, self.count = path, tree, 0
        self.aliases: dict[str, str] = {}

    def group(self, group: Any, place: str, above: tuple[Any, ...]) -> None:
        import h5py

        self.tree.add_texts(place, _attributes(group, ("length_conversion_units", "units", *TIMES)))
        for name in group:
            link, path = group.get(name, getlink=True), posixpath.join(place, name)
            if isinstance(link, h5py.SoftLink):
                self.aliases[path] = posixpath.normpath(posixpath.join(place, link.path))
            elif not isinstance(link, h5py.HardLink):
                self.tree.skipped.append(f"{path} is a link to another file, which is not followed")
            elif not name.startswith("#"):  # MATLAB's own store
                self.node(group[name], path, (group.name, name), (*above, group))

    def node(self, node: Any, path: str, address: tuple[Any, ...], above: tuple[Any, ...]) -> None:
        self.count += 1
        if self.count > MOST_NODES:
            raise InputError(f"has more than the limit of {MOST_NODES:,} groups and datasets")
        if hasattr(node, "keys"):
            if node not in above:
                self.group(node, path, above)
        elif not hasattr(node, "is_virtual"):
            return
        elif node.is_virtual or node.external:  # before its shape is asked for, which could open the other files
            self.tree.skipped.append(f"{path} is stored in other files, which are not opened")
        elif node.shape is not None and "MATLAB_empty" not in node.attrs:
            self._dataset(node, path, address, above)

    def _dataset(self, node: Any, path: str, address: tuple[Any, ...], above: tuple[Any, ...]) -> None:
        import h5py

        attributes = _attributes(node, (*ATTRIBUTES, "name", "matlab_class"))
        self.tree.add_texts(posixpath.dirname(path), _attributes(node, TIMES))
        if text_of(attributes.get("NAME", "")).startswith("This is a netCDF dimension but not"):
            return
        if self.tree.matlab and h5py.check_dtype(ref=node.dtype):
            if len(address) == 2 and node.size == max(node.shape):  # a row of cells, or a field of a row of structures
                check_frames(node.size)
                for index in np.ndindex(node.shape):
                    element = node.file[node[index]]
                    self.node(element, self.tree.element(path, max(index)), (*address, index), above)
        elif text_of(attributes.get("MATLAB_class", "")) == "char":
            if node.size < 200:
                self.tree.texts[path] = "".join(map(chr, node[()].ravel()))
        else:
            if node.dtype.kind in "iuf" and node.fillvalue != 0 and "_FillValue" not in attributes:
                attributes["_FillValue"] = node.fillvalue
            load = partial(_load, self.path, address)
            variable = Variable(node.shape, node.dtype, load, _dimensions(node), attributes)
            self.tree.variables[path] = _transposed(variable) if self.tree.matlab else variable


def _attributes(node: Any, wanted: tuple[str, ...]) -> dict[str, Any]:
    return {name: node.attrs[name] for name in node.attrs if name.lower() in wanted}


def _dimensions(node: Any) -> tuple[str, ...]:
    """The names of the axes, from netCDF's dimensions, HDF5's scales or their labels; none unless all have one."""
    if text_of(node.attrs.get("CLASS", "")) == "DIMENSION_SCALE" and node.ndim == 1:
        return (posixpath.basename(node.name),)
    names = []
    if "DIMENSION_LIST" in node.attrs:
        scales = node.attrs["DIMENSION_LIST"]
        names = [posixpath.basename(node.file[scale[0]].name or "") if len(scale) else "" for scale in scales]
    if not (names and all(names)) and "DIMENSION_LABELS" in node.attrs:
        names = list(map(text_of, node.attrs["DIMENSION_LABELS"]))
    return tuple(names) if len(names) == node.ndim and all(names) else ()


def _transposed(variable: Variable) -> Variable:
    """MATLAB stores its axes in reverse."""
    return replace(variable, shape=variable.shape[::-1], load=lambda index: variable.load(index[::-1]).T)


def _load(path: str, address: tuple[Any, ...], index: Index) -> np.ndarray:
    with opened(path) as root:
        node = root[address[0]][address[1]]
        if address[2:]:
            node = root[node[address[2]]]
        picked = [size for size, part in zip(node.shape, index, strict=True) if isinstance(part, slice)]
        check_expansion(max(math.prod(picked), math.prod(node.chunks or ())) * node.dtype.itemsize)
        if _missing_filters(node):
            with suppress(ImportError):
                importlib.import_module("hdf5plugin")  # which registers its filters
        try:
            return np.asarray(node[index])
        except OSError:  # only now, since a writer may have skipped an optional filter
            if missing := _missing_filters(node):
                raise InputError(
                    f"{node.name} is compressed by the HDF5 filter {' and '.join(missing)}, which this h5py lacks: "
                    "install hdf5plugin, as with `bash jobs/setup.sh hdf5plugin`, or save the file with gzip"
                ) from None
            raise


def _missing_filters(node: Any) -> list[str]:
    from h5py import h5z

    settings = node.id.get_create_plist()
    filters = [settings.get_filter(index) for index in range(settings.get_nfilters())]
    return [
        f"{FILTERS.get(code) or text_of(name)[:40] or 'number'} ({code})"
        for code, *_, name in filters
        if not h5z.filter_avail(code)
    ]
