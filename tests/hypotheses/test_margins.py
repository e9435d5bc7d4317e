"""Tests against margins, and minimum detectable effects."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from causaldata import nsw_mixtape
from helpers import experiment, general_notes, quiet, warned
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.power import NormalIndPower
from statsmodels.stats.weightstats import ttest_ind, ttost_ind

import ratereg

DATA = experiment(sizes=(150, 60, 90))
DATA = DATA.assign(took=(DATA.z > 0) & (DATA.x2 > 1.5), event=DATA.x3 > 1.5)
TWO = DATA[DATA.z < 2]
RESULTS = {
    "default": lambda: ratereg.fit("y ~ z * x1", DATA),
    "skew": lambda: ratereg.fit("y ~ z", DATA, dist="skew"),
    "negative skew": lambda: ratereg.fit("I(-y) ~ z + x1", DATA, dist="skew"),
    "dask": lambda: ratereg.fit("y ~ z + x1", dd.from_pandas(DATA, 2)),
    "ratio": lambda: ratereg.fit("y ~ z", DATA, dist="skew").relative(),
    "lift": lambda: ratereg.fit("y ~ z + x1", DATA).relative("lift"),
    "odds": lambda: ratereg.fit_glm("event ~ z + x1", DATA).relative("odds"),
    "contrast": lambda: ratereg.fit("y ~ z", DATA).contrast([[-1, 1]]),
    "standardized": lambda: ratereg.fit("y ~ z", DATA).standardized(),
    "interactions": lambda: ratereg.fit("y ~ z * x1", DATA).interactions(),
    "complier": lambda: ratereg.fit_iv("y ~ z + x1", TWO, takeup="took"),
    "rate": lambda: ratereg.fit_ratio("y ~ z", DATA, denominator="x2"),
    "hazard": lambda: ratereg.fit_survival("y ~ z", DATA, event="event", measure="hazard"),
    "quantile": lambda: ratereg.fit_quantile("y ~ z", DATA),
}


def p(res, null=None, alternative="two-sided"):
    return res.test(null, alternative)["p_value"]


@quiet
def test_p_values_are_those_of_welchs_tests():
    res = ratereg.fit("y ~ z", TWO, cov_type="HC2")
    samples = TWO.y[TWO.z == 1], TWO.y[TWO.z == 0]
    for ours, theirs in [("greater", "larger"), ("less", "smaller"), ("two-sided", "two-sided")]:
        statistic, _, _ = ttest_ind(*samples, theirs, "unequal", value=3)
        # The degrees of freedom are Bell and McCaffrey's, and not Welch's.
        tails = {"greater": stats.t.sf(statistic, res.df), "less": stats.t.cdf(statistic, res.df)}
        expected = tails.get(ours, 2 * min(tails.values()))
        found = res.test(3, ours).loc["z"]
        assert_allclose([found.statistic, found.p_value], [statistic, *expected])


def test_equivalence_is_statsmodels_tost():
    # With arms of equal size and spread, the pooled test is Welch's.
    y = np.linspace(-1, 1, 40)
    res = ratereg.fit("y ~ z", {"y": [*y, *(y + 0.1)], "z": np.repeat([0, 1], 40)})
    for margins in [(-0.3, 0.3), (-0.1, 0.5), (0.2, 0.4)]:
        expected, lower, upper = ttost_ind(y + 0.1, y, *margins)
        found = res.test(margins).loc["z"]
        assert_allclose(found.p_value, expected)
        assert_allclose(found.statistic, max(lower, upper, key=lambda test: test[1])[0])
        assert (found.null_low, found.null_high, found.alternative) == (*margins, "equivalence")


def test_nsw():
    # By the formulas, from the estimate 1794.342382, its error 670.996544 and 396.4193 df.
    res = ratereg.fit("re78 ~ treat", nsw_mixtape.load_pandas().data)
    assert_allclose(res.mde(), 1884.490525, atol=5e-7, rtol=0)
    assert_allclose(p(res, -500, "greater"), 0.00034647, atol=5e-9, rtol=0)


@quiet
@pytest.mark.parametrize("kind", RESULTS)
def test_a_p_value_is_the_level_at_which_the_interval_reaches_the_null(kind):
    res = RESULTS[kind]()
    assert_allclose(p(res), res.pvalues)
    for alpha in (0.002, 0.1, 0.9):
        low, high = (res.conf_int(alpha)[end].to_dict() for end in (0, 1))
        assert_allclose(p(res, low, "greater"), alpha / 2)
        assert_allclose(p(res, high, "less"), alpha / 2)
        assert_allclose([p(res, low), p(res, high)], alpha)
        wide = res.conf_int(alpha / 10)[1]
        assert_allclose(p(res, {term: (low[term], wide[term]) for term in low}), alpha / 2)


@quiet
def test_a_one_sided_p_value_rises_steadily_to_one_under_skewness():
    res = ratereg.fit("I(-y ** 4) ~ z", TWO, dist="skew")
    nulls = res.params["z"] + res.bse["z"] * np.linspace(-6, 60, 331)
    found = np.array([p(res, null, "greater")["z"] for null in nulls])
    assert found[0] < 0.001 and found[-1] > 0.999
    assert (np.diff(found) >= 0).all()
    # There is no jump where the limit's critical value passes zero.
    middle = res.conf_int(1 - 1e-9).loc["z", 0]
    for step in (-1e-6, 1e-6):
        assert_allclose(p(res, middle + step * res.bse["z"], "greater"), 0.5, atol=1e-5)


@quiet
@pytest.mark.parametrize("treated_rate", [0.8, 0.78, 0.5])
def test_bounds_are_tested_by_their_interval(treated_rate):
    rng = np.random.default_rng(0)
    z = np.repeat([0, 1], 200)
    observed = np.arange(400) % 200 < 200 * np.where(z, treated_rate, 0.8)
    y = np.where(observed, rng.lognormal(0, 1.5, 400), np.nan)
    bounds = ratereg.fit_bounds("y ~ z", {"y": y, "z": z})
    for alpha in (0.01, 0.1):
        low, high = bounds.interval(alpha)
        assert_allclose([p(bounds, low), p(bounds, high)], alpha, rtol=1e-6)
        assert alpha / 2.001 < p(bounds, low, "greater")["z"] < alpha * 1.001
        assert alpha / 2.001 < p(bounds, (low, high))["z"] < alpha * 1.001
    assert p(bounds, bounds.params.mean())["z"] == pytest.approx(1)
    assert p(bounds, bounds.params.mean(), "greater")["z"] > 0.49
    with pytest.raises(ValueError, match="not defined for a range"):
        bounds.mde()


@quiet
def test_without_attrition_bounds_are_tested_as_the_effect_is():
    bounds, res = ratereg.fit_bounds("y ~ z", TWO), ratereg.fit("y ~ z", TWO)
    for null, alternative in [(3, "greater"), (3, "less"), (3, "two-sided"), ((1, 6), "two-sided")]:
        assert_allclose(p(bounds, null, alternative), p(res, null, alternative), rtol=1e-7)


@quiet
@pytest.mark.parametrize("kind", RESULTS)
def test_the_detectable_effect_follows_the_formula(kind):
    res = RESULTS[kind]()
    df = np.minimum(res.df, 1e12)
    effect = (stats.t.ppf(0.995, df) + stats.t.ppf(0.9, df)) * res.bse * np.sqrt(res.nobs / 5000)
    if isinstance(res, ratereg.typing.RelativeEffects):
        effect = np.expm1(effect) if kind == "lift" else np.exp(effect)
    pd.testing.assert_series_equal(res.mde(0.9, 0.01, nobs=5000), effect, rtol=1e-8)


@pytest.mark.parametrize("power", [0.3, 0.5, 0.8])
def test_statsmodels_finds_that_power_at_the_detectable_effect(power):
    y = np.tile([-1.0, 1.0], 200)
    data = {"y": y, "z": np.repeat([0, 1], 200)}
    res = ratereg.fit("y ~ z", data, cov_type="HC0", dist="normal")
    effect = res.mde(power, nobs=1000)["z"]
    assert_allclose(NormalIndPower().power(effect, 500, 0.025, alternative="larger"), power)


@quiet
def test_a_zero_standard_error_gives_neither():
    res = ratereg.fit("I(0 * y + z) ~ z", TWO)
    assert res.mde().isna().all()
    assert p(res, 0, "greater").isna().all() and p(res, (0, 2)).isna().all()


@quiet
@pytest.mark.parametrize(
    ("kind", "arguments", "message"),
    [
        ("default", {"null": "1"}, "not valid"),
        ("default", {"null": np.nan}, "not valid"),
        ("default", {"null": (1, 2, 3)}, "not valid"),
        ("default", {"null": (1, -1)}, "first margin must be below"),
        ("default", {"null": [-1, 1]}, "could be two margins"),
        ("default", {"null": {"z": 1}}, r"names no estimate. Use 'z\[T.1\]'"),
        ("default", {"null": (-1, 1), "alternative": "less"}, "two sides"),
        ("default", {"alternative": "larger"}, "Did you mean 'greater'"),
        ("default", {"alternative": "two.sided"}, "Did you mean 'two-sided'"),
        ("ratio", {"null": 0}, "no effect is 1"),
        ("hazard", {"null": (-0.2, 0.2)}, "no effect is 1"),
        ("lift", {"null": -5}, "a fall of 5% is -0.05"),
    ],
)
def test_an_invalid_hypothesis_is_refused(kind, arguments, message):
    with pytest.raises(ValueError, match=message):
        RESULTS[kind]().test(**arguments)


@pytest.mark.parametrize(
    "arguments",
    [{"power": 80}, {"power": 0.01}, {"alpha": 0}, {"nobs": 0}, {"nobs": [1, 2]}, {"nobs": np.nan}],
)
def test_an_invalid_power_or_size_is_refused(arguments):
    with pytest.raises(ValueError, match=f"{next(iter(arguments))}=.* is not valid"):
        RESULTS["default"]().mde(**arguments)


def test_a_margin_that_seems_to_be_in_percent_draws_a_warning():
    res = ratereg.fit("event ~ z", DATA)
    assert "5 percentage points are 0.05" in warned(res.test, -5, "greater")[1][0]
    assert "+500%" in warned(res.relative("lift").test, 5, "less")[1][0]
    assert warned(res.test, -0.05, "greater")[1] == []
    ratio = res.relative()
    assert "a ratio of 0.05" in warned(ratio.test, 0.05, "greater")[1][0]
    assert "a ratio of 30" in warned(ratio.test, (0.8, 30))[1][0]
    assert warned(ratio.test, (0.3, 3))[1] == []


@pytest.mark.parametrize("function", [ratereg.fit, ratereg.fit_quantile])
def test_a_margin_for_a_duration_is_in_days(function):
    res = function("y ~ z", TWO.assign(y=pd.to_timedelta(100 * TWO.x1, unit="ms")))
    assert "5 days, which is more than the outcome" in warned(res.test, 5, "less")[1][0]
    assert warned(res.test, 0.005 / 86_400, "less")[1] == []
    assert "durations are in days" in general_notes(ratereg.table(res))[0]


def test_a_one_sided_test_warns_of_skewness_only_on_the_short_side():
    # An exponential outcome has a skewness of 2, and so the mean of 100 has one of 0.2.
    control, treated = (stats.expon.ppf((np.arange(n) + 0.5) / n) for n in (100, 5000))
    res = ratereg.fit("y ~ z", {"y": [*control, *treated], "z": np.repeat([0, 1], [100, 5000])})
    for results in (res, res.relative("lift")):
        (message,) = warned(results.test, -0.2, "greater")[1]
        assert "skewness of 0.19" in message
        assert len(warned(results.test, (-0.2, 0.2))[1]) == 1
        assert warned(results.test, 0.2, "less")[1] == warned(results.test, 0.2)[1] == []
    assert warned(res.using(dist="skew").test, -0.2, "greater")[1] == []
    assert len(warned(res.contrast([[-1]]).test, 0.2, "less")[1]) == 1


def test_a_weak_instrument_warns_again():
    res, _ = warned(ratereg.fit_iv, "y ~ z", TWO, takeup="event")
    for call in (res.test, res.mde):
        (message,) = warned(call)[1]
        assert "first stage is weak" in message


@quiet
@pytest.mark.parametrize("by", [None, "event"])
def test_many_fits_give_each_fits_rows(by):
    fits = ratereg.fit_many("y + x2 + x3 ~ z + x1", DATA, by=by).relative("lift")
    fits = pickle.loads(pickle.dumps(fits))
    nulls, sides = {"y": -0.05, "x2": (-0.1, 0.1)}, {"y": "greater"}
    tests = fits.test(nulls, sides)
    labels = ["outcome", "group", "term"]
    assert tests[labels].equals(fits.to_frame()[labels])
    outcomes = {key: key[0] if by else key for key in fits}
    expected = [p(fits[k], nulls.get(o), sides.get(o, "two-sided")) for k, o in outcomes.items()]
    assert_allclose(tests.p_value, np.concatenate(expected))
    effects = fits.mde(0.9, nobs=1000)
    assert len(effects) == len(tests)
    for key, res in fits.items():
        assert_allclose(effects.sort_index()[key], res.mde(0.9, nobs=1000))


def test_many_fits_name_the_fit_that_a_message_is_about():
    fits = ratereg.fit_many("x1 + event ~ z", DATA)
    with pytest.raises(ValueError, match=r"names no outcome\. Use 'x1' and 'event'"):
        fits.test({"y": 1})
    with pytest.raises(ValueError, match="For 'event': In null"):
        fits.test({"event": (1, 0)})
    (message,) = warned(fits.test, -2, "greater")[1]
    assert message.startswith("For 'event': The margin in null= may be in the wrong unit")


@quiet
def test_tables_show_the_detectable_effect():
    res = ratereg.fit("event ~ z", TWO)
    table = ratereg.table([res, res.relative("lift")], stats=["MDE"], alpha=0.1)
    risk, lift = res.mde(alpha=0.1)["z"], res.relative("lift").mde(alpha=0.1)["z"]
    assert table.to_frame().loc["MDE"].tolist() == [f"{risk:.3f}", f"{lift:+.1%}"]
    assert "80% power in a two-sided 10% test" in general_notes(table)[0]
    assert "a rise" not in general_notes(table)[0]
    assert "a rise" in general_notes(ratereg.table(res.relative(), stats=["MDE"]))[0]
    for options, expected in [
        ({"layout": "outcomes"}, f"{risk:.3f}"),
        ({"style": "medical"}, f"{100 * risk:.1f}"),
    ]:
        table = ratereg.table(res, stats=["mde"], alpha=0.1, **options)
        assert table.to_frame()["MDE"].tolist() == [expected]
        assert "minimum detectable effect" in general_notes(table)[0]
    assert "MDE" not in str(ratereg.table(res)) + str(ratereg.table(res, layout="outcomes"))


def test_a_table_of_bounds_says_that_it_has_no_detectable_effect():
    bounds = ratereg.fit_bounds("y ~ z", TWO.assign(y=TWO.x1.where(TWO.event)))
    assert "shows nothing" in warned(ratereg.table, bounds, stats=["MDE"])[1][0]
