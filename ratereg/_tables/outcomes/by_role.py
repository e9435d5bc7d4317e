"""The outcomes layout of economics: columns by role, such as "Control mean", in panels."""

from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

from ..._base.messages import Topic
from ..._estimands import OPTIONAL_STATISTICS
from ..._fitting.measure import Scale
from ..._inputs.subgroups import Group
from ..._render.document import Entry, MixedText
from ..._report.labels import needs_effect_label
from .. import facts
from ..formats import Formats
from ..notes import Fact
from ..options import INTERACTION_P, MDE, P_VALUE, RANDOMIZATION_P, TableOptions
from ..record import Effect, Record, TitledRecords, each_effect
from ..sheet import Line, Sheet, in_panels
from ..statistics import count_names, detectable_effect_note, interaction_note, statistic_names
from . import statistics
from .blocks import Block, Effects, block_columns
from .statistics import About, Statistic

# If columns for each arm would make a table wider than this, each arm gets a line.
_MAX_COLUMNS = 9
_MEANS = {"Control mean": About.CONTROL, "Treated mean": About.TREATED}


class _Measure(NamedTuple):
    """The heading of a block's estimates, and their scale."""

    name: str
    scale: Scale


class _Outcome(NamedTuple):
    """Identifies an outcome's line. ``repeat`` numbers the fits that would share a cell."""

    panel: Group
    label: str
    repeat: int

    @property
    def heading(self) -> Entry:
        """The label, numbered if it is repeated."""
        return MixedText((self.label, f" ({self.repeat})")) if self.repeat > 1 else self.label


# An outcome's effects: by the label of the arm's own line, or else by None, and then by block.
_ByArm = dict[str | None, dict[Block, Effect]]


def _measures(fits: TitledRecords) -> dict[Record, _Measure]:
    """Each fit's measure. Several from one call of `fit_many` share the name of their scale."""
    names: dict[Hashable, set[str]] = {}
    for title, record in fits:
        names.setdefault((title.family, record.measure.scale), set()).add(record.measure.name)
    measures = {}
    for title, record in fits:
        scale = record.measure.scale
        shares_column = title.from_fit_many and len(names[title.family, scale]) > 1
        measures[record] = _Measure(scale.name if shares_column else record.measure.name, scale)
    return measures


def _arrange(fits: TitledRecords, options: TableOptions, arm_lines: bool) -> dict[_Outcome, _ByArm]:
    """Give each effect its line and its block. With ``arm_lines``, each arm gets its own line."""
    labeller = options.labeller
    measures = _measures(fits)
    multi_arm_spans = {title.span for title, record in fits if needs_effect_label(record)}
    panels = list(dict.fromkeys(title.group for title, _ in fits))
    occurrences: Counter[Hashable] = Counter()
    outcomes: dict[_Outcome, _ByArm] = {}
    for effect in sorted(each_effect(fits), key=lambda effect: panels.index(effect.title.group)):
        title, record, k = effect
        words = [labeller.user_heading(title.span)] if title.span else []
        arm = None
        if arm_lines:
            arm = labeller.effect(record, k)
        elif title.span in multi_arm_spans:
            words.append(labeller.effect(record, k))
        block = Block((*words, *options.method_labels(record)), measures[record])
        label = labeller.fit(title, record)
        occurrences[title.group, label, arm, block] += 1
        outcome = _Outcome(title.group, label, occurrences[title.group, label, arm, block])
        outcomes.setdefault(outcome, {}).setdefault(arm, {})[block] = effect
    return outcomes


def _is_about_fit(about: About, effect: Effect) -> bool:
    """Whether a statistic is the same for all of a fit's effects."""
    if about is About.TREATED:
        return len(effect.record.fit.info.arms) == 2
    return about in (About.CONTROL, About.ESTIMAND, About.SAMPLE)


def _is_about_effect(about: About, effect: Effect) -> bool:
    return not _is_about_fit(about, effect)


def _lines(outcome: _Outcome, by_arm: _ByArm) -> Iterator[Line[Effects]]:
    """An outcome's line, and those of its arms if they have their own."""
    if None in by_arm:
        yield Line(outcome.heading, Effects(by_arm[None]))
        return
    first_in_block: dict[Block, Effect] = {}
    for effects in by_arm.values():
        for block, effect in effects.items():
            first_in_block.setdefault(block, effect)
    yield Line(outcome.heading, Effects(first_in_block, _is_about_fit))
    for arm, effects in by_arm.items():
        yield Line(arm or "", Effects(effects, _is_about_effect), indent=True)


def _chosen_stats(records: Sequence[Record], options: TableOptions) -> list[str]:
    counts = count_names(records)
    further = statistic_names(records)
    # A contrast has no arm of its own, and need not involve the control.
    only_contrasts = all(record.has_contrasts for record in records)
    means = ["Control mean"] if only_contrasts else list(_MEANS)
    tests = [P_VALUE, RANDOMIZATION_P, INTERACTION_P, MDE]
    default = [*counts, P_VALUE, *(name for name in further if name not in OPTIONAL_STATISTICS)]
    if not only_contrasts:
        default += list(_MEANS) if _are_all_counts(records) else ["Control mean"]
    # Counts by arm show the arms' sizes too.
    if not all(record.annotations.arm_counts for record in records):
        default.append("N")
    return options.chosen_stats([*counts, *means, "SD", *tests, "N", "Clusters", *further], default)


def _are_all_counts(records: Sequence[Record]) -> bool:
    return all(record.observed.events is not None for record in records)


def _has_sd(record: Record) -> bool:
    return record.measure.arms_have_means and record.observed.events is None


def _arm_mean(about: About, formats: Formats, with_sd: bool, effect: Effect) -> Entry | None:
    """An arm's events or mean, or whatever value the estimand has for an arm."""
    record = effect.record
    arm = statistics.arm_of(effect, about)
    if arm is None or not record.measure.mean_name:
        return None
    mean, sd, events = record.observed
    if events is not None:
        return formats.count(statistics.count_in_arm(events, record, arm))
    decimals = formats.digits.of_means(record)
    if with_sd and _has_sd(record):
        return formats.mean_and_sd(record, mean[arm], sd[arm], decimals)
    return formats.means(record, [mean[arm]], decimals)[0]


class _Columns:
    """Chooses the statistics of each block."""

    def __init__(self, fits: TitledRecords, options: TableOptions) -> None:
        self.options = options
        self.records = [record for _, record in fits if not record.omitted]
        self.stats = _chosen_stats(self.records, options)
        self._estimate_facts = statistics.EstimateFacts(self.records, options)

    def _facts(self, measure: _Measure, effect: Effect) -> list[Fact]:
        record = effect.record
        found = self._estimate_facts(effect)
        if record.omitted:
            return found
        if measure.name != record.measure.name:
            found.insert(0, facts.measure_fact(record, self.options.labeller))
        return [*facts.comparison_facts(record, self.options.labeller), *found]

    def _means(self, records: Sequence[Record]) -> Iterator[Statistic]:
        names = {record.measure.mean_name for record in records} - {""}
        noun = names.pop() if len(names) == 1 else "mean"
        for key, about in _MEANS.items():
            if key not in self.stats:
                continue
            role = "Control" if about is About.CONTROL else "Treated"
            default = role if _are_all_counts(self.records) else f"{role} {noun}"
            value = partial(_arm_mean, about, self.options.formats, "SD" in self.stats)
            heading = self.options.labeller(key, default)
            yield statistics.statistic(about, key, heading, value, lambda entry: entry)

    def of_block(self, sources: Sequence[Effects], block: Block | None) -> list[Statistic]:
        """The statistics of one block or, for None, those that blocks can share."""
        options = self.options
        records = self.records
        if block is not None:
            effects = [source.by_block[block] for source in sources if block in source.by_block]
            records = [effect.record for effect in effects if not effect.record.omitted]
        chosen: list[Statistic] = []
        for name in count_names(self.records):
            if name in self.stats:
                chosen += statistics.arm_counts(name, options)
        chosen += self._means(records)
        if block is not None:
            measure = block.measure
            assert isinstance(measure, _Measure)
            below = statistics.below_estimate(measure.scale, options.formats)
            heading = options.labeller(measure.name)
            chosen += statistics.estimate_columns(
                heading, below, partial(self._facts, measure), options
            )
            chosen += statistics.tests(self.stats, options)
            chosen += statistics.detectable_effects(self.stats, options)
            further = [name for name in statistic_names(self.records) if name in self.stats]
            chosen += statistics.of_estimands(further, options)
        return [*chosen, *statistics.sizes(self.stats, options)]

    def general_facts(self) -> Iterator[Fact]:
        """What the notes say of the table as a whole."""
        has_means = any(key in self.stats for key in _MEANS)
        if "SD" in self.stats and has_means and any(map(_has_sd, self.records)):
            yield Fact(Topic.ENTRIES, "standard deviations are in parentheses after the means")
        yield from interaction_note(self.records, self.stats)
        yield from detectable_effect_note(self.records, self.stats, self.options)
        yield from facts.star_key(self.options, self.records)


def _all_lines(outcomes: dict[_Outcome, _ByArm], options: TableOptions) -> list[Line[Effects]]:
    panels: dict[Group, list[Line[Effects]]] = {}
    for outcome, by_arm in outcomes.items():
        panels.setdefault(outcome.panel, []).extend(_lines(outcome, by_arm))
    if not any(panels):
        return panels[()]
    return in_panels([(options.labeller.group(group), lines) for group, lines in panels.items()])


def by_role(fits: TitledRecords, options: TableOptions) -> Sheet[Effects]:
    """Lay out a line for each outcome: control mean, effects, standard errors and p-values."""
    chooser = _Columns(fits, options)

    def sheet(arm_lines: bool) -> Sheet[Effects]:
        lines = _all_lines(_arrange(fits, options, arm_lines), options)
        sources = [line.source for line in lines if line.source is not None]
        return Sheet(block_columns(partial(chooser.of_block, sources), sources), lines)

    chosen = sheet(arm_lines=False)
    has_several_arms = any(len(record.terms) > 1 for record in chooser.records)
    if has_several_arms and len(chosen.columns) > _MAX_COLUMNS:
        chosen = sheet(arm_lines=True)
    return Sheet(chosen.columns, chosen.lines, list(chooser.general_facts()))
