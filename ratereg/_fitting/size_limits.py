"""Refuse a model that is too large, before any memory is allocated for it."""

from .._base.limits import MAX_COLUMNS, MAX_VALUES
from .._inputs.model_data import ExperimentInfo
from .._inputs.request import Request
from .design_choice import design_with_slopes
from .method_choice import check_method, nominal_columns, skips_rank_check

_ADVICE = "Use fewer covariates or levels"


def check_size(request: Request, info: ExperimentInfo, in_memory: bool) -> None:
    """Raise an error if the model is too large, or is very wide and has too few units."""
    design = design_with_slopes(request, info, info.counts)
    if design.pooled:
        _check_pooled_slopes(info)
    elif skips_rank_check(info):
        check_method(request, info, design, nominal_columns(info))
    # In memory, pooled slopes are fitted from the rows and need no matrix for each cell.
    if not (design.pooled and in_memory):
        _check_cell_matrices(info)
    if in_memory:
        _check_covariate_matrix(info)


def _gigabytes(values: int) -> float:
    """The memory that this many floating-point numbers take."""
    return values * 8 / 1e9


def _check_pooled_slopes(info: ExperimentInfo) -> None:
    """Limit the size of the single regression that is fitted over all strata."""
    p = len(info.covariates)
    slopes = p * len(info.arms) if info.interacted else p
    values = min(info.nobs, info.counts.size * p) * slopes
    if slopes > MAX_COLUMNS or values > MAX_VALUES:
        raise ValueError(
            f"Pooled over the strata, the model has {slopes:,} slopes for {info.nobs:,} rows; "
            f"the limits are {MAX_COLUMNS:,} slopes and {_gigabytes(MAX_VALUES):.0f} GB. "
            f"{_ADVICE}, or the additive model."
        )


def _check_cell_matrices(info: ExperimentInfo) -> None:
    """Limit the size of the first pass, which has an R factor of ``[1, x, y]`` for each cell."""
    p = len(info.covariates)
    if info.counts.size * (p + 2) ** 2 > MAX_VALUES:
        raise ValueError(
            f"Each of the {info.counts.size:,} combinations of arm and stratum has a matrix of "
            f"{p:,} by {p:,} covariate columns; the limit for all together is "
            f"{_gigabytes(MAX_VALUES):.0f} GB. {_ADVICE}."
        )


def _check_covariate_matrix(info: ExperimentInfo) -> None:
    """Limit the size of the covariate columns of all rows."""
    p = len(info.covariates)
    values = info.nobs * p
    if values > MAX_VALUES:
        raise ValueError(
            f"{info.nobs:,} rows by {p:,} covariate columns would take {_gigabytes(values):,.0f} "
            f"GB; the limit in memory is {_gigabytes(MAX_VALUES):.0f} GB. {_ADVICE}, or a Dask "
            "data frame."
        )
