"""Statistics, p-values, intervals and tests, from estimates and their covariance."""

from typing import Any

import numpy as np

from .._base.linalg import Array, dot


def nan_if_zero(std_error: Array) -> Array:
    """Replace a standard error of zero by NaN, so that it yields no test or interval."""
    return np.where(std_error > 0, std_error, np.nan)


def p_value(statistic: Array, df: Array, skewness: Array) -> Array:
    """The level at which the interval of `critical_values` reaches zero.

    Without skewness this is the two-sided p-value of t; infinite df give the normal distribution.
    """
    from scipy.special import ndtr, stdtr

    # On the side that skewness lengthens, solve q + g (2q² + 1) / 6 = |t| for q.
    g = np.abs(skewness) * (skewness * statistic < 0)
    excess = np.maximum(np.abs(statistic) - g / 6, 0)
    tail = -2 * excess / (1 + np.sqrt(1 + 4 / 3 * g * excess))
    return 2 * (ndtr(tail) if np.isinf(df).all() else stdtr(df, tail))


def critical_value(alpha: float, df: Array) -> Array:
    """The half-width of an interval, in standard errors."""
    from scipy.special import ndtri, stdtrit

    if df.min() == df.max():
        quantile = ndtri(alpha / 2) if np.isinf(df.flat[0]) else stdtrit(df.flat[0], alpha / 2)
        return np.full(df.shape, -quantile)
    return -stdtrit(df, alpha / 2)


def critical_values(alpha: float, df: Array, skewness: Array) -> tuple[Array, Array]:
    """How far an interval extends below and above the estimate, in standard errors.

    The end on the side of the skewness is lengthened by the first Cornish-Fisher term.
    """
    q = critical_value(alpha, df)
    term = skewness * (2 * q**2 + 1) / 6
    return q - np.minimum(term, 0), q + np.maximum(term, 0)


def imbens_manski(alpha: float, bounds: Array, std_errors: Array) -> float:
    """The α at which two bounds' outer two-sided limits cover the parameter with ``1 - alpha``.

    This runs from ``alpha`` for equal bounds to twice that for distant ones (Imbens and Manski
    2004).
    """
    from scipy.special import ndtr, ndtri

    gap = max(bounds[1] - bounds[0], 0) / std_errors.max() if std_errors.any() else 0
    # The tail beyond the nearer limit is alpha minus the tail beyond the farther one.
    low, high = alpha / 2, alpha
    for _ in range(60):
        tail = (low + high) / 2
        low, high = (tail, high) if tail + ndtr(ndtri(tail) - gap) < alpha else (low, tail)
    return min(2 * low, 1 - 1e-12)


def contrast_covariance(r: Array, cov: Array, noise: Array) -> Array:
    """The covariance of ``r @ effects``; zero for a row whose variance is only rounding error."""
    # That is the case if two effects differ by a constant.
    varies = dot(r @ cov, r) > r**2 @ (noise**2 + 1e-14 * np.diag(cov))
    return np.asarray(r @ cov @ r.T * np.outer(varies, varies))


def t_test(r: Array, q: Array, estimate: Array, cov: Array, noise: Array, df: Array) -> Any:
    """Test each row of ``r @ effects = q``."""
    from statsmodels.stats.contrast import ContrastResults

    sd = nan_if_zero(np.sqrt(np.diag(contrast_covariance(r, cov, noise))))
    effect = r @ estimate
    t = (effect - q) / sd
    if np.isinf(df).all():
        return ContrastResults(effect=effect, statistic=t, sd=sd, distribution="norm")
    return ContrastResults(effect=effect, t=t, sd=sd, df_denom=df if np.ptp(df) else float(df[0]))


def hotelling(statistic: float, rank: int, df: float) -> tuple[float, float]:
    """Hotelling's F and its denominator df, for Wald's statistic with a covariance on ``df`` df."""
    return statistic * (df - rank + 1) / (df * rank), df - rank + 1


def wald_test(
    r: Array, q: Array, estimate: Array, cov: Array, df: float, use_f: bool, small_strata: bool
) -> Any:
    """Test all rows of ``r @ effects = q`` jointly; redundant rows add no degrees of freedom.

    With ``small_strata``, the whole covariance matrix has only ``df`` degrees of freedom.
    """
    from statsmodels.stats.contrast import ContrastResults

    length = np.linalg.norm(r, axis=1)
    r, q = r / length[:, None], q / length
    rank = int(np.linalg.matrix_rank(r))
    basis = np.linalg.svd(r)[0][:, :rank]
    if not np.allclose(basis @ (basis.T @ q), q, rtol=0, atol=1e-9 * np.abs(q).max()):
        raise ValueError("The hypotheses contradict each other. Leave one of them out.")
    deviation, deviation_cov = basis.T @ (r @ estimate - q), basis.T @ r @ cov @ r.T @ basis
    tol = 1e-13 * np.abs(deviation_cov).max()
    if np.linalg.matrix_rank(deviation_cov, tol=tol, hermitian=True) < rank:
        raise ValueError(
            "These hypotheses cannot be tested jointly: the covariance of the effects is singular "
            "(an exact fit, or fewer clusters or small strata than hypotheses). Test fewer at once."
        )
    statistic = float(deviation @ np.linalg.solve(deviation_cov, deviation))
    if not use_f:
        return ContrastResults(
            statistic=statistic, df_denom=rank, distribution="chi2", dist_args=(rank,)
        )
    f = statistic / rank
    if small_strata and np.isfinite(df):
        if df < rank - 1e-9:
            raise ValueError(
                f"{rank} hypotheses cannot be tested jointly: the covariance is estimated between "
                f"small strata, with only {df:.3g} degrees of freedom. Test fewer at once."
            )
        f, df = hotelling(statistic, rank, df)
    result = ContrastResults(F=f, df_num=rank, df_denom=df)
    if np.isinf(df):
        from scipy.special import chdtrc

        result.pvalue = np.asarray(chdtrc(rank, statistic))
    return result
