"""Draw the arms' survival curves, with the numbers at risk and a note on what they show."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.messages import Note, warn
from .._estimands.survival_curves import Curve, survival_curves
from .._estimands.time_to_event import TimeToEvent
from .._report.figure_text import POINTS_PER_INCH, as_text, require_matplotlib, text_width
from .._report.labels import Labeller
from .._report.plots import get_axes, series_colour

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.lines import Line2D

    from .._report.risk_table import RiskTable

# The lengths of dashes and gaps, which tell the arms apart in grey. Their number has no factor in
# common with that of the colours, so that further arms get new combinations.
_DASHES = [
    (),
    (4, 1.5),
    (1, 1.2),
    (5, 1.2, 1, 1.2),
    (9, 2),
    (4, 1.2, 1, 1.2, 1, 1.2),
    (2.2, 3),
    (7, 1.2, 2.5, 1.2),
]
# With more censoring times than this, marks would hide the curve, so a selection is drawn.
_MAX_MARKS = 200
_SELECTED_MARKS = 60
# A horizon that is more than this many times the longest follow-up is left off the axis.
_MAX_HORIZON = 1.5
# If no band goes beyond this risk, the vertical axis shows only the part that the bands reach.
_RARE = 0.35
# The size of a new figure, without what stands below its axes, in points.
_WIDTH = 460
_HEIGHT = 230
# The room that matplotlib's default layout leaves for an axis's ticks and label, in points.
_AXIS_ROOM = 40
# Curves need at least this height, in points.
_MIN_HEIGHT = 72


def _line_style(k: int) -> dict[str, Any]:
    dashes = _DASHES[k % len(_DASHES)]
    linestyle = (0, dashes) if dashes else "-"
    return {"color": series_colour(k), "linestyle": linestyle, "linewidth": 1.4}


def _draw_curve(ax: "Axes", curve: Curve, k: int, label: str, n_arms: int) -> "Line2D":
    """Draw one arm's band, line and marks of censoring, and return the line."""
    style = _line_style(k)
    colour = style["color"]
    # Where all the bands overlap, the lines must still stand out.
    alpha = min(0.16, 0.7 / n_arms)
    ax.fill_between(
        curve.times, curve.low, curve.high, step="post", color=colour, alpha=alpha, linewidth=0
    )
    (line,) = ax.step(curve.times, curve.values, where="post", label=as_text(label), **style)
    marks = curve.censoring_times
    if len(marks) > _MAX_MARKS:
        interval = np.floor(marks * (_SELECTED_MARKS / curve.times[-1]))
        marks = marks[np.diff(interval, prepend=-1) > 0]
    heights = curve.value_at(marks)
    ax.plot(marks, heights, "|", color=colour, markersize=4.5, markeredgewidth=0.6)
    return line


def _note(estimand: TimeToEvent, curves: Sequence[Curve], labeller: Labeller) -> str:
    """What the curves, the bands and the marks are."""
    info = estimand.fitted.info
    text = "Kaplan–Meier curves"
    if estimand.has_competing:
        text = "Aalen–Johansen curves with a competing event"
    if info.strata_name is not None:
        text += f", standardized over {labeller(info.strata_name)}"
    if info.weights_name is not None:
        text += f", weighted by {labeller(info.weights_name)}"
    text += ", not adjusted for covariates. Bands are pointwise 95% confidence intervals"
    if info.cluster_name is not None:
        text += f", clustered by {labeller(info.cluster_name)}"
    text += "."
    most_marks = max(len(curve.censoring_times) for curve in curves)
    if most_marks > _MAX_MARKS:
        text += " Tick marks show a selection of the censoring times."
    elif most_marks > 0:
        text += " Tick marks show censoring."
    if info.weights_name is not None:
        text += " The numbers at risk are not weighted."
    return text


def _limits(axis: "Axis", low: float, high: float) -> tuple[float, float]:
    """These limits, unless the user has set others. A shared axis keeps room for other panels."""
    ax = axis.axes
    if axis is ax.xaxis:
        is_automatic, shared = ax.get_autoscalex_on(), ax.get_shared_x_axes()
    else:
        is_automatic, shared = ax.get_autoscaley_on(), ax.get_shared_y_axes()
    if is_automatic:
        return low, high
    set_low, set_high = axis.get_view_interval()
    if len(shared.get_siblings(ax)) > 1:
        return min(low, set_low), max(high, set_high)
    return set_low, set_high


def _set_probability_axis(ax: "Axes", curves: Sequence[Curve], rising: bool) -> None:
    """Show all of 0 to 1, unless the event is rare."""
    low, high = 0.0, 1.0
    if rising:
        highest = max(curve.high.max() for curve in curves)
        if 0 < highest < _RARE:
            high = 1.15 * highest
    else:
        fall = 1 - min(curve.low.min() for curve in curves)
        if 0 < fall < _RARE:
            low = 1 - 1.15 * fall
    margin = 0.015 * (high - low)
    ax.set_ylim(_limits(ax.yaxis, low - margin, high + margin))


def _set_time_axis(ax: "Axes", curves: Sequence[Curve], horizon: float | None) -> None:
    """Show all of the follow-up, and the horizon unless it is far beyond."""
    end = max(curve.times[-1] for curve in curves) or 1.0
    if horizon is not None and horizon <= _MAX_HORIZON * end:
        end = max(end, horizon)
    ax.set_xlim(_limits(ax.xaxis, 0, 1.02 * end))


def _mark_horizon(
    ax: "Axes", curves: Sequence[Curve], horizon: float, label: str, size: float
) -> None:
    """Draw a vertical line, and label it at the end that is further from the curves."""
    ax.axvline(horizon, color="0.45", linewidth=0.7, zorder=1)
    beside_label = np.array([0.9 * horizon, horizon])
    values = [curve.value_at(beside_label) for curve in curves]
    bottom, top = ax.get_ylim()
    at_top = top - np.max(values) >= np.min(values) - bottom
    ax.annotate(
        as_text(label),
        (horizon, 0.99 if at_top else 0.02),
        xycoords=ax.get_xaxis_transform(),
        xytext=(2 if horizon < 0.1 * ax.get_xlim()[1] else -2 - size, 0),
        textcoords="offset points",
        annotation_clip=True,
        rotation=90,
        verticalalignment="top" if at_top else "bottom",
        fontsize=size,
        color="0.3",
    )


def _set_time_ticks(ax: "Axes", table: "RiskTable", width: float, size: float) -> None:
    """Choose ticks that leave room for the counts, unless the user has set the ticks."""
    from matplotlib.ticker import AutoLocator

    ax.tick_params(axis="x", labelbottom=True)
    if isinstance(ax.xaxis.get_major_locator(), AutoLocator):
        end = ax.get_xlim()[1]
        longest_time = f"{end:.0f}" if end >= 10 else f"{end:.2g}0"
        label_width = max(table.count_width, text_width(longest_time, size))
        intervals = int(np.clip(width // (label_width + 0.6 * size), 1, 8))
        ax.locator_params(axis="x", nbins=intervals, steps=[1, 2, 5, 10])


def _free_corner(
    ax: "Axes", curves: Sequence[Curve], horizon: float | None, width: float, height: float
) -> str | None:
    """A corner in which a box of this share of the axes covers no band and not the horizon."""
    if width > 1 or height > 1:
        return None
    bottom, top = ax.get_ylim()
    start, end = ax.get_xlim()
    box_width = width * (end - start)
    box_height = height * (top - bottom)
    sides = {"left": (start, start + box_width), "right": (end - box_width, end)}
    for side, (first, last) in sides.items():
        if horizon is not None and first < horizon < last + 0.05 * (end - start):
            continue
        lowest, highest = np.inf, -np.inf
        for curve in curves:
            inside = (curve.times[:-1] <= last) & (curve.times[1:] >= first)
            lowest = curve.low[:-1][inside].min(initial=lowest)
            highest = curve.high[:-1][inside].max(initial=highest)
        if lowest > bottom + box_height:
            return f"lower {side}"
        if highest < top - box_height:
            return f"upper {side}"
    return None


def _add_legend(ax: "Axes", lines: "Sequence[Line2D]", corner: Any, size: float) -> None:
    # The text is set afterwards, because older matplotlib omits labels that start with "_".
    placeholders = ["."] * len(lines)
    legend = ax.legend(
        lines, placeholders, loc=corner, frameon=False, fontsize=size, handlelength=3
    )
    for entry, line in zip(legend.get_texts(), lines, strict=True):
        entry.set_text(line.get_label())


def _size_in_points(ax: "Axes") -> tuple[float, float]:
    scale = POINTS_PER_INCH / ax.figure.dpi
    return ax.bbox.width * scale, ax.bbox.height * scale


def _shrink(ax: "Axes", left: float, below: float) -> None:
    """Give up these shares of the axes' space, at the left and at the bottom."""
    cell = ax.get_subplotspec()
    if cell is None:
        box = ax.get_position()
        ax.set_position(box.shrunk(1 - left, 1 - below).anchored("NE", box))
        return
    # Unlike a position, a nested grid outlasts tight_layout() and subplots_adjust().
    grid = cell.subgridspec(
        2, 2, width_ratios=[left, 1 - left], height_ratios=[1 - below, below], wspace=0, hspace=0
    )
    ax.set_subplotspec(grid[0, 1])


def _make_room(ax: "Axes", table: "RiskTable") -> tuple[float, float]:
    """Keep the table in the space of the user's axes. Return the size that is left to the axes."""
    width, height = _size_in_points(ax)
    left = max(table.margin - _AXIS_ROOM / 2, 0) / width
    below = min((table.height - _AXIS_ROOM / 4) / height, 0.75)
    # Constrained layout makes the room itself.
    engine = ax.figure.figure.get_layout_engine()
    if engine is None or engine.adjust_compatible:
        _shrink(ax, left, below)
    shortfall = table.height + _MIN_HEIGHT - _AXIS_ROOM - height
    if shortfall > 0:
        inches = np.ceil(10 * (shortfall + _AXIS_ROOM) / POINTS_PER_INCH) / 10
        message = (
            "The axes are too low for the curves and the numbers at risk, so some text may be cut "
            f"off. Make the axes at least {inches:g} inches taller, or use a smaller font."
        )
        warn([Note("small axes", message)])
    return width * (1 - left), height * (1 - below)


def _font_sizes() -> tuple[float, float]:
    """The sizes of tick labels and of axis labels under matplotlib's settings, in points."""
    from matplotlib import rcParams
    from matplotlib.font_manager import FontProperties

    ticks = FontProperties(size=rcParams["xtick.labelsize"])
    labels = FontProperties(size=rcParams["axes.labelsize"])
    return ticks.get_size_in_points(), labels.get_size_in_points()


def draw_survival(estimand: TimeToEvent, ax: "Axes | None", labeller: Labeller) -> "Axes":
    """Draw the whole figure, on ``ax`` or in a new figure."""
    require_matplotlib()
    from .._report.risk_table import RiskRow, RiskTable

    info = estimand.fitted.info
    curves = survival_curves(estimand)
    rising = estimand.has_competing
    names = [labeller.arm_heading(estimand.estimates, k) for k in range(len(curves))]
    rows = [RiskRow(name, _line_style(k), curves[k].number_at_risk) for k, name in enumerate(names)]
    tick_size, label_size = _font_sizes()
    size = 0.85 * tick_size
    table = RiskTable(
        heading=labeller("Number at risk"),
        rows=rows,
        note=_note(estimand, curves, labeller),
        width=_WIDTH - _AXIS_ROOM if ax is None else _size_in_points(ax)[0] + _AXIS_ROOM / 4,
        size=size,
        top=14 + tick_size + label_size,
    )
    if ax is None:
        width, height = _WIDTH - max(table.margin, _AXIS_ROOM) - 20, _HEIGHT - 10.0
        figure_height = _HEIGHT + table.height
    else:
        width, height = _make_room(ax, table)
        figure_height = height
    ax = get_axes(ax, figure_height / POINTS_PER_INCH, _WIDTH / POINTS_PER_INCH)

    _set_time_axis(ax, curves, estimand.horizon)
    _set_time_ticks(ax, table, width, tick_size)
    _set_probability_axis(ax, curves, rising)
    if estimand.horizon is not None:
        # Tables know the horizon by this name.
        label = labeller(f"time {estimand.horizon:g}", "Horizon")
        _mark_horizon(ax, curves, estimand.horizon, label, 0.9 * size)
    lines = [_draw_curve(ax, curve, k, names[k], len(curves)) for k, curve in enumerate(curves)]
    time_name = f"{info.outcome} (days)" if info.outcome_range.durations else info.outcome
    ax.set_xlabel(as_text(labeller(info.outcome, time_name)))
    ax.set_ylabel(as_text(labeller("Cumulative incidence" if rising else "Survival probability")))
    table.draw(ax)

    # The table shows each arm's line too, so a legend that would cover something is left out.
    legend_width = max(text_width(name, size) for name in names) + 5.5 * size
    legend_height = (1.5 * len(names) + 1) * size
    corner = _free_corner(
        ax, curves, estimand.horizon, legend_width / width, legend_height / height
    )
    if corner is not None:
        _add_legend(ax, lines, corner, size)
    return ax
