"""The warnings about a fit."""

import warnings

import numpy as np
import pytest
from helpers import EXPECTED, experiment, quiet, warned
from literal import Literal
from numpy.testing import assert_allclose
from scipy import stats

import ratereg

FORMULA = "y ~ z * (x1 + x2 + x3)"


def test_nsw_warns_of_nothing(nsw):
    res, notes = warned(ratereg.fit, EXPECTED["nsw"]["formula"], nsw)
    assert notes == res.notes == []
    assert "[2]" not in str(res.summary())


def test_star_warns_of_extrapolation_and_notes_the_leverage(star):
    case = EXPECTED["star_sfsp"]
    res, notes = warned(ratereg.fit, case["formula"], star.query(case["rows"]))
    assert len(res.slopes) == 53 and len(res.notes) == 2
    assert res.notes[0].startswith("3 units have leverage one")
    assert "2.61 in arm 1" in notes[-1]
    assert res.diagnostics.variance_ratio.iloc[0] > 1


def test_star_names_the_covariates_that_are_collinear_in_one_arm(star):
    case = EXPECTED["star_sfsp_rank_deficient_arm"]
    notes = warned(ratereg.fit, case["formula"], star.query(case["rows"]))[0].notes
    assert "within arm 1" in notes[0] and "'female:lm_never'" in notes[0]


def test_a_rare_dummy_is_a_note_unless_it_can_do_harm():
    data = experiment(1, (40, 30)).rename(index="id{}".format)
    control = data.index[data.z == 0]
    treated = data.index[data.z == 1]
    for rows, effect, words, warns in (
        (control[:3], 0, "covariate 'x2' is constant within arm 1", False),
        (control[:3], 100, "covariate 'x2' is constant within arm 1", True),
        (control[:25], 0, "covariate 'x2' is constant within arm 1", True),
        ([control[0], control[1], treated[0]], 0, f"leverage one (row {treated[0]!r})", False),
        ([*control[:9], treated[0]], 0, f"leverage one (row {treated[0]!r})", True),
    ):
        rare = data.index.isin(rows) * 1.0
        res, notes = warned(ratereg.fit, FORMULA, data.assign(x2=rare, y=data.y + effect * rare))
        assert any(words in note for note in notes) == warns
        assert words in " ".join(str(res.summary()).split())


def test_covariates_that_follow_from_the_treatment_are_named():
    data = experiment(1, (40, 30))
    notes = warned(ratereg.fit, FORMULA, data.assign(x3=data.x3.where(data.z == 1, 2 * data.x1)))[1]
    assert "covariates 'x1' and 'x3' are collinear or constant within arm 0" in notes[0]
    notes = warned(ratereg.fit, "y ~ z + x1 + copy", data.assign(copy=data.z))[1]
    assert "'copy' is constant within every arm" in notes[0]


def test_an_empty_product_is_a_note(nsw):
    (note,) = ratereg.fit("re78 ~ treat + (black + hisp + age)**2", nsw).notes
    assert "'black:hisp' was dropped" in note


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


@pytest.mark.parametrize(("shift", "warns"), [(1.5, False), (1.8, True)])
def test_extrapolation_warns_above_two(shift, warns):
    data = experiment().assign(x=lambda d: d.groupby("z").x1.transform(stats.zscore))
    data["x"] += shift * data.z
    literal = Literal(data.y, data.z, data[["x"]])
    factor = 20 * (literal.a[1] ** 2).sum()
    assert 1.6 < factor < 2.4 and (factor > 2) == warns
    notes = warned(ratereg.fit, "y ~ z * x", data)[1]
    assert [f"{factor:.2f} in arm 1" in note for note in notes] == ([True] if warns else [])


@pytest.mark.parametrize("clusters", [9, 10])
def test_ten_clusters_in_each_arm_are_enough(clusters):
    data = experiment(0, (30, clusters))
    notes = warned(ratereg.fit, "y ~ z", data, cluster=data.index)[1]
    assert any("few clusters" in note for note in notes) == (clusters < 10)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("slope", "warns"), [(28, False), (40, True)])
def test_a_correction_is_noisy_once_it_exceeds_the_standard_error(slope, warns, sign):
    data = experiment(0, (60, 40)).eval(f"y = {sign} * (y + {slope} * x1)")
    literal = Literal(data.y, data.z, data[["x1", "x2", "x3"]])
    correction = (literal.effects("cma") - literal.effects("ols"))[0]
    ratio = abs(correction) / literal.variance("HC2", np.array([-1, 1])) ** 0.5
    assert 0.7 < ratio < 1.3 and (ratio > 1) == warns
    notes = warned(ratereg.fit, FORMULA, data, estimator="cma", cov_type="HC2")[1]
    assert ["exceeds the standard error" in note for note in notes] == ([True] if warns else [])


def test_other_estimators_on_show_bring_their_caveats():
    data = experiment(0, (60, 40))
    res = ratereg.fit(FORMULA, data.assign(y=data.y + 100 * data.x1))
    assert res.notes == [] and "The cmo bias correction" in str(res.summary())
    assert any("The cmo bias correction" in note for note in warned(res.compare)[1])


@pytest.fixture
def in_strata():
    return experiment(0, (60, 60)).assign(s=list("abc") * 40)


def test_a_degenerate_cell_is_named_by_its_stratum(in_strata):
    data = in_strata.assign(x2=in_strata.x2.mask((in_strata.s == "b") & (in_strata.z == 1), 3))
    notes = warned(ratereg.fit, FORMULA, data, strata="s")[1]
    assert "'x2' is constant within arm 1 of stratum 'b', though" in notes[0]


def test_a_covariate_that_one_stratum_lacks_is_still_in_the_model(in_strata):
    data = in_strata.assign(x2=in_strata.x2.mask(in_strata.s == "b", 3))
    res, notes = warned(ratereg.fit, FORMULA, data, strata="s")
    assert notes == []
    assert res.diagnostics.dropped_columns.to_dict() == {"x2": "constant in 1 of 3 strata"}
    assert "x1, x2, x3" in str(res.summary())


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_collinear_covariates_are_named_in_any_units(unit):
    data = experiment(1, (40, 30))
    data["x3"] = unit * data.x3.where(data.z == 1, 2 * data.x1)
    assert "'x1' and 'x3' are collinear" in warned(ratereg.fit, FORMULA, data)[1][0]


def test_a_covariate_that_varies_only_by_rounding_is_called_constant():
    data = experiment().assign(x3=[0.3, 0.1 + 0.2] * 25)
    assert "'x3' was dropped: constant." in warned(ratereg.fit, FORMULA, data)[1][0]
