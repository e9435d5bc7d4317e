"""fit_iv. The comparisons with R's iv_robust are in methods/test_references.py."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, quiet, warned
from numpy.testing import assert_allclose

import ratereg

DESIGNS = {
    "units": ("z", {}),
    "strata": ("z", {"strata": "block"}),
    "pairs": ("z_pair", {"strata": "pair"}),
    "small strata": ("z", {"strata": "cluster", "incomplete_strata": "drop", "weights": "w"}),
    "clusters": ("z_cluster", {"cluster": "cluster"}),
    "pairs of clusters": ("z_cluster_pair", {"cluster": "cluster", "strata": "cluster_pair"}),
}


def with_takeup(data, z, strength=1.0):
    noise = np.random.default_rng(0).normal(size=len(data))
    return data.assign(d=(strength * data[z] + data.y / 20 + noise / 2 > 0.6) * 1.0)


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("name", DESIGNS)
def test_every_design_and_linear_estimator_against_its_definition(made_up, name):
    z, options = DESIGNS[name]
    data = with_takeup(made_up, z)
    plain = ratereg.fit(f"y ~ {z} * x1", data, **options)
    for estimator in sorted(set(plain.compare()["estimator"]) - {"ridge"}):

        def fit(outcome, estimator=estimator):
            return ratereg.fit(
                f"v ~ {z} * x1", data.assign(v=outcome), estimator=estimator, **options
            )

        iv = ratereg.fit_iv(f"y ~ {z} * x1", data, takeup="d", estimator=estimator, **options)
        itt, first = fit(data.y), fit(data.d)
        ratio = itt.params[z] / first.params[z]
        rest = fit(data.y - ratio * data.d)
        expected = [ratio, rest.bse[z] / abs(first.params[z]), rest.df[z]]
        assert_allclose([iv.params["d"], iv.bse["d"], iv.df["d"]], expected)
        assert_allclose([iv.itt.bse, iv.first_stage.bse], [itt.bse, first.bse])
        low, high = rest.conf_int(0.1).loc[z]
        limits = [abs(fit(data.y - b * data.d).tvalues[z]) for b in iv.fieller(0.1).loc["d"]]
        assert_allclose(limits, (high - low) / 2 / rest.bse[z])


def weak(first, effect):
    rng = np.random.default_rng(1)
    z, noise = np.arange(400) % 2, rng.normal(size=(2, 200)).repeat(2, axis=1)
    return pd.DataFrame({"z": z, "d": first * z + noise[0], "y": effect * z + noise.sum(0)})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "effect", "pieces", "words"),
    [
        (0.25, 0.5, 1, "is [1."),
        (0.1, 1, 2, "is [-inf, -"),
        (0.1, 0.1, 1, "is the whole line"),
        (0, 1, 2, "inf]"),
    ],
)
def test_a_weak_first_stage_is_a_warning_that_gives_the_set(first, effect, pieces, words):
    data = weak(first, effect)
    iv, notes = warned(ratereg.fit_iv, "y ~ z", data, takeup="d")
    assert len(notes) == 1 and "first stage is weak" in notes[0] and words in notes[0]
    found = iv.fieller()
    assert len(found) == pieces and np.isnan(iv.params["d"]) == (first == 0)
    for b in np.tan(np.linspace(-1.56, 1.56, 41)):
        accepted = ratereg.fit("y ~ z", data.assign(y=data.y - b * data.d)).pvalues["z"] > 0.05
        assert accepted == ((found[0] <= b) & (b <= found[1])).any()
    assert "Fieller's 95% set" in str(iv.summary()) and "weak" in str(iv)


def test_the_warning_starts_at_an_f_of_ten():
    for first in (0.29, 0.35):
        iv, notes = warned(ratereg.fit_iv, "y ~ z", weak(first, 1), takeup="d")
        assert bool(notes) == (iv.first_stage.tvalues["z"] ** 2 < 10) == (first < 0.3)


@quiet
def test_full_compliance_gives_the_effect_of_assignment(made_up):
    iv = ratereg.fit_iv("y ~ z * x1", made_up.assign(d=made_up.z == 1), takeup="d")
    res = ratereg.fit("y ~ z * x1", made_up)
    assert_allclose([iv.conf_int(), iv.fieller()], [res.conf_int()] * 2)


def test_an_outcome_that_take_up_determines_has_no_p_value(made_up):
    iv, notes = warned(
        ratereg.fit_iv, "I(0.1 * took_z) ~ z + x1", made_up.assign(d=made_up.took_z), takeup="d"
    )
    assert iv.bse["d"] == 0 and "No residual variance" in notes[0]
    assert_allclose(iv.fieller(), [[0.1, 0.1]])


def test_both_stages_have_the_same_rows(made_up):
    data = made_up.assign(
        y=made_up.y.drop([0, 1]), got=made_up.took_z.map({1: "yes", 0: "no"}).drop(9)
    )
    iv = ratereg.fit_iv("y ~ z + x1", data, takeup="I(got == 'yes')", missing="indicator")
    complete = made_up.drop([0, 1, 9])
    assert_same(iv.itt, ratereg.fit("y ~ z + x1", complete))
    assert_same(iv.first_stage, ratereg.fit("took_z ~ z + x1", complete))
    assert (iv.nobs, iv.n_dropped) == (len(data) - 3, 3)
    assert pickle.loads(pickle.dumps(iv)).fieller().equals(iv.fieller())
    with pytest.raises(AttributeError, match="cannot be changed"):
        iv.params = 1


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ z * x1", {"estimator": "ridge"}, "not linear in the outcome"),
        ("y ~ arm", {}, "two arms, but 'arm' has 'a', 'b' and 'c'"),
        ("y ~ z + took_z", {}, "used in the covariates"),
        ("took_z ~ z", {}, "used in the outcome"),
        ("y ~ z", {"takeup": "tok_z"}, "Did you mean 'took_z'"),
        ("y ~ z", {"takeup": "arm"}, "take-up 'arm' is text"),
        ("y ~ z", {"takeup": None}, "must name a column"),
        ("y ~ z", {"takeup": "I(0 * x1)"}, "no compliers"),
        ("y ~ took_z | z", {}, r"fit_iv\('y ~ assigned', data, takeup="),
        (
            "y ~ z",
            {"strata": "cluster"},
            r"fit_iv\('y ~ z', data, takeup='took_z', strata='cluster', inc",
        ),
    ],
)
def test_refusals(made_up, formula, options, message):
    with pytest.raises(ValueError, match=message):
        ratereg.fit_iv(formula, made_up, **{"takeup": "took_z"} | options)


def test_other_refusals(made_up):
    with pytest.raises(ValueError, match=r"not available on a Dask frame.*compute\(\) instead\.$"):
        ratereg.fit_iv("y ~ z", dd.from_pandas(made_up, 2), takeup="took_z", cluster="cluster")
    with pytest.raises(TypeError, match="'clusters' is not an option"):
        ratereg.fit_iv("y ~ z", made_up, takeup="took_z", clusters="cluster")


def test_no_warning_sends_the_user_to_ridge(made_up):
    data = made_up.assign(rare=made_up.x1.mask(made_up.index == 0, 900))
    notes = warned(ratereg.fit_iv, "y ~ z * rare", data, takeup="took_z")[1]
    assert notes and not any("ridge" in note for note in notes)


def test_the_treatment_received_in_place_of_the_assignment(trial):
    with pytest.raises(ValueError, match="must be the random assignment"):
        ratereg.fit_iv("y ~ took + x", trial, takeup="took")
    for copy in (trial.took, trial.took.map({0: "a", 1: "b"}), 1 - trial.took):
        _, messages = warned(ratereg.fit_iv, "y ~ c + x", trial.assign(c=copy), takeup="took")
        assert "as-treated comparison" in messages[-1]


def two_stage(data):
    """Two-stage least squares of y on take-up and x, by the textbook's formula."""
    instruments, regressors = (
        data.assign(one=1)[[v, "x", "one"]].to_numpy() for v in ("z", "took")
    )
    return np.linalg.solve(instruments.T @ regressors, instruments.T @ data.y)[0]


def test_take_up_as_yes_and_no_or_coded_in_reverse(trial):
    text = trial.assign(took=trial.took.map({1: "yes ", 0: "No"}))
    assert_allclose(ratereg.fit_iv("y ~ z + x", text, takeup="took").params, two_stage(trial))
    with pytest.warns(ratereg.RateregWarning, match="first stage is negative"):
        ratereg.fit_iv("y ~ z + x", trial.assign(took=2 - trial.took), takeup="took")


@pytest.mark.parametrize("labels", [{0: 0, 1: 1}, {0: "No", 1: "Yes"}])
@pytest.mark.parametrize("recorded", [0, 6])
def test_take_up_left_blank_for_controls(trial, recorded, labels):
    took = trial.took.where(trial.z == 1).mask((trial.z == 0) & (trial.index < 2 * recorded), 1)
    data = trial.assign(took=took.map(labels))
    try:
        message = warned(ratereg.fit_iv, "y ~ z + x", data, takeup="took")[1][0]
    except ValueError as error:
        message = str(error)
    assert "treatment=" not in message and "missing=" not in message
    res = ratereg.fit_iv("y ~ z + x", data, takeup=eval(message.split("takeup=")[1].rstrip(".")))
    assert_allclose(res.params, two_stage(trial.assign(took=took.fillna(0))))


def test_take_up_with_survey_codes(trial):
    took, treated = trial.took, trial.z == 1
    for coded in (
        (2 - took) * treated,
        took.mask(trial.index % 25 == 0, 9),
        took.where(treated, -9),
    ):
        _, messages = warned(ratereg.fit_iv, "y ~ z", trial.assign(took=coded), takeup="took")
        assert any("read as amounts" in message for message in messages)
    doses = trial.assign(took=took * (1 + (trial.u > 1)))
    assert not ratereg.fit_iv("y ~ z", doses, takeup="took").notes
