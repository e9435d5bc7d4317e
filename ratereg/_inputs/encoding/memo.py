"""A cache that lets the fits of several outcomes to one frame read and encode a column once."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

from ..._base.linalg import Array

T = TypeVar("T")
# The cached values of one frame. Only `cached` makes the keys.
Memo = dict[Hashable, Any]


def cached(
    memo: Memo | None, compute: Callable[[], T], *, key: Hashable, rows: Array | None = None
) -> T:
    """Return the result of ``compute()``, which is called only if ``memo`` lacks that result.

    Parameters
    ----------
    memo : dict or None
        The cache. With None, nothing is stored.
    compute : callable
    key : hashable
        What is computed, such as a factor.
    rows : ndarray of bool, optional
        The mask of the rows from which the result is computed, if the result depends on them.
    """
    if memo is None:
        return compute()
    # An array is not hashable, and packing makes the stored key eight times smaller.
    packed_rows = None if rows is None else np.packbits(rows).tobytes()
    if (key, packed_rows) not in memo:
        memo[key, packed_rows] = compute()
    result: T = memo[key, packed_rows]
    return result
