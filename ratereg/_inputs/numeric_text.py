"""What a column of text holds: numbers, dressed numbers, dates, marks of missing, or words."""

import decimal
import numbers
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from .._base.limits import MAX_LEVELS
from .._base.linalg import Array
from .remedies import is_missing_code

_INTEGER = re.compile(r"[+-]?[0-9]+")
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
# A number as people dress it: 1,5  $1,200  12%  (3.5)  <5  1 200  12 kg
_FORMATTED_NUMBER = re.compile(
    r"[-+−–(<>≤≥~$€£¥₹'=\"\s]*[.,]?\d[\d.,'’\s]*([eE][+-]?\d+)?[-%$€£¥₹)\"\s]*((?<=\s)\w{1,3})?"
)
MAX_EXAMPLES = 20
_DATE = re.compile(
    r"(\d{4}[-/]\d\d?[-/]\d\d?|\d\d?([-/.]\d\d?[-/.]|[- ]?[A-Za-z]{3}[- ]?)(\d\d){1,2})([ T]\d.*)?"
)


def is_blank(value: Any) -> bool:
    """Empty text, which is how Stata and spreadsheets store a missing label."""
    return isinstance(value, str) and not value.strip()


def is_number(value: Any) -> bool:
    """A number, or text that is plainly one."""
    if isinstance(value, str):
        return bool(_NUMBER.fullmatch(value.strip()))
    return isinstance(value, numbers.Real | decimal.Decimal)


class Profile(NamedTuple):
    """How many rows of a column are of each kind. Profiles of parts of a column add up."""

    integer_text: int = 0
    fraction_text: int = 0
    stored_numbers: int = 0
    formatted: int = 0
    dates: int = 0
    missing_codes: int = 0
    words: int = 0
    examples: tuple[Any, ...] = ()

    @property
    def plain_numbers(self) -> int:
        """The number of rows that convert to a number without any cleaning."""
        return self.integer_text + self.fraction_text + self.stored_numbers

    def merge(self, other: "Profile") -> "Profile":
        """The profile of both parts."""
        totals: list[Any] = [a + b for a, b in zip(self[:-1], other[:-1], strict=True)]
        return Profile._make([*totals, tuple(dict.fromkeys(self.examples + other.examples))])


Profiles = Mapping[Any, Profile]


def _kind(value: Any) -> str:
    if not isinstance(value, str):
        return "stored_numbers" if is_number(value) else "words"
    text = value.strip()
    if _NUMBER.fullmatch(text):
        return "integer_text" if _INTEGER.fullmatch(text) else "fraction_text"
    if is_missing_code(text):
        return "missing_codes"
    if _DATE.fullmatch(text):
        return "dates"
    return "formatted" if len(text) < 40 and _FORMATTED_NUMBER.fullmatch(text) else "words"


def profile(values: Any, counts: Array) -> Profile:
    """Profile a column from its distinct values and how often each occurs."""
    values, counts = values[counts > 0].tolist(), counts[counts > 0]
    if all(isinstance(value, str) and value.isascii() and value.isdigit() for value in values):
        return Profile(integer_text=int(counts.sum()))
    totals = dict.fromkeys(Profile._fields[:-1], 0)
    examples: list[Any] = []
    for position, (value, rows) in enumerate(zip(values, counts.tolist(), strict=True)):
        kind = _kind(value)
        totals[kind] += rows
        needs_example = kind not in Profile._fields[:3] and len(examples) <= MAX_EXAMPLES
        if kind == "missing_codes" or needs_example:
            examples.append(value)
        if position > 5 * MAX_LEVELS and 2 * totals["words"] > position:
            # Neither all numbers nor few enough labels: reading on would only delay the refusal.
            break
    return Profile._make([*totals.values(), tuple(examples)])
