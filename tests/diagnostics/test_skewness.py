"""dist="skew", and the warnings that an interval is too short."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import experiment, quiet, warned
from numpy.testing import assert_allclose
from scipy import optimize, stats

import ratereg


def holdout(*sizes, seed=0):
    rng = np.random.default_rng(seed)
    z = rng.permutation(np.repeat(range(len(sizes)), sizes))
    x = rng.normal(size=len(z))
    w = rng.uniform(1, 3, len(z))
    return pd.DataFrame({"z": z, "x": x, "w": w, "y": x + rng.lognormal(0, 1, len(z))})


def skewness(e, a):
    """The formula on the manual's methods page."""
    return np.mean(e**3) * np.sum(a**3) / (np.mean(e**2) * np.sum(a**2)) ** 1.5


def weights_of(data, contrast=(-1, 1)):
    return np.array(contrast)[data.z] / data.groupby("z").z.transform("size")


def assert_interval(found, estimate, error, df, g, alpha=0.05):
    # Older versions of SciPy compute the tail more exactly than its inverse.
    q = optimize.brentq(lambda t: stats.t.sf(t, df) - alpha / 2, 0, 1000, xtol=1e-14)
    longer = q + abs(g) * (2 * q**2 + 1) / 6
    expected = estimate + error * np.array([-q, longer] if g > 0 else [-longer, q])
    assert_allclose(np.ravel(found), expected, rtol=1e-9)


def check(res, g):
    plain = res.using(dist="satterthwaite")
    assert_interval(res.conf_int(), plain.params.z, plain.bse.z, plain.df.z, g)


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("formula", ["y ~ z", "I(-y) ~ z", "y ~ z + x", "y ~ z * x"])
@pytest.mark.parametrize("sizes", [(180, 20), (30, 90)])
@pytest.mark.parametrize("partitions", [None, 7])
def test_the_interval_follows_the_formula(formula, sizes, partitions):
    data = holdout(*sizes).sort_values("y")
    res = ratereg.fit(
        formula, dd.from_pandas(data, partitions, sort=False) if partitions else data, dist="skew"
    )
    check(res, skewness(smf.ols(formula, data).fit().resid, weights_of(data)))
    plain = smf.ols(formula.split("~")[0] + "~ z", data).fit().resid
    check(res.using(estimator="unadjusted"), skewness(plain, weights_of(data)))


@quiet
@pytest.mark.parametrize("partitions", [None, 4])
def test_strata_with_pooled_slopes(partitions):
    data = pd.concat(
        [holdout(60, 10).assign(s=0), holdout(25, 15, seed=1).assign(s=1)], ignore_index=True
    )
    a = (2 * data.z - 1) / data.groupby(["s", "z"]).z.transform("size") * data.s.map({0: 70, 1: 40})
    options = {"strata": "s", "slopes": "pooled", "dist": "skew"}
    frame = dd.from_pandas(data, partitions, sort=False) if partitions else data
    res = ratereg.fit("y ~ z + x", frame, **options)

    def stratified(e):
        second, third = ((e**k).groupby(data.s).transform("mean") for k in (2, 3))
        return (third * a**3).sum() / (second * a**2).sum() ** 1.5

    check(res, stratified(ratereg.fit("y ~ z + x", data, **options).resid))
    check(res.using(estimator="unadjusted"), stratified(smf.ols("y ~ s * z", data).fit().resid))


@quiet
def test_clusters_and_weights_use_totals():
    units = holdout(60, 12)
    relative = units.w / units.groupby("z").w.transform("mean")
    e = smf.wls("y ~ z", units, weights=units.w).fit().resid
    check(
        ratereg.fit("y ~ z", units, weights="w", dist="skew"),
        skewness(e * relative, weights_of(units)),
    )
    rows = holdout(*[5] * 72).rename(columns={"z": "c"}).assign(z=lambda d: units.z.to_numpy()[d.c])
    totals = smf.ols("y ~ z", rows).fit().resid.groupby(rows.c).sum()
    res = ratereg.fit("y ~ z", rows, cluster="c", cov_type="CR0", dist="skew")
    check(res, skewness(totals, weights_of(units)))


@quiet
@pytest.mark.parametrize("shift", [-2, -0.9, -0.3, 0.5, 2])
def test_the_p_value_is_the_level_at_which_the_interval_reaches_zero(shift):
    res = ratereg.fit(f"I(y + {shift} * z) ~ z", holdout(180, 20), dist="skew")
    assert np.abs(res.conf_int(res.pvalues.z)).min(axis=None) < 1e-8
    assert_allclose([res.t_test("z").pvalue, res.f_test("z").pvalue], res.pvalues.z)


@quiet
def test_contrasts_summaries_and_tables():
    data = holdout(100, 15, 120)
    res = ratereg.fit("y ~ z", data, dist="skew")
    test = res.t_test("z[T.1] - z[T.2]")
    e = smf.ols("y ~ C(z)", data).fit().resid
    g = skewness(e, weights_of(data, (0, 1, -1)))
    assert_interval(test.conf_int(0.1), test.effect.item(), test.sd.item(), test.df_denom, g, 0.1)
    assert_allclose(res.t_test(np.eye(2)).summary_frame().iloc[:, -2:], res.conf_int())
    assert f"{test.conf_int()[0, 1]:.3f}" in str(test)
    for text in (res.summary(), ratereg.table(res, below="ci")):
        assert f"{res.conf_int().iloc[0, 1]:.3f}" in str(text) and "skew" in str(text)
    with pytest.warns(ratereg.RateregWarning, match="joint test does not allow for skewness"):
        res.f_test(np.eye(2))


@quiet
def test_ratios_and_complier_effects_lengthen_the_right_end():
    data = holdout(180, 20).eval("took = z * (x > -1)").eval("y = y + 5")
    for results, end in (
        (ratereg.fit("y ~ z", data).relative(), 1),
        (ratereg.fit("I(-y) ~ z", data).relative(), 1),
        (ratereg.fit_iv("y ~ z", data, takeup="took"), 1),
        (ratereg.fit_iv("y ~ z", data, takeup="I(1 - took)"), 0),
    ):
        change = (results.using(dist="skew").conf_int() - results.conf_int()).iloc[0]
        assert change[1 - end] == 0 and change[end] * (2 * end - 1) > 0


@pytest.mark.slow
@quiet
@pytest.mark.parametrize(
    "options", [{}, {"estimator": "ridge"}, {"weights": "w"}, {"cluster": "c"}]
)
def test_a_simulation_has_the_intervals_of_fit(options):
    data = holdout(60, 10).assign(c=lambda d: d.index)
    res = ratereg.fit("y ~ z * x", data, dist="skew", **options)
    sim = res.rerandomize(reps=40, seed=0, effect=0, alpha=0.4)
    draws = (data.assign(z=sim.assignment(k)) for k in range(40))
    fits = (ratereg.fit("y ~ z * x", d, dist="skew", **options) for d in draws)
    low, high = np.vstack([fit.conf_int(0.4) for fit in fits]).T
    found = sim.table.query("dist == 'skew'")[["coverage", "mean_width"]]
    assert_allclose(found, [[np.mean((low <= 0) & (high >= 0)), np.mean(high - low)]])


@pytest.mark.parametrize("scale", [1, 1e-90, 1e90])
def test_the_warning_follows_the_pooled_skewness(scale):
    found = set()
    for sizes in ((100, 100), (140, 60), (180, 20), (300, 5)):
        data = holdout(*sizes)
        g = float(skewness(smf.ols("y ~ z", data).fit().resid, weights_of(data)))
        res, notes = warned(ratereg.fit, "y ~ z", data.assign(y=data.y * scale))
        assert len(notes) == (1 if g > 0.25 else 0)
        assert all(f"{g:.2f}" in note and "dist='skew'" in note for note in notes)
        # With few degrees of freedom the correction is ample; the next test has many.
        assert warned(res.using, dist="skew")[1] == []
        found.add((g > 0.25, g > 0.75))
    assert len(found) == 3


def test_the_correction_warns_of_a_great_skewness_with_many_degrees_of_freedom():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"z": np.repeat([1, 0], [60, 2940]), "y": rng.lognormal(0, 2, 3000)})
    g = float(skewness(smf.ols("y ~ z", data).fit().resid, weights_of(data)))
    (note,) = warned(ratereg.fit, "y ~ z", data, dist="skew")[1]
    assert g > 0.75 and f"{g:.2f}" in note


def test_the_draws_that_miss_the_tail_warn_too():
    data = holdout(450, 50)
    data["z"] = (data.y.rank() - 200).between(1, 50).astype(int)
    assert "dist='skew'" in warned(ratereg.fit, "y ~ z * x", data)[1][0]


@pytest.mark.parametrize(("size", "warns"), [(11, True), (12, False)])
def test_a_normal_interval_on_fewer_than_twenty_degrees_of_freedom(size, warns):
    # Two equal arms with one slope each have 2 * (size - 2) degrees of freedom.
    controls = size if warns else size + 1
    res = ratereg.fit("y ~ z * x1", experiment(0, (controls, size)))
    assert ["rests on few units" in note for note in res.notes] == ([True] if warns else [])
    assert not res.using(dist="skew").notes


def test_triples_cannot_show_skewness_but_pairs_need_none():
    data = holdout(*[6] * 10).rename(columns={"z": "s"}).sort_values("s", ignore_index=True)
    with pytest.raises(ValueError, match="takes three units"):
        ratereg.fit(
            "y ~ z", data.assign(z=data.index % 3 == 0), strata=data.index // 3, dist="skew"
        )
    res = ratereg.fit("y ~ z", data.assign(z=data.index % 2), strata=data.index // 2)
    assert_allclose(res.using(dist="skew").conf_int(), res.conf_int())


def test_strata_with_opposite_allocations_do_not_cancel():
    data = pd.concat([holdout(180, 20).assign(s=0), holdout(20, 180).assign(s=1)])
    assert "dist='skew'" in warned(ratereg.fit, "I(y * 10**s) ~ z", data, strata="s")[1][0]


def test_a_joint_test_of_many_equal_arms_warns_of_skewness():
    data = holdout(*[50] * 8)
    assert not warned(ratereg.fit("x ~ z", data).f_test, np.eye(7))[1]
    assert "joint test" in warned(ratereg.fit("y ~ z", data).f_test, np.eye(7))[1][0]


@quiet
def test_the_summary_of_a_corrected_fit_does_not_ask_for_the_correction():
    assert "Use dist=" not in " ".join(
        str(ratereg.fit("y ~ z * x", holdout(180, 20), dist="skew")).split()
    )
