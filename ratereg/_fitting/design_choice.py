"""Validate the design and the size of the model, and suggest a corrected call."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._base.limits import MAX_COLUMNS, MAX_LEVELS, MAX_VALUES
from .._base.linalg import Array
from .._base.messages import count, listing, named
from .._base.sorted_rows import sort_rows
from .._estimation.designs import Design
from .._inputs.formula import quote
from .._inputs.model_data import ExperimentInfo, ModelData
from .._inputs.remedies import column_fix
from .._inputs.request import Request
from ..solver import decompose, whiten
from .method_choice import (
    available_methods,
    check_method,
    design_of,
    nominal_columns,
    pooled_call,
    pools_slopes,
)
from .suggested_calls import corrected_call

# Up to this many values, it is cheap to find out which covariates are redundant before refusing.
_CHEAP_VALUES = 2_000_000


def check_cells(request: Request, info: ExperimentInfo, units: Array) -> None:
    """Refuse strata that lack an arm, or that cannot have the slopes that were asked for.

    ``units`` counts what was randomized, rows or clusters, in each stratum and arm.
    """
    fewest = units.min(1)
    if len(units) == 1 and fewest[0] < 2:
        raise ValueError(
            f"Only one cluster of {info.cluster_name!r} is in "
            f"{named('arm', info.arms[units[0] < 2])}, so its variance cannot be estimated. "
            "Every arm needs two clusters or more; check that cluster= names what was randomized."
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
        design = design_of(info, units, True)
        available = available_methods(request, info, design, nominal_columns(info))
        raise ValueError(
            f"An arm has only one {design.unit} in "
            f"{named('stratum', info.strata[fewest < 2], 'strata')}, so slopes='separate' "
            f"cannot be fitted. Use slopes='pooled'{pooled_call(request, info, available)}"
        )


def _missing_arm_message(request: Request, info: ExperimentInfo, units: Array) -> str:
    assert info.strata is not None
    incomplete, arms = units.min(1) == 0, info.arms[(units == 0).any(0)]
    if len(units) > 1 and np.count_nonzero(units) == len(units):
        return _single_arm_message(request, info)
    message = (
        f"There is no complete row of {named('arm', arms)} in "
        f"{named('stratum', info.strata[incomplete], 'strata')}. Merge such strata with similar "
        f"ones, or {_unstratified_advice(request, info)}"
    )
    remaining, units = replace(info, counts=info.counts[~incomplete]), units[~incomplete]
    if len(units) == 0 or units.sum(0).min() < 2:
        return f"{message}\nincomplete_strata='drop' would leave too little for an estimate."
    remaining, columns = (
        replace(remaining, strata=info.strata[~incomplete]),
        nominal_columns(remaining),
    )
    design = design_of(remaining, units, pools_slopes(request, remaining, units, columns))
    return (
        f"{message}\nOr pass incomplete_strata='drop' for the effect in the other "
        f"{count(len(units), 'stratum', 'strata')} alone, which leaves out "
        f"{info.nobs - remaining.nobs:,} of the {info.nobs:,} complete rows"
        + corrected_call(
            request,
            available_methods(request, remaining, design, columns),
            incomplete_strata="drop",
        )
    )


def _single_arm_message(request: Request, info: ExperimentInfo) -> str:
    assert request.strata
    problem = f"Each stratum of {info.strata_name!r} has only one arm."
    if len(info.counts) < 2 * len(info.arms) or request.cluster or len(request.strata.names) > 1:
        return f"{problem} strata= must name the groups inside which the arms were drawn."
    changes: dict[str, Any] = {"strata": None, "slopes": None, "incomplete_strata": None}
    units = np.count_nonzero(info.counts, axis=0)[None]
    clustered = replace(info, counts=info.counts.sum(0)[None], strata=None, cluster_name="")
    available = available_methods(
        request, clustered, design_of(clustered, units), nominal_columns(clustered)
    )
    suggestion = corrected_call(request, available, **changes, cluster=request.strata.names[0])
    return f"{problem} If these groups were assigned as wholes, they are clusters{suggestion}"


def _unstratified_advice(request: Request, info: ExperimentInfo) -> str:
    """Advice that keeps every row and every covariate."""
    assert request.strata and info.strata is not None
    strata, counts = len(info.strata), info.counts.sum(0, keepdims=True)
    outcome, treatment, covariates = request.spec.written or ("", "", "")
    use_dummies = strata <= MAX_LEVELS and 2 * strata <= info.nobs
    interacted = info.interacted and not use_dummies
    if use_dummies:
        dummies = ":".join(f"C({quote(name)})" for name in request.strata.names)
        covariates = " + ".join(filter(None, [covariates, dummies]))
    names = (*info.covariates, *["stratum"] * use_dummies)
    unstratified = replace(
        info, counts=counts, strata=None, interacted=interacted, covariates=names
    )
    available = available_methods(
        request, unstratified, design_of(unstratified, counts), np.zeros(1, int)
    )
    written = outcome, treatment, covariates
    approach = (
        "adjust for the strata with dummies, additively" if use_dummies else "ignore the strata"
    )
    return (
        f"keep every complete row and {approach}"
        ", which is valid if every stratum has the same share in each arm"
        + corrected_call(
            request,
            available,
            written=written,
            interacted=interacted,
            strata=None,
            slopes=None,
            incomplete_strata=None,
        )
    )


def skips_rank_check(info: ExperimentInfo) -> bool:
    """Whether the model is too large to look for redundant columns before judging its size."""
    p = len(info.covariates)
    # A stratum may well carry more columns than units, as some are constant in it.
    far_too_wide = info.counts.sum(0).min() < p + 2 and max(info.nobs, 50 * p) * p > _CHEAP_VALUES
    return bool(far_too_wide or info.counts.size * p * p > 10 * _CHEAP_VALUES)


def _design_with_slopes(
    request: Request, info: ExperimentInfo, units: Array, data: ModelData | None = None
) -> Design:
    """The design, with pooled slopes if that follows without whitening every stratum."""
    columns = nominal_columns(info)
    if not skips_rank_check(info) and pools_slopes(request, info, units, columns):
        # Some columns may be redundant in a stratum. The smallest mostly settles the matter.
        columns[:], smallest = 0, int(info.counts.sum(1).argmin())
        if data and not pools_slopes(request, info, units, columns):
            in_smallest = data.stratum == smallest
            rows = sort_rows(
                data.x[:, in_smallest],
                data.y[None, in_smallest],
                data.arm[None, in_smallest],
                (1, units.shape[1]),
            )
            columns[smallest] = whiten(decompose(rows)).kept.sum()
    return design_of(info, units, pools_slopes(request, info, units, columns))


def check_size(request: Request, info: ExperimentInfo, in_memory: bool) -> None:
    """Refuse what is too large or cannot be carried, before the memory is spent."""
    p, design = len(info.covariates), _design_with_slopes(request, info, info.counts)
    if skips_rank_check(info) and not design.pooled:
        check_method(request, info, design, nominal_columns(info))
    slopes = p * (len(info.arms) if info.interacted else 1)
    if design.pooled and (
        slopes > MAX_COLUMNS or min(info.nobs, design.counts.size * p) * slopes > MAX_VALUES
    ):
        raise ValueError(
            f"Pooled over the strata, the model has {slopes:,} slopes for {info.nobs:,} rows; "
            f"the limits are {MAX_COLUMNS:,} slopes and {MAX_VALUES * 8 / 1e9:.0f} GB. Use fewer "
            "covariates or levels, or the additive model."
        )
    if info.counts.size * (p + 2) ** 2 > MAX_VALUES and not (design.pooled and in_memory):
        raise ValueError(
            f"Each of the {info.counts.size:,} combinations of arm and stratum has a matrix of "
            f"{p:,} by {p:,} covariate columns, which is past the limit of "
            f"{MAX_VALUES * 8 / 1e9:.0f} GB in all. Use fewer covariates or levels."
        )
    if in_memory and info.nobs * p > MAX_VALUES:
        raise ValueError(
            f"{info.nobs:,} rows by {p:,} covariate columns would take "
            f"{info.nobs * p * 8 / 1e9:,.0f} GB; the limit in memory is "
            f"{MAX_VALUES * 8 / 1e9:.0f} GB. Use fewer covariates or levels, or a Dask data frame."
        )


def choose_design(request: Request, info: ExperimentInfo, data: ModelData | None) -> Design:
    """The design. With clusters, first check that they nest in the strata and fill every arm."""
    if data is None or data.cluster is None:
        return _design_with_slopes(request, info, info.counts, data)
    strata, arms = info.counts.shape
    stratum = data.stratum_codes
    straddling = data.mixed_clusters(stratum)
    if len(straddling):
        assert request.strata and request.cluster
        names, cluster_name = (
            [*request.strata.names, *request.cluster.names],
            request.cluster.names[0],
        )
        code = f"data.groupby({names!r}, observed=True).ngroup()"
        if info.n_dropped:
            code += ".where(COLUMN.astype(str).str.strip() != '')"
        raise ValueError(
            f"Clusters must nest in strata, but {listing(straddling)} of {cluster_name!r} are in "
            "more than one. If they are the same clusters, leave out strata=. If the labels start "
            f"again in each stratum, number them anew{column_fix(cluster_name, code)}"
        )
    present, cluster_stratum = (
        np.zeros((len(data.first_rows), arms), bool),
        data.per_cluster(stratum),
    )
    present[data.cluster, data.arm] = True
    units = np.column_stack(
        [np.bincount(cluster_stratum[in_arm], minlength=strata) for in_arm in present.T]
    )
    check_cells(request, info, units)
    sizes = np.bincount(data.cluster)
    squares = (
        np.bincount(cluster_stratum, sizes**2.0)
        * np.bincount(cluster_stratum)
        / info.counts.sum(1) ** 2.0
    )
    size_cv = np.sqrt(np.maximum(squares - 1, 0))
    return replace(
        _design_with_slopes(request, info, units, data), clusters=len(sizes), size_cv=size_cv
    )
