"""The between-stratum variance estimate, for strata in which some arm has a single unit."""

import numpy as np

from .._base.linalg import Array


def between_strata(shares: Array, small: Array, effects: Array) -> tuple[Array, float]:
    """The small strata's scores, and the degrees of freedom of their sum of squares.

    The scores have the shape (assignments, small strata, effects). The sum of their outer products
    is the small strata's part of the covariance of the effects.

    Parameters
    ----------
    shares, small : ndarray of shape (strata,)
        Each stratum's share of the experiment, and whether the stratum is small.
    effects : ndarray of shape (assignments, strata, effects)
    """
    size = shares[small]
    small_effects = effects[:, small]
    total = size.sum()
    count = len(size)
    centre = _weighted_mean(size / total, small_effects)
    df = count - 1.0
    if count > 1 and np.ptp(size) <= 1e-12 * size[0]:
        # The strata are of equal size, so this is the usual variance of a mean.
        weights = np.full(count, total**2 / (count * (count - 1)))
    elif 2 * size.max() < total * (1 - 1e-12):
        # Pashley and Miratrix (2021), who need every stratum to be less than half of the total.
        c = size**2 / (total - 2 * size)
        weights = total**2 * c / (total + c.sum())
        df = c.sum() ** 2 / (c @ c) - 1
    else:
        # Compare each stratum with the estimate from all other strata, which is conservative.
        centre = _weighted_mean(shares, effects)
        weights = (size / (1 - size)) ** 2
    return np.sqrt(weights)[:, None] * (small_effects - centre), max(df, 1.0)


def between_pairs(shares: Array, effects: Array) -> tuple[Array, float]:
    """`between_strata` for matched pairs of clusters, as in estimatr."""
    pairs = len(shares)
    weighted = shares[:, None] * effects
    weighted -= weighted.mean(1, keepdims=True)
    return weighted * np.sqrt(pairs / (pairs - 1)), pairs - 1.0


def _weighted_mean(shares: Array, effects: Array) -> Array:
    """The mean of the effects over the strata, of shape (assignments, 1, effects)."""
    return np.einsum("s,bse->be", shares, effects)[:, None]
