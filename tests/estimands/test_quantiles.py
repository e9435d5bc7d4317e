"""Quantile treatment effects, against NumPy's quantiles and the methods page's formula."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import blocks, experiment, footnotes, numbers, pasted, quiet, study, warned
from numpy.testing import assert_allclose
from scipy import stats

import ratereg


def literal_pseudo_outcome(y, omega, q):
    """The formula, with the inverse of the distribution function found by search."""

    def quantile(level):
        return min(value for value in y if omega[y <= value].sum() >= level - 1e-12)

    h = stats.norm.ppf(0.975) * np.sqrt(q * (1 - q) * (omega**2).sum())
    below = y <= quantile(q)
    return quantile(q) + (omega @ below - below) * (quantile(q + h) - quantile(q - h)) / (2 * h)


def with_pseudo_outcome(data, q, strata=None, weights=None, **others):
    w = data[weights] if weights else pd.Series(1.0, data.index)
    stratum = data[strata] if strata else pd.Series(0, data.index)
    share = w.groupby(stratum).transform("sum") / w.sum()
    omega = w / w.groupby([stratum, data.z]).transform("sum") * share
    u = pd.Series(np.nan, data.index)
    for _, arm in data.groupby("z"):
        u[arm.index] = literal_pseudo_outcome(arm.y.to_numpy(), omega[arm.index].to_numpy(), q)
    return data.assign(u=u)


@quiet
@pytest.mark.parametrize("q", [0.1, 0.25, 0.5, 0.7, 0.9])
def test_unadjusted_quantiles_are_numpys(q):
    data = experiment(sizes=(200, 130, 171))
    expected = [np.quantile(y, q, method="inverted_cdf") for _, y in data.groupby("z").y]
    res = ratereg.fit_quantile("y ~ z", data, q=q)
    assert_allclose(res.arm_means, expected, rtol=1e-12)
    assert_allclose(res.params, np.array(expected[1:]) - expected[0], rtol=1e-11)
    assert_allclose(res.relative("lift").params, np.array(expected[1:]) / expected[0] - 1)


@quiet
@pytest.mark.parametrize("estimator", ["unadjusted", "ols", "loop", "ridge"])
@pytest.mark.parametrize(
    "design",
    [
        {},
        {"strata": "s"},
        {"weights": "w"},
        {"cluster": "c"},
        {"strata": "s", "target": "population"},
    ],
    ids=str,
)
def test_it_is_the_effect_on_the_literal_pseudo_outcome(design, estimator):
    data = blocks((70, 40), (40, 80))
    data = data.assign(w=1 + np.arange(len(data)) % 3, c=data.index // 4 * 2 + data.z)
    res = ratereg.fit_quantile("y ~ z * x1", data, q=0.7, estimator=estimator, **design)
    literal = with_pseudo_outcome(data, 0.7, **design)
    expected = ratereg.fit("u ~ z * x1", literal, estimator=estimator, **design)
    assert_allclose(numbers(res), numbers(expected), rtol=1e-9)


def test_actg175():
    # From a literal implementation that shares no code with the package or with these tests.
    two = study("actg175.csv").query("arms < 2")
    plain = ratereg.fit_quantile("cd420 ~ arms", two)
    adjusted = ratereg.fit_quantile("cd420 ~ arms * cd40", two, estimator="ols")
    assert_allclose(numbers(plain)[0, :2], [55, 12.259453], atol=5e-7, rtol=0)
    assert_allclose(numbers(adjusted)[0, :2], [58.647930, 10.617376], atol=5e-7, rtol=0)


def test_the_standard_error_is_near_the_asymptotic_one():
    # A sample quantile has the variance q (1 - q) / (n f²).
    size, q = 100_000, 0.9
    y = stats.norm.ppf((np.arange(size) + 0.5) / size)
    res = ratereg.fit_quantile("y ~ z", {"y": [*y, *(2 * y)], "z": np.repeat([0, 1], size)}, q=q)
    density = stats.norm.pdf(stats.norm.ppf(q))
    assert_allclose(res.bse, np.sqrt(5 * q * (1 - q) / size) / density, rtol=0.01)


def test_fit_many_takes_one_level_or_one_for_each_outcome():
    data = experiment(sizes=(200, 200))
    formulas = dict.fromkeys(["mean", "p50", "p90"], "y ~ z + x1")
    fits = ratereg.fit_many(formulas, data, q={"p50": 0.5, "p90": 0.9})
    assert_allclose(numbers(fits["mean"]), numbers(ratereg.fit("y ~ z + x1", data)))
    assert_allclose(numbers(fits["p50"]), numbers(ratereg.fit_quantile("y ~ z + x1", data)))
    assert_allclose(numbers(fits["p90"]), numbers(ratereg.fit_many("y ~ z + x1", data, q=0.9)["y"]))
    notes = footnotes(ratereg.table(fits.relative("lift"), layout="outcomes"))
    (text,) = (text for text, places in notes.items() if places == [("p90", "")])
    assert "90th percentile lift; each arm's value is its 90th percentile" in text
    with pytest.raises(ValueError, match="different estimands"):
        ratereg.fit_many("y ~ z", data, q=0.5, denominator="x1")


@quiet
@pytest.mark.parametrize(
    ("q", "name"),
    [
        (0.5, "median"),
        (0.01, "1st"),
        (0.12, "12th"),
        (0.22, "22nd"),
        (0.93, "93rd"),
        (0.999, "99.9th"),
    ],
)
def test_a_table_names_the_quantile(q, name):
    res = ratereg.fit_quantile("y ~ z", experiment(sizes=(3000, 3000)), q=q)
    assert ratereg.table(res).to_frame().loc["Measure"].iloc[0].startswith(f"Difference in {name}")


def revenue(share_of_zeros, size=1000):
    y = np.maximum(np.linspace(0, 1, size, endpoint=False) - share_of_zeros, 0)
    return pd.DataFrame({"y": np.tile(y, 2), "z": np.repeat([0, 1], size)})


@pytest.mark.parametrize("share_of_zeros", [0.9, 0.505])
def test_a_quantile_in_a_mass_point_is_refused(share_of_zeros):
    data = revenue(share_of_zeros)
    with pytest.raises(ValueError, match="is 0, which lies in a mass point") as error:
        ratereg.fit_quantile("y ~ z", data)
    outcome = str(error.value).rpartition("outcome ")[2].rstrip(".")
    assert_allclose(pasted(f"fit('{outcome} ~ z', data)", data).arm_means, (data.y > 0).mean())
    assert ratereg.fit_quantile("y ~ z", data, q=0.96).notes == []


def test_a_mass_point_beside_the_quantile_draws_a_warning():
    (message,) = warned(ratereg.fit_quantile, "y ~ z", revenue(0.49))[1]
    assert "tied near its median, as at 0 in arm 0" in message
    assert ratereg.fit_quantile("y ~ z", revenue(0.46)).notes == []


def test_rounding_draws_a_warning_before_it_is_refused():
    data = revenue(0)
    assert ratereg.fit_quantile("np.floor(100 * y) ~ z", data).notes == []
    (message,) = warned(ratereg.fit_quantile, "np.floor(50 * y) ~ z", data)[1]
    assert "before any rounding" in message
    with pytest.raises(ValueError, match="mass point"):
        ratereg.fit_quantile("np.floor(20 * y) ~ z", data)


@pytest.mark.parametrize(("sound", "extreme"), [(0.99, 0.991), (0.01, 0.009)])
def test_fewer_than_ten_units_beyond_draw_a_warning(sound, extreme):
    data = revenue(0)
    assert ratereg.fit_quantile("y ~ z", data, q=sound).notes == []
    (message,) = warned(ratereg.fit_quantile, "y ~ z", data, q=extreme)[1]
    assert "9 units in arm 0 and 9 units in arm 1" in message


def test_the_largest_outcome_has_no_interval_and_one_warning():
    res, (message,) = warned(ratereg.fit_quantile, "y ~ z", revenue(0), q=0.9995)
    assert "0 units in arm 0" in message and res.conf_int().isna().all().all()
    with pytest.raises(ValueError, match="rests on a single row"):
        ratereg.fit_quantile("y ~ z", revenue(0), q=0.9999)


def test_with_clusters_it_is_clusters_that_must_lie_beyond():
    data = revenue(0).assign(user=np.arange(2000) // 20)
    messages = warned(ratereg.fit_quantile, "y ~ z", data, q=0.9, cluster="user")[1]
    assert any("5 clusters in arm 0" in message for message in messages)


@pytest.mark.parametrize("q", [0, 1, 90, -0.1, np.nan, "0.5", [0.5, 0.9], None, True])
def test_an_invalid_level_is_refused(q):
    with pytest.raises(ValueError, match="between 0 and 1"):
        ratereg.fit_quantile("y ~ z", experiment(), q=q)


def test_what_has_no_meaning_is_refused():
    data = revenue(0)
    with pytest.raises(ValueError, match="not an effect on the outcome's mean"):
        ratereg.fit_quantile("y ~ z", data).standardized()
    with pytest.raises(ValueError, match="For a binary outcome"):
        ratereg.fit_quantile("I(y > 0.3) ~ z", data)
    with pytest.raises(ValueError, match="pseudo-outcomes"):
        ratereg.fit_many("y ~ z", data, q=0.5).to_frame("westfall-young")
    with pytest.raises(ValueError, match="not available on a Dask frame"):
        ratereg.fit_quantile("y ~ z", dd.from_pandas(data, 2))
