"""Checks of whether the standard error and its reference distribution can be trusted."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from .._base.linalg import Array
from .._base.messages import Note, join, listing, named, show
from .._fitting.estimates import Estimates
from .._fitting.fitted import FittedExperiment
from .._inputs.model_data import ModelData
from .._methods.estimators import ESTIMATORS

# A 95% interval misses with a probability of about 0.05 + g² / 4 for a skewness g. The limit
# lies between the skewnesses at which that is 6% and 7%.
MAX_SKEWNESS = 0.25
# The limit for contrasts. One that pools three arms against a fourth is often near the limit above,
# and in simulations such contrasts missed under 7% of the time up to this skewness.
MAX_SKEWNESS_OF_CONTRASTS = 0.3
# Beyond this skewness, one Cornish-Fisher term is not enough.
MAX_CORRECTED_SKEWNESS = 0.75
# With fewer degrees of freedom than this, the term is so large that it is always enough: it grows
# with the square of the critical value, and a great skewness then comes from one or two units.
MIN_DF_IF_CORRECTED = 30
# A joint test of q contrasts rejects about (q - 1) g² / 10 too often, if each mean has skewness g.
MAX_JOINT_SKEWNESS = 0.25
# With this many degrees of freedom, a normal 95% interval misses 6.4% of the time.
MIN_DF = 20
# Agresti and Caffo's variance may be this many times the usual one.
MAX_PADDED_VARIANCE = 1.5
# This limit is for an arm with no events or fewer than `_LARGE_ARM` rows, where the steps of a
# binomial count matter most.
MAX_PADDED_VARIANCE_IF_COARSE = 1.2
_LARGE_ARM = 50
# This many rows are enough to see whether most outcomes have the same value.
_SUBSAMPLE = 1000
# With this many events in each arm, one more changes no variance much. If the first rows have that
# many, the others need not be read.
_AMPLE_EVENTS = 20
_FIRST_ROWS = 100_000
# A note names at most this many arms.
_MAX_LISTED = 5


def how_to_check(estimates: Estimates) -> str:
    """How to check a doubtful interval, as a sentence without its full stop."""
    if estimates.fit.from_pseudo_outcome:
        return "Treat the p-value as rough"
    return "Check the p-value with randomization_test()"


def list_terms(estimates: Estimates, positions: Iterable[int]) -> str:
    """The names of the estimates at these positions, for a message."""
    return listing([estimates.terms[k] for k in positions])


def _absolute_skewness(
    fitted: FittedExperiment, estimates: Estimates, contrasts: Array | None = None
) -> Array:
    """The size of each estimate's skewness; zero where it is too small to matter, or undefined."""
    # Arms of about equal size need no look at the residuals.
    if fitted.sample.design.max_skewness(fitted.contrasts_of_means(contrasts)) < MAX_SKEWNESS:
        return np.zeros(len(estimates.terms))
    # An outlying covariate can hide the tail of the ordinary residuals, by drawing the fit to it.
    g = fitted.skewness(contrasts, left_out=True)[0]
    return np.abs(g) * (estimates.std_error > 0)


def skewness(
    kind: str, fitted: FittedExperiment, estimates: Estimates, contrasts: Array | None = None
) -> Iterator[Note]:
    """Warn if a skewed outcome and unequal arms make the interval miss on one side.

    If the estimates are contrasts of the fit's effects, ``contrasts`` holds their coefficients.
    """
    g = _absolute_skewness(fitted, estimates, contrasts)
    corrected = fitted.method.dist == "skew"
    if corrected:
        is_skewed = (g > MAX_CORRECTED_SKEWNESS) & (estimates.df >= MIN_DF_IF_CORRECTED)
    elif contrasts is None:
        is_skewed = g > MAX_SKEWNESS
    else:
        is_skewed = g > MAX_SKEWNESS_OF_CONTRASTS
    skewed = np.flatnonzero(is_skewed)
    if len(skewed) == 0:
        return
    consequence = "the interval may then be too short on one side"
    if corrected:
        consequence += ", even with the correction"
        advice = f"{how_to_check(estimates)}, or report a capped outcome as well."
    else:
        advice = "Use dist='skew'."
    yield Note(
        kind,
        f"The outcome {fitted.info.outcome!r} is skewed and the arms differ in size, so the "
        f"estimate of {list_terms(estimates, skewed)} has a skewness of {g.max():.2f}. The smaller "
        f"arm often misses the outcome's tail, and {consequence}. {advice}",
    )


def _skewness_distorts_joint_test(fitted: FittedExperiment, contrasts: Array) -> bool:
    # The skewness of the arms' means cancels in a contrast of equal arms, but not in a joint test.
    if len(contrasts) > 2:
        each_arm = np.eye(len(fitted.info.arms))
        g = fitted.sample.design.skewness(
            fitted.regression, fitted.method, each_arm, left_out=False
        )
        if (len(contrasts) - 1) * np.mean(g**2) > MAX_JOINT_SKEWNESS:
            return True
    return bool(np.abs(fitted.reference_skewness(contrasts)).max() > MAX_SKEWNESS)


def joint_test_warnings(fitted: FittedExperiment, contrasts: Array) -> list[Note]:
    """Warn if skewness makes a joint test of these contrasts of the effects reject too often."""
    if not _skewness_distorts_joint_test(fitted, contrasts):
        return []
    message = (
        "The joint test does not allow for skewness, which is large here, so it may reject too "
        "often. Test each contrast by t_test() with dist='skew', and apply Holm's method."
    )
    return [Note("skewness", message)]


def _plus_control(values: Array) -> Array:
    """Each treated arm's value plus the control's. The last axis is the arm."""
    return values[..., 1:] + values[..., :1]


def few_observations(kind: str, fitted: FittedExperiment, estimates: Estimates) -> Iterator[Note]:
    """Warn if an estimator's default interval is normal although the arms are small."""
    design = fitted.sample.design
    if fitted.method.dist != "normal":
        return
    if not (design.allows_all_cov_types and estimates.fit.adjusted and fitted.info.interacted):
        return
    size = fitted.regression.solution.size
    # Most fits have so many units beyond their parameters that the df need not be computed.
    enough = MIN_DF + len(size) * (len(fitted.info.covariates) + 2)
    if (size.sum(0) > enough).all():
        return
    # Welch's df for equal variances do not depend on the outcomes that an arm happens to get.
    residual_df = np.maximum(size - fitted.regression.parameters(), 1)
    variances = _plus_control(1 / size)
    squares = _plus_control(1 / size**2 / residual_df)
    df = design.satterthwaite(variances, squares)[0]
    few = np.flatnonzero((df < MIN_DF) & (estimates.std_error > 0))
    if len(few) > 0:
        yield Note(
            kind,
            f"The standard error of {list_terms(estimates, few)} rests on few "
            f"{fitted.original.design.unit}s, with about {int(df[few].min())} degrees of freedom. "
            "A normal interval may then be too short. Use dist='skew', which is a t interval that "
            "also allows for skewness.",
        )


def is_fragile(events: Array, sizes: Array, of_means: Array) -> Array:
    """Whether one more event and non-event in each arm would raise a contrast's variance much.

    ``of_means`` has a row for each contrast of the arms' means. The last axis of the other
    arguments is the arm, and that of the result is the contrast.
    """
    rate = events / sizes
    variance = rate * (1 - rate) / (sizes - 1)
    padded_rate = (events + 1) / (sizes + 2)
    padded_variance = padded_rate * (1 - padded_rate) / (sizes + 2)
    coarse = (sizes < _LARGE_ARM) | (variance == 0)
    any_is_coarse = (coarse[..., None, :] & (of_means != 0)).any(-1)
    limit = np.where(any_is_coarse, MAX_PADDED_VARIANCE_IF_COARSE, MAX_PADDED_VARIANCE)
    return np.asarray(padded_variance @ of_means.T**2 > limit * (variance @ of_means.T**2))


class _Events(NamedTuple):
    """The rows whose outcome is not the most common one.

    Attributes
    ----------
    mode : float
        The outcome of most rows.
    counts : ndarray of shape (arms,)
        The number of rows with another outcome.
    vary : bool
        Whether those other outcomes differ from each other.
    """

    mode: float
    counts: Array
    vary: bool


def _first_rows_have_many_events(data: ModelData, mode: float) -> bool:
    """Whether the first rows of a long table already have ample events and others in each arm."""
    if len(data.y) <= _FIRST_ROWS:
        return False
    is_event = data.y[:_FIRST_ROWS] != mode
    arm = data.arm[:_FIRST_ROWS]
    arms = len(data.info.arms)
    counts = [np.bincount(arm[rows], minlength=arms) for rows in (is_event, ~is_event)]
    return bool(np.min(counts) >= _AMPLE_EVENTS)


def _events_in_rows(data: ModelData) -> _Events | None:
    """Count the events; None if they are plainly many, or no outcome is shared by most rows."""
    # An odd step reaches both arms when the rows alternate between them, as in pairs.
    step = len(data.y) // _SUBSAMPLE
    if step % 2 == 0:
        step += 1
    subsample = np.sort(data.y[::step])
    # A value that most rows share must be the median.
    mode = subsample[len(subsample) // 2]
    if 2 * np.count_nonzero(subsample == mode) < len(subsample):
        return None
    if _first_rows_have_many_events(data, mode):
        return None
    others = np.flatnonzero(data.y != mode)
    counts = np.bincount(data.arm[others], minlength=len(data.info.arms))
    vary = bool((data.y[others] != data.y[others[:1]]).any())
    return _Events(mode, counts, vary)


def _events_on_dask(estimates: Estimates, sizes: Array) -> _Events | None:
    """Count the events without the rows; None unless the outcome is binary and unweighted."""
    ones = estimates.observed.events
    if ones is None:
        return None
    if 2 * ones.sum() <= sizes.sum():
        return _Events(mode=0, counts=ones, vary=False)
    return _Events(mode=1, counts=sizes - ones, vary=False)


def few_events(
    kind: str, fitted: FittedExperiment, estimates: Estimates, contrasts: Array | None = None
) -> Iterator[Note]:
    """Warn of a rare outcome. An arm that happens to have no events appears to have no variance.

    If the estimates are contrasts of the fit's effects, ``contrasts`` holds their coefficients.
    """
    info = fitted.info
    data = fitted.original.data
    sizes = info.counts.sum(0)
    events = _events_on_dask(estimates, sizes) if data is None else _events_in_rows(data)
    if events is None:
        return
    counts = events.counts
    if events.vary:
        # An arm of nothing but events still has a variance, if the events differ in size.
        counts = np.minimum(counts, sizes / 2)
    of_means = fitted.contrasts_of_means(contrasts)
    fragile = np.flatnonzero(is_fragile(counts, sizes, of_means) & (estimates.std_error > 0))
    if len(fragile) == 0:
        return
    by_arm = [
        f"{events.counts[k]:,} of {sizes[k]:,} rows in arm {show(info.arms[k])}"
        for k in np.flatnonzero(of_means[fragile].any(0))
    ]
    advice = how_to_check(estimates)
    is_skewed = _absolute_skewness(fitted, estimates, contrasts).max() > MAX_SKEWNESS
    if is_skewed and fitted.method.dist != "skew":
        advice += ", and take the interval from dist='skew'"
    yield Note(
        kind,
        f"There are few events: {info.outcome!r} differs from {show(events.mode)} in "
        f"{join(by_arm[:_MAX_LISTED], len(by_arm))}. The standard error of "
        f"{list_terms(estimates, fragile)} may be too small, and its interval too short. {advice}.",
    )


def noisy_correction(kind: str, fitted: FittedExperiment, estimates: Estimates) -> Iterator[Note]:
    """Warn if a bias correction whose variance is ignored is larger than the standard error."""
    estimator = fitted.method.estimator
    if not ESTIMATORS[estimator].noisy:
        return
    correction = estimates.bias_correction
    noisy = np.flatnonzero(np.abs(correction) > estimates.std_error + estimates.noise)
    if len(noisy) == 0:
        return
    first = noisy[0]
    against = f"{correction[first]:.3g} against {estimates.std_error[first]:.3g}"
    alternative = "estimator='loop'"
    if not fitted.info.interacted:
        alternative += f" with {fitted.info.model_phrase(True)}"
    yield Note(
        kind,
        f"The {estimator} bias correction of {list_terms(estimates, noisy)} exceeds the standard "
        f"error ({against}). The interval ignores the variance of the correction, and may be far "
        f"too short. Try {alternative}, which is also exactly unbiased.",
    )


def fallback(kind: str, fitted: FittedExperiment, estimates: Estimates) -> Iterator[Note]:
    """Say that LD-HC3 replaced a dbHC3 variance that was not positive."""
    if not estimates.fallback.any():
        return
    where = ""
    if fitted.info.strata is not None:
        where = f" in {named('stratum', fitted.info.strata[estimates.fallback], 'strata')}"
    text = f"The dbHC3 variance is not positive{where}, so LD-HC3 is used in its place."
    yield Note(kind, text, warns=False)


def zero_variance(kind: str, fitted: FittedExperiment, estimates: Estimates) -> Iterator[Note]:
    """Warn of a standard error of zero, which leaves no test or interval."""
    exact = [name for name, se in zip(estimates.terms, estimates.std_error, strict=True) if se == 0]
    if not exact:
        return
    text = (
        f"No residual variance is left for {listing(exact)}: the outcome is constant or is "
        "fitted exactly, so there is no p-value or interval. Check that the outcome is the "
        "right column and that no covariate is derived from it."
    )
    design = fitted.original.design
    if design.small.all():
        text += " This also happens if every stratum has the same estimate."
    if design.clusters:
        text += " With few clusters, cluster-level covariates can also cause this."
    yield Note(kind, text)
