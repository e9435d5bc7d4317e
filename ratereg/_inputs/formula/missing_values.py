"""How an expression treats the missing values that it receives or creates."""

import ast
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..._base.linalg import Array

TESTS_FOR_MISSING = ("isna", "isnull", "notna", "notnull")
# Missing values in a column that is passed to one of these do not cause rows to be dropped.
_HANDLES_MISSING = {"fillna", "combine_first", "isnan", "nan_to_num", *TESTS_FOR_MISSING}
_CHOICES = {"where", "mask", "select"}
# These are unaware of missing values, and turn them into a meaningless False, code or text.
_UNAWARE = {"isin", "between", "astype", "str", "cat", "digitize", "searchsorted", "get_dummies"}


def columns_in(*nodes: ast.AST) -> set[int]:
    """The positions in `Factor.columns` of the columns that these syntax nodes use."""
    names = (getattr(part, "id", "") for node in nodes for part in ast.walk(node))
    return {int(name.removeprefix("_column")) for name in names if name.startswith("_column")}


def missing_rules(tree: ast.AST) -> tuple[set[int], set[int], set[int]]:
    """The positions of the nullable, fallback and avoidable columns, as `Factor` defines them."""
    nullable, fallbacks, unaware, optional = set[int](), set[int](), set[int](), set[int]()
    for node in ast.walk(tree):
        used, function = columns_in(node), getattr(node, "func", node)
        name = getattr(function, "attr", getattr(function, "id", ""))
        if isinstance(getattr(node, "op", None), ast.BitOr):
            optional |= used
        elif isinstance(node, ast.Compare) or name in _UNAWARE:
            unaware |= used
        elif not isinstance(node, ast.Call):
            continue
        elif name in _HANDLES_MISSING:
            nullable |= columns_in(node.func) or used
            fallbacks |= used
        elif name in _CHOICES and node.args and missing_rules(node.args[0])[0]:
            fallbacks |= used
        elif name in _CHOICES:
            unaware |= columns_in(*node.args[:1])
            optional |= used - columns_in(*node.args[:1])
        elif any(keyword.arg == "na" for keyword in node.keywords):
            optional |= used
    return nullable, fallbacks - nullable, (columns_in(tree) - unaware | optional) - nullable


def missing_in(values: Iterable[Any], rows: int) -> Array:
    """The mask of rows in which any of the arrays among ``values`` is missing."""
    arrays = (v for v in values if isinstance(v, pd.Series | pd.DataFrame | np.ndarray))
    masks = (pd.isna(v) for v in arrays if v.shape[:1] == (rows,))
    by_row = [np.asarray(mask).reshape(rows, -1).any(1) for mask in masks]
    return np.any([np.zeros(rows, bool), *by_row], axis=0)


def creates_missing(step: Any, operands: list[Any]) -> bool:
    """Whether a step sets values to missing on purpose, unlike ``np.sqrt`` of a negative number."""
    scalars = filter(pd.api.types.is_scalar, operands)
    return step in (".where", ".mask") or any(pd.isna(v) or v == "coerce" for v in scalars)


def on_observed(transform: Any, args: Any, kwargs: Any, index: pd.Index) -> Any:
    """Apply a patsy transform to the observed rows only, as one NaN would affect every row."""
    observed = ~missing_in(args, len(index))
    if observed.all():
        return transform(*args, **kwargs)
    args = [v[observed] if np.shape(v)[:1] == observed.shape else v for v in args]
    result = np.asarray(transform(*args, **kwargs))
    padded = np.full((len(index), *result.shape[1:]), np.nan)
    padded[observed] = result
    return (pd.Series if result.ndim == 1 else pd.DataFrame)(padded, index)
