"""Pooled slopes of a covariate that, without one stratum, is constant in an arm."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same, assignments, blocks, quiet, study
from literal_designs import LiteralPooled, stratified
from numpy.testing import assert_allclose

import ratereg

pytestmark = quiet


def pooled(formula, data, **options):
    return ratereg.fit(formula, data, strata="s", slopes="pooled", **options)


@pytest.fixture
def rare():
    """All controls with the trait are in one stratum."""
    data = blocks((20, 21), (25, 22), (18, 19), (30, 28))
    trait = (data.index % 9 == 0) & ((data.z == 1) | (data.s == "s0"))
    return data.assign(trait=trait * 1.0)


def test_the_trial_with_all_hypertensive_controls_in_one_clinic():
    """statsmodels' HC2 for the same regression is 47.9, and so is the SD over re-randomizations."""
    data = study("opt.csv").dropna(subset="Birthweight").rename(columns={"Clinic": "s"})
    res = pooled("Birthweight ~ Group * Hypertension", data)
    data["h"] = data.Hypertension.str.startswith("Y") - data.Hypertension.str.startswith("Y").mean()
    expected = smf.ols("Birthweight ~ Group * h + s", data).fit(cov_type="HC2")
    assert_allclose(res.bse, expected.bse["Group[T.T]"], rtol=0.01)


def test_a_rare_trait_does_not_inflate_the_standard_error(rare):
    for estimator in ("ols", "loop"):
        fits = (
            pooled(f, rare, estimator=estimator) for f in ("y ~ z * (x1 + trait)", "y ~ z * x1")
        )
        assert_allclose(*(res.bse for res in fits), rtol=0.05)


def test_the_coding_of_the_trait_does_not_matter(rare):
    res = pooled("y ~ z * (x1 + trait)", rare)
    for other in ("x1 + I(1 - trait)", "I(x1 + 5 * trait) + I(x1 - trait)"):
        assert_same(pooled(f"y ~ z * ({other})", rare), res, ridge=False)


def test_a_covariate_that_varies_between_cells_keeps_its_slope(rare):
    """As a teacher's experience does, when each arm of a school has one class."""
    data = blocks(*[(5, 6)] * 12)
    data["t"] = data.groupby(["s", "z"]).x2.transform("first")
    variance = stratified(data, LiteralPooled(data, ["x1", "t"], True).r, np.array([-1, 1]))[1]
    assert_allclose(pooled("y ~ z * (x1 + t)", data).bse ** 2, variance)


def test_shifting_the_outcome_of_clusters_changes_nothing(rare):
    data = rare.loc[rare.index.repeat(1 + rare.index % 3)].rename_axis("c").reset_index()
    fits = (
        pooled(f"{y} ~ z * trait", data, cluster="c", estimator="loop") for y in ("y", "I(y + 99)")
    )
    assert_allclose(*([res.params, res.bse] for res in fits), rtol=1e-8)


@pytest.mark.slow
def test_loop_stays_unbiased_by_enumeration():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"s": np.repeat([0, 1], 6), "trait": np.isin(range(12), [0, 6]) * 1.0})
    outcomes = rng.normal(size=(2, 12)) + np.outer([1, 4], data.trait)
    estimates, ruled = [], 0
    for halves in itertools.product(assignments((3, 3)), repeat=2):
        z = np.concatenate(halves)
        res = pooled("y ~ z * trait", data.assign(z=z, y=outcomes[z, range(12)]), estimator="loop")
        estimates.append(res.params["z"])
        ruled += res._fitted.regression.degenerate()["collinear"].any()
    assert ruled
    assert_allclose(np.mean(estimates), np.diff(outcomes.mean(1)), rtol=1e-10)
