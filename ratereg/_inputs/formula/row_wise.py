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


def _works_by_row(node: ast.AST, scope: dict[str, Any]) -> bool:
    """Whether one node of an expression gives each row a value that depends on that row alone."""

    def resolve(part: ast.AST) -> Any:
        if isinstance(part, ast.Attribute):
            return getattr(resolve(part.value), part.attr, None)
        return scope.get(part.id) if isinstance(part, ast.Name) else None

    # A node without columns is the same in all partitions, except a call, which may be random.
    if not columns_in(node) and not isinstance(node, ast.Call):
        return True
    if isinstance(node, ast.Call):
        if isinstance(node.func, ast.Attribute) and columns_in(node.func):
            arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
            no_neighbours = all(keyword.arg not in ("method", "limit") for keyword in node.keywords)
            return no_neighbours and not columns_in(*arguments)
        function = resolve(node.func)
        if function is np.isin and columns_in(*node.args[1:], *node.keywords):
            return False
        known = any(function is other for other in (*_ROW_FUNCTIONS, categorical, *_CODINGS))
        return known or (isinstance(function, np.ufunc) and function.signature is None)
    if isinstance(node, ast.Attribute):
        return node.attr in _ROW_METHODS
    if isinstance(node, ast.BinOp):
        return not isinstance(node.op, ast.MatMult)
    return isinstance(node, ast.Name | ast.UnaryOp | ast.Compare | ast.keyword)


def require_row_wise(factor: Factor) -> None:
    """Refuse a factor unless it is known to depend on each row alone."""
    nodes = ast.walk(ast.parse(factor.code or "0", mode="eval").body)
    # Refuse a caller's Series or array, which would be aligned with each partition separately.
    containers = ModuleType | list | tuple | set | dict
    values = [value for value in factor.scope.values() if not isinstance(value, containers)]
    constants = all(callable(value) or pd.api.types.is_scalar(value) for value in values)
    if not (constants and all(_works_by_row(node, factor.scope) for node in nodes)):
        raise ValueError(
            f"{factor.name} cannot be computed on a Dask frame: it may depend on other rows, and "
            "would then differ between partitions. Only arithmetic, comparisons, NumPy ufuncs and "
            "C() are known to work row by row. Compute it as a column first, with data.assign(). "
            "(Covariates need no centring or scaling.)"
        )
