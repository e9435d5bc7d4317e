"""The warnings of fit_many: about fits that fail, about many fits, and for a baseline table."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import pasted, remedies, warned
from numpy.testing import assert_allclose

import ratereg


def difference(y, z):
    return y[z == 1].mean() - y[z == 0].mean()


@pytest.fixture
def stray(trial):
    text = trial.u.astype(str).mask(trial.index == 5, "n/a")
    return trial.assign(text=text, infinite=trial.u.mask(trial.index == 5, np.inf))


@pytest.mark.parametrize(
    "container", [pd.DataFrame, pl.from_pandas, lambda data: dd.from_pandas(data, 2)]
)
@pytest.mark.parametrize("outcome", ["text", "I(text > 0)", "infinite"])
def test_stray_values_in_one_outcome_leave_the_others(stray, outcome, container):
    fits, [message] = warned(ratereg.fit_many, f"y + {outcome} + x ~ z", container(stray))
    assert_allclose(fits.to_frame().estimate, [difference(stray[y], stray.z) for y in "yx"])
    assert f"For {outcome!r}" in message and remedies(message)
    shown = ratereg.table(fits, layout="outcomes").to_frame()
    assert (shown.loc[outcome] == "").all()


def test_each_column_with_stray_values_gets_its_remedy(stray):
    formula = "y + text + infinite ~ z"
    _, [message] = warned(ratereg.fit_many, formula, stray, by="g")
    data = stray.copy()
    for code in remedies(message):
        data = pasted(code, data)
    fits = ratereg.fit_many(formula, data, by="g")
    rows = stray[stray.g == "a"].drop(5)
    for outcome in ("text", "infinite"):
        assert_allclose(fits[outcome, "a"].params, difference(rows.u, rows.z))


def test_errors_that_remain(stray):
    with pytest.raises(ValueError, match="mostly numbers"):
        ratereg.fit_many("y + u ~ z + text", stray)
    with pytest.raises(ValueError, match=r"For 'u'.*missing"):
        ratereg.fit_many("y + u ~ z", stray.assign(u=stray.u.drop(3)), missing="raise")


@pytest.mark.parametrize("formula", ["y ~ z", "y + took ~ z + x", "y ~ z * x"])
def test_dozens_of_small_subgroups_draw_one_warning(trial, formula):
    data = trial.assign(age=np.random.default_rng(0).integers(20, 50, len(trial)))
    with pytest.warns(ratereg.RateregWarning) as caught:
        ratereg.fit_many(formula, data, by="age").to_frame()
    (warning,) = caught
    assert len(str(warning.message)) < 500 and "age = " in str(warning.message)


def test_small_subgroups_do_not_hide_stray_text(stray):
    data = stray.assign(age=np.random.default_rng(0).integers(20, 50, len(stray)))
    _, [failure, small] = warned(ratereg.fit_many, "y + text ~ z * x", data, by="age")
    assert remedies(failure) and "30 subgroups" in small


def test_one_kind_of_warning_in_many_outcomes_is_said_once(trial):
    events = {"r1": [0, 1], "r2": [0, 1, 3], "r3": [0, 2, 5]}
    rare = {name: trial.index.isin(rows) for name, rows in events.items()}
    fits, [message] = warned(ratereg.fit_many, "y + r1 + r2 + r3 ~ z + x", trial.assign(**rare))
    assert message.startswith("For 'r1', and similarly for 'r2'; 'r3': There are few events")
    assert all("few events" in fits[name].notes[0] for name in rare)


@pytest.fixture
def baseline(trial):
    race = np.where(trial.index < 3, "rare", trial.g)
    return ratereg.fit_many("x + C(race) ~ z", trial.assign(race=race))


@pytest.mark.parametrize("options", [{}, {"differences": False}, {"below": "ci"}], ids=str)
def test_a_baseline_table_with_a_rare_level_is_quiet(trial, options):
    def pipeline():
        data = trial.assign(race=np.where(trial.index < 3, "rare", trial.g), ill=trial.index < 2)
        fits = ratereg.fit_many("x + ill + C(race) ~ z", data)
        assert "ill" in fits and len(fits) == 5
        return ratereg.table({"All": fits}, layout="balance", **options).to_latex()

    assert not warned(pipeline)[1]


@pytest.mark.parametrize(
    "use",
    [
        lambda fits: fits["race[rare]"],
        lambda fits: list(fits.values()),
        lambda fits: fits.to_frame(),
        lambda fits: fits.standardized(),
        lambda fits: pickle.loads(pickle.dumps(fits)).to_frame(),
        lambda fits: ratereg.table([fits], layout="outcomes"),
        ratereg.table,
        ratereg.plot_estimates,
        repr,
    ],
)
def test_any_other_use_of_a_rare_outcome_is_warned_of(baseline, use):
    ratereg.table(baseline, layout="balance")
    with pytest.warns(ratereg.RateregWarning) as caught:
        use(baseline)
    (warning,) = (w for w in caught if "few events" in str(w.message))
    assert "For 'race[rare]'" in str(warning.message)


def test_the_deferred_warning_comes_once(baseline):
    assert [len(warned(baseline.to_frame)[1]) for _ in range(2)] == [1, 0]
