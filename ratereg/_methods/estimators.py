"""The estimators. Each maps a fitted regression to one mean per arm.

LD is Lei and Ding (2021), CMA is Chang, Middleton and Aronow (2024), and CMO is Chiang, Matsushita
and Otsu (2023). The notation is that of the manual's page on methods. The means are relative to the
outcome's origin.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

from .._base.linalg import Array, dot
from .._regression.base import Regression
from .._regression.covariance import COV_TYPES, SANDWICHES
from .._regression.least_squares import LeastSquares, Means
from .._regression.pooled import Pooled, PooledRidge
from .._regression.ridge import Ridge
from .._regression.second_pass import Sums
from ..solver import Solution


def _sizes(solution: Solution) -> tuple[Array, Array, Array]:
    """n, n_t and m_t: the numbers of units in the stratum, in each arm and outside each arm."""
    return solution.n, solution.size, solution.n - solution.size


def _distance_covariance(solution: Solution, sums: Sums) -> Array:
    """c_t, the covariance of H with y in each arm."""
    return (sums.distance_y - sums.distance * solution.y_mean) / solution.size


def ols(regression: LeastSquares) -> Array:
    """The intercept μ_t (Lin 2013)."""
    return regression.solution.intercept


def lei_ding(regression: LeastSquares) -> Array:
    """LD (7). The residuals add up to zero, so ``Σ P_ii e_i = Σ H_i e_i / n``."""
    n, n_t, m_t = _sizes(regression.solution)
    return ols(regression) + m_t / n_t**2 * regression.sums.distance_e / n


def cross_fit(regression: LeastSquares) -> Array:
    """CMO (2.3), in closed form."""
    n, n_t, m_t = _sizes(regression.solution)
    return ols(regression) + m_t / n * regression.left_out_sums.loo / n_t


def loop(regression: LeastSquares) -> Array:
    """Wu and Gagnon-Bartsch (2018) with OLS imputations, in closed form."""
    n, n_t, m_t = _sizes(regression.solution)
    sums = regression.sums
    return ols(regression) + ((m_t + 1) / n * sums.refit - sums.weighted_refit) / n_t


def cma(regression: LeastSquares) -> Array:
    """CMA Theorem 4.2."""
    solution = regression.solution
    n, n_t, m_t = _sizes(solution)
    c_t = _distance_covariance(solution, regression.sums)
    return solution.y_mean - dot(solution.w_mean, solution.wy_cov) + m_t * c_t / ((n - 2) * n_t)


def cma_additive(regression: LeastSquares) -> Array:
    """CMA Theorem 3.2."""
    solution = regression.solution
    share = solution.size / solution.n
    c_t = _distance_covariance(solution, regression.sums)
    pooled_cov = (share[..., None] * solution.wy_cov).sum(1, keepdims=True)
    correction = (c_t - dot(share, c_t)[:, None]) / (solution.n - 2)
    return solution.y_mean - dot(solution.w_mean, pooled_cov) + correction


def cmo(regression: LeastSquares) -> Array:
    """CMO section 3.3, where ``P_ii - (1 - P_ii) / (n - 1) = H_i / (n - 1)``."""
    solution = regression.solution
    sums = regression.sums
    n, n_t, m_t = _sizes(solution)
    # This is the only estimator that changes when a constant is added to the outcome.
    level = solution.y_mean + solution.origin[:, -1:]
    wy_mean = solution.wy_cov + solution.w_mean * level[..., None]
    hy_mean = _distance_covariance(solution, sums) + sums.distance / n_t * level
    return solution.y_mean - dot(solution.w_mean, wy_mean) + m_t / n_t * hy_mean / (n - 1)


class PooledForm(NamedTuple):
    """An estimator's regression and arm means when the slopes are pooled over the strata."""

    regression: type[Means]
    arm_means: Callable[[Pooled], Array]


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
    pooled : PooledForm or None
        The estimator with slopes that are pooled over the strata; None if not defined.
    totals : bool
        Whether, under cluster randomization, the estimator is fitted to the cluster totals.
    function : str
        If the estimator adjusts by a working model of its own, the only public function that has
        it. The regression is then that of the model's pseudo-outcome.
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
    pooled: PooledForm | None = None
    totals: bool = False
    function: str = ""

    @property
    def adjusts(self) -> bool:
        """Whether the estimator uses covariates, in its regression or in a working model."""
        return self.regression.adjusts or bool(self.function)


G_COMPUTATION = "g-computation"

ESTIMATORS: dict[str, Estimator[Any]] = {
    "unadjusted": Estimator[LeastSquares](
        label="Unadjusted",
        regression=Means,
        interacted=ols,
        additive=ols,
        cov_type="HC2",
        dist="satterthwaite",
        pooled=PooledForm(Means, ols),
    ),
    "ols": Estimator[LeastSquares](
        label="OLS",
        regression=LeastSquares,
        interacted=ols,
        additive=ols,
        cov_type="HC2",
        dist="satterthwaite",
        pooled=PooledForm(Pooled, Pooled.in_sample),
    ),
    "lei-ding": Estimator[LeastSquares](
        label="Lei–Ding",
        regression=LeastSquares,
        interacted=lei_ding,
        additive=None,
        cov_type="LD-HC3",
        dist="normal",
        totals=True,
    ),
    "cross-fit": Estimator[LeastSquares](
        label="Cross-fit",
        regression=LeastSquares,
        interacted=cross_fit,
        additive=None,
        cov_type="dbHC3",
        dist="normal",
        leaves_out=True,
        totals=True,
    ),
    "cma": Estimator[LeastSquares](
        label="CMA",
        regression=LeastSquares,
        interacted=cma,
        additive=cma_additive,
        cov_type="BC-HC2",
        dist="satterthwaite",
        noisy=True,
    ),
    "cmo": Estimator[LeastSquares](
        label="CMO",
        regression=LeastSquares,
        interacted=cmo,
        additive=None,
        cov_type="LD-HC3",
        dist="normal",
        noisy=True,
    ),
    "loop": Estimator[LeastSquares](
        label="LOOP",
        regression=LeastSquares,
        interacted=loop,
        additive=None,
        cov_type="dbHC3",
        dist="normal",
        leaves_out=True,
        pooled=PooledForm(Pooled, Pooled.left_out),
        totals=True,
    ),
    "ridge": Estimator[Ridge](
        label="Ridge",
        regression=Ridge,
        interacted=Ridge.arm_means,
        additive=None,
        cov_type="max-HC3",
        dist="satterthwaite",
        cov_types=("HC3", "LD-HC3", "max-HC3"),
        pooled=PooledForm(PooledRidge, Pooled.left_out),
        totals=True,
    ),
    G_COMPUTATION: Estimator[LeastSquares](
        label="G-computation",
        regression=Means,
        interacted=ols,
        additive=ols,
        cov_type="HC2",
        dist="satterthwaite",
        cov_types=SANDWICHES,
        pooled=PooledForm(Means, ols),
        function="fit_glm",
    ),
}
