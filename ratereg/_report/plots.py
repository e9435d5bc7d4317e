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

# The Okabe–Ito palette suits colour-blind readers, and the markers distinguish series in greyscale.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^Dvp<>"

# A name, a value for each row, and optionally the lower and upper confidence limits.
Series = tuple[Any, Array, Array | None, Array | None]


def get_axes(ax: "Axes | None", height: float) -> "Axes":
    """Return ``ax``, or the axes of a new figure, without the top and right spines."""
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError:
            raise ImportError("Plots need matplotlib: pip install matplotlib") from None
        ax = pyplot.subplots(figsize=(6.4, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _escape(name: Any) -> str:
    # matplotlib would parse the text between two dollar signs as mathematics.
    return one_line(name).replace("$", r"\$")


def _series_style(k: int) -> dict[str, Any]:
    """The colour and marker of series ``k``."""
    return {"color": _COLOURS[k % len(_COLOURS)], "marker": _MARKERS[k % len(_MARKERS)]}


def _legend(ax: "Axes", handles: list[Any], names: Sequence[Any]) -> None:
    """Add a legend above the axes, with as many columns as fit."""
    width = 13 * ax.bbox.width / ax.figure.dpi  # in characters
    columns = int(np.clip(width // (max(len(str(name)) for name in names) + 7), 1, len(handles)))
    above_axes: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1.0)}
    legend = ax.legend(handles, ["."] * len(handles), frameon=False, ncols=columns, **above_axes)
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
    else:
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if decades < 3 else (1,)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_locator(ticker.NullLocator())


def plot_height(rows: Sequence[Any], series: Sequence[Series]) -> float:
    """The height that a dot plot needs, in rows of a single series."""
    return len(rows) * max(1, 0.55 * len(series))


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
    step = min(0.22, 0.7 / len(series))
    handles = []
    for k, (_, values, low, high) in enumerate(series):
        positions = np.arange(len(rows)) + (k - (len(series) - 1) / 2) * step
        handles += ax.plot(values, positions, linestyle="none", markersize=5, **_series_style(k))
        if low is not None and high is not None:
            ax.hlines(positions, low, high, color=_series_style(k)["color"], linewidth=1.4)
    for row in range(0, len(rows) if len(series) > 1 or len(rows) > 12 else 0, 2):
        ax.axhspan(row - 0.5, row + 0.5, color="0.95", linewidth=0, zorder=-1)
    ax.axvline(int(ratios), color="0.4", linewidth=0.8, zorder=0)
    if ratios:
        _log_axis(ax)
    else:
        ax.locator_params(axis="x", nbins=6)
    ax.set_yticks(range(len(rows)), [_escape(row) for row in rows])
    ax.set_ylim(len(rows) - 0.5, -0.5)
    row_points = 72 * ax.bbox.height / ax.figure.dpi / len(rows)
    ax.tick_params(axis="y", length=0, **({"labelsize": row_points} if row_points < 9 else {}))
    ax.set_xlabel(_escape(xlabel))
    if len(series) > 1 and legend:
        _legend(ax, handles, [name for name, *_ in series])
    return ax


def plot_leverage(
    resid: Array, leverage: Array, arm: Array, info: ExperimentInfo, ax: "Axes | None"
) -> "Axes":
    """Plot the residuals against the leverages, with a series for each arm."""
    ax = get_axes(ax, 4.0)
    style: dict[str, Any] = {"markersize": 4, "markerfacecolor": "none", "markeredgewidth": 0.8}
    style |= {"linestyle": "none", "rasterized": len(resid) > 10_000}
    handles = []
    for k in range(len(info.arms)):
        handles += ax.plot(leverage[arm == k], resid[arm == k], **style, **_series_style(k))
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
    if not len(balance):
        raise ValueError("The model has no covariates to show. Add some to the formula.")
    columns = enumerate(balance.to_numpy().T)
    series = [(labeller.effect(result, k), column, None, None) for k, column in columns]
    rows = [labeller(covariate) for covariate in balance.index]
    warn_unused_labels(labeller)
    height = 0.3 if len(balance) < 15 else 0.18
    ax = dot_plot(rows, series, "Standardised difference from the control", ax, height)
    for guide in (-0.1, 0.1):
        ax.axvline(guide, color="0.6", linewidth=0.8, linestyle=":", zorder=0)
    limit = max(map(abs, ax.get_xlim()))
    ax.set_xlim(-limit, limit)
    return ax
