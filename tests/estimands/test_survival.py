"""fit_survival. The expected values are from R's survival package, by data/survival.R."""

import json

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import DATA, numbers, quiet, study, warned
from numpy.testing import assert_allclose

import ratereg

CASES = json.loads((DATA / "survival.json").read_text())["cases"]
MEASURES = ["rmst", "risk", "hazard"]


@pytest.fixture
def data(made_up):
    return made_up.assign(time=made_up.y.abs().round() + 1, event=(made_up.x2 > 0.35) * 1)


def survival(data, right="z", measure="rmst", **options):
    options = {"event": "event", "horizon": 5} | options
    return ratereg.fit_survival(f"time ~ {right}", data, measure=measure, **options)


@quiet
@pytest.mark.parametrize("unit", [1, 0.37])
@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case['measure']} {case['options']}")
def test_against_r_with_ties_weights_and_clusters(data, case, unit):
    measure = case["measure"]
    horizon, scale = None if measure == "hazard" else 5 * unit, unit if measure == "rmst" else 1
    data = data.assign(time=data.time * unit)
    res = survival(data, case["z"], measure, horizon=horizon, **case["options"])
    values = np.log(res.params) if measure == "hazard" else res.arm_means
    assert_allclose(values / scale, case["values"], rtol=1e-9)
    assert_allclose(res.bse / scale, case["std_error"], rtol=1e-9)


@quiet
@pytest.mark.parametrize(
    ("right", "options"),
    [
        ("arm * x1", {"estimator": "ridge"}),
        ("z + x1", {"strata": "block", "weights": "w"}),
        ("z_pair + x1", {"strata": "pair"}),
        ("z_cluster * x1", {"cluster": "cluster", "estimator": "loop"}),
    ],
)
def test_without_censoring_the_measures_are_ordinary_outcomes(data, right, options):
    data = data.assign(event=True, time=data.y.abs())
    for measure, outcome in (("rmst", "np.minimum(time, 5)"), ("risk", "I(time <= 5)")):
        res, peer = (
            survival(data, right, measure, **options),
            ratereg.fit(f"{outcome} ~ {right}", data, **options),
        )
        assert_allclose(numbers(res), numbers(peer), rtol=1e-8)
        assert_allclose(numbers(res.relative()), numbers(peer.relative()), rtol=1e-8)
    assert_allclose(res.relative("odds").params, peer.relative("odds").params)


@quiet
@pytest.mark.parametrize("measure", MEASURES)
def test_strata_reweight_each_arm_to_the_whole_sample(data, measure):
    weights = 1 / data.groupby("block").z.transform(lambda z: np.where(z, z.mean(), 1 - z.mean()))
    stratified, weighted = (
        survival(data, "z", measure, **o) for o in ({"strata": "block"}, {"weights": weights})
    )
    assert_allclose(stratified.params, weighted.params)
    assert abs(stratified.params / survival(data, "z", measure).params - 1).item() > 0.01


@quiet
def test_a_horizon_censors_the_hazard_ratio(data):
    censored = data.assign(time=data.time.clip(upper=5), event=data.event * (data.time <= 5))
    one, other = (
        survival(data, "z * x1", "hazard"),
        survival(censored, "z * x1", "hazard", horizon=None),
    )
    assert_allclose(numbers(one), numbers(other))
    assert_allclose(survival(data, "z * x1", "hazard", control=1).params, 1 / one.params.to_numpy())


def test_durations_and_labels(data):
    coded = data.assign(
        time=pd.to_timedelta(data.time, "D"), event=data.event.map({0: "No", 1: "Yes"})
    )
    assert_allclose(
        numbers(survival(coded, horizon=pd.Timedelta(hours=120))), numbers(survival(data))
    )


@quiet
def test_actg175():
    """By R's survival and, with covariates and strata, by a separate literal implementation."""
    data, right = study("actg175.csv"), "days ~ arms * (cd40 + cd80 + age)"
    two, options = data[data.arms < 2], {"event": "cens", "horizon": 900}
    rmst, risk = (
        ratereg.fit_survival("days ~ arms", two, measure=m, cov_type="HC0", **options)
        for m in MEASURES[:2]
    )
    assert_allclose([*rmst.arm_means, *rmst.bse], [763.6573469, 840.1276554, 12.439665])
    assert_allclose([*risk.arm_means, *risk.bse], [0.3498687894, 0.1805492915, 0.02791652], 2e-7)
    rmst = ratereg.fit_survival(right, data, strata="strat", **options)
    assert_allclose(numbers(rmst)[2, :2], [63.943398505287576, 12.538779664448628], 1e-12)
    hazard = ratereg.fit_survival(right, two, event="cens", measure="hazard", strata="strat")
    assert_allclose(
        [*np.log(hazard.params), *hazard.bse], [-0.7301791290455891, 0.12144067731715193], 1e-10
    )


def test_the_hazard_ratio_that_michalowicz_and_others_published():
    options = {"event": "Preg.ended...37.wk", "horizon": 259, "strata": "Clinic"}
    opt = study("opt.csv")
    # The event is blank for the women who were lost to follow-up.
    with pytest.warns(ratereg.RateregWarning, match="removed 9 rows"):
        res = ratereg.fit_survival("GA.at.outcome ~ Group", opt, measure="hazard", **options)
    row = ratereg.table(res, layout="outcomes", digits=2).to_frame().iloc[0]
    assert row.tolist()[2:4] == ["0.93", "[0.63, 1.37]"]


@pytest.mark.parametrize("measure", MEASURES)
def test_reports_show_events_and_patients_by_arm(data, measure):
    res, events = survival(data, "z + x1", measure), data.event * (data.time <= 5)
    counts = [(arm.sum(), len(arm)) for _, arm in events.groupby(data.z)]
    cells = [f"{k}/{n} ({k / n:.1%})" for k, n in counts]
    assert ratereg.table(res, layout="outcomes").to_frame().iloc[0, :2].tolist() == cells
    foot = ratereg.table(res).to_frame().iloc[:, 0]
    assert foot[["Events, control", "Events, treated"]].tolist() == cells
    text = " ".join(str(res).split())
    assert all(f"({n} units, {k} events)" in text for k, n in counts)
    assert "censoring is independent" in text and "unbiased" not in text


def test_a_table_shows_the_control_arms_kaplan_meier_value_in_strata(data):
    res = survival(data, strata="block")
    assert ratereg.table(res).to_frame().loc["Control RMST"].item() == f"{res.arm_means[0]:.3f}"


@quiet
def test_many_outcomes_with_their_own_events(data):
    formulas = {"Death": "time ~ z + x1", "Relapse": "I(time + x2) ~ z + x1"}
    events, data = {"Death": "event", "Relapse": "took_z"}, data.assign(g=data.block > 1)
    fits = ratereg.fit_many(formulas, data, by="g", event=events, measure="hazard")
    alone = ratereg.fit_survival(
        formulas["Relapse"], data[data.g], event="took_z", measure="hazard"
    )
    assert str(fits["Relapse", True]) == str(alone)
    a, b = (fits["Death", g] for g in (False, True))
    statistic = np.log(a.params / b.params) ** 2 / (a.bse**2 + b.bse**2)
    assert_allclose(fits.heterogeneity().statistic[0], statistic)
    assert ratereg.plot_estimates(fits).get_xscale() == "log"
    for call, message in (
        (lambda: fits.to_frame("westfall-young"), "pseudo-outcomes that depend on the assignment"),
        (fits.relative, "measure='rmst' or measure='risk'"),
        (fits.standardized, "not an effect on the outcome's mean"),
        (
            lambda: ratereg.fit_many(formulas, data, event={"Deaths": "event"}, horizon=3),
            "'Deaths', which names no fit. Use 'Death' and 'Relapse'",
        ),
        (lambda: ratereg.fit_many(formulas, data, horizon=3), "horizon= needs event="),
        (
            lambda: ratereg.fit_many(formulas, data, event="event", takeup="w"),
            "different estimands",
        ),
    ):
        with pytest.raises(ValueError, match=message):
            call()


@quiet
@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"event": lambda d: d.event + 1}, {}, r"I\(event == 2\)'; if 1 is the event"),
        ({"event": lambda d: d.block}, {}, "has the values 0, 1, 2 and 3"),
        ({"event": lambda d: d.event.map({0: "survived", 1: "died"})}, {}, "'died': 1"),
        ({"time": lambda d: d.time.mask(d.index == 7, -9)}, {}, "negative in row 7"),
        ({"time": lambda d: pd.to_datetime(d.time, unit="D")}, {}, "holds dates"),
        ({"time": lambda d: d.time.clip(upper=4.5 + d.z)}, {}, r"arm 0, .* horizon=4\.5\."),
        ({"event": lambda d: d.event * d.z}, {"measure": "hazard"}, "Arm 0 has no events, so"),
        (
            {"time": lambda d: d.time + 99 * d.z},
            {"measure": "hazard", "horizon": None},
            "still at risk",
        ),
        ({}, {"horizon": None}, "needs horizon="),
        ({}, {"horizon": -1}, "positive, finite time"),
        ({}, {"measure": "median"}, "'rmst', 'risk' and 'hazard'"),
        ({}, {"event": "time"}, "used in the outcome"),
    ],
)
def test_refusals(data, change, options, message):
    with pytest.raises(ValueError, match=message):
        survival(data.assign(**change), **options)


def test_dask_and_the_odds_of_a_time_are_refused(data):
    with pytest.raises(ValueError, match="fit_survival is not available on a Dask"):
        survival(dd.from_pandas(data, 2))
    with pytest.raises(ValueError, match="mean strictly between 0 and 1"):
        survival(data).relative("odds")


def test_warnings(data):
    def messages(frame, **options):
        return " ".join(warned(survival, frame, **options)[1])

    rare = data.assign(event=data.event * (data.index % 12 == 0), censored=data.event)
    few = ((rare.event == 1) & (rare.time <= 5) & (rare.z == 0)).sum()
    assert f"few events: {few} in arm 0" in messages(rare)
    at_risk = ((data.time >= 9) & (data.z == 0)).sum()
    assert f"at risk at the horizon: {at_risk} in arm 0" in messages(
        data, horizon=9, measure="risk"
    )
    blank = data.assign(time=data.time.where((data.event == 1) | (data.index % 3 > 0)))
    assert f"missing in {blank.time.isna().sum()} rows, which were dropped" in messages(blank)
    assert "event='I(censored == 0)'" in messages(rare, event="censored")
    assert "randomization_test" not in messages(data[:100], right="z_cluster", cluster="cluster")
