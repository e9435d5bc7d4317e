"""How treatment was randomized, and the assignments, variances and df that follow.

Each kind of design is a class. A design holds only counts and names, and its methods take the rows
or the fitted regression as an argument.

To add a design, subclass `Design` and override what differs, as `Clusters` does. If the design does
not permute whole units within strata, override `Design.assignments`, which every simulation and
randomization test then follows. Two tests use the moments of permutation within strata in closed
form, and do not ask the design, so they need their own change: the joint test of balance
(`joint_balance._randomization_covariance`) and the check of the weights (`fixed_weights`).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from .._base.linalg import Array, diagonal, divide, dot, matmul, transpose
from .._base.messages import Name, TableNote, Topic, count, listing
from .._base.options import Method
from .._regression.base import Regression
from .._regression.cluster_robust import CLUSTER_TYPES, cluster_scale
from .._regression.covariance import SANDWICHES, differences
from .._regression.residuals import minus_control
from .._regression.satterthwaite import TracePair
from .assignments import AssignedRows, Assignments, Reps, check_reps, permute_within_strata
from .small_strata import between_pairs, between_strata

# The name of the standard error that is estimated from the variation between pairs or small strata.
PAIRS = "pairs"
# The covariance of the effects, and for each stratum whether LD-HC3 replaced dbHC3.
Covariance = tuple[Array, Array]
# If an arm's share has a larger standard deviation over the strata, the observed means mislead.
_UNEVEN_SHARES = 0.05


@dataclass(frozen=True, eq=False)
class Design:
    """Individual randomization, complete or within strata of any size.

    Attributes
    ----------
    counts, units : ndarray of shape (strata, arms)
        The numbers of rows and of randomization units (rows or clusters) in each cell.
    sizes : ndarray of shape (strata,)
        Each stratum's number of rows, or sum of weights.
    strata_name, cluster_name, weights_name : str or None
    clusters : int
        The number of clusters.
    size_cv : ndarray of shape (strata,), or 0
        The coefficient of variation of the units' sizes, which are sums of any weights. On Dask it
        is zero.
    pooled : bool
        Whether the strata share their slopes, as they must if any stratum is `small`.
    """

    counts: Array
    units: Array
    sizes: Array
    strata_name: str | None = None
    cluster_name: str | None = None
    weights_name: str | None = None
    clusters: int = 0
    size_cv: Array | float = 0.0
    pooled: bool = False

    unit: ClassVar[str] = "unit"
    # The kinds of warning about the assignment itself, which apply to every estimator.
    assignment_checks: ClassVar[tuple[str, ...]] = ()

    @property
    def checks(self) -> tuple[str, ...]:
        """The kinds of warning about an estimator that is fitted to this design's rows."""
        return () if self.weights_name is None else ("unequal weights", "concentrated weight")

    @cached_property
    def small(self) -> Array:
        """Which strata have an arm with a single unit, so that their variance is not estimable."""
        return self.units.min(1) < 2

    @property
    def matched(self) -> bool:
        """Whether every stratum has exactly one unit in each arm, as a matched pair has."""
        return bool(self.units.max() == 1)

    @property
    def allows_all_cov_types(self) -> bool:
        """Whether the source papers' standard errors apply: no clusters, weights or pooling."""
        return not self.cov_types

    @property
    def has_totals(self) -> bool:
        """Whether the estimators that are not defined on the rows can use the units' totals.

        A unit is a cluster, or a row whose weight serves as its size.
        """
        return self.weights_name is not None or self.cluster_name is not None

    @property
    def estimators(self) -> tuple[str, ...]:
        """The only estimators that are defined on the rows; empty if there is no restriction."""
        return () if self.weights_name is None else ("unadjusted", "ols")

    @cached_property
    def cov_types(self) -> tuple[str, ...]:
        """The only valid standard errors; empty if they depend on the estimator alone."""
        return (PAIRS,) if self.small.all() else self._within_cov_types()

    def _within_cov_types(self) -> tuple[str, ...]:
        """`cov_types`, if some stratum is large enough to estimate the variance within it."""
        if self.pooled or self.weights_name is not None:
            return SANDWICHES
        return ()

    def why_invalid(self, option: str, name: str) -> str | None:
        """Why the design rules out an estimator or a standard error, if the design is the cause."""
        if name == PAIRS:
            return "needs strata= with matched pairs, or with one unit in some arm of every stratum"
        if option == "cov_type" and self.small.all():
            kind = "matched pairs" if self.matched else "small strata"
            return f"is not defined for {kind}, whose variance is estimated between strata"
        if name in CLUSTER_TYPES:
            return "needs cluster="
        if self.weights_name is not None and name not in SANDWICHES:
            return "is not defined with weights="
        return None

    def assignments(
        self, rows: AssignedRows, reps: Reps, seed: int, tested_arms: Sequence[int] | None = None
    ) -> Assignments:
        """The assignments that this design could have made, for a simulation or a test.

        Here they are the permutations of the randomization units' arms within strata.

        Parameters
        ----------
        rows : AssignedRows
            The rows to assign. For a test of several fits, these are all rows that are in any of
            the fits, and the design is that of the first fit. So take sizes from ``rows``, and not
            from `counts` or `units`.
        reps : int or "all"
            The user's option, which this method validates with `check_reps`.
        seed : int
            The seed of a random sample of assignments.
        tested_arms : sequence of int, optional
            For a test, the arms that it compares. The units of other arms keep their arms, and the
            assignments are enumerated if there are at most ``reps``. A simulation passes None.
        """
        reps = check_reps(reps)
        first_rows, unit_of_row = self._randomization_units(rows)
        return permute_within_strata(
            arm=rows.arm[first_rows],
            stratum=rows.stratum_codes[first_rows],
            unit_of_row=unit_of_row,
            reps=reps,
            seed=seed,
            tested_arms=tested_arms,
        )

    def _randomization_units(self, rows: AssignedRows) -> tuple[Array | slice, Array | slice]:
        """Each randomization unit's first row, and each row's unit. Here every row is a unit."""
        return slice(None), slice(None)

    def describe(self) -> str:
        """The design in a few words, for a summary."""
        if self.strata_name is None:
            return "complete randomization"
        strata, arms = self.counts.shape
        if self.matched:
            noun = "matched pair" if arms == 2 else "matched set"
            return f"{count(strata, noun)} ({self.strata_name})"
        text = f"{count(strata, 'stratum', 'strata')} ({self.strata_name})"
        if self.small.any():
            text += f", {self.small.sum():,} with one {self.unit} in an arm"
        return text

    def describe_arm(self, arm: int) -> str:
        """An arm's size, in words."""
        return count(self.counts[:, arm].sum(), "unit")

    def table_notes(self) -> Iterator[TableNote]:
        """What the reader of a table must know about the design."""
        if self.strata_name is None:
            return
        if self.matched:
            kind = "pairs" if self.units.shape[1] == 2 else "sets"
            yield TableNote((f"computed within matched {kind}",), Topic.ESTIMATES)
        else:
            yield TableNote(("stratified by ", Name(self.strata_name)), Topic.ESTIMATES)
        arm_shares = self.counts / self.counts.sum(1, keepdims=True)
        variance_over_strata = self.shares @ (arm_shares - self.shares @ arm_shares) ** 2
        if variance_over_strata.max() > _UNEVEN_SHARES**2:
            text = "observed means are not adjusted for strata"
            yield TableNote((text,), Topic.SAMPLE)

    @cached_property
    def shares(self) -> Array:
        """Each stratum's share of the rows, or of the weights."""
        return self.sizes / self.sizes.sum()

    def combine_strata(self, values: Array, power: int = 1) -> Array:
        """Sum over the strata of each assignment, with the weights ``shares ** power``.

        The first axis of ``values`` has all strata of one assignment, then those of the next.
        """
        strata = len(self.counts)
        if strata == 1:
            return values
        values = values.reshape(len(values) // strata, strata, *values.shape[1:])
        return np.einsum("s,bs...->b...", self.shares**power, values)

    def _combine_large(self, values: Array, power: int) -> Array:
        """`combine_strata`, leaving out the small strata."""
        if self.small.any():
            large = np.tile(~self.small, len(values) // len(self.small))
            values = (values.T * large).T
        return self.combine_strata(values, power)

    def effect_variances(self, variances: Array) -> Array:
        """The variance of each effect, if the cell means were independent with these variances."""
        return self.combine_strata(variances[:, 1:] + variances[:, :1], 2)

    def stratum_covariance(
        self, regression: Regression, method: Method, effects: Array
    ) -> Covariance:
        """Each stratum's covariance of its effects. A small stratum's entry is meaningless."""
        return regression.covariance(method, effects)

    def _small_strata_covariance(self, regression: Regression) -> tuple[Array, float]:
        """The small strata's part of the covariance, and the df of that part."""
        scores, df = self.small_strata_scores(regression)
        return matmul(transpose(scores), scores), df

    def small_strata_scores(self, regression: Regression) -> tuple[Array, float]:
        """The small strata's scores and their df, as `between_strata` defines them."""
        solution = regression.solution
        scales = solution.residual_scales
        # The intercepts are relative to the origin, which cancels only if the scales are equal.
        scaled_means = solution.intercept * scales + solution.origin[:, -1:] * (scales - 1)
        effects = minus_control(scaled_means)
        return self._between_strata(effects.reshape(-1, len(self.counts), effects.shape[1]))

    def _between_strata(self, effects: Array) -> tuple[Array, float]:
        """`small_strata_scores`, from effects of shape (assignments, strata, effects)."""
        return between_strata(self.shares, self.small, effects)

    def covariance(self, regression: Regression, method: Method, effects: Array) -> Covariance:
        """The covariance of the effects over all strata."""
        if self.small.all():
            small_cov, _ = self._small_strata_covariance(regression)
            return small_cov, np.zeros(len(effects), bool)
        by_stratum, fallback = self.stratum_covariance(regression, method, effects)
        cov = self._combine_large(by_stratum, 2)
        if self.small.any():
            small_cov, _ = self._small_strata_covariance(regression)
            cov = cov + small_cov
        return cov, fallback

    def df(self, regression: Regression, method: Method, contrasts: Array) -> Array | float:
        """The df of contrasts of arm means; the result broadcasts to (assignments, contrasts)."""
        if not self.pooled:
            if method.dist == "t":
                by_stratum = self._residual_df(regression, method)
                return by_stratum.reshape(-1, len(self.counts)).sum(1)[:, None]
            return self.satterthwaite(*self._traces(regression, method, contrasts))
        if method.dist != "t" and not self.small.all():
            return self._welch_df(regression, method, contrasts)
        small_df = 0.0
        if self.small.any():
            _, small_df = self._small_strata_covariance(regression)
        return small_df + self._large_strata_df()

    def _welch_df(self, regression: Regression, method: Method, contrasts: Array) -> Array:
        """Welch's df, ``(Σ v)² / Σ (v² / df)``, for the terms v of each contrast's variance.

        Each cell of a large stratum is one term, and the small strata together are one more.
        """
        variances = self._cell_variances(regression, method)
        assignments = len(variances) // len(self.units)
        cell_df = np.tile(np.maximum(self.units - 1, 1), (assignments, 1))
        total = self._combine_large(variances @ contrasts.T**2, 2)
        squares = self._combine_large(variances**2 / cell_df @ contrasts.T**4, 4)
        if self.small.any():
            small_cov, small_df = self._small_strata_covariance(regression)
            small_variance = dot(contrasts[:, 1:] @ small_cov, contrasts[:, 1:])
            total = small_variance + total
            squares = small_variance**2 / small_df + squares
        return np.maximum(divide(total**2, squares, squares > 0), 1.0)

    def satterthwaite(self, trace: Array, trace_sq: Array) -> Array:
        """Satterthwaite's df over all strata, from each stratum's ``tr(Ω)`` and ``tr(Ω²)``."""
        trace = self.combine_strata(trace, 2)
        trace_sq = self.combine_strata(trace_sq, 4)
        # The ratio is at least one. It is undefined, and is not used, if the variance is zero.
        return np.maximum(divide(trace**2, trace_sq, trace_sq > 0), 1.0)

    def _weight_powers(self, contrasts: Array) -> tuple[Array, Array]:
        """Each stratum's ``Σ a²`` and ``Σ a³``, for the weights a of its units in each contrast."""
        shares = self.shares[:, None]
        a = shares / self._independent_units
        return shares * a @ contrasts.T**2, shares * a**2 @ contrasts.T**3

    def max_skewness(self, contrasts: Array) -> float:
        """A bound on the `skewness` for any outcome, which is zero for arms of equal size."""
        second, third = self._weight_powers(contrasts)
        return float(np.sqrt(self._independent_units.sum(1) * (third**2 / second**3).T).max())

    def skewness(
        self, regression: Regression, method: Method, contrasts: Array, left_out: bool
    ) -> Array:
        """The skewness of contrasts of the arms' means, of shape (assignments, contrasts).

        A stratum's residuals are pooled over all arms, since a small arm usually misses the tail.
        """
        powers = self._residual_powers(regression, method, left_out)
        moments = powers.reshape(-1, len(self.counts), 2) / self._independent_units.sum(1)[:, None]
        second, third = self._weight_powers(contrasts)
        variance = moments[..., 0] @ second
        third_moment = moments[..., 1] @ third
        return divide(third_moment, variance**1.5, variance > 0)

    @cached_property
    def mixed(self) -> bool:
        """Whether the treatment varies inside some cluster."""
        # Such a cluster is counted as a unit of several cells.
        return bool(0 < self.clusters < self.units.sum())

    @property
    def _independent_units(self) -> Array:
        """The number of units in each cell for the skewness: the rows, if clusters are `mixed`."""
        return self.counts if self.mixed else self.units

    def _residual_powers(self, regression: Regression, method: Method, left_out: bool) -> Array:
        """Each stratum's sums of the squares and the cubes of its units' residuals."""
        return regression.residual_powers(left_out).sum(1)

    def scores(self, regression: Regression, method: Method, stratum: Array, arm: Array) -> Array:
        """Each randomization unit's contribution to the error of its stratum's arm means.

        ``stratum`` and ``arm`` have one entry per unit. The result has the shape (units, arms).
        """
        residuals, _ = regression.per_row()
        in_arm = np.eye(self.counts.shape[1])[arm]
        return in_arm * residuals[:, None] / self.counts[stratum]

    def _residual_df(self, regression: Regression, method: Method) -> Array:
        """Each stratum's df for ``dist="t"``, if the slopes are not pooled."""
        by_cell = regression.solution.size - regression.parameters()
        # An additive model's parameters are split among the arms, so their sum needs rounding.
        return np.maximum(by_cell.sum(1).round(9), 1)

    def _large_strata_df(self) -> int:
        """The large strata's df for ``dist="t"``, if the slopes are pooled."""
        return int((self.units - 1)[~self.small].sum())

    def _cell_variances(self, regression: Regression, method: Method) -> Array:
        """The variance of each cell's mean, for Welch's df."""
        return regression.cell_variances(method)

    def _traces(self, regression: Regression, method: Method, contrasts: Array) -> TracePair:
        """Each stratum's ``tr(Ω)`` and ``tr(Ω²)``, for Satterthwaite's df."""
        return regression.traces(method, contrasts)


class Clusters(Design):
    """Cluster randomization, with cluster-robust standard errors."""

    unit = "cluster"
    assignment_checks = ("mixed clusters", "few clusters")
    checks = ("unequal clusters", "concentrated weight")
    estimators = ("unadjusted", "ols")

    def _within_cov_types(self) -> tuple[str, ...]:
        return CLUSTER_TYPES

    def why_invalid(self, option: str, name: str) -> str:
        reason = "assumes individual randomization, so it cannot be used with cluster="
        return super().why_invalid(option, name) or reason

    def _randomization_units(self, rows: AssignedRows) -> tuple[Array, Array]:
        assert rows.cluster is not None
        if (rows.arm[rows.first_rows][rows.cluster] != rows.arm).any():
            mixed = listing(rows.mixed_clusters(rows.arm))
            raise ValueError(
                f"The treatment varies inside clusters ({mixed}), so clusters cannot be "
                "re-randomized. If randomization was within them, fit with strata=."
            )
        return rows.first_rows, rows.cluster

    def describe(self) -> str:
        text = f"{count(self.clusters, 'cluster')} ({self.cluster_name})"
        if self.strata_name is not None:
            text += f" in {super().describe()}"
        return text

    def describe_arm(self, arm: int) -> str:
        return f"{super().describe_arm(arm)} in {count(self.units[:, arm].sum(), 'cluster')}"

    def _meat(self, regression: Regression, method: Method) -> Array:
        """The covariance of each stratum's arm means."""
        sums = regression.cluster_sums(method)
        return sums.meat * cluster_scale(regression.solution, sums, method.cov_type)[..., None]

    def stratum_covariance(
        self, regression: Regression, method: Method, effects: Array
    ) -> Covariance:
        meat = self._meat(regression, method)
        contrasts = differences(self.counts.shape[1])
        return contrasts @ meat @ contrasts.T, np.zeros(len(meat), bool)

    def _between_strata(self, effects: Array) -> tuple[Array, float]:
        if self.matched:
            return between_pairs(self.shares, effects)
        return super()._between_strata(effects)

    def scores(self, regression: Regression, method: Method, stratum: Array, arm: Array) -> Array:
        return regression.cluster_sums(method).scores

    def _residual_powers(self, regression: Regression, method: Method, left_out: bool) -> Array:
        if self.mixed:
            return super()._residual_powers(regression, method, left_out)
        # A cluster's score is its total of residuals, divided by the size of its cell.
        sums = regression.cluster_sums(method)
        totals = dot(sums.scores, self.units[sums.strata % len(self.units)])
        # The skewness does not depend on the scale, and cubes of large totals could overflow.
        totals = totals / (np.abs(totals).max() or 1)
        return np.column_stack([np.bincount(sums.strata, totals**power) for power in (2, 3)])

    def _residual_df(self, regression: Regression, method: Method) -> Array:
        return regression.cluster_sums(method).clusters - 1

    def _large_strata_df(self) -> int:
        return int((self.units.sum(1) - 1)[~self.small].sum())

    def _cell_variances(self, regression: Regression, method: Method) -> Array:
        return diagonal(self._meat(regression, method))

    def _traces(self, regression: Regression, method: Method, contrasts: Array) -> TracePair:
        sums = regression.cluster_sums(method, contrasts)
        scale = cluster_scale(regression.solution, sums, method.cov_type)
        return sums.trace * scale, sums.trace_sq * scale**2
