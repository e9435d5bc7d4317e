"""The ridge estimator, against the explicit refits of literal.py and against enumeration."""

import copy
import pickle
import tracemalloc

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import assignments, experiment, quiet, study, warned
from literal import LiteralRidge, averaged, standardised
from numpy.testing import assert_allclose

import ratereg
from ratereg import populations
from ratereg._base import sorted_rows
from ratereg._regression.ridge import Ridge


def fit(data, **options):
    covariates = " + ".join(name for name in data.columns if name[0] == "x")
    return ratereg.fit(f"y ~ z * ({covariates})", data, **{"estimator": "ridge", **options})


def case(name):
    sizes, p = {"three": ((9, 7, 3), 4), "wide": ((9, 6), 40), "short arm": ((25, 5), 8)}.get(
        name.partition(",")[0], ((16, 11), 3)
    )
    data = experiment(1, sizes, p)
    if "rare" in name:
        data["x2"] = (data.index == 0) * 1.0
    if "redundant" in name:
        data = data.assign(x2=3 * data.x1 - 2, x3=7.0)
    if "copies" in name:
        for k in range(2, 30, 2):
            data[f"x{k}"] = 0.1 * data[f"x{k - 1}"] + 0.3
    if "twins" in name:
        data.iloc[5:, 2:] = data.iloc[0, 2:].to_numpy(float) + 1e-3 * data.iloc[5:, 2:]
    if "one event" in name:
        data["y"] = (data.index == 4) * 1.0
    if "strong" in name:
        data["y"] = 100 * data.x1 + 0.01 * data.y
    return data


CASES = ["two", "three", "wide", "short arm", "two, rare", "two, redundant", "wide, copies"]
CASES += ["two, one event", "wide, one event", "wide, twins", "two, strong", "wide, strong"]


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("name", CASES)
def test_closed_form_equals_refits(name):
    data = case(name)
    res, literal = fit(data), LiteralRidge(data.y, data.z, data.filter(like="x"))
    assert (res.cov_type, res.dist) == ("max-HC3", "satterthwaite")
    assert_allclose(res.arm_means, literal.means, rtol=1e-8, atol=1e-12)
    for cov_type in ("max-HC3", "HC3", "LD-HC3"):
        for effects in [[1]] if len(literal.means) == 2 else [[0, 1], [2, -1]]:
            contrast, test = [-sum(effects), *effects], res.using(cov_type=cov_type).t_test(effects)
            variance = literal.variance(cov_type, contrast)
            assert_allclose(test.sd**2, variance, rtol=1e-8)
            assert_allclose(
                test.df_denom, variance**2 / literal.spread(cov_type, contrast), rtol=1e-8
            )


@quiet
def test_strata_add_up():
    parts = [experiment(k, sizes, 7).assign(s=k) for k, sizes in enumerate([(4, 3), (12, 9)])]
    parts[1]["x2"] = 5.0
    res = fit(pd.concat(parts), strata="s", slopes="separate")
    fits = [LiteralRidge(part.y, part.z, part.filter(like="x")) for part in parts]
    shares = np.array([7, 21]) / 28
    variance = shares**2 @ [f.variance("max-HC3", [-1, 1]) for f in fits]
    df = variance**2 / (shares**4 @ [f.spread("max-HC3", [-1, 1]) for f in fits])
    estimate = shares @ [np.diff(f.means)[0] for f in fits]
    assert_allclose([res.params["z"], res.bse["z"] ** 2, res.df["z"]], [estimate, variance, df])
    assert_allclose(shares**2 @ res.strata["std_error"] ** 2, variance)


def test_values_of_a_separate_implementation(nsw):
    """A literal implementation that shares no code with the package or with literal.py."""
    expected = {
        "age + educ + re74 + re75": [1718.9832741382288, 674.3005313494065, 44.53772729175351],
        "(age + educ + marr + nodegree + re74 + re75)**2": [
            1693.9176369968136, 675.9202622611384, 43.32534090121359,
        ],
    }  # fmt: skip
    for covariates, values in expected.items():
        res = ratereg.fit(f"re78 ~ treat * ({covariates})", nsw, estimator="ridge")
        assert_allclose(np.ravel([res.params, res.bse, res.df]), values, rtol=1e-9)


def test_actg_175_with_more_covariates_than_an_arm_has_units():
    """The same implementation, on the first 40 patients of Hammer et al. (1996)."""
    formula = "cd420 ~ treat * ((cd40 + cd80 + age + wtkg + karnof + preanti)**2)"
    res = ratereg.fit(formula, study("actg175.csv")[:40], estimator="ridge")
    values = [72.33198030340318, 45.65774798283733, 10.52097255586948]
    assert_allclose(np.ravel([res.params, res.bse, res.df]), values, rtol=1e-9)


@pytest.mark.slow
@quiet
@pytest.mark.parametrize(
    ("sizes", "p", "binary"), [((6, 4), 2, 0), ((3, 3, 3), 2, 0), ((5, 4), 14, 0), ((5, 4), 3, 1)]
)
def test_no_bias_over_all_assignments(sizes, p, binary):
    rng, n = np.random.default_rng(3), sum(sizes)
    x = rng.exponential(size=(n, p))
    outcomes = np.arange(1, len(sizes) + 1) * x[:, :1] ** 2 + rng.normal(size=(n, len(sizes)))
    if binary:
        outcomes = (outcomes >= np.sort(outcomes, axis=0)[-2]) * 1.0
    fits = (
        ratereg.RegressionAdjustment(outcomes[range(n), z], z, x).fit(estimator="ridge")
        for z in assignments(sizes)
    )
    means = np.array([res.arm_means for res in fits])
    assert_allclose(means.mean(0), outcomes.mean(0), rtol=1e-9)
    assert (means.std(0) > 0.05).all()


@quiet
@pytest.mark.parametrize("p", [3, 40])
@pytest.mark.parametrize(
    ("outcome", "effect"), [("0.1 + 0 * x1", 0), ("0.1 + 0.2 * z", 0.2), ("1e6 + x1 / 3 + z", 1)]
)
def test_a_constant_outcome_or_an_exact_fit_has_no_variance(outcome, effect, p):
    res, notes = warned(fit, experiment(0, (60, 50), p).eval(f"y = {outcome}"))
    assert_allclose(res.params, effect, atol=1e-6)
    assert res.bse["z"] == 0 and "fitted exactly" in notes[-1]
    assert np.isfinite(res.slopes).all(axis=None) and np.isfinite(res.resid).all()


@quiet
def test_an_event_that_a_dummy_fits_exactly_keeps_its_variance():
    data = experiment().assign(x2=lambda d: (d.index == 4) * 1.0, y=lambda d: d.x2)
    expected = LiteralRidge(data.y, data.z, data.filter(like="x")).variance("max-HC3", [-1, 1])
    assert_allclose(fit(data).bse ** 2, expected, rtol=1e-6)


@quiet
@pytest.mark.parametrize("name", ["two", "wide", "two, one event"])
@pytest.mark.parametrize("scale", [1e-90, 1e90])
def test_scale_origin_and_order_change_nothing(name, scale):
    data = case(name)
    other = data.assign(y=(data.y + 1000) * scale, x1=data.x1 * 1e12, x2=data.x2 + 1e4)[::-1]
    res, changed = fit(data), fit(other[other.columns[::-1]])
    expected = [res.params * scale, res.bse * scale, res.df]
    assert_allclose([changed.params, changed.bse, changed.df], expected, rtol=1e-7)


@pytest.mark.parametrize("name", ["two", "wide"])
def test_slopes_residuals_and_diagnostics_are_those_of_the_ridge_fit(name):
    data = case(name)
    res, x = fit(data), data.filter(like="x")
    z, figures = standardised(x), res.diagnostics
    for arm, rows in data.groupby("z").indices.items():
        weights, matrices = averaged(z[rows], data.y.to_numpy()[rows])
        solve = np.tensordot(weights, matrices, 1)
        hat, y = solve[0] + z[rows] @ solve[1:], data.y[rows]
        assert_allclose(res.slopes[arm], solve[1:] @ y / x.std(ddof=0) / np.sqrt(x.shape[1]))
        assert_allclose(res.resid[rows], y - hat @ y, atol=1e-9)
        assert_allclose(
            figures.arms.loc[arm, ["parameters", "max_leverage", "extrapolation"]].astype(float),
            [np.trace(hat), np.diag(hat).max(), len(y) * solve[0] @ solve[0]],
        )
    assert figures.dropped_columns.empty and np.isnan(figures.kappa) == (name == "wide")
    assert_allclose(res.using(dist="t").df, len(data) - figures.arms["parameters"].sum())
    assert_allclose(res.plot_leverage().lines[1].get_ydata(), res.resid[data.z == 1])


def test_missing_and_trim():
    data = experiment(0, (40, 30))
    data.loc[:5, "x1"] = np.nan
    filled = data.assign(x1=data.x1.fillna(data.x1.mean()), x4=data.x1.isna() * 1.0)
    assert_allclose(fit(data, missing="indicator").bse, fit(filled).bse)
    x = filled.filter(regex="x[123]")
    clipped = filled.assign(**x.clip(x.quantile(0.1), x.quantile(0.9), axis=1)).drop(columns="x4")
    assert_allclose(fit(filled.drop(columns="x4"), trim=0.1).params, fit(clipped).params)


def test_without_covariates_it_is_the_difference_in_means():
    data = experiment()
    res, plain = (
        ratereg.fit("y ~ z", data, estimator=e, cov_type="LD-HC3") for e in ("ridge", "ols")
    )
    assert_allclose([res.params, res.bse], [plain.params, plain.bse])
    uncorrected = res.using(use_correction=False), plain.using(use_correction=False)
    assert_allclose(uncorrected[0].bse, uncorrected[1].bse)


def test_too_many_covariates_for_the_others():
    data = case("wide")
    for estimator in (None, "ols", "loop"):
        with pytest.raises(ValueError, match=r"40 covariate columns.*Use estimator='ridge'"):
            fit(data, estimator=estimator)
    with pytest.raises(ValueError, match=r"Use estimator='ridge' with the formula 'y ~ z \* \(x1"):
        ratereg.fit("y ~ z + " + " + ".join(f"x{k}" for k in range(1, 16)), data)
    res = fit(data)
    assert (
        set(res.compare().estimator) == {"unadjusted", "ridge"} and res.bias_correction.isna().all()
    )
    assert "too few units for ols, lei-ding" in " ".join(str(res.summary()).split())
    assert ratereg.table(res, layout="estimates").to_frame().index[4:].tolist() == [
        "Unadjusted", "Ridge", "Standard error", "No covariates", "max-HC3, Ridge",
    ]  # fmt: skip
    assert len(res.plot_estimates().get_yticklabels()) == 2
    assert res.rerandomize(reps=5).table.estimator.tolist() == ["unadjusted", "ridge"]


@pytest.mark.slow
def test_thousands_of_covariates():
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(12, 1500)), np.arange(12) % 2
    x[:, 7], y = 1, x[:, :700].sum(1)
    res, notes = warned(ratereg.RegressionAdjustment(y, z, x).fit, estimator="ridge")
    assert len(notes) == 1 and "'x8' was dropped: constant" in notes[0]
    # Ridge sees the covariates only through their inner products, which 12 columns can have.
    u, s, _ = np.linalg.svd(standardised(x), full_matrices=False)
    assert_allclose(res.arm_means, LiteralRidge(y, z, u * s, standardise=False).means, rtol=1e-8)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ z + x1", {}, r"only for the interacted model: use the formula 'y ~ z \* \(x1\)'"),
        ("y ~ z * x1", {"cov_type": "HC2"}, "'HC3', 'LD-HC3' and 'max-HC3'"),
        (
            "y ~ z * x1",
            {"cov_type": "max-HC3", "estimator": "ols"},
            "not defined for estimator='ols'",
        ),
        ("y ~ two", {}, "needs 3 units or more in every arm, but arm 1 has 2"),
    ],
)
def test_refusals(formula, options, message):
    data = experiment().assign(c=lambda d: d.index, two=lambda d: (d.index < 2) * 1)
    with pytest.raises(ValueError, match=message):
        ratereg.fit(formula, data, **{"estimator": "ridge", **options})


@quiet
def test_it_is_computed_only_when_asked_for(monkeypatch):
    made = []
    monkeypatch.setattr(Ridge, "covariance", lambda *a, f=Ridge.covariance: made.append(1) or f(*a))
    res = fit(experiment(), estimator=None)
    res.conf_int(), res.diagnostics, ratereg.table(res), res.using(estimator="loop")
    assert not made
    assert f"{res.using(estimator='ridge').params['z']:.4f}" in str(res.summary())
    assert Ridge.is_slow(np.full((1, 2), 10**7), 5) and not Ridge.is_slow(
        np.full((1, 2), 1000), 159
    )
    monkeypatch.setattr(Ridge, "is_slow", lambda *_: True)
    text = " ".join(str(res.summary()).split())
    assert (
        "max-HC3" not in text
        and "The ridge row is omitted because it would take several seconds; call using(" in text
    )
    assert "ridge" in set(res.compare().estimator)
    assert "would take" not in str(res.using(estimator="ridge").summary())


@quiet
def test_an_error_that_ridge_lacks_breaks_no_report():
    res = fit(experiment(), estimator="ols", cov_type="HC1")
    own = res.model.fit(estimator="ridge")
    assert_allclose(
        res.plot_estimates().collections[0].get_segments()[-1][:, 0], own.conf_int().iloc[0]
    )
    shown = ratereg.table(res, layout="estimates").to_frame().iloc[:, 0]
    assert shown["max-HC3, Ridge"] == f"{own.bse['z']:.3f}"
    assert len(own.using(cov_type="max-HC3").plot_estimates().lines[0].get_xdata()) == 8


@quiet
@pytest.mark.parametrize("name", ["three", "wide", "wide, copies"])
def test_on_dask(name):
    data = case(name)
    frame = dd.from_map(lambda k: data[k::4], range(4), meta=data.head(0))
    ours, theirs = fit(frame), fit(data)
    assert str(ours.summary()) == str(theirs.summary())
    assert_allclose([ours.params, ours.bse, ours.df], [theirs.params, theirs.bse, theirs.df], 1e-8)
    assert_allclose(ours.diagnostics.arms, theirs.diagnostics.arms, rtol=1e-8)
    assert ours.diagnostics.high_leverage.index.equals(theirs.diagnostics.high_leverage.index)
    assert pickle.loads(pickle.dumps(ours)).using(cov_type="HC3").bse.notna().all()


@quiet
def test_dask_is_read_again_only_when_ridge_is_asked_for():
    data, reads = experiment(), []
    frame = dd.from_map(lambda k: reads.append(k) or data[k::2], range(2), meta=data.head(0))
    res = fit(frame, estimator=None)
    before, kept = len(reads), copy.deepcopy(res)
    assert "would read the Dask frame again" in " ".join(str(res.summary()).split())
    res.compare(), res.plot_estimates(), ratereg.table(res, layout="tstats"), res.diagnostics
    assert len(reads) == before
    assert_allclose(res.using(estimator="ridge").bse, fit(data).bse)
    assert len(reads) == before + 2
    with pytest.raises(ValueError, match="does not hold the frame"):
        kept.using(estimator="ridge")
    changing = fit(frame, estimator=None)
    data["y"] += data.x1
    with pytest.raises(ValueError, match="different rows"):
        changing.using(estimator="ridge")


@pytest.mark.slow
@quiet
@pytest.mark.parametrize(("n", "p"), [(20, 3), (12, 30), (12, 300)])
def test_each_simulated_draw_equals_the_fit(n, p):
    data = experiment(2, (n,), p)
    y0, y1, x = data.y, data.y + data.x1**2, data.filter(like="x")
    sim = ratereg.simulate(y0, y1, x, n_treated=5, reps=30, seed=0, methods=["ridge", "unadjusted"])
    for rep in (0, 29):
        z = sim.assignment(rep)
        res = ratereg.RegressionAdjustment(y0.where(z == 0, y1), z, x).fit(estimator="ridge")
        own = sim.draws.query("rep == @rep and estimator == 'ridge'").iloc[0, -3:].astype(float)
        assert_allclose(own, np.ravel([res.params, res.bse, res.df]), rtol=1e-8)
    assert (sim.theory is None) == (p > n) and "ridge" in str(sim)


@pytest.mark.slow
@quiet
def test_the_randomization_test_equals_refitting():
    data = experiment(0, (5, 4), 6)

    def statistic(z):
        res = fit(data.assign(y=data.y + 1.5 * (z - data.z), z=z))
        return abs(res.params["z"] - 1.5) / res.bse["z"]

    share = np.mean([statistic(z) >= statistic(data.z) - 1e-9 for z in assignments((5, 4))])
    assert fit(data).randomization_test(1.5).pvalue == share


@pytest.mark.slow
@pytest.mark.parametrize(("sizes", "p"), [((30, 20), 3), ((9, 8), 25), ((9, 8, 8), 2)])
@quiet
def test_the_interval_inverts_the_test(sizes, p):
    res = fit(experiment(5, sizes, p))
    limits = res.randomization_test(reps=199, seed=1).conf_int(0.1)
    for side, sign in ((0, -1), (1, 1)):
        inside, outside = (
            res.randomization_test(limits[side] + sign * step * res.bse, reps=199, seed=1).pvalue
            for step in (-1e-4, 1e-4)
        )
        assert np.all(inside > 0.1) and np.all(outside <= 0.1)
    assert np.isinf(fit(experiment(0, (3, 3))).randomization_test().conf_int()).all(axis=None)


def test_block_size_changes_nothing(monkeypatch):
    whole = fit(case("two"))
    monkeypatch.setattr(sorted_rows, "block_rows", lambda columns: 3)
    pieces = fit(case("two"))
    assert_allclose([pieces.params, pieces.bse, pieces.df], [whole.params, whole.bse, whole.df])


@pytest.mark.slow
def test_memory_is_linear_in_the_rows():
    def peak(n):
        data = experiment(0, (n // 2, n // 2), 5)
        tracemalloc.start()
        fit(data)
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    assert peak(300_000) - peak(100_000) < 200_000 * 8 * 12


def test_it_does_no_harm_where_the_default_does():
    """Chang, Middleton and Aronow's DGP 2.1; a separate simulation gave 0.229 and 0.921."""
    sim = ratereg.simulate(
        *populations.chang_middleton_aronow(2, 1),
        n_treated=8,
        reps=4000,
        seed=0,
        methods=["cross-fit", "ridge"],
    )
    default, ridge = sim.table.itertuples()
    assert abs(ridge.rmse - 0.229) < 4 * ridge.rmse_mcse and ridge.rmse < 0.7 * default.rmse
    assert abs(ridge.coverage - 0.921) < 4 * ridge.coverage_mcse and default.coverage < 0.82


def test_the_warnings_that_name_ridge():
    data = experiment(1, (40, 30))
    control, treated = data.index[data.z == 0], data.index[data.z == 1]
    for column, words in (
        (data.x2.where(data.z == 0, 3), "is constant within arm"),
        (data.index.isin([*control[:12], treated[0]]), "leverage one"),
        (data.x2.where(data.index != treated[0], 600), "extrapolation factor"),
    ):
        hard = data.assign(x2=column * 1.0)
        note = next(note for note in warned(fit, hard, estimator=None)[1] if words in note)
        assert "estimator='ridge'" in note
        assert not any("ridge" in note or "leverage" in note for note in warned(fit, hard)[1])
        # Ridge cannot be used with inverse probabilities of assignment.
        weighted = warned(fit, hard, estimator=None, weights=1 + hard.z)[1]
        assert weighted and not any("ridge" in note for note in weighted)


def test_ridge_is_no_remedy_for_a_covariate_that_follows_from_the_treatment():
    data = experiment(1, (40, 30))
    data["x2"] = data.z * (data.x2 > 2)
    assert "'x2' cannot be constant within arm 0 by chance" in warned(fit, data)[1][0]
    assert not any("ridge" in note for note in warned(fit, data, estimator=None)[1])
    assert fit(data.assign(x2=data.index.isin(data.index[data.z == 1][:5]) * 1.0)).notes == []


def test_ridge_says_when_it_does_harm_itself():
    data = experiment(0, (60, 60), 1)
    data.loc[3, "x1"] = 9000
    assert "extrapolation factor" in warned(fit, data)[1][0]
    x, y = np.random.default_rng(0).normal(size=(2, 240))
    data = pd.DataFrame({"x1": x, "y": y, "z": [0, 1] * 120, "s": np.arange(240) // 6})
    assert any("times that without adjustment" in note for note in warned(fit, data, strata="s")[1])


def test_the_advice_undoes_the_choices_that_stand_in_its_way():
    data = experiment(0, (20, 20))
    data.loc[3, "x1"] = 500
    res, _ = warned(fit, data, estimator="ols", cov_type="HC2", dist="normal")
    assert "estimator='ridge', cov_type='max-HC3' and dist='satterthwaite'" in res.notes[0]
    assert warned(res.using, estimator="ridge", cov_type="max-HC3", dist="satterthwaite")[0]


def test_strata_too_small_for_ridge():
    data = experiment(0, (48,)).assign(z=[0, 1] * 24, s=np.arange(48) // 4)
    with pytest.raises(ValueError, match="needs 3 units or more in every arm, but arm 0 has 2"):
        fit(data, strata="s", slopes="separate")
