"""Remove the leave-one-stratum-out slopes that no comparison within an arm identifies.

Suppose that all controls with a rare trait are in one stratum. Without that stratum the trait is
constant among the controls, but the centred trait is not: it differs a little between the strata.
The interacted regression then fits the controls' slope to differences between the strata's effects,
and the slope can be enormous. Such a slope is set to zero here, as a minimum-norm solution would.

The rule uses only the other strata, so the leave-one-out estimator stays exactly unbiased.
"""

import numpy as np

from .._base.linalg import Array, divide, dot, matmul, matvec, transpose
from ..solver import Whitening
from .first_pass import CellRows
from .residuals import per_cell

# In cells that are smaller on average, comparisons between cells identify slopes, as in pairs.
MIN_CELL_SIZE = 3
# A covariate that is constant in each cell can vary between cells, as a teacher's experience does.
# Its slope is kept if that is at least this share of its variance within strata.
MIN_BETWEEN_SHARE = 0.05
# A whitened direction is constant if its sum of squares is below this share of the total weight.
_TOLERANCE = 1e-10


def unidentified_part(slopes: Array, cells: CellRows, whitening: Whitening, units: Array) -> Array:
    """The part of each arm's slopes that lies in directions which the other strata do not identify.

    ``slopes`` has the shape (draws * strata, arms, p), and ``units``, of shape (draws, strata,
    arms), counts the randomization units. The draws share the sizes of their strata, but not those
    of their cells: an outcome's missing rows fall in other arms in each draw.
    """
    draws, strata, arms = units.shape
    kept = whitening.kept[0]
    # An arm is checked if, without any one stratum, its cells could identify all the slopes.
    within_df = (units - 1).sum(1) - (units - 1).max(1)
    is_checked = (units.mean(1) >= MIN_CELL_SIZE) & (within_df >= kept.sum())
    if not is_checked.any() or not kept.any():
        return np.zeros(slopes.shape)

    # The variation within and between the cells, and the slopes, in the whitened covariates.
    by_draw = (-1, strata, *slopes.shape[1:])
    matrix = whitening.matrix[0][:, kept]
    within = cells.data[1:-1] - cells.data[0] * per_cell(cells.x_means).T[:, cells.cell]
    within = matmul(matrix.T, within)
    between = (cells.x_means - cells.centre[:, None]).reshape(by_draw) @ matrix
    whitened_slopes = slopes.reshape(by_draw)[..., kept] @ np.linalg.inv(matrix[kept]).T

    # The slope on cluster size is not part of the norm, so that shifting y changes nothing.
    in_norm = slice(1, None) if whitening.has_size_column and kept[0] else slice(None)
    weights = cells.weight_sum[:strata].sum(1)
    part = np.zeros(between.shape)
    for arm in np.flatnonzero(is_checked.any(0)):
        lengths = cells.lengths[:, arm].reshape(draws, strata)
        rows = _pad_cells(within[:, cells.cell % arms == arm], lengths)
        for left_out, null in _null_spaces(rows, lengths.max(0), weights.sum()):
            weak = _weak_directions(between[:, :, arm], null, weights, left_out)
            normed = weak[..., in_norm, :]
            coordinates = np.linalg.pinv(normed * (abs(normed) > 1e-9), 1e-8)
            arm_slopes = whitened_slopes[:, left_out, arm, in_norm]
            part[:, left_out, arm] = matvec(weak @ coordinates, arm_slopes)
    part *= is_checked[:, None, :, None]
    return (part @ matrix.T).reshape(slopes.shape)


def _pad_cells(rows: Array, lengths: Array) -> Array:
    """Arrange one arm's rows as (draws, p, rows), with each cell at its greatest length.

    ``lengths`` has the shape (draws, strata). The added rows are zeros, which change no sum.
    """
    longest = lengths.max(0)
    place_in_cell = np.arange(longest.sum()) - (longest.cumsum() - longest).repeat(longest)
    is_filled = place_in_cell < lengths.repeat(longest, axis=1)
    padded = np.zeros((len(rows), *is_filled.shape))
    padded[:, is_filled] = rows
    return padded.swapaxes(0, 1)


def _weak_directions(cell_means: Array, null: Array, weights: Array, left_out: Array) -> Array:
    """The directions in ``null`` that vary little between the cells, without each ``left_out``.

    The directions are the nonzero columns of an array of shape (draws, left out, p, p).
    """
    variances, directions = np.linalg.eigh(_covariance(cell_means @ null, weights, left_out))
    return null[:, None] @ (directions * (variances < MIN_BETWEEN_SHARE)[..., None, :])


def _covariance(means: Array, weights: Array, left_out: Array) -> Array:
    """The weighted covariance of ``means`` over the strata, without each ``left_out`` in turn."""
    weighted = means * weights[:, None]
    other_weight = (weights.sum() - weights[left_out])[:, None]
    mean = (weighted.sum(1, keepdims=True) - weighted[:, left_out]) / other_weight
    removed = weighted[:, left_out, :, None] * means[:, left_out, None, :]
    squares = (transpose(weighted) @ means)[:, None] - removed
    return squares / other_weight[..., None] - mean[..., None] * mean[..., None, :]


def _null_spaces(rows: Array, lengths: Array, total_weight: float) -> list[tuple[Array, Array]]:
    """Groups of strata, each with the directions that are constant once one of them is left out.

    ``rows`` has one arm's covariates, centred in each cell, with the shape (draws, p, rows). The
    directions are the nonzero columns of an array of shape (draws, p, p).
    """
    total = matmul(rows, transpose(rows))
    ends = lengths.cumsum()
    starts = ends - lengths
    threshold = _TOLERANCE * total_weight
    values, vectors = np.linalg.eigh(total)
    varies = values > threshold
    basis = matmul(transpose(vectors), rows) * np.sqrt(divide(1.0, values, varies))[..., None]
    # A stratum that holds all the variation in some direction has leverages that add up to one.
    leverage = np.add.reduceat(dot(transpose(basis), transpose(basis)), starts, axis=1)
    influential = (leverage > 0.5).any(0)
    # Leaving out any other stratum makes no further direction constant.
    spaces = [(np.flatnonzero(~influential), vectors * ~varies[:, None])]
    for stratum in np.flatnonzero(influential):
        left_out = rows[..., starts[stratum] : ends[stratum]]
        values, vectors = np.linalg.eigh(total - matmul(left_out, transpose(left_out)))
        spaces.append((np.array([stratum]), vectors * (values <= threshold)[:, None]))
    return [(strata, null) for strata, null in spaces if len(strata) and null.any()]
