"""Statistics, p-values, intervals and tests, from estimates and their covariance."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from .._base.linalg import Array, divide, dot

# SciPy and statsmodels are slow to import, so each function imports what it needs of them.
if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults


def nan_if_zero(std_error: Array) -> Array:
    """Replace a standard error of zero by NaN, so that it yields no test or interval."""
    return np.where(std_error > 0, std_error, np.nan)


def p_value(statistic: Array, df: Array, skewness: Array) -> Array:
    """The level at which the interval of `critical_values` reaches zero.

    Without skewness this is the two-sided p-value of t; infinite df give the normal distribution.
    """
    from scipy.special import ndtr, stdtr

    # On the side that skewness lengthens, solve q + g (2q² + 1) / 6 = |t| for q.
    on_long_side = skewness * statistic < 0
    g = np.abs(skewness) * on_long_side
    excess = np.maximum(np.abs(statistic) - g / 6, 0)
    tail = -2 * excess / (1 + np.sqrt(1 + 4 / 3 * g * excess))
    return 2 * (ndtr(tail) if np.isinf(df).all() else stdtr(df, tail))


def one_sided_p_values(statistic: Array, df: Array, skewness: Array) -> tuple[Array, Array]:
    """The one-sided levels at which the lower and the upper confidence limit reach zero."""
    nearer_end = p_value(statistic, df, skewness) / 2
    is_above = statistic > 0
    greater = np.where(is_above, nearer_end, 1 - nearer_end)
    less = np.where(is_above, 1 - nearer_end, nearer_end)
    return greater, less


def _t_quantile(level: float, df: Array) -> Array:
    """The quantiles of Student's t; of the normal distribution where the df are infinite."""
    from scipy.special import betaln, ndtri, stdtr, stdtrit

    quantile = np.full(df.shape, ndtri(level))
    is_t = ~np.isinf(df)
    if is_t.any():
        df = df[is_t]
        rough = stdtrit(df, level)
        # Older versions of SciPy give only about eight digits, so one Newton step follows.
        log_density = -betaln(0.5, df / 2) - (df + 1) / 2 * np.log1p(rough**2 / df)
        density = np.exp(log_density) / np.sqrt(df)
        quantile[is_t] = rough - divide(stdtr(df, rough) - level, density, density > 0)
    return quantile


def critical_value(alpha: float, df: Array) -> Array:
    """The half-width of an interval, in standard errors."""
    # Student's quantile is slow, so it is computed only once if all df are equal.
    if df.min() == df.max():
        return np.full(df.shape, -_t_quantile(alpha / 2, df.ravel()[:1]))
    return -_t_quantile(alpha / 2, df)


def critical_values(alpha: float, df: Array, skewness: Array) -> tuple[Array, Array]:
    """How far an interval extends below and above the estimate, in standard errors.

    The end on the side of the skewness is lengthened by the first Cornish-Fisher term.
    """
    q = critical_value(alpha, df)
    term = skewness * (2 * q**2 + 1) / 6
    return q - np.minimum(term, 0), q + np.maximum(term, 0)


def detectable_multiple(power: float, alpha: float, df: Array) -> Array:
    """The effect that a two-sided test detects with this power, in standard errors."""
    # The quantile at ``power`` is the critical value of a two-sided level of 2 (1 - power).
    return critical_value(alpha, df) + critical_value(2 * (1 - power), df)


def contrast_covariance(r: Array, cov: Array, noise: Array) -> Array:
    """The covariance of ``r @ effects``; zero for a row whose variance is only rounding error."""
    # That is the case if two effects differ by a constant.
    varies = dot(r @ cov, r) > r**2 @ (noise**2 + 1e-14 * np.diag(cov))
    return np.asarray(r @ cov @ r.T * np.outer(varies, varies))


def t_test(
    r: Array, q: Array, estimate: Array, cov: Array, noise: Array, df: Array
) -> "ContrastResults":
    """Test each row of ``r @ effects = q``; ``noise`` is each effect's rounding error."""
    from statsmodels.stats.contrast import ContrastResults

    sd = nan_if_zero(np.sqrt(np.diag(contrast_covariance(r, cov, noise))))
    effect = r @ estimate
    t = (effect - q) / sd
    if np.isinf(df).all():
        return ContrastResults(effect=effect, statistic=t, sd=sd, distribution="norm")
    df_denom = df if np.ptp(df) else float(df[0])
    return ContrastResults(effect=effect, t=t, sd=sd, df_denom=df_denom)


def allow_for_skewness(test: "ContrastResults", df: Array, skewness: Array) -> None:
    """Give a result of `t_test` the p-values and the intervals of ``dist="skew"``."""
    test.pvalue = p_value(np.ravel(test.tvalue), df, skewness).squeeze()
    # The summaries call conf_int. A subclass that overrode it would have to import statsmodels with
    # this module or, if defined in a function, could not be pickled.
    test.conf_int = partial(_skewed_conf_int, test.effect, np.ravel(test.sd), df, skewness)


def _skewed_conf_int(
    effect: Array, sd: Array, df: Array, skewness: Array, alpha: float = 0.05
) -> Array:
    """The lower and upper confidence limit of each contrast."""
    below, above = critical_values(alpha, df, skewness)
    return np.column_stack([effect - below * sd, effect + above * sd])


def hotelling(statistic: float, rank: int, df: float) -> tuple[float, float]:
    """Hotelling's F and its denominator df, for Wald's statistic with a covariance on ``df`` df."""
    return statistic * (df - rank + 1) / (df * rank), df - rank + 1


def _wald_statistic(r: Array, q: Array, estimate: Array, cov: Array) -> tuple[float, int]:
    """Wald's statistic for ``r @ effects = q``, and the number of independent rows of ``r``."""
    length = np.linalg.norm(r, axis=1)
    r = r / length[:, None]
    q = q / length
    rank = int(np.linalg.matrix_rank(r))
    # The values that r @ effects can take are spanned by the leading left singular vectors.
    left_vectors, _, _ = np.linalg.svd(r)
    basis = left_vectors[:, :rank]
    if not np.allclose(basis @ (basis.T @ q), q, rtol=0, atol=1e-9 * np.abs(q).max()):
        raise ValueError("The hypotheses contradict each other. Leave one of them out.")
    deviation = basis.T @ (r @ estimate - q)
    deviation_cov = basis.T @ r @ cov @ r.T @ basis
    tol = 1e-13 * np.abs(deviation_cov).max()
    if np.linalg.matrix_rank(deviation_cov, tol=tol, hermitian=True) < rank:
        raise ValueError(
            "These hypotheses cannot be tested jointly: the covariance of the effects is singular "
            "(an exact fit, or fewer clusters or small strata than hypotheses). Test fewer at once."
        )
    return float(deviation @ np.linalg.solve(deviation_cov, deviation)), rank


def wald_test(
    r: Array, q: Array, estimate: Array, cov: Array, df: float, use_f: bool, small_strata: bool
) -> "ContrastResults":
    """Test all rows of ``r @ effects = q`` jointly; redundant rows add no degrees of freedom.

    With ``small_strata``, the whole covariance matrix has only ``df`` degrees of freedom.
    """
    from statsmodels.stats.contrast import ContrastResults

    statistic, rank = _wald_statistic(r, q, estimate, cov)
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

        # With infinite df, rank times F is chi-squared, a limit that SciPy's F may not compute.
        result.pvalue = np.asarray(chdtrc(rank, statistic))
    return result
