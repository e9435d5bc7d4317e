"""The interface that estimators, designs and diagnostics need of an outcome regression."""

import abc
import copy
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from .._base.linalg import Array
from .._base.options import Method
from .._base.sorted_rows import SortedRows, cell_max
from ..solver import Solution, Whitening
from .cluster_robust import ClusterSums
from .first_pass import Cells
from .satterthwaite import TracePair

# None on Dask, where no rows are gathered and `Regression.run_dask_passes` supplies the sums.
Rows = SortedRows | None
# A pass over the partitions of a Dask frame. The first argument summarizes one partition's rows,
# and writes their residuals and leverages to its argument `per_row`. The second is the expected
# residual sum of squares. Returns the merged summaries and each cell's largest leverage.
DaskPass = Callable[[Callable[..., Any], Array], tuple[Any, Array]]


class Regression(abc.ABC):
    """A regression of the outcome on the covariates in each arm of each stratum.

    Arrays have the leading axes (strata, arms). A pass over the rows is made when first needed.

    Attributes
    ----------
    adjusts, linear, whitened : bool
        Whether the regression uses covariates, is linear in the outcome, and can be fitted to
        covariates that are already whitened.
    limits_covariates : bool
        Whether more covariates need more units.
    checks : tuple of str
        The kinds of warning that can apply to this regression; see `ratereg._diagnostics.checks`.
    solution : Solution
        The least-squares solution in every cell. Any regression has one, if only without
        covariates, because it gives the cells' sizes and the size of rounding error.
    source : SortedRows or None
        The experiment's rows; None on Dask.
    """

    adjusts: ClassVar[bool] = True
    linear: ClassVar[bool] = True
    whitened: ClassVar[bool] = True
    limits_covariates: ClassVar[bool] = True
    checks: ClassVar[tuple[str, ...]] = ("constant in an arm", "extrapolation", "precision loss")

    solution: Solution
    source: Rows
    _per_row: Array | None = None
    _max_leverage: Array | None = None

    @abc.abstractmethod
    def __init__(self, cells: Cells, whitening: Whitening, interacted: bool, rows: Rows) -> None:
        """Fit the regression from the cell summaries of the first pass."""

    @staticmethod
    @abc.abstractmethod
    def units_needed(columns: Array, arms: int, interacted: bool) -> Array:
        """The units needed for this many covariate columns: per arm or, if additive, in total."""

    @classmethod
    def has_enough_units(cls, counts: Array, columns: Array, interacted: bool) -> Array:
        """Whether each stratum has enough units for its number of covariate columns."""
        units = counts.min(1) if interacted else counts.sum(1)
        return units >= cls.units_needed(columns, counts.shape[1], interacted)

    @classmethod
    def without_covariates(cls) -> "type[Regression]":
        """The regression to use in place of this one when the model has no covariates."""
        return cls

    @staticmethod
    def columns(whitening: Whitening, counts: Array) -> Array:
        """Which covariate columns the regression uses, of shape (strata, p)."""
        return whitening.kept

    @staticmethod
    def is_slow(counts: Array, columns: int) -> bool:
        """Whether the regression would take seconds longer than least squares."""
        return False

    def prepare(self, methods: Iterable[Method]) -> None:  # noqa: B027
        """Compute what all these methods need in one pass over the rows, not in one pass each."""

    def scaled(self, residual_scale: Array | None) -> "Regression":
        """A copy whose variances multiply each arm's residuals by that arm's ``residual_scale``.

        Every method that returns a variance or a trace must apply ``solution.residual_scales``.
        """
        if residual_scale is None:
            return self
        other = copy.copy(self)
        other.solution = replace(self.solution, residual_scale=residual_scale)
        return other

    @property
    def reads_rows(self) -> bool:
        """Whether the estimates or their variances need a second pass over the rows."""
        return True

    @abc.abstractmethod
    def run_dask_passes(self, read: DaskPass) -> None:
        """Compute, in passes over a Dask frame, every sum that any method may need later."""

    @abc.abstractmethod
    def covariance(self, method: Method, effects: Array) -> tuple[Array, Array]:
        """Each stratum's covariance of these effects, and whether LD-HC3 replaced dbHC3 there."""

    @abc.abstractmethod
    def cell_variances(self, method: Method) -> Array:
        """The variance of each cell's mean, where the cells' means are independent."""

    def cluster_sums(self, method: Method, contrasts: Array | None = None) -> ClusterSums:
        """The clusters' scores, and the traces of these contrasts or else of the effects."""
        raise NotImplementedError("This regression has no cluster-robust errors: use the totals.")

    @abc.abstractmethod
    def traces(self, method: Method, contrasts: Array) -> TracePair:
        """``tr(Ω)`` and ``tr(Ω²)`` for Satterthwaite's df, each of shape (strata, contrasts)."""

    @abc.abstractmethod
    def residual_powers(self, left_out: bool) -> Array:
        """Each cell's sums of the squares and the cubes of its residuals, on any common scale.

        The shape is (strata, arms, 2). A residual is multiplied by its relative weight in its cell.
        ``left_out`` asks interacted least squares for its leave-one-out residuals.
        """

    @property
    def rss(self) -> Array:
        """The residual sum of squares, which for an exact fit is only rounding error."""
        return self.solution.rss

    def degenerate(self) -> dict[str, Array]:
        """The cells that have collinear covariates, and those that have a unit of leverage one."""
        return {}

    def kappa(self) -> Array:
        """Each stratum's largest leverage of the centred covariates; NaN if not defined."""
        return np.full(len(self.solution.size), np.nan)

    @abc.abstractmethod
    def _write_per_row(self, rows: SortedRows, out: Array) -> None:
        """Write the residuals and the leverages of the experiment's rows to ``out``."""

    def per_row(self) -> Array:
        """The residuals and the leverages, of shape (2, n), in the user's row order."""
        if self._per_row is None:
            assert self.source
            out = np.empty((2, len(self.source.y)))
            self._write_per_row(self.source, out)
            self._per_row = out
        return self._per_row

    def max_leverage(self) -> Array:
        """Each cell's largest leverage."""
        if self._max_leverage is None:
            assert self.source
            _, leverage = self.per_row()
            self._max_leverage = cell_max(self.source, leverage)
        return self._max_leverage

    @abc.abstractmethod
    def slopes(self) -> Array:
        """The slopes in the covariates' original units."""

    @abc.abstractmethod
    def parameters(self) -> Array:
        """The effective number of parameters, including the intercept."""

    @abc.abstractmethod
    def imbalance(self) -> Array:
        """``Σ a_i² - 1 / n_t``: what covariate imbalance adds to an arm mean's squared weights."""
