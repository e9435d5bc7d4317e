"""Variances under individual randomization, from the `Solution` and the second pass's sums.

`covariance` returns each stratum's covariance of the effects, which are treated minus control.
"""

import itertools
from typing import NamedTuple

import numpy as np

from .._base.linalg import Array, contract, diagonal, transpose
from ..solver import Solution
from .residuals import minus_control, slope_maps
from .second_pass import Sums, VarianceWeights


class CovType(NamedTuple):
    """A variance ``Σ k_i e_i²``: its family (HC, LD, BC or db) and its number, as in HC0 to HC3."""

    family: str
    number: int

    @property
    def weighting(self) -> VarianceWeights:
        """The factor of k_i that varies within a cell."""
        return VarianceWeights(sandwich=self.family in ("HC", "BC"), power=max(self.number - 1, 0))


COV_TYPES = {
    **{f"HC{number}": CovType("HC", number) for number in range(4)},
    **{f"LD-HC{number}": CovType("LD", number) for number in range(4)},
    "BC-HC2": CovType("BC", 2),
    "BC-HC3": CovType("BC", 3),
    "dbHC3": CovType("db", 3),
}
# The standard errors that are valid for any least-squares fit, whatever the design.
SANDWICHES = ("HC0", "HC1", "HC2", "HC3")


def differences(arms: int) -> Array:
    """The contrasts of each treated arm with the control, of shape (arms - 1, arms)."""
    return np.eye(arms)[1:] - np.eye(arms)[0]


def pairwise(arms: int) -> Array:
    """The contrasts of all pairs of arms, starting with the pairs that include the control."""
    eye = np.eye(arms)
    return np.array([eye[t] - eye[s] for s, t in itertools.combinations(range(arms), 2)])


def cell_scale(solution: Solution, kind: CovType, use_correction: bool) -> Array:
    """The factor of k_i that is constant within a cell, of shape (strata, arms)."""
    size = solution.size
    if kind.weighting.sandwich:
        if kind.number == 1:
            residual_df = np.maximum(solution.n - solution.model_rank, 1)
            return np.ones(size.shape) * (solution.n / residual_df)
        return np.ones(size.shape)
    if kind.number == 1:
        return 1 / (size * (size - solution.rank))
    if use_correction or kind.number == 0:
        return 1 / (size * (size - 1))
    return 1 / size**2


def _to_effects(cov: Array) -> Array:
    """The covariance of the effects, from the covariance of the arm means."""
    return cov[:, 1:, 1:] - cov[:, 1:, :1] - cov[:, :1, 1:] + cov[:, :1, :1]


def independent_covariance(variances: Array) -> Array:
    """The covariance of the effects, if the arm means are independent with these variances."""
    return variances[:, 1:, None] * np.eye(variances.shape[1] - 1) + variances[:, :1, None]


def covariance(
    solution: Solution, sums: Sums, kind: CovType, use_correction: bool, shift: Array
) -> tuple[Array, Array]:
    """The covariance of the effects, and the strata where LD-HC3 replaced an invalid dbHC3.

    dbHC3 is invalid if it is not positive definite. ``shift`` is each effect's estimate minus its
    OLS estimate. BC-HC2 and BC-HC3 subtract the shift from that arm's residuals (Chang, Middleton
    and Aronow's preprint, section 5).
    """
    scale = cell_scale(solution, kind, use_correction)
    no_fallback = np.zeros(len(scale), bool)
    if kind.weighting.sandwich:
        return _sandwich_covariance(solution, sums, kind, scale, shift), no_fallback
    # Lei and Ding (2021), equation (10).
    ld_cov = independent_covariance(scale * sums.squares[..., kind.weighting.power])
    if kind.family == "LD":
        return ld_cov, no_fallback
    return _debiased_covariance(solution, sums, ld_cov)


def _sandwich_covariance(
    solution: Solution, sums: Sums, kind: CovType, scale: Array, shift: Array
) -> Array:
    """The HC or BC covariance of the effects."""
    # The third axis is the power of the residual e: 0, 1 or 2.
    by_power = sums.sandwich[:, :, kind.weighting.power]
    meat = by_power[:, :, 2] * scale[..., None, None]
    if kind.family == "BC":
        # In each treated arm, e² becomes (e - shift)².
        shift = shift[..., None, None]
        meat[:, 1:] += shift * (shift * by_power[:, 1:, 0] - 2 * by_power[:, 1:, 1])
    cov = independent_covariance(meat[..., 0, 0])
    if not solution.interacted:
        # Through the common slopes, every row also enters the means of the other arms.
        _, to_effects = slope_maps(solution)
        cross = minus_control(meat[..., 0, 1:]) @ transpose(to_effects)
        via_slopes = to_effects @ meat[..., 1:, 1:].sum(1) @ transpose(to_effects)
        cov += cross + transpose(cross) + via_slopes
    return cov


def _debiased_covariance(solution: Solution, sums: Sums, ld_cov: Array) -> tuple[Array, Array]:
    """The dbHC3 covariance, given that of LD-HC3, and the strata that fall back to LD-HC3."""
    cov = ld_cov + _to_effects(_second_order(solution, sums))
    min_eigenvalue = cov[:, 0, 0] if cov.shape[1] == 1 else np.linalg.eigvalsh(cov)[:, 0]
    # Where the outcome is constant in an arm, rounding error must not decide the sign.
    largest_variance = diagonal(ld_cov).max(1)
    noise = solution.noise**2
    invalid = min_eigenvalue <= noise + 1e-14 * largest_variance
    # A fallback is not reported if LD-HC3 is itself only rounding error.
    fallback = invalid & (largest_variance > noise)
    return np.where(invalid[:, None, None], ld_cov, cov), fallback


def _second_order(solution: Solution, sums: Sums) -> Array:
    """The double sums of Chiang, Matsushita and Otsu (2023), section 3.2, in O(p²)."""
    n = solution.n
    size = solution.size
    moments = sums.moment.reshape(*size.shape, -1)
    products = contract("gsi,gti->gst", moments, moments)
    variances = (diagonal(products) - sums.moment_diagonal) * ((n - size) / size**2) ** 2
    products /= size[:, :, None] * size[:, None, :]
    diagonal(products)[...] = variances
    return products / n[..., None] ** 2
