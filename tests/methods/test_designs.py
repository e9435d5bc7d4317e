"""Strata, pairs and clusters. The comparisons with R are in test_references.py."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same, blocks, experiment, quiet, warned
from literal import Literal
from numpy.testing import assert_allclose
from scipy import stats

import ratereg


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("operator", ["*", "+"])
def test_strata_add_up_literal_fits(operator):
    data = blocks((12, 9, 8), (9, 14, 10))
    data.loc[data.s == "s0", "x2"] = 7
    res = ratereg.fit(f"y ~ z {operator} (x1 + x2)", data, strata="s", dist="satterthwaite")
    assert res.diagnostics.dropped_columns.to_dict() == {"x2": "constant in 1 of 2 strata"}
    groups = [rows for _, rows in data.groupby("s")]
    weights = np.array([len(rows) / len(data) for rows in groups])
    for row in res.compare().query("term == 'z[T.2]' and estimator != 'ridge'").itertuples():
        columns = [] if row.estimator == "unadjusted" else ["x1", "x2"]
        fits = [Literal(rows.y, rows.z, rows[columns], operator == "*") for rows in groups]
        contrast = np.array([-1, 0, 1])
        estimates = [fit.effects(row.estimator)[1] for fit in fits]
        variances = [fit.variance(row.cov_type, contrast, row.estimator) for fit in fits]
        first, second = np.transpose([fit.traces(row.cov_type, contrast) for fit in fits])
        assert_allclose(row.estimate, weights @ estimates)
        assert_allclose(row.std_error**2, weights**2 @ variances)
        assert_allclose(row.df, (weights**2 @ first) ** 2 / (weights**4 @ second))
        own = res.using(estimator=row.estimator, cov_type=row.cov_type).strata.query(
            "term == 'z[T.2]'"
        )
        assert own.index.tolist() == ["s0", "s1"] and own["nobs"].tolist() == [29, 33]
        assert_allclose(
            own[["weight", "estimate", "std_error"]].T, [weights, estimates, np.sqrt(variances)]
        )


@quiet
def test_many_small_strata_equal_their_own_fits():
    data = blocks(*[(6, 5), (5, 7)] * 40)
    res = ratereg.fit("y ~ z * (x1 + x2)", data, strata="s", cov_type="HC2")
    own = {
        name: ratereg.fit("y ~ z * (x1 + x2)", rows, cov_type="HC2")
        for name, rows in data.groupby("s")
    }
    assert_allclose(
        res.strata[["estimate", "std_error"]], [[r.params["z"], r.bse["z"]] for r in own.values()]
    )
    assert_allclose(res.slopes.loc["s7"], own["s7"].slopes)
    assert_allclose(res.resid.sort_index(), pd.concat([r.resid for r in own.values()]).sort_index())


def test_blocks_of_two_units_an_arm():
    data = blocks(*[(2, 2), (2, 3)] * 5)
    res = ratereg.fit("y ~ z", data, strata="s")
    cells = data.groupby(["s", "z"]).y
    weights = data.groupby("s").size() / len(data)
    assert_allclose(res.bse**2, weights**2 @ (cells.var() / cells.size()).groupby("s").sum())
    assert "10 strata (s)" in str(res.summary())


def test_50_000_pairs_are_a_paired_t_test():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(50_000, 2)) + 1e3 * rng.normal(size=(50_000, 1))
    data = pd.DataFrame({"y": y.ravel(), "z": [0, 1] * 50_000, "pair": np.arange(100_000) // 2})
    res = ratereg.fit("y ~ z", data, strata="pair")
    peer = stats.ttest_rel(y[:, 1], y[:, 0])
    assert_allclose(
        [res.tvalues["z"], res.pvalues["z"], res.df["z"]], [peer.statistic, peer.pvalue, 49_999]
    )
    assert "50,000 matched pairs" in str(res.summary()) and "pair differences" in str(res.summary())
    with pytest.raises(ValueError, match="not defined for matched pairs"):
        res.using(cov_type="HC2")


def test_matched_triples():
    data = blocks(*[(1, 1, 1)] * 8)
    res = ratereg.fit("y ~ z", data, strata="s")
    wide = data.pivot(index="s", columns="z", values="y")
    assert_allclose(res.t_test("z[T.2] = z[T.1]").pvalue, stats.ttest_rel(wide[2], wide[1]).pvalue)


@quiet
@pytest.mark.parametrize(
    ("sizes", "formula", "parts"),
    [
        ([(5, 5), (4, 0), (6, 6)], "y ~ z * x1", ["no complete row of arm 1", "stratum 's1'"]),
        ([(5, 5), *[(2, 0)] * 12], "y ~ z", ["strata 's1', 's10'", "7 more"]),
        ([(1, 1)] * 6 + [(1, 0)], "y ~ z * x1", ["stratum 's6'", "other 6 strata alone"]),
        ([(1, 1)] * 8, "y ~ z * x1", ["only one unit in strata 's0', 's1'", "slopes='pooled'"]),
        ([(9, 9), (6, 3)], "y ~ z * (x1 + x2)", ["stratum 's1'", "needs 4 units", "arm 1 has 3"]),
        ([(9, 9), (2, 2)], "y ~ z * (x1 + x2)", ["stratum 's1'", "slopes='pooled'"]),
        ([(9, 9), (2, 2)], "y ~ z + x1 + x2", ["stratum 's1'", "needs 5 units"]),
    ],
)
@pytest.mark.parametrize("strata", ["s", ["s", "wave"]], ids=["one", "several"])
def test_unusable_strata_get_a_call_that_works(sizes, formula, parts, strata):
    data = blocks(*sizes).assign(wave=1)
    data = pd.concat([data, data.head(1).assign(y=np.nan, z=1)])
    with pytest.raises(ValueError) as caught:
        ratereg.fit(
            formula, data, strata=strata, slopes="separate" if all(map(min, sizes)) else None
        )
    message = str(caught.value)
    assert strata != "s" or all(part in message for part in parts)
    calls = [line.strip() for line in message.splitlines() if line.startswith("    fit(")]
    assert calls
    for call in calls:
        assert eval(call, {"fit": ratereg.fit, "data": data}).bse.iloc[0] > 0


LABELS = [
    lambda s: "g" + s.astype(str),
    lambda s: s.astype(str),
    lambda s: -s / 3,
    lambda s: s + 2**60,
    lambda s: s.astype("Int64"),
    lambda s: pd.Categorical(s, range(60, -5, -1)),
    lambda s: pd.to_datetime(s, unit="D"),
    lambda s: pd.to_datetime(s, unit="D").dt.date,
]


@pytest.mark.slow
@pytest.mark.parametrize("convert", LABELS)
def test_labels_of_any_type_and_missing_labels(made_up, convert):
    data = made_up.assign(block=convert(made_up.block), cluster=convert(made_up.cluster))
    options = {"strata": "block", "cluster": "cluster"}
    assert_same(
        ratereg.fit("y ~ z_cluster + x1", data, **options),
        ratereg.fit("y ~ z_cluster + x1", made_up, **options),
    )
    for option, column in options.items():
        formula = "y ~ z * x1" if option == "strata" else "y ~ z_cluster * x1"
        gappy = data.assign(**{column: data[column].astype(object).where(data.index % 20 > 0)})
        res = ratereg.fit(formula, gappy[::-1], **{option: column})
        assert_same(res, ratereg.fit(formula, made_up[data.index % 20 > 0], **{option: column}))
        assert res.n_dropped == 14


@pytest.mark.parametrize(
    "convert",
    [*LABELS, lambda s: pd.cut(s, 3), lambda s: pd.to_datetime(s, unit="D").dt.to_period("D")],
)
@pytest.mark.parametrize("container", [pd.DataFrame, dict])
def test_the_suggested_call_works_for_any_labels(convert, container):
    data = blocks((4, 4), (3, 0), (5, 5))
    data["s"] = convert(data.s.str[1:].astype(int))
    with pytest.raises(ValueError, match="no complete row") as caught:
        ratereg.fit("y ~ z", container(data), strata="s")
    scope = {"fit": ratereg.fit, "pd": pd, "data": container(data)}
    assert eval(str(caught.value).splitlines()[-1], scope).nobs == 18


def test_long_identifiers_are_not_rounded_together():
    data = {
        "y": np.sin(np.arange(40)),
        "z": [0, 1] * 20,
        "p": [None, None, *(10**17 + k // 2 for k in range(38))],
    }
    for table in (pl.DataFrame(data), pa.table(data)):
        assert ratereg.fit("y ~ z", table, strata="p").df["z"] == 18
    with pytest.raises(ValueError, match="dtype='Int64'"):
        ratereg.fit("y ~ z", pd.DataFrame(data), strata="p")


def test_pairs_of_unequal_clusters_are_a_warning():
    def notes(sizes, **options):
        cluster = np.repeat(np.arange(80), sizes * 40)
        data = {
            "y": np.sin(np.arange(len(cluster))),
            "z": (cluster + cluster // 2) % 2,
            "c": cluster,
            "p": cluster // 2,
        }
        return warned(ratereg.fit, "y ~ z", data, cluster="c", strata="p", **options)[1]

    assert "Use estimator='ridge'" in notes([2, 18])[0] and notes([10, 11]) == []
    assert notes([2, 18], estimator="ridge") == []


def test_strata_from_several_columns_or_an_array(made_up):
    res = ratereg.fit("y ~ z * x1", made_up, strata="block")
    data = made_up.assign(a=made_up.block // 2, b=made_up.block.map(lambda v: "uv"[v % 2]))
    several = ratereg.fit("y ~ z * x1", data, strata=["a", "b"])
    assert several.strata.index.tolist() == [(0, "u"), (0, "v"), (1, "u"), (1, "v")]
    for other in (
        several,
        *(ratereg.fit("y ~ z * x1", data, strata=s) for s in (data.block, data.block.tolist())),
    ):
        assert_same(other, res)
    assert_same(
        ratereg.RegressionAdjustment(data.y, data.z, data.x1, strata=data[["a", "b"]]).fit(), res
    )


def test_doubtful_stratum_labels(made_up):
    labelled = made_up.block.map(dict(enumerate(["north", "North", "south", "west"])))
    assert "'North' and 'north'" in warned(ratereg.fit, "y ~ z", made_up, strata=labelled)[1][0]
    with pytest.raises(ValueError, match="looks like a missing value"):
        ratereg.fit("y ~ z", made_up, strata=labelled.replace("North", "."))
    notes = warned(
        ratereg.fit, "y ~ z", made_up.assign(y=made_up.y.where(made_up.block > 0)), strata="block"
    )[1]
    assert "Every row of stratum 0 has a missing value" in notes[-1]


def test_cluster_defaults_and_refusals(made_up):
    res = ratereg.fit("y ~ z_cluster * x1", made_up, cluster="cluster")
    assert (res.estimator, res.cov_type, res.dist) == ("ols", "CR2", "satterthwaite")
    assert len(res.compare().query("cov_type == 'CR2'")) == 2 and "48 clusters (cluster)" in str(
        res.summary()
    )
    for options in ({"estimator": "cmo"}, {"estimator": "cma"}, {"cov_type": "HC2"}):
        with pytest.raises(ValueError, match="assumes individual randomization"):
            res.using(**options)
    with pytest.raises(ValueError, match="Only one cluster"):
        ratereg.fit("y ~ z", made_up, cluster="z")
    with pytest.raises(ValueError, match=r"(?s)must nest in strata.*ngroup"):
        ratereg.fit(
            "y ~ z_cluster",
            made_up.assign(cluster=made_up.cluster % 12),
            cluster="cluster",
            strata="block",
        )


def test_cluster_warnings(made_up):
    # Clustering a treatment that was assigned to units is a choice, but one stray row is a mistake.
    assert "varies inside" in ratereg.fit("y ~ z", made_up, cluster="cluster").notes[0]
    stray = "y ~ I(z_cluster != (x1 == x1.max()))"
    assert "varies inside 1 cluster" in warned(ratereg.fit, stray, made_up, cluster="cluster")[1][0]
    notes = warned(ratereg.fit, "y ~ z_cluster", made_up.query("block == 0"), cluster="cluster")[1]
    assert len(notes) == 1 and "few clusters: 3 in arm 1 and 12 in all" in notes[0]
    notes = warned(ratereg.fit, "y ~ z_cluster + I(cluster == 5)", made_up, cluster="cluster")[1]
    assert "1 cluster has leverage one (cluster 5)" in notes[0]


@pytest.mark.parametrize("operator", ["*", "+"])
def test_clusters_of_one_give_the_hc_errors(operator):
    data = experiment(0, (20, 15, 15))
    formula = f"y ~ z {operator} (x1 + x2)"
    for number in range(3):
        clustered = ratereg.fit(
            formula, data, cluster=data.index, cov_type=f"CR{number}", dist="satterthwaite"
        )
        plain = ratereg.fit(formula, data, estimator="ols", cov_type=f"HC{number}")
        assert_allclose(clustered.cov_params(), plain.cov_params())
        assert_allclose(*(res.t_test("z[T.1] = z[T.2]").df_denom for res in (clustered, plain)))


@quiet
def test_clusters_in_strata_add_up(made_up):
    formula = "y ~ z_cluster * x1"
    res = ratereg.fit(formula, made_up, cluster="cluster", strata="block")
    own = [ratereg.fit(formula, rows, cluster="cluster") for _, rows in made_up.groupby("block")]
    variances = np.array([(r.nobs / len(made_up) * r.bse.iloc[0]) ** 2 for r in own])
    assert_allclose(res.bse**2, variances.sum())
    dfs = [r.df.iloc[0] for r in own]
    assert min(dfs) < res.df.iloc[0] < sum(dfs)


@quiet
def test_a_cluster_of_100_000_rows():
    rng = np.random.default_rng(0)
    cluster = np.append(np.zeros(100_000, int), rng.integers(1, 30, 20_000))
    data = pd.DataFrame({"cluster": cluster, "z": cluster % 2, "x": rng.normal(size=len(cluster))})
    data["y"] = data.x + np.sin(cluster) + rng.normal(size=len(data))
    tracemalloc.start()
    res = ratereg.fit("y ~ z * x", data, cluster="cluster")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 60e6 and res.bse["z"] > res.using(cov_type="CR0").bse["z"]
    peer = smf.ols("y ~ z * center(x)", data).fit(cov_type="cluster", cov_kwds={"groups": cluster})
    assert_allclose(res.using(cov_type="CR1").bse, peer.bse["z"])
