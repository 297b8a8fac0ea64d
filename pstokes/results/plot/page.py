"""The page: where the panels go, and how their axes are labelled. Lengths are in inches.

Matplotlib's layout engines leave wide gaps around axes of a fixed shape.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from pstokes.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SQUARE, LONGEST, SHORTEST = 3.2, 10.0, 0.4  # a panel's sides
LEFT, RIGHT, BELOW, ABOVE, HEADING = 0.85, 1.15, 0.7, 0.5, 0.95  # margins
SIDES = LEFT + RIGHT
PAGE, NARROWEST = 21.0, 12.0


def need_matplotlib() -> None:
    try:
        import matplotlib.figure  # noqa: F401
    except ImportError:
        raise InputError("plot needs matplotlib: install it with `python -m pip install matplotlib`") from None


def new_figure(**options: Any) -> Figure:
    need_matplotlib()
    from matplotlib.figure import Figure

    return Figure(dpi=110, **options)


def panel_size(sides: np.ndarray) -> np.ndarray:
    """With the shape of these sides and a square's area, as far as the page allows."""
    sides = sides / sides.max()
    return np.maximum(sides * min(SQUARE / math.sqrt(sides.min()), LONGEST), SHORTEST)


def lay_out(figure: Figure, sizes: list[np.ndarray], curves: int, columns: int | None = None) -> list[Axes]:
    """Set panels of these sizes in rows, and size the figure. Axes for the curves fill the rest of the page."""
    if columns is None:
        maximum = max(min(int(PAGE // (SIDES + max(sizes[0][0], 2.0))), len(sizes) + curves), 1)
        choices = range(max(min(3 if curves else 2, maximum), maximum - 2), maximum + 1)
        columns = min(choices, key=lambda count: (-(len(sizes) + curves) % count, count))
    rows = [list(sizes[start : start + columns]) for start in range(0, len(sizes), columns)]
    width = max(NARROWEST, *(sum(size[0] + SIDES for size in row) for row in rows))
    while curves:
        room = width - sum(size[0] + SIDES for size in rows[-1])
        count = min(curves, int(room // (0.6 * SQUARE + SIDES)))
        height = np.clip(sizes[-1][1], 2.0, 2 * SQUARE if rows[-1] else SQUARE)
        rows[-1] += [np.array([room / count - SIDES, height]) for _ in range(count)]
        curves -= count
        rows += [[]] * bool(curves)
    places, top = [], HEADING
    for row in rows:
        x = (width - sum(size[0] + SIDES for size in row)) / 2
        for w, h in row:
            places.append((x + LEFT, top + ABOVE + h, w, h))
            x += w + SIDES
        top += ABOVE + max(size[1] for size in row) + BELOW
    figure.set_size_inches(width, top)
    return [figure.add_axes((x / width, 1 - y / top, w / width, h / top)) for x, y, w, h in places]


def label(axis: Any, text: str, size: float, inches: float, unit: str = "") -> None:
    """Label an axis, with any power of ten in the label, where it cannot run into a title."""
    from matplotlib.ticker import MaxNLocator

    power = 0 if 1e-2 <= size < 1e4 else 3 * math.floor(math.log10(size) / 3)
    axis.set_major_locator(MaxNLocator(min(max(int(1.8 * inches), 2), 10), steps=[1, 2, 5, 10]))
    axis.set_major_formatter(lambda value, _: f"{round(value / 10.0**power, 9) + 0:.10g}".replace("-", "−"))
    factor = " ".join(filter(None, [f"×$10^{{{power}}}$" * bool(power), unit.replace("$", "")]))
    axis.set_label_text(text + (f" ({factor})" if factor else ""))
