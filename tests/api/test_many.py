"""fit_many."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same, assignments, experiment, quiet, warned
from numpy.testing import assert_allclose
from scipy import stats

import ratereg


@pytest.fixture
def data(made_up):
    g = np.array(["u", "v", "w"])[np.random.default_rng(0).integers(3, size=len(made_up))]
    return made_up.assign(y2=np.sin(made_up.y).drop([3, 4]), g=g)


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("container", [pd.DataFrame, pl.from_pandas])
def test_each_entry_is_its_own_fit(data, container):
    shift = 2  # noqa: F841
    options = {"strata": data.block.to_numpy() // 2, "weights": "w", "cov_type": "HC1"}
    fits = ratereg.fit_many("y + I(y2 + shift) ~ z * bs(x1, 3)", container(data), by="g", **options)
    assert list(fits) == [(y, g) for y in ("y", "I(y2 + shift)") for g in "uvw"]
    for (y, g), res in fits.items():
        own = options | {"strata": options["strata"][data.g == g]}
        assert_same(res, ratereg.fit(f"{y} ~ z * bs(x1, 3)", data[data.g == g], **own))
        assert res.cov_type == "HC1"


def test_lists_and_dicts_of_formulas(data):
    formulas = ["y ~ z + x1", "y2 + x2 ~ z"]
    fits = ratereg.fit_many(formulas, dd.from_pandas(data, 2))
    assert list(fits) == ["y", "y2", "x2"] and [r.nobs for r in fits.values()] == [262, 260, 262]
    named = ratereg.fit_many({"Long": "y ~ z + x1", "Short": "y ~ z"}, data)
    assert_allclose(named["Long"].params, fits["y"].params)
    assert named.to_frame()["outcome"].tolist() == ["Long", "Short"] and "Short" in str(named)
    assert pickle.loads(pickle.dumps(named)).to_frame().equals(named.to_frame())
    with pytest.raises(TypeError):
        named["Other"] = fits["y"]
    with pytest.raises(KeyError, match="'Long' and 'Short'"):
        named["y"]


def test_subgroups_keep_their_declared_order_and_may_be_several_columns(data):
    data["g"] = pd.Categorical(data.g, ["w", "unused", "u", "v"])
    assert [g for _, g in ratereg.fit_many("y ~ z", data, by="g")] == ["w", "u", "v"]
    fits = ratereg.fit_many("y ~ z", data, by=["z_pair", "g"])
    assert fits.to_frame()["group"].tolist() == [(k, g) for k in (0, 1) for g in "wuv"]
    assert fits["y", (1, "u")].nobs == len(data.query("z_pair == 1 and g == 'u'"))
    assert list(ratereg.fit_many("y ~ z", data, by=data.x1 > 0)) == [("y", False), ("y", True)]


def test_the_frame(data):
    fits = ratereg.fit_many("y + y2 ~ arm + x1", data, by="z", weights="w")
    frame, own = fits.to_frame(alpha=0.1), fits["y2", 1]
    assert frame.columns.tolist() == ["outcome", "group", *own.compare(), "control_mean", "nobs"]
    last = frame.iloc[-2:]
    assert last[["outcome", "group", "term"]].to_numpy().tolist() == [
        ["y2", 1, t] for t in own.params.index
    ]
    assert_allclose(last[["conf_low", "conf_high"]], own.conf_int(0.1))
    control = data.query("z == 1 and arm == 'a'").dropna()
    assert_allclose(last["control_mean"], np.average(control.y2, weights=control.w))


@quiet
def test_adjustments_against_their_formulas(data):
    frame = ratereg.fit_many("y + y2 + x1 + x2 + I(0 * y) ~ z", data).to_frame
    p = frame()["p_value"][:4].sort_values()
    rank = np.arange(1, 5)
    bh = (p * 4 / rank)[::-1].cummin()
    for adjust, expected in {
        "holm": (p * (5 - rank)).cummax(),
        "hochberg": (p * (5 - rank))[::-1].cummin(),
        "BH": bh,
        "by": bh * (1 / rank).sum(),
    }.items():
        assert_allclose(frame(adjust)["p_adjusted"], [*expected.clip(upper=1).sort_index(), np.nan])


@pytest.mark.slow
@quiet
def test_westfall_young_against_enumeration():
    sizes = 5, 4
    data = experiment(4, sizes).eval("y2 = y + 3 * x2").assign(y3=lambda d: np.cos(d.x3))
    formula = "y + y2 + y3 ~ z"
    every = np.abs([
        ratereg.fit_many(formula, data.assign(z=z)).to_frame()["statistic"]
        for z in (data.z, *assignments(sizes))
    ])  # fmt: skip
    real, order = every[0], np.argsort(-every[0])
    raw = [np.mean(every[1:, order[k:]].max(1) >= real[j] - 1e-9) for k, j in enumerate(order)]
    found = ratereg.fit_many(formula, data).to_frame("westfall-young", reps="all")["p_adjusted"]
    assert_allclose(found[order], np.maximum.accumulate(raw))
    assert found.nunique() > 1


@quiet
def test_westfall_young_follows_the_design_and_costs_nothing_for_a_copy(data):
    options = {"cluster": "cluster", "strata": "block"}
    fits = ratereg.fit_many("y + I(1 - 2 * y) + I(0 * y) ~ z_cluster + x1", data, **options)
    alone = fits["y"].randomization_test(reps=199, seed=3).pvalue
    adjusted = fits.to_frame("westfall-young", reps=199, seed=3)["p_adjusted"]
    assert_allclose(adjusted, [alone, alone, np.nan])


def test_heterogeneity_of_independent_subgroups(data):
    fits = ratereg.fit_many("y + y2 ~ arm + x1", data, by="g", cov_type="HC0", dist="normal")
    found = fits.heterogeneity()
    assert found.columns.tolist() == ["outcome", "term", "statistic", "df", "p_value", "df_denom"]
    peer = smf.ols("y2 ~ g * (arm + x1)", data).fit(cov_type="HC0")
    test = peer.wald_test("g[T.v]:arm[T.c] = 0, g[T.w]:arm[T.c] = 0", scalar=True)
    assert found.iloc[-1, :2].tolist() == ["y2", "arm[T.c]"]
    assert_allclose(found.iloc[-1, 2:].astype(float), [test.statistic, 2, test.pvalue, np.inf])


@quiet
@pytest.mark.parametrize("weights", [None, "w"])
def test_heterogeneity_with_clusters_that_span_the_subgroups(data, weights):
    options = {"cluster": "cluster", "cov_type": "CR0", "weights": weights}
    found = ratereg.fit_many("y ~ z_cluster + x1", data, by="g", **options).heterogeneity()
    peer = smf.wls("y ~ g * (z_cluster + x1)", data, weights=data.w if weights else 1.0).fit(
        cov_type="cluster", cov_kwds={"groups": data.cluster, "use_correction": False}
    )
    test = peer.wald_test("g[T.v]:z_cluster = 0, g[T.w]:z_cluster = 0", scalar=True)
    assert_allclose(found["statistic"], test.statistic)


@pytest.mark.parametrize(
    "options",
    [{}, {"strata": "pair"}, {"strata": "block"}, {"estimator": "loop", "cov_type": "LD-HC2"}],
    ids=str,
)
def test_heterogeneity_in_whole_clusters_is_the_effect_on_their_differences(options):
    rng, c = np.random.default_rng(0), np.arange(40)
    wide = pd.DataFrame({"c": c, "z": c % 2, "pair": c // 2, "block": (c >= 12) * 1})
    wide = wide.assign(u=rng.normal(size=40) + wide.z, v=lambda d: d.u / 2 + rng.normal(size=40))
    long = wide.melt(["c", "z", "pair", "block"], var_name="g", value_name="y")
    found = ratereg.fit_many(
        "y ~ z", long, by="g", cluster="c", dist="t", **options
    ).heterogeneity()
    peer = ratereg.fit("I(u - v) ~ z", wide, dist="t", **options)
    assert_allclose(found["statistic"], peer.tvalues**2)
    assert_allclose(found["p_value"], 2 * stats.t.sf(peer.tvalues.abs(), found["df_denom"]))


def test_warnings_name_their_fit_unless_they_are_about_all(data):
    data = data.assign(k=1, y2=data.y.where(data.g != "v", 0), g=data.g.drop([7, 8]))
    fits, notes = warned(ratereg.fit_many, "y + y2 ~ z + k", data, by="g")
    assert len(notes) == 3
    assert notes[0].startswith("by='g' is missing in 2 rows (rows 7 and 8)")
    assert notes[1].startswith("The covariate 'k' was dropped")
    assert notes[2].startswith("For 'y2', g = 'v': No residual variance")
    found, notes = warned(fits.heterogeneity)
    assert found["df"].tolist() == [2, 1] and "leaves out 'y2', g = 'v'" in notes[0]


def test_a_subgroup_without_the_control(data):
    fits, notes = warned(ratereg.fit_many, "y ~ arm", data.query("g != 'w' or arm != 'a'"), by="g")
    assert "The control is 'a' for 'y', g = 'u', but 'b' for 'y', g = 'w'" in notes[0]
    with pytest.raises(ValueError, match="cannot be compared"):
        fits.heterogeneity()


@pytest.mark.parametrize(
    ("formulas", "options", "message"),
    [
        ("y + y3 ~ z", {}, "For 'y3 ~ z': 'y3' is not a column"),
        ("y ~ z", {"by": "z"}, "For 'y', z = 0: A comparison needs two arms"),
        (
            "y ~ z",
            {"by": "g", "strata": "pair"},
            r"fit_many\('y ~ z', data, by='g'",
        ),
        (["y ~ z", "y ~ z + x1"], {}, "Name them, in a dict"),
        ({"both": "y + y2 ~ z"}, {}, "several outcomes"),
        ([], {}, "no formulas"),
        (3, {}, "must be a formula"),
        ("y ~ z", {"by": "y2", "missing": "raise"}, "by='y2' is missing in 2 rows"),
    ],
)
def test_refusals(data, formulas, options, message):
    with pytest.raises(ValueError, match=message):
        ratereg.fit_many(formulas, data, **options)


def test_refusals_of_the_results(data):
    fits = ratereg.fit_many("y + y2 ~ z", data)
    for call, message in (
        (fits.heterogeneity, "Pass by="),
        (lambda: fits.to_frame("bonferroni"), "'holm'"),
        (lambda: fits.to_frame("holm", seed=1), "apply only to"),
        (
            lambda: ratereg.fit_many("y ~ z", dd.from_pandas(data, 2), by="g"),
            "not available on a Dask",
        ),
        (lambda: ratereg.fit("y + y2 ~ z", data), r"fit_many\(\)"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
