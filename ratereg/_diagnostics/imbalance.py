"""Check that no numeric covariate differs between the arms far beyond chance.

A covariate that does is probably affected by the treatment. The test needs only the cells' means
and sums of squares, so it costs no pass over the rows. `shares` has the check of dummies.
"""

from collections.abc import Iterator

import numpy as np

from .._base.linalg import Array, divide
from .._base.messages import Note, named
from .._fitting.estimates import Estimates
from .._fitting.fitted import FittedExperiment
from .._fitting.sample import Sample
from .._regression.residuals import minus_control
from .shares import design_effect

# Chance gives a difference of this many standard errors to one covariate in 1.7 million. The limit
# is this high because a model can have hundreds of columns, whose means are not quite normal.
MAX_Z = 5


def _is_far(sample: Sample, differences: Array, unit_variances: Array) -> Array:
    """Which of the (effects, covariates) differences are large, given each cell's variances."""
    of_means = unit_variances / sample.cells.counts[..., None]
    variance = sample.design.effect_variances(of_means)[0] * design_effect(sample)
    return np.asarray(differences**2 > MAX_Z**2 * variance)


def _is_consistent(sample: Sample, in_strata: Array, differences: Array) -> Array:
    """Which differences are also large beside their variation from one stratum to the next.

    A covariate that a group of units shares, such as their teacher's experience, differs between
    the arms by more than the number of units explains, but in no one direction.
    """
    shares = sample.design.shares[:, None, None]
    strata = len(in_strata)
    variance = ((shares * (in_strata - differences)) ** 2).sum(0) * strata / (strata - 1)
    return np.asarray(differences**2 > MAX_Z**2 * variance)


def _imbalanced_columns(sample: Sample) -> Array:
    """The positions of the covariates whose means differ between arms, within any strata."""
    cells = sample.cells
    in_strata = minus_control(cells.x_means)
    differences = sample.design.combine_strata(in_strata)[0]
    # Under randomization, every arm has the variance of its whole stratum.
    size = cells.counts.sum(1)[:, None, None]
    sd = sample.whitening.sd
    if len(sd) == 1:
        # Dividing by the common SD saves arrays with a value for each cell and covariate.
        is_far = _is_far(sample, divide(differences, sd, sd > 0), size / (size - 1))
    else:
        is_far = _is_far(sample, differences, sd[:, None] ** 2 * size / (size - 1))
    if not is_far.any():
        return np.empty(0, int)
    # One outlier in a small arm passes that test by chance, but fails with the arms' own variances.
    size = cells.counts[..., None]
    own_variances = cells.x_squares / cells.weight_sum[..., None] * divide(size, size - 1, size > 1)
    is_far &= _is_far(sample, differences, own_variances)
    if len(in_strata) > 1:
        is_far &= _is_consistent(sample, in_strata, differences)
    return np.flatnonzero(is_far.any(0) & ~sample.whitening.constant.all(0))


def imbalanced_covariates(
    kind: str, fitted: FittedExperiment, estimates: Estimates
) -> Iterator[Note]:
    """Warn of covariates that differ between the arms far beyond chance."""
    if not fitted.info.covariates:
        return
    columns = _imbalanced_columns(fitted.original)
    if len(columns) == 0:
        return
    covariates = named("covariate", [fitted.info.covariates[k] for k in columns])
    yield Note(
        kind,
        f"The arms differ in the {covariates} far beyond chance. If the treatment affects a "
        "covariate, adjusting for that covariate gives a biased estimate, which is not the average "
        "treatment effect: take it out of the formula. If the covariate was measured before the "
        "assignment, check how the treatment was assigned and coded, and which rows were lost.",
    )
