"""Weights. The comparisons with R are in methods/test_references.py."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import assert_same, blocks, experiment, quiet, warned
from numpy.testing import assert_allclose

import ratereg


@pytest.fixture
def data():
    return experiment(0, (40, 30, 30)).assign(
        w=lambda d: 0.1 + d.x3**2 / 9, c=lambda d: d.index // 4
    )


@pytest.mark.parametrize("operator", ["+", "*"])
def test_statsmodels(data, operator):
    res = ratereg.fit(f"y ~ z {operator} (x1 + x2)", data, weights="w")
    peer = sm.WLS(data.y, res.model.design_matrix(), data.w).fit(cov_type="HC2")
    assert (res.estimator, res.cov_type) == ("ols", "HC2")
    assert_allclose(res.cov_params(), peer.cov_params().iloc[1:3, 1:3])
    assert_allclose(res.arm_means.iloc[0], peer.params.iloc[0])
    assert_allclose(res.resid, peer.resid)
    assert res.df_resid == peer.df_resid
    assert "Weights:     w" in str(res.summary()) and "weighted by w" in " ".join(
        str(ratereg.table(res)).split()
    )


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("size", [1e-40, 2.5, 1e40])
@pytest.mark.parametrize("operator", ["+", "*"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"strata": "block"},
        {"strata": "cluster_pair", "incomplete_strata": "drop"},
        {"cluster": "cluster"},
    ],
    ids=str,
)
def test_equal_weights_change_nothing(made_up, options, operator, size):
    formula = f"y ~ z_cluster {operator} (x1 + x2 + I(2 * x2))"
    weighted = ratereg.fit(formula, made_up, weights=np.full(len(made_up), size), **options)
    plain = ratereg.fit(formula, made_up, **options)
    for row in weighted.compare().itertuples():
        other = plain.using(estimator=row.estimator, cov_type=row.cov_type)
        expected = [other.params.iloc[0], other.bse.iloc[0], other.df.iloc[0]]
        assert_allclose([row.estimate, row.std_error, row.df], expected, rtol=1e-9)
    a, b = weighted.diagnostics, plain.using(estimator="ols").diagnostics
    assert_allclose(a.arms, b.arms)
    assert_allclose(a.balance, b.balance)


def literal_cr2(x, y, w, cluster, row):
    """The variance and df of a coefficient, with n-by-n matrices."""
    solver = np.linalg.solve(x.T @ (w[:, None] * x), x.T * w)
    left = np.eye(len(y)) - x @ solver
    s, q = left @ left.T, []
    for own in (cluster == g for g in np.unique(cluster)):
        values, vectors = np.linalg.eigh(s[np.ix_(own, own)])
        vectors, values = vectors[:, values > 1e-9], values[values > 1e-9]
        q.append(np.zeros(len(y)))
        q[-1][own] = vectors / np.sqrt(values) @ vectors.T @ solver[row, own]
    omega = np.array(q) @ s @ np.transpose(q)
    return np.sum((q @ left @ y) ** 2), np.trace(omega) ** 2 / np.sum(omega**2)


@quiet
@pytest.mark.parametrize("operator", ["+", "*"])
@pytest.mark.parametrize("trouble", ["none", "high leverage", "leverage one", "large clusters"])
def test_cr2_against_its_formula(data, trouble, operator):
    if trouble == "high leverage":
        data.loc[[0, 50], "x1"] = 300, -500
    if trouble == "leverage one":
        data["x1"] = (data.c == data.groupby("c").z.nunique().idxmax()) * (1.0 + data.x1)
    if trouble == "large clusters":
        data["c"] //= 7
    res = ratereg.fit(f"y ~ z {operator} x1", data, weights="w", cluster="c")
    x = res.model.design_matrix().to_numpy()
    for k in (0, 1):
        expected = literal_cr2(x, data.y.to_numpy(), data.w.to_numpy(), data.c.to_numpy(), k + 1)
        assert_allclose([res.bse.iloc[k] ** 2, res.df.iloc[k]], expected, rtol=1e-7)
    assert any("leverage one" in note for note in res.notes) == (trouble == "leverage one")


@quiet
@pytest.mark.parametrize("cluster", [None, "c"])
def test_strata_add_up_by_their_sums_of_weights(cluster):
    data = blocks((20, 20), (15, 25), (12, 12)).assign(c=lambda d: d.s + (d.index % 6).astype(str))
    res = ratereg.fit("y ~ z * x1", data, strata="s", weights="x3", cluster=cluster)
    own = [
        ratereg.fit("y ~ z * x1", d, weights="x3", cluster=cluster) for _, d in data.groupby("s")
    ]
    shares = data.groupby("s").x3.sum() / data.x3.sum()
    assert_allclose(res.params.z, shares @ [r.params.z for r in own])
    assert_allclose(res.bse.z**2, shares**2 @ [r.bse.z**2 for r in own])
    assert_allclose(res.strata["weight"], shares)


@pytest.mark.parametrize("missing", ["drop", "indicator"])
def test_zero_and_missing_weights_are_dropped_and_counted(data, missing):
    gappy = data.assign(w=data.w.mask(data.index < 3, 0).mask(data.index > 97))
    before = gappy.copy()
    res = ratereg.fit("y ~ z * center(x1)", gappy, weights="w", missing=missing, cov_type="HC1")
    assert_same(res, ratereg.fit("y ~ z * x1", data[3:98], weights="w", cov_type="HC1"))
    assert res.n_dropped == 5 and "3 rows of weight zero" in str(res.summary())
    assert gappy.equals(before)
    assert ratereg.fit("y ~ z", gappy[:98], weights="w", missing="raise").nobs == 95
    with pytest.raises(ValueError, match="'w' has 2 missing values"):
        ratereg.fit("y ~ z", gappy, weights="w", missing="raise")


def test_zero_weights_are_under_the_attrition_warning(data):
    w = data.w.mask((data.z == 1) & (data.index % 3 > 0), 0)
    assert "rows of weight zero" in warned(ratereg.fit, "y ~ z", data, weights=w)[1][0]


@pytest.mark.parametrize("bad", [-1, np.inf, -np.inf])
def test_improper_weights_are_refused_with_code_that_mends_them(data, bad):
    data.loc[7, "w"] = bad
    with pytest.raises(ValueError, match="in row 7; a weight must be finite") as caught:
        ratereg.fit("y ~ z", data, weights="w")
    assert ratereg.fit("y ~ z", data.assign(y=data.y.drop(7)), weights="w").n_dropped == 1
    exec(str(caught.value).splitlines()[-1].strip(), {"data": data})
    assert ratereg.fit("y ~ z", data, weights="w").n_dropped == 1


@pytest.mark.slow
def test_weights_of_any_numeric_kind(data):
    data["w"] = 1 + data.index % 4
    res = ratereg.fit("y ~ z * x1", data, weights="w")
    for w in (data.w.astype("Int8"), data.w.astype(str), data.w.astype("category"), list(data.w)):
        assert_same(ratereg.fit("y ~ z * x1", data, weights=w), res)
    assert_same(ratereg.RegressionAdjustment(data.y, data.z, data.x1, weights=data.w).fit(), res)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimator": "cma"}, "not defined with weights=.*'unadjusted', 'ols', 'lei-ding'"),
        ({"cov_type": "LD-HC3"}, "not defined with weights="),
        ({"weights": "weight"}, "not a column"),
        ({"weights": ["w", "x2"]}, "takes one column"),
        ({"weights": [1.0] * 5}, "has 5 rows"),
        ({"weights": ["low", "high"] * 50}, "column of weights 'weights' is text"),
        ({"weights": pd.date_range("2020", periods=100)}, "dates or durations"),
        ({"weights": np.zeros(100)}, "100 rows of weight zero"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(ValueError, match=message):
        ratereg.fit("y ~ z * x1", data, **{"weights": "w"} | options)


@pytest.mark.slow
@quiet
@pytest.mark.parametrize(
    "sizes", [[(60, 20), (20, 30)], [(8, 4)], [(90, 10), (20, 60), (10, 40)]], ids=len
)
@pytest.mark.parametrize("clustered", [False, True])
def test_inverse_probabilities_are_not_treated_as_fixed_in_silence(sizes, clustered):
    data = blocks(*sizes).assign(c=lambda d: d.index)
    data["w"] = data.groupby("s").z.transform("size") / data.groupby(["s", "z"]).z.transform("size")
    data = pd.concat([data] * 3, ignore_index=True) if clustered else data
    cluster = "c" if clustered else None
    res = ratereg.fit("y ~ z", data, weights="w", cluster=cluster)
    for run in (res.randomization_test, res.rerandomize):
        shown, notes = warned(run, reps=20, seed=0)
        assert "differ by arm beyond chance" in notes[0] and "strata=" in notes[0]
        assert "beyond chance" in " ".join(str(shown).split())
    sampled = ratereg.fit("y ~ z", data, weights="x3", cluster=cluster, strata="s")
    assert warned(sampled.randomization_test, reps=20, seed=0)[1] == []


def test_a_few_heavy_units_or_large_clusters_are_a_warning():
    def notes(**options):
        return " ".join(warned(ratereg.fit, "y ~ z", data, **options)[1])

    data = experiment(0, (400, 400)).sort_values("z")
    assert "heavily weighted units. Their effective number is about 4," in notes(
        weights=np.where(np.arange(800) % 200, 1, 50)
    )
    assert "a few large clusters" in notes(cluster=np.maximum(np.arange(800) // 10, 24))
    assert notes(weights=data.x1) == notes(cluster=np.arange(800) // 10) == ""
    with pytest.raises(ValueError, match="all below 1e-100"):
        notes(weights=data.x1 * 1e-160)


@pytest.mark.parametrize("operator", ["+", "*"])
def test_cr2_of_many_light_clusters_against_its_formula(operator):
    data = experiment(0, (450, 450)).assign(x1=lambda d: np.sin(d.x1))
    data["c"] = data.groupby("z").cumcount() // 3 * 2 + data.z
    res = ratereg.fit(f"y ~ z {operator} x1", data, cluster="c")
    x = res.model.design_matrix().to_numpy()
    expected = literal_cr2(x, data.y.to_numpy(), np.ones(900), data.c.to_numpy(), 1)
    assert_allclose([res.bse.z**2, res.df.z], expected, rtol=1e-12)


@quiet
@pytest.mark.parametrize("factor", [1e-16, 1e16])
def test_scaling_the_weights_of_one_arm_leaves_cr2_unchanged(trial, factor):
    data = trial.assign(c=trial.index // 8 * 2 + trial.z)
    scaled = data.assign(w=data.w * np.where(data.z, factor, 1))
    fits = (ratereg.fit("y ~ z", d, cluster="c", weights="w") for d in (scaled, data))
    assert_allclose(*([res.params, res.bse] for res in fits))
