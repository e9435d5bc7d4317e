"""The first pass over the rows: a `CellQR`, or `CellRows` if slopes are pooled over the strata."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._base.linalg import Array, dot, r_factor
from .._base.sorted_rows import SortedRows
from ..solver import CellQR, Whitening, decompose, scaling_from_norms, whitening_from_r


@dataclass(frozen=True)
class CellRows:
    """For each cell, rows whose cross-products equal those of its ``[1, x, y] - origin``.

    The rows are either the observed rows or the rows of the cell's R factor. So they never take
    more memory than the data, as a `CellQR` of tiny cells would. Attributes that `CellQR` also has
    mean the same in both classes.

    Attributes
    ----------
    data : ndarray of shape (p + 2, rows)
        The rows, sorted by cell.
    lengths : ndarray of shape (strata, arms)
        The number of rows of ``data`` in each cell.
    """

    data: Array
    lengths: Array
    counts: Array
    origin: Array
    weighted: bool
    skewness: Array | None = None

    @classmethod
    def of_qr(cls, qr: CellQR) -> "CellRows":
        """Use the rows of each cell's R factor."""
        q = qr.r.shape[-1]
        lengths = np.full(qr.counts.shape, q)
        data = qr.r.reshape(-1, q).T.copy()
        return cls(data, lengths, qr.counts, qr.origin, qr.weighted, qr.skewness)

    @classmethod
    def of_rows(cls, rows: SortedRows) -> "CellRows":
        """Use the observed rows or the rows of the R factors, whichever are fewer."""
        q = len(rows.x) + 2
        if rows.counts.size * q < len(rows.y):
            return cls.of_qr(decompose(rows))
        data = np.empty((q, len(rows.y)))
        data[0] = 1
        data[-1] = rows.y
        data[1:-1] = rows.sorted_x(slice(None))
        data -= rows.origin.T.repeat(rows.counts.sum(1), axis=1)
        if rows.scale is not None:
            data *= rows.scale
        return cls(
            data=data,
            lengths=rows.counts,
            counts=rows.counts,
            origin=rows.origin,
            weighted=rows.scale is not None,
        )

    @cached_property
    def cell(self) -> Array:
        """Each row's flat cell number."""
        return np.arange(self.lengths.size).repeat(self.lengths.ravel())

    def _cell_sums(self, values: Array) -> Array:
        """Each cell's sum of each row of ``values``, of shape (strata, arms, columns)."""
        sums = np.empty((len(values), self.counts.size))
        for out, column in zip(sums, values, strict=True):
            out[:] = np.bincount(self.cell, column)
        return sums.T.reshape(*self.counts.shape, len(values))

    @cached_property
    def weight_sum(self) -> Array:
        """Each cell's sum of weights."""
        if not self.weighted:
            return self.counts.astype(float)
        return self._cell_sums(self.data[:1] ** 2)[..., 0]

    def _means(self, values: Array) -> Array:
        """Each cell's weighted means of these columns of ``data``."""
        return self._cell_sums(values * self.data[0]) / self.weight_sum[..., None]

    def _squares(self, values: Array, means: Array) -> Array:
        """Each cell's weighted sums of squares of these columns about their ``means``."""
        row_means = means.reshape(self.counts.size, len(values)).T[:, self.cell]
        return self._cell_sums((values - row_means * self.data[0]) ** 2)

    @cached_property
    def x_means(self) -> Array:
        """The covariates' means in each cell, minus the origin, of shape (strata, arms, p)."""
        return self._means(self.data[1:-1])

    @cached_property
    def x_squares(self) -> Array:
        """The covariates' sums of squares about their cell means."""
        return self._squares(self.data[1:-1], self.x_means)

    @cached_property
    def centre(self) -> Array:
        """The covariates' means in each stratum, minus the origin, of shape (strata, p)."""
        shares = self.weight_sum / self.weight_sum.sum(1, keepdims=True)
        return np.einsum("st,stp->sp", shares, self.x_means)

    @cached_property
    def centred(self) -> Array:
        """The covariates minus their stratum means, of shape (p, rows)."""
        return self.data[1:-1] - self.data[0] * self.centre.T.repeat(self.lengths.sum(1), axis=1)

    @cached_property
    def outcome_only(self) -> CellQR:
        """The R factors of ``[1, y]``."""
        return replace(self.adjusted_outcome(None), skewness=self.skewness)

    def adjusted_outcome(self, slopes: Array | None) -> CellQR:
        """The R factors of ``[1, y]``, after subtracting each cell's ``slopes`` times `centred`."""
        y = self.data[-1:]
        if slopes is not None:
            arms = self.counts.shape[1]
            y = y - dot(self.centred.T, slopes[np.divmod(self.cell, arms)])
        mean = self._means(y)
        return column_qr(self, mean[..., 0], self._squares(y, mean)[..., 0], column=-1)

    def whiten(self, always: bool = False) -> Whitening:
        """One whitening of `centred`, common to all strata.

        If there are too few rows to detect collinearity, the columns are only standardised, unless
        ``always`` is true.
        """
        centred = self.centred
        stratum_weights = self.weight_sum.sum(1)
        root_n = np.sqrt([[stratum_weights.sum()]])
        mean = np.zeros((1, len(centred)))
        # The columns' rounding error depends on how large they were before they were centred.
        level = np.sqrt(stratum_weights @ (self.centre + self.origin[:, 1:-1]) ** 2) / root_n
        scales = scaling_from_norms(np.sqrt(dot(centred, centred))[None], root_n, mean, level)
        if not always and scales.kept.sum() >= self.counts.sum() - len(stratum_weights):
            return scales
        return whitening_from_r(r_factor(centred[None]), root_n, mean, level)


# The first pass's summary of the cells.
Cells = CellQR | CellRows


def first_pass(
    rows: SortedRows, pooled: bool, has_size_column: bool = False
) -> tuple[Cells, SortedRows]:
    """Summarize each cell. Also returns the rows that later passes must use."""
    if pooled and len(rows.x):
        return CellRows.of_rows(rows), rows
    if has_size_column:
        rows = _adjust_to_mean_size(rows)
    return decompose(rows), rows


def _adjust_to_mean_size(rows: SortedRows) -> SortedRows:
    """Subtract from each cluster total a slope times its size's deviation from the stratum mean.

    This changes no estimate wherever the slope on cluster size is identified. That slope is not
    identified if a cell's clusters all have one size, nor in a leave-one-out fit if all but one do.
    A slope of zero would then make the effect depend on the outcome's origin. This step makes the
    slope the mean outcome in the clusters of the cell's median size. The single cluster of another
    size does not enter that mean, so leaving it out remains exactly unbiased.
    """
    size = rows.sorted_x(0)
    cell = rows.cell
    slope = preliminary_size_slopes(rows).ravel()
    stratum = cell // rows.counts.shape[1]
    mean = np.bincount(stratum, size) / rows.counts.sum(1)
    return replace(rows, y=rows.y - slope[cell] * (size - mean[stratum]))


def preliminary_size_slopes(rows: SortedRows) -> Array:
    """The slopes on cluster size that `_adjust_to_mean_size` removes, of shape (strata, arms)."""
    counts = rows.counts.ravel()
    size = rows.sorted_x(0)
    cell = rows.cell
    starts = counts.cumsum() - counts
    median = size[np.lexsort([size, cell])][starts + counts // 2]
    is_median = size == median[cell]
    slopes = np.bincount(cell, rows.y * is_median) / np.bincount(cell, size * is_median)
    return slopes.reshape(rows.counts.shape)


def column_qr(cells: Cells, mean: Array, squares: Array, column: int) -> CellQR:
    """The R factors of a constant and one column, from its cell means and sums of squares."""
    r = np.zeros((*mean.shape, 2, 2))
    r[..., 0, 0] = np.sqrt(cells.weight_sum)
    r[..., 0, 1] = r[..., 0, 0] * mean
    r[..., 1, 1] = np.sqrt(squares)
    return CellQR(r, cells.counts, cells.origin[:, [0, column]], cells.weighted)


def arm_moments(cells: Cells) -> tuple[Array, Array, Array]:
    """Each arm's sum of weights, covariate means and centred sums of squares, over all strata."""
    weight_sum = cells.weight_sum
    total = weight_sum.sum(0)[:, None]
    # Every stratum's means are expressed relative to the origin of the first stratum.
    means = cells.x_means + (cells.origin - cells.origin[0])[:, None, 1:-1]
    overall = np.einsum("st,stp->tp", weight_sum, means) / total
    between_strata = np.einsum("st,stp->tp", weight_sum, (means - overall) ** 2)
    return total, overall, np.einsum("stp->tp", cells.x_squares) + between_strata


def overall_moments(weights: Array, means: Array, squares: Array) -> tuple[Array, Array]:
    """The arms' covariate means minus the overall means, and the overall standard deviations.

    The arguments are each arm's sum of weights, means and centred sums of squares. Their last two
    axes are the arm and the covariate. The standard deviations keep an axis of length one for arms.
    """
    total = weights.sum(-2, keepdims=True)
    gap = means - (weights * means).sum(-2, keepdims=True) / total
    sd = np.sqrt((squares + weights * gap**2).sum(-2, keepdims=True) / total)
    return gap, sd
