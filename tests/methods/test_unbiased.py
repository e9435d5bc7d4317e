"""Exact unbiasedness, by fitting every assignment of small populations."""

import itertools

import numpy as np
import pytest
from helpers import assignments, quiet

import ratereg

pytestmark = quiet

UNBIASED = {True: ["unadjusted", "cma", "cmo", "loop"], False: ["cma"]}


def population(n, arms, p):
    rng = np.random.default_rng(3)
    x = rng.exponential(size=(n, p))
    y = [t * 3 * x[:, 0] ** 2 + np.sin(3 * x.sum(1) + t) + rng.normal(size=n) for t in range(arms)]
    return np.column_stack(y), x


def biases(outcomes, x, zs, interacted, strata=None):
    names = [*UNBIASED[interacted], "ols"]
    rows = np.arange(len(x))
    estimates = []
    for z in zs:
        model = ratereg.RegressionAdjustment(
            outcomes[rows, z], z, x, interacted=interacted, strata=strata
        )
        estimates.append(
            [model.fit(estimator=name, dist="normal").params.to_numpy() for name in names]
        )
    truth = outcomes.mean(0)[1:] - outcomes.mean(0)[0]
    return np.abs(np.mean(estimates, axis=0) - truth).max(1)


@pytest.mark.slow
@pytest.mark.parametrize("interacted", [True, False])
@pytest.mark.parametrize(
    ("sizes", "p", "rare"), [((6, 4), 2, 0), ((3, 3, 3), 1, 0), ((6, 4), 2, 1), ((6, 4), 2, 2)]
)
def test_complete_randomization(sizes, p, rare, interacted):
    outcomes, x = population(sum(sizes), len(sizes), p)
    if rare:
        x[:, 1] = np.arange(len(x)) < rare
    *unbiased, ols = biases(outcomes, x, assignments(sizes), interacted)
    assert max(unbiased) < 1e-10
    assert ols > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("interacted", [True, False])
def test_two_strata_with_different_shares(interacted):
    outcomes, x = population(13, 2, 1)
    zs = (np.concatenate(z) for z in itertools.product(assignments((3, 3)), assignments((4, 3))))
    *unbiased, ols = biases(outcomes, x, zs, interacted, strata=[0] * 6 + [1] * 7)
    assert max(unbiased) < 1e-10
    assert ols > 1e-3
