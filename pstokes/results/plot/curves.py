"""The curves: a solve's convergence, the search for β, a sweep, and diagnostics against time."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from pstokes.errors import InputError
from pstokes.results.plot.page import new_figure
from pstokes.results.plot.table import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def draw_convergence(axes: Axes, residuals: np.ndarray) -> None:
    axes.set(title="Convergence", xlabel="iteration", ylabel="residual norm")
    drawn = np.isfinite(residuals) & (residuals > 0)
    if drawn.any():
        axes.semilogy(np.flatnonzero(drawn), residuals[drawn], "o-", markersize=4 if len(residuals) < 50 else 0)
        axes.grid(alpha=0.25)
    else:
        axes.set_yticks([])
    if (zeros := np.flatnonzero(residuals == 0)).size:
        axes.text(0.97, 0.95, f"zero at iteration {zeros[0]}", transform=axes.transAxes, ha="right", va="top")
    last = max(len(residuals) - 1, 1)
    axes.set_xlim(-0.05 * last, 1.05 * last)
    axes.locator_params(axis="x", integer=True, nbins=6)


def draw_search(axes: Axes, trials: np.ndarray, about: Mapping[str, Any], unit: str) -> None:
    """`trials` has the rows of `beta_search`."""
    beta, misfit, _, held_out = trials[np.argsort(trials[:, 0])].T
    axes.set(title="Choice of β", xlabel="β", ylabel="rms of a component" + f" ({unit})" * bool(unit), xscale="log")
    axes.plot(beta, misfit, "o-", markersize=4, label="misfit")
    if (known := np.isfinite(held_out)).any():
        axes.plot(beta[known], held_out[known], "s--", markersize=4, label="error of prediction")
    if "noise" in about:
        axes.axhline(about["noise"], color="0.4", linewidth=1, label="noise")
    axes.axvline(about["beta"], color="firebrick", linewidth=1, label="chosen")
    least = about.get("noise") or misfit.min()
    level = max(least, held_out[known].min() if known.any() else 0)
    if misfit.max() > 3 * level > 0:  # the largest β would flatten the part that matters
        axes.set_ylim(0.9 * min(misfit.min(), least), 2 * level)
        seen = beta[: np.argmax(misfit > 3 * level) + 1]
        axes.set_xlim(beta[0] / 3, 3 * max(min(seen[-1], 100 * about["beta"]), about["beta"]))
    axes.grid(alpha=0.25)
    axes.legend(fontsize=9)


def draw_history(axes: Axes, times: np.ndarray, curves: Mapping[str, np.ndarray], **labels: str) -> None:
    """Curves under their names. `labels` are the axes' title, xlabel and ylabel."""
    axes.set(**labels)
    for name, values in curves.items():
        axes.plot(times, values, "o-", markersize=3 if len(times) <= 50 else 0, label=name)
    if not any((values < 0).any() for values in curves.values()):
        axes.axhline(0, linewidth=0)  # so that a steady value looks steady
    axes.grid(alpha=0.25)
    axes.ticklabel_format(axis="y", scilimits=(-2, 4))
    if any(curves):
        axes.legend(fontsize=9, ncol=1 + len(curves) // 7)


def draw_sweep(sweep: Table) -> Figure:
    """The L-curve, of the rows in which all its diagnostics are finite."""
    table = np.column_stack([sweep.numbers(name) for name in ("beta", "misfit", "control_norm")])
    table = np.array(sorted(table[np.isfinite(table).all(axis=1)].tolist()))
    if not len(table):
        raise InputError(f"{sweep.path} has no row to draw")
    figure = new_figure(figsize=(7, 5), constrained_layout=True)
    axes = figure.add_subplot(title="L-curve", xlabel="misfit", ylabel="size of the control ‖f‖")
    axes.plot(table[:, 1], table[:, 2], "o-")
    if (table[:, 1:] > 0).all():
        axes.set(xscale="log", yscale="log")
        for axis, values in zip((axes.xaxis, axes.yaxis), table.T[1:], strict=True):
            if 4 < values.max() / values.min() < 50:  # powers of ten alone might leave one label
                axis.get_major_locator().set_params(subs=(1, 2, 5))
                axis.set_major_formatter("{x:g}")
                axis.set_minor_formatter("")
    axes.margins(0.2)
    axes.grid(which="both", alpha=0.25)
    axes.autoscale_view()
    labelled = np.full(2, np.inf)
    for beta, *point in table:
        # The curve's ends crowd together, and their labels would overprint.
        if (abs((pixel := axes.transData.transform(point)) - labelled) > (85, 16)).any():
            style = {"fontsize": 9, "arrowprops": {"arrowstyle": "-", "color": "0.5", "relpos": (0, 0)}}
            axes.annotate(f"β = {beta:.3g}", point, xytext=(12, 12), textcoords="offset points", **style)
            labelled = pixel
    return figure
