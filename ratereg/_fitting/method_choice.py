"""Decide whether slopes are pooled, and which methods have enough units."""

from dataclasses import replace

import numpy as np

from .._base.linalg import Array
from .._base.messages import TooFewUnitsError
from .._inputs.model_data import ExperimentInfo
from .._inputs.request import Request
from .._methods.available_methods import AvailableMethods
from .._methods.designs import Clusters, Design
from .._regression.base import Regression
from .._regression.least_squares import LeastSquares
from .too_few_units import too_few_units_message

# Up to this many array elements, it is cheap to find the redundant covariates before an error.
_CHEAP_VALUES = 2_000_000


def build_design(info: ExperimentInfo, units: Array, pooled: bool = False) -> Design:
    """Build the design, given the number of randomization units in each stratum and arm."""
    kind = Design if info.cluster_name is None else Clusters
    return kind(
        counts=info.counts,
        units=units,
        sizes=info.counts.sum(1),
        strata_name=info.strata_name,
        cluster_name=info.cluster_name,
        weights_name=info.weights_name,
        pooled=pooled,
    )


def nominal_columns(info: ExperimentInfo) -> Array:
    """The number of covariate columns in each stratum, assuming that none is redundant."""
    return np.full(len(info.counts), len(info.covariates))


def skips_rank_check(info: ExperimentInfo) -> bool:
    """Whether the model is so large that it is judged by `nominal_columns`, not by its rank."""
    p = len(info.covariates)
    # Use whole arms: a stratum can have more columns than units, since some are constant within it.
    far_too_wide = info.counts.sum(0).min() < p + 2 and max(info.nobs, 50 * p) * p > _CHEAP_VALUES
    return bool(far_too_wide or info.counts.size * p * p > 10 * _CHEAP_VALUES)


def pools_slopes(request: Request, info: ExperimentInfo, units: Array, columns: Array) -> bool:
    """Whether to pool the slopes over the strata, given each one's number of ``columns``."""
    if request.slopes == "separate" and request.requirements.only_estimator:
        function = request.requirements.function
        raise ValueError(
            f"slopes='separate' has no meaning for {function}(), whose model is the formula. Leave "
            "it out, and interact the covariates with the strata there."
        )
    if len(units) == 1:
        return False
    if request.slopes == "pooled" or units.min() < 2 or request.requirements.only_estimator:
        return True
    if request.slopes == "separate" or not info.covariates:
        return False
    return not LeastSquares.has_enough_units(info.counts, columns, info.interacted).all()


def available_methods(
    request: Request, info: ExperimentInfo, design: Design, columns: Array
) -> AvailableMethods:
    """The available methods, given the number of ``columns`` per stratum or, if pooled, in all."""
    available = AvailableMethods(
        design=design,
        interacted=info.interacted,
        covariates=bool(info.covariates),
        interacted_form="" if info.interacted else info.model_phrase(interacted=True),
        too_few={},
        totals=_available_on_totals(request, info, design, columns) if design.has_totals else None,
        only_estimator=request.requirements.only_estimator,
        linear_only=request.requirements.linear_only,
        estimator_option=request.requirements.estimator_option,
    )
    too_few = {}
    for kind in _regressions_on_rows(available):
        if kind.adjusts and not kind.has_enough_units(info.counts, columns, info.interacted).all():
            too_few[kind] = too_few_units_message(request, info, available, kind, columns)
    return replace(available, too_few=too_few) if too_few else available


def _regressions_on_rows(available: AvailableMethods) -> list[type[Regression]]:
    """The distinct classes of regression of the estimators that do not use the totals."""
    estimators = [name for name in available.defined if not available.uses_totals(name)]
    return list(dict.fromkeys(available.regression(name) for name in estimators))


def _available_on_totals(
    request: Request, info: ExperimentInfo, design: Design, columns: Array
) -> AvailableMethods:
    """The methods available on the cluster totals, which have the cluster size as a covariate."""
    totals = info.of_totals(design.units)
    # The size column is redundant in a stratum whose clusters all have the same size.
    sizes_vary = np.greater(design.size_cv, 0)
    columns = np.where(sizes_vary, columns + 1, columns)
    pooled = design.pooled or pools_slopes(request, totals, design.units, columns)
    return available_methods(request, totals, build_design(totals, design.units, pooled), columns)


def check_method(
    request: Request, info: ExperimentInfo, design: Design, columns: Array
) -> AvailableMethods:
    """Return `available_methods`; raise if the chosen method, or all adjustment, is impossible."""
    available = available_methods(request, info, design, columns)
    if request.choices:
        available.resolve(request.choices)
    if available.covariates and available.too_few and available.estimators == ["unadjusted"]:
        first_message = next(iter(available.too_few.values()))
        raise TooFewUnitsError(first_message)
    return available
