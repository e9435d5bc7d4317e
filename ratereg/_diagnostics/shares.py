"""Check that the arms' shares are the same at every level of a categorical covariate.

If they are not, the covariate is probably a stratifying variable. The test needs only the cells'
means, so it costs no pass over the rows.
"""

import re
from collections.abc import Iterator

import numpy as np

from .._base.linalg import Array, divide
from .._base.messages import Note, listing
from .._fitting.estimates import Estimates
from .._fitting.fitted import FittedExperiment
from .._fitting.sample import Sample
from .._inputs.model_data import ExperimentInfo

# The chance of a warning, over all covariates, if the assignment does not depend on any of them.
FALSE_ALARM_RATE = 1e-4
# A share or a variance below this is zero but for rounding error.
_ZERO = 1e-9


def _dummy_shares(sample: Sample) -> dict[str, Array]:
    """For each term that is coded by dummies, the dummies' means: (strata, arms, dummies)."""
    cells = sample.cells
    is_dummy = sample.dummies.tolist()
    shares = {}
    start = 0
    for term in sample.info.terms:
        span = slice(start, start + len(term.columns))
        start = span.stop
        is_product = ":" in term.name and not term.levels
        if term.columns and all(is_dummy[span]) and not is_product:
            shares[term.name] = cells.x_means[..., span] + cells.origin[:, None, 1:-1][..., span]
    return shares


def _pearson_contributions(sample: Sample, shares: Array) -> Array:
    """Each level's part of Pearson's statistic, with strata combined by Cochran's method.

    ``shares`` holds the levels' shares of each cell, and has shape (strata, arms, levels).
    """
    design = sample.design
    weights = sample.cells.weight_sum
    size = design.counts.sum(1, keepdims=True)
    arm_shares = weights / weights.sum(1, keepdims=True)
    overall = np.einsum("st,stl->sl", arm_shares, shares)
    excess = np.einsum("st,stl->tl", size * arm_shares, shares - overall[:, None])
    variance = (size**2 / (size - 1) * arm_shares * (1 - arm_shares)).T @ (overall * (1 - overall))
    z_squared = divide(excess**2, variance, variance > _ZERO)
    return (1 - design.shares @ arm_shares) @ z_squared * (1 - design.shares @ overall)


def design_effect(sample: Sample) -> float:
    """By how much weights or clusters can inflate the variance of a covariate's mean."""
    design = sample.design
    if not design.clusters or design.mixed:
        return sample.info.weight_effect
    by_stratum = (1 + design.size_cv**2) * design.counts.sum(1) / design.units.sum(1)
    return float(design.shares @ by_stratum)


def _reference_share(dummy_shares: Array) -> Array:
    """Each cell's share of the level that has no dummy."""
    return 1 - dummy_shares.sum(-1, keepdims=True)


def _p_values(sample: Sample, shares_by_term: list[Array]) -> Array:
    """For each term, the p-value of Pearson's test that its levels are independent of the arm."""
    from scipy.special import chdtrc

    # All terms are tested in one array, in which each term's reference level follows its dummies.
    levels = []
    for shares in shares_by_term:
        levels += [shares, _reference_share(shares)]
    contributions = _pearson_contributions(sample, np.concatenate(levels, axis=-1))
    dummies = np.array([shares.shape[-1] for shares in shares_by_term])
    first_levels = (dummies + 1).cumsum() - dummies - 1
    statistics = np.add.reduceat(contributions / design_effect(sample), first_levels)
    treated_arms = len(sample.info.arms) - 1
    return np.asarray(chdtrc(dummies * treated_arms, statistics))


def _some_level_lacks_an_arm(dummy_shares: Array) -> bool:
    """Whether a stratum has one of a term's levels in some arms, but not in all."""
    for shares in (dummy_shares, _reference_share(dummy_shares)):
        if ((shares < _ZERO).any(1) & (shares > _ZERO).any(1)).any():
            return True
    return False


def _column_name(term: str) -> str:
    """The column of a term such as ``C(site)`` or ``C(site, Sum)``; any other term is unchanged."""
    return re.sub(r"^C\((\w+)(,.*)?\)$", r"\1", term)


def _strata_option(info: ExperimentInfo, names: list[str]) -> str:
    """The option that adds these terms to the fit's strata, with a value if they are columns."""
    if not all(name.isidentifier() for name in names):
        return "strata="
    if info.strata is not None:
        current = info.strata.names if info.strata.nlevels > 1 else [info.strata_name]
        return f"strata={[*current, *names]!r}"
    if len(names) == 1:
        return f"strata={names[0]!r}"
    return f"strata={names!r}"


def unequal_shares(kind: str, fitted: FittedExperiment, estimates: Estimates) -> Iterator[Note]:
    """Warn if the assignment depends on a categorical covariate far beyond chance."""
    if not fitted.info.terms:
        return
    shares = _dummy_shares(fitted.original)
    if not shares:
        return
    p_values = _p_values(fitted.original, list(shares.values()))
    bonferroni_level = FALSE_ALARM_RATE / len(shares)
    unequal = [term for term, p in zip(shares, p_values, strict=True) if p < bonferroni_level]
    if not unequal:
        return
    names = [_column_name(term) for term in unequal]
    option = _strata_option(fitted.info, names)
    if any(_some_level_lacks_an_arm(shares[term]) for term in unequal):
        option += " and, as some levels lack an arm, incomplete_strata='drop'"
    yield Note(
        kind,
        f"The arms' shares differ between the levels of {listing(names)} far beyond chance. If "
        "the probability of assignment differed between those levels, the estimate or its "
        "standard error is wrong, and if the treatment affects the covariate, the estimate is "
        f"biased. Take the covariate out of the formula and, in the first case, pass {option}.",
    )
