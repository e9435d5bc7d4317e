"""Advice for a cluster-randomized experiment on Dask, where ``cluster=`` is not available.

A mean and a ratio metric are both ratios of sums. So either can be estimated from the clusters'
totals as a ratio metric, and the totals usually fit in memory.
"""

from typing import Any

from .._base.messages import python_label
from .._inputs.request import Request

_ADVICE = "Otherwise, if whole clusters were randomized, sum by cluster and call fit_ratio"


def cluster_totals_advice(data: Any, request: Request) -> str:
    """Suggest analysing the clusters' totals, with the code if the columns are plain numbers."""
    spec = request.spec
    for factor in (spec.outcome, *spec.extra.values()):
        if not factor.columns:
            continue
        if factor.code or data.dtypes[factor.columns[0]].kind not in "biuf":
            return f"{_ADVICE}. For the code, make each expression or text a numeric column."
    advice = f"{_ADVICE}, with its default estimator and standard error."
    if spec.terms:
        advice += " This leaves out the covariates, whose totals can be added."
    if request.strata:
        advice += " With strata, this is another estimator of the same effect."
    lines = [*_code_for_totals(request), _code_for_fit(request)]
    return advice + "".join(f"\n    {line}" for line in lines)


def _adjusts_for_size(request: Request) -> bool:
    """Whether the suggested fit has the cluster size as a covariate."""
    # Differences between the strata's means would otherwise make the totals vary with the size.
    return bool(request.strata) and "denominator" not in request.spec.extra


def _code_for_totals(request: Request) -> list[str]:
    """The lines that sum the numerator and the denominator in each cluster."""
    assert request.cluster
    spec = request.spec
    strata = request.strata.names if request.strata else ()
    weights = request.weights.names if request.weights else ()
    keys = list(dict.fromkeys([*request.cluster.names, *spec.treatment.columns, *strata]))

    summed = [spec.outcome.columns[0]]
    total = f"rows[{summed[0]!r}].astype(float)"
    size = "1"
    denominator = spec.extra.get("denominator")
    if denominator and denominator.columns:
        summed.append(denominator.columns[0])
        size = f"rows[{summed[1]!r}].astype(float)"
    elif denominator:
        size = str(denominator.code)
    times_weight = "".join(f" * rows[{name!r}]" for name in weights)

    used = list(dict.fromkeys([*keys, *summed, *weights]))
    last_line = "totals = totals.reset_index()"
    if _adjusts_for_size(request):
        last_line += ".eval('cluster_size = size_')"
    return [
        f"rows = data[{used!r}].dropna()",
        f"rows = rows.assign(total_={total}{times_weight}, size_={size}{times_weight})",
        f"totals = rows.groupby({keys!r}, observed=True)[['total_', 'size_']].sum().compute()",
        last_line,
    ]


def _code_for_fit(request: Request) -> str:
    """The call of `ratereg.fit_ratio` on the totals, with the user's options."""
    spec = request.spec
    assert spec.formula_parts
    formula = f"total_ ~ {spec.formula_parts.treatment}"
    if _adjusts_for_size(request):
        formula += " * cluster_size"
    options: dict[str, Any] = {"denominator": "size_"}
    if spec.treatment_named:
        options["treatment"] = [part.name for part in spec.treatments]
    if request.control is not None:
        options["control"] = python_label(request.control)
    if request.strata:
        options["strata"] = list(request.strata.names)
    if request.incomplete_strata == "drop":
        options["incomplete_strata"] = "drop"
    if request.allocation is not None:
        options["allocation"] = request.allocation
    arguments = ", ".join(f"{name}={value!r}" for name, value in options.items())
    return f"res = ratereg.fit_ratio({formula!r}, totals, {arguments})"
