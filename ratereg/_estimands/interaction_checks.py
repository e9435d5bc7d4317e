"""Reasons to doubt the intervals of interactions. The limits were set by simulation."""

import itertools
from collections.abc import Iterator

import numpy as np

from .._base.linalg import Array, dot
from .._base.messages import Note, listing
from .._base.options import POPULATION
from .._diagnostics.variance import list_terms
from .._fitting.estimates import Estimates
from .._fitting.fitted import FittedExperiment
from .arm_slopes import Slopes

# The degrees of freedom count all units, which is too many if fewer than this carry a slope.
MIN_EFFECTIVE_UNITS = 6
# If fewer units than `_MANY_UNITS` carry a slope, a variance below this share of the one for equal
# residual variances is more likely chance than a real difference in spread.
MIN_VARIANCE_RATIO = 0.5
_MANY_UNITS = 100
# An exponential distribution has this kurtosis.
MAX_KURTOSIS = 9


def _plus_control(by_arm: list[Array]) -> Array:
    """Each treated arm's values plus the control's, in the order of the interactions."""
    return np.concatenate([values + by_arm[0] for values in by_arm[1:]])


def _few_units(slopes: Slopes, estimates: Estimates) -> Iterator[Note]:
    squares = _plus_control([arm.squares for arm in slopes.arms])
    effective_units = squares**2 / _plus_control([arm.fourth_powers for arm in slopes.arms])
    usual_variance = _plus_control([arm.squares * arm.residual_variance for arm in slopes.arms])
    units = f"{estimates.fit.design.unit}s"
    remedy = "Merge rare levels, or take logarithms of a skewed covariate."
    is_few = effective_units < MIN_EFFECTIVE_UNITS
    if is_few.any():
        yield Note(
            "few units for a slope",
            f"The estimate of {list_terms(estimates, np.flatnonzero(is_few))} rests in effect on "
            f"about {effective_units.min():.0f} {units}, which the degrees of freedom do not "
            f"allow for. The interval may be too short. {remedy}",
        )
    is_small = estimates.std_error**2 < MIN_VARIANCE_RATIO * usual_variance
    doubtful = np.flatnonzero(is_small & ~is_few & (effective_units < _MANY_UNITS))
    if len(doubtful) > 0:
        yield Note(
            "small variance of a slope",
            f"The outcome varies unusually little among the {units} that carry the estimate of "
            f"{list_terms(estimates, doubtful)}, as when a small group happens to have no events. "
            f"The standard error may be too small. {remedy}",
        )


def _has_long_tail(column: Array) -> bool:
    """Whether a covariate has a large kurtosis, and more than the two values of a dummy."""
    squares = (column - column.mean()) ** 2
    squares /= squares.mean()
    if dot(squares, squares) / len(column) <= MAX_KURTOSIS:
        return False
    return bool(((column != column.min()) & (column != column.max())).any())


def _long_tails(fitted: FittedExperiment, slopes: Slopes) -> Iterator[Note]:
    x = fitted.original.require_data("interactions()").x
    columns = itertools.compress(zip(fitted.info.covariates, x, strict=True), slopes.is_kept)
    if names := [name for name, column in columns if _has_long_tail(column)]:
        yield Note(
            "long-tailed covariate",
            f"There is a long tail in {listing(names)}. Unless the effect is linear in such a "
            "covariate, the population's slope depends on extreme values that most samples lack, "
            "and the interval may be too short. Take logarithms, or use trim=.",
        )


def interaction_warnings(
    fitted: FittedExperiment, slopes: Slopes, estimates: Estimates
) -> Iterator[Note]:
    """The warnings that are specific to interactions."""
    if left_out := estimates.fit.left_out:
        yield Note(
            "dropped covariate",
            f"There is no interaction with {listing(left_out)}, as any such covariate is constant "
            "or collinear with earlier ones. Leave it out of the formula.",
        )
    yield from _few_units(slopes, estimates)
    if fitted.original.design.small.any():
        yield Note(
            "pairs ignored",
            "The standard errors of interactions do not use the matching. If matched units have "
            "similar outcomes, the intervals are valid but longer than they need be.",
            warns=False,
        )
    if fitted.method.target == POPULATION:
        yield from _long_tails(fitted, slopes)
    if fitted.method.dist == "skew":
        yield Note(
            "unused option",
            "The intervals of interactions do not allow for skewness, although the fit has "
            "dist='skew'. They are t intervals.",
        )
