"""From the cells' fits to effects, covariances and degrees of freedom, across strata.

The leading axis of what comes out is the assignment: one for a fit, many for a simulation.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.linalg import Array, diagonal
from .._base.sorted_rows import SortedRows
from ..solver import Whitening, decompose
from .available_methods import AvailableMethods
from .cell_rows import CellRows
from .covariance import differences
from .designs import Design
from .methods import Method
from .regression import Regression, Rows
from .residuals import minus_control
from .totals import adjust_to_mean_size


class Effects(NamedTuple):
    """Each treated arm against the control, under each assignment.

    Attributes
    ----------
    estimate : (assignments, effects)
    cov : (assignments, effects, effects)
        Zero for an effect whose variance is only rounding noise.
    noise : (assignments, effects)
        The size of that noise, on the scale of a standard error.
    fallback : (assignments, strata)
        Where LD-HC3 stands in for dbHC3.
    """

    estimate: Array
    cov: Array
    noise: Array
    fallback: Array

    @property
    def std_error(self) -> Array:
        """The root of the variances."""
        return np.sqrt(diagonal(self.cov))


def first_pass(rows: SortedRows, design: Design, totals: bool) -> tuple[Any, SortedRows]:
    """The `CellQR` or, for pooled slopes, the `CellRows`; and the rows for later passes."""
    if design.pooled and len(rows.x):
        return CellRows.of_rows(rows), rows
    rows = adjust_to_mean_size(rows) if totals else rows
    return decompose(rows), rows


class Analysis:
    """Every method's numbers from one first pass. A regression is made when first needed."""

    def __init__(
        self, available: AvailableMethods, qr: Any, whitening: Whitening, rows: Rows
    ) -> None:
        self.available, self.design = available, available.design
        self.qr, self.whitening, self.rows = qr, whitening, rows
        self._regressions: dict[type, Regression] = {}

    def regression(self, estimator: str) -> Any:
        """The `Regression` that an estimator rests on."""
        kind = self.available.regression(estimator)
        if kind not in self._regressions:
            self._regressions[kind] = kind(
                self.qr, self.whitening, self.available.interacted, self.rows
            )
        return self._regressions[kind]

    def prepare(self, methods: Sequence[Method]) -> None:
        """Take all that the methods need in one pass for each regression."""
        if self.design.pooled:
            # Welch's degrees of freedom need no traces.
            return
        owners = [self.regression(method.estimator) for method in methods]
        for regression in dict.fromkeys(owners):
            regression.prepare(
                m for m, own in zip(methods, owners, strict=True) if own is regression
            )

    def arm_means(self, estimator: str) -> Array:
        """Each stratum's arm means, measured from the outcome's origin."""
        adjusts = self.available.regression(estimator).adjusts
        formula = self.available.formula(estimator if adjusts else "unadjusted")
        assert formula is not None
        return formula(self.regression(estimator))

    def levels(self, estimator: str) -> Array:
        """The arm means over all strata, in the outcome's own units."""
        return self.design.combine_strata(self.arm_means(estimator) + self.qr.origin[:, -1:])

    def estimate(self, estimator: str) -> Array:
        """The effects."""
        return self.design.combine_strata(minus_control(self.arm_means(estimator)))

    def effects(self, method: Method, residual_scale: Array | None = None) -> Effects:
        """The estimates and their covariance."""
        design, effects = self.design, minus_control(self.arm_means(method.estimator))
        regression = self.regression(method.estimator).scaled(residual_scale)
        fits = regression.fits
        cov, fallback = design.covariance(regression, method, effects)
        floor = design.effect_variances(
            (fits.noise[:, None] * fits.residual_scales) ** 2 / fits.size
        )
        real = diagonal(cov) > floor
        if not design.small.any():
            real &= (
                design.effect_variances(
                    regression.rss * fits.residual_scales**2 / (fits.size * fits.weight_sum)
                )
                > floor
            )
        cov = np.where(real[:, :, None] & real[:, None, :], cov, 0.0)
        fallback = fallback.reshape(len(cov), -1)
        return Effects(design.combine_strata(effects), cov, np.sqrt(floor), fallback)

    def df(
        self, method: Method, contrasts: Array | None = None, residual_scale: Array | None = None
    ) -> Array:
        """The df of contrasts of the effects, or of the effects: (assignments, contrasts)."""
        of_means = differences(self.qr.counts.shape[1])
        if contrasts is not None:
            # Scale does not matter, so multiples of a contrast can share its stored traces.
            of_means = np.array([row / row[row != 0][-1] for row in contrasts @ of_means])
        shape = (len(self.qr.counts) // len(self.design.counts), len(of_means))
        if method.dist == "normal":
            return np.full(shape, np.inf)
        return np.full(
            shape,
            self.design.df(
                self.regression(method.estimator).scaled(residual_scale), method, of_means
            ),
        )
