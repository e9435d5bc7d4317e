"""The outcomes layout, with a row for each outcome and a panel for each subgroup."""

from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

from ..._estimands import OPTIONAL_STATISTICS
from ..._fitting.measure import Scale
from ..._inputs.subgroups import Group
from ..._render.document import Entry, Grid, MixedText, Row, Span, decorate, integer, p_number
from ..._report.labels import joined, needs_effect_label
from ..foot import (
    RANDOMIZATION_P,
    count_headings,
    count_of_arm,
    estimand_entries,
    estimand_statistics,
    p_values,
)
from ..notes import Shown, method_notes
from ..options import TableOptions, stack
from ..record import Record, TitledRecords
from .notes import outcome_facts

# If columns for each arm would make a table wider than this, each arm gets a row.
_MAX_COLUMNS = 9
_SIZES = "N", "Clusters"


class _Heading(NamedTuple):
    """The heading above a group of columns, and the name and scale of their estimates."""

    words: tuple[str, ...]
    name: str
    scale: Scale


# A fit, and the position of one of its effects, under each heading of a row.
_Line = dict[_Heading, tuple[Record, int]]
_Column = tuple[Any, str]


class _RowKey(NamedTuple):
    """Identifies an outcome's row. ``repeat`` numbers the fits that would share a cell."""

    panel: Group
    label: str
    repeat: int

    @property
    def heading(self) -> Entry:
        """The label, numbered if it is repeated."""
        return MixedText((self.label, f" ({self.repeat})")) if self.repeat > 1 else self.label


def _column_names(fits: TitledRecords) -> dict[Record, str]:
    """Each fit's column heading: its measure, or "Effect" or "Ratio" if a family has several."""
    names: dict[Any, set[str]] = {}
    for title, result in fits:
        names.setdefault((title.family, result.measure.scale), set()).add(result.measure.name)
    return {
        r: r.measure.scale.name
        if title.family and len(names[title.family, r.measure.scale]) > 1
        else r.measure.name
        for title, r in fits
    }


def _arrange(
    fits: TitledRecords, options: TableOptions, arms_in_rows: bool
) -> dict[_RowKey, dict[str, _Line]]:
    """Group the effects by outcome, then by arm if the arms get rows, then by heading."""
    labeller, occurrences = options.labeller, Counter[Any]()
    multi_arm_spans = {title.span for title, result in fits if needs_effect_label(result)}
    panels = list(dict.fromkeys(title.group for title, _ in fits))
    rows: dict[_RowKey, dict[str, _Line]] = {}
    names = _column_names(fits)
    for title, result in sorted(fits, key=lambda fit: panels.index(fit[0].group)):
        for k in range(len(result.terms)):
            arm = labeller.effect(result, k) if arms_in_rows else ""
            words = [labeller.user_heading(title.span)] if title.span else []
            words += (
                [labeller.effect(result, k)] if title.span in multi_arm_spans and not arm else []
            )
            heading = _Heading(
                (*words, *options.method_labels(result)), names[result], result.measure.scale
            )
            place = title.group, labeller.fit(title, result)
            occurrences[place, arm, heading] += 1
            row = rows.setdefault(_RowKey(*place, occurrences[place, arm, heading]), {})
            row.setdefault(arm, {})[heading] = result, k
    return rows


def _entries(result: Record, k: int, options: TableOptions) -> dict[str, Entry]:
    """Every statistic that a row can show for effect ``k``, by name."""
    estimate, error = options.cells(result, k, _below(result.measure.scale, options))
    means, by_arm, groups = options.means(result), dict[str, Entry](), result.fit.design.groups()
    sds, with_sd = options.means(result, result.observed.sd), options.asks_for("SD")
    with_sd &= result.measure.arms_have_means
    for role, arm in (("Control", 0), ("Treated", result.treated[k])):
        if arm is None:
            continue
        if result.measure.mean_name:
            mean = (
                MixedText((means[arm], " ", decorate(sds[arm], "(", ")")))
                if with_sd
                else means[arm]
            )
            by_arm[f"{role} mean"] = count_of_arm(result.observed.events, result, arm) or mean
        for heading, counts in result.annotations.arm_counts.items():
            by_arm[f"{role} {heading.lower()}"] = count_of_arm(counts, result, arm)
    entries = {
        **by_arm,
        "estimate": estimate,
        "error": error,
        **{heading: p_number(p[k]) for heading, p in p_values(result).items()},
        "Adjusted p": p_number(result.starred_p[k]),
        **estimand_entries(result, options),
        "N": integer(result.fit.info.nobs),
        "Clusters": integer(groups["Clusters"]) if "Clusters" in groups else "",
    }
    return dict.fromkeys(entries, "") if result.omitted else entries


def _below(scale: Scale, options: TableOptions) -> str:
    """Which measure of uncertainty is shown beside an estimate: "se", "t" or "ci"."""
    return scale.outcomes_below if options.below == "se" else options.below


def _first_effects(lines: dict[str, _Line]) -> _Line:
    """The first of an outcome's effects under each heading, whichever arm's row that is in."""
    first: _Line = {}
    for line in lines.values():
        first |= {heading: effect for heading, effect in line.items() if heading not in first}
    return first


def _columns(
    outcomes: list[dict[str, _Line]], order: list[str], options: TableOptions
) -> list[_Column]:
    """The heading and the statistic of each column.

    A mean or a sample size that is the same under all headings gets one column, with heading None.
    """
    lines = [*map(_first_effects, outcomes), *(line for row in outcomes for line in row.values())]
    rows = [{key: _entries(*effect, options) for key, effect in line.items()} for line in lines]
    present = {(heading, stat) for row in rows for heading, cell in row.items() for stat in cell}
    shared = [
        stat
        for stat in order
        if (stat in _SIZES or stat.startswith(("Control ", "Treated ")))
        and any(stat == other for _, other in present)
        and all(len({str(cell.get(stat)) for cell in row.values()}) == 1 for row in rows)
    ]
    columns: list[_Column] = [(None, stat) for stat in shared if stat not in _SIZES]
    for heading in dict.fromkeys(heading for row in rows for heading in row):
        columns += [(heading, s) for s in order if s not in shared and (heading, s) in present]
    return columns + [(None, stat) for stat in shared if stat in _SIZES]


def _rows(
    label: Entry, lines: dict[str, _Line], columns: list[_Column], options: TableOptions
) -> Iterator[Row]:
    """Yield an outcome's row, and a row for each of its arms if the arms get rows."""

    def cells(line: _Line, of_fit: bool | None) -> Iterator[Entry]:
        """The statistics of the whole fit, those of the effect, or with None both."""
        entries = {heading: _entries(*effect, options) for heading, effect in line.items()}
        for heading, stat in columns:
            if (heading := heading or next(iter(line))) not in line:
                yield ""
                continue
            result = line[heading][0]
            one_arm = len(result.fit.info.arms) == 2
            once = stat.startswith(
                (*_SIZES, "Control ", *result.annotations.statistics, *["Treated "] * one_arm)
            )
            yield entries[heading].get(stat, "") if of_fit in (None, once) else ""

    yield Row([label, *cells(_first_effects(lines), None if "" in lines else True)])
    for arm, line in lines.items():
        if arm:
            yield Row([arm, *cells(line, False)], indent=True)


def _statistics(results: list[Record], options: TableOptions) -> tuple[list[str], bool]:
    """The statistics that get columns, in order, and whether the means come with their SDs."""
    all_binary = all(result.observed.events is not None for result in results)
    adjusted = any(result.adjusted_p is not None for result in results)
    means, extra = ["Control mean", "Treated mean"], estimand_statistics(results)
    counts = count_headings(results)
    optional = [
        RANDOMIZATION_P,
        "Clusters",
        *OPTIONAL_STATISTICS,
        *["Treated mean"] * (not all_binary),
    ]
    # A contrast has no arm of its own, and need not involve the control.
    contrasts = all(result.has_contrasts for result in results)
    optional += ["SD", *["Control mean"] * contrasts]
    optional += ["N"] * all(result.annotations.arm_counts for result in results)
    stats = options.chosen_stats(
        [*counts, *means[: 2 - contrasts], "SD", "p-value", RANDOMIZATION_P, *_SIZES, *extra],
        optional,
    )
    stats += ["estimate", "error", *["Adjusted p"] * adjusted]
    order = [f"{role} {c.lower()}" for c in counts if c in stats for role in ("Control", "Treated")]
    tests = ["p-value", RANDOMIZATION_P, "Adjusted p"]
    order += [
        stat for stat in [*means, "estimate", "error", *tests, *extra, *_SIZES] if stat in stats
    ]
    has_sd = any(r.measure.arms_have_means and r.observed.events is None for r in results)
    return order, has_sd and "SD" in stats and any(mean in stats for mean in means)


def outcomes(fits: TitledRecords, options: TableOptions) -> tuple[Grid, list[Entry]]:
    """Lay out a row for each outcome: control mean, effects, standard errors and p-values."""
    labeller, results = options.labeller, [result for _, result in fits if not result.omitted]
    all_binary = all(result.observed.events is not None for result in results)
    order, with_sd = _statistics(results, options)
    for arms_in_rows in (False, True):
        rows = _arrange(fits, options, arms_in_rows)
        columns = _columns(list(rows.values()), order, options)
        if len(columns) <= _MAX_COLUMNS or all(len(result.terms) == 1 for result in results):
            break

    shown = [
        (key, heading, result)
        for key, row in rows.items()
        for line in row.values()
        for heading, (result, _) in line.items()
        if not result.omitted
    ]

    def title(heading: _Heading, stat: str) -> Entry:
        if stat == "estimate":
            return labeller(heading.name)
        if stat == "error":
            return labeller(options.below_heading(_below(heading.scale, options)))
        names = {r.measure.mean_name for _, h, r in shown if heading in (None, h)} - {""}
        name = names.pop() if len(names) == 1 else "mean"
        return labeller(stat, stat.replace(" mean", "" if all_binary else f" {name}"))

    spanning = [Span(joined(h.words, ": "), h) if h and h.words else "" for h, _ in columns]
    header: list[list[Entry]] = [["", *spanning]] if any(spanning) else []
    header.append(["", *(title(*column) for column in columns)])
    panels: dict[Group, list[Row]] = {}
    for key, row in rows.items():
        panels.setdefault(key.panel, []).extend(_rows(key.heading, row, columns, options))
    grid = Grid(header, stack(panels, labeller), "l" + "c" * len(columns), narrow=True)
    places: Shown = [
        ([key.heading, joined(h.words or [labeller(h.name)], ": "), labeller.group(key.panel)], r)
        for key, h, r in shown
    ]
    unnamed = {result for _, heading, result in shown if heading.name != result.measure.name}
    notes: list[Entry] = ["Standard deviations are in parentheses after the means."] * with_sd
    notes += method_notes(places, True, labeller, outcome_facts(results, unnamed, options))
    return grid, notes + options.star_key("Adjusted p" in order)
