"""interactions(), against R's lm_lin, statsmodels, and refits without each unit."""

import pickle
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import ratereg

FORMULA = "y ~ z * (x + u)"


@pytest.fixture
def data():
    rng, n = np.random.default_rng(0), 360
    # Some clusters have fewer rows than the regression has columns, and some have more.
    cluster = np.sort(np.append(np.arange(72), rng.integers(0, 72, n - 72)))
    frame = pd.DataFrame({"c": cluster, "z": cluster % 3, "w": rng.uniform(0.5, 2, n)})
    frame = frame.assign(x=rng.normal(size=n), u=50 + 9 * rng.normal(size=n), s=cluster < 25)
    frame = frame.assign(mixed=rng.integers(0, 40, n), triple=cluster // 3)
    frame["y"] = frame.x * frame.z + frame.u / 9 + (1 + frame.z) * rng.normal(size=n)
    return frame.sample(frac=1, random_state=1)


def fit(*arguments, **options):
    """A fit whose own warnings are not at issue."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ratereg.RateregWarning)
        return ratereg.fit(*arguments, **options)


def by_refitting(data, strata=None, cluster=None, weights=None):
    """The estimates, their covariance and Welch's df, by a regression without each unit."""
    w = data[weights] if weights else pd.Series(1.0, data.index)
    stratum = data[strata] if strata else pd.Series(0, data.index)
    omega = w * w.groupby(stratum).transform("sum") / w.groupby([stratum, data.z]).transform("sum")
    unit = (data[cluster] if cluster else data.index).to_numpy()
    matrix = np.column_stack([np.ones(len(data)), data.x, data.u, data.y])
    matrix *= np.sqrt(omega.to_numpy())[:, None]

    def slopes(keep):
        arms = [matrix[keep & (data.z == arm)] for arm in range(3)]
        return np.array([np.linalg.lstsq(m[:, :3], m[:, 3], rcond=None)[0][1:] for m in arms])

    full = slopes(np.ones(len(data), bool))
    changes = np.array([full - slopes(unit != g) for g in np.unique(unit)])
    deltas = (changes[:, 1:] - changes[:, :1]).reshape(len(changes), -1)
    parts = (changes**2).sum(0)
    sizes = np.array([len(set(unit[data.z == arm])) for arm in range(3)])[:, None]
    df = (parts[1:] + parts[0]) ** 2 / (
        parts[1:] ** 2 / (sizes[1:] - 1) + parts[0] ** 2 / (sizes[0] - 1)
    )
    return (full[1:] - full[0]).ravel(), deltas.T @ deltas, np.minimum(df.ravel(), len(changes) - 1)


def test_nsw_agrees_with_lm_lin(nsw):
    """The values of R's estimatr::lm_lin with se_type = "HC3"."""
    res = ratereg.fit("re78 ~ treat * (age + educ)", nsw).interactions()
    assert res.params.index.tolist() == ["treat:age", "treat:educ"]
    assert_allclose(res.params, [87.8640025, 619.4985961], atol=5e-8, rtol=0)
    assert_allclose(res.bse, [78.2339043, 317.4417659], atol=5e-8, rtol=0)
    assert (res.estimator, res.cov_type, res.dist, res.notes) == ("ols", "HC3", "satterthwaite", [])


def test_several_arms_and_a_categorical_agree_with_statsmodels(data):
    data = data.assign(g=np.array(["a", "b", "c"])[data.mixed % 3], arm=data.z.astype(str))
    res = ratereg.fit("y ~ arm * (x + g)", data, control="0").interactions()
    peer = smf.ols("y ~ arm * (x + g)", data).fit(cov_type="HC3")
    names = res.params.index
    assert len(names) == 6
    assert_allclose(res.params, peer.params[names], rtol=1e-10)
    assert_allclose(res.cov_params(), peer.cov_params().loc[names, names], rtol=1e-9)
    normal = str(res.using(dist="normal").summary())
    test = peer.wald_test([f"{name} = 0" for name in names], scalar=True)
    assert f"chi2(6) = {test.statistic:.3f}, p = {test.pvalue:.4g}" in normal


@pytest.mark.parametrize(
    "design",
    [
        {},
        {"strata": "s"},
        {"weights": "w"},
        {"cluster": "c"},
        {"cluster": "mixed"},
        {"cluster": "c", "strata": "triple"},
        {"cluster": "c", "strata": "s", "weights": "w"},
    ],
    ids=str,
)
def test_every_design_agrees_with_refits(data, design):
    res = fit(FORMULA, data, **design).interactions()
    estimate, cov, df = by_refitting(data, **design)
    assert_allclose(res.params, estimate, rtol=1e-9)
    assert_allclose(res.cov_params(), cov, rtol=1e-8)
    assert_allclose(res.df, df, rtol=1e-8)
    assert_allclose(res.conf_int()[1], estimate + stats.t.ppf(0.975, df) * np.sqrt(np.diag(cov)))
    # Hotelling's test, with the smallest degrees of freedom.
    f = estimate @ np.linalg.solve(cov, estimate) * (df.min() - 3) / (4 * df.min())
    p = stats.f.sf(f, 4, df.min() - 3)
    assert f"F(4, {df.min() - 3:.1f}) = {f:.3f}, p = {p:.4g}" in str(res.summary())


def test_the_estimator_and_the_units_do_not_matter(data):
    res = ratereg.fit(FORMULA, data).interactions()
    for estimator in ("unadjusted", "ridge"):
        assert_allclose(ratereg.fit(FORMULA, data, estimator=estimator).interactions().bse, res.bse)
    moved = data.assign(x=1e6 + data.x, u=1e-9 * data.u, y=1e7 + data.y)
    assert_allclose(ratereg.fit(FORMULA, moved).interactions().tvalues, res.tvalues, rtol=1e-6)
    assert_allclose(pickle.loads(pickle.dumps(res)).bse, res.bse)


def test_a_covariate_of_the_strata_has_an_interaction(data):
    """The fit drops such a covariate, but the effect can vary with it."""
    data = data.assign(u=data.s * 1.0)
    res = fit(FORMULA, data, strata="s").interactions()
    assert_allclose(res.params, by_refitting(data, strata="s")[0])
    assert res.notes == []


def test_redundant_covariates_are_left_out_with_a_warning(data):
    data = data.assign(one=0.1, twice=2 * data.x + 1)
    with pytest.warns(ratereg.RateregWarning, match="no interaction with 'one' and 'twice'"):
        res = fit("y ~ z * (one + x + twice + u)", data).interactions()
    assert_allclose(res.cov_params(), ratereg.fit(FORMULA, data).interactions().cov_params())


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.u.where(d.z != 1, 3), {}, "'u' is not identified.* z = 1"),
        (lambda d: d.u.where(d.z != 2, d.x), {}, "'u' is not identified.* z = 2"),
        (lambda d: d.u.where(d.z != 0, d.y == d.y[d.z == 0].max()) * 1.0, {}, "'u' .*single row"),
        (lambda d: d.u.where(d.z != 0, 1.0 * (d.c == 3)), {"cluster": "c"}, "'u' .*single cluster"),
    ],
)
def test_a_slope_that_an_arm_does_not_identify_is_refused(data, change, options, message):
    data = data.assign(u=change(data).astype(float))
    res = fit(FORMULA, data, estimator="unadjusted", **options)
    with pytest.raises(ValueError, match=message):
        res.interactions()


def test_fits_without_interactions_are_refused(data):
    with pytest.raises(ValueError, match=r"additive.*'y ~ z \* \(x\)'"):
        ratereg.fit("y ~ z + x", data).interactions()
    with pytest.raises(ValueError, match="needs covariates"):
        ratereg.fit("y ~ z", data).interactions()
    with pytest.raises(ValueError, match="all are constant"):
        fit("y ~ z * one", data.assign(one=1.0)).interactions()
    with pytest.raises(ValueError, match=r"has 3 rows.*at least 4"):
        fit(FORMULA, data.groupby("z").head(3), estimator="ridge").interactions()
    with pytest.raises(ValueError, match="Dask"):
        ratereg.fit(FORMULA, dd.from_pandas(data, 2)).interactions()


def test_what_has_no_meaning_is_refused(data):
    res = ratereg.fit(FORMULA, data).interactions()
    for call in (
        res.relative,
        res.standardized,
        lambda: res.contrast([1, 0, -1, 0]),
        lambda: res.using(cov_type="HC2"),
        lambda: ratereg.table(res, adjust="westfall-young"),
    ):
        with pytest.raises(ValueError, match="nteraction"):
            call()


def test_an_exact_fit_has_no_test(data):
    with pytest.warns(ratereg.RateregWarning, match="No residual variance"):
        res = fit(FORMULA, data.assign(y=data.z * data.x / 3)).interactions()
    assert_allclose(res.params, [1 / 3, 0, 2 / 3, 0], atol=1e-12)
    assert res.pvalues.isna().all() and "not possible" in str(res.summary())


def test_a_slope_that_rests_on_few_units_warns(data):
    data = data.assign(u=data.groupby("z").cumcount() < 2)
    with pytest.warns(ratereg.RateregWarning, match="rests in effect on about 4 units"):
        fit(FORMULA, data).interactions()


def test_a_small_group_without_events_warns(data):
    data = data.assign(u=data.groupby("z").cumcount() < 12)
    data["y"] = (data.mixed < 10) & ~data.u
    with pytest.warns(ratereg.RateregWarning, match="varies unusually little"):
        fit("y ~ z * u", data).interactions()


def test_a_long_tail_warns_only_for_a_population(nsw):
    res = ratereg.fit("re78 ~ treat * (re75 + hisp)", nsw, estimator="ols").interactions()
    assert res.notes == []
    with pytest.warns(ratereg.RateregWarning, match=r"long tail in 're75'\."):
        res.using(target="population")


def test_the_skewness_correction_is_not_dropped_in_silence(data):
    with pytest.warns(ratereg.RateregWarning, match="do not allow for skewness"):
        ratereg.fit(FORMULA, data, dist="skew").interactions()


def test_tables_and_plots(nsw):
    res = ratereg.fit("re78 ~ treat * (age + C(marr))", nsw).interactions()
    plain = ratereg.table(res, stars=None).to_frame()
    assert plain.loc["treat:age"].iloc[0] == f"{res.params['treat:age']:.3f}"
    labels = {"treat": "Training", "marr": "Married"}
    text = " ".join(str(ratereg.table(res, labels=labels, style="medical")).split())
    assert "Training × age" in text and "Training × Married: 1 vs 0" in text
    assert "linear approximation" in text and "joint test of no heterogeneity" in text
    # Slopes on different covariates have different units, and so never share an axis.
    panels = ratereg.plot_estimates(res).figure.axes
    assert [[tick.get_text() for tick in ax.get_yticklabels()] for ax in panels] == [
        [name] for name in res.params.index
    ]
    for ax, estimate in zip(panels, res.params, strict=True):
        assert any(list(line.get_xdata()) == [estimate] for line in ax.lines)


def test_the_labels_of_arms_do_not_rename_the_levels_of_a_covariate(data):
    res = ratereg.fit("y ~ C(z) * C(g)", data.assign(g=data.mixed % 2)).interactions()
    labels = {0: "Placebo", 1: "Low", "z = 2": "High", "g = 0": "Men"}
    rows = ratereg.table(res, labels=labels, stats=[]).to_frame().index
    assert [row for row in rows if "×" in row] == ["Low × g: 1 vs Men", "High × g: 1 vs Men"]


def test_the_error_names_a_reference_level_that_an_arm_lacks(data):
    data = data.assign(g=(data.mixed % 3).where(data.z != 1, 1 + data.mixed % 2))
    with pytest.raises(ValueError, match="z = 1, which has 0 rows with g = 0"):
        fit("y ~ z * C(g)", data).interactions()


def test_pairs_get_a_note_that_the_matching_is_not_used(data):
    res = fit(FORMULA, data, cluster="c", strata="triple").interactions()
    assert any("do not use the matching" in note for note in res.notes)


def test_other_results_point_to_subgroups(data):
    res = ratereg.fit_glm(FORMULA, data, family="gaussian")
    with pytest.raises(AttributeError, match="heterogeneity"):
        res.interactions()
    with pytest.raises(AttributeError, match="no attribute 'other'"):
        _ = res.other
    with pytest.raises(AttributeError, match="has no arm_means"):
        _ = res.relative().arm_means
