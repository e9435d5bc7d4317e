"""Residuals, leverages and weights of each row, given the fit, one block at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ._linalg import Array, divide, dot, flip
from ._sample import Sample, blocks
from .solver import Fit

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


def _maps(fit: Fit) -> tuple[Array, Array]:
    """Matrices that take ``[1, x, y]`` to ``[1, w, y]``, and that to ``[a, basis, e]``."""
    groups, arms, p = fit.w_mean.shape
    whiten = np.zeros((groups, p + 2, p + 2))
    whiten[:, 0, 0] = whiten[:, -1, -1] = 1
    whiten[:, 1:-1, 1:-1] = flip(fit.whitening.matrix)
    whiten[:, 1:-1, 0] = -dot(whiten[:, 1:-1, 1:-1], fit.whitening.mean[:, None])

    load = loadings(fit)
    width = load.shape[-1] - p
    project = np.zeros((groups, arms, 2 * width + p + 1, p + 2))
    basis = project[:, :, width:-1]
    basis[..., 0] = load
    basis[:, :, width:, 1:-1] = flip(fit.root)
    project[:, :, :width] = (load[:, :, None] if fit.interacted else load[:, None]) @ basis
    project[:, :, -1, 0] = dot(fit.w_mean, fit.slope) - fit.y_mean
    project[:, :, -1, 1:-1] = -fit.slope
    project[:, :, -1, -1] = 1
    return whiten, per_cell(project)


def row_blocks(sample: Sample, fit: Fit) -> Iterator[Rows]:
    """Go through the rows again, now with the fit at hand."""
    arms = fit.size.shape[1]
    width = 1 if fit.interacted else arms
    whiten, project = _maps(fit)
    for cells, positions, data in blocks(sample):
        white = whiten[cells // arms] @ data
        out = project[cells] @ white
        basis, w = out[:, width:-1], white[:, 1:-1]
        h = np.einsum("mil,mil->ml", basis, basis)
        yield Rows(
            cells=cells,
            positions=positions,
            z=white[:, :-1],
            basis=basis,
            a=out[:, :width],
            y=data[:, -1],
            e=np.ascontiguousarray(out[:, -1]),
            h=h,
            distance=np.einsum("mil,mil->ml", w, w),
            inflate=divide(1.0, 1 - h, h <= LEVERAGE_ONE),
        )


def refit_errors(rows: Rows, fit: Fit) -> Array:
    """Each row's prediction error from the interacted fit without it, also at leverage one."""
    errors = rows.e * rows.inflate
    cell, row = np.nonzero(rows.h > LEVERAGE_ONE)
    for k in np.unique(cell):
        # Without the row, the slopes lose the one direction g = ∂b/∂y_i that it alone informed.
        at = np.unravel_index(rows.cells[k], fit.size.shape)
        alone = row[cell == k]
        g = rows.basis[k, 1:][:, alone].T @ fit.root[at].T
        length = dot(g, g)
        errors[k, alone] = divide(g @ fit.slope[at], length, length > 0)
    return errors
