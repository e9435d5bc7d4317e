"""Against statsmodels, R, a separate implementation, and published tables."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from causaldata import social_insure
from helpers import DATA, EXPECTED, experiment, quiet
from numpy.testing import assert_allclose
from statsmodels.api import OLS

import ratereg

pytestmark = quiet

R_CASES = json.loads((DATA / "reference.json").read_text())["cases"]


@pytest.fixture(scope="module")
def tables(nsw):
    insure = social_insure.load_pandas().data.dropna(subset=["age", "agpop", "male"])
    return {"nsw": nsw, "made_up": pd.read_csv(DATA / "made_up.csv"), "insure": insure}


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", R_CASES, ids=lambda c: " ".join([c["source"], c["formula"], *c["options"].values()])
)
def test_r(case, tables):
    """The stored output of data/reference.R."""
    fit = ratereg.fit_iv if "takeup" in case["options"] else ratereg.fit
    res = fit(case["formula"], tables[case["data"]], **case["options"])
    assert_allclose(res.params, case["estimate"], rtol=1e-9)
    assert_allclose(res.bse, case["std_error"], rtol=1e-9)
    if "df" in case:
        assert_allclose(res.df, case["df"], rtol=1e-9)


@pytest.mark.parametrize("dist", ["normal", "t"])
@pytest.mark.parametrize("operator", ["*", "+"])
@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "HC2", "HC3"])
def test_statsmodels(cov_type, operator, dist):
    data = experiment(2, (30, 25, 20))
    res = ratereg.fit(
        f"y ~ z {operator} (x1 + x2)", data, estimator="ols", cov_type=cov_type, dist=dist
    )
    formula = f"y ~ C(z) {operator} (center(x1) + center(x2))"
    peer = smf.ols(formula, data).fit(cov_type=cov_type, use_t=dist == "t")
    for name in ["params", "bse", "tvalues", "pvalues"]:
        assert_allclose(getattr(res, name), getattr(peer, name).iloc[1:3], rtol=1e-9)
    assert_allclose(res.conf_int(0.1), peer.conf_int(0.1).iloc[1:3], rtol=1e-9)
    assert_allclose(res.cov_params(), peer.cov_params().iloc[1:3, 1:3], rtol=1e-9)
    pd.testing.assert_series_equal(res.resid, peer.resid)
    pd.testing.assert_series_equal(res.fittedvalues, peer.fittedvalues)
    assert_allclose(OLS(data.y, res.model.design_matrix()).fit().params.iloc[1:3], res.params)

    ours = res.t_test("z[T.2] - z[T.1] = 1")
    theirs = peer.t_test("C(z)[T.2] - C(z)[T.1] = 1")
    assert type(ours) is type(theirs)
    assert_allclose(ours.summary_frame(), theirs.summary_frame(), rtol=1e-9)
    ours = res.wald_test("z[T.1] = 3, z[T.2] = 7")
    theirs = peer.wald_test("C(z)[T.1] = 3, C(z)[T.2] = 7", scalar=True)
    assert_allclose([ours.statistic, ours.pvalue], [theirs.statistic, theirs.pvalue], rtol=1e-9)
    assert ours.distribution == theirs.distribution


def check(res, expected, term=0):
    """Against data/expected.json, which data/expected.py writes from the literal formulas."""
    for name, value in expected["estimates"].items():
        assert_allclose(res.using(estimator=name).params.iloc[term], value, rtol=1e-7)
    for key, correction in (("std_errors", True), ("std_errors_without_correction", False)):
        for name, value in expected.get(key, {}).items():
            other = res.using(estimator="cma", cov_type=name, use_correction=correction)
            assert_allclose(other.bse.iloc[term], value, rtol=1e-7)
    for name, value in expected.get("satterthwaite_df", {}).items():
        assert_allclose(
            res.using(cov_type=name, dist="satterthwaite").df.iloc[term], value, rtol=1e-7
        )


def check_both_models(formula, data, expected, term=0):
    res = ratereg.fit(formula, data)
    assert res.nobs == expected["nobs"]
    check(res, expected, term)
    additive = ratereg.fit(formula.replace(" * ", " + ", 1), data)
    check(additive, {"estimates": expected["additive_estimates"]}, term)


def test_nsw(nsw):
    check_both_models(EXPECTED["nsw"]["formula"], nsw, EXPECTED["nsw"])


def test_nsw_strata(nsw):
    case = EXPECTED["nsw_strata"]
    check(ratereg.fit(case["formula"], nsw, strata=case["strata"]), case)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ssp", "sfp", "sfsp", "sfsp_rank_deficient_arm"])
def test_star(name, star):
    case = EXPECTED[f"star_{name}"]
    check_both_models(case["formula"], star.query(case["rows"]), case)


def test_star_four_arms(star):
    case = EXPECTED["star_four_arms"]
    data = star.assign(arm=star[["control", "ssp", "sfp", "sfsp"]].idxmax(axis=1))
    names = list(ratereg.fit(case["formula"], data).params.index)
    for arm, expected in case["contrasts"].items():
        check_both_models(case["formula"], data, expected, names.index(f"arm[T.{arm}]"))


# Chiang, Matsushita and Otsu (2023), Table 1, for SSP, SFP and SFSP.
PRINTED = {
    "difference-in-mean": ("unadjusted", [0.014, -0.033, 0.119]),
    "un-debiased": ("ols", [-0.026, -0.082, 0.303]),
    "debiased LD": ("lei-ding", [-0.033, -0.082, 0.297]),
    "unbiased": ("cma", [0.026, -0.058, 0.184]),
}
PRINTED_ERRORS = {
    "LD-HC2": [0.0646, 0.0590, 0.0877],
    "LD-HC3": [0.0796, 0.0676, 0.1279],
    "dbHC3": [0.0789, 0.0672, 0.1247],
}


def test_chiang_matsushita_otsu_table_1(star):
    cases = [EXPECTED[f"star_{arm}"] for arm in ("ssp", "sfp", "sfsp")]
    fits = [ratereg.fit(c["formula"], star.query(c["rows"]), use_correction=False) for c in cases]

    def row(attribute, digits, **options):
        return [round(getattr(res.using(**options), attribute).iloc[0], digits) for res in fits]

    assert [res.nobs for res in fits] == [1064, 1072, 974]
    for estimator, printed in PRINTED.values():
        assert row("params", 3, estimator=estimator) == printed
    for cov_type, printed in PRINTED_ERRORS.items():
        assert row("bse", 4, cov_type=cov_type) == printed

    # Where the table departs from its own formulas; the manual's page on validation lists these.
    treated = [res.diagnostics.arms["units"].iloc[1] for res in fits]
    assert treated == [208, 216, 118]  # 216 is printed as 261
    assert row("bse", 4, estimator="unadjusted") == [0.0707, 0.0646, 0.0901]  # printed as 0.0900
    assert row("params", 3, estimator="cmo") == [-0.061, -0.013, 0.088]
    assert row("params", 3, estimator="cross-fit") == [-0.055, -0.080, 0.280]
    for res, printed in zip(fits, [-0.064, -0.081, 0.275], strict=True):
        ols = res.using(estimator="ols").arm_means
        sizes = res.diagnostics.arms["units"]
        without_factor = ols + (res.arm_means - ols) / (1 - sizes / res.nobs)
        assert abs(np.diff(without_factor)[0] - printed) < 0.001


def test_lin_table_2(star):
    """Lin (2013), Table 2: men in SFSP against men in SSP."""
    men = star.query("female == 0 and noshow == 0 and (sfsp == 1 or ssp == 1)")
    printed = {"": (-0.036, 0.158), "+ gpa0": (-0.083, 0.146), "* gpa0": (-0.081, 0.146)}
    for rest, figures in printed.items():
        res = ratereg.fit(f"GPA_year1 ~ sfsp {rest}", men, estimator="ols", cov_type="HC0")
        assert (round(res.params.iloc[0], 3), round(res.bse.iloc[0], 3)) == figures
