"""Whether text counts as numbers or labels and, where that is in doubt, how to convert it."""

import re
from collections.abc import Sequence
from typing import Any

from .._base.messages import join, listing
from .numeric_text import MAX_EXAMPLES, Profile
from .remedies import canonical_label, column_fix, is_missing_code, row_loss_phrase

# An amount with its unit: 12 years  12kg  USD 12  $1,200  12%
_AMOUNT = re.compile(
    r"(?P<before>[$€£¥₹]|[A-Za-z]{1,2}\$|(?i:rs|rp|kr|ksh|tk)\.?|USD|EUR|GBP|INR|JPY|CNY|CHF|CAD|AUD"
    r"|BRL|MXN|ZAR|KES|UGX|TZS|NGN|GHS|BDT|PKR|IDR|PHP|SEK|NOK|DKK)?\s*"
    r"(?P<number>[-+]?\d[\d.,]*)\s*(?!(st|nd|rd|th)\b)"
    r"(?P<after>[%$€£¥₹°]|°?[^\W\d](?:[^\W\d]|[/ ]){0,15}\.?)?"
)
_STRIPPED = "COLUMN.astype('string').str.strip()"


def holds_numbers(name: Any, profile: Profile, role: str, declared: bool) -> bool:
    """Decide between numbers and labels for an outcome or a covariate, or refuse to guess.

    ``declared`` says that the column is a pandas Categorical.
    """
    is_covariate = role == "covariate"
    non_numbers = profile.formatted + profile.dates + profile.missing_codes + profile.words
    wrapped = f"C({name})" if str(name).isidentifier() else f"C(Q({name!r}))"
    as_labels = f"\nIf the values are labels, write {wrapped} in the formula." * is_covariate
    # A Categorical is taken at its word, unless it mixes numbers with labels: that is how a
    # Stata variable arrives when only codes such as 99 = "refused" have value labels.
    if declared and is_covariate and not (profile.stored_numbers and non_numbers):
        return False
    if not non_numbers:
        if not (is_covariate and profile.plain_numbers == profile.integer_text > 0):
            return True
        raise ValueError(
            f"Column {name!r} holds whole numbers stored as text, which could be amounts or codes. "
            f"For amounts, convert it{column_fix(name, f'pd.to_numeric({_STRIPPED})')}{as_labels}"
        )
    shown, numbers = listing(profile.examples), profile.plain_numbers + profile.formatted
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
    advice = amount_advice(name, profile) or _binary_advice(name, profile)
    raise ValueError(
        f"The {role} {name!r} is text, such as {shown}; it must be numeric or boolean. {advice}"
    )


def _drop_missing_codes(profile: Profile) -> tuple[list[str], str, str]:
    """The other examples, code for the text without its marks, and what that costs."""
    codes = sorted({value.strip() for value in profile.examples if is_missing_code(value)})
    others = [str(value).strip() for value in profile.examples if not is_missing_code(value)]
    if not codes:
        return others, _STRIPPED, ""
    rows = profile.missing_codes
    cost = f" (this takes {listing(codes)} for missing, which {row_loss_phrase(rows)})"
    return others, f"{_STRIPPED}.replace({codes!r}, pd.NA)", cost


def _unit(match: re.Match[str]) -> str:
    unit = (match["before"] or match["after"] or "").casefold()
    return unit.removesuffix("s") if len(unit) > 2 else unit


def look_like_amounts(labels: Sequence[Any]) -> bool:
    """Whether labels are mostly numbers with a unit, such as "12 years"."""
    matches = [m for v in labels if (m := _AMOUNT.fullmatch(str(v).strip()))]
    # Classes such as 1a, 1b and 2a have many endings for their few numbers.
    matches = [m for m in matches if _unit(m) not in set("abcdef")]
    units, amounts = {_unit(m) for m in matches} - {""}, {m["number"] for m in matches}
    return 2 * len(matches) > len(labels) > 2 and len(amounts) > 2 * len(units) > 0


def amount_advice(name: Any, profile: Profile) -> str:
    """How to convert numbers with one unit or with commas; empty if they are not such.

    The code removes only what it names, so anything unforeseen is an error and not a wrong number.
    """
    values, code, cost = _drop_missing_codes(profile)
    matches = [m for value in values if (m := _AMOUNT.fullmatch(value))]
    units = {_unit(m) for m in matches} - {""}
    commas = [m["number"] for m in matches if "," in m["number"]]
    if not matches or len(matches) < len(values) or len(units) > 1:
        return ""
    # Beside ``unitless`` numbers, "18 months", "5k" or "12%" may be in another unit than theirs.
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
        actions.append("take the commas as separators of thousands")
    elif commas:
        code += ".str.replace(',', '.')"
        actions.append("take the commas as decimal points")
    if not actions or any("." in n and n.rfind(",") > n.find(".") for n in commas):
        return ""
    return f"To {join(actions)}{cost}{column_fix(name, f'pd.to_numeric({code})')}"


def _number_advice(name: Any, profile: Profile, declared: bool) -> str:
    if declared and profile.stored_numbers:
        return (
            "If these are Stata's labels for some of the values, read the file with "
            "convert_categoricals=False, and set any codes for missing to NaN."
        )
    advice = amount_advice(name, profile)
    characters = "".join(map(str, profile.examples))
    if profile.formatted and "," in characters:
        advice = f"A file with decimal commas needs pd.read_csv(path, decimal=','). {advice}"
    if advice or profile.formatted or any(c.isdigit() for c in characters):
        return advice or "Replace each by the number that it stands for."
    code = "pd.to_numeric(COLUMN.astype(object), errors='coerce')"
    cost = row_loss_phrase(profile.missing_codes + profile.words + profile.dates)
    return f"If these mean missing, convert it, which {cost}{column_fix(name, code)}"


def _date_advice(name: Any, profile: Profile) -> str:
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
    return "\n".join(fixes) or "Some have the day first and some the month. Write them in one way."


def _binary_advice(name: Any, profile: Profile) -> str:
    labels = [value for value in profile.examples if not is_missing_code(value)]
    if profile.plain_numbers or not 0 < len(labels) <= MAX_EXAMPLES or look_like_amounts(labels):
        return "Give each value its number."
    # "yes" and "true" sort after "no" and "false".
    event = max(labels, key=canonical_label)
    scores = {label: int(canonical_label(label) == canonical_label(event)) for label in labels}
    cost = _drop_missing_codes(profile)[2]
    return (
        f"For the share of {event!r}, convert it{cost}; take out any label that means missing"
        + column_fix(name, f"COLUMN.map({scores!r})")
    )
