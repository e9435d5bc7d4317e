"""One row in the table of estimators is all that a new estimator needs."""

import numpy as np
import pytest
from helpers import experiment, quiet, warned
from numpy.testing import assert_allclose

import ratereg
from ratereg._methods import estimators
from ratereg._regression.least_squares import LeastSquares

FORMULA = "y ~ z * (x1 + x2 + x3)"


class Wary(LeastSquares):
    """Least squares with twice the standard error, which asks for three units only."""

    @staticmethod
    def units_needed(columns, arms, interacted):
        return 0 * columns + 3

    def covariance(self, method, effects):
        cov, fallback = super().covariance(method, effects)
        return 4 * cov, fallback


@pytest.fixture(autouse=True)
def _wary(monkeypatch):
    row = estimators.Estimator("Wary", Wary, estimators.ols, None, "HC2", "normal", ("HC2",))
    monkeypatch.setitem(estimators.ESTIMATORS, "wary", row)


def test_it_has_its_own_error_in_a_fit_and_in_a_simulation():
    res = ratereg.fit(FORMULA, experiment(), estimator="wary")
    assert_allclose(res.bse, 2 * res.using(estimator="ols").bse)
    draws = res.rerandomize(reps=5, seed=0, methods=["ols", "wary"]).draws
    assert_allclose(draws.std_error[5:], 2 * draws.std_error[:5])
    with pytest.raises(ValueError, match="'HC3' is not defined for estimator='wary'"):
        res.using(cov_type="HC3")


@quiet
def test_it_is_in_every_report():
    res = ratereg.fit(FORMULA, experiment())
    error = res.using(estimator="wary").bse["z"]
    assert res.compare().query("estimator == 'wary'").std_error.tolist() == [error]
    assert f"{error:.3f}" in next(s for s in str(res.summary()).splitlines() if "wary" in s)
    shown = ratereg.table(res, layout="estimates").to_frame().iloc[:, 0]
    assert shown["Wary"] == shown["OLS"] and shown["HC2, Wary"] == f"{error:.3f}" != shown["HC2"]


def test_the_units_are_checked_for_the_estimator_that_is_chosen():
    model = ratereg.RegressionAdjustment.from_formula(FORMULA, experiment(0, (20, 4)))
    with pytest.raises(ValueError, match="needs 5 units or more"):
        model.fit()
    res = warned(model.fit, estimator="wary")[0]
    assert res.cov_type == "HC2" and np.isfinite(res.params).all()
    assert list(warned(res.compare)[0].estimator.unique()) == ["unadjusted", "ridge", "wary"]
