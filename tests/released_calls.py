"""Calls whose signatures, numbers and labels every later release must reproduce.

Only public names are used, so the calls run against any release. data/released.py stores what they
give, and package/test_released.py holds the package to that. To cover a new feature, add calls
under new names, and never change an existing one.
"""

import inspect
import itertools
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

import ratereg
import ratereg.typing

# For each name, a function that returns a DataFrame.
CALLS = {}

# Each design's options, with the column that it assigned.
DESIGNS = {
    "complete": ("z", {}),
    "strata": ("z", {"strata": "block"}),
    "pooled slopes": ("z", {"strata": "block", "slopes": "pooled"}),
    "pairs": ("z_pair", {"strata": "pair"}),
    "small strata": ("z_pair", {"strata": "mixed_strata"}),
    "clusters": ("z_cluster", {"cluster": "cluster"}),
    "pairs of clusters": ("z_cluster_pair", {"cluster": "cluster", "strata": "cluster_pair"}),
    "weights": ("z", {"weights": "w"}),
    "weighted clusters": ("z_cluster", {"cluster": "cluster", "weights": "w"}),
}
MODELS = {"unadjusted": "{z}", "additive": "{z} + x1 + x2", "interacted": "{z} * (x1 + x2)"}


@cache
def experiment():
    """The made-up experiment, with further columns that need no random numbers."""
    data = pd.read_csv(Path(__file__).parent / "data" / "made_up.csv")
    row = np.arange(len(data))
    return data.assign(
        sales=np.exp(data.y / 4),
        event=(data.y > 1).astype(int),
        days=np.ceil(10 * np.exp(data.y / 5)),
        died=row % 5 > 0,
        views=1 + row % 7,
        gappy=data.x1.where(row % 9 > 0),
        followed=data.y.where((row % 6 > 0) | (data.x2 > 0.6)),
        region=np.array(["north", "south", "west"])[row % 3],
        mixed_strata=np.where(data.pair < 20, data.pair, 100 + data.pair // 12),
    )


def fit(formula, **options):
    return ratereg.fit(formula, experiment(), **options)


def fit_many(formulas, **options):
    return ratereg.fit_many(formulas, experiment(), **options)


def inference(res):
    """The method and every number of a result's table of estimates."""
    limits = res.conf_int().set_axis(["low", "high"], axis=1)
    numbers = {"estimate": res.params, "error": res.bse, "df": res.df, "p": res.pvalues}
    method = f"{res.estimator} {res.cov_type} {res.dist}"
    return pd.DataFrame(numbers).join(limits).assign(method=method, nobs=res.nobs)


def by_method(frame):
    """A tidy frame under labels that survive the addition of rows for new methods."""
    keys = [key for key in ("outcome", "group", "term", "estimator", "cov_type") if key in frame]
    return frame.set_index(frame[keys].apply(lambda row: " ".join(map(str, row)), axis=1)).drop(
        columns=keys
    )


def estimands(model, design):
    """Each estimand under one model and design."""
    z, options = DESIGNS[design]
    right = MODELS[model].format(z=z)
    data = experiment()
    data = data.assign(took=data[z] * (data.x2 > 0.3))
    sales = ratereg.fit(f"sales ~ {right}", data, **options)
    results = {
        "mean": sales,
        "ratio": sales.relative(),
        "standardized": sales.standardized(),
        "odds": ratereg.fit(f"event ~ {right}", data, **options).relative("odds"),
        "complier": ratereg.fit_iv(f"y ~ {right}", data, takeup="took", **options),
        "rate": ratereg.fit_ratio(f"sales ~ {right}", data, denominator="views", **options),
        "bounds": ratereg.fit_bounds(f"followed ~ {right}", data, **options),
    }
    for measure in ("rmst", "risk", "hazard"):
        results[measure] = ratereg.fit_survival(
            f"days ~ {right}", data, event="died", horizon=14, measure=measure, **options
        )
    return pd.concat({name: inference(res) for name, res in results.items()})


def methods(design):
    """Every estimator with each of its standard errors."""
    z, options = DESIGNS[design]
    frame = by_method(fit(f"y ~ {z} * (x1 + x2)", **options).compare())
    return frame[["estimate", "std_error", "df"]]


def resampling(design):
    """The draws of one seed, through the tests and the simulation that use them."""
    z, options = DESIGNS[design]
    res = fit(f"y ~ {z} + x1", **options)
    family = fit_many(f"y + sales + x2 ~ {z}", **options)
    simulation = res.rerandomize(reps=20, seed=1, methods=["ols"])
    return pd.concat(
        {
            "statistic": res.randomization_test(reps=5, seed=2).draws[z],
            "simulation": simulation.table.loc[0, ["bias", "sd", "coverage"]].astype(float),
            "adjusted": family.to_frame("westfall-young", reps=99, seed=3).p_adjusted,
        }
    )


for _model, _design in itertools.product(MODELS, DESIGNS):
    CALLS[f"estimands, {_model}, {_design}"] = partial(estimands, _model, _design)
for _design in DESIGNS:
    CALLS[f"methods, {_design}"] = partial(methods, _design)
    CALLS[f"resampling, {_design}"] = partial(resampling, _design)


def call(function):
    """Add a function to the calls, under its own name."""
    CALLS[function.__name__.replace("_", " ")] = function
    return function


@call
def formulas_and_options():
    results = {
        "arms": fit("y ~ arm * x1", control="b"),
        "factorial": fit("y ~ z * z_pair + x1", treatment=["z", "z_pair"]),
        "categorical": fit("y ~ z * (C(region) + bs(x1, 4))"),
        "expressions": fit("I(y > 1) ~ z + I(x1**2) + np.log1p(w) + gappy.fillna(0)"),
        "dropped": fit("y ~ z * gappy"),
        "indicator": fit("y ~ z * gappy", missing="indicator"),
        "incomplete": fit("y ~ z_pair + gappy", strata="pair", incomplete_strata="drop"),
        "trimmed": fit("y ~ z * (x1 + w)", trim=0.05, use_correction=False),
        "skew": fit("sales ~ arm", dist="skew"),
    }
    return pd.concat({name: inference(res) for name, res in results.items()})


@call
def attributes():
    res = fit("y ~ arm * (x1 + x2)", strata="block")
    parts = {
        "arm_means": res.arm_means,
        "bias_correction": res.bias_correction,
        "cov_params": res.cov_params().stack(),
        "slopes": res.slopes.stack(),
        "strata": res.strata.set_index("term", append=True).stack(),
        "resid": res.resid.head(5),
        "balance": res.diagnostics.balance.stack(),
        "arms": res.diagnostics.arms.stack(),
    }
    return pd.Series(
        {f"{name} {label(key)}": v for name, part in parts.items() for key, v in part.items()}
    )


@call
def contrasts_and_joint_tests():
    res = fit("sales ~ arm * x1", strata="block", slopes="pooled")
    joint = res.f_test(np.eye(2))
    return pd.concat(
        {
            "difference": inference(res.contrast({"gap": [1, -1]})),
            "ratio": inference(res.relative().contrast([[1, -1]])),
            "joint": pd.DataFrame({"estimate": [float(joint.fvalue)], "p": [float(joint.pvalue)]}),
        }
    )


@call
def sets_and_intervals():
    bounds = ratereg.fit_bounds("followed ~ z + x1", experiment())
    test = fit("y ~ z * x1").randomization_test(reps=199, seed=4)
    rows = {
        "fieller": ratereg.fit_iv("y ~ z", experiment(), takeup="took_z").fieller().iloc[0],
        "imbens-manski": bounds.interval(),
        "covariance of bounds": bounds.cov_params().iloc[0],
        # The search for these limits stops at a relative width of 1e-6.
        "randomization": test.conf_int().iloc[0].round(4),
    }
    return pd.DataFrame([list(row) for row in rows.values()], list(rows))


@call
def multiplicity():
    fits = fit_many("y + sales + followed ~ arm + x1", by="region")
    adjusted = {name: fits.to_frame(name).p_adjusted for name in ("holm", "hochberg", "bh", "by")}
    adjusted["westfall-young"] = fits.to_frame("westfall-young", reps=99, seed=5).p_adjusted
    return by_method(fits.to_frame().assign(**adjusted))


@call
def heterogeneity():
    by_rows = fit_many("y + sales ~ z + x1", by="region")
    by_clusters = fit_many("event ~ z_cluster", by="region", cluster="cluster").relative()
    return by_method(pd.concat([by_rows.heterogeneity(), by_clusters.heterogeneity()]))


@call
def simulation():
    y0, y1, x = ratereg.populations.chang_middleton_aronow(2, 1, n=16)
    return by_method(ratereg.simulate(y0, y1, x, n_treated=7, reps=50, seed=6).table)


@call
def labels_of_tables():
    res = fit("y ~ z * x1")
    outcomes = fit_many("y + sales + event ~ z + x1")
    baseline = fit_many("x1 + died + gappy + C(region) ~ arm")
    tables = {
        "regression": ratereg.table({"A": res, "B": res.using(estimator="ols")}),
        "complier": ratereg.table(ratereg.fit_iv("y ~ z", experiment(), takeup="took_z")),
        "outcomes": ratereg.table(outcomes, layout="outcomes", adjust="holm"),
        "ratios": ratereg.table(outcomes.relative(), layout="outcomes"),
        "subgroups": ratereg.table(fit_many("y ~ arm", by="region"), layout="outcomes"),
        "balance": ratereg.table(baseline, layout="balance", stats=["N", "Joint test"]),
        "estimates": ratereg.table(res, layout="estimates"),
        "tstats": ratereg.table(res, layout="tstats"),
    }
    present = {}
    for name, table in tables.items():
        frame = table.to_frame()
        present |= {f"{name}: {text}": "row" for text in frame.index}
        present |= {f"{name}, column {text}": "column" for text in frame.columns}
    return pd.Series(present)


@call
def competing_risks_in_three_arms():
    options = {"event": "died", "competing": "I(~died & (views > 3))", "horizon": 14}
    risk, hazard = (
        ratereg.fit_survival("days ~ arm * x1", experiment(), measure=measure, **options)
        for measure in ("risk", "hazard")
    )
    results = {"risk": risk, "hazard": hazard, "contrast": hazard.contrast([[-1, 1]])}
    return pd.concat({name: inference(res) for name, res in results.items()})


@call
def populations_and_interactions():
    results = {}
    for name, (z, design) in DESIGNS.items():
        res = fit(f"y ~ {z} * x1", target="population", **design)
        glm = ratereg.fit_glm(f"event ~ {z} * x1 + x2", experiment(), **design)
        results[name, "population"] = res
        results[name, "interactions"] = res.interactions()
        results[name, "g-computation"] = glm
        results[name, "g-computation, population"] = glm.using(target="population")
    return pd.concat({key: inference(res) for key, res in results.items()})


@call
def decisions_and_quantiles():
    frames = {}
    for name, (z, design) in DESIGNS.items():
        res = fit(f"y ~ {z} * x1", **design)
        quantile = ratereg.fit_quantile(f"y ~ {z} * x1", experiment(), q=0.7, **design)
        lift = fit(f"event ~ {z} + x1", **design).relative("lift")
        for kind, own in {"mean": res, "quantile": quantile, "lift": lift}.items():
            frames[name, kind] = inference(own).assign(
                greater=own.test(-0.1, "greater").p_value,
                equivalent=own.test((-0.5, 0.9)).p_value,
                mde=own.mde(0.9, nobs=1000),
            )
    return pd.concat(frames)


@call
def scorecard():
    fits = ratereg.fit_many("y + event + x2 ~ z + x1", experiment(), allocation="equal")
    options = {"layout": "outcomes", "stats": ["MDE"], "adjust": "sharpened"}
    return ratereg.table(fits, **options).to_frame()


def _parameters(function):
    """Each parameter's default and, if it can be passed by position, that position."""
    described = {}
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            described[parameter.name] = f"position {position}, default {parameter.default!r}"
        elif parameter.kind is parameter.KEYWORD_ONLY:
            described[parameter.name] = f"default {parameter.default!r}"
    return described


@call
def signatures():
    members = {}
    for module in (ratereg, ratereg.populations, ratereg.typing):
        members |= {name: getattr(module, name) for name in module.__all__}
    for name, owner in list(members.items()):
        if isinstance(owner, type) and owner is not ratereg.RateregWarning:
            public = [member for member in dir(owner) if not member.startswith("_")]
            members |= {f"{name}.{member}": getattr(owner, member) for member in public}
    members["RegressionAdjustment.__init__"] = ratereg.RegressionAdjustment.__init__
    described = dict.fromkeys(members, "present")
    for name, member in members.items():
        if inspect.isroutine(member):
            described |= {f"{name}({key})": text for key, text in _parameters(member).items()}
    return pd.Series(described)


def label(key):
    """A row's or a column's label as text."""
    return " ".join(map(str, key)) if isinstance(key, tuple) else str(key)


def observe(name):
    """What a call gives, as a dict of rows, each a dict of text or numbers by column."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ratereg.RateregWarning)
        frame = pd.DataFrame(CALLS[name]())
    assert frame.index.is_unique
    return {
        label(key): {label(k): v if isinstance(v, str) else float(v) for k, v in row.items()}
        for key, row in frame.iterrows()
    }
