"""The experiment's data as NumPy arrays, with the names and counts that describe it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._base.cell_order import Covariates, order_by_cell
from .._base.limits import LEVERAGE_ONE
from .._base.linalg import EPS, Array
from .._base.messages import Note
from .._base.sorted_rows import SortedRows, sort_rows
from .allocation import SampleRatio
from .data.arms import label_text
from .formula.parsing import FormulaParts, write_formula


class OutcomeRange(NamedTuple):
    """The kind of values that an outcome takes.

    Attributes
    ----------
    binary : bool
        Whether every value is zero or one.
    outside_unit : float or None
        One of the values outside [0, 1], if there is any.
    dates, durations : bool
        Whether the values were converted from dates, or from durations.
    half_precision : bool
        Whether the values were stored as float16.
    """

    binary: bool = True
    outside_unit: float | None = None
    dates: bool = False
    durations: bool = False
    half_precision: bool = False

    @classmethod
    def of(cls, y: Array) -> "OutcomeRange":
        """Describe these values."""
        # The first rows usually settle it, which saves a pass over all of them.
        for values in (y[:100], y):
            outside = values[(values < 0) | (values > 1)]
            if len(outside):
                return cls(binary=False, outside_unit=float(outside[0]))
        return cls(binary=bool(((y == 0) | (y == 1)).all()))

    def merge(self, other: "OutcomeRange") -> "OutcomeRange":
        """Describe the rows of both partitions."""
        outside_unit = other.outside_unit if self.outside_unit is None else self.outside_unit
        return OutcomeRange(binary=self.binary and other.binary, outside_unit=outside_unit)


class CovariateTerm(NamedTuple):
    """A term of the formula, and its columns.

    A single categorical also has its ``levels``, and its ``coding``: the columns' values by level.
    """

    name: str
    columns: tuple[str, ...]
    levels: tuple[str, ...] = ()
    coding: Array | None = None


@dataclass(frozen=True)
class ExperimentInfo:
    """The names, counts and options of an experiment, without any row-level data.

    Attributes
    ----------
    arms : pandas.Index
        The labels, control first.
    effects, covariates : tuple of str
        The names of the effects, and of the covariate columns.
    imputed : mapping
        For each covariate column with imputed values, the columns that indicate those rows.
    indicators : int
        The number of missingness indicators, which are the last covariate columns.
    counts : ndarray of shape (strata, arms)
        The number of complete rows in each cell.
    dropped : ndarray of shape (arms,)
        The number of rows dropped from each arm. ``n_dropped`` also counts rows in no arm.
    exclusions : tuple of tuple of str
        Phrases that describe the complete rows that were dropped, such as those of weight zero.
        Each is in pieces, so that a table can put a label in place of a `Name`.
    missing_outcomes : int
        The number of rows that were dropped and lack the outcome.
    has_size_column : bool
        Whether the rows are totals, so that the first covariate is the cluster size or the weight.
    rows_are_clusters : bool
        Whether the rows are the totals of clusters.
    weight_effect : float
        Kish's design effect of the weights: one plus their squared coefficient of variation.
    extra : mapping
        The names of the further columns that the estimand needs, by option name.
    terms : tuple of CovariateTerm
    crossed_terms : tuple of str
        If the treatment is interacted with only some of the terms, their names.
    formula_parts : FormulaParts or None
        The formula's outcome, treatment and covariates; None for a model made from arrays.
    sample_ratio : SampleRatio or None
        The arms' sizes against the planned allocation, if the user gave that.
    """

    outcome: str
    outcome_range: OutcomeRange
    treatment: str
    arms: pd.Index
    effects: tuple[str, ...]
    covariates: tuple[str, ...]
    indicators: int
    interacted: bool
    counts: Array
    dropped: Array
    n_dropped: int
    strata: pd.Index | None = None
    strata_name: str | None = None
    cluster_name: str | None = None
    weights_name: str | None = None
    exclusions: tuple[tuple[str, ...], ...] = ()
    missing_outcomes: int = 0
    has_size_column: bool = False
    rows_are_clusters: bool = False
    weight_effect: float = 1.0
    extra: Mapping[str, str] = field(default_factory=dict)
    terms: tuple[CovariateTerm, ...] = ()
    imputed: Mapping[int, tuple[int, ...]] = field(default_factory=dict)
    trim: float | None = None
    formula_parts: FormulaParts | None = None
    notes: tuple[Note, ...] = ()
    crossed_terms: tuple[str, ...] = ()
    sample_ratio: SampleRatio | None = None

    @property
    def crossed_columns(self) -> Array:
        """The mask of the covariate columns that have a slope for each arm."""
        crossed = {
            c for term in self.terms if term.name in self.crossed_terms for c in term.columns
        }
        is_crossed = np.array([self.interacted or c in crossed for c in self.covariates], bool)
        # Unless its indicator is crossed too, a covariate's filled-in value would matter.
        for column, indicators in self.imputed.items():
            is_crossed[list(indicators)] |= is_crossed[column]
        return is_crossed

    @property
    def nobs(self) -> int:
        """The number of complete rows."""
        return int(self.counts.sum())

    @property
    def unit(self) -> str:
        """The word for one row in messages: "unit" or "cluster"."""
        return "cluster" if self.rows_are_clusters else "unit"

    @property
    def size_name(self) -> str:
        """If the rows are totals, the name of their first covariate; otherwise empty."""
        return self.covariates[0] if self.has_size_column else ""

    def arm_name(self, k: int) -> str:
        """Name arm k, as in ``treat = 1`` or ``a = 1, b = 0``."""
        if not isinstance(self.arms, pd.MultiIndex):
            return f"{self.treatment} = {label_text(self.arms[k])}"
        pairs = zip(self.arms.names, self.arms[k], strict=True)
        return ", ".join(f"{name} = {label_text(label)}" for name, label in pairs)

    def of_totals(self, counts: Array) -> "ExperimentInfo":
        """The description of the cluster totals, given the number of clusters in each cell."""
        clustered = self.cluster_name is not None
        size_name = "cluster size" if clustered else "weight"
        return replace(
            self,
            covariates=(size_name, *self.covariates),
            counts=counts,
            cluster_name=None,
            weights_name=None,
            has_size_column=True,
            rows_are_clusters=clustered,
        )

    def model_phrase(self, interacted: bool) -> str:
        """The formula or option that requests the interacted or additive model, for messages."""
        if self.formula_parts is None:
            return f"interacted={interacted}"
        outcome, treatment, covariates, _ = self.formula_parts
        short = covariates if len(covariates) < 200 else "..."
        return f"the formula {write_formula(FormulaParts(outcome, treatment, short), interacted)!r}"


class SourceRows(NamedTuple):
    """Which rows of the user's frame a fit uses.

    ``keep`` is a mask over the rows at the positions ``subgroup``, or else over all ``length``
    rows.
    """

    keep: Array
    length: int
    subgroup: Array | None = None

    @property
    def positions(self) -> Array:
        """The rows' positions in the frame."""
        return np.flatnonzero(self.keep) if self.subgroup is None else self.subgroup[self.keep]


@dataclass(frozen=True)
class ModelData:
    """The complete rows, as read-only arrays that share no memory with the user's data.

    Attributes
    ----------
    y, arm : ndarray of shape (n,)
        The outcome, and the position of each row's arm in ``info.arms``.
    x : Covariates
        The covariates in their original units, trimmed but not centred.
    stratum, cluster : ndarray of shape (n,), or None
        Each row's position in ``info.strata`` and in ``clusters``.
    constant_after_trim : tuple of int
        The positions of the covariates that trimming made constant.
    extra : mapping
        The further columns that the estimand needs, by option name.
    extra_text : mapping
        For those of them that are stored as text, the labels.
    source : SourceRows or None
        Which rows of the user's frame these are; None for cluster totals.
    """

    info: ExperimentInfo
    index: pd.Index
    y: Array
    arm: Array
    x: Covariates
    stratum: Array | None = None
    cluster: Array | None = None
    clusters: pd.Index | None = None
    weights: Array | None = None
    constant_after_trim: tuple[int, ...] = ()
    extra: Mapping[str, Array] = field(default_factory=dict)
    extra_text: Mapping[str, pd.Index] = field(default_factory=dict)
    source: SourceRows | None = None

    def __post_init__(self) -> None:
        for array in (self.y, self.arm, self.stratum, self.cluster, self.weights):
            if array is not None:
                array.flags.writeable = False

    def sort(
        self, origin: Array | None = None, y: Array | None = None, arm: Array | None = None
    ) -> SortedRows:
        """Sort the rows by cell. ``y`` and ``arm``, if given, have a row for each assignment."""
        order = self.x.order
        if arm is not None or order is None:
            assignments = self.arm[None] if arm is None else arm
            order = order_by_cell(assignments, self.stratum, self.info.counts.shape, len(self.x))
        if y is None:
            y = self.y[None]
        return sort_rows(order, self.x, y, self.cluster, origin, self.weights)

    @property
    def stratum_codes(self) -> Array:
        """Each row's stratum, or all zeros in an unstratified experiment."""
        return np.zeros(len(self.y), int) if self.stratum is None else self.stratum.astype(int)

    def rows_of_comparison(self, arm: int) -> Array:
        """The positions of the rows of one treated arm and of the control."""
        return np.flatnonzero((self.arm == 0) | (self.arm == arm))

    def arm_shares(self, cell_shares: Array) -> Array:
        """Each row's share ω of its arm, given that of a row of weight one in each cell."""
        stratum = 0 if self.stratum is None else self.stratum
        shares = cell_shares[stratum, self.arm]
        return np.asarray(shares if self.weights is None else shares * self.weights)

    @cached_property
    def first_rows(self) -> Array:
        """Each cluster's first row. Clusters are numbered in order of first appearance."""
        assert self.cluster is not None
        # A cluster first appears where the largest number so far increases.
        return np.flatnonzero(np.diff(np.maximum.accumulate(self.cluster), prepend=-1))

    def randomization_units(self) -> tuple[Array | slice, Array | slice]:
        """Return each randomization unit's first row, and each row's unit index."""
        if self.cluster is None:
            return slice(None), slice(None)
        return self.first_rows, self.cluster

    def per_cluster(self, values: Array) -> Array:
        """The value in each cluster's first row; without clusters, in each row."""
        first_rows, _ = self.randomization_units()
        return values[first_rows]

    def mixed_clusters(self, values: Array) -> pd.Index:
        """The labels of the clusters inside which the values vary."""
        assert self.cluster is not None and self.clusters is not None
        differs = values != self.per_cluster(values)[self.cluster]
        return self.clusters[np.unique(self.cluster[differs])]

    def cluster_totals(self, values: Array) -> Array:
        """Each cluster's or row's weighted total, scaled to keep the mean of ``values``."""
        totals = values if self.weights is None else values * self.weights
        if self.cluster is not None:
            totals = np.bincount(self.cluster, totals)
        total_weight = len(values) if self.weights is None else self.weights.sum()
        return totals * (len(totals) / total_weight)

    def unit_shares(self) -> Array:
        """Each randomization unit's share of all rows or weights."""
        if self.info.has_size_column:
            sizes = self.x[0]
        else:
            sizes = self.cluster_totals(np.ones(len(self.y)))
        return np.asarray(sizes / sizes.sum())

    def to_cluster_totals(self, counts: Array, unused: Array) -> "ModelData":
        """Aggregate the data to scaled cluster totals (Su and Ding 2021).

        Without clusters, a row of weight w counts as a cluster of w identical rows.
        ``counts`` has the number of clusters in each cell. ``unused`` is the mask of covariates
        that are constant within every stratum; their totals are set to zero to keep them constant.
        """
        x = Covariates(np.array(self._covariate_totals(unused)))
        return ModelData(
            info=self.info.of_totals(counts),
            index=self.index if self.clusters is None else self.clusters,
            y=self.cluster_totals(self.y),
            arm=self.per_cluster(self.arm),
            x=x,
            stratum=None if self.stratum is None else self.per_cluster(self.stratum),
            # The cluster size becomes the first covariate.
            constant_after_trim=tuple(k + 1 for k in self.constant_after_trim),
        )

    def _covariate_totals(self, unused: Array) -> list[Array]:
        """The scaled size of each cluster, followed by the totals of each centred covariate."""
        totals = [self.cluster_totals(np.ones(len(self.y)))]
        for column, is_unused in zip(self.x, unused, strict=True):
            if is_unused:
                column[:] = 0
            total = self.cluster_totals(column - np.average(column, weights=self.weights))
            # If every cluster has the overall mean, rounding error must not look like variation.
            varies = np.abs(total) > 16 * EPS * self.cluster_totals(np.abs(column))
            totals.append(np.where(varies, total, 0))
        return totals

    def design_matrix(self) -> pd.DataFrame:
        """The design matrix of the equivalent single regression. No fit uses this matrix."""
        info = self.info
        centred = self.x[:].T
        centred -= np.average(centred, axis=0, weights=self.weights)
        treated = [(self.arm == k + 1)[:, None] for k in range(len(info.effects))]
        parts = [np.ones((len(self.y), 1)), *treated, centred]
        names = ["Intercept", *info.effects, *info.covariates]
        if info.interacted:
            parts += [dummy * centred for dummy in treated]
            names += [f"{effect}:{name}" for effect in info.effects for name in info.covariates]
        return pd.DataFrame(np.hstack(parts), index=self.index, columns=names)


# The number of rows of highest leverage to list, unless more rows have leverage one.
_MIN_LISTED = 5


class TopRows(NamedTuple):
    """The label, arm and leverage of the rows of highest leverage."""

    labels: pd.Index
    arm: Array
    leverage: Array

    def highest(self) -> "TopRows":
        """Keep the five rows of highest leverage, or all of leverage one, in descending order."""
        h = self.leverage
        n_leverage_one = int((h > LEVERAGE_ONE).sum())
        n_listed = min(max(_MIN_LISTED, n_leverage_one), len(h))
        # Partitioning first saves sorting all the rows.
        lowest_listed = np.partition(h, -n_listed)[-n_listed]
        candidates = np.flatnonzero(h >= lowest_listed - 1e-12)
        # Round, so that leverages equal up to rounding error stay in row order.
        top = candidates[np.argsort(-h[candidates].round(12), kind="stable")[:n_listed]]
        return TopRows(self.labels[top], self.arm[top], h[top])

    def merge(self, other: "TopRows") -> "TopRows":
        """The rows of highest leverage among both sets."""
        both = TopRows(
            labels=self.labels.append(other.labels),
            arm=np.append(self.arm, other.arm),
            leverage=np.append(self.leverage, other.leverage),
        )
        return both.highest()
