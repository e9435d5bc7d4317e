"""The warnings of fit_survival about censoring, the end of a curve, and skewness."""

import numpy as np
import pandas as pd
import pytest
from helpers import quiet, study, warned
from numpy.testing import assert_allclose
from scipy import stats

import ratereg

MEASURES = ["rmst", "risk", "hazard"]


def trial(sizes, dropout, slopes=0, seed=0):
    """No effect. Each arm's hazard of dropping out is ``dropout * exp(slope * x)``."""
    rng = np.random.default_rng(seed)
    z = np.repeat(range(len(sizes)), sizes)
    x = rng.normal(size=len(z))
    death = rng.exponential(np.exp(-0.8 * x))
    rate = np.resize(dropout, len(sizes))[z] * np.exp(np.resize(slopes, len(sizes))[z] * x)
    leaves = rng.exponential(1 / rate)
    return pd.DataFrame({"z": z, "x": x, "t": np.minimum(death, leaves), "e": death <= leaves})


def messages(data, right="z * x", horizon=1, event="e", **options):
    call = ratereg.fit_survival
    return " ".join(warned(call, f"t ~ {right}", data, event=event, horizon=horizon, **options)[1])


@pytest.mark.parametrize("measure", MEASURES)
def test_censoring_that_depends_on_the_prognosis_in_one_arm(measure):
    text = messages(trial((300, 300), 0.4, (0, 1)), measure=measure)
    assert "compared with arm 0, arm 1 loses units with a poorer prognosis" in text
    # The control arm may have no censoring at all.
    assert "informative censoring" in messages(trial((300, 300), (1e-9, 0.4), 1), measure=measure)
    assert not messages(trial((300, 300), 0.4, 1), measure=measure)
    assert not messages(trial((300, 300), (0.1, 0.8)), measure=measure)


def test_the_warning_names_the_arm_and_ignores_censoring_after_the_horizon():
    data = trial((300, 300, 300), 0.4, (0, 0, -1))
    assert "compared with arm 2, arm 0 loses" in messages(data)
    assert not messages(data.assign(t=data.t + 1 * ~data.e))


def test_many_covariates_do_not_reveal_who_was_censored():
    data = trial((300, 300), (0.02, 1))
    noise = pd.DataFrame(np.random.default_rng(1).normal(size=(600, 200))).add_prefix("u")
    right = "z + " + " + ".join(noise)
    assert "informative" not in messages(data.join(noise), right, estimator="unadjusted")


def literal_censoring_test(data, horizon):
    """The formulas of the manual's methods page for one covariate, as sums over a grid of times."""
    z, t, e, x = (data[name].to_numpy() for name in ("z", "t", "e", "x"))
    omega = (data.w / data.groupby("z").w.transform("sum")).to_numpy()
    grid = np.unique(t[t <= horizon])
    at_risk = t[:, None] >= grid
    dies = (t[:, None] == grid) & e[:, None]
    leaves = (t[:, None] == grid) & ~e[:, None] & (grid < horizon)
    may_leave = at_risk & ~dies
    own = omega * (z == [[0], [1]])
    martingale = (dies - at_risk * (own @ dies / (own @ at_risk))[z]).sum(1)
    terms = (x - x.mean()) * omega * np.bincount(z)[z] * martingale
    score = (x - x.mean()) * (terms.sum() - terms)
    hazard = own @ leaves / (own @ may_leave)
    mean = (own * score) @ may_leave / (own @ may_leave)
    residual = ((score[:, None] - mean[z]) * (leaves - may_leave * hazard[z])).sum(1)
    expected = at_risk @ hazard.sum(0)
    ratio = own @ residual / (own @ expected)
    influence = (2 * z - 1) * omega * (residual - ratio[z] * expected) / (own @ expected)[z]
    clusters = data.groupby("z").g.nunique().min()
    variance = np.sum(np.bincount(data.g, influence) ** 2) * clusters / (clusters - 1)
    statistic = (ratio[1] - ratio[0]) / np.sqrt(variance)
    return statistic, 2 * stats.t.sf(abs(statistic), clusters - 1)


@quiet
def test_the_censoring_test_with_ties_weights_and_clusters():
    data = trial((120, 200), 0.4, (0, 1))
    weights = np.random.default_rng(1).lognormal(0, 0.5, len(data))
    data = data.assign(t=data.t.round(1), w=weights, g=data.index // 4)
    res = ratereg.fit_survival("t ~ z + x", data, event="e", horizon=1, weights="w", cluster="g")
    test = res._estimand.censoring_test
    assert_allclose([test.statistic, test.pvalue], literal_censoring_test(data, 1), rtol=1e-9)


@pytest.mark.parametrize("measure", MEASURES)
def test_actg175_draws_no_warning(measure):
    data = study("actg175.csv").query("arms < 2").eval("t = days")
    right = "arms * (cd40 + cd80 + age)"
    assert not messages(data, right, horizon=900, event="cens", measure=measure)


def test_few_at_risk_matter_to_the_rmst_only_if_the_curve_is_still_high():
    few = "Few units are still at risk"
    low = trial((70, 70), 0.05)
    assert (low.t >= 4).groupby(low.z).sum().between(1, 9).all()
    assert not messages(low, "z", horizon=4)
    assert few in messages(low, "z", horizon=4, measure="risk")
    high = trial((200, 200), 8)
    high.loc[[0, 200], "t"] = 2
    assert few in messages(high, "z")


def test_a_curve_that_reaches_zero_warns_if_its_last_step_is_large():
    data = trial((200, 200), 1e-9)
    data = data.assign(t=data.t.where(data.z == 1, data.t / 1000))
    assert not messages(data, "z", measure="risk")
    assert not messages(data, "z", horizon=1e6)
    high = trial((200, 200), 8)
    high.loc[[0, 200], ["t", "e"]] = [[0.7, True], [2, False]]
    assert "at risk at the horizon: 0 in arm 0" in messages(high, "z", measure="risk")


@pytest.mark.parametrize(("sizes", "warns"), [((100, 20), False), ((600, 12), True)])
def test_a_hazard_ratio_tolerates_more_skewness_than_a_mean(sizes, warns):
    data = trial(sizes, 1e-9).assign(t=lambda d: d.t * np.exp(0.8 * d.x))
    res, texts = warned(ratereg.fit_survival, "t ~ z + x", data, event="e", measure="hazard")
    assert abs(res._estimand.working_fit.skewness(left_out=True).item()) > 0.25
    assert any("skewed" in text for text in texts) == warns
