"""A Dask frame gives the results of the same rows in memory."""

import pickle
import time

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from helpers import assert_same, experiment, quiet, warned
from numpy.testing import assert_allclose

import ratereg


@pytest.fixture
def data():
    data = experiment(0, (130, 90, 80)).sort_values("z", ignore_index=True)
    index = data.index
    return data.assign(
        arm=data.z.map({0: "placebo", 1: "drug", 2: "both"}),
        g=np.where(index % 75 < 15, "rare", np.where(index % 2, "odd", "even")),
        site=index % 3,
        x1=data.x1.where(index % 17 > 0) + 1e6,
        y=data.y.where((index % 29 > 0) & ~index.isin(range(60, 66))),
        flag=index % 5 < 2,
        late=pd.Series(index % 4 == 0, dtype="boolean").where(index > 70),
        z0=index % np.where(index < 100, 2, 5),
        text=np.where(index < 150, (index % 7).astype(str), (index % 7 / 2).astype(str)),
        day=pd.to_datetime(index % 31, unit="D"),
    )


def partitioned(data):
    """With an empty partition, one of dropped rows only, and ones that lack arms and levels."""
    edges = [0, 0, 25, 60, 66, 66, 67, 100, 150, 200, 260, len(data)]
    return dd.from_map(
        lambda k: data.iloc[edges[k] : edges[k + 1]], range(len(edges) - 1), meta=data.head(0)
    )


def assert_equal_fits(ours, theirs):
    assert_same(ours, theirs, rtol=1e-9)
    assert (ours.nobs, ours.n_dropped, ours.notes) == (theirs.nobs, theirs.n_dropped, theirs.notes)
    shown = [str(res.summary()).partition("Notes:")[0].splitlines() for res in (ours, theirs)]
    first, second = ([line.split() for line in lines if line[:5] != "ridge"] for lines in shown)
    assert first == second
    assert_allclose(ours.slopes, theirs.slopes, rtol=1e-8)
    assert_allclose(ours.arm_means, theirs.arm_means, rtol=1e-9)
    for name in ("arms", "balance"):
        assert_allclose(
            getattr(ours.diagnostics, name), getattr(theirs.diagnostics, name), rtol=1e-8
        )
    assert_allclose(ours.diagnostics.kappa, theirs.diagnostics.kappa)
    assert (
        ours.diagnostics.high_leverage.index.tolist()
        == theirs.diagnostics.high_leverage.index.tolist()
    )


@pytest.mark.slow
@quiet
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ arm * (x1 + np.log(x2) + g)", {}),
        ("y ~ arm + x1 + g:x2 + flag + C(site)", {}),
        ("y ~ z * (x1 + text + day + I(x2 > 3))", {"missing": "indicator"}),
        ("y ~ arm * (x1 + x2 + site)", {"strata": "site"}),
        ("y ~ arm + x2", {"strata": ["site", "flag"], "control": "drug"}),
        ("y ~ arm", {"strata": "g"}),
        ("y ~ z * (late.fillna(False) + np.where((x2 > 1) & flag, z0 - site, 0))", {}),
        ("y ~ z * np.where(z0 > 1, '3', 'x')", {}),
    ],
)
def test_equals_the_fit_in_memory(data, formula, options):
    ours, theirs = (
        ratereg.fit(formula, d, dist="satterthwaite", **options) for d in (partitioned(data), data)
    )
    assert_equal_fits(pickle.loads(pickle.dumps(ours)), theirs)
    for contrast in ([1, -1], [-1, 1], [0, 2]):
        assert_allclose(ours.t_test(contrast).pvalue, theirs.t_test(contrast).pvalue, rtol=1e-8)


@pytest.mark.slow
def test_degenerate_arms_and_pairs(data):
    data["rare"] = data.index.isin([3, 40, 140]) * 1.0
    (ours, _), (theirs, _) = (
        warned(ratereg.fit, "y ~ arm * (x2 + rare)", d, dist="satterthwaite")
        for d in (partitioned(data), data)
    )
    assert "within arm 'both'" in ours.notes[0] and "row 140" in ours.notes[1]
    assert_equal_fits(ours, theirs)
    pairs = data.assign(pair=data.index % 150, z=data.index // 150)
    assert_same(*(ratereg.fit("x2 ~ z", d, strata="pair") for d in (partitioned(pairs), pairs)))


def test_parquet_with_categories_unknown_to_dask(data, tmp_path):
    for k, start in enumerate(range(0, 300, 60)):
        data[start : start + 60].astype({"g": "category", "arm": "category"}).to_parquet(
            tmp_path / f"{k}.parquet"
        )
    frame = dd.read_parquet(tmp_path)
    assert_same(ratereg.fit("y ~ z * (x1 + g)", frame), ratereg.fit("y ~ z * (x1 + g)", data))
    assert set(ratereg.fit("y ~ arm", frame).params.index) == {"arm[T.both]", "arm[T.drug]"}


@pytest.mark.parametrize(
    "term",
    [
        "center(x2)",
        "bs(x2, 3)",
        "I(x2 - x2.mean())",
        "np.cumsum(x2)",
        "x2.rank()",
        "own(x2)",
        "I(x2 - x2[0])",
        "np.add.accumulate(x2)",
        "x2.isin(x3)",
        "np.isin(x2, test_elements=x3)",
        "x1.fillna(series)",
    ],
)
def test_terms_that_depend_on_other_rows_are_refused(data, term):
    own, series = np.sort, pd.Series([1.0, 2.0])  # noqa: F841
    with pytest.raises(ValueError, match="cannot be computed on a Dask frame"):
        ratereg.fit(f"y ~ z * {term}", partitioned(data))


def test_what_needs_the_rows_is_refused(data):
    frame = partitioned(data)
    for options in ({"trim": 0.025}, {"cluster": "site"}, {"strata": frame.site}):
        with pytest.raises(ValueError, match="a Dask frame"):
            ratereg.fit("y ~ z * x2", frame, **options)
    res = ratereg.fit("y ~ z + x2", frame)
    for call in (
        lambda: res.resid,
        lambda: res.fittedvalues,
        res.rerandomize,
        res.randomization_test,
        res.plot_leverage,
        res.model.design_matrix,
    ):
        with pytest.raises(ValueError, match=r"data\.compute\(\)"):
            call()
    with pytest.raises(ValueError, match="dist='t'"):
        res.t_test([1, 1])


def test_errors_in_the_rows_reach_the_user(data):
    with pytest.raises(ValueError, match="'x1' has"):
        ratereg.fit("x2 ~ z * x1", partitioned(data), missing="raise")
    with pytest.raises(ValueError, match=r"because it holds '\.'"):
        ratereg.fit(
            "y ~ z * text", partitioned(data.assign(text=data.text.where(data.index != 66, ".")))
        )


@pytest.mark.parametrize("column", ["z", "x2", "y"])
def test_a_frame_that_changes_between_passes(data, column):
    rng = np.random.default_rng(0)

    def load(k):
        return data.assign(**{column: rng.integers(2, size=300).astype(data[column].dtype)})

    frame = dd.from_map(load, range(3), meta=data.head(0))
    with dask.config.set(scheduler="sync"), pytest.raises(ValueError, match="different rows"):
        ratereg.fit("y ~ z * x2", frame)


def test_results_hold_no_rows():
    sizes = [
        len(pickle.dumps(ratereg.fit("y ~ z * x1", dd.from_pandas(experiment(0, (n, n)), 4))))
        for n in (100, 50_000)
    ]
    assert sizes[1] < sizes[0] + 100


@pytest.fixture
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.mark.slow
def test_on_a_cluster_also_when_a_worker_dies(client, data, tmp_path):
    formula, marker = "y ~ arm * (x1 + np.log(x2) + g)", tmp_path / "died"
    expected = ratereg.fit(formula, data)
    assert_equal_fits(ratereg.fit(formula, partitioned(data)), expected)

    def load(k):
        import os

        # Each pass reads a partition once. In the last pass, this one takes its worker down.
        with open(tmp_path / f"reads{k}", "a") as reads:
            reads.write("x")
            last_pass = reads.tell() >= 4
        if k == 7 and last_pass and not marker.exists():
            marker.touch()
            os._exit(1)
        time.sleep(0.01)
        return data.iloc[25 * k : 25 * (k + 1)]

    before = set(client.scheduler_info()["workers"])
    assert_equal_fits(
        ratereg.fit(formula, dd.from_map(load, range(12), meta=data.head(0))), expected
    )
    assert marker.exists() and before - set(client.scheduler_info()["workers"])

    on_cluster = expected.rerandomize(reps=3000, seed=0, executor=client.get_executor())
    pd.testing.assert_frame_equal(
        on_cluster.table, expected.rerandomize(reps=3000, seed=0).table, rtol=1e-10
    )


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("operator", ["+", "*"])
@pytest.mark.parametrize(
    ("treatment", "options"),
    [
        ("z_pair", {"strata": "pair"}),
        ("arm", {"strata": "block", "slopes": "pooled"}),
        ("z", {"strata": "cluster", "incomplete_strata": "drop"}),
        ("z", {"strata": "cluster", "incomplete_strata": "drop", "weights": "w"}),
        ("arm", {"weights": "w", "strata": "block"}),
        ("(z + z_pair)", {"treatment": ["z", "z_pair"]}),
    ],
    ids=str,
)
def test_real_designs(made_up, treatment, options, operator):
    data = made_up.assign(w=made_up.w.mask(made_up.index == 5, 0)).sample(frac=1, random_state=0)
    formula = f"y ~ {treatment} {operator} (x1 + x2)"
    res = ratereg.fit(formula, dd.from_pandas(data, 7, sort=False), **options)
    expected = ratereg.fit(formula, data, **options)
    assert_same(pickle.loads(pickle.dumps(res)), expected)
    assert res.n_dropped == expected.n_dropped
    other = "ols" if "weights" in options else expected.compare()["estimator"].iloc[-1]
    for estimator in sorted({res.estimator, other}):
        a, b = res.using(estimator=estimator), expected.using(estimator=estimator)
        np.testing.assert_allclose([a.params, a.bse], [b.params, b.bse])
        np.testing.assert_allclose(a.diagnostics.arms, b.diagnostics.arms)
    with pytest.raises(ValueError, match="weights= must name columns"):
        ratereg.fit(formula, dd.from_pandas(data, 2), weights=data.w)


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("late", [None, "arm", "level", "stratum", "control"])
def test_the_rows_are_read_twice_unless_the_first_partition_lacks_a_label(late):
    data = experiment(0, (200, 200)).assign(g=lambda d: d.index % 2, s=lambda d: d.index % 3)
    last = data.index >= 360
    changes = {"arm": ("z", 2), "level": ("g", 2), "stratum": ("s", 3), "control": ("z", -1)}
    if late:
        data.loc[last, changes[late][0]] = changes[late][1]
    options = {"strata": "s", "control": -1 if late == "control" else None}
    reads = []
    parts = [
        dask.delayed(lambda k=k: reads.append(k) or data[k : k + 100])() for k in range(0, 400, 100)
    ]
    res = ratereg.fit("y ~ z + x1 + C(g)", dd.from_delayed(parts, meta=data[:0]), **options)
    assert reads.count(200) == (3 if late else 2)
    assert_same(res, ratereg.fit("y ~ z + x1 + C(g)", data, **options))
