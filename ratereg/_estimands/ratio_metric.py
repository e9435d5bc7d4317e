"""A ratio metric, such as clicks per view: an arm's total of y divided by its total of d.

With R an arm's ratio and D its mean denominator, the pseudo-outcome is ``R + (y - R d) / D``.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._base.linalg import Array
from .._base.messages import Name, Note, count, named
from .._fitting.estimates import Estimates
from .._fitting.measure import Measure
from .._fitting.sample import RowFunction
from .._inputs.model_data import ModelData, OutcomeRange
from .._inputs.request import OUTCOME, Requirements
from .base import Estimand, cached_across_refits
from .dask_clusters import cluster_totals_advice

# With a larger relative standard error of its denominator, a ratio is far from normal.
MAX_DENOMINATOR_ERROR = 0.25
MIN_ROWS = 10
# The same limit, for the part of that error which an arm has because it is smaller than another.
MAX_ERROR_OF_SMALL_ARM = 0.1


@dataclass(frozen=True)
class _Sums:
    """Each arm's sums over its rows, with each row's share ω of the arm. Partitions' sums add up.

    Attributes
    ----------
    numerator, denominator, squares : ndarray of shape (arms,)
        ``Σωy``, ``Σωd`` and ``Σ(ωd)²``.
    negative : int
        The number of rows with a negative denominator.
    """

    numerator: Array
    denominator: Array
    squares: Array
    negative: int

    @property
    def rate(self) -> Array:
        """Each arm's ratio."""
        return self.numerator / self.denominator


def _add_up(cell_shares: Array, data: ModelData) -> _Sums:
    omega = data.arm_shares(cell_shares)
    d = data.extra["denominator"]
    arms = len(data.info.arms)
    return _Sums(
        numerator=np.bincount(data.arm, omega * data.y, arms),
        denominator=np.bincount(data.arm, omega * d, arms),
        squares=np.bincount(data.arm, (omega * d) ** 2, arms),
        negative=int(np.count_nonzero(d < 0)),
    )


def _pseudo_outcome(sums: _Sums, data: ModelData) -> Array:
    rate = sums.rate[data.arm]
    residual = data.y - rate * data.extra["denominator"]
    # If y is a multiple of d, the rounding error of the rate must not pass for a variance.
    residual[np.abs(residual) <= 1e-12 * np.abs(data.y)] = 0
    return np.asarray(rate + residual / sums.denominator[data.arm])


class RatioMetric(Estimand):
    """The difference between each treated arm's ratio of totals and the control's."""

    requirements = Requirements(
        "fit_ratio",
        {"denominator": "denominator"},
        zero_if_blank=dict.fromkeys((OUTCOME, "denominator"), "where it is zero, as after a join"),
        may_use_outcome=True,
        dask_cluster_advice=cluster_totals_advice,
    )
    compares_means = True

    @property
    def measure(self) -> Measure:
        y = self.fitted.info.outcome
        d = self.fitted.info.extra["denominator"]
        definition = (
            f"The rate (a ratio metric) is the sum of {y} over the sum of {d}, if all units were "
            "in one arm. Treatment may change the denominator too. Inference is by the delta "
            "method, and holds in large samples."
        )
        return Measure(
            "Rate difference",
            "Ratio Metric",
            definition,
            unit=f"{y} per {d}",
            mean_name="rate",
            arms_have_means=False,
        )

    @cached_across_refits
    def sums(self) -> _Sums:
        """The arms' sums, once the denominator has been validated."""
        sample = self.fitted.original
        name = sample.info.extra["denominator"]
        sums: _Sums = sample.summarize(partial(_add_up, sample.cell_shares))
        if sums.negative:
            raise ValueError(
                f"The denominator {name!r} is negative in {count(sums.negative, 'row')}. It must "
                "count or measure something, such as views. Correct those values, or set them to "
                "missing."
            )
        if not sums.denominator.all():
            raise ValueError(
                f"The denominator {name!r} adds up to zero in "
                f"{named('arm', sample.info.arms[sums.denominator == 0])}, so there is no ratio. "
                "Check that column, or analyse the numerator alone with fit()."
            )
        return sums

    def pseudo_outcomes(self) -> list[RowFunction]:
        return [partial(_pseudo_outcome, self.sums)]

    def transform(self, effects: Estimates) -> Estimates:
        numerator = Name(self.fitted.info.outcome)
        denominator = Name(self.fitted.info.extra["denominator"])
        estimates = effects.with_arm_values(self.sums.rate)
        estimates = estimates.with_outcome_range(OutcomeRange(binary=False))
        # A constant has no name to show.
        if denominator == "1":
            return estimates.with_table_note("the rate is the mean of ", numerator)
        return estimates.with_table_note(
            "the rate is the sum of ", numerator, " over the sum of ", denominator
        )

    def further_warnings(self) -> Iterator[Note]:
        yield from self.rare_outcome_warnings(self.differences)
        info = self.fitted.info
        sizes = info.counts.sum(0)
        relative_variance = self.sums.squares / self.sums.denominator**2 - 1 / sizes
        noisy = (relative_variance > MAX_DENOMINATOR_ERROR**2) | (sizes < MIN_ROWS)
        if noisy.any():
            message = (
                f"A few rows hold most of the denominator {info.extra['denominator']!r} in "
                f"{named('arm', info.arms[noisy])}. The ratio may then be biased, and its interval "
                "too short. Report the effects on the numerator and the denominator too."
            )
            yield Note("imprecise denominator", message)
        else:
            yield from self._small_arm_misses_the_tail()

    def _small_arm_misses_the_tail(self) -> Iterator[Note]:
        """Warn if a small arm usually lacks the few rows that have a very large denominator."""
        info = self.fitted.info
        sizes = info.counts.sum(0)
        # Such an arm does not show the tail, so the squared coefficient of variation is pooled.
        squared_cv = np.average(sizes * self.sums.squares / self.sums.denominator**2, 0, sizes) - 1
        too_small = squared_cv * (1 / sizes - 1 / sizes.max()) > MAX_ERROR_OF_SMALL_ARM**2
        if too_small.any():
            message = (
                f"The denominator {info.extra['denominator']!r} has a long tail, which is often "
                f"missing in the smaller {named('arm', info.arms[too_small])}. The interval may "
                "then be too short, also with covariates. Check the result without the units whose "
                "denominators were largest before the experiment, or use arms of equal size."
            )
            yield Note("imprecise denominator", message)
