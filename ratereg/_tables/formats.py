"""How the numbers of a table or a forest plot are written, given the style and the digits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._render.document import (
    DASH,
    Entry,
    MixedText,
    Number,
    as_change,
    decorate,
    integer,
    number,
    p_number,
    same_decimals,
)
from .digits import Digits
from .record import Effect, Record
from .styles import Style

# Numbers that need more decimals than this may be written with a power of ten.
_MAX_FIXED_DECIMALS = 5
# In units of the last digit, a number this near to a half is one but for floating-point error.
_TIE_TOLERANCE = 1e-9


class Rounded(NamedTuple):
    """An estimate with its standard error, t-statistic and limits, which share their decimals.

    ``upper_end`` is None, unless the estimate is the lower end of a range that is shown whole.
    """

    value: Entry
    error: Number | str
    statistic: Number | str
    low: Number | str
    high: Number | str
    has_error: bool
    upper_end: Number | str | None = None


class Count(NamedTuple):
    """A number of events, the number of rows if that is to be shown, and the share of events."""

    events: int
    size: int | None
    share: float
    decimals: int = 1


@dataclass(frozen=True)
class Formats:
    """The options that decide how numbers are written. ``below`` is "se", "t" or "ci"."""

    style: Style
    digits: Digits
    alpha: float
    below: str = "ci"
    stars: Sequence[float] = ()
    _rounded: dict[tuple[Record, int], Rounded] = field(default_factory=dict)

    def _signed(self, entry: Number | str) -> Number | str:
        """A number with the style's minus sign."""
        if isinstance(entry, Number) and entry.digits.startswith("-"):
            return entry._replace(digits=self.style.minus + entry.digits[1:])
        return entry

    def _break_tie(self, value: float, decimals: int) -> float:
        """Move a value that lies halfway just away from zero, if the style rounds half up."""
        if not self.style.rounds_half_up or not math.isfinite(value):
            return value
        unit = 10.0**-decimals
        if abs(abs(value) / unit % 1 - 0.5) > _TIE_TOLERANCE:
            return value
        return value + math.copysign(2 * _TIE_TOLERANCE * unit, value)

    def _percent(self, share: float, decimals: int) -> Number:
        # abs() removes the sign of a share that is zero but for rounding error.
        percent = self._break_tie(100 * abs(share), decimals)
        return Number(f"{percent:.{decimals}f}", aligned=False)

    def figures(self, values: Sequence[float], decimals: int, error: float) -> list[Number | str]:
        """Numbers with common decimals; see `same_decimals`."""
        values = [self._break_tie(value, decimals) for value in values]
        return [self._signed(entry) for entry in same_decimals(values, decimals, error)]

    def plain(self, value: float, decimals: int) -> Number | str:
        """A number that has no standard error, such as a t-statistic."""
        return self._signed(number(value, decimals, tiny=False))

    def shows_points(self, record: Record) -> bool:
        """Whether the estimates are shown in percentage points."""
        return self.style.in_percent and record.is_difference_of_proportions

    def factor(self, record: Record) -> int:
        """What the estimates are multiplied by."""
        return 100 if self.shows_points(record) else 1

    def decimals(self, record: Record) -> int:
        """The decimals of the estimates and their errors, after multiplying by `factor`."""
        if record.measure.scale.is_lift:
            # The standard error is not in percent.
            return self.digits.of_lifts(record) + 2
        if self.shows_points(record):
            return self.digits.of_points(record)
        return self.digits.of_estimates(record)

    def on_reported_scale(
        self, record: Record, k: int, values: Sequence[float]
    ) -> list[Number | str]:
        """Values in the units of estimate ``k``, such as its limits, with its decimals."""
        estimate_first = np.array([record.value[k], *values])
        if record.measure.scale.is_lift:
            decimals = self.digits.of_lifts(record)
            percents = [self._break_tie(100 * value, decimals) for value in estimate_first]
            entries = same_decimals(percents, decimals, 100 * record.value_error[k])
            return [self._signed(as_change(entry)) for entry in entries[1:]]
        factor = self.factor(record)
        error = max(factor * record.value_error[k], self._least_error(record))
        return self.figures((factor * estimate_first).tolist(), self.decimals(record), error)[1:]

    def _least_error(self, record: Record) -> float:
        """An error that would show too few digits adds decimals, unless they were chosen for it."""
        decimals = self.decimals(record)
        if self.digits.is_automatic(record) and decimals <= _MAX_FIXED_DECIMALS:
            return float(10.0 ** (1 - decimals))
        return 0.0

    def starred(self, entry: Number | str, record: Record, k: int) -> Entry:
        """Add a star for each significance level that the p-value of estimate ``k`` is below."""
        if record.measure.is_range:
            # Each end of a range can differ from zero although the effect does not.
            return entry
        passed = [level for level in self.stars if record.starred_p[k] < level]
        return decorate(entry, stars="*" * len(passed))

    def rounded(self, effect: Effect) -> Rounded:
        """The numbers of one estimate. Several columns show them, so they are kept."""
        _, record, k = effect
        if (record, k) not in self._rounded:
            self._rounded[record, k] = self._round(record, k)
        return self._rounded[record, k]

    def _round(self, record: Record, k: int) -> Rounded:
        factor = self.factor(record)
        decimals = self.decimals(record)
        limits = record.effect_interval or [own[k] for own in record.interval(self.alpha)]
        # The last value is the upper end, if the estimates are a range.
        numbers = [record.value[k], *limits, record.value[-1]]
        value, low, high, last = self.on_reported_scale(record, k, numbers)
        std_error = factor * record.std_error[k]
        on_own_scale = [factor * record.estimate[k], std_error]
        _, error = self.figures(on_own_scale, decimals, max(std_error, self._least_error(record)))
        is_whole_range = record.effect_interval is not None
        return Rounded(
            value=self.starred(value, record, k),
            error=error,
            statistic=self.plain(record.statistic[k], self.digits.of_others(record)),
            low=low,
            high=high,
            has_error=bool(std_error > 0) or is_whole_range,
            upper_end=last if is_whole_range else None,
        )

    def estimate(self, rounded: Rounded) -> Entry:
        """The estimate, or both ends of a range."""
        if rounded.upper_end is None:
            return rounded.value
        return MixedText((rounded.value, " to ", rounded.upper_end))

    def interval(self, low: Entry, high: Entry) -> Entry:
        """An interval, in the style's brackets."""
        before, between, after = self.style.interval
        return MixedText((before, low, between, high, after))

    def error(self, rounded: Rounded, below: str) -> Entry:
        """The standard error, t-statistic or interval of an estimate."""
        if not rounded.has_error:
            return DASH
        if below == "ci" or rounded.upper_end is not None:
            return self.interval(rounded.low, rounded.high)
        return decorate(rounded.error if below == "se" else rounded.statistic, "(", ")")

    def estimate_and_error(self, rounded: Rounded, below: str) -> Entry:
        """An estimate followed by its standard error, t-statistic or interval."""
        if not rounded.has_error:
            return self.estimate(rounded)
        return MixedText((self.estimate(rounded), " ", self.error(rounded, below)))

    def error_heading(self, below: str) -> str:
        """The heading of standard errors, t-statistics or intervals."""
        if below == "ci":
            return f"{100 * (1 - self.alpha):g}% CI"
        return "SE" if below == "se" else "t"

    def p_value(self, p: float) -> Number | str:
        """A p-value."""
        if not self.style.short_p_values or np.isnan(p) or p < 0.01:
            return p_number(p)
        if round(p, 2) == 1:
            return Number("0.99", before=">")
        # With two decimals, a reader could not tell on which side of 0.05 such a p-value lies.
        return p_number(p, 3 if round(p, 2) == 0.05 else 2)

    def count(self, count: Count) -> Entry:
        """Events, as in ``27/295 (9.2%)`` or ``27 (9.2%)``."""
        of_size = () if count.size is None else ("/", integer(count.size))
        percent = self._percent(count.share, count.decimals)
        return MixedText(
            (integer(count.events), *of_size, " (", percent, f"{self.style.percent_sign})")
        )

    def percentage(self, share: float, decimals: int) -> Entry:
        """A proportion that is no count, such as a weighted one, as in ``9.2%``."""
        return MixedText((self._percent(share, decimals), "%"))

    def means(self, record: Record, values: Sequence[float], decimals: int) -> list[Number | str]:
        """Values in the outcome's units, with the decimals that the control's mean gets."""
        mean, sd, _ = record.observed
        return self.figures([mean[0], *values], decimals, sd[0])[1:]

    def mean_and_sd(self, record: Record, mean: float, sd: float, decimals: int) -> Entry:
        """A mean, with its standard deviation in parentheses."""
        value, spread = self.means(record, [mean, sd], decimals)
        return MixedText((value, " ", decorate(spread, "(", ")")))
