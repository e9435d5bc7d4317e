"""Check that a factor can be computed row by row, and hence on each Dask partition separately."""

import ast
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from ..data.columns import categorical
from .factors import Factor
from .missing_values import TESTS_FOR_MISSING, columns_in
from .patsy_adapter import HELPERS

_ROW_METHODS = {"abs", "between", "clip", "fillna", "isin", "round", "replace", *TESTS_FOR_MISSING}
_ROW_FUNCTIONS = (abs, np.where, np.clip, np.round, np.nan_to_num, np.isin)
_CODINGS = tuple(HELPERS[name] for name in ("I", "Treatment", "Sum", "Helmert", "Diff", "Poly"))


def _resolve(node: ast.AST, scope: dict[str, Any]) -> Any:
    """The object that a name such as ``abs`` or ``np.log`` stands for; None for other code."""
    if isinstance(node, ast.Attribute):
        return getattr(_resolve(node.value, scope), node.attr, None)
    return scope.get(node.id) if isinstance(node, ast.Name) else None


def _call_works_by_row(call: ast.Call, scope: dict[str, Any]) -> bool:
    """Whether a call is known to give each row a value that depends on that row alone."""
    if isinstance(call.func, ast.Attribute) and columns_in(call.func):
        # This is a column's method. Its name is checked separately, as an attribute node.
        uses_neighbours = any(keyword.arg in ("method", "limit") for keyword in call.keywords)
        return not uses_neighbours and not columns_in(*call.args, *call.keywords)
    function = _resolve(call.func, scope)
    if function is np.isin and columns_in(*call.args[1:], *call.keywords):
        # Each row would be looked up among all the rows of another column.
        return False
    if any(function is known for known in (*_ROW_FUNCTIONS, categorical, *_CODINGS)):
        return True
    # A ufunc with a signature, such as np.matmul, works on whole vectors.
    return isinstance(function, np.ufunc) and function.signature is None


def _works_by_row(node: ast.AST, scope: dict[str, Any]) -> bool:
    """Whether one node of an expression gives each row a value that depends on that row alone."""
    # A node without columns is the same in all partitions, except a call, which may be random.
    if isinstance(node, ast.Call):
        return _call_works_by_row(node, scope)
    if not columns_in(node):
        return True
    if isinstance(node, ast.Attribute):
        return node.attr in _ROW_METHODS
    if isinstance(node, ast.BinOp):
        return not isinstance(node.op, ast.MatMult)
    return isinstance(node, ast.Name | ast.UnaryOp | ast.Compare | ast.keyword)


def require_row_wise(factor: Factor) -> None:
    """Refuse a factor unless it is known to depend on each row alone."""
    if factor.code is None:
        return
    nodes = ast.walk(ast.parse(factor.code, mode="eval").body)
    # Refuse a caller's Series or array, which would be aligned with each partition separately.
    containers = ModuleType | list | tuple | set | dict
    values = [value for value in factor.scope.values() if not isinstance(value, containers)]
    all_constant = all(callable(value) or pd.api.types.is_scalar(value) for value in values)
    if not (all_constant and all(_works_by_row(node, factor.scope) for node in nodes)):
        raise ValueError(
            f"{factor.name} cannot be computed on a Dask frame: it may depend on other rows, and "
            "would then differ between partitions. Only arithmetic, comparisons, NumPy ufuncs and "
            "C() are known to work row by row. Compute it as a column first, with data.assign(). "
            "(Covariates need no centring or scaling.)"
        )
