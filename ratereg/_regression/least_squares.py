"""The least-squares regressions, with and without covariates."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from .._base.limits import LEVERAGE_ONE
from .._base.linalg import Array, dot, matvec
from .._base.options import Method
from .._base.sorted_rows import SortedRows
from ..solver import CellQR, Whitening, outcome_skewness, solve
from .base import DaskPass, Regression, Rows
from .cluster_robust import ClusterSums, cluster_sums
from .covariance import COV_TYPES, cell_scale, covariance, differences, pairwise
from .first_pass import Cells
from .residuals import fitted_blocks, minus_control, write_per_row
from .satterthwaite import TracePair, Traces, contrast_batches
from .second_pass import Sums, VarianceWeights, accumulate, left_out_sums, residual_unit
from .weighted_clusters import weighted_cluster_sums

# Maps the experiment's rows to the rows that a regression is fitted to.
View = Callable[[SortedRows], SortedRows]


def _accumulate_view(view: View, rows: SortedRows, **options: Any) -> object:
    """Run the second pass on a view of the rows of one Dask partition."""
    return accumulate(view(rows), **options)


class LeastSquares(Regression):
    """The regression of y on ``(1, w)``. On Dask, `run_dask_passes` supplies all the sums."""

    checks: ClassVar[tuple[str, ...]] = (
        "near collinearity", "collinear in an arm", "leverage one", "extrapolation",
        "separate slopes",
    )  # fmt: skip

    def __init__(self, cells: Cells, whitening: Whitening, interacted: bool, rows: Rows) -> None:
        assert isinstance(cells, CellQR)
        self.solution, self.source = solve(cells, whitening, interacted), rows
        self.view: View = replace
        self._sums: Sums | None = None
        self._left_out: Sums | None = None
        self._traces: dict[tuple[VarianceWeights, bytes], TracePair] = {}
        self._clusters: dict[tuple[bool, bytes], ClusterSums] = {}

    @cached_property
    def rows(self) -> Rows:
        """The rows that the regression is fitted to: the ``view`` of the experiment's rows."""
        return self.source and self.view(self.source)

    @staticmethod
    def units_needed(columns: Array, arms: int, interacted: bool) -> Array:
        return np.where(columns > 0, columns + 2, 1) if interacted else columns + arms + 1

    @classmethod
    def without_covariates(cls) -> type[Regression]:
        return Means

    def prepare(self, methods: Iterable[Method]) -> None:
        contrasts = differences(self.solution.size.shape[1])
        names = {method.cov_type for method in methods if method.satterthwaite}
        weightings = {COV_TYPES[name].weighting for name in names & COV_TYPES.keys()}
        if missing := [w for w in weightings if self._key(w, contrasts[0]) not in self._traces]:
            self._second_pass(missing, contrasts)

    def _second_pass(self, weightings: list[VarianceWeights], contrasts: Array) -> None:
        if self.rows is None:
            raise ValueError(
                "An additive fit on Dask stores Satterthwaite degrees of freedom only for the "
                "effects and, unless there are very many arms, for differences of two arms. To "
                "test another contrast, call using(dist='t') first."
            )
        for batch in self._contrast_batches(contrasts) if weightings else [contrasts]:
            self._store(*accumulate(self.rows, self.solution, weightings, batch), batch)

    def run_dask_passes(self, read: DaskPass) -> None:
        kinds = {kind.weighting for kind in COV_TYPES.values()} if self.reads_rows else ()
        weightings = [w for w in kinds if self.solution.interacted or w.sandwich]
        arms = self.solution.size.shape[1]
        add_up = partial(_accumulate_view, self.view, solution=self.solution, weightings=weightings)
        batches = self._contrast_batches(pairwise(arms))
        for batch in batches if len(batches) == 1 else self._contrast_batches(differences(arms)):
            sums, traces = read(partial(add_up, contrasts=batch), self.solution.rss)[0]
            self._store(sums, traces, batch)

    def _contrast_batches(self, contrasts: Array) -> list[Array]:
        """Split the contrasts into batches whose traces can be computed in one pass."""
        values = self.solution.size.size * (1 + self.solution.w_mean.shape[-1]) ** 2
        return [contrasts] if self.solution.interacted else contrast_batches(contrasts, values)

    def _store(self, sums: Sums, traces: dict[VarianceWeights, Traces], contrasts: Array) -> None:
        """Store the results of a second pass."""
        self._sums = sums
        shape = self.solution.size.shape
        for weighting, running in traces.items():
            if self.solution.interacted:
                trace, trace_sq = running.totals()
                self._traces[weighting, b""] = trace.reshape(shape), trace_sq.reshape(shape)
            else:
                trace, trace_sq = running.totals(shape[1])
                for k, contrast in enumerate(contrasts):
                    self._traces[self._key(weighting, contrast)] = trace[:, k], trace_sq[:, k]

    def _key(self, weighting: VarianceWeights, contrast: Array) -> tuple[VarianceWeights, bytes]:
        """The cache key of the traces. The interacted model's traces apply to every contrast."""
        # Adding zero turns -0.0 into 0.0.
        return weighting, b"" if self.solution.interacted else (contrast + 0.0).tobytes()

    @property
    def sums(self) -> Sums:
        """All the sums of the second pass."""
        if self._sums is None:
            self._second_pass([], differences(self.solution.size.shape[1]))
        assert self._sums is not None
        return self._sums.scaled(self.solution.residual_scale)

    @property
    def left_out_sums(self) -> Sums:
        """Sums that include at least the leave-one-out sums, which the default method needs.

        Computing only these saves a sixth of the fitting time on a long table.
        """
        if self._sums is not None or self.rows is None:
            return self.sums
        self._left_out = self._left_out or left_out_sums(self.rows, self.solution)
        return self._left_out.scaled(self.solution.residual_scale)

    def hand_out(self, regressions: Sequence[Any]) -> None:
        """Give the regression of each stacked outcome its sums, and the first one's traces."""
        for name in ("_sums", "_left_out"):
            if sums := getattr(self, name):
                for regression, part in zip(regressions, sums.split(len(regressions)), strict=True):
                    setattr(regression, name, part)
        for regression in regressions:
            regression._traces = regressions[0]._traces

    def _write_per_row(self, rows: SortedRows, out: Array) -> None:
        assert self.rows
        for block in fitted_blocks(self.rows, self.solution):
            write_per_row(out, rows, block)

    def max_leverage(self) -> Array:
        return self.left_out_sums.max_leverage

    def kappa(self) -> Array:
        return self.sums.max_distance.max(1) / self.solution.n[:, 0]

    def slopes(self) -> Array:
        return matvec(self.solution.whitening.matrix[:, None], self.solution.slope)

    def parameters(self) -> Array:
        solution = self.solution
        return (
            solution.rank + 1.0
            if solution.interacted
            else solution.model_rank * solution.size / solution.n
        )

    def imbalance(self) -> Array:
        return dot(self.solution.mean_offset, self.solution.mean_offset)

    def residual_powers(self, left_out: bool) -> Array:
        return (
            self.left_out_sums.loo_powers
            if left_out and self.solution.interacted
            else self.sums.powers
        )

    def degenerate(self) -> dict[str, Array]:
        collinear = self.solution.rank < self.solution.whitening.kept.sum(1, keepdims=True)
        return {"collinear": collinear, "leverage one": self.sums.max_leverage > LEVERAGE_ONE}

    def cluster_sums(self, method: Method, contrasts: Array | None = None) -> ClusterSums:
        contrasts = differences(self.solution.size.shape[1]) if contrasts is None else contrasts
        key = (
            method.cov_type == "CR2",
            contrasts.tobytes() + self.solution.residual_scales.tobytes(),
        )
        if key not in self._clusters:
            assert self.rows
            add_up = cluster_sums if self.rows.scale is None else weighted_cluster_sums
            self._clusters[key] = add_up(self.rows, self.solution, key[0], contrasts)
        return self._clusters[key]

    def covariance(self, method: Method, effects: Array) -> tuple[Array, Array]:
        solution, kind = self.solution, COV_TYPES[method.cov_type]
        shift = (effects - minus_control(solution.intercept)) * solution.residual_scales[1:]
        sums = self.sums if kind.weighting.sandwich else self.left_out_sums
        cov, fallback = covariance(solution, sums, kind, method.use_correction, shift)
        if fallback.any():
            # In an exact fit neither variance is positive, which does not count as a fallback.
            fallback &= (solution.rss > solution.size * solution.noise[:, None] ** 2).any(1)
        return cov, fallback

    def cell_variances(self, method: Method) -> Array:
        kind = COV_TYPES[method.cov_type]
        sums = self.sums.sandwich[:, :, kind.weighting.power, 2, 0, 0]
        return cell_scale(self.solution, kind, True) * sums

    def traces(self, method: Method, contrasts: Array) -> TracePair:
        kind = COV_TYPES[method.cov_type]
        scale = cell_scale(self.solution, kind, method.use_correction)
        keys = [self._key(kind.weighting, contrast) for contrast in contrasts]
        if not all(key in self._traces for key in keys):
            self._second_pass([kind.weighting], contrasts)
        if not self.solution.interacted:
            trace, trace_sq = np.stack([self._traces[key] for key in keys], axis=-1)
            return trace * scale[:, :1], trace_sq * scale[:, :1] ** 2
        trace, trace_sq = self._traces[keys[0]]
        return (trace * scale) @ contrasts.T**2, (trace_sq * scale**2) @ contrasts.T**4


class Means(LeastSquares):
    """The regression on a constant alone, which without weights needs no second pass."""

    adjusts = False
    checks: ClassVar[tuple[str, ...]] = ()

    def __init__(self, cells: Cells, whitening: Whitening, interacted: bool, rows: Rows) -> None:
        super().__init__(cells.outcome_only, whitening.without_covariates(), True, rows)
        self.view, self._weighted = SortedRows.without_covariates, cells.weighted
        self._outcome = cells.outcome_only
        if not cells.weighted:
            self._sums = Sums.without_covariates(self.solution)

    @property
    def reads_rows(self) -> bool:
        return self._weighted

    @staticmethod
    def units_needed(columns: Array, arms: int, interacted: bool) -> Array:
        """Zero: the covariates are not used."""
        return 0 * columns

    def residual_powers(self, left_out: bool) -> Array:
        if self._weighted or (self.reads_rows and self.rows is None):
            return super().residual_powers(False)
        squares = self.solution.rss / residual_unit(self.solution) ** 2
        skewness = (
            outcome_skewness(self.rows, self._outcome) if self.rows else self._outcome.skewness
        )
        assert skewness is not None
        return np.stack([squares, skewness * squares**1.5], axis=-1)

    def degenerate(self) -> dict[str, Array]:
        """Empty: without covariates, no cell is degenerate."""
        return {}

    def _second_pass(self, weightings: list[VarianceWeights], contrasts: Array) -> None:
        if self._weighted:
            return super()._second_pass(weightings, contrasts)
        size = self.solution.size
        for weighting in weightings:
            # k is constant in a cell, and the residuals have rank n_t - 1.
            k = (size / (size - 1)) ** weighting.power / (size**2 if weighting.sandwich else 1)
            self._traces[weighting, b""] = k * (size - 1), k**2 * (size - 1)
