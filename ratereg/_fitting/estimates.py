"""The record of one method's numbers, from which summaries, tables and plots are made."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from .._base.linalg import Array, diagonal
from .._base.options import check_alpha
from .._estimation.available_methods import AvailableMethods
from .._estimation.designs import Design
from .._estimation.inference import critical_value, nan_if_zero, p_value
from .._estimation.methods import Method
from .._inputs.model_data import ExperimentInfo
from .experiment import Experiment

# What each kind of estimate is called.
KINDS = {"effect": "Effect", "ratio": "Ratio", "odds": "Odds ratio", "complier": "Complier effect"}
RATIOS = ("ratio", "odds")


class Observed(NamedTuple):
    """Each arm's mean and standard deviation and, for an outcome of zeros and ones, its ones."""

    mean: Array
    sd: Array
    events: Array | None


@dataclass(frozen=True, eq=False)
class Estimates:
    """Named estimates, their covariance and df, and the facts that a reader needs beside them.

    Attributes
    ----------
    terms, treated : tuple
        Each estimate's name, and the position in ``info.arms`` of the arm that it is about.
    estimate, bias_correction, df, noise : ndarray of shape (terms,)
        ``noise`` is the size of a standard error that rounding alone could produce.
    cov : ndarray of shape (terms, terms)
    fallback : ndarray of shape (strata,)
        Where LD-HC3 stands in for dbHC3.
    covariates, left_out : tuple of str
        The columns that the model has, and those that it lost, each with the reason.
    options : dict
        The choices of method that the user made, rather than left to their defaults.
    remake : callable
        Gives the record under any such choices.
    experiment : Experiment
        For what is derived from the record. Reports have no need of it.
    kind : str
        A key of `KINDS`. For a ratio, ``estimate`` and ``cov`` are those of its logarithm.
    strength, doubt : float, str
        For a complier effect, the first stage's F statistic, and what must be said if it is weak.
    """

    terms: tuple[str, ...]
    treated: tuple[int, ...]
    estimate: Array
    bias_correction: Array
    df: Array
    noise: Array
    cov: Array
    fallback: Array
    method: Method
    covariates: tuple[str, ...]
    left_out: tuple[str, ...]
    options: dict[str, Any]
    remake: Callable[..., "Estimates"]
    experiment: Experiment
    kind: str = "effect"
    strength: float = np.nan
    doubt: str = ""

    @property
    def available(self) -> AvailableMethods:
        """The methods that the experiment offers."""
        return self.experiment.analysis.available

    @property
    def info(self) -> ExperimentInfo:
        """The experiment's names and counts."""
        return self.experiment.info

    @property
    def on_dask(self) -> bool:
        """Whether the rows are not at hand."""
        return self.experiment.data is None

    @property
    def is_ratio(self) -> bool:
        """Whether it is worked out on the scale of logarithms."""
        return self.kind in RATIOS

    @property
    def value(self) -> Array:
        """The estimates as they are reported."""
        return np.exp(self.estimate) if self.is_ratio else self.estimate

    @cached_property
    def observed(self) -> Observed:
        """The outcome as it is in each arm, with any weights."""
        qr = self.experiment.analysis.qr.without_covariates()
        weight_sum, size = qr.weight_sum, qr.counts.sum(0)
        means = qr.r[..., 0, 1] / qr.r[..., 0, 0] + qr.origin[:, -1:]
        mean = np.average(means, 0, weight_sum)
        variance = (qr.r[..., 1, 1] ** 2 + weight_sum * (means - mean) ** 2).sum(
            0
        ) / weight_sum.sum(0)
        # Only zeros and ones have y² = y.
        binary = not qr.weighted and np.allclose(variance + mean**2, mean, rtol=0, atol=1e-11)
        binary = binary and np.allclose(mean * size, (mean * size).round(), rtol=1e-11, atol=1e-9)
        events = (mean * size).round().astype(int) if binary else None
        return Observed(mean, np.sqrt(variance * size / (size - 1)), events)

    def baseline(self) -> list["Estimates"]:
        """The arms' differences in each covariate column, with the design's standard error."""
        error = self.error_for("unadjusted")
        return [estimate(own, cov_type=error) for own in self.experiment.covariates_as_outcomes()]

    def using(self, **options: Any) -> "Estimates":
        """The record with these options changed; None goes back to the default."""
        return self.remake(**self.options | options)

    def under(self, estimator: str) -> "Estimates":
        """Another estimator, with the standard error of `error_for`."""
        return self.using(estimator=estimator, cov_type=self.error_for(estimator))

    def beside(self, estimator: str) -> "Estimates":
        """An estimator with its own standard error, and the df that cost no pass over the rows."""
        return self.using(estimator=estimator, cov_type=None, dist="t")

    def estimators(self, quick: bool = False) -> list[str]:
        """Those to show beside this one: none that reads Dask again or, if ``quick``, is slow."""
        available = self.available
        eager = set(map(available.regression, (self.method.estimator, "ols", "unadjusted")))

        def at_hand(name: str) -> bool:
            kind, counts = available.regression(name), available.behind(name).design.counts
            slow = quick and kind.is_slow(counts, len(self.info.covariates))
            return kind in eager or not (slow or self.on_dask)

        return [name for name in available.estimators if at_hand(name)]

    def error_for(self, estimator: str) -> str | None:
        """The standard error that the user chose, if this estimator admits it."""
        admitted = self.method.cov_type in self.available.cov_types(estimator)
        return self.options.get("cov_type") if admitted else None

    @property
    def design(self) -> Design:
        """How the treatment was assigned."""
        return self.available.design

    @property
    def adjusted(self) -> bool:
        """Whether the estimator uses any covariates."""
        return self._own.covariates and self._own.regression(self.method.estimator).adjusts

    @property
    def _own(self) -> AvailableMethods:
        return self.available.behind(self.method.estimator)

    @property
    def on_totals(self) -> bool:
        """Whether the estimator works on the clusters' totals."""
        return self._own is not self.available

    @property
    def slopes(self) -> str | None:
        """Whether the strata's slopes are "separate" or "pooled"; None if there are none."""
        if self.info.strata is None or not self.adjusted:
            return None
        return "pooled" if self._own.design.pooled else "separate"

    @property
    def std_error(self) -> Array:
        """The root of the variances."""
        return np.sqrt(diagonal(self.cov))

    @property
    def statistic(self) -> Array:
        """The estimates over their standard errors."""
        return self.estimate / nan_if_zero(self.std_error)

    @property
    def p_value(self) -> Array:
        """Two-sided, against no effect."""
        return p_value(self.statistic, self.df)

    def interval(self, alpha: float) -> tuple[Array, Array]:
        """The lower and upper confidence limits."""
        margin = critical_value(check_alpha(alpha), self.df) * nan_if_zero(self.std_error)
        low, high = self.estimate - margin, self.estimate + margin
        if not self.is_ratio:
            return low, high
        with np.errstate(over="ignore"):
            return np.exp(low), np.exp(high)

    @property
    def error_name(self) -> str:
        """The standard error that was really used."""
        if not self.fallback.any():
            return self.method.cov_type
        return "LD-HC3" if self.fallback.all() else "dbHC3/LD-HC3"


def estimate(experiment: Experiment, **options: Any) -> Estimates:
    """The effects under the options that the user gave; what is not given follows the estimator."""
    info, analysis = experiment.info, experiment.analysis
    method = analysis.available.resolve(**options)
    experiment.prepare([method])
    own = experiment.behind(method.estimator)
    effects, names = own.analysis.effects(method), own.info.covariates
    used = np.flatnonzero(own.kept(method.estimator).any(0))
    ols = analysis.estimate("ols")[0] if analysis.available.has_enough_units("ols") else np.nan
    undefined = (effects.std_error[0] == 0) & (method.dist == "satterthwaite")
    return Estimates(
        terms=info.effects,
        treated=tuple(range(1, len(info.arms))),
        estimate=effects.estimate[0],
        bias_correction=effects.estimate[0] - ols,
        df=np.where(undefined, np.nan, own.analysis.df(method)[0]),
        noise=effects.noise[0],
        cov=effects.cov[0],
        fallback=effects.fallback[0],
        method=method,
        covariates=tuple(names[k] for k in used if k >= own.info.totals),
        left_out=tuple(
            f"{names[k]} ({why})" for k, why, _ in own.dropped_columns(method.estimator)
        ),
        options=options,
        remake=partial(estimate, experiment),
        experiment=experiment,
    )
