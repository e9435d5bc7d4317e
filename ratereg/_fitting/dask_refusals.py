"""Refuse what cannot be done partition by partition, and say what to do instead."""

import numbers
from typing import Any

import pandas as pd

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
    """The error for ``cluster=``, with any alternative that the estimand has."""
    message = f"cluster= is not available on a Dask frame: clusters span partitions. {_IN_MEMORY}"
    advice = request.requirements.dask_cluster_advice
    if advice:
        message += f" {advice(data, request)}"
    return ValueError(message)
