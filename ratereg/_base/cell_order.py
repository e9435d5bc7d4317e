"""The order that sorts rows by cell, and the covariates, which are stored in that order.

A *stratum* is a set of units randomized together. An experiment without strata is one stratum, and
a simulation concatenates the strata of all its assignments. A *cell* is one arm of one stratum. All
later arrays have the stratum as their leading axis, so neither case needs separate code.

A long table with few cells is split into *parts* of consecutive rows, which are sorted separately.
Each part fits in the processor's cache, and the parts can be processed in parallel.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .linalg import Array
from .sorting import sort_codes
from .threads import thread_map

PART_ROWS = 2**17


class CellOrder(NamedTuple):
    """The order of the rows by cell, within each part. A *position* is an index in this order.

    Attributes
    ----------
    rows : ndarray of shape (assignments, n)
        The user's row number at each position.
    counts : ndarray of shape (assignments * strata, arms)
    part_counts : ndarray of shape (parts, strata, arms), or None
        None if the rows form a single part.
    """

    rows: Array
    counts: Array
    part_counts: Array | None

    def arrange_into(self, out: Array, values: Array) -> None:
        """Sort one value for each row, under a single assignment."""
        (rows,) = self.rows
        # NumPy would otherwise make such a copy for every part.
        values = np.ascontiguousarray(values)

        def arrange_span(span: slice) -> None:
            # The indices are valid; "clip" only keeps NumPy from making a buffered copy.
            values.take(rows[span], out=out[span], mode="clip")

        if self.part_counts is None:
            arrange_span(slice(None))
        else:
            thread_map(arrange_span, _parts(len(rows)))

    def arrange(self, values: Array) -> Array:
        """Sort values of shape (..., assignments, n) or (..., 1, n), with one axis of positions."""
        draws, n = self.rows.shape
        if values.shape == (draws, n) == (1, n):
            arranged = np.empty(n, values.dtype)
            self.arrange_into(arranged, values[0])
            return arranged
        depends_on_assignment = values.shape[-2] > 1
        source = self.rows + n * np.arange(draws)[:, None] if depends_on_assignment else self.rows
        return values.reshape(*values.shape[:-2], -1).take(source.ravel(), axis=-1)


def _parts(n: int) -> list[slice]:
    return [slice(start, start + PART_ROWS) for start in range(0, n, PART_ROWS)]


def order_by_cell(arm: Array, stratum: Array | None, shape: tuple[int, int], p: int) -> CellOrder:
    """Sort the rows under each assignment.

    Parameters
    ----------
    arm : ndarray of shape (assignments, n)
    stratum : ndarray of shape (n,), or None
    shape : tuple
        The numbers of strata and arms.
    p : int
        The number of covariates, which decides if the cells are large enough to be split in parts.
    """
    draws, n = arm.shape
    strata, arms = shape
    cells = strata * arms
    cell = arm if stratum is None else stratum.astype(np.intp) * arms + arm
    long_with_few_cells = n > 2 * PART_ROWS and 64 * cells * (p + 2) <= PART_ROWS
    if draws == 1 and long_with_few_cells:
        rows, part_counts = _sort_parts(cell[0], cells)
        part_counts = part_counts.reshape(-1, strata, arms)
        return CellOrder(rows[None], part_counts.sum(0), part_counts)
    first_cell = cells * np.arange(draws)[:, None]
    counts = np.bincount((cell + first_cell).ravel(), minlength=draws * cells)
    return CellOrder(sort_codes(cell, cells), counts.reshape(-1, arms), None)


def _sort_parts(cell: Array, cells: int) -> tuple[Array, Array]:
    """Sort each part by cell. Returns the order, and each part's cell counts."""
    order = np.empty(len(cell), np.intp)

    def sort(span: slice) -> Array:
        if cells > 4:
            np.add(sort_codes(cell[span], cells), span.start, out=order[span])
            return np.bincount(cell[span], minlength=cells)
        # With so few cells, one scan for each cell is faster than a sort.
        counts = np.zeros(cells, int)
        for k in range(cells):
            rows = np.flatnonzero(cell[span] == k)
            first = span.start + counts.sum()
            np.add(rows, span.start, out=order[first : first + len(rows)])
            counts[k] = len(rows)
        return counts

    return order, np.array(thread_map(sort, _parts(len(cell))))


@dataclass(frozen=True, eq=False)
class Covariates:
    """A read-only sequence of covariates, each with its values in the user's row order.

    Every pass of a fit reads the rows cell by cell, so the one copy of the covariates is stored in
    that order. Indexing by covariate gives a new array, which is sorted back.

    Attributes
    ----------
    stored : ndarray of shape (p, n)
    order : CellOrder or None
        The order of ``stored``, under the observed assignment; None for the user's order.
    """

    stored: Array
    order: CellOrder | None = None

    def __post_init__(self) -> None:
        self.stored.flags.writeable = False

    def __len__(self) -> int:
        return len(self.stored)

    def __getitem__(self, covariates: int | slice | list[int]) -> Array:
        values = self.stored[covariates]
        if self.order is None:
            return values.copy()
        in_row_order = np.empty(values.shape)
        for target, column in zip(np.atleast_2d(in_row_order), np.atleast_2d(values), strict=True):
            target[self.order.rows[0]] = column
        return in_row_order

    def __iter__(self) -> Iterator[Array]:
        return (self[k] for k in range(len(self)))

    def equals(self, other: "Covariates") -> bool:
        """Whether both have the same values. The fits of one call often share one object."""
        if self is other:
            return True
        return len(self) == len(other) and all(map(np.array_equal, self, other))

    def without_columns(self) -> "Covariates":
        """No covariates, for the same rows."""
        return Covariates(self.stored[:0], self.order)

    def of_first_rows(self, count: int) -> Array:
        """The values in the user's first rows, in no particular order."""
        if self.order is None:
            return self.stored[:, :count]
        rows = self.order.rows[0]
        if self.order.part_counts is not None:
            # No row leaves its part.
            rows = rows[: count + PART_ROWS]
        return self.stored.take(np.flatnonzero(rows < count), axis=1)

    def stored_at(self, rows: Array) -> Array:
        """The indices in ``stored`` of these rows of the user's."""
        if self.order is None:
            return rows
        n = self.stored.shape[1]
        position = np.empty(n, np.intp)
        position[self.order.rows[0]] = np.arange(n)
        return position[rows]
