"""Group items where no key can be computed for each item alone."""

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


def merge_overlapping(sets: Iterable[frozenset[T]]) -> dict[T, frozenset[T]]:
    """Merge the sets that share a member, and return each member's merged set."""
    merged: dict[T, frozenset[T]] = {}
    for members in sets:
        union = members.union(*(merged.get(member, ()) for member in members))
        merged |= dict.fromkeys(union, union)
    return merged
