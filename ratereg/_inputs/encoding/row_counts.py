"""The labels, counts and sums that must be known for all rows before any row is encoded.

The counts of partitions add up, so a Dask frame gets exactly the same encoding as a pandas frame.
"""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..._base.linalg import Array
from ..allocation import SampleRatio, sample_ratio
from ..data.arms import refuse_many_arms
from ..data.columns import Labels, Levels, Numbers, look_up, positions, sorted_labels, tally
from ..formula.factors import Factor
from ..model_data import OutcomeRange
from ..request import Request
from .complete_rows import MissingSummary, Values

_ONE_STRATUM = Levels(pd.Index([0]), declared=True)


@dataclass(frozen=True)
class Tally:
    """A contingency table of rows, with the levels of each axis."""

    axes: tuple[Levels, ...]
    counts: Array

    def labels_outside(self, known: pd.Index) -> pd.Index:
        """The labels of a one-way table that occur but are not among ``known``."""
        index = self.axes[0].index
        return index[(self.counts > 0) & ~index.isin(known)]

    def merge(self, other: "Tally") -> "Tally":
        """Add two tables, over the union of their levels."""
        if not self.counts.any():
            return other
        if not other.counts.any():
            return self
        axes = tuple(_union(a, b) for a, b in zip(self.axes, other.axes, strict=True))
        counts = np.zeros([len(axis.index) for axis in axes], int)
        for part in (self, other):
            places = [
                merged.index.get_indexer(axis.index)
                for merged, axis in zip(axes, part.axes, strict=True)
            ]
            counts[np.ix_(*places)] += part.counts
        return Tally(axes, counts)


def _union(a: Levels, b: Levels) -> Levels:
    """The levels that occur in either of two partitions."""
    if a.index.equals(b.index) and a.declared == b.declared:
        return a
    # Categories that differ between partitions were not declared, so they have no order to keep.
    index = sorted_labels(a.index.append(b.index[~b.index.isin(a.index)]))
    return replace(a, index=index, declared=a.declared and b.declared, ordinal=False)


@dataclass(frozen=True)
class RowCounts:
    """The counts for a frame or one partition.

    Attributes
    ----------
    rows : int
        The number of rows, complete or not.
    cells : Tally or None
        The complete rows, by stratum and arm. None if no row has an arm.
    arms, strata : Tally or None
        All rows that have such a label, complete or not. ``arms`` is None if ``cells`` is, and
        ``strata`` is None in an unstratified experiment.
    clusters : ndarray or None
        If there are clusters and a planned allocation, the number of clusters at each level of
        ``arms``, complete or not.
    tallies : dict
        For each categorical covariate and each part of the treatment, the counts of its levels
        among the complete rows.
    totals : dict
        For each numeric covariate, an array with an entry per column: the sum of the observed
        values under ``missing="indicator"``, and otherwise zero.
    weight_sums : ndarray
        The sum of the complete rows' weights and the sum of their squares; zeros without weights.
    not_only_ones, not_only_zeros : Counter
        For each of the estimand's indicators, the number of partitions in which it is other than 1,
        or other than 0, in some complete row.
    """

    rows: int
    cells: Tally | None
    arms: Tally | None
    strata: Tally | None
    clusters: Array | None
    tallies: dict[Factor, Tally]
    totals: dict[Factor, Array]
    missing: MissingSummary
    outcome_range: OutcomeRange
    weight_sums: Array
    not_only_ones: Counter[str]
    not_only_zeros: Counter[str]

    @property
    def nobs(self) -> int:
        """The number of complete rows."""
        return 0 if self.cells is None else int(self.cells.counts.sum())


def count_rows(values: Values, request: Request) -> RowCounts:
    """Count the rows of one frame."""
    spec = request.spec
    strata = Tally((values.strata.levels,), values.strata.counts()) if values.strata else None
    arms = cells = clusters = None
    treatment = values.factors.get(spec.treatment)
    if isinstance(treatment, Labels):
        arms = Tally((treatment.levels,), treatment.counts())
        labels = treatment.levels.index
        refuse_many_arms(spec.treatment.name, labels, arms.counts, arms_declared=True)
        cells = _count_cells(values, treatment, arms.counts)
        if values.cluster and request.allocation is not None:
            clusters = _count_clusters(values.cluster, treatment)
    return RowCounts(
        rows=len(values.keep),
        cells=cells,
        arms=arms,
        strata=strata,
        clusters=clusters,
        tallies=_count_levels(values, request),
        totals=_numeric_totals(values, request),
        missing=values.missing,
        outcome_range=_outcome_range(values, spec.outcome),
        weight_sums=_weight_sums(values),
        not_only_ones=_indicators_other_than(1, values, request),
        not_only_zeros=_indicators_other_than(0, values, request),
    )


def _count_cells(values: Values, treatment: Labels, all_rows: Array) -> Tally:
    """Count the complete rows by stratum and arm, given the number of ``all_rows`` in each arm."""
    keep = values.keep
    occurs = all_rows > 0
    # Leave out unused levels, of which a Categorical may have any number.
    arms = replace(treatment.levels, index=treatment.levels.index[occurs])
    if values.strata is None and keep.all():
        return Tally((_ONE_STRATUM, arms), all_rows[None, occurs])
    cell = look_up(np.cumsum(occurs) - 1, treatment.codes[keep])
    n_arms = len(arms.index)
    strata = _ONE_STRATUM
    if values.strata:
        strata = values.strata.levels
        cell = cell + values.strata.codes[keep].astype(int) * n_arms
    n_strata = len(strata.index)
    return Tally((strata, arms), tally(cell, n_strata * n_arms).reshape(n_strata, n_arms))


def _count_clusters(cluster: Labels, treatment: Labels) -> Array:
    """Count the clusters at each level of the treatment. A cluster counts in each of its arms."""
    is_labelled = (cluster.codes >= 0) & (treatment.codes >= 0)
    n_levels = len(treatment.levels.index)
    pairs = cluster.codes[is_labelled].astype(np.int64) * n_levels + treatment.codes[is_labelled]
    return tally(pd.unique(pairs) % n_levels, n_levels)


def count_against_plan(counted: RowCounts, request: Request) -> SampleRatio | None:
    """The randomization units of all rows, complete or not, if the user gave the planned shares."""
    if request.allocation is None or counted.arms is None:
        return None
    (levels,) = counted.arms.axes
    arms = levels.ordered(counted.arms.counts > 0)
    units = counted.arms.counts if counted.clusters is None else counted.clusters
    return sample_ratio(
        request.allocation,
        arms,
        units[positions(levels.index, arms)],
        unit="unit" if counted.clusters is None else "cluster",
        in_subgroup=request.subgroup is not None,
    )


def _count_levels(values: Values, request: Request) -> dict[Factor, Tally]:
    """Count the levels of the treatment's parts and of the categorical covariates."""
    tallies = {}
    for factor in (*request.spec.treatment.parts, *request.spec.covariate_factors):
        value = values.factors.get(factor)
        if isinstance(value, Labels):
            tallies[factor] = Tally((value.levels,), value.counts(_observed_rows(values, factor)))
    return tallies


def _numeric_totals(values: Values, request: Request) -> dict[Factor, Array]:
    """Sum the observed values of each numeric covariate, if their means may be imputed."""
    totals = {}
    for factor in request.spec.covariate_factors:
        value = values.factors.get(factor)
        if not isinstance(value, Numbers):
            continue
        if request.missing == "indicator":
            observed = _observed_rows(values, factor)
            totals[factor] = np.atleast_1d(value.array()[observed].sum(0, dtype=float))
        else:
            # Only the number of columns is needed, which saves a pass over the rows.
            totals[factor] = np.zeros(value.source.shape[1] if value.source.ndim > 1 else 1)
    return totals


def _observed_rows(values: Values, factor: Factor) -> Array:
    """The mask of the rows that are kept, and in which the factor is not imputed."""
    return values.keep & ~values.imputed[factor] if factor in values.imputed else values.keep


def _outcome_range(values: Values, factor: Factor) -> OutcomeRange:
    """Describe the observed outcomes in the rows that are kept."""
    outcome = values.factors.get(factor)
    y = outcome.array() if isinstance(outcome, Numbers) else np.zeros(len(values.keep))
    observed = _observed_rows(values, factor)
    outcome_range = OutcomeRange.of(y if observed.all() else y[observed])
    if isinstance(outcome, Numbers) and outcome.is_time:
        dates = outcome.source.dtype.kind == "M"
        return outcome_range._replace(dates=dates, durations=not dates)
    if isinstance(outcome, Numbers) and outcome.is_half_precision:
        return outcome_range._replace(half_precision=True)
    return outcome_range


def _weight_sums(values: Values) -> Array:
    """The sum of the complete rows' weights, and the sum of their squares."""
    if values.weights is None:
        return np.zeros(2)
    weights = values.weights if values.keep.all() else values.weights[values.keep]
    return np.array([weights.sum(), np.einsum("i,i", weights, weights)])


def _indicators_other_than(code: int, values: Values, request: Request) -> Counter[str]:
    """Count once each of the estimand's indicators that is not ``code`` in some complete row."""
    found = Counter[str]()
    for option, factor in request.spec.extra.items():
        value = values.factors.get(factor)
        if option not in request.requirements.indicators or not isinstance(value, Numbers):
            continue
        numbers = value.array()
        # The first rows usually settle it, which saves a pass over all of them.
        if any((values.keep[:n] & (numbers[:n] != code)).any() for n in (100, len(numbers))):
            found[option] = 1
    return found


def without_incomplete_strata(counted: RowCounts, request: Request) -> Request | None:
    """A request that excludes the strata that lack an arm, or None if none are to be dropped.

    The caller then counts the rows again, so that no level, imputed mean or spline knot comes from
    those strata.
    """
    cells = counted.cells
    if request.incomplete_strata != "drop" or cells is None:
        return None
    # An arm that has no complete row in any stratum does not make the strata incomplete.
    has_rows = cells.counts[:, cells.counts.any(0)] > 0
    complete = has_rows.all(1)
    incomplete = np.array(has_rows.any(1) & ~complete)
    if not (incomplete.any() and complete.any()):
        return None
    strata, arms = cells.axes
    rows = dict(zip(arms.index, cells.counts[incomplete].sum(0), strict=True))
    return replace(request, dropped_strata=strata.ordered(incomplete), rows_in_dropped_strata=rows)
