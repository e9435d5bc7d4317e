"""Split a categorical outcome, written in ``C()``, into an indicator of each level."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._base.limits import MAX_GROUPS
from .._base.messages import count, warn
from .advice.remedies import check_labels, is_missing_code
from .data.arms import label_text
from .encoding.complete_rows import read_categorical
from .formula.factors import column_factor
from .formula.term_notes import term_notes
from .request import Request


def each_level(frame: Any, request: Request) -> Iterator[tuple[str, pd.DataFrame, Request]]:
    """Yield each level's label, with a frame and a request whose outcome is its indicator."""
    factor = replace(request.spec.outcome, role="label")
    if not isinstance(frame, pd.DataFrame):
        raise ValueError(
            f"A categorical outcome such as {factor.name} is not available on a Dask frame. Write "
            "an outcome for each level, as in I(g == 'a')."
        )
    title = factor.inside_c
    with request.message_context():
        labels, flagged_rows = read_categorical(frame, factor)
        if labels is None:
            raise ValueError(f"The outcome {factor.name} is missing in every row. Remove it.")
        levels = labels.levels.ordered(labels.counts() > 0)
        if len(levels) > MAX_GROUPS:
            raise ValueError(
                f"The outcome {factor.name} has {count(len(levels), 'level')}; the limit is "
                f"{MAX_GROUPS:,}. If it is a quantity, leave out C()."
            )
        codes = labels.recode(levels)
        sizes = np.bincount(codes[codes >= 0])
        # A label such as "Missing" is meant if the formula makes it, as fillna() does.
        declared = labels.levels.declared or all(
            repr(label) in factor.name for label in levels if is_missing_code(label)
        )
        warn(check_labels("outcome", title, levels, sizes, declared))
        warn(term_notes(flagged_rows))
    for k, level in enumerate(map(label_text, levels)):
        name = f"{title}[{level}]"
        indicator = np.where(codes < 0, np.nan, codes == k)
        spec = replace(request.spec, outcome=column_factor(name, "outcome"))
        yield level, frame.assign(**{name: indicator}), replace(request, spec=spec)
