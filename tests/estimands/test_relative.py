"""Ratios of the arms' means."""

import dataclasses

import dask.dataframe as dd
import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import quiet, warned
from literal_designs import LiteralPooled
from numpy.testing import assert_allclose
from scipy import stats

import ratereg
from ratereg._methods.estimators import ESTIMATORS
from ratereg._regression.least_squares import LeastSquares


@pytest.fixture
def data(made_up):
    return made_up.assign(y=made_up.y + 10, event=(made_up.y > 3) * 1)


@pytest.mark.parametrize(
    ("kind", "family"), [("ratio", sm.families.Poisson), ("odds", sm.families.Binomial)]
)
def test_without_covariates_it_is_a_robust_glm(data, kind, family):
    found = ratereg.fit("event ~ arm", data, cov_type="HC0", dist="normal").relative(kind)
    peer = smf.glm("event ~ arm", data, family=family()).fit(cov_type="HC0", tol=1e-14)
    assert_allclose(found.params, np.exp(peer.params[1:]))
    assert_allclose(found.cov_params(), peer.cov_params().iloc[1:, 1:])
    assert_allclose(found.conf_int(0.1), np.exp(peer.conf_int(0.1)[1:]))
    assert_allclose([found.tvalues, found.pvalues], [peer.tvalues[1:], peer.pvalues[1:]])


@pytest.mark.slow
@quiet
@pytest.mark.parametrize(
    ("z", "covariates", "options"),
    [
        ("arm", " * (x1 + x2)", {}),
        ("z", " * x1", {"strata": "block"}),
        ("z", " * x1", {"weights": "w"}),
        ("z_cluster", " * x1", {"cluster": "cluster"}),
        ("z", " * x1", {"cluster": "cluster", "weights": "w"}),
        ("z_pair", "", {"strata": "pair"}),
        ("z", "", {"strata": "cluster", "incomplete_strata": "drop"}),
        ("z_cluster_pair", "", {"strata": "cluster_pair", "cluster": "cluster"}),
    ],
)
def test_the_variance_is_that_of_the_outcome_over_its_arms_mean(data, z, covariates, options):
    res = ratereg.fit(f"y ~ {z}{covariates}", data, **options)
    methods = res.compare()[["estimator", "cov_type"]].drop_duplicates()
    for estimator, cov_type in methods.itertuples(index=False):
        own = res.using(estimator=estimator, cov_type=cov_type, dist="satterthwaite")
        pooled = own._estimates.fit.slopes == "pooled"
        if pooled or (cov_type[:2] == "BC" and estimator != "ols"):
            continue
        scaled = data.assign(y=data.y / data[z].map(own.arm_means))
        method = {"estimator": estimator, "cov_type": cov_type, "dist": "satterthwaite"}
        peer, found = (
            ratereg.fit(f"y ~ {z}{covariates}", scaled, **options, **method),
            own.relative(),
        )
        assert_allclose(found.params, own.arm_means.iloc[1:] / own.arm_means.iloc[0])
        assert_allclose(found.cov_params(), peer.cov_params(), rtol=1e-7)
        assert_allclose(found.df, peer.df, rtol=1e-7)


@quiet
@pytest.mark.parametrize("cluster", [None, "cluster"])
def test_the_additive_model_against_its_formula(data, cluster):
    res = ratereg.fit("y ~ arm + x1", data, cluster=cluster, cov_type="CR0" if cluster else "HC0")
    terms = (
        np.linalg.pinv(res.model.design_matrix())[1:3]
        * (res.resid / data.arm.map(res.arm_means)).to_numpy()
    )
    if cluster:
        terms = np.array([np.bincount(data.cluster, row) for row in terms])
    assert_allclose(res.relative().cov_params(), terms @ terms.T)


@pytest.mark.slow
def test_pooled_slopes(data):
    data = data.assign(z=data.z_pair, s=data.pair).drop(columns="w")
    res = ratereg.fit("y ~ z + x1", data, strata="s", estimator="loop")
    r = LiteralPooled(data, ["x1"], False).r / data.z.map(res.arm_means)
    assert_allclose(res.relative().bse, ratereg.fit("y ~ z", data.assign(y=r), strata="s").bse)


@quiet
@pytest.mark.parametrize("scale", [-1, 1e-60, 1e60])
def test_the_outcomes_unit_does_not_matter_nor_does_dask(data, scale):
    plain = ratereg.fit("y ~ z * x1", data).relative()
    other = ratereg.fit("y ~ z * x1", dd.from_pandas(data.assign(y=data.y * scale), 3)).relative()
    assert_allclose(other.conf_int(), plain.conf_int())


@quiet
@pytest.mark.parametrize(
    ("formula", "kind", "message"),
    [
        ("I(event * z) ~ z", "ratio", "are 0 and 0."),
        ("I(event * z) ~ z + x1", "ratio", "before adjustment"),
        ("I(y - 100 * z) ~ z", "ratio", "all above zero, or all below"),
        ("y ~ z", "odds", "strictly between 0 and 1"),
        ("I(y / 15) ~ z", "odds", "an outcome from 0 to 1"),
        ("y ~ z", "percent", "'ratio', 'lift' and 'odds'"),
    ],
)
def test_refusals(data, formula, kind, message):
    with pytest.raises(ValueError, match=message):
        ratereg.fit(formula, data).relative(kind)


def test_a_handful_of_events_is_a_warning(data):
    few = data.assign(event=data.groupby("z").cumcount() < 3)
    res, known = warned(ratereg.fit, "event ~ z", few)
    ratio, notes = warned(res.relative)
    assert "handful of events" in notes[0] and ratio.notes == known + notes
    assert "SE of log" in str(ratio.summary()) and f"{ratio.params['z']:.4f}" in str(ratio)


@quiet
def test_the_bias_correction_is_taken_from_the_residuals_before_they_are_divided(data):
    res = ratereg.fit("y ~ z * x2", data, estimator="cma")
    x = res.model.design_matrix().to_numpy()
    solver, e = np.linalg.pinv(x), res.resid - data.z * res.bias_correction["z"]
    terms = (solver[1] * e / data.z.map(res.arm_means)) ** 2 / (1 - np.diag(x @ solver))
    assert_allclose(res.relative().bse["z"] ** 2, terms.sum(), rtol=1e-10)


def assert_residuals_are_divided_by_the_arm_mean(data, estimator):
    """In each model that the estimator has, against a fit that does not go through relative()."""
    row, method = ESTIMATORS[estimator], {"estimator": estimator, "dist": "satterthwaite"}
    for cov_type in (name for name in row.cov_types if not name.startswith("BC")):
        res = ratereg.fit("y ~ arm * x1", data, cov_type=cov_type, **method)
        scaled = data.assign(y=data.y / data.arm.map(res.arm_means))
        peer = ratereg.fit("y ~ arm * x1", scaled, cov_type=cov_type, **method)
        assert_allclose(res.relative().cov_params(), peer.cov_params(), rtol=1e-7)
        assert_allclose(res.relative().df, peer.df, rtol=1e-7)
    if row.additive and row.regression.adjusts:
        res = ratereg.fit("y ~ arm + x1", data, cov_type="HC0", **method)
        residuals = (res.resid / data.arm.map(res.arm_means)).to_numpy()
        terms = np.linalg.pinv(res.model.design_matrix())[1:3] * residuals
        assert_allclose(res.relative().cov_params(), terms @ terms.T)
    if row.pooled:
        res = ratereg.fit("y ~ arm * x1", data, strata="block", slopes="pooled", **method)
        scaled = data.assign(y=res.resid / data.arm.map(res.arm_means))
        peer = ratereg.fit("y ~ arm", scaled, strata="block")
        assert_allclose(res.relative().cov_params(), peer.cov_params(), rtol=1e-7)


@pytest.mark.slow
@quiet
@pytest.mark.parametrize(
    "estimator", [name for name in ESTIMATORS if not ESTIMATORS[name].function]
)
def test_every_estimator_in_the_table_scales_its_residuals(data, estimator):
    assert_residuals_are_divided_by_the_arm_mean(data, estimator)


@quiet
def test_an_estimator_that_forgot_to_scale_them_would_be_caught(data, monkeypatch):
    class Forgetful(LeastSquares):
        def scaled(self, residual_scale):
            return self

    row = dataclasses.replace(ESTIMATORS["cross-fit"], regression=Forgetful)
    monkeypatch.setitem(ESTIMATORS, "forgetful", row)
    with pytest.raises(AssertionError, match="Not equal"):
        assert_residuals_are_divided_by_the_arm_mean(data, "forgetful")


@pytest.mark.parametrize("outcome", ["np.log(y)", "np.log10(y)", "log_y", "I(np.log(100 * y))"])
def test_a_ratio_of_logarithms_points_to_the_geometric_means(trial, outcome):
    res = ratereg.fit(f"{outcome} ~ z", trial.assign(log_y=np.log(trial.y)))
    _, [message] = warned(res.relative)
    control, treated = trial.groupby("z").y.agg(stats.gmean)
    code, value = message.rpartition(": ")[2].rstrip(".").split(" is ")
    assert value == f"{treated / control:.4g}"
    assert_allclose(eval(code), treated / control)


def test_a_ratio_of_negative_means_has_a_note_and_no_warning(trial):
    ratio = ratereg.fit("I(y - 20) ~ z", trial).relative()
    for text in (ratio.summary(), ratereg.table(ratio)):
        assert "a ratio below one is a rise" in " ".join(str(text).split())


@pytest.mark.parametrize("kind", ["ratio", "odds"])
def test_an_arm_without_events_leaves_the_other_ratios(trial, kind):
    data = trial.assign(z=trial.index % 3, y=(trial.y > 10) & (trial.index % 3 != 1))
    ratio, messages = warned(warned(ratereg.fit, "y ~ z", data)[0].relative, kind)
    two_arms = ratereg.fit("y ~ z", data[data.z != 1]).relative(kind)
    assert any("There is no" in message and "arm 1" in message for message in messages)
    assert_allclose(ratio.params, [np.nan, *two_arms.params])
    assert_allclose(ratio.conf_int(), [[np.nan] * 2, *two_arms.conf_int().to_numpy()])
    for layout in ("regression", "outcomes"):
        assert f"{two_arms.params.iloc[0]:.3f}" in str(ratereg.table(ratio, layout=layout))
        assert "nan" not in str(ratereg.table(ratio, layout=layout))


@pytest.mark.parametrize("partitions", [None, 5])
def test_odds_need_an_outcome_from_zero_to_one(trial, partitions):
    data = trial.assign(y=np.where(trial.index < 160, trial.y > 10, 3.0 * (trial.y > 11)))
    res = ratereg.fit("y ~ z", dd.from_pandas(data, partitions) if partitions else data)
    with pytest.raises(ValueError, match="values such as 3"):
        res.relative("odds")
