"""contrast() and standardized(), on one fit and on many."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import experiment, quiet, warned
from numpy.testing import assert_allclose
from statsmodels.stats.multitest import multipletests

import ratereg

GAP = "arm[T.c] - arm[T.b]"


@pytest.fixture
def data(made_up):
    g = np.array(["u", "v"])[np.random.default_rng(0).integers(2, size=len(made_up))]
    return made_up.assign(y=made_up.y + 10, y2=np.exp(np.sin(made_up.y)).drop([3, 4]), g=g)


def numbers(res):
    return np.column_stack([res.params, res.bse, res.pvalues, res.df, res.conf_int()])


def test_a_contrast_against_statsmodels(data):
    given = {"Gap": GAP, "Any": [0.5, 0.5], "Margin": "arm[T.b] = -1"}
    res = ratereg.fit("y ~ arm + x1", data, dist="t").contrast(given)
    peer = smf.ols("y ~ arm + x1", data).fit(cov_type="HC2", use_t=True)
    test = peer.t_test(f"{GAP}, (arm[T.b] + arm[T.c]) / 2, arm[T.b] = -1")
    assert res.params.index.tolist() == list(given)
    assert_allclose(res.params, test.effect + np.array([0, 0, 1]))
    assert_allclose([res.bse, res.pvalues], [test.sd, test.pvalue])
    r = np.array([[0, -1, 1, 0], [0, 0.5, 0.5, 0], [0, 1, 0, 0]])
    assert_allclose(res.cov_params(), r @ peer.cov_params() @ r.T)


@quiet
@pytest.mark.parametrize("ratio", [False, True])
@pytest.mark.parametrize(
    ("right", "options"),
    [
        ("arm + x1", {}),
        ("arm * x1", {"estimator": "ols", "dist": "skew"}),
        ("arm * x1", {"strata": "block", "weights": "w"}),
        ("arm_cluster * x1", {"cluster": "cluster"}),
    ],
)
def test_a_contrast_of_two_arms_is_the_effect_under_another_control(data, right, options, ratio):
    res, other = (ratereg.fit(f"y ~ {right}", data, control=c, **options) for c in "ab")
    res, other = (res.relative(), other.relative()) if ratio else (res, other)
    b, c = res.params.index
    found, expected = numbers(res.contrast(f"{c} - {b}"))[0], numbers(other)[1]
    # An additive model's ratio scales the residuals of all arms by the control's mean.
    assert_allclose(found, expected, rtol=0.02 if ratio and "+" in right else 1e-9)


@quiet
def test_a_contrast_has_its_own_skewness():
    data = experiment(0, (200, 200, 30)).assign(y=lambda d: d.x1**3)
    res, other = (ratereg.fit("y ~ z", data, control=k, dist="skew") for k in (0, 1))
    found = numbers(res.contrast([-1, 1]))[0]
    assert_allclose(found, numbers(other)[1])
    assert found[5] - found[0] > 1.1 * (found[0] - found[4])


def test_contrasts_are_named_by_their_terms_unless_given_names(data):
    res = ratereg.fit("y ~ arm", data)
    unnamed = res.contrast(["arm[T.c] = arm[T.b]", "2 * arm[T.b] = 1"])
    assert unnamed.params.index.tolist() == [GAP, "2 arm[T.b] - 1"]
    assert f"Gap:  {GAP}" in str(res.contrast({"Gap": GAP}))


def test_a_contrast_that_pools_equal_arms_warns_of_skewness():
    data = experiment(0, (40,) * 8).assign(y=np.random.default_rng(0).lognormal(0, 1.5, 320))
    res = ratereg.fit("y ~ z", data)
    (message,) = warned(res.contrast, {"Any": np.ones(7) / 7})[1]
    assert "estimate of 'Any' has a skewness" in message


@quiet
def test_an_undefined_ratio_spoils_only_its_own_contrasts():
    data = experiment(0, (40,) * 4).assign(y=lambda d: (d.x1 > 2) & (d.z < 3))
    res = ratereg.fit("y ~ z", data).relative().contrast({"a": [-1, 1, 0], "b": [0, 1, -1]})
    shares = data.groupby("z").y.mean()
    assert_allclose(res.params, [shares[2] / shares[1], np.nan])
    assert res.bse.isna().tolist() == [False, True]


@quiet
@pytest.mark.parametrize("strata", [None, "block"])
def test_standardized_effects(data, strata):
    res, sd = ratereg.fit("y ~ arm * x1", data, strata=strata), data.y[data.arm == "a"].std()
    assert_allclose(numbers(res.standardized()), numbers(res) / [sd, sd, 1, 1, sd, sd])
    one, other = res.standardized().contrast(GAP), res.contrast(GAP).standardized()
    assert_allclose(numbers(one), numbers(other))
    iv = ratereg.fit_iv("y ~ z", data, takeup="took_z")
    assert_allclose(iv.standardized().params, iv.params / data.y[data.z == 0].std())


@quiet
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda res: res.contrast("arm[T.d]"), "The effects are"),
        (lambda res: res.contrast({}), "no contrasts"),
        (lambda res: res.contrast({"a": "arm[T.b], arm[T.c]"}), "several rows"),
        (lambda res: res.contrast([GAP, GAP]), "same name"),
        (lambda res: res.contrast([1, np.nan]), "missing or infinite"),
        (lambda res: res.contrast({"a": GAP, "b": GAP}).contrast("a - b"), "cancel"),
        (lambda res: res.relative().contrast("arm[T.b] = 1"), "cannot have a constant"),
        (lambda res: res.contrast(GAP).relative(), r"relative\(\) first"),
        (lambda res: res.relative().standardized(), "not an effect on the outcome's mean"),
        (lambda res: res.standardized().standardized(), "not an effect on the outcome's mean"),
        (lambda res: res.standardized().relative(), "defined for differences in means"),
    ],
)
def test_refusals(data, call, message):
    with pytest.raises(ValueError, match=message):
        call(ratereg.fit("y ~ arm", data))


@quiet
def test_a_constant_control_arm_cannot_standardize(data):
    with pytest.raises(ValueError, match="does not vary in the control arm"):
        ratereg.fit("I(0.1 + z * y) ~ z", data, strata="block").standardized()


DERIVED = {
    "relative": lambda r: r.relative(),
    "standardized": lambda r: r.standardized(),
    "contrast": lambda r: r.contrast({"Gap": GAP}),
    "using": lambda r: r.using(estimator="loop", dist="t"),
    "chain": lambda r: r.relative().contrast({"Gap": GAP}).using(cov_type="HC3"),
}


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("derive", DERIVED.values(), ids=DERIVED)
def test_many_fits_derive_each_entry(data, derive):
    fits = derive(ratereg.fit_many("y + y2 ~ arm * x1", data, by="g"))
    alone = {(y, g): derive(ratereg.fit(f"{y} ~ arm * x1", data[data.g == g])) for y, g in fits}
    expected, frame = np.vstack([numbers(res) for res in alone.values()]), fits.to_frame("hochberg")
    columns = ["estimate", "std_error", "p_value", "df", "conf_low", "conf_high"]
    assert len(fits) == 4
    assert_allclose(frame[columns], expected)
    assert_allclose(frame.p_adjusted, multipletests(expected[:, 2], method="simes-hochberg")[1])
    # Independent subgroups: the squared difference over the sum of the variances.
    u, v = (numbers(alone["y", g])[0] for g in "uv")
    gap = np.log(u[0] / v[0]) if "ratio" in str(alone["y", "u"]) else u[0] - v[0]
    assert_allclose(fits.heterogeneity().statistic[0], gap**2 / (u[1] ** 2 + v[1] ** 2))


@quiet
@pytest.mark.parametrize("kind", ["ratio", "complier", "contrast"])
def test_heterogeneity_in_shared_clusters_against_influence_functions(data, kind):
    z = "arm_cluster" if kind == "contrast" else "z_cluster"
    # Take-up falls with the assignment in one subgroup, which reverses its errors' sign.
    data = data.assign(d=np.where(data.g == "u", data.took_z_cluster, 1 - data.took_z_cluster))
    options = {"by": "g", "cluster": "cluster", "cov_type": "CR0"}
    fits = ratereg.fit_many(f"y ~ {z}", data, takeup="d" if kind == "complier" else None, **options)
    fits = {"ratio": fits.relative, "complier": lambda: fits}.get(
        kind, lambda: fits.contrast([-1, 1])
    )()
    estimates, scores = [], []
    for _, rows in data.groupby("g"):
        low, high = (rows[z] == label for label in ("bc" if kind == "contrast" else (0, 1)))
        a, y = high / high.sum() - low / low.sum(), rows.y
        estimate = a @ y
        if kind == "ratio":
            estimate, y = (
                np.log(y[high].mean() / y[low].mean()),
                y / y.groupby(high).transform("mean"),
            )
        elif kind == "complier":
            estimate = estimate / (a @ rows.d)
            y = (y - estimate * rows.d) / (a @ rows.d)
        estimates.append(estimate)
        scores.append((a * (y - y.groupby(rows[z]).transform("mean"))).groupby(rows.cluster).sum())
    variance = (scores[0].sub(scores[1], fill_value=0) ** 2).sum()
    assert_allclose(fits.heterogeneity().statistic[0], np.diff(estimates)[0] ** 2 / variance)


def test_a_fit_without_a_ratio_is_blank_and_earlier_warnings_are_not_repeated(data):
    fits = ratereg.fit_many(
        "y + I(y - 11) ~ z", data.assign(y=data.y.where(data.z == 1, data.y - 3))
    )
    ratios, (message,) = warned(fits.relative)
    assert list(ratios) == ["y"] and "For 'I(y - 11)': The ratio needs means" in message
    frame = ratereg.table(ratios.using(dist="t"), layout="outcomes").to_frame()
    assert "Effect" not in frame and (frame.iloc[1] == "").all()
    with pytest.raises(ValueError, match="For 'y': estimator='lasso' is not recognized"):
        fits.using(estimator="lasso")


@quiet
def test_many_complier_effects(data):
    fits = ratereg.fit_many("y + y2 ~ z + x1", data, takeup="took_z", strata="block")
    alone = ratereg.fit_iv("y2 ~ z + x1", data, takeup="took_z", strata="block")
    assert str(fits["y2"]) == str(alone) and fits["y2"].fieller().equals(alone.fieller())
    weak = ratereg.fit_many("y ~ z", data, takeup="z_pair", by="g")
    assert "so neither is the test" in warned(weak.heterogeneity)[1][0]


@quiet
def test_a_list_of_coefficients_refers_to_all_arms_where_a_subgroup_lacks_one():
    data = experiment(0, (40,) * 4).assign(g=lambda d: (d.z != 1) & (d.x1 > 2.5))
    fits, means = ratereg.fit_many("y ~ z", data, by="g"), data.groupby(["g", "z"]).y.mean()
    found = fits.contrast({"Gap": [0, -1, 1]}).to_frame().estimate
    assert_allclose(found, [means[g, 3] - means[g, 2] for g in (False, True)])
    blank, (message,) = warned(fits.contrast, [-1, 1, 0])
    assert list(blank) == [("y", False)] and "need 'z[T.1]', which this fit lacks" in message


def test_a_categorical_outcome_gives_each_levels_share(data):
    data = data.assign(arm=data.arm.drop([0, 1, 2]))
    fits = ratereg.fit_many({"Race": "C(arm) ~ z"}, data)
    shares = data.dropna(subset="arm").groupby("z").arm.value_counts(normalize=True)
    assert list(fits) == ["Race[a]", "Race[b]", "Race[c]"]
    assert_allclose(fits.to_frame().estimate, (shares[1] - shares[0]).sort_index())
    assert ratereg.table(fits, layout="outcomes").to_frame().index[0] == "Race: a"
    with pytest.raises(ValueError, match=r"pass C\(arm\) as an outcome to fit_many"):
        ratereg.fit_many("arm ~ z", data)
