"""Lee's (2009) bounds on the effect among the units that would respond in either arm.

The arm with the higher response rate is trimmed to the other arm's rate, from above for one bound
and from below for the other. Each bound is the effect on its own pseudo-outcome.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NoReturn

import numpy as np

from .._base.linalg import Array, divide, dot
from .._base.messages import Note, TooFewUnitsError, count, join, listing, named, show
from .._base.options import check_alpha
from .._fitting.description import Observed
from .._fitting.estimates import Estimates
from .._fitting.measure import DIFFERENCE, Measure
from .._inputs.model_data import ModelData
from .._inputs.request import Requirements
from .._regression.first_pass import arm_moments, overall_moments
from .base import Estimand, PValues, cached_across_refits
from .trimming import Respondents, movements

# With fewer observed outcomes in an arm after trimming, the intervals are unreliable.
MIN_OBSERVED = 20
# The largest plausible correlation of a baseline covariate with response.
MAX_CORRELATION = 0.5
# The same for a missingness indicator. An endline survey's blanks are the usual cause.
MAX_INDICATOR_CORRELATION = 0.2
# A gap in response rates of this many standard errors is so clear that the delta method holds.
_CLEAR_GAP = 5
# A limit from trimming again replaces the delta method's if it lies this many standard errors
# further out. A smaller difference has little effect on the coverage.
_MIN_CORRECTION = 0.5
# A p-value that needs such a limit is found by bisection, to ten digits and down to this size.
_BISECTIONS = 40
_MIN_LEVEL = 1e-15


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
        full_names=("Lee bounds", "Lee bounds"),
        is_range=True,
    )
    requirements = Requirements(
        "fit_bounds", two_arms="fit_bounds", keeps_missing_outcome=True, on_dask=False
    )

    @property
    def data(self) -> ModelData:
        """The rows, including those without an outcome."""
        return self.fitted.original.require_data("fit_bounds()")

    @cached_across_refits
    def respondents(self) -> list[Respondents]:
        """Each arm's respondents."""
        data = self.data
        omega = data.arm_shares(self.fitted.original.cell_shares)
        rows_by_arm = [np.flatnonzero((data.arm == k) & data.extra["observed"]) for k in (0, 1)]
        if empty := [data.info.arms[k] for k in (0, 1) if not len(rows_by_arm[k])]:
            raise TooFewUnitsError(
                f"The outcome {data.info.outcome!r} is missing in every row of "
                f"{named('arm', empty)}, so there are no bounds. Check that column."
            )
        return [Respondents(rows, data.y[rows], omega[rows]) for rows in rows_by_arm]

    @property
    def response_rates(self) -> Array:
        """Each arm's share with an observed outcome, weighted as the design requires."""
        return np.array([min(arm.omega.sum(), 1) for arm in self.respondents])

    @property
    def share_trimmed(self) -> float:
        """The share of the respondents that is trimmed in the arm with the higher rate."""
        return round(float(1 - self.response_rates.min() / self.response_rates.max()), 14)

    def pseudo_outcomes(self) -> list[Array]:
        """The pseudo-outcomes of the lower and of the upper bound."""
        control_rate, treated_rate = self.response_rates
        trimmed_arm = 1 if treated_rate > control_rate - 1e-12 else 0
        rate = min(control_rate, treated_rate)
        trimmed = self.respondents[trimmed_arm]
        other = self.respondents[1 - trimmed_arm]
        other_mean = other.mean()

        def pseudo_outcome(quantile: float, excess: Array) -> Array:
            """``excess`` is the outcome minus the quantile where it is kept, and else zero."""
            kept = excess / rate
            # The other arm's response rate sets the trimming, and so affects the trimmed mean too.
            influence = (other.y - other_mean + trimmed.omega @ kept) / rate
            is_trimmed_arm = self.data.arm == trimmed_arm
            u = np.where(is_trimmed_arm, quantile, other_mean - other.omega @ influence)
            u[trimmed.rows] += kept
            u[other.rows] += influence
            return u

        top, bottom = trimmed.quantiles(rate)
        without_top = pseudo_outcome(top, np.minimum(trimmed.y - top, 0))
        without_bottom = pseudo_outcome(bottom, np.maximum(trimmed.y - bottom, 0))
        if trimmed_arm == 1:
            return [without_top, without_bottom]
        return [without_bottom, without_top]

    def transform(self, effects: Estimates) -> Estimates:
        bounds = replace(effects, terms=("lower", "upper"))
        bounds = bounds.with_outcome_range(self.fitted.info.outcome_range)
        means = np.array([arm.mean() for arm in self.respondents])
        sds = np.array([arm.sd() for arm in self.respondents])
        bounds = bounds.annotated(
            term_labels=("Lower bound", "Upper bound"),
            observed=Observed(means, sds, None),
            arm_counts={"Respondents": np.array([len(arm.y) for arm in self.respondents])},
            statistics={
                "95% CI for the effect": self.interval(bounds, 0.05),
                "Trimmed (%)": 100 * self.share_trimmed,
            },
        )
        return bounds.with_table_note("Lee's bounds assume that response is monotone in treatment")

    @cached_property
    def _unclear_gap(self) -> Estimates | None:
        """The effect on response; None if it is far from zero even by a crude standard error."""
        rates = self.response_rates
        design = self.fitted.original.design
        effective_sizes = design.units.sum(0) / self.fitted.info.weight_effect
        crude_error = np.sqrt((rates * (1 - rates) / effective_sizes).sum())
        if abs(rates[1] - rates[0]) >= _CLEAR_GAP * crude_error:
            return None
        return self.fitted.with_pseudo_outcome(self.data.extra["observed"].astype(float)).estimates

    def _margins_by_trimming(self, margins: Array, std_errors: Array) -> Array:
        """Correct the distances from the bounds to their outer limits, if the gap is unclear.

        A bound is a curved function of the gap in response rates, with a kink at zero. So where the
        gap is imprecise, the delta method can understate how far out the bound may lie.
        """
        gap = self._unclear_gap
        if gap is None or not std_errors.all():
            return margins
        critical_value = (margins / std_errors).max()
        control, treated = self.respondents
        moved = movements(control, treated, gap.estimate[0], critical_value * gap.std_error[0])
        corrected = np.sqrt(margins**2 + np.maximum(moved.actual**2 - moved.linear**2, 0))
        return np.where(corrected - margins > _MIN_CORRECTION * std_errors, corrected, margins)

    def interval(self, bounds: Estimates, alpha: float) -> tuple[float, float]:
        """The Imbens-Manski interval for the effect, given this estimand's estimates."""
        alpha_of_each = _imbens_manski(check_alpha(alpha), bounds.estimate, bounds.std_error)
        return self._outer_limits(bounds, alpha_of_each)

    def _outer_limits(self, bounds: Estimates, alpha_of_each: float) -> tuple[float, float]:
        """The outer ends of the two bounds' two-sided intervals."""
        low, high = bounds.interval(alpha_of_each)
        # Bounds that cross swap their roles.
        order = np.argsort(bounds.estimate, kind="stable")
        smaller, larger = bounds.estimate[order]
        # A bound without sampling error is its own limit.
        margins = np.nan_to_num([smaller - low[order[0]], high[order[1]] - larger])
        below, above = self._margins_by_trimming(margins, bounds.std_error[order])
        return float(smaller - below), float(larger + above)

    def effect_interval(self, alpha: float) -> tuple[float, float]:
        return self.interval(self.estimates, alpha)

    def _level_that_reaches(self, null: float, end: int, uncorrected: float) -> float:
        """The one-sided level at which the lower (0) or upper (1) outer limit reaches ``null``.

        ``uncorrected`` is that level before `_margins_by_trimming`, which can only raise it.
        """
        if self._unclear_gap is None or not uncorrected < 0.5:
            return uncorrected
        low = max(uncorrected, _MIN_LEVEL)
        high = 0.5
        for _ in range(_BISECTIONS):
            level = math.sqrt(low * high)
            limit = self._outer_limits(self.estimates, 2 * level)[end]
            excludes_null = limit > null if end == 0 else limit < null
            if excludes_null:
                high = level
            else:
                low = level
        return high

    def effect_p_values(self, null: float) -> PValues:
        bounds = self.estimates
        greater_by_bound, less_by_bound = bounds.one_sided_p_values(null)
        # As in the interval, a bound without sampling error is its own limit.
        is_exact = (bounds.std_error == 0) & bounds.std_error.any()
        greater_by_bound[is_exact] = bounds.estimate[is_exact] <= null
        less_by_bound[is_exact] = bounds.estimate[is_exact] >= null
        smaller, larger = np.argsort(bounds.estimate, kind="stable")
        greater = self._level_that_reaches(null, 0, greater_by_bound[smaller])
        less = self._level_that_reaches(null, 1, less_by_bound[larger])
        nearer_tail = min(greater, less)
        if nearer_tail >= 0.5:
            # The null value lies between the bounds, and so in the interval of every level.
            two_sided = 1.0
        else:
            two_sided = _noncoverage(nearer_tail, bounds.estimate, bounds.std_error)
        return PValues(np.array([greater]), np.array([less]), np.array([two_sided]))

    def skewness(self) -> Array:
        """The skewness of the bound that is the more skewed."""
        by_bound = np.concatenate([fit.skewness(left_out=True)[0] for fit in self.working_fits])
        return by_bound[[np.abs(by_bound).argmax()]]

    def fit_to_rerandomize(self, purpose: str) -> NoReturn:
        self.refuse(purpose)

    def summary_lines(self, alpha: float) -> dict[str, str]:
        low, high = self.interval(self.estimates, alpha)
        rates = self.response_rates
        return {
            f"Imbens–Manski {100 * (1 - alpha):g}% interval": f"[{low:.4g}, {high:.4g}]",
            "Response rates": f"{rates[0]:.1%} (control) and {rates[1]:.1%} (treated)",
            "Share trimmed": f"{self.share_trimmed:.1%}",
        }

    def _predictors_of_response(self) -> list[str]:
        """The covariates that are so correlated with response that they may be its consequence."""
        sample = self.fitted.original
        observed = self.data.extra["observed"]
        centred = observed - observed.mean()
        _, covariate_sd = overall_moments(*arm_moments(sample.cells))
        scale = covariate_sd[0] * centred.std() * len(centred)
        varies = ~sample.whitening.constant.all(0) & (scale > 0)
        products = np.array([dot(column, centred) for column in self.data.x])
        correlation = np.abs(divide(products, scale, varies))
        limit = np.full(len(correlation), MAX_CORRELATION)
        limit[len(limit) - sample.info.indicators :] = MAX_INDICATOR_CORRELATION
        # In a small sample, chance alone gives correlations of a few times 1 / √n.
        limit = np.maximum(limit, 4 / len(centred) ** 0.5)
        return list(itertools.compress(sample.info.covariates, correlation > limit))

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
        info = self.data.info
        rates = self.response_rates
        lower, upper = self.estimates.estimate
        kept = np.array([len(arm.y) for arm in self.respondents]) * rates.min() / rates
        too_small = np.flatnonzero(kept < MIN_OBSERVED)
        if few := [f"{kept[k]:.0f} in arm {show(info.arms[k])}" for k in too_small]:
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
        elif upper - lower < -self.estimates.noise.max():
            message = (
                "The estimated bounds cross, because adjusting for the covariates reverses a small "
                "difference in response rates. The interval for the effect covers both."
            )
            yield Note("crossed bounds", message, warns=False)


def _noncoverage(tail: float, bounds: Array, std_errors: Array) -> float:
    """How often the outer limits miss a parameter at one bound, given their one-sided level."""
    from scipy.special import ndtr, ndtri

    lower_bound, upper_bound = bounds
    gap = max(upper_bound - lower_bound, 0) / std_errors.max() if std_errors.any() else 0
    return float(tail + ndtr(ndtri(tail) - gap))


def _imbens_manski(alpha: float, bounds: Array, std_errors: Array) -> float:
    """The α at which two bounds' outer two-sided limits cover the parameter with ``1 - alpha``.

    This runs from ``alpha`` for equal bounds to twice that for distant ones (Imbens and Manski
    2004).
    """
    # Bisect for the tail beyond the nearer limit, which is alpha minus that beyond the farther one.
    low, high = alpha / 2, alpha
    for _ in range(60):
        tail = (low + high) / 2
        if _noncoverage(tail, bounds, std_errors) < alpha:
            low = tail
        else:
            high = tail
    return min(2 * low, 1 - 1e-12)
