"""A film of instants, as a GIF, with one view and one scale of colours throughout."""

from __future__ import annotations

import io
import math
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from pstokes.results.plot import marks
from pstokes.results.plot.data import Instant, Plane, read_planes, read_samples, widest
from pstokes.results.plot.page import lay_out, need_matplotlib, new_figure, panel_size
from pstokes.results.plot.panels import Scale, draw_panel
from pstokes.results.plot.sheet import COLOURS, find_scales, main_panels, read_panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from PIL.Image import Image

MAX_FRAMES = 120  # each takes a good part of a second to draw
SECONDS, SLOWEST = 6.0, 0.4  # that a film lasts, unless a frame would then last longer than the second figure
DOTS_PER_INCH = 80
SHADES = 75  # of each colour map, among a GIF's 256 colours

Item = TypeVar("Item")


def thinned(items: Sequence[Item]) -> Sequence[Item]:
    """Every so many, so that at most `MAX_FRAMES` are left."""
    return items[:: -(-len(items) // MAX_FRAMES)]


def make_film(instants: Callable[[], Iterable[Instant]]) -> bytes:
    """`instants` is called for each pass over them, and only one of them is held at a time."""
    palette, film = _palette(), io.BytesIO()
    plane, about, captions = _survey(instants())
    scales = find_scales(
        (panel for instant in instants() for panel in read_panels(instant, [plane], main_panels(instant))), about
    )
    figures = (draw_frame(instant, plane, scales, text) for instant, text in zip(instants(), captions, strict=True))
    frames = (_image(figure).quantize(palette=palette, dither=0) for figure in figures)
    duration = 10 * round(100 * min(SECONDS / len(captions), SLOWEST))
    next(frames).save(film, "GIF", save_all=True, append_images=frames, duration=duration, loop=0, optimize=False)
    return film.getvalue()


def draw_frame(instant: Instant, plane: Plane, scales: dict[str, Scale], caption: str) -> Figure:
    figure, panels, about = new_figure(), read_panels(instant, [plane], main_panels(instant)), instant.about
    for axes, panel in zip(lay_out(figure, [panel_size(plane.sides)] * len(panels), 0), panels, strict=True):
        draw_panel(axes, panel, scales[panel.label], about.get("length_unit", ""), steady=False)
        marks.mark(axes, panel, instant)
    marks.write_title(figure, {name: about[name] for name in ("cells", "beta", "converged")}, caption)
    marks.write_key(figure, instant, plane)
    return figure


def _survey(instants: Iterable[Instant]) -> tuple[Plane, dict[str, Any], list[str]]:
    """The plane whose view holds the samples of all instants, the attributes that set the scales, and the captions."""
    corners, needed, times, frames = None, False, [], []
    for instant in instants:
        if samples := read_samples(instant):
            points = samples[0] if corners is None else np.vstack([samples[0], corners])
            corners = np.array([points.min(axis=0), points.max(axis=0)])
        planes, about = read_planes(instant, corners), instant.about
        needed = needed or about.get("force_needed", True)
        times.append(np.nan if instant.time is None else instant.time)
        frames.append(f"frame {about.get('frame', 1)}")
    return widest(planes), about | {"force_needed": needed}, frames if np.isnan(times).any() else _captions(times)


def _captions(times: list[float]) -> list[str]:
    """All with the same decimals, so that the title stands still, and enough to tell them apart."""
    step = np.ptp(times) / len(times) or abs(times[0]) or 1
    return [f"t = {time:.{max(1 - math.floor(math.log10(step)), 0)}f}" for time in times]


def _image(figure: Figure) -> Image:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL import Image

    figure.set_dpi(DOTS_PER_INCH)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return Image.fromarray(np.array(canvas.buffer_rgba())[..., :3])


def _palette() -> Image:
    """One for all frames, so that a value keeps its colour: the colour maps, the marks' colours, and greys."""
    need_matplotlib()  # which brings Pillow
    from matplotlib import colormaps, colors
    from PIL import Image

    named = [marks.REGION, marks.ACTIVE, marks.DROPPED, *(style["color"] for style in marks.WALL_STYLES.values())]
    shades = [colormaps[name](np.linspace(0, 1, SHADES)) for name in COLOURS.values()] + [colors.to_rgba_array(named)]
    greys = colormaps["gray"](np.linspace(0, 1, 256 - sum(map(len, shades))))
    palette = Image.new("P", (1, 1))
    palette.putpalette((255 * np.vstack([greys[::-1], *shades])[:, :3]).round().astype(np.uint8).tobytes())
    return palette
