"""The warnings and notes about one term of a formula.

While a term is evaluated, rows are counted under a `RowFlag`. The counts of partitions add up, and
become messages once all rows have been read.
"""

from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._base.limits import MAX_LEVELS
from ..._base.messages import Note, count, listing
from ..advice.remedies import canonical_label
from ..data.columns import holds_text
from .steps import Step


class RowFlag(NamedTuple):
    """A reason to count some rows: the kind of `Note` that they lead to, and the term's name.

    ``detail`` is what else the note's text needs: for "yes or no", the labels of 1 and 0; and for
    "compared label", the text that the formula compares with and one label of the data.
    """

    kind: str
    term: str
    detail: Any = None


_SHOWN_LABELS = 8
_MESSAGES = {
    "compared missing": (
        "{term} compares values that it has made missing, in {rows}. As in pandas, a missing value "
        "is neither equal to, less than nor greater than any value. To drop those rows, set the "
        "values to missing in a column first."
    ),
    "scored categorical": (
        "{term} maps the labels of a Categorical to numbers. As in pandas they stay categorical, "
        "in the original order: each gets a dummy, or the first is the control. For a numeric "
        "variable add .astype(float); for a categorical one, wrap the term in C()."
    ),
    "avoidable missing": (
        "{term} is treated as missing in {rows} where one of its columns is missing, although "
        "pandas would give it a value. To use that value, compute the term as a column first."
    ),
    "yes or no": (
        "{term!r} is coded 1 for {detail[0]!r} and 0 for {detail[1]!r}, so its mean is the share "
        "of {detail[0]!r}."
    ),
}


def _tests_equality(step: Step) -> bool:
    return (
        step.operator in ("eq", "ne")
        or step.method in ("eq", "ne", "isin")
        or step.function is np.isin
    )


def _strings_among(operands: list[Any]) -> tuple[str, ...]:
    """The distinct strings among the operands and inside any sets, in sorted order."""
    strings: set[str] = set()
    for operand in operands:
        values = operand if isinstance(operand, set) else [operand]
        strings.update(value for value in values if isinstance(value, str))
    return tuple(sorted(strings))


def compared_labels(term: str, step: Step, operands: list[Any]) -> Counter[RowFlag]:
    """If a step tests a text column for equality with some text, count the column's labels."""
    if not _tests_equality(step):
        return Counter()
    wanted = _strings_among(operands)
    text_columns = (v for v in operands if isinstance(v, pd.Series) and holds_text(v.dropna()))
    column = next(text_columns, None)
    if column is None or not wanted:
        return Counter()
    counts = column.value_counts()
    counts = counts[counts > 0]
    # Identifiers have too many labels to normalize, and the message shows only a few others.
    commonest = sorted(counts.index[:MAX_LEVELS])
    spellings = set(map(canonical_label, wanted))
    similar = [label for label in commonest if canonical_label(label) in spellings]
    equal = counts.index[counts.index.isin(wanted)]
    labels = [*similar, *commonest[:_SHOWN_LABELS], *equal]
    return Counter(
        {RowFlag("compared label", term, (wanted, label)): int(counts[label]) for label in labels}
    )


def _unmatched(term: str, wanted: tuple[str, ...], rows: dict[str, int]) -> Iterator[Note]:
    """Warn if the text in a comparison misses labels that look the same, or matches no label.

    ``rows`` has the number of rows with each of the data's labels.
    """
    spellings = set(map(canonical_label, wanted))
    labels = sorted(rows)
    missed = [v for v in labels if v not in wanted and canonical_label(v) in spellings]
    if missed:
        yield Note(
            "unmatched label",
            f"{term} compares with {listing(wanted)}, but the data have {listing(missed)} in "
            f"{count(sum(rows[label] for label in missed), 'row')}. As in pandas, labels that "
            "differ by case or spaces are not equal. Write the labels exactly as they are, or "
            "clean the column first with .str.strip() and .str.lower().",
        )
    elif rows.keys().isdisjoint(wanted):
        yield Note(
            "unmatched label",
            f"{term} compares with {listing(wanted)}, which no complete row has, so the comparison "
            f"is the same in every row. The labels include {listing(labels[:_SHOWN_LABELS], 8)}.",
        )


def term_notes(flagged_rows: Counter[RowFlag]) -> Iterator[Note]:
    """The messages for the flagged rows of all partitions, in the order of the terms' names."""
    # For each term and the text that it compares with, the number of rows with each label.
    comparisons: dict[tuple[str, tuple[str, ...]], dict[str, int]] = {}
    for flag in sorted(flagged_rows, key=lambda flag: (flag.term, flag.kind)):
        kind, term, detail = flag
        rows = flagged_rows[flag]
        if kind == "compared label":
            wanted, label = detail
            comparisons.setdefault((term, wanted), {})[label] = rows
        else:
            text = _MESSAGES[kind].format(term=term, rows=count(rows, "row"), detail=detail)
            yield Note(kind, text, warns=kind != "yes or no")
    for (term, wanted), rows_by_label in sorted(comparisons.items()):
        yield from _unmatched(term, wanted, rows_by_label)
