"""Ratios of the arms' means, or of their odds."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._base.linalg import Array
from .._base.messages import join, listing
from .estimates import Estimates, estimate
from .experiment import Experiment

# A standard error of the logarithm above this is that of about four events in an arm.
MAX_LOG_ERROR = 0.5


def _check(result: Estimates, means: Array, kind: str) -> None:
    slack, observed = float(result.noise.max()), result.observed
    both = np.array([means, observed.mean])
    if kind == "odds":
        need = "a mean strictly between 0 and 1 in every arm"
        valid = ((both > slack) & (both < 1 - slack)).all()
    else:
        need = "means that are all above zero, or all below"
        valid = (both > slack).all() or (both < -slack).all()
    if not valid:
        adjusted, plain = (join([f"{v * (abs(v) > slack) + 0:.3g}" for v in row]) for row in both)
        before = f" ({plain} before adjustment)" * (adjusted != plain)
        raise ValueError(
            f"relative(kind={kind!r}) needs {need}, but those of {result.info.outcome!r} are "
            f"{adjusted}{before}. Report the difference instead."
        )
    data = result.experiment.data
    if kind == "odds" and data and not 0 <= data.y.min() <= data.y.max() <= 1:
        raise ValueError(
            f"Odds need an outcome from 0 to 1, but {result.info.outcome!r} runs from "
            f"{data.y.min():g} to {data.y.max():g}. Use kind='ratio'."
        )


def relative(experiment: Experiment, kind: str, **options: Any) -> Estimates:
    """The logarithm of each treated arm's mean, or odds, over the control's."""
    result = estimate(experiment, **options)
    method, analysis = result.method, experiment.behind(result.method.estimator).analysis
    means = analysis.levels(method.estimator)[0]
    _check(result, means, kind)
    rest = 1 - means if kind == "odds" else 1
    logs, unit = np.log(np.abs(means / rest)), means * rest
    # Relative to the control's, so that the outcome's own size cannot overflow.
    residual_scale = unit[0] / unit
    effects = analysis.effects(method, residual_scale)
    return replace(
        result,
        kind=kind,
        estimate=logs[1:] - logs[0],
        bias_correction=result.bias_correction * np.nan,
        cov=effects.cov[0] / unit[0] ** 2,
        df=np.where(
            np.isnan(result.df), np.nan, analysis.df(method, residual_scale=residual_scale)[0]
        ),
        noise=effects.noise[0] / abs(unit[0]),
        fallback=effects.fallback[0],
        remake=partial(relative, experiment, kind),
    )


def ratio_caveats(result: Estimates) -> list[str]:
    """A note where the logarithm is too far from linear for its standard error."""
    rough = [result.terms[k] for k in np.flatnonzero(result.std_error > MAX_LOG_ERROR)]
    if not rough:
        return []
    return [
        f"The ratio for {listing(rough)} rests on a mean that is poorly known for its size, as "
        "with a handful of events, so its interval is only rough. Report the difference too, and "
        "take the p-value from randomization_test()."
    ]
