"""The closed forms against the literal ones of literal.py."""

from fractions import Fraction

import numpy as np
import pytest
from helpers import COV_TYPES, ESTIMATORS, assert_same, experiment, quiet, warned
from literal import Literal
from numpy.testing import assert_allclose

import ratereg
from ratereg._base import sorted_rows

pytestmark = quiet


def case(name):
    data = experiment(1, (22, 14, 12) if "three" in name else (26, 14))
    control, treated = np.flatnonzero(data.z == 0), np.flatnonzero(data.z == 1)
    if "flat" in name:
        data["x3"] = data.index.isin(control[:3]) * 1.0
    if "alone" in name:
        data["x2"] = data.index.isin([*control[2:6], treated[0]]) * 1.0
    if "redundant" in name:
        data["x2"] = 3 * data.x1 - 2
    return data


CASES = ["two", "three", "flat", "alone", "flat alone three", "redundant", "redundant flat"]


@pytest.mark.slow
@pytest.mark.parametrize("interacted", [True, False])
@pytest.mark.parametrize("name", CASES)
def test_every_method(name, interacted):
    data = case(name)
    x = data[["x1", "x2", "x3"]]
    literal, bare = Literal(data.y, data.z, x, interacted), Literal(data.y, data.z, x.iloc[:, :0])
    res = ratereg.RegressionAdjustment(data.y, data.z, x, interacted=interacted).fit(
        dist="satterthwaite"
    )
    table = res.compare().query("estimator != 'ridge'")
    assert len(table) == (7 * 11 if interacted else 3 * 6) * (literal.arms - 1)
    for row in table.itertuples():
        k = list(res.params.index).index(row.term)
        contrast = np.eye(literal.arms)[k + 1] - np.eye(literal.arms)[0]
        model = bare if row.estimator == "unadjusted" else literal
        estimate = literal.effects(row.estimator)[k]
        assert_allclose(row.estimate, estimate, rtol=1e-10)
        assert_allclose(row.bias_correction, estimate - literal.effects("ols")[k], atol=1e-10)
        assert_allclose(
            row.std_error**2, model.variance(row.cov_type, contrast, row.estimator), rtol=1e-10
        )
        assert_allclose(row.df, model.df(row.cov_type, contrast), rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("interacted", [True, False])
@pytest.mark.parametrize("p", [20, 45])
def test_blocks_large_enough_for_scipys_blas(p, interacted):
    data = experiment(2, (1300, 200), p)
    data["x3"] = data.index.isin(np.flatnonzero(data.z == 0)[:9]) * 1.0
    x = data.filter(like="x")
    res = ratereg.RegressionAdjustment(data.y, data.z, x, interacted=interacted).fit(
        estimator="cma"
    )
    literal, contrast = Literal(data.y, data.z, x, interacted), np.array([-1, 1])
    expected = [
        literal.effects("cma")[0],
        literal.variance("BC-HC2", contrast, "cma"),
        literal.df("HC2", contrast),
    ]
    assert_allclose([res.params["z"], res.bse["z"] ** 2, res.df["z"]], expected, rtol=1e-9)


@pytest.mark.parametrize("cov_type", COV_TYPES)
def test_use_correction(cov_type):
    data = case("two")
    res = ratereg.fit(
        "y ~ z * (x1 + x2)", data, estimator="ols", cov_type=cov_type, use_correction=False
    )
    literal = Literal(data.y, data.z, data[["x1", "x2"]])
    assert_allclose(res.bse**2, literal.variance(cov_type, np.array([-1, 1]), correction=False))


@pytest.mark.parametrize(
    ("operator", "cov_type"),
    [("*", "dbHC3"), ("*", "BC-HC2"), ("*", "LD-HC1"), ("+", "HC3"), ("+", "BC-HC2")],
)
def test_any_contrast_of_three_arms(operator, cov_type):
    data = case("three")
    res = ratereg.fit(f"y ~ z {operator} (x1 + x2)", data, estimator="cma", cov_type=cov_type)
    literal = Literal(data.y, data.z, data[["x1", "x2"]], operator == "*")
    test = res.t_test("z[T.1] = z[T.2], z[T.1] + 3 * z[T.2] = 2")
    for k, contrast in enumerate(np.array([[0, 1, -1], [-4, 1, 3]])):
        assert_allclose(test.sd[k] ** 2, literal.variance(cov_type, contrast, "cma"))
        assert_allclose(test.df_denom[k], literal.df(cov_type, contrast))
    assert_allclose(test.tvalue[1], (literal.effects("cma") @ [1, 3] - 2) / test.sd[1])


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_arm_means(estimator):
    data = case("three")
    literal = Literal(data.y, data.z, data[["x1", "x2"]])
    res = ratereg.fit("y ~ z * (x1 + x2)", data, estimator=estimator)
    assert_allclose(res.arm_means, [literal.arm_mean(estimator, t) for t in range(3)])


def test_dbhc3_gives_way_when_not_positive():
    z = np.array([1] * 4 + [0] * 36)
    x = np.append([6, -6, 5.5, -5], np.linspace(-0.3, 0.3, 36))
    rng = np.random.default_rng(0)
    for _ in range(200):
        w, y = (
            np.column_stack([x * rng.normal(size=40), x * rng.normal(size=40)]),
            rng.normal(size=40) * (0.01 + z),
        )
        literal = Literal(y, z, w)
        if literal.variance("dbHC3", np.array([-1, 1])) < 0:
            break
    res, _ = warned(ratereg.RegressionAdjustment(y, z, w).fit)
    assert any("LD-HC3 is used in its place" in note for note in res.notes)
    assert_allclose(res.bse**2, literal.variance("LD-HC3", np.array([-1, 1])))
    assert "LD-HC3" in str(ratereg.table(res))


@pytest.mark.parametrize("gap", [1e-3, 1e-5, 1e-7])
def test_satterthwaite_df_at_leverage_near_one(gap):
    """Against exact rational arithmetic; the textbook sum of traces loses every digit here."""
    far = round(3 / gap**0.5)
    arms = [[-2, -1, 0, 1, 2, far], [-3, -1, 0, 2, 3, -far]]
    first = second = 0
    for arm in arms:
        mean = Fraction(sum(arm), 6)
        ss = sum((v - mean) ** 2 for v in arm)
        hat = [[Fraction(1, 6) + (u - mean) * (v - mean) / ss for v in arm] for u in arm]
        k = [1 / (1 - hat[i][i]) ** 2 for i in range(6)]
        first += sum(k[i] * (1 - hat[i][i]) for i in range(6))
        second += sum(k[i] * k[j] * ((i == j) - hat[i][j]) ** 2 for i in range(6) for j in range(6))
    model = ratereg.RegressionAdjustment(np.sin(np.arange(12)), [0] * 6 + [1] * 6, np.ravel(arms))
    assert_allclose(
        model.fit(cov_type="LD-HC3", dist="satterthwaite").df, float(first**2 / second), rtol=1e-7
    )


@pytest.mark.parametrize("operator", ["*", "+"])
def test_block_size_changes_nothing(operator, monkeypatch):
    data, formula = case("flat alone three"), f"y ~ z {operator} (x1 + x2 + x3)"
    whole = ratereg.fit(formula, data, dist="satterthwaite")
    whole.compare()
    monkeypatch.setattr(sorted_rows, "block_rows", lambda columns: 3)
    assert_same(ratereg.fit(formula, data, dist="satterthwaite"), whole)
