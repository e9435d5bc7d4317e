"""The outcomes layout of medical journals: columns headed by the arms' and the measures' names."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

from ..._base.messages import Topic
from ..._render.document import Entry, MixedText
from .. import facts
from ..notes import Fact
from ..options import INTERACTION_P, MDE, P_VALUE, RANDOMIZATION_P, TableOptions
from ..record import Effect, Record, TitledRecords, each_effect
from ..sheet import Line, Sheet
from ..statistics import (
    alternatives,
    count_names,
    detectable_effect_note,
    heading_with_size,
    interaction_note,
    statistic_names,
)
from . import statistics
from .arm_values import Summary, arm_value, describe_summaries, summary_of
from .blocks import Block, Effects, block_columns
from .statistics import About, Statistic
from .trial_lines import Arrangement, measure_of, trial_lines

# If columns for each comparison would make a table wider than this, each comparison gets a line.
_MAX_COLUMNS = 7


class _Arms:
    """The columns of the arms, and whether their headings or their cells give the arms' sizes."""

    def __init__(self, effects: Sequence[Effect], by_role: bool, options: TableOptions) -> None:
        self._options = options
        self.by_role = by_role
        effects = [effect for effect in effects if not effect.record.omitted]
        self.records = list(dict.fromkeys(e.record for e in effects if e.arm is not None))
        # Each column's label, and the sizes that the arm has there in any line.
        self._labels: dict[About | str, dict[str, None]] = {}
        self._sizes: dict[About | str, set[int]] = {}
        for effect in effects:
            for key, arm in self._arms_of(effect).items():
                label = options.labeller.arm_heading(effect.record, arm)
                self._labels.setdefault(key, {})[label] = None
                self._sizes.setdefault(key, set()).add(effect.record.arm_sizes[arm])
        is_count = {summary_of(record) is Summary.COUNT for record in self.records}
        self.sizes_vary = any(len(sizes) > 1 for sizes in self._sizes.values())
        # Among means, a count needs its denominator to be recognized as one.
        self.sizes_in_cells = self.sizes_vary or len(is_count) > 1
        self.are_all_counts = is_count == {True}
        # Percentages follow the decimals of their difference, also where they are beside a ratio.
        self._decimals: dict[str, int] = {}
        for record in self.records:
            outcome = record.fit.info.outcome
            own = options.formats.digits.of_points(record)
            self._decimals[outcome] = max(own, self._decimals.get(outcome, 0))

    def _arms_of(self, effect: Effect) -> dict[About | str, int]:
        """The arms that an effect shows, by the key of their column: a role, or an arm's label."""
        record = effect.record
        if effect.arm is None:
            return {}
        if self.by_role:
            return {About.CONTROL: 0, About.TREATED: effect.arm}
        labeller = self._options.labeller
        return {labeller.arm_heading(record, arm): arm for arm in range(len(record.arm_sizes))}

    def _entry(self, key: About | str, effect: Effect) -> Entry | None:
        arm = self._arms_of(effect).get(key)
        if arm is None:
            return None
        record = effect.record
        decimals = self._decimals[record.fit.info.outcome]
        return arm_value(record, arm, self._options.formats, decimals, self.sizes_in_cells)

    def statistics(self) -> Iterator[Statistic]:
        """A column for each arm, or one for the control and one for the line's treated arm."""
        for key, labels in self._labels.items():
            heading: Entry = next(iter(labels))
            if len(labels) > 1:
                heading = self._options.labeller("Control" if key is About.CONTROL else "Treated")
            if not self.sizes_in_cells:
                (size,) = self._sizes[key]
                heading = heading_with_size(heading, size)
            value = partial(self._entry, key)
            yield statistics.statistic(About.CONTROL, f"arm {key}", heading, value, lambda e: e)


def _measure_label(record: Record, options: TableOptions) -> Entry:
    name, in_points = measure_of(record, options)
    label = options.labeller(record.measure.name, name)
    return MixedText((label, ", points")) if in_points else label


class _Columns:
    """Chooses the statistics of each block."""

    def __init__(
        self,
        effects: Sequence[Effect],
        lines: Sequence[Line[Effects]],
        arms: _Arms,
        options: TableOptions,
    ) -> None:
        self.options = options
        self.arms = arms
        self.sources = [line.source for line in lines if line.source is not None]
        self.records = list(dict.fromkeys(e.record for e in effects if not e.record.omitted))
        self.has_subgroups = any(effect.title.group for effect in effects)
        self.stats = self._chosen_stats()
        self._estimate_facts = statistics.EstimateFacts(self.records, options)
        self._blocks: dict[Block, list[Record]] = {}
        for source in self.sources:
            for block, effect in source.by_block.items():
                self._blocks.setdefault(block, []).append(effect.record)

    def _chosen_stats(self) -> list[str]:
        default = [INTERACTION_P if self.has_subgroups else P_VALUE]
        if self.arms.sizes_vary and not self.arms.are_all_counts:
            default.append("N")
        # A range arises because only some rows have an outcome, so the reader needs their number.
        default += count_names(record for record in self.records if record.measure.is_range)
        # The arms' columns are always shown, so asking for them changes nothing.
        valid = [*count_names(self.records), "Control mean", "Treated mean", "SD", P_VALUE]
        valid += [RANDOMIZATION_P, INTERACTION_P, MDE, "N", "Clusters"]
        valid += statistic_names(self.records)
        return self.options.chosen_stats(valid, default)

    def _records_of(self, block: Block) -> list[Record]:
        """The fits that decide a block's headings: those that succeeded, if there are any."""
        records = [record for record in self._blocks[block] if not record.omitted]
        return records or self._blocks[block]

    def _below(self, block: Block) -> str:
        """What goes with a block's estimates: "se", "t" or "ci"."""
        scales = {record.measure.scale for record in self._records_of(block)}
        belows = {statistics.below_estimate(scale, self.options.formats) for scale in scales}
        return belows.pop() if len(belows) == 1 else "ci"

    def abbreviations(self) -> set[str]:
        """The abbreviations in the headings and in the description of the arms' values."""
        used = {self._below(block).upper() for block in self._blocks}
        if any(summary_of(record) is Summary.MEAN_AND_SD for record in self.arms.records):
            used.add("SD")
        return used

    def _estimates(self, block: Block) -> Iterator[Statistic]:
        """The estimates under their measure's name or, if measures differ, beside that name."""
        options = self.options
        records = self._records_of(block)
        below = self._below(block)
        heading = _measure_label(records[0], options)
        if len({measure_of(record, options) for record in records}) > 1:
            heading = options.labeller("Estimate")
            yield statistics.statistic(
                About.MEASURE,
                "Measure",
                options.labeller("Measure"),
                value=lambda effect: effect.record,
                format=partial(_measure_label, options=options),
            )
        yield from statistics.estimate_columns(heading, below, self._estimate_facts, options)

    def _side_by_side(self, block: Block) -> list[Block]:
        """The blocks that show one analysis in different measures, this one among them."""
        return [other for other in self._blocks if other.words == block.words]

    def _tests(self, block: Block) -> Iterator[Statistic]:
        """Measures of one analysis share the first one's p-value, but each has its interaction."""
        first, *others = self._side_by_side(block)
        for test in statistics.tests(self.stats, self.options):
            if not others or test.about is About.SUBGROUPS:
                yield test
            elif block == others[-1]:
                yield replace(test, read_from=first)

    def of_block(self, block: Block | None) -> list[Statistic]:
        """The statistics of one block or, for None, those that blocks can share."""
        chosen: list[Statistic] = []
        if block is None or block == self._side_by_side(block)[0]:
            chosen += self.arms.statistics()
            for name in count_names(self.records):
                if name in self.stats:
                    chosen += statistics.arm_counts(name, self.options)
        if block is not None:
            chosen += self._estimates(block)
            chosen += statistics.detectable_effects(self.stats, self.options)
            chosen += self._tests(block)
            further = [name for name in statistic_names(self.records) if name in self.stats]
            chosen += statistics.of_estimands(further, self.options)
        return [*chosen, *statistics.sizes(self.stats, self.options, self.arms.by_role)]

    def shared_p_value_facts(self) -> Iterator[Fact]:
        """Say which measure a shared p-value belongs to."""
        if not any(
            test.about is About.EFFECT for test in statistics.tests(self.stats, self.options)
        ):
            return
        for block, records in self._blocks.items():
            first, *others = self._side_by_side(block)
            if others and block == first:
                name = records[0].full_name
                phrase = name if name[1].isupper() else name[0].lower() + name[1:]
                label = self.options.labeller(name, phrase)
                yield Fact(
                    Topic.TESTS, MixedText((f"{self.options.style.p_values} are for the ", label))
                )


def _outcome_fact(effects: Sequence[Effect], options: TableOptions) -> Iterator[Fact]:
    """Name the outcome of a table of subgroups, if there is only one."""
    labeller = options.labeller
    names = {labeller.fit(title, record, in_words=True) for title, record, _ in effects}
    record = effects[0].record
    is_bare_time = record.annotations.outcome_is_time and names == {record.fit.info.outcome}
    if len(names) == 1 and not is_bare_time:
        yield Fact(Topic.ENTRIES, MixedText(("outcome: ", names.pop())))


def _has_risks_at_a_horizon(record: Record) -> bool:
    """Whether the arms' values are risks, which the estimand's own note describes."""
    return record.annotations.outcome_is_time and summary_of(record) is Summary.PERCENTAGE


def _sheet(
    effects: Sequence[Effect], arrangement: Arrangement, options: TableOptions
) -> Sheet[Effects]:
    lines = trial_lines(effects, arrangement, options)
    arms = _Arms(effects, arrangement.comparisons, options)
    chooser = _Columns(effects, lines, arms, options)
    summaries = describe_summaries(arms.records, arms.sizes_in_cells)
    general: list[Fact] = []
    corner: Entry = options.labeller("Subgroup" if chooser.has_subgroups else "Outcome")
    if chooser.has_subgroups:
        general += _outcome_fact(effects, options)
    if len(summaries) == 1 and not chooser.has_subgroups:
        corner = MixedText((corner, f", {summaries[0]}"))
    elif not all(map(_has_risks_at_a_horizon, arms.records)):
        general.append(Fact(Topic.ENTRIES, f"values are {alternatives(summaries)}"))
    if options.style.explains_abbreviations:
        general += facts.abbreviation_key(chooser.abbreviations())
    general += detectable_effect_note(chooser.records, chooser.stats, options)
    general += chooser.shared_p_value_facts()
    general += interaction_note(chooser.records, chooser.stats)
    general += facts.star_key(options, chooser.records)
    return Sheet(block_columns(chooser.of_block, chooser.sources), lines, general, corner)


def by_name(fits: TitledRecords, options: TableOptions) -> Sheet[Effects]:
    """Lay out a trial's outcomes or subgroups, with each arm's summary and each estimate."""
    effects = each_effect(fits)
    arm_labels = {frozenset(record.fit.info.arms) for _, record in fits if not record.omitted}
    has_subgroups = any(title.group for title, _ in fits)
    if len(arm_labels) == 1 and not has_subgroups:
        wide = _sheet(effects, Arrangement(comparisons=False), options)
        if len(wide.columns) <= _MAX_COLUMNS or len(arm_labels.pop()) == 2:
            return wide
    return _sheet(effects, Arrangement(comparisons=True), options)


def one_estimate_per_line(fits: TitledRecords, options: TableOptions) -> Sheet[Effects]:
    """The same table for a forest plot, where each line has room for only one interval."""
    return _sheet(each_effect(fits), Arrangement(comparisons=True, everything=True), options)
