"""Suggest code that turns a few labels into numbers, and leave their meaning to the user."""

from collections.abc import Mapping
from typing import Any

from ..._base.messages import show
from .remedies import BLANK, canonical_label, column_fix

# The roles in which a column is an indicator, and what its two values stand for.
INDICATOR_MEANINGS = {
    "event indicator": "1 is the event and 0 is censoring",
    "competing event's indicator": "1 is a competing event and 0 is anything else",
}


def recoding_advice(
    name: Any, labels: list[Any], role: str, cost: str, ones: list[Any] | None
) -> str:
    """Show each reading of two labels, or else code with a blank for each label.

    Parameters
    ----------
    name : hashable
        The column's name.
    labels : list
        The column's values, other than its missing-value codes. Two spellings of a label count as
        one label.
    role : str
    cost : str
        A parenthesis on the missing-value codes, with a leading space; empty if there are none.
    ones : list or None
        The labels that stand for 1, if the column would be accepted but for those codes.
    """
    labels = sorted(labels, key=str)
    request = "Recode it"
    if role in INDICATOR_MEANINGS:
        request += f" so that {INDICATOR_MEANINGS[role]}"
    request += cost
    if ones is not None:
        return request + _indicator_fix(name, labels, ones)
    spellings: dict[str, list[Any]] = {}
    for label in labels:
        spellings.setdefault(canonical_label(label), []).append(label)
    if len(spellings) == 2:
        readings = [
            f"If {show(group[0])} is 1{_indicator_fix(name, labels, group)}"
            for group in spellings.values()
        ]
        return "\n".join([f"{request}.", *readings])
    number = "1 or 0" if role in INDICATOR_MEANINGS else "a number, such as 1 or 0"
    return (
        f"{request}. Replace each {BLANK} by {number}, or by None if the label means missing"
        + _mapping_fix(name, dict.fromkeys(labels, BLANK))
    )


def competing_event_advice(name: Any, labels: list[Any], role: str) -> str:
    """For an event with three labels or more, a last line that shows ``competing=``; else empty."""
    if role != "event indicator" or len(set(map(canonical_label, labels))) < 3:
        return ""
    column = name if str(name).isidentifier() else f"Q({name!r})"
    code = f"I({column} == {BLANK})"
    return (
        "\nIf one label is a competing event, such as a transplant before death, censoring it "
        f"overstates the risk. Then keep the labels, and pass event={code!r}, competing={code!r}, "
        f"measure='risk', with each event's label, in double quotes, in place of its {BLANK}."
    )


def _indicator_fix(name: Any, labels: list[Any], ones: list[Any]) -> str:
    """End a sentence with code that maps ``ones`` to 1, and the other labels to 0."""
    return _mapping_fix(name, {label: "1" if label in ones else "0" for label in labels})


def _mapping_fix(name: Any, codes: Mapping[Any, str]) -> str:
    """End a sentence with code that maps each label to its code. Other values become missing."""
    column = "COLUMN"
    if not all(isinstance(label, str | int | float) for label in codes):
        # The repr of other labels may not be code that runs, so those are matched as text.
        column = "COLUMN.map(str, na_action='ignore')"
        codes = {str(label): code for label, code in codes.items()}
    pairs = ", ".join(f"{label!r}: {code}" for label, code in codes.items())
    return column_fix(name, f"{column}.map({{{pairs}}})")
