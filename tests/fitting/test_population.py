"""The variance for a population, against RobinCar2 and the literal formula of Ye et al. (2023)."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import ESTIMATORS, blocks, experiment, quiet, study
from numpy.testing import assert_allclose

import ratereg

POPULATION = {"target": "population"}


def added(res):
    """What the population adds to the covariance of some results for the sample."""
    return (res.using(**POPULATION).cov_params() - res.cov_params()).to_numpy()


def literal_term(data, predictions, clusters=None):
    """Σ (D D' + D R' + R D') for the arms' means. ``predictions`` has a column for each arm."""
    w = data.get("w", pd.Series(1.0, data.index))
    s = data.get("s", 0 * data.z)
    share = (w / w.sum()).to_numpy()
    omega = w / w.groupby([s, data.z]).transform("sum") * w.groupby(s).transform("sum") / w.sum()
    in_arm = np.eye(predictions.shape[1])[data.z]
    d = share[:, None] * (predictions - share @ predictions)
    r = in_arm * (omega * (data.y - (in_arm * predictions).sum(1))).to_numpy()[:, None]
    if clusters is not None:
        d, r, share = (
            pd.DataFrame(a).groupby(clusters.to_numpy()).sum().to_numpy() for a in (d, r, share)
        )
        d = d / (1 - share)
    return d.T @ d + d.T @ r + r.T @ d


def of_effects(term, scale=1):
    contrasts = np.column_stack([-np.ones(len(term) - 1), np.eye(len(term) - 1)]) * scale
    return contrasts @ term @ contrasts.T


def predicted(formula, data):
    model = smf.wls(formula, data, weights=data.get("w", 1.0)).fit()
    return np.column_stack([model.predict(data.assign(z=arm)) for arm in sorted(set(data.z))])


def test_robincar2():
    """The values in RobinCar2's tests for its glm_data, which have no leverage correction."""
    data = study("robincar.csv")
    res = ratereg.fit("y_b ~ treatment + s1", data, control="pbo", **POPULATION)
    assert_allclose(res.params, [0.214966, 0.244153], atol=5e-7)
    assert_allclose(res.bse, [0.048633, 0.048244], rtol=0.01)
    res = ratereg.fit("y_b ~ treatment * s1", data, control="pbo", estimator="ols", **POPULATION)
    assert_allclose(np.log(res.relative().params), [0.462072, 0.511059], atol=1e-6)
    assert_allclose(res.relative().bse, [0.110251, 0.108251], rtol=0.01)


@quiet
@pytest.mark.parametrize("estimator", ESTIMATORS[1:])
def test_lins_term_is_the_variance_of_the_predicted_effects(estimator):
    data = experiment(0, (60, 50))
    res = ratereg.fit("y ~ z * (x1 + x2)", data, estimator=estimator)
    gap = np.diff(
        [smf.ols("y ~ x1 + x2", rows).fit().params[1:] for _, rows in data.groupby("z")], axis=0
    )
    assert_allclose(added(res), gap @ data[["x1", "x2"]].cov(ddof=0).to_numpy() @ gap.T / 110)
    assert_allclose(res.using(**POPULATION).params, res.params, rtol=0)


@quiet
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("y ~ z", "y ~ C(s) * C(z)"),
        ("y ~ z + x1", "y ~ C(s) * (C(z) + x1)"),
        ("y ~ z * (x1 + x2)", "y ~ C(s) * C(z) * (x1 + x2)"),
    ],
)
def test_the_term_in_strata_of_three_arms(ours, theirs, clustered, weighted):
    data = blocks((30, 24, 20), (20, 28, 36)).reset_index(drop=True)
    data["y"] += 4 * (data.s == "s1") * data.z
    data["c"] = data.groupby(["s", "z"]).ngroup() * 10 + data.index % 5
    if weighted:
        data["w"] = 0.5 + data.x3
    options = {"cluster": "c" if clustered else None, "weights": "w" if weighted else None}
    res = ratereg.fit(ours, data, strata="s", estimator="ols", **options)
    term = literal_term(data, predicted(theirs, data), data.c if clustered else None)
    assert_allclose(added(res), of_effects(term), atol=1e-12)
    assert_allclose(
        added(res.relative()), of_effects(term, 1 / res.arm_means.to_numpy()), atol=1e-12
    )
    assert_allclose(
        added(res.contrast([[1, -1]])), [[[1, -1] @ of_effects(term) @ [1, -1]]], atol=1e-12
    )


@quiet
@pytest.mark.parametrize("options", [{"estimator": "ridge"}, {"strata": "s", "slopes": "pooled"}])
def test_ridge_and_pooled_slopes_use_their_own_predictions(options):
    data = blocks((30, 24), (20, 28)).reset_index(drop=True)
    data = data if "strata" in options else data.drop(columns="s")
    res = ratereg.fit("y ~ z * (x1 + x2)", data, **options)
    linear = data[["x1", "x2"]].to_numpy() @ res.slopes.to_numpy()
    residuals = data.y - linear[data.index, data.z]
    s = data.get("s", 0 * data.z)
    intercepts = residuals.groupby([s, data.z]).mean().unstack().loc[s].to_numpy()
    assert_allclose(added(res), of_effects(literal_term(data, linear + intercepts)))


@quiet
def test_cluster_totals_are_set_against_the_clusters_sizes():
    rng = np.random.default_rng(0)
    data = experiment(0, (200, 200)).assign(c=lambda d: 2 * rng.integers(15, size=400) + d.z)
    res = ratereg.fit("y ~ z * x1", data, cluster="c", estimator="loop")
    totals = data.assign(size=1.0).groupby("c")[["y", "x1", "size"]].sum() * 30 / 400
    totals["z"] = totals.index % 2
    predictions = predicted("y ~ C(z) * (x1 + size)", totals)
    size = totals[["size"]].to_numpy()
    d = (predictions - size * predictions.mean(0)) / 30 / (1 - size / 30)
    r = (
        np.eye(2)[totals.z]
        * (totals.y - predictions[totals.index, totals.z]).to_numpy()[:, None]
        / 15
    )
    assert_allclose(added(res), of_effects(d.T @ d + d.T @ r + r.T @ d))
    shifted = ratereg.fit("I(y + 100) ~ z * x1", data, cluster="c", estimator="loop")
    assert_allclose(added(shifted), added(res))


def test_pairs_need_no_term_and_a_mix_only_that_between_its_groups(made_up):
    assert not added(ratereg.fit("y ~ z_pair + x1", made_up, strata="pair")).any()
    data = experiment(0, (60, 60)).sort_values("z").assign(k=np.tile(np.arange(60), 2))
    data = data.assign(pair=np.minimum(data.k, 20), s=data.k >= 20)
    res = ratereg.fit("y ~ z", data, strata="pair")
    assert_allclose(added(res), of_effects(literal_term(data, predicted("y ~ s * C(z)", data))))


@quiet
def test_an_exact_fit_has_a_variance_only_for_the_population():
    data = experiment(0, (40, 40)).assign(y=lambda d: d.x1 * (1 + 2 * d.z))
    res = ratereg.fit("y ~ z * x1", data, estimator="ols")
    assert res.bse["z"] == 0
    assert_allclose(res.using(**POPULATION).bse, 2 * data.x1.std(ddof=0) / 80**0.5)
    assert np.isfinite(res.using(**POPULATION).conf_int()).all(axis=None)
    assert ratereg.fit("y ~ z * x1", data.assign(y=data.x1 + data.z), **POPULATION).bse["z"] == 0


@quiet
def test_the_complier_effect_has_the_term_of_its_residual(trial):
    res = ratereg.fit_iv("y ~ z * u", trial, takeup="took", estimator="ols")
    residual = trial.assign(y=trial.y - res.params.iloc[0] * trial.took)[["y", "z", "u"]]
    term = of_effects(literal_term(residual, predicted("y ~ C(z) * u", residual)))
    assert_allclose(added(res), term / res.first_stage.params.iloc[0] ** 2)


@quiet
@pytest.mark.parametrize(
    ("function", "options"),
    [
        (ratereg.fit_ratio, {"denominator": "w"}),
        (ratereg.fit_survival, {"event": "I(u < 1)", "horizon": 12}),
        (ratereg.fit_survival, {"event": "I(u < 1)", "measure": "hazard"}),
        (ratereg.fit_bounds, {}),
    ],
)
def test_every_estimand_takes_the_target(trial, function, options):
    data = trial.assign(
        y=(trial.y + 4 * trial.z * trial.x.abs() + 3 * trial.z * trial.x)
        .clip(1)
        .drop(range(0, 20, 2))
    )
    sample = function("y ~ z * x", data, **options)
    population = function("y ~ z * x", data, **options, **POPULATION)
    assert_allclose(population.params, sample.params)
    assert (population.bse > sample.bse).all()
    assert population.bse.equals(sample.using(**POPULATION).bse)
    assert "the population from which" in str(population) and "population" not in str(sample)


@pytest.mark.slow
@quiet
@pytest.mark.parametrize(
    "options", [{}, {"strata": "s"}, {"weights": "x3"}, {"estimator": "ridge"}]
)
def test_on_dask(options):
    data = blocks((30, 24), (20, 28))
    near = ratereg.fit("y ~ z * (x1 + x2)", data, **options, **POPULATION)
    far = ratereg.fit("y ~ z * (x1 + x2)", dd.from_pandas(data, 3), **options, **POPULATION)
    assert_allclose(far.bse, near.bse)
    stored = pickle.loads(pickle.dumps(far))
    assert_allclose(stored.relative().bse, near.relative().bse)
    assert "population average" in str(stored.summary())


@pytest.mark.slow
def test_fit_many_equals_its_separate_fits():
    data = experiment(0, (80, 70))
    for name, res in ratereg.fit_many("y + x3 ~ z * x1", data, **POPULATION).items():
        assert_allclose(res.bse, ratereg.fit(f"{name} ~ z * x1", data, **POPULATION).bse)


@pytest.mark.slow
def test_re_randomization_keeps_the_units_and_so_the_samples_standard_error():
    data = experiment(0, (40, 40)).assign(y=lambda d: d.x2 + 3 * d.z * (d.x1 - 3))
    sample = ratereg.fit("y ~ z * x1", data)
    population = sample.using(**POPULATION)
    tests = [res.randomization_test(reps=199, seed=0).pvalue for res in (sample, population)]
    assert tests[0] == tests[1]
    fits = ratereg.fit_many("y + x3 ~ z * x1", data)
    adjusted = [
        f.to_frame("westfall-young", reps=99, seed=0).p_adjusted
        for f in (fits, fits.using(**POPULATION))
    ]
    assert adjusted[0].equals(adjusted[1])
    with pytest.raises(ValueError, match=r"using\(target='sample'\)"):
        population.rerandomize()


def test_an_unknown_target_is_refused(trial):
    with pytest.raises(ValueError, match="Did you mean 'population'"):
        ratereg.fit("y ~ z", trial, target="populaton")
