"""fit_survival with competing=. The values from R's survival package are by data/hazards.R."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, numbers, quiet, study, warned
from numpy.testing import assert_allclose

import ratereg

CASES = json.loads((DATA / "hazards.json").read_text())["cases"]
EVENTS = {"event": "I(status == 1)", "competing": "I(status == 2)"}


@pytest.fixture
def data(made_up):
    return made_up.assign(
        time=made_up.y.abs().round() + 1,
        status=np.select([made_up.x2 > 0.55, made_up.x2 > 0.3], [1, 2]),
    )


def survival(data, right="z", **options):
    options = EVENTS | {"horizon": 5, "measure": "risk"} | options
    return ratereg.fit_survival(f"time ~ {right}", data, **options)


@quiet
@pytest.mark.parametrize("unit", [1, 0.37])
@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case['measure']} {case['options']}")
def test_three_arms_against_r_with_ties_weights_and_clusters(data, case, unit):
    is_risk = case["measure"] == "risk"
    res = survival(
        data.assign(time=data.time * unit),
        case["z"],
        measure=case["measure"],
        horizon=5 * unit if is_risk else None,
        **case["options"],
    )
    assert_allclose(res.arm_means if is_risk else np.log(res.params), case["values"], rtol=1e-9)
    assert_allclose(np.ravel(res.cov_params()), case["cov"], rtol=1e-9)


def test_death_before_a_transplant_in_pbc():
    """The values are those of R's survfit."""
    options = {"event": "I(status == 2)", "competing": "I(status == 1)", "control": 2}
    res = ratereg.fit_survival(
        "time ~ trt", study("pbc.csv"), horizon=3650, measure="risk", cov_type="HC0", **options
    )
    assert_allclose(res.arm_means, [0.5140397001, 0.5423608796], rtol=1e-9)
    assert_allclose(res.bse, np.hypot(0.05702225, 0.05648488))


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
@pytest.mark.parametrize("horizon", [5, 1000])
def test_without_censoring_the_incidence_is_a_proportion(data, right, options, horizon):
    data = data.assign(status=np.where(data.status == 1, 1, 2))
    res = survival(data, right, horizon=horizon, **options)
    peer = ratereg.fit(f"I((time <= {horizon}) & (status == 1)) ~ {right}", data, **options)
    assert_allclose(numbers(res), numbers(peer), rtol=1e-8)
    assert_allclose(numbers(res.relative("odds")), numbers(peer.relative("odds")), rtol=1e-8)


@quiet
def test_without_competing_events_the_risk_is_kaplan_and_meiers(data):
    data = data.assign(status=data.status.clip(upper=1))
    res, peer = survival(data, "z * x1"), survival(data, "z * x1", competing=None)
    assert_allclose(numbers(res), numbers(peer), rtol=1e-10)


@quiet
def test_reports_name_the_estimand_and_count_both_events(data):
    risk, hazard = survival(data), survival(data, measure="hazard")
    count = ((data.status == 2) & (data.time <= 5) & (data.z == 0)).sum()
    assert f"{count} competing events" in str(risk)
    for report in (risk, risk.relative(), ratereg.table(risk), ratereg.table(risk.relative())):
        assert "Aalen–Johansen" in str(report) and "Kaplan" not in str(report)
    tables = [ratereg.table(hazard, layout="outcomes", style=s) for s in ("economics", "medical")]
    for report in (hazard, ratereg.table(hazard), *tables):
        assert "cause-specific" in str(report).lower()


@quiet
def test_fit_many_takes_one_value_or_a_dict(data):
    formulas = {"Relapse": "time ~ z", "Either": "time ~ z"}
    common = {"horizon": 5, "measure": "risk"}
    fits = ratereg.fit_many(formulas, data, **EVENTS, **common)
    assert str(fits["Either"]) == str(survival(data))
    events = {"Relapse": "I(status == 1)", "Either": "I(status > 0)"}
    competing = {"Relapse": "I(status == 2)"}
    fits = ratereg.fit_many(formulas, data, event=events, competing=competing, **common)
    assert str(fits["Relapse"]) == str(survival(data))
    assert str(fits["Either"]) == str(survival(data, event="I(status > 0)", competing=None))
    with pytest.raises(ValueError, match="competing= needs event="):
        ratereg.fit_many(formulas, data, competing="I(status == 2)")


@quiet
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measure": "rmst"}, "not defined with competing=. Pass measure='risk'"),
        ({"competing": "I(status > 0)"}, r"Both the event .* are marked in rows \d"),
        ({"competing": "I((status == 1) & (time > 5))"}, "Both the event"),
        ({"competing": "status"}, r"values 0, 1 and 2. Pass competing='I\(status == \?\)'"),
        ({"competing": "one_or_blank"}, r"pass competing='one_or_blank.fillna\(0\)'"),
        ({"event": "label"}, r"""event='I\(label == \?\)', competing='I\(label == \?\)'"""),
        ({"event": None}, "event must name a column"),
    ],
)
def test_refusals(data, options, message):
    data = data.assign(one_or_blank=np.where(data.status == 2, 1, np.nan))
    data["label"] = data.status.map({0: "Alive", 1: "Dead", 2: "Transplant"})
    with pytest.raises(ValueError, match=message):
        survival(data, **options)


def test_a_status_that_is_blank_for_the_censored_draws_a_remedy_for_both_options(data):
    blank = data.assign(status=data.status.replace(0, np.nan))
    filled = {option: f"{code}.fillna(0)" for option, code in EVENTS.items()}
    text = " ".join(warned(survival, blank)[1])
    assert all(f"{option}={code!r}" in text for option, code in filled.items())
    assert_allclose(numbers(survival(blank, **filled)), numbers(survival(data)))


@pytest.mark.parametrize("measure", ["risk", "hazard"])
def test_a_competing_event_is_not_informative_censoring(measure):
    rng, n = np.random.default_rng(0), 2000
    z, x = np.arange(n) % 2, rng.normal(size=n)
    # Only in the treated arm does the second kind of exit take those with a poor prognosis.
    times = rng.exponential([np.exp(-x), 2 * np.exp(-x * z), np.full(n, 4)])
    data = pd.DataFrame({"z": z, "x": x, "time": times.min(0), "status": times.argmin(0) + 1})

    def warns(**options):
        _, messages = warned(survival, data, "z * x", measure=measure, horizon=1, **options)
        return any("informative censoring" in message for message in messages)

    assert not warns()
    assert warns(competing=None)
    assert warns(competing="I(status == 3)")


def test_a_competing_event_that_no_row_has_warns(data):
    with pytest.warns(ratereg.RateregWarning) as caught:
        survival(data, competing="I(status == 3)")
    assert any("No row has the competing event" in str(w.message) for w in caught)


@quiet
def test_a_table_says_that_a_contrast_of_ratios_is_their_quotient(data):
    ratios = survival(data, "arm", measure="hazard", horizon=None)
    text = " ".join(str(ratereg.table(ratios.contrast([[-1, 1]]))).split())
    assert "stands for the quotient of their ratios" in text
