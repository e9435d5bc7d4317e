"""The rows of one or many experiments, sorted into cells and read in blocks.

`cell_order` defines strata, cells, parts and positions.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from .cell_order import PART_ROWS, CellOrder, Covariates
from .linalg import NARROW_COLUMNS, Array
from .sorting import sort_codes
from .threads import T, thread_map

# A block of this many values stays in the processor's cache.
BLOCK_VALUES = 2**17
MIN_BLOCK_ROWS = 512


@dataclass(frozen=True)
class SortedRows:
    """Rows sorted by cell within each part.

    Attributes
    ----------
    x : ndarray of shape (p, n)
        The covariates. They are in the order of the positions, unless there is an ``x_index``.
    order : ndarray
        The user's row number at each position.
    y : ndarray of shape (positions,) or (outcomes, positions)
        The outcome at each position. Several outcomes are further columns of ``[1, x, y]``.
    counts : ndarray of shape (strata, arms)
    origin : ndarray of shape (strata, p + 2)
        Subtracted from ``[1, x, y]``, so that a large offset causes no loss of precision.
    x_index : ndarray or None
        Each position's index in ``x``, for assignments other than the observed one.
    first_position : int
        For a part, its first position among all rows. Every part holds the whole of ``x``.
    cluster : ndarray or None
        The cluster code at each position. No code occurs in two strata.
    scale : ndarray or None
        The square root of the weight at each position, by which the row is multiplied.
    part_counts : ndarray of shape (parts, strata, arms), or None
        None if the rows form a single part.
    cached_blocks : tuple
        The output of `blocks`, if `with_cached_blocks` stored it. It must not be overwritten.
    """

    x: Array
    order: Array
    y: Array
    counts: Array
    origin: Array
    x_index: Array | None = None
    first_position: int = 0
    cluster: Array | None = None
    scale: Array | None = None
    part_counts: Array | None = None
    cached_blocks: tuple[tuple[Array, Array, Array], ...] = ()

    @property
    def width(self) -> int:
        """The number of columns of ``[1, x, y]``."""
        return int(self.origin.shape[1])

    @property
    def cell(self) -> Array:
        """The flat cell number at each position."""
        counts = self.counts if self.part_counts is None else self.part_counts
        return (np.arange(counts.size) % self.counts.size).repeat(counts.ravel())

    def in_x(self, positions: Array) -> Array:
        """The indices in ``x`` of these positions."""
        return positions + self.first_position if self.x_index is None else self.x_index[positions]

    def sorted_x(self, covariates: int | slice) -> Array:
        """Some covariates' values at each position, which must not be overwritten."""
        if self.x_index is None:
            return self.x[covariates, self.first_position : self.first_position + len(self.order)]
        return self.x[covariates].take(self.x_index, axis=-1)

    def parts(self) -> list["SortedRows"]:
        """Each part as a separate `SortedRows`."""
        if self.part_counts is None:
            return [self]
        return [self._part(k, counts) for k, counts in enumerate(self.part_counts)]

    def _part(self, number: int, counts: Array) -> "SortedRows":
        span = slice(number * PART_ROWS, (number + 1) * PART_ROWS)
        return SortedRows(
            x=self.x,
            order=self.order[span],
            y=self.y[..., span],
            counts=counts,
            origin=self.origin,
            x_index=None if self.x_index is None else self.x_index[span],
            first_position=span.start,
            cluster=None if self.cluster is None else self.cluster[span],
            scale=None if self.scale is None else self.scale[span],
        )

    def map_parts(self, work: Callable[["SortedRows"], T]) -> list[T]:
        """Apply ``work`` to each part, on threads unless BLAS will use threads of its own."""
        if self.part_counts is None:
            return [work(self)]
        return thread_map(work, self.parts(), threaded=self.width <= NARROW_COLUMNS)

    def with_cached_blocks(self) -> "SortedRows":
        """A copy that stores its blocks, for a batch of assignments that is read twice."""
        # With many small cells, the overhead per block matters more than fitting in the cache.
        return replace(self, cached_blocks=tuple(blocks(self, size=4)))

    def without_covariates(self) -> "SortedRows":
        """The same rows with no covariates."""
        outcome_columns = range(len(self.x) + 1, self.width)
        origin = self.origin[:, [0, *outcome_columns]]
        return replace(self, x=self.x[:0], origin=origin, cached_blocks=())


def sort_rows(
    order: CellOrder,
    x: Covariates,
    y: Array,
    cluster: Array | None = None,
    origin: Array | None = None,
    weights: Array | None = None,
) -> SortedRows:
    """Put rows in an order by cell.

    Parameters
    ----------
    order : CellOrder
    x : Covariates
    y : ndarray of shape (assignments, n)
        The outcome under each assignment. If it is the same under all assignments, its shape may be
        (1, n), or (outcomes, 1, n) for several outcomes.
    cluster : ndarray of shape (n,), optional
    origin : ndarray of shape (strata, p + 2), optional
        By default it is taken from the rows.
    weights : ndarray of shape (n,), optional
    """
    draws = len(order.rows)
    if cluster is not None:
        # Each assignment gets its own range of cluster codes.
        first_code = (int(cluster.max()) + 1) * np.arange(draws)[:, None]
        cluster = (cluster[order.rows] + first_code).ravel()
    row_numbers = order.rows.ravel()
    x_index = None if x.order is order else x.stored_at(row_numbers)
    y = order.arrange(y)
    if origin is None:
        counts = order.counts[None] if order.part_counts is None else order.part_counts
        origin = _origin(x.stored, x_index, y, counts.sum(2))
    else:
        origin = np.tile(origin, (draws, 1))
    return SortedRows(
        x=x.stored,
        order=row_numbers,
        y=y,
        counts=order.counts,
        origin=origin,
        x_index=x_index,
        cluster=cluster,
        scale=None if weights is None else np.sqrt(weights)[row_numbers],
        part_counts=order.part_counts,
    )


def _origin(x: Array, x_index: Array | None, y: Array, sizes: Array) -> Array:
    """A typical value of ``[0, x, y]`` in each stratum, from ``sizes`` of shape (parts, strata)."""
    # Use the part that holds most of the stratum's rows.
    fullest = sizes.argmax(0), np.arange(sizes.shape[1])
    starts = sizes.cumsum().reshape(sizes.shape) - sizes
    size = sizes[fullest]
    first = starts[fullest]
    # The median of three observed values resists an outlier, and subtracting it turns a column that
    # is constant in the stratum into exact zeros.
    samples = np.minimum([first, first + size // 2, first + size - 1], y.shape[-1] - 1)
    outcomes = np.atleast_2d(y)[:, samples]
    covariates = x[:, samples if x_index is None else x_index[samples]]
    values = np.concatenate([np.zeros((1, *samples.shape)), covariates, outcomes])
    a, b, c = values.swapaxes(0, 1)
    median = np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c))
    return median.T


def equal_size_groups(
    sizes: Array, limit: int, split: bool = True
) -> Iterator[tuple[Array, Array]]:
    """Batch consecutive groups of the given sizes into arrays of about ``limit`` positions.

    The groups in a batch have equal sizes. If ``split``, a longer group is yielded in pieces.

    Yields
    ------
    groups : ndarray of shape (m,)
    positions : ndarray of shape (m, length)
    """
    starts = sizes.cumsum() - sizes
    order = sort_codes(sizes, int(sizes.max()) + 1)
    ordered = sizes[order]
    size_changes = np.flatnonzero(ordered[1:] != ordered[:-1]) + 1
    for low, high in itertools.pairwise([0, *size_changes.tolist(), len(sizes)]):
        size = int(ordered[low])
        if size == 0:
            continue
        if split and 2 * size > limit:
            for group in order[low:high].tolist():
                end = starts[group] + size
                for start in range(starts[group], end, limit):
                    yield np.array([group]), np.arange(start, min(start + limit, end))[None]
        else:
            groups_per_batch = max(limit // size, 1)
            for first in range(low, high, groups_per_batch):
                groups = order[first : min(first + groups_per_batch, high)]
                yield groups, starts[groups, None] + np.arange(size)


def block_rows(columns: float) -> int:
    """The number of rows in a block with this many columns."""
    return max(int(BLOCK_VALUES / columns), MIN_BLOCK_ROWS)


def blocks(rows: SortedRows, size: float = 1) -> Iterator[tuple[Array, Array, Array]]:
    """Yield ``([1, x, y] - origin) * rows.scale`` in blocks of ``size`` times the usual length.

    Yields
    ------
    cells : ndarray of shape (m,)
        Distinct flat cell numbers.
    positions : ndarray of shape (m, length)
    data : ndarray of shape (m, width, length)
    """
    if rows.cached_blocks:
        yield from rows.cached_blocks
    elif rows.part_counts is None:
        yield from _blocks_of_part(rows, size)
    else:
        for part in rows.parts():
            for cells, positions, data in _blocks_of_part(part, size):
                yield cells, positions + part.first_position, data


def _blocks_of_part(rows: SortedRows, size: float) -> Iterator[tuple[Array, Array, Array]]:
    """The `blocks` of rows that form a single part."""
    q = rows.width
    arms = rows.counts.shape[1]
    outcomes = np.atleast_2d(rows.y)
    x_columns = slice(1, len(rows.x) + 1)
    y_columns = slice(len(rows.x) + 1, q)
    for cells, positions in equal_size_groups(rows.counts.ravel(), block_rows(q / size)):
        data = np.empty((q, *positions.shape))
        origin = rows.origin[cells // arms].T[:, :, None]
        data[0] = 1
        # A single cell's positions are contiguous, so a slice selects them without a copy.
        is_one_cell = len(cells) == 1
        span = slice(positions[0, 0], positions[0, -1] + 1)
        if is_one_cell and rows.x_index is None:
            x = rows.sorted_x(slice(None))[:, None, span]
            np.subtract(x, origin[x_columns], out=data[x_columns])
        else:
            _gather(rows.x, rows.in_x(positions), origin[x_columns], out=data[x_columns])
        if is_one_cell:
            np.subtract(outcomes[:, None, span], origin[y_columns], out=data[y_columns])
        else:
            _gather(outcomes, positions, origin[y_columns], out=data[y_columns])
        if rows.scale is not None:
            data *= rows.scale[span] if is_one_cell else rows.scale[positions]
        yield cells, positions, data.swapaxes(0, 1)


def _gather(columns: Array, indices: Array, origin: Array, out: Array) -> None:
    """Write the columns' values at these indices, less the origin, to ``out``."""
    # The indices are valid; "clip" only keeps NumPy from making a buffered copy.
    columns.take(indices, axis=1, out=out, mode="clip")
    out -= origin


def cell_max(rows: SortedRows, values: Array) -> Array:
    """Each cell's maximum of non-negative ``values``, which are in the user's row order."""
    out = np.zeros(rows.counts.size)
    for part in rows.parts():
        counts = part.counts.ravel()
        occupied = counts > 0
        starts = counts.cumsum() - counts
        part_maxima = np.maximum.reduceat(values[part.order], starts[occupied])
        out[occupied] = np.maximum(out[occupied], part_maxima)
    return out.reshape(rows.counts.shape)
