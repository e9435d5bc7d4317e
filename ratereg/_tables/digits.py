"""The number of decimals for each outcome of a table or a forest plot."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base.messages import Note, listing
from .._report.labels import Labeller
from .record import Record, TitledRecords

DEFAULT = 3
AUTO = "auto"


def _check(digits: Any) -> int | str:
    if isinstance(digits, str) and digits.casefold() == AUTO:
        return AUTO
    if not isinstance(digits, numbers.Integral) or not 0 <= int(digits) <= 15:
        raise ValueError(
            f"digits={digits!r} is not valid. Give a whole number from 0 to 15, or 'auto', or a "
            "dict with one of those for each outcome."
        )
    return int(digits)


def two_figures(size: float) -> int:
    """The decimals that show two significant digits of a number of this size."""
    if not size > 0:
        return DEFAULT
    # A number just below a power of ten is rounded up to that power, and then needs a decimal less.
    exponent = math.floor(math.log10(size * 1.005))
    return min(max(1 - exponent, 0), 15)


def _decimals_to_tell_from_zero(record: Record) -> int:
    """The decimals, up to two, that keep an estimate from being printed as a bare 0."""
    sizes = np.abs(record.value[np.abs(record.value) > record.noise])
    smallest = sizes.min(initial=1)
    if smallest > 0.5:
        return 0
    return 1 if smallest > 0.05 else 2


class Digits:
    """The option ``digits=``. An outcome is found by its name, its fit's name or its label.

    With ``beside_percentages``, a difference of proportions is as precise as the percentages that
    it compares, so that the levels of a variable share their decimals.
    """

    def __init__(
        self, given: Any, fits: TitledRecords, labeller: Labeller, beside_percentages: bool = False
    ) -> None:
        self._beside_percentages = beside_percentages
        by_name = given if isinstance(given, Mapping) else {}
        self._by_name = {str(name): _check(digits) for name, digits in by_name.items()}
        self._others = None if isinstance(given, Mapping) else _check(given)
        self._unused = dict.fromkeys(self._by_name)
        self._labeller = labeller
        self._names: dict[str, list[str]] = {}
        self._errors: dict[tuple[str, str], list[float]] = {}
        self._records: dict[tuple[str, str], list[Record]] = {}
        self._most: dict[tuple[str, str], int] = {}
        for title, record in fits:
            outcome = record.fit.info.outcome
            self._names.setdefault(outcome, []).extend(filter(None, [title.name, title.span]))
            errors = self._errors.setdefault((outcome, record.measure.unit), [])
            self._records.setdefault((outcome, record.measure.unit), []).append(record)
            errors += record.value_error[record.value_error > 0].tolist()

    def _chosen(self, record: Record, default: int | str = DEFAULT) -> int | str:
        names = [record.fit.info.outcome, *self._names.get(record.fit.info.outcome, ())]
        names += [self._labeller.peek(name) for name in names]
        for name in names:
            if name in self._by_name:
                self._unused.pop(name, None)
                return self._by_name[name]
        if self._others is not None:
            return self._others
        return default

    def _automatic(self, record: Record) -> int:
        """Two significant digits of the median standard error of the outcome's fits."""
        own = record.value_error[record.value_error > 0]
        errors = self._errors.get((record.fit.info.outcome, record.measure.unit)) or own
        if len(errors) == 0:
            return DEFAULT
        decimals = two_figures(float(np.median(errors)))
        if len(own) == 0:
            return decimals
        # A fit that is more precise than the others keeps a digit of each of its errors. If those
        # are tiny, it keeps two.
        if decimals >= DEFAULT:
            decimals = max(decimals, two_figures(float(np.median(own))))
        return max(decimals, two_figures(10 * own.min()))

    def of_estimates(self, record: Record) -> int:
        """The decimals of estimates, and of their standard errors and intervals."""
        chosen = self._chosen(record)
        if isinstance(chosen, int):
            return chosen
        if self._beside_percentages and record.is_difference_of_proportions:
            return self.of_points(record) + 2
        decimals = self._automatic(record)
        if record.measure.scale.log:
            # Journals print a ratio with two decimals, unless its interval is very short.
            return max(decimals - 1, 2)
        if decimals == 0:
            return _decimals_to_tell_from_zero(record)
        return decimals

    def of_points(self, record: Record) -> int:
        """The decimals of percentages and of their differences: one, unless the error is tiny."""
        chosen = self._chosen(record)
        if isinstance(chosen, int):
            return chosen
        if not record.is_difference_of_proportions:
            return 1
        return max(self._automatic(record) - 3, 1)

    def of_lifts(self, record: Record) -> int:
        """The decimals of lifts in percent. Unless the user chose, that is one, or more if tiny."""
        chosen = self._chosen(record, default=AUTO)
        if isinstance(chosen, int):
            return chosen
        return max(self._automatic(record) - 3, 1)

    def of_spread(self, record: Record, spread: float) -> int:
        """The decimals of a mean or a median that is shown with no estimate to compare it with."""
        chosen = self._chosen(record)
        # A standard deviation that starts with a 1 or a 2 gets a third digit.
        return chosen if isinstance(chosen, int) else two_figures(spread / 3)

    def is_automatic(self, record: Record) -> bool:
        """Whether the user left this outcome's decimals to the package."""
        return not isinstance(self._chosen(record), int)

    def _most_decimals(self, outcome: str, unit: str) -> int:
        if (outcome, unit) not in self._most:
            self._most[outcome, unit] = max(map(self.of_estimates, self._records[outcome, unit]))
        return self._most[outcome, unit]

    def of_means(self, record: Record) -> int:
        """The decimals of the arms' values, which are those of the estimates if the units agree."""
        if not self.is_automatic(record):
            return self.of_estimates(record)
        measure = record.measure
        is_rescaled = measure.scale.log or (measure.arms_have_means and bool(measure.unit))
        # All fits of an outcome share the decimals, so that a mean which they share looks the same.
        unit = "" if is_rescaled else measure.unit
        if (record.fit.info.outcome, unit) in self._records:
            return self._most_decimals(record.fit.info.outcome, unit)
        # This is about the standard error that their difference would have.
        return two_figures(2 * record.observed.sd.max() / record.fit.info.nobs**0.5)

    def of_others(self, record: Record | None = None) -> int:
        """The decimals of t-statistics, and of numbers that belong to no outcome."""
        chosen = self._others if record is None else self._chosen(record)
        if chosen is None:
            return DEFAULT
        return chosen if isinstance(chosen, int) else 2

    def warnings(self) -> list[Note]:
        """Warn of keys that matched nothing, so that a misspelling is noticed."""
        message = (
            f"Nothing matches {listing(self._unused)} in digits=. Each key must be the name or the "
            "label of an outcome."
        )
        return [Note("unused option", message)] if self._unused else []
