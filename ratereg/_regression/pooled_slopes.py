"""One regression over all strata, and its leave-one-stratum-out slopes in closed form.

Adjusting a stratum with slopes from the other strata keeps the estimate exactly unbiased. The
regression is ridge, averaged over a grid of increasing penalties λ, and least squares is the
special case of a single penalty of zero. The regressors are the treated arms' dummies and the
centred covariates, with the stratum effects absorbed. The leading axis, "draws", is the assignment:
one for a fit, and many for a simulation.
"""

from collections.abc import Iterator

import numpy as np

from .._base.limits import LEVERAGE_ONE
from .._base.linalg import EPS, Array, divide, dot, matmul, matvec, r_factor, thin_svd, transpose
from .._base.sorted_rows import block_rows, equal_size_groups
from ..solver import Whitening
from .first_pass import CellRows
from .ridge import penalty_weights


class Regressors:
    """The k regressors, and the penalties on their coefficients.

    For least squares the covariates are whitened. For ridge they are standardised, and divided by
    the root of their number.

    Attributes
    ----------
    is_ridge : bool
        Whether the penalties are positive.
    free, penalised : ndarray of shape (k, columns)
        Maps from the regressors to the unpenalised columns (arm dummies and cluster size), and to
        the columns whose slopes are penalised or, for least squares, of minimum norm.
    size_coef : ndarray of shape (free columns,)
        The coefficients on the free columns that reproduce the cluster size; zero if there is none.
    rank_tol : float
        The threshold below which a singular value counts as zero.
    """

    def __init__(
        self, whitening: Whitening, arms: int, weight_sum: float, interacted: bool, penalties: Array
    ) -> None:
        self.arms = arms
        self.interacted = interacted
        self.penalties = penalties
        self.is_ridge = bool(penalties[0] > 0)

        kept = whitening.kept[0]
        sd = whitening.sd[0]
        is_size = np.zeros(len(kept), bool)
        if whitening.has_size_column:
            is_size[0] = kept[0]
        is_penalised = kept & ~is_size
        scales = np.diag(divide(1.0, sd, kept))
        maps = (
            scales / np.sqrt(max(is_penalised.sum(), 1)) if self.is_ridge else whitening.matrix[0]
        )

        # The covariates are repeated for each set of slopes, below the treated arms' dummies.
        slope_sets = np.eye(arms if interacted else 1)
        padding = ((arms - 1, 0), (0, 0))
        size_columns = np.pad(np.kron(slope_sets, scales[:, is_size]), padding)
        self.free = np.hstack([np.eye(len(size_columns), arms - 1), size_columns])
        self.penalised = np.pad(np.kron(slope_sets, maps[:, is_penalised]), padding)
        self.size_coef = np.append(np.zeros(arms - 1), np.tile(sd[is_size], len(slope_sets)))
        self.rank_tol = max(float(whitening.rank_tol[0]), 1e-9) * np.sqrt(weight_sum * arms)

    def rows(self, one: Array, x: Array, y: Array, arm: Array) -> Array:
        """The regressors and the outcome, of shape (k + 1, rows); ``one`` is each row's √weight."""
        in_arm = arm == np.arange(self.arms)[:, None]
        out = np.empty((len(self.free) + 1, len(y)))
        out[: self.arms - 1] = in_arm[1:] * one
        covariates = out[self.arms - 1 : -1].reshape(-1, *x.shape)
        if self.interacted:
            np.multiply(x, in_arm[:, None], out=covariates)
        else:
            covariates[...] = x
        out[-1] = y
        return out

    def slopes(self, coefficients: Array) -> Array:
        """Each arm's slopes, of shape (draws, arms, p). Further leading axes join the draws."""
        slopes = coefficients[..., self.arms - 1 :]
        slope_sets = self.arms if self.interacted else 1
        slopes = slopes.reshape(slopes[..., 0].size, slope_sets, -1)
        return np.broadcast_to(slopes, (len(slopes), self.arms, slopes.shape[-1]))


class PooledPath:
    """The fit under every penalty, from ``rows`` of shape (draws, k + 1, rows).

    The fit is expressed in r coordinates t, whose cross-product matrix is diagonal.

    Attributes
    ----------
    basis : (draws, k, r)
        Maps the regressors to t, and coefficients on t back to coefficients on the regressors.
    shrinkage : (draws, penalties, r)
        The inverse eigenvalues ``1 / (s² + λ)``. λ is zero for a free coordinate, and the inverse
        is taken to be zero where s is.
    eigenvalues, ty : (draws, r)
        s², and the cross-products of t with y.
    penalised_rss, log_det_term : (draws, penalties)
        ``RSS + λ‖b‖²`` and ``-Σ log(1 + s² / λ) / 2``, which make up the marginal likelihood.
    min_rss, free_rank : (draws,)
        The residual sum of squares without a penalty, and the rank of the free columns.
    undetermined : (draws, k)
        The component of `Regressors.size_coef` that the data do not identify.
    """

    def __init__(self, rows: Array, model: Regressors) -> None:
        rows = transpose(_compress(rows))
        x = rows[..., :-1]
        y = rows[..., -1]

        # The free columns are fitted first, and partialled out of y and of the other columns.
        u, s, vt = thin_svd(x @ model.free)
        nonzero = s > model.rank_tol
        u = u * nonzero[:, None]
        vt = vt * nonzero[..., None]
        free = model.free @ transpose(vt) * divide(1.0, s, nonzero)[:, None]
        self.free_rank = nonzero.sum(1)
        determined = matvec(transpose(vt), vt @ model.size_coef)
        self.undetermined = (model.size_coef - determined) @ model.free.T
        free_uy = matvec(transpose(u), y)
        z = matmul(x, model.penalised)
        projection = transpose(u) @ z
        y = y - matvec(u, free_uy)
        z = z - u @ projection

        # One SVD of what remains of the other columns serves every penalty.
        u, s, vt = thin_svd(z)
        s = np.where(s > model.rank_tol, s, 0.0)
        uy = matvec(transpose(u), y) * (s > 0)
        penalised = matmul(model.penalised - free @ projection, transpose(vt))
        self.basis = np.concatenate([free, penalised], axis=-1)
        # The free coordinates are orthonormal, so their eigenvalues are one or zero.
        self.eigenvalues = np.hstack([nonzero, s**2])
        self.ty = np.hstack([free_uy, s * uy])
        self.min_rss = np.square(y - matvec(u, uy)).sum(1)

        penalties = model.penalties[:, None]
        shrinkage = divide(1.0, s[:, None] ** 2 + penalties, s[:, None] > 0)
        unshrunk = np.broadcast_to(nonzero[:, None], (*shrinkage.shape[:2], nonzero.shape[1]))
        self.shrinkage = np.concatenate([unshrunk, shrinkage], axis=-1)
        rss = self.min_rss[:, None] + model.penalties * matvec(shrinkage, uy**2)
        # A constant outcome has slopes of zero under every penalty, so any positive value will do.
        self.penalised_rss = np.where(rss[:, :1] > 1e-250, rss, 1.0)
        self.log_det_term = -np.log1p(divide(s[:, None] ** 2, penalties, penalties > 0)).sum(2) / 2

    def average(self, df: Array | int) -> Array:
        """``shrinkage`` averaged over the penalties; ``df`` is the rows minus the strata."""
        weights = penalty_weights(self.log_det_term, self.penalised_rss, df - self.free_rank)
        return matvec(transpose(self.shrinkage), weights)

    def coefficients(self, df: Array | int, y_mean: Array) -> Array:
        """The coefficients, averaged over the penalties.

        A cluster's total is about its size times the mean outcome, so ``y_mean`` serves as the
        slope on cluster size where the data do not identify that slope.
        """
        fitted = matvec(self.basis, self.average(df) * self.ty)
        return fitted + y_mean[:, None] * self.undetermined


def _compress(rows: Array) -> Array:
    """Replace the rows by those of their R factor, if that has fewer rows."""
    if rows.shape[-1] <= rows.shape[-2]:
        return rows
    return transpose(r_factor(rows.reshape(-1, *rows.shape[-2:]))).reshape(*rows.shape[:-1], -1)


def absorb_strata(cells: CellRows, model: Regressors, draws: int) -> tuple[Array, Array]:
    """The weighted rows with the stratum effects absorbed, and each stratum's number of such rows.

    The rows have the shape (draws, k + 1, rows). Absorbing its effect takes one row from a stratum,
    so a pair becomes a single row. A large stratum is compressed to k + 1 rows.
    """
    one = cells.data[0]
    width = len(model.free) + 1
    # Each arm is weighted by the inverse of its share of the stratum.
    scale = np.sqrt(cells.weight_sum.sum(1, keepdims=True) / cells.weight_sum).ravel()[cells.cell]
    rows = model.rows(one, cells.centred, cells.data[-1], cells.cell % model.arms)
    rows *= scale
    rows = rows.reshape(width, draws, -1)
    one = (one * scale).reshape(draws, -1)
    lengths = cells.lengths.sum(1)[: len(cells.lengths) // draws]
    new_lengths = np.minimum(lengths - 1, width)
    starts = new_lengths.cumsum() - new_lengths
    out = np.empty((draws, width, new_lengths.sum()))
    for strata, positions in equal_size_groups(lengths, block_rows(width * draws), split=False):
        # A Householder reflection moves the constant into the first row, which is then dropped.
        block = rows[:, :, positions]
        u = one[:, positions]
        u /= np.sqrt(dot(u, u))[..., None]
        lead = u[..., 0]
        factor = (dot(block, u) + np.copysign(1, lead) * block[..., 0]) / (1 + np.abs(lead))
        block = _compress(np.moveaxis(block[..., 1:] - factor[..., None] * u[..., 1:], 0, 2))
        out[:, :, starts[strata, None] + np.arange(block.shape[-1])] = block.swapaxes(1, 2)
    return out, new_lengths


def leave_stratum_out(
    rows: Array, lengths: Array, model: Regressors, path: PooledPath, df: Array, y_mean: Array
) -> Array:
    """The coefficients fitted without each stratum, of shape (draws, strata, k).

    For each stratum, ``df`` is the number of rows in the other strata minus the number of those
    strata, and ``y_mean`` is their mean outcome.
    """
    draws, penalties, rank = path.shrinkage.shape
    t = transpose(matmul(transpose(path.basis), rows[:, :-1]))
    y = rows[:, -1]
    coef = np.empty((draws, len(lengths), rank))
    needs_refit = np.zeros((draws, len(lengths)), bool)
    limit = block_rows(draws * penalties * rank)
    for strata, positions in equal_size_groups(lengths, limit, split=False):
        coef[:, strata], needs_refit[:, strata] = _downdate(
            path, t[:, positions], y[:, positions], df[strata]
        )
    out = matmul(coef, transpose(path.basis))
    if path.undetermined.any():
        out += y_mean[..., None] * path.undetermined[:, None]
    for stratum, selected, other_rows in _refits(rows, lengths, needs_refit):
        refit = PooledPath(other_rows, model)
        out[selected, stratum] = refit.coefficients(df[stratum], y_mean[selected, stratum])
    return out


def _downdate(path: PooledPath, t: Array, y: Array, df: Array) -> tuple[Array, Array]:
    """Remove each of several equal-sized strata from the fit, in closed form.

    ``t`` has the shape (draws, strata, rows, r), and ``y`` the shape (draws, strata, rows).

    Returns
    -------
    coef : (draws, strata, r)
        The coefficients on t without the stratum, averaged over the penalties.
    needs_refit : (draws, strata)
        Where the stratum's leverage is too high for the closed form, so that ``coef`` is not valid.
    """
    _, penalties, rank = path.shrinkage.shape
    # Above a leverage of 1 - 1e-4, a refit is more accurate than the closed form. Ridge with more
    # than 20 columns can exceed that in every stratum, so it is refitted only at leverage one.
    max_leverage = LEVERAGE_ONE if penalties > 1 and rank > 20 else 1 - 1e-4
    # From here on the shapes are (draws, strata, penalties, rows, rows or r).
    t = t[:, :, None]
    shrinkage = path.shrinkage[:, None]
    ty = path.ty[:, None, None]
    shrunk = t * shrinkage[..., None, :]
    hat = shrunk @ transpose(t)
    residual = y[:, :, None] - matvec(shrunk, ty)

    # The smallest penalty has the largest leverages. The trace bounds the largest eigenvalue, which
    # therefore needs computing for only a few strata.
    needs_refit = np.trace(hat[:, :, 0], axis1=-2, axis2=-1) > max_leverage
    needs_refit[needs_refit] = np.linalg.eigvalsh(hat[needs_refit, 0])[:, -1] > max_leverage
    hat[needs_refit] = 0

    annihilator = np.eye(y.shape[-1]) - hat
    left_out_residual = np.linalg.solve(annihilator, residual[..., None])[..., 0]
    by_penalty = shrinkage * ty - matvec(transpose(shrunk), left_out_residual)
    if penalties > 1:
        # The penalties are weighted by the marginal likelihood of the other strata alone.
        log_det_term = path.log_det_term[:, None] - np.linalg.slogdet(annihilator)[1] / 2
        rss = path.penalised_rss[:, None]
        rss_without = np.maximum(rss - dot(residual, left_out_residual), EPS * rss)
        residual_df = df - path.free_rank[:, None]
        by_penalty *= penalty_weights(log_det_term, rss_without, residual_df)[..., None]
    return by_penalty.sum(2), needs_refit


def _refits(rows: Array, lengths: Array, needs_refit: Array) -> Iterator[tuple[int, Array, Array]]:
    """Yield each stratum that needs a refit, the draws in which it does, and the other rows.

    Such a stratum identifies some slope alone or almost alone, so the closed form is unstable. One
    draw has at most as many such strata as regressors.
    """
    ever_refit = np.array(needs_refit.any(0))
    if not ever_refit.any():
        return
    row_stratum = np.arange(len(lengths)).repeat(lengths)
    separate = ever_refit[row_stratum]
    # The strata that are never left out enter every refit, so their rows are compressed once.
    common = _compress(rows[..., ~separate])
    rows = rows[..., separate]
    row_stratum = row_stratum[separate]
    for stratum in np.flatnonzero(ever_refit).tolist():
        selected = needs_refit[:, stratum]
        others = rows[selected][..., row_stratum != stratum]
        yield stratum, selected, np.dstack([common[selected], others])
