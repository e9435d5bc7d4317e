"""The columns of a balance table."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..._render.document import Entry, MixedText, Number, TwoLines, integer
from ..._report.labels import Title
from ..formats import Count, Formats
from ..options import P_VALUE, TableOptions
from ..record import Effect
from ..sheet import Column
from .lines import Contents, is_complete
from .variables import Level

OVERALL = "Overall"
STD_DIFFERENCE = "Std. difference"


def _count(level: Level, arm: int | None, contents: Contents, formats: Formats) -> Entry:
    """The count of an arm or of all rows, with its denominator if some values are missing."""
    assert level.events is not None
    record = level.record
    arms = slice(None) if arm is None else arm
    size = None if is_complete(level, contents.panel) else record.arm_sizes[arms].sum()
    share = level.overall[0] if arm is None else record.observed.mean[arm]
    return formats.count(Count(level.events[arms].sum(), size, share))


def _median(level: Level, arm: int | None, formats: Formats) -> Entry:
    assert level.quartiles is not None
    record = level.record
    overall = level.quartiles[-1]
    spread = overall[2] - overall[0] or level.overall[1]
    decimals = formats.digits.of_spread(record, spread)
    if formats.digits.is_automatic(record):
        # Quartiles of rounded data need no trailing zeros.
        while decimals > 0 and np.allclose(
            level.quartiles.round(decimals - 1), level.quartiles, 1e-12, 0
        ):
            decimals -= 1
    quartiles = overall if arm is None else level.quartiles[arm]
    _, low, median, high = formats.figures([overall[1], *quartiles], decimals, spread)
    _, between, _ = formats.style.interval
    return MixedText((median, " [", low, between, high, "]"))


def _mean(level: Level, arm: int | None, options: TableOptions) -> Entry:
    record = level.record
    digits = options.formats.digits
    means, sds, _ = record.observed
    decimals = digits.of_spread(record, sds.max())
    if options.differences and record.std_error.any():
        # A reader must be able to find the difference in the means.
        decimals = digits.of_estimates(record)
    mean, sd = level.overall if arm is None else (means[arm], sds[arm])
    return options.formats.mean_and_sd(record, mean, sd, decimals)


def _summary(arm: int | None, options: TableOptions, contents: Contents) -> Entry | None:
    """A line's entry for one arm or, if that is None, for all arms together."""
    sizes = contents.panel.arm_sizes
    level = contents.level
    if contents.shows_sizes and sizes is not None:
        return integer(sizes.sum() if arm is None else sizes[arm])
    if level is None:
        return None
    if level.events is not None:
        return _count(level, arm, contents, options.formats)
    if level.quartiles is not None:
        return _median(level, arm, options.formats)
    return _mean(level, arm, options)


def summary_column(arm: int | None, heading: Entry, options: TableOptions) -> Column[Contents]:
    """The summaries of one arm or, if that is None, of all arms together."""
    key = OVERALL if arm is None else arm
    return Column(key, heading, partial(_summary, arm, options), group="summaries")


def difference_columns(k: int, options: TableOptions) -> Iterator[Column[Contents]]:
    """Treated arm ``k`` minus the control, with the standard error, t-statistic or interval."""
    formats = options.formats
    heading = options.labeller("Difference")
    error_heading = options.labeller(formats.error_heading(formats.below))

    def rounded(contents: Contents) -> object:
        level = contents.level
        return None if level is None else formats.rounded(Effect(Title(), level.record, k))

    if options.style.joins_error:
        both = partial(formats.estimate_and_error, below=formats.below)
        two_lines = TwoLines(heading, MixedText(("(", error_heading, ")")))
        yield Column(("Difference", k), two_lines, rounded, both)
    else:
        yield Column(("Difference", k), heading, rounded, formats.estimate)
        yield Column(
            ("error", k), error_heading, rounded, partial(formats.error, below=formats.below)
        )


def std_difference_column(k: int, options: TableOptions) -> Column[Contents]:
    """The standardized difference of treated arm ``k`` from the control."""
    formats = options.formats

    def entry(contents: Contents) -> Entry | None:
        if contents.level is None:
            return None
        decimals = formats.digits.of_others(contents.level.record)
        return formats.plain(contents.level.standardized_difference(k), decimals)

    return Column((STD_DIFFERENCE, k), options.heading(STD_DIFFERENCE), entry)


def p_value_column(options: TableOptions) -> Column[Contents]:
    """Each variable's test across all arms, and the joint test."""

    def p_value(contents: Contents) -> float | None:
        return contents.lone_p if contents.variable is None else contents.variable.p_value

    return Column(P_VALUE, options.heading(P_VALUE), p_value, options.formats.p_value, group="last")


def size_column(options: TableOptions) -> Column[Contents]:
    """The number of rows in which each variable is observed."""

    def size(contents: Contents) -> int | None:
        variable = contents.variable
        return None if variable is None else variable.levels[0].record.fit.info.nobs

    return Column("N", options.labeller("N"), size, integer, group="last", is_repeated=True)


def with_lone_p_values(column: Column[Contents], formats: Formats) -> Column[Contents]:
    """Let a column also hold the joint tests, in a table that has no column of p-values."""

    def entry(contents: Contents) -> Entry | None:
        if contents.lone_p is None:
            return column.entry(contents)
        p = formats.p_value(contents.lone_p)
        if not isinstance(p, Number):
            return p
        return p._replace(before=f"p {p.before or '='} ", aligned=False)

    return replace(column, value=entry, format=lambda entry: entry)
