"""Refuse what cannot be done partition by partition, and say what to do instead."""

import numbers
from typing import Any

import pandas as pd

from .._base.messages import python_label
from .._inputs.data.frames import Columns
from .._inputs.request import Options, Request, Requirements

_IN_MEMORY = "If the data fit in memory, fit data.compute() instead."


def empty_frame(data: Any, options: Options, requirements: Requirements) -> pd.DataFrame:
    """Check that the options are supported on Dask, and return a frame with columns but no rows."""
    meta, trim = getattr(data, "_meta", None), options.trim
    if not isinstance(meta, pd.DataFrame):
        raise ValueError(f"data must be a Dask DataFrame, not {type(data).__name__}.")
    if not requirements.on_dask:
        raise ValueError(
            f"{requirements.function} is not available on a Dask frame. If the columns in use fit "
            "in memory, pass data[[...]].compute()."
        )
    if trim is not None and not (isinstance(trim, numbers.Real) and trim == 0):
        raise ValueError(
            "trim= is not available on a Dask frame: exact quantiles need all partitions at "
            f"once. Clip the columns first, with data[column].clip(low, high). {_IN_MEMORY}"
        )
    for option in ("strata", "weights", "cluster"):
        if isinstance(names := getattr(options, option), list | tuple):
            for name in names:
                Columns(meta).require(name)
        elif not pd.api.types.is_scalar(names):
            raise ValueError(
                f"On a Dask frame, {option}= must name columns. Add the values with assign()."
            )
    return meta


def cluster_refusal(data: Any, request: Request) -> ValueError:
    """The error for ``cluster=``, with the code that analyses the clusters' totals instead."""
    problem = f"cluster= is not available on a Dask frame: clusters span partitions. {_IN_MEMORY}"
    spec = request.spec
    assert request.cluster and spec.formula_parts
    if spec.extra.keys() - {"denominator"}:
        return ValueError(problem)
    advice = (
        f"{problem} Otherwise, if whole clusters were randomized, sum by cluster and call fit_ratio"
    )
    summed = [spec.outcome, *spec.extra.values()]
    if any(f.code or data.dtypes[f.columns[0]].kind not in "biuf" for f in summed):
        return ValueError(f"{advice}. For the code, make each expression or text a numeric column.")
    strata = list(request.strata.names) if request.strata else []
    keys = list(dict.fromkeys([*request.cluster.names, *spec.treatment.columns, *strata]))
    weights = list(request.weights.names) if request.weights else []
    total, *size = (f"rows[{factor.columns[0]!r}].astype(float)" for factor in summed)
    factor = "".join(f" * rows[{name!r}]" for name in weights)
    options = {
        "treatment": [part.name for part in spec.treatments] if spec.treatment_named else None,
        "control": python_label(request.control),
        "strata": strata or None,
        "incomplete_strata": "drop" if request.incomplete_strata == "drop" else None,
    }
    arguments = "".join(
        f", {name}={value!r}" for name, value in options.items() if value is not None
    )
    used = list(dict.fromkeys([*keys, *(f.columns[0] for f in summed), *weights]))
    # Differences between the strata's means would otherwise make the totals vary with the size.
    adjust = bool(strata and not size)
    formula = f"total_ ~ {spec.formula_parts[1]}{' * cluster_size' * adjust}"
    lines = [
        f"rows = data[{used!r}].dropna()",
        f"rows = rows.assign(total_={total}{factor}, size_={[*size, '1'][0]}{factor})",
        f"totals = rows.groupby({keys!r}, observed=True)[['total_', 'size_']].sum().compute()",
        "totals = totals.reset_index()" + ".eval('cluster_size = size_')" * adjust,
        f"res = ratereg.fit_ratio({formula!r}, totals, denominator='size_'{arguments})",
    ]
    omitted = " This leaves out the covariates, whose totals can be added." * bool(spec.terms)
    omitted += " With strata, this is another estimator of the same effect." * bool(strata)
    return ValueError(
        f"{advice}, with its default estimator and standard error.{omitted}"
        + "".join(f"\n    {line}" for line in lines)
    )
