"""Terms and names that must give the same fit as a stored column with a plain name."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import quiet, remedies

import ratereg


@pytest.fixture
def data(trial):
    rng = np.random.default_rng(1)
    race = rng.choice(["a", "b", "c", None], 200, p=[0.3, 0.3, 0.3, 0.1])
    return trial.assign(race=race, event=rng.integers(2, size=200), user=np.arange(200) % 100)


@pytest.mark.parametrize("name", ["x.1", "Preg.ended...37.wk", "a.01", "Use.Tob.", "...1", "a.1b"])
def test_a_name_with_dots_needs_no_quotes(data, name):
    expected = ratereg.fit("y ~ z * (x + u)", data).params.item()
    for column, formula in [("y", "{}~z*(x+u)"), ("z", "y ~ {} * (x + u)"), ("x", "y ~ z*({}+u)")]:
        renamed = data.rename(columns={column: name})
        assert ratereg.fit(formula.format(name), renamed).params.item() == pytest.approx(expected)
    assert list(ratereg.fit_many(f"y + {name} ~ z", renamed)) == ["y", name]


def test_a_name_with_dots_as_the_event(data):
    expected = ratereg.fit_survival("w ~ z", data, event="event", horizon=2).params.item()
    renamed = data.rename(columns={"w": "t.1", "event": "e.1"})
    for event in ("e.1", "I(e.1 == 1)"):
        fits = ratereg.fit_many("t.1 ~ z", renamed, event={"t.1": event}, horizon=2)
        assert fits["t.1"].params.item() == pytest.approx(expected)


def test_numbers_and_text_are_not_taken_for_names_with_dots(data):
    data = data.assign(**{"0.5": 9, "x.1": 9, "g": np.where(data.x > 0.5, "x.1", "other")})
    expected = (data.x > 0.5).groupby(data.z).mean().tolist()
    for outcome in ("I(x > 0.5)", "I(g == 'x.1')"):
        assert ratereg.fit(f"{outcome} ~ z", data).arm_means.tolist() == pytest.approx(expected)


@pytest.mark.parametrize(
    "code", ["race.fillna('Missing')", "pd.cut(w, [0, 1, 2, 3])", "race.replace('a', np.nan)"]
)
def test_a_categorical_expression_as_the_outcome(data, code):
    stored = eval(code, {"pd": pd, "np": np, **data})
    shares = pd.crosstab(stored, data.z, normalize="columns")
    fits = ratereg.fit_many(f"C({code}) ~ z", data)
    assert list(fits) == [f"{code}[{level}]" for level in shares.index]
    np.testing.assert_allclose([res.arm_means for res in fits.values()], shares)


def test_a_categorical_outcome_with_a_gap_that_was_not_asked_for(data):
    with pytest.raises(ValueError, match="undefined in rows"):
        ratereg.fit_many("C(pd.cut(w, [1, 2, 3])) ~ z", data)


@pytest.mark.parametrize("one", ["1", 1, "1.0", "I(1)"])
def test_a_denominator_of_one_counts_the_rows(data, one):
    res = ratereg.fit_ratio("y ~ z", data, denominator=one, cluster="user")
    stored = ratereg.fit_ratio("y ~ z", data.assign(n=1), denominator="n", cluster="user")
    np.testing.assert_allclose(res.arm_means, data.groupby("z").y.mean())
    np.testing.assert_allclose(res.bse, stored.bse)


def test_a_denominator_of_one_on_dask(data):
    frame = dd.from_pandas(data, npartitions=2)
    expected = data.groupby("z").y.mean()
    res = ratereg.fit_ratio("y ~ z", frame, denominator="1")
    np.testing.assert_allclose(res.arm_means, expected)
    with pytest.raises(ValueError, match="sum by cluster") as error:
        ratereg.fit_ratio("y ~ z", frame, denominator="1", cluster="user")
    scope = {"data": frame, "ratereg": ratereg}
    exec(remedies(str(error.value))[0], scope)
    np.testing.assert_allclose(scope["res"].arm_means, expected)


@quiet
@pytest.mark.parametrize(
    ("formula", "missing", "stored"),
    [
        ("y.where(w > 0) ~ z + u.where(u < u.mean() + 5 * u.std())", "drop", "y ~ z + u"),
        ("u.where(u < u.mean() + 5 * u.std()) ~ z.where(w > 0)", "indicator", "u ~ z"),
    ],
)
def test_values_that_become_missing_once_other_rows_are_gone(data, formula, missing, stored):
    # The second row is an outlier only after the first has been dropped.
    data.loc[0, ["w", "u"]] = -1, -1000
    data.loc[1, "u"] = 6.5
    res = ratereg.fit(formula, data, missing=missing)
    assert res.nobs == 198
    assert res.params.item() == pytest.approx(ratereg.fit(stored, data[2:]).params.item())


@pytest.mark.parametrize("missing", ["drop", "indicator"])
def test_an_outcome_that_is_missing_in_every_row(data, missing):
    data = data.assign(y=np.nan, x=data.x.where(data.index > 5))
    with pytest.raises(ValueError, match=r"No rows are left.*'y' is missing in 200 rows"):
        ratereg.fit("y ~ z + I(x**2)", data, missing=missing)
