"""`fit_survival`."""

import datetime
import math
import numbers
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._base.options import choose
from .._estimands.cumulative_incidence import CumulativeIncidence
from .._estimands.hazard import HazardRatio
from .._estimands.kaplan_meier import RestrictedMean, Risk
from .._estimands.time_to_event import Duration
from .._results.survival import SurvivalRatios, SurvivalResults
from .analysis import Analysis
from .options import FitOptions, lists_fit_options

if TYPE_CHECKING:
    from typing_extensions import Unpack

_MEASURES = {"rmst": RestrictedMean, "risk": Risk, "hazard": HazardRatio}
_WITH_COMPETING = {"risk": CumulativeIncidence, "hazard": HazardRatio}


def _read_horizon(horizon: Any) -> float:
    """Validate a horizon. A duration is converted to days, as a column of durations is."""
    if isinstance(horizon, datetime.timedelta | np.timedelta64):
        value: float = Duration(pd.Timedelta(horizon) / pd.Timedelta(days=1))
    elif isinstance(horizon, numbers.Real) and not isinstance(horizon, bool):
        value = float(horizon)
    else:
        value = math.nan
    if not 0 < value < math.inf:
        raise ValueError(f"horizon={horizon!r} is not valid. Give one positive, finite time.")
    return value


def survival_analysis(
    event: str, horizon: Any = None, measure: str = "rmst", competing: str | None = None
) -> Analysis:
    """The analysis of `fit_survival`."""
    measure = choose("measure", measure, _MEASURES)
    estimands = _MEASURES if competing is None else _WITH_COMPETING
    if measure not in estimands:
        raise ValueError(
            "The restricted mean survival time is not defined with competing=. Pass measure='risk' "
            "for the cumulative incidence, or measure='hazard' for the cause-specific hazard ratio."
        )
    if horizon is not None:
        horizon = _read_horizon(horizon)
    elif measure != "hazard":
        raise ValueError(
            f"measure={measure!r} needs horizon=, the time up to which the arms are compared, in "
            "the outcome's units. Choose it before seeing the results, or use measure='hazard'."
        )
    results = SurvivalRatios if measure == "hazard" else SurvivalResults
    arguments = {"event": event, "competing": competing, "horizon": horizon, "measure": measure}
    return Analysis(estimands[measure], results, arguments)


@lists_fit_options
def fit_survival(
    formula: str,
    data: Any,
    *,
    event: str,
    competing: str | None = None,
    horizon: float | datetime.timedelta | np.timedelta64 | None = None,
    measure: str = "rmst",
    **options: "Unpack[FitOptions]",
) -> SurvivalResults:
    """Estimate the effect on a right-censored time to an event.

    Covariates add precision, and do not change the estimand. Censoring must be independent of the
    event time within each arm.

    Parameters
    ----------
    formula : str
        As in `ratereg.fit`. The outcome is the time from randomization to the event or to
        censoring. A column of durations is read in days. Times that differ only by rounding error
        are tied, with each other and with the horizon.
    data : DataFrame
        As in `ratereg.fit`, but not a Dask frame.
    event : str
        A column or an expression that is 1, True or "Yes" if the time ends in the event, and 0,
        False or "No" if the time is censored.
    competing : str, optional
        A column or an expression, coded like ``event``, that marks the times that end in a
        competing event: one after which the event can no longer come. No row may have both. The
        risk is then the cumulative incidence (Aalen-Johansen), the hazard ratio is cause-specific,
        and the RMST is refused.
    horizon : float or timedelta, optional
        The time up to which the arms are compared; an event at the horizon counts. It may be a
        duration only if the outcome is one. For the RMST and the risk, every arm's follow-up must
        reach the horizon, unless its survival curve has reached zero. For the hazard ratio the
        horizon is optional, and censors all later times.
    measure : {"rmst", "risk", "hazard"}, default "rmst"
        The difference in restricted mean survival time; the difference in the Kaplan-Meier risk;
        or the marginal hazard ratio of each arm against the control. For the first two,
        ``arm_means`` has each arm's value and ``relative()`` gives the ratios. For the hazard
        ratio, ``params`` and ``conf_int()`` are ratios, and ``bse`` is on the log scale.
    **options
        The options of `ratereg.fit`.

    Returns
    -------
    Results
        These results, and those that are derived from them, also have ``logrank_test()``; see
        :ref:`log-rank`.

    Warns
    -----
    RateregWarning
        As `ratereg.fit` does; if an arm has fewer than 10 events; if the estimate depends on the
        end of a curve at which fewer than 10 units are at risk; and if censoring depends on the
        covariates differently in the arms.

    See Also
    --------
    fit, fit_many, plot_survival, ratereg.typing.Results

    References
    ----------
    Ye, Shao and Yi (2024), *Biometrika* 111, 691–705. The formulas are under
    :ref:`pseudo-outcomes`.

    Examples
    --------
    >>> import ratereg
    >>> trial = {"drug": [0, 1] * 60, "days": [2, 4, 6, 6, 9, 9] * 20}
    >>> trial["died"] = [1, 1, 1, 0, 0, 0] * 20
    >>> res = ratereg.fit_survival("days ~ drug", trial, event="died", horizon=8)
    >>> res.arm_means.round(2).tolist()
    [5.33, 6.67]
    """
    analysis = survival_analysis(event, horizon, measure, competing)
    results: SurvivalResults = analysis.fit(formula, data, options)
    return results
