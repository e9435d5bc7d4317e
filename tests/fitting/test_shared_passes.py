"""Outcomes that share their passes over the rows get the numbers of their own fits."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import assert_same, experiment, quiet
from numpy.testing import assert_allclose

import ratereg
from ratereg._base import cell_order, sorted_rows
from ratereg._fitting import shared_passes
from ratereg._resampling import execution

OUTCOMES = "y + tiny + far + event + total + copy + constant + exact + gappy + gappy2"


@pytest.fixture
def data(made_up):
    d, other = made_up, np.sin(7 * made_up.y) ** 3
    d = d.assign(tiny=other * 1e-120, far=1e7 + other, event=d.y > 4, total=d.y + other, copy=d.y)
    d = d.assign(
        constant=0.1, exact=1 + 2 * d.x1, gappy=other.drop([1, 8]), gappy2=d.y.drop([1, 8])
    )
    # A dummy of one row has leverage one in its arm, and is constant in the other.
    return d.assign(rare=d.index == 5, twice=2 * d.x1)


SETTINGS = [
    ("z", {"dist": "skew"}),
    ("z", {"weights": "w", "strata": "block"}),
    ("z_pair", {"strata": "pair", "incomplete_strata": "drop"}),
    ("arm * (x1 + x2)", {}),
    ("z * (x1 + rare + twice)", {"estimator": "loop", "dist": "skew"}),
    ("z * x1", {"estimator": "cma", "strata": "block"}),
    ("arm + x1 + bs(x2, 3)", {"weights": "w"}),
    ("z * x1", {"estimator": "ridge"}),
    ("z_pair + x1", {"strata": "pair", "incomplete_strata": "drop"}),
    ("z_cluster * x1", {"cluster": "cluster"}),
    ("z_cluster * x1", {"cluster": "cluster", "estimator": "loop"}),
]


@pytest.mark.slow
@quiet
@pytest.mark.parametrize(("right", "options"), SETTINGS)
def test_each_outcome_equals_its_own_fit(data, right, options, monkeypatch):
    monkeypatch.setattr(shared_passes, "_MAX_OUTCOMES", 7)
    for outcome, res in ratereg.fit_many(f"{OUTCOMES} ~ {right}", data, **options).items():
        alone = ratereg.fit(f"{outcome} ~ {right}", data, **options)
        assert res.notes == alone.notes and (res.bse == 0).equals(alone.bse == 0)
        if alone.bse.all():
            assert_allclose(res.conf_int(), alone.conf_int(), rtol=1e-7)
            assert_same(res, alone, rtol=1e-7)
            assert_allclose(res.resid, alone.resid, atol=1e-7 * alone.resid.std())


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("right", ["z * (x1 + x2 + x3)", "z + x1"])
def test_long_tables_in_parts_and_by_cholesky(right, monkeypatch):
    for module in (cell_order, sorted_rows):
        monkeypatch.setattr(module, "PART_ROWS", 2**12)
    data = experiment(0, (30_000, 20_000))
    data = data.assign(u=np.sin(data.y), v=np.cos(3 * data.y) + data.x1, t=np.sin(5 * data.y))
    for outcome, res in ratereg.fit_many(f"y + u + v + t ~ {right}", data).items():
        assert_same(res, ratereg.fit(f"{outcome} ~ {right}", data), ridge=False)


@pytest.mark.slow
@quiet
@pytest.mark.parametrize(("right", "options"), SETTINGS)
def test_westfall_young_steps_down_through_each_fits_own_test(data, right, options):
    fits = ratereg.fit_many(
        f"x2 + tiny + far + w + constant ~ {right.replace('x2', 'y')}", data, **options
    )
    frame = fits.to_frame("westfall-young", reps=49, seed=3)
    term = frame.term[0]
    tests = [fits[y].randomization_test(reps=49, seed=3) for y in list(fits)[:4]]
    draws, observed = (
        np.abs([t.draws[term] for t in tests]),
        np.abs(frame.statistic[frame.term == term])[:4].to_numpy(),
    )
    order = np.argsort(-observed)
    raw = [
        (1 + (draws[order[k:]].max(0) >= observed[j] - 1e-6).sum()) / 50
        for k, j in enumerate(order)
    ]
    within_arm, found = np.maximum.accumulate(raw), frame.p_adjusted[frame.term == term].to_numpy()
    assert np.isnan(found[4])
    if frame.term.nunique() == 1:
        assert_allclose(found[order], within_arm)
    assert (within_arm - 1e-12 <= found[order]).all()


@pytest.mark.slow
def test_an_executor_and_a_progress_bar_change_nothing(capsys, monkeypatch):
    monkeypatch.setattr(execution, "PROGRESS_DELAY", 0)
    fits = ratereg.fit_many("x1 + x2 + y ~ z + x3", experiment(0, (500, 500)))
    options = {"adjust": "westfall-young", "reps": 999, "seed": 0}
    silent = fits.to_frame(**options, progress=False)
    assert not capsys.readouterr().err
    with ThreadPoolExecutor(3) as pool:
        assert fits.to_frame(**options, executor=pool).equals(silent)
        assert "draws" in capsys.readouterr().err
    with pytest.raises(RuntimeError, match="after shutdown"):
        ratereg.table(fits, **options, executor=pool)


@pytest.mark.slow
@quiet
def test_outcomes_of_the_same_rows_hold_one_copy_of_the_covariates():
    data = experiment(0, (10_000, 10_000), 30)
    right = "z * (" + " + ".join(data.columns[2:]) + ")"
    data = data.assign(**{f"y{k}": np.sin(k * data.y) for k in range(1, 21)})
    tracemalloc.start()
    fits = ratereg.fit_many([f"y{k} ~ {right}" for k in range(1, 21)], data)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert len(fits) == 20 and held < 5 * 20_000 * 30 * 8


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("options", [{}, {"strata": "block"}, {"weights": "w"}, {"dist": "skew"}])
def test_fits_of_different_models_share_nothing_that_depends_on_the_model(data, options):
    rights = ["z", "z + x1", "z * x1", "z + x2", "arm * x1", "z * (x1 + x2)", "z * (x2 + x1)"]
    formulas = [f"{outcome} ~ {right}" for right in rights for outcome in ("y", "far")]
    fits = ratereg.fit_many({formula: formula for formula in formulas}, data, **options)
    for formula in formulas:
        assert_same(fits[formula], ratereg.fit(formula, data, **options), rtol=1e-7)
