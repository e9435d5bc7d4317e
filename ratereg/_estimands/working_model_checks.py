"""The warnings about the working model of g-computation."""

import itertools
from collections.abc import Iterator

import numpy as np

from .._base.linalg import Array
from .._base.messages import Note, count, named
from .._inputs.model_data import ModelData
from .working_model import Family, Identified, WorkingModel

MIN_EVENTS_PER_PARAMETER = 5
# The standard errors allow for a row's leverage, but not for that of a whole cluster.
MAX_CLUSTER_LEVERAGE = 0.1


def _unidentified_columns(identified: Identified, covariates: tuple[str, ...]) -> Iterator[Note]:
    if dropped := list(itertools.compress(covariates, ~identified.covariates)):
        yield Note(
            "dropped covariate",
            f"The working model leaves out the {named('covariate', dropped)}: constant, or "
            "collinear with earlier columns. Check the formula.",
        )
    if shared := list(itertools.compress(covariates, identified.lacks_slope)):
        yield Note(
            "collinear in an arm",
            f"Some arm cannot have its own slope for the {named('covariate', shared)}, as when a "
            "level does not occur in that arm. The arm borrows another's slope, which may bias the "
            "estimate. Merge rare levels, or do not interact them with the treatment.",
        )


def _separation(separated_rows: int, rows: int) -> Iterator[Note]:
    if separated_rows == 0:
        return
    if separated_rows == rows:
        consequence = "No residuals are left, so the standard error is far too small."
    else:
        consequence = (
            "Some coefficients are then infinite, but the estimate does not need them and stays "
            "usable; the standard error leaves out any variance of those rows."
        )
    yield Note(
        "separation",
        f"The working model predicts the outcomes of {count(separated_rows, 'row')} exactly "
        f"(separation). {consequence} Merge rare levels, or use fewer covariates.",
    )


def _informative_rows(y: Array, family: Family) -> tuple[int, str]:
    """How many rows limit the number of parameters, and the word for such a row."""
    if np.isinf(family.low):
        return len(y), "row"
    events = int(np.count_nonzero(y > family.low))
    non_events = int(np.count_nonzero(y < family.high))
    return (events, "event") if events <= non_events else (non_events, "non-event")


def _many_parameters(model: WorkingModel, family: Family, data: ModelData) -> Iterator[Note]:
    parameters = model.identified.parameters
    number, noun = _informative_rows(data.y, family)
    if number < MIN_EVENTS_PER_PARAMETER * parameters:
        yield Note(
            "few events per parameter",
            f"The working model has {count(parameters, 'parameter')} for {count(number, noun)}, "
            f"which is fewer than {MIN_EVENTS_PER_PARAMETER} {noun}s for each parameter. The model "
            "may fit noise, and the interval may then be too short. Use fewer covariates or "
            "interactions.",
        )
    elif model.residuals.cluster_leverage > MAX_CLUSTER_LEVERAGE:
        yield Note(
            "few clusters per parameter",
            "The working model has many covariates that describe whole clusters, for so few "
            "clusters. The interval is then too short. Use fewer such covariates, or fit(), whose "
            "CR2 standard error allows for them.",
        )


def _extrapolation(predictions: Array, data: ModelData, std_errors: Array) -> Iterator[Note]:
    """Warn if predictions far beyond any observed outcome move an arm's mean much."""
    # The margin spares the ordinary predictions of a linear model, which can pass the ends.
    margin = np.ptp(data.y) / 2
    excess = predictions - predictions.clip(data.y.min() - margin, data.y.max() + margin)
    shifts = np.abs(np.average(excess, 0, data.weights))
    if shifts.max() > std_errors.min() / 2:
        extreme = predictions.flat[np.abs(excess).argmax()]
        yield Note(
            "extrapolation",
            f"The working model predicts an outcome of {extreme:.3g} for some row, far beyond any "
            "that was observed. Such predictions distort the estimate, and the standard error does "
            "not show that. Transform any outlying covariate, or use trim=.",
        )


def model_warnings(
    model: WorkingModel, family: Family, data: ModelData, std_errors: Array
) -> Iterator[Note]:
    """Every reason to doubt the model. ``std_errors`` are those of the effects."""
    yield from _unidentified_columns(model.identified, data.info.covariates)
    yield from _separation(model.residuals.separated_rows, len(data.y))
    if model.identified.covariates.any():
        yield from _many_parameters(model, family, data)
        yield from _extrapolation(model.predictions, data, std_errors)
