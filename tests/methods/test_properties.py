"""What must not change the results."""

import numpy as np
import pytest
from helpers import assert_same, experiment, quiet
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ratereg

pytestmark = quiet

COLUMNS = ["x1", "x2", "x3"]
seeds = st.integers(0, 2**32 - 1)


@st.composite
def experiments(draw, arms=(2, 3)):
    sizes = draw(st.lists(st.integers(9, 25), min_size=arms[0], max_size=arms[1]))
    data = experiment(draw(seeds), sizes)
    if draw(st.booleans()):
        # A rare dummy, which makes some arm collinear or gives a unit leverage one.
        data["x3"] = (data.index < 2) * 1.0
    return data, f"y ~ z {draw(st.sampled_from('*+'))} (x1 + x2 + x3)"


def fit(formula, data, **options):
    return ratereg.fit(formula, data, dist="satterthwaite", **options)


@pytest.mark.slow
@given(experiments(), seeds)
def test_row_order(case, seed):
    data, formula = case
    shuffled = fit(formula, data.sample(frac=1, random_state=seed))
    res = fit(formula, data)
    assert_same(shuffled, res)
    assert_allclose(shuffled.resid.sort_index(), res.resid, atol=1e-9)


@pytest.mark.slow
@given(experiments(), seeds)
def test_invertible_linear_change_of_covariates(case, seed):
    data, formula = case
    rng = np.random.default_rng(seed)
    left, right = np.linalg.qr(rng.normal(size=(2, 3, 3)))[0]
    matrix = left * rng.uniform(0.1, 10, 3) @ right
    changed = data.copy()
    changed[COLUMNS] = (
        data[COLUMNS].to_numpy() @ matrix + rng.normal(size=3) * 100
    ) * 10 ** rng.uniform(-12, 12, 3)
    assert_same(fit(formula, changed), fit(formula, data), rtol=1e-7, ridge=False)


@pytest.mark.slow
@given(experiments(), st.floats(-1e3, 1e3), st.floats(-8, 8), st.sampled_from([-1, 1]))
def test_shifting_and_scaling_the_outcome(case, shift, exponent, sign):
    data, formula = case
    scale = sign * 10**exponent
    before = fit(formula, data).compare()
    scaled = fit(formula, data.assign(y=data.y * scale)).compare()
    shifted = fit(formula, data.assign(y=data.y + shift)).compare()
    assert_allclose(scaled.estimate / scale, before.estimate, rtol=1e-9)
    assert_allclose(scaled.std_error / abs(scale), before.std_error, rtol=1e-9)
    assert_allclose(scaled.df, before.df, rtol=1e-9)
    steady = before.estimator != "cmo"
    for column in ("estimate", "std_error", "df"):
        assert_allclose(shifted[column][steady], before[column][steady], rtol=1e-8)


def test_cmo_depends_on_the_origin_of_the_outcome():
    data = experiment()
    before, after = (
        ratereg.fit("y ~ z * x1", d, estimator="cmo") for d in (data, data.assign(y=data.y + 100))
    )
    assert abs(after.params - before.params).iloc[0] > 0.1


@pytest.mark.slow
@given(experiments(arms=(2, 2)))
def test_swapping_arms(case):
    data, formula = case
    before = fit(formula, data).compare()
    for after in (fit(formula, data.assign(z=1 - data.z)), fit(formula, data, control=1)):
        after = after.compare()
        assert_allclose(after.estimate, -before.estimate, rtol=1e-9)
        assert_allclose(after.df, before.df, rtol=1e-9)
        # BC-HC2 and BC-HC3 shift the treated arm's residuals, so they depend on which that is.
        symmetric = ~before.cov_type.str.startswith("BC")
        assert_allclose(after.std_error[symmetric], before.std_error[symmetric], rtol=1e-9)
