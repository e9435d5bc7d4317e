"""The rows of one or many experiments, sorted into cells and read in blocks.

A *stratum* is a set of units randomized together. An experiment without strata is one stratum, and
a simulation concatenates the strata of all its assignments. A *cell* is one arm of one stratum. All
later arrays have the stratum as their leading axis, so neither case needs separate code.

A long table with few cells is split into *parts* of consecutive rows, which are sorted separately.
Each part fits in the processor's cache, and the parts can be processed in parallel.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from .linalg import NARROW_COLUMNS, Array
from .threads import T, thread_map

# A block of this many values stays in the processor's cache.
BLOCK_VALUES = 2**17
MIN_BLOCK_ROWS = 512
PART_ROWS = 2**17


@dataclass(frozen=True)
class SortedRows:
    """Rows sorted by cell within each part. A *position* is an index in this sorted order.

    Attributes
    ----------
    x : ndarray of shape (p, n)
        The covariates, in the user's row order.
    order : ndarray
        The user's row number at each position.
    y : ndarray of shape (positions,) or (outcomes, positions)
        The outcome at each position. Several outcomes are further columns of ``[1, x, y]``.
    counts : ndarray of shape (strata, arms)
    origin : ndarray of shape (strata, p + 2)
        Subtracted from ``[1, x, y]``, so that a large offset causes no loss of precision.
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


def sort_rows(
    x: Array,
    y: Array,
    cell: Array,
    shape: tuple[int, int],
    cluster: Array | None = None,
    origin: Array | None = None,
    weights: Array | None = None,
) -> SortedRows:
    """Sort rows into cells.

    Parameters
    ----------
    x : ndarray of shape (p, n)
    y, cell : ndarray of shape (assignments, n)
        The outcome, and ``stratum * arms + arm``, under each assignment. If ``y`` is the same under
        all assignments, its shape may be (1, n), or (outcomes, 1, n) for several outcomes.
    shape : tuple
        The numbers of strata and arms.
    cluster : ndarray of shape (n,), optional
    origin : ndarray of shape (strata, p + 2), optional
        By default it is taken from the rows.
    weights : ndarray of shape (n,), optional
    """
    draws, n = cell.shape
    strata, arms = shape
    cells = strata * arms
    long_with_few_cells = n > 2 * PART_ROWS and 64 * cells * (len(x) + 2) <= PART_ROWS
    if draws == 1 and long_with_few_cells:
        order, y, part_counts = _sort_parts(cell[0], y[..., 0, :], cells)
        part_counts = part_counts.reshape(-1, strata, arms)
        counts = part_counts.sum(0)
    else:
        order, y, counts = _sort_assignments(cell, y, cells)
        part_counts = None
        counts = counts.reshape(-1, arms)
    if cluster is not None:
        # Each assignment gets its own range of cluster codes.
        first_code = (int(cluster.max()) + 1) * np.arange(draws)[:, None]
        cluster = (cluster[order] + first_code).ravel()
    order = order.ravel()
    if origin is None:
        stratum_sizes = counts.sum(1)[None] if part_counts is None else part_counts.sum(2)
        origin = _origin(x, order, y, stratum_sizes)
    else:
        origin = np.tile(origin, (draws, 1))
    return SortedRows(
        x=x,
        order=order,
        y=y,
        counts=counts,
        origin=origin,
        cluster=cluster,
        scale=None if weights is None else np.sqrt(weights)[order],
        part_counts=part_counts,
    )


def _sort_assignments(cell: Array, y: Array, cells: int) -> tuple[Array, Array, Array]:
    """Sort each assignment by cell. Returns the orders, the sorted outcome and the cell counts."""
    draws, n = cell.shape
    draw = np.arange(draws)[:, None]
    order = sort_codes(cell, cells)
    counts = np.bincount((cell + cells * draw).ravel(), minlength=draws * cells)
    y_depends_on_assignment = y.shape[-2] > 1
    source = order + n * draw if y_depends_on_assignment else order
    y_sorted = y.reshape(*y.shape[:-2], -1).take(source.ravel(), axis=-1)
    return order, y_sorted, counts


def _sort_parts(cell: Array, y: Array, cells: int) -> tuple[Array, Array, Array]:
    """Sort each part by cell. Returns the order, the sorted outcome and each part's cell counts."""
    order = np.empty(len(cell), np.intp)
    y_sorted = np.empty(y.shape)

    def sort(start: int) -> Array:
        span = slice(start, start + PART_ROWS)
        if cells <= 4:
            # With so few cells, one scan for each cell is faster than a sort.
            by_cell = [np.flatnonzero(cell[span] == k) for k in range(cells)]
            part_order = np.concatenate(by_cell)
            counts = np.array([len(rows) for rows in by_cell])
        else:
            part_order = sort_codes(cell[span], cells)
            counts = np.bincount(cell[span], minlength=cells)
        np.add(part_order, start, out=order[span])
        y[..., span].take(part_order, axis=-1, out=y_sorted[..., span], mode="clip")
        return counts

    part_counts = np.array(thread_map(sort, range(0, len(cell), PART_ROWS)))
    return order, y_sorted, part_counts


def _origin(x: Array, order: Array, y: Array, sizes: Array) -> Array:
    """A typical value of ``[0, x, y]`` in each stratum, from ``sizes`` of shape (parts, strata)."""
    # Use the part that holds most of the stratum's rows.
    fullest = sizes.argmax(0), np.arange(sizes.shape[1])
    starts = sizes.cumsum().reshape(sizes.shape) - sizes
    size = sizes[fullest]
    first = starts[fullest]
    # The median of three observed values resists an outlier, and subtracting it turns a column that
    # is constant in the stratum into exact zeros.
    samples = np.minimum([first, first + size // 2, first + size - 1], len(order) - 1)
    outcomes = np.atleast_2d(y)[:, samples]
    values = np.concatenate([np.zeros((1, *samples.shape)), x[:, order[samples]], outcomes])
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
        length = min(size, limit) if split else size
        groups_per_batch = max(limit // size, 1)
        for first in range(low, high, groups_per_batch):
            groups = order[first : min(first + groups_per_batch, high)]
            for offset in range(0, size, length):
                yield groups, starts[groups, None] + np.arange(offset, min(offset + length, size))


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
        for k, part in enumerate(rows.parts()):
            for cells, positions, data in _blocks_of_part(part, size):
                yield cells, positions + k * PART_ROWS, data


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
        # A single cell's positions are contiguous, so a slice selects them without a copy.
        span = slice(positions[0, 0], positions[0, -1] + 1)
        index = (None, span) if len(cells) == 1 else positions
        data[0] = 1
        # The indices are valid; "clip" only keeps NumPy from making a buffered copy.
        rows.x.take(rows.order[index], axis=1, out=data[x_columns], mode="clip")
        data[x_columns] -= origin[x_columns]
        if len(cells) == 1:
            np.subtract(outcomes[:, None, span], origin[y_columns], out=data[y_columns])
        else:
            outcomes.take(positions, axis=1, out=data[y_columns], mode="clip")
            data[y_columns] -= origin[y_columns]
        if rows.scale is not None:
            data *= rows.scale[index]
        yield cells, positions, data.swapaxes(0, 1)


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
