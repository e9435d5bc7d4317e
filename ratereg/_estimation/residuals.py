"""Residuals, leverages and weights of each row, given the fit, one block at a time."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._base.limits import LEVERAGE_ONE
from .._base.linalg import Array, divide, dot, matmul, matvec, transform, transpose
from .._base.sorted_rows import SortedRows, blocks
from ..solver import ArmFits, Whitening


class Block(NamedTuple):
    """One block of m cells by L rows. With weights, all is that of the rows times their roots.

    Attributes
    ----------
    cells : (m,)
    positions : (m, L)
    z : (m, 1 + p, L)
        ``(1, w)``.
    basis : (m, 1 + p, L)
        The row of an orthonormal basis of the model. Other arms have zeros in these columns,
        except that in the additive model all share the last p.
    y, e, h, distance : (m, L)
        The outcome, the residual, the leverage, and H = w·w.
    inflate : (m, L)
        ``1 / (1 - h)``, or zero at leverage one.
    """

    cells: Array
    positions: Array
    z: Array
    basis: Array
    y: Array
    e: Array
    h: Array
    distance: Array
    inflation: Array


def per_cell(values: Array) -> Array:
    """Join the stratum and arm axes."""
    return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])


def minus_control(values: Array) -> Array:
    """Each treated arm's values less the control's; the leading axes are (strata, arms)."""
    return values[:, 1:] - values[:, :1]


def loadings(fits: ArmFits) -> Array:
    """The weights of each arm mean in the basis of its cell, of shape (strata, arms, 1 + p)."""
    return np.concatenate([1 / np.sqrt(fits.weight_sum)[..., None], fits.mean_offset], axis=-1)


def slope_maps(fits: ArmFits) -> tuple[Array, Array]:
    """How a row bears on the additive model's effects through the slopes, in few coordinates.

    The first map goes from the shared basis to the coordinates, and the second on to the effects.
    There are as many coordinates as effects or as covariates, whichever is fewer.
    """
    offsets = minus_control(fits.mean_offset)
    strata, effects, p = offsets.shape
    identity = np.broadcast_to(np.eye(min(effects, p)), (strata, min(effects, p), min(effects, p)))
    return (offsets, identity) if effects <= p else (identity, offsets)


def _whitening_matrix(whitening: Whitening) -> Array:
    """Each stratum's matrix from ``[1, x, y]`` to ``[1, w, y]``."""
    groups, p = whitening.mean.shape
    matrix = np.zeros((groups, p + 2, p + 2))
    matrix[:, 0, 0] = matrix[:, -1, -1] = 1
    matrix[:, 1:-1, 1:-1] = transpose(whitening.matrix)
    matrix[:, 1:-1, 0] = -matvec(transpose(whitening.matrix), whitening.mean)
    return matrix


def _projection_matrix(fits: ArmFits) -> Array:
    """Each cell's matrix from ``[1, w, y]`` to ``[1 / √n_t, the rest of the basis, e]``."""
    q = fits.w_mean.shape[-1] + 2
    matrix = np.zeros((*fits.size.shape, q, q))
    matrix[..., 0, 0] = 1 / np.sqrt(fits.weight_sum)
    matrix[..., 1:-1, 0] = fits.mean_offset
    matrix[..., 1:-1, 1:-1] = transpose(fits.root)
    matrix[..., -1, 0] = -fits.intercept
    matrix[..., -1, 1:-1] = -fits.slope
    matrix[..., -1, -1] = 1
    return per_cell(matrix)


def fitted_blocks(rows: SortedRows, fits: ArmFits, size: float = 1) -> Iterator[Block]:
    """Go through the rows again, now with the fit at hand."""
    arms = fits.size.shape[1]
    whitener = None if fits.whitening.applied else _whitening_matrix(fits.whitening)
    projector = _projection_matrix(fits)
    lower = not np.triu(projector.any(0), 1).any()
    overwrite = not rows.cached_blocks
    for cells, positions, data in blocks(rows, size):
        whitened = data
        if whitener is not None:
            whitened = transform(whitener[cells // arms], data, True, overwrite)
        # Fresh memory costs as much as the product does.
        buffer = data if overwrite and whitened is not data else None
        out = transform(projector[cells], whitened, lower, buffer=buffer)
        basis, e = out[:, :-1], np.ascontiguousarray(out[:, -1])
        z, w, y = whitened[:, :-1], whitened[:, 1:-1], whitened[:, -1]
        h, distance = np.einsum("mil,mil->ml", basis, basis), np.einsum("mil,mil->ml", w, w)
        inflation = (h <= LEVERAGE_ONE) / (1 - np.minimum(h, LEVERAGE_ONE))
        yield Block(cells, positions, z, basis, y, e, h, distance, inflation)


def weight_function(fits: ArmFits) -> Callable[[Block], Array]:
    """A function that gives a block's a, each row's weight in its OLS arm mean: (m, A, L).

    In the additive model that is ``1 / n_t``, and then the coordinates of `slope_maps`.
    """
    loading, arms = per_cell(loadings(fits)), fits.size.shape[1]
    if fits.interacted:
        return lambda block: np.einsum("mi,mil->ml", loading[block.cells], block.basis)[:, None]
    to_coordinates = slope_maps(fits)[0]
    return lambda block: np.hstack([
        block.basis[:, :1] * loading[block.cells, :1, None],
        matmul(to_coordinates[block.cells // arms], block.basis[:, 1:]),
    ])  # fmt: skip


def write_per_row(out: Array, rows: SortedRows, block: Block) -> None:
    """Put a block's residuals and leverages into ``out``, in the user's row order."""
    index = rows.order[block.positions]
    out[0, index], out[1, index] = block.e / block.z[:, 0], block.h


def refit_errors(block: Block, fits: ArmFits) -> Array:
    """Each row's prediction error from the interacted fit without it, also at leverage one."""
    errors = block.e * block.inflation
    leverage_one = block.h > LEVERAGE_ONE
    if leverage_one.any():
        # Without the row, the slopes lose the one direction g = ∂b/∂y_i that it alone informed.
        affected = np.flatnonzero(leverage_one.any(1))
        order = np.argsort(~leverage_one[affected], axis=1, kind="stable")
        index = affected[:, None], order[:, : leverage_one.sum(1).max()]
        cells = block.cells[affected]
        g = transpose(block.basis[:, 1:])[index] @ transpose(per_cell(fits.root)[cells])
        if fits.whitening.has_cluster_size:
            g[..., 0] *= g[..., 0] ** 2 > LEVERAGE_ONE * dot(g, g)
        g_sq = dot(g, g)
        refit = divide(matvec(g, per_cell(fits.slope)[cells]), g_sq, g_sq > 0)
        errors[index] = np.where(leverage_one[index], refit, errors[index])
    return errors
