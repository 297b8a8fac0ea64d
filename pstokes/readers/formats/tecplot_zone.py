"""A zone of a Tecplot file as a stream of values: in blocks, on elements, at cell centres or shared with another."""

from __future__ import annotations

import math
import re
from contextlib import suppress
from functools import cache, cached_property, partial
from itertools import islice

import numpy as np

from pstokes.errors import InputError
from pstokes.readers.cells import MISSING, Numbers, is_row
from pstokes.readers.mesh import is_lattice, lattice_means
from pstokes.readers.names import POSITIONS, components, key
from pstokes.readers.source import Source, Span
from pstokes.readers.table import Columns, Table, array_table, check_expansion, check_rows, damage

_CORNERS = {"LINESEG": 2, "TRIANGLE": 3, "QUADRILATERAL": 4, "TETRAHEDRON": 4, "BRICK": 8}


class Zone:
    """`record` is the text after the word ZONE. Variables count from 0."""

    def __init__(self, source: Source, record: str, names: list[str], span: Span, earlier: list[Zone]) -> None:
        self.source, self.names, self.span = source, names, span
        record = re.sub(r'(?i)"[^"\n]*"|AUXDATA\s+\w+', '""', record).upper()
        self.given = given = dict(re.findall(r"(\w+)\s*=\s*(\([^)]*\)|[^\s,;]+)", record))
        self.time = given.get("SOLUTIONTIME", "").lower()
        self.packing = given.get("DATAPACKING") or given.get("F", "")
        self.element = (given.get("ET") or given.get("ZONETYPE", "")).removeprefix("FE").replace("ORDERED", "")
        self.shape: list[int] = []
        if not self.element and "FE" not in self.packing:
            self.shape = [self._count(axis) or 1 for axis in "KJI"] if {*"IJK"} & given.keys() else []
        self.nodes = math.prod(self.shape) if self.shape else self._count("NODES", "N", "I")
        self.cells = math.prod(max(n - 1, 1) for n in self.shape) if self.shape else self._count("ELEMENTS", "E", "J")
        self.centred = self._centred(given.get("VARLOCATION", ""))
        self.borrowed: dict[int, Zone | None] = dict.fromkeys(self._variables(given.get("PASSIVEVARLIST", "")))
        shared = re.findall(r"\[([^\]]*)\](?:\s*=\s*(\d{1,9}))?", given.get("VARSHARELIST", ""))
        for variables, number in [*shared, (given.get("D", ""), "")]:
            for variable in self._variables(variables):
                lender = self._earlier(earlier, number)
                self.borrowed[variable] = lender.borrowed.get(variable, lender)
        self.mesh: Zone = self
        if "CONNECTIVITYSHAREZONE" in given or "FECONNECT" in given.get("D", ""):
            self.mesh = self._earlier(earlier, str(self._count("CONNECTIVITYSHAREZONE") or "")).mesh

    @property
    def is_table(self) -> bool:
        """Whether the zone holds nothing but a row for each point."""
        return not ("FE" in self.packing or self.element or self.centred or self.borrowed or self.in_blocks)

    @cached_property
    def in_blocks(self) -> bool:
        """Whether the values come variable by variable. Writers disagree on what a zone means that does not say.

        Then it is in blocks if its coordinates fit its lattice or its elements that way, and not point by point.
        """
        if self.packing or self.centred:
            return "BLOCK" in self.packing or not self.packing
        own = [key(name) for variable, name in enumerate(self.names) if variable not in self.borrowed]
        axes = [own.index(name) for name in components(own, POSITIONS)]
        if not (axes and self.nodes):
            return any(lender and lender.in_blocks for lender in self.borrowed.values())
        with suppress(InputError, ValueError, IndexError):  # any damage is reported when the values are read
            return self._fits_as_blocks(len(own), axes)
        return False

    @property
    def is_wrapped(self) -> bool:
        """Whether the lines cannot be the points, being more or fewer."""
        return sum(len(list(filter(is_row, lines))) for _, lines in self.source.blocks(self.span)) != self.nodes

    def table(self) -> Table:
        if not (self.names and self.nodes):
            raise InputError(
                f"is a damaged Tecplot file: it lacks {'the size of a zone' if self.names else 'VARIABLES'}"
            )
        check_rows(max(self.nodes, self.cells))
        values = cache(Zone._values)  # once for each zone that is needed, and only as long as this table lives

        def column(variable: int, centred: bool) -> np.ndarray:
            owner = self.borrowed.get(variable, self)
            if owner is None:
                return np.zeros(self.cells if centred else self.nodes)
            with damage("Tecplot"):
                found = values(owner)[variable]
                if not centred or variable in owner.centred:
                    return found
                if self.shape:
                    return lattice_means(found, self.shape)
                corners = values(self.mesh)[-1].astype(int).reshape(self.cells, _CORNERS[self.element]) - 1
                if corners.min() < 0:
                    raise ValueError("an element has a node below 1")
                distinct = (
                    np.diff(np.sort(corners), prepend=-1) > 0
                )  # a triangle may be a quadrilateral with a node twice
                return (found[np.sort(corners)] * distinct).sum(axis=1) / distinct.sum(axis=1)

        def read(numbers: list[int], flags: list[int], spare: list[int]) -> Columns:
            centred = any(variable in (self.borrowed.get(variable) or self).centred for variable in numbers)
            if centred and not self.shape and self.element not in _CORNERS:
                raise InputError(f"has values at the centres of {self.element} elements: write them at the nodes")
            columns = [partial(column, variable, centred) for variable in range(len(self.names))]
            return array_table(self.names, columns).read(numbers, flags, spare)

        return Table(len(self.names), read, list(self.names))

    def _values(self) -> Columns:
        """The zone's own variables, and under -1 the nodes of its elements."""
        own = [variable for variable in range(len(self.names)) if variable not in self.borrowed]
        sizes = [self.cells if variable in self.centred else self.nodes for variable in own]
        links = self.cells * _CORNERS.get(self.element, 0) if self.mesh is self else 0
        check_expansion(8 * (sum(sizes) + links))
        stream = self._stream()
        more = self.element.startswith("POLY") or "FACENEIGHBORCONNECTIONS" in self.given
        more = more or ("FE" in self.packing and not self.element)
        if len(stream) < sum(sizes) + links or (len(stream) > sum(sizes) + links and not more):
            place = f"the zone from line {self.span.first} has {len(stream)} values"
            raise InputError(f"is truncated or damaged: {place}, but its header promises {sum(sizes) + links}")
        if self.in_blocks:
            columns = np.split(stream, np.cumsum(sizes))
        else:
            columns = list(stream[: sum(sizes)].reshape(self.nodes, len(own)).T)
        return dict(zip(own, columns, strict=False)) | {-1: stream[sum(sizes) :][:links]}

    def _fits_as_blocks(self, width: int, axes: list[int]) -> bool:
        """`axes` are the places of the coordinates among the zone's own variables, which are `width` in number."""
        if self.shape:  # most zones show at their start that they are in points, and need not be read twice
            start, line = self._stream(2), next((size for size in self.shape[::-1] if size > 1), 1)
            rows = start[: len(start) // width * width].reshape(-1, width)[: 2 * line, axes]
            if len(rows) == 2 * line > 2 * width and is_lattice(rows.reshape(2, line, -1)):
                return False
        values, links = np.split(self._stream(), [width * self.nodes])
        as_points, as_blocks = values.reshape(self.nodes, width)[:, axes], values.reshape(width, self.nodes)[axes].T
        if self.shape:
            return is_lattice(as_blocks.reshape(*self.shape, -1)) and not is_lattice(as_points.reshape(*self.shape, -1))
        corners = links.astype(int).reshape(self.cells, -1) - 1
        points, blocks = (
            np.ptp(way[corners], axis=1).max(axis=0) / np.ptp(way, axis=0) for way in (as_points, as_blocks)
        )
        return bool(np.nanmax(blocks) < np.nanmax(points))  # the largest element's size, against the mesh's

    def _stream(self, blocks: int | None = None) -> np.ndarray:
        """The zone's values, or those in so many blocks of the file."""
        found, count = [np.zeros(0)], 0
        for block, lines in islice(self.source.blocks(self.span), blocks):
            text = " ".join(filter(is_row, lines))
            cells = re.sub('[;"]' if self.source.decimal == "comma" else '[,;"]', " ", text).split()
            place = partial(_place, block.first, lines, cells)
            repeats = np.ones(len(cells), int)
            if "*" in text:  # 37*1.5 stands for 37 values
                pairs = [re.fullmatch(r"(?:(\d{1,9})\*)?(.*)", cell).groups("1") for cell in cells]  # type: ignore[union-attr]
                repeats, cells = np.array([int(times) for times, _ in pairs]), [value for _, value in pairs]
            check_expansion(8 * (count := count + int(repeats.sum())))
            found.append(np.repeat(Numbers(self.source.decimal).convert(cells, MISSING, place), repeats))
        return np.concatenate(found)

    def _count(self, *keys: str) -> int:
        value = next((self.given[key] for key in keys if key in self.given), "0")
        if not (match := re.fullmatch(r'(\d{1,12})(\.0*)?"?', value)):
            raise InputError(f"is a damaged Tecplot file: a zone has {keys[0]}={value}")
        return int(match[1])

    def _centred(self, text: str) -> set[int]:
        """From ([3-4]=CELLCENTERED), or from a word for each variable, as in (NODAL,NODAL,CELLCENTERED,…)."""
        if "[" in text:
            return self._variables(",".join(re.findall(r"\[([^\]]*)\]\s*=\s*CELL", text)))
        runs = re.findall(r"(?:(\d{1,4})\s*\*\s*)?([A-Z]+)", text)
        words = [word for times, word in runs for _ in range(int(times or 1))]
        return {variable for variable, word in enumerate(words) if word.startswith("CELL")}

    def _variables(self, text: str) -> set[int]:
        """Those of a list such as 1,3-5."""
        ranges = re.findall(r"(\d{1,4})(?:\s*-\s*(\d{1,4}))?", text)
        return {variable for first, last in ranges for variable in range(int(first) - 1, int(last or first))}

    def _earlier(self, earlier: list[Zone], number: str) -> Zone:
        if not 1 <= int(number or len(earlier)) <= len(earlier):
            raise InputError("is a damaged Tecplot file: a zone shares the values of one that does not come before it")
        return earlier[int(number or len(earlier)) - 1]


def _place(first: int, lines: list[str], cells: list[str], index: int) -> str:
    return f"line {next(number for number, line in enumerate(lines, first) if cells[index] in line)}"
