"""Settings of error_rates.py with a competing event, or with the hazard ratios of three arms.

The populations are made up. The treatments have no effect, except that in the settings with an
effect every time under the last arm is twice as long.
"""

import numpy as np
import pandas as pd
from error_rate_settings import assigned

import ratereg

_HORIZON = 1


def patients(rng, size, cluster_size=0):
    """Times to the event and to a competing one, which both depend on x, and to dropping out."""
    x = rng.normal(size=size)
    frailty = np.zeros(size)
    units = pd.DataFrame({"x": x, "w": rng.lognormal(0, 0.5, size)})
    if cluster_size:
        units["cluster"] = np.arange(size) // cluster_size
        frailty = rng.normal(0, 0.5, size)[units.cluster]
    times = rng.exponential([1.5 * np.exp(-0.8 * x + frailty), 2 * np.exp(-0.4 * x)])
    leaves = rng.exponential(3, size)
    return units.assign(y=times.min(0), cause=times.argmin(0) + 1, leaves=leaves)


def _fit(setting, data, slowing, **options):
    """Fit the observed times, after the last arm's were multiplied by ``slowing``."""
    time = data.y * np.where(data.z == data.z.max(), slowing, 1)
    data = data.assign(y=np.minimum(time, data.leaves), status=data.cause * (time <= data.leaves))
    return ratereg.fit_survival(setting.formula, data, **options, **setting.options)


def _misses(res, truth):
    low, high = res.conf_int().iloc[-1]
    return not low <= truth <= high, np.nan


def competing(measure, slowing=1):
    def analysis(setting, data):
        events = {"event": "I(status == 1)", "competing": "I(status == 2)"}
        res = _fit(setting, data, slowing, horizon=_HORIZON, measure=measure, **events)
        if measure == "hazard":
            return _misses(res, 1)
        units = setting.units
        control, treated = ((units.cause == 1) & (k * units.y <= _HORIZON) for k in (1, slowing))
        return _misses(res, np.average(1 * treated - control, weights=setting.weights))

    return analysis


def three_arms(contrast=None, slowing=1):
    """The interval of the last arm's hazard ratio, or of a contrast of both ratios."""

    def analysis(setting, data):
        res = _fit(setting, data, slowing, event="I(status > 0)", measure="hazard")
        truth = 1
        if slowing != 1:
            truth = _ratio_in_population(setting, slowing)
        return _misses(res if contrast is None else res.contrast([contrast]), truth)

    return analysis


def _ratio_in_population(setting, slowing):
    """The hazard ratio when every unit is seen under both arms."""
    both = pd.concat([setting.units.assign(z=z) for z in (0, 1)])
    return _fit(
        setting.using("y ~ z"), both, slowing, event="I(status > 0)", measure="hazard"
    ).params.item()


def competing_risks_and_several_arms(rng, **_):
    units = patients(rng, 600)
    clusters = patients(rng, 600, cluster_size=10)
    similar = units.sort_values("x")
    two = assigned(units, (200, 200))
    two_clustered = assigned(clusters, (30, 30))
    risk, hazard = competing("risk"), competing("hazard")
    settings = {
        "Cumulative incidence, 200 + 200": two.using(analysis=risk),
        "Cumulative incidence, 1 covariate": two.using("y ~ z * x", risk),
        "Cumulative incidence, 1 covariate, an effect": two.using(
            "y ~ z * x", competing("risk", slowing=2)
        ),
        "Cumulative incidence, 30 + 30 clusters": two_clustered.using(analysis=risk),
        "Cumulative incidence, clusters, 1 covariate": two_clustered.using("y ~ z * x", risk),
        "Cause-specific ratio, 200 + 200, 1 covariate": two.using("y ~ z * x", hazard),
        "Cause-specific ratio, 30 + 30 clusters": two_clustered.using(analysis=hazard),
    }
    three = assigned(units, (150, 150, 150)).using("y ~ z * x")
    three_clustered = assigned(clusters, (20, 20, 20))
    triples = assigned(similar, *[(1, 1, 1)] * 150)
    mixed = assigned(units, *[(2, 1, 2), (2, 2, 1)] * 25, (50, 50, 50)).using("y ~ z + x")
    ratio, difference = three_arms(), three_arms([-1, 1])
    return settings | {
        "Three hazards, 150 each, 1 covariate": three.using(analysis=ratio),
        "Three hazards, an effect": three.using(analysis=three_arms(slowing=2)),
        "Three hazards, 20 clusters each": three_clustered.using(analysis=ratio),
        "Three hazards, contrast": three.using(analysis=difference),
        "Three hazards, contrast, an effect": three.using(analysis=three_arms([-1, 1], 2)),
        "Three hazards, contrast, weights": three.using(analysis=difference, weights="w"),
        "Three hazards, contrast, 40 controls": assigned(units, (40, 200, 200)).using(
            "y ~ z * x", difference
        ),
        "Three hazards, contrast, 20 clusters each": three_clustered.using(analysis=difference),
        "Three hazards, contrast, 150 triples": triples.using(analysis=difference),
        "Three hazards, contrast, strata of 5 and 150": mixed.using(analysis=difference),
        "Three hazards, their mean, strata of 5 and 150": mixed.using(
            analysis=three_arms([0.5, 0.5])
        ),
    }
