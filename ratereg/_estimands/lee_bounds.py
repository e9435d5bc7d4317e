"""Lee's (2009) bounds on the effect among the units that would respond in either arm.

The arm with the higher response rate is trimmed to the other arm's rate, from above for one bound
and from below for the other. Each bound is the effect on its own pseudo-outcome.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

import numpy as np

from .._base.linalg import Array, divide, dot
from .._base.messages import Note, TooFewUnitsError, count, join, listing, named, show
from .._base.options import check_alpha
from .._base.sorted_rows import sort_floats
from .._diagnostics.checks import warnings_about
from .._fitting.estimates import DIFFERENCE, Estimates, Measure, Observed
from .._fitting.fitted import FittedExperiment
from .._fitting.sample import Sample
from .._inputs.model_data import ModelData
from .._inputs.request import Requirements
from .._methods.inference import imbens_manski
from .._regression.first_pass import arm_moments
from .base import Estimand, shared_by_methods

# With fewer observed outcomes in an arm after trimming, the intervals are unreliable.
MIN_OBSERVED = 20
# The largest correlation with response of a missingness indicator, and of any other covariate.
MAX_CORRELATIONS = 0.2, 0.5


class _Respondents(NamedTuple):
    """One arm's rows with an observed outcome, those outcomes, and the rows' shares of the arm."""

    rows: Array
    y: Array
    omega: Array

    def quantiles(self, mass: float) -> Array:
        """The outcomes at which the cumulative share reaches ``mass``, from below and above."""
        order, ordered = sort_floats(self.y)
        omega, reached = self.omega.take(order), mass * (1 - 1e-10)
        below, above = (int(w.cumsum()[:-1].searchsorted(reached)) for w in (omega, omega[::-1]))
        return ordered[[below, -1 - above]]

    def moments(self) -> tuple[float, float]:
        """The mean and the standard deviation."""
        mean = float(np.average(self.y, weights=self.omega))
        variance = np.average((self.y - mean) ** 2, weights=self.omega)
        return mean, np.sqrt(variance * len(self.y) / max(len(self.y) - 1, 1))


class LeeBounds(Estimand):
    """The lower and the upper bound. The fit's missing outcomes hold a placeholder."""

    measure = Measure(
        "Bound",
        "Lee Bounds",
        "Lee's bounds are on the average effect among the units whose outcome would be observed in "
        "either arm. They assume monotonicity: treatment moves response in the same direction for "
        "every unit. Covariates make the bounds more precise, not narrower. The Imbens–Manski "
        "interval is for the effect, and each row's interval is for that bound. Inference holds in "
        "large samples.",
        DIFFERENCE._replace(preposition="on the effect on"),
    )
    requirements = Requirements(
        "fit_bounds", two_arms="fit_bounds", keeps_missing_outcome=True, on_dask=False
    )

    @property
    def data(self) -> ModelData:
        """The rows, including those without an outcome."""
        return self.fitted.original.require_data("fit_bounds()")

    @shared_by_methods
    def respondents(self) -> list[_Respondents]:
        """Each arm's respondents."""
        data, omega = self.data, self.data.arm_shares(self.fitted.original.cell_shares)
        members = [np.flatnonzero((data.arm == k) & data.extra["observed"]) for k in (0, 1)]
        if empty := [data.info.arms[k] for k in (0, 1) if not len(members[k])]:
            raise TooFewUnitsError(
                f"The outcome {data.info.outcome!r} is missing in every row of "
                f"{named('arm', empty)}, so there are no bounds. Check that column."
            )
        return [_Respondents(rows, data.y[rows], omega[rows]) for rows in members]

    @property
    def response_rates(self) -> Array:
        """Each arm's share with an observed outcome, weighted as the design requires."""
        return np.array([min(arm.omega.sum(), 1) for arm in self.respondents])

    @property
    def share_trimmed(self) -> float:
        """The share of the respondents that is trimmed in the arm with the higher rate."""
        return round(float(1 - self.response_rates.min() / self.response_rates.max()), 14)

    @shared_by_methods
    def samples(self) -> list[Sample]:
        """The samples of the pseudo-outcomes of the lower and of the upper bound."""
        rates, arm = self.response_rates, self.data.arm
        higher, rate = int(rates[1] > rates[0] - 1e-12), rates.min()
        trimmed, other = self.respondents[higher], self.respondents[1 - higher]
        other_mean, samples = other.moments()[0], []
        for q, clip in zip(trimmed.quantiles(rate), (np.minimum, np.maximum), strict=True):
            kept = clip(trimmed.y - q, 0) / rate
            # The other arm's response rate sets the trimming, and so affects the trimmed mean too.
            influence = (other.y - other_mean + trimmed.omega @ kept) / rate
            u = np.where(arm == higher, q, other_mean - other.omega @ influence)
            u[trimmed.rows] += kept
            u[other.rows] += influence
            samples.append(self.fitted.original.with_outcome(u, self.data.info.outcome))
        return samples if higher else samples[::-1]

    @cached_property
    def bounds(self) -> list[FittedExperiment]:
        """The fits of the lower and of the upper bound."""
        return [self.fitted.on(sample) for sample in self.samples]

    @cached_property
    def estimates(self) -> Estimates:
        lower, upper = (fitted.estimates for fitted in self.bounds)
        names = "estimate", "df", "skewness", "noise", "bias_correction"
        both: dict[str, Any] = {
            name: np.append(getattr(lower, name), getattr(upper, name)) for name in names
        }
        variances = lower.cov[0, 0], upper.cov[0, 0]
        means, sds = np.array([arm.moments() for arm in self.respondents]).T
        result = replace(
            lower,
            **both,
            terms=("lower", "upper"),
            term_labels=("Lower bound", "Upper bound"),
            treated=(1, 1),
            # The covariance of the two takes a third fit, which waits for `covariance`.
            cov=np.where(np.eye(2), variances, np.nan),
            fallback=lower.fallback | upper.fallback,
            info=self.data.info,
            measure=self.measure,
            observed_arms=Observed(means, sds, None),
            arm_counts={"Respondents": np.array([len(arm.y) for arm in self.respondents])},
            table_notes=(
                ("The bounds are Lee's, and assume that response is monotone in treatment",),
            ),
        )
        statistics: dict[str, Any] = {
            "95% CI for the effect": interval(result, 0.05),
            "Trimmed (%)": 100 * self.share_trimmed,
        }
        return replace(result, statistics=statistics)

    @cached_property
    def covariance(self) -> Array:
        lower, upper = (sample.require_data("fit_bounds()").y for sample in self.samples)
        variances, total = np.diag(self.estimates.cov), self.fitted.with_outcome(lower + upper)
        # The variance of the sum gives the covariance. That is only approximate for ridge.
        limit = np.sqrt(variances.prod())
        cross = np.clip((total.estimates.cov[0, 0] - variances.sum()) / 2, -limit, limit)
        return np.where(np.eye(2), variances, cross)

    @property
    def linearization(self) -> NoReturn:
        self.refuse("A contrast")

    def fit_to_rerandomize(self, purpose: str) -> NoReturn:
        self.refuse(purpose)

    def facts(self, alpha: float) -> dict[str, str]:
        low, high = interval(self.estimates, alpha)
        rates = self.response_rates
        return {
            f"Imbens–Manski {100 * (1 - alpha):g}% interval": f"[{low:.4g}, {high:.4g}]",
            "Response rates": f"{rates[0]:.1%} (control) and {rates[1]:.1%} (treated)",
            "Share trimmed": f"{self.share_trimmed:.1%}",
        }

    @cached_property
    def warnings(self) -> tuple[Note, ...]:
        by_kind: dict[str, list[Note]] = {}
        for fitted in self.bounds:
            notes = warnings_about(fitted, replace(fitted.estimates, from_pseudo_outcome=True))
            by_kind = {n.kind: [m for m in notes if m.kind == n.kind] for n in notes} | by_kind
        return (*(note for notes in by_kind.values() for note in notes), *self.further_warnings())

    def _predictors_of_response(self) -> list[str]:
        """The covariates that are so correlated with response that they may be its consequence."""
        info, x, observed = self.data.info, self.data.x, self.data.extra["observed"]
        sample, centred = self.fitted.original, observed - observed.mean()
        weights, means, squares = arm_moments(sample.cells)
        between_arms = weights * (means - np.average(means, 0, weights[:, 0])) ** 2
        x_sd = np.sqrt((squares.sum(0) + between_arms.sum(0)) / weights.sum())
        scale = x_sd * centred.std() * len(centred)
        varies = ~sample.whitening.constant.all(0) & (scale > 0)
        correlation = np.abs(divide(dot(x, centred), scale, varies))
        # An endline survey's blanks are the usual cause, so their indicators have a lower limit.
        is_indicator = np.arange(len(x)) >= len(x) - info.indicators
        limit = np.maximum(np.where(is_indicator, *MAX_CORRELATIONS), 4 / len(centred) ** 0.5)
        return list(itertools.compress(info.covariates, correlation > limit))

    def _hidden_attrition(self) -> Iterator[Note]:
        """Warn if the dropped rows lack the outcome far more often than chance explains."""
        info = self.data.info
        all_rows = info.nobs + info.n_dropped
        kept_without_outcome = np.count_nonzero(~self.data.extra["observed"])
        rate = (info.missing_outcomes + kept_without_outcome) / all_rows
        # If rows were dropped at random, their count of missing outcomes would be hypergeometric.
        variance = info.n_dropped * rate * (1 - rate) * info.nobs / all_rows
        if info.missing_outcomes - rate * info.n_dropped > 3 * np.sqrt(variance):
            message = (
                f"The rows that were dropped lack {info.outcome!r} far more often than the others "
                f"({count(info.missing_outcomes, 'row')}). Those rows do not count as attrition, "
                "so the bounds may be too narrow. Remove any covariate that is missing because the "
                "unit was lost; for gaps at baseline, pass missing='indicator'."
            )
            yield Note("hidden attrition", message)

    def further_warnings(self) -> Iterator[Note]:
        yield from self._hidden_attrition()
        info, rates = self.data.info, self.response_rates
        kept = np.array([len(arm.y) for arm in self.respondents]) * rates.min() / rates
        if few := [
            f"{n:.0f} in arm {show(a)}"
            for a, n in zip(info.arms, kept, strict=True)
            if n < MIN_OBSERVED
        ]:
            message = (
                f"Few observed outcomes remain after trimming: {join(few)}. The standard errors "
                "may be too small, and the interval too short. Treat the interval as rough."
            )
            yield Note("few respondents", message)
        if predictors := self._predictors_of_response():
            message = (
                f"Whether the outcome is observed is largely determined by {listing(predictors)}. "
                "If such a covariate, or its being missing, dates from after the assignment, the "
                "bounds are far too narrow. Remove it from the formula."
            )
            yield Note("covariate of response", message)
        if self.data.extra["observed"].all():
            message = (
                f"The outcome {info.outcome!r} is observed in every row, so both bounds equal the "
                "estimate of fit(). If units were lost, they must be in the data, with a missing "
                "outcome."
            )
            yield Note("no attrition", message)
        elif np.diff(self.estimates.estimate)[0] < -self.estimates.noise.max():
            message = (
                "The estimated bounds cross, because adjusting for the covariates reverses a small "
                "difference in response rates. The interval for the effect covers both."
            )
            yield Note("crossed bounds", message, warns=False)


def interval(bounds: Estimates, alpha: float) -> tuple[float, float]:
    """The Imbens-Manski interval for the effect."""
    low, high = bounds.interval(
        imbens_manski(check_alpha(alpha), bounds.estimate, bounds.std_error)
    )
    # A bound without sampling error is its own limit. Bounds that cross swap their roles.
    low, high = (np.where(np.isnan(limit), bounds.estimate, limit) for limit in (low, high))
    order = np.argsort(bounds.estimate, kind="stable")
    return float(low[order[0]]), float(high[order[1]])
