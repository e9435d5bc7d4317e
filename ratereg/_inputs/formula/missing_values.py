"""How an expression treats the missing values that it receives or creates."""

import ast
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._base.linalg import Array
from .steps import Step

TESTS_FOR_MISSING = ("isna", "isnull", "notna", "notnull")
# Missing values in a column that is passed to one of these do not cause rows to be dropped.
_HANDLES_MISSING = {"fillna", "combine_first", "isnan", "nan_to_num", *TESTS_FOR_MISSING}
# These choose each row's value by a condition, which is their first argument.
_CHOICES = {"where", "mask", "select"}
# These are unaware of missing values, and turn them into a meaningless False, code or text.
_UNAWARE = {"isin", "between", "astype", "str", "cat", "digitize", "searchsorted", "get_dummies"}


class MissingRules(NamedTuple):
    """The positions of the nullable, fallback and avoidable columns, as `Factor` defines them."""

    nullable: set[int]
    fallbacks: set[int]
    avoidable: set[int]


def columns_in(*nodes: ast.AST) -> set[int]:
    """The positions in `Factor.columns` of the columns that these syntax nodes use."""
    names = (part.id for node in nodes for part in ast.walk(node) if isinstance(part, ast.Name))
    return {int(name.removeprefix("_column")) for name in names if name.startswith("_column")}


def _last_name(node: ast.AST) -> str | None:
    """The name that a node calls or reads: "where" for ``np.where(...)``, "str" for ``x.str``."""
    target = node.func if isinstance(node, ast.Call) else node
    if isinstance(target, ast.Attribute):
        return target.attr
    return target.id if isinstance(target, ast.Name) else None


def missing_rules(tree: ast.AST) -> MissingRules:
    """Work out from an expression's code what a missing value in each of its columns does."""
    nullable: set[int] = set()
    fallbacks: set[int] = set()
    # The columns whose missing values some operation turns into a meaningless value.
    unaware: set[int] = set()
    # The columns that some operation may not need in a row, as ``b`` in ``a | b`` where a is True.
    optional: set[int] = set()
    for node in ast.walk(tree):
        used = columns_in(node)
        name = _last_name(node)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitOr):
            optional |= used
        elif isinstance(node, ast.Compare) or name in _UNAWARE:
            unaware |= used
        elif not isinstance(node, ast.Call):
            continue
        elif name in _HANDLES_MISSING:
            # A method handles the missing values of its owner, and a function those of all inputs.
            owner = columns_in(node.func)
            nullable |= owner if owner else used
            fallbacks |= used
        elif name in _CHOICES and node.args and missing_rules(node.args[0]).nullable:
            # The condition tests for missing values, as in np.where(x.isna(), w, x).
            fallbacks |= used
        elif name in _CHOICES:
            condition = columns_in(*node.args[:1])
            unaware |= condition
            optional |= used - condition
        elif any(keyword.arg == "na" for keyword in node.keywords):
            optional |= used
    avoidable = (columns_in(tree) - unaware) | optional
    return MissingRules(nullable, fallbacks - nullable, avoidable - nullable)


def missing_in(values: Iterable[Any], rows: int) -> Array:
    """The mask of rows in which any of the arrays among ``values`` is missing."""
    missing = np.zeros(rows, bool)
    for value in values:
        if isinstance(value, pd.Series | pd.DataFrame | np.ndarray) and value.shape[:1] == (rows,):
            missing |= np.asarray(pd.isna(value)).reshape(rows, -1).any(axis=1)
    return missing


def creates_missing(step: Step, operands: list[Any]) -> bool:
    """Whether a step sets values to missing on purpose, unlike ``np.sqrt`` of a negative number.

    Examples are ``x.where(x < 8)``, ``x.replace(9, np.nan)`` and any call with ``errors="coerce"``.
    """
    if step.method in ("where", "mask"):
        return True
    scalars = filter(pd.api.types.is_scalar, operands)
    return any(pd.isna(value) or value == "coerce" for value in scalars)


def on_observed(
    transform: Callable[..., Any], args: Sequence[Any], kwargs: dict[str, Any], index: pd.Index
) -> Any:
    """Apply a patsy transform to the observed rows only, as one NaN would affect every row."""
    observed = ~missing_in(args, len(index))
    if observed.all():
        return transform(*args, **kwargs)
    args = [arg[observed] if np.shape(arg)[:1] == observed.shape else arg for arg in args]
    result = np.asarray(transform(*args, **kwargs))
    padded = np.full((len(index), *result.shape[1:]), np.nan)
    padded[observed] = result
    return pd.Series(padded, index) if result.ndim == 1 else pd.DataFrame(padded, index)
