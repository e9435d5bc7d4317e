"""How the treatment was assigned, and all that follows from it. Each kind of design is a class."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from .._base.linalg import Array, diagonal, divide, dot
from .._base.messages import count
from .cluster_robust import CLUSTER_TYPES, cluster_scale
from .covariance import SANDWICHES, differences
from .methods import Method
from .regression import Regression
from .residuals import minus_control
from .small_strata import between, between_pairs

PAIRS = "pairs"
# The covariance of the effects, and for each stratum whether dbHC3 gave way to LD-HC3.
Covariance = tuple[Array, Array]


@dataclass(frozen=True, eq=False)
class Design:
    """Units assigned one by one, in strata of any size.

    In the methods, ``regression`` is the regression that the estimator rests on.

    Attributes
    ----------
    counts, units : ndarray of shape (strata, arms)
        The rows in each cell, and the things that were assigned: rows or clusters.
    sizes : ndarray of shape (strata,)
        Each stratum's rows, or their sum of weights.
    strata_name, cluster_name, weights_name : str or None
    clusters : int
    variation : ndarray of shape (strata,), or 0
        The coefficient of variation of the clusters' sizes.
    pooled : bool
        Whether the strata share their slopes, as they must if any is `small`.
    """

    counts: Array
    units: Array
    sizes: Array
    strata_name: str | None = None
    cluster_name: str | None = None
    weights_name: str | None = None
    clusters: int = 0
    variation: Array | float = 0.0
    pooled: bool = False

    unit: ClassVar[str] = "unit"

    @cached_property
    def small(self) -> Array:
        """The strata in which some arm has one unit, and which have no variance of their own."""
        return self.units.min(1) < 2

    @property
    def matched(self) -> bool:
        """Whether every stratum has just one unit in each arm, as a pair has."""
        return bool(self.units.max() == 1)

    @property
    def has_theory(self) -> bool:
        """Whether the source papers' theory, and so each estimator's own standard error, holds."""
        return not self.cov_types

    @property
    def estimators(self) -> tuple[str, ...]:
        """The only estimators that work on its rows; empty if none is ruled out."""
        plain = self.weights_name is not None or self.cluster_name is not None
        return ("unadjusted", "ols") if plain else ()

    @cached_property
    def cov_types(self) -> tuple[str, ...]:
        """The only standard errors; empty if each estimator has its own."""
        if self.small.all():
            return (PAIRS,)
        if self.cluster_name is not None:
            return CLUSTER_TYPES
        return SANDWICHES if self.pooled or self.weights_name is not None else ()

    def objection(self, option: str, name: str) -> str | None:
        """Why the design rules out an estimator or a standard error."""
        if name == PAIRS:
            return "needs strata= that mark matched pairs, or other strata that are all small"
        if option == "cov_type" and self.small.all():
            kind = "matched pairs" if self.matched else "small strata"
            return f"is not defined for {kind}, whose variance comes from between them"
        if name in CLUSTER_TYPES:
            return "needs cluster="
        if self.weights_name is not None and name not in SANDWICHES:
            return "is not defined with weights="
        if self.cluster_name is not None:
            return "assumes that units were assigned one by one, so it cannot be used with cluster="
        return None

    def _strata(self) -> str:
        strata, arms = self.counts.shape
        if self.matched:
            return count(strata, "matched pair" if arms == 2 else "matched set")
        return count(strata, "stratum", "strata")

    def describe(self) -> str:
        """How the units were randomized, in a few words."""
        if self.strata_name is None:
            return "complete randomization"
        some = self.small.any() and not self.matched
        small = f", {self.small.sum():,} with one {self.unit} in an arm" if some else ""
        return f"{self._strata()} ({self.strata_name}){small}"

    def describe_arm(self, arm: int) -> str:
        """An arm's size, in words."""
        return count(self.counts[:, arm].sum(), "unit")

    def groups(self) -> dict[str, int]:
        """How many strata, pairs or clusters there are, under their headings in a table."""
        heading = "Pairs" if self.matched else "Strata"
        return {} if self.strata_name is None else {heading: len(self.counts)}

    @property
    def shares(self) -> Array:
        """Each stratum's share of the rows, or of the weights."""
        return self.sizes / self.sizes.sum()

    def combine_strata(self, values: Array, power: int = 1) -> Array:
        """Add up each assignment's strata, with the weights ``shares ** power``."""
        if (strata := len(self.counts)) == 1:
            return values
        values = values.reshape(len(values) // strata, strata, *values.shape[1:])
        return np.einsum("s,bs...->b...", self.shares**power, values)

    def effect_variances(self, variances: Array) -> Array:
        """The variance of each effect, if the cells' means were independent with these."""
        return self.combine_strata(variances[:, 1:] + variances[:, :1], 2)

    def stratum_covariance(
        self, regression: Regression, method: Method, effects: Array
    ) -> Covariance:
        """Each stratum's covariance of its effects; for a small one, any finite number."""
        return regression.covariance(method, effects)

    def _over_large(self, values: Array, power: int) -> Array:
        if self.small.any():
            large = np.tile(~self.small, len(values) // len(self.small))
            values = (values.T * large).T
        return self.combine_strata(values, power)

    def _between(self, regression: Regression) -> tuple[Array, float]:
        """The small strata's part of the covariance, and its df."""
        residual_scales = regression.fits.residual_scales
        effects = minus_control(
            regression.fits.intercept * residual_scales
            + regression.fits.origin[:, -1:] * (residual_scales - 1)
        )
        effects = effects.reshape(-1, len(self.counts), effects.shape[1])
        if self.cluster_name is not None and self.matched:
            return between_pairs(self.shares, effects)
        return between(self.shares, self.small, effects)

    def covariance(self, regression: Regression, method: Method, effects: Array) -> Covariance:
        """The covariance of the effects over all strata."""
        if self.small.all():
            return self._between(regression)[0], np.zeros(len(effects), bool)
        cov, fallback = self.stratum_covariance(regression, method, effects)
        of_small = self._between(regression)[0] if self.small.any() else 0
        return self._over_large(cov, 2) + of_small, fallback

    def df(self, regression: Regression, method: Method, contrasts: Array) -> Array | float:
        """The df of contrasts of arm means, which broadcast to (assignments, contrasts)."""
        if not self.pooled:
            if method.dist == "t":
                return self._free(regression, method).reshape(-1, len(self.counts)).sum(1)[:, None]
            return self.satterthwaite(*self._traces(regression, method, contrasts))
        total = squares = np.zeros(1)
        cov, df = self._between(regression) if self.small.any() else (None, 0.0)
        if method.dist == "t" or self.small.all():
            return df + self._free_in_large()
        if cov is not None:
            total = dot(contrasts[:, 1:] @ cov, contrasts[:, 1:])
            squares = total**2 / df
        # Welch's, with one term for each cell of a large stratum.
        cells = self._cell_variances(regression, method)
        free = np.tile(np.maximum(self.units - 1, 1), (len(cells) // len(self.units), 1))
        total = total + self._over_large(cells @ contrasts.T**2, 2)
        squares = squares + self._over_large(cells**2 / free @ contrasts.T**4, 4)
        return np.maximum(divide(total**2, squares, squares > 0), 1.0)

    def satterthwaite(self, first: Array, second: Array) -> Array:
        """The df over all strata, from each stratum's two traces."""
        first, second = self.combine_strata(first, 2), self.combine_strata(second, 4)
        # The ratio is at least one; with no variance left it is not defined, and is not used.
        return np.maximum(divide(first**2, second, second > 0), 1.0)

    def _free(self, regression: Regression, method: Method) -> Array:
        # Rounded, as an additive model's whole number of parameters comes in shares.
        return np.maximum((regression.fits.size - regression.parameters()).sum(1).round(9), 1)

    def _free_in_large(self) -> int:
        return int((self.units - 1)[~self.small].sum())

    def _cell_variances(self, regression: Any, method: Method) -> Array:
        return regression.cell_variances(method)

    def _traces(self, regression: Regression, method: Method, contrasts: Array) -> Any:
        return regression.traces(method, contrasts)


class Clusters(Design):
    """Clusters assigned as wholes."""

    unit = "cluster"

    def describe(self) -> str:
        within = "" if self.strata_name is None else f" in {super().describe()}"
        return f"{count(self.clusters, 'cluster')} ({self.cluster_name}){within}"

    def describe_arm(self, arm: int) -> str:
        return f"{super().describe_arm(arm)} in {count(self.units[:, arm].sum(), 'cluster')}"

    def groups(self) -> dict[str, int]:
        return {**super().groups(), "Clusters": self.clusters}

    def _meat(self, regression: Any, method: Method) -> Array:
        sums = regression.cluster_sums(method)
        return sums.meat * cluster_scale(regression.fits, sums, method.cov_type)[..., None]

    def stratum_covariance(self, regression: Any, method: Method, effects: Array) -> Covariance:
        meat, contrasts = self._meat(regression, method), differences(self.counts.shape[1])
        return contrasts @ meat @ contrasts.T, np.zeros(len(meat), bool)

    def _cell_variances(self, regression: Any, method: Method) -> Array:
        return diagonal(self._meat(regression, method))

    def _free(self, regression: Any, method: Method) -> Array:
        return regression.cluster_sums(method).clusters - 1

    def _free_in_large(self) -> int:
        return int((self.units.sum(1) - 1)[~self.small].sum())

    def _traces(self, regression: Any, method: Method, contrasts: Array) -> Any:
        sums = regression.cluster_sums(method, contrasts)
        scale = cluster_scale(regression.fits, sums, method.cov_type)
        return sums.first * scale, sums.second * scale**2
