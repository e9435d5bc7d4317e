"""The least-squares regressions, with and without covariates."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple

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
# Identifies stored traces by the weights of their variance and the bytes of their contrast.
TraceKey = tuple[VarianceWeights, bytes]
# Stands for the contrast in the interacted model, whose traces are per arm and serve any contrast.
_ANY_CONTRAST = b""


class StoredSums(NamedTuple):
    """The sums that a regression has computed so far; None stands for a pass not yet made.

    ``complete`` comes from the full second pass, and ``left_out`` from the faster `left_out_sums`.
    """

    complete: Sums | None
    left_out: Sums | None


def _same_rows(rows: SortedRows) -> SortedRows:
    """The `View` of a regression that is fitted to the experiment's rows as they are."""
    return rows


def _accumulate_view(
    view: View, rows: SortedRows, **options: Any
) -> tuple[Sums, dict[VarianceWeights, Traces]]:
    """Run the second pass on a view of the rows of one Dask partition."""
    return accumulate(view(rows), **options)


class LeastSquares(Regression):
    """The regression of y on ``(1, w)``. On Dask, `run_dask_passes` supplies all the sums.

    Attributes
    ----------
    view : View
        Gives the rows that the regression is fitted to.
    trace_cache : dict
        The Satterthwaite traces that have been computed so far. They do not depend on the outcome.
    """

    checks: ClassVar[tuple[str, ...]] = (
        "near collinearity",
        "collinear in an arm",
        "leverage one",
        "extrapolation",
        "separate slopes",
    )

    def __init__(self, cells: Cells, whitening: Whitening, interacted: bool, rows: Rows) -> None:
        assert isinstance(cells, CellQR)
        self.solution = solve(cells, whitening, interacted)
        self.source = rows
        self.view: View = _same_rows
        self.trace_cache: dict[TraceKey, TracePair] = {}
        self._sums: Sums | None = None
        self._left_out: Sums | None = None
        self._clusters: dict[tuple[bool, bytes], ClusterSums] = {}

    @cached_property
    def rows(self) -> Rows:
        """The rows that the regression is fitted to: the ``view`` of the experiment's rows."""
        return None if self.source is None else self.view(self.source)

    @property
    def _arms(self) -> int:
        return int(self.solution.size.shape[1])

    @staticmethod
    def units_needed(columns: Array, arms: int, interacted: bool) -> Array:
        if interacted:
            return np.where(columns > 0, columns + 2, 1)
        return columns + arms + 1

    @classmethod
    def without_covariates(cls) -> type[Regression]:
        return Means

    def prepare(self, methods: Iterable[Method]) -> None:
        effects = differences(self._arms)
        names = {method.cov_type for method in methods if method.satterthwaite}
        # The cluster-robust errors are not in COV_TYPES; their traces come from `cluster_sums`.
        weightings = {COV_TYPES[name].weighting for name in names & COV_TYPES.keys()}
        missing = [w for w in weightings if self._trace_key(w, effects[0]) not in self.trace_cache]
        if missing:
            self._second_pass(missing, effects)

    def _second_pass(self, weightings: list[VarianceWeights], contrasts: Array) -> None:
        """Compute and store all the sums, and the traces of these variances and contrasts."""
        if self.rows is None:
            raise ValueError(
                "An additive fit on Dask stores Satterthwaite degrees of freedom only for the "
                "effects and, unless there are very many arms, for differences of two arms. To "
                "test another contrast, call using(dist='t') first."
            )
        # Only the traces need memory for each contrast, so without them one pass is enough.
        batches = self._contrast_batches(contrasts) if weightings else [contrasts]
        for batch in batches:
            self._store(*accumulate(self.rows, self.solution, weightings, batch), batch)

    def run_dask_passes(self, read: DaskPass) -> None:
        add_up = partial(
            _accumulate_view, self.view, solution=self.solution, weightings=self._all_weightings()
        )
        batches = self._contrast_batches(pairwise(self._arms))
        if len(batches) > 1:
            # Each batch reads the frame again, so with very many arms only the effects are stored.
            batches = self._contrast_batches(differences(self._arms))
        for batch in batches:
            (sums, traces), _ = read(partial(add_up, contrasts=batch), self.solution.rss)
            self._store(sums, traces, batch)

    def _all_weightings(self) -> list[VarianceWeights]:
        """The weights of every variance that this model allows and whose traces need the rows."""
        if not self.reads_rows:
            return []
        weightings = {kind.weighting for kind in COV_TYPES.values()}
        return [w for w in weightings if self.solution.interacted or w.sandwich]

    def _contrast_batches(self, contrasts: Array) -> list[Array]:
        """Split the contrasts into batches whose traces can be computed in one pass."""
        if self.solution.interacted:
            return [contrasts]
        strata, arms, p = self.solution.w_mean.shape
        return contrast_batches(contrasts, values=strata * arms * (1 + p) ** 2)

    def _store(self, sums: Sums, traces: dict[VarianceWeights, Traces], contrasts: Array) -> None:
        """Store the results of a second pass."""
        self._sums = sums
        shape = self.solution.size.shape
        for weighting, running in traces.items():
            if self.solution.interacted:
                trace, trace_sq = running.totals()
                by_cell = trace.reshape(shape), trace_sq.reshape(shape)
                self.trace_cache[weighting, _ANY_CONTRAST] = by_cell
            else:
                trace, trace_sq = running.totals(self._arms)
                for k, contrast in enumerate(contrasts):
                    key = self._trace_key(weighting, contrast)
                    self.trace_cache[key] = trace[:, k], trace_sq[:, k]

    def _trace_key(self, weighting: VarianceWeights, contrast: Array) -> TraceKey:
        if self.solution.interacted:
            return weighting, _ANY_CONTRAST
        # Adding zero turns -0.0 into 0.0, so that equal contrasts have equal bytes.
        return weighting, (contrast + 0.0).tobytes()

    @property
    def sums(self) -> Sums:
        """All the sums of the second pass."""
        if self._sums is None:
            self._second_pass([], differences(self._arms))
        assert self._sums is not None
        return self._sums.scaled(self.solution.residual_scale)

    @property
    def left_out_sums(self) -> Sums:
        """Sums that include at least the leave-one-out sums, which the default method needs.

        Computing only these saves a sixth of the fitting time on a long table.
        """
        if self._sums is not None or self.rows is None:
            return self.sums
        if self._left_out is None:
            self._left_out = left_out_sums(self.rows, self.solution)
        return self._left_out.scaled(self.solution.residual_scale)

    def sums_by_outcome(self, outcomes: int) -> list[StoredSums]:
        """Split the sums that a regression of several stacked outcomes has computed so far."""

        def split(sums: Sums | None) -> Sequence[Sums | None]:
            if sums is None:
                return [None] * outcomes
            return sums.split(outcomes)

        pairs = zip(split(self._sums), split(self._left_out), strict=True)
        return [StoredSums(complete, left_out) for complete, left_out in pairs]

    def accept_sums(self, sums: StoredSums) -> None:
        """Store this outcome's part of `sums_by_outcome`, which saves it a pass over the rows."""
        if sums.complete is not None:
            self._sums = sums.complete
        if sums.left_out is not None:
            self._left_out = sums.left_out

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
        if solution.interacted:
            return solution.rank + 1.0
        # The arms share the additive model's parameters in proportion to their sizes.
        return solution.model_rank * solution.size / solution.n

    def imbalance(self) -> Array:
        return dot(self.solution.mean_offset, self.solution.mean_offset)

    def residual_powers(self, left_out: bool) -> Array:
        if left_out and self.solution.interacted:
            return self.left_out_sums.loo_powers
        return self.sums.powers

    def degenerate(self) -> dict[str, Array]:
        collinear = self.solution.rank < self.solution.whitening.kept.sum(1, keepdims=True)
        return {"collinear": collinear, "leverage one": self.sums.max_leverage > LEVERAGE_ONE}

    def cluster_sums(self, method: Method, contrasts: Array | None = None) -> ClusterSums:
        if contrasts is None:
            contrasts = differences(self._arms)
        adjust = method.cov_type == "CR2"
        # The copies that `scaled` makes share this cache, so the key includes the scales.
        key = adjust, contrasts.tobytes() + self.solution.residual_scales.tobytes()
        if key not in self._clusters:
            assert self.rows
            add_up = cluster_sums if self.rows.scale is None else weighted_cluster_sums
            self._clusters[key] = add_up(self.rows, self.solution, adjust, contrasts)
        return self._clusters[key]

    def covariance(self, method: Method, effects: Array) -> tuple[Array, Array]:
        solution = self.solution
        kind = COV_TYPES[method.cov_type]
        shift = (effects - minus_control(solution.intercept)) * solution.residual_scales[1:]
        sums = self.sums if kind.weighting.sandwich else self.left_out_sums
        cov, fallback = covariance(solution, sums, kind, method.use_correction, shift)
        if fallback.any():
            # In an exact fit neither variance is positive, which does not count as a fallback.
            fallback &= (solution.rss > solution.size * solution.noise[:, None] ** 2).any(1)
        return cov, fallback

    def cell_variances(self, method: Method) -> Array:
        kind = COV_TYPES[method.cov_type]
        # This is Σ a² e² / (1 - h) ** power.
        sums = self.sums.sandwich[:, :, kind.weighting.power, 2, 0, 0]
        return cell_scale(self.solution, kind, use_correction=True) * sums

    def traces(self, method: Method, contrasts: Array) -> TracePair:
        kind = COV_TYPES[method.cov_type]
        scale = cell_scale(self.solution, kind, method.use_correction)
        keys = [self._trace_key(kind.weighting, contrast) for contrast in contrasts]
        if not all(key in self.trace_cache for key in keys):
            self._second_pass([kind.weighting], contrasts)
        if self.solution.interacted:
            # The arms are independent, so a contrast's traces are weighted sums of theirs.
            trace, trace_sq = self.trace_cache[kind.weighting, _ANY_CONTRAST]
            return (trace * scale) @ contrasts.T**2, (trace_sq * scale**2) @ contrasts.T**4
        trace, trace_sq = np.stack([self.trace_cache[key] for key in keys], axis=-1)
        return trace * scale[:, :1], trace_sq * scale[:, :1] ** 2


class Means(LeastSquares):
    """The regression on a constant alone, which without weights needs no second pass."""

    adjusts = False
    checks: ClassVar[tuple[str, ...]] = ()

    def __init__(self, cells: Cells, whitening: Whitening, interacted: bool, rows: Rows) -> None:
        self._outcome = cells.outcome_only
        self._weighted = cells.weighted
        super().__init__(self._outcome, whitening.without_covariates(), interacted=True, rows=rows)
        self.view = SortedRows.without_covariates
        if not self._weighted:
            self._sums = Sums.without_covariates(self.solution)

    @property
    def reads_rows(self) -> bool:
        return self._weighted

    @staticmethod
    def units_needed(columns: Array, arms: int, interacted: bool) -> Array:
        """Zero: the covariates are not used."""
        return np.zeros_like(columns)

    def residual_powers(self, left_out: bool) -> Array:
        """The powers of the deviations from the cell means, whatever ``left_out`` is."""
        if self._weighted:
            return self.sums.powers
        # Without weights no second pass is made, and the cubes follow from the outcome's skewness.
        if self.rows is None:
            # On Dask the first pass has stored the skewness.
            skewness = self._outcome.skewness
            assert skewness is not None
        else:
            skewness = outcome_skewness(self.rows, self._outcome)
        squares = self.solution.rss / residual_unit(self.solution) ** 2
        return np.stack([squares, skewness * squares**1.5], axis=-1)

    def degenerate(self) -> dict[str, Array]:
        """Empty: without covariates, no cell is degenerate."""
        return {}

    def _second_pass(self, weightings: list[VarianceWeights], contrasts: Array) -> None:
        if self._weighted:
            super()._second_pass(weightings, contrasts)
            return
        size = self.solution.size
        for weighting in weightings:
            # The weight k is constant in a cell, and the residuals have rank n_t - 1.
            k = (size / (size - 1)) ** weighting.power
            if weighting.sandwich:
                k = k / size**2
            self.trace_cache[weighting, _ANY_CONTRAST] = k * (size - 1), k**2 * (size - 1)
