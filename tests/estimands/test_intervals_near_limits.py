"""Intervals whose usual approximation fails are mended, or draw a warning."""

import numpy as np
import pandas as pd
import pytest
from helpers import quiet, warned
from scipy import optimize, stats

import ratereg


def responses(rates, size=1000):
    """Two arms with the same long-tailed outcomes, in which the first rows respond."""
    y = np.random.default_rng(0).lognormal(0, 1.2, size)
    arms = [np.where(np.arange(size) < rate * size, y, np.nan) for rate in rates]
    return pd.DataFrame({"y": np.concatenate(arms), "z": np.repeat([0, 1], size)})


def imbens_manski(res):
    """The critical value of Imbens and Manski (2004), equation (7)."""
    width = np.ptp(res.params) / res.bse.max()
    return optimize.brentq(lambda c: stats.norm.cdf(c + width) - stats.norm.cdf(-c) - 0.95, 1, 3)


@quiet
def test_lee_bounds_are_trimmed_again_where_the_gap_is_unclear():
    data = responses((0.8, 0.83))
    res = ratereg.fit_bounds("y ~ z", data, dist="normal")
    c = imbens_manski(res)
    treated = np.sort(data.y[data.z == 1].dropna())

    def trimmed_mean(gap):
        """The treated arm's mean without its highest 1000 * gap outcomes."""
        kept = np.clip(len(treated) - 1000 * gap - np.arange(len(treated)), 0, 1)
        return np.average(treated, weights=kept)

    margin = c * ratereg.fit("I(y.notna()) ~ z", data).bse.iloc[0]
    control = np.sort(data.y[data.z == 0].dropna())
    # If the gap is negative, the control arm loses its highest outcomes for the upper bound.
    kept = np.clip(len(control) - 1000 * (margin - 0.03) - np.arange(len(control)), 0, 1)
    low, high = res.interval()
    assert low <= res.params.iloc[0] - c * res.bse.iloc[0] + 1e-9
    assert low < trimmed_mean(0.03 + margin) - control.mean()
    assert high > treated.mean() - np.average(control, weights=kept)


@quiet
def test_lee_bounds_with_a_clear_gap_have_the_usual_interval():
    res = ratereg.fit_bounds("y ~ z", responses((0.6, 0.8)), dist="normal")
    expected = res.params + imbens_manski(res) * res.bse * [-1, 1]
    assert res.interval() == pytest.approx(tuple(expected))


@pytest.mark.slow
@quiet
def test_lee_bounds_cover_when_the_extra_respondents_have_the_highest_outcomes():
    rng = np.random.default_rng(0)
    y = np.sort(rng.negative_binomial(0.6, 0.1, 1600))
    y = np.append(y, np.full(400, np.nan))
    if_control = np.where(np.arange(2000) < 1580, y, np.nan)
    covered = []
    for _ in range(300):
        z = rng.permutation(2000) % 2
        data = pd.DataFrame({"z": z, "y": np.where(z, y, if_control)})
        low, high = ratereg.fit_bounds("y ~ z", data).interval()
        covered.append(low <= 0 <= high)
    assert np.mean(covered) > 0.93


@pytest.mark.parametrize(("effect", "warns"), [(0.2, False), (3, True)])
def test_a_standardized_effect_warns_if_the_error_of_the_sd_matters(effect, warns):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"z": np.arange(400) % 2})
    data["y"] = effect * data.z + rng.normal(size=400)
    res, notes = warned(ratereg.fit("y ~ z", data).standardized)
    # The delta method, from the influence of each control on the mean and on the SD.
    t = stats.zscore(data.y[data.z == 0], ddof=1)
    d = res.params.iloc[0]
    added = (((t + d * (t**2 - 1) / 2) ** 2).sum() - (t**2).sum()) / 200**2
    increase = np.sqrt(1 + added / res.bse.iloc[0] ** 2) - 1
    assert (increase > 1 / 6) == warns == bool(notes)
    assert all(f"add about {increase:.0%}" in note for note in notes)


@pytest.mark.parametrize("method", ["contrast", "t_test"])
def test_a_contrast_counts_the_events_of_its_own_arms(method):
    events = [np.arange(300) < 90, np.arange(600) < 18, np.arange(100) < 1]
    data = pd.DataFrame({"y": np.concatenate(events), "z": np.repeat([0, 1, 2], [300, 600, 100])})
    test = getattr(ratereg.fit("y ~ z", data), method)
    (note,) = warned(test, [[1, -1]])[1]
    assert "18 of 600 rows in arm 1 and 1 of 100 rows in arm 2" in note
    assert warned(test, [[1, 0]])[1] == []


@pytest.mark.parametrize(("treated", "warns"), [(400, True), (2000, False)])
def test_a_small_arm_that_may_lack_the_largest_denominators(treated, warns):
    rng = np.random.default_rng(0)
    views = 1 + rng.poisson(rng.lognormal(2.5, 1.5, 4000))
    data = pd.DataFrame({"views": views, "y": rng.binomial(views, 0.1)})
    data["z"] = np.arange(4000) < treated
    notes = warned(ratereg.fit_ratio, "y ~ z", data, denominator="views")[1]
    assert any("has a long tail" in note for note in notes) == warns
