"""The populations on which the source papers ran their simulations.

Each population is returned as ``(y0, y1, exog)``, the first arguments of `ratereg.simulate`.
"""

import numbers
from typing import Any

import numpy as np

from ._base.linalg import Array
from ._base.options import Seed, check_seed, choose

__all__ = ["chang_middleton_aronow", "chiang_matsushita_otsu", "lei_ding", "worst_case_errors"]


def _check_integer(name: str, value: Any, low: int, high: float = np.inf) -> None:
    if not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
        limit = f"from {low} to {high}" if np.isfinite(high) else f"from {low}"
        raise ValueError(f"{name}={value!r} is not valid. Give a whole number {limit}.")


def chang_middleton_aronow(scheme: int, dgp: int, n: int = 24) -> tuple[Array, Array, Array]:
    """DGP ``scheme.dgp`` of Chang, Middleton and Aronow (2021), who treat 8 of 24 units.

    The covariates of unit i are the ``i / (n + 1)`` quantiles of two distributions. The unit's
    outcomes are multiples of h, its leverage in the uncentred covariates without a constant,
    standardised with divisor ``n - 1``. The average treatment effect is zero.

    Parameters
    ----------
    scheme : {1, 2, 3, 4}
        The two covariates are, in that order: Beta(0.5, 0.5) and triangular; Beta(2, 5) and normal;
        uniform and its square in reverse order; uniform and its square.
    dgp : {1, 2, 3}
        ``(y0, y1)`` is ``(0, 2h)``, ``(-h, h)`` or ``(h, h)``.
    n : int, default 24

    Returns
    -------
    y0, y1 : ndarray of shape (n,)
    exog : ndarray of shape (n, 2)

    Examples
    --------
    >>> from ratereg import populations
    >>> y0, y1, exog = populations.chang_middleton_aronow(scheme=2, dgp=1)
    >>> exog.shape
    (24, 2)
    """
    from scipy import stats

    _check_integer("scheme", scheme, 1, 4)
    _check_integer("dgp", dgp, 1, 3)
    _check_integer("n", n, 4)
    u = np.arange(1, n + 1) / (n + 1)
    schemes = {
        1: (stats.beta.ppf(u, 0.5, 0.5), stats.triang.ppf(u, 0.5)),
        2: (stats.beta.ppf(u, 2, 5), stats.norm.ppf(u)),
        3: (u, u[::-1] ** 2),
        4: (u, u**2),
    }
    exog = np.column_stack(schemes[scheme])
    basis, _ = np.linalg.qr(exog)
    leverage = (basis**2).sum(1)
    h = (leverage - leverage.mean()) / leverage.std(ddof=1)
    if dgp == 1:
        return np.zeros(len(h)), 2 * h, exog
    if dgp == 2:
        return -h, h, exog
    return h, h.copy(), exog


def worst_case_errors(exog: Any) -> Array:
    """The errors that maximise the bias of OLS for these covariates (Lei and Ding 2021, (16)).

    The errors are the residuals from regressing the leverages on a constant and the covariates,
    scaled to a mean square of one. The papers use these errors for ``y0``, and double them for
    ``y1``.

    Parameters
    ----------
    exog : array_like of shape (n, p)

    Returns
    -------
    ndarray of shape (n,)

    Examples
    --------
    >>> from ratereg import populations
    >>> populations.worst_case_errors([[1], [2], [3], [4], [5]]).round(2).tolist()
    [1.2, -0.6, -1.2, -0.6, 1.2]
    """
    from scipy.linalg import orth

    x = np.asarray(exog, dtype=float).reshape(len(exog), -1)
    x = x - x.mean(0)
    scale = np.where(x.any(0), x.std(0), 1)
    basis = orth(x / scale, rcond=1e-10)
    leverage = (basis**2).sum(1)
    residual = leverage - leverage.mean() - basis @ (basis.T @ leverage)
    if residual.std() <= 1e-10 * leverage.mean():
        raise ValueError(
            "The leverages are linear in these covariates (as with one categorical), so OLS has no "
            "leading bias to maximise. Add a covariate."
        )
    return residual / residual.std()


def _draw_t(rng: np.random.Generator, df: float, shape: tuple[int, int]) -> Array:
    """Draw from Student's t distribution, or from the normal if ``df`` is infinite."""
    return rng.standard_normal(shape) if np.isinf(df) else rng.standard_t(df, shape)


def _draw_exog(p: int, n: int, df: float, seed: Seed) -> tuple[Array, list[np.random.Generator]]:
    """Draw the covariates, and return them with two further independent generators.

    The covariates are drawn column by column, so a smaller p gives the first columns of a larger p.
    """
    _check_integer("n", n, 4)
    _check_integer("p", p, 1, n - 2)
    if not df > 0:
        raise ValueError(f"df={df!r} is not valid. Give a positive number, or np.inf (normal).")
    seeds = np.random.SeedSequence(check_seed(seed)).spawn(3)
    exog_rng, *other_rngs = [np.random.default_rng(child) for child in seeds]
    return _draw_t(exog_rng, df, (p, n)).T, other_rngs


def lei_ding(
    p: int, *, n: int = 2000, df: float = 2, errors: str = "worst", seed: Seed = None
) -> tuple[Array, Array, Array]:
    """The population of Lei and Ding (2021), section 4, who treat a fifth of the units.

    The outcomes are the errors, with no linear term in the covariates. For a given seed, a smaller
    ``p`` gives the first columns of a larger ``p``.

    Parameters
    ----------
    p : int
        The number of covariates.
    n : int, default 2000
    df : float, default 2
        The degrees of freedom of the independent t covariates; ``np.inf`` gives normal covariates.
    errors : {"worst", "normal", "t2", "t1"}, default "worst"
        `worst_case_errors`, or independent draws for each unit and arm.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    y0, y1 : ndarray of shape (n,)
    exog : ndarray of shape (n, p)

    Examples
    --------
    >>> from ratereg import populations
    >>> y0, y1, exog = populations.lei_ding(10, n=200, seed=0)
    >>> exog.shape
    (200, 10)
    """
    error_df = {"normal": np.inf, "t2": 2, "t1": 1}
    errors = choose("errors", errors, ["worst", *error_df])
    exog, (rng, _) = _draw_exog(p, n, df, seed)
    if errors == "worst":
        worst = worst_case_errors(exog)
        return worst, 2 * worst, exog
    y0, y1 = _draw_t(rng, error_df[errors], (2, n))
    return y0, y1, exog


def chiang_matsushita_otsu(
    p: int, *, n: int = 500, df: float = 3, errors: str = "worst", seed: Seed = None
) -> tuple[Array, Array, Array]:
    """The population of Chiang, Matsushita and Otsu (2023), section 5.

    The outcomes are ``exog @ b`` plus errors, with standard normal b. For a given seed, a smaller
    ``p`` gives the first columns of ``exog`` and the first entries of b. A fifth of the units are
    treated in the paper.

    Parameters
    ----------
    p, n, df, seed
        As in `lei_ding`, with the defaults ``n=500`` and ``df=3``.
    errors : {"worst", "normal"}, default "worst"
        `worst_case_errors`, or one standard normal draw for both outcomes of a unit.

    Returns
    -------
    y0, y1 : ndarray of shape (n,)
    exog : ndarray of shape (n, p)

    Examples
    --------
    >>> from ratereg import populations
    >>> y0, y1, exog = populations.chiang_matsushita_otsu(25, seed=0)
    >>> exog.shape
    (500, 25)
    """
    errors = choose("errors", errors, ["worst", "normal"])
    exog, (error_rng, slope_rng) = _draw_exog(p, n, df, seed)
    signal = exog @ slope_rng.standard_normal(p)
    if errors == "worst":
        worst = worst_case_errors(exog)
        return signal + worst, signal + 2 * worst, exog
    error = error_rng.standard_normal(n)
    return signal + error, signal + error, exog
