"""The settings of error_rates.py: fixed populations, mostly real, with an imputed effect."""

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from pathlib import Path

import numpy as np
import pandas as pd
from causaldata import nsw_mixtape, social_insure

import ratereg


def interval(setting, data):
    """Whether the interval of the first effect misses, and the estimate's error."""
    res = ratereg.fit(setting.formula, data, **setting.options)
    low, high = res.conf_int().iloc[0]
    return not low <= setting.effect <= high, res.params.iloc[0] - setting.effect


def ratio(setting, data):
    low, high = ratereg.fit(setting.formula, data, **setting.options).relative().conf_int().iloc[0]
    return not low <= setting.means[1] / setting.means[0] <= high, np.nan


def complier(setting, data, fieller=False):
    data = data.assign(took=data.always | (data.complier & (data.z == 1)))
    res = ratereg.fit_iv(setting.formula, data, takeup="took", **setting.options)
    pieces, truth = (
        res.fieller() if fieller else res.conf_int(),
        setting.effect / data.complier.mean(),
    )
    return not ((pieces[0] <= truth) & (truth <= pieces[1])).any(), np.nan


def estimand(function, **arguments):
    """Whether the interval of the last effect misses the value in the whole population."""

    @cache
    def truth(setting):
        units, last = setting.units, setting.units.z.max()
        both = pd.concat(
            [units.assign(z=0), units.assign(z=1, y=units.y + units.gain * (last > 0))]
        )
        weights = setting.options.get("weights")
        return function("y ~ z", both, weights=weights, **arguments).params.iloc[0]

    def analysis(setting, data):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            target = truth(setting)
        low, high = (
            function(setting.formula, data, **arguments, **setting.options).conf_int().iloc[-1]
        )
        return not low <= target <= high, np.nan

    return analysis


def bounds(setting, data):
    """Whether the interval misses the effect on the units that always respond."""
    observed = data.assign(y=data.y.where(data.always | (data.complier & (data.z == 1))))
    low, high = ratereg.fit_bounds(setting.formula, observed, **setting.options).interval()
    return not low <= np.average(data.gain, weights=setting.weights * data.always) <= high, np.nan


def joint_test(setting, data):
    res = ratereg.fit(setting.formula, data, **setting.options)
    return res.f_test(np.eye(len(res.params))).pvalue < 0.05, np.nan


def heterogeneity(setting, data, derive=lambda fits: fits):
    fits = derive(ratereg.fit_many(setting.formula, data, by="group", **setting.options))
    return fits.heterogeneity().p_value.iloc[0] < 0.05, np.nan


def balance(setting, data):
    fits = ratereg.fit_many(setting.formula, data, **setting.options)
    cell = ratereg.table(fits, layout="balance", stats="Joint test").to_frame().iloc[-1].max()
    return float(cell.split()[-1]) < 0.05, np.nan


def randomization_test(setting, data):
    res = ratereg.fit(setting.formula, data, **setting.options)
    return res.randomization_test(reps=199, seed=0).pvalue <= 0.05, np.nan


def family(adjust):
    """Whether any true hypothesis is rejected. Only the last of several arms has an effect."""

    def analysis(setting, data):
        options = {"reps": 199, "seed": 0} if adjust == "westfall-young" else {}
        frame = ratereg.fit_many(setting.formula, data, **setting.options).to_frame(
            adjust, **options
        )
        return (frame.p_adjusted[frame.term != "z[T.3]"] <= 0.05).any(), np.nan

    return analysis


@dataclass(frozen=True, eq=False)
class Setting:
    """A population, whose column z is permuted within ``strata`` by ``cluster``, and an analysis.

    The outcome is ``y`` plus ``gain`` in the last arm.
    """

    units: pd.DataFrame
    formula: str = "y ~ z"
    options: dict = field(default_factory=dict)
    analysis: Callable = interval

    def using(self, formula=None, analysis=None, **options):
        changes = {"formula": formula or self.formula, "analysis": analysis or self.analysis}
        return replace(self, **changes, options=self.options | options)

    @cached_property
    def _design(self):
        first = self.units.drop_duplicates("cluster").sort_values("strata", kind="stable")
        return (
            first.z.to_numpy(),
            first.strata.to_numpy(),
            pd.Index(first.cluster).get_indexer(self.units.cluster),
        )

    def draw(self, rng):
        arms, strata, unit = self._design
        z = arms[np.lexsort([rng.random(len(arms)), strata])][unit]
        return self.units.assign(z=z, y=self.units.y + self.units.gain * (z == z.max()))

    @cached_property
    def weights(self):
        return self.units.w.to_numpy() if "weights" in self.options else np.ones(len(self.units))

    @cached_property
    def means(self):
        y, gain = self.units.y, self.units.gain * (self.units.z.max() == 1)
        return np.average([y, y + gain], 1, self.weights)

    @property
    def effect(self):
        return self.means[1] - self.means[0]

    def unadjusted_error(self, data):
        """The error of the design's own difference in means."""
        if self.analysis is not interval:
            return np.nan
        strata, w, means = data.strata.to_numpy(), self.weights, []
        for arm in (0, 1):
            own = w * (data.z.to_numpy() == arm)
            means.append(np.bincount(strata, own * data.y) / np.bincount(strata, own))
        return np.average(means[1] - means[0], weights=np.bincount(strata, w)) - self.effect


def assigned(units, *strata, gain=0.0):
    """Split the first rows or clusters into strata, each given by the sizes of its arms."""
    z = np.concatenate([np.repeat(range(len(sizes)), sizes) for sizes in strata])
    stratum = np.repeat(range(len(strata)), [sum(sizes) for sizes in strata])
    unit = units.cluster.factorize()[0] if "cluster" in units else np.arange(len(units))
    options = {"cluster": "cluster"} if "cluster" in units else {}
    units, unit = units[unit < len(z)].reset_index(drop=True), unit[unit < len(z)]
    assert unit.max() + 1 == len(z)
    units = units.assign(cluster=unit, z=z[unit], strata=stratum[unit], gain=gain)
    return Setting(units, options=options | ({"strata": "strata"} if strata[1:] else {}))


def share(fraction):
    """A multiplicative effect."""
    return lambda units: fraction * units.y


@cache
def studies():
    folder = Path(os.environ["RATEREG_DATA"])
    oregon = pd.read_stata(folder / "oregon.dta", convert_categoricals=False)
    names = {"doc_num_mod_inp": "y", "weight_total_inp": "w", "age_inp": "age", "gender_inp": "sex"}
    school = pd.read_csv(folder / "tennessee.csv").eval("y = readk + mathk")
    return {
        "nsw": nsw_mixtape.load_pandas().data.eval("y = re78"),
        "oregon": oregon.rename(columns=names)[[*names.values()]].dropna().query("w > 0"),
        "actg": pd.read_csv(folder / "actg175.csv").eval("y = cd420"),
        "births": pd.read_csv(folder / "opt.csv")
        .eval("y = Birthweight")
        .dropna(subset=["y", "BMI"]),
        "school": school.dropna(subset=["y", "gender", "lunchk", "schoolidk"]),
        "farms": social_insure.load_pandas().data.eval("y = takeup_survey").dropna(),
        "pupils": pd.read_stata(folder / "balsakhi.dta")
        .eval("y = post_totnorm")
        .dropna(subset="y"),
    }


def skewed_outcomes(rng, nsw, oregon, actg, **_):
    x = rng.normal(size=20_000)
    buys = rng.random(len(x)) < 0.0073 * np.exp(0.8 * x)
    visitors = pd.DataFrame({"x": x, "y": buys * rng.lognormal(3, 1.2, len(x))})
    revenue = assigned(visitors, (18_000, 2000), gain=share(0.1))
    visits = assigned(oregon, (450, 50), gain=share(0.2))
    events = actg.assign(y=actg.cd420 < 150)
    return {
        "Revenue (made up), 18,000 + 2,000": revenue,
        "the same, skew": revenue.using(dist="skew"),
        "the same, 1 covariate": revenue.using("y ~ z * x"),
        "the same, 1 covariate, skew": revenue.using("y ~ z * x", dist="skew"),
        "Oregon visits, 450 + 50": visits,
        "Oregon visits, 450 + 50, skew": visits.using(dist="skew"),
        "Oregon visits, 2 covariates": visits.using("y ~ z * (age + sex)"),
        "Oregon visits, 2 covariates, skew": visits.using("y ~ z * (age + sex)", dist="skew"),
        "Oregon visits, ridge, skew": visits.using("y ~ z * age", estimator="ridge", dist="skew"),
        "Oregon visits, weights, skew": visits.using(weights="w", dist="skew"),
        "Oregon visits, ratio, skew": visits.using(analysis=ratio, dist="skew"),
        "Oregon visits, 50 strata of 9 + 1, skew": assigned(oregon, *[(9, 1)] * 50).using(
            dist="skew"
        ),
        "Oregon visits, 300 + 150": assigned(oregon, (300, 150), gain=share(0.2)),
        "Oregon visits, 100 + 100, 2 covariates": assigned(oregon, (100, 100)).using(
            "y ~ z * (age + sex)"
        ),
        "NSW earnings, 200 + 20": assigned(nsw, (200, 20), gain=share(0.3)),
        "ACTG low counts, 100 + 100": assigned(events, (100, 100)),
        "ACTG low counts, 900 + 100": assigned(events, (900, 100)),
        "ACTG low counts, 300 + 300, ratio": assigned(events, (300, 300)).using(analysis=ratio),
    }


def covariates(rng, nsw, actg, **_):
    ten = "age + educ + black + hisp + marr + nodegree + re74 + re75"
    men, four = assigned(nsw, (260, 185), gain=1000), "y ~ z * (cd40 + cd80 + age + wtkg)"
    gaps = actg.assign(
        **{c: actg[c].mask(rng.random(len(actg)) < 0.02) for c in ("cd40", "cd80", "age", "wtkg")}
    )

    def made_up(population, treated):
        y0, y1, x = population
        units = pd.DataFrame(np.asarray(x)).add_prefix("x")
        setting = assigned(units.assign(y=y0), (len(y0) - treated, treated), gain=y1 - y0)
        return setting.using(f"y ~ z * ({' + '.join(units)})")

    papers = ratereg.populations
    return {
        "NSW, 260 + 185, 8 covariates": men.using(f"y ~ z * ({ten})"),
        "NSW, their products, additive": men.using(f"y ~ z + ({ten})**2"),
        "NSW, their products, ridge": men.using(f"y ~ z * ({ten})**2", estimator="ridge"),
        "ACTG, 12 + 12, 4 covariates": assigned(actg, (12, 12), gain=50).using(four),
        "ACTG, 25 + 25, 4 covariates": assigned(actg, (25, 25), gain=50).using(four),
        "ACTG, 100 + 100, 2% gaps, indicators": assigned(gaps, (100, 100)).using(
            four, missing="indicator"
        ),
        "CMA's DGP 2.1, 16 + 8": made_up(papers.chang_middleton_aronow(2, 1), 8),
        "CMO's worst case, 5 covariates": made_up(
            papers.chiang_matsushita_otsu(5, errors="worst", seed=rng), 100
        ),
        "CMO's worst case, 75 covariates": made_up(
            papers.chiang_matsushita_otsu(75, errors="worst", seed=rng), 100
        ),
        "CMO's normal errors, 75 covariates": made_up(
            papers.chiang_matsushita_otsu(75, errors="normal", seed=rng), 100
        ),
    }


def strata_and_weights(rng, oregon, actg, births, school, **_):
    weak = assigned(births, *[(8, 8)] * 20, gain=100).using("y ~ z * (Age + BMI + Q('BL.PD.avg'))")
    matched, three = actg[:300].sort_values("cd40"), "y ~ z + cd80 + age + karnof"
    schools = school[school.schoolidk.isin(school.schoolidk.unique()[:10])].sort_values("schoolidk")
    halves = [(size // 2, size - size // 2) for size in schools.groupby("schoolidk").size()]
    logs = oregon.assign(y=np.log1p(oregon.y))
    weighted = assigned(logs, *[(1, 1)] * 1000, gain=lambda d: 2 * d.w).using(weights="w")
    mixed = [(1, 1)] * 8 + [(2, 1)] * 6 + [(4, 1)] * 4 + [(4, 4)] * 3 + [(12, 8)]

    def as_dummies(formula, *strata):
        units = assigned(actg, *strata, gain=lambda d: 150 * d.strata).units
        return Setting(units, formula)

    return {
        "ACTG, 50 pairs, 3 covariates": assigned(matched, *[(1, 1)] * 50, gain=50).using(three),
        "ACTG, 30 triples, loop": assigned(matched, *[(2, 1)] * 30).using(three, estimator="loop"),
        "ACTG, 22 strata of 2 to 20": assigned(matched, *mixed, gain=share(0.1)).using(three),
        "Birthweight, 20 strata of 16, 3 covariates": weak,
        "the same, pooled slopes": weak.using(slopes="pooled"),
        "Tennessee, 10 schools, sex and lunch": assigned(schools, *halves, gain=15).using(
            "y ~ z * (gender + lunchk)"
        ),
        "ACTG, 10% and 50% treated, z + C(s)": as_dummies(
            "y ~ z + C(strata)", (180, 20), (100, 100)
        ),
        "ACTG, 20%, 50% and 80%, z * C(s)": as_dummies(
            "y ~ z * C(strata)", (48, 12), (30, 30), (12, 48)
        ),
        "Oregon weights, 200 + 200": assigned(logs, (200, 200), gain=lambda d: d.w).using(
            "y ~ z * age", weights="w"
        ),
        "Oregon weights, 1,000 pairs": weighted,
        "the same, loop": weighted.using(estimator="loop"),
        "the same, ridge": weighted.using(estimator="ridge"),
    }


def clusters(rng, farms, pupils, **_):
    villages, schools = farms.eval("cluster = address"), pupils.eval("cluster = divid")
    adjusted = "y ~ z * pre_totnorm"
    rate = rng.gamma(0.3, 0.1, 50).repeat(40)
    bunched = pd.DataFrame({"cluster": np.arange(2000) // 40, "y": rng.random(2000) < rate})
    bunched, pairs = assigned(bunched, (38, 12)), assigned(villages, *[(1, 1)] * 40, gain=0.1)
    households = assigned(farms, (300, 300), gain=0.1).using("y ~ z + age", cluster="address")
    return {
        "Farms, 40 + 40 villages": assigned(villages, (40, 40), gain=0.1).using("y ~ z * age"),
        "Farms, 40 pairs of villages": pairs,
        "Farms, 40 pairs of villages, loop": pairs.using(estimator="loop"),
        "Farms, assigned singly, cluster=": households,
        "Balsakhi, 12 + 12 classes": assigned(schools, (12, 12), gain=0.2).using(adjusted),
        "Balsakhi, 30 + 30 classes, loop": assigned(schools, (30, 30)).using(
            adjusted, estimator="loop"
        ),
        "Bunched events (made up), 38 + 12 clusters": bunched,
        "the same clusters, skew": bunched.using(dist="skew"),
    }


def other_tests(rng, nsw, oregon, actg, pupils, **_):
    def compliers(fraction):
        rank = actg.cd420[:400].rank(method="first", pct=True)
        units = actg[:400].assign(always=rank > 0.7, complier=rank <= fraction)
        return assigned(units, (200, 200), gain=lambda d: 50 * d.complier).using(
            "y ~ z * age", complier
        )

    def equal_effects(setting, group):
        units = setting.units.assign(group=group)
        options = {name: v for name, v in setting.options.items() if name != "strata"}
        return Setting(units, options=options, analysis=heterogeneity)

    sites = equal_effects(assigned(actg, *[(10, 10)] * 12, gain=50), lambda d: d.strata)
    classes = assigned(pupils.eval("cluster = divid"), (10, 10), gain=0.2)
    arms = assigned(oregon, (300, 40, 40, 100), gain=lambda d: 3 * d.y + 30)
    outcomes = assigned(actg, (50, 50)).using("y + cd820 + cd40 + cd80 + wtkg ~ z")
    return {
        "Joint test, 6 arms in 8 blocks": assigned(actg, *[(1,) * 6] * 8).using(
            analysis=joint_test
        ),
        "Joint test, 4 arms in 20 blocks": assigned(actg, *[(1,) * 4] * 20).using(
            analysis=joint_test
        ),
        "Joint test, 4 arms of 50": assigned(actg, (50,) * 4).using("y ~ z * cd40", joint_test),
        "Joint test, Oregon visits, 8 arms of 50": assigned(oregon, (50,) * 8).using(
            analysis=joint_test
        ),
        "Heterogeneity, 12 sites of 20": sites,
        "Heterogeneity, 12 sites, 1 covariate": sites.using("y ~ z * cd40"),
        "Heterogeneity, 3 groups in 20 classes": equal_effects(classes, lambda d: d.index % 3),
        "Westfall-Young, 300 + 40 + 40 + 100": arms.using(analysis=family("westfall-young")),
        "Westfall-Young, 5 outcomes": outcomes.using(analysis=family("westfall-young")),
        "Holm, 5 outcomes": outcomes.using(analysis=family("holm")),
        "Randomization test, NSW, 200 + 20": assigned(nsw, (200, 20)).using(
            analysis=randomization_test
        ),
        "Compliers, 40%": compliers(0.4),
        "Compliers, 3%": compliers(0.03),
        "Compliers, 3%, Fieller": compliers(0.03).using(analysis=partial(complier, fieller=True)),
    }


def several_fits(rng, actg, oregon, pupils, **_):
    counts = ["cd420", "cd820", "cd40", "cd80", "wtkg"]
    gaps = actg.assign(**{c: actg[c].mask(rng.random(len(actg)) < 0.15) for c in counts})
    every, adjusted = " + ".join(counts) + " ~ z", family("westfall-young")
    classes = pupils.eval("cluster = divid").assign(group=lambda d: d.index % 3)
    weighted = assigned(oregon, (300, 100)).using("y + age + sex ~ z", balance, weights="w")
    return {
        "Westfall-Young, 15% missing": assigned(gaps, (60, 40)).using(every, adjusted),
        "the same in 50 strata of 4": assigned(gaps, *[(2, 2)] * 50).using(
            every, adjusted, incomplete_strata="drop"
        ),
        "Westfall-Young, 3 subgroups": assigned(actg, (120, 80)).using(
            "cd420 + cd820 ~ z + cd40", adjusted, by="strat"
        ),
        "Heterogeneity of ratios, 20 classes": assigned(classes, (10, 10)).using(
            "I(y + 4) ~ z", partial(heterogeneity, derive=lambda fits: fits.relative())
        ),
        "Balance, 3 arms, 15% missing": assigned(gaps, (100, 50, 50)).using(every, balance),
        "Balance, 50 pairs": assigned(actg, *[(1, 1)] * 50).using(every, balance),
        "Balance, 15 + 15 classes": assigned(classes, (15, 15)).using(
            "pre_mathnorm + pre_verbnorm + female ~ z", balance
        ),
        "Balance, Oregon weights": weighted,
    }


def other_estimands(rng, actg, **_):
    """A cluster is eight patients with similar baseline counts. The weights are made up."""
    actg = actg.assign(w=rng.lognormal(0, 0.5, len(actg)))
    draw = rng.random(len(actg))
    # The units that respond only if treated have the highest outcomes, so the effect is at a bound.
    always = actg.cd420 < actg.cd420[draw < 0.85].quantile(0.88)
    actg = actg.assign(always=always & (draw < 0.85), complier=draw < 0.85)
    views = rng.negative_binomial(1, 0.1, len(actg))
    rate = rng.beta(2, 18, len(actg))
    visitors = actg.assign(views=views, y=rng.binomial(views, rate), cd40=rate * (views + 3))

    def designs(name, units, analysis, gain, three_arms=True):
        clustered = units[:480].sort_values("cd40").assign(cluster=np.arange(480) // 8)
        adjusted = {"formula": "y ~ z * (cd40 + age)", "analysis": analysis}
        found = {
            f"{name}, 200 + 200": assigned(units, (200, 200), gain=gain).using(**adjusted),
            f"{name}, 30 + 30 clusters": assigned(clustered, (30, 30), gain=gain).using(**adjusted),
            f"{name}, weights": assigned(units, (200, 200), gain=gain).using(
                **adjusted, weights="w"
            ),
            f"{name}, 3 arms in 2 strata": assigned(
                units, (100, 60, 60), (60, 80, 80), gain=gain
            ).using(**adjusted),
        }
        return dict(list(found.items())[: 3 + three_arms])

    def survival(measure, horizon=800):
        return estimand(ratereg.fit_survival, event="cens", measure=measure, horizon=horizon)

    times, longer = actg.eval("y = days"), share(0.2)
    rates = estimand(ratereg.fit_ratio, denominator="views")
    return {
        **designs("RMST", times, survival("rmst"), longer),
        **designs("Risk", times, survival("risk"), longer),
        **designs("Hazard ratio", times, survival("hazard", None), longer, three_arms=False),
        "RMST, 40 + 40": assigned(times, (40, 40), gain=longer).using(analysis=survival("rmst")),
        "RMST, 75 + 75": assigned(times, (75, 75), gain=longer).using(analysis=survival("rmst")),
        "Risk, 300 + 75": assigned(times, (300, 75), gain=longer).using(analysis=survival("risk")),
        **designs("Clicks per view (made up)", visitors, rates, share(0.2)),
        **designs("Lee bounds", actg, bounds, 30, three_arms=False),
        "Lee bounds, equal rates": assigned(actg.assign(complier=False), (200, 200), gain=30).using(
            analysis=bounds
        ),
    }
