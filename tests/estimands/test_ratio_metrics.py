"""fit_ratio; and ratio metrics and complier effects on Dask."""

import pickle

import dask.dataframe as dd
import numpy as np
import pytest
from helpers import quiet, remedies, study, warned
from numpy.testing import assert_allclose

import ratereg


@pytest.fixture
def data(made_up):
    rng = np.random.default_rng(0)
    views = rng.poisson(2 + made_up.x2 + made_up.z)
    return made_up.assign(views=views, clicks=rng.binomial(views, 0.3 + 0.1 * made_up.z))


def numbers(res):
    return np.column_stack([res.params, res.bse, res.df, res.conf_int()])


@quiet
def test_against_the_delta_method_with_its_covariance_term(data):
    """Deng, Knoblich and Lu's (2018) formula, in which the rows without views count."""
    res, rates, variances = ratereg.fit_ratio("clicks ~ z", data, denominator="views"), [], []
    for _, rows in data.groupby("z"):
        (y, d), cov = rows[["clicks", "views"]].mean(), rows[["clicks", "views"]].cov().to_numpy()
        rates.append(y / d)
        variances.append(
            (cov[0, 0] / d**2 - 2 * y * cov[0, 1] / d**3 + y**2 * cov[1, 1] / d**4) / len(rows)
        )
    assert (data.views == 0).any() and res.nobs == len(data)
    assert_allclose([*res.arm_means, res.bse["z"] ** 2], [*rates, sum(variances)])
    lift = res.relative()
    assert_allclose(lift.params, rates[1] / rates[0])
    assert_allclose(lift.bse**2, np.sum(np.divide(variances, np.square(rates))))


@quiet
def test_rows_of_views_in_clusters_equal_the_users_totals(data):
    totals = data.groupby(["cluster", "z_cluster"])[["clicks", "views"]].sum().reset_index()
    options = {"formula": "clicks ~ z_cluster", "denominator": "views"}
    rows = ratereg.fit_ratio(data=data, cluster="cluster", cov_type="CR0", **options)
    users = ratereg.fit_ratio(data=totals, cov_type="HC0", **options)
    assert_allclose(numbers(rows)[:, :2], numbers(users)[:, :2])


@quiet
def test_strata_and_weights_enter_both_totals(data):
    res = ratereg.fit_ratio("clicks ~ z", data, denominator="views", strata="block", weights="w")
    cell, stratum = (data.groupby(by).w.transform("sum") for by in (["block", "z"], "block"))
    totals = data[["clicks", "views"]].mul(data.w / cell * stratum, axis=0).groupby(data.z).sum()
    assert_allclose(res.arm_means, totals.clicks / totals.views)
    assert ratereg.table(res).to_frame().loc["Control rate"].item() == f"{res.arm_means[0]:.3f}"


def test_actg175_against_a_separate_literal_implementation():
    res = ratereg.fit_ratio(
        "cd420 ~ arms * (cd40 + cd80)", study("actg175.csv"), denominator="cd820"
    )
    assert_allclose(numbers(res)[0, :2], [0.06342528535930367, 0.00815861770300724], 1e-12)


def test_a_denominator_may_be_computed_from_the_outcome(data):
    res = ratereg.fit_ratio("clicks ~ z", data, denominator="I(clicks > 0)")
    assert_allclose(res.arm_means, data[data.clicks > 0].groupby("z").clicks.mean())


def test_many_metrics_beside_a_plain_outcome(data):
    formulas = {"Rate": "clicks ~ z + x1", "Views": "views ~ z + x1"}
    fits = ratereg.fit_many(formulas, data, denominator={"Rate": "views", "Views": None})
    assert str(fits["Rate"]) == str(ratereg.fit_ratio(formulas["Rate"], data, denominator="views"))
    assert str(fits["Views"]) == str(ratereg.fit(formulas["Views"], data))
    assert len(ratereg.plot_estimates(fits).figure.axes) == 2


@pytest.mark.slow
@pytest.mark.parametrize("container", [lambda d: d, lambda d: dd.from_pandas(d, 3)])
def test_refusals_and_warnings(data, container):
    def fit(views, formula="clicks ~ z"):
        return ratereg.fit_ratio(formula, container(data.assign(d=views)), denominator="d")

    with pytest.raises(ValueError, match="adds up to zero in arm 0"):
        fit(data.views * data.z)
    with pytest.raises(ValueError, match="negative in 3 rows"):
        fit(data.views.mask(data.index < 3, -9))
    with pytest.raises(ValueError, match="used in the covariates"):
        fit(data.views, "clicks ~ z + d")
    assert "most of the denominator" in warned(fit, data.views.mask(data.index == 0, 900))[1][-1]
    assert "few events" in warned(fit, data.views, "I((x2 > 3) & (z == 0)) ~ z")[1][-1]


ANALYSES = {
    "ratio": lambda f, d, **o: ratereg.fit_ratio(f"clicks ~ {f}", d, denominator="views", **o),
    "complier": lambda f, d, **o: ratereg.fit_iv(f"y ~ {f}", d, takeup="took_z", **o),
}


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("analyse", ANALYSES.values(), ids=ANALYSES)
@pytest.mark.parametrize(
    ("right", "options"),
    [
        ("z", {"dist": "skew"}),
        ("z * (x1 + arm)", {"missing": "indicator"}),
        ("z + x1", {"strata": "block", "weights": "w"}),
        ("z_pair + x1", {"strata": "pair", "incomplete_strata": "drop"}),
    ],
)
def test_dask_equals_memory(data, analyse, right, options):
    data = data.assign(x1=data.x1.drop([3, 200]), views=data.views.drop(50), y=data.y.drop(9))
    near, far = (analyse(right, d, **options) for d in (data, dd.from_pandas(data, 5)))
    assert_allclose(numbers(far), numbers(near), rtol=1e-9)
    assert_allclose(*(numbers(r.using(estimator="ols", dist="t")) for r in (far, near)), rtol=1e-9)
    # The results can be shown without the frame.
    assert str(pickle.loads(pickle.dumps(far))) == str(far)
    assert [note.kind for note in far._estimand.warnings] == [
        n.kind for n in near._estimand.warnings
    ]


def test_codes_of_take_up_are_noticed_across_partitions(trial):
    data = dd.from_pandas(trial.assign(took=trial.took.mask(trial.index == 199, 9)), 4)
    assert "values 0, 1 and 9" in " ".join(warned(ratereg.fit_iv, "y ~ z", data, takeup="took")[1])


@quiet
@pytest.mark.parametrize("options", [{}, {"weights": "w", "control": 1}])
@pytest.mark.parametrize("denominator", [None, "views"])
def test_the_code_that_replaces_clusters_on_dask(data, options, denominator):
    data = data.assign(clicks=data.clicks.drop([0, 9]))
    options = {"denominator": denominator, "cluster": "cluster", **options}
    with pytest.raises(ValueError, match="sum by cluster and call fit_ratio") as error:
        ratereg.fit_many("clicks ~ z_cluster", dd.from_pandas(data, 3), **options)
    exec(
        remedies(str(error.value))[0],
        scope := {"data": dd.from_pandas(data, 3), "ratereg": ratereg},
    )
    expected = ratereg.fit_many("clicks ~ z_cluster", data, cov_type="CR0", **options)["clicks"]
    assert_allclose(numbers(scope["res"].using(cov_type="HC0"))[:, :2], numbers(expected)[:, :2])


def test_the_code_for_clusters_in_strata_keeps_the_gain_of_the_strata(data):
    data = data.assign(y=data.x1 + 50 * data.block)
    options = {"cluster": "cluster", "strata": "block"}
    with pytest.raises(ValueError, match="another estimator") as error:
        ratereg.fit("y ~ z_cluster", dd.from_pandas(data, 3), **options)
    scope = {"data": dd.from_pandas(data, 3), "ratereg": ratereg}
    warned(exec, remedies(str(error.value))[0], scope)
    by_rows = warned(ratereg.fit, "y ~ z_cluster", data, **options)[0]
    # Without the cluster size as a covariate, the strata's means would dominate the variance.
    without = warned(scope["res"].using, estimator="unadjusted")[0]
    assert scope["res"].bse.item() < 2 * by_rows.bse.item() < without.bse.item() / 5


def test_a_constant_rate_has_no_variance_and_tiny_arms_draw_a_warning(data):
    res, messages = warned(ratereg.fit_ratio, "I(0.1 * views) ~ z", data, denominator="views")
    assert res.bse["z"] == 0 and "No residual variance" in messages[0]
    assert (
        "A few rows" in warned(ratereg.fit_ratio, "clicks ~ z", data[:12], denominator="w")[1][-1]
    )
