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
        self.arms, self.interacted, self.penalties = arms, interacted, penalties
        kept, sd = whitening.kept[0], whitening.sd[0]
        is_size = kept & (np.arange(len(kept)) < whitening.has_size_column)
        is_penalised, scales = kept & ~is_size, np.diag(divide(1.0, sd, kept))
        maps = scales / np.sqrt(max(is_penalised.sum(), 1)) if penalties[0] else whitening.matrix[0]
        slope_sets, padding = np.eye(arms if interacted else 1), ((arms - 1, 0), (0, 0))
        size_columns = np.pad(np.kron(slope_sets, scales[:, is_size]), padding)
        self.free = np.hstack([np.eye(len(size_columns), arms - 1), size_columns])
        self.penalised = np.pad(np.kron(slope_sets, maps[:, is_penalised]), padding)
        self.size_coef = np.append(np.zeros(arms - 1), np.tile(sd[is_size], len(slope_sets)))
        self.rank_tol = max(float(whitening.rank_tol[0]), 1e-9) * np.sqrt(weight_sum * arms)

    def rows(self, one: Array, x: Array, y: Array, arm: Array) -> Array:
        """The regressors and the outcome, of shape (k + 1, rows); ``one`` is each row's √weight."""
        out, in_arm = np.empty((len(self.free) + 1, len(y))), arm == np.arange(self.arms)[:, None]
        out[: self.arms - 1], out[-1] = in_arm[1:] * one, y
        slopes = out[self.arms - 1 : -1].reshape(-1, *x.shape)
        np.multiply(x, in_arm[:, None] if self.interacted else 1, out=slopes)
        return out

    def slopes(self, coefficients: Array) -> Array:
        """Each arm's slopes, of shape (draws, arms, p)."""
        slopes = coefficients[..., self.arms - 1 :]
        slopes = slopes.reshape(slopes[..., 0].size, self.arms if self.interacted else 1, -1)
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
        x, y = rows[..., :-1], rows[..., -1]
        # The free columns are fitted first, and partialled out of y and of the other columns.
        u, s, vt = thin_svd(x @ model.free)
        nonzero = s > model.rank_tol
        u, vt = u * nonzero[:, None], vt * nonzero[..., None]
        free = model.free @ transpose(vt) * divide(1.0, s, nonzero)[:, None]
        self.free_rank = nonzero.sum(1)
        determined = matvec(transpose(vt), vt @ model.size_coef)
        self.undetermined = (model.size_coef - determined) @ model.free.T
        free_uy, z = matvec(transpose(u), y), matmul(x, model.penalised)
        projection = transpose(u) @ z
        y, z = y - matvec(u, free_uy), z - u @ projection

        u, s, vt = thin_svd(z)
        s = s * (s > model.rank_tol)
        uy = matvec(transpose(u), y) * (s > 0)
        penalised = matmul(model.penalised - free @ projection, transpose(vt))
        self.basis = np.concatenate([free, penalised], axis=-1)
        self.eigenvalues, self.ty = np.hstack([nonzero, s**2]), np.hstack([free_uy, s * uy])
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
    one, width = cells.data[0], len(model.free) + 1
    # Each arm is weighted by the inverse of its share of the stratum.
    scale = np.sqrt(cells.weight_sum.sum(1, keepdims=True) / cells.weight_sum).ravel()[cells.cell]
    rows = model.rows(one, cells.centred, cells.data[-1], cells.cell % model.arms)
    rows *= scale
    rows, one = rows.reshape(width, draws, -1), (one * scale).reshape(draws, -1)
    lengths = cells.lengths.sum(1)[: len(cells.lengths) // draws]
    new_lengths = np.minimum(lengths - 1, width)
    starts, out = new_lengths.cumsum() - new_lengths, np.empty((draws, width, new_lengths.sum()))
    for strata, positions in equal_size_groups(lengths, block_rows(width * draws), split=False):
        # A Householder reflection moves the constant into the first row, which is then dropped.
        u, block = one[:, positions], rows[:, :, positions]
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
    t, y = transpose(matmul(transpose(path.basis), rows[:, :-1])), rows[:, -1]
    # Above a leverage of 1 - 1e-4, a refit is more accurate than the closed form. Ridge with more
    # than 20 columns can exceed that in every stratum, so it is refitted only at leverage one.
    max_leverage = LEVERAGE_ONE if penalties > 1 and rank > 20 else 1 - 1e-4
    shrinkage, ty = path.shrinkage[:, None], path.ty[:, None, None]
    coef, needs_refit = np.empty((draws, len(lengths), rank)), np.zeros((draws, len(lengths)), bool)
    limit = block_rows(draws * penalties * rank)
    for strata, positions in equal_size_groups(lengths, limit, split=False):
        # The shapes are (draws, strata, penalties, rows, rows or r).
        t_s = t[:, positions][:, :, None]
        shrunk = t_s * shrinkage[..., None, :]
        hat, residual = shrunk @ transpose(t_s), y[:, positions][:, :, None] - matvec(shrunk, ty)
        singular = np.trace(hat[:, :, 0], axis1=-2, axis2=-1) > max_leverage
        singular[singular] = np.linalg.eigvalsh(hat[singular, 0])[:, -1] > max_leverage
        hat[singular], needs_refit[:, strata] = 0, singular
        annihilator = np.eye(positions.shape[1]) - hat
        leave_out_residual = np.linalg.solve(annihilator, residual[..., None])[..., 0]
        by_penalty = shrinkage * ty - matvec(transpose(shrunk), leave_out_residual)
        if penalties > 1:
            penalised_rss = path.penalised_rss[:, None]
            log_det_term = path.log_det_term[:, None] - np.linalg.slogdet(annihilator)[1] / 2
            rss_without = np.maximum(
                penalised_rss - dot(residual, leave_out_residual), EPS * penalised_rss
            )
            residual_df = df[strata] - path.free_rank[:, None]
            by_penalty *= penalty_weights(log_det_term, rss_without, residual_df)[..., None]
        coef[:, strata] = by_penalty.sum(2)
    out = matmul(coef, transpose(path.basis))
    if path.undetermined.any():
        out += y_mean[..., None] * path.undetermined[:, None]
    for stratum, selected, other_rows in _refits(rows, lengths, needs_refit):
        refit = PooledPath(other_rows, model)
        out[selected, stratum] = refit.coefficients(df[stratum], y_mean[selected, stratum])
    return out


def _refits(rows: Array, lengths: Array, needs_refit: Array) -> Iterator[tuple[int, Array, Array]]:
    """Yield each stratum that needs a refit, the draws in which it does, and the other rows.

    Such a stratum identifies some slope alone or almost alone, so the closed form is unstable. One
    draw has at most as many such strata as regressors.
    """
    row_stratum, ever_refit = np.arange(len(lengths)).repeat(lengths), np.array(needs_refit.any(0))
    if ever_refit.any():
        common, separate = _compress(rows[..., ~ever_refit[row_stratum]]), ever_refit[row_stratum]
        rows, row_stratum = rows[..., separate], row_stratum[separate]
        for stratum in np.flatnonzero(ever_refit).tolist():
            selected = needs_refit[:, stratum]
            others = rows[selected][..., row_stratum != stratum]
            yield stratum, selected, np.dstack([common[selected], others])
