"""Columns whose coding is easy to misread: yes and no, padded labels, counts and huge integers."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same, pasted, quiet, remedies, study, warned
from numpy.testing import assert_allclose

import ratereg

FRAMES = {"pandas": lambda data: data, "Dask": lambda data: dd.from_pandas(data, 5)}


def difference(values, data):
    return np.mean(values[data.z == 1]) - np.mean(values[data.z == 0])


def reverse(values):
    values[:] = 9 - values
    return values


@quiet
def test_a_function_that_changes_its_argument_is_applied_once(trial):
    data = trial.assign(k=trial.y.clip(8, 14).astype(int))
    before = data.copy()
    for term, values in (("reverse(k)", 9 - data.k), ("I(reverse(k) + k)", data.k * 0 + 9)):
        res = ratereg.fit(f"{term} ~ z", data)
        assert_allclose(res.params["z"], difference(values, data), atol=1e-12)
    assert data.equals(before)


@pytest.mark.slow
@pytest.mark.parametrize("frame", FRAMES)
@pytest.mark.parametrize(
    ("term", "dtype", "start", "exact"),
    [
        ("a * 2654435761 % 2", "int64", 8 * 10**9, lambda a, b: a * 2654435761 % 2),
        ("a * 2654435761 % 1000", "Int64", 8 * 10**9, lambda a, b: a * 2654435761 % 1000),
        ("a - b", "uint64", 17 * 10**17, lambda a, b: a - b),
        ("a - b", "int64", 17 * 10**17, lambda a, b: a - b),
        ("(a + b) % 7", "int64", 6 * 10**18, lambda a, b: (a + b) % 7),
        ("a * b", "uint8", 100, lambda a, b: a * b),
    ],
)
def test_integer_arithmetic_is_exact(trial, frame, term, dtype, start, exact):
    """The expected values are computed on Python's unbounded integers."""
    a, b = (
        [start + int(v) for v in np.random.default_rng(k).integers(99, size=200)] for k in (0, 1)
    )
    data = trial.assign(a=pd.array(a, dtype), b=pd.array(b, dtype))
    res = ratereg.fit(f"I({term}) ~ z", FRAMES[frame](data))
    assert_same(res, ratereg.fit("y ~ z", data.assign(y=list(map(exact, a, b)))))


@pytest.mark.slow
@pytest.mark.parametrize("frame", FRAMES)
@pytest.mark.parametrize("dtype", [object, "category", "string"])
@pytest.mark.parametrize(
    "labels",
    [("No", "Yes"), (" NO", "yes ", "Yes"), ("N  ", "Y  "), ("FALSE", "TRUE"), ("No", "Y", "Yes")],
)
def test_an_outcome_of_yes_and_no(trial, frame, dtype, labels):
    codes = np.where(trial.y > 10, 1 + trial.index % (len(labels) - 1), 0)
    text = pd.Series(np.array(labels)[codes]).mask(trial.index == 7, "  ").astype(dtype)
    res = ratereg.fit("y ~ z + x", FRAMES[frame](trial.assign(y=text)))
    assert_same(res, ratereg.fit("y ~ z + x", trial.assign(y=codes > 0).drop(7)))
    assert f"the share of {labels[-1].strip().title()!r}" in " ".join(str(res.summary()).split())


def test_the_suggested_coding_of_oregons_take_up():
    """The expected value is from R's iv_robust."""
    options = {"takeup": "ohp_all_ever_survey", "weights": "weight_total_inp"}
    formula, data = "doc_num_mod_inp ~ treatment + C(numhh_list)", study("oregon.dta")
    with pytest.raises(ValueError, match="is text") as error:
        ratereg.fit_iv(formula, data, **options)
    code = remedies(str(error.value).partition("If 'Enrolled' is 1")[2])[0]
    res, _ = warned(ratereg.fit_iv, formula, pasted(code, data), **options)
    assert_allclose(res.params, 2.514641, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("frame", FRAMES)
@pytest.mark.parametrize("term", ["I(v == 'Yes')", "v.isin(['Yes'])", "I(1 - (v != 'Yes'))"])
@pytest.mark.parametrize("typed", ["Yes ", "yes"])
def test_a_comparison_that_misses_a_label(trial, frame, term, typed):
    text = np.where(trial.y < 10, "No", np.where(trial.index < 150, "Yes", typed))
    res, [message] = warned(ratereg.fit, f"{term} ~ z", FRAMES[frame](trial.assign(v=text)))
    assert_allclose(res.params["z"], difference(text == "Yes", trial))
    assert f"the data have {typed!r} in {(text == typed).sum()} rows" in message


def test_a_comparison_that_matches_no_label(trial):
    _, messages = warned(ratereg.fit, "y ~ z + I(g == 'c')", trial)
    assert "no complete row has" in messages[0] and "'a' and 'b'" in messages[0]
    assert not ratereg.fit("y ~ z + g.isin(['a', 'c'])", trial).notes


def test_counts_given_as_weights():
    data = pd.DataFrame({"z": [0, 0, 1, 1], "y": [0, 1, 0, 1], "n": [900, 100, 850, 150]})
    _, messages = warned(ratereg.fit, "y ~ z", data.set_axis([0] * 4), weights="n")
    res = ratereg.fit("y ~ z", pasted(remedies(messages[0])[0], data.set_axis([0] * 4)))
    assert_allclose(res.bse["z"], np.sqrt((0.1 * 0.9 + 0.15 * 0.85) / 999))


@quiet
def test_counts_by_covariate_and_stratum(trial):
    rows = trial.assign(y=trial.y > 10, x=trial.x > 0)
    data = rows.groupby(["z", "g", "x", "y"]).size().reset_index(name="people")
    for formula, strata in (("y ~ z + x + g", None), ("y ~ z + x", "g")):
        notes = ratereg.fit(formula, data, weights="people", strata=strata).notes
        assert any("index.repeat" in note for note in notes)


@pytest.mark.parametrize("formula", ["y ~ z", "I(y > 10) ~ z", "I(y > 10) ~ z + g", "y ~ z + x"])
def test_whole_number_survey_weights_are_quiet(trial, formula):
    assert not ratereg.fit(formula, trial.assign(w=(trial.w * 400).round()), weights="w").notes


def test_a_label_is_not_mistaken_for_a_header(trial):
    with pytest.raises(ValueError, match="'a' is not a column") as error:
        ratereg.fit("a ~ z", trial)
    assert "header" not in str(error.value)


@pytest.mark.parametrize("option", [{"trim": 0.05}, {"missing": "indicator"}])
def test_an_option_for_covariates_without_covariates(trial, option):
    with pytest.warns(ratereg.RateregWarning, match=f"{next(iter(option))}=.* has no effect"):
        ratereg.fit("y ~ z", trial.assign(y=trial.y.drop(0)), **option)


def test_statsmodels_agrees_on_padded_labels_of_a_real_trial():
    data = study("opt.csv").rename(columns={"Preg.ended...37.wk": "early"})
    coded = data.assign(early=data.early.map({"Yes": 1, "No ": 0}))
    expected = smf.ols("early ~ Group", coded).fit(cov_type="HC2")
    res = ratereg.fit("early ~ Group", data)
    assert_allclose([res.params, res.bse], [expected.params[1:], expected.bse[1:]])


def test_yes_and_no_mixed_with_numbers(trial):
    data = trial.assign(y=(trial.y > 10).map({True: "Yes", False: 0}))
    with pytest.raises(ValueError, match=r"mixes numbers with 'Yes'.*fillna\('No'\)"):
        ratereg.fit("y ~ z", data)
