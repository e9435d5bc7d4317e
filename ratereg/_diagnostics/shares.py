"""Check that the arms' shares are the same at every level of a categorical covariate.

If they are not, the covariate is probably a stratifying variable. The test needs only the cells'
means, so only the advice in a warning reads the rows.
"""

import re
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from .._base.linalg import Array, divide
from .._base.messages import Note, count, listing
from .._fitting.estimates import Estimates
from .._fitting.fitted import FittedExperiment
from .._fitting.sample import Sample
from .._fitting.suggested_strata import should_ask_for_pooling
from .._inputs.model_data import CovariateTerm, ExperimentInfo
from .covariates import pooling_options

# The chance of a warning, over all covariates, if the assignment does not depend on any of them.
FALSE_ALARM_RATE = 1e-4
# A share or a variance below this is zero but for rounding error.
_ZERO = 1e-9


def _terms_with_columns(info: ExperimentInfo) -> Iterator[tuple[CovariateTerm, slice]]:
    """Each term, with the positions of its covariate columns."""
    start = 0
    for term in info.terms:
        yield term, slice(start, start + len(term.columns))
        start += len(term.columns)


def _dummy_shares(sample: Sample) -> dict[str, Array]:
    """For each term that is coded by dummies, the dummies' means: (strata, arms, dummies)."""
    cells = sample.cells
    is_dummy = sample.dummies.tolist()
    shares = {}
    for term, span in _terms_with_columns(sample.info):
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


def _counts_if_stratified(sample: Sample, terms: list[str]) -> Array:
    """The number of rows by stratum and arm, once these terms are added to the strata."""
    data = sample.require_data("strata=")
    spans = {term.name: span for term, span in _terms_with_columns(sample.info)}
    stratum = data.stratum_codes
    for term in terms:
        for dummy in data.x[spans[term]]:
            # Renumbering the strata after each column keeps their codes from overflowing.
            stratum, _ = pd.factorize(2 * stratum + (dummy > 0.5))
    arms = len(sample.info.arms)
    cells = np.bincount(stratum * arms + data.arm, minlength=(stratum.max() + 1) * arms)
    return cells.reshape(-1, arms)


def _counts_by_level(sample: Sample, shares_by_term: list[Array]) -> Array:
    """The same counts from the cells' means, for each term by itself, which is all Dask knows."""
    levels = [np.concatenate([s, _reference_share(s)], axis=-1) for s in shares_by_term]
    shares = np.concatenate(levels, axis=-1)
    counts = np.ceil(shares * sample.info.counts[..., None]) * (shares > _ZERO)
    counts = counts.transpose(0, 2, 1).reshape(-1, len(sample.info.arms)).astype(int)
    return np.asarray(counts[counts.any(1)])


def _further_options(fitted: FittedExperiment, shares: Mapping[str, Array]) -> str:
    """The options that a fit needs besides ``strata=``, if these terms become its strata."""
    sample = fitted.original
    if sample.data is None:
        counts = _counts_by_level(sample, list(shares.values()))
    else:
        counts = _counts_if_stratified(sample, list(shares))
    is_complete = counts.all(1)
    other_columns = len(sample.info.covariates) - sum(s.shape[-1] for s in shares.values())
    options = ""
    if fitted.choices.estimator != "unadjusted" and should_ask_for_pooling(
        counts[is_complete], other_columns
    ):
        options += f" with {pooling_options(fitted)}"
    if not is_complete.all():
        options += " and, as some levels lack an arm, incomplete_strata='drop'"
        if sample.data is not None:
            options += f", which leaves out their {count(counts[~is_complete].sum(), 'row')}"
    return options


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
    option += _further_options(fitted, {term: shares[term] for term in unequal})
    yield Note(
        kind,
        f"The arms' shares differ between the levels of {listing(names)} far beyond chance. If "
        "the probability of assignment differed between those levels, the estimate or its "
        "standard error is wrong, and if the treatment affects the covariate, the estimate is "
        f"biased. Take the covariate out of the formula and, in the first case, pass {option}.",
    )
