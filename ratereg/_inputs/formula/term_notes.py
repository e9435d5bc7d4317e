"""The warnings and notes about one term of a formula.

While a term is evaluated, rows are counted under a `Finding`. The counts of partitions add up, and
become messages once all rows have been read.
"""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..._base.limits import MAX_LEVELS
from ..._base.messages import Note, count, listing
from ..advice.remedies import canonical_label
from ..data.columns import holds_text

# The kind of message, the term's name, and any detail that the message needs.
Finding = tuple[str, str, Any]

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
    "yes or no": "{term!r} is coded 1 for {detail[0]!r} and 0 for {detail[1]!r}, so its mean is "
    "the share of {detail[0]!r}.",
}


def compared_labels(term: str, step: Any, operands: list[Any]) -> Counter[Finding]:
    """If a step tests a text column for equality with some text, count the column's labels."""
    if step is not np.isin and not (
        isinstance(step, str) and step.strip(".") in ("eq", "ne", "isin")
    ):
        return Counter()
    values = (item for v in operands for item in (v if isinstance(v, set) else [v]))
    wanted = tuple(sorted({value for value in values if isinstance(value, str)}))
    text = next((v for v in operands if isinstance(v, pd.Series) and holds_text(v.dropna())), None)
    if text is None or not wanted:
        return Counter()
    counts = text.value_counts()
    counts, spellings = counts[counts > 0], set(map(canonical_label, wanted))
    # Identifiers have too many labels to normalize, and the message shows only a few others.
    labels = sorted(counts.index[:MAX_LEVELS])
    close = [label for label in labels if canonical_label(label) in spellings]
    labels = [*close, *labels[:_SHOWN_LABELS], *counts.index[counts.index.isin(wanted)]]
    return Counter({("compared label", term, (wanted, v)): int(counts[v]) for v in labels})


def _unmatched(term: str, wanted: tuple[str, ...], rows: dict[str, int]) -> Iterator[Note]:
    """Warn if the text in a comparison misses labels that look the same, or matches no label."""
    spellings, labels = set(map(canonical_label, wanted)), sorted(rows)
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


def term_notes(findings: Counter[Finding]) -> Iterator[Note]:
    """The messages for the findings in all rows, in the order of the terms' names."""
    comparisons: dict[tuple[str, tuple[str, ...]], dict[str, int]] = {}
    for (kind, term, detail), rows in sorted(findings.items(), key=lambda item: item[0][1::-1]):
        if kind == "compared label":
            comparisons.setdefault((term, detail[0]), {})[detail[1]] = rows
        else:
            text = _MESSAGES[kind].format(term=term, rows=count(rows, "row"), detail=detail)
            yield Note(kind, text, warns=kind != "yes or no")
    for (term, wanted), labels in sorted(comparisons.items()):
        yield from _unmatched(term, wanted, labels)
