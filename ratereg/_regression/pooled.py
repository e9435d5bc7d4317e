"""Slopes pooled over strata: adjust y for the covariates, then compare the arms' means.

The adjusted outcome r is y minus the covariates times slopes fitted to all the other strata.
"""

from dataclasses import replace
from functools import cached_property, partial
from typing import ClassVar, NamedTuple

import numpy as np

from .._base.linalg import Array, dot, matmul, matvec, transpose
from .._base.sorted_rows import SortedRows, blocks
from ..solver import Solution, Whitening, solve
from .base import DaskPass, Regression, Rows
from .covariance import differences
from .first_pass import CellRows, Cells
from .least_squares import Means, View
from .pooled_slopes import PooledPath, Regressors, absorb_strata, leave_stratum_out
from .residuals import per_cell
from .ridge import PENALTIES
from .second_pass import Sums, accumulate
from .unidentified_slopes import unidentified_part


def _subtract_covariates(rows: SortedRows, slopes: Array, centre: Array) -> SortedRows:
    """The rows with r as their outcome, and no covariates."""
    y, arms = rows.y.copy(), rows.counts.shape[1]
    for cells, positions, data in blocks(replace(rows, scale=None)):
        stratum, arm = np.divmod(cells, arms)
        centred = data[:, 1:-1] - centre[stratum, :, None]
        y[positions] -= matvec(transpose(centred), slopes[stratum, arm])
    return replace(rows.without_covariates(), y=y)


class _HatMatrix(NamedTuple):
    """The factors of the pooled regression's hat matrix, for one assignment.

    ``root`` is a square root of the inverse of the regressors' penalised cross-products. ``centre``
    holds the covariates' stratum means, and ``mean_diffs`` their cell means minus ``centre``.
    """

    model: Regressors
    root: Array
    centre: Array
    mean_diffs: Array
    weight_sum: Array

    def regressors(self, mean_diffs: Array) -> Array:
        """The regressors of a row per cell with these centred covariates: (strata, arms, k)."""
        one = np.ones(mean_diffs[..., 0].size)
        arm = np.arange(len(one)) % self.model.arms
        z = self.model.rows(one, per_cell(mean_diffs).T, one, arm)[:-1]
        return z.T.reshape(*mean_diffs.shape[:2], -1)

    def write(self, rows: SortedRows, out: Array) -> None:
        """Write the leverages to ``out``, in the user's row order."""
        arms, means = self.model.arms, self.regressors(self.mean_diffs).mean(1)
        for cells, positions, data in blocks(rows, 1 / arms):
            stratum, arm = np.divmod(cells.repeat(positions.shape[1]), arms)
            one, *x, y = data.swapaxes(0, 1).reshape(data.shape[1], -1)
            z = self.model.rows(one, x - one * self.centre[stratum].T, y, arm)[:-1]
            t = matmul(self.root, z - one * means[stratum].T)
            scaled = one**2 / arms + self.weight_sum[stratum].sum(1) * dot(t.T, t.T)
            out[rows.order[positions.ravel()]] = scaled / self.weight_sum[stratum, arm]


def _add_up(
    rows: SortedRows, view: View, solution: Solution, hat: _HatMatrix, per_row: Array
) -> Sums:
    """Run the second pass on r for one Dask partition, with the pooled regression's leverages."""
    sums = accumulate(view(rows), solution, [], differences(hat.model.arms), per_row)[0]
    hat.write(rows, per_row[1])
    return sums


def slope_count(counts: Array, columns: int, interacted: bool) -> int:
    """The number of identified slopes. In pairs, the two arms cannot have different slopes."""
    return columns * (counts.shape[1] if interacted and counts.sum(1).max() > 2 else 1)


def within_df(counts: Array) -> int:
    """The number of units minus the numbers of stratum effects and treatment effects."""
    return int(counts.sum()) - len(counts) - (counts.shape[1] - 1)


class Pooled(Means):
    """The arm means of the adjusted outcome r.

    The residuals are those of r. The slopes and leverages come from the regression on all strata.
    """

    adjusts, whitened, reads_rows = True, False, True
    checks: ClassVar[tuple[str, ...]] = (
        "near collinearity", "pooled slopes", *Regression.checks,
    )  # fmt: skip
    penalties = np.zeros(1)

    def __init__(self, cells: Cells, whitening: Whitening, interacted: bool, rows: Rows) -> None:
        assert isinstance(cells, CellRows)
        # The whitening has a row for each assignment.
        draws, self.cells = len(whitening.rank_tol), cells
        self.unadjusted = solve(cells.outcome_only, whitening.without_covariates(), True)
        sizes = self.unadjusted.weight_sum.sum(1).reshape(draws, -1)[0]
        total = sizes.sum()
        model = Regressors(whitening, cells.counts.shape[1], total, interacted, self.penalties)
        data, lengths = absorb_strata(cells, model, draws)
        self.model, self.path = model, PooledPath(data, model)

        stratum_df = cells.counts.sum(1)[: len(sizes)] - 1
        y_mean, other_means = np.zeros(draws), np.zeros((draws, len(stratum_df)))
        if whitening.has_size_column:
            y_mean, other_means = _mean_outcomes(cells, self.unadjusted, draws)
        self.absorbed_df = int(stratum_df.sum())
        self.coefficients = self.path.coefficients(self.absorbed_df, y_mean)
        other_df = self.absorbed_df - stratum_df
        left_out = leave_stratum_out(data, lengths, model, self.path, other_df, other_means)
        slopes = model.slopes(left_out)
        self._unidentified = np.zeros(cells.counts.shape, bool)
        # Ridge needs no such rule, as its penalty keeps those slopes small.
        if interacted and not self.penalties[0]:
            part = unidentified_part(slopes, cells, whitening, _units(cells, rows, len(sizes)))
            slopes, self._unidentified = slopes - part, np.asarray(part.any(-1))
        super().__init__(cells.adjusted_outcome(slopes), whitening, True, rows)
        self.view = partial(_subtract_covariates, slopes=slopes, centre=cells.centre)
        self.solution = replace(self.solution, noise=self._noise(whitening, draws))

    def _noise(self, whitening: Whitening, draws: int) -> Array:
        """The size of rounding error, which the common slopes pass from any stratum to all."""
        error_growth = np.sqrt(1 + dot(whitening.error_growth[0], whitening.error_growth[0]))
        noise = error_growth * self.unadjusted.noise.reshape(draws, -1).max(1)
        return noise.repeat(len(self.unadjusted.noise) // draws)

    @classmethod
    def has_enough_units(cls, counts: Array, columns: Array, interacted: bool) -> Array:
        slopes = slope_count(counts, int(columns.max()), interacted)
        return np.array([not cls.limits_covariates or slopes < within_df(counts)])

    def degenerate(self) -> dict[str, Array]:
        return {"collinear": self._unidentified}

    def kappa(self) -> Array:
        return Regression.kappa(self)

    @cached_property
    def _mean_diffs(self) -> Array:
        """The covariates' cell means minus their stratum means."""
        return self.cells.x_means - self.cells.centre[:, None]

    def in_sample(self) -> Array:
        """The OLS arm means, which use the slopes fitted to all strata."""
        slopes = self.model.slopes(self.coefficients)[:, None]
        mean_diffs = self._mean_diffs.reshape(len(slopes), -1, *self._mean_diffs.shape[1:])
        return self.unadjusted.y_mean - dot(mean_diffs, slopes).reshape(self.solution.size.shape)

    def left_out(self) -> Array:
        """The arm means of r."""
        return self.solution.y_mean

    @cached_property
    def _hat(self) -> _HatMatrix:
        path, weight_sum = self.path, self.solution.weight_sum
        root = (path.basis * np.sqrt(path.average(self.absorbed_df))[:, None])[0].T
        return _HatMatrix(self.model, root, self.cells.centre, self._mean_diffs, weight_sum)

    def run_dask_passes(self, read: DaskPass) -> None:
        add_up = partial(_add_up, view=self.view, solution=self.solution, hat=self._hat)
        self._sums, self._max_leverage = read(add_up, self.solution.rss)

    def _write_per_row(self, rows: SortedRows, out: Array) -> None:
        super()._write_per_row(rows, out)
        self._hat.write(rows, out[1])

    def max_leverage(self) -> Array:
        return Regression.max_leverage(self)

    def slopes(self) -> Array:
        return self.model.slopes(self.coefficients)

    def parameters(self) -> Array:
        size, shrinkage = self.solution.size, self.path.average(self.absorbed_df)
        return (len(size) + dot(self.path.eigenvalues, shrinkage)) * size / size.sum()

    def imbalance(self) -> Array:
        """Defined so that the extrapolation factor is 1 plus the squared Mahalanobis distance."""
        weight_sum, arms = self.solution.weight_sum, self.model.arms
        means = self._hat.regressors(np.average(self._mean_diffs, 0, weight_sum.sum(1))[None])[0]
        t = means[:, arms - 1 :] @ self._hat.root[:, arms - 1 :].T
        return weight_sum.sum() * dot(t, t) / weight_sum


def _units(cells: CellRows, rows: Rows, strata: int) -> Array:
    """The number of randomization units, rows or clusters, in each cell of one assignment."""
    counts = cells.counts[:strata]
    if rows is None or rows.cluster is None:
        return counts
    in_first = rows.cell < counts.size
    pairs = np.unique(rows.cluster[in_first].astype(int) * counts.size + rows.cell[in_first])
    return np.bincount(pairs % counts.size).reshape(counts.shape)


def _mean_outcomes(cells: CellRows, solution: Solution, draws: int) -> tuple[Array, Array]:
    """The units' mean outcome, overall and without each stratum, from the cluster totals."""
    y = (solution.size * (solution.y_mean + solution.origin[:, -1:])).sum(1).reshape(draws, -1)
    size = (solution.n[:, 0] * (cells.centre[:, 0] + cells.origin[:, 1])).reshape(draws, -1)
    other_means = (y.sum(1, keepdims=True) - y) / (size.sum(1, keepdims=True) - size)
    return y.sum(1) / size.sum(1), other_means


class PooledRidge(Pooled):
    """`Pooled` with ridge slopes, averaged over the penalties."""

    linear = limits_covariates = False
    checks = Regression.checks
    penalties = PENALTIES

    @staticmethod
    def is_slow(counts: Array, columns: int) -> bool:
        # The cost is in multiplications or their equivalent in time, as in `Ridge.is_slow`.
        width = counts.shape[1] * columns
        rows = np.minimum(counts.sum(1) - 1.0, width)
        return bool(len(PENALTIES) * (2000 + rows * width * (30 + rows)).sum() > 1e10)

    def _noise(self, whitening: Whitening, draws: int) -> Array:
        # In an exact fit, the residuals are only the bias from the smallest penalty, not variance.
        path, noise = self.path, super()._noise(whitening, draws).reshape(draws, -1)
        weight_sum, n_free = self.unadjusted.weight_sum.sum() / draws, self.model.free.shape[1]
        exact = path.min_rss < weight_sum * noise[:, 0] ** 2
        exact &= self.absorbed_df > (path.eigenvalues > 0).sum(1)
        fitted = dot(path.ty[:, n_free:] ** 2, path.shrinkage[:, 0, n_free:])
        return (noise + (exact * 1e-5 * np.sqrt(fitted / weight_sum))[:, None]).ravel()
