"""The code in each message is pasted and run. It must give the fit of the clean data."""

import io
import re
import unicodedata

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from causaldata import social_insure
from helpers import assert_same, experiment, pasted, quiet, remedies, warned

import ratereg

FORMULA = "y ~ arm * (x + g)"
CONTAINERS = {
    "pandas": lambda d: d.copy(),
    "dict": lambda d: d.to_dict("list"),
    "polars": pl.from_pandas,
    "Dask": lambda d: dd.from_pandas(d, 3),
}


def message(formula, data, **options):
    """The error, or else the first warning."""
    try:
        return warned(ratereg.fit, formula, data, **options)[1][0]
    except ValueError as error:
        return str(error)


@pytest.fixture
def clean():
    data = experiment(0, (45, 45))
    return pd.DataFrame(
        {
            "y": (data.y > data.y.median()) * 1.0,
            "arm": data.z.map({0: "Placebo", 1: "Crème drug"}),
            "x": 1000.0 + (data.x1 * 100).round(),
            "g": ["north", "south", "west"] * 30,
            "s": ["one", "two"] * 45,
        }
    )


def written(pattern):
    return lambda x: x.map(pattern.format)


def respelt(label):
    return lambda arm: arm.mask((arm == "Crème drug") & (arm.index > 60), label)


def dated(pattern):
    return lambda x: pd.to_datetime(x, unit="D", origin="2020-01-01").dt.strftime(pattern)


# The column, how it was typed, and what is in rows 3 and 4, which the clean data lack.
MESSY = {
    "whole numbers": ("x", written(" {:.0f}"), " "),
    "a missing code": ("x", written("{}"), "."),
    "a word": ("x", written("{}"), "refused"),
    "currency": ("x", written("${:,.2f}"), "-"),
    "percent": ("x", written("{:.0f}%"), ""),
    "decimal comma": ("x", written("{:.0f},0"), "n/a"),
    "years": ("x", written("{:.0f} years"), "."),
    "kilograms": ("x", written("{:.0f}kg"), ""),
    "dollars": ("x", written("USD {:,.0f}"), None),
    "ISO dates": ("x", dated("%Y-%m-%d"), "."),
    "day first": ("x", dated("%d/%m/%Y"), " "),
    "month first": ("x", dated("%m/%d/%Y"), None),
    "a label and its negation": ("y", lambda y: y.map({1: "Cured", 0: "Not cured "}), ""),
    "yes, no and a missing code": (
        "y",
        lambda y: y.map({1: "Yes", 0: "no"}).mask((y == 1) & (y.index > 50), "yes."),
        "n/a",
    ),
    "an outcome in years": ("y", written("{:.0f} years"), " "),
    "infinity": ("x", lambda x: x, np.inf),
    "case": ("arm", respelt("crème drug "), None),
    "a tab": ("arm", respelt("Crème\tdrug."), None),
    "a full stop": ("arm", respelt("Crème drug."), None),
    "accents": ("arm", respelt(unicodedata.normalize("NFD", "Crème drug")), None),
    "an invisible space": ("arm", respelt("Crème drug\u200b"), None),
    "a missing code as an arm": ("arm", lambda arm: arm, "."),
    "a missing code as a level": ("g", lambda g: g, "n/a"),
    "levels alike": ("g", lambda g: g.mask((g == "west") & (g.index > 40), "West."), ""),
    "a missing code as a stratum": ("s", lambda s: s, "?"),
    "strata alike": ("s", lambda s: s.mask((s == "one") & (s.index > 44), "one "), None),
}


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("name", MESSY)
def test_a_column_is_fixed(clean, name, container):
    column, typed, placeholder = MESSY[name]
    missing = clean.index.isin([3, 4])
    data = CONTAINERS[container](
        clean.assign(**{column: typed(clean[column]).mask(missing, placeholder)})
    )
    options = {"strata": "s", "control": "Placebo"}
    text = message(FORMULA, data, **options)
    assert repr(column) in text
    assert ("makes 2 rows incomplete" in text) == bool(str(placeholder or "").strip())
    res = ratereg.fit(FORMULA, pasted(remedies(text)[0], data), **options)
    assert_same(res, ratereg.fit(FORMULA, clean[~missing], **options), rtol=1e-8)
    assert res.n_dropped == 2


@quiet
@pytest.mark.parametrize("column", ["arm", "g", "s"])
def test_a_missing_code_that_is_a_real_label(clean, column):
    data = clean.assign(**{column: clean[column].mask(clean.index >= 60, "-")})
    formula = "y ~ arm + g"
    fixed = pasted(remedies(message(formula, data, strata="s"))[1], data)
    assert "missing value" not in " ".join(ratereg.fit(formula, fixed, strata="s").notes)


def test_dates_that_could_be_read_either_way_get_both(clean):
    data = clean.assign(x=["01/02/2024", "03/04/2024"] * 45)
    months = [pasted(code, data.copy()).x.dt.month[0] for code in remedies(message(FORMULA, data))]
    assert months == [2, 1]


@pytest.mark.parametrize(
    "values",
    [
        ["<5", "7", "9"],
        ["1.234,5", "1.234", "7"],
        ["5 kg", "5 g", "7"],
        ["1", "2", "3 or 4"],
        ["1", "2", "18 months"],
        ["5k", "12k", "800"],
        ["12%", "0.5", "7%"],
        ["$1.2m", "$950", "$4m"],
    ],
)
def test_no_code_is_offered_that_would_guess(clean, values):
    text = message(FORMULA, clean.assign(x=values * 30))
    assert re.search("mostly numbers|looks like amounts", text) and not remedies(text)


def test_a_conversion_fails_on_what_it_did_not_foresee(clean):
    data = clean.assign(x=[*clean.x[:-1].map("{:,.0f}".format), "1,5"])
    with pytest.raises(ValueError, match="1,5"):
        pasted(remedies(message(FORMULA, data))[0], data)


def test_labels_with_numbers_are_not_taken_for_amounts(clean):
    for labels in (["site 1", "site 2", "site 3"], ["1st", "2nd", "3rd"], ["4A", "5A", "6A"]):
        assert ratereg.fit("y ~ arm + g", clean.assign(g=labels * 30)).notes == []
    years = clean.assign(g=["1 year", "2 years", "5 years"] * 30)
    assert "looks like amounts" in message("y ~ arm + g", years)
    assert ratereg.fit("y ~ arm + C(g)", years).notes == []


@quiet
def test_many_clusters_alike(clean):
    data = clean.assign(c=[f"{'Site' if k % 2 else 'site '}{k // 3}" for k in range(90)])
    data = data.assign(arm=data.index // 3 % 2, c=data.c.mask(data.index == 0))
    fixed = pasted(remedies(message("y ~ arm", data, cluster="c"))[0], data.copy())
    expected = ratereg.fit("y ~ arm", data[1:], cluster=data.index[1:] // 3)
    assert_same(ratereg.fit("y ~ arm", fixed, cluster="c"), expected)


@quiet
def test_cluster_labels_that_start_again_in_each_stratum(clean):
    data = clean.assign(
        c=[str(k // 6) if k > 1 else "" for k in range(90)], arm=clean.index // 6 % 2
    )
    options = {"cluster": "c", "strata": "s"}
    fixed = pasted(remedies(message("y ~ arm", data, **options))[0], data.copy())
    expected = ratereg.fit("y ~ arm", data[2:].assign(c=data.c + data.s), **options)
    assert_same(ratereg.fit("y ~ arm", fixed, **options), expected)


def test_converting_from_polars_does_not_change_the_control(clean):
    data = clean.assign(arm=["b", "a"] * 45, x=clean.x.map("{:.0f}".format))
    table = pl.from_pandas(data).cast({"arm": pl.Categorical})
    fixed = pasted(remedies(message(FORMULA, table))[0], table)
    assert ratereg.fit(FORMULA, fixed).params.index.tolist() == ["arm[T.b]"]


@pytest.mark.parametrize(
    "spoil",
    [
        lambda d: d.rename(columns={"x": " x"}),
        lambda d: d.set_index("x"),
        lambda d: pd.concat([d, d.x], axis=1),
    ],
)
def test_a_frame_is_fixed(clean, spoil):
    fixed = pasted(remedies(message(FORMULA, spoil(clean)))[0], spoil(clean))
    assert_same(ratereg.fit(FORMULA, fixed), ratereg.fit(FORMULA, clean))


@pytest.mark.parametrize(
    "save",
    [
        lambda d: d.to_csv(index=False, sep=";", decimal=","),
        lambda d: d.to_csv(index=False, sep="\t"),
        lambda d: d.to_csv(index=False, decimal=","),
        lambda d: "Trial 7\n" + d.to_csv(index=False),
    ],
)
def test_a_file_is_read_again(clean, save):
    text = message(FORMULA, pd.read_csv(io.StringIO(save(clean))))
    code = re.search(r"pd\.read_csv\(.*?\)", text)[0]
    again = eval(code, {"pd": pd, "path": io.StringIO(save(clean))})
    assert_same(ratereg.fit(FORMULA, again), ratereg.fit(FORMULA, clean))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ arm * x + g", {}),
        ("y ~ arm * x - 1", {}),
        ("y ~ arm + x + g", {"estimator": "loop"}),
        ("y ~ arm * bs(x, 50)", {}),
    ],
)
@quiet
def test_a_formula_is_rewritten(clean, formula, options):
    shown = re.findall("'(y ~ .*?)'", message(formula, clean, **options))
    assert shown and all(ratereg.fit(other, clean, **options).nobs == 90 for other in shown)


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("dtype", [int, bool, float])
@pytest.mark.parametrize("container", CONTAINERS)
def test_a_dummy_for_each_arm(base, dtype, container):
    arm = pd.Series([0, 1, 2] * 4)
    data = base.assign(arm=arm, T1=(arm == 1).astype(dtype), T2=(arm == 2).astype(dtype))
    data = CONTAINERS[container](data)
    text = message("y ~ T1 + T2 + x", data, cov_type="HC3")
    res = pasted(remedies(text)[0], data)
    assert "'T2'" in text and res.cov_type == "HC3"
    assert_same(res, ratereg.fit("y ~ arm + x", data, cov_type="HC3"))


def test_a_dummy_for_each_arm_in_words(base):
    data = base.assign(T1=["No", "Yes", "No"] * 4, T2=["No", "No", "Yes"] * 4)
    text = message("y ~ T1 + T2", data)
    assert "No treated unit has 'T2'" in text
    assert pasted(remedies(text)[0], data).params.index.tolist() == ["T1[T.Yes]", "T2[T.Yes]"]


def test_a_rare_trait_is_no_arm():
    data = experiment(0, (30, 20))
    assert (
        ratereg.fit("y ~ z + w", data.assign(w=data.index.isin(data.index[data.z == 0][:3]))).notes
        == []
    )


@quiet
@pytest.mark.parametrize("container", ["pandas", "polars"])
def test_strata_that_lack_an_arm_say_all_that_they_cost(container):
    farms = social_insure.load_pandas().data
    data = CONTAINERS[container](farms)
    options = {"strata": "village", "cluster": "address", "cov_type": "CR1", "control": 1}
    text = message("takeup_survey ~ default * (age + agpop)", data, **options)
    everything, subset = (pasted(code, data) for code in remedies(text))
    assert everything.nobs == 1404 and len(subset.strata) == 36
    assert f"leaves out {1404 - subset.nobs} of the 1,404 complete rows" in text
    assert "incomplete_strata='drop' for the effect in the other 36 strata alone" in text
    for res in (everything, subset):
        assert res.cov_type == "CR1" and res.arm_means.index[0] == 1
        assert {"age", "agpop"} <= set(res.diagnostics.balance.index)


@quiet
def test_a_call_says_what_it_cannot_keep():
    data = experiment(0, (13,)).assign(z=[0, 1] * 6 + [0], pair=np.arange(13) // 2)
    text = message("y ~ z * x1", data, strata="pair", estimator="cmo", dist="normal")
    assert text.count("without estimator='cmo'") == 1
    fits = [pasted(code, data) for code in remedies(text)]
    assert [(r.estimator, r.dist) for r in fits] == [("cmo", "normal"), ("ols", "normal")]


def test_an_outcome_that_is_all_missing_does_not_blame_the_covariates(clean):
    assert "covariate" not in message(FORMULA, clean.assign(y=np.nan))
    assert "missing='indicator'" in message(FORMULA, clean.assign(x=np.nan))
