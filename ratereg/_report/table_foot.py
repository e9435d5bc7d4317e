"""The rows under the rule of a table: the statistics of each fit, and the user's own lines."""

import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from .._estimation.designs import PAIRS
from .._fitting.estimates import Estimates
from .document import Entry, Grid, Number, Phrase, Row, integer, number, p_number
from .table_style import Style

# Each line's heading, and its entry for one fit.
Lines = Iterator[tuple[Entry, Entry]]


def error_name(result: Estimates, style: Style) -> str:
    """The standard error's name in print."""
    between = "Matched pairs" if result.design.matched else "Between strata"
    return style.labeller(result.error_name, between if result.error_name == PAIRS else None)


def event_rate(result: Estimates, arm: int) -> Entry | None:
    """``27/295 (9.2%)``, if the outcome is of zeros and ones."""
    if (events := result.observed.events) is None:
        return None
    size = result.info.counts.sum(0)[arm]
    percent = Number(f"{100 * events[arm] / size:.1f}", aligned=False)
    return Phrase((integer(events[arm]), "/", integer(size), " (", percent, "%)"))


def _by_arm(heading: str, result: Estimates, style: Style) -> Iterator[tuple[Entry, int]]:
    labeller = style.labeller
    if len(result.terms) == 1 and result.info.treatment not in labeller.multi_arm_treatments:
        yield from (
            (labeller(f"{heading}, control"), 0),
            (labeller(f"{heading}, treated"), result.treated[0]),
        )
        return
    yield Phrase((labeller(heading), ", ", labeller.arm(result, 0))), 0
    for k, arm in enumerate(result.treated):
        yield Phrase((labeller(heading), ", ", labeller.effect(result, k))), arm


def _sizes(result: Estimates, style: Style) -> Lines:
    sizes = result.info.counts.sum(0)
    return ((heading, integer(sizes[arm])) for heading, arm in _by_arm("N", result, style))


def _events(result: Estimates, style: Style) -> Lines:
    return ((text, event_rate(result, arm) or "") for text, arm in _by_arm("Events", result, style))


def _p_values(result: Estimates, style: Style) -> Lines:
    heading = style.labeller("p-value")
    for k, p in enumerate(result.p_value):
        several = len(result.terms) > 1
        yield (
            Phrase((heading, ", ", style.labeller.effect(result, k))) if several else heading,
            p_number(p),
        )


def _groups(*headings: str) -> Callable[[Estimates, Style], Lines]:
    return lambda result, style: (
        (style.labeller(heading), integer(size))
        for heading, size in result.design.groups().items()
        if heading in headings
    )


def covariate_terms(result: Estimates) -> tuple[list[str], list[str], int]:
    """The covariates' terms: the ordinary ones, the sets of effects, and the former's columns."""
    used = set(result.covariates if result.adjusted else ())
    ordinary, fixed_effects, columns = [], [], len(used)
    for name, term_columns, categorical in result.info.terms:
        if used.isdisjoint(term_columns):
            continue
        if categorical and len(term_columns) > 1:
            fixed_effects.append(name)
            columns -= len(used.intersection(term_columns))
        else:
            ordinary.append(name)
    return ordinary, fixed_effects, columns


def _covariates(result: Estimates, style: Style) -> Lines:
    labeller, (_, fixed_effects, columns) = style.labeller, covariate_terms(result)
    yield labeller("Covariates"), integer(columns)
    for term in fixed_effects:
        yield Phrase((labeller(term), " effects")), labeller("Yes")


def _interacted(result: Estimates, style: Style) -> Lines:
    if result.adjusted:
        yield (
            style.labeller("Interacted"),
            style.labeller("Yes" if result.info.interacted else "No"),
        )


def estimand_statistics(results: Iterable[Estimates]) -> list[str]:
    """The headings of the statistics that the estimands add."""
    # Every table accepts the first-stage F in stats=, and shows it for the fits that have one.
    return list(dict.fromkeys(["First-stage F", *(key for r in results for key in r.statistics)]))


def statistic(heading: str, result: Estimates) -> Entry:
    """One of the `estimand_statistics`; empty if the fit has none."""
    return number(result.statistics[heading], 1, tiny=False) if heading in result.statistics else ""


def _lines(stat: str, result: Estimates, style: Style) -> Lines:
    if stat in result.statistics:
        yield style.labeller(stat), statistic(stat, result)
    elif stat in _STATS:
        yield from _STATS[stat](result, style)


def _one(
    heading: str, entry: Callable[[Estimates, Style], Entry]
) -> Callable[[Estimates, Style], Lines]:
    return lambda result, style: iter([(style.labeller(heading), entry(result, style))])


_STATS: dict[str, Callable[[Estimates, Style], Lines]] = {
    "N": _one("N", lambda result, _: integer(result.info.nobs)),
    "N by arm": _sizes,
    "Control mean": _one("Control mean", lambda r, style: style.means(r, r.observed.mean)[0]),
    "Events": _events,
    "p-value": _p_values,
    "Strata": _groups("Strata", "Pairs"),
    "Clusters": _groups("Clusters"),
    "Covariates": _covariates,
    "Interacted": _interacted,
    "Estimator": _one("Estimator", lambda r, style: style.labeller.estimator(r.method.estimator)),
    "Standard error": _one("Standard error", error_name),
}


def foot(results: Sequence[Estimates], style: Style) -> list[Row]:
    """The rows under the rule of the regression layout."""
    rows = []
    if any(result.measure.needs_label for result in results):
        rows.append(
            Row([style.labeller("Measure"), *(style.labeller(r.measure.name) for r in results)])
        )
    valid = list(_STATS)
    valid[valid.index("Strata") : valid.index("Strata")] = estimand_statistics(results)
    for stat in style.chosen_stats(
        valid, (name for name in valid if name not in ("Events", "p-value"))
    ):
        columns = [dict(_lines(stat, result, style)) for result in results]
        absent = style.labeller("No") if stat == "Covariates" else ""
        for heading in dict.fromkeys(heading for column in columns for heading in column):
            rows.append(Row([heading, *(column.get(heading, absent) for column in columns)]))
    return [row._replace(rule=k == 0) for k, row in enumerate(rows)]


def _user_entry(value: Any, style: Style) -> Entry:
    if value is None:
        return ""
    if pd.api.types.is_bool(value):
        return style.labeller("Yes" if value else "No")
    if isinstance(value, numbers.Integral):
        return integer(int(value))
    return (
        number(float(value), style.digits)
        if isinstance(value, numbers.Real)
        else style.labeller.own(value)
    )


def with_own_rows(grid: Grid, rows: Any, style: Style) -> Grid:
    """The grid with the user's lines at its end."""
    if rows is None:
        return grid
    if not isinstance(rows, Mapping):
        raise ValueError(
            "rows must be a dict from headings to entries, such as {'Sample': ['All', 'Girls']}."
        )
    added, width = list[Row](), len(grid.align) - 1
    for heading, given in rows.items():
        values = list(given) if pd.api.types.is_list_like(given) else [given] * width
        if len(values) != width or isinstance(given, Mapping):
            raise ValueError(
                f"rows= must give {heading!r} a list with one entry for each of the {width} "
                "columns, or one entry for all. None leaves a cell empty."
            )
        entries = [style.labeller.own(heading), *(_user_entry(value, style) for value in values)]
        added.append(Row(entries, rule=not (added or any(row.rule for row in grid.rows))))
    return grid._replace(rows=[*grid.rows, *added])
