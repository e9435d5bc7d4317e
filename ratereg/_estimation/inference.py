"""Statistics, p-values, intervals and tests, from estimates and their covariance."""

from typing import Any

import numpy as np

from .._base.linalg import Array, dot


def nan_if_zero(std_error: Array) -> Array:
    """Replace a standard error of zero by NaN, so that it yields no test or interval."""
    return np.where(std_error > 0, std_error, np.nan)


def p_value(statistic: Array, df: Array) -> Array:
    """The two-sided p-value of a t statistic; infinite df give the normal distribution."""
    from scipy.special import ndtr, stdtr

    tail = -np.abs(statistic)
    return 2 * (ndtr(tail) if np.isinf(df).all() else stdtr(df, tail))


def critical_value(alpha: float, df: Array) -> Array:
    """The half-width of an interval, in standard errors."""
    from scipy.special import ndtri, stdtrit

    if df.min() == df.max():
        quantile = ndtri(alpha / 2) if np.isinf(df.flat[0]) else stdtrit(df.flat[0], alpha / 2)
        return np.full(df.shape, -quantile)
    return -stdtrit(df, alpha / 2)


def t_test(r: Array, q: Array, estimate: Array, cov: Array, noise: Array, df: Array) -> Any:
    """Test each row of ``r @ effects = q``."""
    from statsmodels.stats.contrast import ContrastResults

    variance = dot(r @ cov, r)
    # If two effects differ by a constant, the variance of their difference is only rounding error.
    floor = r**2 @ (noise**2 + 1e-14 * np.diag(cov))
    sd = nan_if_zero(np.sqrt(np.where(variance > floor, variance, 0)))
    effect = r @ estimate
    t = (effect - q) / sd
    if np.isinf(df).all():
        return ContrastResults(effect=effect, statistic=t, sd=sd, distribution="norm")
    return ContrastResults(effect=effect, t=t, sd=sd, df_denom=df if np.ptp(df) else float(df[0]))


def wald_test(r: Array, q: Array, estimate: Array, cov: Array, df: float, use_f: bool) -> Any:
    """Test all rows of ``r @ effects = q`` jointly; redundant rows add no degrees of freedom."""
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
            "(an exact fit, or fewer clusters or pairs than hypotheses). Test fewer at once."
        )
    statistic = float(deviation @ np.linalg.solve(deviation_cov, deviation))
    if not use_f:
        return ContrastResults(
            statistic=statistic, df_denom=rank, distribution="chi2", dist_args=(rank,)
        )
    result = ContrastResults(F=statistic / rank, df_num=rank, df_denom=df)
    if np.isinf(df):
        from scipy.special import chdtrc

        result.pvalue = np.asarray(chdtrc(rank, statistic))
    return result
