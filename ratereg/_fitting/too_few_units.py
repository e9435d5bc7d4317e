"""Explain why a regression needs more units than there are, and what to do instead."""

from typing import NamedTuple

import numpy as np

from .._base.linalg import Array
from .._base.messages import count, named, show
from .._inputs.model_data import ExperimentInfo
from .._inputs.request import Request
from .._methods.available_methods import AvailableMethods
from .._regression.base import Regression
from .._regression.pooled import slope_count, within_df
from .suggested_calls import pooled_call


class _Shortfall(NamedTuple):
    """A clause that says how many units a stratum needs and has, and the columns that it allows."""

    problem: str
    max_columns: int


def too_few_units_message(
    request: Request,
    info: ExperimentInfo,
    available: AvailableMethods,
    kind: type[Regression],
    columns: Array,
) -> str:
    """The error message for a class of regression, given the number of ``columns`` per stratum."""
    if available.design.pooled:
        return _pooled_message(info, available, kind, columns)
    if len(info.counts) == 1:
        return _one_stratum_message(info, available, kind, columns)
    return _separate_strata_message(request, info, available, kind, columns)


def _pooled_message(
    info: ExperimentInfo, available: AvailableMethods, kind: type[Regression], columns: Array
) -> str:
    slopes = slope_count(info.counts, int(columns.max()), info.interacted)
    max_slopes = max(within_df(info.counts) - 1, 0)
    return (
        "Too many covariates: even with slopes pooled over the strata, the model has "
        f"{count(slopes, 'slope')}{_including_size(info)} to fit, and the {info.nobs:,} "
        f"{info.unit}s in {len(info.counts):,} strata allow {max_slopes:,}. "
        f"{_use_ridge_or(available, 'fewer covariates')}{_or_additive(info, kind, columns)}."
    )


def _one_stratum_message(
    info: ExperimentInfo, available: AvailableMethods, kind: type[Regression], columns: Array
) -> str:
    p = int(columns[0])
    if info.strata is None and p >= info.nobs - 1:
        # The rank is limited by the number of rows, so report the number of columns instead.
        p = len(info.covariates)
    problem, max_columns = _shortfall(info, available, kind, info.counts[0], p)
    if not kind.limits_covariates:
        return f"{problem}. Use estimator='unadjusted', and no covariates."
    if max_columns > 0:
        limit = (
            f"at most {count(max_columns, 'column')} (a categorical has one column for each level "
            "after the first)"
        )
    else:
        limit = "no covariates"
    advice = _use_ridge_or(available, limit)
    return f"Too many covariates: {problem}. {advice}{_or_additive(info, kind, columns)}."


def _separate_strata_message(
    request: Request,
    info: ExperimentInfo,
    available: AvailableMethods,
    kind: type[Regression],
    columns: Array,
) -> str:
    assert info.strata is not None
    too_small = ~kind.has_enough_units(info.counts, columns, info.interacted)
    first = int(too_small.argmax())
    shortfall = _shortfall(info, available, kind, info.counts[first], int(columns[first]))
    if kind.limits_covariates:
        advice = f"{_use_ridge_or(available, 'fewer covariates')}, or pool the slopes"
    else:
        advice = "Pool the slopes"
    return (
        f"Each stratum is fitted separately, and there are too few {info.unit}s for the covariates "
        f"in {named('stratum', info.strata[too_small], 'strata')}. In stratum "
        f"{show(info.strata[first])}, {shortfall.problem}. {advice} over the strata with "
        f"slopes='pooled'{pooled_call(request, info, available)}"
    )


def _shortfall(
    info: ExperimentInfo,
    available: AvailableMethods,
    kind: type[Regression],
    arm_sizes: Array,
    p: int,
) -> _Shortfall:
    """Compare the sizes of one stratum's arms with what ``p`` covariate columns need."""
    needed = int(kind.units_needed(np.array(p), len(arm_sizes), info.interacted))
    if info.interacted:
        model = "an interacted"
        smallest = int(arm_sizes.argmin())
        units = int(arm_sizes[smallest])
        comparison = f" in every arm, but arm {show(info.arms[smallest])} has {units:,}"
    else:
        model = "an additive"
        units = int(arm_sizes.sum())
        comparison = f", but there are {units:,}"
    if kind.limits_covariates:
        subject = f"{model} fit with {count(p, 'covariate column')}{_including_size(info)}"
    else:
        subject = f"{available.estimator_option}='ridge'"
    return _Shortfall(
        problem=f"{subject} needs {needed:,} {info.unit}s or more{comparison}",
        max_columns=p + units - needed,
    )


def _including_size(info: ExperimentInfo) -> str:
    """For totals, a phrase that explains why there is one more column than the user gave."""
    return f", including {info.size_name}," if info.has_size_column else ""


def _use_ridge_or(available: AvailableMethods, alternative: str) -> str:
    """Advise ridge if that is possible, and in any case the alternative."""
    ridge = available.ridge_advice()
    if ridge:
        return f"Use {ridge}, which allows any number of covariates. Or use {alternative}"
    return f"Use {alternative}"


def _or_additive(info: ExperimentInfo, kind: type[Regression], columns: Array) -> str:
    """A clause that suggests the additive model; empty if that model would not help."""
    if not info.interacted or info.has_size_column:
        return ""
    if not kind.has_enough_units(info.counts, columns, interacted=False).all():
        return ""
    return f", or fit the additive model with {info.model_phrase(interacted=False)}"
