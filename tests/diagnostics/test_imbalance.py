"""Covariates that differ between the arms far beyond chance."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import warned
from scipy import stats

import ratereg


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    rows = np.arange(400)
    frame = pd.DataFrame(rng.normal(size=(400, 3)), columns=["y", "x", "u"])
    return frame.assign(z=rows % 2, pair=rows // 2, site=rows // 100)


def imbalances(call, *args, **options):
    return [note for note in warned(call, *args, **options)[1] if "far beyond chance" in note]


@pytest.mark.parametrize("strata", [None, "site", "pair"])
@pytest.mark.parametrize("formula", ["y ~ z + x + m", "y ~ z * (x + m)"])
def test_a_mediator_is_named(data, formula, strata):
    (note,) = imbalances(ratereg.fit, formula, data.assign(m=data.z + data.u), strata=strata)
    assert "the covariate 'm' far" in note


def test_a_dose_that_is_zero_for_all_controls(data):
    data = data.assign(dose=data.z * (1 + data.u**2))
    assert len(imbalances(ratereg.fit, "y ~ z + dose", data)) == 1
    assert len(imbalances(ratereg.fit, "y ~ z + dose", dd.from_pandas(data, 2))) == 1
    assert (
        len(imbalances(ratereg.fit_iv, "y ~ z + dose", data.eval("d = z * (x > 0)"), takeup="d"))
        == 1
    )


@pytest.mark.parametrize(("shift", "warns"), [(0.4, False), (0.6, True)])
def test_the_limit_is_five_standard_errors(data, shift, warns):
    m = data.u - data.u.groupby(data.z).transform("mean") + shift * data.z
    t = stats.ttest_ind(m[data.z == 1], m[data.z == 0]).statistic
    assert (t > 5) == warns
    assert bool(imbalances(ratereg.fit, "y ~ z + m", data.assign(m=m))) == warns


def test_a_covariate_that_clusters_or_cells_share_is_quiet():
    rng = np.random.default_rng(1)
    group = np.arange(4000) // 100
    data = pd.DataFrame({"y": rng.normal(size=4000), "z": group % 2, "group": group})
    data = data.assign(school=group // 2, x=rng.normal(size=40)[group] + rng.normal(0, 0.1, 4000))
    assert len(imbalances(ratereg.fit, "y ~ z + x", data)) == 1
    assert imbalances(ratereg.fit, "y ~ z + x", data, cluster="group") == []
    assert imbalances(ratereg.fit, "y ~ z + x", data, strata="school", slopes="pooled") == []
