"""Hansen and Bowers' (2008) test that the assignment is unrelated to a set of baseline variables.

The statistic is a quadratic form in the treated arms' totals of the variables, centred within
strata. The variables are fixed, so the design determines the covariance of those totals.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from .._base.linalg import Array, divide
from .._base.messages import Note, count, warn
from .._fitting.fixed_weights import weights_differ_by_arm
from .._inputs.model_data import ModelData
from .common_rows import union_of_rows

# The chi-squared test is used as long as its size at the 5% level would be at least this.
_MIN_SIZE = 0.025


def _centred(data: ModelData, values: Array) -> Array:
    """Each row's weighted deviation from its stratum's mean; zero where the value is missing."""
    weights = np.where(np.isnan(values), 0.0, 1.0 if data.weights is None else data.weights)
    values = np.nan_to_num(values)
    stratum = data.stratum_codes
    total = np.bincount(stratum, weights)
    means = divide(np.bincount(stratum, weights * values), total, total > 0)
    deviations = values - means[stratum]
    # Scaled by the size of the values, so that rounding error can be recognized later.
    return weights * deviations / (np.linalg.norm(weights * values) or 1)


def _sum_by(codes: Array | None, values: Array) -> Array:
    """Sum each row of ``values`` by code; without codes, leave the values as they are."""
    return values if codes is None else np.array([np.bincount(codes, row) for row in values])


def _randomization_covariance(union: ModelData, x: Array) -> Array:
    """The exact covariance of the totals, if whole units' arms are permuted within strata.

    This closed form does not follow `Design.assignments`. A design that assigns in another way, as
    by rerandomization, needs its own covariance here.
    """
    stratum = union.per_cluster(union.stratum_codes)
    arm = union.per_cluster(union.arm)
    x = _sum_by(union.cluster, x)
    sizes = np.bincount(stratum)
    shares = [np.bincount(stratum, arm == k) / sizes for k in range(1, len(union.info.arms))]
    cov = np.empty((len(shares), len(x), len(shares), len(x)))
    for s, t in itertools.product(range(len(shares)), repeat=2):
        # In each stratum, the covariance of one unit's indicators of the treated arms s and t.
        indicator_cov = shares[s] * (1 - shares[s]) if s == t else -shares[s] * shares[t]
        multiplier = indicator_cov * sizes / (sizes - 1)
        cov[s, :, t] = (x * multiplier[stratum]) @ x.T
    return cov.reshape(len(shares) * len(x), -1)


def _sandwich_covariance(union: ModelData, x: Array, weights: Array) -> Array:
    """The covariance of a robust score test, which needs no knowledge of the probabilities."""
    stratum = union.stratum_codes
    sizes = np.bincount(stratum)
    scores = []
    for k in range(1, len(union.info.arms)):
        in_arm = union.arm == k
        share = np.bincount(stratum, weights * in_arm) / np.bincount(stratum, weights)
        residual = (in_arm - share[stratum]) * np.sqrt(sizes / (sizes - 1))[stratum]
        scores.append(_sum_by(union.cluster, x * residual))
    return np.asarray(np.concatenate(scores) @ np.concatenate(scores).T)


def _quadratic_form(totals: Array, cov: Array) -> tuple[float, int]:
    """The statistic, and its df: the number of directions in which the totals vary."""
    sd = np.sqrt(np.diag(cov))
    scale = divide(1.0, sd, sd > 1e-12)
    variances, directions = np.linalg.eigh(cov * np.outer(scale, scale))
    varies = variances > 1e-9
    statistic = ((totals * scale @ directions[:, varies]) ** 2 / variances[varies]).sum()
    return float(statistic), int(varies.sum())


def _p_value(statistic: float, df: int, largest: float) -> float:
    """The p-value of a statistic that cannot exceed ``largest``, whatever the assignment.

    The statistic's share of that maximum has about the beta distribution of a regression's R², or
    with several arms of Pillai's trace. That tends to the chi-squared test as the units grow.
    """
    from scipy.special import betainc, chdtrc, chdtri

    def beta_tail(value: float) -> float:
        return float(betainc((largest - df) / 2, df / 2, max(1 - value / largest, 0)))

    if beta_tail(chdtri(df, 0.05)) >= _MIN_SIZE:
        return float(chdtrc(df, statistic))
    return beta_tail(statistic)


def _too_few_units(union: ModelData, columns: int, units: int) -> Note:
    unit = "unit" if union.cluster is None else "cluster"
    strata = "" if union.stratum is None else f" in {union.stratum.max() + 1:,} strata"
    text = (
        f"The joint test of balance is left blank: {count(columns, 'variable')} or levels are too "
        f"many for {count(units, unit)}{strata}, so every assignment would give about the same "
        "statistic. Test fewer variables."
    )
    return Note("too few units to test", text)


def joint_balance_p(variables: Sequence[tuple[ModelData, Array]]) -> float:
    """The test's p-value; NaN if no variable varies within strata, or if the units are too few.

    Each variable is a fit's data, and a value for each of its rows, which is NaN where missing.
    """
    fits = [data for data, _ in variables]
    union, positions = union_of_rows(fits, "The joint test")
    x = np.zeros((len(variables), len(union.y)))
    weights = np.ones(len(union.y))
    for k, (data, values) in enumerate(variables):
        x[k, positions[k]] = _centred(data, values)
        weights[positions[k]] = 1 if data.weights is None else data.weights
    totals = np.concatenate([x @ (union.arm == k) for k in range(1, len(union.info.arms))])
    # Permuting whole units does not describe a treatment that varies inside clusters, nor the
    # unequal probabilities that weights which differ by arm suggest.
    mixed = union.cluster is not None and len(union.mixed_clusters(union.arm)) > 0
    is_sandwich = mixed or weights_differ_by_arm(max(fits, key=lambda data: len(data.y)))
    if is_sandwich:
        cov = _sandwich_covariance(union, x, weights)
    else:
        cov = _randomization_covariance(union, x)
    statistic, df = _quadratic_form(totals, cov)
    if df == 0:
        return np.nan
    treated_arms = len(union.info.arms) - 1
    strata = union.per_cluster(union.stratum_codes)
    # Centring costs each stratum a df, unless the arms are compared inside the clusters.
    within_df = len(strata) if mixed else len(strata) - len(np.unique(strata))
    if is_sandwich:
        # Each unit adds one row of scores, which serves all arms together.
        largest = within_df
    else:
        largest = within_df * min(treated_arms, math.ceil(df / treated_arms))
    if df >= largest:
        warn([_too_few_units(union, len(variables), len(strata))])
        return np.nan
    return _p_value(statistic, df, largest)
