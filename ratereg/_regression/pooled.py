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
    y = rows.y.copy()
    arms = rows.counts.shape[1]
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
        # The outcome is not needed, so any values serve, and its row is dropped.
        z = self.model.rows(one, per_cell(mean_diffs).T, y=one, arm=arm)[:-1]
        return z.T.reshape(*mean_diffs.shape[:2], -1)

    def write_leverages(self, rows: SortedRows, out: Array) -> None:
        """Write the leverages to ``out``, in the user's row order."""
        arms = self.model.arms
        # The regression weights a stratum's arms equally, so their plain mean is the stratum's.
        means = self.regressors(self.mean_diffs).mean(1)
        for cells, positions, data in blocks(rows, 1 / arms):
            stratum, arm = np.divmod(cells.repeat(positions.shape[1]), arms)
            one, *x, y = data.swapaxes(0, 1).reshape(data.shape[1], -1)
            z = self.model.rows(one, x - one * self.centre[stratum].T, y, arm)[:-1]
            t = matmul(self.root, z - one * means[stratum].T)
            # The first term is the leverage from the stratum's effect.
            scaled = one**2 / arms + self.weight_sum[stratum].sum(1) * dot(t.T, t.T)
            out[rows.order[positions.ravel()]] = scaled / self.weight_sum[stratum, arm]


def _accumulate_partition(
    rows: SortedRows, view: View, solution: Solution, hat: _HatMatrix, per_row: Array
) -> Sums:
    """Run the second pass on r for one Dask partition, with the pooled regression's leverages."""
    sums, _ = accumulate(view(rows), solution, [], differences(hat.model.arms), per_row)
    hat.write_leverages(rows, per_row[1])
    return sums


def slope_count(counts: Array, columns: int, interacted: bool) -> int:
    """The number of identified slopes. In pairs, the two arms cannot have different slopes."""
    if interacted and counts.sum(1).max() > 2:
        return columns * counts.shape[1]
    return columns


def within_df(counts: Array) -> int:
    """The number of units minus the numbers of stratum effects and treatment effects."""
    return int(counts.sum()) - len(counts) - (counts.shape[1] - 1)


def are_many_slopes(slopes: int, counts: Array) -> bool:
    """Whether pooled slopes use over half of the degrees of freedom within the strata."""
    return slopes > max(within_df(counts) / 2, 1)


class Pooled(Means):
    """The arm means of the adjusted outcome r.

    The residuals are those of r. The slopes and leverages come from the regression on all strata.

    Attributes
    ----------
    cells : CellRows
        The first pass's summary of y and the covariates.
    unadjusted : Solution
        The cell means of y itself; ``solution`` has those of r.
    model, path, coefficients
        The regressors of the regression on all strata, its fit under every penalty, and its
        coefficients averaged over the penalties.
    absorbed_df : int
        The number of rows minus the number of strata.
    """

    adjusts = True
    whitened = False
    reads_rows = True
    checks: ClassVar[tuple[str, ...]] = ("near collinearity", "pooled slopes", *Regression.checks)
    # Least squares is ridge with a single penalty of zero.
    penalties = np.zeros(1)

    def __init__(self, cells: Cells, whitening: Whitening, interacted: bool, rows: Rows) -> None:
        assert isinstance(cells, CellRows)
        self.cells = cells
        self.unadjusted = solve(cells.outcome_only, whitening.without_covariates(), interacted=True)
        # The whitening has a row for each assignment.
        draws = len(whitening.rank_tol)
        stratum_weights = self.unadjusted.weight_sum.sum(1).reshape(draws, -1)[0]
        strata = len(stratum_weights)
        arms = cells.counts.shape[1]

        # Fit the regression to all strata.
        self.model = Regressors(whitening, arms, stratum_weights.sum(), interacted, self.penalties)
        data, lengths = absorb_strata(cells, self.model, draws)
        self.path = PooledPath(data, self.model)
        stratum_df = cells.counts.sum(1)[:strata] - 1
        self.absorbed_df = int(stratum_df.sum())
        if whitening.has_size_column:
            y_mean, other_means = _mean_outcomes(cells, self.unadjusted, draws)
        else:
            y_mean = np.zeros(draws)
            other_means = np.zeros((draws, strata))
        self.coefficients = self.path.coefficients(self.absorbed_df, y_mean)

        # Find each stratum's slopes from the other strata.
        other_df = self.absorbed_df - stratum_df
        left_out = leave_stratum_out(data, lengths, self.model, self.path, other_df, other_means)
        slopes = self.model.slopes(left_out)
        self._unidentified = np.zeros(cells.counts.shape, bool)
        # Ridge keeps the unidentified slopes, because its penalty makes them small.
        if interacted and not self.model.is_ridge:
            units = _units(cells, rows).reshape(draws, strata, arms)
            unidentified = unidentified_part(slopes, cells, whitening, units)
            slopes = slopes - unidentified
            self._unidentified = np.asarray(unidentified.any(-1))

        # Compare the arms' means of the adjusted outcome.
        super().__init__(cells.adjusted_outcome(slopes), whitening, interacted=True, rows=rows)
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

    def residual_powers(self, left_out: bool) -> Array:
        if self.source is None:
            # On Dask the first pass knows only the skewness of y. The second has the powers of r.
            return self.sums.powers
        return super().residual_powers(left_out)

    def degenerate(self) -> dict[str, Array]:
        return {"collinear": self._unidentified}

    def kappa(self) -> Array:
        # The second pass sees r without covariates, so its sums say nothing about them.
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
        shrinkage = self.path.average(self.absorbed_df)
        return _HatMatrix(
            model=self.model,
            root=(self.path.basis * np.sqrt(shrinkage)[:, None])[0].T,
            centre=self.cells.centre,
            mean_diffs=self._mean_diffs,
            weight_sum=self.solution.weight_sum,
        )

    def run_dask_passes(self, read: DaskPass) -> None:
        add_up = partial(
            _accumulate_partition, view=self.view, solution=self.solution, hat=self._hat
        )
        self._sums, self._max_leverage = read(add_up, self.solution.rss)

    def _write_per_row(self, rows: SortedRows, out: Array) -> None:
        super()._write_per_row(rows, out)
        self._hat.write_leverages(rows, out[1])

    def max_leverage(self) -> Array:
        # The leverages are those of the pooled regression, and not those in the sums of r.
        return Regression.max_leverage(self)

    def slopes(self) -> Array:
        return self.model.slopes(self.coefficients)

    def parameters(self) -> Array:
        size = self.solution.size
        shrinkage = self.path.average(self.absorbed_df)
        # The cells share the strata's effects and the coefficients in proportion to their sizes.
        total = len(size) + dot(self.path.eigenvalues, shrinkage)
        return total * size / size.sum()

    def imbalance(self) -> Array:
        """Defined so that the extrapolation factor is 1 plus the squared Mahalanobis distance."""
        weight_sum = self.solution.weight_sum
        mean_diffs = np.average(self._mean_diffs, axis=0, weights=weight_sum.sum(1))
        means = self._hat.regressors(mean_diffs[None])[0]
        # The covariates follow the dummies of the treated arms.
        covariates = slice(self.model.arms - 1, None)
        t = means[:, covariates] @ self._hat.root[:, covariates].T
        return weight_sum.sum() * dot(t, t) / weight_sum


def _units(cells: CellRows, rows: Rows) -> Array:
    """The number of randomization units, rows or clusters, in each cell."""
    counts = cells.counts
    if rows is None or rows.cluster is None:
        return counts
    # One integer encodes a cluster and a cell, so that each such pair is counted once.
    pairs = np.unique(rows.cluster.astype(int) * counts.size + rows.cell)
    return np.bincount(pairs % counts.size).reshape(counts.shape)


def _mean_outcomes(cells: CellRows, solution: Solution, draws: int) -> tuple[Array, Array]:
    """The units' mean outcome, overall and without each stratum, from the cluster totals."""
    y = (solution.size * (solution.y_mean + solution.origin[:, -1:])).sum(1).reshape(draws, -1)
    size = (solution.n[:, 0] * (cells.centre[:, 0] + cells.origin[:, 1])).reshape(draws, -1)
    other_means = (y.sum(1, keepdims=True) - y) / (size.sum(1, keepdims=True) - size)
    return y.sum(1) / size.sum(1), other_means


class PooledRidge(Pooled):
    """`Pooled` with ridge slopes, averaged over the penalties."""

    linear = False
    limits_covariates = False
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
        path = self.path
        noise = super()._noise(whitening, draws).reshape(draws, -1)
        weight_sum = self.unadjusted.weight_sum.sum() / draws
        exact = path.min_rss < weight_sum * noise[:, 0] ** 2
        # A regression with as many coefficients as rows fits any outcome, which does not count.
        exact &= self.absorbed_df > (path.eigenvalues > 0).sum(1)
        penalised = slice(self.model.free.shape[1], None)
        explained = dot(path.ty[:, penalised] ** 2, path.shrinkage[:, 0, penalised])
        bias = np.where(exact, 1e-5 * np.sqrt(explained / weight_sum), 0.0)
        return (noise + bias[:, None]).ravel()
