"""fit_glm, against RobinCar2, statsmodels' formula interface and the literal pseudo-outcome."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import quiet, remedies, study, warned
from numpy.testing import assert_allclose
from scipy.special import expit

import ratereg
from ratereg._estimands import working_model

FAMILIES = {
    "binomial": sm.families.Binomial,
    "poisson": sm.families.Poisson,
    "gaussian": sm.families.Gaussian,
}


@pytest.fixture
def data():
    rng, n = np.random.default_rng(0), 720
    frame = pd.DataFrame({"z": np.arange(n) % 3, "x": rng.normal(size=n), "u": rng.normal(size=n)})
    frame = frame.assign(
        site=rng.choice(["a", "b", "c"], n), w=rng.uniform(0.5, 2, n), c=np.arange(n) % 90
    )
    index = frame.x * (1 + frame.z / 2) + (frame.site == "a") * frame.z / 2
    frame["s"] = frame.c < 30
    return frame.assign(
        binomial=(rng.random(n) < expit(index)) * 1,
        poisson=rng.poisson(np.exp(index / 2)),
        gaussian=index + rng.normal(size=n),
    )


def test_robincar2():
    """RobinCar2's stored values, whose standard errors have no leverage correction."""
    data = study("robincar.csv")
    options = {"control": "pbo", "target": "population"}
    res = ratereg.fit_glm("y_b ~ treatment * s1 + covar", data, **options)
    assert_allclose(res.params, [0.22459921, 0.26528993], atol=5e-9)
    assert_allclose(res.bse, [0.047711, 0.047534], rtol=0.01)
    # By a literal implementation of the formulas on the manual's page on methods.
    assert_allclose(res.bse, [0.0479153, 0.0478577], atol=5e-8)
    res = ratereg.fit_glm("y ~ treatment * s1 + covar", data, family="gaussian", **options)
    assert_allclose(res.params, [0.56365, 0.77093], atol=5e-6)
    assert_allclose(res.bse, [0.10074, 0.10133], rtol=0.01)


@quiet
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    "design", [{}, {"strata": "s"}, {"cluster": "c"}, {"weights": "w", "strata": "s"}]
)
@pytest.mark.parametrize("terms", ["z * site + x + u", "z * (x + u)", "z + x"])
def test_the_pseudo_outcome(data, family, design, terms):
    w = data.w if "weights" in design else pd.Series(1.0, data.index)
    s = data.s if "strata" in design else 0 * data.z
    model = smf.glm(
        f"{family} ~ {terms.replace('z', 'C(z)')}", data, family=FAMILIES[family](), var_weights=w
    )
    model = model.fit(tol=1e-12)
    means = np.array([np.average(model.predict(data.assign(z=arm)), weights=w) for arm in range(3)])
    omega = w / w.groupby([s, data.z]).transform("sum") * w.groupby(s).transform("sum") / w.sum()
    e = model.resid_response
    c = e / np.sqrt(1 - model.get_hat_matrix_diag(observed=False))
    u = means[data.z] + (omega * (e - c)).groupby(data.z).transform("sum") + c
    peer = ratereg.fit("u ~ z", data.assign(u=u), **design)
    res = ratereg.fit_glm(f"{family} ~ {terms}", data, family=family, **design)
    for ours, theirs in (
        (res.params, peer.params),
        (res.cov_params(), peer.cov_params()),
        (res.df, peer.df),
    ):
        assert_allclose(ours, theirs, rtol=1e-7, atol=1e-12)
    if "strata" not in design:
        assert_allclose(res.arm_means, means, rtol=1e-7)


@quiet
def test_pairs_get_the_term_of_the_predictions(data):
    data = data[data.z < 2].assign(pair=lambda d: d.index // 3)
    res = ratereg.fit_glm("binomial ~ z * x", data, strata="pair")
    model = smf.logit("binomial ~ z * x", data).fit(disp=0)
    effect = model.predict(data.assign(z=1)) - model.predict(data.assign(z=0))
    d = (effect - effect.mean()) / len(data)
    r = model.resid_response * (2 * data.z - 1) / (len(data) / 2)
    # Each pair is one sampled unit, with the jackknife's factor.
    d = d.groupby(data.pair).sum() / (1 - 2 / len(data))
    r = r.groupby(data.pair).sum()
    assert_allclose(
        res.using(target="population").bse ** 2 - res.bse**2, d @ d + 2 * d @ r, rtol=1e-6
    )


def test_a_three_way_term_spans_the_product_that_it_leaves_out(data):
    """As in patsy, z:x:site has a slope for every site, and so includes z:x."""
    data = data[data.z < 2]
    formula = "binomial ~ z * site + x + x:site + z:x:site"
    model = smf.logit(formula, data).fit(disp=0)
    effect = model.predict(data.assign(z=1)) - model.predict(data.assign(z=0))
    assert_allclose(ratereg.fit_glm(formula, data).params, effect.mean(), rtol=1e-8)


def test_a_crossed_covariate_has_its_missingness_indicator_crossed(data):
    data = data[data.z < 2].assign(x=lambda d: d.x.mask(d.index % 7 == 0))
    filled = data.assign(x=data.x.fillna(99), absent=data.x.isna())
    model = smf.logit("binomial ~ z * (x + absent) + u", filled).fit(disp=0)
    effect = model.predict(filled.assign(z=1)) - model.predict(filled.assign(z=0))
    res = ratereg.fit_glm("binomial ~ z * x + u", data, missing="indicator")
    assert_allclose(res.params, effect.mean(), rtol=1e-8)


def test_a_formula_that_could_have_either_treatment_warns(data):
    data = data.assign(rx=data.z % 2)
    with pytest.warns(ratereg.RateregWarning, match="pass treatment='rx'"):
        ratereg.fit_glm("binomial ~ rx * s + s * x", data)
    assert ratereg.fit_glm("binomial ~ (s + x) * rx", data).notes == []
    assert ratereg.fit_glm("binomial ~ rx * s + rx * x", data).notes == []


def test_offsets_and_uneven_factorials_are_refused_with_the_right_remedy(data):
    with pytest.raises(ValueError, match="fit_ratio"):
        ratereg.fit_glm("poisson ~ z + offset(np.log(w))", data, family="poisson")
    with pytest.raises(TypeError, match="fit_ratio"):
        ratereg.fit_glm("poisson ~ z", data, family="poisson", exposure="w")
    with pytest.raises(ValueError, match="crossed with the same covariates"):
        ratereg.fit_glm("binomial ~ z * x + s", data, treatment=["z", "s"])


@pytest.mark.parametrize("formula", ["binomial ~ z * x + u", "binomial ~ z"])
def test_the_balance_table_is_that_of_a_linear_fit(data, formula):
    linear = ratereg.fit(formula.replace("*", "+"), data)
    tables = [
        str(ratereg.table(res, layout="balance"))
        for res in (ratereg.fit_glm(formula, data), linear)
    ]
    assert tables[0] == tables[1]


@pytest.mark.parametrize("options", [{}, {"style": "medical"}, {"layout": "outcomes"}])
def test_tables_name_the_target(data, options):
    def text(results):
        return " ".join(str(ratereg.table(results, **options)).split())

    sample = ratereg.fit("gaussian ~ z * x", data)
    population = sample.using(target="population")
    assert "Inference for the sample uses" in text(sample)
    assert "Inference for the population uses" in text(population)
    both = text({"One": sample, "Other": population})
    assert "[a] Inference is for the sample. [b] Inference is for the population." in both


def test_ratios_tables_and_fit_many_describe_the_observed_outcome(data):
    res = ratereg.fit_glm("binomial ~ z * site + x", data)
    means = res.arm_means.to_numpy()
    odds = means / (1 - means)
    assert_allclose(res.relative("odds").params, odds[1:] / odds[0])
    events = data.binomial[data.z == 0].sum()
    row = ratereg.table(res.relative(), style="medical").to_frame().iloc[0]
    assert row.iloc[0].startswith(f"{events} (") and "Risk ratio" in row.index[3]
    assert ratereg.table(res).to_frame().loc[["Interacted", "Estimator"]].iloc[:, 0].tolist() == [
        "Partly",
        "G-computation",
    ]
    assert (
        ratereg.table(res, layout="tstats", stars=None).to_frame()["HC2"].iloc[1]
        == f"{res.tvalues.iloc[0]:.3f}"
    )
    assert f"{res.bse.iloc[0]:.3f}" in str(ratereg.table(res, layout="estimates"))
    assert pickle.loads(pickle.dumps(res)).bse.equals(res.bse)
    families = {"binomial": "binomial", "poisson": "poisson"}
    fits = ratereg.fit_many("binomial + gaussian + poisson ~ z + x", data, family=families)
    for name, family in families.items():
        assert_allclose(fits[name].bse, ratereg.fit_glm(f"{name} ~ z + x", data, family=family).bse)
    assert_allclose(fits["gaussian"].bse, ratereg.fit("gaussian ~ z + x", data).bse)


@pytest.mark.parametrize("family", ["poisson", "gaussian"])
@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_units_of_the_outcome_and_the_covariates_do_not_matter(data, family, scale):
    res = ratereg.fit_glm(f"{family} ~ z * x", data, family=family)
    scaled = data.assign(**{family: scale * data[family]}, x=1e6 + data.x / scale**0.3)
    other = ratereg.fit_glm(f"{family} ~ z * x", scaled, family=family)
    assert_allclose([other.params / scale, other.bse / scale], [res.params, res.bse], rtol=1e-5)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (
            "poisson ~ z",
            {},
            "has the value [2-9], but family='binomial' needs an outcome from 0 to 1",
        ),
        ("gaussian ~ z", {"family": "poisson"}, "not negative"),
        ("binomial ~ z", {"family": "logit"}, "'binomial', 'poisson' and 'gaussian'"),
        ("binomial ~ z", {"family": sm.families.Binomial()}, "must be the name"),
        ("binomial ~ z + x", {"estimator": "unadjusted"}, "has no meaning for fit_glm"),
        ("binomial ~ z + x", {"strata": "s", "slopes": "separate"}, "has no meaning for fit_glm"),
        ("binomial ~ z + x", {"cov_type": "dbHC3"}, "not defined for estimator='g-computation'"),
        ("binomial ~ x + z:x + u", {"treatment": "z"}, "must be crossed"),
    ],
)
def test_refusals(data, formula, options, message):
    with pytest.raises(ValueError, match=message):
        ratereg.fit_glm(formula, data, **options)


def test_what_belongs_to_another_function_points_there(data):
    with pytest.raises(ValueError, match=r"call fit_glm\(\)"):
        ratereg.fit("binomial ~ z * site + x", data)
    with pytest.raises(ValueError, match=r"Call fit_glm\(\)"):
        ratereg.fit("binomial ~ z + x", data, estimator="g-computation")
    with pytest.raises(ValueError, match="has no meaning for fit_glm"):
        ratereg.fit_glm("binomial ~ z + x", data).using(estimator="ols")
    with pytest.raises(ValueError, match="Dask"):
        ratereg.fit_glm("binomial ~ z + x", dd.from_pandas(data, 2))
    with pytest.raises(ValueError, match="9 parameters for 9 rows"):
        ratereg.fit_glm("gaussian ~ z * (x + u)", data[:9], family="gaussian")


def test_a_fit_that_does_not_converge_is_an_error(data, monkeypatch):
    monkeypatch.setattr(working_model, "_MAX_ITERATIONS", 2)
    with pytest.raises(ValueError, match="logistic working model for 'binomial' did not converge"):
        ratereg.fit_glm("binomial ~ z + x", data)


def test_separation_leaves_the_estimate_of_the_other_rows(data):
    data = data[data.z < 2].assign(safe=lambda d: d.index < 90)
    data["binomial"] *= ~data.safe
    res, (note,) = warned(ratereg.fit_glm, "binomial ~ z + safe + x", data)
    assert "outcomes of 60 rows exactly (separation)" in note and "stays usable" in note
    others = ratereg.fit_glm("binomial ~ z + x", data[~data.safe])
    assert_allclose(res.params, others.params * (~data.safe).mean(), rtol=1e-6)
    notes = warned(ratereg.fit_glm, "I(x > 0) ~ z + x2", data.assign(x2=data.x + np.sign(data.x)))[
        1
    ]
    assert any("far too small" in note for note in notes)


def test_a_steep_slope_is_no_separation(data):
    steep = np.random.default_rng(1).random(720) < expit(8 * data.x)
    assert warned(ratereg.fit_glm, "steep ~ z + x", data.assign(steep=steep))[1] == []


@pytest.mark.parametrize(("events", "warns"), [(29, True), (30, False)])
def test_few_events_for_each_parameter(data, events, warns):
    notes = warned(ratereg.fit_glm, "y ~ z + x + u + w", data.assign(y=data.index >= events))[1]
    assert any(f"6 parameters for {events} non-events" in note for note in notes) == warns


def test_other_warnings_about_the_model(data):
    def notes(formula, frame, **options):
        return " ".join(warned(ratereg.fit_glm, formula, frame, **options)[1])

    assert "leaves out the covariate 'twice'" in notes(
        "binomial ~ z + x + twice", data.assign(twice=2 * data.x)
    )
    lacking = data.assign(site=data.site.mask((data.site == "c") & (data.z == 2), "b"))
    assert "cannot have its own slope for the covariate 'site[T.c]'" in notes(
        "binomial ~ z * site", lacking
    )
    outlier = data.assign(
        x=data.x.mask(data.index == 0, 12), poisson=data.poisson.mask(data.index == 0, 3)
    )
    assert "far beyond any that was observed" in notes("poisson ~ z * x", outlier, family="poisson")
    few = data.assign(c=data.c % 30).assign(a=lambda d: np.sin(d.c), b=lambda d: np.cos(d.c))
    assert "describe whole clusters" in notes("binomial ~ z * (a + b)", few, cluster="c")
    assert notes("binomial ~ z * (x + u)", few, cluster="c") == ""
    assert "far beyond chance" in notes("binomial ~ z + m", data.assign(m=data.z + data.u))
    assert "code for a missing" in notes(
        "binomial ~ z + m", data.assign(m=data.u.mask(data.index < 3, -99))
    )


@quiet
def test_a_constant_outcome_has_no_effect_and_no_variance(data):
    res = ratereg.fit_glm("y ~ z + x", data.assign(y=0), family="poisson")
    assert not res.params.any() and not res.bse.any()


@quiet
def test_a_suggested_call_keeps_the_model(data):
    data = data.assign(block=np.where((data.z == 0) & (data.index < 30), 9, data.index // 360))
    with pytest.raises(ValueError, match="no complete row") as caught:
        ratereg.fit_glm("binomial ~ z * x + u", data, strata="block")
    code = next(code for code in remedies(str(caught.value)) if "incomplete_strata" in code)
    res = eval(code, {"fit_glm": ratereg.fit_glm, "data": data})
    expected = ratereg.fit_glm("binomial ~ z * x + u", data[data.block < 9], strata="block")
    assert_allclose(res.params, expected.params)
