"""Settings of error_rates.py for quantile effects, and for one-sided tests against a margin."""

import numpy as np
import pandas as pd
from error_rate_settings import assigned, share

import ratereg


def quantile(q, lift=False, step=None):
    """Whether the interval misses the effect on the whole population's quantile.

    The outcomes are rounded to multiples of any ``step``.
    """

    def recorded(y):
        return y if step is None else step * np.round(y / step)

    def analysis(setting, data):
        units = setting.units
        control, treated = (
            np.quantile(recorded(y), q, weights=setting.weights, method="inverted_cdf")
            for y in (units.y, units.y + units.gain)
        )
        data = data.assign(y=recorded(data.y))
        res = ratereg.fit_quantile(setting.formula, data, q=q, **setting.options)
        low, high = (res.relative("lift") if lift else res).conf_int().iloc[0]
        truth = treated / control - 1 if lift else treated - control
        return not low <= truth <= high, np.nan

    return analysis


def requests(rng, size, cluster_size=0):
    """Lognormal latencies, which the covariate x predicts. A cluster shares its x."""
    x = rng.normal(size=size)
    cluster = {}
    if cluster_size:
        cluster = {"cluster": np.arange(size) // cluster_size}
        x = x[cluster["cluster"]]
    y = np.exp(5 + 0.4 * x + 0.4 * rng.normal(size=size))
    return pd.DataFrame({"y": y, "x": x, "w": rng.lognormal(0, 0.5, size), **cluster})


def quantiles(rng, actg, **_):
    """All of these populations but ACTG are made up."""

    def arms(*sizes):
        return assigned(requests(rng, sum(sizes)), sizes, gain=share(0.1))

    usual = arms(200, 200)
    large = arms(1000, 1000)
    holdout = arms(200, 1800)
    pairs = assigned(requests(rng, 400).sort_values("x"), *[(1, 1)] * 200, gain=share(0.1))
    users = assigned(requests(rng, 1600, 10), (80, 80), gain=share(0.1))
    buyers = requests(rng, 2000)
    buyers["y"] = (buyers.y - buyers.y.quantile(0.48)).clip(lower=0)
    return {
        "Median, 50 + 50": arms(50, 50).using(analysis=quantile(0.5)),
        "Median, 200 + 200": usual.using(analysis=quantile(0.5)),
        "Median, 1 covariate": usual.using("y ~ z * x", quantile(0.5)),
        "Median, 1 covariate, lift": usual.using("y ~ z * x", quantile(0.5, lift=True)),
        "Median, weights": usual.using(analysis=quantile(0.5), weights="w"),
        "Median, 200 pairs": pairs.using(analysis=quantile(0.5)),
        "Median, ACTG, 250 + 250": assigned(actg, (250, 250), gain=50).using(
            "y ~ z * cd40", quantile(0.5)
        ),
        "Median, rounded to a twentieth of itself": large.using(analysis=quantile(0.5, step=7.5)),
        "Median, 48% zeros": assigned(buyers, (1000, 1000), gain=share(0.1)).using(
            analysis=quantile(0.5)
        ),
        "90th percentile, 1,000 + 1,000, 1 covariate": large.using("y ~ z * x", quantile(0.9)),
        "90th percentile, 80 + 80 clusters": users.using(analysis=quantile(0.9)),
        "90th percentile, 200 + 1,800": holdout.using(analysis=quantile(0.9)),
        "90th percentile, 200 + 1,800, skew": holdout.using(analysis=quantile(0.9), dist="skew"),
        "99th percentile, 2,000 + 2,000": arms(2000, 2000).using(analysis=quantile(0.99)),
        "99th percentile, 200 + 200": usual.using(analysis=quantile(0.99)),
    }


def at_margin(alternative, lift=False):
    """Whether a one-sided 5% test rejects, if the true effect lies on the margin."""

    def analysis(setting, data):
        res = ratereg.fit(setting.formula, data, **setting.options)
        null = setting.effect
        if lift:
            res = res.relative("lift")
            null = setting.means[1] / setting.means[0] - 1
        return res.test(null, alternative).p_value.iloc[0] < 0.05, np.nan

    return analysis


def equivalence(setting, data):
    margin = abs(setting.effect)
    res = ratereg.fit(setting.formula, data, **setting.options)
    return res.test((-margin, margin)).p_value.iloc[0] < 0.05, np.nan


def margins(rng, oregon, actg, pupils, **_):
    """The one-sided tests of skewed outcomes are in the direction that skewness harms."""
    rank = rng.random(600)
    cured = pd.DataFrame({"y": 1.0 * (rank < 0.85)})
    worse = assigned(cured, (300, 300), gain=-1.0 * ((rank > 0.75) & (rank < 0.85)))
    holdout = assigned(oregon, (50, 450), gain=share(-0.05))
    unequal = assigned(oregon, (200, 400), gain=share(-0.05))
    classes = assigned(pupils.eval("cluster = divid"), (12, 12), gain=-0.2)
    greater = at_margin("greater")
    return {
        "Non-inferiority, 85% cured (made up), 300 + 300": worse.using(analysis=greater),
        "Non-inferiority, Balsakhi, 12 + 12 classes": classes.using(analysis=greater),
        "Equivalence, ACTG, 200 + 200": assigned(actg, (200, 200), gain=40).using(
            "y ~ z * cd40", equivalence
        ),
        "Guardrail, Oregon visits, 250 + 250, lift": assigned(
            oregon, (250, 250), gain=share(-0.05)
        ).using(analysis=at_margin("greater", lift=True)),
        "Guardrail, Oregon visits, 200 + 400": unequal.using(analysis=greater),
        "Guardrail, Oregon visits, 200 + 400, skew": unequal.using(analysis=greater, dist="skew"),
        "Guardrail, Oregon visits, 50 + 450": holdout.using(analysis=greater),
        "Guardrail, Oregon visits, 50 + 450, skew": holdout.using(analysis=greater, dist="skew"),
    }
