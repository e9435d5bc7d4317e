"""Where LD-HC3 stands in for dbHC3, every report says so. The variances are literal.py's."""

import csv

import numpy as np
import pandas as pd
import pytest
from helpers import quiet
from literal import Literal
from numpy.testing import assert_allclose

import ratereg

pytestmark = quiet

FORMULA = "y ~ z * (x1 + x2)"


def lopsided(seed):
    """Four treated units, which hold nearly all the spread of the covariates and the outcome."""
    rng = np.random.default_rng(seed)
    z = np.repeat([1, 0], [4, 36])
    spread = np.repeat([6, 0.2], [4, 36])
    x1, x2 = spread * rng.normal(size=(2, 40))
    return pd.DataFrame({"y": rng.normal(size=40) * (0.01 + z), "z": z, "x1": x1, "x2": x2})


def variance(data, cov_type):
    return Literal(data.y, data.z, data[["x1", "x2"]]).variance(cov_type, np.array([-1, 1]))


@pytest.fixture(scope="module")
def strata():
    first = {}
    for data in map(lopsided, range(100)):
        first.setdefault("positive" if variance(data, "dbHC3") > 0 else "negative", data)
    return {name: data.assign(s=name) for name, data in first.items()}


@pytest.mark.parametrize(
    ("signs", "name"),
    [
        (["positive"], "dbHC3"),
        (["negative"], "LD-HC3"),
        (["positive", "negative"], "dbHC3/LD-HC3"),
    ],
)
def test_reports_name_the_standard_error_that_was_used(strata, signs, name):
    data = pd.concat([strata[sign] for sign in signs], ignore_index=True)
    res = ratereg.fit(FORMULA, data, strata="s" if len(signs) > 1 else None)
    rows = {row[0]: row for row in csv.reader(res.summary().as_csv().splitlines())}
    assert rows["No. Observations:"][2:4] == ["Standard error:", name]
    assert rows["cross-fit"][4] == rows["loop"][4] == name
    table = ratereg.table(res)
    assert table.to_frame().loc["Standard error"].tolist() == [name]
    assert ("LD-HC3 replaces dbHC3 where" in table.to_html()) == ("negative" in signs)


def test_only_the_stratum_that_needs_it_falls_back(strata):
    res = ratereg.fit(FORMULA, pd.concat(strata, ignore_index=True), strata="s")
    parts = variance(strata["positive"], "dbHC3"), variance(strata["negative"], "LD-HC3")
    assert_allclose(res.bse**2, sum(parts) / 4)
    assert any("not positive in stratum 'negative', so" in note for note in res.notes)


def test_one_negative_variance_among_several_effects_is_enough(strata):
    rng = np.random.default_rng(0)
    third = pd.DataFrame(rng.normal(size=(20, 3)) * [1, 0.2, 0.2], columns=["y", "x1", "x2"])
    data = pd.concat([strata["negative"], third.assign(z=2)], ignore_index=True)
    literal = Literal(data.y, data.z, data[["x1", "x2"]])
    contrasts = np.eye(3)[1:] - np.eye(3)[0]
    assert [literal.variance("dbHC3", c) > 0 for c in contrasts] == [False, True]
    expected = [literal.variance("LD-HC3", c) for c in contrasts]
    assert_allclose(ratereg.fit(FORMULA, data).bse ** 2, expected)


def test_fiellers_set_has_one_formula_throughout(strata):
    data = strata["negative"].assign(d=lambda d: np.where(d.z, 0.5, np.cos(d.index)))
    default, plain = (
        ratereg.fit_iv(FORMULA, data, takeup="d", cov_type=c) for c in (None, "LD-HC3")
    )
    assert default.first_stage.bse["z"] != plain.first_stage.bse["z"]
    assert_allclose(default.fieller(), plain.fieller())
