"""Plots of estimates and their intervals, with a panel for each unit of measurement."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._base.linalg import Array
from .._base.messages import Note, warn
from .._render.document import same_decimals
from .._report.labels import Labeller, effect_headings, needs_effect_label, warn_unused_labels
from .._report.plots import Series, dot_plot, get_axes, plot_height
from .record import Record, TitledRecords

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _Panel(NamedTuple):
    """The fits that share an axis, their rows and series, and any text to the right of each row."""

    fits: TitledRecords
    rows: list[str]
    series: list[Series]
    texts: list[str]


def _by_unit(fits: TitledRecords) -> list[TitledRecords]:
    """Group the fits whose estimates have the same unit."""

    def unit(result: Record) -> tuple[str, str]:
        known = result.measure.unit or "proportion" * result.fit.info.outcome_range.binary
        return known, "" if known else result.fit.info.outcome

    # A blank row goes where the other fits of its name are.
    by_name = {title.name or r.fit.info.outcome: unit(r) for title, r in fits if not r.omitted}
    groups: dict[tuple[str, str], TitledRecords] = {}
    for title, result in fits:
        key = by_name.get(title.name or result.fit.info.outcome) if result.omitted else None
        groups.setdefault(key or unit(result), []).append((title, result))
    return list(groups.values())


def _axis_label(fits: TitledRecords, rows: list[str], labeller: Labeller) -> str:
    fits = [fit for fit in fits if not fit[1].omitted] or fits
    measures, scale = {r.measure.name for _, r in fits}, fits[0][1].measure.scale
    quantity = labeller(measures.pop()) if len(measures) == 1 else scale.name
    if len({result.fit.info.outcome for _, result in fits}) > 1:
        return quantity
    # If all fits have one name, the user has named the outcome.
    names, outcome = {labeller.fit(*fit) for fit in fits}, fits[0][1].fit.info.outcome
    name = names.pop() if len(names) == 1 and not labeller.has(outcome) else labeller(outcome)
    return quantity if name in rows else f"{quantity} {scale.preposition} {name}"


def _divide(ax: "Axes", heights: list[float]) -> list["Axes"]:
    """Divide the space of ``ax`` into panels, of which ``ax`` becomes the first."""
    figure, box = ax.figure, ax.get_position()
    edges = {"left": box.x0, "right": box.x1, "bottom": box.y0, "top": box.y1}
    place = ax.get_subplotspec() or figure.add_gridspec(**edges)[0]
    # A layout engine makes room for the axis labels, and otherwise the grid must.
    space = None if figure.get_constrained_layout() else 2.5 * len(heights) / sum(heights)
    grid = place.subgridspec(len(heights), 1, height_ratios=heights, hspace=space)
    ax.set_subplotspec(grid[0])
    return [ax, *(figure.add_subplot(grid[k]) for k in range(1, len(heights)))]


def _draw(panels: list[_Panel], labeller: Labeller, alpha: float, ax: "Axes | None") -> "Axes":
    """Draw the panels one above another, and return the first."""
    heights = [plot_height(panel.rows, panel.series) + 0.3 for panel in panels]
    ax = get_axes(ax, 0.4 + 0.6 * len(panels) + 0.3 * sum(heights))
    axes, names = _divide(ax, heights) if panels[1:] else [ax], None
    for (fits, rows, series, texts), panel in zip(panels, axes, strict=True):
        label = _axis_label(fits, rows, labeller)
        label += f", with {100 * (1 - alpha):g}% confidence interval" * (panel is axes[-1])
        previous, names = names, [str(name) for name, *_ in series]
        ratios = fits[0][1].measure.scale.log
        dot_plot(rows, series, label, panel, ratios=ratios, legend=names != previous)
        if texts:
            right_axis = panel.secondary_yaxis("right")
            right_axis.set_ticks(range(len(rows)), texts)
            right_axis.tick_params(length=0)
            right_axis.spines["right"].set_visible(False)
    warn_unused_labels(labeller)
    return ax


def by_estimator(
    fits: TitledRecords,
    rows: list[str],
    refits: Mapping[tuple[Record, str], Record],
    labeller: Labeller,
    alpha: float,
    ax: "Axes | None",
) -> "Axes":
    """Plot a row for each estimator in ``rows``, and a series for each effect.

    ``refits`` holds each fit under each estimator that is available for it.
    """
    panels = []
    for group in _by_unit(fits):
        series: list[Series] = []
        for heading, result, k in effect_headings(group, labeller):
            values = np.full((3, len(rows)), np.nan)
            for row, estimator in enumerate(rows):
                if refit := refits.get((result, estimator)):
                    values[:, row] = [part[k] for part in (refit.estimate, *refit.interval(alpha))]
            series.append((heading, values[0], values[1], values[2]))
        names = [labeller.estimator(estimator) for estimator in rows]
        if len(rows) == 1 < len(series):
            # With only one estimator, each effect gets a row, and no legend is needed.
            estimate, low, high = np.array([effect[1:] for effect in series])[..., 0].T
            names, series = [str(effect[0]) for effect in series], [("", estimate, low, high)]
        panels.append(_Panel(group, names, series, []))
    return _draw(panels, labeller, alpha, ax)


def _forest_panel(
    fits: TitledRecords, name_estimators: bool, labeller: Labeller, alpha: float
) -> _Panel:
    several_outcomes = len({labeller.fit(title, result) for title, result in fits}) > 1
    several_measures = len({r.measure.name for _, r in fits}) > 1
    name_effects = any(needs_effect_label(result) for _, result in fits)
    has_subgroups = any(title.group for title, _ in fits)
    # By series and row: the estimate, its confidence limits and its standard error.
    points: dict[str, dict[tuple[str, int], Array]] = {}
    for title, result in fits:
        place = labeller.title(
            title._replace(span=None), result, several_outcomes or not has_subgroups
        )
        heading = labeller.user_heading(title.span) if title.span else labeller(result.measure.name)
        numbers = np.column_stack([result.value, *result.interval(alpha), result.value_error])
        for k in range(len(result.terms)):
            effect = [labeller.effect(result, k)] if name_effects else []
            # The axis names the outcome, so the effects of a single fit can have the rows.
            row, effect = (effect, []) if effect and len(fits) == 1 else (place, effect)
            legend = [heading] * bool(title.span or several_measures) + effect
            legend += [labeller.estimator(result.fit.method.estimator)] if name_estimators else []
            series = points.setdefault(": ".join(legend), {})
            text = ": ".join(row) or labeller("All")
            series[text, sum(other == text for other, _ in series)] = numbers[k]
    rows = list(dict.fromkeys(key for series in points.values() for key in series))
    values = [np.array([series.get(r, [np.nan] * 4) for r in rows]) for series in points.values()]
    lines: list[Series] = [
        (name, v[:, 0], v[:, 1], v[:, 2]) for name, v in zip(points, values, strict=True)
    ]
    if not several_outcomes and (estimated := ~np.isnan(values[0][:, 0])).any():
        # Rows of one outcome share their number of decimals.
        values[0][:, 3] = np.median(values[0][estimated, 3])
    texts = [_interval_text(*row) for row in values[0]] if len(values) == 1 else []
    return _Panel(fits, [text for text, _ in rows], lines, texts)


def forest(
    fits: TitledRecords, name_estimators: bool, labeller: Labeller, alpha: float, ax: "Axes | None"
) -> "Axes":
    """Draw a forest plot of outcomes and subgroups, with a series per arm, heading or estimator."""
    cautions = (
        f"For {labeller.fit(*fit)}: {fit[1].annotations.interval_warning}."
        for fit in fits
        if fit[1].annotations.interval_warning
    )
    warn(Note("caution", text) for text in dict.fromkeys(cautions))
    panels = [_forest_panel(group, name_estimators, labeller, alpha) for group in _by_unit(fits)]
    return _draw(panels, labeller, alpha, ax)


def _interval_text(value: float, low: float, high: float, error: float) -> str:
    """``1.2 [0.3, 2.1]``, with enough decimals for two significant digits of the standard error."""
    if np.isnan(value):
        return "no estimate"
    decimals = int(np.clip(1 - np.floor(np.log10(error)), 0, 3)) if error > 0 else 3
    figures = same_decimals([value, low, high], decimals, error)
    return "{} [{}, {}]".format(*figures).replace("-", "−")
