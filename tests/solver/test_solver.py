"""Digits and memory."""

import subprocess
import sys
import tracemalloc
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from helpers import experiment, quiet, warned
from numpy.testing import assert_allclose

import ratereg
from ratereg import solver


def exact_solve(matrix, right):
    rows = np.hstack([matrix, right])
    for k in range(len(rows)):
        rows[k] = rows[k] / rows[k, k]
        for other in set(range(len(rows))) - {k}:
            rows[other] = rows[other] - rows[other, k] * rows[k]
    return rows[:, len(rows) :]


def exact_fit(y, z, x):
    """OLS, cross-fit and the HC3 variance in rational arithmetic, from the same floats."""
    rational = np.vectorize(Fraction, otypes=[object])
    y, x = rational(y), rational(x)
    x = np.column_stack([rational(np.ones(len(y))), x - x.sum(0) / len(y)])
    ols = cross_fit = variance = 0
    for sign, own in ((-1, z == 0), (1, z == 1)):
        solve = exact_solve(x[own].T @ x[own], x[own].T)
        beta = solve @ y[own]
        loo = (y[own] - x[own] @ beta) / (1 - (x[own] * solve.T).sum(1))
        ols += sign * beta[0]
        cross_fit += sign * (beta[0] + Fraction(int((~own).sum()), len(y)) * loo.sum() / len(loo))
        variance += ((solve[0] * loo) ** 2).sum()
    return float(ols), float(cross_fit), float(variance) ** 0.5


@quiet
@pytest.mark.parametrize("gap", [1e-3, 1e-5, 1e-7, 1e-9])
def test_nearly_collinear_covariates(gap):
    """QR loses digits like the condition number; the normal equations, like its square."""
    data = experiment(4, (24, 16))
    data["x2"] = data.x1 + gap * data.x2
    x = data[["x1", "x2", "x3"]].to_numpy()
    res = ratereg.RegressionAdjustment(data.y, data.z, x).fit(cov_type="HC3")
    ours = [res.using(estimator="ols").params.iloc[0], res.params.iloc[0], res.bse.iloc[0]]
    assert_allclose(ours, exact_fit(data.y.to_numpy(), data.z.to_numpy(), x), rtol=1e-15 / gap)


@quiet
@pytest.mark.parametrize("gap", [1, 0.2, 0.1, 0.03, 1e-3, 1e-7])
def test_cross_products_are_used_only_where_they_keep_the_digits(gap, monkeypatch):
    monkeypatch.setattr(solver, "_MIN_CHOLESKY_COST", 0)
    data = experiment(4, (24, 16))
    data["x2"] = data.x1 + gap * data.x2
    x = data[["x1", "x2", "x3"]].to_numpy()
    res = ratereg.RegressionAdjustment(data.y, data.z, x).fit(cov_type="HC3")
    assert (solver._r_by_cholesky(res.model._sample.rows) is None) == (gap < 0.1)
    expected = exact_fit(data.y.to_numpy(), data.z.to_numpy(), x)[1:]
    assert_allclose([res.params.iloc[0], res.bse.iloc[0]], expected, rtol=max(1e-12, 1e-15 / gap))


def test_powers_of_a_year():
    data = experiment(5, (40, 30))
    year = 1990.0 + data.index % 30
    x = np.column_stack([year, year**2, year**3])
    res = ratereg.RegressionAdjustment(data.y, data.z, x).fit(cov_type="HC3")
    assert_allclose(
        [res.params.iloc[0], res.bse.iloc[0]],
        exact_fit(data.y.to_numpy(), data.z.to_numpy(), x)[1:],
        rtol=1e-9,
    )


@pytest.mark.parametrize("offset", [0, 100])
def test_a_total_in_single_precision_is_reported(offset):
    data = experiment().eval(f"x1 = x1 + {offset}").astype("float32")
    _, notes = warned(
        ratereg.fit, "y ~ z * (x1 + x2 + total)", data.assign(total=data.x1 + data.x2)
    )
    assert "'total' is nearly collinear" in notes[0]


def test_an_outcome_far_from_zero_keeps_its_digits(base):
    res = ratereg.fit("y ~ z * x", base.assign(y=base.y + 1e14))
    clean = ratereg.fit("y ~ z * x", base)
    assert_allclose([res.params, res.bse], [clean.params, clean.bse], rtol=1e-12)


def peak(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.slow
@pytest.mark.parametrize("operator", ["*", "+"])
def test_memory_is_linear_in_the_rows(operator):
    def everything(n):
        data = experiment(0, (n // 2, n // 2), p=5)
        formula = f"y ~ z {operator} (x1 + x2 + x3 + x4 + x5)"

        def call():
            table = ratereg.fit(formula, data, dist="satterthwaite").compare()
            assert np.isfinite(table.select_dtypes("number")).all(axis=None)

        return peak(call)

    everything(1000)
    small, large = everything(50_000), everything(200_000)
    assert large < 4.2 * small
    assert large < 200_000 * 8 * 20


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32", "Float64"])
def test_the_covariates_are_copied_once(dtype):
    n, p = 300_000, 30
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, p))).add_prefix("x").astype(dtype)
    formula = f"y ~ z * ({' + '.join(data.columns)})"
    data = data.assign(y=np.append(np.nan, rng.normal(size=n - 1)), z=rng.integers(2, size=n))
    ratereg.fit(formula, data.head(1000))
    assert peak(lambda: ratereg.fit(formula, data)) < 1.5 * n * p * 8


@pytest.mark.slow
def test_a_large_fit_while_the_interpreter_exits():
    code = """
import atexit, numpy as np, pandas as pd, ratereg
x = np.random.default_rng(0).normal(size=300_000)
data = pd.DataFrame({"z": np.arange(len(x)) % 2, "x": x, "y": np.sin(x)})
show = lambda: print(ratereg.fit("y ~ z * x", data).params["z"].round(12))
show()
atexit.register(show)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    before, after = done.stdout.split()
    assert before == after and not done.stderr


@pytest.mark.slow
def test_more_columns_than_rows_need_no_gram_matrix(monkeypatch):
    monkeypatch.setattr(ratereg.solver, "_r_by_cholesky", pytest.fail)
    rng = np.random.default_rng(0)
    y, x = rng.normal(size=100), rng.normal(size=(100, 900))
    model = ratereg.RegressionAdjustment(y, np.arange(100) % 2, x)
    assert np.isfinite(model.fit(estimator="ridge").bse).all()
