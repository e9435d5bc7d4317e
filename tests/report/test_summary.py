"""Each entry of a summary, against the results' attributes or the data."""

import csv

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, ESTIMATORS, experiment, quiet
from numpy.testing import assert_allclose

import ratereg

pytestmark = quiet


def rows_named(res, name):
    return [row[1:] for row in csv.reader(res.summary().as_csv().splitlines()) if row[0] == name]


def test_each_effect_has_its_own_numbers():
    data = experiment(0, (30, 20, 12))
    res = ratereg.fit("y ~ z * (x1 + x2)", data.assign(y=data.y - 3 * data.z), estimator="ols")
    columns = [res.params, res.bse, res.tvalues, res.df.round(1), res.pvalues, res.conf_int()]
    for term, expected in pd.concat(columns, axis=1).iterrows():
        assert_allclose(np.array(rows_named(res, term)[0], float), expected, atol=5e-4)
    for name in ESTIMATORS:
        other = res.using(estimator=name)
        expected = np.column_stack([other.params, other.params - res.params, other.bse])
        shown = np.array(rows_named(res, name))[:, :3].astype(float)
        assert_allclose(shown, expected, atol=5e-4)


@pytest.mark.parametrize(
    ("formula", "options", "phrase"),
    [
        ("y ~ z * x1", {}, "Model: interacted"),
        ("y ~ z + x1", {}, "Model: additive"),
        ("y ~ z * x1", {"estimator": "unadjusted"}, "Model: no adjustment"),
        ("y ~ z * x1", {"use_correction": False}, "Standard error: dbHC3, uncorrected"),
        ("y ~ z * x1", {"trim": 0.025}, "winsorized at 2.5% in each tail"),
    ],
)
def test_header_says_what_was_asked_for(formula, options, phrase):
    assert phrase in " ".join(str(ratereg.fit(formula, experiment(), **options)).split())


def test_arms_count_their_clusters_over_all_strata():
    data = pd.read_csv(DATA / "made_up.csv")
    text = str(ratereg.fit("y ~ z_cluster", data, cluster="cluster", strata="block"))
    for arm, rows in data.groupby("z_cluster"):
        assert f"= {arm} ({len(rows)} units in {rows.cluster.nunique()} clusters)" in text


def test_each_unavailable_estimator_has_its_own_reason():
    # OLS has more slopes than rows, and the estimators of totals need clusters of a single arm.
    data = experiment(0, (6, 6), 12)
    covariates = " + ".join(f"x{k}" for k in range(1, 13))
    formula = f"y ~ z * ({covariates})"
    res = ratereg.fit(formula, data, cluster=np.arange(12) % 4, estimator="unadjusted")
    text = " ".join(str(res.summary()).split())
    assert "There are too few clusters for ols." in text
    assert (
        "The estimators lei-ding, cross-fit, loop and ridge cannot be used: the treatment" in text
    )
