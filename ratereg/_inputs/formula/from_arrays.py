"""Describe arrays by a frame and a `ModelSpec`, so that they are read by the code for formulas."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._base.options import flag
from ..data.frames import Columns, from_columns, is_dask
from .factors import column_factor
from .parsing import ModelSpec


def _name(values: Any, default: str) -> str:
    """The name of a Series, or the default for an input that has no name."""
    name = getattr(values, "name", None)
    return default if name is None or name == "" else str(name)


def _covariates(exog: Any) -> dict[str, Any]:
    """Split ``exog`` into named columns."""
    if exog is None:
        return {}
    if isinstance(exog, Mapping):
        return {str(name): values for name, values in exog.items()}
    if hasattr(exog, "columns"):
        columns = Columns(exog)
        frame = columns.frame([columns.require(name) for name in columns.names])
        parts = {str(name): frame[name] for name in columns.names}
        if frame is exog:
            return parts
        # Only a pandas frame has an index of the user's. Other tables are matched by position.
        return {name: part.array for name, part in parts.items()}
    if hasattr(exog, "name"):
        return {_name(exog, "x1"): exog}
    matrix = exog if isinstance(exog, np.ndarray) else np.asarray(exog)
    if matrix.ndim not in (1, 2):
        raise ValueError(f"exog must have a row for each unit; got shape {matrix.shape}.")
    return {f"x{k + 1}": column for k, column in enumerate(np.atleast_2d(matrix.T))}


def describe_arrays(
    endog: Any, treatment: Any, exog: Any, interacted: bool
) -> tuple[pd.DataFrame, ModelSpec]:
    """Build the frame and the model specification that are equivalent to these arrays."""
    if any(is_dask(values) for values in (endog, treatment, exog)):
        raise ValueError("Dask collections need a formula: ratereg.fit(formula, data=dask_frame).")
    if isinstance(endog, str):
        raise ValueError("For a formula, use ratereg.fit() or RegressionAdjustment.from_formula().")
    outcome_name = _name(endog, "y")
    treatment_name = _name(treatment, "treat")
    covariates = _covariates(exog)
    for name in (outcome_name, treatment_name):
        if name in covariates or outcome_name == treatment_name:
            raise ValueError(
                f"Two of the inputs are named {name!r}. The outcome and the treatment must not be "
                "among the covariates; if they are not, rename one."
            )
    spec = ModelSpec(
        outcome=column_factor(outcome_name, "outcome"),
        treatment=column_factor(treatment_name, "label"),
        terms=tuple((column_factor(name),) for name in covariates),
        interacted=flag("interacted", interacted),
        treatment_named=True,
    )
    return from_columns({outcome_name: endog, treatment_name: treatment, **covariates}), spec
