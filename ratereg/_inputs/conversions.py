"""Whether text counts as numbers or labels and, where that is in doubt, how to convert it."""

import re
from collections.abc import Sequence
from typing import Any

from .._base.messages import join, listing
from .numeric_text import EXAMPLES, Profile
from .remedies import column_fix, is_missing_mark, rows_lost, spelling

# An amount with its unit: 12 years  12kg  USD 12  $1,200  12%
_AMOUNT = re.compile(
    r"(?P<before>[$€£¥₹]|[A-Za-z]{1,2}\$|(?i:rs|rp|kr|ksh|tk)\.?|USD|EUR|GBP|INR|JPY|CNY|CHF|CAD|AUD"
    r"|BRL|MXN|ZAR|KES|UGX|TZS|NGN|GHS|BDT|PKR|IDR|PHP|SEK|NOK|DKK)?\s*"
    r"(?P<number>[-+]?\d[\d.,]*)\s*(?!(st|nd|rd|th)\b)"
    r"(?P<after>[%$€£¥₹°]|°?[^\W\d](?:[^\W\d]|[/ ]){0,15}\.?)?"
)
_TEXT = "COLUMN.astype('string').str.strip()"


def holds_numbers(name: Any, seen: Profile, role: str, declared: bool) -> bool:
    """Decide between numbers and labels for an outcome or a covariate, or refuse to guess.

    ``declared`` says that the column is a pandas Categorical.
    """
    outcome = role != "covariate"
    clean = seen.integer_text + seen.fraction_text + seen.stored_numbers
    other = seen.dressed + seen.dates + seen.marks + seen.words
    wrap = f"C({name})" if str(name).isidentifier() else f"C(Q({name!r}))"
    or_wrap = "" if outcome else f"\nIf the values are labels, write {wrap} in the formula."
    # A Categorical is taken at its word, unless it mixes numbers with labels: that is how a
    # Stata variable arrives when only codes such as 99 = "refused" have value labels.
    if declared and not outcome and not (seen.stored_numbers and other):
        return False
    if not other:
        if outcome or seen.fraction_text or seen.stored_numbers or not clean:
            return True
        raise ValueError(
            f"Column {name!r} holds whole numbers stored as text, which could be amounts or codes. "
            f"For amounts, convert it{column_fix(name, f'pd.to_numeric({_TEXT})')}{or_wrap}"
        )
    shown = listing(seen.examples)
    if clean + seen.dressed > 0 and clean + seen.dressed >= seen.words + seen.dates:
        raise ValueError(
            f"Column {name!r} is mostly numbers but was read as text, because it holds {shown}. "
            f"{_to_numbers(name, seen, declared)}{or_wrap}"
        )
    if seen.dates > seen.words:
        raise ValueError(
            f"Column {name!r} holds dates stored as text, such as {shown}. "
            f"{_to_dates(name, seen)}{or_wrap}"
        )
    if outcome:
        mend = amounts_remedy(name, seen.examples, seen.marks, clean) or _to_share(name, seen)
        raise ValueError(
            f"The {role} {name!r} is text, such as {shown}; it must be numeric or boolean. {mend}"
        )
    return False


def _without_marks(examples: Sequence[Any], rows: int) -> tuple[list[str], str, str]:
    """The other examples, code for the text without its marks, and what that costs."""
    marks = sorted({value.strip() for value in examples if is_missing_mark(value)})
    rest = [str(value).strip() for value in examples if not is_missing_mark(value)]
    if not marks:
        return rest, _TEXT, ""
    lost = f" (this takes {listing(marks)} for missing, which {rows_lost(rows)})"
    return rest, f"{_TEXT}.replace({marks!r}, pd.NA)", lost


def _unit(match: re.Match[str]) -> str:
    unit = (match["before"] or match["after"] or "").casefold()
    return unit.removesuffix("s") if len(unit) > 2 else unit


def look_like_amounts(labels: Sequence[Any]) -> bool:
    """Whether labels are mostly numbers with a unit, such as "12 years"."""
    found = [m for v in labels if (m := _AMOUNT.fullmatch(str(v).strip()))]
    # Classes such as 1a, 1b and 2a have many endings for their few numbers.
    found = [m for m in found if _unit(m) not in set("abcdef")]
    endings, amounts = {_unit(m) for m in found} - {""}, {m["number"] for m in found}
    return 2 * len(found) > len(labels) > 2 and len(amounts) > 2 * len(endings) > 0


def amounts_remedy(name: Any, examples: Sequence[Any], marked_rows: int, bare: int = 0) -> str:
    """How to convert numbers with one unit or with commas; empty if they are not such.

    The code removes only what it names, so anything unforeseen is an error and not a wrong number.
    """
    rest, code, lost = _without_marks(examples, marked_rows)
    found = [m for value in rest if (m := _AMOUNT.fullmatch(value))]
    units = {_unit(m) for m in found} - {""}
    commas = [m["number"] for m in found if "," in m["number"]]
    if not found or len(found) < len(rest) or len(units) > 1:
        return ""
    # Beside ``bare`` numbers, "18 months", "5k" or "12%" may be in another unit than theirs.
    suffixes = [bool(m["after"]) and m["after"] not in "$€£¥₹" for m in found]
    if any(suffixes) and (bare or not all(suffixes) or any(m["before"] for m in found)):
        return ""
    how = []
    for unit in units:
        pattern = f"(?i) *{re.escape(unit)}{'s?' * unit[-1].isalpha()} *"
        code += f".str.replace({pattern!r}, '', regex=True)"
        how.append(f"drop the unit {unit!r}")
    if commas and all(re.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", n) for n in commas):
        code += r".str.replace(r',(\d{3})\b', r'\1', regex=True)"
        how.append("take the commas as separators of thousands")
    elif commas:
        code += ".str.replace(',', '.')"
        how.append("take the commas as decimal points")
    if not how or any("." in n and n.rfind(",") > n.find(".") for n in commas):
        return ""
    return f"To {join(how)}{lost}{column_fix(name, f'pd.to_numeric({code})')}"


def _to_numbers(name: Any, seen: Profile, declared: bool) -> str:
    if declared and seen.stored_numbers:
        return (
            "If these are Stata's labels for some of the values, read the file with "
            "convert_categoricals=False, and set any codes for missing to NaN."
        )
    bare = seen.integer_text + seen.fraction_text + seen.stored_numbers
    mend = amounts_remedy(name, seen.examples, seen.marks, bare)
    if seen.dressed and any("," in str(value) for value in seen.examples):
        mend = f"A file with decimal commas needs pd.read_csv(path, decimal=','). {mend}"
    if mend or seen.dressed or any(c.isdigit() for value in seen.examples for c in str(value)):
        return mend or "Replace each by the number that it stands for."
    code = "pd.to_numeric(COLUMN.astype(object), errors='coerce')"
    lost = rows_lost(seen.marks + seen.words + seen.dates)
    return f"If these mean missing, convert it, which {lost}{column_fix(name, code)}"


def _to_dates(name: Any, seen: Profile) -> str:
    rest, code, lost = _without_marks(seen.examples, seen.marks)
    fields = [m for value in rest if (m := re.match(r"(\d\d?)[-/.](\d\d?)[-/.]", value))]
    if not fields:
        code += ", format='ISO8601'" * all(re.match(r"\d{4}-\d\d-\d\d", value) for value in rest)
        return f"Convert it{lost}{column_fix(name, f'pd.to_datetime({code})')}"
    return (
        "\n".join(
            f"If the {part} comes first{lost}"
            + column_fix(name, f"pd.to_datetime({code}, dayfirst={first})")
            for part, first in (("day", True), ("month", False))
            if all(int(m[1 + first]) <= 12 for m in fields)
        )
        or "Some have the day first and some the month. Write them in one way."
    )


def _to_share(name: Any, seen: Profile) -> str:
    labels = [value for value in seen.examples if not is_missing_mark(value)]
    numbers = seen.integer_text + seen.fraction_text + seen.stored_numbers
    if numbers or not 0 < len(labels) <= EXAMPLES or look_like_amounts(labels):
        return "Give each value its number."
    # "yes" and "true" sort after "no" and "false".
    counted = max(labels, key=spelling)
    scores = {label: int(spelling(label) == spelling(counted)) for label in labels}
    lost = _without_marks(seen.examples, seen.marks)[2]
    return (
        f"For the share of {counted!r}, convert it{lost}; take out any label that means missing"
        + column_fix(name, f"COLUMN.map({scores!r})")
    )
