"""The statistics and the headings that several layouts can show."""

from collections.abc import Iterable, Sequence

from .._base.messages import Note, Topic, warn
from .._estimands import OPTIONAL_STATISTICS
from .._hypotheses.power import USUAL_POWER
from .._render.document import Entry, MixedText, TwoLines, integer
from .notes import NO_CAUTION, Fact
from .options import INTERACTION_P, MDE, TableOptions
from .record import Interaction, Record
from .sheet import Column


def heading_with_size(arm: Entry, size: int) -> Entry:
    """An arm's heading, such as "Placebo (N = 307)"."""
    return TwoLines(arm, MixedText(("(N = ", integer(size), ")")))


def alternatives(names: Sequence[str]) -> str:
    """A list such as "a, b or c"."""
    *others, last = names
    return f"{', '.join(others)} or {last}" if others else last


def count_names(records: Iterable[Record]) -> list[str]:
    """The names of the counts by arm that the estimands add."""
    return list(dict.fromkeys(name for record in records for name in record.annotations.arm_counts))


def statistic_names(records: Iterable[Record]) -> list[str]:
    """The names of the other statistics that the estimands add."""
    names = [name for record in records for name in record.annotations.statistics]
    return list(dict.fromkeys([*OPTIONAL_STATISTICS, *names]))


def estimand_statistic(name: str, options: TableOptions) -> Column[Record]:
    """One of the numbers or intervals that an estimand adds."""
    formats = options.formats

    def entry(record: Record) -> Entry | None:
        value = record.annotations.statistics.get(name)
        if value is None:
            return None
        if isinstance(value, tuple):
            factor = formats.factor(record)
            limits = [factor * limit for limit in value]
            error = factor * record.std_error.min()
            return formats.interval(*formats.figures(limits, formats.decimals(record), error))
        return integer(value) if isinstance(value, int) else formats.plain(value, 1)

    return Column(name, options.labeller(name), entry)


def detectable_effect(record: Record, k: int, options: TableOptions) -> Entry | None:
    """One estimate's minimum detectable effect, in its units and decimals; a range has none."""
    if record.measure.is_range:
        return None
    formats = options.formats
    effects = record.detectable_effect(USUAL_POWER, formats.alpha)
    (entry,) = formats.on_reported_scale(record, k, [effects[k]])
    return entry


def detectable_effect_note(
    records: Sequence[Record], stats: Sequence[str], options: TableOptions
) -> list[Fact]:
    """Say what "MDE" is, or warn if it was asked for and no estimate has one."""
    if MDE not in stats:
        return []
    if all(record.measure.is_range for record in records):
        warn(
            [Note("unused option", f"stats={MDE!r} shows nothing: it is not defined for a range.")]
        )
        return []
    definition = (
        f"the minimum detectable effect (MDE) is for {USUAL_POWER:.0%} power in a two-sided "
        f"{100 * options.formats.alpha:g}% test, at the observed standard error"
    )
    if any(record.measure.scale.no_effect == 1 for record in records):
        definition += ", and for a ratio it is a rise, whose inverse is the detectable fall"
    return [Fact(Topic.DEFINITION, definition)]


def interaction_cautions(test: Interaction) -> list[str]:
    """The reasons to doubt a test of interaction."""
    cautions = []
    if not test.is_complete:
        cautions.append("the test leaves out any subgroup without a confidence interval")
    if not test.is_valid:
        cautions.append("the test is not valid, as some subgroups' standard errors are not")
    return cautions


def interaction_facts(test: Interaction | None) -> list[Fact] | None:
    """The cautions about a test of interaction; None if there is no test."""
    if test is None:
        return None
    return [Fact(Topic.CAUTION, text) for text in interaction_cautions(test)] or [NO_CAUTION]


def interaction_note(records: Sequence[Record], stats: Sequence[str]) -> list[Fact]:
    """Say what "Interaction p" tests, or warn if it was asked for and there are no subgroups."""
    if INTERACTION_P not in stats:
        return []
    if not any(record.interactions for record in records):
        text = f"stats={INTERACTION_P!r} shows nothing: it needs subgroups, from fit_many(by=...)."
        warn([Note("unused option", text)])
        return []
    return [Fact(Topic.TESTS, "tests of interaction are Wald tests")]
