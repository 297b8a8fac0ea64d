"""The companion file through which ParaView and VisIt read a result. It holds no data."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from xml.etree import ElementTree as xml

from pstokes.results.atomic import write_pieces
from pstokes.results.layout import FIELDS


def companion(result: Path) -> Path:
    return result.with_suffix(".xdmf")


def write(result: Path, shapes: Mapping[str, Sequence[int]], times: Iterable[float] | None = None) -> None:
    """Describe the datasets of `result`, with the `times` of its stages if it is in time.

    It is named without its folder, so that the two files can move.
    """
    if times is None:
        _save(companion(result), [_grid(result, shapes)])
    else:
        _save(companion(result), (_grid(result, shapes, time, stage) for stage, time in enumerate(times)), "stages")


def write_series(path: Path, times: Mapping[Path, float], shapes: Mapping[str, Sequence[int]]) -> None:
    """Describe results of one grid, which lie beside `path`, as a series in time."""
    _save(path, (_grid(result, shapes, time) for result, time in times.items()), "frames")


def _grid(
    result: Path, shapes: Mapping[str, Sequence[int]], time: float | None = None, stage: int | None = None
) -> xml.Element:
    """The mesh and the fields of a steady result, or of one stage of a result in time."""
    dim = shapes["velocity"][-1]
    nodes = list(shapes["velocity"][-1 - dim : -1])
    # Readers lay a 2D mesh in the y–z plane, so ours is a 3D mesh of one layer.
    mesh = [1] * (3 - dim) + nodes
    grid = xml.Element("Grid", Name="pstokes", GridType="Uniform")
    xml.SubElement(grid, "Topology", TopologyType="3DRectMesh", Dimensions=_words(mesh))
    geometry = xml.SubElement(grid, "Geometry", GeometryType="VXVYVZ")
    for axis, count in zip("xyz", nodes[::-1], strict=False):
        _item(geometry, [count], _address(result, axis), Format="HDF")
    if dim == 2:
        _item(geometry, [1], "0", Format="XML")
    for dataset, field in FIELDS.items():
        if field.shown and dataset in shapes:
            kind, shape = ("Vector", [*mesh, dim]) if field.vector else ("Scalar", mesh)
            attribute = xml.SubElement(grid, "Attribute", Name=field.shown, AttributeType=kind, Center="Node")
            if stage is None and dim == 3:
                _item(attribute, shape, _address(result, dataset), Format="HDF")
            else:
                _slab(attribute, shape, _address(result, dataset), shapes[dataset], stage)
    if time is not None:
        xml.SubElement(grid, "Time", Value=f"{time:.15g}")
    return grid


def _address(result: Path, dataset: str) -> str:
    """Of two colons the first ends the kind of storage, so that must be stated if the name has one."""
    return "FILE:" * (":" in result.name) + f"./{result.name}:/{dataset}"


def _slab(parent: xml.Element, shape: Sequence[int], dataset: str, whole: Sequence[int], stage: int | None) -> None:
    """A dataset whose shape is `whole`, or one stage of it, seen with `shape`.

    VTK applies a piece's or a stride's indices straight to a plain item's dataset, which fails if their axes differ.
    """
    slab, rank = _item(parent, shape, None, ItemType="HyperSlab"), len(whole)
    start, stride, count = [stage or 0] + [0] * (rank - 1), [1] * rank, [whole[0] if stage is None else 1, *whole[1:]]
    xml.SubElement(slab, "DataItem", Dimensions=f"3 {rank}", Format="XML").text = _words(start + stride + count)
    _item(slab, whole, dataset, Format="HDF")


def _save(path: Path, grids: Iterable[xml.Element], series: str | None = None) -> None:
    """One grid, or a series of this name. Only one of its grids is held at a time."""

    def lines() -> Iterator[str]:
        yield "<?xml version='1.0' encoding='utf-8'?>\n<Xdmf Version=\"2.0\">\n  <Domain>"
        yield from [f'    <Grid Name="{series}" GridType="Collection" CollectionType="Temporal">'] * bool(series)
        for grid in grids:
            xml.indent(grid, level=2 + bool(series))
            yield "  " * (2 + bool(series)) + xml.tostring(grid, encoding="unicode")
        yield "    </Grid>\n" * bool(series) + "  </Domain>\n</Xdmf>"

    write_pieces(path, (f"{line}\n".encode(errors="xmlcharrefreplace") for line in lines()))


def _item(parent: xml.Element, shape: Sequence[int], text: str | None, **kind: str) -> xml.Element:
    item = xml.SubElement(parent, "DataItem", kind, Dimensions=_words(shape), NumberType="Float", Precision="8")
    item.text = text
    return item


def _words(numbers: Sequence[int]) -> str:
    return " ".join(map(str, numbers))
