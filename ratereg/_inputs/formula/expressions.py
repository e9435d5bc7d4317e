"""Evaluate a factor's expression as pandas would, on the user's columns.

Each operator, call and attribute access runs as a *step*, which inspects the values of its operands
instead of guessing types from the code. `steps` has the few cases in which a step departs from
pandas. This module splits the expression into steps, and records what deserves a warning.
"""

import ast
import functools
from collections import Counter
from collections.abc import Sequence
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from ..._base.linalg import Array
from ..._base.messages import StrayValuesError
from ..advice.numeric_text import Profiles
from ..data import columns
from ..data.columns import Labels, Numbers, Role, Value
from . import patsy_adapter
from .factors import Factor
from .missing_values import columns_in, creates_missing, missing_in, on_observed
from .steps import COMPARISONS, ORDERINGS, Step, flatten, map_nested, run_step
from .term_notes import RowFlag, compared_labels

# The name in Python's `operator` module of each operator that runs as a step.
_OPERATORS: dict[type[ast.AST], str] = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Div: "truediv",
    ast.FloorDiv: "floordiv",
    ast.Mod: "mod",
    ast.Pow: "pow",
    ast.LShift: "lshift",
    ast.USub: "neg",
    ast.Invert: "invert",
    ast.BitAnd: "and_",
    ast.BitOr: "or_",
    ast.BitXor: "xor",
    ast.Eq: "eq",
    ast.NotEq: "ne",
    ast.Lt: "lt",
    ast.LtE: "le",
    ast.Gt: "gt",
    ast.GtE: "ge",
}


class _StepRewriter(ast.NodeTransformer):
    """Rewrites each operation that involves a column as a call of `Evaluation._step`.

    For example, ``a + b`` becomes ``_step(_Step(operator="add"), a, b)``, and ``a.f(b)`` becomes
    ``_step(_Step(method="f"), a, b)``.
    """

    def visit(self, node: ast.AST) -> Any:
        if not columns_in(node):
            return node
        match node:
            case ast.Call(ast.Attribute(owner, name), args, keywords) if columns_in(owner):
                return self._call_step("method", ast.Constant(name), [owner, *args], keywords)
            case ast.Call(function, args, keywords):
                return self._call_step("function", self.visit(function), args, keywords)
            case ast.Attribute(owner, name):
                return self._call_step("attribute", ast.Constant(name), [owner])
            case ast.Subscript(owner, key):
                return self._call_step("operator", ast.Constant("getitem"), [owner, key])
            case ast.BinOp(a, op, b) | ast.Compare(a, [op], [b]) if type(op) in _OPERATORS:
                return self._call_step("operator", ast.Constant(_OPERATORS[type(op)]), [a, b])
            case ast.UnaryOp(op, a) if type(op) in _OPERATORS:
                return self._call_step("operator", ast.Constant(_OPERATORS[type(op)]), [a])
        return self.generic_visit(node)

    def _call_step(
        self,
        field: str,
        value: ast.expr,
        args: Sequence[ast.expr],
        keywords: Sequence[ast.keyword] = (),
    ) -> ast.Call:
        """Build ``_step(_Step(field=value), *args, **keywords)``, with the operands rewritten."""
        step = ast.Call(ast.Name("_Step", ast.Load()), [], [ast.keyword(field, value)])
        return ast.Call(
            func=ast.Name("_step", ast.Load()),
            args=[step, *map(self.visit, args)],
            keywords=[self.visit(keyword) for keyword in keywords],
        )


@functools.lru_cache(256)
def _compiled(code: str) -> CodeType:
    """Compile a factor's code, rewritten as steps."""
    tree = _StepRewriter().visit(ast.parse(code, mode="eval"))
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


def _combines_columns_with_and_or(code: str) -> bool:
    """Whether a factor's code applies ``&`` or ``|`` to a column."""
    return any(
        isinstance(node, ast.BinOp)
        and isinstance(node.op, ast.BitAnd | ast.BitOr)
        and columns_in(node)
        for node in ast.walk(ast.parse(code, mode="eval"))
    )


class Evaluation:
    """An expression, evaluated on the rows in a mask.

    Attributes
    ----------
    value : Numbers or Labels
    masked : ndarray of bool
        The rows that a step deliberately set to missing, as ``x.replace(9, np.nan)`` does.
    flagged_rows : Counter
        The number of rows that each message about the term concerns.
    """

    def __init__(
        self, factor: Factor, frame: pd.DataFrame, rows: Array, profiles: Profiles
    ) -> None:
        self._name = factor.name
        self._profiles = profiles
        self._columns = [columns.for_expression(frame[name], rows) for name in factor.columns]
        self._index = self._columns[0].index if self._columns else frame.index[rows]
        # The steps fill in the next four attributes as they run.
        self.masked = np.zeros(len(self._index), bool)
        self.flagged_rows = Counter[RowFlag]()
        # The rows in which a comparison met a missing value that an earlier step had created.
        self._compared_missing = np.zeros(len(self._index), bool)
        # Whether a step mapped a Categorical's labels to numbers, with no astype() after it.
        self._has_scores = False

        result = self._evaluate(factor)
        if not factor.columns:
            result = np.full(len(self._index), result)
        _check_rows(result, factor, self._index)
        self.flagged_rows[RowFlag("compared missing", factor.name)] = int(
            self._compared_missing.sum()
        )
        takes_labels = factor.role in ("covariate", "label")
        if self._has_scores and takes_labels and _has_numeric_categories(result):
            self.flagged_rows[RowFlag("scored categorical", factor.name)] = len(self._index)
        self.value = result if isinstance(result, Labels) else self._read(result, factor.role)

    def _evaluate(self, factor: Factor) -> Any:
        """Run the factor's code. Any failure becomes a ValueError that names the factor."""
        assert factor.code is not None, "a plain column needs no evaluation"
        placeholders = {f"_column{k}": column for k, column in enumerate(self._columns)}
        names = factor.scope | placeholders | {"_step": self._step, "_Step": Step}
        try:
            # Non-finite values are reported later, with the rows in which they occur.
            with np.errstate(all="ignore"):
                return eval(_compiled(factor.code), names)
        except StrayValuesError as error:
            raise StrayValuesError(f"{factor.name} cannot be computed: {error}") from None
        except Exception as error:
            problem = f"{factor.name} cannot be computed: {type(error).__name__}: {error}"
            if _combines_columns_with_and_or(factor.code):
                problem += "\nWith & and |, a comparison needs parentheses: (x > 0) & (w > 1)."
            raise ValueError(problem) from error

    def _step(self, step: Step, /, *args: Any, **kwargs: Any) -> Any:
        """Run one step. The compiled expression calls this method for each of its operations."""
        if step.function is columns.categorical:
            if args:
                _check_order(args[0], self._name, self._index)
            return columns.categorical(*args, **kwargs)
        infer_type = functools.partial(columns.infer_type, self._profiles)
        if patsy_adapter.is_transform(step.function):
            patsy_adapter.check_width(step.function, len(self._index), args, kwargs)
            args, kwargs = map_nested(columns.as_floats, map_nested(infer_type, (args, kwargs)))
            return on_observed(step.function, args, kwargs, self._index)
        if step.operator in ORDERINGS and any(map(_is_unordered_text, args)):
            raise TypeError("the Categorical has no order. Give it one, or use isin()")
        result = run_step(step, args, kwargs, infer_type)
        operands = flatten((args, kwargs))
        self._record_missing(step, operands, args, result)
        self.flagged_rows |= compared_labels(self._name, step, operands)
        if step.method == "astype":
            self._has_scores = False
        elif args and _has_text_categories(args[0]) and _has_numeric_categories(result):
            self._has_scores = True
        return result

    def _record_missing(
        self, step: Step, operands: list[Any], args: tuple[Any, ...], result: Any
    ) -> None:
        """Record the rows that a step set to missing, and those in which it compared one."""
        rows = len(self._index)
        if creates_missing(step, operands):
            # A method or an operator passes on the missing values of its first operand.
            inherited = args[:1] if step.method or step.operator else ()
            self.masked |= missing_in([result], rows) & ~missing_in(inherited, rows)
        if step.operator in COMPARISONS or step.method in ("isin", "between"):
            missing_anyway = missing_in([*self._columns, result], rows)
            self._compared_missing |= missing_in(operands, rows) & ~missing_anyway

    def _read(self, result: Any, role: Role) -> Value:
        """Read the result as if it were a column of the data."""
        if _has_several_columns(np.shape(result)):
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


def _has_text_categories(value: Any) -> bool:
    """Whether a value is a Categorical whose categories are text or other Python objects."""
    dtype = getattr(value, "dtype", None)
    return isinstance(dtype, pd.CategoricalDtype) and dtype.categories.dtype.kind in "OU"


def _has_numeric_categories(value: Any) -> bool:
    """Whether a value is a Categorical whose categories are numbers."""
    dtype = getattr(value, "dtype", None)
    return isinstance(dtype, pd.CategoricalDtype) and dtype.categories.dtype.kind in "iuf"


def _is_unordered_text(value: Any) -> bool:
    return _has_text_categories(value) and not value.cat.ordered


def _has_several_columns(shape: tuple[int, ...]) -> bool:
    """Whether a result of this shape is neither a vector nor a matrix of one column."""
    return shape[1:] not in ((), (1,))


def _check_order(result: Any, name: str, index: pd.Index) -> None:
    """Refuse a pandas result whose rows may not be the data's rows in the data's order."""
    if not isinstance(result, pd.Series | pd.DataFrame) or result.index.equals(index):
        return
    # A default index is matched by position, unless it could be the data's index reordered.
    has_default_index = result.index.equals(pd.RangeIndex(len(index)))
    if not has_default_index or result.index.isin(index).all():
        raise ValueError(
            f"{name} changes the index or the order of the rows. Compute it as a column first."
        )


def _check_rows(result: Any, factor: Factor, index: pd.Index) -> None:
    """Refuse a result that lacks a value for each row, or that does not suit the factor's role."""
    name = factor.name
    rows = len(index)
    shape = np.shape(result.codes if isinstance(result, Labels) else result)
    if len(shape) not in (1, 2) or shape[0] != rows or isinstance(result, pd.MultiIndex):
        raise ValueError(f"{name} must give one value for each of {rows:,} rows, not {shape}.")
    _check_order(result, name, index)
    is_wide = _has_several_columns(shape)
    if factor.role not in ("covariate", "label") and (is_wide or isinstance(result, Labels)):
        raise ValueError(f"The {factor.role} must be one numeric column, which {name} is not.")
    if factor.role == "label" and is_wide:
        raise ValueError(f"The treatment must be one column, which {name} is not.")
