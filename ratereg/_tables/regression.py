"""The regression layout: a column for each fit, with estimates above their standard errors."""

from collections.abc import Iterator, Sequence
from functools import partial

from .._base.messages import Topic
from .._render.document import Entry, MixedText, Span
from .._report.labels import Labeller, names_control
from . import facts
from .foot import chosen_stats, foot
from .notes import Fact
from .options import ADJUSTED_P, TableOptions
from .record import Effect, Record, TitledRecords, each_effect
from .sheet import Column, Line, Sheet, column_of, statistic_line
from .statistics import detectable_effect_note, interaction_note


def _is_expression(record: Record, labeller: Labeller) -> bool:
    """Whether the outcome would print as code, such as ``np.log(y)``."""
    outcome = record.fit.info.outcome
    return "(" in outcome and not labeller.has(outcome)


def _names(fits: TitledRecords, labeller: Labeller) -> list[str]:
    """Each column's name: the user's name for the fit, or else its outcome."""
    names = []
    for title, record in fits:
        spanned = {
            other.fit.info.outcome for t, other in fits if title.span and t.span == title.span
        }
        # A heading over the fits of one outcome names that outcome.
        is_named_above = title.name is None and len(spanned) == 1
        if is_named_above and _is_expression(record, labeller):
            names.append("")
        else:
            names.append(labeller.fit(title, record))
    return names


def _has_one_outcome(fits: TitledRecords) -> bool:
    return len({record.fit.info.outcome for _, record in fits}) == 1


def _headers(fits: TitledRecords, labeller: Labeller) -> Iterator[list[Entry]]:
    """Each column's headings, from the top down."""
    has_subgroups = any(title.group for title, _ in fits)
    has_one_outcome = _has_one_outcome(fits)
    for k, ((title, record), name) in enumerate(zip(fits, _names(fits, labeller), strict=True), 1):
        spanning = Span(labeller.user_heading(title.span)) if title.span else ""
        if has_subgroups:
            fit = Span(labeller.fit(title, record), title.span)
            yield [spanning, fit, f"({k})", labeller.group(title.group)]
            continue
        # A fit's name replaces its outcome, unless the user gave a label for the outcome too.
        outcome = record.fit.info.outcome
        is_labelled_too = title.name is not None and labeller.has(outcome)
        if is_labelled_too and not has_one_outcome and labeller(outcome) != name:
            yield [spanning, f"({k})", name, labeller(outcome)]
        else:
            yield [spanning, f"({k})", name, ""]


def _outcome_fact(fits: TitledRecords, labeller: Labeller) -> Iterator[Fact]:
    """Name the one outcome of all columns, if no heading does."""
    record = fits[0][1]
    if not _has_one_outcome(fits) or any(title.group for title, _ in fits):
        return
    outcome = record.fit.info.outcome
    is_bare_time = record.annotations.outcome_is_time and not labeller.has(outcome)
    if is_bare_time or _is_expression(record, labeller):
        return
    if labeller(outcome) not in _names(fits, labeller):
        yield Fact(Topic.ENTRIES, MixedText(("the outcome is ", labeller(outcome))))


def _error_fact(records: Sequence[Record], options: TableOptions) -> Fact:
    """Say what the parentheses or brackets under the estimates contain."""
    formats = options.formats
    if formats.below == "ci":
        return Fact(
            Topic.ENTRIES, f"{100 * (1 - formats.alpha):g}% confidence intervals are in brackets"
        )
    scales = dict.fromkeys(record.measure.scale.error_note for record in records)
    on_scale = " and ".join(filter(None, scales))
    if on_scale:
        on_scale = f", {on_scale},"
    noun = "standard errors" if formats.below == "se" else "t-statistics"
    return Fact(Topic.ENTRIES, f"{noun}{on_scale} are in parentheses")


def _estimate_facts(
    exclusions: facts.Exclusions,
    adjustments: facts.Adjustments | None,
    options: TableOptions,
    effect: Effect,
) -> list[Fact]:
    """What the notes say of an estimate. The foot names its estimator and its standard error."""
    record = effect.record
    if record.omitted:
        return [facts.NO_ESTIMATE]
    labeller = options.labeller
    found = [
        *facts.estimand_facts(effect, labeller),
        *(adjustments.facts(record) if adjustments else ()),
        *facts.design_facts(record, labeller),
        *facts.regression_facts(record),
        *exclusions.facts(record),
        *facts.error_facts(record, options, names_type=False),
    ]
    formats = options.formats
    has_tests = formats.stars or options.adjustment or options.stats is not None
    if has_tests or formats.below == "ci":
        found += facts.inference_facts(record, options.style)
    return found


def _effect_lines(fits: TitledRecords, options: TableOptions) -> Iterator[Line[Column[Record]]]:
    """The lines of each effect. Effects of different fits that have one label share their lines."""
    labeller = options.labeller
    formats = options.formats
    by_label: dict[str, dict[Record, Effect]] = {}
    for effect in each_effect(fits):
        by_record = by_label.setdefault(labeller.effect(effect.record, effect.k), {})
        if effect.record in by_record:
            raise ValueError(
                "labels= gives two effects of one fit the same label. Change one label."
            )
        by_record[effect.record] = effect
    records = [record for _, record in fits if not record.omitted]
    exclusions = facts.Exclusions(records, labeller)
    # If the user's foot does not show that there are covariates, the notes must.
    adjustments = None
    foot_shows = options.stats is None or any(map(options.asks_for, ("Covariates", "Estimator")))
    if not foot_shows and any(record.fit.adjusted for record in records):
        adjustments = facts.Adjustments(records, options)
    estimate_facts = partial(_estimate_facts, exclusions, adjustments, options)
    for position, (label, by_record) in enumerate(by_label.items()):
        statistics: list[Column[Effect]] = [
            Column("estimate", label, formats.rounded, formats.estimate, estimate_facts),
            Column("error", "", formats.rounded, partial(formats.error, below=formats.below)),
        ]
        if options.adjustment:
            heading = options.adjusted_p_heading()
            statistics.append(Column(ADJUSTED_P, heading, _adjusted_p, formats.p_value))
        first, *others = [statistic.reading(by_record.get) for statistic in statistics]
        yield statistic_line(first, gap=position > 0)
        yield from map(statistic_line, others)


def _adjusted_p(effect: Effect) -> float:
    return float(effect.record.starred_p[effect.k])


def regression(fits: TitledRecords, options: TableOptions) -> Sheet[Column[Record]]:
    """Lay out the usual regression table, with a column for each fit and requested method."""
    labeller = options.labeller
    records = [record for _, record in fits]
    stats = chosen_stats(records, options)
    statistics = list(foot(records, stats, options))
    general = [*_outcome_fact(fits, labeller)]

    compared = [record for record in records if not (record.omitted or record.has_contrasts)]
    controls = {record: labeller.arm(record, 0) for record in compared}
    if any(map(names_control, compared)):
        control, *other_controls = set(controls.values())
        if other_controls:
            statistics.append(Column("Control arm", labeller("Control arm"), controls.get))
        else:
            general.append(Fact(Topic.ENTRIES, MixedText(("effects are relative to ", control))))
    general.append(_error_fact(records, options))
    general += interaction_note(records, stats)
    general += detectable_effect_note(records, stats, options)
    general += facts.star_key(options, records)

    lines = list(_effect_lines(fits, options))
    lines += [statistic_line(statistic, rule=k == 0) for k, statistic in enumerate(statistics)]
    columns = []
    for k, (record, header) in enumerate(zip(records, _headers(fits, labeller), strict=True)):
        spans = tuple(heading for heading in header if isinstance(heading, Span))
        columns.append(column_of(record, spans or k, header))
    return Sheet(columns, lines, general, has_fits_in_columns=True)
