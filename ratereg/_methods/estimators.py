"""The estimators. Each maps a fitted regression to one mean per arm.

LD is Lei and Ding (2021), CMA is Chang, Middleton and Aronow (2024), and CMO is Chiang, Matsushita
and Otsu (2023). The means are relative to the outcome's origin.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from .._base.linalg import Array, dot
from .._regression.base import Regression
from .._regression.covariance import COV_TYPES
from .._regression.least_squares import LeastSquares, Means
from .._regression.pooled import Pooled, PooledRidge
from .._regression.ridge import Ridge
from .._regression.second_pass import Sums
from ..solver import Solution


def ols(regression: LeastSquares) -> Array:
    """The intercept μ_t (Lin 2013)."""
    return regression.solution.intercept


def lei_ding(regression: LeastSquares) -> Array:
    """LD (7). The residuals add up to zero, so ``Σ P_ii e_i = Σ H_i e_i / n``."""
    solution, sums = regression.solution, regression.sums
    return (
        solution.intercept
        + (solution.n - solution.size) / solution.size**2 * sums.distance_e / solution.n
    )


def cross_fit(regression: LeastSquares) -> Array:
    """CMO (2.3), in closed form."""
    solution, sums = regression.solution, regression.left_out_sums
    return solution.intercept + (solution.n - solution.size) / solution.n * sums.loo / solution.size


def loop(regression: LeastSquares) -> Array:
    """Wu and Gagnon-Bartsch (2018) with OLS imputations, in closed form."""
    solution, sums = regression.solution, regression.sums
    correction = (solution.n - solution.size + 1) / solution.n * sums.refit - sums.weighted_refit
    return solution.intercept + correction / solution.size


def _distance_covariance(solution: Solution, sums: Sums) -> Array:
    """c_t, the covariance of H with y in each arm."""
    return (sums.distance_y - sums.distance * solution.y_mean) / solution.size


def cma(regression: LeastSquares) -> Array:
    """CMA Theorem 4.2."""
    solution, sums = regression.solution, regression.sums
    c = _distance_covariance(solution, sums)
    correction = (solution.n - solution.size) * c / ((solution.n - 2) * solution.size)
    return solution.y_mean - dot(solution.w_mean, solution.wy_cov) + correction


def cma_additive(regression: LeastSquares) -> Array:
    """CMA Theorem 3.2."""
    solution, sums = regression.solution, regression.sums
    share, c = solution.size / solution.n, _distance_covariance(solution, sums)
    pooled = (share[..., None] * solution.wy_cov).sum(1, keepdims=True)
    return (
        solution.y_mean
        - dot(solution.w_mean, pooled)
        + (c - dot(share, c)[:, None]) / (solution.n - 2)
    )


def cmo(regression: LeastSquares) -> Array:
    """CMO section 3.3, where ``P_ii - (1 - P_ii) / (n - 1) = H_i / (n - 1)``."""
    solution, sums = regression.solution, regression.sums
    # This is the only estimator that changes when a constant is added to the outcome.
    level = solution.y_mean + solution.origin[:, -1:]
    distance_y = _distance_covariance(solution, sums) + sums.distance / solution.size * level
    correction = (solution.n - solution.size) / solution.size * distance_y / (solution.n - 1)
    return (
        solution.y_mean
        - dot(solution.w_mean, solution.wy_cov + solution.w_mean * level[..., None])
        + correction
    )


R = TypeVar("R", bound=Regression)


@dataclass(frozen=True)
class Estimator(Generic[R]):
    """One row of the table of estimators.

    Attributes
    ----------
    label : str
        The estimator's name in tables and figures.
    regression : type
        The regression that the estimator is computed from. The regression also supplies the
        standard errors, and says how many units are needed.
    interacted, additive : callable
        The arm means in the interacted and in the additive model; None where not defined.
    cov_type, dist : str
        The default standard error and reference distribution.
    cov_types : tuple of str
        The valid standard errors under individual randomization.
    noisy : bool
        Whether the bias correction adds variance that the standard errors leave out.
    leaves_out : bool
        Whether no unit is predicted from a fit to itself, so that extrapolation causes no bias.
    pooled : tuple or None
        The regression and the arm means when the slopes are pooled over strata, if defined.
    totals : bool
        Whether, under cluster randomization, the estimator is fitted to the cluster totals.
    """

    label: str
    regression: type[R]
    interacted: Callable[[R], Array]
    additive: Callable[[R], Array] | None
    cov_type: str
    dist: str
    cov_types: tuple[str, ...] = tuple(COV_TYPES)
    noisy: bool = False
    leaves_out: bool = False
    pooled: tuple[type[Means], Callable[[Pooled], Array]] | None = None
    totals: bool = False


_Linear = Estimator[LeastSquares]
ESTIMATORS: dict[str, Estimator[Any]] = {
    "unadjusted": _Linear(
        "Unadjusted", Means, ols, ols, "HC2", "satterthwaite", pooled=(Means, ols)
    ),
    "ols": _Linear(
        "OLS", LeastSquares, ols, ols, "HC2", "satterthwaite", pooled=(Pooled, Pooled.in_sample)
    ),
    "lei-ding": _Linear("Lei–Ding", LeastSquares, lei_ding, None, "LD-HC3", "normal", totals=True),
    "cross-fit": _Linear(
        "Cross-fit", LeastSquares, cross_fit, None, "dbHC3", "normal", leaves_out=True, totals=True
    ),
    "cma": _Linear("CMA", LeastSquares, cma, cma_additive, "BC-HC2", "satterthwaite", noisy=True),
    "cmo": _Linear("CMO", LeastSquares, cmo, None, "LD-HC3", "normal", noisy=True),
    "loop": _Linear(
        "LOOP", LeastSquares, loop, None, "dbHC3", "normal", leaves_out=True,
        pooled=(Pooled, Pooled.left_out), totals=True,
    ),
    "ridge": Estimator[Ridge](
        "Ridge", Ridge, Ridge.arm_means, None, "max-HC3", "satterthwaite",
        ("HC3", "LD-HC3", "max-HC3"), pooled=(PooledRidge, Pooled.left_out), totals=True,
    ),
}  # fmt: skip
