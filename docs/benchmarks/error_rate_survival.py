"""Settings of error_rates.py in which a survival analysis fails, beside sound ones like them."""

import numpy as np
import pandas as pd
from error_rate_settings import Setting, assigned

import ratereg


def no_effect(measure, horizon=None, leaves=("leaves", "leaves")):
    """Whether the interval misses the null. ``leaves`` names each arm's times of censoring."""

    def analysis(setting, data):
        control, treated = leaves
        end = np.where(data.z == 0, data[control], data[treated])
        data = data.assign(y=np.minimum(data.y, end), event=data.y <= end)
        res = ratereg.fit_survival(
            setting.formula,
            data,
            event="event",
            horizon=horizon,
            measure=measure,
            **setting.options,
        )
        low, high = res.conf_int().iloc[0]
        null = 1 if measure == "hazard" else 0
        return not low <= null <= high, np.nan

    return analysis


def patients(rng, size, dropout):
    """Times to an event with the risk factor x, and to dropping out at random or if x is high."""
    x = rng.normal(size=size)
    return pd.DataFrame(
        {
            "x": x,
            "y": rng.exponential(np.exp(-0.8 * x)),
            "leaves": rng.exponential(1 / dropout, size),
            "leaves_if_ill": rng.exponential(np.exp(-x) / dropout),
            "w": rng.lognormal(0, 0.5, size),
        }
    )


def survival_near_limits(rng, **_):
    """All of these populations are made up."""
    one_arm = ("leaves", "leaves_if_ill")
    both_arms = ("leaves_if_ill", "leaves_if_ill")
    trial = assigned(patients(rng, 600, 0.4), (300, 300)).using("y ~ z * x")
    similar = patients(rng, 1200, 0.4).sort_values("x").assign(cluster=np.arange(1200) // 10)
    clinics = assigned(similar, (60, 60)).using("y ~ z * x", weights="w")
    low_curve = assigned(patients(rng, 140, 0.05), (70, 70))
    # Each arm has one patient who outlasts the horizon, as a fit is refused without any.
    lost = patients(rng, 400, 8)
    lost.loc[:1, ["y", "leaves"]] = 2
    high_curve = Setting(assigned(lost, (1, 1), (339, 59)).units)
    unequal = patients(rng, 315, 0.05)
    return {
        "Risk, the ill drop out of one arm": trial.using(analysis=no_effect("risk", 1, one_arm)),
        "RMST, the ill drop out of one arm": trial.using(analysis=no_effect("rmst", 1, one_arm)),
        "Hazard ratio, the ill drop out of one arm": trial.using(
            analysis=no_effect("hazard", 1, one_arm)
        ),
        "Risk, the ill drop out of both arms": trial.using(
            analysis=no_effect("risk", 1, both_arms)
        ),
        "Risk, weighted clusters, the ill drop out of one arm": clinics.using(
            analysis=no_effect("risk", 1, one_arm)
        ),
        "Risk, weighted clusters, the ill drop out of both arms": clinics.using(
            analysis=no_effect("risk", 1, both_arms)
        ),
        "RMST, few at risk on a low curve": low_curve.using(analysis=no_effect("rmst", 3)),
        "RMST, few at risk on a high curve": high_curve.using(analysis=no_effect("rmst", 1)),
        "Hazard ratio, 200 + 40, 1 covariate": assigned(unequal, (200, 40)).using(
            "y ~ z * x", no_effect("hazard")
        ),
        "Hazard ratio, 300 + 12, 1 covariate": assigned(unequal, (300, 12)).using(
            "y ~ z * x", no_effect("hazard")
        ),
    }
