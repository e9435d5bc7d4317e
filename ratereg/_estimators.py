"""The estimators, each a map from the cells' fits and sums to one mean per arm.

LD is Lei and Ding (2021), CMA is Chang, Middleton and Aronow (2024), and CMO is Chiang,
Matsushita and Otsu (2023). The means are measured from the outcome's origin.
"""

from collections.abc import Callable
from typing import NamedTuple

from ._linalg import Array, dot
from ._sums import Sums
from .solver import Fit


def ols(fit: Fit, sums: Sums) -> Array:
    """The intercept μ_t (Lin 2013)."""
    return fit.intercept


def lei_ding(fit: Fit, sums: Sums) -> Array:
    """LD (7). The residuals add up to zero, so ``Σ P_ii e_i = Σ H_i e_i / n``."""
    return fit.intercept + (fit.n - fit.size) / fit.size**2 * sums.distance_e / fit.n


def cross_fit(fit: Fit, sums: Sums) -> Array:
    """CMO (2.3), in closed form."""
    return fit.intercept + (fit.n - fit.size) / fit.n * sums.loo / fit.size


def loop(fit: Fit, sums: Sums) -> Array:
    """Wu and Gagnon-Bartsch (2018) with OLS imputations, in closed form."""
    return (
        fit.intercept
        + ((fit.n - fit.size + 1) / fit.n * sums.refit - sums.weighted_refit) / fit.size
    )


def _distance_covariance(fit: Fit, sums: Sums) -> Array:
    return (sums.distance_y - sums.distance * fit.y_mean) / fit.size


def cma(fit: Fit, sums: Sums) -> Array:
    """CMA Theorem 4.2."""
    correction = (fit.n - fit.size) * _distance_covariance(fit, sums) / ((fit.n - 2) * fit.size)
    return fit.y_mean - dot(fit.w_mean, fit.cross) + correction


def cma_additive(fit: Fit, sums: Sums) -> Array:
    """CMA Theorem 3.2."""
    share, c = fit.size / fit.n, _distance_covariance(fit, sums)
    pooled = (share[..., None] * fit.cross).sum(1, keepdims=True)
    return fit.y_mean - dot(fit.w_mean, pooled) + (c - dot(share, c)[:, None]) / (fit.n - 2)


def cmo(fit: Fit, sums: Sums) -> Array:
    """CMO section 3.3, where ``P_ii - (1 - P_ii) / (n - 1) = H_i / (n - 1)``."""
    # Alone among the estimators it depends on where the outcome's zero is.
    level = fit.y_mean + fit.origin[:, -1:]
    distance_y = _distance_covariance(fit, sums) + sums.distance / fit.size * level
    correction = (fit.n - fit.size) / fit.size * distance_y / (fit.n - 1)
    return fit.y_mean - dot(fit.w_mean, fit.cross + fit.w_mean * level[..., None]) + correction


class Estimator(NamedTuple):
    """An estimator's formulas, and the standard error and distribution that go with it."""

    interacted: Callable[[Fit, Sums], Array]
    additive: Callable[[Fit, Sums], Array] | None
    cov_type: str
    dist: str


ESTIMATORS = {
    # `unadjusted` is `ols` on the fit without covariates.
    "unadjusted": Estimator(ols, ols, "HC2", "satterthwaite"),
    "ols": Estimator(ols, ols, "HC2", "satterthwaite"),
    "lei-ding": Estimator(lei_ding, None, "LD-HC3", "normal"),
    "cross-fit": Estimator(cross_fit, None, "dbHC3", "normal"),
    "cma": Estimator(cma, cma_additive, "BC-HC2", "satterthwaite"),
    "cmo": Estimator(cmo, None, "LD-HC3", "normal"),
    "loop": Estimator(loop, None, "dbHC3", "normal"),
}
