"""Properties that hold for any experiment and any combination of options."""

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import assert_same, quiet
from numpy.testing import assert_allclose
from random_cases import SEEDS, attempt, random_case

import ratereg

pytestmark = [quiet, pytest.mark.parametrize("seed", SEEDS)]


def numbers(res):
    return np.column_stack([res.params, res.bse, res.conf_int(), res.pvalues])


def assert_same_outcome(first, second, same_text=True):
    """Both calls were refused, or both gave the same numbers; and their messages agree."""
    (a, a_messages), (b, b_messages) = first, second
    assert (a is None) == (b is None), (a_messages, b_messages)
    assert a_messages == b_messages if same_text else len(a_messages) == len(b_messages)
    if a is not None:
        assert (a.nobs, a.n_dropped) == (b.nobs, b.n_dropped)
        assert_allclose(numbers(a), numbers(b), rtol=1e-7, atol=1e-9)


def some_results(seed):
    """Results of every kind that the case allows, with the fits of two other cases."""
    case = random_case(seed)
    fits = [random_case(seed + 1000 * k).fit()[0] for k in range(3)]
    iv = attempt(ratereg.fit_iv, f"y ~ {case.right_side}", case.data, takeup="took", **case.options)
    ratios = [attempt(fits[0].relative, kind)[0] for kind in ("ratio", "odds") if fits[0]]
    results = [res for res in (*fits, iv[0], *ratios) if res is not None]
    return results or [ratereg.fit("y2 ~ z", case.data)]


def is_ratio(res):
    return type(res).__name__ == "RelativeEffects"


def figures(cells):
    """The numbers in some cells of a table, in reading order."""
    text = " ".join(np.ravel(cells)).replace("<", "").translate(str.maketrans("", "", "()[],*–"))
    return [float(word) for word in text.split()]


def finite(values):
    return [value for value in np.ravel(values) if np.isfinite(value)]


@pytest.mark.slow
def test_a_regression_table_shows_each_fit(seed):
    results = some_results(seed)
    shown = ratereg.table(results, below="ci", digits=8, stats=["N"]).to_frame()
    shown = shown.drop(["Control arm", "Measure"], errors="ignore")
    assert shown.shape[1] == len(results)
    for k, res in enumerate(results):
        expected = [*finite(numbers(res)[:, [0, 2, 3]]), res.nobs]
        assert_allclose(figures(shown.iloc[:, k]), expected, atol=1e-8)


@pytest.mark.slow
def test_an_outcomes_table_shows_each_fit(seed):
    results = some_results(seed)
    named = {f"fit {k}": res for k, res in enumerate(results)}
    shown = ratereg.table(named, layout="outcomes", digits=8, stats=["N"]).to_frame()
    # If the arms have rows, each belongs to the fit above it.
    owner = shown.index.to_series().where(shown.index.str.startswith("fit")).ffill()
    for name, res in named.items():
        found = np.array(figures(shown[owner.str.startswith(name).to_numpy()]))
        spread = res.conf_int() if is_ratio(res) else res.bse
        for value in [*finite(res.params), *finite(spread), res.nobs]:
            assert np.abs(found - value).min() < 1e-8


@pytest.mark.slow
def test_a_forest_plot_shows_each_fit(seed):
    results = [res for res in some_results(seed) if not is_ratio(res)]
    ax = ratereg.plot_estimates({f"fit {k}": res for k, res in enumerate(results)})
    points = np.concatenate([line.get_xdata() for ax in ax.figure.axes for line in ax.lines[:-1]])
    drawn = [lines for panel in ax.figure.axes for lines in panel.collections]
    bars = [end[0] for lines in drawn for bar in lines.get_segments() for end in bar]
    plt.close(ax.figure)
    expected = np.vstack([numbers(res) for res in results])
    # Fits of one outcome are drawn under the other estimators too.
    assert set(expected[:, 0]) <= set(points) and set(finite(expected[:, 2:4])) <= set(bars)


@pytest.mark.slow
def test_a_balance_table_shows_each_sample(seed):
    case = random_case(seed)._replace(right_side="z + x1")
    options = {k: v for k, v in case.options.items() if k in ("strata", "cluster", "weights")}
    data = case.data.assign(half=case.data.x1.where(case.data.c % 12 < 6))
    fits, expected = [], []
    for changed in (options, {}, {"weights": "w"}):
        for rows in (data, data.dropna(subset="half")):
            res, check = (
                attempt(ratereg.fit, f, rows, **changed)[0] for f in ("y2 ~ z + x1", "x1 ~ z")
            )
            if res and check:
                fits.append(res)
                expected.append(np.ravel([check.params, check.bse], "F"))
    shown = ratereg.table(fits, layout="balance", digits=8).to_frame()
    found = np.array([figures(row[-2 * len(fits[0].params) :]) for row in shown.loc[["x1"]].values])
    assert all(np.abs(found - row).max(1).min() < 1e-8 for row in expected)


@pytest.mark.slow
def test_each_entry_of_fit_many_is_its_own_fit(seed):
    case = random_case(seed)
    formula = f"y + y2 ~ {case.right_side}"
    many, _ = attempt(ratereg.fit_many, formula, case.data, by="g", **case.options)
    for group, rows in case.data.groupby("g"):
        for outcome in ("y", "y2"):
            res, entry = case.fit(outcome, data=rows)[0], (many or {}).get((outcome, group))
            assert_same_outcome(*((r, r and r.notes) for r in (entry, res)))


@pytest.mark.slow
def test_dask_agrees_with_pandas(seed):
    case = random_case(seed, clusters=False)
    in_memory, on_dask = case.fit(), case.fit(data=dd.from_pandas(case.data, 1 + seed % 7))
    if "the rows must be in memory" in "".join(on_dask[1]):
        assert "weights" in case.options and case.options["estimator"] not in ("ols", "unadjusted")
        return
    # With weights, the advice of a warning can name estimators that Dask lacks.
    assert_same_outcome(in_memory, on_dask, same_text="weights" not in case.options)
    for kind in ("ratio", "odds") if in_memory[0] else ():
        ratios = [attempt(res.relative, kind) for res, _ in (in_memory, on_dask)]
        assert_same_outcome(*ratios, same_text=ratios[0][0] and "weights" not in case.options)


@pytest.mark.slow
def test_the_index_and_the_order_of_the_rows_do_not_matter(seed):
    case = random_case(seed)
    shuffled = case.data.sample(frac=1, random_state=seed)
    index = [shuffled.index // 3, shuffled.k, [shuffled.k, shuffled.s], shuffled.x2][seed % 4]
    original, changed = case.fit(), case.fit(data=shuffled.set_index(index))
    assert_same_outcome(original, changed, same_text=False)
    if original[0]:
        assert_same(original[0], changed[0], rtol=1e-7)


@pytest.mark.slow
def test_the_scales_of_the_outcome_and_the_weights_do_not_matter(seed):
    case, (y_scale, w_scale) = (
        random_case(seed),
        10 ** np.random.default_rng(seed).uniform(-30, 30, 2),
    )
    res, messages = case.fit()
    scaled, scaled_messages = case.fit(
        data=case.data.assign(y=case.data.y * y_scale, w=case.data.w * w_scale)
    )
    assert len(messages) == len(scaled_messages) and (res is None) == (scaled is None)
    if res:
        units = [y_scale] * 4 + [1]
        assert_allclose(numbers(scaled) / units, numbers(res), rtol=1e-7, atol=1e-9)
        assert_allclose(scaled.compare().estimate / y_scale, res.compare().estimate, 1e-7, 1e-9)
