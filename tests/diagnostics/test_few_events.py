"""The warning that a standard error rests on a handful of events."""

import itertools

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ratereg
from ratereg._diagnostics.variance import is_fragile

pytestmark = pytest.mark.filterwarnings("ignore::ratereg.RateregWarning")


def trial(*arms):
    """From each arm's events and size."""
    y = np.concatenate([np.arange(size) < events for events, size in arms]).astype(int)
    z = np.repeat(np.arange(len(arms)), [size for _, size in arms])
    return pd.DataFrame({"y": y, "z": z, "x": np.random.default_rng(0).normal(size=len(y))})


def doubts(res):
    return [note for note in res.notes if "few events" in note]


@pytest.mark.parametrize("formula", ["y ~ z", "y ~ z + x", "y ~ z * x"])
@pytest.mark.parametrize("events", [0, 1])
def test_a_small_arm_without_events(formula, events):
    # Fisher's exact test sees nothing where the usual one has p < 0.001.
    data = trial((500, 50_000), (events, 450 if events else 100))
    assert stats.fisher_exact(pd.crosstab(data.z, data.y))[1] > 0.05
    with pytest.warns(ratereg.RateregWarning, match="few events"):
        res = ratereg.fit(formula, data)
    assert res.pvalues["z"] < 0.001
    assert f"from 0 in 500 of 50,000 rows in arm 0 and {events} of" in doubts(res)[0]


@pytest.mark.parametrize("on_dask", [False, True])
def test_nearly_all_events(on_dask):
    data = trial((1980, 2000), (100, 100))
    (note,) = doubts(ratereg.fit("y ~ z", dd.from_pandas(data, 3) if on_dask else data))
    assert "from 1 in 20 of 2,000 rows in arm 0 and 0 of 100" in note


def test_an_amount_that_is_mostly_zero():
    data = trial((40, 4000), (0, 100))
    assert doubts(ratereg.fit("I(y * np.exp(x)) ~ z", data))


def test_an_amount_that_only_the_treated_have():
    assert not doubts(ratereg.fit("I(y * np.exp(x)) ~ z", trial((0, 60), (40, 40))))
    assert doubts(ratereg.fit("y ~ z", trial((0, 60), (39, 40))))


def test_it_names_only_the_effects_in_doubt():
    (note,) = doubts(ratereg.fit("y ~ z", trial((50, 5000), (60, 5000), (0, 80))))
    assert "'z[T.2]'" in note
    assert "T.1" not in note


def test_a_complier_effect():
    data = trial((40, 4000), (0, 100))
    assert doubts(ratereg.fit_iv("y ~ z", data.assign(d=data.z * (data.x > -1)), takeup="d"))


@pytest.mark.parametrize(
    "arms",
    [
        [(0, 500), (300, 500)],  # take-up that only the treated can have
        [(52, 307), (27, 295)],
        [(4, 30), (8, 30)],
        [(0, 50), (0, 50)],  # has a warning of its own
    ],
)
def test_silent_where_the_events_are_enough(arms):
    assert not doubts(ratereg.fit("y ~ z", trial(*arms)))


def test_intervals_seldom_miss_in_silence():
    # The exact binomial chance that the Wald interval misses, and that it does so unwarned.
    missed = []
    unwarned = []
    for sizes in np.array([(20, 20), (100, 100), (300, 30), (5000, 100), (5000, 500)]):
        events = np.moveaxis(np.indices(np.minimum(sizes, 700) + 1), 0, -1)
        seen = events / sizes
        fragile = is_fragile(events, sizes, np.array([[-1, 1]]))[..., 0]
        df = (1 / sizes).sum() ** 2 / (1 / sizes**2 / (sizes - 1)).sum()
        margin = stats.t.isf(0.025, df) * np.sqrt((seen * (1 - seen) / (sizes - 1)).sum(-1))
        for control_rate, risk_ratio in itertools.product((0.002, 0.01, 0.03, 0.1), (0.5, 1, 2)):
            rates = control_rate * np.array([1, risk_ratio])
            control, treated = (
                stats.binom.pmf(np.arange(k), n, r)
                for k, n, r in zip(seen.shape, sizes, rates, strict=False)
            )
            miss = (np.abs(np.diff(seen - rates)[..., 0]) > margin) & (margin > 0)
            missed.append(control @ miss @ treated)
            unwarned.append(control @ (miss & ~fragile) @ treated)
    assert max(missed) > 0.8
    assert max(unwarned) < 0.07


@pytest.mark.parametrize(("events", "warns"), [(1, True), (25, False)])
def test_a_long_table_is_judged_by_its_smallest_count(events, warns):
    data = trial((5000, 150_000), (events, 450)).sample(frac=1, random_state=0)
    assert bool(doubts(ratereg.fit("y ~ z", data))) == warns
