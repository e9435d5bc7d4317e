"""From the cells' fits to effects, covariances and degrees of freedom, across strata.

The leading axis of what comes out is the assignment: one for a fit, many for a simulation.
"""

import itertools
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ._clusters import ClusterSums, cluster_scale, cluster_sums
from ._covariance import COV_TYPES, cell_scale, covariance, differences
from ._estimators import ESTIMATORS
from ._linalg import Array, diagonal, divide, flip
from ._methods import Method, Setting
from ._rows import Rows
from ._sample import Sample
from ._satterthwaite import Traces
from ._sums import Sums, Weighting, accumulate, sums_without_covariates, traces_without_covariates
from .solver import Factors, Fit, solve_without_covariates


class Effects(NamedTuple):
    """Each treated arm against the control, under each assignment.

    Attributes
    ----------
    estimate : (assignments, effects)
    cov : (assignments, effects, effects)
        Zero for an effect whose variance is only rounding noise.
    noise : (assignments, effects)
        The size of that noise, on the scale of a standard error.
    fallback : (assignments, strata)
        Where LD-HC3 stands in for dbHC3.
    """

    estimate: Array
    cov: Array
    noise: Array
    fallback: Array

    @property
    def std_error(self) -> Array:
        """The root of the variances."""
        return np.sqrt(diagonal(self.cov))


def pairwise(arms: int) -> Array:
    """All differences of two arm means, those with the control first."""
    eye = np.eye(arms)
    return np.array([eye[t] - eye[s] for s, t in itertools.combinations(range(arms), 2)])


class Analysis:
    """Every method's view of one fit. Sums are taken when first needed, and kept.

    Parameters
    ----------
    setting : Setting
    factors : Factors
    fit : Fit
    strata : int
        How many consecutive populations make up one assignment.
    sample : Sample or None
        None if the rows are elsewhere; `store` must then supply all that will be needed.
    """

    def __init__(
        self, setting: Setting, factors: Factors, fit: Fit, strata: int, sample: Sample | None
    ) -> None:
        self.setting, self.factors, self.fit = setting, factors, fit
        self.strata, self.sample = strata, sample
        self.differences = differences(fit.size.shape[1])
        sizes = fit.n.reshape(-1, strata)
        self.weights = sizes / sizes.sum(1, keepdims=True)
        self._sums: Sums | None = None
        self._traces: dict[tuple[Weighting, bytes], tuple[Array, Array]] = {}
        self._clusters: dict[tuple[bool, bool, bytes], ClusterSums] = {}

    def adjusts(self, estimator: str) -> bool:
        """Whether the estimator uses any covariates."""
        return self.setting.covariates and estimator != "unadjusted"

    @cached_property
    def bare_fit(self) -> Fit:
        """The fit without covariates."""
        return solve_without_covariates(self.factors)

    @cached_property
    def _bare_sums(self) -> Sums:
        return sums_without_covariates(self.bare_fit)

    def model(self, estimator: str) -> tuple[Sample | None, Fit]:
        """The rows and the fit that an estimator rests on."""
        if self.adjusts(estimator) or not self.setting.covariates:
            return self.sample, self.fit
        return self.sample and self.sample.without_covariates(), self.bare_fit

    def prepare(
        self, methods: Iterable[Method], watch: Callable[[Rows], None] | None = None
    ) -> None:
        """Take all that the methods need in one pass, rather than one pass each."""
        wanted = {
            COV_TYPES[method.cov_type].weighting
            for method in methods
            if method.dist == "satterthwaite"
            and method.cov_type in COV_TYPES
            and self.adjusts(method.estimator)
        }
        missing = [w for w in wanted if self._key(w, self.differences[0]) not in self._traces]
        if missing or watch:
            self._pass(missing, self.differences, watch)

    def _pass(
        self,
        weightings: list[Weighting],
        contrasts: Array,
        watch: Callable[[Rows], None] | None = None,
    ) -> None:
        if self.sample is None:
            raise ValueError(
                "For an additive fit on Dask, Satterthwaite degrees of freedom are kept only for "
                "differences of two arms. For another contrast call using(dist='t') first."
            )
        self.store(*accumulate(self.sample, self.fit, weightings, contrasts, watch), contrasts)

    def store(self, sums: Sums, traces: dict[Weighting, Traces], contrasts: Array) -> None:
        """Keep the outcome of a second pass."""
        self._sums = sums
        shape = self.fit.size.shape
        for weighting, running in traces.items():
            if self.fit.interacted:
                first, second = running.totals()
                self._traces[weighting, b""] = first.reshape(shape), second.reshape(shape)
            else:
                first, second = running.pool(shape[1]).totals()
                for k, contrast in enumerate(contrasts):
                    self._traces[self._key(weighting, contrast)] = first[:, k], second[:, k]

    def _key(self, weighting: Weighting, contrast: Array) -> tuple[Weighting, bytes]:
        # Adding zero turns -0.0 into 0.0.
        return weighting, b"" if self.fit.interacted else (contrast + 0.0).tobytes()

    def _sums_of(self, estimator: str) -> Sums:
        if not self.adjusts(estimator):
            return self._bare_sums
        if self._sums is None:
            self._pass([], self.differences)
        assert self._sums is not None
        return self._sums

    def cluster_sums(self, method: Method, contrasts: Array) -> ClusterSums:
        """The clusters' scores and traces."""
        adjust = method.cov_type == "CR2"
        key = (self.adjusts(method.estimator), adjust, contrasts.tobytes())
        if key not in self._clusters:
            sample, fit = self.model(method.estimator)
            assert sample is not None
            self._clusters[key] = cluster_sums(sample, fit, adjust, contrasts)
        return self._clusters[key]

    def over_strata(self, values: Array, power: int = 1) -> Array:
        """Add values per population over the strata, with weights ``(n_s / n) ** power``."""
        values = values.reshape(*self.weights.shape, *values.shape[1:])
        if self.strata == 1:
            return values[:, 0]
        return np.einsum("bs,bs...->b...", self.weights**power, values)

    def arm_means(self, estimator: str) -> Array:
        """Each population's arm means, measured from the outcome's origin."""
        if not self.adjusts(estimator):
            return self.fit.y_mean
        row = ESTIMATORS[estimator]
        formula = row.interacted if self.fit.interacted else row.additive
        assert formula is not None
        return formula(self.fit, self._sums_of(estimator))

    def stratum_effects(self, estimator: str) -> Array:
        """Each population's effects."""
        means = self.arm_means(estimator)
        return means[:, 1:] - means[:, :1]

    def stratum_covariance(self, method: Method) -> tuple[Array, Array]:
        """Each population's covariance of the effects, and where dbHC3 gave way."""
        fit = self.model(method.estimator)[1]
        if self.setting.clustered:
            sums = self.cluster_sums(method, self.differences)
            meat = sums.meat * cluster_scale(fit, sums, method.cov_type)[..., None]
            return self.differences @ meat @ self.differences.T, np.zeros(len(meat), bool)
        change = self.arm_means(method.estimator) - fit.intercept
        cov, fallback = covariance(
            fit,
            self._sums_of(method.estimator),
            COV_TYPES[method.cov_type],
            method.use_correction,
            change[:, 1:] - change[:, :1],
        )
        if fallback.any():
            # Where nothing is left to explain, neither variance is positive, and nothing gave way.
            fallback &= (fit.rss > fit.size * fit.noise[:, None] ** 2).any(1)
        return cov, fallback

    def _pair_covariance(self, effects: Array) -> Array:
        # For pairs of units, the variance of the mean of the pair differences. The weights carry
        # it over to pairs of clusters, as in estimatr's difference_in_means.
        weighted = self.weights[..., None] * effects.reshape(*self.weights.shape, -1)
        weighted -= weighted.mean(1, keepdims=True)
        return flip(weighted) @ weighted * (self.strata / (self.strata - 1))

    def effects(self, method: Method) -> Effects:
        """The estimates and their covariance."""
        fit = self.model(method.estimator)[1]
        effects = self.stratum_effects(method.estimator)
        if self.setting.paired:
            cov, fallback = self._pair_covariance(effects), np.zeros(len(effects), bool)
            left = diagonal(cov)
        else:
            cov, fallback = self.stratum_covariance(method)
            cov = self.over_strata(cov, 2)
            left = np.minimum(diagonal(cov), self.of_arm_variances(fit.rss / fit.size**2))
        floor = self.of_arm_variances(fit.noise[:, None] ** 2 / fit.size)
        real = left > floor
        cov = np.where(real[:, :, None] & real[:, None, :], cov, 0.0)
        fallback = fallback.reshape(self.weights.shape)
        return Effects(self.over_strata(effects), cov, np.sqrt(floor), fallback)

    def of_arm_variances(self, variances: Array) -> Array:
        """The variance of each effect, if the cells' means were independent with these."""
        return self.over_strata(variances[:, 1:] + variances[:, :1], 2)

    def df(self, method: Method, contrasts: Array | None = None) -> Array:
        """The degrees of freedom of contrasts of arm means, of shape (assignments, contrasts)."""
        if contrasts is None:
            contrasts = self.differences
        else:
            # Scale does not matter, so multiples of a contrast can share its stored traces.
            contrasts = np.array([row / row[row != 0][-1] for row in contrasts])
        shape = (len(self.weights), len(contrasts))
        if method.dist == "normal":
            return np.full(shape, np.inf)
        if self.setting.paired:
            return np.full(shape, self.strata - 1.0)
        fit = self.model(method.estimator)[1]
        if method.dist == "t":
            free = fit.n - fit.model_rank
            if self.setting.clustered:
                free = self.cluster_sums(method, self.differences).clusters - 1
            return np.broadcast_to(free.reshape(self.weights.shape).sum(1)[:, None], shape)
        first, second = self._stratum_traces(method, fit, contrasts)
        first, second = self.over_strata(first, 2), self.over_strata(second, 4)
        # The ratio is at least one; with no variance left it is not defined, and is not used.
        return np.maximum(divide(first**2, second, second > 0), 1.0)

    def _stratum_traces(self, method: Method, fit: Fit, contrasts: Array) -> tuple[Array, Array]:
        if self.setting.clustered:
            sums = self.cluster_sums(method, contrasts)
            scale = cluster_scale(fit, sums, method.cov_type)
            first, second = sums.traces.totals()
            return first * scale, second * scale**2
        kind = COV_TYPES[method.cov_type]
        scale = cell_scale(fit, kind, method.use_correction)
        if self.adjusts(method.estimator):
            keys = [self._key(kind.weighting, contrast) for contrast in contrasts]
            if not all(key in self._traces for key in keys):
                self._pass([kind.weighting], contrasts)
            if not fit.interacted:
                first, second = np.stack([self._traces[key] for key in keys], axis=-1)
                return first * scale[:, :1], second * scale[:, :1] ** 2
            first, second = self._traces[keys[0]]
        else:
            first, second = traces_without_covariates(fit, kind.weighting)
        return (first * scale) @ contrasts.T**2, (second * scale**2) @ contrasts.T**4
