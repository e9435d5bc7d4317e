"""Hazard ratios of more than two arms. test_competing_risks.py compares their covariance with R."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import quiet, study, warned
from numpy.testing import assert_allclose

import ratereg

pytestmark = quiet


@pytest.fixture(scope="module")
def data():
    """Arms that were assigned one by one, in triples, in clusters and in strata of mixed sizes."""
    rng, n = np.random.default_rng(0), 360
    row = np.arange(n)
    x = rng.normal(size=n)
    data = pd.DataFrame({"x": x, "w": rng.uniform(0.5, 2, n), "block": row // 120})
    data = data.assign(time=np.ceil(20 * rng.exponential(np.exp(-x))), event=rng.random(n) < 0.8)
    data = data.assign(arm=row % 3, triple=row // 3, cluster=row // 4, by_cluster=row // 4 % 3)
    data = data.assign(triple_of_clusters=row // 12, sex=rng.integers(2, size=n))
    # In strata of five, the control and one other arm have two units each.
    data["five"] = row // 5
    data["in_five"] = np.resize([0, 0, 1, 1, 2, 0, 0, 1, 2, 2], n)
    data["mixed"] = np.where(row < 180, data.triple, -1 - data.block)
    data["gaps"] = data.x.mask(row % 7 == 0)
    data["site"] = np.where((data.arm == 2) & (row < 60), "a", rng.choice(["b", "c"], n))
    return data


def hazard(data, right="arm", **options):
    return ratereg.fit_survival(f"time ~ {right}", data, event="event", measure="hazard", **options)


def numbers(res):
    return np.column_stack([res.params, res.bse, res.df, res.pvalues, res.conf_int()])


CALLS = [
    ("arm", "", {"horizon": 15}),
    ("arm", "* x", {}),
    ("arm", "+ x", {"weights": "w", "dist": "t"}),
    ("arm", "* x", {"weights": "w", "estimator": "loop"}),
    ("arm", "* (x + site)", {"estimator": "ridge", "trim": 0.1}),
    ("arm", "* bs(x, df=4)", {"estimator": "cma"}),
    ("arm", "* gaps", {"missing": "indicator", "estimator": "ridge"}),
    ("arm", "* gaps", {"strata": "block"}),
    ("arm", "+ x", {"strata": "triple"}),
    ("arm", "* x", {"strata": "mixed", "estimator": "ridge"}),
    ("arm", "+ x", {"cluster": "cluster"}),
    ("in_five", "+ x", {"strata": "five"}),
    ("arm", "+ x", {"dist": "skew"}),
    ("by_cluster", "* x", {"cluster": "cluster", "weights": "w", "strata": "block"}),
    ("by_cluster", "* x", {"cluster": "cluster", "estimator": "loop"}),
    ("by_cluster", "", {"cluster": "cluster", "strata": "triple_of_clusters"}),
]


@pytest.mark.slow
@pytest.mark.parametrize("target", ["sample", "population"])
@pytest.mark.parametrize(("treatment", "terms", "options"), CALLS)
def test_each_ratio_is_that_of_the_two_arm_call(data, treatment, terms, options, target):
    right, options = f"{treatment} {terms}", options | {"target": target}
    res = hazard(data, right, **options)
    alone = [hazard(data[data[treatment].isin([0, k])], right, **options) for k in (1, 2)]
    assert_allclose(numbers(res), np.vstack([numbers(fit) for fit in alone]), rtol=1e-10)
    assert_allclose(numbers(res.contrast(np.eye(2))), numbers(res), rtol=1e-10)
    # With arms alike, half of each variance is the control's. From 30 sets of clusters, that
    # correlation has a standard error of 0.14.
    assert abs(res.cov_params().iloc[0, 1] / res.bse.prod() - 0.5) < 2 * 0.14


@pytest.mark.parametrize(
    ("right", "options"),
    [
        ("arm * x", {"target": "population"}),
        ("arm + x", {"strata": "triple"}),
        ("arm", {"strata": "mixed", "weights": "w"}),
        ("by_cluster * x", {"cluster": "cluster", "estimator": "loop"}),
    ],
)
def test_the_order_of_the_rows_does_not_change_the_covariance(data, right, options):
    res, shuffled = (
        hazard(d, right, **options) for d in (data, data.sample(frac=1, random_state=0))
    )
    assert_allclose(res.cov_params(), shuffled.cov_params(), rtol=1e-9)


@pytest.mark.parametrize(
    "options",
    [{"weights": "w"}, {"strata": "block", "cov_type": "HC3"}, {"strata": "triple"}],
    ids=str,
)
def test_the_covariance_is_that_of_the_controls_part(data, options):
    """If arm 2 copies arm 1, both fits have one pseudo-outcome, which `fit` can take as it is."""
    data = data.copy()
    for column in ("time", "event", "w"):
        data.loc[data.arm == 2, column] = data.loc[data.arm == 1, column].to_numpy()
    res = hazard(data, **options)
    data["u"] = res._estimand.pseudo_outcomes()[0]
    peer = ratereg.fit("u ~ arm", data, **options)
    assert_allclose(res.cov_params(), peer.cov_params(), rtol=1e-9)


def test_colon():
    """The values are those of R's coxph, for each arm and the control."""
    options = {"event": "status", "measure": "hazard", "control": "Obs", "cov_type": "HC0"}
    res = ratereg.fit_survival("time ~ rx", study("colon.csv"), **options)
    assert_allclose(np.log(res.params), [-0.02632442757, -0.3728047078], rtol=1e-9)
    # The robust error of coxph does not centre the scores in each arm.
    assert_allclose(res.bse, [0.1101624, 0.1189518], rtol=1e-5)


@pytest.fixture(scope="module")
def large():
    """No effect. A stratum of six is small in one arm's comparison, and large in the other's."""
    rng, n = np.random.default_rng(0), 36_000
    x = rng.normal(size=n)
    arm = np.resize([0, 0, 1, 2, 2, 2, 0, 0, 1, 1, 1, 2], n)
    data = pd.DataFrame({"x": x, "arm": arm, "six": np.arange(n) // 6, "w": rng.uniform(0.5, 2, n)})
    return data.assign(time=rng.exponential(np.exp(-x)), event=True)


@pytest.mark.parametrize("options", [{}, {"target": "population"}, {"weights": "w"}], ids=str)
def test_in_a_large_sample_a_contrast_is_the_direct_comparison(large, options):
    contrast = hazard(large, "arm * x", **options).contrast("arm[T.2] - arm[T.1]")
    direct = hazard(large[large.arm > 0], "arm * x", **options)
    assert_allclose(numbers(contrast)[0, :3], numbers(direct)[0, :3], rtol=0.03)


def test_the_correlation_in_strata_that_are_small_for_one_arm_only(large):
    res = hazard(large, strata="six")
    # Each comparison has strata of 2 + 1 and 2 + 3 units, with the shares 3/8 and 5/8.
    variance = (3 / 8) ** 2 * (1 / 2 + 1) + (5 / 8) ** 2 * (1 / 2 + 1 / 3)
    covariance = 2 * (3 / 8) * (5 / 8) / 2
    assert_allclose(res.cov_params().iloc[0, 1] / res.bse.prod(), covariance / variance, atol=0.02)


def test_a_contrast_warns_if_the_comparisons_weight_the_strata_differently(large):
    for strata, expected in ((large.six % 2, 1), (large.six // 3000, 0)):
        res = hazard(large, strata=strata)
        assert not warned(res.contrast, "arm[T.1]")[1]
        _, messages = warned(res.contrast, "arm[T.2] - arm[T.1]")
        assert sum("weights the strata differently" in text for text in messages) == expected


def test_using_pickling_and_treatments_of_several_columns(data):
    res = hazard(data, "arm * x")
    changes = {"estimator": "ridge", "target": "population"}
    refitted = pickle.loads(pickle.dumps(res)).using(**changes)
    assert str(refitted) == str(hazard(data, "arm * x", **changes))
    data = data.assign(a=data.arm == 1, b=data.arm == 2)
    assert_allclose(numbers(hazard(data, "a + b", treatment=["a", "b"])), numbers(hazard(data)))
    with_array = hazard(data, weights=data.w.to_numpy(), control=2)
    assert_allclose(
        numbers(with_array)[0], numbers(hazard(data[data.arm != 1], weights="w", control=2))[0]
    )


def test_subgroups_that_share_clusters(data):
    options = {"by": "sex", "event": "event", "measure": "hazard", "cluster": "cluster"}
    fits = ratereg.fit_many("time ~ by_cluster + x", data, **options)
    two = ratereg.fit_many("time ~ by_cluster + x", data[data.by_cluster != 1], **options)
    columns = ["statistic", "p_value"]
    assert_allclose(fits.heterogeneity()[columns][1:], two.heterogeneity()[columns])
    contrasts = fits.contrast("by_cluster[T.2] - by_cluster[T.1]")
    direct = ratereg.fit_many("time ~ by_cluster + x", data[data.by_cluster > 0], **options)
    assert_allclose(contrasts.heterogeneity().p_value, direct.heterogeneity().p_value, atol=0.1)
    assert "Hazard ratio" in str(ratereg.table(fits, layout="outcomes", style="medical"))
    assert ratereg.plot_estimates(fits).get_xscale() == "log"


def test_reports_say_if_the_comparisons_use_different_methods(data):
    # One block keeps only two units of arm 2, which cannot have slopes of their own.
    data = data[(data.arm < 2) | (data.index > 113)]
    res = hazard(data, "arm * x", strata="block")
    for report in (res, ratereg.table(res)):
        text = " ".join(str(report).split())
        assert "cross-fit (separate slopes" in text and "(pooled slopes" in text


def test_a_warning_about_one_comparison_names_it(data):
    _, messages = warned(hazard, data, "arm + site")
    assert messages[0].startswith("For arm 2 against the control: The arms' shares differ")


@pytest.mark.parametrize(
    ("right", "change", "message"),
    [
        ("arm", {"event": lambda d: d.event & (d.arm < 2)}, "Arm 2 has no events"),
        ("C(pd.qcut(w, 3))", {}, "depends on the other rows"),
        ("arm + x.where(x < x.max())", {}, "makes further rows missing"),
    ],
)
def test_refusals(data, right, change, message):
    with pytest.raises(ValueError, match=message):
        hazard(data.assign(**change), right)
