"""The number of decimals for each outcome of a table."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base.messages import Note, listing
from .._report.labels import Labeller
from .record import Record, TitledRecords

DEFAULT = 3
_AUTO = "auto"


def _check(digits: Any) -> int | str:
    if isinstance(digits, str) and digits.casefold() == _AUTO:
        return _AUTO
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


class Digits:
    """The option ``digits=``. An outcome is found by its name, its fit's name or its label."""

    def __init__(self, given: Any, fits: TitledRecords, labeller: Labeller) -> None:
        by_name = given if isinstance(given, Mapping) else {}
        self._by_name = {str(name): _check(digits) for name, digits in by_name.items()}
        self._others = DEFAULT if isinstance(given, Mapping) else _check(given)
        self._unused = dict.fromkeys(self._by_name)
        self._labeller = labeller
        self._names: dict[str, list[str]] = {}
        self._errors: dict[tuple[str, str], list[float]] = {}
        for title, result in fits:
            outcome = result.fit.info.outcome
            self._names.setdefault(outcome, []).extend(filter(None, [title.name, title.span]))
            errors = self._errors.setdefault((outcome, result.measure.unit), [])
            errors += result.value_error[result.value_error > 0].tolist()

    def _chosen(self, result: Record) -> int | str:
        names = [result.fit.info.outcome, *self._names.get(result.fit.info.outcome, ())]
        names += [self._labeller.peek(name) for name in names]
        for name in names:
            if name in self._by_name:
                self._unused.pop(name, None)
                return self._by_name[name]
        return self._others

    def of_estimates(self, result: Record) -> int:
        """The decimals of estimates. With "auto", an outcome's fits go by their median error."""
        chosen = self._chosen(result)
        if isinstance(chosen, int):
            return chosen
        errors = self._errors.get((result.fit.info.outcome, result.measure.unit))
        decimals = two_figures(float(np.median(errors or result.value_error)))
        # Journals print a ratio with two decimals, unless its interval is very short.
        return max(decimals - 1, 2) if result.measure.scale.log else decimals

    def of_spread(self, result: Record) -> int:
        """The decimals of means that are shown with their standard deviations."""
        chosen = self._chosen(result)
        return chosen if isinstance(chosen, int) else two_figures(result.observed.sd.max())

    def of_means(self, result: Record) -> int:
        """The decimals of means that are shown beside estimates."""
        if not result.measure.unit or isinstance(self._chosen(result), int):
            return self.of_estimates(result)
        return two_figures(2 * result.observed.sd.max() / result.fit.info.nobs**0.5)

    def of_others(self, result: Record | None = None) -> int:
        """The decimals of t-statistics, and of numbers that belong to no outcome."""
        chosen = self._others if result is None else self._chosen(result)
        return chosen if isinstance(chosen, int) else 2

    def warnings(self) -> list[Note]:
        """Warn of keys that matched nothing, so that a misspelling is noticed."""
        message = (
            f"Nothing matches {listing(self._unused)} in digits=. Each key must be the name or the "
            "label of an outcome."
        )
        return [Note("unused option", message)] if self._unused else []
