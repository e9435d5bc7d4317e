"""Least squares in each arm: the first pass over the rows, and the algebra on its R factors.

Nothing here is public. The notation follows the manual's methods page. The leading axes are
``(strata, arms)``, and ``q = p + 2`` is the number of columns of ``[1, x, y]``.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ._base.limits import LEVERAGE_ONE
from ._base.linalg import (
    EPS,
    Array,
    cholesky,
    cross_products,
    diagonal,
    divide,
    dot,
    fast_r_factor,
    frobenius,
    invert,
    matmul,
    matvec,
    merge_r,
    r_factor,
    transpose,
)
from ._base.sorted_rows import SortedRows, blocks

__all__: list[str] = []

# A covariate is dropped if relative changes of this size could make it exactly collinear.
COLLINEARITY_TOL = 1e-10
# A direction of w counts as constant in an arm if its standard deviation there is below this. Its
# standard deviation in the whole stratum is 1.
RANK_TOL = 1e-9
# Above this many multiplications per cell, Cholesky is tried before Householder QR.
_MIN_CHOLESKY_COST = 2**20


@dataclass(frozen=True)
class CellQR:
    """The result of the first pass: the R factor of ``[1, x, y] - origin`` in each cell.

    Attributes
    ----------
    r : ndarray of shape (strata, arms, q, q)
        The first row of R is the root of the cell's weight times the columns' means. The other rows
        are the R factor of the centred columns.
    counts : ndarray of shape (strata, arms)
    origin : ndarray of shape (strata, q)
    weighted : bool
        Whether each row was multiplied by the square root of its weight.
    skewness : ndarray of shape (strata, arms), or None
        The rows' `outcome_skewness`, which is stored only on Dask, where the rows are not kept.
    """

    r: Array
    counts: Array
    origin: Array
    weighted: bool = False
    skewness: Array | None = None

    @property
    def weight_sum(self) -> Array:
        """Each cell's sum of weights, which without weights is its number of rows."""
        return self.r[..., 0, 0] ** 2 if self.weighted else self.counts.astype(float)

    @property
    def x_means(self) -> Array:
        """The covariates' means in each cell, minus the origin, of shape (strata, arms, p)."""
        return self.r[..., 0, 1:-1] / self.r[..., 0, :1]

    @property
    def x_squares(self) -> Array:
        """The covariates' sums of squares about their cell means."""
        centred = transpose(self.r[..., 1:, 1:-1])
        return dot(centred, centred)

    def merge(self, other: "CellQR") -> "CellQR":
        """The R factors of both sets of rows together."""
        # Each stratum keeps its origin in the first set, unless that set has none of its rows.
        origin = np.where(self.counts.any(1, keepdims=True), self.origin, other.origin)
        both = np.stack([self.r, other.r], axis=2)
        # Moving the origin adds a multiple of the constant column, so only R's first row changes.
        shifts = np.stack([self.origin - origin, other.origin - origin], axis=1)
        both[..., 0, :] += both[..., 0, :1] * shifts[:, None]
        r = merge_r(both.reshape(-1, *both.shape[2:])).reshape(self.r.shape)
        merged = CellQR(r, self.counts + other.counts, origin, self.weighted)
        if self.skewness is None:
            return merged
        return replace(merged, skewness=_cubes_about(self, merged) + _cubes_about(other, merged))

    @property
    def y_moments(self) -> tuple[Array, Array]:
        """Each cell's mean of ``y - origin``, and the root of its centred sum of squares of y."""
        r = self.outcome_only.r
        return divide(r[..., 0, 1], r[..., 0, 0], self.counts > 0), r[..., 1, 1]

    @cached_property
    def outcome_only(self) -> "CellQR":
        """The R factors of ``[1, y]``."""
        r = np.zeros((*self.counts.shape, 2, 2))
        r[..., 0, :] = self.r[..., 0, [0, -1]]
        r[..., 1, 1] = np.sqrt(dot(self.r[..., 1:, -1], self.r[..., 1:, -1]))
        return CellQR(r, self.counts, self.origin[:, [0, -1]], self.weighted, self.skewness)


def _cubes_about(part: CellQR, whole: CellQR) -> Array:
    """The contribution of some of the rows to the `outcome_skewness` of all rows."""
    part_mean, part_norm = part.y_moments
    whole_mean, whole_norm = whole.y_moments
    shift = part_mean - whole_mean + (part.origin - whole.origin)[:, -1:]
    defined = (whole_norm > 0) & (part.counts > 0)
    shift = divide(shift, whole_norm, defined)
    norm = divide(part_norm, whole_norm, defined)
    # This is Σ (e + shift)³ expanded, where the part's deviations e add up to zero.
    return part.skewness * norm**3 + 3 * shift * norm**2 + part.counts * shift**3


def outcome_skewness(rows: SortedRows, qr: CellQR) -> Array:
    """Each cell's ``Σ e³ / (Σ e²) ** 1.5``, for the deviations e of y from its unweighted mean."""
    mean, norm = qr.y_moments
    mean = (mean + qr.origin[:, -1:]).ravel()
    norm = norm.ravel()
    scale = divide(1.0, norm, norm > 0)

    def add_up(part: SortedRows) -> Array:
        counts = part.counts.ravel()
        occupied = counts > 0
        starts = counts.cumsum() - counts
        # Two arrays serve for all steps, and so stay in the processor's cache.
        e = mean.repeat(counts)
        np.subtract(part.y, e, out=e)
        power = scale.repeat(counts)
        e *= power
        np.square(e, out=power)
        power *= e
        cubes = np.zeros(len(mean))
        cubes[occupied] = np.add.reduceat(power, starts[occupied])
        return cubes.reshape(qr.counts.shape)

    return np.sum(rows.map_parts(add_up), axis=0)


def decompose(rows: SortedRows, whitened: bool = False) -> CellQR:
    """Run the first pass; ``whitened`` says that x is already w, and so is well conditioned.

    With several outcomes, the result has all strata of one outcome, then those of the next.
    """
    q = rows.width
    r = None
    costly = len(rows.order) * q * q > _MIN_CHOLESKY_COST * rows.counts.size
    # The cross-products of a cell with fewer rows than columns are singular.
    if costly and not whitened and rows.counts.min() >= q:
        r = _r_by_cholesky(rows)
    if r is None:
        try_cholesky = whitened and 12 < q < 100
        parts = rows.map_parts(partial(_r_by_householder, try_cholesky=try_cholesky))
        r = parts[0] if len(parts) == 1 else merge_r(np.stack(parts, axis=1))
    r = r.reshape(*rows.counts.shape, q, q)
    qr = CellQR(r, rows.counts, rows.origin, weighted=rows.scale is not None)
    return qr if rows.y.ndim == 1 else _by_outcome(qr, len(rows.y))


def _by_outcome(qr: CellQR, outcomes: int) -> CellQR:
    """Split the R of ``[1, x, y_1, y_2, ...]`` into the R of ``[1, x, y_k]`` for each outcome."""
    # The columns of [1, x] come first, so their part of R does not depend on any outcome.
    shared = qr.r.shape[-1] - outcomes
    outcome_columns = np.moveaxis(qr.r[..., shared:], -1, 0)
    r = np.zeros((outcomes, *qr.counts.shape, shared + 1, shared + 1))
    r[..., :shared, :shared] = qr.r[..., :shared, :shared]
    r[..., :shared, shared] = outcome_columns[..., :shared]
    # The rest of an outcome's column is its residual from [1, x], of which only the norm matters.
    residual = outcome_columns[..., shared:]
    r[..., shared, shared] = np.sqrt(dot(residual, residual))
    origin = np.tile(qr.origin[:, : shared + 1], (outcomes, 1))
    origin[:, shared] = qr.origin[:, shared:].T.ravel()
    return CellQR(np.concatenate(r), np.tile(qr.counts, (outcomes, 1)), origin, qr.weighted)


def _r_by_householder(rows: SortedRows, try_cholesky: bool) -> Array:
    """Each cell's R by Householder QR; with ``try_cholesky``, a first block may use Cholesky."""
    q = rows.width
    r = np.zeros((rows.counts.size, q, q))
    for cells, _, data in blocks(rows):
        has_earlier_block = r[cells[0], 0, 0] != 0
        if has_earlier_block:
            r[cells] = r_factor(data, r[cells], overwrite=not rows.cached_blocks)
        elif try_cholesky:
            r[cells] = fast_r_factor(data)
        else:
            r[cells] = r_factor(data)
    return r


def _r_by_cholesky(rows: SortedRows) -> Array | None:
    """Each cell's R from its cross-products, or None if that would lose more than three digits."""
    q = rows.width

    def add_up(part: SortedRows) -> Array:
        total = np.zeros((part.counts.size, q, q))
        for cells, _, data in blocks(part):
            total[cells] += cross_products(data)
        return total

    total = np.sum(rows.map_parts(add_up), axis=0)
    r, inaccurate = cholesky(total)
    if inaccurate.any():
        return None
    # Check each column's variance inflation factor, since a pivot reflects only earlier columns.
    inverse = invert(r)
    variance_inflation = dot(inverse, inverse) * diagonal(total)
    return r if (variance_inflation < 1e3).all() else None


@dataclass(frozen=True)
class Whitening:
    """Each stratum's map from x to the whitened covariates w, with mean zero and ``W'W/n = I``.

    Attributes
    ----------
    matrix : ndarray of shape (strata, p, p)
        ``w = (x - mean) @ matrix``. The row and column of a dropped covariate are zero. The array
        is empty if the covariates are only standardised, and may be so if ``rows_are_whitened``.
    mean, sd : ndarray of shape (strata, p)
    kept, constant : ndarray of shape (strata, p)
        Which covariates are in the fit, and which are dropped because they are constant.
    error_growth : ndarray of shape (strata, p)
        The factor by which each column of w magnifies relative errors in x.
    rank_tol : ndarray of shape (strata,)
        The standard deviation below which a direction of w counts as constant within an arm.
    rows_are_whitened : bool
        Whether the rows already hold w, so that ``matrix`` and ``mean`` must not be applied again.
    has_size_column : bool
        Whether the first covariate is the cluster size. Like the intercept, its slope is then
        neither penalised nor counted in the norm of a minimum-norm solution, so that adding a
        constant to the outcome changes no effect.
    """

    matrix: Array
    mean: Array
    sd: Array
    kept: Array
    constant: Array
    error_growth: Array
    rank_tol: Array
    rows_are_whitened: bool = False
    has_size_column: bool = False

    def tile(self, copies: int, rows_are_whitened: bool) -> "Whitening":
        """Repeat the whitening for copies of the strata."""
        strata = np.tile(np.arange(len(self.rank_tol)), copies)
        needs_matrix = len(self.matrix) > 0 and not rows_are_whitened
        return Whitening(
            matrix=self.matrix[strata] if needs_matrix else self.matrix[:0],
            mean=self.mean[strata],
            sd=self.sd[strata],
            kept=self.kept[strata],
            constant=self.constant[strata],
            error_growth=self.error_growth[strata],
            rank_tol=self.rank_tol[strata],
            rows_are_whitened=rows_are_whitened,
            has_size_column=self.has_size_column,
        )

    def without_covariates(self) -> "Whitening":
        """An empty whitening, which broadcasts to any number of strata."""
        no_values = self.mean[:1, :0]
        no_flags = self.kept[:1, :0]
        return Whitening(
            matrix=self.matrix[:0],
            mean=no_values,
            sd=no_values,
            kept=no_flags,
            constant=no_flags,
            error_growth=no_values,
            rank_tol=self.rank_tol[:1],
            rows_are_whitened=True,
        )


def is_wide(constant: Array, counts: Array) -> Array:
    """Which strata have n - 1 or more varying columns, too many to detect collinearity."""
    return (~constant).sum(1) >= counts.sum(1) - 1


def _rounding_error(norm: Array, level: Array) -> Array:
    """A column's relative rounding error, from the norms of its centred part and of its mean."""
    # The input was rounded relative to its magnitude, which can far exceed its spread.
    return EPS * (1 + divide(np.abs(level), norm, norm > 0))


def standardise(qr: CellQR) -> Whitening:
    """Only the means and standard deviations of `whiten`, in O(p²) time rather than O(p³).

    Collinear columns are kept.
    """
    weight_sum = qr.weight_sum[..., None]
    cell_means = qr.x_means
    root_n = np.sqrt(weight_sum.sum(1))
    mean = (weight_sum * cell_means).sum(1) / weight_sum.sum(1)
    norm = np.sqrt((qr.x_squares + weight_sum * (cell_means - mean[:, None]) ** 2).sum(1))
    return scaling_from_norms(norm, root_n, mean, qr.origin[:, 1:-1])


def scaling_from_norms(norm: Array, root_n: Array, mean: Array, origin: Array) -> Whitening:
    """The result of `standardise`, given the norms of the centred columns."""
    constant = (norm == 0) | (4 * _rounding_error(norm, root_n * (mean + origin)) >= 1)
    return Whitening(
        matrix=mean[:0],
        mean=mean,
        sd=norm / root_n,
        kept=~constant,
        constant=constant,
        error_growth=np.zeros(mean.shape),
        rank_tol=np.zeros(len(root_n)),
    )


def whiten(qr: CellQR) -> Whitening:
    """Whiten over all arms, dropping each covariate that is collinear with earlier covariates."""
    r = merge_r(qr.r)
    mean = r[:, 0, 1:-1] / r[:, 0, :1]
    root_n = np.abs(r[:, 0, :1])
    return whitening_from_r(r[:, 1:-1, 1:-1], root_n, mean, qr.origin[:, 1:-1])


def whitening_from_r(centred: Array, root_n: Array, mean: Array, origin: Array) -> Whitening:
    """The result of `whiten`, given the R factor of the centred columns."""
    norm = np.hypot.reduce(centred, axis=1, initial=0.0)
    inverse_norm = divide(1.0, norm, norm > 0)
    rounding = _rounding_error(norm, root_n * (mean + origin))
    tolerance = COLLINEARITY_TOL + 4 * rounding
    scaled = centred * inverse_norm[:, None]
    inverse = invert(scaled)
    with np.errstate(all="ignore"):
        # The test is negated so that an inverse that is not finite counts as collinear.
        collinear = ~(matvec(transpose(np.abs(inverse)), tolerance) < 1).all(1)
    if collinear.any():
        inverse[collinear] = _invert_skipping_collinear(scaled[collinear], tolerance[collinear])
    abs_inverse = transpose(np.abs(inverse))
    noise = matvec(abs_inverse, 64 * EPS + rounding).max(1, initial=0.0)
    return Whitening(
        matrix=inverse * (inverse_norm * root_n)[..., None],
        mean=mean,
        sd=norm / root_n,
        kept=diagonal(inverse) != 0,
        constant=(norm == 0) | (tolerance >= 1),
        error_growth=abs_inverse.sum(-1),
        rank_tol=np.clip(noise, RANK_TOL, 1e-4),
    )


def _invert_skipping_collinear(scaled: Array, tolerance: Array) -> Array:
    """Invert R by Gram-Schmidt, with zeros for each column that is collinear with earlier ones."""
    # Pivoting would choose the dropped column by its norm, but users expect the later one to go.
    basis = np.zeros(scaled.shape)
    inverse = np.zeros(scaled.shape)
    for j in range(scaled.shape[-1]):
        earlier = basis[:, : j + 1, :j]
        residual = scaled[:, : j + 1, j, None].copy()
        coef = np.zeros(residual.shape)
        coef[:, j] = 1
        # The second projection removes the rounding error of the first.
        for _ in range(2):
            projection = transpose(earlier) @ residual
            residual -= earlier @ projection
            coef -= inverse[:, : j + 1, :j] @ projection
        length = np.sqrt(frobenius(residual, residual))
        independent = length > dot(np.abs(coef[..., 0]), tolerance[:, : j + 1])
        scale = divide(1.0, length, independent)
        basis[:, : j + 1, j] = residual[..., 0] * scale[:, None]
        inverse[:, : j + 1, j] = coef[..., 0] * scale[:, None]
    return inverse


@dataclass(frozen=True)
class Solution:
    """The least-squares solution in every cell. Outcomes are relative to ``origin[:, -1]``.

    Attributes
    ----------
    size, weight_sum : ndarray of shape (strata, arms)
        n_t, as floats, and the sum of the weights.
    y_mean, rss, rank : ndarray of shape (strata, arms)
        The mean outcome, the residual sum of squares, and the rank of the centred covariates.
    w_mean, wy_cov, slope : ndarray of shape (strata, arms, p)
        The mean of w, the covariance N_t of w with y, and the slopes on w.
    root : ndarray of shape (strata, arms, p, p)
        An inverse square root of the cross-products of w: ``(w - w_mean) @ root`` has orthonormal
        columns, over the arm in the interacted model and over all arms in the additive model.
    noise : ndarray of shape (strata,)
        The size of a residual that rounding error alone could produce.
    residual_scale : ndarray of shape (arms,), or None
        The factor on each arm's residuals in a variance, as in the delta method for a ratio.
    """

    interacted: bool
    whitening: Whitening
    origin: Array
    size: Array
    weight_sum: Array
    y_mean: Array
    rss: Array
    rank: Array
    w_mean: Array
    wy_cov: Array
    slope: Array
    root: Array
    noise: Array
    residual_scale: Array | None = None

    @property
    def residual_scales(self) -> Array:
        """``residual_scale``, or ones if that is None."""
        return np.ones(self.size.shape[1]) if self.residual_scale is None else self.residual_scale

    @cached_property
    def n(self) -> Array:
        """The size of each stratum, of shape (strata, 1)."""
        return self.size.sum(1, keepdims=True)

    @property
    def model_rank(self) -> Array:
        """The rank of each stratum's whole model, of shape (strata, 1)."""
        slopes = self.rank.sum(1, keepdims=True) if self.interacted else self.rank[:, :1]
        return slopes + self.size.shape[1]

    @cached_property
    def intercept(self) -> Array:
        """μ_t, the fitted value at the overall mean of the covariates."""
        return self.y_mean - dot(self.w_mean, self.slope)

    @cached_property
    def mean_offset(self) -> Array:
        """The overall mean of the covariates, in each arm's orthonormal coordinates."""
        return -matvec(transpose(self.root), self.w_mean)


def solve(qr: CellQR, whitening: Whitening, interacted: bool) -> Solution:
    """Regress y on ``(1, w)`` in each cell, with separate slopes or slopes common to the arms."""
    r = qr.r
    size = qr.counts.astype(float)
    weight_sum = qr.weight_sum
    p = r.shape[-1] - 2
    means = r[..., 0, 1:] / r[..., 0, :1]
    w_mean = means[..., :p]
    # These q - 1 rows have the same cross-products as the cell's centred data, and stand for them.
    centred = r[..., 1:, 1:]
    if not whitening.rows_are_whitened:
        matrix = whitening.matrix[:, None]
        w_mean = matvec(transpose(matrix), w_mean - whitening.mean[:, None])
        centred = np.concatenate([matmul(centred[..., :p], matrix), centred[..., p:]], axis=-1)
    w = centred[..., :p]
    y = centred[..., p]
    if interacted:
        r_model = centred
        total_weight = weight_sum
    else:
        r_model = merge_r(centred)[:, None]
        total_weight = weight_sum.sum(1, keepdims=True)
    tol = whitening.rank_tol[:, None] * np.sqrt(total_weight)
    root, slope, rank = _minimum_norm(r_model, whitening, tol)
    residual = y - matvec(w, slope)
    y_scale = np.sqrt((dot(y, y) / weight_sum + means[..., p] ** 2).sum(1))
    error_growth = np.sqrt(64 + dot(whitening.error_growth, whitening.error_growth))
    return Solution(
        interacted=interacted,
        whitening=whitening,
        origin=qr.origin,
        size=size,
        weight_sum=weight_sum,
        y_mean=means[..., p],
        rss=dot(residual, residual),
        rank=np.broadcast_to(rank, size.shape),
        w_mean=w_mean,
        wy_cov=matvec(transpose(w), y) / weight_sum[..., None],
        slope=np.broadcast_to(slope, w_mean.shape),
        root=np.broadcast_to(root, (*size.shape, p, p)),
        noise=EPS * (64 * error_growth * y_scale + 2 * np.abs(qr.origin[:, -1])),
    )


def _minimum_norm(r: Array, whitening: Whitening, tol: Array) -> tuple[Array, Array, Array]:
    """`Solution.root`, the minimum-norm slopes and the rank, from the R of the centred [w, y]."""
    arms = r.shape[1]
    p = r.shape[-1] - 1
    kept = whitening.kept
    any_dropped = not kept.all()
    augmented = _with_dummy_rows(r, kept) if any_dropped else r
    root = invert(augmented[..., :p, :p])
    with np.errstate(all="ignore"):
        slope = matvec(root, augmented[..., :p, p])
        # The Frobenius norm bounds the inverse's largest singular value, so most cells need no SVD.
        needs_svd = ~(frobenius(root, root) * tol**2 < 1)
        if any_dropped:
            root *= kept[:, None, None, :]
    rank = np.repeat(kept.sum(1, keepdims=True), arms, axis=1)
    if needs_svd.any():
        u, s, vt = np.linalg.svd(r[needs_svd][:, :p, :p])
        nonzero = s > tol[needs_svd][:, None]
        root[needs_svd] = transpose(vt) * divide(1.0, s, nonzero)[:, None]
        if whitening.has_size_column:
            root[needs_svd] = _exempt_first_slope(vt * ~nonzero[..., None]) @ root[needs_svd]
        slope[needs_svd] = matvec(root[needs_svd], matvec(transpose(u), r[needs_svd][:, :p, p]))
        rank[needs_svd] = nonzero.sum(1)
    return root, slope, rank


def _with_dummy_rows(r: Array, kept: Array) -> Array:
    """The R of the centred [w, y], after adding a dummy row for each dropped covariate.

    A dropped covariate is a column of zeros. Its dummy row makes R invertible, gives that covariate
    a slope of zero, and changes nothing else.
    """
    p = r.shape[-1] - 1
    dummy_rows = np.zeros(r.shape)
    diagonal(dummy_rows)[..., :p] = ~kept[:, None]
    both = np.stack([r, dummy_rows], axis=2).reshape(-1, 2, p + 1, p + 1)
    return merge_r(both).reshape(r.shape)


def _exempt_first_slope(null: Array) -> Array:
    """The map from the minimum-norm slopes to the solution whose norm excludes the first slope.

    The nonzero rows of ``null`` are an orthonormal basis of the null space of the centred w.
    """
    # Only the first column of the projection on the null space matters (Sherman-Morrison).
    first = matvec(transpose(null), null[..., 0])
    out = np.eye(first.shape[-1]) * np.ones((len(first), 1, 1))
    out[..., 0] += divide(first, 1 - first[:, :1], first[:, :1] < LEVERAGE_ONE)
    return out
