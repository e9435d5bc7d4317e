"""The estimators that work on the totals of clusters."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, experiment, quiet, warned
from literal import Literal
from literal_designs import LiteralPooled, ridge_with_size, stratified, totals
from numpy.testing import assert_allclose

import ratereg

ON_TOTALS = ["lei-ding", "cross-fit", "loop", "ridge"]


def trial(sizes, arms=2, per_stratum=None):
    c = np.repeat(np.arange(len(sizes)), sizes)
    data = experiment(3, (len(c),)).assign(c=c, z=c % arms, s=c // (per_stratum or len(sizes)))
    data["y"] += np.sin(c) + data.z * np.array(sizes)[c]
    return data.sample(frac=1, random_state=0)


SIZES = np.random.default_rng(0).integers(1, 9, 36)


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("arms", [2, 3])
def test_against_literal_fits_of_the_totals(arms):
    data = trial(SIZES, arms)
    res = ratereg.fit("y ~ z * (x1 + x2)", data, cluster="c")
    table = totals(data, ["x1", "x2"])
    literal = Literal(table.y, table.z, table[["size", "x1", "x2"]], True)
    contrast = np.eye(arms)
    contrast = contrast[-1] - contrast[0]
    rows = res.compare()
    rows = rows[(rows.term == res.params.index[-1]) & rows.estimator.isin(ON_TOTALS[:3])]
    assert len(rows) == 33
    for row in rows.itertuples():
        assert_allclose(row.estimate, literal.effects(row.estimator)[-1])
        assert_allclose(row.std_error**2, literal.variance(row.cov_type, contrast, row.estimator))
    means, variances = ridge_with_size(table, ["x1", "x2"])
    ridge = res.using(estimator="ridge", cov_type="LD-HC3")
    assert_allclose(ridge.arm_means, means, rtol=1e-8)
    assert_allclose(ridge.bse**2, variances[1:] + variances[0], rtol=1e-8)
    assert ridge.nobs == len(data) and ridge.slopes.index.tolist() == ["x1", "x2"]
    assert_allclose(ridge.bias_correction, ridge.params - res.params)
    assert_allclose((ridge.fittedvalues + ridge.resid).sort_index(), table.y)


@quiet
def test_within_strata():
    data = trial(SIZES, per_stratum=18)
    res = ratereg.fit("y ~ z * x1", data, cluster="c", strata="s", estimator="loop")
    peer = ratereg.fit("y ~ z * (size + x1)", totals(data, ["x1"]), strata="s", estimator="loop")
    assert_allclose([res.params, res.bse], [peer.params, peer.bse])
    own = [
        ratereg.fit("y ~ z * x1", d, cluster="c", estimator="loop") for _, d in data.groupby("s")
    ]
    assert_allclose(res.strata[["estimate", "std_error"]], [[r.params.z, r.bse.z] for r in own])
    assert_allclose(res.strata["weight"] @ res.strata["estimate"], res.params["z"])


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("operator", ["+", "*"])
@pytest.mark.parametrize("per_stratum", [2, 4, 9])
@pytest.mark.parametrize("estimator", ["loop", "ridge"])
def test_with_pooled_slopes(estimator, per_stratum, operator):
    data = trial(SIZES, per_stratum=per_stratum)
    options = {"cluster": "c", "strata": "s"}
    options["slopes"] = "pooled" if per_stratum == 9 else None
    res = ratereg.fit(f"y ~ z {operator} (x1 + x2)", data, estimator=estimator, **options)
    table = totals(data, ["x1", "x2"])
    literal = LiteralPooled(
        table, ["size", "x1", "x2"], operator == "*", estimator == "ridge", True
    )
    expected = stratified(table, literal.r, np.array([-1, 1]))
    assert_allclose([res.params.z, res.bse.z**2, res.df.z], expected, rtol=1e-8)
    assert "pooled across strata" in str(res.summary())


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("per_stratum", [2, 3, 5, 9])
def test_pooled_ols_is_the_clustered_analysis_of_r(per_stratum, weights):
    data = trial(SIZES[: 32 if per_stratum == 5 else 36], per_stratum=per_stratum)
    data = data.assign(w=data.x3) if weights else data
    options = {"cluster": "c", "strata": "s", "slopes": "pooled", "weights": weights}
    res = ratereg.fit("y ~ z * x1", data, **options)
    literal = LiteralPooled(data, ["x1"], True)
    plain = ratereg.fit("y ~ z", data.assign(y=literal.r), **options)
    assert_allclose([res.bse, res.df], [plain.bse, plain.df])
    assert_allclose(
        res.params, ratereg.fit("y ~ z", data.assign(y=literal.in_sample), **options).params
    )


@quiet
def test_small_strata_of_equal_clusters_are_those_of_their_means():
    data = trial([3] * 23, per_stratum=5)
    means = data.groupby("c").mean().astype({"z": int})
    res = ratereg.fit("y ~ z", data, cluster="c", strata="s")
    assert_allclose([res.params.z, res.bse.z**2, res.df.z], stratified(means, means.y, [-1, 1]))


DESIGNS = {
    "unequal": ([1, 2, 3, 5, 8, 13, 2, 7, 4, 6], None, 5),
    "one odd size": ([3, 3, 3, 3, 3, 3, 3, 3, 3, 5], None, 5),
    "two odd sizes": ([3, 3, 3, 3, 3, 3, 3, 3, 2, 5], None, 5),
    "pairs": ([1, 4, 2, 7, 3, 3, 9, 2, 5, 1, 2, 6], 2, 1),
    "pairs all alike": ([1, 3] * 6, 2, 1),
    "one odd pair": ([2, 2, 3, 3, 1, 1, 4, 4, 2, 2, 2, 5], 2, 1),
    "triples": ([1, 4, 2, 7, 3, 3, 9, 2, 5, 1, 2, 6], 3, 1),
}


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("covariates", [[], ["x1"], ["x1", "rare"]], ids=len)
@pytest.mark.parametrize("name", DESIGNS)
def test_no_bias_and_no_change_with_a_shift(name, covariates):
    sizes, per_stratum, treated = DESIGNS[name]
    data = trial(sizes, per_stratum=per_stratum).assign(rare=lambda d: (d.c == 1) * 1.0)
    effect = data.x1 + data.groupby("c").y.transform("size")
    options = {"cluster": data.c, "strata": data.s if per_stratum else None, "n_treated": treated}
    plain, shifted = (
        ratereg.simulate(
            data.y + shift, data.y + shift + effect, data[covariates], reps="all", **options
        )
        for shift in (0, 1000)
    )
    bias = plain.table.set_index("estimator")["bias"].abs()
    assert bias["loop"] < 1e-9 and bias["ridge"] < 1e-8 and bias["unadjusted"] > 1e-3
    assert_allclose(shifted.draws["estimate"], plain.draws["estimate"], atol=1e-6)
    assert_allclose(shifted.draws["std_error"], plain.draws["std_error"], rtol=1e-5, atol=1e-6)


@quiet
def test_a_slope_of_zero_on_a_size_that_is_constant_in_an_arm_would_depend_on_the_origin():
    data = trial([10, 10] * 9 + [8, 10]).assign(y=lambda d: d.y + 1000)
    as_units = ratereg.fit("y ~ z * size", totals(data, []), estimator="loop").params.z
    res = ratereg.fit("y ~ z", data, cluster="c", estimator="loop")
    plain = res.using(estimator="unadjusted").params.z
    assert abs(res.params.z - plain) < 0.5 and abs(as_units - plain) > 5


@quiet
def test_equal_clusters_give_the_fit_of_their_means():
    data = trial([4] * 30)
    data["half"] = data.groupby("c").cumcount() % 2 * 0.1
    res = ratereg.fit("y ~ z * (x1 + half)", data, cluster="c")
    peer = ratereg.fit("y ~ z * x1", data.groupby("c").mean())
    for estimator in ON_TOTALS:
        a = res.using(estimator=estimator)
        b = peer.using(estimator=estimator)
        assert_allclose([a.params, a.bse], [b.params, b.bse])
        assert a.diagnostics.dropped_columns.index.tolist() == ["half"]


@quiet
@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ z * x1", {"cov_type": "CR2"}, "which analyses cluster totals"),
        ("y ~ z + x1", {}, "only for the interacted model"),
        ("y ~ I(x3 > 3) * x1", {}, "the treatment varies inside clusters"),
        (
            "y ~ z * bs(x1, 16)",
            {},
            "17 covariate columns, including cluster size, needs 19 clusters",
        ),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(ValueError, match=message):
        ratereg.fit(formula, trial(SIZES), cluster="c", estimator="loop", **options)


def test_warnings_and_reports_speak_of_clusters():
    data = trial([3, 4, 5] * 14).assign(x2=lambda d: d.c.isin([0, 1, 3]) * 1.0)
    res, _ = warned(ratereg.fit, "y ~ z * (x1 + x2)", data, cluster="c", estimator="loop")
    assert "1 cluster has leverage one (cluster 0)" in res.notes[0]
    assert "cluster totals, with cluster size" in str(res.summary())
    assert res.diagnostics.arms["units"].tolist() == [21, 21]
    rows = ratereg.table(res, layout="estimates", digits=8).to_frame().iloc[:, 0]
    assert_allclose(float(rows["dbHC3, totals"]), res.bse.z)
    with pytest.warns(ratereg.RateregWarning):
        assert_allclose(float(rows["CR2"]), res.using(estimator="ols").bse.z)
    assert isinstance(res.resid, pd.Series) and len(res.resid) == 42


@quiet
def test_a_covariate_that_is_constant_in_each_stratum_is_left_out_of_the_totals_too():
    data = trial(SIZES, per_stratum=4)
    options = {"cluster": "c", "strata": "s"}
    more, fewer = (ratereg.fit(f"y ~ z + x1{x}", data, **options) for x in (" + I(s**2)", ""))
    assert_same(more, fewer)
