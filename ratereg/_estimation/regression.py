"""What an estimator rests on: the interface of a regression of the outcome in each cell."""

import abc
import copy
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, ClassVar

from .._base.linalg import Array
from .._base.sorted_rows import SortedRows
from ..solver import ArmFits, CellQR, Whitening
from .methods import Method

# None if the rows are on Dask, which then stores what the passes over them find.
Rows = SortedRows | None
# A pass over rows on Dask. It takes a function of some rows and of an array `per_row` to fill, and
# the residuals' squares that it must find; it gives the results' sum, and the largest leverages.
Reader = Callable[[Callable[..., Any], Array], tuple[Any, Array]]


class Regression(abc.ABC):
    """Leading axes are (strata, arms). A pass over the rows is made when first needed, and kept."""

    # Whether it uses covariates, is linear in the outcome, and can work from whitened rows.
    adjusts: ClassVar[bool] = True
    linear: ClassVar[bool] = True
    whitened: ClassVar[bool] = True

    # A least-squares fit that gives the cells' sizes, and the level of rounding noise.
    fits: ArmFits

    @abc.abstractmethod
    def __init__(self, qr: CellQR, whitening: Whitening, interacted: bool, rows: Rows) -> None: ...

    @staticmethod
    @abc.abstractmethod
    def units_needed(columns: Array, arms: int, interacted: bool) -> Array:
        """The units that each arm needs for so many covariates; if additive, all arms together."""

    @staticmethod
    def columns(whitening: Whitening, counts: Array) -> Array:
        """Which covariates it uses, of shape (strata, p)."""
        return whitening.kept

    @staticmethod
    def is_slow(counts: Array, columns: int) -> bool:
        """Whether it would add seconds to a fit by least squares."""
        return False

    def prepare(self, methods: Iterable[Method]) -> None:  # noqa: B027
        """Take all that the methods need in one pass, rather than one pass each."""

    def scaled(self, residual_scale: Array | None) -> "Regression":
        """The regression whose variances have each arm's residuals times its ``residual_scale``."""
        if residual_scale is None:
            return self
        other = copy.copy(self)
        other.fits = replace(self.fits, residual_scale=residual_scale)
        return other

    @property
    def reads_rows(self) -> bool:
        """Whether its estimates or their variances need more than the first pass."""
        return True

    @abc.abstractmethod
    def fill(self, read: Reader) -> None:
        """Take all that any method may need from rows that are not to be read again."""

    @abc.abstractmethod
    def covariance(self, method: Method, effects: Array) -> tuple[Array, Array]:
        """Each stratum's covariance of these effects, and where dbHC3 gave way."""

    @abc.abstractmethod
    def traces(self, method: Method, contrasts: Array) -> tuple[Array, Array]:
        """Two sums of shape (strata, contrasts); the df are the first squared over the second."""

    def term_traces(self, method: Method, contrasts: Array) -> tuple[Array, Array]:
        """`traces` that come from the variance's own terms, and so see who carries it."""
        return self.traces(method, contrasts)

    @property
    def rss(self) -> Array:
        """The residuals' sum of squares; at the level of noise for an exact fit."""
        return self.fits.rss

    def degenerate(self) -> dict[str, Array]:
        """The cells that needed one of the rules for degenerate arms."""
        return {}

    @abc.abstractmethod
    def per_row(self) -> Array:
        """The residuals and the leverages, of shape (2, n), in the user's row order."""

    @abc.abstractmethod
    def max_leverage(self) -> Array:
        """The largest leverage."""

    @abc.abstractmethod
    def slopes(self) -> Array:
        """The slopes in the covariates' own units."""

    @abc.abstractmethod
    def parameters(self) -> Array:
        """The effective number of parameters, the intercept included."""

    @abc.abstractmethod
    def excess(self) -> Array:
        """``Σ a_i² - 1 / n_t``: what the covariates' imbalance adds to the squared weights."""
