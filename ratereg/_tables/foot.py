"""The foot of the regression layout: the statistics of each fit."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

from .._base.linalg import Array
from .._base.messages import Note, warn
from .._render.document import Entry, MixedText, integer
from .._report.labels import Labeller, joined
from .facts import covariate_terms, error_label
from .formats import Count
from .notes import Fact
from .options import INTERACTION_P, MDE, P_VALUE, RANDOMIZATION_P, TableOptions
from .record import Record
from .sheet import Column
from .statistics import (
    count_names,
    detectable_effect,
    estimand_statistic,
    interaction_facts,
    statistic_names,
)

# A name in stats= can give several rows, such as one for each arm. These are one fit's entries in
# those rows, by heading.
_Entries = dict[Entry, Entry]
_Getter = Callable[[Record, TableOptions], _Entries]


def _arm_headings(name: str, record: Record, labeller: Labeller) -> list[Entry]:
    """The heading of each arm's row, for a statistic that is shown by arm."""
    info = record.fit.info
    if len(info.arms) == 2 and info.treatment not in labeller.multi_arm_treatments:
        return [labeller(f"{name}, {role}") for role in ("control", "treated")]
    arms = [labeller.arm(record, 0), *labeller.treated_arms(record)]
    return [joined([labeller(name), arm]) for arm in arms]


def _effect_heading(name: str, record: Record, k: int, labeller: Labeller) -> Entry:
    """The heading of one effect's row, for a statistic that is shown by effect."""
    if len(record.terms) == 1:
        return labeller(name)
    return joined([labeller(name), labeller.effect(record, k)])


def _size(record: Record, options: TableOptions) -> _Entries:
    return {options.labeller("N"): integer(record.fit.info.nobs)}


def _arm_sizes(record: Record, options: TableOptions) -> _Entries:
    headings = _arm_headings("N", record, options.labeller)
    return dict(zip(headings, map(integer, record.arm_sizes), strict=True))


def _counts(name: str, record: Record, options: TableOptions) -> _Entries:
    headings = _arm_headings(name, record, options.labeller)
    counts = record.annotations.arm_counts.get(name, record.observed.events)
    if counts is None:
        return dict.fromkeys(headings, "")
    return {
        heading: options.formats.count(Count(events, size, events / size))
        for heading, events, size in zip(headings, counts, record.arm_sizes, strict=True)
    }


def _control_mean(record: Record, options: TableOptions) -> _Entries:
    if not record.measure.mean_name:
        return {}
    formats = options.formats
    (mean,) = formats.means(record, [record.observed.mean[0]], formats.digits.of_means(record))
    return {options.labeller(f"Control {record.measure.mean_name}"): mean}


def _p_values(name: str, p_values: Array | None, record: Record, options: TableOptions) -> _Entries:
    entries: _Entries = {}
    for k, p in enumerate([] if p_values is None else p_values):
        entries[_effect_heading(name, record, k, options.labeller)] = options.formats.p_value(p)
    return entries


def _interactions(record: Record, options: TableOptions) -> _Entries:
    return {
        _effect_heading(INTERACTION_P, record, k, options.labeller): options.formats.p_value(
            test.p_value
        )
        for k, test in record.interactions.items()
    }


def _detectable_effects(record: Record, options: TableOptions) -> _Entries:
    entries: _Entries = {}
    for k in range(len(record.terms)):
        if entry := detectable_effect(record, k, options):
            entries[_effect_heading(MDE, record, k, options.labeller)] = entry
    return entries


def _strata(record: Record, options: TableOptions) -> _Entries:
    design = record.fit.design
    if design.strata_name is None:
        return {}
    return {options.labeller("Pairs" if design.matched else "Strata"): integer(len(design.counts))}


def _clusters(record: Record, options: TableOptions) -> _Entries:
    clusters = record.fit.design.clusters
    return {options.labeller("Clusters"): integer(clusters)} if clusters else {}


def _covariates(record: Record, options: TableOptions) -> _Entries:
    labeller = options.labeller
    _, fixed_effects, columns = covariate_terms(record)
    entries: _Entries = {labeller("Covariates"): integer(columns)}
    for term in fixed_effects:
        entries[MixedText((labeller(term), " effects"))] = labeller("Yes")
    return entries


def _interacted(record: Record, options: TableOptions) -> _Entries:
    if not record.fit.adjusted:
        return {}
    labeller = options.labeller
    if record.fit.info.crossed_terms:
        return {labeller("Interacted"): labeller("Partly")}
    return {labeller("Interacted"): labeller("Yes" if record.fit.info.interacted else "No")}


def _estimator(record: Record, options: TableOptions) -> _Entries:
    labeller = options.labeller
    return {labeller("Estimator"): labeller.estimator(record.fit.method.estimator)}


def _standard_error(record: Record, options: TableOptions) -> _Entries:
    return {options.labeller("Standard error"): error_label(record, options.labeller)}


def _of_estimand(name: str, record: Record, options: TableOptions) -> _Entries:
    statistic = estimand_statistic(name, options)
    entry = statistic.entry(record)
    return {} if entry is None else {statistic.heading: entry}


def _getters(records: Sequence[Record]) -> dict[str, _Getter]:
    """Every name that ``stats=`` accepts for these fits, in the default order."""
    getters: dict[str, _Getter] = {"N": _size, "N by arm": _arm_sizes}
    for name in count_names(records):
        getters[name] = partial(_counts, name)
    getters["Control mean"] = _control_mean
    getters.setdefault("Events", partial(_counts, "Events"))
    getters[P_VALUE] = lambda record, o: _p_values(P_VALUE, record.p_value, record, o)
    getters[RANDOMIZATION_P] = lambda r, o: _p_values(RANDOMIZATION_P, r.randomization_p, r, o)
    getters[INTERACTION_P] = _interactions
    getters[MDE] = _detectable_effects
    for name in statistic_names(records):
        getters[name] = partial(_of_estimand, name)
    return getters | {
        "Strata": _strata,
        "Clusters": _clusters,
        "Covariates": _covariates,
        "Interacted": _interacted,
        "Estimator": _estimator,
        "Standard error": _standard_error,
    }


def chosen_stats(records: Sequence[Record], options: TableOptions) -> list[str]:
    """The names of the statistics in the foot."""
    valid = list(_getters(records))
    on_request = {P_VALUE, RANDOMIZATION_P, INTERACTION_P, MDE}
    if "Events" not in count_names(records):
        on_request.add("Events")
    if all(record.has_contrasts for record in records):
        on_request.add("Control mean")
    # Counts by arm show the arms' sizes too.
    if all(record.annotations.arm_counts for record in records):
        on_request.add("N by arm")
    return options.chosen_stats(valid, [name for name in valid if name not in on_request])


def _interaction_cautions(
    heading: Entry, options: TableOptions, record: Record
) -> list[Fact] | None:
    for k, test in record.interactions.items():
        if _effect_heading(INTERACTION_P, record, k, options.labeller) == heading:
            return interaction_facts(test)
    return None


def foot(
    records: Sequence[Record], stats: Sequence[str], options: TableOptions
) -> Iterator[Column[Record]]:
    """The statistics below the estimates, each of which becomes a row."""
    labeller = options.labeller
    if any(record.measure.needs_label for record in records):
        yield Column("Measure", labeller("Measure"), lambda record: record.measure.name, labeller)
    getters = _getters(records)
    for name in stats:
        entries = {
            record: getters[name](record, options) for record in records if not record.omitted
        }
        if name == "Events" and not any(any(own.values()) for own in entries.values()):
            text = "stats='Events' shows nothing: it needs a binary outcome, without weights."
            warn([Note("unused option", text)])
        # A fit without the row of some fixed effects lacks those effects.
        absent = labeller("No") if name == "Covariates" else None
        for heading in dict.fromkeys(heading for own in entries.values() for heading in own):
            by_record = {record: own.get(heading, absent) for record, own in entries.items()}
            cautions = (
                partial(_interaction_cautions, heading, options) if name == INTERACTION_P else None
            )
            yield Column(name, heading, by_record.get, facts=cautions)
