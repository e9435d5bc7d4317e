"""The labels, counts and sums that must be known for all rows before any row is encoded.

The counts of partitions add up, so a Dask frame gets exactly the same encoding as a pandas frame.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._base.linalg import Array
from ..data.arms import refuse_many_arms
from ..data.columns import Labels, Levels, Numbers, look_up, sorted_labels, tally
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
        if not (self.counts.any() and other.counts.any()):
            return self if self.counts.any() else other
        axes = tuple(_union(a, b) for a, b in zip(self.axes, other.axes, strict=True))
        counts = np.zeros([len(axis.index) for axis in axes], int)
        for part in (self, other):
            places = [u.index.get_indexer(a.index) for u, a in zip(axes, part.axes, strict=True)]
            counts[np.ix_(*places)] += part.counts
        return Tally(axes, counts)


def _union(a: Levels, b: Levels) -> Levels:
    if a.index.equals(b.index) and a.declared == b.declared:
        return a
    # Categories that differ between partitions were not declared, so they have no order to keep.
    index = sorted_labels(a.index.append(b.index[~b.index.isin(a.index)]))
    return replace(a, index=index, declared=a.declared and b.declared)


@dataclass(frozen=True)
class RowCounts:
    """The counts for a frame or one partition.

    Attributes
    ----------
    rows : int
        The number of rows, complete or not.
    tallies : dict
        For each categorical covariate and each part of the treatment, the counts of its levels
        among the complete rows. The key "cells" has the complete rows by stratum and arm. The keys
        "arms" and "strata" count all rows that have such a label, complete or not.
    totals : dict
        For each numeric covariate, an array with an entry per column: the sum of the observed
        values under ``missing="indicator"``, and otherwise zero.
    weight_sums : ndarray
        The sum of the complete rows' weights and the sum of their squares; zeros without weights.
    """

    rows: int
    tallies: dict[Any, Tally]
    totals: dict[Factor, Array]
    missing: MissingSummary
    outcome_range: OutcomeRange
    weight_sums: Array


def count_rows(values: Values, request: Request) -> RowCounts:
    """Count the rows of one frame."""
    spec, keep = request.spec, values.keep
    tallies: dict[Any, Tally] = {}
    arms, strata = values.factors.get(spec.treatment), values.strata
    if strata:
        tallies["strata"] = Tally((strata.levels,), strata.counts())
    if isinstance(arms, Labels):
        tallies["arms"] = arm_tally = Tally((arms.levels,), arms.counts())
        index = arms.levels.index
        refuse_many_arms(spec.treatment.name, index, arm_tally.counts, arms_declared=True)
        # Leave out unused levels, of which a Categorical may have any number.
        present = arm_tally.counts > 0
        used = replace(arms.levels, index=index[present])
        cell = look_up(np.cumsum(present) - 1, arms.codes if keep.all() else arms.codes[keep])
        axes = (strata.levels if strata else _ONE_STRATUM, used)
        if strata:
            cell = cell + strata.codes[keep].astype(int) * len(used.index)
        shape = len(axes[0].index), len(used.index)
        tallies["cells"] = Tally(axes, tally(cell, shape[0] * shape[1]).reshape(shape))

    for part in spec.treatment.parts:
        if isinstance(labels := values.factors.get(part), Labels):
            tallies[part] = Tally((labels.levels,), labels.counts(keep))

    totals = {}
    for factor in spec.covariate_factors:
        value = values.factors.get(factor)
        rows = keep & ~values.imputed[factor] if factor in values.imputed else keep
        if isinstance(value, Labels):
            tallies[factor] = Tally((value.levels,), value.counts(rows))
        elif value is not None and request.missing == "indicator":
            totals[factor] = np.atleast_1d(value.array()[rows].sum(0, dtype=float))
        elif value is not None:
            totals[factor] = np.zeros(value.source.shape[1:] or 1)
    outcome = values.factors.get(spec.outcome)
    y = outcome.array() if isinstance(outcome, Numbers) else np.zeros(len(keep))
    observed = keep & ~values.imputed[spec.outcome] if spec.outcome in values.imputed else keep
    outcome_range = OutcomeRange.of(y if observed.all() else y[observed])
    if isinstance(outcome, Numbers) and outcome.is_time and outcome.source.dtype.kind == "M":
        outcome_range = outcome_range._replace(dates=True)
    w = np.zeros(0) if values.weights is None else values.weights
    w = w[keep] if len(w) and not keep.all() else w
    weight_sums = np.array([w.sum(), np.einsum("i,i", w, w)])
    return RowCounts(len(keep), tallies, totals, values.missing, outcome_range, weight_sums)


def without_incomplete_strata(counted: RowCounts, request: Request) -> Request | None:
    """A request that excludes the strata that lack an arm, or None if none are to be dropped.

    The caller then counts the rows again, so that no level, imputed mean or spline knot comes from
    those strata.
    """
    if request.incomplete_strata != "drop" or "cells" not in counted.tallies:
        return None
    cells = counted.tallies["cells"]
    present = cells.counts[:, cells.counts.any(0)] > 0
    incomplete = np.array(present.any(1) & ~present.all(1))
    if not (incomplete.any() and present.all(1).any()):
        return None
    return replace(request, dropped_strata=cells.axes[0].ordered(incomplete))
