"""Read linear hypotheses and contrasts. Coefficients that have labels are matched by label."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ..._base.linalg import Array
from ..._base.messages import listing, named
from ..data.frames import Columns
from . import patsy_adapter


def constraints(names: list[str], hypotheses: Any) -> tuple[Array, Array]:
    """R and q of ``R @ params = q``, as new arrays, from any form that statsmodels accepts.

    As in statsmodels, a dict gives the value of each effect, and not its coefficient.
    """
    if isinstance(hypotheses, tuple) and len(hypotheses) == 2:
        coefficients, constants = hypotheses
        matrix = in_order_of(names, coefficients)
        hypotheses = (matrix, _constants_by_row(names, coefficients, matrix, constants))
    elif not isinstance(hypotheses, Mapping):
        hypotheses = in_order_of(names, hypotheses)
    matrix, constants = patsy_adapter.constraints(names, hypotheses)
    # patsy keeps the user's arrays, which the user may change later.
    return matrix.copy(), constants.copy()


def in_order_of(names: list[str], coefficients: Any) -> Any:
    """Put labelled coefficients in the order of ``names``, with zero for an effect they omit.

    The coefficients are a row or a table. Anything that has no labels is returned unchanged.
    """
    if isinstance(coefficients, list | tuple):
        return [in_order_of(names, row) for row in coefficients]
    if isinstance(coefficients, Mapping):
        return _by_label(names, list(coefficients), list(coefficients.values()))
    if isinstance(coefficients, pd.Series) and _has_labels(coefficients.index):
        return _by_label(names, coefficients.index.tolist(), coefficients.tolist())
    if hasattr(coefficients, "columns"):
        columns = Columns(coefficients)
        table = columns.frame(columns.names)
        if table.index.isin(names).all() and not table.columns.isin(names).any():
            raise ValueError(
                "The table of coefficients has the effects as its rows, but needs a column for "
                "each effect. Transpose it with .T."
            )
        if _has_labels(table.columns):
            return [_by_label(names, columns.names, row) for row in table.to_numpy().tolist()]
    return coefficients


def _has_labels(index: pd.Index) -> bool:
    """Whether an index is other than the 0, 1, 2, ... that pandas gives to unlabelled values."""
    return not index.equals(pd.RangeIndex(len(index)))


def _by_label(names: list[str], labels: list[Any], values: list[Any]) -> list[Any]:
    """One row of coefficients, with a value for each of ``names``."""
    unknown = [label for label in labels if label not in names]
    if unknown:
        raise ValueError(
            f"The coefficients have the {named('label', unknown)}, but the effects are "
            f"{listing(names, most=20)}. Use those names, or give a list in that order."
        )
    if len(set(labels)) < len(labels):
        repeated = [name for name in names if labels.count(name) > 1]
        raise ValueError(f"The coefficients repeat the {named('label', repeated)}. Give each once.")
    if pd.isna(values).any():
        raise ValueError("A coefficient is missing. Give 0 for an effect that is not involved.")
    by_name = dict(zip(labels, values, strict=True))
    return [by_name.get(name, 0) for name in names]


def _constants_by_row(names: list[str], coefficients: Any, matrix: Any, constants: Any) -> Any:
    """Put labelled constants q in the order of the rows of R; return other constants unchanged.

    ``coefficients`` is R as the user gave it, and ``matrix`` is R in the order of ``names``.
    """
    if isinstance(constants, Mapping):
        constants = pd.Series(constants)
    if not (isinstance(constants, pd.Series | pd.DataFrame) and _has_labels(constants.index)):
        return constants
    labels = constants.index.tolist()
    if isinstance(coefficients, pd.DataFrame) and _has_labels(coefficients.index):
        rows = coefficients.index.tolist()
    else:
        # A row that involves one effect, as in an identity matrix, goes by that effect's name.
        involved = patsy_adapter.constraints(names, (matrix, None))[0] != 0
        if (involved.sum(1) > 1).any() or set(labels).isdisjoint(names):
            return constants
        rows = [names[k] for k in involved.argmax(1)]
    if labels == rows:
        return constants
    if set(labels) != set(rows) or constants.index.has_duplicates:
        raise ValueError(
            f"q has the {named('label', labels)}, but R has the {named('row', rows)}. Give q the "
            "labels of those rows, or give it as a list in their order."
        )
    return constants.loc[rows]
