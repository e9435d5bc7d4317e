"""Leave-one-out ridge regression, averaged over penalties, in closed form.

The notation follows the manual's methods page. One SVD of a cell's R factor gives the fit under
every penalty, and one pass over the rows gives every leave-one-out fit.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from .._base.limits import LEVERAGE_ONE
from .._base.linalg import (
    EPS,
    Array,
    contract,
    divide,
    dot,
    frobenius,
    matmul,
    matvec,
    thin_svd,
    transpose,
)
from .._base.options import Method
from .._base.sorted_rows import SortedRows, blocks
from ..solver import RANK_TOL, CellQR, Whitening, is_wide, solve
from .base import DaskPass, Regression, Rows
from .covariance import independent_covariance
from .first_pass import Cells
from .residuals import per_cell
from .satterthwaite import TracePair, empirical_traces

PENALTIES = 10 ** np.arange(-6, 3.25, 0.5)
# If leaving a row out leaves less than this share of Q, the other outcomes count as constant.
_CONSTANT_TOL = 1e-12


def penalty_weights(log_det_term: Array, rss: Array, df: Array) -> Array:
    """Weights proportional to the penalties' marginal likelihoods, along the last axis."""
    logs = log_det_term - df[..., None] / 2 * np.log(rss / rss[..., -1:])
    weights = np.exp(np.maximum(logs - logs.max(-1, keepdims=True), -200))
    return weights / weights.sum(-1, keepdims=True)


class RidgePath:
    """Each cell's fit under every penalty. The leading axis is the cell.

    Attributes
    ----------
    size, share : (cells,)
        n_t, and ``(m_t + 1) / n``.
    unit : float
        The scale by which y is divided in all attributes other than ``centre``.
    centre : (cells, p + 1)
        The means of x and y.
    basis : (cells, r, p)
        Maps the centred x to t, the coordinates of z along its right singular vectors.
    shrinkage : (cells, penalties, r)
        ``1 / (s² + λ)``.
    eigenvalues, uy, ty : (cells, r)
        s², the coordinates ``U'y`` of the outcome, and the cross-products of t with y.
    offset : (cells, r)
        The stratum's covariate mean, in the coordinates t.
    penalised_rss, log_det_term : (cells, penalties)
        Q and ``-D / 2`` of the marginal likelihood.
    min_rss : (cells,)
        The sum of squares of y outside the span of U, which no slopes can reduce.
    has_size_column : bool
        Whether the first coordinate is the cluster size, which is not penalised.
    """

    def __init__(self, qr: CellQR, whitening: Whitening, kept: Array) -> None:
        arms = qr.counts.shape[1]
        p = kept.shape[1]
        self.has_size_column = whitening.has_size_column
        self.size = qr.counts.ravel().astype(float)
        n = qr.counts.sum(1).repeat(arms)
        self.share = (n - self.size + 1) / n

        penalised = slice(1, None) if self.has_size_column else slice(None)
        n_penalised = np.maximum(kept[:, penalised].sum(1, keepdims=True), 1)
        scale = divide(1.0, whitening.sd * np.sqrt(n_penalised), kept).repeat(arms, 0)
        r = per_cell(qr.r)
        self.centre = r[:, 0, 1:] / r[:, 0, :1]
        # Scaling by a power of two is exact, so no result depends on the rest of a batch.
        _, exponent = np.frexp(np.abs(r[:, 1:, -1]).max())
        self.unit = 2.0**exponent
        z = r[:, 1:, 1:-1] * scale[:, None]
        y = r[:, 1:, -1] / self.unit
        if self.size.max() < p:
            z, y = _without_negligible_rows(z, y)

        u, s, vt = _svd_given_size(z) if self.has_size_column else thin_svd(z)
        self.basis = vt * scale[:, None]
        self.eigenvalues = s**2
        self.offset = matvec(self.basis, whitening.mean.repeat(arms, 0) - self.centre[:, :-1])
        self.uy = matvec(transpose(u), y)
        self.ty = s * self.uy
        self.min_rss = np.square(y - matvec(u, self.uy)).sum(1)

        self.shrinkage = 1 / (s[:, None] ** 2 + PENALTIES[:, None])
        if self.has_size_column:
            self.shrinkage[..., 0] = divide(1.0, s[:, :1] ** 2, s[:, :1] > 0)
        excess = PENALTIES * matvec(self.shrinkage[..., penalised], self.uy[:, penalised] ** 2)
        rss = self.min_rss[:, None] + excess
        # A constant outcome has residuals of zero under any penalty, so any positive value will do.
        self.penalised_rss = np.where(rss[:, :1] > 1e-250, rss, 1.0)
        self.log_det_term = -np.log1p(s[:, None, penalised] ** 2 / PENALTIES[:, None]).sum(2) / 2

    @property
    def df(self) -> Array:
        """The number of rows minus the number of unpenalised coefficients."""
        if self.has_size_column:
            size_varies = self.eigenvalues[:, 0] > 0
            return np.where(size_varies, self.size - 2, self.size - 1)
        return self.size - 1

    def average(self) -> Array:
        """``shrinkage`` averaged over the penalties, by the marginal likelihood of all rows."""
        weights = penalty_weights(self.log_det_term, self.penalised_rss, self.df)
        return matvec(transpose(self.shrinkage), weights)

    def residual_squares(self) -> Array:
        """The residual sum of squares of the averaged fit, in the outcome's original units."""
        excess = dot(self.uy**2, (1 - self.eigenvalues * self.average()) ** 2)
        return (self.min_rss + excess) * self.unit**2


def _without_negligible_rows(z: Array, y: Array) -> tuple[Array, Array]:
    """Keep each cell's largest rows of R, which makes the SVD faster.

    If the cells have fewer rows than columns, most rows of R hold only rounding error.
    """
    row_squares = dot(z, z) + divide(y**2, dot(y, y)[:, None], y**2 > 0)
    n_rows = max((row_squares > 1e-24).sum(1).max(), 1)
    largest = np.arange(len(z))[:, None], np.argsort(-row_squares, axis=1)[:, :n_rows]
    return z[largest], y[largest]


def _svd_given_size(z: Array) -> tuple[Array, ...]:
    """The normalized first column, then the `thin_svd` of the others with it partialled out.

    The third result maps z to the coordinates t, and is not orthogonal.
    """
    norm = np.sqrt(dot(z[..., 0], z[..., 0]))[:, None]
    norm = np.where(norm > RANK_TOL, norm, 0.0)
    first = divide(z[..., 0], norm, norm > 0)[..., None]
    projection = transpose(first) @ z[..., 1:]
    u, s, vt = thin_svd(z[..., 1:] - first @ projection)
    # The left vector of a zero singular value is arbitrary, and must not overlap the first column.
    u -= first @ (transpose(first) @ u)
    rounding = EPS * np.sqrt(frobenius(z, z))[:, None, None] * 64
    u *= s[:, None] > rounding
    on_first = -divide(vt @ transpose(projection), norm[..., None], norm[..., None] > 0)
    vt = np.dstack([on_first, vt])
    first_axis = np.broadcast_to(np.eye(1, z.shape[-1]), (len(z), 1, z.shape[-1]))
    return np.dstack([first, u]), np.hstack([norm, s]), np.hstack([first_axis, vt])


def _blocks(rows: SortedRows, path: RidgePath) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Yield each block's cells and positions, its t of shape (m, r, L), and its centred y."""
    q = len(rows.x) + 2
    # Several arrays have one value per row and penalty, and these should fit in the cache too.
    for cells, positions, data in blocks(rows, q / (q + 3 * len(PENALTIES))):
        centred = data[:, 1:] - path.centre[cells, :, None]
        t = matmul(path.basis[cells], centred[:, :-1])
        yield cells, positions, t, centred[:, -1] / path.unit


def _left_out(path: RidgePath, cells: Array, t: Array, y: Array) -> tuple[Array, Array, Array]:
    """Each row's term of the arm mean, its ẽ and its a, averaged with its penalty weights π."""
    shrinkage = path.shrinkage[cells]
    size = path.size[cells, None, None]
    slope = shrinkage * path.ty[cells, None]
    offset = path.offset[cells]
    rss = path.penalised_rss[cells, :, None]
    log_det_term = path.log_det_term[cells, :, None]

    # From here on the shape is (cells, penalties, rows).
    one_minus_h = np.maximum(1 - 1 / size - matmul(shrinkage, t * t), EPS)
    a = matmul(shrinkage * offset[:, None], t) + 1 / size
    residual = y[:, None] - matmul(slope, t)
    loo = residual / one_minus_h
    # This is the share of Q that remains without the row.
    rss_ratio = np.maximum(1 - residual * loo / rss, EPS)
    # If the other rows' outcomes are constant, all penalties give the same leave-one-out fit.
    others_vary = rss_ratio[:, -1:] > _CONSTANT_TOL
    power = np.where(others_vary, (path.df[cells, None, None] - 1) / 2, 0.0)
    if path.has_size_column:
        # Leaving out the only cluster of a different size just removes the slope on cluster size.
        lone = t[:, :1] ** 2 * shrinkage[:, :1, :1] + 1 / size > LEVERAGE_ONE
        lone_error = matvec(slope, path.basis[cells, :, 0])[..., None] * size / (size - 1)
        lone_error = lone_error * divide(t[:, :1], path.basis[cells, :1, :1], lone)
        loo = np.where(lone, lone_error, loo)
        power = np.where(lone, (size - 2) / 2, power)
        one_minus_h = np.where(lone, 1.0, one_minus_h)
        rss_ratio = np.where(lone, 1.0, rss_ratio)

    # The weights π start as logarithms. One name serves throughout, to free each large array.
    weights = log_det_term - power * np.log(rss_ratio * (rss / rss[:, -1:]))
    weights -= weights.max(1, keepdims=True)
    # The floor avoids slow arithmetic on subnormal numbers.
    weights = np.exp(np.maximum(weights, -200)) / np.sqrt(one_minus_h)
    weights /= weights.sum(1, keepdims=True)

    fitted = contract("mkl,mk->ml", weights, matvec(slope, offset))
    weighted = weights * loo
    loo = weighted.sum(1)
    term = fitted + path.share[cells, None] * loo - contract("mkl,mkl->ml", weighted, a)
    return term, loo, contract("mkl,mkl->ml", weights, a)


def _per_row(path: RidgePath, average: Array, cells: Array, t: Array, y: Array) -> list[Array]:
    """A block's residuals and leverages in the fit that is averaged over the penalties."""
    slopes = average[cells] * path.ty[cells]
    residual = (y - matvec(transpose(t), slopes)) * path.unit
    leverage = 1 / path.size[cells, None] + matvec(transpose(t * t), average[cells])
    return [residual, leverage]


class RidgeSums(NamedTuple):
    """Sums over the rows of each cell, with the outcome divided by `RidgePath.unit`.

    Attributes
    ----------
    mean_terms
        The sum of the rows' terms of the arm mean, about the cell's mean outcome.
    loo_squares, loo_cubes, loo_fourths
        ``Σ ẽ²``, ``Σ ẽ³`` and ``Σ ẽ⁴``.
    weighted_squares, weighted_fourths
        ``Σ (aẽ)²`` and ``Σ (aẽ)⁴``.
    """

    mean_terms: Array
    loo_squares: Array
    loo_cubes: Array
    loo_fourths: Array
    weighted_squares: Array
    weighted_fourths: Array


def ridge_sums(rows: SortedRows, path: RidgePath, per_row: Array | None = None) -> Array:
    """Run the second pass, and return the fields of `RidgeSums` as the rows of one array.

    If given, ``per_row``, of shape (2, n), is filled with the residuals and leverages.
    """
    average = None if per_row is None else path.average()

    def add_up(part: SortedRows) -> Array:
        sums = np.zeros((len(RidgeSums._fields), len(path.size)))
        for cells, positions, t, y in _blocks(part, path):
            term, loo, a = _left_out(path, cells, t, y)
            loo_sq = loo**2
            weighted_sq = (a * loo) ** 2
            terms = RidgeSums(
                mean_terms=term,
                loo_squares=loo_sq,
                loo_cubes=loo_sq * loo,
                loo_fourths=loo_sq**2,
                weighted_squares=weighted_sq,
                weighted_fourths=weighted_sq**2,
            )
            sums[:, cells] += np.sum(terms, axis=2)
            if per_row is not None and average is not None:
                per_row[:, part.order[positions]] = _per_row(path, average, cells, t, y)
        return sums

    return np.sum(rows.map_parts(add_up), axis=0)


class Ridge(Regression):
    """Ridge regression of y on the standardised covariates in each cell.

    The slopes, residuals and leverages come from the fit to all of the cell's rows, averaged over
    the penalties.
    """

    linear = False
    whitened = False
    limits_covariates = False

    def __init__(self, cells: Cells, whitening: Whitening, interacted: bool, rows: Rows) -> None:
        assert isinstance(cells, CellQR)
        self.solution = solve(cells.outcome_only, whitening.without_covariates(), interacted=True)
        self.path = RidgePath(cells, whitening, self.columns(whitening, cells.counts))
        self.source = rows
        self._sums: Array | None = None

    @staticmethod
    def units_needed(columns: Array, arms: int, interacted: bool) -> Array:
        return np.full(np.shape(columns), 3)

    @staticmethod
    def columns(whitening: Whitening, counts: Array) -> Array:
        wide = is_wide(whitening.constant, counts)
        return np.where(wide[:, None], ~whitening.constant, whitening.kept)

    @staticmethod
    def is_slow(counts: Array, columns: int) -> bool:
        # The cost is in multiplications or their equivalent in time, at about 1e10 per second.
        rank = min(columns, int(counts.max()))
        pass_cost = int(counts.sum()) * (rank * columns + 100 * columns + 2500)
        svd_cost = counts.size * (20 * rank**2 * columns + 10**5)
        return pass_cost + svd_cost > 1e10

    def run_dask_passes(self, read: DaskPass) -> None:
        add_up = partial(ridge_sums, path=self.path)
        self._sums, self._max_leverage = read(add_up, self.path.residual_squares())

    @property
    def sums(self) -> RidgeSums:
        """The sums of the second pass, each of shape (strata, arms)."""
        if self._sums is None:
            assert self.source
            self._sums = ridge_sums(self.source, self.path)
        return RidgeSums(*self._sums.reshape(-1, *self.solution.size.shape))

    def arm_means(self) -> Array:
        """The leave-one-out ridge estimate of each cell's mean."""
        return self.solution.y_mean + self.sums.mean_terms / self.solution.size * self.path.unit

    def _terms(self, method: Method) -> tuple[Array, Array]:
        """``Σ v`` and ``Σ v²`` in each cell, where v is a unit's term of the variance."""
        size = self.solution.size
        sums = self.sums
        scale = 1 / (size**2 if method.omits_correction else size * (size - 1))
        ld_total = scale * sums.loo_squares
        ld_squares = scale**2 * sums.loo_fourths
        if method.cov_type == "max-HC3":
            use_ld = ld_total >= sums.weighted_squares
        else:
            use_ld = method.cov_type != "HC3"
        total = np.where(use_ld, ld_total, sums.weighted_squares)
        squares = np.where(use_ld, ld_squares, sums.weighted_fourths)
        residual_scales = self.solution.residual_scales
        return total * residual_scales**2, squares * residual_scales**4

    def residual_powers(self, left_out: bool) -> Array:
        # With many covariates only the leave-one-out residuals show the outcome's tail.
        sums = self.sums
        return np.stack([sums.loo_squares, sums.loo_cubes], axis=-1)

    def cell_variances(self, method: Method) -> Array:
        total, _ = self._terms(method)
        return total * self.path.unit**2

    def covariance(self, method: Method, effects: Array) -> tuple[Array, Array]:
        no_fallback = np.zeros(len(effects), bool)
        return independent_covariance(self.cell_variances(method)), no_fallback

    def traces(self, method: Method, contrasts: Array) -> TracePair:
        total, squares = self._terms(method)
        return empirical_traces(total, squares, self.solution.size, contrasts)

    @property
    def rss(self) -> Array:
        # In an exact fit, the residuals are only the bias from the smallest penalty, not variance.
        unit_sq = self.path.unit**2
        total = self.solution.rss
        exact = self.sums.loo_squares * unit_sq < 1e-8 * total
        min_rss = self.path.min_rss + dot(self.path.uy**2, self.path.eigenvalues < 1e-18)
        return np.where(exact, self._by_arm(min_rss) * unit_sq, total)

    def _write_per_row(self, rows: SortedRows, out: Array) -> None:
        average = self.path.average()
        for cells, positions, t, y in _blocks(rows, self.path):
            out[:, rows.order[positions]] = _per_row(self.path, average, cells, t, y)

    def _by_arm(self, values: Array) -> Array:
        """Split the leading axis of cells into (strata, arms)."""
        return values.reshape(*self.solution.size.shape, *values.shape[1:])

    def slopes(self) -> Array:
        path = self.path
        slopes = path.average() * path.ty * path.unit
        return self._by_arm(matvec(transpose(path.basis), slopes))

    def parameters(self) -> Array:
        return self._by_arm(1 + dot(self.path.eigenvalues, self.path.average()))

    def imbalance(self) -> Array:
        path = self.path
        return self._by_arm(dot(path.eigenvalues, (path.average() * path.offset) ** 2))
