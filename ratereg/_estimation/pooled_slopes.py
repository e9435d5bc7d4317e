"""One regression over all strata, and its slopes without each of them, in closed form.

The regressors are the treated arms' dummies and the centred covariates, with the strata absorbed.
Least squares is the case of one penalty, zero. The leading axis is the assignment.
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
    """The k regressors, and how their coefficients are held back.

    Attributes
    ----------
    free, rest : ndarray of shape (k, columns)
        Maps to the columns that are left free, and to those whose slopes have a penalty or are of
        least norm.
    size : ndarray of shape (free columns,)
        The coefficients that fit the clusters' size; zero without one.
    flat : float
        The singular value below which a direction does not vary.
    """

    def __init__(
        self, whitening: Whitening, arms: int, weight_sum: float, interacted: bool, penalties: Array
    ) -> None:
        self.arms, self.interacted, self.penalties = arms, interacted, penalties
        kept, sd = whitening.kept[0], whitening.sd[0]
        is_size = kept & (np.arange(len(kept)) < whitening.has_cluster_size)
        is_penalised, scales = kept & ~is_size, np.diag(divide(1.0, sd, kept))
        maps = scales / np.sqrt(max(is_penalised.sum(), 1)) if penalties[0] else whitening.matrix[0]
        slope_sets, padding = np.eye(arms if interacted else 1), ((arms - 1, 0), (0, 0))
        size_columns = np.pad(np.kron(slope_sets, scales[:, is_size]), padding)
        self.free = np.hstack([np.eye(len(size_columns), arms - 1), size_columns])
        self.penalised = np.pad(np.kron(slope_sets, maps[:, is_penalised]), padding)
        self.size_coef = np.append(np.zeros(arms - 1), np.tile(sd[is_size], len(slope_sets)))
        self.rank_tol = max(float(whitening.rank_tol[0]), 1e-9) * np.sqrt(weight_sum * arms)

    def rows(self, one: Array, x: Array, y: Array, arm: Array) -> Array:
        """The regressors and the outcome, of shape (k + 1, rows)."""
        out, in_arm = np.empty((len(self.free) + 1, len(y))), arm == np.arange(self.arms)[:, None]
        out[: self.arms - 1], out[-1] = in_arm[1:] * one, y
        slopes = out[self.arms - 1 : -1].reshape(-1, *x.shape)
        np.multiply(x, in_arm[:, None] if self.interacted else 1, out=slopes)
        return out

    def slopes(self, coefficients: Array) -> Array:
        """Each arm's slopes, of shape (fits, arms, p)."""
        slopes = coefficients[..., self.arms - 1 :]
        slopes = slopes.reshape(slopes[..., 0].size, self.arms if self.interacted else 1, -1)
        return np.broadcast_to(slopes, (len(slopes), self.arms, slopes.shape[-1]))


class PooledPath:
    """The fit under every penalty, in r coordinates t in which it is diagonal.

    Attributes
    ----------
    basis : (fits, k, r)
        From the regressors to t, and from coefficients on t back.
    shrink : (fits, penalties, r)
        ``1 / (s² + λ)``; without the λ for a free coordinate.
    spread, signal : (fits, r)
        s², and the products of t with y.
    squares, evidence : (fits, penalties)
        Q, and ``-D / 2``.
    rest, free : (fits,)
        The squares that no slopes can fit, and the rank of the free columns.
    unknown : (fits, k)
        The part of the coefficients that fit the clusters' size which the rows do not determine.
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
        # Any number serves for a constant outcome, whose slopes are all zero.
        self.penalised_rss = np.where(rss[:, :1] > 1e-250, rss, 1.0)
        self.log_det_term = -np.log1p(divide(s[:, None] ** 2, penalties, penalties > 0)).sum(2) / 2

    def average(self, df: Array | int) -> Array:
        """``shrinkage`` averaged over the penalties, given the rows less the strata."""
        weights = penalty_weights(self.log_det_term, self.penalised_rss, df - self.free_rank)
        return matvec(transpose(self.shrinkage), weights)

    def coefficients(self, df: Array | int, y_mean: Array) -> Array:
        """The average fit, with the mean outcome ``level`` for a slope on the size it lacks."""
        fitted = matvec(self.basis, self.average(df) * self.ty)
        return fitted + y_mean[:, None] * self.undetermined


def _compress(rows: Array) -> Array:
    """As few rows as have the same cross-products."""
    if rows.shape[-1] <= rows.shape[-2]:
        return rows
    return transpose(r_factor(rows.reshape(-1, *rows.shape[-2:]))).reshape(*rows.shape[:-1], -1)


def absorb_strata(cells: CellRows, model: Regressors, draws: int) -> tuple[Array, Array]:
    """The weighted rows with the strata's effects taken out, and how many each stratum has.

    The rows have the shape (draws, k + 1, rows). A stratum loses one to its effect, so that a pair
    is a single row, and has no more than k + 1.
    """
    one, width = cells.data[0], len(model.free) + 1
    scale = np.sqrt(cells.weight_sum.sum(1, keepdims=True) / cells.weight_sum).ravel()[cells.cell]
    rows = model.rows(one, cells.centred, cells.data[-1], cells.cell % model.arms)
    rows *= scale
    rows, one = rows.reshape(width, draws, -1), (one * scale).reshape(draws, -1)
    lengths = cells.lengths.sum(1)[: len(cells.lengths) // draws]
    new_lengths = np.minimum(lengths - 1, width)
    starts, out = new_lengths.cumsum() - new_lengths, np.empty((draws, width, new_lengths.sum()))
    for strata, positions in equal_size_groups(lengths, block_rows(width * draws), split=False):
        # Householder's reflection turns the constant into the first row, which is then dropped.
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
    """The coefficients without each stratum, of shape (draws, strata, k).

    ``others`` counts the other strata's rows less their number, and ``level`` is their mean
    outcome.
    """
    draws, penalties, rank = path.shrinkage.shape
    t, y = transpose(matmul(transpose(path.basis), rows[:, :-1])), rows[:, -1]
    # Past this leverage a refit keeps more digits. But under ridge with many columns every stratum
    # is past it, and the refits would take long.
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
        error = np.linalg.solve(annihilator, residual[..., None])[..., 0]
        by_penalty = shrinkage * ty - matvec(transpose(shrunk), error)
        if penalties > 1:
            penalised_rss = path.penalised_rss[:, None]
            log_det_term = path.log_det_term[:, None] - np.linalg.slogdet(annihilator)[1] / 2
            rss_without = np.maximum(penalised_rss - dot(residual, error), EPS * penalised_rss)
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
    """Each stratum that alone informs some slope, the draws in which it does, and the other rows.

    The closed form divides by zero there. In one draw there are no more of them than regressors.
    """
    row_stratum, ever_refit = np.arange(len(lengths)).repeat(lengths), np.array(needs_refit.any(0))
    if ever_refit.any():
        common, separate = _compress(rows[..., ~ever_refit[row_stratum]]), ever_refit[row_stratum]
        rows, row_stratum = rows[..., separate], row_stratum[separate]
        for stratum in np.flatnonzero(ever_refit).tolist():
            selected = needs_refit[:, stratum]
            others = rows[selected][..., row_stratum != stratum]
            yield stratum, selected, np.dstack([common[selected], others])
