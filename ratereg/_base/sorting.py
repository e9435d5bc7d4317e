"""Sorting of codes and of floats, faster than by `numpy.argsort`."""

import numpy as np

from .linalg import Array


def sort_codes(codes: Array, size: int) -> Array:
    """Stable sorting order of integer codes below ``size``, along the last axis."""
    # NumPy sorts 8- and 16-bit integers in linear time.
    return np.argsort(codes.astype(np.min_scalar_type(size), copy=False), kind="stable")


def sort_floats(values: Array) -> tuple[Array, Array]:
    """The sorting order of finite floats, and the sorted values; faster than argsort."""
    # A non-negative float sorts like the integer that has the same bits. The lowest bits of each
    # key are replaced by the value's index, so that sorting the keys also gives the order.
    index_mask = np.uint64(2 ** len(values).bit_length() - 1)
    # Adding zero turns -0.0, whose sign bit would sort it last, into 0.0.
    keys = (values - values.min() + 0.0).view(np.uint64) & ~index_mask
    keys |= np.arange(len(values), dtype=np.uint64)
    keys.sort()
    order = (keys & index_mask).view(np.int64)
    # Values that differ only in the replaced bits may be out of order. A stable sort repairs that
    # quickly, because the values are nearly sorted.
    ordered = values.take(order)
    if (ordered[1:] < ordered[:-1]).any():
        repair = np.argsort(ordered, kind="stable")
        return order.take(repair), ordered.take(repair)
    return order, ordered
