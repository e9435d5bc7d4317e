"""Group items by a test of compatibility, where no key can be computed for each item."""

from collections.abc import Callable, Iterable
from typing import TypeVar

T = TypeVar("T")


def compatible_groups(items: Iterable[T], can_join: Callable[[T, list[T]], bool]) -> list[list[T]]:
    """Put each item in the first group that it can join, or else in a new group."""
    groups: list[list[T]] = []
    for item in items:
        for group in groups:
            if can_join(item, group):
                group.append(item)
                break
        else:
            groups.append([item])
    return groups
