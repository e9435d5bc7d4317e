"""The variance that sampling adds, if the units are a random sample of a population.

An adjusted arm mean is the mean over all units of their predicted outcomes under that arm, plus the
arm's mean residual. The variance for the sample covers the second part. For a population the first
part is random too (Ye, Shao, Yi and Zhao 2023). With D a randomization unit's contribution to the
first part and R its contribution to the second, each a vector over the arms, the covariance of the
arm means gains ``Σ (D D' + D R' + R D')``.

The formula holds for any predictions, so each estimator supplies its own.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from .._base.linalg import Array, dot, group_totals
from .._inputs.model_data import ModelData
from .._methods.designs import Design
from .._regression.first_pass import Cells


class Predictor(NamedTuple):
    """A working model's predictions under every arm, with an intercept for each cell.

    Attributes
    ----------
    stratum_means : ndarray of shape (strata, arms)
        The mean prediction in each stratum.
    predict : callable
        Gives some rows' predictions minus their stratum's means, of shape (rows, arms), and their
        residuals.
    is_in_spread : bool
        Whether the predictions' variation is part of the spread between the effects of small
        strata. It is not if the fitted outcome holds only the model's residuals.
    """

    stratum_means: Array
    predict: Callable[[ModelData], tuple[Array, Array]]
    is_in_spread: bool = True


def linear_predictor(cells: Cells, slopes: Array) -> Predictor:
    """The predictor with these slopes, which broadcast to the shape (strata, arms, covariates)."""
    y_means, _ = cells.outcome_only.y_moments
    y_means = y_means + cells.origin[:, -1:]
    x_means = (cells.x_means + cells.origin[:, None, 1:-1])[..., : slopes.shape[-1]]
    arm_shares = cells.weight_sum / cells.weight_sum.sum(1, keepdims=True)
    centres = (arm_shares[..., None] * x_means).sum(1)
    stratum_means = y_means - dot(x_means - centres[:, None], slopes)
    return Predictor(stratum_means, partial(_predict_linearly, stratum_means, centres, slopes))


def _predict_linearly(
    stratum_means: Array, centres: Array, slopes: Array, data: ModelData
) -> tuple[Array, Array]:
    stratum = 0 if data.stratum is None else data.stratum
    own_slopes = stratum if len(slopes) > 1 else 0
    deviations = np.zeros((len(data.y), stratum_means.shape[1]))
    # One covariate at a time, so that no array has a slope for each row, arm and covariate.
    for k in range(slopes.shape[-1]):
        deviations += (data.x[k] - centres[stratum, k])[:, None] * slopes[own_slopes, :, k]
    in_own_arm = deviations[np.arange(len(data.y)), data.arm]
    return deviations, data.y - stratum_means[stratum, data.arm] - in_own_arm


def predictor_of_rows(data: ModelData, predictions: Array, small: Array, omega: Array) -> Predictor:
    """The predictor of a model whose residuals are the fitted outcome.

    ``predictions`` has the shape (rows, arms), ``small`` is the mask of the small strata, and
    ``omega`` has each row's share of its arm.
    """
    arms = predictions.shape[1]
    # A small stratum cannot have intercepts of its own, so all such strata form one group.
    _, group_of_stratum = np.unique(np.where(small, -1, np.arange(len(small))), return_inverse=True)
    group = group_of_stratum[data.stratum_codes]
    weights = np.ones(len(data.y)) if data.weights is None else data.weights
    totals = group_totals(weights[:, None] * predictions, group)
    means = totals / np.bincount(group, weights)[:, None]

    cell = group * arms + data.arm
    residuals = data.y - predictions[np.arange(len(data.y)), data.arm]
    intercepts = np.bincount(cell, omega * residuals) / np.bincount(cell, omega)
    per_row = predictions - means[group], residuals - intercepts[cell]
    group_means = means + intercepts.reshape(-1, arms)
    return Predictor(group_means[group_of_stratum], partial(_stored, per_row), is_in_spread=False)


def _stored(per_row: tuple[Array, Array], data: ModelData) -> tuple[Array, Array]:
    return per_row


class Contributions(NamedTuple):
    """Each randomization unit's D and R, of shape (units, arms)."""

    predictions: Array
    residuals: Array


@dataclass(frozen=True)
class PopulationTerm:
    """``Σ D D'`` and ``Σ D R'``, of shape (arms, arms). The sums of Dask's partitions add up."""

    squares: Array
    products: Array

    def added_to(self, cov: Array, contrasts: Array) -> Array:
        """The covariance for the population, given that of these contrasts for the sample."""
        with_squares = cov + contrasts @ self.squares @ contrasts.T
        products = contrasts @ self.products @ contrasts.T
        total = with_squares + products + products.T
        # The whole is a sum of squares if ``cov`` is at least Σ R R'. A corrected variance can be
        # smaller, and the products, whose expectation is about zero, must then not outweigh it.
        if np.linalg.eigvalsh(total)[0] < -1e-10 * np.trace(with_squares):
            return np.asarray(with_squares)
        return np.asarray(total)


def contributions(
    predictor: Predictor, design: Design, cell_shares: Array, data: ModelData
) -> Contributions:
    """D and R for the units of some rows. ``cell_shares`` is that of `Sample`."""
    deviations, residuals = predictor.predict(data)
    omega = data.arm_shares(cell_shares)
    stratum = data.stratum_codes
    stratum_means = predictor.stratum_means
    overall = design.shares @ stratum_means
    if design.small.any() and predictor.is_in_spread:
        # The variance of the small strata comes from their spread, so it already covers sampling
        # within their group. Only the distance of that group from the other strata is left.
        of_group = np.average(stratum_means[design.small], 0, design.shares[design.small])
        stratum_means = np.where(design.small[:, None], of_group, stratum_means)
        in_large = ~design.small[stratum]
        deviations = deviations * in_large[:, None]
        residuals = residuals * in_large
    share = 1 / design.sizes.sum() if data.weights is None else data.weights / design.sizes.sum()
    if data.info.has_size_column:
        # The target is a ratio of totals, so a unit counts against the mean by its size.
        own_part = _relative_sizes(data, design)[:, None] * overall
    else:
        own_part = overall
    d = (deviations + (stratum_means[stratum] - own_part)) * np.reshape(share, (-1, 1))
    r = np.zeros_like(d)
    r[np.arange(len(d)), data.arm] = omega * residuals
    if data.cluster is None:
        return Contributions(d, r)
    return Contributions(group_totals(d, data.cluster), group_totals(r, data.cluster))


def _relative_sizes(totals: ModelData, design: Design) -> Array:
    """Each cluster's size over the mean size; in the small strata, the mean of their group."""
    sizes = totals.x[0]
    in_small = design.small[totals.stratum_codes]
    return np.where(in_small, sizes[in_small].mean(), sizes) if in_small.any() else sizes


def population_term(
    predictor: Predictor, design: Design, cell_shares: Array, data: ModelData
) -> PopulationTerm:
    """The sums for some rows, which must hold whole clusters."""
    d, r = contributions(predictor, design, cell_shares, data)
    if design.small.any() and not predictor.is_in_spread:
        # A small stratum may have been sampled whole, as twins are, and the spread allows for that.
        stratum = data.per_cluster(data.stratum_codes)
        sampled = np.where(design.small[stratum], stratum, len(design.small) + np.arange(len(d)))
        d = group_totals(d, sampled)
        r = group_totals(r, sampled)
        d = d / (1 - np.bincount(sampled, data.unit_shares()))[:, None]
    elif data.cluster is not None or data.info.rows_are_clusters:
        # Clusters can be few, and each pulls the mean towards itself. This is the jackknife's
        # correction for that.
        d = d / (1 - data.unit_shares())[:, None]
    return PopulationTerm(d.T @ d, d.T @ r)
