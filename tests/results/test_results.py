"""The results object and its summary."""

import copy
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import ESTIMATORS, assert_same, experiment, quiet
from numpy.testing import assert_allclose
from scipy import stats

import ratereg
from ratereg._fitting import reading as fitting
from ratereg._regression import least_squares

FORMULA = "y ~ z * (x1 + x2)"


@pytest.mark.parametrize(
    ("formula", "estimator", "expected"),
    [
        ("y ~ z", None, "unadjusted HC2 satterthwaite"),
        ("y ~ z + x1", None, "ols HC2 satterthwaite"),
        ("y ~ z * x1", None, "cross-fit dbHC3 normal"),
        ("y ~ z * x1", "LOOP", "loop dbHC3 normal"),
        ("y ~ z * x1", "Lei-Ding", "lei-ding LD-HC3 normal"),
        ("y ~ z * x1", "cmo", "cmo LD-HC3 normal"),
        ("y ~ z * x1", "cma", "cma BC-HC2 satterthwaite"),
    ],
)
def test_default_pairings(formula, estimator, expected):
    res = ratereg.fit(formula, experiment(), estimator=estimator)
    assert [res.estimator, res.cov_type, res.dist] == expected.split()
    assert np.isinf(res.df.iloc[0]) == (res.dist == "normal")


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_without_covariates_all_estimators_are_neymans(estimator):
    data = experiment()
    res, by_arm = (
        ratereg.fit("y ~ z", data, estimator=estimator, cov_type="HC2"),
        data.y.groupby(data.z),
    )
    assert_allclose(res.arm_means, by_arm.mean())
    assert_allclose(res.bse**2, (by_arm.var() / by_arm.size()).sum())
    assert_allclose(res.fittedvalues, by_arm.transform("mean"))
    assert (
        res.slopes.empty and res.diagnostics.balance.empty and "kappa = 0" in str(res.diagnostics)
    )


def test_satterthwaite_intervals_use_their_df():
    res = ratereg.fit(FORMULA, experiment(0, (30, 20, 12)), estimator="ols")
    assert_allclose(res.pvalues, 2 * stats.t.sf(res.tvalues.abs(), res.df))
    assert_allclose(res.conf_int(0.2).T, stats.t.interval(0.8, res.df, res.params, res.bse))
    assert_allclose(res.t_test(np.eye(2)).conf_int(), res.conf_int())
    joint = res.wald_test("z[T.1] = 0, z[T.2] = 0, z[T.1] = z[T.2]")
    assert (joint.df_num, joint.df_denom) == (
        2,
        res.t_test("z[T.1], z[T.2], z[T.1] - z[T.2]").df_denom.min(),
    )
    assert_allclose(2 * joint.statistic, res.params @ np.linalg.inv(res.cov_params()) @ res.params)


def test_slopes_are_in_the_covariates_units():
    data = experiment()
    slopes = ratereg.fit(FORMULA, data).slopes
    for arm, rows in data.groupby("z"):
        matrix = np.column_stack([np.ones(len(rows)), rows.x1, rows.x2])
        assert_allclose(slopes[arm], np.linalg.lstsq(matrix, rows.y, rcond=None)[0][1:])


def test_using_keeps_choices_and_does_not_refit(monkeypatch):
    data = experiment()
    res, direct = (
        ratereg.fit(FORMULA, data, dist="t"),
        ratereg.fit(FORMULA, data, estimator="cma", dist="t"),
    )
    monkeypatch.delattr(fitting, "first_pass")
    monkeypatch.delattr(least_squares, "solve")
    other = res.using(estimator="cma")
    assert (other.cov_type, other.dist, res.estimator) == ("BC-HC2", "t", "cross-fit")
    assert other.conf_int().equals(direct.conf_int())


def test_compare_is_tidy():
    res = ratereg.fit(FORMULA, experiment())
    table = res.compare(alpha=0.1)
    assert " ".join(table.columns) == (
        "term estimator cov_type estimate bias_correction std_error statistic df p_value "
        "conf_low conf_high"
    )
    row, other = (
        table.query("estimator == 'cma' and cov_type == 'HC3'").iloc[0],
        res.using(estimator="cma", cov_type="HC3"),
    )
    expected = [
        other.params,
        other.bias_correction,
        other.bse,
        other.tvalues,
        other.df,
        other.pvalues,
    ]
    assert row.iloc[3:].tolist() == [*np.ravel(expected), *other.conf_int(0.1).iloc[0]]


def test_results_are_immutable_and_own_their_data():
    data = experiment()
    res, reference = ratereg.fit(FORMULA, data), ratereg.fit(FORMULA, experiment())
    data.iloc[:, :] = 0
    for name in ("params", "bse", "df", "bias_correction", "resid", "arm_means", "slopes"):
        handed = getattr(res, name)
        handed.iloc[0], handed.index.name = 1e9, "changed"
        assert getattr(res, name).equals(getattr(reference, name))
        assert getattr(res, name).index.name != "changed"
    res.notes.append("mine")
    assert res.notes == [] and data.index.name is None
    assert_same(res, reference)
    for name in ("params", "anything"):
        with pytest.raises(AttributeError, match="using"):
            setattr(res, name, 0)


def test_pickle():
    def local(values):
        return values**2

    res = ratereg.fit("y ~ z * (x1 + local(x2))", experiment())
    for again in (pickle.loads(pickle.dumps(res)), copy.deepcopy(res)):
        assert str(again.summary()) == str(res.summary())
        assert_same(again, res)


def test_summary_shows_the_fit(nsw):
    res = ratereg.fit("re78 ~ treat * (age + educ + re74 + re75)", nsw)
    summary = res.summary(yname="Earnings", title="NSW", alpha=0.1)
    low, high = res.conf_int(0.1).iloc[0]
    for text in (summary.as_text(), summary.as_html(), summary.as_latex(), summary.as_csv()):
        for part in (
            "NSW",
            "Earnings",
            "445",
            "260 units",
            "185 units",
            "re75",
            "dbHC3",
            "normal",
            "0.95",
            f"{low:.3f}",
            f"{high:.3f}",
        ):
            assert part in text
        for name in ESTIMATORS:
            other = res.using(estimator=name)
            assert f"{other.params.iloc[0]:.4f}" in text and f"{other.bse.iloc[0]:.3f}" in text
    assert str(summary) == summary.as_text() and summary._repr_html_() == summary.as_html()
    assert res._repr_html_() == res.summary().as_html() and repr(res) == str(res.summary())


@quiet
@pytest.mark.parametrize("scale", [1e-30, 1e-4, 1, -1e5, -1e7, 1e40])
@pytest.mark.parametrize("estimator", ["cross-fit", "ols"])
def test_summary_fits_80_columns(scale, estimator):
    data = experiment(0, (30, 20, 20))
    outcome, arm = "an_outcome_" * 9, "a long label " * 9
    data = data.assign(
        **{outcome: data.y * scale, "z": data.z.map({0: "control", 1: arm, 2: "b"}), "x3": 1}
    )
    res = ratereg.fit(
        f"{outcome} ~ z * (x1 + x2 + x3)", data, estimator=estimator, use_correction=False
    )
    text = res.summary(title="A title " * 20).as_text()
    assert max(map(len, text.splitlines())) <= 80
    assert outcome in "".join(text.split()) and "was dropped: constant" in text
    shown = next(line for line in text.splitlines()[::-1] if line.startswith(estimator)).split()
    assert_allclose(float(shown[1]), res.params.iloc[1], rtol=0.02)


@pytest.mark.slow
def test_import_loads_no_heavy_module():
    code = "import sys, ratereg; print(*{name.split('.')[0] for name in sys.modules})"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not set(loaded.stdout.split()) & {"statsmodels", "scipy", "matplotlib", "dask", "tqdm"}


def test_design_matrix(base):
    matrix = ratereg.fit("y ~ z * x", base).model.design_matrix()
    centred = base.x - 4.5
    expected = pd.DataFrame(
        {"Intercept": 1.0, "z": base.z * 1.0, "x": centred, "z:x": base.z * centred}
    )
    pd.testing.assert_frame_equal(matrix, expected)


@pytest.mark.parametrize("scalar", [True, False])
@pytest.mark.parametrize("use_f", [None, True, False])
def test_wald_test_takes_statsmodels_options(use_f, scalar):
    data = experiment(0, (30, 20, 12))
    hypotheses = np.array([[2, 0], [1, -1]]), np.array([7, -1])
    res = ratereg.fit("y ~ z + x1", data, dist="t")
    ours = res.wald_test(hypotheses, use_f=use_f, scalar=scalar)
    reference = smf.ols("y ~ C(z) + x1", data).fit(cov_type="HC2", use_t=True)
    padded = np.pad(hypotheses[0], [(0, 0), (1, 1)]), hypotheses[1]
    theirs = reference.wald_test(padded, use_f=use_f, scalar=scalar)
    assert ours.distribution == theirs.distribution
    assert np.shape(ours.statistic) == np.shape(theirs.statistic)
    assert_allclose(ours.statistic, theirs.statistic)
    assert_allclose(ours.pvalue, theirs.pvalue)


def test_f_with_infinite_df_is_scipys_chi_squared():
    res = ratereg.fit(FORMULA, experiment(0, (30, 20, 12)))
    gap = res.params - [3, 6]
    wald = gap @ np.linalg.inv(res.cov_params()) @ gap
    test = res.wald_test("z[T.1] = 3, z[T.2] = 6", use_f=True)
    assert test.distribution == "F"
    assert_allclose([test.statistic, test.pvalue], [wald / 2, stats.chi2.sf(wald, 2)])


def test_contradictory_hypotheses_are_refused():
    with pytest.raises(ValueError, match="contradict"):
        ratereg.fit(FORMULA, experiment()).wald_test("z = 0, z = 1")


@pytest.mark.parametrize("alpha", [0, 1, 95])
def test_alpha_is_strictly_between_0_and_1(alpha):
    with pytest.raises(ValueError, match=f"alpha={alpha} is not valid"):
        ratereg.fit(FORMULA, experiment()).conf_int(alpha)


def test_what_users_of_statsmodels_will_try():
    data = experiment(0, (30, 25, 20))
    res = ratereg.fit(FORMULA, data, estimator="ols", cov_type="HC1", dist="t")
    peer = smf.ols("y ~ C(z) * (center(x1) + center(x2))", data).fit(cov_type="HC1")
    ours, theirs = res.f_test(np.eye(2)), peer.f_test(np.eye(9)[1:3])
    assert_allclose([ours.fvalue, ours.pvalue], [theirs.fvalue, theirs.pvalue])
    assert res.using(dist="normal").df_resid == peer.df_resid
    for owner, name, hint in (
        (res, "rsquared", "variance_ratio"),
        (res, "predict", "arm_means"),
        (res.summary(), "tables", "compare"),
    ):
        with pytest.raises(AttributeError, match=hint):
            getattr(owner, name)
