"""Evaluate a factor's expression as pandas would, on the user's columns.

Each operator and call runs as a *step*, which inspects the values of its operands instead of
guessing types from the code. `steps` holds the few cases in which a step differs from pandas.
"""

import ast
import functools
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from ..._base.linalg import Array
from ..advice.numeric_text import Profiles
from ..data import columns
from ..data.columns import Labels, Numbers, Role, Value
from . import patsy_adapter
from .factors import Factor
from .missing_values import columns_in, creates_missing, missing_in, on_observed
from .steps import COMPARISONS, ORDERINGS, flatten, map_nested, run_step
from .term_notes import Finding, compared_labels

_OPERATORS = {
    "Add": "add", "Sub": "sub", "Mult": "mul", "Div": "truediv", "FloorDiv": "floordiv",
    "Mod": "mod", "Pow": "pow", "LShift": "lshift", "USub": "neg", "Invert": "invert",
    "BitAnd": "and_", "BitOr": "or_", "BitXor": "xor",
    "Eq": "eq", "NotEq": "ne", "Lt": "lt", "LtE": "le", "Gt": "gt", "GtE": "ge",
}  # fmt: skip


class _StepRewriter(ast.NodeTransformer):
    """Rewrites ``a + b`` as ``_step("add", a, b)``, and ``a.f(b)`` as ``_step(".f", a, b)``."""

    def visit(self, node: Any) -> Any:
        if not columns_in(node):
            return node
        parts: list[Any]
        match node:
            case ast.Call(ast.Attribute(owner, name), args) if columns_in(owner):
                parts = [ast.Constant(f".{name}"), owner, *args]
            case ast.Call(function, args):
                parts = [function, *args]
            case ast.Attribute(owner, name):
                parts = [ast.Constant(""), owner, ast.Constant(name)]
            case ast.Subscript(owner, key):
                parts = [ast.Constant("getitem"), owner, key]
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if _operator(op):
                parts = [ast.Constant(_operator(op)), left, right]
            case ast.UnaryOp(op, operand) if _operator(op):
                parts = [ast.Constant(_operator(op)), operand]
            case _:
                return self.generic_visit(node)
        keywords = list(map(self.visit, getattr(node, "keywords", [])))
        return ast.Call(ast.Name("_step", ast.Load()), list(map(self.visit, parts)), keywords)


def _operator(node: ast.AST) -> str | None:
    return _OPERATORS.get(type(node).__name__)


@functools.lru_cache(256)
def _compiled(code: str) -> Any:
    tree = _StepRewriter().visit(ast.parse(code, mode="eval"))
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


class Evaluation:
    """An expression, evaluated on the rows in a mask.

    Attributes
    ----------
    value : Numbers or Labels
    masked : ndarray of bool
        The rows that a step deliberately set to missing, as ``x.replace(9, np.nan)`` does.
    findings : Counter
        The number of rows that each message about the term concerns.
    """

    def __init__(
        self, factor: Factor, frame: pd.DataFrame, rows: Array, profiles: Profiles
    ) -> None:
        self._name, self._profiles = factor.name, profiles
        self._columns = [columns.for_expression(frame[name], rows) for name in factor.columns]
        self._index = self._columns[0].index
        self.masked, self._compared = np.zeros((2, len(self._index)), bool)
        self.findings, self._has_scores = Counter[Finding](), False
        names = {f"_column{k}": column for k, column in enumerate(self._columns)}
        try:
            # Non-finite values are reported later, with the rows in which they occur.
            with np.errstate(all="ignore"):
                result = eval(_compiled(factor.code), factor.scope | names | {"_step": self._step})
        except Exception as error:
            problem = f"{factor.name} cannot be computed: {type(error).__name__}: {error}"
            if {"and_", "or_"} & set(_compiled(factor.code).co_consts):
                problem += "\nWith & and |, a comparison needs parentheses: (x > 0) & (w > 1)."
            raise ValueError(problem) from error
        _check_rows(result, factor, self._index)
        self.findings["compared missing", factor.name, None] = int(self._compared.sum())
        takes_labels = factor.role in ("covariate", "label")
        if self._has_scores and takes_labels and _is_category(result, "iuf"):
            self.findings["scored categorical", factor.name, None] = len(self._index)
        self.value = result if isinstance(result, Labels) else self._read(result, factor.role)

    def _step(self, step: Any, /, *args: Any, **kwargs: Any) -> Any:
        infer, rows = functools.partial(columns.infer_type, self._profiles), len(self._index)
        if step is columns.categorical:
            _check_order(args[0] if args else None, self._name, self._index)
            return columns.categorical(*args, **kwargs)
        if patsy_adapter.is_transform(step):
            patsy_adapter.check_width(step, rows, args, kwargs)
            args, kwargs = map_nested(columns.as_floats, map_nested(infer, (args, kwargs)))
            return on_observed(step, args, kwargs, self._index)
        name = step if isinstance(step, str) else None
        operands = flatten((args, kwargs))
        if name in ORDERINGS and any(_is_category(v, "OU") and not v.cat.ordered for v in args):
            raise TypeError("the Categorical has no order. Give it one, or use isin()")
        result = run_step(step, args, kwargs, infer)
        if creates_missing(name, operands):
            self.masked |= missing_in([result], rows) & ~missing_in(args[:1] if name else [], rows)
        if name in {*COMPARISONS, ".isin", ".between"}:
            were_missing = missing_in([*self._columns, result], rows)
            self._compared |= missing_in(operands, rows) & ~were_missing
        self.findings |= compared_labels(self._name, step, operands)
        scored = _is_category(args[0] if args else 0, "OU") and _is_category(result, "iuf")
        self._has_scores = (self._has_scores or scored) and name != ".astype"
        return result

    def _read(self, result: Any, role: Role) -> Value:
        """Read the result as if it were a column of the data."""
        if np.shape(result)[1:] not in ((), (1,)):
            return Numbers(pd.DataFrame(result).to_numpy(float, na_value=np.nan))
        series = pd.DataFrame(result).iloc[:, 0] if np.ndim(result) == 2 else pd.Series(result)
        try:
            return columns.read_column(series, self._name, role)
        except ValueError:
            if role != "covariate" or not columns.holds_text(series):
                raise
        # Text that the formula creates counts as labels, unless an input column is ambiguous.
        for column in self._columns:
            columns.read_column(column, column.name, role, self._profiles.get(column.name))
        return columns.read_labels(series, self._name)


def _is_category(value: Any, kinds: str) -> bool:
    categories = getattr(getattr(value, "dtype", None), "categories", None)
    return categories is not None and categories.dtype.kind in kinds


def _check_order(result: Any, name: str, index: pd.Index) -> None:
    if isinstance(result, pd.Series | pd.DataFrame) and not result.index.equals(index):
        # A default index is matched by position, unless it could be the data's index reordered.
        fresh = result.index.equals(pd.RangeIndex(len(index)))
        if not fresh or result.index.isin(index).all():
            raise ValueError(
                f"{name} changes the index or the order of the rows. Compute it as a column first."
            )


def _check_rows(result: Any, factor: Factor, index: pd.Index) -> None:
    name, shape = factor.name, np.shape(result.codes if isinstance(result, Labels) else result)
    rows = len(index)
    if shape[:1] != (rows,) or len(shape) > 2 or isinstance(result, pd.MultiIndex):
        raise ValueError(f"{name} must give one value for each of {rows:,} rows, not {shape}.")
    _check_order(result, name, index)
    wide = shape[1:] not in ((), (1,))
    if factor.role not in ("covariate", "label") and (wide or isinstance(result, Labels)):
        raise ValueError(f"The {factor.role} must be one numeric column, which {name} is not.")
    if factor.role == "label" and wide:
        raise ValueError(f"The treatment must be one column, which {name} is not.")
