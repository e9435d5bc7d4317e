"""The rows of an experiment after the first pass, which all methods share."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from .._base.linalg import Array
from .._inputs.model_data import ExperimentInfo, ModelData, OutcomeRange
from .._methods.available_methods import AvailableMethods
from .._methods.designs import Design
from .._regression.base import Regression, Rows
from .._regression.first_pass import CellRows, Cells, first_pass, preliminary_size_slopes
from ..solver import Whitening, decompose, is_wide, standardise, whiten
from .dask_steps import Summary
from .method_choice import skips_rank_check
from .on_dask import Partitions
from .population import PopulationTerm, Predictor, linear_predictor, population_term

# A function whose value for a row depends on that row alone, so it also serves a Dask partition.
RowFunction = Callable[[ModelData], Array]


@dataclass(frozen=True, eq=False)
class Sample:
    """The complete rows of an experiment, or their cluster totals, ready for any method.

    Attributes
    ----------
    cells, whitening
        The first pass's summary of each arm in each stratum, and the whitening of the covariates.
    rows, data
        The rows sorted by cell, and in the user's order. On Dask both are None.
    partitions : Partitions or None
        On Dask, the frame that the regressions read in place of ``rows``.
    is_pseudo_outcome : bool
        Whether the outcome was computed from the assignment, and so would change with it.
    predictor : Predictor or None
        If the outcome was adjusted by a working model of the estimand's own, that model.
    two_arm_samples : tuple of Sample
        If the estimand takes two of several arms at a time, each treated arm with the control.
    """

    info: ExperimentInfo
    available: AvailableMethods
    cells: Cells
    whitening: Whitening
    rows: Rows
    data: ModelData | None
    partitions: Partitions | None = None
    is_pseudo_outcome: bool = False
    predictor: Predictor | None = None
    two_arm_samples: tuple["Sample", ...] = ()
    _population_terms: dict[type[Regression], PopulationTerm] = field(
        default_factory=dict, init=False
    )
    _regressions: dict[type[Regression], Regression] = field(default_factory=dict, init=False)

    @property
    def design(self) -> Design:
        """How these rows were randomized."""
        return self.available.design

    @cached_property
    def dummies(self) -> Array:
        """Which covariate columns are all zeros and ones, as their variance m(1 - m) shows."""
        cells = self.cells
        # The origin is an observed value, which rules out most columns at once.
        observed = cells.origin[0, 1:-1]
        may_be_dummy = observed * (1 - observed) == 0
        if not may_be_dummy.any():
            return np.asarray(may_be_dummy)
        means = cells.x_means + cells.origin[:, None, 1:-1]
        gap = np.abs(cells.x_squares / cells.weight_sum[..., None] - means * (1 - means))
        # A covariate of tiny values also has a tiny gap, but its mean is no share of any rows.
        has_ones = (means * cells.weight_sum[..., None]).sum((0, 1)) > 1e-6 * cells.weight_sum.min()
        is_all_zero = ~means.any((0, 1))
        return np.asarray(may_be_dummy & (has_ones | is_all_zero) & (gap.max((0, 1)) < 1e-9))

    def require_data(self, purpose: str) -> ModelData:
        """Return the data, or explain that ``purpose`` is not possible on Dask."""
        if self.data is None:
            raise ValueError(
                f"{purpose} needs the rows themselves, and a fit on a Dask frame does not keep "
                "them. If the data fit in memory, fit data.compute() instead."
            )
        return self.data

    def regression(self, estimator: str) -> Regression:
        """The regression that an estimator is computed from. Each class is fitted only once."""
        kind = self.available.regression(estimator)
        if kind not in self._regressions:
            regression = kind(self.cells, self.whitening, self.available.interacted, self.rows)
            # Without covariates the pass is made all the same, for the diagnostics.
            if self.partitions and (regression.reads_rows or not self.available.covariates):
                self.partitions.run_dask_passes(regression)
            self._regressions[kind] = regression
        return self._regressions[kind]

    def predictor_of(self, estimator: str) -> Predictor:
        """The predictions by which an estimator adjusts."""
        if self.predictor:
            return self.predictor
        regression = self.regression(estimator)
        slopes = (
            regression.slopes() if regression.adjusts else np.empty((1, len(self.info.arms), 0))
        )
        if not self.info.has_size_column or self.design.pooled:
            return linear_predictor(self.cells, slopes)
        # The regression saw the totals only after a first slope on cluster size was taken out.
        assert self.data
        rows = self.data.sort()
        slopes = slopes.copy()
        slopes[..., 0] += preliminary_size_slopes(rows)
        return linear_predictor(decompose(rows), slopes)

    def population_term(self, estimator: str) -> PopulationTerm:
        """What an estimator's variance gains for a population. This takes a pass over the rows."""
        kind = self.available.regression(estimator)
        if kind not in self._population_terms:
            predictor = self.predictor_of(estimator)
            add_up = partial(population_term, predictor, self.design, self.cell_shares)
            self._population_terms[kind] = self.summarize(add_up)
        return self._population_terms[kind]

    def analysis_sample(self, estimator: str) -> "Sample":
        """The sample that an estimator is fitted to: this one, or its cluster totals."""
        return self._totals if self.available.uses_totals(estimator) else self

    @cached_property
    def _totals(self) -> "Sample":
        """The sample of cluster totals, or of weighted rows, whose first covariate is the size."""
        available = self.available.totals
        assert available and self.data
        is_constant = np.array(self.whitening.constant.all(0))
        data = self.data.to_cluster_totals(available.design.counts, is_constant)
        cells, rows = first_pass(data.sort(), available.design.pooled, has_size_column=True)
        whitening = whiten_or_scale(cells, available, data.info)
        return Sample(
            info=data.info,
            available=available,
            cells=cells,
            whitening=replace(whitening, has_size_column=True),
            rows=rows,
            data=data,
        )

    def read_partitions(self) -> None:
        """On Dask, read now what all methods but ridge need, as the frame may be gone later."""
        if self.partitions is None:
            return
        for estimator in ("ols", "unadjusted"):
            if self.available.can_fit(estimator):
                self.regression(estimator)

    @property
    def cell_shares(self) -> Array:
        """For each cell, the share of its arm that the design gives to a row of weight one."""
        return self.design.shares[:, None] / self.cells.weight_sum

    def summarize(self, summary: Callable[[ModelData], Summary]) -> Summary:
        """Apply a function to the rows or, on Dask, to each partition, and `merge` the results."""
        if self.partitions:
            return self.partitions.summarize(summary)
        return summary(self.require_data("A summary"))

    def with_outcome(self, y: Array | RowFunction, name: str, is_pseudo: bool = False) -> "Sample":
        """The same rows, design and covariates, with another outcome."""
        if self.partitions and callable(y):
            partitions, first = self.partitions.with_outcome(y)
            sample = replace(
                self,
                info=replace(self.info, outcome=name, outcome_range=first.outcome_range),
                cells=CellRows.of_qr(first.qr) if isinstance(self.cells, CellRows) else first.qr,
                partitions=partitions,
                is_pseudo_outcome=is_pseudo,
            )
            sample.read_partitions()
            return sample
        data = self.require_data("A pseudo-outcome")
        if callable(y):
            y = y(data)
        info = replace(self.info, outcome=name, outcome_range=OutcomeRange.of(y))
        data = replace(data, info=info, y=y)
        cells, rows = first_pass(data.sort(), self.design.pooled)
        return replace(
            self, info=info, cells=cells, rows=rows, data=data, is_pseudo_outcome=is_pseudo
        )

    def without_covariates(self, pseudo_outcome: Array) -> "Sample":
        """The same rows and design, with a pseudo-outcome that needs no further adjustment."""
        data = self.require_data("A pseudo-outcome")
        info = replace(
            self.info,
            outcome_range=OutcomeRange.of(pseudo_outcome),
            covariates=(),
            terms=(),
            interacted=True,
        )
        data = replace(data, info=info, y=pseudo_outcome, x=data.x.without_columns())
        cells, rows = first_pass(data.sort(), pooled=False)
        design = replace(self.design, pooled=bool(self.design.small.any()))
        available = replace(
            self.available, design=design, interacted=True, covariates=False, totals=None
        )
        whitening = self.whitening.without_covariates()
        return Sample(info, available, cells, whitening, rows, data, is_pseudo_outcome=True)

    def with_pseudo_outcome(self, y: Array | RowFunction) -> "Sample":
        """The same rows with a pseudo-outcome, which keeps the outcome's name in messages."""
        return self.with_outcome(y, self.info.outcome, is_pseudo=True)


def whiten_or_scale(cells: Cells, available: AvailableMethods, info: ExperimentInfo) -> Whitening:
    """Whiten the covariates; only scale them if they are so many that just ridge can be fitted."""
    can_fit_ols = available.can_fit("ols")
    if isinstance(cells, CellRows):
        return cells.whiten(always=can_fit_ols)
    if skips_rank_check(info) and not can_fit_ols:
        scales = standardise(cells)
        if is_wide(scales.constant, cells.counts).all():
            return scales
    return whiten(cells)
