"""A design draws its own assignments, and every simulation and randomization test follows them.

The expected values come from Welch's statistic, written out, under each allowed assignment.
"""

from dataclasses import dataclass

import numpy as np
import pytest
from helpers import assignments, experiment, quiet
from numpy.testing import assert_allclose

import ratereg
from ratereg._fitting import method_choice
from ratereg._methods.assignments import Assignments
from ratereg._methods.designs import Design

pytestmark = quiet

DATA = experiment(1, (6, 6))
ACTUAL = DATA.z.to_numpy()


def imbalance(z):
    x = DATA.x1.to_numpy()
    return abs(x[z == 1].mean() - x[z == 0].mean())


COMPLETE = np.array(list(assignments((6, 6))))
BALANCED = np.array([z for z in COMPLETE if imbalance(z) <= imbalance(ACTUAL) + 1e-9])


@dataclass(frozen=True, eq=False)
class Listed(Assignments):
    """Assignments that are stored in full, and know nothing of units or strata."""

    arms: np.ndarray

    def take(self, start, stop):
        return self.arms[start:stop]


class Rerandomized(Design):
    """Complete randomization that is repeated until x1 is well balanced."""

    def assignments(self, rows, reps, seed, tested_arms=None):
        candidates = super().assignments(rows, "all", seed, tested_arms)
        arms = candidates.take(0, candidates.reps)
        accepted = arms[[imbalance(z) <= imbalance(ACTUAL) + 1e-9 for z in arms]]
        return Listed(reps=len(accepted), seed=None, arms=accepted)


@pytest.fixture(autouse=True)
def _rerandomized(monkeypatch):
    monkeypatch.setattr(method_choice, "Design", Rerandomized)


def abs_t(y, z):
    y = y.to_numpy()
    treated = y[(z == 1) & ~np.isnan(y)]
    control = y[(z == 0) & ~np.isnan(y)]
    variance = treated.var(ddof=1) / len(treated) + control.var(ddof=1) / len(control)
    return abs(treated.mean() - control.mean()) / np.sqrt(variance)


def max_t_p_value(outcomes, observed, allowed):
    """The share of the allowed assignments whose largest |t| reaches the observed value."""
    return np.mean([max(abs_t(y, z) for y in outcomes) >= observed - 1e-9 for z in allowed])


def assert_simulates_the_balanced_assignments(simulation, y0, y1):
    drawn = [tuple(simulation.assignment(rep)) for rep in range(simulation.reps)]
    assert simulation.exact and sorted(drawn) == sorted(map(tuple, BALANCED))
    expected = [y1[z == 1].mean() - y0[z == 0].mean() for z in BALANCED]
    assert_allclose(np.sort(simulation.draws.estimate), np.sort(expected))


def test_simulate():
    simulation = ratereg.simulate(DATA.x2, DATA.y, n_treated=6)
    assert_simulates_the_balanced_assignments(simulation, DATA.x2, DATA.y)


def test_rerandomize():
    simulation = ratereg.fit("y ~ z", DATA).rerandomize(effect=2)
    y0 = DATA.y - 2 * DATA.z
    assert_simulates_the_balanced_assignments(simulation, y0, y0 + 2)


def test_randomization_test_and_randomization_p():
    observed = abs_t(DATA.y, ACTUAL)
    expected = max_t_p_value([DATA.y], observed, BALANCED)
    assert abs(expected - max_t_p_value([DATA.y], observed, COMPLETE)) > 0.002

    res = ratereg.fit("y ~ z", DATA)
    test = res.randomization_test()
    assert test.exact and test.reps == len(BALANCED)
    assert test.pvalue == expected
    table = ratereg.table(res, stats="Randomization p").to_frame()
    assert table.iloc[-1, 0] == f"{expected:.3f}"


@pytest.mark.slow
def test_westfall_young_on_fits_with_different_rows():
    data = DATA.assign(a=DATA.x2.drop(2), b=DATA.y.drop([0, 1]))
    larger = abs_t(data.a, ACTUAL)
    smaller = abs_t(data.b, ACTUAL)
    assert larger > smaller

    def step_down(allowed):
        first = max_t_p_value([data.a, data.b], larger, allowed)
        return [first, max(first, max_t_p_value([data.b], smaller, allowed))]

    expected = step_down(BALANCED)
    assert not np.allclose(expected, step_down(COMPLETE))
    found = ratereg.fit_many("a + b ~ z", data).to_frame("westfall-young")
    assert_allclose(found.p_adjusted, expected)
