"""Missing values, trimming, the diagnostics and the warnings."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import EXPECTED, assert_same, experiment, quiet, warned
from literal import Literal
from numpy.testing import assert_allclose

import ratereg

FORMULA = "y ~ z * (x1 + x2 + x3)"


@pytest.fixture
def gappy():
    data = experiment(0, (80, 60)).assign(g=["a", "b"] * 70)
    data.loc[10:19, "x1"] = np.nan
    data.loc[15:26, "g"] = None
    data.loc[0, "y"] = data.loc[1, "z"] = np.nan
    return data


def test_dropped_rows_are_counted_by_arm(gappy):
    res = ratereg.fit("y ~ z * x1", gappy)
    lost = gappy[gappy[["y", "x1"]].isna().any(axis=1)].z.value_counts()
    assert (res.nobs, res.n_dropped) == (128, 12)
    assert res.diagnostics.arms["dropped"].tolist() == [lost[0], lost[1]]
    for text in (f"units, {lost[0]} dropped", f"units, {lost[1]} dropped", "1 row dropped"):
        assert text in str(res.summary())


def test_uneven_attrition_is_a_warning():
    data = experiment(0, (100, 100))
    data.loc[data.index[data.z == 1][:30], "y"] = np.nan
    assert "arm 1 30% of its rows but arm 0 only 0%" in warned(ratereg.fit, FORMULA, data)[1][0]


def test_missing_raise(gappy):
    with pytest.raises(ValueError, match=r"'x1' has 10 missing values, in rows 10, 11"):
        ratereg.fit("y ~ z * x1", gappy[2:], missing="raise")
    assert ratereg.fit("y ~ z * x2", gappy[2:], missing="raise").nobs == 138


@pytest.mark.parametrize("operator", ["*", "+"])
def test_missing_indicator_equals_filling_in_by_hand(gappy, operator):
    res = ratereg.fit(f"y ~ z {operator} (x1 + np.log(x1) + g + x2)", gappy, missing="indicator")
    filled = gappy.assign(x1=gappy.x1.fillna(123), m=gappy.x1.isna(), g=gappy.g.fillna("none"))
    assert_same(res, ratereg.fit(f"y ~ z {operator} (x1 + np.log(x1) + m + g + x2)", filled))
    assert res.n_dropped == 2
    assert res.slopes.index[-2:].tolist() == ["missing(x1)", "missing(g)"]


def test_identical_indicators_are_no_cause_for_a_warning(gappy):
    res = ratereg.fit(FORMULA, gappy.assign(x2=gappy.x2 + 0 * gappy.x1), missing="indicator")
    assert res.diagnostics.dropped_columns.index.tolist() == ["missing(x2)"]


def test_trim_equals_clipping_by_hand():
    data = experiment(0, (80, 60)).assign(rare=lambda d: (d.index < 2) * 1.0)
    res, notes = warned(ratereg.fit, "y ~ z * (x1 + x1:x2 + rare)", data, trim=0.025)
    columns = pd.DataFrame({"a": data.x1, "b": data.x1 * data.x2})
    clipped = columns.clip(columns.quantile(0.025), columns.quantile(0.975), axis=1)
    assert_same(res, ratereg.fit("y ~ z * (a + b)", data.join(clipped)))
    assert res.diagnostics.dropped_columns.to_dict() == {"rare": "constant after trimming"}
    assert len(notes) == 1 and "'rare'" in notes[0]


@quiet
def test_trimming_tames_heavy_tails():
    """The design of Lei and Ding (2021), section 4.5."""
    y, _, x = ratereg.populations.lei_ding(159, errors="normal", seed=0)
    z = np.arange(2000) < 400
    before, after = (
        ratereg.RegressionAdjustment(y, z, x, trim=t).fit().diagnostics.kappa for t in (None, 0.025)
    )
    assert before > 0.8
    assert 159 / 2000 < after < 0.2


def test_figures_equal_their_definitions():
    data = experiment(3).rename(index="unit {}".format)
    x = data[["x1", "x2", "x3"]]
    res, literal = ratereg.fit(FORMULA, data), Literal(data.y, data.z, x)
    figures, kappa = res.diagnostics, literal.H.max() / 50
    assert_allclose(
        [figures.kappa, figures.kappa_p, figures.kappa2_p_log_p],
        [kappa, 3 * kappa, kappa**2 * 3 * np.log(3)],
    )
    leverage = pd.Series(literal.h, data.index)
    assert_allclose(figures.arms["extrapolation"], literal.sizes * (literal.a**2).sum(1))
    assert_allclose(figures.arms["max_leverage"], leverage.groupby(data.z).max())
    assert_allclose(figures.arms["units_per_parameter"], [30 / 4, 20 / 4])
    pd.testing.assert_series_equal(
        figures.high_leverage["leverage"], leverage.nlargest(5), check_names=False
    )
    assert figures.high_leverage["arm"].equals(data.z[figures.high_leverage.index])
    by_arm = x.groupby(data.z)
    assert_allclose(
        figures.balance["z"], by_arm.mean().diff().iloc[1] / np.sqrt(by_arm.var().mean())
    )
    neyman = (data.y.groupby(data.z).var() / literal.sizes).sum()
    assert_allclose(figures.variance_ratio, res.bse**2 / neyman)
    text = str(figures)
    assert max(map(len, text.splitlines())) <= 80 and leverage.idxmax() in text.replace(
        "\n" + " " * 18, " "
    )


def test_nsw_warns_of_nothing(nsw):
    res, notes = warned(ratereg.fit, EXPECTED["nsw"]["formula"], nsw)
    assert notes == res.notes == []
    assert "[2]" not in str(res.summary())


def test_star_warns_of_leverage_and_extrapolation(star):
    case = EXPECTED["star_sfsp"]
    res, notes = warned(ratereg.fit, case["formula"], star.query(case["rows"]))
    assert len(res.slopes) == 53 and notes == res.notes and len(notes) == 2
    assert notes[0].startswith("3 units have leverage one")
    assert "2.61 in arm 1" in notes[1]
    assert res.diagnostics.variance_ratio.iloc[0] > 1


def test_star_names_the_covariates_that_are_collinear_in_one_arm(star):
    case = EXPECTED["star_sfsp_rank_deficient_arm"]
    notes = warned(ratereg.fit, case["formula"], star.query(case["rows"]))[1]
    assert "within arm 1" in notes[0] and "'female:lm_never'" in notes[0]


def test_degenerate_arms_are_named():
    data = experiment(1, (40, 30)).rename(index="id{}".format)
    control, treated = data.index[data.z == 0], data.index[data.z == 1]
    notes = warned(ratereg.fit, FORMULA, data.assign(x2=data.index.isin(control[:5]) * 1.0))[1]
    assert len(notes) == 1 and "covariate 'x2' is constant within arm 1" in notes[0]
    notes = warned(ratereg.fit, FORMULA, data.assign(x3=data.x3.where(data.z == 1, 2 * data.x1)))[1]
    assert "covariates 'x1' and 'x3' are collinear or constant within arm 0" in notes[0]
    notes = warned(
        ratereg.fit, FORMULA, data.assign(x2=data.index.isin([*control[:3], treated[0]]) * 1.0)
    )[1]
    assert len(notes) == 1 and f"1 unit has leverage one (row {treated[0]!r})" in notes[0]
    notes = warned(ratereg.fit, "y ~ z + x1 + copy", data.assign(copy=data.z))[1]
    assert "'copy' is constant within every arm" in notes[0]


def test_warnings_point_at_the_caller_once():
    data = experiment().assign(x3=1)
    for call in (
        lambda: ratereg.fit(FORMULA, data),
        lambda: ratereg.RegressionAdjustment.from_formula(FORMULA, data).fit(),
    ):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            res = call()
            res.using(estimator="ols"), res.summary(), res.compare(), res.diagnostics
        assert [(w.filename, w.lineno) for w in caught] == [
            (__file__, call.__code__.co_firstlineno)
        ]
        assert res.notes == [str(caught[0].message)] == res.using(estimator="ols").notes


@pytest.mark.parametrize("estimator", ["cma", "cmo"])
def test_a_noisy_correction_points_to_loop(estimator):
    data = experiment(0, (60, 40))
    res = ratereg.fit(FORMULA, data.assign(y=data.y + 100 * data.x1))
    other, notes = warned(res.using, estimator=estimator, cov_type="LD-HC3")
    assert abs(other.bias_correction.iloc[0]) > other.bse.iloc[0]
    assert notes == other.notes and "estimator='loop'" in notes[0]


@quiet
@pytest.mark.parametrize("operator", ["*", "+"])
@pytest.mark.parametrize(
    ("outcome", "effect"), [("0.1 + 0 * x1", 0), ("1e6 + 0.3 * x1 - x2 / 7 + 2.5 * z", 2.5)]
)
def test_no_p_value_is_made_of_rounding_noise(outcome, effect, operator):
    data = experiment().eval(f"y = {outcome}")
    res, notes = warned(ratereg.fit, f"y ~ z {operator} (x1 + x2)", data)
    assert len(notes) == 1 and "fitted exactly" in notes[0]
    assert_allclose(res.params, effect, atol=1e-9)
    assert res.bse.iloc[0] == 0
    assert (
        res.compare()
        .query("estimator != 'unadjusted'")[["p_value", "conf_low"]]
        .isna()
        .all(axis=None)
    )
    assert np.isnan(res.t_test("z = 0").pvalue)
    assert "*" not in ratereg.table(res).to_frame().iloc[0, 0]
    assert "nan" not in str(res.summary()) + str(res.diagnostics)


def test_a_small_real_residual_is_not_called_exact():
    data = experiment()
    res = ratereg.fit(FORMULA, data.assign(y=data.x1 + 1e-9 * data.y))
    assert_allclose(res.bse, 1e-9 * ratereg.fit(FORMULA, data).bse, rtol=1e-5)
