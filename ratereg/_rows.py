"""Residuals, leverages and weights of each row, given the fit, one block at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ._linalg import Array, apply, divide, dot, flip, product, transform
from ._sample import Sample, blocks, stride
from .solver import Fit, Whitening

# Above this, a row counts as fitted exactly.
LEVERAGE_ONE = 1 - 1e-8


class Rows(NamedTuple):
    """One block of m cells by L rows.

    A row bears on ``A`` arm means: its own in the interacted model, all in the additive one.

    Attributes
    ----------
    cells : (m,)
    positions : (m, L)
    z : (m, 1 + p, L)
        ``(1, w)``.
    basis : (m, A + p, L)
        The row of an orthonormal basis of the model.
    a : (m, A, L)
        The row's weight in each OLS arm mean.
    y, e, h, distance : (m, L)
        The outcome, the residual, the leverage, and H = w·w.
    inflate : (m, L)
        ``1 / (1 - h)``, or zero at leverage one.
    """

    cells: Array
    positions: Array
    z: Array
    basis: Array
    a: Array
    y: Array
    e: Array
    h: Array
    distance: Array
    inflate: Array


def per_cell(values: Array) -> Array:
    """Join the population and arm axes."""
    return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])


def loadings(fit: Fit) -> Array:
    """The weights of each arm mean in the basis of `Rows`, of shape (populations, arms, A + p)."""
    own = 1 / np.sqrt(fit.size)[..., None]
    if not fit.interacted:
        own = own * np.eye(fit.size.shape[1])
    return np.concatenate([own, fit.mean_offset], axis=-1)


def _whitener(whitening: Whitening) -> Array:
    """Each population's matrix from ``[1, x, y]`` to ``[1, w, y]``."""
    groups, p = whitening.mean.shape
    matrix = np.zeros((groups, p + 2, p + 2))
    matrix[:, 0, 0] = matrix[:, -1, -1] = 1
    matrix[:, 1:-1, 1:-1] = flip(whitening.matrix)
    matrix[:, 1:-1, 0] = -apply(flip(whitening.matrix), whitening.mean)
    return matrix


def _projector(fit: Fit) -> Array:
    """Each cell's matrix from ``[1, w, y]`` to ``[1 / √n_t, the rest of the basis, e]``."""
    q = fit.w_mean.shape[-1] + 2
    matrix = np.zeros((*fit.size.shape, q, q))
    matrix[..., 0, 0] = 1 / np.sqrt(fit.size)
    matrix[..., 1:-1, 0] = fit.mean_offset
    matrix[..., 1:-1, 1:-1] = flip(fit.root)
    matrix[..., -1, 0] = -fit.intercept
    matrix[..., -1, 1:-1] = -fit.slope
    matrix[..., -1, -1] = 1
    return per_cell(matrix)


def row_blocks(sample: Sample, fit: Fit) -> Iterator[Rows]:
    """Go through the rows again, now with the fit at hand."""
    arms = fit.size.shape[1]
    whitener = None if fit.whitening.done else _whitener(fit.whitening)
    projector, load = _projector(fit), loadings(fit)
    lower = not np.triu(projector.any(0), 1).any()
    for cells, positions, data in blocks(sample):
        white = data
        if whitener is not None:
            white = transform(whitener[cells // arms], data, True, overwrite=not sample.held)
        out = transform(projector[stride(cells)], white, lower)
        basis, w = out[:, :-1], white[:, 1:-1]
        h = np.einsum("mil,mil->ml", basis, basis)
        if fit.interacted:
            a = np.einsum("mi,mil->ml", per_cell(load)[cells], basis)[:, None]
        else:
            constants = np.eye(arms)[cells % arms, :, None] * basis[:, :1]
            basis = np.concatenate([constants, basis[:, 1:]], axis=1)
            a = product(load[cells // arms], basis)
        yield Rows(
            cells=cells,
            positions=positions,
            z=white[:, :-1],
            basis=basis,
            a=a,
            y=white[:, -1],
            e=np.ascontiguousarray(out[:, -1]),
            h=h,
            distance=np.einsum("mil,mil->ml", w, w),
            inflate=(h <= LEVERAGE_ONE) / (1 - np.minimum(h, LEVERAGE_ONE)),
        )


def refit_errors(rows: Rows, fit: Fit) -> Array:
    """Each row's prediction error from the interacted fit without it, also at leverage one."""
    errors = rows.e * rows.inflate
    alone = rows.h > LEVERAGE_ONE
    if alone.any():
        # Without the row, the slopes lose the one direction g = ∂b/∂y_i that it alone informed.
        some = np.flatnonzero(alone.any(1))
        first = np.argsort(~alone[some], axis=1, kind="stable")[:, : alone.sum(1).max()]
        at, cells = (some[:, None], first), rows.cells[some]
        g = flip(rows.basis[:, 1:])[at] @ flip(per_cell(fit.root)[cells])
        length = dot(g, g)
        refit = divide(apply(g, per_cell(fit.slope)[cells]), length, length > 0)
        errors[at] = np.where(alone[at], refit, errors[at])
    return errors
