"""Combining results that were computed on separate sets of rows."""

from dataclasses import is_dataclass
from typing import Any


def merge(a: Any, b: Any) -> Any:
    """Combine two results by their ``merge`` method or, without one, by adding field by field."""
    if a is None or b is None:
        return b if a is None else a
    if hasattr(a, "merge"):
        return a.merge(b)
    if type(a) is dict:
        return {key: merge(a.get(key), b.get(key)) for key in a | b}
    if is_dataclass(a):
        return type(a)(**merge(vars(a), vars(b)))  # type: ignore[misc]
    return tuple(map(merge, a, b)) if type(a) is tuple else a + b
