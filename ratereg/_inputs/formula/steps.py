"""Run one operator or call of a formula as pandas does, with the exceptions the manual lists."""

import contextlib
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..data.columns import as_floats, holds_text

ORDERINGS = {"lt", "le", "gt", "ge"}
COMPARISONS = {"eq", "ne", *ORDERINGS}
_NO_ARITHMETIC = {"", "getitem", ".fillna", ".replace", ".where", ".mask", ".map", *COMPARISONS}


def map_nested(convert: Callable[[Any], Any], value: Any) -> Any:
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


def _kind(value: Any) -> str:
    """An array's NumPy dtype kind, but "s" for a float below double precision; "-" if no array."""
    if not isinstance(value, pd.Series | np.ndarray | np.generic):
        return "-"
    return "s" if value.dtype.kind == "f" and value.dtype.itemsize < 8 else value.dtype.kind


def _cast(dtype: type, operands: Any) -> Any:
    return map_nested(lambda v: v.astype(dtype) if _kind(v) in "iub" else v, operands)


def _widen(value: Any, kinds: str = "iu") -> Any:
    if _kind(value) not in kinds or value.dtype.itemsize == 8:
        return value
    return value.astype("int64" if isinstance(value.dtype, np.dtype) else "Int64")


def _as_boolean(value: Any) -> Any:
    binary = _kind(value) in "iufsO" and pd.Series(np.ravel(value)).isin([0, 1]).all()
    return value == 1 if binary else value


def _agree(a: Any, b: Any) -> bool:
    with contextlib.suppress(TypeError, ValueError):
        a, b = np.asarray(a, float), np.asarray(b, float)
        atol = 1e-6 * np.abs(a[np.isfinite(a)]).max(initial=0)
        return a.shape == b.shape and np.allclose(a, b, 1e-5, atol, equal_nan=True)
    return False


def run_step(step: Any, args: Any, kwargs: Any, infer: Callable[[Any], Any]) -> Any:
    """Run a step: a function, an operator's name, a ``".method"``, or "" for attribute access.

    If the step fails, it is retried on operands converted by ``infer``, to floats, and to booleans.
    """
    name = step if isinstance(step, str) else None

    def run(operands: Any) -> Any:
        # A step may run more than once, and may change its operands, so each run gets copies.
        args, kwargs = map_nested(lambda v: v.copy() if _kind(v) != "-" else v, operands)
        if name and name[0] == ".":
            return getattr(args[0], name[1:])(*args[1:], **kwargs)
        return (step if name is None else getattr(operator, name, getattr))(*args, **kwargs)

    operands = _coerce_booleans(name, args), kwargs
    kinds = set(map(_kind, flatten(operands)))
    try:
        # With a float32 operand, integers are not widened, so that ties compare as in pandas.
        result = run(operands if "s" in kinds else map_nested(_widen, operands))
    except Exception as error:
        for convert in (infer, as_floats, _as_boolean):
            operands = map_nested(convert, operands)
            with contextlib.suppress(Exception):
                return run(operands)
        raise error
    if name in {*COMPARISONS, ".isin", "add", "mul"} and kinds & set("OUM"):
        _refuse_ambiguous(run, args, result, infer)
    rounds = name in ("floordiv", "mod", ".round") or step is round or step is np.round
    if rounds and _is_duration(result) and not any(map(_is_duration, args[1:])):
        raise TypeError("pandas divides and rounds a duration in its storage unit. Use .dt.days")
    if name in _NO_ARITHMETIC or not kinds & set("iub"):
        return result
    return _without_overflow(run, operands, result, "s" in kinds)


def _coerce_booleans(name: str | None, args: Any) -> Any:
    """Treat booleans as 0 and 1 in sums, and 0 and 1 as booleans in logic and row masks."""
    if name in ("add", "sub", "neg"):
        return map_nested(lambda value: _widen(value, "b"), args)
    if name in ("invert", "xor"):
        args = map_nested(_as_boolean, args)
        if not all(_kind(arg) == "b" or isinstance(arg, bool | pd.DataFrame) for arg in args):
            raise ValueError("^ and ~ need true or false values. For a power write **")
    if name == "getitem" and all(isinstance(arg, pd.Series) for arg in args):
        return args[0], _as_boolean(args[1]) if args[0].index.equals(args[1].index) else args[1]
    return args


def _is_duration(value: Any) -> bool:
    return pd.api.types.infer_dtype(np.atleast_1d(value)) in ("timedelta", "timedelta64")


def _refuse_ambiguous(run: Any, args: Any, result: Any, infer: Callable[[Any], Any]) -> None:
    """Refuse a step, such as ``text * 2`` or ``text == 1``, that differs on converted operands."""
    operands = flatten(args)
    text = [v for v in args if isinstance(v, pd.Series) and holds_text(v)]
    against_numbers = all(isinstance(v, int | float) for v in operands[1:])
    ambiguous = text and _kind(result) == "b" and against_numbers
    if not (ambiguous or (text and any(isinstance(v, str) for v in operands))):
        with contextlib.suppress(Exception):
            converted = run((map_nested(infer, args), {}))
            ambiguous = _kind(converted) in "fb" and not _agree(converted, result)
    if ambiguous and len(operands) > 1:
        raise TypeError(
            "pandas does not treat text as a number, or a date as a timestamp. Compare text with "
            "text, or convert with pd.to_numeric(), pd.to_datetime() or pd.Timestamp()"
        )


def _without_overflow(run: Any, operands: Any, result: Any, single: bool) -> Any:
    """Return the result, unless integers overflowed or were rounded, or booleans did not add up.

    A quick run on floats detects this. Python's unbounded integers then give the exact value.
    """
    floats = result
    if isinstance(result, pd.DataFrame) or _kind(result) in "iubfs":
        with contextlib.suppress(Exception):
            floats = run(_cast(float, operands))
    # NumPy gives the exponential of a boolean in half precision.
    if _kind(result) == "s" and not single:
        return floats
    huge = any(np.any(abs(v) > 2**53) for v in flatten(operands) if _kind(v) in "iu")
    if floats is result or ((agree := _agree(result, floats)) and not huge):
        return result
    with contextlib.suppress(Exception):
        exact = run(_cast(object, operands))
        return result if _agree(exact, result) and _kind(result) in "iub" else exact
    if not agree:
        raise OverflowError("integers may have wrapped around. Convert with .astype(float) first")
    return result
