"""Split a categorical outcome, ``C(column)``, into an indicator of each level."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._base.limits import MAX_GROUPS
from .._base.messages import count, warn
from .advice.remedies import check_labels
from .data.arms import label_text
from .data.columns import Labels, missing_rows
from .formula.expressions import Evaluation
from .formula.factors import column_factor
from .request import Request


def each_level(frame: Any, request: Request) -> Iterator[tuple[str, pd.DataFrame, Request]]:
    """Yield each level's label, with a frame and a request whose outcome is its indicator."""
    factor = replace(request.spec.outcome, role="label")
    if not isinstance(frame, pd.DataFrame):
        raise ValueError(
            f"A categorical outcome such as {factor.name} is not available on a Dask frame. Write "
            "an outcome for each level, as in I(g == 'a')."
        )
    missing = missing_rows(frame[factor.columns[0]])
    observed = np.ones(len(frame), bool) if missing is None else ~missing
    if not observed.any():
        raise ValueError(f"The outcome {factor.name} is missing in every row. Remove it.")
    with request.message_context():
        labels = Evaluation(factor, frame, observed, {}).value
        assert isinstance(labels, Labels)
        levels = labels.levels.ordered(labels.counts() > 0)
        if len(levels) > MAX_GROUPS:
            raise ValueError(
                f"The outcome {factor.name} has {count(len(levels), 'level')}; the limit is "
                f"{MAX_GROUPS:,}. If it is a quantity, leave out C()."
            )
        codes = labels.recode(levels)
        sizes = np.bincount(codes)
        warn(check_labels("outcome", factor.title, levels, sizes, labels.levels.declared))
    for k, level in enumerate(map(label_text, levels)):
        name = f"{factor.title}[{level}]"
        indicator = np.full(len(frame), np.nan)
        indicator[observed] = codes == k
        spec = replace(request.spec, outcome=column_factor(name, "outcome"))
        yield level, frame.assign(**{name: indicator}), replace(request, spec=spec)
