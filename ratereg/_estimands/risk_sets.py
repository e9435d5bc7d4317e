"""The distinct times of a follow-up, and the units at risk at each.

Times that differ only by rounding error are tied, as by ``aeqSurv`` in R's survival. Otherwise
rounding would decide whether a censored unit was at risk of an event, or an event was in time for
the horizon.
"""

from typing import NamedTuple

import numpy as np

from .._base.linalg import EPS, Array
from .._base.sorting import sort_floats

# The relative tolerance of R's survival.
_DOUBLE_TOLERANCE = EPS**0.5
# In single precision, this allows for the rounding of a value and of a change of its unit.
_SINGLE_TOLERANCE = 2 * float(np.finfo(np.float32).eps)
# Calendar years in single precision are multiples of 2**-13. Times that are all multiples of a
# coarser power of two, as half days are, are taken to be exact.
_COARSEST_ROUNDING = 2.0**-12
# The first rows usually show that the times are not in single precision.
_FIRST_ROWS = 100


class Tolerance(NamedTuple):
    """How far apart two times can be through rounding alone."""

    absolute: float
    relative: float

    def at(self, time: Array | float) -> Array:
        """The tolerance for times of this size."""
        return np.asarray(np.maximum(self.absolute, self.relative * time))


def _is_single_precision(time: Array) -> bool:
    """Whether the times have fractions, and all fit in a float32, which is Stata's default type."""
    if np.array_equal(time, np.rint(time)):
        return False
    with np.errstate(over="ignore"):
        return all(np.array_equal(t, t.astype(np.float32)) for t in (time[:_FIRST_ROWS], time))


def _common_step(time: Array) -> float:
    """The largest power of two of which all these single-precision times are multiples."""
    mantissa, exponent = np.frexp(time[time != 0])
    bits = (mantissa * 2**24).astype(np.int64)
    return float(np.ldexp(bits & -bits, exponent - 24).min())


def rounding_tolerance(time: Array, event: Array) -> Tolerance:
    """The tolerance for ties, judged from the times and from the mask of the events."""
    # R's scale is the mean time, which a code such as 1e9 for "never" would inflate.
    event_times = time[event & (time > 0)]
    middle = len(event_times) // 2
    typical = float(np.partition(event_times, middle)[middle]) if len(event_times) else 0.0
    absolute = _DOUBLE_TOLERANCE * typical
    if not _is_single_precision(time):
        return Tolerance(absolute, _DOUBLE_TOLERANCE)
    # A difference of two ages keeps the rounding error of the ages. That shows as a step that is
    # coarser than the times' own precision. The oldest units' step is a few times the youngest's.
    step = _common_step(time)
    if _SINGLE_TOLERANCE / 2 * typical < step <= _COARSEST_ROUNDING * min(typical, 1):
        absolute = 8 * step
    return Tolerance(absolute, _SINGLE_TOLERANCE)


def _starts_of_ties(ordered: Array, tolerance: Tolerance) -> Array:
    """The mask of the sorted times that are not tied with the time before."""
    gaps = np.diff(ordered, prepend=-np.inf)
    limit = tolerance.at(ordered)
    is_new = gaps > limit
    if not gaps[~is_new].any():
        return np.asarray(is_new)
    # Among millions of times, a chain of near neighbours can span far more than rounding error.
    # The times of such a chain stay distinct.
    first = np.flatnonzero(is_new)
    last = np.append(first[1:], len(ordered)) - 1
    is_chain = ordered[last] - ordered[first] > limit[last]
    return np.asarray(is_new | (np.repeat(is_chain, last - first + 1) & (gaps > 0)))


def distinct_times(time: Array, tolerance: Tolerance) -> tuple[Array, Array]:
    """Sorted times that include all observed ones, and each row's position among them."""
    if time.max() < len(time):
        # Whole days need no sorting.
        whole = time.astype(np.intp)
        if np.array_equal(whole, time):
            return np.arange(whole.max() + 1.0), whole
    order, ordered = sort_floats(time)
    is_new = _starts_of_ties(ordered, tolerance)
    position = np.empty(len(time), np.intp)
    position[order] = is_new.cumsum() - 1
    return ordered[is_new], position


def sum_at_risk(position: Array, values: Array | None, size: int) -> Array:
    """The sum of the values, or else the number of rows, at risk at each of ``size`` times."""
    return np.bincount(position, values, size)[::-1].cumsum()[::-1]


def risk_sets(position: Array, event: Array, weights: Array, size: int) -> tuple[Array, Array]:
    """The weight at risk, and the weight of the events, at each of ``size`` distinct times."""
    return sum_at_risk(position, weights, size), np.bincount(position, weights * event, size)


class ArmRiskSets(NamedTuple):
    """One arm's rows, and its risk sets.

    Attributes
    ----------
    rows, omega, event, position : ndarray of shape (rows,)
        Each row's position in the data, its share of the arm, whether it ends in an event, and the
        position of its time in ``times``.
    times, at_risk, events : ndarray of shape (times,)
        The distinct times, and the shares of the arm that are at risk and have the event at each.
    competing, competing_events : ndarray
        As ``event`` and ``events``, for the competing event; all zeros if there is none.
    """

    rows: Array
    omega: Array
    event: Array
    position: Array
    times: Array
    at_risk: Array
    events: Array
    competing: Array
    competing_events: Array

    @property
    def either_event(self) -> Array:
        """Whether each row ends in the event or in a competing one."""
        return np.asarray(self.event | self.competing)

    @property
    def hazard(self) -> Array:
        """The share of those at risk that have the event, at each time."""
        return np.asarray(np.minimum(self.events / self.at_risk, 1))

    @property
    def all_cause_hazard(self) -> Array:
        """The share of those at risk that have an event of either kind, at each time."""
        return np.asarray(np.minimum((self.events + self.competing_events) / self.at_risk, 1))

    @property
    def survival_before(self) -> Array:
        """The probability of no event of either kind before each time."""
        return np.append(1, np.cumprod(1 - self.all_cause_hazard)[:-1])

    @property
    def cumulative_incidence(self) -> Array:
        """Aalen and Johansen's estimate of the probability of the event by each time."""
        return np.cumsum(self.survival_before * self.hazard)

    @property
    def reaches_zero(self) -> bool:
        """Whether the survival curve ends at zero, as all who are left have some event."""
        return bool(self.either_event[self.position == len(self.times) - 1].all())
