"""VTK's legacy format, ASCII or binary, with any of its five kinds of dataset.

meshio reads neither POLYDATA, which is what OpenFOAM and particle codes write, nor bounds what it allocates.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import partial
from urllib.parse import unquote

import numpy as np

from pstokes.errors import InputError
from pstokes.readers.mesh import Arrays, Mesh, lattice
from pstokes.readers.source import Source
from pstokes.readers.table import Part, brief, check_rows, damage

NAME = "VTK"
HAS_DATASETS = True
_TYPES = {"char": "i1", "short": "i2", "int": "i4", "long": "i8", "float": "f4", "double": "f8", "vtkidtype": "i4"}
_TYPES |= {f"unsigned_{name}": "u" + _TYPES[name][1] for name in ("char", "short", "int", "long")}
_TYPES |= {f"vtktype{u}int{8 * size}": f"{u or 'i'}{size}" for u in ("", "u") for size in (1, 2, 4, 8)}
_TYPES |= {"signed_char": "i1"}
_WIDTHS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6, "GLOBAL_IDS": 1, "PEDIGREE_IDS": 1, "EDGE_FLAGS": 1}
_CELLS = ("CELLS", "VERTICES", "LINES", "POLYGONS", "TRIANGLE_STRIPS")
_LINE = re.compile(rb"\s*([^\r\n]*)(?:\r\n?|\n|$)")
# An empty line ends it, but also stands for a component with no name. A name is one word, and what follows has more.
_END_OF_METADATA = re.compile(rb"\n[ \r]*\n(?=[ \t]*(?!INFORMATION +\d+\s*\n)(?:NULL_ARRAY|\S+[ \t]+\S))")


def recognises(source: Source) -> bool:
    return bool(re.match(r"(?i)\s*# *vtk DataFile", source.head))


def parts(source: Source) -> list[Part]:
    with damage(NAME):
        mesh = _mesh(_Stream(source.content()))
    return [Part(partial(mesh.table, source))]


class _Stream:
    def __init__(self, content: bytes) -> None:
        start = re.search(rb"(?i)[\r\n]\s*(ASCII|BINARY)\s+(?=DATASET)", content[:4096])
        if not start:
            raise ValueError("it does not go on with ASCII or BINARY and then DATASET")
        self.content, self.at, self.binary = content, start.end(), start[1].upper() == b"BINARY"

    def line(self) -> list[str]:
        """The words of the next line that has any, and is no METADATA; none at the end."""
        while match := _LINE.match(self.content, self.at):
            self.at = match.end()
            if match[1].strip() != b"METADATA":
                break
            end = _END_OF_METADATA.search(self.content, self.at - 1)
            self.at = end.end() if end else len(self.content)
        return match[1].decode(errors="replace").split() if match else []

    def comes(self, word: bytes) -> bool:
        return bool(re.compile(rb"(?i)\s*" + word).match(self.content, self.at))

    def values(self, count: int, kind: str) -> np.ndarray:
        kind = kind.lower()
        if kind in ("string", "utf8_string"):
            return self._skip_strings(count)
        if kind not in (*_TYPES, "bit"):
            raise ValueError(f"{brief(kind)!r} is no type of value")
        if not 0 <= count <= 8 * (len(self.content) - self.at):
            raise ValueError(f"it ends before the {count} values that it promises")
        if self.binary:
            dtype, size = np.dtype(">" + _TYPES.get(kind, "u1")), (count + 7) // 8 if kind == "bit" else count
            values = np.frombuffer(self.content, dtype, size, self.at)
            self.at += values.nbytes
            return np.unpackbits(values)[:count] if kind == "bit" else values
        blocks = [np.zeros(0)]
        while count:
            text = self.content[self.at : self.at + min(32 * count + 256, 2**20)]
            if self.at + len(text) < len(self.content):
                text = text[: len(text) - len((text[-200:] + b"x").split()[-1]) + 1]  # up to a word that may be cut
            words = text.split(None, count)
            rest = len(words.pop()) if len(words) > count else 0
            if not text:
                raise ValueError(f"it ends {count} values early")
            blocks.append(np.fromiter(map(float, words), float, len(words)))
            self.at, count = self.at + len(text) - rest, count - len(words)
        return np.concatenate(blocks)

    def _skip_strings(self, count: int) -> np.ndarray:
        for _ in range(count):
            if not self.binary:
                self.at = self.content.index(b"\n", self.at) + 1
                continue
            size = 8 >> (self.content[self.at] >> 6)  # the first two bits give the size of the length
            self.at += size + int.from_bytes(self.content[self.at : self.at + size], "big") % 2 ** (8 * size - 2)
        return np.zeros(0)


def _mesh(stream: _Stream) -> Mesh:
    mesh, count = Mesh(), 0
    arrays = mesh.about
    frame = {"ORIGIN": np.zeros(3), "SPACING": np.ones(3)}
    axes: dict[str, np.ndarray] = {}

    def axis(index: int) -> np.ndarray:
        check_rows(size := mesh.shape[2 - index])
        return axes.get("XYZ"[index], frame["ORIGIN"][index] + frame["SPACING"][index] * np.arange(size))

    while words := stream.line():
        word, *rest = words
        word = word.upper().replace("ASPECT_RATIO", "SPACING")
        if word == "DATASET":
            if rest[0].upper() in ("STRUCTURED_POINTS", "RECTILINEAR_GRID"):
                mesh.points = lambda: lattice([axis(index) for index in range(3)])
        elif word == "DIMENSIONS":
            mesh.shape = [int(rest[index]) for index in (2, 1, 0)]
        elif word in frame:
            frame[word] = np.array(rest, float).reshape(3)
        elif word == "POINTS":
            mesh.points = stream.values(3 * int(rest[0]), rest[1]).view
        elif word in ("X_COORDINATES", "Y_COORDINATES", "Z_COORDINATES"):
            axes[word[0]] = stream.values(int(rest[0]), rest[1])
        elif word in _CELLS:
            mesh.cells.append(_cells(stream, int(rest[0]), int(rest[1])))
        elif word == "CELL_TYPES":
            if 42 in stream.values(int(rest[0]), "int"):  # a polyhedron's list holds counts among its nodes
                mesh.cells = [_polyhedra]
        elif word in ("POINT_DATA", "CELL_DATA"):
            arrays, count = mesh.data["points" if word == "POINT_DATA" else "cells"], int(rest[0])
        elif word == "FIELD":
            for name, *sizes in (stream.line() for _ in range(int(rest[1]))):
                if name != "NULL_ARRAY":
                    arrays[unquote(name)] = int(sizes[0]), stream.values(int(sizes[0]) * int(sizes[1]), sizes[2]).view
        else:
            _attribute(stream, word, rest, count, arrays)
    return mesh


def _attribute(stream: _Stream, word: str, rest: list[str], count: int, arrays: Arrays) -> None:
    if word == "SCALARS":
        width = int(rest[2]) if rest[2:] else 1
        if stream.comes(b"LOOKUP_TABLE"):
            stream.line()
        arrays[unquote(rest[0])] = width, stream.values(width * count, rest[1]).view
    elif word in _WIDTHS:
        values = stream.values(_WIDTHS[word] * count, rest[1])
        if word in ("VECTORS", "TENSORS", "TENSORS6"):
            arrays[unquote(rest[0])] = _WIDTHS[word], values.view
    elif word == "TEXTURE_COORDINATES":
        stream.values(int(rest[1]) * count, rest[2])
    elif word in ("COLOR_SCALARS", "LOOKUP_TABLE"):
        stream.values(int(rest[1]) * (count if word == "COLOR_SCALARS" else 4), "unsigned_char")
    else:
        raise ValueError(f"{brief(word, 20)!r} stands where a keyword should")


def _cells(stream: _Stream, count: int, size: int) -> Callable[[], tuple[np.ndarray, np.ndarray]]:
    if stream.comes(b"OFFSETS"):  # since version 5
        offsets = stream.values(count, stream.line()[1]).astype(int)
        nodes = stream.values(size, stream.line()[1]).astype(int)
        return lambda: (np.diff(offsets), nodes)
    return partial(_unpack, stream.values(size, "int").astype(int), count)


def _unpack(packed: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each cell is the number of its nodes and then those, so where one starts follows from the one before."""
    # Doubling the stride of "the next cell starts at" finds all starts with no loop over the cells.
    jump = np.append(np.clip(np.arange(len(packed)) + np.maximum(packed, 0) + 1, 0, len(packed)), len(packed))
    starts = np.zeros(1, int)
    while len(starts) < min(count, len(packed)):
        starts, jump = np.append(starts, jump[starts]), jump[jump]
    return packed[starts[:count]], np.delete(packed, starts[:count])


def _polyhedra() -> tuple[np.ndarray, np.ndarray]:
    raise InputError("has values on polyhedra, whose centres are not found: save it as .vtu, or with point data")
