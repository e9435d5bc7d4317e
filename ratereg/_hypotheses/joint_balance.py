"""Hansen and Bowers' (2008) test that the assignment is unrelated to a set of baseline variables.

The statistic is a quadratic form in the treated arms' totals of the variables, centred within
strata. The variables are fixed, so the design determines the covariance of those totals.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from .._base.linalg import Array, divide
from .._fitting.fixed_weights import weights_differ_by_arm
from .._inputs.model_data import ModelData
from .common_rows import pool_rows


def _centred(data: ModelData, values: Array) -> Array:
    """Each row's weighted deviation from its stratum's mean; zero where the value is missing."""
    weights = ~np.isnan(values) * (1.0 if data.weights is None else data.weights)
    stratum, values = data.stratum_codes, np.nan_to_num(values)
    total = np.bincount(stratum, weights)
    deviations = values - divide(np.bincount(stratum, weights * values), total, total > 0)[stratum]
    # Scaled by the size of the values, so that rounding error can be recognized later.
    return weights * deviations / (np.linalg.norm(weights * values) or 1)


def _sum_by(codes: Array | None, values: Array) -> Array:
    """Sum each row of ``values`` by code; without codes, leave the values as they are."""
    return values if codes is None else np.array([np.bincount(codes, row) for row in values])


def _randomization_covariance(union: ModelData, x: Array) -> Array:
    """The exact covariance of the totals, if whole units are assigned with equal probabilities."""
    stratum, arm = union.per_cluster(union.stratum_codes), union.per_cluster(union.arm)
    sizes, x = np.bincount(stratum), _sum_by(union.cluster, x)
    shares = [np.bincount(stratum, arm == k) / sizes for k in range(1, len(union.info.arms))]
    cov = np.empty((len(shares), len(x), len(shares), len(x)))
    for s, t in itertools.product(range(len(shares)), repeat=2):
        factor = shares[s] * ((s == t) - shares[t]) * sizes / (sizes - 1)
        cov[s, :, t] = (x * factor[stratum]) @ x.T
    return cov.reshape(len(shares) * len(x), -1)


def _sandwich_covariance(union: ModelData, x: Array, weights: Array) -> Array:
    """The covariance of a robust score test, which needs no knowledge of the probabilities."""
    stratum, scores = union.stratum_codes, []
    sizes = np.bincount(stratum)
    for k in range(1, len(union.info.arms)):
        share = np.bincount(stratum, weights * (union.arm == k)) / np.bincount(stratum, weights)
        residual = ((union.arm == k) - share[stratum]) * np.sqrt(sizes / (sizes - 1))[stratum]
        scores.append(_sum_by(union.cluster, x * residual))
    return np.asarray(np.concatenate(scores) @ np.concatenate(scores).T)


def joint_balance_p(variables: Sequence[tuple[ModelData, Array]]) -> float:
    """The test's p-value; NaN if no variable varies within strata.

    Each variable is a fit's data, and a value for each of its rows, which is NaN where missing.
    """
    from scipy.special import chdtrc

    union, positions = pool_rows([data for data, _ in variables], "The joint test")
    x, weights = np.zeros((len(variables), len(union.y))), np.ones(len(union.y))
    for target, rows, (data, values) in zip(x, positions, variables, strict=True):
        target[rows] = _centred(data, values)
        weights[rows] = 1 if data.weights is None else data.weights
    totals = np.concatenate([x @ (union.arm == k) for k in range(1, len(union.info.arms))])
    mixed = union.cluster is not None and len(union.mixed_clusters(union.arm))
    largest = max((data for data, _ in variables), key=lambda data: len(data.y))
    if mixed or weights_differ_by_arm(largest):
        cov = _sandwich_covariance(union, x, weights)
    else:
        cov = _randomization_covariance(union, x)
    sd = np.sqrt(np.diag(cov))
    scale = divide(1.0, sd, sd > 1e-12)
    variances, directions = np.linalg.eigh(cov * np.outer(scale, scale))
    if not (kept := variances > 1e-9).any():
        return np.nan
    statistic = ((totals * scale @ directions[:, kept]) ** 2 / variances[kept]).sum()
    return float(chdtrc(kept.sum(), statistic))
