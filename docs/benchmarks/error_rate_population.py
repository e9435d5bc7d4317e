"""Settings of error_rates.py that draw a new sample of units each time, for target="population".

The populations are made up, and the effect varies strongly with the covariate x.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import expit

import ratereg

# The true values are the means in a sample of this many rows.
_LARGE = 4_000_000


def continuous(rng, units):
    noise = rng.normal(size=len(units))
    return 10 + units.x + noise, 11 + 3 * units.x + noise


def by_size(rng, units):
    """The effect grows with the cluster's size too."""
    control, treated = continuous(rng, units)
    return control, treated + units["size"] / 4


def binary(rng, units):
    rank = rng.random(len(units))
    return rank < expit(-0.5 - units.x + units.u / 2), rank < expit(1.5 * units.x + units.u / 2)


def counts(rng, units):
    frailty = rng.gamma(3, 1 / 3, len(units))
    return (rng.poisson(frailty * np.exp(k / 2 + (k - 0.3) * units.x * 0.6)) for k in (0, 1))


def take_up(rng, units):
    control, treated = continuous(rng, units)
    return control, np.where(units.complier, treated, control)


def times(rng, units):
    base = rng.exponential(size=len(units))
    return base * np.exp(-units.x), base * np.exp(0.3 + units.x)


@dataclass(frozen=True, eq=False)
class NewSample:
    """A way to draw an experiment from a population, and its analysis.

    ``strata`` has the arms' sizes in each stratum. Strata are formed by sorting on x, with noise.
    With ``cluster_size``, those sizes count clusters, whose own sizes vary about that mean.
    """

    strata: list
    formula: str = "y ~ z * (x + u)"
    outcomes: Callable = continuous
    cluster_size: int = 0
    function: Callable = ratereg.fit
    options: dict = field(default_factory=dict)
    derive: Callable = lambda res: res

    def using(self, formula=None, derive=None, **options):
        changes = {"formula": formula or self.formula, "derive": derive or self.derive}
        return replace(self, **changes, options=self.options | options)

    def _units(self, rng, count):
        """This many randomization units, with both potential outcomes."""
        size = rng.integers(2, 2 * self.cluster_size - 1, count) if self.cluster_size else 1
        cluster = np.arange(count).repeat(size)
        shared = rng.normal(size=(4, count))[:, cluster]
        x = shared[0]
        if self.cluster_size:
            x = (x + rng.normal(size=len(cluster))) / np.sqrt(2)
        units = pd.DataFrame({"cluster": cluster, "x": x, "u": rng.normal(size=len(x))})
        units = units.assign(v=shared[1], t=shared[2], size=np.bincount(cluster)[cluster])
        units = units.assign(order=shared[0] + shared[3] / 2, complier=units.u > -0.3)
        units["w"] = np.exp(0.3 * x + 0.4 * rng.normal(size=len(x)))
        control, treated = self.outcomes(rng, units)
        return units.assign(control=control, treated=treated)

    def _observed(self, rng, units, z):
        data = units.assign(z=z, y=np.where(z, units.treated, units.control))
        data["took"] = data.complier & (z == 1)
        if self.outcomes is times:
            exit_time = rng.uniform(1, 6, len(data))
            data = data.assign(event=data.y <= exit_time, y=np.minimum(data.y, exit_time))
        return data

    def draw(self, rng):
        sizes = [sum(arms) for arms in self.strata]
        units = self._units(rng, sum(sizes))
        arms = np.concatenate([rng.permutation(np.repeat([0, 1], arms)) for arms in self.strata])
        rank = units.groupby("cluster").order.first().rank(method="first").to_numpy(int) - 1
        position = rank[units.cluster]
        units["strata"] = np.arange(len(sizes)).repeat(sizes)[position]
        return self._observed(rng, units, arms[position])

    @cached_property
    def truth(self):
        """The estimand without covariates, in a very large sample that is seen under both arms."""
        rng = np.random.default_rng(0)
        units = self._units(rng, _LARGE // max(self.cluster_size, 1) // 2)
        both = pd.concat([self._observed(rng, units, np.full(len(units), z)) for z in (0, 1)])
        kept = {
            k: v for k, v in self.options.items() if k in ("weights", "takeup", "event", "horizon")
        }
        function = ratereg.fit if self.function is ratereg.fit_glm else self.function
        return self.derive(function("y ~ z", both, **kept)).params.iloc[0]

    def analysis(self, setting, data):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            truth = self.truth
        design = {"target": "population"}
        if len(self.strata) > 1:
            design["strata"] = "strata"
        if self.cluster_size:
            design["cluster"] = "cluster"
        res = self.function(self.formula, data, **design | self.options)
        low, high = self.derive(res).conf_int().iloc[0]
        return not low <= truth <= high, np.nan

    def unadjusted_error(self, data):
        return np.nan


def ratio(res):
    return res.relative()


def population(rng, **_):
    plain = NewSample([(150, 150)])
    mixed = NewSample([(1, 1)] * 40 + [(40, 40), (30, 40)])
    twenty = NewSample([(10, 10)], "y ~ z * x", cluster_size=15)
    sixty = NewSample([(30, 30)], cluster_size=10, outcomes=by_size)
    compliers = replace(plain, outcomes=take_up, function=ratereg.fit_iv)
    survival = replace(plain, outcomes=times, function=ratereg.fit_survival)
    settings = {
        "150 + 150": plain,
        "150 + 150, ratio": plain.using(derive=ratio),
        "150 + 150, ridge": plain.using(estimator="ridge"),
        "30 + 30": NewSample([(30, 30)]),
        "225 + 75, additive": NewSample([(225, 75)], "y ~ z + x + u"),
        "4 strata": NewSample([(40, 40)] * 4),
        "4 strata, unadjusted": NewSample([(40, 40)] * 4, "y ~ z"),
        "20 strata, pooled slopes": NewSample([(8, 7)] * 20).using(slopes="pooled"),
        "100 pairs": NewSample([(1, 1)] * 100, "y ~ z + x + u"),
        "40 pairs and 2 large strata": mixed,
        "40 pairs and 2 large strata, ridge": mixed.using(estimator="ridge"),
        "weights": plain.using(weights="w"),
        "weights, loop": plain.using(weights="w", estimator="loop"),
        "10 + 10 clusters": twenty,
        "10 + 10 clusters, loop": twenty.using(estimator="loop"),
        "30 + 30 clusters": sixty,
        "30 + 30 clusters, loop": sixty.using(estimator="loop"),
        "30 + 30 clusters, ridge": sixty.using(estimator="ridge"),
        "3 strata of 8 + 8 clusters": NewSample([(8, 8)] * 3, "y ~ z + x", cluster_size=10),
        "complier effect": compliers.using(takeup="took"),
        "RMST": survival.using(event="event", horizon=2),
    }
    return {f"Population, {name}": setting for name, setting in settings.items()}


def g_computation(rng, **_):
    logistic = NewSample([(150, 150)], "y ~ z * x + u", binary, function=ratereg.fit_glm)
    clustered = replace(logistic, strata=[(20, 20)], cluster_size=10)
    poisson = replace(logistic, outcomes=counts).using(family="poisson")
    settings = {
        "logistic, 150 + 150": logistic,
        "logistic, risk ratio": logistic.using(derive=ratio),
        "logistic, 50 + 50": replace(logistic, strata=[(50, 50)]),
        "logistic, 4 strata": replace(logistic, strata=[(40, 40)] * 4),
        "logistic, 150 pairs": replace(logistic, strata=[(1, 1)] * 150),
        "logistic, 40 pairs and 2 large strata": replace(
            logistic, strata=[(1, 1)] * 40 + [(50, 50)] * 2
        ),
        "logistic, weights": logistic.using(weights="w"),
        "logistic, 20 + 20 clusters": clustered,
        "logistic, 10 + 10 clusters": replace(clustered, strata=[(10, 10)]),
        "the same, 2 covariates of clusters": replace(clustered, strata=[(10, 10)]).using(
            "y ~ z * (x + v + t)"
        ),
        "Poisson, 150 + 150": poisson,
    }
    return {f"G-computation, {name}": setting for name, setting in settings.items()}
