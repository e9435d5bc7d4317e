"""Combining results that were computed on separate sets of rows."""

from dataclasses import is_dataclass
from typing import Any, Protocol, runtime_checkable


@runtime_checkable
class Mergeable(Protocol):
    """A result that cannot simply be added to another, such as a maximum or an R factor."""

    def merge(self, other: Any) -> Any:
        """The result for both sets of rows together."""


def merge(a: Any, b: Any) -> Any:
    """Combine two results of the same type, either of which may be None.

    A `Mergeable` result has its own rule. Dictionaries, dataclasses and plain tuples are merged
    item by item, and anything else is added.
    """
    if a is None:
        return b
    if b is None:
        return a
    if isinstance(a, Mergeable):
        return a.merge(b)
    # The exact type is tested because a subclass, such as Counter, has its own addition.
    if type(a) is dict:
        return {key: merge(a.get(key), b.get(key)) for key in a | b}
    if type(a) is tuple:
        return tuple(map(merge, a, b))
    if is_dataclass(a):
        merged_fields = merge(vars(a), vars(b))
        return type(a)(**merged_fields)  # type: ignore[misc]
    return a + b
