"""Plots of estimates and their intervals, with a panel for each unit of measurement."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._fitting.measure import PROPORTION
from .._report.labels import Labeller, effect_headings, needs_effect_label
from .._report.plots import Series, dot_plot, get_axes, head_texts, plot_height
from .formats import Formats
from .options import TableOptions
from .record import Effect, Record, TitledRecords, each_effect

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NO_ESTIMATE = "no estimate"


class _Panel(NamedTuple):
    """The fits that share an axis, with their rows and series."""

    fits: TitledRecords
    rows: list[str]
    series: list[Series]


def _unit(record: Record) -> Hashable:
    """What estimates must have in common to share an axis."""
    if record.annotations.interacted:
        _, covariate = record.annotations.interacted[0]
        return covariate, record.fit.info.outcome
    if record.is_difference_of_proportions:
        return PROPORTION, None
    return (record.measure.unit, None) if record.measure.unit else (None, record.fit.info.outcome)


def _by_covariate(record: Record) -> list[Record]:
    """Split interactions, since each is in the outcome's units per unit of its own covariate."""
    positions: dict[str, list[int]] = {}
    for k, (_, covariate) in enumerate(record.annotations.interacted):
        positions.setdefault(covariate, []).append(k)
    return [record.select_interactions(own) for own in positions.values()] or [record]


def by_unit(fits: TitledRecords) -> list[TitledRecords]:
    """Group the fits whose estimates have the same unit."""
    fits = [(title, part) for title, record in fits for part in _by_covariate(record)]
    names = [title.name or record.fit.info.outcome for title, record in fits]
    # A blank row goes where the other fits of its name are.
    by_name = {name: _unit(r) for name, (_, r) in zip(names, fits, strict=True) if not r.omitted}
    groups: dict[Hashable, TitledRecords] = {}
    for name, (title, record) in zip(names, fits, strict=True):
        unit = by_name.get(name, _unit(record)) if record.omitted else _unit(record)
        groups.setdefault(unit, []).append((title, record))
    return list(groups.values())


def _outcome_name(fits: TitledRecords, labeller: Labeller) -> str | None:
    """The name of the fits' one outcome; None if they have several, or if it would say nothing."""
    title, record = fits[0]
    outcome = record.fit.info.outcome
    if any(other.fit.info.outcome != outcome for _, other in fits):
        return None
    if labeller.has(outcome):
        return labeller(outcome)
    # If all fits have one name, the user has named the outcome.
    if title.name is not None and len({labeller.fit(*fit) for fit in fits}) == 1:
        return labeller.fit(title, record)
    return None if record.annotations.outcome_is_time else labeller.words(outcome)


def axis_label(fits: TitledRecords, rows: Sequence[str], options: TableOptions) -> str:
    """The measure, and the outcome if there is only one and no row names it."""
    labeller = options.labeller
    fits = [fit for fit in fits if not fit[1].omitted] or fits
    _, first = fits[0]
    measure = first.measure
    has_full_name = options.style.names_arms or measure.is_range
    names = {record.full_name if has_full_name else record.measure.name for _, record in fits}
    quantity = measure.scale.name
    preposition = measure.scale.preposition
    if len(names) == 1:
        quantity = labeller(measure.name, names.pop())
        if not measure.scale.is_lift and (has_full_name or not measure.arms_have_means):
            preposition = "for"
    name = _outcome_name(fits, labeller)
    if name is None or name in rows or first.fit.info.outcome in rows:
        return quantity
    return f"{quantity} {preposition} {name}"


def _comparator(fits: TitledRecords, labeller: Labeller) -> str | None:
    """The control arm, if several arms are compared with it and all fits have the same one."""
    records = [record for _, record in fits if not record.omitted]
    for record in records:
        if record.has_contrasts or record.fit.info.treatment not in labeller.multi_arm_treatments:
            return None
    controls = {labeller.arm(record, 0) for record in records}
    return controls.pop() if len(controls) == 1 else None


def divide(ax: "Axes", heights: list[float]) -> list["Axes"]:
    """Divide the space of ``ax`` into panels, of which ``ax`` becomes the first."""
    if len(heights) == 1:
        return [ax]
    figure = ax.figure
    box = ax.get_position()
    edges = {"left": box.x0, "right": box.x1, "bottom": box.y0, "top": box.y1}
    place = ax.get_subplotspec() or figure.add_gridspec(**edges)[0]
    # A layout engine makes room for the axis labels, and otherwise the grid must.
    space = None if figure.get_constrained_layout() else 2.5 * len(heights) / sum(heights)
    grid = place.subgridspec(len(heights), 1, height_ratios=heights, hspace=space)
    ax.set_subplotspec(grid[0])
    return [ax, *(figure.add_subplot(grid[k]) for k in range(1, len(heights)))]


def _draw(panels: list[_Panel], options: TableOptions, ax: "Axes | None") -> "Axes":
    """Draw the panels one above another, and return the first."""
    heights = [plot_height(panel.rows, panel.series) + 0.3 for panel in panels]
    ax = get_axes(ax, 0.4 + 0.6 * len(panels) + 0.3 * sum(heights))
    previous_names = None
    for (fits, rows, series), axes in zip(panels, divide(ax, heights), strict=True):
        label = axis_label(fits, rows, options)
        interval = f"{100 * (1 - options.formats.alpha):g}% confidence interval"
        if control := _comparator(fits, options.labeller):
            label += f" vs {control}"
            # The words in full would often run off the figure.
            interval = options.formats.error_heading("ci")
        if fits is panels[-1].fits:
            label += f", with {interval}"
        names = [own.name for own in series]
        scale = fits[0][1].measure.scale
        dot_plot(rows, series, label, axes, scale=scale, legend=names != previous_names)
        if fits is panels[0].fits and any(own.texts for own in series):
            head_texts(axes, f"Estimate [{options.formats.error_heading('ci')}]")
        previous_names = names
    return ax


def series_of(name: str, effects: Sequence[Effect | None], formats: Formats) -> Series:
    """The points and the intervals of some effects, with a gap for each None."""
    value, low, high, upper_end = np.full((4, len(effects)), np.nan)
    for row, effect in enumerate(effects):
        if effect is None:
            continue
        _, record, k = effect
        factor = formats.factor(record)
        value[row] = factor * record.value[k]
        limits = record.effect_interval or [own[k] for own in record.interval(formats.alpha)]
        low[row], high[row] = np.multiply(factor, limits)
        if record.effect_interval is not None:
            upper_end[row] = factor * record.value[1]
    return Series(name, value, low, high, upper_end)


def by_estimator(
    fits: TitledRecords,
    estimators: list[str],
    refits: Mapping[tuple[Record, str], Record],
    options: TableOptions,
    ax: "Axes | None",
) -> "Axes":
    """Plot a row for each estimator, and a series for each effect.

    ``refits`` holds each fit under each estimator that is available for it.
    """
    labeller = options.labeller
    titles = {record: title for title, record in fits}
    panels = []
    for group in by_unit(fits):
        headings = []
        effects = []
        for heading, record, k in effect_headings(group, labeller):
            found = [refits.get((record, estimator)) for estimator in estimators]
            headings.append(str(heading))
            effects.append([None if r is None else Effect(titles[record], r, k) for r in found])
        if len(estimators) == 1 and len(effects) > 1:
            # With only one estimator, each effect gets a row, and no legend is needed.
            only_series = series_of("", [own[0] for own in effects], options.formats)
            panels.append(_Panel(group, headings, [only_series]))
        else:
            series = [
                series_of(*pair, options.formats) for pair in zip(headings, effects, strict=True)
            ]
            panels.append(_Panel(group, [labeller.estimator(name) for name in estimators], series))
    return _draw(panels, options, ax)


def _row_labels(fits: TitledRecords, labeller: Labeller) -> dict[Record, str]:
    """Each fit's row in a forest plot: its subgroup, and its outcome unless the axis names that."""
    several_outcomes = len({labeller.fit(title, record) for title, record in fits}) > 1
    name_fit = several_outcomes or not any(title.group for title, _ in fits)
    labels = {}
    for title, record in fits:
        parts = labeller.title(title._replace(span=None), record, name_fit)
        labels[record] = ": ".join(parts) or labeller("All")
    return labels


def _text(effect: Effect | None, formats: Formats) -> str:
    if effect is None:
        return ""
    if np.isnan(effect.record.value[effect.k]):
        return NO_ESTIMATE
    return str(formats.estimate_and_error(formats.rounded(effect), "ci"))


def _forest_panel(fits: TitledRecords, options: TableOptions) -> _Panel:
    labeller = options.labeller
    row_labels = _row_labels(fits, labeller)
    effects = each_effect(fits)
    name_effects = any(needs_effect_label(r) and not r.measure.is_range for _, r in fits)
    # A measure needs a series of its own only if it shares a row with another measure.
    measures = {(title.span, row_labels[record], record.measure.name) for title, record in fits}
    name_measures = len(measures) > len({(span, row) for span, row, _ in measures})
    points: dict[str, dict[tuple[str, int], Effect]] = {}
    repeats: Counter[tuple[str, str]] = Counter()
    for effect in effects:
        title, record, k = effect
        row = row_labels[record]
        legend = [labeller.user_heading(title.span)] if title.span else []
        if name_measures:
            legend.append(labeller(record.measure.name))
        if name_effects and len(fits) == 1:
            # The axis names the outcome, so the effects of a single fit can have the rows.
            row = labeller.effect(record, k)
        elif name_effects:
            legend.append(labeller.effect(record, k))
        name = ": ".join([*legend, *options.method_labels(record)])
        points.setdefault(name, {})[row, repeats[name, row]] = effect
        repeats[name, row] += 1
    rows = list(dict.fromkeys(row for by_row in points.values() for row in by_row))
    series = []
    for name, by_row in points.items():
        in_rows = [by_row.get(row) for row in rows]
        texts = [_text(effect, options.formats) for effect in in_rows]
        series.append(series_of(name, in_rows, options.formats)._replace(texts=texts))
    return _Panel(fits, [label for label, _ in rows], series)


def forest(fits: TitledRecords, options: TableOptions, ax: "Axes | None") -> "Axes":
    """Draw a forest plot of outcomes and subgroups, with a series per arm, heading or estimator."""
    return _draw([_forest_panel(group, options) for group in by_unit(fits)], options, ax)
