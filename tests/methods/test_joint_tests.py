"""Small-sample references for tests of several effects."""

import numpy as np
import pytest
from helpers import blocks, experiment, quiet
from numpy.testing import assert_allclose
from statsmodels.stats import multivariate
from statsmodels.stats.oneway import anova_generic

import ratereg

pytestmark = quiet


def test_one_unit_of_each_arm_in_a_block_gives_hotellings_test():
    data = blocks(*[(1,) * 4] * 8)
    wide = data.pivot(index="s", columns="z", values="y").to_numpy()
    expected = multivariate.test_mvmean(wide[:, 1:] - wide[:, :1])
    test = ratereg.fit("y ~ z", data, strata="s").f_test(np.eye(3))
    assert_allclose([test.fvalue, test.pvalue], [expected.statistic, expected.pvalue])
    assert (test.df_num, test.df_denom) == expected.df


def test_more_hypotheses_than_degrees_of_freedom_are_refused():
    res = ratereg.fit("y ~ z", blocks((1, 1, 1, 1), (1, 2, 1, 1), (9, 1, 1, 1)), strata="s")
    with pytest.raises(ValueError, match="cannot be tested jointly"):
        res.f_test(np.eye(3))


@pytest.mark.parametrize("formula", ["y ~ z", "y ~ z * x1"])
def test_heterogeneity_is_welchs_test(formula):
    fits = ratereg.fit_many(formula, blocks((10, 10), (6, 14), (25, 9), (8, 8)), by="s")
    own = [res.using(dist="satterthwaite") for res in fits.values()]
    estimate, error, df = np.array([[r.params.z, r.bse.z, r.df.z] for r in own]).T
    # Welch's analysis of variance, for means with these standard errors and degrees of freedom.
    expected = anova_generic(estimate, error**2 * (df + 1), df + 1, use_var="unequal")
    assert_allclose(
        fits.heterogeneity()[["p_value", "df_denom"]], [[expected.pvalue, expected.df_denom]]
    )


def test_subgroups_in_shared_clusters_get_hotellings_test():
    data = blocks(*[(1, 1, 1)] * 20).rename(columns={"z": "g"})
    data["z"] = data.s.str[1:].astype(int) % 2
    found = ratereg.fit_many("y ~ z", data, by="g", cluster="s").heterogeneity()
    wide = data.pivot(index=["z", "s"], columns="g", values="y").diff(axis=1).iloc[:, 1:]
    expected = multivariate.test_mvmean_2indep(wide.loc[0], wide.loc[1])
    assert_allclose(found[["p_value", "df_denom"]], [[expected.pvalue, expected.df[1]]])


def test_westfall_young_steps_down_in_each_arm_and_then_over_the_arms():
    data = experiment(4, (5, 4, 4)).eval("y2 = y + 3 * x2")
    options = {"reps": "all"}

    def adjusted(rows):
        return ratereg.fit_many("y + y2 ~ z", rows, control=0).to_frame("westfall-young", **options)

    by_arm = np.array([adjusted(data[data.z.isin([0, k])]).p_adjusted for k in (1, 2)])
    # Both arms count until the one whose largest p-value is smaller has been rejected entirely.
    first = by_arm.max(1).min()
    expected = np.where(by_arm <= first, 2 * by_arm, np.maximum(by_arm, 2 * first))
    assert_allclose(adjusted(data).p_adjusted, np.minimum(expected, 1).T.ravel())
    assert len(np.unique(expected)) > 2
