"""The picture of a steady result."""

from __future__ import annotations

from typing import TYPE_CHECKING

from pstokes.results.plot.curves import draw_convergence, draw_search
from pstokes.results.plot.data import Instant, read_planes, read_samples, widest
from pstokes.results.plot.marks import mark, write_key, write_title
from pstokes.results.plot.page import lay_out, new_figure, panel_size
from pstokes.results.plot.panels import draw_panel
from pstokes.results.plot.sheet import all_panels, find_scales, read_panels, units_of
from pstokes.results.plot.surfaces import draw_surfaces, find_surfaces

if TYPE_CHECKING:
    import h5py
    from matplotlib.figure import Figure


def draw_result(file: h5py.File) -> Figure:
    """Draw an open result file; in 3D, each field on the three mid-planes."""
    figure, instant = new_figure(), Instant(file)
    about, samples = instant.about, read_samples(instant)
    planes = read_planes(instant, samples[0] if samples else None)
    panels = read_panels(instant, planes, all_panels(instant))
    scales = find_scales(panels, about)
    surfaces = find_surfaces(instant, widest(planes), samples[0]) if samples else []
    sizes = [panel_size(panel.plane.sides) for panel in panels]
    *frames, last = lay_out(figure, sizes, 1 + bool(surfaces), 3 if len(planes) == 3 else None)
    if samples and surfaces:
        draw_surfaces(frames.pop(), instant, widest(planes), surfaces, samples[0], units_of(about)["pressure"])
    for axes, panel in zip(frames, panels, strict=True):
        draw_panel(axes, panel, scales[panel.label], about.get("length_unit", ""))
        mark(axes, panel, instant)
    if about["converged"] and "beta_search" in file:
        draw_search(last, file["beta_search"][:], about, units_of(about)["velocity"])
    else:
        draw_convergence(last, file["residual_history"][:])
    write_title(figure, about, "" if instant.time is None else f"t = {instant.time:.9g}")
    write_key(figure, instant, planes[0])
    return figure
