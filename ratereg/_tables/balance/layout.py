"""The balance layout: a baseline table, with a line for each variable or level."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

from ..._base.messages import Topic
from ..._render.document import Entry, MixedText, Span
from ..._report.labels import has_binary_treatment
from .. import facts
from ..notes import Fact
from ..options import P_VALUE, TableOptions
from ..record import Record
from ..sheet import Column, Sheet
from ..statistics import alternatives, heading_with_size
from . import columns
from .columns import OVERALL, STD_DIFFERENCE
from .lines import JOINT_TEST, Contents, balance_lines, is_complete, summary_name
from .variables import Panel, Variable


def _arm_names(record: Record, options: TableOptions) -> list[str]:
    labeller = options.labeller
    arms = range(len(record.arm_sizes))
    if options.style.names_arms:
        return [labeller.arm_heading(record, arm) for arm in arms]
    names = [labeller.arm(record, arm) for arm in arms]
    return [labeller("Control"), labeller("Treated")] if has_binary_treatment(record) else names


def _has_sizes_in_headings(panels: Sequence[Panel], options: TableOptions) -> bool:
    return options.style.names_arms and len(panels) == 1 and panels[0].arm_sizes is not None


def _has_missing_values(panel: Panel) -> bool:
    levels = [level for variable in panel.variables for level in variable.levels]
    return not all(is_complete(level, panel) for level in levels)


def _has_size_column(panels: Sequence[Panel], stats: Sequence[str], options: TableOptions) -> bool:
    # A mean does not show how many values it is of, so the medical style always wants this column.
    is_wanted = "N" in stats or options.style.names_arms
    return is_wanted and any(map(_has_missing_values, panels))


def _summary_columns(
    panels: Sequence[Panel], arms: list[str], stats: Sequence[str], options: TableOptions
) -> Iterator[Column[Contents]]:
    headings: dict[int | None, Entry] = dict(enumerate(arms))
    if OVERALL in stats:
        headings[None] = options.labeller(OVERALL)
    sizes = panels[0].arm_sizes
    for arm, heading in headings.items():
        if sizes is not None and _has_sizes_in_headings(panels, options):
            heading = heading_with_size(heading, sizes.sum() if arm is None else sizes[arm])
        yield columns.summary_column(arm, heading, options)


def _comparison_columns(
    arms: list[str], stats: Sequence[str], options: TableOptions
) -> Iterator[Column[Contents]]:
    """Each treated arm's differences from the control, under its name if there are several."""
    for k, arm in enumerate(arms[1:]):
        own = list(columns.difference_columns(k, options)) if options.differences else []
        if STD_DIFFERENCE in stats:
            own.append(columns.std_difference_column(k, options))
        above = (Span(arm),) if len(arms) > 2 else ()
        yield from (replace(column, above=above, group=k) for column in own)


def _columns(
    panels: Sequence[Panel], stats: Sequence[str], options: TableOptions
) -> list[Column[Contents]]:
    arms = _arm_names(panels[0].fits[0][1], options)
    summaries = list(_summary_columns(panels, arms, stats, options))
    chosen = [*summaries, *_comparison_columns(arms, stats, options)]
    if P_VALUE in stats:
        chosen.append(columns.p_value_column(options))
    else:
        k = len(summaries) if options.differences else len(chosen) - 1
        chosen[k] = columns.with_lone_p_values(chosen[k], options.formats)
    if _has_size_column(panels, stats, options):
        chosen.append(columns.size_column(options))
    return chosen


def _variable_facts(
    exclusions: facts.Exclusions, stats: Sequence[str], options: TableOptions, contents: Contents
) -> list[Fact] | None:
    """What the notes say of a variable, in its first line."""
    variable = contents.variable
    if variable is None:
        return None
    record = variable.levels[0].record
    labeller = options.labeller
    found = list(exclusions.facts(contents.panel.fits[0][1]))
    if variable.trim:
        text = f"values are winsorized at {100 * variable.trim:g}% in each tail, as in the fit"
        found.append(Fact(Topic.ENTRIES, text))
    has_counts = any(other.levels and not other.is_continuous for other in contents.panel.variables)
    if has_counts and record.fit.info.weights_name is not None:
        found.append(Fact(Topic.ENTRIES, "means and percentages are weighted, but counts are not"))
    if options.differences or {P_VALUE, STD_DIFFERENCE, JOINT_TEST}.intersection(stats):
        found += facts.design_facts(record, labeller)
    elif (weights := record.fit.info.weights_name) is not None:
        found.append(
            Fact(Topic.ENTRIES, MixedText(("rows are weighted by ", labeller.words(weights))))
        )
    if options.differences:
        found += facts.error_facts(record, options, names_type=True)
    elif (cluster := record.fit.info.cluster_name) and {P_VALUE, JOINT_TEST}.intersection(stats):
        found.append(Fact(Topic.ESTIMATES, MixedText(("clustered by ", labeller.words(cluster)))))
    if options.differences and (options.formats.stars or options.formats.below == "ci"):
        found += facts.inference_facts(record, options.style)
    return found


def _entry_facts(
    panels: Sequence[Panel], stats: Sequence[str], options: TableOptions
) -> Iterator[Entry]:
    """Say what the summaries and the differences are."""
    variables = [variable for panel in panels for variable in panel.variables if variable.levels]
    records = [record for panel in panels for _, record in panel.fits]
    if variables and not options.style.names_arms:
        names = {summary_name(v, panel) for panel in panels for v in panel.variables if v.levels}
        yield f"values are {alternatives(sorted(names))}"
    if _has_size_column(panels, stats, options):
        yield MixedText(("column ", options.labeller("N"), " counts the non-missing values"))
    elif any(map(_has_missing_values, panels)):
        yield "missing values are left out"
    if any(record.fit.info.covariates and record.fit.info.n_dropped for record in records):
        yield "the table describes the estimation sample"


def _abbreviations(panels: Sequence[Panel], options: TableOptions) -> set[str]:
    """The abbreviations that the notes spell out."""
    variables = [variable for panel in panels for variable in panel.variables]
    used = set()
    if any(variable.has_median for variable in variables):
        used.add("IQR")
    if options.style.explains_abbreviations:
        if any(variable.is_continuous and not variable.has_median for variable in variables):
            used.add("SD")
        if options.differences:
            used.add(options.formats.below.upper())
    return used


def _difference_facts(
    panels: Sequence[Panel], stats: Sequence[str], options: TableOptions
) -> Iterator[Fact]:
    first = panels[0].fits[0][1]
    variables = [variable for panel in panels for variable in panel.variables if variable.levels]
    shares = "percentage points" if options.style.in_percent else "proportions"
    kinds = {"means" if variable.is_continuous else shares for variable in variables}
    quantities = alternatives(sorted(kinds) or ["means"])
    if shares in kinds and not options.style.in_percent:
        quantities += " (0.01 is 1 percentage point)"
    control = _arm_names(first, options)[0]
    from_control = () if has_binary_treatment(first) else (" from ", control)
    if options.differences:
        yield Fact(
            Topic.ENTRIES, MixedText(("differences", *from_control, f" are in {quantities}"))
        )
    if STD_DIFFERENCE in stats:
        text = ("standardized differences", *from_control, " are in pooled standard deviations")
        yield Fact(Topic.ENTRIES, MixedText(text))


def _test_facts(
    variables: Sequence[Variable], stats: Sequence[str], p_values: str
) -> Iterator[Fact]:
    if P_VALUE in stats:
        text = f"{p_values} compare all arms by the Hansen–Bowers test"
        if any(variable.has_median for variable in variables):
            text += ", on ranks where a median is shown"
        yield Fact(Topic.TESTS, text)
    elif JOINT_TEST in stats or any(variable.hidden_levels for variable in variables):
        yield Fact(Topic.TESTS, f"{p_values} are from the Hansen–Bowers joint test")


def balance(panels: list[Panel], options: TableOptions) -> Sheet[Contents]:
    """Lay out each variable's summary in each arm, and the comparisons of the arms."""
    stats = options.chosen_stats(["N", JOINT_TEST, OVERALL, P_VALUE, STD_DIFFERENCE], ["N"])
    last_rows = stats
    if options.style.names_arms:
        last_rows = [name for name in stats if name != "N"]
        if not _has_sizes_in_headings(panels, options):
            last_rows.insert(0, "N")
    first, *others = _columns(panels, stats, options)
    exclusions = facts.Exclusions([panel.fits[0][1] for panel in panels], options.labeller)
    first = replace(first, facts=partial(_variable_facts, exclusions, stats, options))

    general = [Fact(Topic.ENTRIES, text) for text in _entry_facts(panels, stats, options)]
    general += _difference_facts(panels, stats, options)
    general += facts.abbreviation_key(_abbreviations(panels, options))
    general += _test_facts(
        [variable for panel in panels for variable in panel.variables],
        stats,
        options.style.p_values,
    )
    if options.differences:
        general += facts.star_key(options, [panels[0].fits[0][1]])
    corner = options.labeller("Characteristic") if options.style.names_arms else ""
    return Sheet(
        [first, *others], balance_lines(panels, last_rows, options), general, corner, "comparisons"
    )
