"""Checks of whether adjusting for the covariates costs precision."""

from collections.abc import Iterator

import numpy as np

from .._base.linalg import divide
from .._base.messages import Note, join, show
from .._fitting.estimates import Estimates
from .._fitting.fitted import FittedExperiment
from .._methods.estimators import ESTIMATORS
from .covariates import pooling_options, remedy
from .design import cluster_sizes_cause_bias, weights_cause_bias

# Imbalance may multiply the residual variance of an arm's mean by this factor.
MAX_EXTRAPOLATION = 2
# Below this share of the unadjusted variance, adjusting clearly helps despite any extrapolation.
CLEAR_GAIN = 0.8
# Separate slopes may raise the variance to this multiple of the unadjusted one.
MAX_VARIANCE_RATIO = 1.15
# The adjusted standard error may be this many times the unadjusted one.
MAX_ERROR_RATIO = 1.5
# A note names at most this many arms.
_MAX_LISTED = 5


def _variance_ratio(fitted: FittedExperiment) -> float:
    """The largest variance of a least-squares effect, relative to the difference in means.

    The residual variance is pooled over all cells, which makes the ratio steady in small strata.
    """
    design = fitted.sample.design
    solution = fitted.regression.solution
    residual_df = max((solution.size - fitted.regression.parameters()).sum(), 1)
    residual_variance = solution.rss.sum() / residual_df
    _, root_squares = fitted.sample.cells.outcome_only.y_moments
    outcome_variance = (root_squares**2).sum() / (solution.size - 1).sum()
    if outcome_variance == 0:
        return 0.0
    inflation = fitted.squared_weights() / design.effect_variances(1 / solution.weight_sum)[0]
    return float(inflation.max() * residual_variance / outcome_variance)


def extrapolation(kind: str, fitted: FittedExperiment, estimates: Estimates) -> Iterator[Note]:
    """Report an arm whose covariates are far from the overall mean, where its mean is predicted."""
    info = fitted.sample.info
    far = [
        f"{factor:.2f} in arm {show(arm)}"
        for arm, factor in zip(info.arms, fitted.extrapolation(), strict=True)
        if factor > MAX_EXTRAPOLATION
    ]
    if not far:
        return
    inflation = (
        f"The extrapolation factor is {join(far[:_MAX_LISTED], len(far))}: the arm's covariates "
        "are so far from the overall mean that adjusting multiplies the residual variance by this "
        "factor."
    )
    leaves_out = ESTIMATORS[fitted.method.estimator].leaves_out
    if leaves_out and not fitted.sample.design.pooled and _variance_ratio(fitted) < CLEAR_GAIN:
        yield Note(kind, inflation, warns=False)
        return
    if info.interacted and not estimates.fit.fitted_to:
        advice = remedy(fitted, estimates, "Try fewer covariates, the additive model or trim=")
    else:
        advice = remedy(fitted, estimates, "Try fewer covariates or trim=")
    yield Note(
        kind, f"{inflation} The estimate may be worse than that of estimator='unadjusted'. {advice}"
    )


def separate_slopes(kind: str, fitted: FittedExperiment, estimates: Estimates) -> Iterator[Note]:
    """Warn if slopes fitted in each small stratum make the estimate noisier than no adjustment."""
    strata = len(fitted.info.counts)
    if strata == 1:
        return
    ratio = _variance_ratio(fitted)
    if ratio > MAX_VARIANCE_RATIO:
        yield Note(
            kind,
            "Each stratum has its own slopes, fitted to few units. That makes the estimate about "
            f"{ratio**0.5:.2f} times as noisy as the difference in means. Use "
            f"{pooling_options(fitted)}.",
        )


def _error_ratio(fitted: FittedExperiment, estimates: Estimates) -> float:
    """The largest ratio of an effect's standard error to that of the difference in means."""
    if fitted.original.design.allows_all_cov_types:
        cov_type: str | None = "HC3"
    else:
        cov_type = fitted.chosen_cov_type("unadjusted")
    unadjusted = fitted.using(estimator="unadjusted", cov_type=cov_type, dist="t")
    unadjusted_error = unadjusted.estimates.std_error
    return float(np.max(divide(estimates.std_error, unadjusted_error, unadjusted_error > 0)))


def _difference_in_means_is_biased(fitted: FittedExperiment) -> bool:
    if fitted.original.design.clusters:
        return cluster_sizes_cause_bias(fitted)
    return weights_cause_bias(fitted)


def precision_loss(kind: str, fitted: FittedExperiment, estimates: Estimates) -> Iterator[Note]:
    """Warn if the standard error is much larger than that of the difference in means."""
    ratio = _error_ratio(fitted, estimates)
    if ratio > MAX_ERROR_RATIO:
        # Totals are the remedy for a biased difference in means, so its standard error is no guide.
        if estimates.fit.fitted_to and _difference_in_means_is_biased(fitted):
            return
        compare = "Compare with estimator='unadjusted'"
        if not estimates.fit.from_pseudo_outcome:
            compare += " in rerandomize()"
        yield Note(
            kind,
            f"The standard error is {ratio:.1f} times that without adjustment. Adjusting may do "
            "harm here, as it can with an outlying covariate or few units in each stratum's arms. "
            f"{remedy(fitted, estimates, compare)}",
        )
