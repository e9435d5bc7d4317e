"""A test of whether censoring depends on the covariates differently in the arms.

Censoring biases an arm's curve if it takes the units with a poor prognosis, or those with a good
one. So the covariates are reduced to one prognostic score, which keeps the test's power and cost
the same for any number of them. In each arm, Cox's score statistic measures how censoring depends
on that score, and each treated arm's statistic is compared with the control's.
"""

from typing import NamedTuple

import numpy as np

from .._base.cell_order import Covariates
from .._base.linalg import Array, divide
from .._inputs.model_data import ModelData
from .risk_sets import ArmRiskSets, sum_at_risk

# The covariates are centred in blocks of about this many values, so that they are never all copied.
_BLOCK_VALUES = 2**16


class CensoringTest(NamedTuple):
    """The comparison of a treated arm with the control.

    ``statistic`` is positive if the units with a poor prognosis are lost more in the treated arm.
    """

    arm: int
    statistic: float
    pvalue: float


class _Censoring(NamedTuple):
    """One arm's cumulative hazard of censoring, which starts with a zero, and score residuals."""

    arm: ArmRiskSets
    cumulative_hazard: Array
    residuals: Array


def _prognostic_score(x: Covariates, arms: list[ArmRiskSets], residuals: Array) -> Array:
    """The sum of the standardized covariates, each times its covariance with the event.

    A row's own event is left out of its score. With many covariates, the score would otherwise
    reveal which rows were censored.
    """
    n = len(residuals)
    weighted = np.empty(n)
    for arm in arms:
        weighted[arm.rows] = arm.omega * len(arm.rows) * residuals[arm.rows]
    score = np.zeros(n)
    squared_norm = np.zeros(n)
    columns = max(_BLOCK_VALUES // n, 1)
    for start in range(0, len(x), columns):
        block = x[start : start + columns]
        # Subtracting an observed value first leaves a constant column at exactly zero.
        block -= block[:, :1].copy()
        block -= block.mean(1, keepdims=True)
        squares = np.einsum("ij,ij->i", block, block)
        precision = divide(np.ones(len(block)), squares, squares > 0)
        score += np.dot(precision * (block @ weighted), block)
        squared_norm += np.dot(precision, np.square(block, out=block))
    return score - squared_norm * weighted


def _censoring_in_arm(arm: ArmRiskSets, censored: Array, score: Array) -> _Censoring:
    """The residuals of a Cox model of censoring on the score, at a coefficient of zero."""
    size = len(arm.times)
    # An event precedes censoring at the same time, so its row is at risk of censoring for one time
    # less. Position 0 stands for the start, before any time.
    position = arm.position + ~arm.either_event
    at_risk = sum_at_risk(position, arm.omega, size + 1)
    is_open = at_risk > 0
    mean = divide(sum_at_risk(position, arm.omega * score, size + 1), at_risk, is_open)
    hazard = divide(np.bincount(position, arm.omega * censored, size + 1), at_risk, is_open)
    cumulative_hazard = hazard.cumsum()
    compensator = score * cumulative_hazard[position] - (hazard * mean).cumsum()[position]
    return _Censoring(arm, cumulative_hazard, censored * (score - mean[position]) - compensator)


def _dependence(own: _Censoring, other: _Censoring) -> tuple[float, Array]:
    """An arm's score statistic per expected censoring, and each row's influence on that ratio.

    The expectation is under both arms' hazards. It allows for the longer time at risk of the arm
    that has fewer events, and it is positive even in an arm without censoring.
    """
    arm = own.arm
    in_other = np.searchsorted(other.arm.times, arm.times, side="right")
    cumulative_hazard = own.cumulative_hazard[1:] + other.cumulative_hazard[in_other]
    expected = cumulative_hazard[arm.position]
    total = arm.omega @ expected
    if total == 0:
        return 0.0, np.zeros(len(arm.rows))
    ratio = arm.omega @ own.residuals / total
    return ratio, arm.omega * (own.residuals - ratio * expected) / total


def _compare(control: _Censoring, treated: _Censoring, cluster: Array | None) -> tuple[float, int]:
    """The t statistic of the difference between two arms, and its degrees of freedom."""
    control_ratio, control_influence = _dependence(control, treated)
    treated_ratio, treated_influence = _dependence(treated, control)
    influence = np.concatenate([-control_influence, treated_influence])
    units = [len(control_influence), len(treated_influence)]
    if cluster is not None:
        clusters = [cluster[control.arm.rows], cluster[treated.arm.rows]]
        influence = np.bincount(np.concatenate(clusters), influence)
        units = [int(np.count_nonzero(np.bincount(codes))) for codes in clusters]
    df = min(units) - 1
    variance = influence @ influence
    if variance == 0 or df == 0:
        return 0.0, 1
    return (treated_ratio - control_ratio) / np.sqrt(variance * (df + 1) / df), df


def compare_censoring(
    data: ModelData, arms: list[ArmRiskSets], censored: Array, residuals: Array
) -> CensoringTest:
    """The test of the arm that differs most from the control, with Bonferroni's adjustment.

    ``censored`` is the mask of the rows that are censored before any horizon. ``residuals`` are
    positive for the rows that fared worse than expected in their arm.
    """
    from scipy.special import stdtr

    score = _prognostic_score(data.x, arms, residuals)
    control, *others = (_censoring_in_arm(arm, censored[arm.rows], score[arm.rows]) for arm in arms)
    tests = []
    for k, treated in enumerate(others, start=1):
        statistic, df = _compare(control, treated, data.cluster)
        pvalue = min(2 * stdtr(df, -abs(statistic)) * len(others), 1)
        tests.append(CensoringTest(k, statistic, pvalue))
    return min(tests, key=lambda test: test.pvalue)
