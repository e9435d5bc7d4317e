"""Settings of error_rates.py in which a usual approximation fails, beside sound ones like them."""

import numpy as np
import pandas as pd
from error_rate_settings import assigned, balance, bounds, estimand, share

import ratereg


def standardized(setting, data):
    """Whether the interval misses the effect in standard deviations of the control outcome."""
    low, high = (
        ratereg.fit(setting.formula, data, **setting.options).standardized().conf_int().iloc[0]
    )
    return not low <= setting.effect / setting.units.y.std() <= high, np.nan


def contrast(coefficients, rates=None):
    """Whether the interval of a contrast misses zero.

    With ``rates``, the outcome is an event that has each arm's rate, and y is its latent rank.
    """

    def analysis(setting, data):
        if rates:
            data = data.assign(y=data.y < np.take(rates, data.z))
        res = ratereg.fit(setting.formula, data, **setting.options)
        low, high = res.contrast([coefficients]).conf_int().iloc[0]
        return not low <= 0 <= high, np.nan

    return analysis


def baseline_table(setting, data):
    """Whether the difference in the share of the rarest level gets two stars, in Table 1."""
    fits = ratereg.fit_many(setting.formula, data, **setting.options)
    frame = ratereg.table(fits, layout="balance", stars=0.05).to_frame()
    return "*" in frame.loc["rare", "Difference"], np.nan


def baseline_table_without_differences(setting, data):
    """A table that shows no inference cannot err."""
    fits = ratereg.fit_many(setting.formula, data, **setting.options)
    ratereg.table(fits, layout="balance", differences=False)
    return False, np.nan


def attrition(units, rates, size):
    """Lee bounds, where the units that respond only if treated have the highest outcomes."""
    units = units[: 2 * size]
    control_rate, treated_rate = rates
    responds = np.arange(len(units)) < treated_rate * len(units)
    rank = units.y.where(responds).rank(method="first")
    units = units.assign(complier=responds, always=rank <= control_rate * len(units))
    return assigned(units, (size, size)).using(analysis=bounds)


def visitors(rng, sigma):
    """Views with a lognormal tail, their clicks, and both in the period before."""
    activity = rng.lognormal(2.5, sigma, 4000)
    rate = rng.beta(2, 18, len(activity))
    views = 1 + rng.poisson(activity)
    views_before = 1 + rng.poisson(activity * rng.lognormal(0, 0.5, len(activity)))
    return pd.DataFrame(
        {
            "views": views,
            "y": rng.binomial(views, rate),
            "views_before": views_before,
            "clicks_before": rng.binomial(views_before, rate),
        }
    )


def estimands_near_limits(rng, oregon, actg, **_):
    close_rates = attrition(oregon, (0.79, 0.8), 1000)

    def in_sds(units, effect):
        gain = effect * units.y[:400].std()
        return assigned(units, (200, 200), gain=gain).using(analysis=standardized)

    def clicks(sigma, sizes):
        analysis = estimand(ratereg.fit_ratio, denominator="views")
        setting = assigned(visitors(rng, sigma), sizes)
        return setting.using("y ~ z * (views_before + clicks_before)", analysis)

    return {
        "Lee bounds, Oregon visits, 79% and 80%": close_rates,
        "the same bounds, 2 covariates": close_rates.using("y ~ z * (age + sex)"),
        "Lee bounds, Oregon visits, 75% and 80%": attrition(oregon, (0.75, 0.8), 1000),
        "Standardized, Oregon visits, 0.3 SD": in_sds(oregon, 0.3),
        "Standardized, ACTG, 1.5 SD": in_sds(actg, 1.5),
        "Standardized, ACTG, 0.3 SD": in_sds(actg, 0.3),
        "Clicks per view, σ = 1.5, 3,600 + 400": clicks(1.5, (3600, 400)),
        "Clicks per view, σ = 1, 3,600 + 400": clicks(1.0, (3600, 400)),
        "Clicks per view, σ = 1.5, 2,000 + 2,000": clicks(1.5, (2000, 2000)),
    }


def checks_near_limits(rng, oregon, actg, pupils, **_):
    ranks = pd.DataFrame({"y": rng.permutation(1000) / 1000})
    cluster = np.arange(2400) // 30
    spending = rng.lognormal(0, 1.5, 80)[cluster] * rng.exponential(size=len(cluster))
    stores = assigned(pd.DataFrame({"cluster": cluster, "y": spending}), (68, 12), gain=share(0.2))
    levels = np.where(np.arange(len(actg)) % 60 == 0, "rare", np.where(actg.race, "a", "b"))
    patients = assigned(actg.assign(origin=levels), (150, 150))
    baseline = "age + cd40 + hemo + C(origin) ~ z"
    classes = pupils.eval("cluster = divid").assign(
        **{f"score{k}": rng.normal(size=len(pupils)) for k in range(2)}
    )
    five = "pre_mathnorm + pre_verbnorm + female + score0 + score1 ~ z"
    return {
        "Contrast, 3% events in 600 + 100, control 30%": assigned(ranks, (300, 600, 100)).using(
            analysis=contrast([1, -1], rates=(0.3, 0.03, 0.03))
        ),
        "Contrast, Oregon visits, 3 arms of 120 pooled": assigned(oregon, (120,) * 4).using(
            analysis=contrast([1 / 3] * 3)
        ),
        "Spending (made up), 68 + 12 clusters, skew": stores.using(dist="skew"),
        "Table 1, a rare level": patients.using(baseline, baseline_table),
        "Table 1, no differences": patients.using(baseline, baseline_table_without_differences),
        "Balance, 5 variables in 6 + 6 classes": assigned(classes, (6, 6)).using(five, balance),
        "Balance, 5 variables in 8 pairs": assigned(actg, *[(1, 1)] * 8).using(
            "age + cd40 + cd80 + wtkg + cd420 ~ z", balance
        ),
        "Balance, 5 variables in 3 arms of 5": assigned(actg, (5, 5, 5)).using(
            "age + cd40 + cd80 + wtkg + cd420 ~ z", balance
        ),
    }
