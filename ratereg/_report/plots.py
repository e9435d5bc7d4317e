"""Dot plots and the diagnostic figures. matplotlib is imported only when one is drawn."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._base.linalg import Array
from .._fitting.estimates import Estimates
from .._inputs.model_data import ExperimentInfo
from .._render.document import one_line
from .labels import Labeller, Labels, warn_unused_labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

# The Okabe–Ito palette suits colour-blind readers, and the markers distinguish series in greyscale.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^Dvp<>"
_POINTS_PER_INCH = 72
# A legend's width is estimated in characters. An entry's marker and padding count as a few.
_CHARACTERS_PER_INCH = 13
_LEGEND_MARKER_WIDTH = 7
# With more rows than this, even a single series needs stripes to lead the eye from its labels.
_MAX_UNSTRIPED_ROWS = 12
# Rows that are lower than this many points get labels in a smaller font.
_MIN_ROW_POINTS = 9
# More points than this are drawn as an image, which keeps a PDF or SVG file small.
_MAX_VECTOR_POINTS = 10_000
# A standardised difference within this distance of zero is conventionally taken as balanced.
_BALANCE_GUIDE = 0.1
# From this many covariates on, the rows of a balance plot are drawn closer together.
_MANY_COVARIATES = 15

# A name, a value for each row, and optionally the lower and upper confidence limits.
Series = tuple[Any, Array, Array | None, Array | None]


def get_axes(ax: "Axes | None", height: float) -> "Axes":
    """Return ``ax``, or the axes of a new figure, without the top and right spines."""
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError:
            raise ImportError("Plots need matplotlib: pip install matplotlib") from None
        _, ax = pyplot.subplots(figsize=(6.4, height), layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _escape(name: Any) -> str:
    # matplotlib would parse the text between two dollar signs as mathematics.
    return one_line(name).replace("$", r"\$")


def _series_style(k: int) -> dict[str, Any]:
    """The colour and marker of series ``k``."""
    return {"color": _COLOURS[k % len(_COLOURS)], "marker": _MARKERS[k % len(_MARKERS)]}


def _legend(ax: "Axes", handles: "list[Line2D]", names: Sequence[Any]) -> None:
    """Add a legend above the axes, with as many columns as fit."""
    axes_width = _CHARACTERS_PER_INCH * ax.bbox.width / ax.figure.dpi
    entry_width = max(len(str(name)) for name in names) + _LEGEND_MARKER_WIDTH
    columns = int(np.clip(axes_width // entry_width, 1, len(handles)))
    placeholders = ["."] * len(handles)
    legend = ax.legend(
        handles,
        placeholders,
        frameon=False,
        ncols=columns,
        loc="lower center",
        bbox_to_anchor=(0.5, 1.0),
    )
    # The text is set afterwards, because older matplotlib omits labels that start with "_".
    for entry, name in zip(legend.get_texts(), names, strict=True):
        entry.set_text(_escape(name))


def _log_axis(ax: "Axes") -> None:
    """Put the x axis on a log scale, with ticks written as plain numbers."""
    from matplotlib import ticker

    ax.set_xscale("log")
    decades = np.ptp(np.log10(ax.get_xlim()))
    if decades < 1:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 5, 10]))
    elif decades < 3:
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    else:
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1,)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_locator(ticker.NullLocator())


def plot_height(rows: Sequence[Any], series: Sequence[Series]) -> float:
    """The height that a dot plot needs, in rows of a single series."""
    return len(rows) * max(1, 0.55 * len(series))


def _draw_series(ax: "Axes", n_rows: int, series: Sequence[Series]) -> "list[Line2D]":
    """Draw the dots and intervals, with the series side by side in a row, and return the dots."""
    spacing = min(0.22, 0.7 / len(series))
    middle = (len(series) - 1) / 2
    handles = []
    for k, (_, values, low, high) in enumerate(series):
        style = _series_style(k)
        positions = np.arange(n_rows) + (k - middle) * spacing
        handles += ax.plot(values, positions, linestyle="none", markersize=5, **style)
        if low is not None and high is not None:
            ax.hlines(positions, low, high, color=style["color"], linewidth=1.4)
    return handles


def _label_rows(ax: "Axes", rows: Sequence[Any]) -> None:
    """Label the y axis with the rows, from the top down, in a font that fits."""
    ax.set_yticks(range(len(rows)), [_escape(row) for row in rows])
    ax.set_ylim(len(rows) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    row_points = _POINTS_PER_INCH * ax.bbox.height / ax.figure.dpi / len(rows)
    if row_points < _MIN_ROW_POINTS:
        ax.tick_params(axis="y", labelsize=row_points)


def dot_plot(
    rows: Sequence[Any],
    series: Sequence[Series],
    xlabel: str,
    ax: "Axes | None",
    row_height: float = 0.3,
    ratios: bool = False,
    legend: bool = True,
) -> "Axes":
    """Draw a dot plot with labelled rows.

    With ``ratios`` the axis is logarithmic and the reference line is at one.
    """
    ax = get_axes(ax, 1.1 + row_height * plot_height(rows, series))
    handles = _draw_series(ax, len(rows), series)
    if len(series) > 1 or len(rows) > _MAX_UNSTRIPED_ROWS:
        for row in range(0, len(rows), 2):
            ax.axhspan(row - 0.5, row + 0.5, color="0.95", linewidth=0, zorder=-1)
    no_effect = 1 if ratios else 0
    ax.axvline(no_effect, color="0.4", linewidth=0.8, zorder=0)
    if ratios:
        _log_axis(ax)
    else:
        ax.locator_params(axis="x", nbins=6)
    _label_rows(ax, rows)
    ax.set_xlabel(_escape(xlabel))
    if len(series) > 1 and legend:
        _legend(ax, handles, [name for name, *_ in series])
    return ax


def plot_leverage(
    resid: Array, leverage: Array, arm: Array, info: ExperimentInfo, ax: "Axes | None"
) -> "Axes":
    """Plot the residuals against the leverages, with a series for each arm."""
    ax = get_axes(ax, 4.0)
    handles = []
    for k in range(len(info.arms)):
        in_arm = arm == k
        handles += ax.plot(
            leverage[in_arm],
            resid[in_arm],
            markersize=4,
            markerfacecolor="none",
            markeredgewidth=0.8,
            linestyle="none",
            rasterized=len(resid) > _MAX_VECTOR_POINTS,
            **_series_style(k),
        )
    ax.axhline(0, color="0.4", linewidth=0.8, zorder=0)
    ax.set(xlabel="Leverage", ylabel=_escape(f"Residual of {info.outcome}"))
    ax.set_xlim(left=0)
    _legend(ax, handles, [info.arm_name(k) for k in range(len(info.arms))])
    return ax


def plot_balance(
    result: Estimates, balance: pd.DataFrame, labels: Labels, ax: "Axes | None"
) -> "Axes":
    """Plot the standardised mean differences, with reference lines at ±0.1."""
    labeller = Labeller(labels)
    if len(balance) == 0:
        raise ValueError("The model has no covariates to show. Add some to the formula.")
    series = [
        (labeller.effect(result, k), differences, None, None)
        for k, differences in enumerate(balance.to_numpy().T)
    ]
    rows = [labeller(covariate) for covariate in balance.index]
    warn_unused_labels(labeller)
    row_height = 0.3 if len(balance) < _MANY_COVARIATES else 0.18
    ax = dot_plot(rows, series, "Standardised difference from the control", ax, row_height)
    for guide in (-_BALANCE_GUIDE, _BALANCE_GUIDE):
        ax.axvline(guide, color="0.6", linewidth=0.8, linestyle=":", zorder=0)
    limit = max(map(abs, ax.get_xlim()))
    ax.set_xlim(-limit, limit)
    return ax
