"""Each row's residual, leverage and weight in a fitted regression, computed block by block."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._base.limits import LEVERAGE_ONE
from .._base.linalg import Array, contract, divide, dot, matmul, matvec, transform, transpose
from .._base.sorted_rows import SortedRows, blocks
from ..solver import Solution, Whitening


class Block(NamedTuple):
    """A block of m cells by L rows. With weights, each row is first multiplied by √weight.

    Attributes
    ----------
    cells, targets : (m,)
        The flat cell numbers, and the cells whose sums the block adds to. The two differ only with
        several outcomes, each of which has its own copy of the cells.
    positions : (m, L)
        The rows' positions in the sorted order.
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
    on_constant = 1 / np.sqrt(solution.weight_sum)[..., None]
    return np.concatenate([on_constant, solution.mean_offset], axis=-1)


def slope_maps(solution: Solution) -> tuple[Array, Array]:
    """Factor the additive model's map from the shared basis columns to the effects.

    The first factor maps the basis to intermediate coordinates, and the second maps these to the
    effects. There are as many coordinates as effects or as covariates, whichever is fewer.
    """
    offsets = minus_control(solution.mean_offset)
    strata, effects, p = offsets.shape
    coordinates = min(effects, p)
    identity = np.broadcast_to(np.eye(coordinates), (strata, coordinates, coordinates))
    if effects <= p:
        return offsets, identity
    return identity, offsets


def _whitening_matrix(whitening: Whitening) -> Array:
    """Each stratum's matrix from ``[1, x, y]`` to ``[1, w, y]``."""
    strata, p = whitening.mean.shape
    matrix = np.zeros((strata, p + 2, p + 2))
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
    whitener = (
        None if solution.whitening.rows_are_whitened else _whitening_matrix(solution.whitening)
    )
    projector = _projection_matrix(solution)
    lower_triangular = not np.triu(projector.any(0), 1).any()
    q = projector.shape[-1]
    several_outcomes = rows.y.ndim > 1
    overwrite = not (rows.cached_blocks or several_outcomes)
    for cells, positions, columns in blocks(rows, size):
        # With several outcomes, this is [1, x, y] for the first of them.
        data = columns[:, :q]
        whitened = data
        if whitener is not None:
            whitened = transform(whitener[cells // arms], data, lower=True, overwrite=overwrite)
        # Allocating memory takes as long as the product itself, so reuse the block if possible.
        buffer = data if overwrite and whitened is not data else None
        projected = transform(projector[cells], whitened, lower_triangular, buffer=buffer)
        basis = projected[:, :-1]
        z = whitened[:, :-1]
        w = z[:, 1:]
        h = contract("mil,mil->ml", basis, basis)
        if several_outcomes:
            targets = cells + rows.counts.size * np.arange(len(rows.y))[:, None]
            outcomes = columns[:, q - 1 :]
            # The last row of each outcome's projector holds minus its coefficients.
            e = matmul(projector[targets.T, -1, :-1], z)
            e += outcomes
            e = e.swapaxes(0, 1)
            y = outcomes.swapaxes(0, 1)
        else:
            targets = cells
            e = np.ascontiguousarray(projected[:, -1])
            y = whitened[:, -1]
        yield Block(
            cells=cells,
            positions=positions,
            z=z,
            basis=basis,
            y=y,
            e=e,
            h=h,
            distance=contract("mil,mil->ml", w, w),
            # The numerator is zero at leverage one, and one elsewhere.
            inflation=(h <= LEVERAGE_ONE) / (1 - np.minimum(h, LEVERAGE_ONE)),
            targets=targets,
        )


def weight_function(solution: Solution) -> Callable[[Block], Array]:
    """A function from a block to a, each row's weight in its OLS arm mean, of shape (m, A, L).

    A is 1 in the interacted model. In the additive model, the A entries are ``1 / n_t`` followed by
    the intermediate coordinates of `slope_maps`.
    """
    loading = per_cell(loadings(solution))

    def interacted_weights(block: Block) -> Array:
        return contract("mi,mil->ml", loading[block.cells], block.basis)[:, None]

    if solution.interacted:
        return interacted_weights
    arms = solution.size.shape[1]
    to_coordinates, _ = slope_maps(solution)

    def additive_weights(block: Block) -> Array:
        via_mean = block.basis[:, :1] * loading[block.cells, :1, None]
        via_slopes = matmul(to_coordinates[block.cells // arms], block.basis[:, 1:])
        return np.hstack([via_mean, via_slopes])

    return additive_weights


def write_per_row(out: Array, rows: SortedRows, block: Block) -> None:
    """Write a block's residuals and leverages to ``out``, in the user's row order."""
    index = rows.order[block.positions]
    # Dividing by the constant column removes the factor of √weight.
    out[0, index] = block.e / block.z[:, 0]
    out[1, index] = block.h


def refit_errors(block: Block, solution: Solution) -> Array:
    """The interacted model's leave-one-out residuals, equal to a refit's even at leverage one."""
    errors = block.e * block.inflation
    leverage_one = block.h > LEVERAGE_ONE
    if not leverage_one.any():
        return errors
    # Select the rows of leverage one. A cell that has fewer than another is padded with other rows.
    affected = np.flatnonzero(leverage_one.any(1))
    order = np.argsort(~leverage_one[affected], axis=1, kind="stable")
    selected = affected[:, None], order[:, : leverage_one.sum(1).max()]
    # Without the row, the slopes b are not identified in the direction g = ∂b/∂y_i.
    root = per_cell(solution.root)[block.cells[affected]]
    g = transpose(block.basis[:, 1:])[selected] @ transpose(root)
    if solution.whitening.has_size_column:
        # The slope on cluster size is not part of the norm, unless g has no other component.
        g[..., 0] *= g[..., 0] ** 2 > LEVERAGE_ONE * dot(g, g)
    g_sq = dot(g, g)
    slopes = per_cell(solution.slope)[block.targets[..., affected]]
    refit = divide(matvec(g, slopes), g_sq, g_sq > 0)
    in_every_outcome = (..., *selected)
    errors[in_every_outcome] = np.where(leverage_one[selected], refit, errors[in_every_outcome])
    return errors
