"""The diagnostics against their definitions."""

import numpy as np
import pandas as pd
import pytest
from helpers import experiment, quiet
from literal import Literal
from numpy.testing import assert_allclose

import ratereg

FORMULA = "y ~ z * (x1 + x2 + x3)"


def test_figures_equal_their_definitions():
    data = experiment(3).rename(index="unit {}".format)
    x = data[["x1", "x2", "x3"]]
    res = ratereg.fit(FORMULA, data)
    literal = Literal(data.y, data.z, x)
    figures = res.diagnostics
    kappa = literal.H.max() / 50
    assert_allclose(
        [figures.kappa, figures.kappa_p, figures.kappa2_p_log_p],
        [kappa, 3 * kappa, kappa**2 * 3 * np.log(3)],
    )
    leverage = pd.Series(literal.h, data.index)
    assert_allclose(figures.arms["extrapolation"], literal.sizes * (literal.a**2).sum(1))
    assert_allclose(figures.arms["max_leverage"], leverage.groupby(data.z).max())
    assert_allclose(figures.arms["units_per_parameter"], [30 / 4, 20 / 4])
    pd.testing.assert_series_equal(
        figures.high_leverage["leverage"], leverage.nlargest(5), check_names=False
    )
    assert figures.high_leverage["arm"].equals(data.z[figures.high_leverage.index])
    by_arm = x.groupby(data.z)
    assert_allclose(
        figures.balance["z"], by_arm.mean().diff().iloc[1] / np.sqrt(by_arm.var().mean())
    )
    neyman = (data.y.groupby(data.z).var() / literal.sizes).sum()
    assert_allclose(figures.variance_ratio, res.bse**2 / neyman)
    text = str(figures)
    assert max(map(len, text.splitlines())) <= 80 and leverage.idxmax() in text.replace(
        "\n" + " " * 18, " "
    )


COVARIATES = ["x1", "x2", "x3"]


@pytest.fixture
def stratified():
    """Two strata that differ in size, in the arms' shares and in the covariates' level."""
    first = experiment(0, (40, 12, 14))
    second = experiment(1, (10, 20, 9))
    return pd.concat([first.assign(s=0), second.assign(s=1, x1=second.x1 + 10)], ignore_index=True)


@quiet
def test_balance_compares_within_strata(stratified):
    """Against pandas' means in each cell, and its variances in each arm."""
    data = stratified
    means = data.groupby(["z", "s"])[COVARIATES].mean()
    variances = data.groupby("z")[COVARIATES].var()
    shares = data.groupby("s").size() / len(data)
    balance = ratereg.fit(FORMULA, data, strata="s").diagnostics.balance
    for arm in (1, 2):
        difference = shares @ (means.loc[arm] - means.loc[0])
        assert_allclose(balance[f"z[T.{arm}]"], difference / variances.loc[[0, arm]].mean() ** 0.5)


@quiet
def test_figures_over_strata_equal_the_literal_ones(stratified):
    figures = ratereg.fit(FORMULA, stratified, strata="s").diagnostics
    parts = [Literal(rows.y, rows.z, rows[COVARIATES]) for _, rows in stratified.groupby("s")]
    assert_allclose(figures.kappa, max(part.H.max() / part.n for part in parts))
    assert_allclose(figures.arms["units_per_parameter"], np.array([50, 32, 23]) / 8)
    leverage = pd.Series(np.concatenate([part.h for part in parts]))
    assert_allclose(figures.arms["max_leverage"], leverage.groupby(stratified.z).max())
    adjusted = sum(part.n**2 * (part.a**2).sum(1) for part in parts)
    unadjusted = sum(part.n**2 / part.sizes for part in parts)
    assert_allclose(figures.arms["extrapolation"], adjusted / unadjusted)


@quiet
@pytest.mark.parametrize(("strata", "parameters"), [(None, 3 + 3), ("s", 2 * (3 + 3))])
def test_additive_arms_share_their_parameters(stratified, strata, parameters):
    """Each stratum has three intercepts and three slopes."""
    figures = ratereg.fit("y ~ z + x1 + x2 + x3", stratified, strata=strata).diagnostics
    assert_allclose(figures.arms["units_per_parameter"], len(stratified) / parameters)


@quiet
def test_every_row_of_leverage_one_is_listed():
    data = experiment().assign(g=lambda d: np.minimum(d.index, 7))
    listed = ratereg.fit("y ~ z + C(g)", data).diagnostics.high_leverage
    assert listed.index.tolist() == list(range(7))


def test_the_unadjusted_estimator_gains_nothing_on_itself():
    res = ratereg.fit(FORMULA, experiment(), estimator="unadjusted", cov_type="HC0")
    assert_allclose(res.diagnostics.variance_ratio, 1)


@quiet
def test_text_gives_the_gain_and_the_worst_balance_first():
    data = experiment()
    data = data.assign(x1=data.x1 + data.z, x3=data.x3 - 2 * data.z)
    figures = ratereg.fit(FORMULA, data).diagnostics
    text = str(figures)
    assert f"{1 - figures.variance_ratio['z']:.1%} lower than unadjusted" in text
    shown = [line.split()[0] for line in text.splitlines() if line.startswith("x")]
    assert shown == figures.balance["z"].abs().nlargest(3).index.tolist()
