"""The order of the formulas of fit_many changes no number."""

import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import quiet
from numpy.testing import assert_allclose
from random_cases import SEEDS, attempt, random_case
from statsmodels.stats.multitest import multipletests

import ratereg

pytestmark = quiet

ADJUSTMENTS = [{"adjust": name} for name in ("holm", "hochberg", "bh", "by")]
WESTFALL_YOUNG = {"adjust": "westfall-young", "reps": 49, "seed": 0, "progress": False}


def adjusted_in_table(results, **options):
    frame = ratereg.table(results, digits=8, **options).to_frame()
    return frame.loc[frame.index.str.contains("Adjusted p")]


@pytest.mark.parametrize("other_is_ratio", [False, True])
def test_a_table_has_one_family_for_all_the_measures_of_a_call(trial, other_is_ratio):
    """The expected values are statsmodels' Holm adjustment of all three p-values."""
    data = trial.assign(v=np.sin(trial.index) + 0.2 * trial.z)
    formulas = {"mean": "u ~ z", "rate": "x ~ z"}
    if other_is_ratio:
        other = ratereg.fit_ratio("v ~ z", data, denominator="w")
    else:
        other = ratereg.fit("v ~ z", data)
    for names in itertools.permutations(formulas):
        fits = ratereg.fit_many({n: formulas[n] for n in names}, data, denominator={"rate": "w"})
        expected = multipletests([*fits.to_frame().p_value, *other.pvalues], method="holm")[1]
        found = adjusted_in_table([fits, other], adjust="holm").iloc[0].astype(float)
        assert_allclose(found, expected, atol=5e-4)


def test_calls_are_one_family_if_a_third_has_the_measures_of_both(trial):
    calls = [
        ratereg.fit_many("u ~ z", trial),
        ratereg.fit_many("x ~ z", trial, denominator="w"),
        ratereg.fit_many("w + y ~ z", trial, denominator={"y": "w"}),
    ]
    for order in itertools.permutations(calls):
        assert "for 4 tests" in " ".join(str(ratereg.table(order, adjust="holm")).split())


def numbers(formulas, data, options, adjustments):
    """The frame and the table under each adjustment, in an order that ignores the formulas'."""
    fits = ratereg.fit_many(formulas, data, **options)
    frames = [fits.to_frame(**adjustment) for adjustment in adjustments]
    frame = pd.concat(frames).sort_values("outcome", kind="stable").reset_index(drop=True)
    other = ratereg.fit_many({"other": "w ~ z"}, data, **options | {"denominator": None})
    table = ratereg.table([fits, other], layout="outcomes", **adjustments[-1]).to_frame()
    rows = sorted((name, sorted(map(str, row.items()))) for name, row in table.iterrows())
    return frame, rows


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS[::2])
def test_random_experiments(seed):
    case = random_case(seed)
    rng = np.random.default_rng(seed)
    # Outcomes that lack different strata or rows give Westfall-Young different rows to match.
    data = case.data.assign(
        a=case.data.y2.mask((case.data.s == 0) & (case.data.s.max() > 0)),
        b=case.data.y2.mask(rng.random(len(case.data)) < 0.03) ** 0.5,
    )
    formulas = {"a": "a ~ z", "b": f"b ~ {case.right_side}", "y": f"y ~ {case.right_side}"}
    options = case.options | {"by": "g" if rng.random() < 0.3 else None}
    adjustments = [*ADJUSTMENTS, WESTFALL_YOUNG]
    if seed % 3 == 0:
        # A ratio metric has no randomization test.
        options["denominator"] = {"a": "x1"}
        adjustments = ADJUSTMENTS
    expected, _ = attempt(numbers, formulas, data, options, adjustments)
    for order in ("yba", "bya"):
        reordered = {name: formulas[name] for name in order}
        found, _ = attempt(numbers, reordered, data, options, adjustments)
        assert (found is None) == (expected is None)
        if found is not None:
            pd.testing.assert_frame_equal(found[0], expected[0], rtol=1e-9)
            assert found[1] == expected[1]
