"""The log-rank test, stratified by the design's strata.

statsmodels' ``survdiff`` agrees with R's on ordinary data, also with ties and strata. It is not
used because it reads all rows once for each stratum, which is quadratic for pairs; because it fails
if an arm has nobody at risk at any event, where R drops a degree of freedom; and because it rounds
a p-value below 1e-16 to zero.
"""

from dataclasses import dataclass, field

import numpy as np

from .._base.linalg import Array
from .._base.sorting import sort_floats
from .risk_sets import distinct_times
from .time_to_event import TimeToEvent


@dataclass(frozen=True, repr=False)
class LogrankTest:
    """The log-rank test that all arms have the same hazard.

    Attributes
    ----------
    statistic : float
        The chi-squared statistic.
    df : int
    pvalue : float
    """

    statistic: float
    df: int
    pvalue: float
    _description: str = field(compare=False)

    def __repr__(self) -> str:
        pvalue = f"p = {self.pvalue:.3g}" if self.pvalue > 0 else "p < 1e-300"
        result = f"Log-rank test: chi-squared = {self.statistic:.2f} on {self.df} df, {pvalue}"
        return f"{result}\n{self._description}"


def _require_independent_rows(estimand: TimeToEvent) -> None:
    info = estimand.fitted.info
    if info.cluster_name is None and info.weights_name is None:
        return
    option = "weights=" if info.cluster_name is None else "cluster="
    raise ValueError(
        "The log-rank test assumes independent rows of equal weight, so it is not valid with "
        f"{option}. Use the hazard ratio's test, which allows for the design: call fit_survival() "
        "with measure='hazard' and the same options, and read its pvalues."
    )


def _score_and_covariance(
    position: Array, event: Array, arm: Array, stratum: Array, n_arms: int
) -> tuple[Array, Array]:
    """Each arm's observed minus expected number of events, and their hypergeometric covariance."""
    order, keys = sort_floats(stratum * (position.max() + 1.0) + position)
    # In this order, a risk set runs from the first row of a tie to the last row of its stratum.
    starts = np.flatnonzero(np.diff(keys, prepend=-1))
    events = np.add.reduceat(event[order], starts, dtype=float)
    starts = starts[events > 0]
    events = events[events > 0]
    ends = np.bincount(stratum).cumsum()[stratum[order[starts]]]
    at_risk = ends - starts
    sorted_arm = arm[order]
    shares = np.empty((n_arms, len(starts)))
    for k in range(n_arms):
        rows_before = np.append(0, np.cumsum(sorted_arm == k))
        shares[k] = (rows_before[ends] - rows_before[starts]) / at_risk

    score = np.bincount(arm, event, n_arms) - shares @ events
    weights = events * (at_risk - events) / np.maximum(at_risk - 1, 1)
    covariance = -(shares * weights) @ shares.T
    # Each row adds up to zero. A diagonal found in this way has no cancellation.
    np.fill_diagonal(covariance, 0)
    np.fill_diagonal(covariance, -covariance.sum(1))
    return score, covariance


def _describe(estimand: TimeToEvent) -> str:
    info = estimand.fitted.info
    text = f"It compares the {len(info.arms)} arms"
    if estimand.horizon is not None:
        text += f" up to time {estimand.horizon:g}"
    if info.strata_name is not None:
        text += f", stratified by {info.strata_name}"
    if info.covariates:
        text += ", without adjusting for covariates"
    text += "."
    if estimand.has_competing:
        text += "\nIt tests the cause-specific hazards, not the cumulative incidences."
    return text


def logrank_test(estimand: TimeToEvent) -> LogrankTest:
    """Test all arms, on the follow-up that the estimand uses."""
    from scipy.special import chdtrc

    _require_independent_rows(estimand)
    data = estimand.data
    follow_up = estimand.follow_up
    _, position = distinct_times(follow_up.time, follow_up.tolerance)
    score, covariance = _score_and_covariance(
        position, follow_up.event, data.arm, data.stratum_codes, len(data.info.arms)
    )
    variances, directions = np.linalg.eigh(covariance)
    informative = variances > 1e-12 * variances.max()
    df = int(informative.sum())
    if df == 0:
        raise ValueError(
            "The log-rank test is not defined, because no event tells the arms apart: it needs an "
            "event while another arm of the same stratum is at risk, and a unit that outlasts the "
            "event. Check event= and horizon=."
        )
    statistic = float(((score @ directions[:, informative]) ** 2 / variances[informative]).sum())
    return LogrankTest(statistic, df, float(chdtrc(df, statistic)), _describe(estimand))
