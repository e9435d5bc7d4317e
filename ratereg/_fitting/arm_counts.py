"""Check that every arm has enough units in every stratum, and suggest a call that would work."""

from dataclasses import replace

import numpy as np

from .._base.limits import MAX_LEVELS
from .._base.linalg import Array
from .._base.messages import count, named
from .._inputs.formula.parsing import FormulaParts, quote
from .._inputs.model_data import ExperimentInfo
from .._inputs.request import Request
from .._methods.available_methods import AvailableMethods
from .method_choice import available_methods, build_design, nominal_columns, pools_slopes
from .suggested_calls import corrected_call, keeps_choices, pooled_call, with_ridge_for_many_slopes
from .suggested_strata import drops_most_rows, shares_differ, should_ask_for_pooling

# The changes that remove strata= from a call, together with the options that need strata.
_NO_STRATA = {"strata": None, "slopes": None, "incomplete_strata": None}


def check_arm_counts(request: Request, info: ExperimentInfo, units: Array) -> None:
    """Raise an error for an arm with one cluster, a stratum without an arm, or invalid ``slopes``.

    ``units`` counts the randomization units (rows or clusters) in each stratum and arm.
    """
    smallest_arm = units.min(1)
    if len(units) == 1 and smallest_arm[0] < 2:
        raise ValueError(
            f"Only one cluster of {info.cluster_name!r} is in "
            f"{named('arm', info.arms[units[0] < 2])}, so the variance cannot be estimated. "
            "Every arm needs two clusters or more; check that cluster= is the randomization unit."
        )
    if info.strata is None:
        return
    if not smallest_arm.all():
        if len(units) > 1 and np.count_nonzero(units) == len(units):
            raise ValueError(_single_arm_message(request, info))
        raise ValueError(_missing_arm_message(request, info, units))
    if len(units) == 1 and request.slopes == "pooled":
        raise ValueError(
            f"slopes='pooled' needs two strata or more, but all rows are in "
            f"{named('stratum', info.strata)}. Leave it out."
        )
    if request.slopes == "separate" and info.covariates and smallest_arm.min() < 2:
        design = build_design(info, units, pooled=True)
        available = available_methods(request, info, design, nominal_columns(info))
        raise ValueError(
            f"An arm has only one {design.unit} in "
            f"{named('stratum', info.strata[smallest_arm < 2], 'strata')}, so slopes='separate' "
            f"cannot be fitted. Use slopes='pooled'{pooled_call(request, info, available)}"
        )


def _available_after_change(
    request: Request, info: ExperimentInfo, units: Array, columns: Array
) -> AvailableMethods:
    """The methods available to a corrected call that would give this ``info`` and ``units``."""
    design = build_design(info, units, pooled=pools_slopes(request, info, units, columns))
    return available_methods(request, info, design, columns)


def _missing_arm_message(request: Request, info: ExperimentInfo, units: Array) -> str:
    """Name the strata that have no row of some arm, and suggest calls that work."""
    assert info.strata is not None
    missing_arms = info.arms[(units == 0).any(0)]
    message = (
        f"There is no complete row of {named('arm', missing_arms)} in "
        f"{named('stratum', info.strata[~units.all(1)], 'strata')}. "
    )
    if shares_differ(units):
        message += (
            "The arms' shares differ between the strata far beyond chance, so the analysis must "
            "keep the strata. Merge such strata with ones that had the same probabilities of "
            "assignment."
        )
    else:
        unstratified = _unstratified_advice(request, info, units)
        message += f"Merge such strata with similar ones, or {unstratified}"
    return f"{message}\n{_dropping_advice(request, info, units)}"


def _dropping_advice(request: Request, info: ExperimentInfo, units: Array) -> str:
    """Suggest a call that leaves out the strata that lack an arm, unless too little is left."""
    assert info.strata is not None
    is_complete = units.all(1)
    kept_units = units[is_complete]
    if len(kept_units) == 0 or kept_units.sum(0).min() < 2:
        return "incomplete_strata='drop' would leave too few units for an estimate."
    kept = replace(info, counts=info.counts[is_complete], strata=info.strata[is_complete])
    lost_rows = f"{info.nobs - kept.nobs:,} of the {info.nobs:,} complete rows"
    if drops_most_rows(info.counts):
        return f"incomplete_strata='drop' would leave out most of the data: {lost_rows}."
    changes = {"incomplete_strata": "drop"}
    available = _available_after_change(request, kept, kept_units, nominal_columns(kept))
    if request.slopes is None and should_ask_for_pooling(kept_units, len(kept.covariates)):
        with_pooling = replace(request, slopes="pooled")
        pooled = _available_after_change(with_pooling, kept, kept_units, nominal_columns(kept))
        if keeps_choices(request, pooled):
            changes["slopes"] = "pooled"
            available = pooled
    if available.design.pooled and not (request.choices and request.choices.estimator):
        request = with_ridge_for_many_slopes(request, kept)
    return (
        "Or pass incomplete_strata='drop' for the effect in the other "
        f"{count(len(kept_units), 'stratum', 'strata')} alone, which leaves out {lost_rows}"
        f"{corrected_call(request, available, changes)}"
    )


def _single_arm_message(request: Request, info: ExperimentInfo) -> str:
    """Explain that every stratum has a single arm, so the strata may really be clusters."""
    assert request.strata
    problem = f"Each stratum of {info.strata_name!r} has only one arm."
    too_few_groups = len(info.counts) < 2 * len(info.arms)
    if too_few_groups or request.cluster or len(request.strata.names) > 1:
        return f"{problem} strata= must name the groups within which treatment was randomized."
    clusters = np.count_nonzero(info.counts, axis=0)[None]
    # Any name other than None selects the clustered design.
    clustered = replace(info, counts=info.counts.sum(0)[None], strata=None, cluster_name="")
    available = _available_after_change(request, clustered, clusters, nominal_columns(clustered))
    call = corrected_call(request, available, {**_NO_STRATA, "cluster": request.strata.names[0]})
    return f"{problem} If treatment was assigned to whole groups, they are clusters{call}"


def _unstratified_advice(request: Request, info: ExperimentInfo, units: Array) -> str:
    """Suggest a call without ``strata=`` that keeps every row and every covariate."""
    assert request.strata
    outcome, treatment, covariates, crossed = request.spec.formula_parts or ("", "", "", "")
    # The dummy of a stratum with a single unit would fit that unit exactly.
    if len(units) <= MAX_LEVELS and units.sum(1).min() > 1:
        approach = "adjust for stratum dummies in an additive model"
        dummies = ":".join(f"C({quote(name)})" for name in request.strata.names)
        covariates = f"{covariates} + {dummies}" if covariates else dummies
        info = replace(info, interacted=False, covariates=(*info.covariates, "stratum"))
    else:
        approach = "ignore the strata"
    info = replace(info, counts=info.counts.sum(0)[None], strata=None)
    available = _available_after_change(request, info, info.counts, columns=np.zeros(1, int))
    call = corrected_call(
        request,
        available,
        _NO_STRATA,
        formula_parts=FormulaParts(outcome, treatment, covariates, crossed),
        interacted=info.interacted,
    )
    return (
        f"keep every complete row and {approach}, which is valid if the assignment probabilities "
        f"are the same in every stratum{call}"
    )
