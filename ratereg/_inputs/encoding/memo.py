"""What the fits of several outcomes to one frame need to read and encode only once."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

from ..._base.linalg import Array

T = TypeVar("T")
Memo = dict[Any, Any]


def recall(
    memo: Memo | None, compute: Callable[[], T], key: Hashable, rows: Array | None = None
) -> T:
    """Compute a value for a key and a mask of rows, unless ``memo`` has that value already."""
    if memo is None:
        return compute()
    if (key := (key, None if rows is None else np.packbits(rows).tobytes())) not in memo:
        memo[key] = compute()
    value: T = memo[key]
    return value
