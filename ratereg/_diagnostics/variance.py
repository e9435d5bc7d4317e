"""Checks of whether the standard error and its reference distribution can be trusted."""

from collections.abc import Iterator

import numpy as np

from .._base.linalg import Array
from .._base.messages import Note, Remark, join, listing, named, show
from .._fitting.estimates import Estimates
from .._fitting.fitted import FittedExperiment
from .._inputs.model_data import ModelData
from .._methods.estimators import ESTIMATORS

# A 95% interval misses with a probability of about 0.05 + g² / 4 for a skewness g. The limit
# lies between the skewnesses at which that is 6% and 7%.
MAX_SKEWNESS = 0.25
# Beyond this skewness, one Cornish-Fisher term is not enough.
MAX_CORRECTED_SKEWNESS = 0.75
# A joint test of q contrasts rejects about (q - 1) g² / 10 too often, if each mean has skewness g.
MAX_JOINT_SKEWNESS = 0.25
# With this many degrees of freedom, a normal 95% interval misses 6.4% of the time.
MIN_DF = 20
# Agresti and Caffo's variance may be this many times the usual one. The first limit is for an arm
# with no events or fewer than `_LARGE_ARM` rows, where the steps of a binomial count matter most.
MAX_VARIANCE_RATIOS = 1.2, 1.5
_LARGE_ARM = 50
# This many rows are enough to see whether most outcomes have the same value.
_SUBSAMPLE = 1000


def check_advice(result: Estimates) -> str:
    """How to check a doubtful interval, as a sentence without its full stop."""
    if result.fit.from_pseudo_outcome:
        return "Treat the p-value as rough"
    return "Check the p-value with randomization_test()"


def _skewness(fitted: FittedExperiment, result: Estimates, contrasts: Array | None = None) -> Array:
    """The size of each estimate's skewness; zero where it is too small to matter, or undefined."""
    # Arms of about equal size need no look at the residuals.
    if fitted.sample.design.max_skewness(fitted.contrasts_of_means(contrasts)) < MAX_SKEWNESS:
        return np.zeros(len(result.terms))
    # An outlying covariate can hide the tail of the ordinary residuals, by drawing the fit to it.
    return np.abs(fitted.skewness(contrasts, left_out=True)[0]) * (result.std_error > 0)


def skewness(
    fitted: FittedExperiment, result: Estimates, contrasts: Array | None = None
) -> Iterator[str]:
    """Warn if a skewed outcome and unequal arms make the interval miss on one side."""
    g, corrected = _skewness(fitted, result, contrasts), fitted.method.dist == "skew"
    if len(skewed := np.flatnonzero(g > (MAX_CORRECTED_SKEWNESS if corrected else MAX_SKEWNESS))):
        advice = "Use dist='skew'."
        if corrected:
            advice = f"{check_advice(result)}, or report a capped outcome as well."
        yield (
            f"The outcome {fitted.info.outcome!r} is skewed and the arms differ in size, so the "
            f"estimate of {listing([result.terms[k] for k in skewed])} has a skewness of "
            f"{g.max():.2f}. The smaller arm often misses the outcome's tail, and the interval may "
            f"then be too short on one side{', even with the correction' * corrected}. {advice}"
        )


def joint_test_warnings(fitted: FittedExperiment, contrasts: Array) -> list[Note]:
    """Warn if skewness makes a joint test of these contrasts of the effects reject too often."""
    design, arms = fitted.sample.design, np.eye(len(fitted.info.arms))
    # The skewness of the arms' means cancels in a contrast of equal arms, but not in a joint test.
    adds_up = False
    if len(contrasts) > 2:
        of_means = design.skewness(fitted.regression, fitted.method, arms, left_out=False)
        adds_up = (len(contrasts) - 1) * np.mean(of_means**2) > MAX_JOINT_SKEWNESS
    if not (adds_up or np.abs(fitted.reference_skewness(contrasts)).max() > MAX_SKEWNESS):
        return []
    message = (
        "The joint test does not allow for skewness, which is large here, so it may reject too "
        "often. Test each contrast by t_test() with dist='skew', and apply Holm's method."
    )
    return [Note("skewness", message)]


def few_observations(fitted: FittedExperiment, result: Estimates) -> Iterator[str]:
    """Warn if an estimator's default interval is normal although the arms are small."""
    design, size = fitted.sample.design, fitted.regression.solution.size
    applies = design.allows_all_cov_types and result.fit.adjusted and fitted.info.interacted
    if fitted.method.dist != "normal" or not applies:
        return
    if (size.sum(0) > MIN_DF + len(size) * (len(fitted.info.covariates) + 2)).all():
        return
    # Welch's df for equal variances do not depend on the outcomes that an arm happens to get.
    squares = 1 / size**2 / np.maximum(size - fitted.regression.parameters(), 1)
    df = design.satterthwaite(*(v[:, 1:] + v[:, :1] for v in (1 / size, squares)))[0]
    if len(few := np.flatnonzero((df < MIN_DF) & (result.std_error > 0))):
        yield (
            f"The standard error of {listing([result.terms[k] for k in few])} rests on few "
            f"{result.fit.design.unit}s, with about {int(df[few].min())} degrees of freedom. A "
            "normal interval may then be too short. Use dist='skew', which is a t interval that also "
            "allows for skewness."
        )


def is_fragile(events: Array, sizes: Array) -> Array:
    """Whether one more event and non-event in each arm would raise an effect's variance much.

    The last axis of the arguments is the arm, and that of the result is the effect.
    """
    seen, padded = events / sizes, (events + 1) / (sizes + 2)
    usual, safer = seen * (1 - seen) / (sizes - 1), padded * (1 - padded) / (sizes + 2)
    coarse = (sizes < _LARGE_ARM) | (usual == 0)
    limit = np.where(coarse[..., 1:] | coarse[..., :1], *MAX_VARIANCE_RATIOS)
    return safer[..., 1:] + safer[..., :1] > limit * (usual[..., 1:] + usual[..., :1])


def _events(
    data: ModelData | None, result: Estimates, sizes: Array
) -> tuple[float, Array, bool] | None:
    """The outcome of most rows, each arm's number of other outcomes, and whether those vary."""
    if data is None:
        if (ones := result.observed.events) is None:
            return None
        return (0, ones, False) if 2 * ones.sum() <= sizes.sum() else (1, sizes - ones, False)
    # An odd step reaches both arms when the rows alternate between them, as in pairs.
    subsample = np.sort(data.y[:: len(data.y) // _SUBSAMPLE | 1])
    mode = subsample[len(subsample) // 2]
    if 2 * np.count_nonzero(subsample == mode) < len(subsample):
        return None
    others = np.flatnonzero(data.y != mode)
    varied = bool((data.y[others] != data.y[others[:1]]).any())
    return mode, np.bincount(data.arm[others], minlength=len(sizes)), varied


def few_events(fitted: FittedExperiment, result: Estimates) -> Iterator[str]:
    """Warn of a rare outcome. An arm that happens to have no events appears to have no variance."""
    info, sizes = fitted.info, fitted.info.counts.sum(0)
    if (counted := _events(fitted.original.data, result, sizes)) is None:
        return
    mode, events, varied = counted
    # An arm of nothing but events still has a variance, if the events differ in size.
    fragile = is_fragile(np.minimum(events, sizes / 2) if varied else events, sizes)
    if len(few := np.flatnonzero(fragile & (result.std_error > 0))):
        arms = [
            f"{events[k]:,} of {sizes[k]:,} rows in arm {show(info.arms[k])}" for k in (0, *few + 1)
        ]
        skewed = fitted.method.dist != "skew" and _skewness(fitted, result).max() > MAX_SKEWNESS
        yield (
            f"There are few events: {info.outcome!r} differs from {show(mode)} in "
            f"{join(arms[:5], len(arms))}. The standard error of "
            f"{listing([result.terms[k] for k in few])} may be too small, and its interval too "
            f"short. {check_advice(result)}"
            + (", and take the interval from dist='skew'." if skewed else ".")
        )


def noisy_correction(fitted: FittedExperiment, result: Estimates) -> Iterator[str]:
    """Warn if a bias correction whose variance is ignored is larger than the standard error."""
    estimator, info = fitted.method.estimator, fitted.info
    if not ESTIMATORS[estimator].noisy:
        return
    noisy = np.flatnonzero(np.abs(result.bias_correction) > result.std_error + result.noise)
    if len(noisy):
        k, form = noisy[0], "" if info.interacted else f" with {info.model_phrase(True)}"
        against = f"{result.bias_correction[k]:.3g} against {result.std_error[k]:.3g}"
        yield (
            f"The {estimator} bias correction of {listing([result.terms[j] for j in noisy])} "
            f"exceeds the standard error ({against}). The interval ignores the variance of the "
            f"correction, and may be far too short. Try estimator='loop'{form}, which is also "
            "exactly unbiased."
        )


def fallback(fitted: FittedExperiment, result: Estimates) -> Iterator[str]:
    """Say that LD-HC3 replaced a dbHC3 variance that was not positive."""
    used, strata = result.fallback, fitted.info.strata
    if used.any():
        where = "" if strata is None else f" in {named('stratum', strata[used], 'strata')}"
        yield Remark(f"The dbHC3 variance is not positive{where}, so LD-HC3 is used in its place.")


def zero_variance(fitted: FittedExperiment, result: Estimates) -> Iterator[str]:
    """Warn of a standard error of zero, which leaves no test or interval."""
    if exact := [name for name, se in zip(result.terms, result.std_error, strict=True) if se == 0]:
        other = ""
        if result.fit.design.small.all():
            other += " This also happens if every stratum has the same estimate."
        if result.fit.design.clusters:
            other += " With few clusters, cluster-level covariates can also cause this."
        yield (
            f"No residual variance is left for {listing(exact)}: the outcome is constant or is "
            "fitted exactly, so there is no p-value or interval. Check that the outcome is the "
            f"right column and that no covariate is derived from it.{other}"
        )
