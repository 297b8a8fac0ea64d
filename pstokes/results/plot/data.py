"""What the pictures show, read from files: the instants of a result, and thinned planes of them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from pstokes.fem import lines
from pstokes.results.layout import FORCES, UNKNOWN, field_of

if TYPE_CHECKING:
    import h5py

MAX_NODES = 513  # per axis: about a panel's pixels
MAX_SAMPLES = 100_000
BLOCK = 1_000_000  # samples or values in memory at a time
SLAB = 0.05  # in 3D, a plane shows the samples within this share of the view's side from it


class Instant:
    """An open result that is steady, or one stage of a result in time, which then looks like a steady one."""

    def __init__(self, file: h5py.File, stage: int | None = None) -> None:
        self.file, self.stage = file, stage

    @cached_property
    def about(self) -> dict[str, Any]:
        return dict(self.file.attrs)

    @property
    def time(self) -> float | None:
        return self.about.get("t") if self.stage is None else self.file["t"][self.stage]

    def unknowns(self, fields: bool) -> list[str]:
        """The datasets of the unknown fields, or of the unknown histories."""
        names = [name for name in self.file if name.startswith(UNKNOWN)]
        return [name for name in names if (self.file[name].ndim > 1 if fields else self.file[name].ndim == 1)]

    def __contains__(self, name: str) -> bool:
        return name in self.file

    def __getitem__(self, name: str) -> Dataset:
        field = field_of(name, self.file[name].shape, len(self.about["cells"]))
        staged = self.stage is not None and (name in FORCES or (field is not None and field.staged))
        return Dataset(self.file[name], (self.stage,) if staged else ())


class Dataset:
    """The part of a file's dataset whose first indices are `leading`. It is read only as far as it is indexed."""

    def __init__(self, whole: h5py.Dataset, leading: tuple[Any, ...] = ()) -> None:
        self.whole, self.leading, self.shape = whole, leading, whole.shape[len(leading) :]

    def __getitem__(self, index: Any) -> np.ndarray:
        return self.whole[self.leading + (index if isinstance(index, tuple) else (index,))]


@dataclass(frozen=True)
class Plane:
    """What is shown of the box: the view in 2D, or one of its mid-planes in 3D."""

    axes: list[int]  # the horizontal and the vertical one; 0 is x
    box: np.ndarray  # (dim, 2): the lower and upper end of every axis
    view: np.ndarray  # the same for the part that is shown
    cells: np.ndarray

    @property
    def ends(self) -> np.ndarray:
        return self.view[self.axes]

    @property
    def sides(self) -> np.ndarray:
        return self.ends[:, 1] - self.ends[:, 0]

    @property
    def normal(self) -> int | None:
        return 3 - sum(self.axes) if len(self.box) == 3 else None

    @property
    def middle(self) -> float:
        """Where it cuts the third axis."""
        return float(self.view[self.normal].mean())

    def read(self, dataset: Dataset) -> np.ndarray:
        """A field at evenly spread nodes of the cells in view: (vertical, horizontal[, component])."""
        dim, degree = len(self.box), (dataset.shape[0] - 1) // self.cells[-1]
        columns, rows = (
            np.linspace(first, last, min(last - first + 1, MAX_NODES)).round().astype(int)
            for first, last in degree * self._vertices()
        )
        # HDF5 reads whole rows much faster than scattered values.
        index: list[object] = [rows if axis == self.axes[1] else slice(None) for axis in range(dim)]
        if self.normal is None:
            return dataset[tuple(index[::-1])][:, columns]
        (low, high), count = self.box[self.normal], degree * self.cells[self.normal]
        layer, share = divmod((self.middle - low) / (high - low) * count, 1)
        layers = []
        for index[self.normal] in (int(layer), min(int(layer) + 1, count)):
            layers.append(dataset[tuple(index[::-1])][:, columns])
        return (1 - share) * layers[0] + share * layers[1]

    def nodes(self, values: np.ndarray) -> list[np.ndarray]:
        """The two coordinates of what `read` has given."""
        box = self.box[self.axes]
        ends = box[:, :1] + np.diff(box) * self._vertices() / self.cells[self.axes, None]
        return [np.linspace(low, high, count) for (low, high), count in zip(ends, values.shape[1::-1], strict=True)]

    def curl(self, velocity: np.ndarray) -> np.ndarray:
        """The vorticity of what `read` has given, by differences. It is positive anticlockwise in the picture."""
        (x, y), (u, v) = self.nodes(velocity), np.moveaxis(velocity[..., self.axes], -1, 0)
        return np.gradient(v, x[1] - x[0], axis=1, edge_order=2) - np.gradient(u, y[1] - y[0], axis=0, edge_order=2)

    def near(self, points: np.ndarray, some: bool = True) -> np.ndarray:
        """Which points this plane shows. With `some`, never none."""
        if self.normal is None or not len(points):
            return np.ones(len(points), dtype=bool)
        distance = abs(points[:, self.normal] - self.middle)
        return distance <= some * distance.min() + SLAB * np.ptp(self.view[self.normal])

    def _vertices(self) -> np.ndarray:
        """The first and last along its two axes that enclose the view."""
        places = ((self.view - self.box[:, :1]) / np.diff(self.box) * self.cells[:, None])[self.axes]
        return np.column_stack([np.floor(places[:, 0] + 1e-9), np.ceil(places[:, 1] - 1e-9)]).astype(int)


def read_planes(file: Instant, points: np.ndarray | None = None) -> list[Plane]:
    """With samples, the view is theirs. It reaches a wall that is near them."""
    box = np.array([(file[name][0], file[name][-1]) for name in "xyz"[: file["velocity"].shape[-1]]])
    view, cells = box, (np.array(file["velocity"].shape[-2::-1]) - 1) // 2
    if points is not None:
        ends, extent = np.column_stack([points.min(axis=0), points.max(axis=0)]), np.ptp(points, axis=0)[:, None]
        whole = (abs(ends - box) < 0.1 * extent) | (extent < 1e-3 * np.diff(box))
        view = np.where(whole, box, ends + 0.02 * extent * (-1, 1))
    return [Plane(axes, box, view, cells) for axes in ([0, 1], [0, 2], [1, 2]) if axes[1] < len(box)]


def widest(planes: list[Plane]) -> Plane:
    """The one to show, where there is room for only one."""
    return max(planes, key=lambda plane: plane.sides.prod())


def read_at(dataset: Dataset, plane: Plane, points: np.ndarray) -> np.ndarray:
    """A field's values at points. It is read in slabs, since it may be large."""
    axes = [lines.Line(int(cells), *ends) for cells, ends in zip(plane.cells, plane.box, strict=True)]
    degree, dim = (dataset.shape[0] - 1) // plane.cells[-1], len(axes)
    (*indices, last), weights = lines.evaluate(axes, degree, points)
    out, thickness = np.empty((len(points), *dataset.shape[dim:])), max(BLOCK // math.prod(dataset.shape[1:]), 1)
    slabs = last.min(axis=1) // thickness
    for slab in np.unique(slabs):
        own, start = slabs == slab, slab * thickness
        values = dataset[start : start + thickness + degree][(last[own] - start, *(i[own] for i in indices[::-1]))]
        out[own] = np.einsum("pn,pn...->p...", weights[own], values)
    return out


def read_samples(file: Instant) -> tuple[np.ndarray, np.ndarray] | None:
    """Points and velocities in random order, so that any leading part is a fair subset. A stride would make stripes.

    Samples that have their own times belong to no instant.
    """
    if "sample_velocity" not in file or "sample_times" in file or not (count := file["sample_points"].shape[0]):
        return None
    chosen = np.random.default_rng(0).choice(count, min(count, MAX_SAMPLES), replace=False)
    points, velocity = np.empty((2, len(chosen), file["sample_points"].shape[1]))
    for start in range(0, count, BLOCK):
        inside = chosen // BLOCK == start // BLOCK
        for name, out in (("sample_points", points), ("sample_velocity", velocity)):
            out[inside] = file[name][start : start + BLOCK][chosen[inside] - start]
    return points, velocity
