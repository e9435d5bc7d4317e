"""Run one step of an expression in a formula: one operator, call or attribute access.

The expression ``np.log(x.fillna(0) + 1)`` has three *steps*: the method ``fillna``, the operator
``+`` and the function ``np.log``. A step's arguments are its *operands*. The module `expressions`
splits an expression into steps, and passes each to `run_step` with the values of its operands.
Only ``C()`` and patsy's own transforms do not come here.

A step normally returns exactly what pandas returns. This module exists because pandas sometimes
returns a wrong covariate or outcome without any error, and sometimes fails although the meaning is
clear. Such cases show only in the operands' dtypes and values, so each step is checked as it runs.
A step departs from plain pandas in four ways, which the manual lists under "Expressions in a
formula":

1. Integers never wrap around. In pandas, ``age * age`` is wrong from age 12 if ``age`` is int8.
   Here small integers are widened to 64 bits, and Python's integers take over beyond that.
2. Booleans count as 0 and 1 in arithmetic, and 0 and 1 count as booleans in logic and masks. In
   pandas, True + True is True and ``~1`` is -2. Here the sum is 2, and ``~`` always means "not".
3. A step that fails is tried again on converted operands, so that ``np.log(price)`` works although
   ``price`` holds text such as "1.5", and ``np.sqrt(duration)`` counts the duration in days.
4. A result that the user can hardly have meant is an error. In pandas, "1.5" * 2 is "1.51.5",
   "1" == 1 is False, and ``duration // 7`` is rounded to the unit of storage instead of to days.

To detect these cases, a step may be run more than once, each time on copies of its operands.
"""

import contextlib
import enum
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data.columns import as_floats, holds_text

# Operators go by their names in the standard library's `operator` module.
ORDERINGS = {"lt", "le", "gt", "ge"}
COMPARISONS = {"eq", "ne", *ORDERINGS}

# A step's positional arguments and its keyword arguments.
_Operands = tuple[tuple[Any, ...], dict[str, Any]]
# A function that converts one operand, and returns unchanged an operand that it does not apply to.
_Conversion = Callable[[Any], Any]


class Step(NamedTuple):
    """The operation that a step performs. Exactly one field is set.

    Attributes
    ----------
    operator : str
        The name of a function in Python's `operator` module: "add" for ``a + b``, and "getitem"
        for ``a[b]``.
    method : str
        The name of a method of the first operand: "fillna" for ``a.fillna(b)``.
    attribute : str
        The name of an attribute of the only operand: "dt" for ``a.dt``.
    function : callable
        Any other function: ``np.log`` for ``np.log(a)``.
    """

    operator: str | None = None
    method: str | None = None
    attribute: str | None = None
    function: Any = None


class _Dtype(enum.Enum):
    """The groups of dtypes that this module tells apart."""

    BOOLEAN = enum.auto()
    INTEGER = enum.auto()  # Signed or unsigned, of any width.
    DOUBLE = enum.auto()  # float64 or wider.
    SHORT_FLOAT = enum.auto()  # float32 or float16.
    OBJECT_OR_CATEGORY = enum.auto()  # Also pandas' own text.
    UNICODE = enum.auto()  # NumPy's and Arrow's text.
    TIMESTAMP = enum.auto()
    OTHER = enum.auto()


_DTYPE_OF_NUMPY_KIND = {
    "b": _Dtype.BOOLEAN,
    "i": _Dtype.INTEGER,
    "u": _Dtype.INTEGER,
    "f": _Dtype.DOUBLE,
    "O": _Dtype.OBJECT_OR_CATEGORY,
    "U": _Dtype.UNICODE,
    "M": _Dtype.TIMESTAMP,
}
_INTEGER_OR_BOOLEAN = {_Dtype.INTEGER, _Dtype.BOOLEAN}
_NUMBER = {_Dtype.INTEGER, _Dtype.DOUBLE, _Dtype.SHORT_FLOAT}
_MAYBE_TEXT_OR_DATE = {_Dtype.OBJECT_OR_CATEGORY, _Dtype.UNICODE, _Dtype.TIMESTAMP}


def run_step(
    step: Step, args: tuple[Any, ...], kwargs: dict[str, Any], infer_type: _Conversion
) -> Any:
    """Run a step as pandas does, except in the four cases that the module's docstring lists.

    Parameters
    ----------
    step : Step
    args, kwargs : tuple, dict
        The operands. For a method or an attribute, ``args[0]`` is the object that owns it.
    infer_type : callable
        Converts an operand to the type that its contents suggest: numeric text to numbers, date
        objects to timestamps, and an unordered Categorical to its values.
    """
    operands = (_coerce_booleans(step, args), kwargs)
    dtypes = {_dtype(value) for value in flatten(operands)}
    try:
        result = _run_widened(step, operands, dtypes)
    except Exception as error:
        return _retry(step, operands, infer_type, error)

    if dtypes & _MAYBE_TEXT_OR_DATE and _is_ambiguous(step, args, result, infer_type):
        raise TypeError(
            "pandas does not treat text as a number, or a date as a timestamp. Compare text with "
            "text, or convert with pd.to_numeric(), pd.to_datetime() or pd.Timestamp()"
        )
    if _rounds_duration_without_unit(step, args, result):
        raise TypeError("pandas divides and rounds a duration in its storage unit. Use .dt.days")
    return _correct_integer_arithmetic(step, operands, dtypes, result)


def _run_widened(step: Step, operands: _Operands, dtypes: set[_Dtype | None]) -> Any:
    """Run a step with its integers widened to 64 bits."""
    if _Dtype.SHORT_FLOAT in dtypes:
        # Here int64 would promote the result to float64, and a tie such as ``h * k >= 11.4`` would
        # then come out differently than in pandas.
        return _run(step, operands)
    return _run(step, map_nested(_widen_integers, operands))


def _retry(step: Step, operands: _Operands, infer_type: _Conversion, error: Exception) -> Any:
    """Run a failed step on converted operands. Each conversion builds on the earlier ones.

    If none helps, the first ``error`` is raised, since it describes what the user wrote.
    """
    # `as_floats` also turns dates and durations into days.
    for convert in (infer_type, as_floats, _as_boolean):
        operands = map_nested(convert, operands)
        dtypes = {_dtype(value) for value in flatten(operands)}
        with contextlib.suppress(Exception):
            result = _run_widened(step, operands, dtypes)
            return _correct_integer_arithmetic(step, operands, dtypes, result)
    raise error


def map_nested(convert: _Conversion, value: Any) -> Any:
    """Apply ``convert`` to each operand, including those inside lists, tuples and dicts."""
    if type(value) is dict:
        return {key: map_nested(convert, part) for key, part in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map_nested(convert, part) for part in value)
    return convert(value)


def flatten(value: Any) -> list[Any]:
    """List the operands, including those inside lists, tuples and dicts."""
    operands: list[Any] = []
    map_nested(operands.append, value)
    return operands


def _dtype(value: Any) -> _Dtype | None:
    """The dtype group of a Series, a NumPy array or a NumPy scalar; None for any other value."""
    if not isinstance(value, pd.Series | np.ndarray | np.generic):
        return None
    if value.dtype.kind == "f" and value.dtype.itemsize < 8:
        return _Dtype.SHORT_FLOAT
    return _DTYPE_OF_NUMPY_KIND.get(value.dtype.kind, _Dtype.OTHER)


def _run(step: Step, operands: _Operands) -> Any:
    """Perform a step once, as plain pandas does."""
    # A user's function may change its arguments, and later runs need them unchanged.
    args, kwargs = map_nested(lambda v: v if _dtype(v) is None else v.copy(), operands)
    if step.operator:
        return getattr(operator, step.operator)(*args)
    if step.method:
        owner, *arguments = args
        return getattr(owner, step.method)(*arguments, **kwargs)
    if step.attribute:
        return getattr(args[0], step.attribute)
    return step.function(*args, **kwargs)


def _coerce_booleans(step: Step, args: tuple[Any, ...]) -> tuple[Any, ...]:
    """Treat booleans as 0 and 1 in sums, and 0 and 1 as booleans in logic and row masks."""
    if step.operator in ("add", "sub", "neg"):
        return map_nested(lambda v: _as_int64(v) if _dtype(v) is _Dtype.BOOLEAN else v, args)
    # & and | are not listed: they are right on the integers 0 and 1, and are retried on floats.
    if step.operator in ("invert", "xor"):
        args = map_nested(_as_boolean, args)
        if not all(_dtype(v) is _Dtype.BOOLEAN or isinstance(v, bool | pd.DataFrame) for v in args):
            raise ValueError("^ and ~ need true or false values. For a power write **")
    if step.operator == "getitem" and all(isinstance(arg, pd.Series) for arg in args):
        series, key = args
        # In ``age[treated]``, pandas would look up the 0s and 1s as labels in the index.
        if series.index.equals(key.index):
            return series, _as_boolean(key)
    return args


def _as_boolean(value: Any) -> Any:
    """Convert an operand that holds only 0 and 1 to booleans; leave other operands unchanged."""
    may_hold_numbers = _dtype(value) in _NUMBER or _dtype(value) is _Dtype.OBJECT_OR_CATEGORY
    if may_hold_numbers and pd.Series(np.ravel(value)).isin([0, 1]).all():
        return value == 1
    return value


def _as_int64(value: Any) -> Any:
    """Cast integers or booleans to 64 bits. pandas' extension dtypes stay nullable."""
    return value.astype("int64" if isinstance(value.dtype, np.dtype) else "Int64")


def _widen_integers(value: Any) -> Any:
    """Cast integers of fewer than 64 bits to 64 bits; leave other operands unchanged."""
    if _dtype(value) is _Dtype.INTEGER and value.dtype.itemsize < 8:
        return _as_int64(value)
    return value


def _is_ambiguous(step: Step, args: tuple[Any, ...], result: Any, infer_type: _Conversion) -> bool:
    """Whether a step on text or dates succeeded, but probably not in the sense that was meant.

    Examples are ``text == 1``, ``text * 2`` where the text holds numbers, and a test of a date
    object for equality with a timestamp. Only comparisons, ``isin``, ``+`` and ``*`` are checked.
    """
    if not (step.operator in {*COMPARISONS, "add", "mul"} or step.method == "isin"):
        return False
    operands = flatten(args)
    if len(operands) < 2:
        return False
    if any(isinstance(arg, pd.Series) and holds_text(arg) for arg in args):
        others_are_numbers = all(isinstance(value, int | float) for value in operands[1:])
        if others_are_numbers and _dtype(result) is _Dtype.BOOLEAN:
            # Text never equals a number, so the answer is the same in every row.
            return True
        if any(isinstance(value, str) for value in operands):
            # A string among the operands, as in ``dose == "0.5"``, shows that text was meant.
            return False
    # The step has two readings if it also works on converted operands, with another result.
    try:
        converted = _run(step, (map_nested(infer_type, args), {}))
        is_comparable = _dtype(converted) in (_Dtype.DOUBLE, _Dtype.BOOLEAN)
        return is_comparable and not _agree(converted, result)
    except Exception:
        return False


def _rounds_duration_without_unit(step: Step, args: tuple[Any, ...], result: Any) -> bool:
    """Whether a step rounds a duration, as ``wait // 7`` does, with no other duration as the unit.

    pandas then rounds to the unit of storage, such as nanoseconds, where the user means days.
    """
    rounds = (
        step.operator in ("floordiv", "mod")
        or step.method == "round"
        or step.function is round
        or step.function is np.round
    )
    return rounds and _is_duration(result) and not any(map(_is_duration, args[1:]))


def _is_duration(value: Any) -> bool:
    """Whether a scalar or an array holds timedeltas, of pandas, NumPy or Python."""
    return pd.api.types.infer_dtype(np.atleast_1d(value)) in ("timedelta", "timedelta64")


def _may_do_arithmetic(step: Step) -> bool:
    """Whether a step could overflow. A step that only selects, replaces or compares cannot."""
    if step.operator:
        return step.operator not in {"getitem", *COMPARISONS}
    if step.method:
        return step.method not in ("fillna", "replace", "where", "mask", "map")
    return not step.attribute


def _correct_integer_arithmetic(
    step: Step, operands: _Operands, dtypes: set[_Dtype | None], result: Any
) -> Any:
    """Check the result of a step on integers or booleans, and replace a result that is wrong.

    The result is wrong if integers wrapped around or were rounded, or if booleans did not add up,
    as in ``np.add(a, b)``. The step may be any function, so the only way to tell is to run the step
    again. Floats are fast and do not wrap around, so a run on floats serves as the check. Python's
    integers are slow but unbounded, so they give the exact value if the check raises a doubt.

    ``dtypes`` are those of the operands.
    """
    if not (dtypes & _INTEGER_OR_BOOLEAN and _may_do_arithmetic(step)):
        return result
    dtype = _dtype(result)
    on_floats = None
    if dtype in _NUMBER or dtype is _Dtype.BOOLEAN or isinstance(result, pd.DataFrame):
        with contextlib.suppress(Exception):
            on_floats = _run(step, _cast_integers(operands, float))
    if on_floats is None:
        # There is nothing to compare: the result is not numeric, or the step rejects floats.
        return result
    if dtype is _Dtype.SHORT_FLOAT and _Dtype.SHORT_FLOAT not in dtypes:
        # The low precision is NumPy's choice: it gives the exponential of a boolean as a float16.
        return on_floats

    # Floats cannot hold every integer above 2**53, so their agreement proves nothing there.
    integers = [value for value in flatten(operands) if _dtype(value) is _Dtype.INTEGER]
    has_huge_integers = any(np.any(abs(value) > 2**53) for value in integers)
    floats_agree = _agree(result, on_floats)
    if floats_agree and not has_huge_integers:
        return result

    with contextlib.suppress(Exception):
        exact = _run(step, _cast_integers(operands, object))
        # Integers that were right after all keep their dtype, which is faster than objects.
        return result if _agree(exact, result) and dtype in _INTEGER_OR_BOOLEAN else exact
    # The step rejects Python's integers, as np.log does, so no exact value is available.
    if not floats_agree:
        raise OverflowError("integers may have wrapped around. Convert with .astype(float) first")
    return result


def _cast_integers(operands: _Operands, dtype: type) -> _Operands:
    """Cast the integer and boolean operands to ``dtype``; leave other operands unchanged."""
    return map_nested(
        lambda value: value.astype(dtype) if _dtype(value) in _INTEGER_OR_BOOLEAN else value,
        operands,
    )


def _agree(a: Any, b: Any) -> bool:
    """Whether two results are numeric, have one shape, and are equal to about single precision."""
    try:
        a = np.asarray(a, float)
        b = np.asarray(b, float)
        atol = 1e-6 * np.abs(a[np.isfinite(a)]).max(initial=0)
        return a.shape == b.shape and np.allclose(a, b, rtol=1e-5, atol=atol, equal_nan=True)
    except (TypeError, ValueError):
        return False
