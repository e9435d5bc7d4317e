"""Decide whether slopes are pooled and which methods have enough units, or explain why not."""

from dataclasses import replace

import numpy as np

from .._base.linalg import Array
from .._base.messages import TooFewUnitsError, count, named, show
from .._inputs.model_data import ExperimentInfo
from .._inputs.request import Request
from .._methods.available_methods import AvailableMethods
from .._methods.designs import Clusters, Design
from .._regression.base import Regression
from .._regression.least_squares import LeastSquares
from .._regression.pooled import slope_count, within_df
from .suggested_calls import pooled_call


def build_design(info: ExperimentInfo, units: Array, pooled: bool = False) -> Design:
    """Build the design, given the number of randomization units in each stratum and arm."""
    kind = Design if info.cluster_name is None else Clusters
    names = info.strata_name, info.cluster_name, info.weights_name
    return kind(info.counts, units, info.counts.sum(1), *names, pooled=pooled)


def nominal_columns(info: ExperimentInfo) -> Array:
    """The number of covariate columns in each stratum, assuming that none is redundant."""
    return np.full(len(info.counts), len(info.covariates))


def pools_slopes(request: Request, info: ExperimentInfo, units: Array, columns: Array) -> bool:
    """Whether to pool the slopes over the strata, given each one's number of ``columns``."""
    if request.slopes == "pooled" or units.min() < 2:
        return len(units) > 1
    if request.slopes or len(units) == 1 or not info.covariates:
        return False
    return not LeastSquares.has_enough_units(info.counts, columns, info.interacted).all()


def available_methods(
    request: Request, info: ExperimentInfo, design: Design, columns: Array
) -> AvailableMethods:
    """The available methods, given the number of ``columns`` per stratum or, if pooled, in all."""
    requirements = request.requirements
    available = AvailableMethods(
        design,
        info.interacted,
        bool(info.covariates),
        "" if info.interacted else info.model_phrase(True),
        too_few={},
        totals=_available_on_totals(request, info, design, columns) if design.has_totals else None,
        linear_only=requirements.linear_only,
        estimator_option=requirements.estimator_option,
    )
    estimators = (name for name in available.defined if not available.uses_totals(name))
    too_few = {
        kind: _too_few_units_message(request, info, available, kind, columns)
        for kind in dict.fromkeys(map(available.regression, estimators))
        if kind.adjusts and not kind.has_enough_units(info.counts, columns, info.interacted).all()
    }
    return replace(available, too_few=too_few) if too_few else available


def _available_on_totals(
    request: Request, info: ExperimentInfo, design: Design, columns: Array
) -> AvailableMethods:
    """The methods available on the cluster totals, which have the cluster size as a covariate."""
    totals, columns = info.of_totals(design.units), columns + (np.array(design.size_cv) > 0)
    pooled = design.pooled or pools_slopes(request, totals, design.units, columns)
    design = build_design(totals, design.units, pooled)
    return available_methods(request, totals, design, columns)


def check_method(
    request: Request, info: ExperimentInfo, design: Design, columns: Array
) -> AvailableMethods:
    """Return `available_methods`; raise if the chosen method, or all adjustment, is impossible."""
    available = available_methods(request, info, design, columns)
    if request.choices:
        available.resolve(request.choices)
    if available.covariates and available.too_few and available.estimators == ["unadjusted"]:
        raise TooFewUnitsError(next(iter(available.too_few.values())))
    return available


def _too_few_units_message(
    request: Request,
    info: ExperimentInfo,
    available: AvailableMethods,
    kind: type[Regression],
    columns: Array,
) -> str:
    """Explain why a class of regression needs more units, and what to do instead."""
    unit, with_size = info.unit, f", including {info.size_name}," * info.has_size_column
    ridge = available.ridge_advice()
    advice = f"Use {ridge}, which allows any number of covariates. Or use" if ridge else "Use"
    suggest_additive = info.interacted and not info.has_size_column
    suggest_additive &= bool(kind.has_enough_units(info.counts, columns, False).all())
    or_additive = (
        f", or fit the additive model with {info.model_phrase(False)}" if suggest_additive else ""
    )
    if available.design.pooled:
        slopes = slope_count(info.counts, int(columns.max()), info.interacted)
        return (
            "Too many covariates: even with slopes pooled over the strata, the model has "
            f"{count(slopes, 'slope')}{with_size} to fit, and the {info.nobs:,} {unit}s in "
            f"{len(info.counts):,} strata allow {max(within_df(info.counts) - 1, 0):,}. "
            f"{advice} fewer covariates{or_additive}."
        )
    too_small = ~kind.has_enough_units(info.counts, columns, info.interacted)
    first = int(too_small.argmax())
    p, sizes = int(columns[first]), info.counts[first]
    if info.strata is None and p >= info.nobs - 1:
        # The rank is limited by the number of rows, so report the number of columns instead.
        p = len(info.covariates)
    needed = int(kind.units_needed(np.array(p), len(sizes), info.interacted))
    arm = int(sizes.argmin())
    shortfall = f" in every arm, but arm {show(info.arms[arm])} has {sizes[arm]:,}"
    model, max_columns = "an interacted", p + sizes[arm] - needed
    if not info.interacted:
        shortfall = f", but there are {sizes.sum():,}"
        model, max_columns = "an additive", p + sizes.sum() - needed
    subject = f"{model} fit with {count(p, 'covariate column')}{with_size}"
    subject = subject if kind.limits_covariates else f"{available.estimator_option}='ridge'"
    problem = f"{subject} needs {needed:,} {unit}s or more{shortfall}"
    if len(info.counts) == 1:
        if not kind.limits_covariates:
            return f"{problem}. Use estimator='unadjusted', and no covariates."
        limit = (
            f"at most {count(max_columns, 'column')} (a categorical has one column for each level "
            "after the first)"
        )
        limit = limit if max_columns > 0 else "no covariates"
        return f"Too many covariates: {problem}. {advice} {limit}{or_additive}."
    assert info.strata is not None
    or_pool = f"{advice} fewer covariates, or pool" if kind.limits_covariates else "Pool"
    return (
        f"Each stratum is fitted separately, and there are too few {unit}s for the covariates in "
        f"{named('stratum', info.strata[too_small], 'strata')}. In stratum "
        f"{show(info.strata[first])}, {problem}. {or_pool} the slopes over the strata with "
        f"slopes='pooled'{pooled_call(request, info, available)}"
    )
