"""Slopes pooled over strata: the covariates are taken out of y, and the arms' means do the rest."""

from dataclasses import replace
from functools import cached_property, partial
from typing import ClassVar, NamedTuple

import numpy as np

from .._base.linalg import Array, dot, matmul, matvec, transpose
from .._base.sorted_rows import SortedRows, blocks, cell_max
from ..solver import ArmFits, Whitening, solve
from .covariance import differences
from .first_pass import CellRows, Cells
from .least_squares import Means, View
from .pooled_slopes import Regressors, absorbed, pooled_path, regressors, without_each
from .regression import DaskPass, Regression, Rows
from .residuals import per_cell
from .ridge import PENALTIES
from .second_pass import Sums, accumulate


def _less_covariates(rows: SortedRows, slopes: Array, centre: Array) -> SortedRows:
    """The rows of r."""
    y, arms = rows.y.copy(), rows.counts.shape[1]
    for cells, positions, data in blocks(replace(rows, scale=None)):
        stratum, arm = np.divmod(cells, arms)
        y[positions] -= matvec(
            transpose(data[:, 1:-1] - centre[stratum, :, None]), slopes[stratum, arm]
        )
    return replace(rows.without_covariates(), y=y)


class _Hat(NamedTuple):
    """What gives a row's leverage in the pooled regression of one assignment."""

    model: Regressors
    root: Array
    centre: Array
    gaps: Array
    weight_sum: Array

    def regressors(self, gaps: Array) -> Array:
        """Those of a row in each cell, from its centred covariates: (strata, arms, k)."""
        one = np.ones(gaps[..., 0].size)
        arm = np.arange(len(one)) % self.model.arms
        return self.model.rows(one, per_cell(gaps).T, one, arm)[:-1].T.reshape(*gaps.shape[:2], -1)

    def write(self, rows: SortedRows, out: Array) -> None:
        """Put the leverages into ``out``, in the user's row order."""
        arms, means = self.model.arms, self.regressors(self.gaps).mean(1)
        for cells, positions, data in blocks(rows, 1 / arms):
            stratum, arm = np.divmod(cells.repeat(positions.shape[1]), arms)
            one, *x, y = data.swapaxes(0, 1).reshape(data.shape[1], -1)
            z = self.model.rows(one, x - one * self.centre[stratum].T, y, arm)[:-1]
            t = matmul(self.root, z - one * means[stratum].T)
            inside = one**2 / arms + self.weight_sum[stratum].sum(1) * dot(t.T, t.T)
            out[rows.order[positions.ravel()]] = inside / self.weight_sum[stratum, arm]


def _one_pass(rows: SortedRows, view: View, fits: ArmFits, hat: _Hat, per_row: Array) -> Sums:
    sums = accumulate(view(rows), fits, [], differences(hat.model.arms), per_row)[0]
    hat.write(rows, per_row[1])
    return sums


def slope_count(counts: Array, columns: int, interacted: bool) -> int:
    """The number of identified slopes. In pairs, the two arms cannot have different slopes."""
    return columns * (counts.shape[1] if interacted and counts.sum(1).max() > 2 else 1)


def within_df(counts: Array) -> int:
    """The number of units minus the numbers of stratum effects and treatment effects."""
    return int(counts.sum()) - len(counts) - (counts.shape[1] - 1)


class Pooled(Means):
    """The arms' means of r, which is y less the covariates times slopes from the other strata.

    Its residuals are those of r. Its slopes and leverages are those of the fit to all strata.
    """

    adjusts, whitened, reads_rows = True, False, True
    checks: ClassVar[tuple[str, ...]] = (
        "near collinearity", "pooled slopes", *Regression.checks,
    )  # fmt: skip
    penalties = np.zeros(1)

    def __init__(self, qr: Cells, whitening: Whitening, interacted: bool, rows: Rows) -> None:
        assert isinstance(qr, CellRows)
        # The whitening has a row for each assignment.
        draws, self.cells = len(whitening.flat), qr
        self.plain = plain = solve(qr.outcome_only, whitening.without_covariates(), True)
        sizes = plain.weight_sum.sum(1).reshape(draws, -1)[0]
        model = regressors(whitening, qr.counts, sizes.sum(), interacted, self.penalties)
        data, lengths = absorbed(qr, model, draws)
        self.model, self.path = model, pooled_path(data, model)

        each = qr.counts.sum(1)[: len(sizes)] - 1
        level, others = np.zeros(draws), np.zeros((draws, len(each)))
        if whitening.has_cluster_size:
            level, others = _mean_outcomes(qr, plain, draws)
        self.contrasts = int(each.sum())
        self.coefficients = self.path.coefficients(self.contrasts, level)
        slopes = model.slopes(
            without_each(data, lengths, model, self.path, self.contrasts - each, others)
        )
        super().__init__(qr.adjusted_outcome(slopes), whitening, True, rows)
        self.view = partial(_less_covariates, slopes=slopes, centre=qr.centre)
        self.fits = replace(self.fits, noise=self._noise(whitening, draws))

    def _noise(self, whitening: Whitening, draws: int) -> Array:
        """Through the slopes, each stratum has the rounding of all."""
        growth = np.sqrt(1 + dot(whitening.growth[0], whitening.growth[0]))
        noise = growth * self.plain.noise.reshape(draws, -1).max(1)
        return noise.repeat(len(self.plain.noise) // draws)

    @classmethod
    def has_enough_units(cls, counts: Array, columns: Array, interacted: bool) -> Array:
        slopes = slope_count(counts, int(columns.max()), interacted)
        return np.array([not cls.limits_covariates or slopes < within_df(counts)])

    def kappa(self) -> Array:
        return Regression.kappa(self)

    @cached_property
    def _gaps(self) -> Array:
        return self.cells.x_means - self.cells.centre[:, None]

    def in_sample(self) -> Array:
        """The arm means of least squares, with the slopes from all strata."""
        slopes = self.model.slopes(self.coefficients)[:, None]
        gaps = self._gaps.reshape(len(slopes), -1, *self._gaps.shape[1:])
        return self.plain.y_mean - dot(gaps, slopes).reshape(self.plain.y_mean.shape)

    def left_out(self) -> Array:
        """The arm means of r."""
        return self.fits.y_mean

    @cached_property
    def _hat(self) -> _Hat:
        root = (self.path.basis * np.sqrt(self.path.average(self.contrasts))[:, None])[0].T
        return _Hat(self.model, root, self.cells.centre, self._gaps, self.fits.weight_sum)

    def fill(self, read: DaskPass) -> None:
        add_up = partial(_one_pass, view=self.view, fits=self.fits, hat=self._hat)
        self._sums, self._max_leverage = read(add_up, self.fits.rss)

    @cached_property
    def _rows_fitted(self) -> Array:
        assert self.source
        out = super().per_row().copy()
        self._hat.write(self.source, out[1])
        return out

    def per_row(self) -> Array:
        return self._rows_fitted

    @cached_property
    def _max_leverage(self) -> Array:
        assert self.source
        return cell_max(self.source, self.per_row()[1])

    def max_leverage(self) -> Array:
        return self._max_leverage

    def slopes(self) -> Array:
        return self.model.slopes(self.coefficients)

    def parameters(self) -> Array:
        size, shrinkage = self.fits.size, self.path.average(self.contrasts)
        return (len(size) + dot(self.path.spread, shrinkage)) * size / size.sum()

    def imbalance(self) -> Array:
        """What makes the extrapolation factor one plus each arm's squared Mahalanobis distance."""
        weight_sum, arms = self.fits.weight_sum, self.model.arms
        means = self._hat.regressors(np.average(self._gaps, 0, weight_sum.sum(1))[None])[0]
        t = means[:, arms - 1 :] @ self._hat.root[:, arms - 1 :].T
        return weight_sum.sum() * dot(t, t) / weight_sum


def _mean_outcomes(cells: CellRows, plain: ArmFits, draws: int) -> tuple[Array, Array]:
    """From clusters' totals, the units' mean outcome in all strata and without each."""
    y = (plain.size * (plain.y_mean + plain.origin[:, -1:])).sum(1).reshape(draws, -1)
    size = (plain.n[:, 0] * (cells.centre[:, 0] + cells.origin[:, 1])).reshape(draws, -1)
    others = (y.sum(1, keepdims=True) - y) / (size.sum(1, keepdims=True) - size)
    return y.sum(1) / size.sum(1), others


class PooledRidge(Pooled):
    """The same with ridge's slopes, averaged over its penalties."""

    linear = limits_covariates = False
    checks = Regression.checks
    penalties = PENALTIES

    @staticmethod
    def is_slow(counts: Array, columns: int) -> bool:
        # Multiplications, or their like in time, as for `Ridge`.
        width = counts.shape[1] * columns
        rows = np.minimum(counts.sum(1) - 1.0, width)
        return bool(len(PENALTIES) * (2000 + rows * width * (30 + rows)).sum() > 1e10)

    def _noise(self, whitening: Whitening, draws: int) -> Array:
        # In an exact fit all that is left is the trace of the least penalty, which is no variance.
        path, noise = self.path, super()._noise(whitening, draws).reshape(draws, -1)
        weight_sum, free = self.plain.weight_sum.sum() / draws, self.model.free.shape[1]
        exact = path.rest < weight_sum * noise[:, 0] ** 2
        exact &= self.contrasts > (path.spread > 0).sum(1)
        fitted = dot(path.signal[:, free:] ** 2, path.shrink[:, 0, free:])
        return (noise + (exact * 1e-5 * np.sqrt(fitted / weight_sum))[:, None]).ravel()
