"""Each row's residual, leverage and weight in a fitted regression, computed block by block."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._base.limits import LEVERAGE_ONE
from .._base.linalg import Array, divide, dot, matmul, matvec, transform, transpose
from .._base.sorted_rows import SortedRows, blocks
from ..solver import Solution, Whitening


class Block(NamedTuple):
    """A block of m cells by L rows. With weights, each row is first multiplied by √weight.

    Attributes
    ----------
    cells, targets : (m,)
        The flat cell numbers, and the cells whose sums the block adds to.
    positions : (m, L)
    z : (m, 1 + p, L)
        ``(1, w)``.
    basis : (m, 1 + p, L)
        The rows of an orthonormal basis of the model. The other arms are zero in these columns,
        except that all arms share the last p columns in the additive model.
    y, e, h, distance : (m, L)
        The outcome, the residual, the leverage, and the squared Mahalanobis distance H = w·w.
    inflation : (m, L)
        ``1 / (1 - h)``, or zero at leverage one.

    With several outcomes, ``targets``, ``y`` and ``e`` have a further leading axis for those.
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
    targets: Array


def per_cell(values: Array) -> Array:
    """Flatten the stratum and arm axes into one axis of cells."""
    return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])


def minus_control(values: Array) -> Array:
    """Treated minus control, for values whose leading axes are (strata, arms)."""
    return values[:, 1:] - values[:, :1]


def loadings(solution: Solution) -> Array:
    """The row weights a of each arm mean, in its cell's basis, of shape (strata, arms, 1 + p)."""
    return np.concatenate(
        [1 / np.sqrt(solution.weight_sum)[..., None], solution.mean_offset], axis=-1
    )


def slope_maps(solution: Solution) -> tuple[Array, Array]:
    """Factor the additive model's map from the shared basis columns to the effects.

    The first factor maps the basis to intermediate coordinates, and the second maps these to the
    effects. There are as many coordinates as effects or as covariates, whichever is fewer.
    """
    offsets = minus_control(solution.mean_offset)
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


def _projection_matrix(solution: Solution) -> Array:
    """Each cell's matrix from ``[1, w, y]`` to ``[basis, e]``, as in `Block`."""
    q = solution.w_mean.shape[-1] + 2
    matrix = np.zeros((*solution.size.shape, q, q))
    matrix[..., 0, 0] = 1 / np.sqrt(solution.weight_sum)
    matrix[..., 1:-1, 0] = solution.mean_offset
    matrix[..., 1:-1, 1:-1] = transpose(solution.root)
    matrix[..., -1, 0] = -solution.intercept
    matrix[..., -1, 1:-1] = -solution.slope
    matrix[..., -1, -1] = 1
    return per_cell(matrix)


def fitted_blocks(rows: SortedRows, solution: Solution, size: float = 1) -> Iterator[Block]:
    """Read the rows again, and yield each block with its residuals and leverages."""
    arms = solution.size.shape[1]
    whitener = None if solution.whitening.applied else _whitening_matrix(solution.whitening)
    projector = _projection_matrix(solution)
    lower = not np.triu(projector.any(0), 1).any()
    q, several = projector.shape[-1], rows.y.ndim > 1
    overwrite = not (rows.cached_blocks or several)
    for cells, positions, columns in blocks(rows, size):
        whitened = data = columns[:, :q]
        if whitener is not None:
            whitened = transform(whitener[cells // arms], data, True, overwrite)
        # Allocating memory takes as long as the product itself, so reuse the block if possible.
        buffer = data if overwrite and whitened is not data else None
        out = transform(projector[cells], whitened, lower, buffer=buffer)
        basis, e = out[:, :-1], np.ascontiguousarray(out[:, -1])
        z, w, y = whitened[:, :-1], whitened[:, 1:-1], whitened[:, -1]
        h, distance = np.einsum("mil,mil->ml", basis, basis), np.einsum("mil,mil->ml", w, w)
        inflation = (h <= LEVERAGE_ONE) / (1 - np.minimum(h, LEVERAGE_ONE))
        targets = cells
        if several:
            targets = cells + rows.counts.size * np.arange(len(rows.y))[:, None]
            e = matmul(projector[targets.T, -1, :-1], z)
            e += columns[:, q - 1 :]
            y, e = columns[:, q - 1 :].swapaxes(0, 1), e.swapaxes(0, 1)
        yield Block(cells, positions, z, basis, y, e, h, distance, inflation, targets)


def weight_function(solution: Solution) -> Callable[[Block], Array]:
    """A function from a block to a, each row's weight in its OLS arm mean, of shape (m, A, L).

    A is 1 in the interacted model. In the additive model, the A entries are ``1 / n_t`` followed by
    the intermediate coordinates of `slope_maps`.
    """
    loading, arms = per_cell(loadings(solution)), solution.size.shape[1]
    if solution.interacted:
        return lambda block: np.einsum("mi,mil->ml", loading[block.cells], block.basis)[:, None]
    to_coordinates = slope_maps(solution)[0]
    return lambda block: np.hstack([
        block.basis[:, :1] * loading[block.cells, :1, None],
        matmul(to_coordinates[block.cells // arms], block.basis[:, 1:]),
    ])  # fmt: skip


def write_per_row(out: Array, rows: SortedRows, block: Block) -> None:
    """Write a block's residuals and leverages to ``out``, in the user's row order."""
    index = rows.order[block.positions]
    out[0, index], out[1, index] = block.e / block.z[:, 0], block.h


def refit_errors(block: Block, solution: Solution) -> Array:
    """The interacted model's leave-one-out residuals, equal to a refit's even at leverage one."""
    errors = block.e * block.inflation
    leverage_one = block.h > LEVERAGE_ONE
    if leverage_one.any():
        # Without the row, the slopes are not identified in the direction g = ∂b/∂y_i.
        affected = np.flatnonzero(leverage_one.any(1))
        order = np.argsort(~leverage_one[affected], axis=1, kind="stable")
        index = affected[:, None], order[:, : leverage_one.sum(1).max()]
        cells = block.cells[affected]
        g = transpose(block.basis[:, 1:])[index] @ transpose(per_cell(solution.root)[cells])
        if solution.whitening.has_size_column:
            g[..., 0] *= g[..., 0] ** 2 > LEVERAGE_ONE * dot(g, g)
        g_sq = dot(g, g)
        slopes = per_cell(solution.slope)[block.targets[..., affected]]
        refit, place = divide(matvec(g, slopes), g_sq, g_sq > 0), (..., *index)
        errors[place] = np.where(leverage_one[index], refit, errors[place])
    return errors
