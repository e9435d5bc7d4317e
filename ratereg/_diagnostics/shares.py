"""Check that the arms' shares are the same at every level of a categorical covariate.

If they are not, the covariate is probably a stratifying variable. The test needs only the cells'
means, so it costs no pass over the rows.
"""

import re
from collections.abc import Iterator

import numpy as np

from .._base.linalg import Array, divide
from .._base.messages import listing
from .._fitting.estimates import Estimates
from .._fitting.fitted import FittedExperiment
from .._fitting.sample import Sample
from .._inputs.model_data import ExperimentInfo

# The chance of a warning, over all covariates, if the assignment does not depend on any of them.
FALSE_ALARM_RATE = 1e-4


def _dummy_shares(sample: Sample) -> dict[str, Array]:
    """For each term that is coded by dummies, its levels' shares: (strata, arms, levels)."""
    cells, info = sample.cells, sample.info
    is_dummy, shares, start = sample.dummies.tolist(), {}, 0
    for name, columns, levels, _ in info.terms:
        span, start = slice(start, start + len(columns)), start + len(columns)
        if columns and all(is_dummy[span]) and (levels or ":" not in name):
            shares[name] = cells.x_means[..., span] + cells.origin[:, None, 1:-1][..., span]
    return shares


def _squared_z_scores(sample: Sample, shares: Array) -> Array:
    """Each dummy's part of Pearson's statistic, with strata combined by Cochran's method."""
    design, weights = sample.design, sample.cells.weight_sum
    size, total = design.counts.sum(1, keepdims=True), weights.sum(1, keepdims=True)
    arm_shares = weights / total
    overall = np.einsum("st,stl->sl", arm_shares, shares)
    excess = np.einsum("st,stl->tl", size * arm_shares, shares - overall[:, None])
    variance = (size**2 / (size - 1) * arm_shares * (1 - arm_shares)).T @ (overall * (1 - overall))
    z_squared = divide(excess**2, variance, variance > 1e-9)
    return (1 - design.shares @ arm_shares) @ z_squared * (1 - design.shares @ overall)


def _design_effect(sample: Sample) -> float:
    """By how much weights or clusters can inflate the variance of a share."""
    design = sample.design
    if not design.clusters or design.mixed:
        return sample.info.weight_effect
    return float(
        design.shares @ ((1 + design.size_cv**2) * design.counts.sum(1) / design.units.sum(1))
    )


def _strata_option(info: ExperimentInfo, names: list[str]) -> str:
    """The option that adds these terms to the fit's strata, with a value if they are columns."""
    if not all(name.isidentifier() for name in names):
        return "strata="
    if info.strata is None:
        return f"strata={names if names[1:] else names[0]!r}"
    current = info.strata.names if info.strata.nlevels > 1 else [info.strata_name]
    return f"strata={[*current, *names]!r}"


def unequal_shares(fitted: FittedExperiment, result: Estimates) -> Iterator[str]:
    """Warn if the assignment depends on a categorical covariate far beyond chance."""
    sample = fitted.original
    if not (sample.info.terms and (terms := _dummy_shares(sample))):
        return
    from scipy.special import chdtrc

    # Each term's reference level follows its dummies.
    levels = [part for own in terms.values() for part in (own, 1 - own.sum(-1, keepdims=True))]
    df = np.array([own.shape[-1] for own in terms.values()])
    parts = _squared_z_scores(sample, np.concatenate(levels, axis=-1)) / _design_effect(sample)
    statistics = np.add.reduceat(parts, (df + 1).cumsum() - df - 1)
    unlikely = chdtrc(df * len(result.terms), statistics) < FALSE_ALARM_RATE / len(terms)
    if unlikely.any():
        names = [
            re.sub(r"^C\((\w+)(,.*)?\)$", r"\1", name)
            for name in np.array([*terms])[unlikely].tolist()
        ]
        option = _strata_option(sample.info, names)
        flagged = (part for k in np.flatnonzero(unlikely) for part in levels[2 * k : 2 * k + 2])
        if any(((own < 1e-9).any(1) & (own > 1e-9).any(1)).any() for own in flagged):
            option += " and, as some levels lack an arm, incomplete_strata='drop'"
        yield (
            f"The arms' shares differ between the levels of {listing(names)} far beyond chance. If "
            "the probability of assignment differed between those levels, the estimate or its "
            "standard error is wrong, and if the treatment affects the covariate, the estimate is "
            f"biased. Take the covariate out of the formula and, in the first case, pass {option}."
        )
