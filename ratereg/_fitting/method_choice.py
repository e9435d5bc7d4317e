"""Decide whether slopes are pooled and which methods have enough units, and explain the rest."""

from dataclasses import replace

import numpy as np

from .._base.linalg import Array
from .._base.messages import count, named, show
from .._base.options import Choices
from .._estimation.available_methods import AvailableMethods
from .._estimation.designs import Clusters, Design
from .._estimation.least_squares import LeastSquares
from .._estimation.pooled import Pooled, slope_count, within_df
from .._estimation.regression import Regression
from .._inputs.model_data import ExperimentInfo
from .._inputs.request import Request
from .suggested_calls import call


def design_of(info: ExperimentInfo, units: Array, pooled: bool = False) -> Design:
    """The design that has these units in its cells."""
    kind = Design if info.cluster_name is None else Clusters
    names = info.strata_name, info.cluster_name, info.weights_name
    return kind(info.counts, units, info.counts.sum(1), *names, pooled=pooled)


def nominal_columns(info: ExperimentInfo) -> Array:
    """Each stratum's covariate columns, if none is redundant."""
    return np.full(len(info.counts), len(info.covariates))


def pools_slopes(request: Request, info: ExperimentInfo, units: Array, columns: Array) -> bool:
    """Whether the strata share their slopes, if each has so many ``columns`` of its own."""
    if request.slopes == "pooled" or units.min() < 2:
        return len(units) > 1
    if request.slopes or len(units) == 1 or not info.covariates:
        return False
    return not LeastSquares.has_enough_units(info.counts, columns, info.interacted).all()


def available_methods(
    request: Request, info: ExperimentInfo, design: Design, columns: Array
) -> AvailableMethods:
    """The methods that apply, with so many ``columns`` in each stratum or, if pooled, in all."""
    needs = request.requirements
    available = AvailableMethods(
        design,
        info.interacted,
        bool(info.covariates),
        info.form(True),
        too_few={},
        totals=_available_on_totals(request, info, design, columns) if design.has_totals else None,
        linear_only=needs.linear_only,
        estimator_option=needs.estimator_option,
    )
    estimators = (name for name in available.defined if not available.uses_totals(name))
    too_few = {
        kind: _too_few_units(request, info, available, kind, columns)
        for kind in dict.fromkeys(map(available.regression, estimators))
        if kind.adjusts and not kind.has_enough_units(info.counts, columns, info.interacted).all()
    }
    return replace(available, too_few=too_few) if too_few else available


def _available_on_totals(
    request: Request, info: ExperimentInfo, design: Design, columns: Array
) -> AvailableMethods:
    totals, columns = info.of_totals(design.units), columns + (np.array(design.size_cv) > 0)
    pooled = design.pooled or pools_slopes(request, totals, design.units, columns)
    available = available_methods(request, totals, design_of(totals, design.units, pooled), columns)
    if 0 < design.clusters < design.units.sum():
        why = (
            "This estimator works on the clusters' totals, but the treatment varies inside "
            f"clusters of {info.cluster_name!r}. Use estimator='ols' if a part of the treatment "
            "was assigned to them as wholes, or strata= if all of it was randomized within them."
        )
        return replace(
            available, too_few=dict.fromkeys(map(available.regression, available.defined), why)
        )
    return available


def check_method(
    request: Request, info: ExperimentInfo, design: Design, columns: Array
) -> AvailableMethods:
    """`available_methods`, or an error if it lacks the method asked for, or any that adjusts."""
    available = available_methods(request, info, design, columns)
    if request.choices:
        available.resolve(request.choices)
    if available.covariates and available.too_few and available.estimators == ["unadjusted"]:
        raise ValueError(next(iter(available.too_few.values())))
    return available


def pooled_call(request: Request, info: ExperimentInfo, available: AvailableMethods) -> str:
    """The call with pooled slopes, and with ridge if even those may be too many."""
    available = replace(available, design=replace(available.design, pooled=True), too_few={})
    enough = Pooled.has_enough_units(info.counts, nominal_columns(info), info.interacted).all()
    if not (enough or available.linear_only):
        choices = request.choices or Choices()
        request = replace(request, choices=choices._replace(estimator="ridge"))
    return call(request, available, slopes="pooled")


def _too_few_units(
    request: Request,
    info: ExperimentInfo,
    available: AvailableMethods,
    kind: type[Regression],
    columns: Array,
) -> str:
    """The message that says why a regression needs more units, and what to do instead."""
    unit, size = info.unit, ", the size included," * info.has_cluster_size
    ridge = available.ridge_advice()
    use = f"Use {ridge}, which takes any number of covariates. Or use" if ridge else "Use"
    additive = info.interacted and not info.has_cluster_size
    additive = additive and bool(kind.has_enough_units(info.counts, columns, False).all())
    other = f", or fit the additive model with {info.form(False)}" if additive else ""
    if available.design.pooled:
        slopes = slope_count(info.counts, int(columns.max()), info.interacted)
        return (
            "Too many covariates: even pooled over the strata the model has "
            f"{count(slopes, 'slope')}{size} to fit, and the {info.nobs:,} {unit}s in "
            f"{len(info.counts):,} strata allow {max(within_df(info.counts) - 1, 0):,}. "
            f"{use} fewer covariates{other}."
        )
    short = ~kind.has_enough_units(info.counts, columns, info.interacted)
    first = int(short.argmax())
    p, sizes = int(columns[first]), info.counts[first]
    if info.strata is None and p >= info.nobs - 1:
        # The rank was cut short by the rows, not by redundant columns.
        p = len(info.covariates)
    needed = int(kind.units_needed(np.array(p), len(sizes), info.interacted))
    arm = int(sizes.argmin())
    has = f" in every arm, but arm {show(info.arms[arm])} has {sizes[arm]:,}"
    model, most = "an interacted", p + sizes[arm] - needed
    if not info.interacted:
        has = f", but there are {sizes.sum():,}"
        model, most = "an additive", p + sizes.sum() - needed
    what = f"{model} fit with {count(p, 'covariate column')}{size}"
    what = what if kind.limits_covariates else f"{available.estimator_option}='ridge'"
    problem = f"{what} needs {needed:,} {unit}s or more{has}"
    if len(info.counts) == 1:
        if not kind.limits_covariates:
            return f"{problem}. Use estimator='unadjusted', and no covariates."
        return (
            f"Too many covariates: {problem}. {use} at most {count(most, 'column')} (a categorical "
            f"takes one for each level after the first){other}."
        )
    assert info.strata is not None
    share = f"{use} fewer covariates, or share" if kind.limits_covariates else "Share"
    return (
        f"Each stratum is fitted on its own, and there are too few {unit}s for the covariates in "
        f"{named('stratum', info.strata[short], 'strata')}. In stratum "
        f"{show(info.strata[first])}, {problem}. {share} the slopes between the strata with "
        f"slopes='pooled'{pooled_call(request, info, available)}"
    )
