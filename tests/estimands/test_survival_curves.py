"""The numbers behind plot_survival, and the log-rank test.

The values in survival_curves.json are from R's survival, by the script beside that file.
"""

import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, quiet, study
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.duration.survfunc import SurvfuncRight, survdiff

import ratereg
from ratereg._estimands.logrank import logrank_test
from ratereg._estimands.survival_curves import MAX_STEPS, survival_curves
from ratereg._results.survival import time_to_event_of

pytestmark = quiet
R = json.loads((DATA / "survival_curves.json").read_text())


@pytest.fixture
def data(made_up):
    row = np.arange(len(made_up))
    return made_up.assign(
        time=made_up.y.abs().round() + 1,
        event=made_up.x2 > 0.35,
        other=made_up.x2 < 0.15,
        three=row % 3,
        site=row // 12,
        set=row // 3,
    )


def curves_of(res):
    return survival_curves(time_to_event_of(res))


def at(curve, times):
    """The curve's values and limits at these times."""
    step = np.searchsorted(curve.times, times, side="right") - 1
    return np.array([curve.values[step], curve.low[step], curve.high[step]])


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("plain", {}),
        ("weights", {"weights": "w"}),
        ("competing", {"competing": "other"}),
        ("competing with weights", {"competing": "other", "weights": "w"}),
    ],
)
def test_curves_and_bands_equal_survfit(data, name, options):
    res = ratereg.fit_survival(
        "time ~ z * x1", data, event="event", horizon=3, measure="risk", **options
    )
    expected = R["curves"][name]
    limits = np.array([expected["values"], expected["low"], expected["high"]])
    curve = curves_of(res)[1]
    # R has no limits where the curve is zero.
    assert_allclose(at(curve, expected["times"]), np.nan_to_num(limits), atol=1e-10)
    assert curve.times[-1] == expected["times"][-1] > 3


def designed_trial():
    """Clusters of unequal sizes, in three large strata and in six small ones."""
    rng = np.random.default_rng(1)
    clusters = pd.DataFrame({"z": np.arange(36) % 2, "pair": np.arange(36) // 2})
    clusters["large"] = np.arange(36) // 12
    clusters["mixed"] = np.where(clusters.pair < 12, clusters.pair // 4, clusters.pair)
    d = clusters.loc[np.repeat(clusters.index, rng.integers(1, 5, 36))].reset_index(names="c")
    status = rng.choice(3, len(d), p=[0.25, 0.6, 0.15])
    d = d.assign(time=np.ceil(rng.exponential(3 + 2 * d.large)), w=rng.uniform(0.5, 2, len(d)))
    return d.assign(event=status == 1, other=status == 2).sample(frac=1, random_state=0)


def literal_incidence(rows, omega, horizon):
    survival, incidence = 1, 0
    time, event, other = (rows[name].to_numpy() for name in ("time", "event", "other"))
    for t in np.unique(time[time <= horizon]):
        at_risk = omega[time >= t].sum()
        incidence += survival * omega[(time == t) & event].sum() / at_risk
        survival *= 1 - omega[(time == t) & (event | other)].sum() / at_risk
    return incidence


def literal_band(d, horizon, strata=None, cluster=None, weights=None, target="sample"):
    """The treated arm's incidence and limits, with influences by the complex-step derivative."""
    d = d.assign(s=d[strata] if strata else 0, w=d[weights] if weights else 1.0)
    d["unit"] = d[cluster] if cluster else d.index
    share = d.groupby("s").w.sum() / d.w.sum()
    is_small = d.groupby(["s", "z"]).unit.nunique().groupby("s").min() < 2
    rows = d[d.z == 1]
    omega = (rows.w / rows.groupby("s").w.transform("sum") * rows.s.map(share)).to_numpy()
    value = literal_incidence(rows, omega, horizon)
    steps = 1e-20j * np.eye(len(rows))
    influence = np.imag([literal_incidence(rows, omega + step, horizon) for step in steps]) * 1e20
    rows = rows.assign(omega=omega, total=omega * influence)
    variance, df = 0, 0
    for s, cell in rows[~rows.s.map(is_small)].groupby("s"):
        units = cell.groupby("unit")[["omega", "total"]].sum()
        mean = units.total.sum() / units.omega.sum()
        variance += ((units.total - units.omega * mean) ** 2).sum() * len(units) / (len(units) - 1)
        df += len(units) - 1
        if target == "population":
            variance += mean**2 * ((d[d.s == s].groupby("unit").w.sum() / d.w.sum()) ** 2).sum()
    if is_small.any():
        totals = rows[rows.s.map(is_small)].groupby("s").total.sum()
        variance += (totals**2).sum() * len(totals) / (len(totals) - 1)
        df += len(totals) - 1
    factor = np.exp(stats.t.ppf(0.975, df) * variance**0.5 / value)
    return value, value / factor, min(value * factor, 1)


@pytest.mark.parametrize(
    "design",
    [
        {"strata": "large"},
        {"strata": "large", "weights": "w", "target": "population"},
        {"strata": "pair"},
        {"cluster": "c"},
        {"cluster": "c", "strata": "pair"},
        {"cluster": "c", "strata": "large", "weights": "w"},
        {"cluster": "c", "strata": "mixed", "weights": "w"},
    ],
    ids=str,
)
def test_bands_follow_the_design(design):
    d = designed_trial()
    options = {"event": "event", "horizon": 4, "measure": "risk", "estimator": "unadjusted"}
    res = ratereg.fit_survival("time ~ z", d, competing="other", **options, **design)
    curves = curves_of(res)
    for time in (1, 4, 9):
        assert_allclose(at(curves[1], time), literal_band(d, time, **design), rtol=1e-9)
    assert_allclose([at(curve, 4)[0] for curve in curves], res.arm_means)


def test_the_bands_of_strata_add_up_to_the_variance_of_the_risk_difference():
    d = designed_trial()
    res = ratereg.fit_survival(
        "time ~ z", d, event="event", horizon=4, measure="risk", strata="large"
    )
    variance = 0
    for curve, size in zip(curves_of(res), d.z.value_counts().sort_index(), strict=True):
        value, low, _ = at(curve, 4)
        variance += (value * np.log(value / low) / stats.t.ppf(0.975, size - 3)) ** 2
    assert_allclose(variance, res.bse.iloc[0] ** 2)


def test_matched_pairs_of_rows():
    d = designed_trial().drop_duplicates("c")
    options = {"event": "event", "competing": "other", "measure": "hazard"}
    res = ratereg.fit_survival("time ~ z", d, strata="pair", **options)
    assert_allclose(at(curves_of(res)[1], 4), literal_band(d, 4, strata="pair"))


def test_a_long_curve_is_thinned_but_exact_at_the_horizon():
    rng, n = np.random.default_rng(0), 12_000
    d = pd.DataFrame({"z": np.arange(n) % 2, "t": rng.exponential(size=n)})
    d["e"] = rng.random(n) < 0.8
    res = ratereg.fit_survival("t ~ z", d, event="e", horizon=0.7, measure="risk")
    curve = curves_of(res)[0]
    full = SurvfuncRight(d.t[d.z == 0], d.e[d.z == 0])
    assert len(curve.times) <= MAX_STEPS + 4 < len(full.surv_times)
    assert_allclose(curve.value_at(full.surv_times), full.surv_prob, atol=1 / MAX_STEPS)
    last = np.searchsorted(full.surv_times, 0.7) - 1
    value, std_error = full.surv_prob[last], full.surv_prob_se[last]
    low = value * np.exp(stats.norm.ppf(0.025) * std_error / value)
    assert_allclose(at(curve, 0.7)[:2], [value, low])


def test_times_that_differ_by_rounding_are_tied_with_the_horizon_and_the_ticks():
    d = pd.DataFrame({"z": [0, 1] * 4, "t": np.float32([0.6] * 4 + [0.7] * 2 + [0.9] * 2), "e": 1})
    curve = curves_of(ratereg.fit_survival("t ~ z", d, event="e", horizon=0.6))[0]
    assert at(curve, 0.6)[0] == 0.5
    assert [curve.number_at_risk(t) for t in (0, 0.6, 0.7, 0.8, 1)] == [4, 4, 2, 1, 0]


def numbers(test):
    return [test.statistic, test.df, test.pvalue]


@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        ("ties", "time ~ three * x1", {}),
        ("ties", "time ~ three", {"competing": "other"}),
        ("ties", "I((time / 10 + 50 * x2) - 50 * x2) ~ three", {}),
        ("no ties", "np.abs(y) ~ z", {}),
        ("strata", "time ~ three", {"strata": "site"}),
        (
            "a stratum without events",
            "time ~ three",
            {"strata": "site", "event": "I(event & (site > 0))"},
        ),
        ("matched sets", "time ~ three", {"strata": "set", "incomplete_strata": "drop"}),
        ("horizon", "time ~ three", {"horizon": 4, "measure": "rmst"}),
    ],
)
def test_logrank_equals_survdiff(data, name, formula, options):
    res = ratereg.fit_survival(formula, data, **{"event": "event", "measure": "hazard", **options})
    assert_allclose(numbers(res.logrank_test()), R["tests"][name], rtol=1e-10)


def test_logrank_drops_an_arm_that_is_never_at_risk():
    d = pd.DataFrame({"z": np.repeat([0, 1, 2], 4)})
    d = d.assign(t=[2, 3, 5, 9, 4, 6, 7, 9, 1, 1, 1, 1], e=[1, 1, 1, 1, 1, 0, 1, 1, 0, 0, 0, 0])
    estimand = time_to_event_of(ratereg.fit_survival("t ~ z", d, event="e", horizon=1))
    with pytest.raises(ValueError, match="no event tells the arms apart"):
        logrank_test(estimand)
    test = logrank_test(replace(estimand, horizon=None, shared={}))
    statistic, pvalue = survdiff(d.t[:8], d.e[:8], d.z[:8])
    assert_allclose(numbers(test), [statistic, 1, pvalue])


def test_logrank_on_colon():
    options = {"event": "status", "measure": "hazard", "control": "Obs"}
    colon = study("colon.csv")
    plain = ratereg.fit_survival("time ~ rx", colon, **options).logrank_test()
    stratified = ratereg.fit_survival("time ~ rx", colon, strata="node4", **options).logrank_test()
    # By R's survdiff.
    assert_allclose([plain.statistic, stratified.statistic], [11.68309271, 11.5205156])
    assert repr(stratified) == (
        "Log-rank test: chi-squared = 11.52 on 2 df, p = 0.00315\n"
        "It compares the 3 arms, stratified by node4."
    )


@pytest.mark.parametrize("design", [{"cluster": "cluster"}, {"weights": "w"}])
def test_logrank_refuses_clusters_and_weights(data, design):
    res = ratereg.fit_survival("time ~ z_cluster", data, event="event", horizon=4, **design)
    with pytest.raises(ValueError, match=f"{next(iter(design))}=.*measure='hazard'"):
        res.logrank_test()


def test_only_survival_results_have_the_test(data):
    options = {"event": "event", "horizon": 4}
    res = ratereg.fit_survival("time ~ three", data, **options)
    contrast = "three[T.2] - three[T.1]"
    differences = [res, res.using(dist="normal"), res.contrast(contrast)]
    differences.append(ratereg.fit_many("time ~ three", data, **options)["time"])
    ratios = [res.relative(), res.relative().contrast(contrast)]
    ratios.append(ratereg.fit_survival("time ~ three", data, measure="hazard", **options))
    for result in differences + ratios:
        copy = pickle.loads(pickle.dumps(result))
        assert_allclose(numbers(copy.logrank_test()), R["tests"]["horizon"])
        assert isinstance(copy, ratereg.typing.Results)
        assert isinstance(copy, ratereg.typing.RelativeEffects) == (result in ratios)
    means = ratereg.fit("time ~ three", data)
    for result in (means, means.relative(), means.contrast(contrast), means.standardized()):
        assert not hasattr(result, "logrank_test")
