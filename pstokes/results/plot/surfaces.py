"""The pressure along the surfaces of bodies and walls, which are the edges of the sampled fluid within its window."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pstokes.results.plot.data import Instant, Plane, read_at

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_SURFACES, FEWEST_POINTS = 6, 8


def find_surfaces(instant: Instant, plane: Plane, samples: np.ndarray) -> list[np.ndarray]:
    """The longest in a plane, each as (point, axis) in order along it. Points at the window's edge are NaN."""
    if "sampled" not in instant:
        return []
    from matplotlib.figure import Figure
    from scipy.ndimage import gaussian_filter

    fluid, found = plane.read(instant["sampled"]), []
    fluid = 0.3 * fluid + 0.7 * gaussian_filter(fluid, 2.0, mode="nearest")  # which softens the pixels' steps
    if not fluid.min() < 0.5 < fluid.max():
        return []
    for line in Figure().add_subplot().contour(*plane.nodes(fluid), fluid, [0.5]).allsegs[0]:
        points = np.tile(plane.view.mean(axis=1), (len(line), 1))
        points[:, plane.axes] = line
        rim = (np.ptp(plane.box, axis=1) / plane.cells / 2)[plane.axes]
        inner = ((line > samples.min(axis=0)[plane.axes] + rim) & (line < samples.max(axis=0)[plane.axes] - rim)).all(1)
        if inner.sum() >= FEWEST_POINTS:
            found.append(np.where(inner[:, None], points, np.nan))
    return sorted(found, key=lambda points: -np.isfinite(points).sum())[:MAX_SURFACES]


def draw_surfaces(
    axes: Axes, instant: Instant, plane: Plane, surfaces: list[np.ndarray], samples: np.ndarray, unit: str
) -> None:
    """Against the plane's horizontal axis, about the pressure's mean at the samples, as in its panel."""
    level = read_at(instant["pressure"], plane, samples).mean()
    for points in surfaces:
        inner, pressure = np.isfinite(points[:, 0]), np.full(len(points), np.nan)
        pressure[inner] = read_at(instant["pressure"], plane, points[inner]) - level
        place = ", ".join(f"{x:.3g}" for x in points[inner].mean(axis=0))
        axes.plot(points[:, plane.axes[0]], pressure, label=f"around ({place})")
    axes.set(title="Pressure along the surfaces", xlabel="xyz"[plane.axes[0]], ylabel="p" + f" ({unit})" * bool(unit))
    axes.grid(alpha=0.25)
    axes.legend(fontsize=9)
