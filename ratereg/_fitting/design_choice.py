"""Validate the design and the size of the model, and suggest a corrected call."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._base.limits import MAX_COLUMNS, MAX_LEVELS, MAX_VALUES
from .._base.linalg import Array
from .._base.messages import count, listing, named
from .._base.sorted_rows import sort_rows
from .._inputs.advice.remedies import column_fix
from .._inputs.formula.parsing import quote
from .._inputs.model_data import ExperimentInfo, ModelData
from .._inputs.request import Request
from .._methods.designs import Design
from ..solver import decompose, whiten
from .method_choice import (
    available_methods,
    build_design,
    check_method,
    nominal_columns,
    pools_slopes,
)
from .suggested_calls import corrected_call, pooled_call

# Up to this many array elements, it is cheap to find the redundant covariates before an error.
_CHEAP_VALUES = 2_000_000
_NO_STRATA = {"strata": None, "slopes": None, "incomplete_strata": None}


def check_arm_counts(request: Request, info: ExperimentInfo, units: Array) -> None:
    """Raise an error for an arm with one cluster, a stratum without an arm, or invalid ``slopes``.

    ``units`` counts the randomization units (rows or clusters) in each stratum and arm.
    """
    fewest = units.min(1)
    if len(units) == 1 and fewest[0] < 2:
        raise ValueError(
            f"Only one cluster of {info.cluster_name!r} is in "
            f"{named('arm', info.arms[units[0] < 2])}, so the variance cannot be estimated. "
            "Every arm needs two clusters or more; check that cluster= is the randomization unit."
        )
    if info.strata is None:
        return
    if not fewest.all():
        raise ValueError(_missing_arm_message(request, info, units))
    if len(units) == 1 and request.slopes == "pooled":
        raise ValueError(
            f"slopes='pooled' needs two strata or more, but all rows are in "
            f"{named('stratum', info.strata)}. Leave it out."
        )
    if request.slopes == "separate" and info.covariates and fewest.min() < 2:
        design = build_design(info, units, True)
        available = available_methods(request, info, design, nominal_columns(info))
        raise ValueError(
            f"An arm has only one {design.unit} in "
            f"{named('stratum', info.strata[fewest < 2], 'strata')}, so slopes='separate' "
            f"cannot be fitted. Use slopes='pooled'{pooled_call(request, info, available)}"
        )


def _call_on(
    request: Request, info: ExperimentInfo, units: Array, columns: Array, **changes: Any
) -> str:
    """Return `corrected_call`, given the ``info`` and ``units`` that ``changes`` would produce."""
    design = build_design(info, units, pools_slopes(request, info, units, columns))
    return corrected_call(request, available_methods(request, info, design, columns), **changes)


def _missing_arm_message(request: Request, info: ExperimentInfo, units: Array) -> str:
    """Name the strata that have no row of some arm, and suggest calls that work."""
    assert info.strata is not None
    complete, arms = units.all(1), info.arms[(units == 0).any(0)]
    if len(units) > 1 and np.count_nonzero(units) == len(units):
        return _single_arm_message(request, info)
    message = (
        f"There is no complete row of {named('arm', arms)} in "
        f"{named('stratum', info.strata[~complete], 'strata')}. Merge such strata with similar "
        f"ones, or {_unstratified_advice(request, info)}"
    )
    units = units[complete]
    if len(units) == 0 or units.sum(0).min() < 2:
        return f"{message}\nincomplete_strata='drop' would leave too few units for an estimate."
    kept = replace(info, counts=info.counts[complete], strata=info.strata[complete])
    call = _call_on(request, kept, units, nominal_columns(kept), incomplete_strata="drop")
    return (
        f"{message}\nOr pass incomplete_strata='drop' for the effect in the other "
        f"{count(len(units), 'stratum', 'strata')} alone, which leaves out "
        f"{info.nobs - kept.nobs:,} of the {info.nobs:,} complete rows{call}"
    )


def _single_arm_message(request: Request, info: ExperimentInfo) -> str:
    """Explain that every stratum has a single arm, so the strata may really be clusters."""
    assert request.strata
    problem = f"Each stratum of {info.strata_name!r} has only one arm."
    if len(info.counts) < 2 * len(info.arms) or request.cluster or len(request.strata.names) > 1:
        return f"{problem} strata= must name the groups within which treatment was randomized."
    units, name = np.count_nonzero(info.counts, axis=0)[None], request.strata.names[0]
    info = replace(info, counts=info.counts.sum(0)[None], strata=None, cluster_name="")
    call = _call_on(request, info, units, nominal_columns(info), **_NO_STRATA, cluster=name)
    return f"{problem} If treatment was assigned to whole groups, they are clusters{call}"


def _unstratified_advice(request: Request, info: ExperimentInfo) -> str:
    """Suggest a call without ``strata=`` that keeps every row and every covariate."""
    assert request.strata
    outcome, treatment, covariates = request.spec.formula_parts or ("", "", "")
    approach = "ignore the strata"
    if len(info.counts) <= min(MAX_LEVELS, info.nobs / 2):
        approach = "adjust for stratum dummies in an additive model"
        dummies = ":".join(f"C({quote(name)})" for name in request.strata.names)
        covariates = " + ".join(filter(None, [covariates, dummies]))
        info = replace(info, interacted=False, covariates=(*info.covariates, "stratum"))
    info = replace(info, counts=info.counts.sum(0)[None], strata=None)
    formula = {"formula_parts": (outcome, treatment, covariates), "interacted": info.interacted}
    call = _call_on(request, info, info.counts, np.zeros(1, int), **_NO_STRATA, **formula)
    return (
        f"keep every complete row and {approach}, which is valid if the assignment probabilities "
        f"are the same in every stratum{call}"
    )


def skips_rank_check(info: ExperimentInfo) -> bool:
    """Whether the model is so large that its size is checked without first finding its rank."""
    p = len(info.covariates)
    # Use whole arms: a stratum can have more columns than units, since some are constant within it.
    far_too_wide = info.counts.sum(0).min() < p + 2 and max(info.nobs, 50 * p) * p > _CHEAP_VALUES
    return bool(far_too_wide or info.counts.size * p * p > 10 * _CHEAP_VALUES)


def _design_with_slopes(
    request: Request, info: ExperimentInfo, units: Array, data: ModelData | None = None
) -> Design:
    """The design, with pooled slopes if that can be decided without whitening every stratum."""
    if info.strata is None:
        return build_design(info, units)
    columns = nominal_columns(info)
    if not skips_rank_check(info) and pools_slopes(request, info, units, columns):
        # Some columns may be redundant in a stratum. The smallest stratum's rank usually decides.
        columns[:], smallest = 0, int(info.counts.sum(1).argmin())
        if data and not pools_slopes(request, info, units, columns):
            keep = data.stratum == smallest
            x, y, arm = data.x[:, keep], data.y[None, keep], data.arm[None, keep]
            rows = sort_rows(x, y, arm, (1, units.shape[1]))
            columns[smallest] = whiten(decompose(rows)).kept.sum()
    return build_design(info, units, pools_slopes(request, info, units, columns))


def check_size(request: Request, info: ExperimentInfo, in_memory: bool) -> None:
    """Raise an error, before allocating memory, if the model is too large or has too few units."""
    p, design = len(info.covariates), _design_with_slopes(request, info, info.counts)
    if skips_rank_check(info) and not design.pooled:
        check_method(request, info, design, nominal_columns(info))
    slopes = p * (len(info.arms) if info.interacted else 1)
    pooled_values = min(info.nobs, design.counts.size * p) * slopes
    limit, advice = f"{MAX_VALUES * 8 / 1e9:.0f} GB", "Use fewer covariates or levels"
    if design.pooled and (slopes > MAX_COLUMNS or pooled_values > MAX_VALUES):
        raise ValueError(
            f"Pooled over the strata, the model has {slopes:,} slopes for {info.nobs:,} rows; "
            f"the limits are {MAX_COLUMNS:,} slopes and {limit}. {advice}, or the additive model."
        )
    if info.counts.size * (p + 2) ** 2 > MAX_VALUES and not (design.pooled and in_memory):
        raise ValueError(
            f"Each of the {info.counts.size:,} combinations of arm and stratum has a matrix of "
            f"{p:,} by {p:,} covariate columns; the limit for all together is {limit}. {advice}."
        )
    if in_memory and (values := info.nobs * p) > MAX_VALUES:
        raise ValueError(
            f"{info.nobs:,} rows by {p:,} covariate columns would take {values * 8 / 1e9:,.0f} GB; "
            f"the limit in memory is {limit}. {advice}, or a Dask data frame."
        )


def choose_design(request: Request, info: ExperimentInfo, data: ModelData | None) -> Design:
    """Return the design. With clusters, first check their nesting and their number per arm."""
    if data is None or data.cluster is None:
        design = _design_with_slopes(request, info, info.counts, data)
        return replace(design, size_cv=_size_cv(data)) if data and design.has_totals else design
    if len(straddling := data.mixed_clusters(data.stratum_codes)):
        assert request.strata and request.cluster
        name = request.cluster.names[0]
        code = f"data.groupby({[*request.strata.names, name]!r}, observed=True).ngroup()"
        if info.n_dropped:
            code += ".where(COLUMN.astype(str).str.strip() != '')"
        raise ValueError(
            f"Clusters must nest in strata, but {listing(straddling)} of {name!r} are in more than "
            "one. If they are the same clusters, leave out strata=. If the same labels are reused "
            f"in each stratum, renumber the clusters{column_fix(name, code)}"
        )
    stratum = data.per_cluster(data.stratum_codes)
    has_arm = np.zeros((len(info.arms), len(stratum)), bool)
    has_arm[data.arm, data.cluster] = True
    units = np.column_stack([np.bincount(stratum[k], minlength=len(info.counts)) for k in has_arm])
    check_arm_counts(request, info, units)
    design = _design_with_slopes(request, info, units, data)
    return replace(design, clusters=len(stratum), size_cv=_size_cv(data))


def _size_cv(data: ModelData) -> Array:
    """Each stratum's coefficient of variation of its clusters' sizes, or of its rows' weights."""
    if data.stratum is None and data.cluster is None:
        squares = np.array([data.info.weight_effect])
    else:
        stratum = data.per_cluster(data.stratum_codes)
        sizes = data.cluster_totals(np.ones(len(data.y)))
        count, total, squares = (np.bincount(stratum, v) for v in (None, sizes, sizes**2))
        squares = squares * count / total**2
    return np.sqrt((squares - 1) * (squares > 1 + 1e-9))
