"""What the counts of strata by arm say about a call that a message might suggest.

A suggested call must not raise a warning of its own, so each function here foresees one.
"""

from .._base.linalg import Array

# This is ten times the level at which a fit warns of unequal shares, because the fit's test is not
# exactly this one if it has clusters or weights.
_UNEQUAL_SHARES_LEVEL = 1e-3
# Slopes are fitted well in each stratum only if every cell has this many units for each parameter,
# and the strata are few: among many, some usually have a covariate that barely varies in an arm.
_UNITS_PER_PARAMETER = 5
_FEW_STRATA = 10


def shares_differ(units: Array) -> bool:
    """Whether the arms' shares differ between the strata far beyond chance.

    Pearson's test finds differences that are spread over the strata, and a binomial test of each
    cell finds one stratum that differs from many others.
    """
    from scipy.special import bdtr, chdtrc

    strata, arms = units.shape
    sizes = units.sum(1, keepdims=True)
    shares = units.sum(0) / units.sum()
    expected = sizes * shares
    statistic = ((units - expected) ** 2 / expected).sum()
    pearson = chdtrc((strata - 1) * (arms - 1), statistic)
    # If one arm has too many of a stratum's units, another has too few, so one tail is enough.
    bonferroni = bdtr(units, sizes, shares).min() * units.size
    return bool(min(pearson, bonferroni) < _UNEQUAL_SHARES_LEVEL)


def should_ask_for_pooling(units: Array, columns: int) -> bool:
    """Whether separate slopes for ``columns`` covariates may be the default, and would be noisy."""
    if columns == 0 or len(units) < 2 or units.min() < 2:
        return False
    return bool(len(units) > _FEW_STRATA or units.min() < _UNITS_PER_PARAMETER * (columns + 1))


def drops_most_rows(counts: Array) -> bool:
    """Whether the strata that lack an arm hold over half of the rows."""
    return bool(2 * counts[~counts.all(1)].sum() > counts.sum())
