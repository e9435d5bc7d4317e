"""Settings of error_rates.py for interactions(), with a new sample of units in each draw."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from error_rate_population import NewSample

import ratereg
from ratereg._base.messages import warn
from ratereg._estimands.joint_test import JointTest
from ratereg._results.base import estimand_of


def linear(rng, units):
    """The effect's slope on x is 2."""
    noise = rng.normal(size=len(units)) + units.v / 2
    return units.x + noise, 3 * units.x + noise + rng.normal(size=len(units))


def no_heterogeneity(rng, units):
    noise = rng.normal(size=len(units)) + units.v / 2
    return units.x + noise, 1 + units.x + 2 * noise


def curved(rng, units):
    noise = rng.normal(size=len(units))
    return noise, 2 * np.log1p(np.exp(units.x)) + noise


def rare_event(rng, units):
    event = rng.random(len(units)) < 0.1
    return event, event


@dataclass(frozen=True, eq=False)
class Slope(NewSample):
    """Whether the first interaction's interval misses or, if ``joint``, the joint test rejects."""

    joint: bool = False
    target: str = "sample"

    def _true_slope(self, units):
        both = units.loc[units.index.repeat(2)].assign(z=np.tile([0, 1], len(units)))
        both["y"] = np.where(both.z, both.treated, both.control)
        fit = ratereg.fit(self.formula, both, estimator="unadjusted", **self.options)
        return fit.interactions().params.iloc[0]

    def analysis(self, setting, data):
        design = {"target": self.target}
        if len(self.strata) > 1:
            design["strata"] = "strata"
        if self.cluster_size:
            design["cluster"] = "cluster"
        with warnings.catch_warnings():
            # Only the warnings that interactions() keeps or adds are counted.
            warnings.simplefilter("ignore")
            truth = self.truth
            res = ratereg.fit(self.formula, data, **design | self.options).interactions()
        estimand = estimand_of(res)
        warn(estimand.warnings)
        if self.joint:
            return JointTest.of(estimand.estimates).p_value < 0.05, np.nan
        low, high = res.conf_int().iloc[0]
        return not low <= truth <= high, np.nan

    @cached_property
    def truth(self):
        """The slope in a very large sample that is seen under both arms."""
        count = 1_000_000 // max(self.cluster_size, 1)
        return self._true_slope(self._units(np.random.default_rng(0), count))


def interactions(rng, **_):
    plain = Slope([(30, 30)], outcomes=linear)
    skewed = replace(plain, strata=[(100, 100)], formula="y ~ z * np.exp(x)", outcomes=curved)
    lopsided = replace(plain, strata=[(1000, 100)])
    joint = replace(plain, formula="y ~ z * (x + u + t)", outcomes=no_heterogeneity, joint=True)
    settings = {
        "30 + 30": plain,
        "100 pairs": replace(plain, strata=[(1, 1)] * 100),
        "4 strata with unequal shares": replace(plain, strata=[(60, 20), (40, 40)] * 2),
        "30 clusters": replace(plain, strata=[(15, 15)], cluster_size=10),
        "weights": replace(plain, strata=[(100, 100)], options={"weights": "w"}),
        "lognormal covariate": replace(skewed, formula="y ~ z * (np.exp(u) + x)", outcomes=linear),
        "the same, curved effect, population": replace(skewed, target="population"),
        "a dummy for 5% of 1,000 + 100": replace(lopsided, formula="y ~ z * I(u > 1.645)"),
        "the same for 20%, a rare event": replace(
            lopsided, formula="y ~ z * I(u > 0.84)", outcomes=rare_event
        ),
        "joint test, 30 + 30": joint,
        "joint test, 30 clusters": replace(joint, strata=[(15, 15)], cluster_size=10),
    }
    return {f"Interactions, {name}": setting for name, setting in settings.items()}
