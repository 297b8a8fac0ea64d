"""One panel: a field or the samples on a plane, with its colour bar."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pstokes.results.plot.data import Plane
from pstokes.results.plot.page import SQUARE, label, panel_size

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ARROW, MAX_DOTS = 0.22, 20_000


@dataclass(frozen=True)
class Scale:
    """Of colours, from `bottom` or from −`top`. `clipped` says that it cuts off a peak."""

    text: str
    unit: str
    colours: str
    signed: bool
    top: float
    clipped: bool
    bottom: float = 0.0


@dataclass(frozen=True)
class Panel:
    """`values` are on the plane's nodes, or one row for each of `points`, which have its two coordinates.

    `label` is that of its colour bar, and `solid` is the field of that name on the plane.
    """

    name: str
    title: str
    label: str
    plane: Plane
    values: np.ndarray
    points: np.ndarray
    solid: np.ndarray | None = None

    @property
    def dotted(self) -> bool:
        return self.name in ("sample_velocity", "residual")

    @property
    def scalar(self) -> bool:
        return not self.dotted and self.values.ndim == 2

    @property
    def shade(self) -> np.ndarray:
        return self.values if self.scalar else np.hypot.reduce(self.values, axis=-1)


def draw_panel(axes: Axes, panel: Panel, scale: Scale, length_unit: str, steady: bool = True) -> None:
    """A flow that is not `steady` gets arrows, since streamlines would jump from one instant to the next."""
    plane, top, size = panel.plane, scale.top, panel_size(panel.plane.sides)
    colours = {"cmap": scale.colours, "vmin": -top if scale.signed else scale.bottom, "vmax": top}
    picture = (
        _draw_samples(axes, panel, top, colours) if panel.dotted else _draw_field(axes, panel, top, colours, steady)
    )
    title = panel.title
    if plane.normal is not None:
        title += f", {'xyz'[plane.normal]} {'≈' if panel.dotted else '='} {plane.middle:.4g}"
    zoom = size / plane.sides
    stretched = zoom.max() > 1.001 * zoom.min()  # equal axes would leave only a line
    if stretched:
        title += f"\n({'xyz'[plane.axes[zoom.argmax()]]} stretched ×{zoom.max() / zoom.min():.3g})"
    axes.set(title=title, xlim=plane.ends[0], ylim=plane.ends[1], aspect="auto" if stretched else "equal")
    for axis, index, ends, inches in zip((axes.xaxis, axes.yaxis), plane.axes, plane.ends, size, strict=True):
        label(axis, "xyz"[index], abs(ends).max(), inches, length_unit)

    height = min(max(size[1], 1.1), SQUARE)
    slot = axes.inset_axes((1 + 0.12 / size[0], 0.5 - height / size[1] / 2, 0.14 / size[0], height / size[1]))
    extend = ("both" if scale.signed else "max") if scale.clipped else "neither"
    label(
        axes.figure.colorbar(picture, cax=slot, extend=extend).ax.yaxis,
        scale.text,
        max(abs(top), abs(scale.bottom)),
        height,
        scale.unit,
    )


def _draw_field(axes: Axes, panel: Panel, top: float, colours: dict[str, Any], steady: bool) -> Any:
    plane, size = panel.plane, panel_size(panel.plane.sides)
    x, y = plane.nodes(panel.values)
    # The nodes are the pixels' centres, so the image overhangs them by half a pixel.
    extent = [end + sign * (line[1] - line[0]) / 2 for line in (x, y) for end, sign in ((line[0], -1), (line[-1], 1))]
    picture = axes.imshow(panel.shade, origin="lower", extent=extent, interpolation="bilinear", **colours)
    if panel.scalar or panel.name.endswith("_std"):
        return picture
    vectors = panel.values[..., plane.axes]
    if panel.name == "control" or plane.normal is not None or not steady:  # a flow leaves a slice, and its streamlines
        slots, counts = np.maximum(size // ARROW, 2), (len(x), len(y))
        i, j = (((np.arange(m) + 0.5) / m * (n - 1)).round().astype(int) for m, n in zip(slots, counts, strict=True))
        i, j = np.meshgrid(i, j)
        _draw_arrows(axes, x[i], y[j], vectors[j, i] / top)
    elif np.nan_to_num(vectors).any():
        u, v = np.moveaxis(vectors / top, -1, 0)
        axes.streamplot(x, y, u, v, density=np.maximum(size / 4, 0.25), color="white", linewidth=0.6, arrowsize=0.8)
    return picture


def _draw_samples(axes: Axes, panel: Panel, top: float, colours: dict[str, Any]) -> Any:
    points, size = panel.points, panel_size(panel.plane.sides)
    inches = (points - panel.plane.ends[:, 0]) / panel.plane.sides * size
    dots = points[:MAX_DOTS]
    area = np.clip(1.2 * 72**2 * np.ptp(inches, axis=0).prod() / len(dots), 2, 70)  # together they about fill the view
    picture = axes.scatter(*dots.T, c=panel.shade[:MAX_DOTS], s=area, linewidths=0, **colours)
    axes.set_facecolor("0.9")
    if panel.name == "residual":
        return picture
    # One arrow for each square of the page: that of the sample nearest to its middle.
    squares, within = np.divmod(inches / ARROW, 1)
    order = np.argsort(((within - 0.5) ** 2).sum(axis=1))
    chosen = order[np.unique((squares @ (1, 1000))[order], return_index=True)[1]]
    _draw_arrows(axes, points[chosen, 0], points[chosen, 1], panel.values[chosen][:, panel.plane.axes] / top)
    return picture


def _draw_arrows(axes: Axes, x: np.ndarray, y: np.ndarray, vectors: np.ndarray) -> None:
    """Arrows for vectors in units of the colour scale. Lengths go as the square root, to keep weak ones legible."""
    norm = np.hypot.reduce(vectors, axis=-1)
    seen = np.isfinite(norm) & (norm > 1e-3)
    if seen.any():
        u, v = vectors[seen].T * np.sqrt(np.minimum(norm[seen], 1)) / norm[seen]
        style = {"pivot": "mid", "color": "white", "edgecolor": "0.2", "linewidth": 0.3, "width": 0.02}
        axes.quiver(x[seen], y[seen], u, v, units="inches", scale_units="inches", scale=1 / ARROW, **style)
