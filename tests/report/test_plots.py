"""The plots show the results' own numbers."""

import numpy as np
import pytest
from helpers import ESTIMATORS, experiment
from literal import Literal
from matplotlib import pyplot
from numpy.testing import assert_allclose

import ratereg


@pytest.fixture
def res():
    return ratereg.fit("y ~ z * (x1 + x2)", experiment())


def test_estimates(res):
    ax = pyplot.subplots()[1]
    assert res.plot_estimates(alpha=0.1, ax=ax) is ax
    views = [res.using(estimator=name) for name in [*ESTIMATORS, "ridge"]]
    assert_allclose(ax.lines[0].get_xdata(), [view.params["z"] for view in views])
    assert_allclose(
        np.array(ax.collections[0].get_segments())[..., 0],
        [view.conf_int(0.1).loc["z"] for view in views],
    )
    assert "90%" in ax.get_xlabel()


def test_estimates_across_fits(res):
    additive = ratereg.fit("y ~ z + x1", experiment())
    ax = ratereg.plot_estimates({"_one": res, r"$\bad$": additive})
    ax.figure.canvas.draw()
    assert [text.get_text() for text in ax.get_legend().texts] == ["_one", r"\$\bad\$"]
    assert np.isfinite(ax.lines[1].get_xdata()).sum() == 3
    ax = ratereg.plot_estimates({"a": res, "b": additive}, estimators="ols")
    assert [label.get_text() for label in ax.get_yticklabels()] == ["a", "b"]
    assert ax.lines[0].get_xdata()[1] == additive.params["z"]


def test_leverage(res):
    data = experiment()
    literal = Literal(data.y, data.z, data[["x1", "x2"]])
    for arm, line in enumerate(res.plot_leverage().lines[:2]):
        assert_allclose(line.get_data(), [literal.h[data.z == arm], literal.e[data.z == arm]])


def test_balance(res):
    ax = res.plot_balance()
    assert_allclose(ax.lines[0].get_xdata(), res.diagnostics.balance["z"])
    assert [label.get_text() for label in ax.get_yticklabels()] == ["x1", "x2"]
    with pytest.raises(ValueError, match="no covariates"):
        ratereg.fit("y ~ z", experiment()).plot_balance()


def test_simulation(res):
    sim = res.rerandomize(reps=100, seed=0)
    assert_allclose(sim.plot().lines[0].get_xdata(), sim.table["bias"])


def test_each_effect_has_its_own_points():
    res = ratereg.fit("y ~ z + x1", experiment(0, (30, 20, 20)))
    names = ["cma", "unadjusted"]
    points = [line.get_xdata() for line in res.plot_estimates(estimators=names).lines[:2]]
    assert_allclose(np.transpose(points), [res.using(estimator=name).params for name in names])


def test_unadjusted_leverage_is_one_over_the_arms_size(res):
    lines = res.using(estimator="unadjusted").plot_leverage().lines
    assert_allclose(lines[0].get_xdata(), 1 / 30)
    assert_allclose(lines[1].get_xdata(), 1 / 20)


def test_balance_takes_labels(res):
    ax = res.plot_balance(labels={"x1": "Age"})
    assert [label.get_text() for label in ax.get_yticklabels()] == ["Age", "x2"]


def test_simulation_shows_the_middle_95_percent(res):
    """Against pandas' quantiles of the draws."""
    sim = res.rerandomize(reps=100, seed=0, methods="ols")
    expected = (sim.draws.estimate - res.params["z"]).quantile([0.025, 0.975])
    assert_allclose(sim.plot().collections[0].get_segments()[0][:, 0], expected)
