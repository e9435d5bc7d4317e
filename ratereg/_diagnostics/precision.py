"""Checks of whether adjusting for the covariates costs precision."""

from collections.abc import Iterator

import numpy as np

from .._base.linalg import divide
from .._base.messages import Remark, join, show
from .._fitting.estimates import Estimates
from .._fitting.fitted import FittedExperiment
from .._methods.estimators import ESTIMATORS
from .covariates import pooling_options, remedy
from .design import unequal_clusters, unequal_weights

MAX_EXTRAPOLATION = 2
# Below this share of the unadjusted variance, adjusting clearly helps despite any extrapolation.
CLEAR_GAIN = 0.8
# Separate slopes may raise the variance to this multiple of the unadjusted one.
MAX_VARIANCE_RATIO = 1.15
# The adjusted standard error may be this many times the unadjusted one.
MAX_ERROR_RATIO = 1.5


def _variance_ratio(fitted: FittedExperiment) -> float:
    """The largest variance of a least-squares effect, relative to the difference in means.

    The residual variance is pooled over all cells, which makes the ratio steady in small strata.
    """
    design, solution, unadjusted = (
        fitted.sample.design,
        fitted.regression.solution,
        fitted.sample.cells,
    )
    residual = solution.rss.sum() / max((solution.size - fitted.regression.parameters()).sum(), 1)
    total = (unadjusted.outcome_only.y_moments[1] ** 2).sum() / (solution.size - 1).sum()
    inflation = fitted.squared_weights() / design.effect_variances(1 / solution.weight_sum)[0]
    return float(inflation.max() * residual / total) if total else 0.0


def extrapolation(fitted: FittedExperiment, result: Estimates) -> Iterator[str]:
    """Report an arm whose covariates are far from the overall mean, where its mean is predicted."""
    info = fitted.sample.info
    far = [
        f"{factor:.2f} in arm {show(arm)}"
        for arm, factor in zip(info.arms, fitted.extrapolation(), strict=True)
        if factor > MAX_EXTRAPOLATION
    ]
    if not far:
        return
    fact = (
        f"The extrapolation factor is {join(far[:5], len(far))}: the arm's covariates are so far "
        "from the overall mean that adjusting multiplies the residual variance by this factor."
    )
    leaves_out = ESTIMATORS[result.fit.method.estimator].leaves_out
    if leaves_out and not fitted.sample.design.pooled and _variance_ratio(fitted) < CLEAR_GAIN:
        yield Remark(fact)
    else:
        additive = ", the additive model" if info.interacted and not result.fit.fitted_to else ""
        fix = remedy(fitted, result, f"Try fewer covariates{additive} or trim=")
        yield f"{fact} The estimate may be worse than that of estimator='unadjusted'. {fix}"


def separate_slopes(fitted: FittedExperiment, result: Estimates) -> Iterator[str]:
    """Warn if slopes fitted in each small stratum make the estimate noisier than no adjustment."""
    if len(result.fit.info.counts) > 1 and (ratio := _variance_ratio(fitted)) > MAX_VARIANCE_RATIO:
        yield (
            "Each stratum has its own slopes, fitted to few units. That makes the estimate about "
            f"{ratio**0.5:.2f} times as noisy as the difference in means. Use "
            f"{pooling_options(fitted, result)}."
        )


def precision_loss(fitted: FittedExperiment, result: Estimates) -> Iterator[str]:
    """Warn if the standard error is much larger than that of the difference in means."""
    cov_type = (
        "HC3" if result.fit.design.allows_all_cov_types else fitted.chosen_cov_type("unadjusted")
    )
    plain = fitted.using(estimator="unadjusted", cov_type=cov_type, dist="t").estimates.std_error
    ratio = np.max(divide(result.std_error, plain, plain > 0))
    # Totals are the remedy for a biased difference in means, so its standard error is no guide.
    bias = unequal_clusters if result.fit.design.clusters else unequal_weights
    simulation = " in rerandomize()" * (not result.fit.from_pseudo_outcome)
    if ratio > MAX_ERROR_RATIO and not (result.fit.fitted_to and any(bias(fitted, result))):
        yield (
            f"The standard error is {ratio:.1f} times that without adjustment. Adjusting may do "
            "harm here, as it can with an outlying covariate or few units in each stratum's arms. "
            + remedy(fitted, result, f"Compare with estimator='unadjusted'{simulation}")
        )
