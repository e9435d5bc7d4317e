"""The minimum detectable effect (MDE)."""

import math
import numbers
from typing import Any

import pandas as pd

from .._base.messages import Note
from .._base.options import check_alpha
from .._fitting.estimates import Estimates

# The power of `Results.mde` by default, and always in a table.
USUAL_POWER = 0.8


def check_power_options(power: Any, alpha: Any, nobs: Any) -> None:
    """Validate the arguments of ``mde()``."""
    level = check_alpha(alpha)
    if not (isinstance(power, numbers.Real) and level < float(power) < 1):
        raise ValueError(
            f"power={power!r} is not valid. It must be above alpha, which is {level:g}, and below "
            "1: use 0.8 for 80%."
        )
    if nobs is not None and not (isinstance(nobs, numbers.Real) and 2 <= float(nobs) < math.inf):
        raise ValueError(
            f"nobs={nobs!r} is not valid. Give one number: the planned rows of all arms together."
        )


def detectable_effects(
    estimates: Estimates, power: float, alpha: float, nobs: float | None
) -> tuple[pd.Series, list[Note]]:
    """Each estimate's minimum detectable effect, and the reasons to doubt those."""
    if estimates.measure.is_range:
        raise ValueError(
            "mde() is not defined for a range, whose width does not shrink as the sample grows. "
            "For the effect that could be detected if no outcome were missing, use it on the "
            "results of fit()."
        )
    effects = estimates.detectable_effect(float(power), float(alpha), nobs)
    return pd.Series(effects, list(estimates.terms)), estimates.interval_warnings()
