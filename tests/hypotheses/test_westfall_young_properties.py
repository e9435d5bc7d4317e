"""Westfall-Young with missing rows, under every design, against a call of `fit` for each draw.

The draws assign all rows, so the sizes of the cells of an outcome with missing rows vary.
"""

import itertools
import os

import numpy as np
import pandas as pd
import pytest
from helpers import ESTIMATORS, quiet
from numpy.testing import assert_allclose

import ratereg
from ratereg._hypotheses.westfall_young import _SharedRefit

pytestmark = quiet

# Each stratum's number of units in each arm, and whether the units are clusters.
DESIGNS = {
    "complete": ([(16, 13)], False),
    "large strata": ([(14, 12), (12, 15)], False),
    "strata of ten": ([(5, 5)] * 6, False),
    "strata of six": ([(3, 3)] * 9, False),
    "small and large strata": ([(1, 3)] * 6 + [(7, 6)] * 2, False),
    "pairs": ([(1, 1)] * 24, False),
    "three arms": ([(12, 11, 13)], False),
    "three arms in strata": ([(4, 4, 5)] * 5, False),
    "clusters": ([(13, 12)], True),
    "clusters in strata": ([(9, 10)] * 2, True),
    "clusters in strata of six": ([(3, 3)] * 7, True),
    "clusters in pairs": ([(1, 1)] * 16, True),
}
# RATEREG_CASES=1000 tries every combination of the options.
CASES = int(os.environ.get("RATEREG_CASES", "30")) // 10
REPS = 6


def experiment_with_gaps(design, rng):
    """Outcome a lacks some units and some rows, b lacks the same, and y is complete."""
    sizes, clustered = DESIGNS[design]
    units = pd.DataFrame(
        [(s, z) for s, arms in enumerate(sizes) for z, n in enumerate(arms) for _ in range(n)],
        columns=["s", "z"],
    )
    rows_per_unit = rng.integers(2, 5, len(units)) if clustered else 1
    data = units.loc[units.index.repeat(rows_per_unit)].reset_index(names="c")
    n = len(data)
    x, u, v = rng.gamma(3, size=(3, n))
    # Few strata have the trait, so that some draws leave its slope unidentified in an arm.
    trait = data.c.isin(rng.choice(len(units), 4, replace=False)) * 1.0
    gaps = data.c.isin(rng.choice(len(units), 2, replace=False)) | (rng.random(n) < 0.02)
    y = x + data.z * x / 3 + trait + u
    return data.assign(
        x=x, trait=trait, w=rng.uniform(0.5, 2, n), y=y, a=(y + v).mask(gaps), b=(y * v).mask(gaps)
    )


def analyses(design, rng):
    """Every right side and set of options, in a random order; the design rules some of them out."""
    sizes, clustered = DESIGNS[design]
    fixed = {"cluster": "c"} if clustered else {}
    if len(sizes) > 1:
        fixed |= {"strata": "s", "incomplete_strata": "drop"}
    combinations = list(
        itertools.product(
            ["z + x + trait", "z * (x + trait)"],
            [*ESTIMATORS, "ridge"],
            [None, "pooled"] if len(sizes) > 1 else [None],
            [None, "w"],
        )
    )
    for k in rng.permutation(len(combinations)):
        right_side, estimator, slopes, weights = combinations[k]
        yield right_side, fixed | {"estimator": estimator, "slopes": slopes, "weights": weights}


@pytest.fixture
def compare_with_fit(monkeypatch):
    """A function that checks each draw's estimate and standard error, and counts those checked."""
    refits = []
    estimate = _SharedRefit.estimate

    def record(self, union_arm):
        found = estimate(self, union_arm)
        if self.restriction is not None:
            refits.append((self, self.restriction.assign(union_arm), *found))
        return found

    monkeypatch.setattr(_SharedRefit, "estimate", record)

    def compare(fits, right_side, data, options):
        refits.clear()
        fits.to_frame("westfall-young", reps=REPS, seed=0, progress=False)
        checked = 0
        for refit, arms, estimates, std_errors in refits:
            rows = data.loc[refit.job.data.index]
            actual = fits[refit.job.data.info.outcome]._estimates.fit
            same_method = options | {"cov_type": actual.method.cov_type, "slopes": actual.slopes}
            # Several outcomes may share a refit.
            outcomes = refit.job.outcomes.reshape(-1, len(rows))
            for (j, y), (k, z) in itertools.product(enumerate(outcomes), enumerate(arms)):
                res = ratereg.fit(f"y ~ {right_side}", rows.assign(y=y, z=z), **same_method)
                # The test keeps the actual fit's choice of the strata that count as small.
                if not np.array_equal(res._estimates.fit.design.small, actual.design.small):
                    continue
                expected = res.params @ refit.contrast, res.bse @ refit.contrast
                found = estimates[j, k], std_errors[j, k]
                assert_allclose(found, expected, rtol=1e-6, err_msg=f"{right_side}, {options}")
                checked += 1
        return checked

    return compare


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
def test_each_draw_has_the_estimate_and_standard_error_of_a_fit(design, compare_with_fit):
    rng = np.random.default_rng(list(DESIGNS).index(design))
    compared = 0
    for right_side, options in analyses(design, rng):
        data = experiment_with_gaps(design, rng)
        try:
            fits = ratereg.fit_many(f"y + a + b ~ {right_side}", data, **options)
        except ValueError:
            continue
        compared += compare_with_fit(fits, right_side, data, options) > 0
        if compared == CASES:
            break
    assert compared >= 3


@pytest.mark.slow
@pytest.mark.parametrize(
    "design",
    ["strata of ten", "strata of six", "three arms in strata", "clusters in strata of six"],
)
def test_slopes_that_some_draws_leave_unidentified(design, compare_with_fit):
    """With three units to a cell, the draw also decides whether an arm's slopes are checked."""
    rng = np.random.default_rng(0)
    options = {"strata": "s", "slopes": "pooled", "estimator": "loop"}
    if DESIGNS[design][1]:
        options["cluster"] = "c"
    right_side = "z * (x + trait + I(x**2) + np.log(x))"
    for _ in range(CASES):
        data = experiment_with_gaps(design, rng)
        fits = ratereg.fit_many(f"y + a ~ {right_side}", data, **options)
        assert compare_with_fit(fits, right_side, data, options) > 0
