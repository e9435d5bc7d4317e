"""The correlation of two-arm fits that share their control.

Each estimate's error is a sum of scores over the randomization units or, in small strata, over the
strata. Two estimates are correlated through the units and the strata that both fits use.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.limits import LEVERAGE_ONE
from .._base.linalg import Array, divide
from .._base.options import POPULATION
from .._inputs.model_data import ModelData
from .._regression.covariance import COV_TYPES
from .fitted import FittedExperiment
from .population import contributions

# The effect, as a contrast of the two arms' means.
_EFFECT = np.array([-1.0, 1.0])


class _Scores(NamedTuple):
    """The scores of one fit.

    Attributes
    ----------
    of_units : ndarray of shape (units,)
        Each unit's score: its residual within its cell and, for a population, its predicted effect.
    in_small : ndarray of shape (units,)
        In the small strata, the first of those parts; elsewhere zero.
    of_strata : ndarray of shape (strata,)
        Each small stratum's score, which replaces those of its units; zero for a large stratum.
    """

    of_units: Array
    in_small: Array
    of_strata: Array


def _residual_scores(fitted: FittedExperiment, data: ModelData) -> Array:
    """Each unit's share of the error, with the correction for leverage of the standard error."""
    design = fitted.sample.design
    if design.clusters:
        scores = fitted.regression.cluster_sums(fitted.method).scores @ _EFFECT
        return np.asarray(scores * design.shares[data.per_cluster(data.stratum_codes)])
    omega = data.arm_shares(fitted.sample.cell_shares)
    residuals, leverage = fitted.regression.per_row()
    if design.pooled:
        # With pooled slopes, the variance is that of the cells' means of an adjusted outcome.
        leverage = omega / design.shares[data.stratum_codes]
    # The names that the table lacks are those of ridge's HC3, and of the error between strata.
    power = COV_TYPES.get(fitted.method.cov_type, COV_TYPES["HC3"]).weighting.power
    shrinkage = np.abs(1 - leverage) ** (power / 2)
    return divide(_EFFECT[data.arm] * omega * residuals, shrinkage, leverage < LEVERAGE_ONE)


def _scores(fitted: FittedExperiment) -> _Scores:
    sample = fitted.sample
    design = sample.design
    data = sample.require_data("The correlation of the effects")
    of_units = _residual_scores(fitted, data)
    in_small = of_units * design.small[data.per_cluster(data.stratum_codes)]
    of_strata = np.zeros(len(design.small))
    if design.small.any():
        scores, _ = design.small_strata_scores(fitted.regression)
        of_strata[design.small] = scores[0, :, 0]
    if fitted.method.target == POPULATION and not design.small.all():
        predictor = sample.predictor_of(fitted.method.estimator)
        sampled = contributions(predictor, design, sample.cell_shares, data)
        of_units = of_units + sampled.predictions @ _EFFECT
    return _Scores(of_units, in_small, of_strata)


def _cross_products(columns: Sequence[Array], units: Sequence[Array]) -> Array:
    """The sums of products of columns, each of which has values only for its own ``units``."""
    from scipy.sparse import csc_array

    # A treated unit is in one fit only, so a dense matrix would be wasteful with many arms.
    starts = np.cumsum([0, *map(len, units)])
    matrix: Any = csc_array((np.concatenate(columns), np.concatenate(units), starts))
    return np.asarray((matrix.T @ matrix).toarray())


def _as_correlation(cov: Array) -> Array:
    """The correlation matrix. An estimate without variance is uncorrelated with the others."""
    scale = np.sqrt(np.maximum(np.diag(cov), 0))
    products = np.outer(scale, scale)
    correlation = divide(cov, products, products > 0)
    np.fill_diagonal(correlation, 1)
    return correlation


def effect_correlation(fits: Sequence[FittedExperiment], data: ModelData) -> Array:
    """The correlation of the effects, given the two-arm fit of each treated arm of ``data``."""
    units = []
    for arm, fitted in enumerate(fits, start=1):
        rows = data.rows_of_comparison(arm)
        if data.cluster is None:
            units.append(rows)
        else:
            own = fitted.original.require_data("The correlation of the effects")
            units.append(own.per_cluster(data.cluster[rows]))
    scores = [_scores(fitted) for fitted in fits]
    cov = _cross_products([score.of_units for score in scores], units)
    if not any(fitted.sample.design.small.any() for fitted in fits):
        return _as_correlation(cov)

    # A stratum's own score counts where the stratum is small in both fits. Where it is small in
    # only one, the control has several units, whose scores give the covariance.
    of_strata = np.column_stack([score.of_strata for score in scores])
    cov += of_strata.T @ of_strata - _cross_products([score.in_small for score in scores], units)
    # That mixture need not be positive semidefinite, so negative eigenvalues are set to zero.
    eigenvalues, vectors = np.linalg.eigh(_as_correlation(cov))
    return _as_correlation(vectors * np.maximum(eigenvalues, 0) @ vectors.T)
