"""One regression over all strata, and its slopes without each of them, in closed form.

The regressors are the treated arms' dummies and the centred covariates, with the strata absorbed.
Least squares is the case of one penalty, zero. The leading axis is the assignment.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base.limits import LEVERAGE_ONE
from .._base.linalg import EPS, Array, divide, dot, matmul, matvec, r_factor, thin_svd, transpose
from .._base.sorted_rows import block_rows, equal_size_groups
from ..solver import Whitening
from .first_pass import CellRows
from .ridge import posterior


class Regressors(NamedTuple):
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

    arms: int
    interacted: bool
    free: Array
    rest: Array
    size: Array
    flat: float
    penalties: Array

    def rows(self, one: Array, x: Array, y: Array, arm: Array) -> Array:
        """The regressors and the outcome, of shape (k + 1, rows)."""
        out, own = np.empty((len(self.free) + 1, len(y))), arm == np.arange(self.arms)[:, None]
        out[: self.arms - 1], out[-1] = own[1:] * one, y
        slopes = out[self.arms - 1 : -1].reshape(-1, *x.shape)
        np.multiply(x, own[:, None] if self.interacted else 1, out=slopes)
        return out

    def slopes(self, coefficients: Array) -> Array:
        """Each arm's slopes, of shape (fits, arms, p)."""
        slopes = coefficients[..., self.arms - 1 :]
        slopes = slopes.reshape(slopes[..., 0].size, self.arms if self.interacted else 1, -1)
        return np.broadcast_to(slopes, (len(slopes), self.arms, slopes.shape[-1]))


def regressors(
    whitening: Whitening, counts: Array, weight_sum: float, interacted: bool, penalties: Array
) -> Regressors:
    """Those of a model: whitened for least squares, and scaled as z for ridge."""
    arms, kept = counts.shape[1], whitening.kept[0]
    sets = np.eye(arms if interacted else 1)
    has_cluster_size = kept & (np.arange(len(kept)) < whitening.has_cluster_size)
    others, scales = kept & ~has_cluster_size, np.diag(divide(1.0, whitening.sd[0], kept))
    maps = scales / np.sqrt(max(others.sum(), 1)) if penalties[0] else whitening.matrix[0]
    dummies = ((arms - 1, 0), (0, 0))
    free = np.pad(np.kron(sets, scales[:, has_cluster_size]), dummies)
    return Regressors(
        arms=arms,
        interacted=interacted,
        free=np.hstack([np.eye(len(free), arms - 1), free]),
        rest=np.pad(np.kron(sets, maps[:, others]), dummies),
        size=np.append(np.zeros(arms - 1), np.tile(whitening.sd[0, has_cluster_size], len(sets))),
        flat=max(float(whitening.flat[0]), 1e-9) * np.sqrt(weight_sum * arms),
        penalties=penalties,
    )


@dataclass(frozen=True)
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

    basis: Array
    shrink: Array
    spread: Array
    signal: Array
    squares: Array
    evidence: Array
    rest: Array
    free: Array
    unknown: Array

    def average(self, contrasts: Array | int) -> Array:
        """``shrink`` averaged over the penalties, given the rows less the strata."""
        weights = posterior(self.evidence, self.squares, contrasts - self.free)
        return matvec(transpose(self.shrink), weights)

    def coefficients(self, contrasts: Array | int, level: Array) -> Array:
        """The average fit, with the mean outcome ``level`` for a slope on the size it lacks."""
        fitted = matvec(self.basis, self.average(contrasts) * self.signal)
        return fitted + level[:, None] * self.unknown


def _condensed(rows: Array) -> Array:
    """As few rows as have the same cross-products."""
    if rows.shape[-1] <= rows.shape[-2]:
        return rows
    return transpose(r_factor(rows.reshape(-1, *rows.shape[-2:]))).reshape(*rows.shape[:-1], -1)


def pooled_path(rows: Array, model: Regressors) -> PooledPath:
    """Solve for every penalty, from rows of shape (fits, k + 1, rows)."""
    rows = transpose(_condensed(rows))
    x, y = rows[..., :-1], rows[..., -1]
    u, s, vt = thin_svd(x @ model.free)
    varies = s > model.flat
    u, vt = u * varies[:, None], vt * varies[..., None]
    free = model.free @ transpose(vt) * divide(1.0, s, varies)[:, None]
    unknown = (model.size - matvec(transpose(vt), vt @ model.size)) @ model.free.T
    first, z = matvec(transpose(u), y), matmul(x, model.rest)
    overlap = transpose(u) @ z
    y, z = y - matvec(u, first), z - u @ overlap
    u, s, vt = thin_svd(z)
    s = s * (s > model.flat)
    along = matvec(transpose(u), y) * (s > 0)
    rest, penalties = np.square(y - matvec(u, along)).sum(1), model.penalties[:, None]
    shrink = divide(1.0, s[:, None] ** 2 + penalties, s[:, None] > 0)
    squares = rest[:, None] + model.penalties * matvec(shrink, along**2)
    unshrunk = np.broadcast_to(varies[:, None], (*shrink.shape[:2], varies.shape[1]))
    return PooledPath(
        basis=np.concatenate([free, matmul(model.rest - free @ overlap, transpose(vt))], axis=-1),
        shrink=np.concatenate([unshrunk, shrink], axis=-1),
        spread=np.hstack([varies, s**2]),
        signal=np.hstack([first, s * along]),
        # Any number serves for a constant outcome, whose slopes are all zero.
        squares=np.where(squares[:, :1] > 1e-250, squares, 1.0),
        evidence=-np.log1p(divide(s[:, None] ** 2, penalties, penalties > 0)).sum(2) / 2,
        rest=rest,
        free=varies.sum(1),
        unknown=unknown,
    )


def absorbed(cells: CellRows, model: Regressors, draws: int) -> tuple[Array, Array]:
    """The weighted rows with the strata's effects taken out, and how many each stratum has.

    The rows have the shape (draws, k + 1, rows). A stratum loses one to its effect, so that a pair
    is a single row, and has no more than k + 1.
    """
    one, width = cells.data[0], len(model.free) + 1
    scale = np.sqrt(cells.weight_sum.sum(1, keepdims=True) / cells.weight_sum).ravel()[cells.cell]
    rows = model.rows(one, cells.centred, cells.data[-1], cells.cell % model.arms)
    rows *= scale
    rows, one = rows.reshape(width, draws, -1), (one * scale).reshape(draws, -1)
    before = cells.lengths.sum(1)[: len(cells.lengths) // draws]
    after = np.minimum(before - 1, width)
    starts, out = after.cumsum() - after, np.empty((draws, width, after.sum()))
    for strata, at in equal_size_groups(before, block_rows(width * draws), split=False):
        # Householder's reflection turns the constant into the first row, which is then dropped.
        u, block = one[:, at], rows[:, :, at]
        u /= np.sqrt(dot(u, u))[..., None]
        lead = u[..., 0]
        pull = (dot(block, u) + np.copysign(1, lead) * block[..., 0]) / (1 + np.abs(lead))
        block = _condensed(np.moveaxis(block[..., 1:] - pull[..., None] * u[..., 1:], 0, 2))
        out[:, :, starts[strata, None] + np.arange(block.shape[-1])] = block.swapaxes(1, 2)
    return out, after


def without_each(
    rows: Array, lengths: Array, model: Regressors, path: PooledPath, others: Array, level: Array
) -> Array:
    """The coefficients without each stratum, of shape (draws, strata, k).

    ``others`` counts the other strata's rows less their number, and ``level`` is their mean
    outcome.
    """
    draws, penalties, rank = path.shrink.shape
    t, y = transpose(matmul(transpose(path.basis), rows[:, :-1])), rows[:, -1]
    # Past this leverage a refit keeps more digits. But under ridge with many columns every stratum
    # is past it, and the refits would take long.
    most = LEVERAGE_ONE if penalties > 1 and rank > 20 else 1 - 1e-4
    shrink, signal = path.shrink[:, None], path.signal[:, None, None]
    found, alone = np.empty((draws, len(lengths), rank)), np.zeros((draws, len(lengths)), bool)
    for strata, at in equal_size_groups(lengths, block_rows(draws * penalties * rank), split=False):
        # The shapes are (draws, strata, penalties, rows, rows or r).
        own = t[:, at][:, :, None]
        shrunk = own * shrink[..., None, :]
        hat, residual = shrunk @ transpose(own), y[:, at][:, :, None] - matvec(shrunk, signal)
        lone = np.trace(hat[:, :, 0], axis1=-2, axis2=-1) > most
        lone[lone] = np.linalg.eigvalsh(hat[lone, 0])[:, -1] > most
        hat[lone], alone[:, strata] = 0, lone
        spare = np.eye(at.shape[1]) - hat
        error = np.linalg.solve(spare, residual[..., None])[..., 0]
        each = shrink * signal - matvec(transpose(shrunk), error)
        if penalties > 1:
            squares = path.squares[:, None]
            evidence = path.evidence[:, None] - np.linalg.slogdet(spare)[1] / 2
            left = np.maximum(squares - dot(residual, error), EPS * squares)
            each *= posterior(evidence, left, others[strata] - path.free[:, None])[..., None]
        found[:, strata] = each.sum(2)
    out = matmul(found, transpose(path.basis))
    if path.unknown.any():
        out += level[..., None] * path.unknown[:, None]
    for stratum, some, rest in _refits(rows, lengths, alone):
        out[some, stratum] = pooled_path(rest, model).coefficients(
            others[stratum], level[some, stratum]
        )
    return out


def _refits(rows: Array, lengths: Array, alone: Array) -> Iterator[tuple[int, Array, Array]]:
    """Each stratum that alone informs some slope, the draws in which it does, and the other rows.

    The closed form divides by zero there. In one draw there are no more of them than regressors.
    """
    owner, ever = np.arange(len(lengths)).repeat(lengths), np.array(alone.any(0))
    if ever.any():
        common, apart = _condensed(rows[..., ~ever[owner]]), ever[owner]
        rows, owner = rows[..., apart], owner[apart]
        for stratum in np.flatnonzero(ever).tolist():
            some = alone[:, stratum]
            yield stratum, some, np.dstack([common[some], rows[some][..., owner != stratum]])
