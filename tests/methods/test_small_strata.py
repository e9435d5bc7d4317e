"""Strata of any size, and slopes pooled over them."""

import itertools
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same, assignments, blocks, quiet, warned
from literal_designs import LiteralPooled, stratified
from numpy.testing import assert_allclose

import ratereg

STRATA = {
    "pairs": [(1, 1)] * 12,
    "two pairs and a block": [(1, 1), (1, 1), (8, 9)],
    "triples": [(1, 2), (2, 1)] * 5,
    "mixed": [(1, 1), (1, 2), (3, 1), (1, 1), (2, 2), (4, 3), (1, 5), (7, 6)],
    "one small": [(1, 2), (6, 5), (4, 7)],
    "one half of the small": [(1, 1), (1, 1), (1, 3), (6, 6), (5, 5)],
    "one most of the small": [(1, 1), (1, 9), (6, 6), (5, 5)],
    "large": [(30, 25), (12, 19), (14, 14)],
    "three arms": [(1, 1, 1), (2, 1, 3), (4, 3, 5), (1, 1, 2), (2, 2, 2), (1, 1, 1), (3, 3, 4)],
}


def contrasts(data):
    return [[1]] if data.z.max() == 1 else [[1, 0], [0, 1], [2, -1]]


def assert_analysis(res, data, y, estimate_from=None):
    for effects in contrasts(data):
        contrast = np.array([-sum(effects), *effects])
        test = res.t_test(effects)
        estimate, variance, df = stratified(data, y, contrast)
        if estimate_from is not None:
            estimate = stratified(data, estimate_from, contrast)[0]
        found = [test.effect.item(), test.sd.item() ** 2, test.df_denom]
        assert_allclose(found, [estimate, variance, df], rtol=1e-8, atol=1e-12)


def test_the_variance_of_blkvar():
    """R's blkvar (Pashley and Miratrix 2021) has this standard error; the df are by hand."""
    strata = ["5|3", "9|8", "7|2 4", "6 9 12|4", "8 11|5 6", "10 14 15|7 9 8"]
    rows = [
        (s, 1 - k, float(y))
        for s, text in enumerate(strata)
        for k, arm in enumerate(text.split("|"))
        for y in arm.split()
    ]
    res = ratereg.fit("y ~ z", pd.DataFrame(rows, columns=["s", "z", "y"]), strata="s")
    assert_allclose([res.params["z"], res.bse["z"]], [4, 0.750693918], rtol=1e-9)
    assert_allclose(res.df["z"], 3.80422, rtol=2e-6)
    assert res.using(dist="t").df["z"] == pytest.approx(6 + (2 * 4 / 7 + 9 / 5 + 16 / 3) ** 2 / (
        2 * (4 / 7) ** 2 + (9 / 5) ** 2 + (16 / 3) ** 2) - 1)  # fmt: skip
    assert res.strata["std_error"].isna().tolist() == [True] * 4 + [False] * 2
    assert "6 strata (s), 4 with one unit in an arm" in str(res.summary())


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("operator", ["+", "*"])
@pytest.mark.parametrize("name", STRATA)
def test_pooled_slopes_equal_refits(name, operator, weighted):
    data = blocks(*STRATA[name])
    data = data.assign(w=0.2 + data.x3) if weighted else data
    options = {"strata": "s", "slopes": "pooled", "weights": "w" if weighted else None}
    res = ratereg.fit(f"y ~ z {operator} (x1 + x2)", data, **options)
    literal = LiteralPooled(data, ["x1", "x2"], operator == "*")
    assert res.estimator == "ols"
    assert_analysis(res, data, literal.r, literal.in_sample)
    assert_analysis(res.using(estimator="unadjusted"), data, data.y)
    if not weighted:
        assert_analysis(res.using(estimator="loop"), data, literal.r)
        shrunk = LiteralPooled(data, ["x1", "x2"], operator == "*", ridge=True)
        assert_analysis(res.using(estimator="ridge"), data, shrunk.r)


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("operator", ["+", "*"])
@pytest.mark.parametrize("trouble", ["rare", "two rare", "wide", "huge scale"])
def test_slopes_that_are_not_determined(trouble, operator):
    data = blocks(*STRATA["mixed"], *STRATA["pairs"], p=70 if trouble == "wide" else 3)
    if "rare" in trouble:
        data["x2"] = (data.index == 3) * 1.0
    if trouble == "two rare":
        data["x3"] = data.x3 * (data.s == "s7")
    columns = [name for name in data if name[0] == "x"]
    given = data.assign(x1=1e9 + 1e5 * data.x1, x2=data.x2 / 1e8) if "scale" in trouble else data
    formula = f"y ~ z {operator} ({' + '.join(columns)})"
    for estimator in ["ridge"] if trouble == "wide" else ["ridge", "loop"]:
        literal = LiteralPooled(data, columns, operator == "*", estimator == "ridge")
        assert_analysis(
            ratereg.fit(formula, given, strata="s", estimator=estimator), data, literal.r
        )


@quiet
@pytest.mark.parametrize("weights", [None, "x3"])
@pytest.mark.parametrize("operator", ["+", "*"])
def test_pooled_ols_is_the_regression_with_dummies(operator, weights):
    data = blocks(*STRATA["three arms"])
    w = data.x3 if weights else 1.0 + 0 * data.x3
    mass = w.groupby(data.s).transform("sum")
    centred = data.assign(x1=data.x1 - (data.x1 * w / mass).groupby(data.s).transform("sum"))
    scale = w * mass / w.groupby([data.s, data.z]).transform("sum")
    slopes = "x1" if operator == "+" else "C(z):x1"
    peer = smf.wls(f"y ~ C(z) + s + {slopes}", centred, weights=scale).fit()
    res = ratereg.fit(f"y ~ z {operator} x1", data, strata="s", weights=weights)
    assert_allclose(res.params, peer.params[["C(z)[T.1]", "C(z)[T.2]"]])
    assert_allclose(res.slopes.loc["x1"], peer.params.filter(like="x1").to_numpy() * np.ones(3))
    x = peer.model.wexog
    leverage = pd.Series(np.diag(x @ np.linalg.pinv(x)), data.index)
    assert_allclose(res.diagnostics.arms["max_leverage"], leverage.groupby(data.z).max())
    assert_allclose(res.diagnostics.arms["parameters"].sum(), peer.df_model + 1)
    inverse = np.linalg.pinv(x.T @ x)
    gaps = (centred.x1 * scale).groupby(data.z).sum() / w.sum()
    spread = np.diag(inverse)[["x1" in name for name in peer.params.index]]
    assert_allclose(res.diagnostics.arms["extrapolation"], 1 + w.sum() * gaps**2 * spread)
    r = pd.Series(LiteralPooled(data.assign(w=w), ["x1"], operator == "*").r, data.index)
    means = (r * w).groupby([data.s, data.z]).transform("sum") * scale / (w * mass)
    assert_allclose(res.resid, r - means, atol=1e-10)


def every_assignment(sizes):
    return (np.concatenate(parts) for parts in itertools.product(*map(assignments, sizes)))


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("operator", ["+", "*"])
@pytest.mark.parametrize(
    "sizes", [[(1, 1), (1, 2), (2, 2), (1, 1), (1, 1)], [(1, 1, 1), (1, 1, 1), (2, 1, 1)]]
)
def test_no_bias_by_enumeration(sizes, operator):
    data = blocks(*sizes).sort_index()
    data["x2"] = (data.index == 2) * 1.0
    outcomes = np.array([data.y + t * data.x1**2 / (t + 1) for t in range(3)])
    terms = "(x1 + x2)" if len(sizes[0]) == 2 else "x1"
    found = []
    for z in every_assignment(sizes):
        drawn = data.assign(z=z, y=outcomes[z, data.index])
        res = ratereg.fit(f"y ~ z {operator} {terms}", drawn, strata="s")
        found.append([res.using(estimator=e).arm_means for e in ("loop", "ridge", "ols")])
    truth = outcomes.mean(1)[: len(sizes[0])]
    loop, ridge, ols = np.mean(found, axis=0)
    assert_allclose([loop, ridge], [truth, truth], rtol=1e-10)
    assert np.abs(ols - truth).max() > 0.01


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in STRATA if name not in ("large", "three arms")])
@pytest.mark.parametrize("effects", ["constant", "uneven", "by stratum"])
def test_the_variance_is_never_too_small_on_average(name, effects):
    sizes = [(min(a, 2), min(b, 3) if a == 1 else min(b, 2)) for a, b in STRATA[name][:7]]
    data = blocks(*sizes)
    shift = {
        "constant": 1,
        "uneven": data.x1**2,
        "by stratum": data.groupby("s").y.transform("max"),
    }
    treated = data.groupby("s").z.sum()
    sim = ratereg.simulate(
        data.y, data.y + shift[effects], n_treated=treated, strata=data.s, reps="all"
    )
    ratio = np.mean(sim.draws["std_error"] ** 2) / sim.draws["estimate"].var(ddof=0)
    assert ratio > 1 - 1e-10 and abs(sim.table["bias"][0]) < 1e-12
    if effects == "constant" and name in ("pairs", "triples", "mixed"):
        assert ratio == pytest.approx(1)


@pytest.mark.slow
@quiet
@pytest.mark.parametrize(
    ("sizes", "formula", "slopes"),
    [
        ([(4, 4), (9, 9)], "y ~ z * (x1 + x2)", "separate"),
        ([(4, 3), (9, 9)], "y ~ z * (x1 + x2)", "pooled"),
        ([(4, 3), (9, 9)], "y ~ z * (x1 + I(x2 * (s == 's1')))", "separate"),
        ([(3, 2), (9, 9)], "y ~ z + x1 + x2", "separate"),
        ([(2, 2), (9, 9)], "y ~ z + x1 + x2", "pooled"),
        ([(9, 1), (9, 9)], "y ~ z + x1", "pooled"),
    ],
)
def test_the_default_slopes_are_separate_wherever_they_fit(sizes, formula, slopes):
    data = blocks(*sizes)
    res = ratereg.fit(formula, data, strata="s")
    assert_same(res, ratereg.fit(formula, data, strata="s", slopes=slopes))
    assert f"Slopes:      {slopes}" in str(res.summary())
    for layout in ("regression", "estimates", "tstats"):
        text = " ".join(str(ratereg.table(res, layout=layout)).split())
        assert f"slopes are {slopes}" in text.lower()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimator": "cross-fit"}, "not defined with small strata.*'ols', 'loop' and 'ridge'"),
        ({"cov_type": "LD-HC3"}, "not defined with small strata.*'HC2' and 'HC3'"),
        ({"slopes": "common"}, "'separate' and 'pooled'"),
        ({"slopes": "pooled", "strata": None}, "needs strata="),
        ({"slopes": "pooled", "strata": "one"}, "needs two strata or more"),
        ({"incomplete_strata": "drop", "strata": None}, "needs strata="),
        ({"incomplete_strata": True}, "'raise' and 'drop'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        ratereg.fit(
            "y ~ z * x1", blocks(*STRATA["mixed"]).assign(one=1), **{"strata": "s"} | options
        )


def test_many_covariates_for_few_pairs():
    def notes(p, **options):
        formula = f"y ~ z * ({' + '.join(f'x{k + 1}' for k in range(p))})"
        return " ".join(warned(ratereg.fit, formula, data, strata="s", **options)[1])

    data = blocks(*[(1, 1)] * 20, p=19)
    assert notes(5) == notes(19, estimator="ridge") == ""
    assert "15 pooled slopes use up much of the 19" in notes(15) and "'ridge'" in notes(15)
    with pytest.raises(ValueError, match=r"19 slopes to fit.* allow 18\. Use estimator='ridge'"):
        notes(19)


def test_warnings_about_separate_slopes_name_pooled_ones():
    data = blocks((20, 20), (20, 20))
    control, treated = (data.index[(data.z == k) & (data.s == "s0")] for k in (0, 1))
    for column, words in (
        (data.x2.mask(data.index.isin(treated), 3), "is constant within arm"),
        (data.index.isin([*control[:12], treated[0]]), "leverage one"),
        (data.x2.where(data.index != treated[0], 600), "extrapolation factor"),
    ):
        notes = warned(ratereg.fit, "y ~ z * x2", data.assign(x2=column * 1.0), strata="s")[1]
        assert "slopes='pooled'" in next(note for note in notes if words in note)
    notes = warned(ratereg.fit, "y ~ z * x2", data.assign(x2=column), strata="s", estimator="cma")[
        1
    ]
    assert "slopes='pooled' and estimator='loop'" in notes[0]
    with pytest.raises(ValueError, match=r"slopes='pooled', estimator='ridge'\)$"):
        ratereg.fit("y ~ z * (x1 + x2 + x3)", blocks((2, 2), (2, 2)), strata="s", slopes="separate")


def test_warnings_about_pooled_slopes():
    def notes(x2):
        return " ".join(warned(ratereg.fit, "y ~ z + x1 + x2", data.assign(x2=x2), strata="s")[1])

    data = blocks(*[(1, 1)] * 40)
    assert "constant within every stratum" in notes(data.groupby("s").x2.transform("mean"))
    assert "collinear with the treatment" in notes(data.x1 + data.z)
    assert "cannot be constant within arm 0 by chance" in notes(data.x2 * data.z)
    assert "extrapolation factor" in notes(data.x2 + 20 * data.z)
    assert "times that without" in notes(data.x2.where(data.index != 0, 1e4))


@pytest.mark.parametrize("estimator", ["ols", "loop", "ridge"])
@pytest.mark.parametrize("name", ["pairs", "mixed"])
@pytest.mark.parametrize("outcome", ["0.1 + 0 * x1", "1e6 + 0.3 * x1 - x2 / 7 + 2.5 * z"])
def test_no_p_value_is_made_of_rounding_noise(outcome, name, estimator):
    data = blocks(*STRATA[name]).eval(f"y = {outcome}")
    res, notes = warned(ratereg.fit, "y ~ z * (x1 + x2)", data, strata="s", estimator=estimator)
    assert res.bse["z"] == 0 and "No residual variance" in notes[-1]
    assert_allclose(res.params["z"], 2.5 * ("z" in outcome), atol=1e-5)


@quiet
def test_large_strata_without_variance_leave_that_of_the_small():
    data = blocks(*STRATA["mixed"])
    data.loc[data.s.isin(["s4", "s5", "s7"]), "y"] = 0
    assert_analysis(ratereg.fit("y ~ z", data, strata="s"), data, data.y)


def test_memory_is_a_small_multiple_of_the_data_however_the_strata_mix():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(12_000, 41)), columns=["y", *(f"x{k}" for k in range(40))])
    size = data.memory_usage().sum()
    data = data.assign(z=data.index % 2, s=np.minimum(data.index // 2, 5_000))
    tracemalloc.start()
    ratereg.fit(f"y ~ z + {' + '.join(data.columns[1:41])}", data, strata="s")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 15 * size


@quiet
@pytest.mark.parametrize("strata", ["s", ["s", "wave"]], ids=["one", "several"])
def test_dropping_incomplete_strata_is_the_fit_without_them(strata):
    data = blocks((9, 8), (4, 0), (7, 7), (0, 3), (5, 1), (2, 1)).assign(wave=1)
    data.loc[(data.s == "s5") & (data.z == 1), "y"] = np.nan
    data["g"] = np.where(data.s == "s1", "only there", np.where(data.x3 > 3, "u", "v"))
    data.loc[[1, 18], "x2"] = np.nan
    formula = "y ~ z + bs(x1, 4) + x2 + g"
    options = {"strata": strata, "missing": "indicator"}
    res = ratereg.fit(formula, data, incomplete_strata="drop", **options)
    assert_same(res, ratereg.fit(formula, data[data.s.isin(["s0", "s2", "s4"])], **options))
    assert res.n_dropped == 10 and res.diagnostics.arms["dropped"].tolist() == [6, 4]
    for text in (res.summary(), ratereg.table(res)):
        assert "9 rows in 3 strata that lack an arm" in " ".join(str(text).split())
    assert not any("Every row" in note for note in res.notes)


def test_dropped_strata_warn_only_if_they_hold_most_rows():
    def notes(*sizes):
        return warned(ratereg.fit, "y ~ z", blocks(*sizes), strata="s", incomplete_strata="drop")[1]

    assert notes((30, 30), (2, 0)) == []
    # The arms stay comparable, although only one of them loses rows.
    assert notes((30, 30), (30, 0)) == []
    assert "(90 rows in strata that" in notes((30, 30), (90, 0))[0]
    with pytest.raises(ValueError, match="would leave too few units"):
        ratereg.fit("y ~ z", blocks((30, 0), (0, 30), (1, 1)), strata="s")
