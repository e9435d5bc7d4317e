"""Dot plots and the diagnostic figures. matplotlib is imported only when one is drawn."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from .._base.linalg import Array
from .._fitting.estimates import Estimates
from .._fitting.measure import DIFFERENCE, Scale
from .._inputs.model_data import ExperimentInfo
from .figure_text import POINTS_PER_INCH, as_text, require_matplotlib
from .labels import Labeller, Labels, warn_unused_labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

# The Okabe–Ito palette suits colour-blind readers, and the markers distinguish series in greyscale.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^Dvp<>"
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


class Series(NamedTuple):
    """The points of one colour in a dot plot. Each array has a value for each row.

    Attributes
    ----------
    name : object
    values : ndarray
    low, high : ndarray or None
        The confidence limits.
    upper_ends : ndarray or None
        Where this is not NaN, the row has a range from its value to here, and no point.
    texts : sequence of str
        If given, what is written to the right of each point.
    """

    name: Any
    values: Array
    low: Array | None = None
    high: Array | None = None
    upper_ends: Array | None = None
    texts: Sequence[str] = ()


def get_axes(ax: "Axes | None", height: float, width: float = 6.4) -> "Axes":
    """Return ``ax``, or the axes of a new figure, without the top and right spines."""
    if ax is None:
        require_matplotlib()
        from matplotlib import pyplot

        _, ax = pyplot.subplots(figsize=(width, height), layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def series_colour(k: int) -> str:
    """The colour of series ``k``."""
    return _COLOURS[k % len(_COLOURS)]


def _series_style(k: int) -> dict[str, Any]:
    """The colour and marker of series ``k``."""
    return {"color": series_colour(k), "marker": _MARKERS[k % len(_MARKERS)]}


def _legend(
    ax: "Axes", handles: "list[Line2D]", names: Sequence[Any], raised: bool = False
) -> None:
    """Add a legend above the axes, with as many columns as fit.

    ``raised`` keeps a legend that is wider than the axes clear of a heading to their right.
    """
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
        borderaxespad=1.2 if raised else None,
    )
    # The text is set afterwards, because older matplotlib omits labels that start with "_".
    for entry, name in zip(legend.get_texts(), names, strict=True):
        entry.set_text(as_text(name))


def _log_axis(ax: "Axes", ticks: int) -> None:
    """Put the x axis on a log scale, with ticks written as plain numbers."""
    from matplotlib import ticker

    ax.set_xscale("log")
    decades = np.ptp(np.log10(ax.get_xlim()))
    if decades < 0.6:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(ticks, steps=[1, 2, 5, 10]))
    elif decades < 1:
        # Evenly spaced values would all lie on one side of 1.
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
    elif 3 * decades < ticks + 3:
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    else:
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1,)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_locator(ticker.NullLocator())


def plot_height(rows: Sequence[Any], series: Sequence[Series]) -> float:
    """The height that a dot plot needs, in rows of a single series."""
    per_series = 0.75 if any(own.texts for own in series) else 0.55
    return len(rows) * max(1, per_series * len(series))


def draw_intervals(ax: "Axes", positions: Array, series: Series, **style: Any) -> "Line2D":
    """Draw a series' points, ranges and intervals at these heights, and return the points."""
    values = series.values
    if series.upper_ends is not None:
        values = np.where(np.isnan(series.upper_ends), values, np.nan)
    (points,) = ax.plot(values, positions, linestyle="none", **style)
    if series.low is not None and series.high is not None:
        ax.hlines(positions, series.low, series.high, color=style["color"], linewidth=1.2)
    if series.upper_ends is not None and np.isfinite(series.upper_ends).any():
        ax.hlines(positions, series.values, series.upper_ends, color=style["color"], linewidth=5)
    return points


def _lift_tick(lift: float, position: float) -> str:
    # A tick at zero can be off by rounding error.
    percent = round(100 * lift, 9)
    return f"{percent:+g}%".replace("-", "−") if percent else "0%"


def set_effect_axis(ax: "Axes", label: str, scale: Scale, ticks: int = 6) -> None:
    """Label the x axis, and draw the line of no effect. The axis of ratios is logarithmic."""
    ax.axvline(scale.no_effect, color="0.4", linewidth=0.8, zorder=0)
    if scale.is_lift:
        # Labels such as +150% are wide.
        ax.locator_params(axis="x", nbins=min(ticks, 4), min_n_ticks=3, steps=[1, 2, 5, 10])
        ax.xaxis.set_major_formatter(_lift_tick)
    elif scale.log:
        _log_axis(ax, ticks)
    else:
        ax.locator_params(axis="x", nbins=ticks, min_n_ticks=3)
    ax.set_xlabel(as_text(label))


def _positions(n_rows: int, series: Sequence[Series]) -> list[Array]:
    """The heights of each series' points, which stand one above another within a row."""
    spacing = 0.8 / len(series)
    if not any(own.texts for own in series):
        spacing = min(0.22, 0.7 / len(series))
    middle = (len(series) - 1) / 2
    return [np.arange(n_rows) + (k - middle) * spacing for k in range(len(series))]


def _write_texts(ax: "Axes", positions: Sequence[Array], series: Sequence[Series]) -> None:
    """Write the series' texts to the right of the axes, each level with its point."""
    texts = [as_text(text) for own in series for text in own.texts]
    if not texts:
        return
    right_axis = ax.secondary_yaxis("right")
    right_axis.set_ticks(np.concatenate(positions), texts)
    right_axis.tick_params(length=0)
    right_axis.spines["right"].set_visible(False)


def head_texts(ax: "Axes", heading: str) -> None:
    """Write a heading above the series' texts."""
    ax.annotate(
        as_text(heading), (1, 1), (3.5, 2), xycoords="axes fraction", textcoords="offset points",
        va="bottom", annotation_clip=False,
    )  # fmt: skip


def _label_rows(ax: "Axes", rows: Sequence[Any]) -> None:
    """Label the y axis with the rows, from the top down, in a font that fits."""
    ax.set_yticks(range(len(rows)), [as_text(row) for row in rows])
    ax.set_ylim(len(rows) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    row_points = POINTS_PER_INCH * ax.bbox.height / ax.figure.dpi / len(rows)
    if row_points < _MIN_ROW_POINTS:
        ax.tick_params(axis="y", labelsize=row_points)


def dot_plot(
    rows: Sequence[Any],
    series: Sequence[Series],
    xlabel: str,
    ax: "Axes | None",
    row_height: float = 0.3,
    scale: Scale = DIFFERENCE,
    legend: bool = True,
) -> "Axes":
    """Draw a dot plot with labelled rows, on an axis that suits the ``scale``."""
    ax = get_axes(ax, 1.1 + row_height * plot_height(rows, series))
    positions = _positions(len(rows), series)
    handles = [
        draw_intervals(ax, heights, own, markersize=5, **_series_style(k))
        for k, (heights, own) in enumerate(zip(positions, series, strict=True))
    ]
    if len(series) > 1 or len(rows) > _MAX_UNSTRIPED_ROWS:
        for row in range(0, len(rows), 2):
            ax.axhspan(row - 0.5, row + 0.5, color="0.95", linewidth=0, zorder=-1)
    set_effect_axis(ax, xlabel, scale)
    _label_rows(ax, rows)
    _write_texts(ax, positions, series)
    if len(series) > 1 and legend:
        has_texts = any(own.texts for own in series)
        _legend(ax, handles, [own.name for own in series], raised=has_texts)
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
    ax.set(xlabel="Leverage", ylabel=as_text(f"Residual of {info.outcome}"))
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
        Series(labeller.effect(result, k), differences)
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
