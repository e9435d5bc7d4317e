"""What a trial's table shows of each arm: its events, its mean or the estimand's own value."""

import enum
from collections.abc import Sequence

from ..._base.linalg import Array
from ..._render.document import Entry
from ..formats import Count, Formats
from ..record import Record


class Summary(enum.Enum):
    """The ways to summarize an arm."""

    COUNT = enum.auto()
    PERCENTAGE = enum.auto()
    MEAN_AND_SD = enum.auto()
    VALUE = enum.auto()


def _counts(record: Record) -> Array | None:
    """The events of a binary outcome, or the estimand's first count if its arms have no value."""
    if record.measure.mean_name:
        return record.observed.events
    return next(iter(record.annotations.arm_counts.values()), None)


def summary_of(record: Record) -> Summary:
    """How this fit's arms are summarized."""
    if _counts(record) is not None:
        return Summary.COUNT
    if record.has_proportions:
        return Summary.PERCENTAGE
    return Summary.MEAN_AND_SD if record.measure.arms_have_means else Summary.VALUE


def arm_value(record: Record, arm: int, formats: Formats, decimals: int, with_size: bool) -> Entry:
    """One arm's entry. ``decimals`` are those of a percentage."""
    mean, sd, _ = record.observed
    counts = _counts(record)
    if counts is not None:
        size = record.arm_sizes[arm]
        share = counts[arm] / size
        return formats.count(Count(counts[arm], size if with_size else None, share, decimals))
    summary = summary_of(record)
    if summary is Summary.PERCENTAGE:
        return formats.percentage(mean[arm], decimals)
    decimals = formats.digits.of_means(record)
    if summary is Summary.MEAN_AND_SD:
        return formats.mean_and_sd(record, mean[arm], sd[arm], decimals)
    return formats.means(record, [mean[arm]], decimals)[0]


def describe_summaries(records: Sequence[Record], with_size: bool) -> list[str]:
    """Each kind of summary among these fits, in the words of a heading."""
    words = []
    for record in records:
        summary = summary_of(record)
        if summary is Summary.COUNT:
            words.append("n/N (%)" if with_size else "n (%)")
        elif summary is Summary.MEAN_AND_SD:
            words.append("mean (SD)")
        elif record.measure.arms_have_means:
            words.append("percentage")
        else:
            words.append(record.measure.mean_name)
    return list(dict.fromkeys(words))
