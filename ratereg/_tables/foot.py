"""The foot of a table: the statistics of each fit, and the rows that the user adds."""

import numbers
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from .._base.linalg import Array
from .._base.messages import Note, warn
from .._estimands import OPTIONAL_STATISTICS
from .._methods.designs import PAIRS
from .._render.document import (
    Entry,
    Grid,
    MixedText,
    Number,
    Row,
    bracketed,
    integer,
    number,
    p_number,
    same_decimals,
)
from .._report.labels import Labeller, joined
from .options import TableOptions
from .record import Record

RANDOMIZATION_P = "Randomization p"


def error_name(result: Record, labeller: Labeller) -> str:
    """The label of the standard error that was used."""
    between = "Matched pairs" if result.fit.design.matched else "Between strata"
    return labeller(result.error_name, between if result.error_name == PAIRS else None)


def count_of_arm(counts: Array | None, result: Record, arm: int) -> Entry:
    """A count of an arm's rows, as ``27/295 (9.2%)``; blank if there are no counts."""
    if counts is None:
        return ""
    size = result.fit.info.counts.sum(0)[arm]
    return MixedText((integer(counts[arm]), "/", integer(size), " ", percent(counts[arm] / size)))


def percent(share: float) -> MixedText:
    """A share, as ``(9.2%)``."""
    return MixedText(("(", Number(f"{100 * abs(share):.1f}", aligned=False), "%)"))


def _by_arm(heading: str, result: Record, labeller: Labeller) -> list[tuple[Entry, int]]:
    """The row heading and the index of each arm, for a statistic that is shown by arm."""
    info = result.fit.info
    if len(info.arms) == 2 and info.treatment not in labeller.multi_arm_treatments:
        headings: list[Entry] = [labeller(f"{heading}, {role}") for role in ("control", "treated")]
    else:
        arms = [labeller.arm(result, 0), *labeller.treated_arms(result)]
        headings = [joined([labeller(heading), arm]) for arm in arms]
    return list(zip(headings, range(len(info.arms)), strict=True))


def p_values(result: Record) -> dict[str, Array]:
    """The p-values that ``stats=`` can ask for, by heading."""
    randomization = (
        {} if result.randomization_p is None else {RANDOMIZATION_P: result.randomization_p}
    )
    return {"p-value": result.p_value, **randomization}


def covariate_terms(result: Record) -> tuple[list[str], list[str], int]:
    """Return the ordinary terms, the fixed-effect terms, and the number of ordinary columns."""
    used = set(result.fit.covariates if result.fit.adjusted else ())
    ordinary, fixed_effects, columns = [], [], len(used)
    for name, term_columns, levels, _ in result.fit.info.terms:
        if used.isdisjoint(term_columns):
            continue
        if levels and len(term_columns) > 1:
            fixed_effects.append(name)
            columns -= len(used.intersection(term_columns))
        else:
            ordinary.append(name)
    return ordinary, fixed_effects, columns


def estimand_statistics(results: Iterable[Record]) -> list[str]:
    """The headings of the statistics that the estimands add."""
    headings = [heading for result in results for heading in result.annotations.statistics]
    return list(dict.fromkeys([*OPTIONAL_STATISTICS, *headings]))


def _lines(stat: str, result: Record, options: TableOptions) -> Iterator[tuple[Entry, Entry]]:
    """The heading and the entry of each row that a statistic adds for one fit."""
    labeller = options.labeller
    match stat:
        case _ if result.omitted:
            return
        case _ if stat in result.annotations.statistics:
            yield labeller(stat), estimand_entries(result, options)[stat]
        case _ if stat in result.annotations.arm_counts or stat == "Events":
            counts = result.annotations.arm_counts.get(stat, result.observed.events)
            for heading, arm in _by_arm(stat, result, labeller):
                yield heading, count_of_arm(counts, result, arm)
        case "N":
            yield labeller(stat), integer(result.fit.info.nobs)
        case "N by arm":
            for heading, arm in _by_arm("N", result, labeller):
                yield heading, integer(result.fit.info.counts[:, arm].sum())
        case "Control mean" if result.measure.mean_name:
            yield labeller(f"Control {result.measure.mean_name}"), options.means(result)[0]
        case _ if stat in p_values(result):
            for k, p in enumerate(p_values(result)[stat]):
                effect = [labeller.effect(result, k)] if len(result.terms) > 1 else []
                yield joined([labeller(stat), *effect]), p_number(p)
        case "Strata" | "Clusters":
            for heading, size in result.fit.design.groups().items():
                if heading == stat or (heading, stat) == ("Pairs", "Strata"):
                    yield labeller(heading), integer(size)
        case "Covariates":
            _, fixed_effects, columns = covariate_terms(result)
            yield labeller(stat), integer(columns)
            for term in fixed_effects:
                yield MixedText((labeller(term), " effects")), labeller("Yes")
        case "Interacted" if result.fit.adjusted:
            yield labeller(stat), labeller("Yes" if result.fit.info.interacted else "No")
        case "Estimator":
            yield labeller(stat), labeller.estimator(result.fit.method.estimator)
        case "Standard error":
            yield labeller(stat), error_name(result, labeller)


def estimand_entries(result: Record, options: TableOptions) -> dict[str, Entry]:
    """The formatted statistics that a fit's estimand adds, by heading."""

    def entry(value: float | tuple[float, float]) -> Entry:
        if isinstance(value, tuple):
            decimals, error = options.digits.of_estimates(result), result.std_error.min()
            return bracketed(*same_decimals(value, decimals, error))
        return integer(value) if isinstance(value, int) else number(value, 1, tiny=False)

    return {heading: entry(value) for heading, value in result.annotations.statistics.items()}


def count_headings(results: Iterable[Record]) -> list[str]:
    """The headings of the counts by arm that the estimands add."""
    return list(
        dict.fromkeys(heading for result in results for heading in result.annotations.arm_counts)
    )


def foot(results: Sequence[Record], options: TableOptions) -> list[Row]:
    """The rows of statistics below the estimates in the regression layout."""
    labeller, rows = options.labeller, []
    if any(result.measure.needs_label for result in results):
        rows.append(Row([labeller("Measure"), *(labeller(r.measure.name) for r in results)]))
    counts = count_headings(results)
    valid = ["N", "N by arm", *counts, "Control mean", *["Events"] * ("Events" not in counts)]
    valid += ["p-value", RANDOMIZATION_P, *estimand_statistics(results)]
    valid += ["Strata", "Clusters", "Covariates", "Interacted", "Estimator", "Standard error"]
    # Counts by arm show the arms' sizes too.
    optional = ["p-value", RANDOMIZATION_P, *{"Events"} - {*counts}]
    optional += ["Control mean"] * all(result.has_contrasts for result in results)
    optional += ["N by arm"] * all(result.annotations.arm_counts for result in results)
    for stat in options.chosen_stats(valid, optional):
        columns = [dict(_lines(stat, result, options)) for result in results]
        if stat == "Events" and not any(any(column.values()) for column in columns):
            text = "stats='Events' shows nothing: it needs a binary outcome, without weights."
            warn([Note("unused option", text)])
        absent = [labeller("No") if stat == "Covariates" and not r.omitted else "" for r in results]
        for heading in dict.fromkeys(heading for column in columns for heading in column):
            rows.append(
                Row([heading, *(c.get(heading, a) for c, a in zip(columns, absent, strict=True))])
            )
    return [row._replace(rule=k == 0) for k, row in enumerate(rows)]


def _user_entry(value: Any, options: TableOptions) -> Entry:
    """Format one value from ``rows=``."""
    if value is None:
        return ""
    if pd.api.types.is_bool(value):
        return options.labeller("Yes" if value else "No")
    if isinstance(value, numbers.Integral):
        return integer(int(value))
    if isinstance(value, numbers.Real):
        return number(float(value), options.digits.of_others())
    return options.labeller.user_text(value)


def with_user_rows(grid: Grid, rows: Any, options: TableOptions) -> Grid:
    """Append the rows that the user gave in ``rows=`` to the grid."""
    if rows is None:
        return grid
    if not isinstance(rows, Mapping):
        example = "{'Sample': ['All', 'Girls']}"
        raise ValueError(f"rows must be a dict from headings to entries, such as {example}.")
    added, width = list[Row](), len(grid.align) - 1
    for heading, given in rows.items():
        values = list(given) if pd.api.types.is_list_like(given) else [given] * width
        if len(values) != width or isinstance(given, Mapping):
            raise ValueError(
                f"rows= must give {heading!r} a list with one entry for each of the {width} "
                "columns, or a single entry for all of them. None leaves a cell empty."
            )
        entries = [
            options.labeller.user_text(heading),
            *(_user_entry(value, options) for value in values),
        ]
        added.append(Row(entries, rule=not (added or any(row.rule for row in grid.rows))))
    return grid._replace(rows=[*grid.rows, *added])
