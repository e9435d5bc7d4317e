"""Tests against a margin: of superiority, of non-inferiority and of equivalence."""

import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._base.linalg import Array
from .._base.messages import Note, listing
from .._base.options import choose
from .._estimands.base import Estimand, PValues
from .._fitting.estimates import Estimates
from .._methods.inference import p_value

TWO_SIDED = "two-sided"
_GREATER = "greater"
_LESS = "less"
_EQUIVALENCE = "equivalence"
# A one-sided 5% test rejects about 0.05 + g / 9 of the time, if a skewness of size g works against
# it. In a two-sided test the two tails' errors partly cancel, so its limit is higher.
MAX_ONE_SIDED_SKEWNESS = 0.15
# A ratio's margin beyond this factor is more probably a lift or a percentage.
_MAX_RATIO = 5
# The order of the columns. A test has either a null value or two margins.
_COLUMNS = [
    "estimate",
    "null",
    "null_low",
    "null_high",
    "alternative",
    "statistic",
    "df",
    "p_value",
]


class Hypothesis(NamedTuple):
    """The test of one estimate: its null value or its two margins, on the reported scale."""

    values: tuple[float, ...]
    alternative: str


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and math.isfinite(value)


def _null_values(null: Any, estimates: Estimates) -> tuple[float, ...]:
    """Validate the null value of one estimate, or its two margins."""
    if null is None:
        return (estimates.measure.scale.no_effect,)
    if _is_number(null):
        return (float(null),)
    is_pair = isinstance(null, tuple | list | np.ndarray) and np.shape(null) == (2,)
    if not (is_pair and all(map(_is_number, null))):
        raise ValueError(
            f"null={null!r} is not valid. Give a finite number, or a tuple (low, high) for a test "
            "of equivalence, or a dict of those by the estimates' names."
        )
    low, high = map(float, null)
    if not low < high:
        raise ValueError(f"In null={null!r} the first margin must be below the second.")
    return low, high


def _refuse_impossible(lowest: float, estimates: Estimates) -> None:
    """Refuse a null value that no ratio or lift can have."""
    scale = estimates.measure.scale
    if scale.is_lift and lowest <= -1:
        raise ValueError(
            f"A lift is above -1, so null= cannot be {lowest:g}. Give a fraction, as in params: a "
            "fall of 5% is -0.05."
        )
    if scale.log and not scale.is_lift and lowest <= 0:
        raise ValueError(
            f"The {estimates.measure.phrase} is positive, so null= cannot be {lowest:g}. Give a "
            "ratio, as in params: no effect is 1, and a fall of 5% is 0.95."
        )


def _hypothesis(null: Any, alternative: str, estimates: Estimates) -> Hypothesis:
    values = _null_values(null, estimates)
    _refuse_impossible(values[0], estimates)
    if len(values) == 1:
        return Hypothesis(values, alternative)
    if alternative != TWO_SIDED:
        raise ValueError(
            f"null={null!r} asks for a test of equivalence, which has two sides. Leave out "
            f"alternative={alternative!r}, or give one margin."
        )
    return Hypothesis(values, _EQUIVALENCE)


def _names(estimates: Estimates) -> Sequence[str]:
    """The names of what is tested. The two ends of a range stand for one effect."""
    return estimates.fit.info.effects if estimates.measure.is_range else estimates.terms


def _read_hypotheses(null: Any, alternative: Any, estimates: Estimates) -> list[Hypothesis]:
    """The hypothesis about each estimate."""
    names = _names(estimates)
    alternative = choose("alternative", alternative, (TWO_SIDED, _GREATER, _LESS))
    if isinstance(null, Mapping | pd.Series):
        if unknown := [key for key in null.keys() if key not in names]:  # noqa: SIM118
            raise ValueError(
                f"null= has the key {unknown[0]!r}, which names no estimate. Use {listing(names)}."
            )
        return [_hypothesis(null.get(name), alternative, estimates) for name in names]
    if isinstance(null, list | np.ndarray) and np.size(null) == len(names) == 2:
        raise ValueError(
            f"null={null!r} could be two margins, or a value for each of {listing(names)}. Give a "
            "tuple for a test of equivalence, or else a dict by those names."
        )
    return [_hypothesis(null, alternative, estimates)] * len(names)


def _p_values(estimand: Estimand, null: Array) -> PValues:
    """The p-values of null values that are on the scale of inference."""
    estimates = estimand.estimates
    if estimates.measure.is_range:
        return estimand.effect_p_values(float(null[0]))
    two_sided = p_value(estimates.statistic_against(null), estimates.df, estimates.skewness)
    return PValues(*estimates.one_sided_p_values(null), two_sided)


def _rows(estimand: Estimand, hypotheses: list[Hypothesis]) -> Iterator[dict[str, Any]]:
    """The result of each test, with those of the `_COLUMNS` that apply to it."""
    estimates = estimand.estimates
    scale = estimates.measure.scale
    # A single null value is both the lower and the upper margin.
    low = scale.for_inference(np.array([own.values[0] for own in hypotheses]))
    high = scale.for_inference(np.array([own.values[-1] for own in hypotheses]))
    at_low = _p_values(estimand, low)
    at_high = at_low if np.array_equal(low, high) else _p_values(estimand, high)
    for k, (values, alternative) in enumerate(hypotheses):
        row: dict[str, Any] = {"alternative": alternative}
        deciding = low
        if alternative == _EQUIVALENCE:
            row["null_low"], row["null_high"] = values
            row["p_value"] = np.maximum(at_low.greater[k], at_high.less[k])
            if at_high.less[k] > at_low.greater[k]:
                deciding = high
        else:
            (row["null"],) = values
            by_side = {_GREATER: at_low.greater, _LESS: at_low.less, TWO_SIDED: at_low.two_sided}
            row["p_value"] = by_side[alternative][k]
        if not estimates.measure.is_range:
            row["estimate"] = estimates.value[k]
            row["statistic"] = estimates.statistic_against(deciding)[k]
            row["df"] = estimates.df[k]
        yield row


def _skewness_warnings(estimand: Estimand, hypotheses: list[Hypothesis]) -> Iterator[Note]:
    """Warn if a one-sided test relies on the end of the interval that skewness makes too short."""
    estimates = estimand.estimates
    alternatives = np.array([own.alternative for own in hypotheses])
    if estimates.fit.method.dist == "skew" or (alternatives == TWO_SIDED).all():
        return
    if any(note.kind == "skewness" for note in estimand.warnings):
        return
    g = estimand.skewness()
    short_below = (g < -MAX_ONE_SIDED_SKEWNESS) & np.isin(alternatives, [_GREATER, _EQUIVALENCE])
    short_above = (g > MAX_ONE_SIDED_SKEWNESS) & np.isin(alternatives, [_LESS, _EQUIVALENCE])
    skewed = np.flatnonzero(short_below | short_above)
    if len(skewed) > 0:
        names = listing([_names(estimates)[k] for k in skewed.tolist()])
        yield Note(
            "one-sided skewness",
            f"The estimate of {names} has a skewness of {np.abs(g[skewed]).max():.2f}, which makes "
            "a one-sided test in this direction reject too often. Call using(dist='skew') first.",
        )


def _why_in_wrong_unit(estimates: Estimates, margins: list[float]) -> str:
    """Why a margin seems not to be in the estimates' unit, and the remedy; empty if it does."""
    scale = estimates.measure.scale
    largest = max(map(abs, margins))
    if scale.is_lift:
        if largest >= 1:
            return f"a lift of {100 * largest:+g}%. In params, no effect is 0 and +5% is 0.05"
    elif scale.log:
        furthest = max(margins, key=lambda ratio: abs(math.log(ratio)))
        if not 1 / _MAX_RATIO < furthest < _MAX_RATIO:
            return f"a ratio of {furthest:g}. In params, no effect is 1 and +5% is 1.05"
    elif estimates.is_difference_of_proportions:
        if largest >= 1:
            return f"a difference of {largest:g}. In params, 5 percentage points are 0.05"
    elif estimates.is_in_days and largest > np.abs(estimates.observed.mean).max():
        return f"{largest:g} days, which is more than the outcome. In params, durations are in days"
    return ""


def _unit_warnings(estimates: Estimates, hypotheses: list[Hypothesis]) -> Iterator[Note]:
    """Warn of a margin that seems to be in another unit, and so would be passed by any estimate."""
    margins = [value for own in hypotheses for value in own.values]
    if reason := _why_in_wrong_unit(estimates, margins):
        message = f"The margin in null= may be in the wrong unit, since it stands for {reason}."
        yield Note("unit of the margin", message)


def in_column_order(tests: pd.DataFrame) -> pd.DataFrame:
    """The frame of some tests, with its columns in their usual order."""
    return tests[[column for column in _COLUMNS if column in tests]]


def margin_tests(
    estimand: Estimand, null: Any, alternative: Any
) -> tuple[pd.DataFrame, list[Note]]:
    """Test each estimate, and return a row for each with the reasons to doubt the tests."""
    estimates = estimand.estimates
    hypotheses = _read_hypotheses(null, alternative, estimates)
    frame = pd.DataFrame(list(_rows(estimand, hypotheses)), list(_names(estimates)))
    notes = [
        *estimates.interval_warnings(),
        *_skewness_warnings(estimand, hypotheses),
        *_unit_warnings(estimates, hypotheses),
    ]
    return in_column_order(frame), notes
