"""Decide whether a text column holds numbers or labels, and suggest a conversion if in doubt."""

import decimal
import numbers
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ..._base.limits import MAX_LEVELS
from ..._base.linalg import Array
from ..._base.messages import join, listing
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
# The labels that code an outcome as 1 and 0, in any case and with any padding.
_BINARY_LABELS = (("Yes", "No"), ("True", "False"), ("Y", "N"))
_NEGATION = re.compile(
    r"\b(no|not|non\w*|never|none|neither|false|absent|negative|without|un\w+ed|fail\w*|n|declin\w+"
    r"|refus\w+|reject\w+|drop\w*|missed|withdr\w+|in(activ|complet|eligibl)e|placebo|control"
    r"|alive|living|surviv\w+|censor\w*)\b"
    r"|n['’]t\b"
)
_UNKNOWN = re.compile(r"unknown|unsure|not sure|t know|no answer|lost to|not applicable", re.I)
_AFFIRMATION = re.compile(r"\b(yes|true|y)\b")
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

    def merge(self, other: "Profile") -> "Profile":
        """The profile of both partitions together."""
        totals: list[Any] = [a + b for a, b in zip(self[:-1], other[:-1], strict=True)]
        return Profile._make([*totals, tuple(dict.fromkeys(self.examples + other.examples))])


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


def profile_values(values: Any, counts: Array) -> Profile:
    """Profile a column from its distinct values and how often each occurs."""
    values, counts = values[counts > 0].tolist(), counts[counts > 0]
    if all(isinstance(value, str) and value.isascii() and value.isdigit() for value in values):
        return Profile(integer_text=int(counts.sum()))
    totals = dict.fromkeys(Profile._fields[:-1], 0)
    examples: list[Any] = []
    for position, (value, rows) in enumerate(zip(values, counts.tolist(), strict=True)):
        kind = _kind(value)
        totals[kind] += rows
        needs_example = kind not in Profile._fields[:3] and len(examples) <= _MAX_EXAMPLES
        if kind == "missing_codes" or needs_example:
            examples.append(value)
        if position > 5 * MAX_LEVELS and 2 * totals["words"] > position:
            # The column is not numeric and has too many labels, so it will be refused anyway.
            break
    return Profile._make([*totals.values(), tuple(examples)])


def binary_labels(profile: Profile) -> tuple[str, str] | None:
    """The labels that stand for 1 and 0, if a column has only "Yes" and "No" or the like."""
    spellings = set(map(canonical_label, profile.examples))
    known = {label.lower() for pair in _BINARY_LABELS for label in pair}
    if spellings <= known and len(profile.examples) <= _MAX_EXAMPLES:
        return next(
            (pair for pair in _BINARY_LABELS if spellings & set(map(str.lower, pair))), None
        )
    return None


def means_yes(label: Any) -> bool:
    """Whether a label of a column that has `binary_labels` stands for 1."""
    return canonical_label(label) in (yes.lower() for yes, _ in _BINARY_LABELS)


def holds_numbers(name: Any, profile: Profile, role: str, declared: bool) -> bool:
    """Whether to read a column as numbers rather than labels. An ambiguous column is an error.

    ``declared`` says that the column is a pandas Categorical.
    """
    is_covariate = role == "covariate"
    non_numbers = profile.formatted + profile.dates + profile.missing_codes + profile.words
    wrapped = f"C({name})" if str(name).isidentifier() else f"C(Q({name!r}))"
    as_labels = f"\nIf the values are labels, write {wrapped} in the formula." * is_covariate
    # A Categorical covariate is read as labels, unless it mixes numbers with text. That is how a
    # Stata variable is read when only codes such as 99 = "refused" have value labels.
    if declared and is_covariate and not (profile.stored_numbers and non_numbers):
        return False
    if not non_numbers:
        # Only a covariate that is all integers stored as text is ambiguous.
        if not (is_covariate and profile.plain_numbers == profile.integer_text > 0):
            return True
        raise ValueError(
            f"Column {name!r} holds whole numbers stored as text, which could be amounts or codes. "
            f"For amounts, convert it{column_fix(name, f'pd.to_numeric({_STRIPPED})')}{as_labels}"
        )
    shown, numbers = listing(profile.examples), profile.plain_numbers + profile.formatted
    if not is_covariate and profile.examples != (name,) and (pair := binary_labels(profile)):
        raise ValueError(
            f"The {role} {name!r} mixes numbers with {shown}. Use the labels in every row; to fill "
            f"in blanks, write .fillna({pair[1]!r})."
        )
    if numbers > 0 and numbers >= profile.words + profile.dates:
        raise ValueError(
            f"Column {name!r} is mostly numbers but was read as text, because it holds {shown}. "
            f"{_number_advice(name, profile, declared)}{as_labels}"
        )
    if profile.dates > profile.words:
        raise ValueError(
            f"Column {name!r} holds dates stored as text, such as {shown}. "
            f"{_date_advice(name, profile)}{as_labels}"
        )
    if is_covariate:
        return False
    has_labels = role == "outcome" and not amount_advice(name, profile)
    each_level = (
        f"For the share of each label, pass {wrapped} as an outcome to fit_many(). " * has_labels
    )
    advice = amount_advice(name, profile) or _binary_advice(name, profile, declared)
    raise ValueError(
        f"The {role} {name!r} is text, such as {shown}; it must be numeric or boolean. "
        f"{each_level}{advice}"
    )


def _drop_missing_codes(profile: Profile) -> tuple[list[str], str, str]:
    """The examples without missing-value codes, code that masks those, and a remark on its cost."""
    codes = sorted({value.strip() for value in profile.examples if is_missing_code(value)})
    others = [str(value).strip() for value in profile.examples if not is_missing_code(value)]
    if not codes:
        return others, _STRIPPED, ""
    loss = row_loss_phrase(profile.missing_codes)
    cost = f" (this treats {listing(codes)} as missing, which {loss})"
    return others, f"{_STRIPPED}.replace({codes!r}, pd.NA)", cost


def _unit(match: re.Match[str]) -> str:
    """An amount's unit, in lower case and without a plural "s"."""
    unit = (match["before"] or match["after"] or "").casefold()
    return unit.removesuffix("s") if len(unit) > 2 else unit


def look_like_amounts(labels: Sequence[Any]) -> bool:
    """Whether labels are mostly numbers with a unit, such as "12 years"."""
    matches = [m for v in labels if (m := _AMOUNT.fullmatch(str(v).strip()))]
    # Labels such as 1a, 1b and 2a name classes: they have many suffixes for few numbers.
    matches = [m for m in matches if _unit(m) not in set("abcdef")]
    units, amounts = {_unit(m) for m in matches} - {""}, {m["number"] for m in matches}
    return 2 * len(matches) > len(labels) > 2 and len(amounts) > 2 * len(units) > 0


def amount_advice(name: Any, profile: Profile) -> str:
    """Suggest code that converts numbers with one unit or with commas; empty for other text.

    The code removes only the characters that it names, so an unforeseen value raises an error
    instead of giving a wrong number.
    """
    values, code, cost = _drop_missing_codes(profile)
    matches = [m for value in values if (m := _AMOUNT.fullmatch(value))]
    units = {_unit(m) for m in matches} - {""}
    commas = [m["number"] for m in matches if "," in m["number"]]
    if not matches or len(matches) < len(values) or len(units) > 1:
        return ""
    # "18 months", "5k" or "12%" may be in a different unit from the values without a suffix.
    suffixes = [bool(m["after"]) and m["after"] not in "$€£¥₹" for m in matches]
    mixed_units = profile.plain_numbers or not all(suffixes) or any(m["before"] for m in matches)
    if any(suffixes) and mixed_units:
        return ""
    actions = []
    for unit in units:
        pattern = f"(?i) *{re.escape(unit)}{'s?' * unit[-1].isalpha()} *"
        code += f".str.replace({pattern!r}, '', regex=True)"
        actions.append(f"drop the unit {unit!r}")
    if commas and all(re.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", n) for n in commas):
        code += r".str.replace(r',(\d{3})\b', r'\1', regex=True)"
        actions.append("read the commas as thousands separators")
    elif commas:
        code += ".str.replace(',', '.')"
        actions.append("read the commas as decimal points")
    if not actions or any("." in n and n.rfind(",") > n.find(".") for n in commas):
        return ""
    return f"To {join(actions)}{cost}{column_fix(name, f'pd.to_numeric({code})')}"


def _number_advice(name: Any, profile: Profile, declared: bool) -> str:
    """Suggest how to convert a column that is mostly numbers."""
    if declared and profile.stored_numbers:
        return (
            "If these are Stata's labels for some of the values, read the file with "
            "convert_categoricals=False, and set any missing-value codes to NaN."
        )
    advice = amount_advice(name, profile)
    characters = "".join(map(str, profile.examples))
    if profile.formatted and "," in characters:
        advice = f"A file with decimal commas needs pd.read_csv(path, decimal=','). {advice}"
    if advice or profile.formatted or any(c.isdigit() for c in characters):
        return advice or "Replace each such value by a plain number."
    code = "pd.to_numeric(COLUMN.astype(object), errors='coerce')"
    cost = row_loss_phrase(profile.missing_codes + profile.words + profile.dates)
    return f"If these are missing values, convert the column, which {cost}{column_fix(name, code)}"


def _date_advice(name: Any, profile: Profile) -> str:
    """Suggest how to parse dates, in each order of day and month that fits the examples."""
    values, code, cost = _drop_missing_codes(profile)
    fields = [m for value in values if (m := re.match(r"(\d\d?)[-/.](\d\d?)[-/.]", value))]
    if not fields:
        code += ", format='ISO8601'" * all(re.match(r"\d{4}-\d\d-\d\d", value) for value in values)
        return f"Convert it{cost}{column_fix(name, f'pd.to_datetime({code})')}"
    fixes = [
        f"If the {part} comes first{cost}"
        + column_fix(name, f"pd.to_datetime({code}, dayfirst={first})")
        for part, first in (("day", True), ("month", False))
        if all(int(m[1 + first]) <= 12 for m in fields)
    ]
    return "\n".join(fixes) or "Some dates have the day first and some the month. Use one format."


def _binary_advice(name: Any, profile: Profile, declared: bool) -> str:
    """Suggest how to code a few labels as 0 and 1."""
    unknown = [value for value in profile.examples if _UNKNOWN.search(str(value))]
    labels = [v for v in profile.examples if not is_missing_code(v) and v not in unknown]
    if profile.plain_numbers or not 0 < len(labels) <= _MAX_EXAMPLES or look_like_amounts(labels):
        return "Recode each value as a number."

    def rank(label: Any) -> tuple[bool, bool, Any]:
        """The event is affirmative, or not a negation, or else last in the labels' order."""
        words = str(label).casefold().replace("_", " ")
        order = labels.index(label) if declared else canonical_label(label)
        return not _NEGATION.search(words), bool(_AFFIRMATION.search(words)), order

    event = max(labels, key=rank)
    scores = {label: int(canonical_label(label) == canonical_label(event)) for label in labels}
    cost = _drop_missing_codes(profile)[2]
    cost += f", with {listing(unknown)} as missing" if unknown else ""
    advice = f"For the share of {event!r}, convert it{cost}; omit any label that means missing"
    if all(isinstance(label, str | int | float) for label in scores):
        return advice + column_fix(name, f"COLUMN.map({scores!r})")
    as_text = {str(label): score for label, score in scores.items()}
    return advice + column_fix(name, f"COLUMN.astype(str).map({as_text!r})")
