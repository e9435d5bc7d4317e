"""The columns that can describe one effect, in either style."""

import enum
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..._fitting.measure import Scale
from ..._render.document import Entry, MixedText, TwoLines, integer
from .. import facts
from ..formats import Count, Formats
from ..notes import NO_CAUTION, Fact
from ..options import ADJUSTED_P, INTERACTION_P, MDE, P_VALUE, RANDOMIZATION_P, TableOptions
from ..record import Effect, Record
from ..sheet import Column
from ..statistics import detectable_effect, estimand_statistic, interaction_facts

EffectFacts = Callable[[Effect], Sequence[Fact]]

# The key of the column of estimates.
ESTIMATE = "estimate"


class About(enum.Enum):
    """What a statistic describes. That decides in which lines and how often it is shown."""

    CONTROL = enum.auto()
    TREATED = enum.auto()
    MEASURE = enum.auto()
    EFFECT = enum.auto()
    SUBGROUPS = enum.auto()
    ESTIMAND = enum.auto()
    SAMPLE = enum.auto()


@dataclass(frozen=True)
class Statistic:
    """A column of effects, and what it describes.

    ``read_from`` is the block whose effects the column shows, if that is not the block it is in.
    """

    column: Column[Effect]
    about: About
    read_from: Hashable = None

    @property
    def describes_data(self) -> bool:
        """Whether the statistic can be the same for several estimates of one outcome."""
        return self.about in (About.CONTROL, About.TREATED, About.SAMPLE)


def statistic(
    about: About,
    key: str,
    heading: Entry,
    value: Callable[[Effect], Any],
    format: Callable[[Any], Entry],
    facts: Callable[[Effect], Sequence[Fact] | None] | None = None,
) -> Statistic:
    """A statistic whose cell stays empty for a fit that failed."""

    def unless_failed(effect: Effect) -> Any:
        return None if effect.record.omitted else value(effect)

    align = "l" if about is About.MEASURE else "c"
    return Statistic(Column(key, heading, unless_failed, format, facts, align=align), about)


def arm_of(effect: Effect, about: About) -> int | None:
    """The position of the effect's control arm, or of its treated arm if it has one."""
    return 0 if about is About.CONTROL else effect.arm


def count_in_arm(counts: Any, record: Record, arm: int) -> Count:
    """An arm's count, out of all of its rows."""
    size = record.arm_sizes[arm]
    return Count(counts[arm], size, counts[arm] / size)


def arm_counts(name: str, options: TableOptions) -> Iterator[Statistic]:
    """The control's and the treated arm's columns of an estimand's count, such as "Events"."""

    def value(about: About, effect: Effect) -> Count | None:
        counts = effect.record.annotations.arm_counts.get(name)
        arm = arm_of(effect, about)
        if counts is None or arm is None:
            return None
        return count_in_arm(counts, effect.record, arm)

    for role, about in (("Control", About.CONTROL), ("Treated", About.TREATED)):
        key = f"{role} {name.lower()}"
        heading = options.labeller(key)
        yield statistic(about, key, heading, partial(value, about), options.formats.count)


def below_estimate(scale: Scale, formats: Formats) -> str:
    """What goes with an estimate: "se", "t" or "ci". A ratio gets no standard error."""
    if formats.below == "se":
        return scale.outcomes_below
    return formats.below


def _estimate_with_error(
    heading: Entry, below: str, facts_of: EffectFacts, options: TableOptions
) -> Statistic:
    """One column for both. It has room to say that there is no estimate, without a footnote."""
    formats = options.formats

    def entry(effect: Effect) -> Entry:
        if np.isnan(effect.record.value[effect.k]):
            return options.labeller("Not estimable")
        return formats.estimate_and_error(formats.rounded(effect), below)

    def other_facts(effect: Effect) -> list[Fact]:
        return [NO_CAUTION if fact == facts.NO_ESTIMATE else fact for fact in facts_of(effect)]

    return Statistic(Column(ESTIMATE, heading, entry, facts=other_facts), About.EFFECT)


def estimate_columns(
    heading: Entry, below: str, facts_of: EffectFacts, options: TableOptions
) -> list[Statistic]:
    """The estimate, and its standard error, t-statistic or interval, in one column or two."""
    formats = options.formats
    error_heading = options.labeller(formats.error_heading(below))
    if options.style.joins_error:
        heading = TwoLines(heading, MixedText(("(", error_heading, ")")))
        return [_estimate_with_error(heading, below, facts_of, options)]
    error = partial(formats.error, below=below)
    return [
        statistic(About.EFFECT, ESTIMATE, heading, formats.rounded, formats.estimate, facts_of),
        statistic(About.EFFECT, "error", error_heading, formats.rounded, error),
    ]


def _p_value(values_of: Callable[[Record], Any], effect: Effect) -> float | None:
    values = values_of(effect.record)
    # The p-value of one end of a range says nothing of the effect.
    if values is None or effect.record.effect_interval is not None:
        return None
    return float(values[effect.k])


_P_VALUES: Mapping[str, Callable[[Record], Any]] = {
    P_VALUE: lambda record: record.p_value,
    RANDOMIZATION_P: lambda record: record.randomization_p,
    ADJUSTED_P: lambda record: record.adjusted_p,
}


def tests(stats: Sequence[str], options: TableOptions) -> Iterator[Statistic]:
    """The p-values among ``stats``, and the adjusted ones if there are any."""
    p_format = options.formats.p_value
    for name, values_of in _P_VALUES.items():
        if name in stats or (name == ADJUSTED_P and options.adjustment):
            value = partial(_p_value, values_of)
            heading = options.adjusted_p_heading() if name == ADJUSTED_P else options.heading(name)
            yield statistic(About.EFFECT, name, heading, value, p_format)
    if INTERACTION_P in stats:
        yield statistic(
            About.SUBGROUPS,
            INTERACTION_P,
            options.heading(INTERACTION_P),
            value=lambda effect: effect.record.interactions.get(effect.k),
            format=lambda test: p_format(test.p_value),
            facts=lambda effect: interaction_facts(effect.record.interactions.get(effect.k)),
        )


def detectable_effects(stats: Sequence[str], options: TableOptions) -> Iterator[Statistic]:
    """The minimum detectable effects, if they are among ``stats``."""

    def value(effect: Effect) -> Entry | None:
        return detectable_effect(effect.record, effect.k, options)

    if MDE in stats:
        yield statistic(About.EFFECT, MDE, options.heading(MDE), value, lambda entry: entry)


def of_estimands(names: Sequence[str], options: TableOptions) -> Iterator[Statistic]:
    """The further statistics that some estimands have."""
    for name in names:
        column: Column[Effect] = estimand_statistic(name, options).reading(
            lambda effect: None if effect.record.omitted else effect.record
        )
        yield Statistic(column, About.ESTIMAND)


def _rows_of_fit(effect: Effect) -> int:
    return effect.record.fit.info.nobs


def _rows_of_compared_arms(effect: Effect) -> int:
    if effect.arm is None:
        return _rows_of_fit(effect)
    return int(effect.record.arm_sizes[[0, effect.arm]].sum())


def sizes(
    stats: Sequence[str], options: TableOptions, of_two_arms: bool = False
) -> Iterator[Statistic]:
    """The numbers of rows and of clusters, if they are among ``stats``.

    ``of_two_arms`` counts only the rows of the two arms that a line compares.
    """
    counts: dict[str, Callable[[Effect], int]] = {
        "N": _rows_of_compared_arms if of_two_arms else _rows_of_fit,
        "Clusters": lambda effect: effect.record.fit.design.clusters,
    }
    for name, value in counts.items():
        if name in stats:
            heading = options.labeller(name)
            yield statistic(About.SAMPLE, name, heading, value, lambda n: integer(n) if n else "")


class EstimateFacts:
    """What the notes say of each estimate. This layout has no foot to name the method."""

    def __init__(self, records: Sequence[Record], options: TableOptions) -> None:
        self._options = options
        self._adjustments = facts.Adjustments(records, options)
        self._exclusions = facts.Exclusions(records, options.labeller)

    def __call__(self, effect: Effect) -> list[Fact]:
        """The facts about one estimate."""
        record = effect.record
        if record.omitted:
            return [facts.NO_ESTIMATE]
        labeller = self._options.labeller
        return [
            *facts.estimand_facts(effect, labeller),
            *self._adjustments.facts(record),
            *facts.design_facts(record, labeller),
            *facts.regression_facts(record),
            *self._exclusions.facts(record),
            *facts.error_facts(
                record, self._options, names_type=not self._options.compares_methods
            ),
            *facts.inference_facts(record, self._options.style),
        ]
