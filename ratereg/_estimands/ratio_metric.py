"""A ratio metric, such as clicks per view: an arm's total of y divided by its total of d.

With R an arm's ratio and D its mean denominator, the pseudo-outcome is ``R + (y - R d) / D``.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from .._base.linalg import Array
from .._base.messages import Name, Note, count, named
from .._fitting.estimates import Estimates, Measure
from .._fitting.sample import RowFunction
from .._inputs.model_data import ModelData, OutcomeRange
from .._inputs.request import Requirements
from .base import Estimand, shared_by_methods
from .dask_clusters import cluster_totals_advice

# With a larger relative standard error of its denominator, a ratio is far from normal.
MAX_DENOMINATOR_ERROR = 0.25
MIN_ROWS = 10


def _sums(cell_shares: Array, data: ModelData) -> Array:
    """Each arm's ``Σωy``, ``Σωd`` and ``Σ(ωd)²``, and its number of negative denominators."""
    omega, d = data.arm_shares(cell_shares), data.extra["denominator"]
    columns = omega * data.y, omega * d, (omega * d) ** 2, d < 0
    return np.array([np.bincount(data.arm, v, len(data.info.arms)) for v in columns])


def _linearized(rate: Array, denominator: Array, data: ModelData) -> Array:
    rate = rate[data.arm]
    residual = data.y - rate * data.extra["denominator"]
    # If y is a multiple of d, the rounding error of the rate must not pass for a variance.
    residual *= np.abs(residual) > 1e-12 * np.abs(data.y)
    return np.asarray(rate + residual / denominator[data.arm])


class RatioMetric(Estimand):
    """The difference between each treated arm's ratio of totals and the control's."""

    requirements = Requirements(
        "fit_ratio",
        {"denominator": "denominator"},
        may_use_outcome=True,
        dask_cluster_advice=cluster_totals_advice,
    )
    compares_means = True

    @property
    def measure(self) -> Measure:
        y, d = self.fitted.info.outcome, self.fitted.info.extra["denominator"]
        definition = (
            f"The rate (a ratio metric) is the sum of {y} over the sum of {d}, if all units were "
            "in one arm. Treatment may change the denominator too. Inference is by the delta "
            "method, and holds in large samples."
        )
        return Measure(
            "Rate difference", "Ratio Metric", definition, unit=f"{y} per {d}", mean_name="rate"
        )

    @shared_by_methods
    def totals(self) -> Array:
        """The validated `_sums`."""
        sample, name = self.fitted.original, self.fitted.info.extra["denominator"]
        totals: Array = sample.summarize(partial(_sums, sample.cell_shares))
        if negative := int(totals[3].sum()):
            raise ValueError(
                f"The denominator {name!r} is negative in {count(negative, 'row')}. It must count "
                "or measure something, such as views. Correct those values, or set them to missing."
            )
        if not totals[1].all():
            raise ValueError(
                f"The denominator {name!r} adds up to zero in "
                f"{named('arm', sample.info.arms[totals[1] == 0])}, so there is no ratio. Check "
                "that column, or analyse the numerator alone with fit()."
            )
        return totals

    def pseudo_outcome(self) -> RowFunction:
        numerator, denominator = self.totals[:2]
        return partial(_linearized, numerator / denominator, denominator)

    def transform(self, effects: Estimates) -> Estimates:
        info = self.fitted.info
        note = (
            "The rate is the sum of ",
            Name(info.outcome),
            " over the sum of ",
            Name(info.extra["denominator"]),
        )
        return replace(
            effects.with_means(self.totals[0] / self.totals[1]),
            info=replace(info, outcome_range=OutcomeRange(False)),
            table_notes=(note,),
        )

    def further_warnings(self) -> Iterator[Note]:
        yield from self.few_events()
        info, (_, denominator, squares, _) = self.fitted.info, self.totals
        variance = squares / denominator**2 - 1 / info.counts.sum(0)
        if (noisy := (variance > MAX_DENOMINATOR_ERROR**2) | (info.counts.sum(0) < MIN_ROWS)).any():
            message = (
                f"A few rows hold most of the denominator {info.extra['denominator']!r} in "
                f"{named('arm', info.arms[noisy])}. The ratio may then be biased, and its interval "
                "too short. Report the effects on the numerator and the denominator too."
            )
            yield Note("imprecise denominator", message)
