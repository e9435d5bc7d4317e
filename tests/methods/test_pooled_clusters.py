"""The degrees of freedom of pooled slopes in a cluster-randomized trial."""

import numpy as np
import pandas as pd
import pytest
from helpers import quiet
from literal_designs import LiteralPooled
from numpy.testing import assert_allclose

import ratereg

# The numbers of control and treated clusters in each stratum.
LARGE = [(3, 4), (5, 2), (4, 4)]
PAIRS = [(1, 1)] * 5


def trial(strata):
    rng = np.random.default_rng(0)
    cells = [(s, z) for s, sizes in enumerate(strata) for z in (0, 1) for _ in range(sizes[z])]
    clusters = pd.DataFrame(cells, columns=["s", "z"]).rename_axis("c").reset_index()
    data = clusters.loc[clusters.index.repeat(rng.integers(3, 9, len(clusters)))]
    x = rng.normal(size=len(data))
    y = x + rng.normal(size=len(clusters))[data.c] + rng.normal(size=len(data))
    return data.assign(x=x, y=y).reset_index(drop=True)


@quiet
@pytest.mark.parametrize("strata", [LARGE, LARGE + PAIRS])
def test_t_has_one_df_fewer_than_the_clusters_of_each_large_stratum(strata):
    data = trial(strata)
    res = ratereg.fit("y ~ z + x", data, strata="s", cluster="c", slopes="pooled", cov_type="CR1")
    # As for CR1 in Stata and estimatr. The formula for units would take one off for each arm.
    df = 22 - 3
    if len(small := data.s[data.s >= len(LARGE)].value_counts()):
        # Pashley and Miratrix's weights, for the pairs.
        c = small**2 / (small.sum() - 2 * small)
        df += c.sum() ** 2 / (c @ c) - 1
    assert res.dist == "t"
    assert_allclose([res.df["z"], res.df_resid], df)


@quiet
def test_welchs_df_count_the_clusters_of_each_cell():
    data = trial(LARGE)
    res = ratereg.fit("y ~ z + x", data, strata="s", cluster="c", slopes="pooled")
    variances = []
    dfs = []
    for (stratum, _), cell in data.assign(r=LiteralPooled(data, ["x"], False).r).groupby(
        ["s", "z"]
    ):
        totals = (cell.r - cell.r.mean()).groupby(cell.c).sum()
        shares = cell.c.value_counts(True)
        # CR2 for a mean, and the stratum's share of the rows.
        variance = (totals**2 / (1 - shares)).sum() / len(cell) ** 2
        variances.append(variance * (data.s == stratum).mean() ** 2)
        dfs.append(len(totals) - 1)
    assert_allclose(res.bse["z"] ** 2, sum(variances))
    assert_allclose(res.df["z"], sum(variances) ** 2 / np.sum(np.square(variances) / dfs))
