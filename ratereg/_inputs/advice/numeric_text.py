"""Decide whether a text column holds numbers or labels, and suggest a conversion if in doubt."""

import decimal
import numbers
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from ..._base.limits import MAX_LEVELS
from ..._base.linalg import Array
from ..._base.messages import StrayValuesError, join, listing
from .recoding import competing_event_advice, recoding_advice
from .remedies import canonical_label, column_fix, is_missing_code, row_loss_phrase

_INTEGER = re.compile(r"[+-]?[0-9]+")
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
# A number with separators, symbols or a unit: 1,5  $1,200  12%  (3.5)  <5  1 200  12 kg
_FORMATTED_NUMBER = re.compile(
    r"[-+−–(<>≤≥~$€£¥₹'=\"\s]*[.,]?\d[\d.,'’\s]*([eE][+-]?\d+)?[-%$€£¥₹)\"\s]*((?<=\s)\w{1,3})?"
)
_DATE = re.compile(
    r"(\d{4}[-/]\d\d?[-/]\d\d?|\d\d?([-/.]\d\d?[-/.]|[- ]?[A-Za-z]{3}[- ]?)(\d\d){1,2})([ T]\d.*)?"
)
# An amount with its unit: 12 years  12kg  USD 12  $1,200  12%
_AMOUNT = re.compile(
    r"(?P<before>[$€£¥₹]|[A-Za-z]{1,2}\$|(?i:rs|rp|kr|ksh|tk)\.?|USD|EUR|GBP|INR|JPY|CNY|CHF|CAD|AUD"
    r"|BRL|MXN|ZAR|KES|UGX|TZS|NGN|GHS|BDT|PKR|IDR|PHP|SEK|NOK|DKK)?\s*"
    r"(?P<number>[-+]?\d[\d.,]*)\s*(?!(st|nd|rd|th)\b)"
    r"(?P<after>[%$€£¥₹°]|°?[^\W\d](?:[^\W\d]|[/ ]){0,15}\.?)?"
)
# The first two fields of a date that does not start with the year: 31/12/2024  12-31-24
_DAY_AND_MONTH = re.compile(r"(?P<first>\d\d?)[-/.](?P<second>\d\d?)[-/.]")
# A number whose commas can only separate thousands: 1,200  12,345.6
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
# The labels that code an outcome as 1 and 0, in any case and with any padding.
_BINARY_LABELS = (("Yes", "No"), ("True", "False"), ("Y", "N"))
# The start of most suggested conversions. `column_fix` puts the column in the place of COLUMN.
_STRIPPED = "COLUMN.astype('string').str.strip()"
_MAX_EXAMPLES = 20


def is_blank(value: Any) -> bool:
    """Whether a value is blank text, which is how Stata and spreadsheets store a missing label."""
    return isinstance(value, str) and not value.strip()


def is_number(value: Any) -> bool:
    """Whether a value is a real number, or text in plain decimal or scientific notation."""
    if isinstance(value, str):
        return bool(_NUMBER.fullmatch(value.strip()))
    return isinstance(value, numbers.Real | decimal.Decimal)


class Profile(NamedTuple):
    """The number of a column's rows of each kind. The profiles of partitions add up.

    Attributes
    ----------
    integer_text, fraction_text : int
        Text such as "12", and text such as "1.5" or "1e3".
    stored_numbers : int
        Values that are numbers rather than text.
    formatted, dates, missing_codes, words : int
        Text such as "$1,200", "2024-01-05" and "n/a", and all other values.
    examples : tuple
        The missing-value codes, and the first distinct values that are not plain numbers.
    """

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

    @property
    def non_numbers(self) -> int:
        """The number of rows whose value is not a plain number, including missing-value codes."""
        return self.formatted + self.dates + self.missing_codes + self.words

    def merge(self, other: "Profile") -> "Profile":
        """The profile of both partitions together."""
        return Profile(
            integer_text=self.integer_text + other.integer_text,
            fraction_text=self.fraction_text + other.fraction_text,
            stored_numbers=self.stored_numbers + other.stored_numbers,
            formatted=self.formatted + other.formatted,
            dates=self.dates + other.dates,
            missing_codes=self.missing_codes + other.missing_codes,
            words=self.words + other.words,
            examples=tuple(dict.fromkeys(self.examples + other.examples)),
        )


# The profile of each text column, by the column's name.
Profiles = Mapping[Any, Profile]


def _kind(value: Any) -> str:
    """The field of `Profile` that counts this value."""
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


def profile_values(index: pd.Index, counts: Array) -> Profile:
    """Profile a column from its distinct values and how often each occurs."""
    values = index[counts > 0].tolist()
    counts = counts[counts > 0]
    # This shortcut spares a long column of numeric identifiers the regular expressions.
    if all(isinstance(value, str) and value.isascii() and value.isdigit() for value in values):
        return Profile(integer_text=int(counts.sum()))
    totals: dict[str, int] = defaultdict(int)
    examples: list[Any] = []
    for position, (value, rows) in enumerate(zip(values, counts.tolist(), strict=True)):
        kind = _kind(value)
        totals[kind] += rows
        # Keeping one example beyond the limit tells later code that the list is incomplete.
        is_example = kind in ("formatted", "dates", "words") and len(examples) <= _MAX_EXAMPLES
        if is_example or kind == "missing_codes":
            examples.append(value)
        if position > 5 * MAX_LEVELS and 2 * totals["words"] > position:
            # The column is not numeric and has too many labels, so it will be refused anyway.
            break
    return Profile(**totals, examples=tuple(examples))


def binary_labels(profile: Profile) -> tuple[str, str] | None:
    """The labels that stand for 1 and 0, if a column has only "Yes" and "No" or the like."""
    spellings = set(map(canonical_label, profile.examples))
    known = {label.lower() for pair in _BINARY_LABELS for label in pair}
    if not spellings <= known or len(profile.examples) > _MAX_EXAMPLES:
        return None
    for yes, no in _BINARY_LABELS:
        if yes.lower() in spellings or no.lower() in spellings:
            return yes, no
    return None


def means_yes(label: Any) -> bool:
    """Whether a label of a column that has `binary_labels` stands for 1."""
    return canonical_label(label) in (yes.lower() for yes, _ in _BINARY_LABELS)


def holds_numbers(name: Any, profile: Profile, role: str, declared: bool) -> bool:
    """Whether to read a column as numbers rather than labels. An ambiguous column is an error.

    ``declared`` says that the column is a pandas Categorical.
    """
    is_covariate = role == "covariate"
    # A Categorical covariate is read as labels, unless it mixes numbers with text. That is how a
    # Stata variable is read when only codes such as 99 = "refused" have value labels.
    if declared and is_covariate and not (profile.stored_numbers and profile.non_numbers):
        return False
    if not profile.non_numbers:
        # Only a covariate that is all integers stored as text is ambiguous.
        if is_covariate and profile.plain_numbers == profile.integer_text > 0:
            fix = column_fix(name, f"pd.to_numeric({_STRIPPED})")
            raise ValueError(
                f"Column {name!r} holds whole numbers stored as text, which could be amounts or "
                f"codes. For amounts, convert it{fix}{_labels_advice(name, role)}"
            )
        return True
    _refuse_numbers_and_dates_in_text(name, profile, role, declared)
    if is_covariate:
        return False
    raise ValueError(
        f"The {role} {name!r} is text, such as {listing(profile.examples)}; it must be numeric or "
        f"boolean. {_text_advice(name, profile, role)}"
    )


def _refuse_numbers_and_dates_in_text(
    name: Any, profile: Profile, role: str, declared: bool
) -> None:
    """Refuse text that mixes numbers with "Yes" and "No", or that is mostly numbers or dates."""
    shown = listing(profile.examples)
    pair = None if role == "covariate" else binary_labels(profile)
    # In a column named "y", the lone label "y" is a repeated header rather than a "Yes".
    if pair and profile.plain_numbers and profile.examples != (name,):
        _, no = pair
        raise StrayValuesError(
            f"The {role} {name!r} mixes numbers with {shown}. Use the labels in every row; to fill "
            f"in blanks, write .fillna({no!r})."
        )
    numeric_rows = profile.plain_numbers + profile.formatted
    if numeric_rows > 0 and numeric_rows >= profile.words + profile.dates:
        raise StrayValuesError(
            f"Column {name!r} is mostly numbers but was read as text, because it holds {shown}. "
            f"{_number_advice(name, profile, declared)}{_labels_advice(name, role)}"
        )
    if profile.dates > profile.words:
        raise ValueError(
            f"Column {name!r} holds dates stored as text, such as {shown}. "
            f"{_date_advice(name, profile)}{_labels_advice(name, role)}"
        )


def _wrapped(name: Any) -> str:
    """The formula code that reads a column as labels."""
    return f"C({name})" if str(name).isidentifier() else f"C(Q({name!r}))"


def _labels_advice(name: Any, role: str) -> str:
    """A last line that offers to read a covariate as labels; empty for other roles."""
    if role != "covariate":
        return ""
    return f"\nIf the values are labels, write {_wrapped(name)} in the formula."


def _text_advice(name: Any, profile: Profile, role: str) -> str:
    """Suggest how to get numbers from a column that is mostly words."""
    if advice := amount_advice(name, profile):
        return advice
    labels = [value for value in profile.examples if not is_missing_code(value)]
    if profile.plain_numbers or not 0 < len(labels) <= _MAX_EXAMPLES or look_like_amounts(labels):
        advice = "Recode each value as a number."
    else:
        is_yes_or_no = binary_labels(Profile(examples=tuple(labels))) is not None
        ones = [label for label in labels if means_yes(label)] if is_yes_or_no else None
        advice = recoding_advice(name, labels, role, _drop_missing_codes(profile).cost, ones)
        advice += competing_event_advice(name, labels, role)
    if role != "outcome":
        return advice
    return (
        f"For the share of each label, pass {_wrapped(name)} as an outcome to fit_many(). {advice}"
    )


class _Cleaned(NamedTuple):
    """A text column after its padding is stripped and its missing-value codes are masked.

    Attributes
    ----------
    examples : list of str
        The profile's examples that remain.
    code : str
        The pandas code that does the cleaning.
    cost : str
        A parenthesis on the rows that are lost, with a leading space; empty if none are.
    """

    examples: list[str]
    code: str
    cost: str


def _drop_missing_codes(profile: Profile) -> _Cleaned:
    """Plan the cleaning with which a suggested conversion starts."""
    codes = sorted({value.strip() for value in profile.examples if is_missing_code(value)})
    others = [str(value).strip() for value in profile.examples if not is_missing_code(value)]
    if not codes:
        return _Cleaned(others, code=_STRIPPED, cost="")
    loss = row_loss_phrase(profile.missing_codes)
    return _Cleaned(
        others,
        code=f"{_STRIPPED}.replace({codes!r}, pd.NA)",
        cost=f" (this treats {listing(codes)} as missing, which {loss})",
    )


def _parse_amounts(values: Sequence[Any]) -> list[re.Match[str]]:
    """The matches of `_AMOUNT` for those values that are a number, with or without a unit."""
    matches = (_AMOUNT.fullmatch(str(value).strip()) for value in values)
    return [match for match in matches if match]


def _unit(match: re.Match[str]) -> str:
    """An amount's unit, in lower case and without a plural "s"."""
    unit = (match["before"] or match["after"] or "").casefold()
    return unit.removesuffix("s") if len(unit) > 2 else unit


def look_like_amounts(labels: Sequence[Any]) -> bool:
    """Whether labels are mostly numbers with a unit, such as "12 years"."""
    # Labels such as 1a, 1b and 2a name classes: they have many suffixes for few numbers.
    amounts = [match for match in _parse_amounts(labels) if _unit(match) not in set("abcdef")]
    units = {_unit(amount) for amount in amounts} - {""}
    distinct_numbers = {amount["number"] for amount in amounts}
    are_mostly_amounts = len(labels) > 2 and 2 * len(amounts) > len(labels)
    return are_mostly_amounts and len(units) > 0 and len(distinct_numbers) > 2 * len(units)


def amount_advice(name: Any, profile: Profile) -> str:
    """Suggest code that converts numbers with one unit or with commas; empty for other text.

    The code removes only the characters that it names, so an unforeseen value raises an error
    instead of giving a wrong number.
    """
    cleaned = _drop_missing_codes(profile)
    amounts = _parse_amounts(cleaned.examples)
    if not amounts or len(amounts) < len(cleaned.examples):
        return ""
    units = {_unit(amount) for amount in amounts} - {""}
    with_commas = [amount["number"] for amount in amounts if "," in amount["number"]]
    if len(units) > 1 or _may_mix_units(amounts, profile):
        return ""
    if any(map(_has_comma_after_point, with_commas)):
        return ""
    edits = [_unit_edit(unit) for unit in units]
    if with_commas:
        edits.append(_comma_edit(with_commas))
    if not edits:
        return ""
    actions = join([edit.action for edit in edits])
    code = cleaned.code + "".join(edit.code for edit in edits)
    return f"To {actions}{cleaned.cost}{column_fix(name, f'pd.to_numeric({code})')}"


def _may_mix_units(amounts: list[re.Match[str]], profile: Profile) -> bool:
    """Whether values with a suffix may be in a different unit from the column's other values.

    "18 months", "5k" and "12%" may be, beside a plain 2 or "$2". A currency sign does not count as
    a suffix, because it does not change the scale.
    """
    suffixed = [match for match in amounts if match["after"] and match["after"] not in "$€£¥₹"]
    if not suffixed:
        return False
    has_prefix = any(amount["before"] for amount in amounts)
    return profile.plain_numbers > 0 or len(suffixed) < len(amounts) or has_prefix


def _has_comma_after_point(number: str) -> bool:
    """Whether a number is written like 1.200,50, which no suggested conversion handles."""
    _, _, after_point = number.partition(".")
    return "," in after_point


class _Edit(NamedTuple):
    """One change to a column's text: its description, and the chained call that makes it."""

    action: str
    code: str


def _unit_edit(unit: str) -> _Edit:
    """The edit that removes a unit, in any case, and in the plural too if the unit is a word."""
    plural = "s?" if unit[-1].isalpha() else ""
    pattern = f"(?i) *{re.escape(unit)}{plural} *"
    return _Edit(f"drop the unit {unit!r}", f".str.replace({pattern!r}, '', regex=True)")


def _comma_edit(examples: list[str]) -> _Edit:
    """The edit for commas, which separate thousands if all the examples allow that reading."""
    if all(_THOUSANDS.fullmatch(number) for number in examples):
        return _Edit(
            "read the commas as thousands separators",
            r".str.replace(r',(\d{3})\b', r'\1', regex=True)",
        )
    return _Edit("read the commas as decimal points", ".str.replace(',', '.')")


def _number_advice(name: Any, profile: Profile, declared: bool) -> str:
    """Suggest how to convert a column that is mostly numbers."""
    if declared and profile.stored_numbers:
        return (
            "If these are Stata's labels for some of the values, read the file with "
            "convert_categoricals=False, and set any missing-value codes to NaN."
        )
    advice = amount_advice(name, profile)
    characters = "".join(_drop_missing_codes(profile).examples)
    if profile.formatted and "," in characters:
        advice = f"A file with decimal commas needs pd.read_csv(path, decimal=','). {advice}"
    if advice:
        return advice
    if profile.formatted or any(c.isdigit() for c in characters):
        # Coercion would silently turn these values, which carry information, into missing ones.
        return "Replace each such value by a plain number."
    code = "pd.to_numeric(COLUMN.astype(object), errors='coerce')"
    cost = row_loss_phrase(profile.missing_codes + profile.words + profile.dates)
    return f"If these are missing values, convert the column, which {cost}{column_fix(name, code)}"


def _date_advice(name: Any, profile: Profile) -> str:
    """Suggest how to parse dates, in each order of day and month that fits the examples."""
    cleaned = _drop_missing_codes(profile)

    def conversion(options: str) -> str:
        return cleaned.cost + column_fix(name, f"pd.to_datetime({cleaned.code}{options})")

    dates = [match for match in map(_DAY_AND_MONTH.match, cleaned.examples) if match]
    if not dates:
        is_iso = all(re.match(r"\d{4}-\d\d-\d\d", value) for value in cleaned.examples)
        return "Convert it" + conversion(", format='ISO8601'" if is_iso else "")
    fixes = []
    if all(int(date["second"]) <= 12 for date in dates):
        fixes.append("If the day comes first" + conversion(", dayfirst=True"))
    if all(int(date["first"]) <= 12 for date in dates):
        fixes.append("If the month comes first" + conversion(", dayfirst=False"))
    if not fixes:
        return "Some dates have the day first and some the month. Use one format."
    return "\n".join(fixes)
