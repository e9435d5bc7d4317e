"""Refuse what cannot be done partition by partition, and say what to do instead."""

import numbers
from typing import Any

import pandas as pd

from .._inputs.data.frames import Columns
from .._inputs.request import Options, Request, Requirements

_IN_MEMORY = "If the data fit in memory, fit data.compute() instead."


def empty_frame(data: Any, options: Options, requirements: Requirements) -> pd.DataFrame:
    """Check that the options are supported on Dask, and return a frame with columns but no rows."""
    # Dask documents `_meta` as an empty object of the partitions' type. A Dask bag has none.
    meta = getattr(data, "_meta", None)
    if not isinstance(meta, pd.DataFrame):
        raise ValueError(f"data must be a Dask DataFrame, not {type(data).__name__}.")
    if not requirements.on_dask:
        raise ValueError(
            f"{requirements.function} is not available on a Dask frame. If the columns in use fit "
            "in memory, pass data[[...]].compute()."
        )
    trim = options.trim
    if trim is not None and not (isinstance(trim, numbers.Real) and trim == 0):
        raise ValueError(
            "trim= is not available on a Dask frame: exact quantiles need all partitions at "
            f"once. Clip the columns first, with data[column].clip(low, high). {_IN_MEMORY}"
        )
    _require_column_names("strata", options.strata, meta)
    _require_column_names("weights", options.weights, meta)
    _require_column_names("cluster", options.cluster, meta)
    return meta


def _require_column_names(option: str, given: object, meta: pd.DataFrame) -> None:
    """Raise an error if an option has a value for each row, which no partition could look up."""
    if isinstance(given, list | tuple):
        for name in given:
            Columns(meta).require(name)
    elif not pd.api.types.is_scalar(given):
        raise ValueError(
            f"On a Dask frame, {option}= must name columns. Add the values with assign()."
        )


def cluster_refusal(data: Any, request: Request) -> ValueError:
    """The error for ``cluster=``, with any alternative that the estimand has."""
    message = f"cluster= is not available on a Dask frame: clusters span partitions. {_IN_MEMORY}"
    advice = request.requirements.dask_cluster_advice
    if advice:
        message += f" {advice(data, request)}"
    return ValueError(message)
